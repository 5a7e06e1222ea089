"""One line of the results, and the timing that fills it."""

from __future__ import annotations

import gc
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

HEADER = ("Work", "streamqt", "Peer", "Ratio", "Target")
_PREFIXES = {
    "s": ((1e-6, "µs"), (1e-3, "ms"), (1, "s")),
    "S/s": ((1, "S/s"), (1e3, "kS/s"), (1e6, "MS/s")),
}


def figure(values: Sequence[float] | float, unit: str) -> str:
    """The median, with the quartiles where there are enough values."""
    low, median, high = np.percentile(values, [25, 50, 75])
    choices = _PREFIXES.get(unit, ((1, unit),))
    size, name = max((choice for choice in choices if choice[0] <= median), default=choices[0])
    text = f"{digits(median / size)} {name}".strip()
    return text if np.size(values) < 3 else f"{text} ({digits(low / size)}–{digits(high / size)})"


def digits(value: float) -> str:
    return f"{value:,.0f}" if value >= 99.95 or value == int(value) else f"{value:#.3g}"


@dataclass(frozen=True)
class Row:
    """`target` bounds the ratio from below, or from above if `at_most`. With no peer it bounds `ours`.

    label: its name in the picture, as "ours\\npeer". headline: its name in the README's table.
    """

    work: str
    ours: Sequence[float] | float
    unit: str
    peer: str = ""
    theirs: Sequence[float] | float | None = None
    target: float | None = None
    at_most: bool = False
    label: str = ""
    headline: str = ""

    @property
    def ratio(self) -> float:
        """How many times faster we are; with `at_most`, how many times longer we take."""
        ours = float(np.median(self.ours))
        if self.theirs is None:
            return ours
        ratio = ours / float(np.median(self.theirs))
        return 1 / ratio if self.unit == "s" and not self.at_most else ratio

    @property
    def met(self) -> bool:
        return self.target is None or (
            self.ratio <= self.target if self.at_most else self.ratio >= self.target
        )

    def cells(self) -> list[str]:
        compared, target = self.theirs is not None, ""
        if self.target is not None:
            bound = f"{self.target:g}×" if compared else figure(self.target, self.unit)
            target = f"{'≤' if self.at_most else '≥'} {bound}: {'met' if self.met else '**missed**'}"
        peer = self.peer if self.theirs is None else f"{self.peer}: {figure(self.theirs, self.unit)}"
        return [self.work, figure(self.ours, self.unit), peer, f"{digits(self.ratio)}×" * compared, target]


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def side_by_side(*works: Callable[[], object], rounds: int, burst: int = 1) -> list[list[float]]:
    """Time each in turn, so that a machine that changes speed does so for all. Each is first run untimed."""
    for work in works:
        work()
    gc.collect()
    times: list[list[float]] = [[] for _ in works]
    for _ in range(rounds):
        for work, found in zip(works, times, strict=True):
            found += [seconds(work) for _ in range(burst)]
    return times


def rates(samples: int, times: Sequence[float]) -> list[float]:
    return [samples / each for each in times]
