"""The RF and microwave protocol: all 16 ground states, driven by three piecewise-constant phases."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import ClassVar

import numpy as np

from streamqt.atoms import atom, probe, rotating_frame
from streamqt.atoms.experiment import Experiment, Numbers
from streamqt.atoms.rotating_frame import Averaged, Fields
from streamqt.dynamics import ensemble
from streamqt.dynamics.piecewise import Piece, propagate_pieces
from streamqt.dynamics.propagation import Progress, Propagated
from streamqt.dynamics.superoperators import bandwidth, commutator, dissipator
from streamqt.errors import InputError, StreamqtWarning

_AVERAGES = {"floquet": rotating_frame.floquet_average, "second-order": rotating_frame.second_order_average}
PHASE_HOLDS = {"phi_x": "rf_hold_s", "phi_y": "rf_hold_s", "phi_mw": "mw_hold_s"}

# Spans of the rotating-frame energies, over the RF frequency; the paper's is 0.18. At 2 the quasienergies
# wrap around, and well before that the dissipator cannot be averaged.
_DOUBTFUL_SPAN, _WIDEST_SPAN = 1.0, 1.8
# The quadratic Zeeman form is an expansion in x = 8 bias/ω_HF.
_HIGHEST_BIAS_HZ = 1e8
_MAX_PIECES = 300_000
_SEGMENTS_AT_ONCE = 256


@lru_cache(maxsize=8)
def _dissipator(detuning_hz: float) -> np.ndarray:
    jumps = probe.jump_operators(detuning_hz)
    return dissipator(jumps, np.einsum("kab,kac->bc", jumps.conj(), jumps), rotating_frame.TURNS)


@dataclass(frozen=True, kw_only=True, repr=False)
class RfMicrowave(Experiment):
    """Caesium's F=4 ⊕ F=3 (d = 16), read by Faraday rotation. The defaults are the paper's.

    States and operators are in the frame that turns with the RF and the microwaves, which is the laboratory's
    at model time 0.

    bias_hz: the Larmor frequency of F=4 in the bias field along z; bias_spread_hz is its Gaussian rms.
    rf_x_hz, rf_y_hz: Larmor amplitudes of the RF fields, each Ω cos(ω_RF t − φ).
    mw_hz: the Rabi frequency on |3,3⟩ → |4,4⟩, as (Ω/2) e^{iφ} |4,4⟩⟨3,3| + h.c.
    rf_detuning_hz, mw_detuning_hz: drive minus resonance, without the light shift.
    g_ratio: |g₃/g₄|.
    averaging: "floquet" keeps every oscillating term of the Hamiltonian; "second-order" is the paper's form.
    phi_x, phi_y, phi_mw: radians, each held for rf_hold_s or mw_hold_s; by default drawn from `seed`.
    """

    protocol: ClassVar[str] = "rf-microwave"
    dim: ClassVar[int] = 16
    labels: ClassVar[list[str]] = atom.LABELS
    _POSITIVE: ClassVar[tuple[str, ...]] = (
        *Experiment._POSITIVE,
        "bias_hz",
        "rf_hold_s",
        "mw_hold_s",
        "g_ratio",
    )
    _NOT_NEGATIVE: ClassVar[tuple[str, ...]] = (
        *Experiment._NOT_NEGATIVE,
        *("bias_spread_hz", "rf_x_hz", "rf_y_hz", "mw_hz"),
    )

    duration_s: float = 2e-3
    probe_detuning_hz: float = 291.89e6
    scattering_rate_hz: float = 410.7
    bias_hz: float = 1e6
    bias_spread_hz: float = 0.0
    rf_x_hz: float = 15e3
    rf_y_hz: float = 15e3
    mw_hz: float = 33e3
    rf_hold_s: float = 30e-6
    mw_hold_s: float = 20e-6
    rf_detuning_hz: float = 0.0
    mw_detuning_hz: float = 0.0
    g_ratio: float = abs(atom.G_3 / atom.G_4)
    averaging: str = "floquet"
    phi_x: Numbers | None = None
    phi_y: Numbers | None = None
    phi_mw: Numbers | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.averaging, str) or self.averaging not in _AVERAGES:
            raise InputError(f'averaging must be "floquet" or "second-order", got {self.averaging!r:.60}')
        if self.bias_hz > _HIGHEST_BIAS_HZ:
            raise InputError(f"bias_hz must be at most {_HIGHEST_BIAS_HZ:g}, got {self.bias_hz:g}")
        steps = {key: self._control_steps(hold) for key, hold in PHASE_HOLDS.items()}
        # Phases for a late record are drawn last, so that time_origin_s changes none of the others.
        rng = np.random.default_rng(self.seed)
        drawn = {key: rng.uniform(-np.pi, np.pi, whole) for key, (whole, _) in steps.items()}
        for (key, (whole, needed)), more in zip(steps.items(), rng.spawn(3), strict=True):
            phases = np.append(drawn[key], more.uniform(-np.pi, np.pi, max(0, needed - whole)))
            self._resolve_phases(key, phases, needed, PHASE_HOLDS[key])
            if (jump := np.abs(np.diff(getattr(self, key))).max(initial=0)) > 10 * np.pi:
                warnings.warn(
                    f"{key} jumps by {jump:.0f}: it is read as radians, not degrees", StreamqtWarning, 3
                )
        self._check_separation_of_scales()
        self.observable()
        if (pieces := len(self._members()) * len(self.segments()[1])) > _MAX_PIECES:
            raise InputError(
                f"the ensemble and holds make {pieces:,} propagations, past the limit of {_MAX_PIECES:,}: "
                "lower intensity_spread, bias_spread_hz or duration_s"
            )

    def _check_separation_of_scales(self) -> None:
        spans = {
            "rf_x_hz and rf_y_hz": 4 * max(1, self.g_ratio) * (self.rf_x_hz + self.rf_y_hz),
            "mw_hz": self.mw_hz,
            "rf_detuning_hz": 11 * abs(self.rf_detuning_hz),
            "mw_detuning_hz": abs(self.mw_detuning_hz),
            "bias_spread_hz": 40 * self.bias_spread_hz,
            "g_ratio": 6 * abs(1 - self.g_ratio) * self.bias_hz,
            "bias_hz": 25 * rotating_frame.quadratic_zeeman(2 * np.pi * self.bias_hz) / (2 * np.pi),
            "scattering_rate_hz": self._brightest * self.scattering_rate_hz * self._probe_rate(),
        }
        span, carrier = sum(spans.values()), self.bias_hz + self.rf_detuning_hz
        if span > _DOUBTFUL_SPAN * carrier:
            largest = max(spans, key=spans.__getitem__)
            cause = (
                f"the rotating-frame energies span up to {span:.3g} Hz, mostly from {largest}, which is not "
                f"small beside the RF frequency, bias_hz + rf_detuning_hz = {carrier:.3g} Hz"
            )
            if span > _WIDEST_SPAN * carrier:
                raise InputError(f"{cause}: the dynamics cannot be averaged over its period")
            warnings.warn(f"{cause}: averaging may cost 0.1 % of the signal or more", StreamqtWarning, 4)

    def observable(self) -> np.ndarray:
        return probe.faraday_observable(self.probe_detuning_hz)

    def observables(self) -> dict[str, np.ndarray]:
        """The total spin, the spin of each manifold and their populations, in the rotating frame."""
        spins = {"": atom.spin(3) + atom.spin(4), "3": atom.spin(3), "4": atom.spin(4)}
        named = {f"F{axis}{f}": spin[k] for f, spin in spins.items() for k, axis in enumerate("xyz")}
        return {**named, "P3": atom.projector(3), "P4": atom.projector(4)}

    def dissipator(self) -> np.ndarray:
        """(256, 256): the period-averaged generator, in 1/s, of scattering at a rate of one Hz."""
        return 2 * np.pi * _dissipator(self.probe_detuning_hz)

    def segment_indices(self) -> tuple[np.ndarray, np.ndarray]:
        """Edges (S+1,) of the stretches of constant phases, and their indices (S, 3) in the phase lists.

        The last stretch outlasts the record, holding the last phases if need be.
        """
        slack = 1e-9 * min(self.rf_hold_s, self.mw_hold_s)
        end = max(self.grid.end_s, 0)
        holds = {getattr(self, hold): 0 for hold in PHASE_HOLDS.values()}
        switches = np.sort(np.concatenate([np.arange(0, end + slack, hold) for hold in holds]))
        starts = switches[np.diff(switches, prepend=-np.inf) > slack]
        indices = [
            np.minimum((starts + 2 * slack) // getattr(self, hold), len(getattr(self, key)) - 1)
            for key, hold in PHASE_HOLDS.items()
        ]
        return np.append(starts, end + 1 / self.sample_rate_hz), np.array(indices, dtype=int).T

    def segments(self) -> tuple[np.ndarray, np.ndarray]:
        """Edges (S+1,) in seconds of the stretches of constant phases, and (φ_x, φ_y, φ_µw) in each."""
        edges, indices = self.segment_indices()
        phases = [
            np.array(getattr(self, key))[index] for key, index in zip(PHASE_HOLDS, indices.T, strict=True)
        ]
        return edges, np.array(phases).T

    def fields(self, intensity: float = 1.0, bias_offset_hz: float = 0.0) -> Fields:
        """What the atoms see at this fraction of the intensity and this much more bias."""
        nominal, offset = 2 * np.pi * self.bias_hz, 2 * np.pi * bias_offset_hz
        lines = [rotating_frame.stretched_line(bias, self.g_ratio) for bias in (nominal, nominal + offset)]
        return Fields(
            bias=nominal + offset,
            rf_x=2 * np.pi * self.rf_x_hz,
            rf_y=2 * np.pi * self.rf_y_hz,
            microwave=2 * np.pi * self.mw_hz,
            rf_detuning=2 * np.pi * self.rf_detuning_hz - offset,
            mw_detuning=2 * np.pi * self.mw_detuning_hz - (lines[1] - lines[0]),
            g_ratio=self.g_ratio,
            light_shift=2
            * np.pi
            * intensity
            * self.scattering_rate_hz
            * probe.light_shift(self.probe_detuning_hz),
        )

    def averaged(
        self, intensity: float = 1.0, bias_offset_hz: float = 0.0, phases: np.ndarray | None = None
    ) -> Averaged:
        """The constant Hamiltonian, in rad/s, of each segment or of each row of `phases`."""
        chosen = self.segments()[1] if phases is None else phases
        return _AVERAGES[self.averaging](self.fields(intensity, bias_offset_hz), chosen)

    def pieces(self, intensity: float = 1.0, bias_offset_hz: float = 0.0) -> Iterator[Piece]:
        """The master equation of one class of atoms, a segment at a time."""
        edges, phases = self.segments()
        scattering = intensity * self.scattering_rate_hz * self.dissipator()
        decay = np.abs(scattering).sum(axis=0).max()
        for first in range(0, len(phases), _SEGMENTS_AT_ONCE):
            block = phases[first : first + _SEGMENTS_AT_ONCE]
            # The microwave phase is only a change of frame, so one generator serves a whole RF hold.
            averaged = self.averaged(intensity, bias_offset_hz, block * [1, 1, 0])
            rates = bandwidth(averaged.hamiltonians) + decay
            for index, hamiltonian in enumerate(averaged.hamiltonians):
                if index == 0 or (block[index, :2] != block[index - 1, :2]).any():
                    generator = commutator(hamiltonian)
                    generator += scattering
                frame = partial(rotating_frame.frame, averaged, index, block[index, 2])
                yield Piece(edges[first + index + 1], generator, rates[index], frame)

    def bias_quadrature(self, tolerance: float = ensemble.TOLERANCE) -> ensemble.Rule:
        """The offsets from `bias_hz` at which the model is solved, and their weights."""
        # |4,4⟩ and |4,−4⟩ part by eight times the offset.
        phase = 2 * np.pi * max(8, 4 + 3 * self.g_ratio, 6 * self.g_ratio) * max(self.grid.end_s, 0)
        return ensemble.gaussian_rule(0.0, self.bias_spread_hz, phase, "bias_spread_hz", tolerance=tolerance)

    def _members(self) -> list[tuple[float, tuple[float, ...]]]:
        light, bias = self.intensity_quadrature(), self.bias_quadrature()
        weights = np.outer(light.weights, bias.weights)
        # The corners of the product grid hold almost no atoms.
        ranked = np.sort(weights, axis=None)
        kept = weights >= ranked[np.searchsorted(ranked.cumsum(), ensemble.TOLERANCE / 10)]
        total = weights[kept].sum()
        return [(weights[i, j] / total, (light.nodes[i], bias.nodes[j])) for i, j in np.argwhere(kept)]

    def _propagate(
        self, local: tuple[float, ...], columns: np.ndarray, snapshots: np.ndarray, progress: Progress | None
    ) -> Propagated:
        return propagate_pieces(
            self.pieces(*local), self.observable(), self.grid, columns, snapshots, progress
        )
