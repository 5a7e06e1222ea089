"""The running estimate, carried from sample to sample instead of being solved for each time.

J and b stay the truth, and a final estimate comes from them alone. This takes the cheapest way to the same
answer in between, and starts again from the truth whenever that is due:

    a plan's samples, in order     its table of gains          O(d²) a sample
    any others, a few at a time    updates of a root of J⁻¹    O(d⁴) a sample
    any others, many at a time     one Cholesky factor         O(d⁶) an estimate

`gains` says how the answer differs below full rank.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

from streamqt.estimation.estimates import Direction, ExpectationSeries, LinearEstimate
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.running import RunningEstimate, TabledEstimate
from streamqt.estimation.updates.gains import GainTable, Root, Stretch, Stretches, TabledFactors, ridge_for
from streamqt.estimation.updates.interface import AdditiveShot, Snapshot
from streamqt.kernels.cholesky import solve, traceless_factor
from streamqt.kernels.dense import dot, least_squares
from streamqt.kernels.lanes import aligned_zeros
from streamqt.kernels.recursive import (
    advance,
    advance_and_tell,
    advance_to_state,
    find_gains,
    shift,
    to_state,
    with_given_noise,
)

# After this many updates the root is made afresh from J, so that rounding cannot build up.
_ANCHOR_AFTER = 4096
# Up to this dimension eigenvectors cost so little that a ridge is never needed.
_SMALL = 6
# The most that ε/σ² may be. Above it, from an snr of a few hundred, the ridge would show beside the errors.
_PULL = 0.08


def _pooled(earlier: Evidence, shot: Callable[[], Evidence]) -> Evidence:
    return earlier + shot()


def _solved(matrix: np.ndarray, b: np.ndarray, rcond: float) -> np.ndarray | None:
    """J⁺b by one Cholesky factor, with the ridge's pull taken out again wherever J is well above it."""
    size, (ridge, _) = len(b) - 1, ridge_for(matrix, rcond)
    lower, positive = traceless_factor(matrix, 1.0, ridge)
    if not (ridge and positive):
        return None
    step = b.copy()
    solve(lower, step, size)
    step[size] = 0.0
    x, least = step.copy(), 1e-16 * dot(step, step)
    for _ in range(3):
        step *= ridge
        solve(lower, step, size)
        x += step
        if dot(step, step) < least:
            break
    return x


class Track:
    """An estimate x and its χ², as they move through stretches of gains."""

    def __init__(self, dim: int) -> None:
        self.x, self.residual = aligned_zeros(1, dim * dim)[0], 0.0
        self._scratch = np.empty((dim, dim), complex)

    def anchor(self, root: Root, b: np.ndarray, square_sum: float) -> None:
        """Start again from the sums."""
        self.residual = square_sum - least_squares(root.root, True, b, 1.0, self.x, self._scratch)
        self.x[-1] = 0.0

    def shift(self, stretch: Stretch) -> None:
        """Enter a stretch."""
        if stretch.shift is not None:
            self.residual += shift(self.x, *stretch.shift, self._scratch)

    def tell(
        self, stretch: Stretch, first: int, values: np.ndarray, direction: Direction, out: np.ndarray, at: int
    ) -> None:
        """Take the values of a stretch's rows from `first` on, and fill `out` as `advance_and_tell` does."""
        known, a = (stretch.rows, stretch.gains, stretch.variances, first, values), direction.coordinates
        errors = stretch.errors(direction.key, a)
        self.residual = advance_and_tell(self.x, *known, a, errors, self.residual, stretch.ridge, out, at)


def degrees_of_freedom(
    found: np.ndarray, count: np.ndarray, dim: int, earlier: Evidence | None
) -> np.ndarray:
    """Of the χ² that a track has `found`, after each `count` of a shot's independent numbers."""
    leverage: np.ndarray | float = 1.0
    if earlier is not None:
        leverage = (count + earlier.leverage * earlier.count) / np.maximum(count + earlier.count, 1e-300)
        count = count + earlier.count
    # A count of directions that is whole but for the ridge is taken as whole.
    return np.maximum(count - (dim * dim - 1 - np.round(found[4], 2)) * leverage, 0)


def with_noise(found: np.ndarray, dof: np.ndarray | None, weight: float = 1.0) -> ExpectationSeries:
    """What a track has `found`, with errors from a given σ, or with `dof` from the estimated one."""
    if dof is None:
        with_given_noise(found := np.ascontiguousarray(found), weight)
        return ExpectationSeries(found[0], found[1], found[2])
    value, spread, leak, residual, _ = found
    variance = np.where(spread > 0, math.inf, 0.0)
    np.divide(spread * np.maximum(residual, 0), dof, out=variance, where=dof >= 1)
    return ExpectationSeries(value, np.sqrt(variance + leak), dof)


class Recursion(Track):
    """The running estimate of one shot, pooled with `earlier`. It does nothing until it is asked."""

    def __init__(self, shot: AdditiveShot, earlier: Evidence | None, dim: int, rcond: float) -> None:
        super().__init__(dim)
        self._shot, self._dim = shot, dim
        self._earlier = earlier.summable() if earlier is not None and earlier.samples else None
        self._rcond = rcond
        # More samples than this are cheaper by a new factor than one by one.
        self._few = max(dim**2 // 8, min(250_000 // dim**4, 256))
        # How many rows the estimate has taken. Until there is a root, it follows the table.
        self._taken = 0
        self._root: Root | None = None
        self._anchored_at = self._asked_at = 0
        self._stepping = self._by_batch = False
        self._last: RunningEstimate | None = None

    def _snapshot(self, noise_given: bool) -> Callable[[], Evidence]:
        shot = self._shot.snapshot(noise_given)
        return shot if self._earlier is None else Snapshot(partial(_pooled, self._earlier, shot))

    def _table(self) -> tuple[GainTable, np.ndarray, float] | None:
        return self._shot.tabled() if self._earlier is None and self._root is None else None

    def _tabled(self, table: GainTable, values: np.ndarray) -> Iterator[tuple[Stretch, int, np.ndarray]]:
        """(a stretch, the place in it, the values from there) for the samples that are still to be taken."""
        while self._taken < len(values):
            stretch, start = table.find(self._taken + 1)
            if self._taken == start:
                self.shift(stretch)
            yield stretch, self._taken - start, values[self._taken : start + len(stretch.variances)]

    def _catch_up(self, table: GainTable, values: np.ndarray) -> None:
        for stretch, first, part in self._tabled(table, values):
            known = stretch.rows, stretch.gains, stretch.variances
            self.residual += advance(self.x, *known, first, part, np.empty(len(part)))
            self._taken += len(part)

    def _step_to(
        self, factors: TabledFactors, table: GainTable, values: np.ndarray, x: np.ndarray, rho: np.ndarray
    ) -> float:
        """Follow the table as far as these factors, fill in the estimate, and return χ² at unit weight."""
        stretch, start, count = factors.stretch, factors.start, factors.count
        if self._taken <= start:
            self._catch_up(table, values[:count])
        first, new = self._taken - start, values[self._taken : count]
        self.residual += advance_to_state(
            self.x, stretch.rows, stretch.gains, stretch.variances, first, new, x, rho
        )
        self._taken = count
        return self.residual

    def _anchor(self, evidence: Evidence, taken: int, upcoming: np.ndarray) -> Root:
        self._root = root = Root(evidence.weight * evidence.gram.matrix, self._rcond, upcoming)
        self.anchor(root, evidence.b, evidence.square_sum)
        self._taken = self._anchored_at = taken
        return root

    def _current(self) -> Root | None:
        """The root, unless it is time to start again from J."""
        root = self._root
        return None if root is None or root.due or self._taken > self._anchored_at + _ANCHOR_AFTER else root

    @cached_property
    def _work(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return aligned_zeros(self._few, len(self.x)), np.empty(self._few), np.empty(self._few)

    def _step(self, taken: int, evidence: Callable[[], Evidence]) -> Root:
        """Bring the estimate up to date row by row, and return the root."""
        if self._root is not None and taken == self._taken:
            return self._root
        root = self._current()
        if root is not None and taken - self._taken <= self._few and (new := self._shot.since(self._taken)):
            (rows, values), (gains, variances, innovations) = new, self._work
            if find_gains(root.root, rows, root.limits, gains, variances) == len(rows) and not root.due:
                self.residual += advance(self.x, rows, gains, variances, 0, values, innovations)
                self._taken = taken
                return root
        return self._anchor(evidence(), taken, np.zeros(len(self.x)))

    def _harmless(self, ridge: float, trace: Callable[[], float], weight: float, noise_given: bool) -> bool:
        """Whether an estimate under this ridge is the batch one, to a hundredth of its errors."""
        if not ridge or self._dim <= _SMALL:
            return not ridge
        if noise_given:
            return ridge * weight < _PULL
        # Redundant samples give σ long before the rank is full. ε Tr P counts the unmeasured directions.
        count = self._shot.count + (0 if self._earlier is None else self._earlier.count)
        dof = count - (len(self.x) - 1 - ridge * trace())
        return dof < 0.02 or ridge * max(dof, 1) < _PULL * self.residual

    def linear(self, noise_given: bool) -> LinearEstimate:
        """The estimate from all the samples so far."""
        shot = self._shot
        taken, evidence = shot.taken, self._snapshot(noise_given)
        if not taken:
            return evidence().linear()
        if taken > self._asked_at:
            self._stepping, self._asked_at = taken - self._asked_at <= self._few, taken
            # Whoever reads the errors needs the batch factors anyway, and they give the estimate too.
            self._by_batch = self._dim <= _SMALL or (self._last is not None and self._last.figures_read)
        if tabled := self._table():
            table, values, weight = tabled
            if factors := table.factors(taken):
                state = self._empty_state()
                residual = weight * self._step_to(factors, table, values, *state)
                estimate = TabledEstimate(*state, evidence, shot.used, shot.labels)
                return estimate.judged(factors, shot.count, weight, residual, shot.square_sum, noise_given)
            self._catch_up(table, values[:taken])
            if self._harmless(table.find(taken)[0].ridge, partial(table.trace, taken), weight, noise_given):
                return self._estimate(self.x, evidence)
        elif self._stepping:
            root = self._step(taken, evidence)
            if self._harmless(root.ridge, root.trace, 1.0, noise_given):
                return self._estimate(self.x, evidence)
        x = None if self._by_batch else self._at_once(evidence)
        self._last = self._estimate(evidence().linear().coordinates if x is None else x, evidence)
        return self._last

    def _at_once(self, evidence: Callable[[], Evidence]) -> np.ndarray | None:
        if self._earlier is None and (sums := self._shot.sums()):
            return _solved(*sums, self._rcond)
        whole = evidence()
        return _solved(whole.gram.matrix, whole.b / whole.weight, self._rcond)

    def _empty_state(self) -> tuple[np.ndarray, np.ndarray]:
        return np.empty(len(self.x)), np.empty((self._dim, self._dim), complex)

    def _estimate(self, x: np.ndarray, evidence: Callable[[], Evidence]) -> RunningEstimate:
        used = self._shot.used
        to_state(x, *(state := self._empty_state()))
        if (earlier := self._earlier) is None:
            return RunningEstimate(*state, evidence, used, self._shot.labels)
        return RunningEstimate(*state, evidence, used + earlier.samples, self._shot.labels or earlier.labels)

    def _untabled(
        self, taken: int, before: Callable[[], Evidence]
    ) -> Iterator[tuple[Stretch, int, np.ndarray]]:
        """As `_tabled`, for the rows that follow the `taken` ones of which `before` is the evidence."""

        def matrix() -> np.ndarray:
            evidence = before()
            return evidence.weight * evidence.gram.matrix

        new = self._shot.since(taken)
        assert new is not None
        (rows, values), root = new, self._current() if self._taken == taken else None
        stretches = Stretches(
            root or self._anchor(before(), taken, rows[0]), matrix, rows, self._rcond, False
        )
        for stretch in stretches:
            self._root = stretches.root
            self.shift(stretch)
            yield stretch, 0, values[stretch.stop - len(stretch.variances) : stretch.stop]

    def follow(
        self, direction: Direction, taken: int, before: Callable[[], Evidence], indices: range, given: bool
    ) -> ExpectationSeries:
        """⟨A⟩ after each sample of the last chunk. Before it came `taken` rows and this evidence."""
        shot, earlier = self._shot, self._earlier
        before = before if earlier is None else Snapshot(partial(_pooled, earlier, before))
        found, weight = np.empty((5, shot.taken - taken)), 1.0
        if tabled := self._table():
            table, values, weight = tabled
            self._catch_up(table, values[:taken])
            parts = self._tabled(table, values[: shot.taken])
        else:
            parts = self._untabled(taken, before)
        for stretch, first, part in parts if found.size else ():
            self.tell(stretch, first, part, direction, found, self._taken - taken)
            self._taken += len(part)
        if given and found.shape[1] == len(indices) and shot.taken == shot.used:
            return with_noise(found, None, weight)
        after, counts = shot.reached(taken, indices)
        # A sample that is not in use repeats the entry before it.
        idle = int(np.searchsorted(after, taken, side="right"))
        found = found.take(after[idle:] - (taken + 1), axis=1)
        dof = None if given else degrees_of_freedom(found, counts[idle:], self._dim, earlier)
        series = with_noise(found, dof, weight)
        if not idle:
            return series
        return ExpectationSeries(
            *np.hstack([np.tile(before().linear().expectation(direction), (idle, 1)).T, series])
        )
