"""Settings fitted together with an unknown state: once by `refit`, or shot after shot by a `Tracker`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from streamqt.calibration.joint import Joint
from streamqt.calibration.observed import as_run, on_grid, shortage
from streamqt.calibration.results import HOPELESS, Parameter, Refit, with_spares
from streamqt.calibration.shot_fit import JointFit, unfitted
from streamqt.calibration.trials import Trials, Values, chosen, trials_again, trials_of
from streamqt.checks import real_number, samples
from streamqt.errors import InputError, SolverError
from streamqt.estimation.goodness.quality import Assessment, assess
from streamqt.estimation.methods import DEFAULT_METHOD, check_method
from streamqt.estimation.tracked import Fitted, TrackedShot
from streamqt.models.model import Model, ModelError
from streamqt.plan import Plan
from streamqt.sampling import Record

# The share of the way by which the start of the next fit moves towards each shot. Settings both jitter, for
# which the mean is the best guess, and wander, for which the last shot is.
_FOLLOWING = 0.3
# In drifts: a change that is a jump, which is followed at once, and the distance at which fits start anew.
_JUMP = 4.0
_MOVING = 1.2
_SCALE = "pinned: the signal's scale looks like the state's purity"


def _doubt(model: Model, name: str) -> float:
    """The rms error of a setting's value before a shot is seen."""
    return max(model.drifts.get(name, 0.0), model.uncertainty.get(name, model.presumed.get(name, 0.0)))


def _doubts(trials: Trials, free: Iterable[str] | None) -> dict[str, float]:
    model, drifts = trials.model, trials.model.drifts
    names = chosen(model, free, [name for name in model.settings if drifts.get(name)])
    if not names:
        raise InputError("no setting of this model has a drift, so there is nothing to fit: give them one")
    # What is named but does not drift may be anywhere that a calibration would look for it.
    return {
        name: _doubt(model, name) if drifts.get(name) else trials.width(name, trials.some_state()) / 4
        for name in names
    }


def _held(model: Model, free: Iterable[str]) -> dict[str, float]:
    return {
        name: e for name, e in model.uncertainty.items() if e and name in model.settings and name not in free
    }


def _failure(fit: JointFit) -> str | None:
    if not fit.failed:
        return None
    miss = f"{fit.misfit:.0%} of" if fit.misfit < 1 else "more than"
    return (
        f"the refit failed. Beyond noise it misses by {miss} the signal, so neither the state nor the "
        "settings can be trusted; check the waveform and the trigger, and calibrate"
    )


def _noiseless(fit: JointFit) -> bool:
    """A simulation without noise leaves a stand-in's own small errors, which are not white but no misfit."""
    return fit.approximate and fit.sigma is None and fit.report.noiseless


def _fitted(fit: JointFit) -> dict[str, Fitted]:
    """The settings and any gain, with their errors widened to match a misfit."""
    found = dict(fit.fitted)
    if gain := fit.evidence.gain:
        found.setdefault("gain", Fitted(*gain))
    widening = fit.widening
    return {n: e if n in fit.pinned else Fitted(e.value, e.stderr * widening) for n, e in found.items()}


def _result(trials: Trials, fit: JointFit, start: Values, failure: str | None, method: str) -> Refit:
    model, fitted, known = trials.model, _fitted(fit), trials.model.uncertainty
    parameters = {name: Parameter(*entry, start.get(name, 1.0)) for name, entry in fitted.items()}
    reasons = {}
    for name, reason in fit.pinned.items():
        parameters[name] = Parameter(*fitted[name], start[name], f"pinned: {reason}")
        source = "calibration's value" if name in known else "given value, which is uncalibrated"
        reasons[name] = f"{reason}, so it keeps the {source}; the errors allow for its usual drift only"
    parameters = with_spares(model, parameters)
    for name, value in () if fit.evidence.gain else model.scales.items():
        parameters.setdefault(name, Parameter(value, known.get(name, math.nan), value, _SCALE))
    estimate = fit.evidence.physical(method)
    clipped = int(fit.plan.clipped(fit.volts).sum())
    assessment = assess(
        estimate,
        clipped=clipped,
        values=fit.volts[fit.plan.usable(fit.volts)],
        pinned=reasons,
        failure=failure,
    )
    p_values = estimate.linear.p_value, estimate.positivity_p_value
    if _noiseless(fit) and not failure:
        doubts = tuple(doubt for doubt in assessment.doubts if doubt.kind != "misfit")
        assessment, p_values = Assessment(doubts), (math.nan, math.nan)
    # Samples at declared limits are allowed for, and are only counted.
    warned = (doubt for doubt in assessment.doubts if doubt.kind != "clipped" or doubt.cause)
    moved = {name: entry for name, entry in fitted.items() if name in fit.fitted and name not in fit.pinned}
    return Refit(
        model.changed(
            **trials.within_limits(fit.settings),
            uncertainty={**known, **{n: e.stderr for n, e in moved.items() if math.isfinite(e.stderr)}},
        ),
        estimate.widened(assessment.widening),
        parameters,
        tuple(name for name, entry in parameters.items() if entry.note.startswith("pinned")),
        fit.report,
        *p_values,
        tuple(replace(assessment, doubts=tuple(warned)).texts),
        assessment,
        clipped,
    )


def _checked_sigma(sigma: float | None) -> float | None:
    return None if sigma is None else real_number(sigma, "sigma", positive=True)


def _placed(trials: Trials, record: Any, start: int, sigma: float | None) -> tuple[np.ndarray, float | None]:
    layout = trials.layout({})
    run = as_run(record, "the record", layout.sample_rate_hz, layout.iq)
    return on_grid(run, layout, start), sigma and sigma * run.noise_scale


def _exchanged(trials: Trials, fit: JointFit, doubts: Values, volts: np.ndarray) -> JointFit:
    """The fit of other settings, if it is plainly better."""
    held = _held(trials.model, [*doubts, *fit.fitted])
    other = Joint(trials, volts, fit.sigma, trials.own, doubts, held).fit(trials.own)
    return other if other.linear.residual < 0.9 * fit.linear.residual else fit


def refit(
    experiment: Model,
    record: Any,
    *,
    sigma: float | None = None,
    start: int = 0,
    method: str = DEFAULT_METHOD,
    free: Iterable[str] | None = None,
    progress: Callable[[float], None] | None = None,
) -> Refit:
    """Fit a Model's drifting settings together with the unknown state of one record.

    `record` is volts on the model's sample grid from sample `start` on, NaN where one is missing, or a Run or
    Trace on that grid. `sigma` is the noise per sample in volts, estimated if not given. `free` names the
    settings to fit in place of those that have a drift.
    """
    check_method(method)
    sigma, report = _checked_sigma(sigma), progress or (lambda done: None)
    report(0.0)
    trials = trials_again(experiment, "refit")
    doubts, (volts, sigma) = _doubts(trials, free), _placed(trials, record, start, sigma)
    if problem := shortage(trials.layout({}), volts, len(doubts)):
        raise InputError(f"the record {problem}")
    fit = Joint(trials, volts, sigma, trials.own, doubts, _held(experiment, doubts)).fit(trials.own)
    report(0.7)
    for spare, usual in experiment.spare.items() if free is None else ():
        doubtful = fit.assessment.misfit and fit.misfit < HOPELESS and not _noiseless(fit)
        if doubtful and usual in doubts and spare not in doubts:
            fit = _exchanged(
                trials, fit, {spare if name == usual else name: e for name, e in doubts.items()}, volts
            )
    result = _result(trials, fit, trials.own, _failure(fit), method)
    report(1.0)
    return result


class Tracker:
    """Fits each shot's settings together with its state, starting from what earlier shots showed.

    sigma: the noise per sample in volts, estimated from each shot if not given.
    free: the settings to fit, in place of those that have a drift.

    A shot that cannot be fitted is flagged, and moves no setting. One thread at a time may fit.
    """

    def __init__(
        self,
        model: Model,
        sigma: float | None = None,
        *,
        free: Iterable[str] | None = None,
    ) -> None:
        self.model, self.sigma = model, _checked_sigma(sigma)
        self._usual_misfit = 0.0
        self._trials = trials = trials_of(model, "a Tracker")
        self._doubts = _doubts(trials, free)
        self._held = _held(model, self._doubts)
        self._centre = self._latest = self._home = trials.own
        self._plan = trials.plan({}, trials.rows({}))
        # A faulty model fails here and not on every shot, and a stand-in makes its tables.
        trials.rehearse({**self.drifts, **self._held})
        trials.dwell(self._home, list(self._doubts))

    @property
    def plan(self) -> Plan:
        """The plan at the settings of the last shot that could be fitted."""
        return self._plan

    @property
    def settings(self) -> Mapping[str, float]:
        """The tracked settings, as that shot had them."""
        return {name: self._latest[name] for name in self._doubts}

    @property
    def drifts(self) -> Mapping[str, float]:
        """The rms drift of each tracked setting."""
        return {name: self.model.drifts.get(name) or doubt for name, doubt in self._doubts.items()}

    def resume(self, settings: Mapping[str, float]) -> None:
        """Go on from settings that an earlier run had reached. Those that are not tracked are passed over."""
        given = {name: real_number(value, name) for name, value in settings.items() if name in self._doubts}
        values = self._trials.own | given
        self._plan = self._trials.plan(values, self._trials.rows(values))
        self._centre = self._latest = values

    def fit(self, record: Any, *, start: int = 0, method: str = DEFAULT_METHOD) -> Refit:
        """Fit the next shot, given as for `refit`. One that cannot be fitted comes back with a warning."""
        check_method(method)
        before = self._centre
        fit, failure = self._next(*_placed(self._trials, record, start, self.sigma))
        return _result(self._trials, fit, before, failure, method)

    def track(self, values: np.ndarray, sigma: float | None = None) -> TrackedShot:
        """`fit` for the service, which makes its own estimates from the evidence."""
        volts = Record(samples(values, "values", self._plan.iq)).on(len(self._plan))
        fit, failure = self._next(volts, _checked_sigma(sigma) or self.sigma)
        return TrackedShot(
            fit.evidence, _fitted(fit), tuple(fit.pinned), failure, fit.curve, fit.linear.examination
        )

    def _next(self, volts: np.ndarray, sigma: float | None) -> tuple[JointFit, str | None]:
        trials = self._trials
        if failure := shortage(self._plan, volts, len(self._doubts)):
            failure = f"the record {failure}"
        else:
            others = [trials.own] if self._centre != trials.own else []
            try:
                with np.errstate(all="ignore"):
                    joint = Joint(trials, volts, sigma, self._centre, self._doubts, self._held)
                    self.prepare()
                    fit = joint.fit(self._home, others, self._usual_misfit)
                    failure = _failure(fit)
            except (InputError, SolverError, np.linalg.LinAlgError) as error:
                failure = str(error)
            if not failure:
                self._follow(fit)
                return fit, None
        known = {name: Fitted(self._latest[name], doubt) for name, doubt in self._doubts.items()}
        return unfitted(self._plan, volts, sigma, known), failure

    def prepare(self) -> None:
        """Get ready for the next shot, which otherwise does so itself. No result depends on when."""
        # Moving the place where fits start costs as much as three of them, so it waits for a reason.
        away = [(self._centre[name] - self._home[name]) / drift for name, drift in self.drifts.items()]
        if self._trials.exact or math.hypot(*away) > _MOVING:
            self._home = self._centre
        self._trials.dwell(self._home, list(self._doubts))

    def _follow(self, fit: JointFit) -> None:
        centre, drifts = dict(self._centre), self.drifts
        values = self._trials.within_limits(fit.settings)
        for name, value in values.items():
            change, error = value - centre[name], fit.fitted[name].stderr * fit.widening
            jumped = abs(change) > _JUMP * math.hypot(drifts[name], error)
            centre[name] += change * (1.0 if jumped else _FOLLOWING / (1 + (error / drifts[name]) ** 2))
        self._centre, self._latest, self._plan = centre, centre | values, fit.plan
        self._usual_misfit += _FOLLOWING * (fit.lost - self._usual_misfit)

    def drift_shapes(self, rho: np.ndarray) -> np.ndarray:
        """(N, 2k) volts: how the record of ρ changes when each setting in turn rises or falls by 3 drifts."""
        trials, latest, changes = self._trials, self._latest, []
        here = trials.readout(latest, rho)
        for name, drift in self.drifts.items():
            for value in (latest[name] + 3 * drift, latest[name] - 3 * drift):
                changes.append(np.zeros_like(here))
                with suppress(ModelError):
                    changes[-1] = trials.readout(latest | trials.within_limits({name: value}), rho) - here
        return np.column_stack(changes)

    def __repr__(self) -> str:
        return f"Tracker({', '.join(f'{name}={value:.7g}' for name, value in self.settings.items())})"
