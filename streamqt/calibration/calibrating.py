"""`calibrate`: a search for the right fringe, the fit of the free settings, and then learning."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from itertools import chain, count
from typing import Any

import numpy as np

from streamqt.calibration import search
from streamqt.calibration.candidates import Candidates, candidates_for
from streamqt.calibration.fit import Fit, Linearised, Solution, Step, Unknown
from streamqt.calibration.learning import learnt
from streamqt.calibration.likelihood import GAIN, OFFSET, ORIGIN, KnownState, Observed, Values
from streamqt.calibration.report import calibration_of
from streamqt.calibration.results import HOPELESS, MAX_MISFIT, Calibration, RecordFit
from streamqt.calibration.runs import check_model, checked_impurity, checked_sigma, chosen, observed_records
from streamqt.calibration.verdicts import judged, require_fit
from streamqt.checks import real_number
from streamqt.errors import InputError
from streamqt.models.evaluator import Evaluator
from streamqt.models.model import Model

Report = Callable[[float], None]

# A misfit above this share of a signal's variation may be a wrong fringe, and is worth the widest search.
_LOST = 0.05
# So many records are enough to find the fringe.
_SEARCHED = 4
# The share of a record's χ² that another choice of settings must leave, to be taken.
_CURED = 0.97
# Learning is done when a round moves the signals by less than this share of σ².
_LEARNT, _ROUNDS = 0.02, 12


def _swapped(fit: Fit[Observed], values: Values) -> str | None:
    """Say so if, early on, the records are like each other's signals."""
    records = fit.records
    if len({len(record.volts) for record in records}) > 1 or not isinstance(records[0], KnownState):
        return None
    fit.select(search.early_share(fit), values)
    used, points = np.all([record.used for record in records], axis=0), fit.at(values).points
    data, signals = (
        np.array(each)[:, used] for each in ([r.volts for r in records], [p.signal for p in points])
    )
    likeness = np.nan_to_num(np.abs(np.corrcoef(data, signals)[: len(data), len(data) :]))
    order = likeness.argmax(axis=1).tolist()
    if order == sorted(order) or len(set(order)) < len(order) or likeness.max(axis=1).min() < 0.8:
        return None
    return f"The records look swapped: in their order, they match states {[k + 1 for k in order]}"


def _searched(
    evaluator: Evaluator, records: Sequence[Observed], free: dict[str, Unknown], start: Values
) -> tuple[Values, str | None, str]:
    """(values on the right fringe if one can be found, whether the records look swapped, any rival)."""
    model, known = evaluator.model, [record for record in records if isinstance(record, KnownState)]
    for record in known:
        record.scaled = GAIN in free
    # What is expensive to try changes the signal too little to mislead.
    slow = {*evaluator.expensive, *model.terms} - model.spare.keys()
    names = [name for name in free if name in evaluator.own and name not in slow]
    some = (known or records)[:_SEARCHED]
    fit = Fit(some, {name: free[name]._replace(prior=math.inf) for name in names})
    first, tolerance = start, 1e-3 if evaluator.exact else 0.02
    if ORIGIN in names and ORIGIN in model.widths:
        first = next(iter(search.dips(fit, start, search.early_share(fit), [ORIGIN])), start)
    hint = _swapped(fit, first) or _swapped(fit, start)
    minima, rival = [search.grown(fit, first, tolerance)], ""
    kept = minima[0]

    def lost() -> float:
        fit.select(1.0, kept.values)
        points = fit.at(kept.values).points
        return max(judged(r, p, len(names) / len(some))[0].lost for r, p in zip(some, points, strict=True))

    def distances(values: Values) -> np.ndarray:
        return np.array([abs(values[n] - start[n]) / (model.drifts.get(n) or free[n].width) for n in names])

    # A model that advises on widths has been searched as far as it advises.
    if names and not set(names) <= model.widths.keys():
        miss = lost()
        # A short stretch of a noisy record can mislead, so the whole is always tried as well.
        others = chain([(first, 1.0)], search.starts(fit, kept.values, thorough=True))
        for tried, (other, share) in enumerate(others):
            minima.append(search.grown(fit, other, tolerance, share))
            before, (kept, rival) = kept, search.preferred(minima, distances)
            miss = miss if kept is before else lost()
            # The more starts fail to better a misfit, the likelier it is to be the model's own.
            if miss < _LOST * (1 + tried / 6):
                break
    values = dict(kept.values)
    if known and GAIN in free:
        gain, offset = np.average(
            [p.amounts for p in kept.points], 0, [p.power + 1e-300 for p in kept.points]
        )
        values[GAIN] *= float(gain) or 1.0
        values |= {OFFSET: values[OFFSET] + float(offset)} if OFFSET in free else {}
    return values, hint, rival


def _converged(fit: Fit[Observed], here: Solution, rough: bool = False) -> tuple[Solution, Linearised, Step]:
    """To a hundredth of an error where the slopes are exact. A `rough` fit is only a start for learning."""
    exact = all(record.evaluator.exact for record in fit.records)
    # Slopes that are a little off leave a little to gain in every part, the records' own included.
    parts = len(fit.names) + len(fit.records) * sum(bool(each.scatter) for each in fit.unknowns.values())
    enough = max(1e-4 if exact else 0.03 * parts, 1e-3 * here.dof * rough)
    return fit.converge(here, lambda here, local, step: step.fall < enough, 30 if exact else 12)


def weighed_fits(
    fit: Fit[Observed], here: Solution, spent: np.ndarray
) -> tuple[tuple[RecordFit, ...], list[str]]:
    """How well each record is fitted. Each is then weighed by what it leaves, widened for a misfit."""
    names = [name for name, unknown in fit.unknowns.items() if unknown.prior]
    verdicts = [judged(*each, names) for each in zip(fit.records, here.points, spent.tolist(), strict=True)]
    for record, (found, _) in zip(fit.records, verdicts, strict=True):
        record.noise, record.weighed = found.sigma * math.sqrt(found.variance), True
    return tuple(found for found, _ in verdicts), [text for _, texts in verdicts for text in texts]


def on_the_fringe(
    evaluator: Evaluator, records: Sequence[Observed], free: Sequence[str], others: bool, impure: float
) -> tuple[Candidates, Values, str | None, str]:
    """The candidates, and what `_searched` gives for them."""
    candidates = candidates_for(evaluator, records, free, others, impure)
    start = evaluator.own | {name: unknown.start for name, unknown in candidates.unknowns.items()}
    values, hint, rival = _searched(evaluator, records, candidates.always, start)
    if GAIN in free:
        # The gain may have been given in quite another unit.
        gain, scale = candidates.unknowns[GAIN], abs(values[GAIN] / start[GAIN])
        sizes = {key: scale * getattr(gain, key) for key in ("width", "prior", "scatter")}
        candidates.unknowns[GAIN] = gain._replace(start=values[GAIN], **sizes)
    return candidates, values, hint, rival


def _alone(record: Observed, candidates: Candidates, values: Values) -> float:
    """The mean square that the free settings leave of one record."""
    fit = Fit([record], candidates.always)
    fit.select(1.0, values, {name: unknown.width / 100 for name, unknown in fit.unknowns.items()})
    (point,) = _converged(fit, fit.at(values), rough=True)[0].points
    return point.cost / point.dof


def first_solution(evaluator: Evaluator, fit: Fit[Observed], values: Values) -> Solution:
    """The fit of the free settings with nothing adrift, but each unknown record on its own fringe."""
    errors = {name: unknown.width / 100 for name, unknown in fit.unknowns.items()}
    fit.select(1.0, values, errors)
    here, _, step = _converged(fit, fit.at(values), rough=True)
    for name in set(fit.names) & set(evaluator.rippling):
        for periods in (1, -1, 2):
            moved = fit.offsets({**here.values, name: here.values[name] + periods * evaluator.ripple_s})
            if (start := fit.tried(here, moved)) is not None:
                other = _converged(fit, start, rough=True)[0]
                here = other if other.cost < _CURED * here.cost else here
    drifts, each = evaluator.model.drifts, []
    alone = {
        n: Unknown(here.values[n], drifts[n], u.low, u.high) for n, u in fit.unknowns.items() if drifts.get(n)
    }
    for record in fit.records:
        adrift = alone and len(fit.records) > 1 and not isinstance(record, KnownState)
        each.append(search.approached(Fit([record], alone), here.values, 0.25) if adrift else here.values)
    errors = {name: math.hypot(error, drifts.get(name, 0.0)) for name, error in fit.errors(step).items()}
    patterns = [record.pattern for record in fit.records]
    fit.select(1.0, here.values, errors)
    same = patterns == [record.pattern for record in fit.records] and all(v is here.values for v in each)
    return here if same else fit.at(here.values, each)


def _learning(
    evaluator: Evaluator, fit: Fit[Observed], here: Solution, candidates: Candidates
) -> tuple[Fit[Observed], Solution]:
    """Alternate between learning the priors and stepping under them.

    Each round weighs a record by all that it leaves, so the largest faults are learnt first. If most of a
    misfit remains, a last round allows for its being smooth, and drops what has only taken up a part of it.
    """
    unknowns, free, records = candidates.unknowns, candidates.free, fit.records
    spent, widened, first = np.zeros(len(records)), False, sum(point.cost for point in here.points)
    for round_ in count():
        for record, point, less in zip(records, here.points, spent, strict=True) if not widened else ():
            floor = record.sigma or (1e-4 if evaluator.exact else 1e-3) * record.spread
            record.noise, record.weighed = max(math.sqrt(point.cost / max(point.dof - less, 1)), floor), True
        local = Fit(records, unknowns, fit.tick).linearise(here)
        found = learnt(unknowns, local, free, candidates.families, candidates.least)
        fit = Fit(records, found, fit.tick)
        here = fit.summed(here.values, here.points)
        step = fit.step(here, local, noise=1.0)
        done, spent = step.motion < _LEARNT * here.dof or round_ >= _ROUNDS, fit.spent(local, step)
        live = {name: unknown for name, unknown in found.items() if unknown.prior or unknown.scatter}
        plain = live.keys() == set(free) and not any(unknown.scatter for unknown in live.values())
        before, here = here.cost, fit.taken(here, local, 1.0)
        done = done or (round_ > 1 and here.cost > 0.98 * before)
        if widened or (done and plain):
            break
        if done:
            fits, left = weighed_fits(fit, here, spent)[0], sum(point.cost for point in here.points)
            missed = sum(f.imperfect * f.misfit**2 * p.power for f, p in zip(fits, here.points, strict=True))
            if not (widened := missed > first - left):
                break
    return Fit(records, live, fit.tick), here


def _finished(
    evaluator: Evaluator,
    records: Sequence[Observed],
    candidates: Candidates,
    values: Values,
    tick: Callable[[], None],
) -> tuple[Fit[Observed], Solution, tuple[RecordFit, ...], list[str]]:
    """From values on the right fringe to the best fit, with each record weighed by its own noise."""
    fit = Fit(records, candidates.always, tick)
    here = first_solution(evaluator, fit, values)
    if any(judged(r, p, 0.0)[0].misfit < HOPELESS for r, p in zip(records, here.points, strict=True)):
        fit, here = _learning(evaluator, fit, here, candidates)
    for _ in range(3):
        here, local, step = _converged(fit, fit.summed(here.values, here.points))
        noises = np.array([record.noise for record in records])
        fits, warnings = weighed_fits(fit, here, fit.spent(local, step))
        changes = np.array([record.noise for record in records]) / noises
        if np.ptp(changes) < 0.1 * changes.max() or min(each.misfit for each in fits) > HOPELESS:
            break
    return fit, here, fits, warnings


def fitted(
    model: Model,
    known: Any,
    unknown: Any,
    names: Sequence[str],
    *,
    usual: bool,
    sigma: float | None,
    max_misfit: float,
    preparation_error: float,
    progress: Report | None,
) -> Calibration:
    """What `calibrate` and its recipes share. `usual`: the user has left the choice of `names` to them."""
    sigma, max_misfit = checked_sigma(sigma), real_number(max_misfit, "max_misfit", positive=True)
    impure = checked_impurity(preparation_error)
    report, ticks = progress or (lambda done: None), count(1)
    report(0.0)
    evaluator = model.evaluator()
    if not (free := list(names)):
        raise InputError("this model has no settings, so there is nothing to calibrate")
    records = observed_records(evaluator, known, unknown, sigma, len(free))
    if not isinstance(records[0], KnownState):
        # The gain looks like the purity of an unknown state.
        free = [name for name in free if name != GAIN]

    def tick() -> None:
        """How many passes over the records it will take is not known beforehand."""
        report(1 - 0.9 * 0.9 ** (next(ticks) / len(records)))

    with np.errstate(all="ignore"):
        candidates, values, hint, rival = on_the_fringe(evaluator, records, free, usual, impure)
        fit, here, fits, warnings = _finished(evaluator, records, candidates, values, tick)
        for spare, rather in model.spare.items() if usual else ():
            if (
                rather in free
                and spare not in free
                and any(f.imperfect and f.misfit < HOPELESS for f in fits)
            ):
                # One record tells whether the other choice is worth a whole fit.
                others, first = [spare if name == rather else name for name in free], copy(records[0])
                other = on_the_fringe(evaluator, [first], others, usual, impure)
                if _alone(first, *other[:2]) < _CURED * _alone(first, candidates, values):
                    free, (candidates, values, hint, rival) = (
                        others,
                        on_the_fringe(evaluator, records, others, usual, impure),
                    )
                    fit, here, fits, warnings = _finished(evaluator, records, candidates, values, tick)
        began = ", ".join(f"{name} = {model.settings[name]:.6g}" for name in free if name in model.settings)
        advice = f"Check its state and the model, start nearer than {began}, or raise max_misfit"
        require_fit(fits, max_misfit, hint or advice)
        result = calibration_of(evaluator, fit, here, candidates.free, fits, [rival] * bool(rival) + warnings)
    report(1.0)
    return result


def calibrate(
    model: Model,
    known: Sequence[tuple[Any, Any]] = (),
    *,
    unknown: Iterable[Any] = (),
    sigma: float | None = None,
    max_misfit: float = MAX_MISFIT,
    free: Iterable[str] | None = None,
    preparation_error: float = 0.0,
    progress: Report | None = None,
) -> Calibration:
    """Fit a Model's settings to records, and learn whatever else they demand of it.

    known: (state, record) pairs. A state is a ket or a density matrix; a record is volts on the model's
        sample grid, NaN where one is missing, a Run or a Trace.
    unknown: records of states that are not known. They help, or may be used alone.
    sigma: the noise per sample in volts, measured if not given.
    free: the settings to fit. By default all those of a user's model, and those of a built-in one that drift,
        or that describe imperfect controls and are not zero.
    preparation_error: the rms share of the atoms that are not in the stated states.

    Each record may drift. Spreads over the atoms, variation within a shot and level shifts are fitted where
    the model has such terms and the records support them. Raises CalibrationError if the fit misses a record
    by more than `max_misfit` of its rms, beyond noise.

    >>> from streamqt import Model, Plan
    >>> def flop(hz):
    ...     wave = np.cos(2 * np.pi * hz * np.arange(100) / 100)
    ...     return Plan(np.multiply.outer(wave, np.diag([1, -1])), 100)
    >>> found = calibrate(Model(flop, hz=(5, 0)), [([1, 0], flop(6.3).signal([1, 0]))], sigma=0.01)
    >>> round(found.model.settings["hz"], 3)
    6.3
    """
    check_model(model, "calibrate")
    return fitted(
        model,
        known,
        unknown,
        chosen(model, free, [name for name in model.fitted_by_default if name not in model.terms]),
        usual=free is None,
        sigma=sigma,
        max_misfit=max_misfit,
        preparation_error=preparation_error,
        progress=progress,
    )
