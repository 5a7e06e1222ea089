"""Settings fitted together with an unknown state: once by `refit`, or shot after shot by a `Tracker`."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from streamqt.calibration.fit import Fit, Unknown
from streamqt.calibration.likelihood import Memory, UnknownState, Values
from streamqt.calibration.results import HOPELESS, Parameter, Refit, with_spares
from streamqt.calibration.runs import as_run, check_model, checked_sigma, chosen, on_grid, shortage
from streamqt.calibration.search import natural_widths, prepare
from streamqt.calibration.shot import ShotFit, fit_shot, unfitted
from streamqt.checks import real_number, samples
from streamqt.errors import InputError, SolverError
from streamqt.estimation.goodness.quality import Assessment
from streamqt.estimation.methods import DEFAULT_METHOD, check_method
from streamqt.estimation.result import ShotRecord, shot_result
from streamqt.estimation.tracked import Fitted, TrackedShot
from streamqt.models.evaluator import Evaluator, refused
from streamqt.models.model import Model, ModelError
from streamqt.plan import Plan
from streamqt.sampling import Record
from streamqt.states import random_pure_state

# The share of the way by which the start of the next fit moves towards each shot. Settings both jitter, for
# which the mean is the best guess, and wander, for which the last shot is.
_FOLLOWING = 0.3
# In drifts: a change that is a jump, which is followed at once, and the distance at which fits start anew.
_JUMP = 4.0
_MOVING = 1.2
_SCALE = "pinned: the signal's scale looks like the state's purity"

# Each thread's last approximate evaluator, since making one takes as long as twenty fits.
_LAST = threading.local()


def _unknowns(evaluator: Evaluator, free: Iterable[str] | None) -> dict[str, Unknown]:
    """What a shot is fitted for, each with the rms error of its value beforehand as its width."""
    model, drifts = evaluator.model, evaluator.model.drifts
    if not (names := chosen(model, free, [name for name in model.settings if drifts.get(name)])):
        raise InputError("no setting of this model has a drift, so there is nothing to fit: give them one")
    # What is named but does not drift may be anywhere that a calibration would look for it.
    steady, state = [name for name in names if not drifts.get(name)], random_pure_state(evaluator.dim, 0)
    widths, found = natural_widths(evaluator, steady, state[None], 0.0), {}
    for name in names:
        known = model.uncertainty.get(name, model.presumed.get(name, 0.0))
        width = widths[name] / 4 if name in steady else max(drifts[name], known)
        # A record measures its settings. There are too many terms for that, so their learnt sizes hold them.
        prior = drifts[name] if name in model.terms and name not in steady else math.inf
        limits = model.limits.get(name, (-math.inf, math.inf))
        found[name] = Unknown(evaluator.own[name], width, *limits, prior)
    return found


def _noiseless(evaluator: Evaluator, fit: ShotFit) -> bool:
    """A simulation without noise leaves an evaluator's small errors, which are not white but no misfit."""
    return not evaluator.exact and fit.sigma is None and fit.report.noiseless


def _fitted(fit: ShotFit) -> dict[str, Fitted]:
    """The settings and any gain, with their errors widened to match a misfit."""
    found, widening = dict(fit.fitted), fit.result.setting_widening
    if gain := fit.result.own.evidence.gain:
        found.setdefault("gain", Fitted(*gain))
    return {n: e if n in fit.pinned else Fitted(e.value, e.stderr * widening) for n, e in found.items()}


def _view(
    evaluator: Evaluator, volts: np.ndarray, fit: ShotFit, start: Values, failure: str | None, method: str
) -> Refit:
    model, fitted, known = evaluator.model, _fitted(fit), evaluator.model.uncertainty
    parameters = {
        n: Parameter(*e, start.get(n, 1.0), "jumped" * (n in fit.jumped)) for n, e in fitted.items()
    }
    reasons = {}
    for name, reason in fit.pinned.items():
        parameters[name] = Parameter(*fitted[name], start[name], f"pinned: {reason}")
        source = "calibration's value" if name in known else "given value, which is uncalibrated"
        reasons[name] = f"{reason}, so it keeps the {source}; the errors allow for its usual drift only"
    parameters = with_spares(model, parameters)
    for name, value in () if fit.result.gain else model.scales.items():
        parameters.setdefault(name, Parameter(value, known.get(name, math.nan), value, _SCALE))

    values, clipped = fit.volts[fit.plan.usable(fit.volts)], int(fit.plan.clipped(fit.volts).sum())
    missing = int(np.count_nonzero(~np.trim_zeros(~np.isnan(volts), "b")))
    record = ShotRecord(values, missing, clipped, reasons, failure, fit.result.examination, fit.jumped)
    result = shot_result(fit.result.own, record).solved(method)
    assert result.physical is not None
    estimate, assessment = result.physical, result.assessment
    p_values = estimate.linear.p_value, estimate.positivity_p_value
    if _noiseless(evaluator, fit) and not failure:
        assessment = Assessment(tuple(doubt for doubt in assessment.doubts if doubt.kind != "misfit"))
        result, p_values = replace(result, assessment=assessment), (math.nan, math.nan)
    errors = {
        n: fitted[n].stderr for n in fit.fitted if n not in fit.pinned and math.isfinite(fitted[n].stderr)
    }
    return Refit(
        model.changed(**fit.settings, uncertainty={**known, **errors}),
        estimate,
        parameters,
        tuple(name for name, entry in parameters.items() if entry.note.startswith("pinned")),
        fit.report,
        *p_values,
        tuple(assessment.texts),
        assessment,
        clipped,
        result,
    )


def _placed(
    evaluator: Evaluator, record: Any, start: int, sigma: float | None
) -> tuple[np.ndarray, float | None]:
    layout = evaluator.layout({})
    run = as_run(record, "the record", layout.sample_rate_hz, layout.iq)
    return on_grid(run, layout, start), sigma and sigma * run.noise_scale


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

    >>> from streamqt import Model, Plan
    >>> def precession(hz):
    ...     waves = np.exp(2j * np.pi * hz * np.arange(200) / 200)
    ...     return Plan(np.multiply.outer(waves, [[0, 2], [0, 0]]), 200, iq=True)
    >>> record = precession(20.4).signal([0.8, 0.6])
    >>> round(refit(Model(precession, hz=(20, 0.5)), record, sigma=0.01).parameters["hz"].value, 3)
    20.4
    """
    check_model(experiment, "refit")
    check_method(method)
    sigma, report = checked_sigma(sigma), progress or (lambda done: None)
    report(0.0)
    evaluator, memory = getattr(_LAST, "kept", (None, Memory(1)))
    if evaluator is None or type(evaluator.model) is not type(experiment) or evaluator.model != experiment:
        evaluator, memory = experiment.evaluator(), Memory(3)
        _LAST.kept = (None, Memory(1)) if evaluator.exact else (evaluator, memory)
    unknowns, (volts, sigma) = _unknowns(evaluator, free), _placed(evaluator, record, start, sigma)
    if problem := shortage(evaluator.layout({}), volts, len(unknowns)):
        raise InputError(f"the record {problem}")
    observed = UnknownState(memory, evaluator, volts, sigma)
    with np.errstate(all="ignore"):
        fit = fit_shot(observed, unknowns, evaluator.own)
        report(0.7)
        for spare, usual in experiment.spare.items() if free is None else ():
            doubtful = (
                fit.result.assessment.misfit and fit.misfit < HOPELESS and not _noiseless(evaluator, fit)
            )
            if doubtful and usual in unknowns and spare not in unknowns:
                others = {spare if name == usual else name: each for name, each in unknowns.items()}
                others[spare] = Unknown(evaluator.own[spare], unknowns[usual].width)
                other = fit_shot(observed, others, evaluator.own)
                fit = other if other.result.own.residual < 0.9 * fit.result.own.residual else fit
    result = _view(evaluator, volts, fit, evaluator.own, fit.failure, method)
    report(1.0)
    return result


class Tracker:
    """Fits each shot's settings together with its state, starting from what earlier shots showed.

    sigma: the noise per sample in volts, estimated from each shot if not given.
    free: the settings to fit, in place of those that have a drift.

    A shot that cannot be fitted is flagged, and moves no setting. One thread at a time may fit.

    >>> from streamqt import Model, Plan
    >>> def precession(hz):
    ...     waves = np.exp(2j * np.pi * hz * np.arange(200) / 200)
    ...     return Plan(np.multiply.outer(waves, [[0, 2], [0, 0]]), 200, iq=True)
    >>> tracker = Tracker(Model(precession, hz=(20, 0.5)), sigma=0.01)
    >>> fits = [tracker.fit(precession(hz).signal([0.8, 0.6])) for hz in (20.3, 20.9)]
    >>> tracker
    Tracker(hz=20.9)
    """

    def __init__(
        self,
        model: Model,
        sigma: float | None = None,
        *,
        free: Iterable[str] | None = None,
    ) -> None:
        check_model(model, "a Tracker")
        self.model, self.sigma = model, checked_sigma(sigma)
        self._evaluator = evaluator = model.evaluator()
        self._unknowns = _unknowns(evaluator, free)
        self._followed = [name for name, unknown in self._unknowns.items() if unknown.prior == math.inf]
        self._centre = self._latest = self._home = evaluator.own
        self._memory = Memory(4)
        self._last: UnknownState | None = None
        self._usual_misfit = 0.0
        self._plan = evaluator.plan({}, evaluator.rows({}))
        # A faulty model fails here and not on every shot, and an approximate one makes its tables.
        state = random_pure_state(evaluator.dim, 0)
        evaluator.slopes({}, state, [*self._unknowns, *model.terms.keys() & model.uncertainty.keys()])
        evaluator.signals({}, state[None])
        for name, drift in self.drifts.items() if evaluator.exact else ():
            for value in (evaluator.own[name] + drift, evaluator.own[name] - drift):
                try:
                    evaluator.layout(self._within_limits(name, value))
                except ModelError as error:
                    if not refused(error):
                        raise

    def _within_limits(self, name: str, value: float) -> dict[str, float]:
        return {name: min(max(value, self._unknowns[name].low), self._unknowns[name].high)}

    @property
    def plan(self) -> Plan:
        """The plan at the settings of the last shot that could be fitted."""
        return self._plan

    @property
    def settings(self) -> Mapping[str, float]:
        """The tracked settings, as that shot had them."""
        return {name: self._latest[name] for name in self._unknowns}

    @property
    def drifts(self) -> Mapping[str, float]:
        """The rms drift of each tracked setting."""
        drifts = self.model.drifts
        return {name: drifts.get(name) or unknown.width for name, unknown in self._unknowns.items()}

    def resume(self, settings: Mapping[str, float]) -> None:
        """Go on from settings that an earlier run had reached. Those that are not tracked are passed over."""
        values = dict(self._evaluator.own)
        for name in settings.keys() & self._followed:
            values |= self._within_limits(name, real_number(settings[name], name))
        self._plan = self._evaluator.plan(values, self._evaluator.rows(values))
        self._centre = self._latest = values

    def fit(self, record: Any, *, start: int = 0, method: str = DEFAULT_METHOD) -> Refit:
        """Fit the next shot, given as for `refit`. One that cannot be fitted comes back with a warning."""
        check_method(method)
        before, (volts, sigma) = self._centre, _placed(self._evaluator, record, start, self.sigma)
        fit, failure = self._next(volts, sigma)
        return _view(self._evaluator, volts, fit, before, failure, method)

    def track(self, values: np.ndarray, sigma: float | None = None) -> TrackedShot:
        """`fit` for the service, which makes its own estimates from the evidence."""
        volts = Record(samples(values, "values", self._plan.iq)).on(len(self._plan))
        fit, failure = self._next(volts, checked_sigma(sigma) or self.sigma)
        evidence, examination = fit.result.own.evidence, fit.result.examination
        return TrackedShot(
            evidence, _fitted(fit), tuple(fit.pinned), failure, fit.curve, examination, fit.jumped
        )

    def _next(self, volts: np.ndarray, sigma: float | None) -> tuple[ShotFit, str | None]:
        if failure := shortage(self._plan, volts, len(self._unknowns)):
            failure = f"the record {failure}"
        else:
            unknowns = {n: unknown._replace(start=self._centre[n]) for n, unknown in self._unknowns.items()}
            self._last = UnknownState(self._memory, self._evaluator, volts, sigma)
            try:
                with np.errstate(all="ignore"):
                    fit = fit_shot(self._last, unknowns, self._start(), self._usual_misfit)
                    failure = fit.failure
            except (InputError, SolverError, np.linalg.LinAlgError) as error:
                failure = str(error)
            if not failure:
                self._follow(fit)
                return fit, None
        known = {name: Fitted(self._latest[name], unknown.width) for name, unknown in self._unknowns.items()}
        return unfitted(self._plan, volts, sigma, known), failure

    def _start(self) -> Values:
        """Where the next fit starts. Its operators there are kept, so it moves only for a reason."""
        away = [(self._centre[name] - self._home[name]) / drift for name, drift in self.drifts.items()]
        if self._evaluator.exact or math.hypot(*away) > _MOVING:
            self._home = self._centre
        return self._home

    def prepare(self) -> None:
        """Get ready for the next shot, which otherwise does so itself. No result depends on when."""
        if self._last is not None and not self._evaluator.exact:
            prepare(Fit([self._last], self._unknowns), self._start())

    def _follow(self, fit: ShotFit) -> None:
        centre, drifts = dict(self._centre), self.drifts
        for name in self._followed:
            change, error = (
                fit.settings[name] - centre[name],
                fit.fitted[name].stderr * fit.result.setting_widening,
            )
            jumped = abs(change) > _JUMP * math.hypot(drifts[name], error)
            centre[name] += change * (1.0 if jumped else _FOLLOWING / (1 + (error / drifts[name]) ** 2))
        self._centre, self._latest, self._plan = centre, centre | fit.settings, fit.plan
        self._usual_misfit += _FOLLOWING * (fit.lost - self._usual_misfit)

    def drift_shapes(self, rho: np.ndarray) -> np.ndarray:
        """(N, 2k) volts: how the record of ρ changes when each setting in turn rises or falls by 3 drifts."""

        def record(values: Values) -> np.ndarray:
            layout = self._evaluator.layout(values)
            return (
                layout.recorded(self._evaluator.signals(values, rho[None], None, False)[0]) + layout.offsets
            )

        latest, here, changes = dict(self._latest), record(self._latest), []
        for name, drift in self.drifts.items():
            for value in (latest[name] + 3 * drift, latest[name] - 3 * drift):
                changes.append(np.zeros_like(here))
                with suppress(ModelError):
                    changes[-1] = record(latest | self._within_limits(name, value)) - here
        return np.column_stack(changes)

    def __repr__(self) -> str:
        return f"Tracker({', '.join(f'{name}={value:.7g}' for name, value in self.settings.items())})"
