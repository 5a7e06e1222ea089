"""When samples are taken, and which of them have come: the one home of sample arithmetic."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamqt.errors import InputError

# In samples. It keeps a sample that falls on model time 0 but for rounding.
_ROUNDING = 1e-6
# How far a sample may be from its place, in samples. A signal that turns by half a radian a sample is then
# off by 0.1 %.
TOLERANCE = 0.002


@dataclass(frozen=True, eq=False)
class Record:
    """One shot on a grid: `values[k]` is sample `start + k`, in volts, and NaN where it is missing.

    notes: what was done to the samples, or assumed about them.
    noise_scale: σ of these values over σ of the instrument's samples; below 1 where those were averaged.
    """

    values: np.ndarray
    start: int = 0
    notes: tuple[str, ...] = ()
    noise_scale: float = 1.0

    def runs(self) -> Iterator[tuple[int, np.ndarray]]:
        """(start, values) of each unbroken stretch."""
        edges = np.flatnonzero(np.diff(np.isfinite(self.values), prepend=False, append=False))
        for first, last in edges.reshape(-1, 2).tolist():
            yield self.start + first, self.values[first:last]

    def on(self, samples: int) -> np.ndarray:
        """(samples,) the values from sample 0 on."""
        padded = np.full(samples, np.nan, np.result_type(self.values, float))
        kept = self.values[: max(samples - self.start, 0)]
        padded[self.start : self.start + len(kept)] = kept
        return padded


def block_average(values: np.ndarray, count: int, clip: tuple[float, float] | None = None) -> np.ndarray:
    """The mean of each `count` samples, which stands for the time at their centre. A remainder is dropped.

    A mean that includes a missing sample is missing, and one that includes a clipped sample is clipped.
    """
    blocks = values[: len(values) // count * count].reshape(-1, count)
    if np.iscomplexobj(blocks):
        return block_average(values.real, count, clip) + 1j * block_average(values.imag, count, clip)
    if clip is None:
        return blocks.mean(1)
    low, high = clip
    return np.where((blocks <= low).any(1), low, np.where((blocks >= high).any(1), high, blocks.mean(1)))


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

    def __str__(self) -> str:
        return f"{self.samples} samples at {self.sample_rate_hz:.9g} Hz from {self.time_origin_s:.9g} s"

    def record(self, slots: np.ndarray, values: np.ndarray) -> Record:
        """The Record that has `values` at the rising indices `slots`, as far as they are on this grid."""
        known = np.isfinite(values) & (slots >= 0) & (slots < self.samples)
        if not known.any():
            raise InputError("none of its samples within the plan's time is a number")
        slots = slots[known].astype(np.intp)
        placed = np.full(slots[-1] - slots[0] + 1, np.nan, np.result_type(values, float))
        placed[slots - slots[0]] = values[known]
        return Record(placed, int(slots[0]))

    def pick(self, values: np.ndarray, start_s: float, interval_s: float) -> Record | None:
        """Those of a trace's own samples that fall on this grid, or None if its clock does not match.

        `values[k]` was taken `start_s + k * interval_s` after the trigger. Of a faster trace one sample in
        several is used, and a slower one leaves gaps.
        """
        first, step = start_s * self.sample_rate_hz, interval_s * self.sample_rate_hz
        if step > 1 + TOLERANCE:
            stop = min(len(values), math.ceil((self.samples - first) / step))
            picks = np.arange(max(0, math.floor(-first / step)), stop)
            slots = np.rint(first + picks * step)
        else:
            slots = np.arange(self.samples)
            picks = np.rint((slots - first) / step)
            inside = (picks >= 0) & (picks < len(values))
            slots, picks = slots[inside], picks[inside].astype(np.intp)
        if not len(picks) or np.abs(first + picks * step - slots).max() > TOLERANCE:
            return None
        return self.record(slots, values[picks])

    def mismatch(self, start_s: float, interval_s: float) -> str:
        """Why `pick` gave None."""
        rate, ratio = self.sample_rate_hz, 1 / (interval_s * self.sample_rate_hz)
        whole = ratio >= 0.999 and abs(ratio - round(ratio)) <= 1e-7 * ratio
        if abs(1 / ratio - 1) * self.samples > TOLERANCE and not whole:
            return f"it is sampled at {1 / interval_s:.9g} Hz and the plan at {rate:.9g} Hz"
        offset = (start_s + interval_s / 2) % interval_s - interval_s / 2
        return f"its samples fall {offset:+.4g} s from the plan's"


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
