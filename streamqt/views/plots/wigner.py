"""The Wigner function of a spin on the sphere."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamqt.checks import as_array, hermitian
from streamqt.errors import InputError
from streamqt.states import density_matrix, spin_matrices


def state_matrix(state: Any) -> NDArray[np.complex128]:
    """The Hermitian matrix of an estimate, ket or matrix. It need not be physical or of unit trace."""
    array = as_array(getattr(state, "rho", state), "the state")
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        return density_matrix(array)
    return array.real.astype(complex) if array.size == 1 else hermitian(array, "the state")


def _kernel_at_pole(size: int) -> NDArray[np.float64]:
    """The diagonal of √((2F+1)/4π) Σ_k Y_k0(0) T_k0, for m = F … −F.

    The diagonals of the T_k0 are the orthonormal polynomials on the 2F+1 values of m. Taking them as
    eigenvectors of their three-term recurrence avoids the factorials of Clebsch–Gordan coefficients.
    """
    k = np.arange(1, size)
    coupling = k / 2 * np.sqrt((size**2 - k**2) / (4 * k**2 - 1))
    vectors = np.linalg.eigh(np.diag(coupling, 1) + np.diag(coupling, -1))[1]
    polynomials = (vectors * np.sign(vectors[0]))[:, ::-1]
    return np.sqrt(size * (2 * np.arange(size) + 1)) @ polynomials / (4 * np.pi)


def spin_wigner(state: Any, theta: ArrayLike, phi: ArrayLike) -> NDArray[np.float64]:
    """W(θ, φ) = √((2F+1)/4π) Σ_kq Tr(ρ T_kq†) Y_kq(θ, φ), per steradian, shape (len(theta), len(phi)).

    `state` is a ket or Hermitian matrix of one spin F in the basis m = F … −F. θ is the angle from +z and φ
    the azimuth from +x, in radians. W integrates to Tr ρ, so a block of a larger matrix keeps its weight.
    """
    rho = state_matrix(state)
    polar, azimuth = (np.atleast_1d(np.asarray(angles, dtype=float)) for angles in (theta, phi))
    if polar.ndim != 1 or azimuth.ndim != 1 or not np.isfinite(np.r_[polar, azimuth]).all():
        raise InputError("theta and phi: expected finite angles, each a number or a one-dimensional array")
    size = len(rho)
    if size == 1:
        return np.full((len(polar), len(azimuth)), rho[0, 0].real / (4 * np.pi))
    m, vectors = np.linalg.eigh(spin_matrices((size - 1) / 2)[1])
    rotations = ((vectors * np.exp(-1j * polar[:, None, None] * m)) @ vectors.conj().T).real
    terms = rho * ((rotations * _kernel_at_pole(size)) @ rotations.swapaxes(1, 2))
    orders = np.arange(1 - size, size)
    harmonics = np.stack([np.trace(terms, offset=q, axis1=1, axis2=2) for q in orders], axis=1)
    return (harmonics @ np.exp(1j * np.outer(orders, azimuth))).real
