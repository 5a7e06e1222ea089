"""When samples are taken, and which of them have come: the one home of sample arithmetic."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from typing import NamedTuple

import numpy as np

# In samples. It keeps a sample that falls on model time 0 but for rounding.
_ROUNDING = 1e-6


class Grid(NamedTuple):
    """Sample i is taken i / sample_rate_hz after the trigger, at model time `time_origin_s` plus that.

    The controls start at model time 0, and samples before that carry no weight.
    """

    samples: int
    sample_rate_hz: float
    time_origin_s: float = 0.0

    @property
    def first(self) -> int:
        """The first sample at or after model time 0; `samples` if there is none."""
        return math.ceil(min(max(-self.time_origin_s * self.sample_rate_hz - _ROUNDING, 0), self.samples))

    @property
    def lead(self) -> int:
        """How many sample times lie between model time 0 and sample 0, in a record that starts late."""
        return max(math.floor(self.time_origin_s * self.sample_rate_hz + _ROUNDING), 0)

    @property
    def times_s(self) -> np.ndarray:
        """The model time of each sample."""
        return self.time_origin_s + np.arange(self.samples) / self.sample_rate_hz

    @property
    def end_s(self) -> float:
        """The model time of the last sample."""
        return self.time_origin_s + (self.samples - 1) / self.sample_rate_hz


class Spans:
    """A set of integers, as the sorted edges of half-open intervals."""

    def __init__(self, edges: list[int] | None = None) -> None:
        self.edges = list(edges or ())

    def __len__(self) -> int:
        return len(self.edges) // 2

    def __contains__(self, index: int) -> bool:
        return bisect_right(self.edges, index) % 2 == 1

    def absent(self, start: int, stop: int) -> list[tuple[int, int]]:
        """The parts of [start, stop) that are not in the set."""
        low, high = bisect_right(self.edges, start), bisect_left(self.edges, stop)
        cuts = [start, *self.edges[low:high], stop][low % 2 :]
        return list(zip(cuts[::2], cuts[1::2], strict=False))

    def add(self, start: int, stop: int) -> None:
        low, high = bisect_left(self.edges, start), bisect_right(self.edges, stop)
        self.edges[low:high] = [start] * (1 - low % 2) + [stop] * (1 - high % 2)
