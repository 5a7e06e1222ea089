"""Bounded memories of a stream: the estimates of one shot, and the results of a whole run."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

Fields = Mapping[str, Any]

SHOT_POINTS = 200
RECENT_SHOTS = 200
RUN_GROUPS = 400
# What the plots need of an estimate.
_PLOTTED = (
    *("position", "shot", "number", "time", "rank", "expected_error", "misfit", "warnings"),
    *("fidelity", "fidelity_linear", "fidelity_stderr", "fidelity_bounds", "plan"),
    *("purity", "purity_linear", "purity_stderr", "parameters", "pinned", "gain", "gain_stderr"),
)


def number(fields: Fields | None, key: str) -> float:
    """A field as a float; NaN where it is absent, nil or no number."""
    value = fields.get(key) if fields else None
    return float(value) if isinstance(value, int | float) else math.nan


def without(fields: Fields, names: set[str]) -> Fields:
    return {name: value for name, value in fields.items() if name not in names}


def untrusted(estimate: Fields) -> bool:
    return bool(estimate.get("misfit") or {"misfit", "unconverged"} & set(estimate.get("warnings", ())))


class Plotted(NamedTuple):
    """The plotted figures of one estimate: its fidelity, or its purity where there is no target.

    What is not measured is NaN.
    """

    x: float  #: sample position within a shot, or the count of finished shots within a run
    physical: float = math.nan
    linear: float = math.nan
    stderr: float = math.nan  #: of `linear`
    least: float = math.nan  #: `fidelity_bounds`
    most: float = math.nan
    rank: float = math.nan
    error: float = math.nan
    flagged: bool = False  #: misfit, not converged, or a finished shot that left the figure unmeasured
    shot: float = math.nan  #: as the producer numbers it

    @classmethod
    def of(cls, estimate: Fields, x: float, targeted: bool) -> Plotted:
        name = "fidelity" if targeted else "purity"
        stderr, error = number(estimate, f"{name}_stderr"), number(estimate, "expected_error")
        linear = number(estimate, f"{name}_linear") if math.isfinite(stderr) else math.nan
        bounds = (targeted and estimate.get("fidelity_bounds")) or (math.nan, math.nan)
        figures = number(estimate, name), linear, stderr, *bounds, number(estimate, "rank")
        rest = error if error < math.inf else math.nan, untrusted(estimate), number(estimate, "shot")
        return cls._make([x, *figures, *rest])

    @property
    def best(self) -> float:
        """The unbiased figure where there is one."""
        return self.physical if math.isnan(self.linear) else self.linear


class Curve:
    """A series of estimates: the newest whole, and the plotted fields of an even selection of the rest."""

    def __init__(self) -> None:
        self.latest: Fields | None = None
        self.entries: list[Fields] = []
        self._stride = 1
        self._count = 0

    @classmethod
    def of_convergence(cls, message: Fields) -> Curve:
        """A `convergence` message, as if each of its points had been published as an estimate."""
        curve = cls()
        columns = {name: value.tolist() for name, value in message.items() if isinstance(value, np.ndarray)}
        for values in zip(*columns.values(), strict=True):
            point = {**message, **dict(zip(columns, values, strict=True))}
            point["fidelity_bounds"] = number(point, "fidelity_low"), number(point, "fidelity_high")
            curve.add(point | {"warnings": [] if point.get("converged", 1) else ["unconverged"]})
        return curve

    def add(self, estimate: Fields) -> None:
        self.latest = estimate
        # The newest entry is always shown, but stays only if it falls on the stride.
        if self.entries and (self._count - 1) % self._stride:
            self.entries.pop()
        if len(self.entries) == SHOT_POINTS:
            del self.entries[1::2]
            self._stride *= 2
        self.entries.append({name: estimate[name] for name in _PLOTTED if name in estimate})
        self._count += 1

    def withdraw(self, names: set[str]) -> None:
        """Drop what new settings have outdated. A new target leaves alone a shot that brought its own."""
        if "fidelity" in names and self.latest and self.latest.get("own_target"):
            return
        self.latest = self.latest and without(self.latest, names)
        self.entries = [without(entry, names) for entry in self.entries]

    def points(self, targeted: bool) -> list[Plotted]:
        return [Plotted.of(entry, number(entry, "position"), targeted) for entry in self.entries]


class ShotEstimates:
    """What has been published about one shot. Its `convergence` follows its end."""

    def __init__(self) -> None:
        self.linear, self.physical, self.convergence = Curve(), Curve(), Curve()

    @property
    def estimate(self) -> Fields:
        """The estimate to show. A physical one also carries the linear figures of the same data."""
        physical, linear = self.physical.latest or {}, self.linear.latest or {}
        return linear if not physical or (linear.get("final") and not physical.get("final")) else physical


@dataclass
class ShotRange:
    """Consecutive shots, summarised so that one bad shot still shows."""

    first: float
    shot: float  #: the producer's number of the first
    count: int = 0
    lowest: float = math.inf
    lowest_flagged: float = math.inf
    linear_sum: float = 0.0
    linear_count: int = 0
    linear_low: float = math.inf
    linear_high: float = -math.inf

    def absorb(self, later: ShotRange) -> ShotRange:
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
        self.recent: deque[Plotted] = deque(maxlen=RECENT_SHOTS)
        self.groups: list[ShotRange] = []
        self.group_size = 1
        self._last = -math.inf

    def add(self, point: Plotted) -> None:
        score = point.physical
        # A late joiner hears of some shots twice.
        repeated = point.x <= self._last and any(point.x == seen.x for seen in self.recent)
        if repeated or math.isnan(score + point.x):
            return
        self._last = max(self._last, point.x)
        self.recent.append(point)
        single = ShotRange(point.x, point.shot, 1)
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
