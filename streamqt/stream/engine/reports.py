"""All that leaves the engine, as frozen values. docs/protocol.md says what each field means.

A report becomes a dict only in `fields`, which the service calls as it puts the report on the wire.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from streamqt import __version__
from streamqt.estimation.convergence import Point, columns
from streamqt.estimation.goodness.quality import Assessment
from streamqt.estimation.tracked import Fitted
from streamqt.plan import Plan
from streamqt.stream.engine.settings import Settings
from streamqt.stream.wire.messages import Fields, Source

HEARTBEAT_S = 0.5
_SHOWN_SETTINGS = (
    *("target", "target_name", "sigma", "mode", "forgetting", "method"),
    *("threshold", "precision", "confidence", "tracking"),
)


def _given(values: Mapping[str, Any]) -> Fields:
    return {name: value for name, value in values.items() if value is not None}


class Overlap(NamedTuple):
    """What a linear estimate says of the fidelity to a pure target."""

    value: float
    stderr: float
    interval: tuple[float, float]
    bounds: tuple[float, float]
    confidence: float


class Watched(NamedTuple):
    """An observable in the initial state and, if the plan holds its dynamics, at a later sample."""

    value: float
    stderr: float
    now: float | None = None
    now_stderr: float | None = None
    now_sample: int | None = None


class Ending(NamedTuple):
    """What only the final estimates of a shot have."""

    ended: str
    number: int
    stderr: np.ndarray
    gain: tuple[float, float] | None
    parameters: Mapping[str, Fitted] | None
    pinned: tuple[str, ...]


class Figures(NamedTuple):
    """A linear estimate and where it belongs. There is one for every chunk, hence a tuple."""

    source: Source
    shot: int
    final: bool
    mode: str
    shots: int
    epoch: int
    samples: int
    position: int
    missing: int
    clipped: int
    rho: np.ndarray
    rank: int
    chi2: float
    dof: float
    sigma: float | None
    information: float
    expected_error: float
    misfit: bool
    fit_p: float
    warnings: tuple[str, ...]


def _judged(assessment: Assessment, final: bool) -> Fields:
    fields: Fields = {"misfit": assessment.misfit, "fit_p": assessment.fit_p, "warnings": assessment.warnings}
    if final:
        fields |= {
            "doubts": assessment.texts,
            "misfit_size": assessment.misfit_size,
            "widening": assessment.widening,
        }
    return fields


class LinearReport(NamedTuple):
    """A message on the topic `linear`. What does not apply is None, and is left off the wire.

    assessment: of a final estimate.
    provisional: the shot's own settings are not fitted yet, and the errors leave out their drift.
    purity: the unbiased figure and its standard error.
    """

    figures: Figures
    change: float | None
    verdict: str | None
    precise: bool | None
    fidelity: float | None
    overlap: Overlap | None
    observables: Mapping[str, Watched] | None
    assessment: Assessment | None
    provisional: bool
    purity: tuple[float, float] | None
    ending: Ending | None

    @property
    def topic(self) -> str:
        return "linear"

    def fields(self) -> Fields:
        fields: Fields = dict(zip(Figures._fields, self.figures, strict=False))
        fields["change"] = self.change
        if self.fidelity is not None:
            fields["fidelity"] = self.fidelity
        if overlap := self.overlap:
            fields["fidelity_linear"], fields["fidelity_stderr"] = overlap.value, overlap.stderr
            fields["fidelity_interval"], fields["fidelity_bounds"] = overlap.interval, overlap.bounds
            fields["confidence"] = overlap.confidence
        if self.verdict is not None:
            fields["verdict"] = self.verdict
        if self.precise is not None:
            fields["precise"] = self.precise
        if self.observables:
            fields["observables"] = {name: _given(item._asdict()) for name, item in self.observables.items()}
        if self.assessment:
            fields |= _judged(self.assessment, True)
        if self.provisional:
            fields["provisional"] = True
        if self.purity:
            fields["purity_linear"], fields["purity_stderr"] = self.purity
        if ending := self.ending:
            fields["ended"], fields["number"], fields["stderr"] = ending.ended, ending.number, ending.stderr
            if ending.gain:
                fields["gain"], fields["gain_stderr"] = ending.gain
            if ending.parameters is not None:
                fields["parameters"] = {name: item._asdict() for name, item in ending.parameters.items()}
                fields["pinned"] = ending.pinned
        return fields


class PhysicalReport(NamedTuple):
    """A message on the topic `physical`: that of the same samples' linear estimate, with these in place.

    unphysical: the misfit is one that only the test of positivity sees.
    """

    linear: LinearReport
    assessment: Assessment
    unphysical: bool
    rho: np.ndarray
    stderr: np.ndarray
    chi2: float
    dof: float
    converged: bool
    gap: float
    iterations: int
    solver: str
    method: str
    state_rank: int
    purity: float
    fidelity: float | None
    change: float | None = None
    solve_s: float | None = None

    @property
    def topic(self) -> str:
        return "physical"

    def fields(self) -> Fields:
        fields = self.linear.fields()
        if self.assessment is not self.linear.assessment:
            fields |= _judged(self.assessment, self.linear.figures.final)
        fields.update(zip(self._fields[2:], self[2:], strict=True))
        for name in ("fidelity", "solve_s"):
            if fields[name] is None:
                del fields[name]
        return fields


@dataclass(frozen=True)
class Event:
    """A message on the topic `event`. Which of the optional fields it has depends on its `kind`."""

    topic: ClassVar[str] = "event"

    kind: str
    message: str
    source: Source | None = None
    shot: int | None = None
    no_estimate: bool | None = None
    samples: int | None = None
    missing: int | None = None
    clipped: int | None = None
    ended: str | None = None
    fit_p: float | None = None
    chi2: float | None = None
    dof: float | None = None
    misfit_size: float | None = None
    failed: bool | None = None
    ok: bool | None = None
    changed: list[str] | None = None

    def fields(self) -> Fields:
        fields = _given(vars(self))
        if self.kind == "rejected" and self.source is not None:
            fields["shot"] = self.shot
        return fields


@dataclass(frozen=True, eq=False)
class VerdictEvent:
    """The event of the kind `verdict`. `bounds` on the fidelity hold at all looks at once."""

    topic: ClassVar[str] = "event"

    verdict: str
    message: str
    about: LinearReport
    settings: Settings
    fit_p: float
    bounds: tuple[float, float] | None

    def fields(self) -> Fields:
        figures, overlap = self.about.figures, self.about.overlap
        fields = {"kind": "verdict", "message": self.message, "verdict": self.verdict, "fit_p": self.fit_p}
        for name in ("source", "shot", "samples", "position", "expected_error"):
            fields[name] = getattr(figures, name)
        for name in ("confidence", "threshold", "precision"):
            fields[name] = getattr(self.settings, name)
        if overlap:
            fields |= {"fidelity": overlap.value, "fidelity_stderr": overlap.stderr, "bounds": self.bounds}
        return fields


@dataclass(frozen=True, eq=False)
class RecordReport:
    """A message on the topic `record`: a shot's samples beside its fit, in volts."""

    topic: ClassVar[str] = "record"

    source: Source
    shot: int
    final: bool
    sigma: float | None
    times_s: np.ndarray
    values: np.ndarray
    fit: np.ndarray

    def fields(self) -> Fields:
        return dict(vars(self))


@dataclass(frozen=True, eq=False)
class CourseReport:
    """A message on the topic `convergence`: how the final estimate `about` came to be."""

    topic: ClassVar[str] = "convergence"

    about: LinearReport
    points: tuple[Point, ...]

    def fields(self) -> Fields:
        figures, ending = self.about.figures, self.about.ending
        fields = {name: getattr(figures, name) for name in ("source", "shot", "epoch", "shots", "misfit")}
        fields["number"] = ending and ending.number
        # The wire has no type for an array of booleans.
        return fields | {name: 1 * column for name, column in columns(self.points).items()}


@dataclass(frozen=True)
class Load:
    """The part of a status that only a service, with its clock and threads, can know."""

    state: str = "ready"
    solves: int = 0
    solves_queued: int = 0
    solves_skipped: int = 0
    solves_failed: int = 0
    courses: int = 0
    courses_skipped: int = 0
    sample_rate: float = 0.0
    shot_rate: float = 0.0
    lag_s: float = 0.0
    solve_lag_s: float = 0.0
    idle_s: float | None = None
    uptime_s: float = 0.0
    journal: str = "off"
    tracked: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Status:
    """A message on the topic `status`."""

    topic: ClassVar[str] = "status"

    counters: Mapping[str, int]
    settings: Settings
    plan: Plan | None = None
    dim: int | None = None
    epoch: int = 0
    load: Load = field(default_factory=Load)

    def fields(self) -> Fields:
        return {
            **self.counters,
            **vars(self.load),
            "version": __version__,
            "heartbeat_s": HEARTBEAT_S,
            "dim": self.dim,
            "plan": None if self.plan is None else _describe(self.plan),
            **{name: getattr(self.settings, name) for name in _SHOWN_SETTINGS},
            "watch": list(self.settings.watch),
            "epoch": self.epoch,
        }


def _describe(plan: Plan) -> Fields:
    return {
        "samples": len(plan),
        **{name: getattr(plan, name) for name in ("dim", "sample_rate_hz", "time_origin_s", "labels", "iq")},
        "parts": [
            {"samples": len(part), "sample_rate_hz": part.sample_rate_hz, "time_origin_s": part.time_origin_s}
            for part in plan.parts
        ],
        "protocol": (plan.experiment or {}).get("protocol"),
        "fingerprint": plan.fingerprint,
        "observables": list(plan.observables),
        "evolution": plan.evolution is not None,
    }


Report = LinearReport | PhysicalReport | Event | VerdictEvent | RecordReport | CourseReport | Status
