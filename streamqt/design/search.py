"""The search: random draws, then gradient descent. The full model judges every candidate."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from scipy.optimize import minimize

from streamqt.checks import as_array, real_number, whole_number
from streamqt.design.merit import CRITERIA, Judge, Judgement, Merit
from streamqt.dynamics.propagation import Progress, share
from streamqt.errors import InputError, StreamqtWarning
from streamqt.models.model import Model
from streamqt.models.waveform import Waveform, waveform_of
from streamqt.plan import Plan

AnyModel = TypeVar("AnyModel", bound=Model)

_MAX_PHASES = 2500
_MAX_ELEMENTS = 5_000_000


@dataclass(frozen=True)
class Design(Generic[AnyModel]):
    """A designed `experiment`, its `merit`, and the merits of the random `draws`, all on the full model.

    `timed_out` says that the time limit cut the search short, so that another run may end elsewhere.
    `gain_stderr` is the error of a shot's fitted gain (its atom number), if the detector has a `gain_spread`.
    """

    experiment: AnyModel
    criterion: str
    merit: Merit
    draws: tuple[Merit, ...]
    iterations: int
    timed_out: bool
    gain_stderr: float | None = None

    @property
    def median(self) -> Merit:
        """The median of each figure over the random draws."""
        trace, entropy, rank = np.median(self.draws, axis=0)
        return Merit(float(trace), float(entropy), int(rank))


class _Candidate(NamedTuple):
    judged: Judgement
    model: Any
    plan: Plan


class _Ranges:
    """Settings of any Model as a vector, each scaled to run from 0 to 1 over its range."""

    criterion = "trace"

    def __init__(self, model: Model, vary: Mapping[str, tuple[float, float]]) -> None:
        model.check_names(vary)
        ranges = as_array(list(vary.values()), "vary")
        if ranges.shape != (len(vary), 2) or not (np.isfinite(ranges).all() and (np.diff(ranges) > 0).all()):
            raise InputError("vary must give each setting a range (low, high), with low below high")
        self._model, self._names, self._low, self._span = model, list(vary), ranges[:, 0], np.ptp(ranges, 1)
        self.bounds = [(0.0, 1.0)] * len(vary)

    def vector(self, model: Model) -> np.ndarray:
        return (([model.settings[name] for name in self._names] - self._low) / self._span).clip(0, 1)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(size=len(self._names))

    def model(self, vector: np.ndarray) -> Model:
        return self._model.changed(**dict(zip(self._names, self._low + self._span * vector, strict=True)))


def _checked_waveform(model: Any) -> Waveform:
    waveform = waveform_of(model)
    measured, needed = model.grid.samples - model.grid.first, model.dim**2 - 1
    if measured < needed:
        raise InputError(
            f"no waveform can measure {needed} directions with {measured} samples: raise duration_s or "
            "sample_rate_hz"
        )
    steps = max(measured, len(waveform.edges))
    if waveform.size > _MAX_PHASES or steps * model.dim**2 > _MAX_ELEMENTS:
        raise InputError(
            f"a design can have at most {_MAX_PHASES:,} phases and {_MAX_ELEMENTS // model.dim**2:,} time "
            f"steps, but this has {waveform.size:,} and {steps:,}: lower duration_s or sample_rate_hz"
        )
    return waveform


def phase_table(model: Model, rate_hz: float | None = None) -> dict[str, np.ndarray]:
    """Named columns with one row per tick of a generator's clock, from model time 0.

    Held phases last until the next row, and the default rate is the lowest that hits every switch. A spline
    is sampled, by default at the sample rate.
    """
    rate_hz = None if rate_hz is None else real_number(rate_hz, "rate_hz", positive=True)
    return waveform_of(model).table(rate_hz)


def design_waveform(
    experiment: AnyModel,
    *,
    criterion: str | None = None,
    draws: int = 15,
    iterations: int = 1000,
    seed: int = 0,
    time_limit_s: float = 270.0,
    progress: Progress | None = None,
    snr: float = 100.0,
    vary: Mapping[str, tuple[float, float]] | None = None,
) -> Design[AnyModel]:
    """Choose the phases of an experiment; its other settings stay as they are.

    The best of its own waveform and `draws` random ones starts at most `iterations` steps of L-BFGS. With
    `iterations=0` this is the paper's choice among random draws. It never ends worse than it starts.

    criterion: "trace" minimises Tr C, and "entropy" ln det C. By default it is the model's choice.
    time_limit_s: a backstop. The given waveform and one draw are judged however long they take.
    snr: weighs the record against the prior of the atom number, if the detector has a `gain_spread`.
    vary: {setting: (low, high)}, to choose these in place of the phases. It serves any Model, by finite
        differences of its plans.
    """
    began = time.monotonic()
    if not isinstance(experiment, Model):
        raise InputError(f"experiment must be an experiment or a Model, got {type(experiment).__name__}")
    controls = _Ranges(experiment, vary) if vary else _checked_waveform(experiment)
    criterion = criterion or controls.criterion
    if criterion not in CRITERIA:
        raise InputError(f'criterion must be "trace" or "entropy", got {criterion!r}')
    if whole_number(draws, "draws") < 1:
        raise InputError("draws must be at least 1")
    stages = 2 if whole_number(iterations, "iterations") else 1
    time_limit_s = real_number(time_limit_s, "time_limit_s", positive=True)
    rng, snr = np.random.default_rng(whole_number(seed, "seed")), real_number(snr, "snr", positive=True)

    drawing = share(progress, 0, stages)
    plan = experiment.plan(share(drawing, 0, draws + 1))
    judge = Judge(plan, criterion, snr)

    def candidate(vector: np.ndarray, progress: Progress | None = None) -> _Candidate:
        model = controls.model(vector)
        plan = model.plan(progress)
        return _Candidate(judge(plan), model, plan)

    def full_cost(vector: np.ndarray) -> float:
        cost = candidate(vector).judged.cost
        return math.log(cost) if criterion == "trace" else cost

    best, merits, timed_out = _Candidate(judge(plan), experiment, plan), [], False
    for index in range(1, draws + 1):
        drawn = candidate(controls.draw(rng), share(drawing, index, draws + 1))
        merits.append(drawn.judged.merit)
        best = min(best, drawn, key=lambda each: each.judged.cost)
        judging_s = (time.monotonic() - began) / (index + 1)
        if index < draws and judging_s * (index + 2) > time_limit_s / (2 * stages - 1):
            timed_out = True
            break

    steps = 0

    def after_step(_: Any) -> None:
        nonlocal steps, timed_out
        steps += 1
        if progress is not None:
            progress(0.5 + 0.49 * steps / iterations)
        if steps < iterations and time.monotonic() - began + judging_s > time_limit_s:
            timed_out = True
            raise StopIteration

    if iterations:
        start = controls.vector(best.model)
        quick = None if isinstance(controls, _Ranges) else judge.quick_cost(controls, start, best.plan)
        found = minimize(
            quick or full_cost,
            start,
            jac=True if quick else "2-point",
            method="L-BFGS-B",
            bounds=controls.bounds,
            callback=after_step,
            options={
                "maxiter": iterations,
                "maxfun": 20 * iterations * (1 if quick else len(start) + 1),
                "maxcor": 50,
            },
        )
        best = min(best, candidate(found.x), key=lambda each: each.judged.cost)
    if progress is not None:
        progress(1.0)
    _, merit, gain_stderr = best.judged
    if math.isinf(merit.trace):
        warnings.warn(
            f"the best waveform measures only {merit.rank} of {plan.dim**2 - 1} directions: the "
            "record is too short, or a control field is off",
            StreamqtWarning,
            stacklevel=2,
        )
    return Design(best.model, criterion, merit, tuple(merits), steps, timed_out, gain_stderr)
