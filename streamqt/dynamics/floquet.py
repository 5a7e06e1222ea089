"""A periodic Hamiltonian as a constant one and a periodic micromotion: U(t, 0) = P(t) exp(−i H_F t)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from streamqt.dynamics.driven import GAUSS_POINTS

_STEPS = 32


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


@dataclass(frozen=True)
class Floquet:
    """`hamiltonians` H_F (n, d, d) in rad/s, and P at equal steps through one period (n, steps, d, d)."""

    hamiltonians: np.ndarray
    grid: np.ndarray
    period_s: float

    def micromotion(self, index: int, times: np.ndarray) -> np.ndarray:
        """P(t) of one Hamiltonian, (len(times), d, d), by trigonometric interpolation: smooth in t."""
        harmonics = np.fft.fftfreq(_STEPS, 1 / _STEPS)
        waves = np.exp(2j * np.pi * np.outer(times / self.period_s % 1, harmonics))
        weights = np.fft.fft(waves, axis=1).real / _STEPS
        grid = self.grid[index]
        return (weights @ grid.reshape(_STEPS, -1).view(float)).view(complex).reshape(-1, *grid.shape[1:])


def floquet(components: np.ndarray, harmonics: np.ndarray, period_s: float) -> Floquet:
    """Solve H(t) = Σ_k components[:, k] exp(2πi harmonics[k] t/period) over one period.

    `components` is (n, K, d, d). The energies must span less than half of 2π/period, which fixes the branch
    of the logarithm, and the harmonics must stay below about 8.
    """
    count, _, dim, _ = components.shape
    step, identity = period_s / _STEPS, np.eye(dim)
    flat = components.reshape(count, len(harmonics), -1)
    static = components[:, harmonics == 0].sum(axis=1)
    energies = np.linalg.eigvalsh(static)
    centre = (energies[:, 0] + energies[:, -1])[:, None, None] / 2 * identity

    def waves(position: float) -> np.ndarray:
        return np.exp(2j * np.pi * harmonics * position / _STEPS)

    unitaries = np.empty((count, _STEPS, dim, dim), dtype=complex)
    unitary = np.broadcast_to(identity.astype(complex), (count, dim, dim))
    for k in range(_STEPS):
        unitaries[:, k] = unitary
        # A Magnus step, with its first integral exact.
        weights = [waves(k + 0.5) * np.sinc(harmonics / _STEPS), *(waves(k + at) for at in GAUSS_POINTS)]
        mean, early, late = (np.array(weights) @ flat).reshape(count, 3, dim, dim).transpose(1, 0, 2, 3)
        product = late @ early
        exponent = -1j * step * (mean - centre) - math.sqrt(3) / 12 * step**2 * (product - _adjoint(product))
        square = exponent @ exponent
        series = identity / 2 + exponent / 6 + square @ (identity / 24 + exponent / 120 + square / 720)
        unitary = unitary + (exponent + square @ series) @ unitary

    # The Cayley transform, tan(H T/2), is Hermitian: its eigenvectors stay orthogonal at degeneracies.
    tangent = 1j * np.linalg.solve(unitary + identity, unitary - identity)
    tangents, vectors = np.linalg.eigh((tangent + _adjoint(tangent)) / 2)
    quasienergies = 2 * np.arctan(tangents) / period_s
    undo = np.exp(1j * quasienergies[:, None, None, :] * step * np.arange(_STEPS)[:, None, None])
    tall = (count, _STEPS * dim, dim)
    grid = ((unitaries.reshape(tall) @ vectors).reshape(unitaries.shape) * undo).reshape(tall) @ _adjoint(
        vectors
    )
    hamiltonians = (vectors * quasienergies[:, None, :]) @ _adjoint(vectors) + centre
    return Floquet(hamiltonians, grid.reshape(unitaries.shape), period_s)
