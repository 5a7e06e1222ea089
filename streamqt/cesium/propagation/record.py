"""What a propagator is asked for and what it returns."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

Progress = Callable[[float], None]

_SNAPSHOT_STRIDE = 50
_SNAPSHOT_BYTES = 24e6


@dataclass(frozen=True)
class Clock:
    """Sample i is taken at model time `origin_s + i / rate_hz`, and the dynamics start at time 0."""

    samples: int
    rate_hz: float
    origin_s: float = 0.0

    @property
    def first(self) -> int:
        """The first sample at or after time 0, forgiving a rounding error."""
        return min(self.samples, max(0, math.ceil(-self.origin_s * self.rate_hz - 1e-6)))

    @property
    def times(self) -> np.ndarray:
        return self.origin_s + np.arange(self.samples) / self.rate_hz

    @property
    def end_s(self) -> float:
        """The time of the last sample."""
        return self.origin_s + (self.samples - 1) / self.rate_hz

    def snapshots(self, dim: int) -> np.ndarray:
        """The samples at which a plan keeps the whole map: ends of round chunks, and the last."""
        room = max(1, int(_SNAPSHOT_BYTES / (8 * dim**4)))
        scale = 1
        while True:
            for factor in (1, 2, 4):
                stride = _SNAPSHOT_STRIDE * scale * factor
                if self.samples <= stride * room:
                    ends = np.append(np.arange(stride - 1, self.samples - 1, stride), self.samples - 1)
                    return ends[ends >= self.first]
            scale *= 10


class Record(NamedTuple):
    """`rows[i]` = (O| V(t_i) X for the initial columns X, zero before time 0; `states[k]` = V(t) X."""

    rows: np.ndarray
    states: np.ndarray


def share(progress: Progress | None, index: int, count: int) -> Progress | None:
    """Report the progress of one of `count` equal parts."""
    return None if progress is None else lambda done: progress((index + done) / count)
