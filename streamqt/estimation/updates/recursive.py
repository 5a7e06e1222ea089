"""The running estimate, carried from sample to sample instead of being solved for each time.

J and b stay the truth, and a final estimate comes from them alone. This takes the cheapest way to the same
answer in between, and starts again from the truth whenever that is due:

    a plan's samples, in order     its table of gains          O(d²) a sample
    any others, a few at a time    updates of a root of J⁻¹    O(d⁴) a sample
    any others, many at a time     one Cholesky factor         O(d⁶) a look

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
from streamqt.estimation.updates.interface import NO_SUMS, AdditiveUpdate, Snapshot, Taken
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


class Recursion:
    """The running estimate of one shot, pooled with `earlier`. It does nothing until it is asked."""

    def __init__(self, shot: AdditiveUpdate, earlier: Evidence | None, dim: int, rcond: float) -> None:
        self._shot, self._dim = shot, dim
        self._earlier = earlier if earlier is not None and earlier.samples else None
        self._rcond = rcond
        # More samples than this are cheaper by a new factor than one by one.
        self._few = max(dim**2 // 8, min(250_000 // dim**4, 256))
        # The estimate and its χ² after `taken` samples. Until there is a root, they follow the table.
        self._x, self._residual, self._taken = aligned_zeros(1, dim * dim)[0], 0.0, 0
        self._root: Root | None = None
        self._scratch = np.empty((dim, dim), complex)
        self._anchored_at = self._looked_at = 0
        self._stepping = self._by_batch = False
        self._last: RunningEstimate | None = None

    def _snapshot(self, noise_given: bool) -> Callable[[], Evidence]:
        shot = self._shot.snapshot(noise_given)
        return shot if self._earlier is None else Snapshot(partial(_pooled, self._earlier, shot))

    @property
    def rooted(self) -> bool:
        """Whether the estimate has left the table for a root of its own."""
        return self._root is not None

    def _table(self) -> tuple[GainTable, np.ndarray, float] | None:
        return self._shot.tabled() if self._earlier is None and self._root is None else None

    def _shift(self, stretch: Stretch) -> None:
        if stretch.shift is not None:
            self._residual += shift(self._x, *stretch.shift, self._scratch)

    def _tabled(self, table: GainTable, values: np.ndarray) -> Iterator[tuple[Stretch, int, np.ndarray]]:
        """(a stretch, the place in it, the values from there) for the samples that are still to be taken."""
        while self._taken < len(values):
            stretch, start = table.find(self._taken + 1)
            if self._taken == start:
                self._shift(stretch)
            yield stretch, self._taken - start, values[self._taken : start + len(stretch.variances)]

    def _catch_up(self, table: GainTable, values: np.ndarray) -> None:
        for stretch, first, part in self._tabled(table, values):
            known = stretch.rows, stretch.gains, stretch.variances
            self._residual += advance(self._x, *known, first, part, np.empty(len(part)), NO_SUMS)
            self._taken += len(part)

    def step_to(
        self, factors: TabledFactors, table: GainTable, values: np.ndarray, x: np.ndarray, rho: np.ndarray
    ) -> float:
        """Follow the table as far as these factors, fill in the estimate, and return χ² at unit weight."""
        stretch, start, count = factors.stretch, factors.start, factors.count
        if self._taken <= start:
            self._catch_up(table, values[:count])
        first, new = self._taken - start, values[self._taken : count]
        self._residual += advance_to_state(
            self._x, stretch.rows, stretch.gains, stretch.variances, first, new, x, rho
        )
        self._taken = count
        return self._residual

    def _anchor(self, evidence: Evidence, taken: int, upcoming: np.ndarray) -> Root:
        self._root = root = Root(evidence.weight * evidence.gram.matrix, self._rcond, upcoming)
        explained = least_squares(root.root, True, evidence.b, 1.0, self._x, self._scratch)
        self._x[-1], self._residual = 0.0, evidence.square_sum - explained
        self._taken = self._anchored_at = taken
        return root

    def _current(self) -> Root | None:
        """The root, unless it is time to start again from J."""
        root = self._root
        return None if root is None or root.due or self._taken > self._anchored_at + _ANCHOR_AFTER else root

    @cached_property
    def _work(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return aligned_zeros(self._few, len(self._x)), np.empty(self._few), np.empty(self._few)

    def _step(self, used: int, evidence: Callable[[], Evidence]) -> Root:
        """Bring the estimate up to date sample by sample, and return the root."""
        if self._root is not None and used == self._taken:
            return self._root
        root = self._current()
        if root is not None and used - self._taken <= self._few and (new := self._shot.since(self._taken)):
            gains, variances, innovations = self._work
            if (
                find_gains(root.root, new.rows, root.limits, gains, variances) == len(new.rows)
                and not root.due
            ):
                self._residual += advance(
                    self._x, new.rows, gains, variances, 0, new.values, innovations, NO_SUMS
                )
                self._taken = used
                return root
        return self._anchor(evidence(), used, np.zeros(len(self._x)))

    def _harmless(
        self, ridge: float, trace: Callable[[], float], weight: float, used: int, noise_given: bool
    ) -> bool:
        """Whether an estimate under this ridge is the batch one, to a hundredth of its errors."""
        if not ridge or self._dim <= _SMALL:
            return not ridge
        if noise_given:
            return ridge * weight < _PULL
        # Redundant samples give σ long before the rank is full. ε Tr P counts the unmeasured directions.
        count = used if self._earlier is None else used + self._earlier.count
        dof = count - (len(self._x) - 1 - ridge * trace())
        return dof < 0.02 or ridge * max(dof, 1) < _PULL * self._residual

    def linear(self, noise_given: bool) -> LinearEstimate:
        """The estimate from all the samples so far."""
        shot = self._shot
        used, evidence = shot.used, self._snapshot(noise_given)
        if not used:
            return evidence().linear()
        if used > self._looked_at:
            self._stepping, self._looked_at = used - self._looked_at <= self._few, used
            # Whoever reads the errors needs the batch factors anyway, and they give the estimate too.
            self._by_batch = self._dim <= _SMALL or (self._last is not None and self._last.figures_read)
        if tabled := self._table():
            table, values, weight = tabled
            if factors := table.factors(used):
                state = self._empty_state()
                residual = self.step_to(factors, table, values, *state)
                estimate = TabledEstimate(*state, evidence, used, shot.labels)
                return estimate.judged(factors, weight, weight * residual, shot.square_sum, noise_given)
            self._catch_up(table, values[:used])
            if self._harmless(
                table.find(used)[0].ridge, partial(table.trace, used), weight, used, noise_given
            ):
                return self._estimate(self._x, evidence, used)
        elif self._stepping:
            root = self._step(used, evidence)
            if self._harmless(root.ridge, root.trace, 1.0, used, noise_given):
                return self._estimate(self._x, evidence, used)
        x = None if self._by_batch else self._at_once(evidence)
        self._last = self._estimate(evidence().linear().coordinates if x is None else x, evidence, used)
        return self._last

    def _at_once(self, evidence: Callable[[], Evidence]) -> np.ndarray | None:
        if self._earlier is None and (sums := self._shot.sums()):
            return _solved(*sums, self._rcond)
        whole = evidence()
        return _solved(whole.gram.matrix, whole.b / whole.weight, self._rcond)

    def _empty_state(self) -> tuple[np.ndarray, np.ndarray]:
        return np.empty(len(self._x)), np.empty((self._dim, self._dim), complex)

    def _estimate(self, x: np.ndarray, evidence: Callable[[], Evidence], used: int) -> RunningEstimate:
        to_state(x, *(state := self._empty_state()))
        if (earlier := self._earlier) is None:
            return RunningEstimate(*state, evidence, used, self._shot.labels)
        return RunningEstimate(*state, evidence, used + earlier.samples, self._shot.labels or earlier.labels)

    def _untabled(
        self, new: Taken, taken: int, before: Callable[[], Evidence]
    ) -> Iterator[tuple[Stretch, int, np.ndarray]]:
        """As `_tabled`, for new samples that follow the `taken` ones of which `before` is the evidence."""

        def matrix() -> np.ndarray:
            evidence = before()
            return evidence.weight * evidence.gram.matrix

        root = self._current() if self._taken == taken else None
        root = root or self._anchor(before(), taken, new.rows[0])
        stretches = Stretches(root, matrix, new.rows, self._rcond, False)
        for stretch in stretches:
            self._root = stretches.root
            self._shift(stretch)
            yield stretch, 0, new.values[stretches.taken - len(stretch.variances) : stretches.taken]

    def follow(
        self, direction: Direction, take: Callable[[], object], indices: range, noise_given: bool
    ) -> ExpectationSeries:
        """Call `take`, which gives the shot the samples with these indices, and return ⟨A⟩ after each."""
        taken, before = self._shot.used, self._snapshot(noise_given)
        self._shot.defer()
        take()
        if self._shot.used == taken + len(indices):
            return self._series(direction, taken, before, noise_given)
        # A sample that is not in use repeats the entry before it.
        entries, new = np.array(before().linear().expectation(direction))[:, None], self._shot.since(taken)
        assert new is not None
        if len(new.indices):
            entries = np.hstack([entries, self._series(direction, taken, before, noise_given)])
        return ExpectationSeries(*entries[:, np.searchsorted(new.indices, indices, side="right")])

    def _series(
        self, direction: Direction, taken: int, before: Callable[[], Evidence], noise_given: bool
    ) -> ExpectationSeries:
        """⟨A⟩ after each sample in use from number `taken` on. `before` is the evidence without them."""
        a, used = direction.coordinates, self._shot.used
        if tabled := self._table():
            table, values, weight = tabled
            self._catch_up(table, values[:taken])
            parts, sums = self._tabled(table, values[:used]), aligned_zeros(1, len(a))[0]
        else:
            new, weight = self._shot.since(taken), 1.0
            assert new is not None
            parts, sums = self._untabled(new, taken, before), NO_SUMS
        found, x = np.empty((5, used - taken)), self._x
        for stretch, first, part in parts:
            known = stretch.rows, stretch.gains, stretch.variances, first, part, sums
            errors, at = stretch.errors(direction.key, a), self._taken - taken
            self._residual = advance_and_tell(x, *known, a, errors, self._residual, stretch.ridge, found, at)
            self._taken += len(part)
        self._shot.settle(sums)
        if noise_given:
            with_given_noise(found, weight)
            return ExpectationSeries(found[0], found[1], found[2])
        return self._with_estimated_noise(found, np.arange(taken + 1.0, used + 1))

    def _with_estimated_noise(self, found: np.ndarray, count: np.ndarray) -> ExpectationSeries:
        value, spread, leak, residual, shrunk = found
        leverage: np.ndarray | float = 1.0
        if (earlier := self._earlier) is not None:
            leverage = (count + earlier.leverage * earlier.count) / (count + earlier.count)
            count = count + earlier.count
        # A count of directions that is whole but for the ridge is taken as whole.
        dof = np.maximum(count - (len(self._x) - 1 - np.round(shrunk, 2)) * leverage, 0)
        variance = np.where(spread > 0, math.inf, 0.0)
        np.divide(spread * np.maximum(residual, 0), dof, out=variance, where=dof >= 1)
        return ExpectationSeries(value, np.sqrt(variance + leak), dof)
