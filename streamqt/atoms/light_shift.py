"""The light-shift protocol: the lower manifold, turned by a transverse field and twisted by the probe."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np
from scipy.interpolate import CubicSpline

from streamqt.atoms import validation
from streamqt.atoms.experiment import Experiment
from streamqt.atoms.phase_files import resolved_phases, spline_knots
from streamqt.atoms.probe import Probe
from streamqt.atoms.validation import Numbers
from streamqt.atoms.waveforms import SplinePhase, spline
from streamqt.dynamics.driven import Drive, propagate_drive
from streamqt.dynamics.propagation import Progress, Propagated
from streamqt.dynamics.stepping import System
from streamqt.dynamics.superoperators import commutator, dissipator
from streamqt.errors import InputError
from streamqt.labels import spin_name
from streamqt.models.terms import Term, slow_terms, spread_term
from streamqt.states import spin_matrices

# Radians that the fastest coherence turns in one step of the integrator.
_STEP_PHASE = 1.0
_MAX_STEPS = 2e7
# The rms of a background field that shields and coils leave, in Hz.
_STRAY_HZ = 50.0


@lru_cache(maxsize=16)
def _dissipator(probe: Probe) -> np.ndarray:
    kept = probe.atom.block(probe.atom.lower)
    jumps = probe.jump_operators[:, :, kept]
    return 2 * np.pi * dissipator(jumps[:, kept], np.einsum("kab,kac->bc", jumps.conj(), jumps))


@dataclass(frozen=True, kw_only=True, repr=False)
class LightShift(Experiment):
    """The lower manifold (m = F…−F), in the laboratory frame. The defaults for caesium are the paper's.

    H(t)/2π = larmor_x_hz cos φ(t) F_x + larmor_y_hz sin φ(t) F_y + ξ scattering_rate_hz β⁽²⁾ F_x², with
    photon scattering; atoms pumped to the upper manifold are lost.
    The observable is birefringence (F_xF_y + F_yF_x) + faraday F_z.
    The atom, the probe and the sampling have the same keywords as in an experiment file.

    phi: φ in radians at t = 0, knot_interval_s, …, joined by a natural cubic spline. By default it is a
        random walk from `seed`, with steps between −π and π. It may be "FILE" or "FILE:COLUMN".
    """

    protocol: ClassVar[str] = "light-shift"
    PHASE_STEPS: ClassVar[dict[str, str]] = {"phi": "knot_interval_s"}
    DRIVES: ClassVar[tuple[str, ...]] = ("larmor_x_hz", "larmor_y_hz")
    _DRIVE_ORDERS: ClassVar[int] = 4
    _POSITIVE: ClassVar[tuple[str, ...]] = (*Experiment._POSITIVE, "knot_interval_s")
    linear: ClassVar[tuple[str, ...]] = (*Experiment.linear, *DRIVES)

    larmor_x_hz: float = 17.5e3
    larmor_y_hz: float = 17.5e3
    birefringence: float = 0.1613
    faraday: float = 0.1598
    knot_interval_s: float = 80e-6
    phi: Numbers | None = None

    def _prepare(self) -> None:
        if not (self.birefringence or self.faraday):
            raise InputError("birefringence and faraday are both zero, so nothing is measured")
        whole, needed = validation.control_steps(self, "knot_interval_s")
        walk = np.random.default_rng(self.seed).uniform(-np.pi, np.pi, max(whole, needed) + 1).cumsum()
        self._set("phi", resolved_phases(self, "phi", walk, needed + 1, spline_knots))
        step_s = self.at({"scattering_rate_hz": self.brightest * self.scattering_rate_hz}).system().fine_s
        steps = len(self.classes()) * max(self.samples, self.grid.end_s / step_s)
        if steps > _MAX_STEPS:
            raise InputError(
                f"this needs {steps:.2g} integration steps, past the limit of {_MAX_STEPS:.0g}: check the "
                "units of larmor_x_hz, larmor_y_hz, scattering_rate_hz and phi, or shorten duration_s"
            )

    @property
    def _kept(self) -> slice:
        return self.species.block(self.species.lower)

    def setting_widths(self) -> dict[str, float]:
        scale = 0.1 * math.hypot(self.birefringence, self.faraday)
        return super().setting_widths() | {"birefringence": scale, "faraday": scale}

    def stray_operators(self) -> dict[str, tuple[np.ndarray, float]]:
        """A background field along each axis, as its Larmor frequency, and the shifts of the levels."""
        spins = zip("xyz", spin_matrices(self.species.lower), strict=True)
        return {f"stray_{axis}_hz": (spin, _STRAY_HZ) for axis, spin in spins} | self._level_shifts()

    def _field_terms(self) -> dict[str, Term]:
        terms: dict[str, Term] = {}
        for name in ("stray_x_hz", "stray_y_hz", "stray_z_hz"):
            terms |= {name: Term(name, "offset", 0, _STRAY_HZ, _STRAY_HZ)} | slow_terms(name, _STRAY_HZ, 5)
        terms |= spread_term("stray_z_hz", _STRAY_HZ)
        if mean := (abs(self.larmor_x_hz) + abs(self.larmor_y_hz)) / 2:
            both = {"larmor_x_hz": self.larmor_x_hz / mean, "larmor_y_hz": self.larmor_y_hz / mean}
            terms |= spread_term("larmor_hz", 0.005 * mean, both)
        return terms

    @property
    def scales(self) -> dict[str, float]:
        return {"birefringence": self.birefringence, "faraday": self.faraday}

    def waveform(self) -> SplinePhase:
        return SplinePhase(self)

    def angle(self, times: np.ndarray) -> np.ndarray:
        """φ(t) in radians, at model times in seconds."""
        return spline(np.array(self.phi), self.knot_interval_s, np.asarray(times, dtype=float))

    def observable(self) -> np.ndarray:
        fx, fy, fz = spin_matrices(self.species.lower)
        return self.birefringence * (fx @ fy + fy @ fx) + self.faraday * fz

    def observables(self) -> dict[str, np.ndarray]:
        """The spin in the laboratory frame, and the population not yet lost (P3 for caesium)."""
        spins = dict(zip(("Fx", "Fy", "Fz"), spin_matrices(self.species.lower), strict=True))
        return {**spins, f"P{spin_name(self.species.lower)}": np.eye(self.dim)}

    def unit_hamiltonians(self) -> np.ndarray:
        """(3, d, d), in rad/s: one Hz of the Larmor frequency along x, of that along y, and of γ_sc/2π."""
        shift = self.probe.light_shift[self._kept, self._kept]
        shift = shift - shift.trace() / self.dim * np.eye(self.dim)
        return 2 * np.pi * np.array([*spin_matrices(self.species.lower)[:2], shift])

    def control_generators(self) -> np.ndarray:
        """(2, d², d²): the generators, in 1/s, of one Hz of Larmor frequency along x and along y."""
        return np.array([commutator(each) for each in self.unit_hamiltonians()[:2]])

    def probe_generator(self) -> np.ndarray:
        """(d², d²): the generator, in 1/s, of light shift and scattering for one Hz of scattering rate."""
        return commutator(self.unit_hamiltonians()[2]) + _dissipator(self.probe)

    def _rate(self) -> float:
        """A bound on the generator, in 1/s."""
        larmor_hz = max(abs(self.larmor_x_hz), abs(self.larmor_y_hz))
        return 2 * np.pi * ((self.dim - 1) * larmor_hz + self.scattering_rate_hz * self.probe_rate())

    def system(self) -> System:
        knots = np.array(self.phi)
        # The spline's slope stays below three times its steepest chord; it must also resolve the knots.
        turning = max(3 * np.abs(np.diff(knots)).max(), 2 * math.pi) / self.knot_interval_s
        curve = CubicSpline(self.knot_interval_s * np.arange(len(knots)), knots, bc_type="natural")

        def coefficients(times: np.ndarray) -> np.ndarray:
            angle = curve(times) if times.max() <= curve.x[-1] else self.angle(times)
            return np.stack([np.cos(angle), np.sin(angle), np.ones_like(angle)], axis=1)

        sizes = np.array([self.larmor_x_hz, self.larmor_y_hz, self.scattering_rate_hz])
        step_s = _STEP_PHASE / max(self._rate(), 4 * turning)
        return System(
            generators=sizes[:, None, None] * self.unit_hamiltonians() / 2,
            coefficients=coefficients,
            edges=np.zeros(1),
            fine_s=step_s,
            step_s=step_s,
            dissipator=_dissipator(self.probe),
            rate=self.scattering_rate_hz,
            observable=self.observable(),
        )

    def drive(self) -> Drive:
        """The `system`, on coordinates."""
        system = self.system()
        generators = np.array([commutator(2 * half) for half in system.generators])
        generators[-1] += system.rate * system.dissipator
        return Drive(generators, system.coefficients, self._rate(), system.fine_s)

    def propagate(self, columns: np.ndarray, snapshots: np.ndarray, progress: Progress | None) -> Propagated:
        return propagate_drive(self.drive(), self.observable(), self.grid, columns, snapshots, progress)
