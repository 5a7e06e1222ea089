"""The Hamiltonian of both ground manifolds under RF and microwave drive, in the frame that turns with both.

With + and − for the upper and lower manifold, the frame is exp[−iω_RF t (F_z⁺ − F_z⁻)] exp[−iθt (P₊ − P₋)/2],
where θ = ω_µw − 2I ω_RF. In it everything has period π/ω_RF. All frequencies in this module are angular.

The Hamiltonian is written once for each kind of averaging, as `Terms`. The plan's Floquet solver, the
integrator for slow controls, the surrogate and the waveform design all read it from there.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamqt.atoms.atom import Atom, clebsch_gordan
from streamqt.dynamics.floquet import Floquet, floquet

# What multiplies a term, from the complex envelopes (u_x, u_y, u_µw) of the drives; e^{iφ} if they are ideal.
_STEADY, _X, _Y, _MW, _XX, _YY, _XY, _X_POWER, _Y_POWER, _MW_POWER = range(10)


def _factors(envelopes: np.ndarray) -> np.ndarray:
    x, y, mw = envelopes.T
    return np.array([np.ones(len(x)), x, y, mw, x * x, y * y, x * y.conj(), *np.abs(envelopes.T) ** 2]).T


def turns(atom: Atom) -> np.ndarray:
    """Level j turns at turns[j] ω_RF, apart from θ."""
    return np.where(atom.is_upper, atom.m, -atom.m)


@lru_cache(maxsize=16)
def _couplings(atom: Atom) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The spins of both manifolds, and σ₊ microwaves, whose stretched line is resonant and of strength 1."""
    microwave = np.zeros((len(atom.m), len(atom.m)))
    for row, column in np.argwhere(np.outer(atom.is_upper, ~atom.is_upper)):
        microwave[row, column] = clebsch_gordan(atom.lower, atom.m[column], 1, 1, atom.upper, atom.m[row])
    return atom.spin(atom.upper), atom.spin(atom.lower), microwave


@dataclass(frozen=True)
class Fields:
    """What one class of atoms sees, in rad/s. `light_shift` is the probe's Hermitian (d, d) shift.

    rf_detuning, mw_detuning: from the resonances of these atoms. phase_error: added to φ_y.
    mixing: whether the drives couple the eigenstates in the bias field, or states of pure F.
    """

    atom: Atom
    bias: float
    rf_x: float
    rf_y: float
    microwave: float
    rf_detuning: float
    mw_detuning: float
    g_ratio: float
    light_shift: np.ndarray
    phase_error: float = 0.0
    mixing: bool = False

    @property
    def rf_frequency(self) -> float:
        return self.bias + self.rf_detuning


class Terms(NamedTuple):
    """H(t) = Σ_g factor_g(envelopes) exp(2i harmonics_g ω_RF t) generators_g + h.c."""

    generators: np.ndarray
    factors: np.ndarray
    harmonics: np.ndarray
    rf_frequency: float

    def coefficients(self, envelopes: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(n, g), from the envelopes (n, 3) at these times."""
        distinct, which = np.unique(self.harmonics, return_inverse=True)
        waves = np.exp(2j * self.rf_frequency * np.outer(times, distinct))
        return _factors(envelopes)[:, self.factors] * waves[:, which]


class Averaged(NamedTuple):
    """A constant Hamiltonian for each set of phases, (n, d, d), and what was averaged away."""

    hamiltonians: np.ndarray
    solution: Floquet | None
    which: np.ndarray
    gauges: np.ndarray

    def micromotion(self, index: int, times: np.ndarray) -> np.ndarray | None:
        """P(t), (len(times), d, d), which is 1 on whole periods; None for the second-order form."""
        if self.solution is None:
            return None
        return self.solution.micromotion(self.which[index], times) * self.gauges[index]


def stretched_line(atom: Atom, bias: float, g_ratio: float) -> float:
    """The frequency between the two states of highest m, less the hyperfine splitting."""
    levels = atom.zeeman_hz(bias / (2 * np.pi), g_ratio)
    return float(2 * np.pi * (levels[0] - levels[atom.block(atom.lower).start]))


def free_hamiltonian(fields: Fields) -> np.ndarray:
    """H₀': the detunings, the unequal g-factors and the nonlinear Zeeman shift."""
    atom = fields.atom
    levels = 2 * np.pi * atom.zeeman_hz(fields.bias / (2 * np.pi), fields.g_ratio)
    levels -= fields.rf_frequency * turns(atom)
    gap = levels[0] - levels[atom.block(atom.lower).start] + fields.mw_detuning
    return np.diag(levels - gap * (atom.is_upper - 0.5))


def _terms(fields: Fields, listed: list[tuple[int, int, np.ndarray]]) -> Terms:
    factors, harmonics, generators = map(np.array, zip(*listed, strict=True))
    turned = _factors(np.exp([[0, 1j * fields.phase_error, 0]]))[0, factors]
    return Terms(generators * turned[:, None, None], factors, harmonics, fields.rf_frequency)


def exact_terms(fields: Fields) -> Terms:
    """Every oscillating term but the microwaves' at twice the hyperfine frequency."""
    atom, (upper, lower, microwave) = fields.atom, _couplings(fields.atom)
    beats, moment = np.subtract.outer(turns(atom), turns(atom)), upper - fields.g_ratio * lower
    if fields.mixing:
        mixed, within = atom.moment(fields.bias / (2 * np.pi)), atom.f[:, None] == atom.f
        moment = moment + within * (mixed - atom.moment(0.0))
        raising = (mixed[0] + 1j * mixed[1]).real * (atom.f[:, None] > atom.f)
        microwave = raising / raising[0, atom.block(atom.lower).start]
    lines = round(2 * atom.nuclear_spin)
    # Each drive's half that goes as exp(−iωt) in the laboratory, its carrier, and its harmonics in this
    # frame.
    halves = [
        (_STEADY, (free_hamiltonian(fields) + fields.light_shift) / 2, 0, (-1, 0, 1)),
        (_X, fields.rf_x / 2 * moment[0], 1, (-1, 0)),
        (_Y, fields.rf_y / 2 * moment[1], 1, (-1, 0)),
        (_MW, fields.microwave / 2 * microwave, lines, range(1 - lines, 1)),
    ]
    return _terms(
        fields,
        [(factor, k, half * (beats - carrier == 2 * k)) for factor, half, carrier, ks in halves for k in ks],
    )


def second_order_terms(fields: Fields) -> Terms:
    """The paper's averaged Hamiltonian term for term, with the detuning terms of its appendix."""
    atom, g, omega = fields.atom, fields.g_ratio, fields.rf_frequency
    (x_up, y_up, z_up), (x_low, y_low, z_low), microwave = _couplings(atom)
    skew, off = fields.bias * (1 - g) / (2 * omega), fields.rf_detuning / (2 * omega)
    cos_x = x_up - g * (1 - skew) * x_low - off * (g * x_low + y_up)
    sin_x = -y_up - g * (1 + skew) * y_low + off * (x_up - g * y_low)
    cos_y = y_up - g * (1 - skew) * y_low + off * (x_up + g * y_low)
    sin_y = x_up + g * (1 + skew) * x_low + off * (g * x_low + y_up)
    # Bloch–Siegert shifts, and the AC Zeeman shifts of the microwave lines that are off resonance.
    opposed, alike = ((z_up + sign * g**2 * z_low) / (16 * omega) for sign in (-1, 1))
    resonant = microwave * (atom.m == atom.lower)
    shifts = (microwave - resonant) ** 2 / np.maximum(atom.lower - atom.m, 1)
    ac_zeeman = fields.microwave**2 / (8 * omega) * np.diag(shifts.sum(axis=0) - shifts.sum(axis=1))
    halves = {
        _STEADY: (free_hamiltonian(fields) + np.diag(fields.light_shift.diagonal())) / 2,
        _X: fields.rf_x / 4 * (cos_x - 1j * sin_x),
        _Y: fields.rf_y / 4 * (cos_y - 1j * sin_y),
        _MW: fields.microwave / 2 * resonant,
        _XX: -(fields.rf_x**2) * opposed,
        _YY: -(fields.rf_y**2) * opposed,
        _XY: -1j * fields.rf_x * fields.rf_y * alike,
        _X_POWER: fields.rf_x**2 / 2 * opposed,
        _Y_POWER: fields.rf_y**2 / 2 * opposed,
        _MW_POWER: ac_zeeman / 2,
    }
    return _terms(fields, [(factor, 0, half) for factor, half in halves.items()])


def microwave_gauge(atom: Atom, phi_mw: np.ndarray) -> np.ndarray:
    """The elementwise factor (n, d, d) of A ↦ e^{iφP₊} A e^{−iφP₊}, which is all that φ_µw does."""
    return np.exp(1j * phi_mw[:, None, None] * np.subtract.outer(1.0 * atom.is_upper, atom.is_upper))


def frame(atom: Atom, averaged: Averaged, index: int, phi_mw: float, times: np.ndarray) -> np.ndarray:
    """e^{iφP₊} P(t), (len(times), d, d): from dynamics averaged at φ_µw = 0 to the true ones."""
    micromotion = averaged.micromotion(index, times)
    if micromotion is None:
        micromotion = np.broadcast_to(np.eye(len(atom.m)), (len(times), len(atom.m), len(atom.m)))
    return np.exp(1j * phi_mw * atom.is_upper)[:, None] * micromotion


def average(atom: Atom, terms: Terms, phases: np.ndarray) -> Averaged:
    """The stroboscopic Hamiltonian of each row (φ_x, φ_y, φ_µw) of `phases`."""
    distinct, which = np.unique(phases * [1, 1, 0], axis=0, return_inverse=True)
    which, gauges = which.ravel(), microwave_gauge(atom, phases[:, 2])
    top = int(np.abs(terms.harmonics).max())
    harmonics = np.arange(-top, top + 1)
    weights = _factors(np.exp(1j * distinct))[:, None, terms.factors] * (
        harmonics[:, None] == terms.harmonics
    )
    half = np.tensordot(weights, terms.generators, axes=1)
    components = half + half[:, ::-1].conj().swapaxes(-1, -2)
    solution = floquet(components, harmonics, np.pi / terms.rf_frequency) if top else None
    hamiltonians = components[:, 0] if solution is None else solution.hamiltonians
    return Averaged(hamiltonians[which] * gauges, solution, which, gauges)
