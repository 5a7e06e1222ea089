"""One shot with the pool that it joins: where its chunks go, and which way leads to each estimate."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from streamqt.estimation.estimates import Direction, ExpectationSeries, LinearEstimate
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.running import RecursiveEstimate
from streamqt.estimation.sensitivity import with_calibration
from streamqt.estimation.updates.chunks import Chunk, check_values
from streamqt.estimation.updates.gains import LEAST_RCOND
from streamqt.estimation.updates.interface import Counts
from streamqt.estimation.updates.live import LiveShot
from streamqt.estimation.updates.planned import PlannedShot
from streamqt.estimation.updates.recursive import Recursion
from streamqt.estimation.updates.replay import replay
from streamqt.plan import Plan


def _pooled(own: Callable[[], Evidence], calibrated: Plan | None, earlier: Evidence | None) -> Evidence:
    evidence = own() if calibrated is None else with_calibration(own(), calibrated)
    return evidence if earlier is None else earlier + evidence


class PooledShot:
    """Samples of a plan, samples that came with their operators, or both.

    earlier: the evidence of the shots before. given: whether σ is known; None until that is decided.
    position: the index after the last chunk. news: whether a chunk has come since the last estimate.
    evaluations: how many estimates of new samples have been asked for. watched: whether to expect many.
    """

    def __init__(
        self, plan: Plan | None, dim: int, rcond: float, earlier: Evidence | None, given: bool | None
    ) -> None:
        self.planned = None if plan is None else PlannedShot(plan, rcond)
        self.live = LiveShot(dim, rcond) if plan is None else None
        self.earlier, self.given, self._dim, self._rcond = earlier, given, dim, rcond
        self.position = self.evaluations = 0
        self.news = self.watched = False
        self._recursion: Recursion | None = None

    def pool_with(self, earlier: Evidence | None) -> None:
        if earlier is not self.earlier:
            self.earlier, self._recursion = earlier, None

    def take(self, chunk: Chunk) -> None:
        values, operators, weights, start, given, skip_nan = chunk
        if not len(values):
            return
        if operators is not None:
            self.live = self.live or LiveShot(self._dim, self._rcond)
            self.live.add(values, operators, weights, start)
        elif self.planned is not None and not self.planned.add(values, weights, start, skip_nan):
            check_values(values, skip_nan)
        self.position, self.given, self.news = start + len(values), given, True

    def counts(self) -> Counts:
        each = [part.counts() for part in (self.planned, self.live) if part]
        return each[0] if len(each) == 1 else Counts(*map(sum, zip(*each, strict=True)))

    def _calibrated(self) -> Plan | None:
        """The plan, if its calibration's errors count. Their tables do not suit a short record."""
        own = self.planned
        return own.plan if own and own.plan.calibrated and 2 * own.used >= own.tables.active else None

    def _budgeted(self) -> bool:
        """Whether there are errors besides the noise, which is all that the recursion knows."""
        earlier = self.earlier
        return self._calibrated() is not None or bool(earlier and (earlier.shared or earlier.scatter))

    def own_evidence(self) -> Evidence:
        given, planned, live = bool(self.given), self.planned, self.live
        if planned is None:
            assert live is not None
            return live.evidence(given)
        evidence = planned.evidence(given)
        if planned.plan.calibrated and self._calibrated() is not None:
            evidence = with_calibration(evidence, planned.plan)
        return evidence if live is None else evidence + live.evidence(given)

    def evidence(self) -> Evidence:
        return self.own_evidence() if self.earlier is None else self.earlier + self.own_evidence()

    def recursion(self, given: bool) -> Recursion | None:
        """The recursion, if this shot's samples simply add to J and b."""
        own, earlier = self.live or self.planned, self.earlier
        if own is None or (self.live and self.planned) or not own.additive(given):
            self._recursion = None
        elif self._recursion is None and self._rcond >= LEAST_RCOND:
            pools = earlier is None or (not earlier.varying and earlier.noise_given == given)
            self._recursion = Recursion(own, earlier, self._dim, self._rcond) if pools else None
        return self._recursion

    def linear(self) -> LinearEstimate:
        """A lone estimate is quickest from the sums, and many from the recursion."""
        self.evaluations, self.news = self.evaluations + self.news, False
        given = bool(self.given)
        lone = self.evaluations < 2 and not self.watched
        if lone or (self.planned and self.planned.settled()) or not (recursion := self.recursion(given)):
            return LinearEstimate(self.own_evidence() if self.earlier is None else self.evidence())
        found = recursion.linear(given)
        if self._budgeted() and isinstance(found, RecursiveEstimate) and (own := self.live or self.planned):
            return found.with_budget(partial(_pooled, own.snapshot(given), self._calibrated(), self.earlier))
        return found

    def follow(self, chunk: Chunk, direction: Direction) -> ExpectationSeries:
        """Take a chunk, and give ⟨A⟩ after each of its samples."""
        values, operators, weights, start, given, _ = chunk
        planned, own, earlier = self.planned, self.live or self.planned, self.earlier
        if own is None or not len(values) or (planned and (operators is not None or self.live)):
            return self._one_by_one(chunk, direction)
        appends = planned is not None and start >= planned.reach
        if not (appends or (self.recursion(given) and own.admits(values, weights, start))):
            return self._one_by_one(chunk, direction)
        if self.live:
            self.live.reserve(len(values))
        taken, before, indices = own.taken, own.snapshot(given), range(start, start + len(values))
        self.take(chunk)
        if recursion := self.recursion(given):
            series = recursion.follow(direction, taken, before, indices, given)
        else:
            assert planned is not None
            series = replay(planned, earlier, direction, indices, given)
        if not (self._budgeted() and np.isfinite(series.stderr[-1])):
            return series
        _, stderr, dof = self.evidence().linear().expectation(direction)
        others = max(stderr**2 - series.stderr[-1] ** 2, 0.0)
        return ExpectationSeries(
            series.value, np.sqrt(series.stderr**2 + others), np.minimum(series.dof, dof)
        )

    def _one_by_one(self, chunk: Chunk, direction: Direction) -> ExpectationSeries:
        values, operators, weights, start, given, skip_nan = chunk
        # Whatever is wrong with the chunk must be found before any of it has been taken in.
        check_values(values, skip_nan)
        if self.planned is not None and self.planned.plan.iq:
            self.planned.check_kind(values, start)
        found = np.empty((3, len(values)))
        for i in range(len(values)):
            one = slice(i, i + 1)
            own = None if operators is None else operators[one], weights[one] if len(weights) > 1 else weights
            self.take((values[one], *own, start + i, given, skip_nan))
            found[:, i] = self.evidence().linear().expectation(direction)
        return ExpectationSeries(*found)
