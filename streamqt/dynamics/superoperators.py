"""Linear maps on density matrices, as real (d², d²) matrices that act on columns of coordinates."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from scipy import sparse

from streamqt.basis import basis_matrices, from_coordinates, to_coordinates, upper_triangle


@lru_cache(maxsize=8)
def _basis(dim: int) -> sparse.csr_array:
    """Row α is E_α, flattened."""
    return sparse.csr_array(basis_matrices(dim).reshape(dim**2, dim**2))


@lru_cache(maxsize=8)
def _structure_constants(dim: int) -> sparse.csc_array:
    """Entry [(α, β), γ] is Tr(E_α (−i)[E_γ, E_β]) = 2 Im Tr(E_α E_γ E_β)."""
    size, basis = dim**2, _basis(dim)
    element, flat = (entries := basis.tocoo()).coords
    row, column = np.divmod(flat, dim)
    stacked = sparse.csr_array((entries.data, (element * dim + row, column)), shape=(size * dim, dim))
    beside = sparse.csr_array((entries.data, (row, element * dim + column)), shape=(dim, size * dim))
    pairs = (stacked @ beside).tocoo()
    (gamma, i), (beta, k) = (np.divmod(index.astype(np.int64), dim) for index in pairs.coords)
    products = sparse.csr_array((pairs.data, (gamma * size + beta, i * dim + k)), shape=(size**2, size))
    traces = (products @ basis.conj().T).tocoo()
    gamma, beta = np.divmod(traces.coords[0].astype(np.int64), size)
    where = (traces.coords[1].astype(np.int64) * size + beta, gamma)
    constants = sparse.csc_array((2 * traces.data.imag, where), shape=(size**2, size))
    constants.eliminate_zeros()
    return constants


def commutator(hamiltonian: np.ndarray) -> np.ndarray:
    """ρ ↦ −i[H, ρ] for a Hermitian H."""
    dim = len(hamiltonian)
    return (_structure_constants(dim) @ to_coordinates(hamiltonian)).reshape(dim**2, dim**2)


def dissipator(
    jumps: Iterable[np.ndarray], loss: np.ndarray, frequencies: np.ndarray | None = None
) -> np.ndarray:
    """ρ ↦ Σ L ρ L† − (Gρ + ρG)/2, which keeps the trace if the loss G is Σ L†L.

    With `frequencies`, whole numbers (d,), it is averaged in the frame where level j turns at that multiple
    of a fast frequency: a coherence then feeds only those that turn as it does.
    """
    identity = np.eye(len(loss))
    flat = -(np.kron(loss, identity) + np.kron(identity, loss.T)).astype(complex) / 2
    for jump in jumps:
        flat += np.kron(jump, jump.conj())
    if frequencies is not None:
        beats = np.subtract.outer(frequencies, frequencies).ravel()
        flat *= beats[:, None] == beats
    basis = _basis(len(loss))
    return np.ascontiguousarray((basis.conj() @ flat @ basis.T).real)


def conjugate(unitary: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Take each column (d², k) of coordinates from ρ to UρU†."""
    dim, phases = len(unitary), unitary.diagonal()
    if np.abs(unitary - np.diag(phases)).max() > 1e-10:
        return to_coordinates(unitary @ from_coordinates(columns.T) @ unitary.conj().T).T
    if np.abs(phases - phases[0]).max() < 1e-10:
        return columns
    j, k = upper_triangle(dim)
    turn = phases[j] * phases[k].conj()
    rotations = np.stack([turn.real, -turn.imag, turn.imag, turn.real], axis=1).reshape(-1, 2, 2)
    turned = rotations @ columns[:-dim].reshape(len(turn), 2, -1)
    return np.concatenate([turned.reshape(dim * (dim - 1), -1), columns[-dim:]])


def norm_bound(generator: np.ndarray) -> float:
    """An upper bound on the spectral norm."""
    magnitude = np.abs(generator)
    return float(np.sqrt(magnitude.sum(axis=0).max() * magnitude.sum(axis=1).max()))


def bandwidth(hamiltonians: np.ndarray) -> np.ndarray:
    """Largest minus smallest energy of each of (..., d, d): the spectral norm of its commutator."""
    return np.ptp(np.linalg.eigvalsh(hamiltonians), axis=-1)
