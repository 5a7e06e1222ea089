"""The ways out of a wrong fringe, and the choice between the minima that they find."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from streamqt.calibration.fit import Fit, Solution
from streamqt.calibration.likelihood import ORIGIN, Observed, UnknownState, Values
from streamqt.models.evaluator import Evaluator
from streamqt.models.model import ModelError

# In drifts: a distance at which a solution may be an alias, and is reported.
FAR = 10.0
# What one minimum must gain over another, in χ². A far one must gain more, and a share of χ² as well, since
# the residuals of a real record are not white and can favour an alias by several per cent.
_BETTER, _DECISIVE, _DECISIVE_SHARE = 9.0, 25.0, 0.25
# A stretch that only steers is done when a step changes the signal by less than this share.
_STEERED = 0.15
# How many of a scan's dips are followed up.
_DIPS = 6
# A setting's natural unit is the change that alters this share of the signal.
_UNIT = 0.3
# The share of the signal up to which a linear step finds the right period of a ripple.
_LINEAR = 0.5
# In drifts: the step of a finite difference.
_NUDGE = 0.01


def _shortest(fit: Fit[Observed]) -> float:
    return max(record.shortest for record in fit.records)


def early_share(fit: Fit[Observed]) -> float:
    """A stretch that is short enough for wide fringes, and long enough to tell them apart."""
    return min(3 * _shortest(fit), 1.0)


def grown(fit: Fit[Observed], values: Values, tolerance: float, share: float | None = None) -> Solution:
    """Descend on ever longer stretches. Wrong values build up phase, so each starts in the last's fringe."""
    share = share or _shortest(fit)
    while share < 0.8:
        fit.select(share, values)
        values = fit.steer(fit.at(values), _STEERED, 8).values
        share *= 1.7
    fit.select(1.0, values)
    return fit.steer(fit.at(values), tolerance)


def dips(
    fit: Fit[Observed], around: Values, share: float, names: Sequence[str], reach: int = 30
) -> list[Values]:
    """The minima along each named parameter in turn, best first, within `reach` steps to either side."""
    fit.select(share, around)
    centre, offsets = fit.at(around), fit.offsets(around)
    motions = fit.linearise(centre).motion.sum(axis=0).diagonal()
    found: list[Solution] = []
    for index in map(fit.names.index, names):
        step = np.clip(0.7 * math.sqrt(centre.power / (motions[index] + 1e-300)), 0.05, 1.0)
        moves = np.outer(step * np.arange(-reach, reach + 1), np.eye(len(offsets))[index]) + offsets
        inside = np.isclose([fit.offsets(fit.values(row, around))[index] for row in moves], moves[:, index])
        line = [fit.tried(centre, row) if within else None for row, within in zip(moves, inside, strict=True)]
        costs = np.pad([each.cost if each else math.inf for each in line], 1, constant_values=math.inf)
        dipped = (costs[1:-1] < costs[:-2]) & (costs[1:-1] <= costs[2:])
        found += [each for each, dip in zip(line, dipped, strict=True) if each and dip]
    return [each.values for each in sorted(found, key=lambda each: each.cost)]


def starts(fit: Fit[Observed], around: Values, thorough: bool) -> Iterator[tuple[Values, float | None]]:
    """Far places to start from, the likeliest first, each with the share of the records to begin on.

    A `thorough` list costs a thousand trials or so.
    """
    first, short = fit.values(np.zeros(len(fit.names)), around), early_share(fit)
    for start in dips(fit, first, short, fit.names, 30 if thorough else 10)[: _DIPS if thorough else 3]:
        yield start, short
    if thorough:
        yield from ((start, 1.0) for start in dips(fit, around, 1.0, fit.names)[:_DIPS])
        # These differ in every setting at once. They are the same in every run.
        for offsets in np.random.default_rng(0).normal(0, 1.5, (_DIPS, len(fit.names))):
            if found := fit.tried(fit.at(first), offsets):
                yield found.values, None


def preferred(minima: Sequence[Solution], distances: Callable[[Values], np.ndarray]) -> tuple[Solution, str]:
    """The least remote minimum that the deepest does not clearly beat, and a warning if that was close.

    distances: how far each parameter is from where it was expected, in drifts.
    """
    deepest = min(minima, key=lambda each: each.cost / each.dof)

    def loss(other: Solution) -> float:
        return (other.cost / other.dof) / (deepest.cost / deepest.dof + 1e-300) - 1

    def beyond(other: Solution) -> np.ndarray:
        return distances(deepest.values) - distances(other.values)

    def beaten(other: Solution) -> bool:
        far = beyond(other).max() > FAR / 2
        return loss(other) > (max(_DECISIVE / other.dof, _DECISIVE_SHARE) if far else _BETTER / other.dof)

    def remoteness(each: Solution) -> float:
        return round(float(np.log1p(distances(each.values)).sum()), 1)

    kept = min((each for each in minima if not beaten(each)), key=lambda each: (remoteness(each), loss(each)))
    if loss(kept) <= _BETTER / kept.dof:
        return kept, ""
    moved = [name for name, value in deepest.values.items() if value != kept.values[name]]
    name = max(moved, key=lambda n: distances({**kept.values, n: deepest.values[n]}).sum())
    return kept, (
        f"{name} = {deepest.values[name]:.6g} fits {loss(kept):.0%} better than the {kept.values[name]:.6g} "
        "that is kept, too little for a value so far off; start from it if you know it to be right"
    )


def _origin_scan(fit: Fit[UnknownState], here: Solution, home: bool) -> tuple[Values, bool]:
    """One linear step for one record, with the time origin scanned over a period of the ripple either way.

    A fast ripple, such as the micromotion of an RF drive, gives the origin to nanoseconds but only modulo its
    period, so Gauss–Newton can settle a period away with hardly any misfit. The step is also said to be sure
    if it is short, and the slow part of the signal agrees on the period that was chosen.
    """
    (record,), (point,) = fit.records, here.points
    delays_s = record.evaluator.ripple_s * np.linspace(-1, 1, 11)
    others = [name for name in fit.names if name != ORIGIN]
    widths = np.array([fit.unknowns[name].width for name in others])
    if home:
        moves = [(name, _NUDGE * width) for name, width in zip(others, widths.tolist(), strict=True)]
        both = record.changes(point, moves + [(ORIGIN, delay_s) for delay_s in delays_s.tolist()])
        slopes, changes = both[:, : len(others)] / _NUDGE, both[:, len(others) :]
    else:
        slopes = record.slopes(point, others) * widths
        changes = record.evaluator.delayed(record.settings(point.values), point.rho, delays_s)
    # The ends of the scan are whole periods away, so their difference is the slow part alone.
    slow = (changes[:, -1:] - changes[:, :1]) / 2
    curvature, pull, motion = record.quadratic(point, np.hstack([slopes, slow, changes]))
    curvature = curvature + np.diag(np.arange(len(pull)) <= len(others)) * point.cost / point.dof / 16

    fine_s = np.linspace(delays_s[0], delays_s[-1], 201)
    mixes = np.zeros((len(pull), len(fine_s)))
    mixes[len(others) + 1 :] = CubicSpline(delays_s, np.eye(len(delays_s)))(fine_s).T
    left, linear = pull[:, None] - curvature @ mixes, slice(len(others))
    mixes[linear] = np.linalg.solve(curvature[linear, linear], left[linear])
    best = int(np.argmax(np.einsum("ij,ij->j", mixes, 2 * pull[:, None] - curvature @ mixes)))
    step, wider = mixes[:, best], slice(len(others) + 1)
    periods = float(np.linalg.solve(curvature[wider, wider], left[wider, best])[-1])
    found = dict(zip(others, step[linear] * widths, strict=True))
    found[ORIGIN] = fine_s[best] + round(periods) * delays_s[-1]
    there = fit.offsets({name: point.values[name] + move for name, move in found.items()})
    short = step @ motion @ step < _LINEAR**2 * point.power
    return fit.values(there, point.values), bool(abs(periods) < 0.5 and 0 < best < len(fine_s) - 1 and short)


def approached(fit: Fit[Any], values: Values, tolerance: float, home: bool = False) -> Values:
    """Values near the closest minimum of one whole record, and on the right period of any ripple.

    home: many records of unknown states will start from these values, so it pays to keep tables there.
    """
    for attempt in range(3 if fit.records[0].evaluator.ripple_s and ORIGIN in fit.names else 0):
        fit.select(1.0, values)
        here = fit.at(values)
        there, sure = _origin_scan(fit, here, home and not attempt)
        if sure:
            return there
        values = fit.steer(min(fit.at(there), here, key=lambda each: each.cost), tolerance / 2).values
    return grown(fit, values, tolerance, 1.0).values


def prepare(fit: Fit[UnknownState], values: Values) -> None:
    """Make all that `approached` keeps for records that start at these values."""
    fit.select(1.0, values)
    here = fit.at(values)
    if fit.records[0].evaluator.ripple_s and ORIGIN in fit.names:
        _origin_scan(fit, here, True)


def natural_widths(evaluator: Evaluator, names: Sequence[str], states: np.ndarray, size: float) -> Values:
    """How far to look for each setting: as the model advises, or enough to change the records wholly.

    size: the rms of the real records, or 0. Where the model's signal is far fainter, as at a gain of zero,
        the settings that can make it as large are found first, and the others are measured with those moved.
    """
    model, own = evaluator.model, evaluator.own

    def records(values: Values) -> np.ndarray:
        layout = evaluator.layout(values)
        signals = evaluator.signals(values, states, None, False)
        return layout.recorded(signals.T) + layout.offsets[:, None]

    def unit(name: str, around: Values, here: np.ndarray, size: float) -> float | None:
        """The least change, with its sign, that alters the records by a share of `size`."""

        def marked(step: float) -> float | None:
            low, high = model.limits.get(name, (-math.inf, math.inf))
            for change in (step, -step):
                if low <= own[name] + change <= high:
                    with suppress(ModelError), np.errstate(all="ignore"):
                        if _rms(records({**around, name: own[name] + change}) - here) > _UNIT * size:
                            return change
            return None

        # From below, since a whole turn of a phase would look like no change.
        typical = max(abs(own[name]), model.drifts.get(name, 0.0))
        least, most = math.log(max(typical, 1e-30), 4) - 15, math.log(max(typical, 1), 4) + 30
        steps = 4.0 ** np.arange(least, most)
        at = next((k for k in range(0, len(steps), 3) if marked(steps[k])), None)
        return None if at is None else next(filter(None, map(marked, steps[max(at - 2, 0) : at + 1])))

    found = {name: model.widths[name] for name in names if name in model.widths}
    around: dict[str, float] = {}
    for rescue in (True, False) if len(found) < len(names) else ():
        here = records(around)
        variation = _rms(here - here.mean(axis=0)) or _rms(here)
        if rescue and variation >= 0.1 * size:
            continue
        units = {n: unit(n, around, here, size if rescue else variation) for n in names if n not in found}
        for name, change in units.items():
            if change or not rescue:
                found[name] = max(model.drifts.get(name, 0.0), 1.5 * abs(change or 2 * (own[name] or 1.0)))
            if change and rescue:
                with suppress(ModelError):
                    records(moved := {**around, name: own[name] + change})
                    around = moved
    return {name: found[name] for name in names}


def _rms(volts: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.abs(volts) ** 2)))
