"""A process in the forms that other programs read.

Inside, a process is the real matrix R that takes the coordinates (`basis.py`) of an input to those of its
output. The basis is orthonormal, so R and the Choi matrix have the same norms and inner products.
"""

from __future__ import annotations

import itertools
import math
from functools import cache, cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import schur

from streamqt.basis import basis_matrices, diagonal_basis, from_coordinates, to_coordinates, upper_triangle
from streamqt.checks import square, whole_number
from streamqt.errors import InputError
from streamqt.estimation.goodness.quality import Assessment
from streamqt.formatting import Rows, rows_html, rows_text
from streamqt.states import density_matrix

MAX_PROCESS_DIM = 16
# Admits a gate typed with four digits, which is then made exactly unitary.
_UNITARY_TOLERANCE = 1e-3
_PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def check_process_dim(dim: Any) -> int:
    if not 2 <= (dim := whole_number(dim, "the dimension")) <= MAX_PROCESS_DIM:
        raise InputError(f"gate tomography needs a dimension between 2 and {MAX_PROCESS_DIM}, got {dim}")
    return int(dim)


def nearest_unitary(matrix: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def checked_gate(gate: Any, dim: int) -> np.ndarray:
    """The (d, d) unitary that a process is compared with."""
    matrix = square(gate, "the gate", check_process_dim(dim))
    if (off := np.abs(matrix.conj().T @ matrix - np.eye(dim)).max()) > _UNITARY_TOLERANCE:
        raise InputError(
            f"the gate is not unitary: its adjoint times it is up to {off:.3g} from the identity"
        )
    return nearest_unitary(matrix)


@cache
def flat_basis(dim: int) -> np.ndarray:
    """(d², d²): each basis matrix as a row."""
    return basis_matrices(dim).reshape(dim * dim, -1)


@cache
def choi_map(dim: int) -> sparse.csr_array:
    """The orthogonal (d⁴, d⁴) matrix that takes R, flattened, to the coordinates of the Choi matrix."""
    size, basis = dim * dim, sparse.csr_array(flat_basis(dim).T)
    # These rows give ⟨a|Λ(|j⟩⟨k|)|b⟩ in the order of (a, b, j, k). The Choi matrix has it at (ja, kb).
    elements = sparse.kron(basis, basis.conj(), "csr")
    places = np.arange(size * size).reshape((dim,) * 4).transpose(2, 0, 3, 1).reshape(size, size)
    above = math.sqrt(2) * elements[places[upper_triangle(size)]]
    in_turn = np.arange(size * (size - 1)).reshape(2, -1).T.ravel()
    pairs = sparse.vstack([above.real, above.imag], "csr")[in_turn]
    diagonal = sparse.csr_array(diagonal_basis(size)) @ elements[places.diagonal()].real
    found = sparse.csr_array(sparse.vstack([pairs, diagonal]))
    found.eliminate_zeros()
    return found


def to_choi(transfer: np.ndarray, dim: int) -> np.ndarray:
    return from_coordinates(choi_map(dim) @ transfer.ravel())


def from_choi(choi: np.ndarray, dim: int) -> np.ndarray:
    """The R of its Hermitian part."""
    return (choi_map(dim).T @ to_coordinates(choi + choi.conj().T) / 2).reshape(choi.shape)


def transfer_of(unitary: np.ndarray) -> np.ndarray:
    return to_coordinates(unitary @ flat_basis(len(unitary)).reshape(-1, *unitary.shape) @ unitary.conj().T).T


def pauli_strings(dim: int) -> dict[str, np.ndarray]:
    """II, IX, … ZZ. The first letter is the left tensor factor."""
    if dim.bit_count() != 1:
        raise InputError(f"Pauli matrices need a dimension that is a power of two, got {dim}")
    words = itertools.product(range(4), repeat=dim.bit_length() - 1)
    return {"".join("IXYZ"[i] for i in word): reduce(np.kron, _PAULIS[list(word)]) for word in words}


def generator(unitary: np.ndarray) -> np.ndarray:
    """The least traceless H for which exp(−iH) is this unitary, but for a global phase."""
    triangle, vectors = schur(unitary, output="complex")
    angles = -np.angle(triangle.diagonal())
    # The circle of phases may be cut at any of them.
    cuts = (angles - angles[:, None]) % (2 * np.pi)
    angles = cuts[cuts.var(axis=1).argmin()]
    return (vectors * (angles - angles.mean())) @ vectors.conj().T


class Channel:
    """What every estimate of a process has. **Read `warnings` before you use it.**

    dim, inputs, shots: d, the number of different inputs, and the shots through the gate.
    """

    title = "process"
    assessment: Assessment

    def __init__(self, transfer: np.ndarray, inputs: int, shots: int) -> None:
        self._transfer, self.dim = transfer, round(len(transfer) ** 0.5)
        self.inputs, self.shots = inputs, shots

    @property
    def warnings(self) -> list[str]:
        """Reasons for doubt, each a sentence that starts with its kind."""
        return self.assessment.texts

    @cached_property
    def choi(self) -> np.ndarray:
        """(d², d²): Σ |j⟩⟨k| ⊗ Λ(|j⟩⟨k|). Input ⊗ output, of trace d, as in Qiskit and QuTiP."""
        return to_choi(self._transfer, self.dim)

    @property
    def superoperator(self) -> np.ndarray:
        """(d², d²): acts on ρ stacked by columns, as Qiskit's SuperOp and QuTiP's `to_super` do."""
        return self.choi.reshape((self.dim,) * 4).transpose(3, 1, 2, 0).reshape(self.choi.shape)

    @property
    def pauli_transfer(self) -> np.ndarray:
        """(d², d²) real, for qubits: Tr(P_j Λ(P_k))/d in the order II, IX, … ZZ, as in Qiskit's PTM."""
        paulis = to_coordinates(np.array(list(pauli_strings(self.dim).values())))
        return paulis @ self._transfer @ paulis.T / self.dim

    def apply(self, state: Any) -> np.ndarray:
        """The (d, d) output for this input."""
        return from_coordinates(self._transfer @ to_coordinates(density_matrix(state, self.dim)))

    def _overlap(self, gate: Any) -> float:
        ket = checked_gate(gate, self.dim).T.ravel()
        return float(np.vdot(ket, self.choi @ ket).real) / self.dim**2

    @cached_property
    def _unitary_part(self) -> np.ndarray:
        """The unitary of the highest fidelity to this process, by power iteration from the leading Kraus."""
        values, vectors = np.linalg.eigh(self.choi)
        unitary = nearest_unitary(vectors[:, -1].reshape(self.dim, -1))
        for _ in range(500):
            pulled = (self.choi @ unitary.ravel()).reshape(unitary.shape) - min(values[0], 0) * unitary
            before, unitary = unitary, nearest_unitary(pulled)
            if np.abs(unitary - before).max() < 1e-11:
                break
        return unitary.T

    def picture(self, gate: Any) -> tuple[np.ndarray, np.ndarray]:
        """The error in two (d, d) matrices, small enough to send: its coherent part, and the rest.

        The first is H in radians, where exp(−iH)·gate is the unitary nearest to the process. In the second,
        [j, k] is the share that ends in basis state j when that unitary would have given state k, less 1 on
        the diagonal.
        """
        unitary = self._unitary_part
        sources = to_coordinates(unitary.conj()[:, :, None] * unitary[:, None, :])
        ends = from_coordinates(sources @ self._transfer.T).diagonal(axis1=1, axis2=2).real.T
        return generator(unitary @ checked_gate(gate, self.dim).conj().T), ends - np.eye(self.dim)

    def _shown(self) -> tuple[str, Rows]:
        rows = [("inputs", f"{self.inputs:,}"), ("shots", f"{self.shots:,}")]
        return f"The {self.title}, d = {self.dim}", rows + [("WARNING", text) for text in self.warnings]

    def __repr__(self) -> str:
        return rows_text(*self._shown())

    def _repr_html_(self) -> str:
        return rows_html(*self._shown())
