"""The way to the best settings for records of known states: a search, a polish, and second thoughts."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import chain
from typing import NamedTuple, cast

import numpy as np

from streamqt.calibration.known_states import KnownPoint, KnownStates
from streamqt.calibration.results import (
    HOPELESS,
    RecordFit,
)
from streamqt.calibration.search import Search, better
from streamqt.calibration.trials import ORIGIN, Values
from streamqt.calibration.verdicts import record_warnings, require_fit
from streamqt.models.model import Model, Sampled

# A misfit above this share of a signal's variation may be a wrong fringe, and is worth the widest search.
_LOST = 0.05
_TOGETHER = 30

Report = Callable[[float], None]


class Solved(NamedTuple):
    """The best fit. `errors` are those of the settings in `widths`, and then of `point.amounts`."""

    point: KnownPoint
    widths: Values
    errors: np.ndarray
    fits: tuple[RecordFit, ...]
    warnings: list[str]

    @property
    def scatter(self) -> float:
        return max(fit.reduced_chi2 * fit.sigma**2 for fit in self.fits)


def _swapped(objective: KnownStates, point: KnownPoint) -> str | None:
    """Say so if, early on, the records are like each other's signals."""
    records = objective.records
    if len({len(record.observed.volts) for record in records}) > 1:
        return None
    used = np.all([record.observed.used for record in records], axis=0)
    data, signals = (np.array(each)[:, used] for each in ([r.observed.volts for r in records], point.signals))
    likeness = np.nan_to_num(np.abs(np.corrcoef(data, signals)[: len(data), len(data) :]))
    order = likeness.argmax(axis=1).tolist()
    if order == sorted(order) or len(set(order)) < len(order) or likeness.max(axis=1).min() < 0.8:
        return None
    return f"The records look swapped: in their order, they match states {[k + 1 for k in order]}"


def _steering(model: Model) -> set[str]:
    """What does not drift is dear to try with a stand-in, and changes the signal too little to mislead."""
    return {*(name for name, drift in model.drifts.items() if drift), *model.spare}


def _searched(
    objective: KnownStates, model: Model, start: Values, widths: Values
) -> tuple[Values, str | None]:
    """Settings on the right fringe, if one can be found, and whether the records look swapped."""
    exact = objective.records[0].observed.trials.exact
    if not exact:
        widths = {name: width for name, width in widths.items() if name in _steering(model)}
    search, tolerance = Search(objective, start, widths, model.limits), 1e-3 if exact else 0.02
    first, early = start, min(3 * objective.shortest, 1.0)
    if ORIGIN in widths and not exact:
        first = search.dips(start, early, [ORIGIN])[0]
    objective.select(early, first, widths)
    hint = _swapped(objective, objective.evaluate(first)) or _swapped(objective, objective.evaluate(start))
    point = search.grown(first, tolerance)
    if not exact:
        return point.settings, hint

    def lost() -> float:
        return max(fit.lost for fit, _ in objective.judge(point, objective.slopes(point, list(widths))))

    miss = lost()
    # A short stretch of a noisy record can mislead, so the whole is always tried as well.
    for tried, (other, share) in enumerate(
        chain([(first, 1.0)], search.starts(point.settings, thorough=True))
    ):
        if better(found := search.grown(other, tolerance, share), point):
            point = found
            miss = lost()
        # The more starts fail to better a misfit, the likelier it is to be the model's own.
        if miss < _LOST * (1 + tried / 6):
            break
    return point.settings, hint


def _polished(
    objective: KnownStates, model: Model, start: Values, widths: Values, settings: Values
) -> Solved:
    """Converge with the exact model, and with each record weighed by its own noise."""
    names, records, sizes = list(widths), objective.records, np.array(list(widths.values()))
    search, errors = Search(objective, start, widths, model.limits), sizes / 100
    if exact := records[0].observed.trials.exact:
        # These widths are what each setting needs alone to change the signal. Together they may go further.
        sizes *= _TOGETHER
    else:
        objective.dear = [name for name in names if name not in {*_steering(model), *objective.squared}]
    for attempt in range(5):
        objective.select(1.0, settings, dict(zip(names, errors.tolist(), strict=False)))
        if attempt and not (exact or objective.dear):
            objective.correct(settings)
        before = objective.evaluate(settings)
        point = search.descend(before, 1e-5 if exact else 3e-3, 30, held=not exact)
        settings, slopes = point.settings, objective.slopes(point, names)
        verdicts = objective.judge(point, slopes)
        fits = tuple(fit for fit, _ in verdicts)
        settled = attempt and before.cost - point.cost < point.cost / 10
        objective.weigh(fits)
        point = objective.evaluate(settings)
        errors = objective.errors(point, slopes, sizes)
        if settled or min(fit.misfit for fit in fits) > HOPELESS:
            break
    warnings = []
    for record, layout, (fit, assessment) in zip(records, point.layouts, verdicts, strict=True):
        warnings += record_warnings(fit, assessment, int(layout.clipped(record.observed.volts).sum()))
    return Solved(point, dict(zip(names, sizes.tolist(), strict=True)), errors, fits, warnings)


def _second_thoughts(
    objective: KnownStates, model: Model, solved: Solved, exchange: bool
) -> Iterator[tuple[Values, Values | None]]:
    """What else may cure a built-in model's misfit: the widths of the settings to fit, and where to start."""
    widths, settings = solved.widths, solved.point.settings
    if objective.records[0].observed.trials.rippled:
        sampled = cast(Sampled, model)
        for name in widths.keys() & sampled.rippling:
            for periods in (1, -1, 2):
                yield widths, {**settings, name: settings[name] + periods * sampled.ripple_s}
    for spare, usual in model.spare.items() if exchange else ():
        if usual in widths and spare not in widths:
            yield {spare if name == usual else name: width for name, width in widths.items()}, None


def solve_known(
    objective: KnownStates,
    model: Model,
    start: Values,
    widths: Values,
    max_misfit: float,
    report: Report,
    exchange: bool,
) -> Solved:
    """Raises CalibrationError unless the signals are found. `exchange` allows the model's spares."""
    with np.errstate(all="ignore"):
        settings, hint = _searched(objective, model, start, widths)
        report(0.4)
        solved = _polished(objective, model, start, widths, settings)
        report(0.7)
        for others, first in _second_thoughts(objective, model, solved, exchange):
            if not any(fit.imperfect and fit.misfit < HOPELESS for fit in solved.fits):
                break
            objective.forget()
            settings = first or _searched(objective, model, start, others)[0]
            other = _polished(objective, model, start, others, settings)
            solved = other if other.scatter < 0.97 * solved.scatter else solved
    began = ", ".join(f"{name} = {model.settings[name]:.6g}" for name in widths)
    advice = f"Check its state and the model, start nearer than {began}, or raise max_misfit"
    require_fit(solved.fits, max_misfit, hint or advice)
    return solved
