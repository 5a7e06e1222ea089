"""`follow` for a shot whose rows or errors depend on its data, and so are in no table.

The record is fitted once, as far as the chunk's end. That settles which samples count and with what weight,
and the recursion then goes over the chunk's rows. A varying gain and a filter are allowed for afterwards.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from streamqt.estimation.estimates import Direction, ExpectationSeries
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.reduction import Reduction, reductions_of
from streamqt.estimation.samples import Samples
from streamqt.estimation.updates.causal import fits_a_table, row_starts, turned, without_rounding
from streamqt.estimation.updates.gains import LEAST_RCOND, Root, Stretches
from streamqt.estimation.updates.planned import PlannedShot
from streamqt.estimation.updates.recursive import Track, degrees_of_freedom, with_noise
from streamqt.estimation.whitening import Whitener

# Up to this many samples × d⁴, a fit after every sample takes a second or two, and is exact.
_SMALL = 30_000
# Behind a filter, exact errors are worked out until those in between can be interpolated this well.
_INTERPOLATED = 0.01
_LEAST_GAIN = 0.02


def _needs_every_fit(shot: PlannedShot, earlier: Evidence | None, indices: range) -> bool:
    plan = shot.plan
    gain, pooled = any(plan.distinct_spreads), earlier is not None
    if len(indices) < 3 or (
        indices.stop * plan.dim**4 <= _SMALL and (plan.coloured or shot.counts().clipped)
    ):
        return True
    return (
        gain + plan.coloured + pooled > 1
        or len(plan.distinct_spreads) > 1
        or bool(earlier and earlier.varying)
        or shot.tables.rcond < LEAST_RCOND
        or not (shot.used and fits_a_table(plan))
    )


def replay(
    shot: PlannedShot, earlier: Evidence | None, direction: Direction, indices: range, noise_given: bool
) -> ExpectationSeries:
    """⟨A⟩ after each of the shot's last samples, which have these indices."""
    plan, earlier = shot.plan, earlier.summable() if earlier is not None and earlier.samples else None

    def solved(stop: int) -> tuple[float, ...]:
        evidence = shot.fit(stop, noise_given).evidence
        return (evidence if earlier is None else earlier + evidence).linear().expectation(direction)

    if _needs_every_fit(shot, earlier, indices):
        return ExpectationSeries(*np.transpose([solved(index + 1) for index in indices]))
    samples = shot.fit(indices.stop, noise_given).samples
    whitener, ends = Whitener(plan, samples.weights), row_starts(plan)[indices.start : indices.stop + 1]
    mapped = whitener.mapped(reductions_of(plan).recorded)
    rows, turns = turned(whitener, mapped)
    without_rounding(rows, mapped)
    traces = rows[:, -1] / math.sqrt(plan.dim)
    values = turned(whitener, whitener.mapped(samples.volts[:, None]))[0][:, 0] - traces
    spread, counts = plan.distinct_spreads[0], np.cumsum(turns[:, -1])[ends[1:] - 1]
    series = [values, traces, values + traces] if spread else [values]
    found = _recursion(rows, series, int(ends[0]), earlier, direction, samples.rcond)[
        ..., ends[1:] - ends[0] - 1
    ]
    dof = degrees_of_freedom(found[0], counts, plan.dim, earlier)
    if spread:
        faint = 1e-9 * np.cumsum(traces**2)[ends[1:] - 1]
        _fit_gain(found, direction.coordinates[-1] / math.sqrt(plan.dim), spread, faint, dof, noise_given)
    if plan.coloured:
        _behind_filter(found[0], dof, _filter_factors(samples, mapped, direction), indices)
    return with_noise(found[0], None if noise_given else dof)


def _recursion(
    rows: np.ndarray,
    series: list[np.ndarray],
    start: int,
    earlier: Evidence | None,
    direction: Direction,
    rcond: float,
) -> np.ndarray:
    """(series, 5, rows from `start` on): what `Track.tell` finds for each series of values."""
    before, new, dim = rows[:start], rows[start:], math.isqrt(rows.shape[1])
    matrix, b, square_sum = before.T @ before, np.zeros(dim * dim), 0.0
    if earlier is not None:
        matrix, b, square_sum = matrix + earlier.weight * earlier.gram.matrix, earlier.b, earlier.square_sum
    root, tracks = Root(matrix, rcond, new[0]), [Track(dim) for _ in series]
    for track, values in zip(tracks, series, strict=True):
        track.anchor(root, values[:start] @ before + b, values[:start] @ values[:start] + square_sum)
    found, at = np.empty((len(series), 5, len(new))), 0
    for stretch in Stretches(root, lambda: matrix, new, rcond, False):
        for track, values, out in zip(tracks, series, found, strict=True):
            track.shift(stretch)
            track.tell(stretch, 0, values[start + at :][: len(stretch.variances)], direction, out, at)
        at += len(stretch.variances)
    return found


def _fit_gain(
    found: np.ndarray, mixed: float, spread: float, faint: np.ndarray, dof: np.ndarray, noise_given: bool
) -> None:
    """Turn `found[0]` into the figures of x/g: the fit of `estimation.gain`, for all samples.

    found: for the values, for the signal of I/d in their place, and for the two added. What the state cannot
        imitate of that signal is what shows the gain. mixed: ⟨A⟩ in I/d. faint: too little to show it.
    """
    (value, variance, _, held, _), (imitated, *_, information, _), both = found
    shows = (information > faint) & (dof >= 1)
    score, information = (both[3] - held - information) / 2 * shows, information * shows
    noise, left = np.ones(len(value)), np.maximum(dof - shows, 0)
    if not noise_given:
        unexplained = np.maximum(
            held - score**2 / np.where(shows, information, 1), 1e-14 * np.abs(held) + 1e-150
        )
        noise = np.where(left >= 1, unexplained / np.maximum(left, 1), 1.0)
        dof -= shows & (left < 1)
    doubt = 1 / (information + noise / spread**2)
    change, along = np.maximum(score * doubt, _LEAST_GAIN - 1), 2 * mixed - imitated
    value[:] = (value + change * along) / (1 + change)
    variance[:] = (variance + doubt * (value - along) ** 2) / (1 + change) ** 2
    held[:] = np.maximum(held - 2 * score * change + change**2 / doubt, noise * left)


def _filter_factors(
    samples: Samples, mapped: np.ndarray, direction: Direction
) -> Callable[[int], np.ndarray]:
    """For the first n samples: (the variance of ⟨A⟩, the dof, the factor on χ²) in the filter's own noise."""
    plan, unit = samples.plan, float(samples.weights.max())
    weights, kept = samples.weights / unit, plan.derived(_filter_factors, dict[object, np.ndarray])

    def exact(stop: int) -> np.ndarray:
        key = hash(weights[:stop].tobytes()), direction.key, samples.rcond
        if (found := kept.get(key)) is None:
            whitener = Whitener(plan, weights[:stop])
            reduction = Reduction(whitener, mapped[: len(whitener.present)] / math.sqrt(unit), samples.rcond)
            factors = reduction.gram.factors
            variance = factors.spread(direction.key, direction.coordinates)[0]
            if len(kept) > 4096:
                kept.clear()
            found = kept[key] = np.array([variance, reduction.count - factors.rank, reduction.per_residual])
        return found / [unit, 1, 1]

    return exact


def _behind_filter(
    found: np.ndarray, dof: np.ndarray, exact: Callable[[int], np.ndarray], indices: range
) -> None:
    """Scale the errors, which are those of white noise, to the filter's. The ratio changes only slowly."""
    if not (measured := np.flatnonzero(np.isfinite(found[2]) & (found[1] > 0))).size:
        return
    ratios: dict[int, np.ndarray] = {}

    def ratio(at: int) -> np.ndarray:
        if at not in ratios:
            ratios[at] = np.log(
                np.maximum(exact(indices[at] + 1) / [found[1, at], max(dof[at], 1), 1], 1e-30)
            )
        return ratios[at]

    pending = [(int(measured[0]), int(measured[-1]))]
    while pending:
        first, last = pending.pop()
        middle = (first + last) // 2
        guess = ratio(first) + (ratio(last) - ratio(first)) * (middle - first) / max(last - first, 1)
        off = np.abs(ratio(middle) - guess)
        if last - first > 2 and (
            max(off[0], off[1] / 5) > 2 * _INTERPOLATED or last - first > indices[first] / 4
        ):
            pending += (first, middle), (middle, last)
    knots = sorted(ratios)
    for figure, logs in zip(
        (found[1], dof, found[3]), np.transpose([ratios[at] for at in knots]), strict=True
    ):
        figure *= np.exp(np.interp(np.arange(len(dof)), knots, logs))
