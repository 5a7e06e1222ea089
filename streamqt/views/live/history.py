"""Bounded memories of a stream: the course of one shot, and the results of a whole run."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

Fields = Mapping[str, Any]

SHOT_POINTS = 200
RECENT_SHOTS = 200
RUN_GROUPS = 400


def number(fields: Fields | None, key: str) -> float:
    """A field as a float; NaN where it is absent, nil or no number."""
    value = fields.get(key) if fields else None
    return float(value) if isinstance(value, int | float) else math.nan


class Point(NamedTuple):
    """The plotted figures of one estimate. What is not measured is NaN."""

    x: float  #: sample position within a shot, or shot number within a run
    fidelity: float = math.nan
    purity: float = math.nan
    linear: float = math.nan
    low: float = math.nan
    high: float = math.nan
    rank: float = math.nan
    error: float = math.nan
    flagged: bool = False  #: misfit, not converged, or a finished shot that left the figure unmeasured

    @classmethod
    def of(cls, estimate: Fields, x: float) -> Point:
        linear = low = high = math.nan
        if math.isfinite(number(estimate, "fidelity_stderr")):
            linear = number(estimate, "fidelity_linear")
            low, high = map(float, estimate["fidelity_interval"])
        error = number(estimate, "expected_error")
        flagged = bool(estimate.get("misfit")) or "unconverged" in estimate.get("warnings", ())
        figures = (number(estimate, "fidelity"), number(estimate, "purity"), linear, low, high)
        return cls(x, *figures, number(estimate, "rank"), error if error < math.inf else math.nan, flagged)

    def score(self, targeted: bool) -> float:
        """The figure to follow: fidelity, or purity where there is no target."""
        return self.fidelity if targeted else self.purity


class Curve:
    """The estimates of one topic in one shot: the newest whole, and an evenly thinned course of the rest."""

    def __init__(self) -> None:
        self.latest: Fields | None = None
        self.points: list[Point] = []
        self._stride = 1
        self._count = 0

    def add(self, estimate: Fields) -> None:
        point = Point.of(estimate, number(estimate, "position"))
        self.latest = estimate
        # The newest point is always shown, but stays only if it falls on the stride.
        if self.points and (self._count - 1) % self._stride:
            self.points.pop()
        if len(self.points) == SHOT_POINTS:
            del self.points[1::2]
            self._stride *= 2
        self.points.append(point)
        self._count += 1


class Shot:
    """What has been published about one shot."""

    def __init__(self) -> None:
        self.linear = Curve()
        self.physical = Curve()

    @property
    def estimate(self) -> Fields:
        """The estimate to show. A physical one also carries the linear figures of the same data."""
        return self.physical.latest or self.linear.latest or {}


@dataclass
class Group:
    """Consecutive shots, summarised so that one bad shot still shows."""

    first: float
    last: float
    count: int = 0
    lowest: float = math.inf
    lowest_flagged: float = math.inf
    linear_sum: float = 0.0
    linear_count: int = 0
    linear_low: float = math.inf
    linear_high: float = -math.inf

    def absorb(self, later: Group) -> Group:
        self.last = later.last
        self.count += later.count
        self.lowest = min(self.lowest, later.lowest)
        self.lowest_flagged = min(self.lowest_flagged, later.lowest_flagged)
        self.linear_sum += later.linear_sum
        self.linear_count += later.linear_count
        self.linear_low = min(self.linear_low, later.linear_low)
        self.linear_high = max(self.linear_high, later.linear_high)
        return self


class RunHistory:
    """The last shots one by one, and all shots in groups that double in size as the run grows."""

    def __init__(self) -> None:
        self.recent: deque[Point] = deque(maxlen=RECENT_SHOTS)
        self.groups: list[Group] = []
        self.group_size = 1

    def drop_intervals(self) -> None:
        """Intervals at an earlier confidence would be drawn under the new one's name."""
        bare = [point._replace(low=point.linear, high=point.linear) for point in self.recent]
        self.recent = deque(bare, maxlen=RECENT_SHOTS)

    def add(self, point: Point, targeted: bool) -> None:
        score = point.score(targeted)
        if math.isnan(score + point.x) or any(point.x == seen.x for seen in self.recent):
            return
        self.recent.append(point)
        single = Group(point.x, point.x, 1)
        if point.flagged:
            single.lowest_flagged = score
        else:
            single.lowest = score
            if math.isfinite(point.linear):
                single.linear_sum = single.linear_low = single.linear_high = point.linear
                single.linear_count = 1
        if self.groups and self.groups[-1].count < self.group_size:
            self.groups[-1].absorb(single)
            return
        if len(self.groups) == RUN_GROUPS:
            self.groups = [a.absorb(b) for a, b in zip(self.groups[::2], self.groups[1::2], strict=True)]
            self.group_size *= 2
        self.groups.append(single)
