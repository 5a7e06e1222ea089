"""The Hamiltonian of F=4 ⊕ F=3 under RF and microwave drive, in the frame that turns with both.

The frame is exp[−iω_RF t (F_z⁽⁴⁾ − F_z⁽³⁾)] exp[−iθt (P₄ − P₃)/2], with θ = ω_µw − 7ω_RF. In it everything
has period π/ω_RF. All frequencies in this module are angular.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamqt.atoms import atom
from streamqt.dynamics.floquet import Floquet, floquet

# Level j turns at TURNS[j] ω_RF, apart from θ.
TURNS = np.where(atom.F == 4, atom.M, -atom.M)
HARMONICS = np.arange(-6, 7)

_UPPER = np.where(atom.F == 4, 1.0, 0.0)
_SIGN = 2 * _UPPER - 1
_BEATS = np.subtract.outer(TURNS, TURNS)
_X4, _Y4, _Z4 = atom.spin(4)
_X3, _Y3, _Z3 = atom.spin(3)
# σ₊ microwaves, Σ_m ⟨4, m+1 | 3, m; 1, 1⟩ |4, m+1⟩⟨3, m|. The stretched line, of strength 1, is resonant.
_MICROWAVE = np.array(
    [
        [atom.clebsch_gordan(3, m3, 1, 1, 4, m4) if (f4, f3) == (4, 3) else 0.0 for f3, m3 in atom.LEVELS]
        for f4, m4 in atom.LEVELS
    ]
)


@dataclass(frozen=True)
class Fields:
    """What one class of atoms sees, in rad/s. `light_shift` is the probe's Hermitian (16, 16) shift."""

    bias: float
    rf_x: float
    rf_y: float
    microwave: float
    rf_detuning: float
    mw_detuning: float
    g_ratio: float
    light_shift: np.ndarray

    @property
    def rf_frequency(self) -> float:
        return self.bias + self.rf_detuning


class Averaged(NamedTuple):
    """A constant Hamiltonian for each set of phases, (n, 16, 16), and what was averaged away."""

    hamiltonians: np.ndarray
    solution: Floquet | None = None
    which: np.ndarray = np.empty(0, int)
    gauges: np.ndarray = np.empty((0, 16, 16))

    def micromotion(self, index: int, times: np.ndarray) -> np.ndarray | None:
        """P(t), (len(times), 16, 16), which is 1 on whole periods; None for the second-order form."""
        if self.solution is None:
            return None
        return self.solution.micromotion(self.which[index], times) * self.gauges[index]


def quadratic_zeeman(bias: float) -> float:
    """α = x²ω_HF/(2I+1)², with x = (g_J − g_I) μ_B B/ω_HF and bias = g₄ μ_B B."""
    return ((atom.G_J - atom.G_I) * bias / (8 * atom.G_4)) ** 2 / (2 * np.pi * atom.GROUND_SPLITTING_HZ)


def stretched_line(bias: float, g_ratio: float) -> float:
    """The frequency of |3,3⟩ → |4,4⟩, less the hyperfine splitting."""
    return (4 + 3 * g_ratio) * bias + 7 * quadratic_zeeman(bias)


def free_hamiltonian(fields: Fields) -> np.ndarray:
    """H₀': the detunings, the unequal g-factors and the quadratic Zeeman shift."""
    alpha, mismatch = quadratic_zeeman(fields.bias), fields.bias * (1 - fields.g_ratio)
    offset = (3 * mismatch + 25 * alpha + 7 * fields.rf_detuning - fields.mw_detuning) / 2
    zeeman = -fields.rf_detuning * TURNS + mismatch * atom.M * (1 - _UPPER)
    return np.diag(_SIGN * (offset - alpha * atom.M**2) + zeeman)


def microwave_gauge(phi_mw: np.ndarray) -> np.ndarray:
    """The elementwise factor (n, 16, 16) of A ↦ e^{iφP₄} A e^{−iφP₄}, which is all that φ_µw does."""
    return np.exp(1j * phi_mw[:, None, None] * np.subtract.outer(_UPPER, _UPPER))


def frame(averaged: Averaged, index: int, phi_mw: float, times: np.ndarray) -> np.ndarray:
    """e^{iφP₄} P(t), (len(times), 16, 16): from dynamics averaged at φ_µw = 0 to the true ones."""
    micromotion = averaged.micromotion(index, times)
    if micromotion is None:
        micromotion = np.broadcast_to(np.eye(16), (len(times), 16, 16))
    return np.exp(1j * phi_mw * _UPPER)[:, None] * micromotion


def fourier_components(fields: Fields, phi_x: np.ndarray, phi_y: np.ndarray) -> np.ndarray:
    """H_k (n, 13, 16, 16) in H(t) = Σ_k H_k exp(2ikω_RF t), k = −6…6, at φ_µw = 0."""
    order = 2 * HARMONICS[:, None, None]

    def sorted_by_harmonic(operator: np.ndarray, carrier: int) -> np.ndarray:
        return operator * (_BEATS + carrier == order)

    # Half of H(t), the part that goes as exp(−iωt) in the laboratory; its adjoint is added below.
    along_x = sorted_by_harmonic(fields.rf_x / 2 * (_X4 - fields.g_ratio * _X3), -1)
    along_y = sorted_by_harmonic(fields.rf_y / 2 * (_Y4 - fields.g_ratio * _Y3), -1)
    steady = sorted_by_harmonic(fields.microwave / 2 * _MICROWAVE, -7) + sorted_by_harmonic(
        (free_hamiltonian(fields) + fields.light_shift) / 2, 0
    )
    factors = np.stack([np.exp(1j * phi_x), np.exp(1j * phi_y), np.ones(len(phi_x))], axis=1)
    half = np.tensordot(factors, np.array([along_x, along_y, steady]), axes=1)
    return half + half[:, ::-1].conj().swapaxes(-1, -2)


def floquet_average(fields: Fields, phases: np.ndarray) -> Averaged:
    """The stroboscopic Hamiltonian of each row (φ_x, φ_y, φ_µw) of `phases`."""
    distinct, which = np.unique(phases[:, :2], axis=0, return_inverse=True)
    which, gauges = which.ravel(), microwave_gauge(phases[:, 2])
    solution = floquet(fourier_components(fields, *distinct.T), HARMONICS, np.pi / fields.rf_frequency)
    return Averaged(solution.hamiltonians[which] * gauges, solution, which, gauges)


def second_order_average(fields: Fields, phases: np.ndarray) -> Averaged:
    """The paper's averaged Hamiltonian term for term, with the detuning terms of its appendix."""
    phi_x, phi_y = phases.T[:2, :, None, None]
    cx, sx, cy, sy = np.cos(phi_x), np.sin(phi_x), np.cos(phi_y), np.sin(phi_y)
    g, omega = fields.g_ratio, fields.rf_frequency
    skew, off = fields.bias * (1 - g) / (2 * omega), fields.rf_detuning / (2 * omega)
    along_x = (
        cx * (_X4 - g * (1 - skew) * _X3)
        - sx * (_Y4 + g * (1 + skew) * _Y3)
        + off * (sx * _X4 - g * cx * _X3 - cx * _Y4 - g * sx * _Y3)
    )
    along_y = (
        cy * (_Y4 - g * (1 - skew) * _Y3)
        + sy * (_X4 + g * (1 + skew) * _X3)
        + off * (cy * _X4 + g * sy * _X3 + sy * _Y4 + g * cy * _Y3)
    )
    squares = fields.rf_x**2 * (1 - 2 * np.cos(2 * phi_x)) + fields.rf_y**2 * (1 - 2 * np.cos(2 * phi_y))
    cross = 2 * fields.rf_x * fields.rf_y * np.sin(phi_x - phi_y)
    bloch_siegert = ((squares + cross) * _Z4 - g**2 * (squares - cross) * _Z3) / (16 * omega)
    rf = fields.rf_x / 2 * along_x + fields.rf_y / 2 * along_y + bloch_siegert

    resonant = _MICROWAVE * (_BEATS == 7)
    shifts = (_MICROWAVE - resonant) ** 2 / np.maximum(3 - atom.M, 1)
    ac_zeeman = fields.microwave**2 / (8 * omega) * np.diag(shifts.sum(axis=0) - shifts.sum(axis=1))
    microwave = fields.microwave / 2 * (resonant + resonant.T) * microwave_gauge(phases[:, 2]) + ac_zeeman
    return Averaged(free_hamiltonian(fields) + np.diag(fields.light_shift.diagonal()) + rf + microwave)
