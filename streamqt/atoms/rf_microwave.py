"""The RF and microwave protocol: both ground manifolds, driven by three piecewise-constant phases."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import ClassVar

import numpy as np

from streamqt.atoms import isotopes, rotating_frame, separations, validation
from streamqt.atoms.envelopes import Envelope
from streamqt.atoms.experiment import Experiment
from streamqt.atoms.phase_files import held_phases, resolved_phases
from streamqt.atoms.probe import Probe
from streamqt.atoms.rotating_frame import Averaged, Fields
from streamqt.atoms.saving import added
from streamqt.atoms.validation import Numbers
from streamqt.atoms.waveforms import HeldPhases
from streamqt.dynamics import ensemble
from streamqt.dynamics.piecewise import Piece, propagate_pieces
from streamqt.dynamics.propagation import Progress, Propagated
from streamqt.dynamics.stepping import System, propagate_system
from streamqt.dynamics.superoperators import bandwidth, commutator, dissipator
from streamqt.errors import InputError
from streamqt.labels import spin_name
from streamqt.models.evaluator import Classes
from streamqt.models.terms import Term, slow_terms, spread_term

_TERMS = {"floquet": rotating_frame.exact_terms, "second-order": rotating_frame.second_order_terms}
PHASE_HOLDS = {"phi_x": "rf_hold_s", "phi_y": "rf_hold_s", "phi_mw": "mw_hold_s"}

_MAX_PIECES, _MAX_STEPS = 300_000, 2e7
_SEGMENTS_AT_ONCE = 256
# Integration steps in a period of the RF, where the controls are slow.
_FINE_STEPS = 48
_LAGS = ("rf_rise_s", "mw_rise_s", "rf_delay_s", "mw_delay_s")


@lru_cache(maxsize=8)
def _dissipator(probe: Probe) -> np.ndarray:
    """(d², d²): the period-averaged generator, in 1/s, of scattering at a rate of one Hz."""
    jumps = probe.jump_operators
    loss = np.einsum("kab,kac->bc", jumps.conj(), jumps)
    return 2 * np.pi * dissipator(jumps, loss, rotating_frame.turns(probe.atom))


@dataclass(frozen=True, kw_only=True, repr=False)
class RfMicrowave(Experiment):
    """Both ground manifolds, read by Faraday rotation. The defaults for caesium are the paper's.

    States and operators are in the frame that turns with the RF and the microwaves, which is the laboratory's
    at model time 0. The atom, the probe and the sampling have the same keywords as in an experiment file.

    bias_hz: the Larmor frequency of the upper manifold in the bias field along z.
    bias_offset_hz: a change in it, with both synthesisers unchanged.
    bias_spread_hz: its Gaussian rms over the atoms.
    rf_x_hz, rf_y_hz: Larmor amplitudes of the RF fields, each Ω cos(ω_RF t − φ).
    mw_hz: the Rabi frequency between the two states of highest m, as (Ω/2) e^{iφ} |upper⟩⟨lower| + h.c.
    rf_detuning_hz, mw_detuning_hz: drive minus resonance, without the light shift.
    rf_rise_s, mw_rise_s: τ in τ du/dt = e^{iφ(t)} − u, where u is a field's envelope and starts at zero.
    rf_delay_s, mw_delay_s: how far an envelope lags the probe.
    rf_phase_error_rad: added to every phi_y.
    g_ratio: |g_F| of the lower manifold over that of the upper; by default the atom's own.
    averaging: "floquet" keeps every oscillating term of the Hamiltonian; "second-order" is the paper's form.
    field_mixing: let the bias field mix the manifolds, which changes the drives' matrix elements.
    phi_x, phi_y, phi_mw: radians, each held for rf_hold_s or mw_hold_s; by default drawn from `seed`.
        Each may be "FILE" or "FILE:COLUMN".
    """

    protocol: ClassVar[str] = "rf-microwave"
    PHASE_STEPS: ClassVar[dict[str, str]] = PHASE_HOLDS
    DRIVES: ClassVar[tuple[str, ...]] = ("rf_x_hz", "rf_y_hz", "mw_hz")
    _POSITIVE: ClassVar[tuple[str, ...]] = (
        *Experiment._POSITIVE,
        "bias_hz",
        "rf_hold_s",
        "mw_hold_s",
        "g_ratio",
    )
    _NOT_NEGATIVE: ClassVar[tuple[str, ...]] = (
        *Experiment._NOT_NEGATIVE,
        *("bias_spread_hz", *DRIVES, "rf_rise_s", "mw_rise_s"),
    )
    linear: ClassVar[tuple[str, ...]] = (
        *Experiment.linear,
        *("bias_offset_hz", *DRIVES, "rf_detuning_hz", "mw_detuning_hz", "rf_phase_error_rad", "g_ratio"),
    )
    retiming: ClassVar[tuple[str, ...]] = (*Experiment.retiming, "rf_detuning_hz", *_LAGS)
    rippling: ClassVar[tuple[str, ...]] = ("rf_delay_s",)

    bias_hz: float = 1e6
    bias_offset_hz: float = added(0.0)
    bias_spread_hz: float = 0.0
    rf_x_hz: float = 15e3
    rf_y_hz: float = 15e3
    mw_hz: float = 33e3
    rf_hold_s: float = 30e-6
    mw_hold_s: float = 20e-6
    rf_detuning_hz: float = 0.0
    mw_detuning_hz: float = 0.0
    rf_rise_s: float = added(0.0)
    mw_rise_s: float = added(0.0)
    rf_delay_s: float = added(0.0)
    mw_delay_s: float = added(0.0)
    rf_phase_error_rad: float = added(0.0)
    g_ratio: float = isotopes.ATOMS[isotopes.DEFAULT_ATOM].g_ratio
    averaging: str = "floquet"
    field_mixing: bool = added(False)
    phi_x: Numbers | None = None
    phi_y: Numbers | None = None
    phi_mw: Numbers | None = None

    def _prepare(self) -> None:
        if not isinstance(self.averaging, str) or self.averaging not in _TERMS:
            raise InputError(f'averaging must be "floquet" or "second-order", got {self.averaging!r:.60}')
        if not isinstance(self.field_mixing, bool):
            raise InputError(f"field_mixing must be true or false, got {self.field_mixing!r:.60}")
        if self.field_mixing and self.averaging != "floquet":
            raise InputError('field_mixing needs averaging = "floquet"')
        # No measurement gives 14 digits: this is the default, or was left behind when the atom was changed.
        ratios = [other.g_ratio for other in isotopes.ATOMS.values() if other != self.species]
        if abs(self.g_ratio - self.species.g_ratio) > 1e-14 > np.abs(np.subtract(ratios, self.g_ratio)).min():
            self._set("g_ratio", self.species.g_ratio)
        for key in _LAGS:
            if abs(lag := getattr(self, key)) > 1e-3:
                raise InputError(f"{key} must be within 1e-3 s (write 0.4 µs as 0.4e-6), got {lag:g}")
        steps = {key: validation.control_steps(self, hold) for key, hold in PHASE_HOLDS.items()}
        # Phases for a late record are drawn last, so that time_origin_s changes none of the others.
        rng = np.random.default_rng(self.seed)
        drawn = {key: rng.uniform(-np.pi, np.pi, whole) for key, (whole, _) in steps.items()}
        for (key, (whole, needed)), more in zip(steps.items(), rng.spawn(3), strict=True):
            phases = np.append(drawn[key], more.uniform(-np.pi, np.pi, max(0, needed - whole)))
            self._set(key, resolved_phases(self, key, phases, needed, held_phases))
        separations.check(self)
        self.observable()
        work, limit = len(self.segments()[1]), _MAX_PIECES
        if self._lagging:
            work, limit = round(_FINE_STEPS * self.bias_hz * self.grid.end_s), round(_MAX_STEPS)
        if (work := len(self.classes()) * work) > limit:
            raise InputError(
                f"the ensemble and controls make {work:,} propagations, past the limit of {limit:,}: "
                "lower intensity_spread, bias_spread_hz or duration_s"
            )

    def _doubts(self) -> Iterator[str]:
        yield from super()._doubts()
        yield from separations.doubts(self)

    def remarks(self) -> list[str]:
        return separations.remarks(self)

    @property
    def _kept(self) -> slice:
        return slice(None)

    @property
    def _lagging(self) -> bool:
        return any(getattr(self, key) for key in _LAGS)

    def setting_widths(self) -> dict[str, float]:
        detunings = dict.fromkeys(("bias_offset_hz", "rf_detuning_hz", "mw_detuning_hz"), 2e3)
        others = {"bias_spread_hz": 50.0, "rf_phase_error_rad": 0.02, "g_ratio": 1e-3}
        return super().setting_widths() | detunings | others | dict.fromkeys(_LAGS, 1e-6)

    def stray_operators(self) -> dict[str, tuple[np.ndarray, float]]:
        """An elliptical probe and microwaves of other polarisations only shift levels, in this frame."""
        return self._level_shifts()

    def _field_terms(self) -> dict[str, Term]:
        usual = self._usual_drifts()
        terms = slow_terms("bias_offset_hz", usual["bias_offset_hz"], 5)
        terms |= spread_term("bias_offset_hz", usual["bias_offset_hz"])
        if mean := (self.rf_x_hz + self.rf_y_hz) / 2:
            both = {"rf_x_hz": self.rf_x_hz / mean, "rf_y_hz": self.rf_y_hz / mean}
            terms |= spread_term("rf_hz", 0.005 * mean, both)
        return terms | (spread_term("mw_hz", 0.01 * self.mw_hz) if self.mw_hz else {})

    @property
    def fitted_by_default(self) -> tuple[str, ...]:
        """Those that drift, and the imperfections of the controls that the experiment admits to."""
        imperfect = [key for key in (*_LAGS, "rf_phase_error_rad") if getattr(self, key)]
        return tuple(dict.fromkeys([*super().fitted_by_default, *imperfect]))

    @property
    def ripple_s(self) -> float:
        """The counter-rotating terms turn at twice the RF frequency."""
        return 0.5 / (self.bias_hz + self.rf_detuning_hz) if self.averaging == "floquet" else 0.0

    @property
    def spare(self) -> dict[str, str]:
        return {"rf_detuning_hz": "bias_offset_hz"}

    @property
    def scales(self) -> dict[str, float]:
        return {"detector.gain": self.detector.gain}

    def _usual_drifts(self) -> dict[str, float]:
        microwaves = {"mw_hz": 0.007 * self.mw_hz, "mw_detuning_hz": 50.0 * bool(self.mw_hz)}
        return {"bias_offset_hz": 50.0} | super()._usual_drifts() | microwaves

    def waveform(self) -> HeldPhases:
        return HeldPhases(self)

    def observable(self) -> np.ndarray:
        return self.probe.faraday_observable.copy()

    def observables(self) -> dict[str, np.ndarray]:
        """The total spin, the spin of each manifold and their populations, in the rotating frame."""
        atom = self.species
        manifolds = {spin_name(f): f for f in (atom.lower, atom.upper)}
        spins = {"": atom.spin(atom.lower) + atom.spin(atom.upper)}
        spins |= {name: atom.spin(f) for name, f in manifolds.items()}
        named = {f"F{axis}{name}": spin[k] for name, spin in spins.items() for k, axis in enumerate("xyz")}
        return named | {f"P{name}": atom.projector(f) for name, f in manifolds.items()}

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

    def fields(self) -> Fields:
        """What the atoms see at exactly these settings."""
        nominal, offset = 2 * np.pi * self.bias_hz, 2 * np.pi * self.bias_offset_hz
        lines = [
            rotating_frame.stretched_line(self.species, nominal + by, self.g_ratio) for by in (0, offset)
        ]
        return Fields(
            atom=self.species,
            bias=nominal + offset,
            rf_x=2 * np.pi * self.rf_x_hz,
            rf_y=2 * np.pi * self.rf_y_hz,
            microwave=2 * np.pi * self.mw_hz,
            rf_detuning=2 * np.pi * self.rf_detuning_hz - offset,
            mw_detuning=2 * np.pi * self.mw_detuning_hz - (lines[1] - lines[0]),
            g_ratio=self.g_ratio,
            light_shift=2 * np.pi * self.scattering_rate_hz * self.probe.light_shift,
            phase_error=self.rf_phase_error_rad,
            mixing=self.field_mixing,
        )

    def averaged(self, phases: np.ndarray) -> Averaged:
        """The constant Hamiltonian, in rad/s, of each row (φ_x, φ_y, φ_µw) of `phases`."""
        return rotating_frame.average(self.species, _TERMS[self.averaging](self.fields()), phases)

    def pieces(self) -> Iterator[Piece]:
        """The master equation of one class of atoms, a segment at a time, if the controls switch at once."""
        edges, phases = self.segments()
        scattering = self.scattering_rate_hz * _dissipator(self.probe)
        decay = np.abs(scattering).sum(axis=0).max()
        for first in range(0, len(phases), _SEGMENTS_AT_ONCE):
            block = phases[first : first + _SEGMENTS_AT_ONCE]
            # The microwave phase is only a change of frame, so one generator serves a whole RF hold.
            averaged = self.averaged(block * [1, 1, 0])
            rates = bandwidth(averaged.hamiltonians) + decay
            for index, hamiltonian in enumerate(averaged.hamiltonians):
                if index == 0 or (block[index, :2] != block[index - 1, :2]).any():
                    generator = commutator(hamiltonian)
                    generator += scattering
                frame = partial(rotating_frame.frame, self.species, averaged, index, block[index, 2])
                yield Piece(edges[first + index + 1], generator, rates[index], frame)

    def system(self) -> System:
        terms = _TERMS[self.averaging](self.fields())
        lags = [(self.rf_rise_s, self.rf_delay_s)] * 2 + [(self.mw_rise_s, self.mw_delay_s)]
        envelopes = [
            Envelope(getattr(self, key), getattr(self, hold), *lag)
            for (key, hold), lag in zip(PHASE_HOLDS.items(), lags, strict=True)
        ]
        fine_s = 2 * np.pi / (_FINE_STEPS * terms.rf_frequency)
        return System(
            generators=terms.generators,
            coefficients=lambda times: terms.coefficients(np.array([u(times) for u in envelopes]).T, times),
            edges=np.unique(np.concatenate([u.edges(fine_s) for u in envelopes])),
            fine_s=fine_s,
            step_s=1.5 / (2 * np.pi * sum(separations.spans_hz(self).values())),
            dissipator=_dissipator(self.probe),
            rate=self.scattering_rate_hz,
            observable=self.observable(),
        )

    def bias_quadrature(self, share: float = 1.0) -> ensemble.Rule:
        """The offsets from the mean bias at which the model is solved, and their weights."""
        # No two levels part faster than the ends of the upper manifold, unless g_ratio is far above 1.
        phase = (
            4 * np.pi * max(self.species.upper, self.species.lower * self.g_ratio) * max(self.grid.end_s, 0)
        )
        return ensemble.gaussian_rule(0.0, self.bias_spread_hz, share * phase, "bias_spread_hz")

    def classes(self, share: float = 1.0) -> Classes:
        light, bias = super().classes(share), self.bias_quadrature(share)
        weights = np.outer([weight for weight, _ in light], bias.weights)
        # The corners of the product grid hold almost no atoms.
        ranked = np.sort(weights, axis=None)
        kept = weights >= ranked[np.searchsorted(ranked.cumsum(), ensemble.TOLERANCE / 10)]
        weights /= weights[kept].sum()
        offsets = self.bias_offset_hz + bias.nodes
        return [(weights[i, j], {**light[i][1], "bias_offset_hz": offsets[j]}) for i, j in np.argwhere(kept)]

    def propagate(self, columns: np.ndarray, snapshots: np.ndarray, progress: Progress | None) -> Propagated:
        if self._lagging:
            return propagate_system(self.system(), self.grid, columns, snapshots, progress)
        return propagate_pieces(self.pieces(), self.observable(), self.grid, columns, snapshots, progress)
