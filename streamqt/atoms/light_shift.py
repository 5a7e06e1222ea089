"""The light-shift protocol: F=3 alone, turned by a field in the x-y plane and twisted by the probe."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np
from scipy.interpolate import CubicSpline

from streamqt.atoms import atom, probe
from streamqt.atoms.experiment import Experiment, Numbers
from streamqt.dynamics.driven import Drive, propagate_drive
from streamqt.dynamics.propagation import Progress, Propagated
from streamqt.dynamics.superoperators import commutator, dissipator
from streamqt.errors import InputError, StreamqtWarning
from streamqt.states import spin_matrices

# Radians that the fastest coherence turns in one step of the integrator.
_STEP_PHASE = 1.0
_MAX_STEPS = 2e7


@lru_cache(maxsize=16)
def _probe_generator(detuning_hz: float) -> np.ndarray:
    kept = atom.BLOCK[3]
    jumps = probe.jump_operators(detuning_hz)[:, :, kept]
    loss = np.einsum("kab,kac->bc", jumps.conj(), jumps)
    return commutator(probe.light_shift(detuning_hz)[kept, kept]) + dissipator(jumps[:, kept], loss)


def spline(knots: np.ndarray, interval_s: float, times: np.ndarray) -> np.ndarray:
    """The natural cubic spline through knots (K, ...) that start at time 0, straight beyond its ends."""
    curve = CubicSpline(interval_s * np.arange(len(knots)), knots, bc_type="natural")
    inside = np.clip(times, 0, curve.x[-1])
    return curve(inside) + (curve(inside, 1).T * (times - inside)).T


@dataclass(frozen=True, kw_only=True, repr=False)
class LightShift(Experiment):
    """Caesium's F=3 manifold (d = 7, m = 3…−3), in the laboratory frame. The defaults are the paper's.

    H(t)/2π = larmor_x_hz cos φ(t) F_x + larmor_y_hz sin φ(t) F_y + ξ scattering_rate_hz β⁽²⁾ F_x², with
    photon scattering; atoms pumped to F=4 are lost.
    The observable is birefringence (F_xF_y + F_yF_x) + faraday F_z.

    phi: φ in radians at t = 0, knot_interval_s, …, joined by a natural cubic spline. By default it is a
        random walk from `seed`, with steps between −π and π.
    """

    protocol: ClassVar[str] = "light-shift"
    dim: ClassVar[int] = 7
    labels: ClassVar[list[str]] = atom.LABELS[atom.BLOCK[3]]
    _POSITIVE: ClassVar[tuple[str, ...]] = (*Experiment._POSITIVE, "knot_interval_s")

    duration_s: float = 4e-3
    probe_detuning_hz: float = 642.78e6
    scattering_rate_hz: float = 81.4
    larmor_x_hz: float = 17.5e3
    larmor_y_hz: float = 17.5e3
    birefringence: float = 0.1613
    faraday: float = 0.1598
    knot_interval_s: float = 80e-6
    phi: Numbers | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.birefringence or self.faraday):
            raise InputError("birefringence and faraday are both zero, so nothing is measured")
        whole, needed = self._control_steps("knot_interval_s")
        walk = np.random.default_rng(self.seed).uniform(-np.pi, np.pi, max(whole, needed) + 1).cumsum()
        self._resolve_phases("phi", walk, needed + 1, "knot_interval_s")
        if (jump := np.abs(np.diff(np.array(self.phi))).max()) > 10 * np.pi:
            warnings.warn(f"phi jumps by {jump:.0f}: it is read as radians, not degrees", StreamqtWarning, 3)
        members = len(self._members())
        steps = members * max(self.samples, self.grid.end_s / self.drive(self._brightest).step_s)
        if steps > _MAX_STEPS:
            raise InputError(
                f"this needs {steps:.2g} integration steps, past the limit of {_MAX_STEPS:.0g}: check the "
                "units of larmor_x_hz, larmor_y_hz, scattering_rate_hz and phi, or shorten duration_s"
            )

    def angle(self, times: np.ndarray) -> np.ndarray:
        """φ(t) in radians, at model times in seconds."""
        return spline(np.array(self.phi), self.knot_interval_s, np.asarray(times, dtype=float))

    def observable(self) -> np.ndarray:
        fx, fy, fz = spin_matrices(3)
        return self.birefringence * (fx @ fy + fy @ fx) + self.faraday * fz

    def observables(self) -> dict[str, np.ndarray]:
        """The spin in the laboratory frame, and P3, the population not yet lost."""
        return {**dict(zip(("Fx", "Fy", "Fz"), spin_matrices(3), strict=True)), "P3": np.eye(self.dim)}

    @staticmethod
    def control_generators() -> np.ndarray:
        """(2, 49, 49): the generators, in 1/s, of one Hz of Larmor frequency along x and along y."""
        return 2 * np.pi * np.array([commutator(axis) for axis in spin_matrices(3)[:2]])

    def probe_generator(self) -> np.ndarray:
        """(49, 49): the generator, in 1/s, of light shift and scattering for one Hz of scattering rate."""
        return 2 * np.pi * _probe_generator(self.probe_detuning_hz)

    def drive(self, intensity: float = 1.0) -> Drive:
        """The master equation of the atoms that see this fraction of the nominal intensity."""
        along_x, along_y = self.control_generators()
        scattering_hz = intensity * self.scattering_rate_hz
        generators = [
            self.larmor_x_hz * along_x,
            self.larmor_y_hz * along_y,
            scattering_hz * self.probe_generator(),
        ]
        larmor_hz = max(abs(self.larmor_x_hz), abs(self.larmor_y_hz))
        rate = 2 * np.pi * (6 * larmor_hz + scattering_hz * self._probe_rate())
        knots = np.array(self.phi)
        # The spline's slope stays below three times its steepest chord; it must also resolve the knots.
        turning = max(3 * np.abs(np.diff(knots)).max(), 2 * math.pi) / self.knot_interval_s
        curve = CubicSpline(self.knot_interval_s * np.arange(len(knots)), knots, bc_type="natural")

        def coefficients(times: np.ndarray) -> np.ndarray:
            angle = curve(times) if times.max() <= curve.x[-1] else self.angle(times)
            return np.stack([np.cos(angle), np.sin(angle), np.ones_like(angle)], axis=1)

        return Drive(np.array(generators), coefficients, rate, _STEP_PHASE / max(rate, 4 * turning))

    def _members(self) -> list[tuple[float, tuple[float, ...]]]:
        return [
            (weight, (intensity,)) for intensity, weight in zip(*self.intensity_quadrature(), strict=True)
        ]

    def _propagate(
        self, local: tuple[float, ...], columns: np.ndarray, snapshots: np.ndarray, progress: Progress | None
    ) -> Propagated:
        return propagate_drive(self.drive(*local), self.observable(), self.grid, columns, snapshots, progress)
