"""The x-polarised probe, with the excited states eliminated: light shift, scattering and Faraday rotation.

A detuning Δ_c is laser minus transition, from the lower manifold to the F' of the same value, in Hz.
Operators act on both ground manifolds, in units of the characteristic scattering rate γ_sc = Ω²Γ/(4Δ_c²).
"""

from __future__ import annotations

from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from streamqt.atoms.atom import Atom
from streamqt.atoms.isotopes import DEFAULT_ATOM, DEFAULT_LINE, find_atom, find_line
from streamqt.checks import real_number
from streamqt.errors import InputError

_CLOSEST_LINEWIDTHS = 5


class Probe:
    """One atom under light of one frequency. `probe` shares these, so leave their arrays alone."""

    def __init__(self, atom: Atom, line: str, detuning_hz: float) -> None:
        self.atom, self.line, self.detuning_hz = atom, line, detuning_hz
        self.linewidth_hz, self._raising = atom.constants(line)[2], atom.dipole_raising(line)
        # Δ_F'F, (excited, ground). A pair that no light connects is infinitely far.
        detunings = detuning_hz - atom.excited_hz(line)[:, None] + atom.ground_splitting_hz * atom.is_upper
        self.detunings_hz = np.where((self._raising**2).sum(axis=0) > 1e-20, detunings, np.inf)
        self.nearest_hz = float(np.abs(self.detunings_hz).min())
        self._along_x = (self._raising[0] - self._raising[2]) / np.sqrt(2)
        self._amplitude = self._along_x / (detunings + 0.5j * self.linewidth_hz)

    def check(self, name: str) -> None:
        """Refuse a probe so near a line that the excited states cannot be eliminated, or off the line."""
        if abs(self.detuning_hz) > 1e12:
            raise InputError(
                f"{name} must lie within 1e12 Hz of the {self.line} line, got {self.detuning_hz:g}"
            )
        if self.nearest_hz < (closest := _CLOSEST_LINEWIDTHS * self.linewidth_hz):
            raise InputError(
                f"{name} = {self.detuning_hz:g} is {self.nearest_hz:g} Hz from a resonance, and the model "
                f"needs at least {closest:g} Hz (the unit is Hz: write 291.89 MHz as 291.89e6)"
            )

    @cached_property
    def effective_hamiltonian(self) -> np.ndarray:
        """H_eff/γ_sc: the Hermitian part is the light shift, the rest the loss by scattering."""
        within = self.atom.f[:, None] == self.atom.f
        return self.detuning_hz**2 / self.linewidth_hz * within * (self._along_x.T @ self._amplitude)

    @cached_property
    def light_shift(self) -> np.ndarray:
        """The Hermitian part of H_eff/γ_sc."""
        return (self.effective_hamiltonian + self.effective_hamiltonian.conj().T) / 2

    @cached_property
    def jump_operators(self) -> np.ndarray:
        """√(Γ/γ_sc) W, (9, d, d): for each emitted polarisation, F kept, F raised, and F lowered.

        The photons of the two F-keeping processes share a frequency, so they are one operator, which carries
        coherence between the manifolds.
        """
        scattering = self.detuning_hz * self._raising.transpose(0, 2, 1) @ self._amplitude
        change = self.atom.f[:, None] - self.atom.f
        return np.concatenate([scattering * (change == step) for step in (0, 1, -1)])

    @cached_property
    def faraday_observable(self) -> np.ndarray:
        """Σ_F' C⁽¹⁾_F'F F_z/Δ_F'F, scaled so that its lower block is F_z."""
        rotation = ((self._raising[2] ** 2 - self._raising[0] ** 2) / self.detunings_hz).sum(axis=0)
        scale = -rotation[-1] / self.atom.lower
        if abs(scale) < 1e-6 * np.abs(rotation).max():
            raise InputError(
                f"probe_detuning_hz = {self.detuning_hz:g} is where F={self.atom.lower:g} gives no Faraday "
                "rotation"
            )
        return np.diag(rotation / scale)

    def betas(self, manifold: float) -> tuple[complex, complex]:
        block = self.atom.block(manifold)
        hamiltonian, fx = self.effective_hamiltonian[block, block], self.atom.spin(manifold)[0][block, block]
        tensor = fx @ fx - manifold * (manifold + 1) / 3 * np.eye(len(fx))
        twist = np.vdot(tensor, hamiltonian) / np.vdot(tensor, tensor) if manifold >= 1 else 0
        return complex(hamiltonian.trace() / len(fx)), complex(twist)


probe = lru_cache(maxsize=32)(Probe)


def beta_coefficients(
    detuning_hz: float,
    manifold: float | None = None,
    *,
    atom: str | Atom = DEFAULT_ATOM,
    line: str = DEFAULT_LINE,
) -> tuple[complex, complex]:
    """(β⁽⁰⁾, β⁽²⁾) in H_eff = γ_sc [β⁽⁰⁾ + β⁽²⁾ (F_x² − F(F+1)/3)].

    detuning_hz: the laser minus the transition from the lower manifold to the F' of the same value.
    manifold: F, by default the lower.
    """
    species = find_atom(atom)
    light = probe(species, find_line(line), real_number(detuning_hz, "detuning_hz"))
    light.check("detuning_hz")
    if manifold not in (None, species.lower, species.upper):
        raise InputError(f"manifold must be {species.lower:g} or {species.upper:g}, got {manifold!r}")
    return light.betas(species.lower if manifold is None else manifold)


def magic_detuning_hz(atom: str | Atom = DEFAULT_ATOM, line: str = DEFAULT_LINE) -> float:
    """The detuning between the lower manifold's lines at which its scalar light shift, Re β⁽⁰⁾, vanishes.

    D2 can have two, and then this is the one further from resonance.
    """
    species, line = find_atom(atom), find_line(line)
    resonant = Probe(species, line, 0.0)
    lines = -resonant.detunings_hz[:, species.block(species.lower)]
    margin, found = _CLOSEST_LINEWIDTHS * resonant.linewidth_hz, []

    def scalar(detuning_hz: float) -> float:
        return Probe(species, line, detuning_hz).betas(species.lower)[0].real

    for low, high in pairwise(np.unique(lines[np.isfinite(lines)])):
        if high - low > 2 * margin and scalar(low + margin) * scalar(high - margin) < 0:
            found.append(Probe(species, line, float(brentq(scalar, low + margin, high - margin, xtol=1e-3))))
    if not found:
        raise InputError(
            f"{species.name} has no magic detuning on {line} that is {_CLOSEST_LINEWIDTHS} linewidths from "
            "resonance: its excited hyperfine splitting is too small"
        )
    return max(found, key=lambda light: light.nearest_hz).detuning_hz
