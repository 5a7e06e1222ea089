"""Sparse sets of indices, and sparse tables of rows, that cost memory only for what they hold."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from dataclasses import dataclass

import numpy as np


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


@dataclass
class Usage:
    """The bytes that several tables hold between them."""

    nbytes: int = 0


class Table:
    """Rows by index, held as the blocks they came in. Newer rows replace older ones."""

    _BLOCK_OVERHEAD = 256

    def __init__(self, usage: Usage) -> None:
        self.starts: list[int] = []
        self.blocks: list[np.ndarray] = []
        self.rows = 0
        self._usage = usage

    def _overlapping(self, start: int, stop: int) -> slice:
        low = bisect_right(self.starts, start)
        if low and self.starts[low - 1] + len(self.blocks[low - 1]) > start:
            low -= 1
        return slice(low, bisect_left(self.starts, stop))

    def find(self, start: int, stop: int) -> list[tuple[int, np.ndarray]]:
        """(first index, rows) of each stretch held within [start, stop)."""
        within = self._overlapping(start, stop)
        return [
            (max(first, start), block[max(start - first, 0) : stop - first])
            for first, block in zip(self.starts[within], self.blocks[within], strict=True)
        ]

    def _replace(self, start: int, stop: int, new: list[tuple[int, np.ndarray]]) -> None:
        within = self._overlapping(start, stop)
        old = self.blocks[within]
        if old:
            first, last = self.starts[within.start], self.starts[within.stop - 1]
            if first < start:
                new = [(first, _detached(old[0][: start - first])), *new]
            if last + len(old[-1]) > stop:
                new = [*new, (stop, _detached(old[-1][stop - last :]))]
        self.starts[within] = [index for index, _ in new]
        self.blocks[within] = kept = [block for _, block in new]
        self.rows += sum(map(len, kept)) - sum(map(len, old))
        self._usage.nbytes += sum(block.nbytes + self._BLOCK_OVERHEAD for block in kept)
        self._usage.nbytes -= sum(block.nbytes + self._BLOCK_OVERHEAD for block in old)

    def put(self, start: int, rows: np.ndarray) -> None:
        self._replace(start, start + len(rows), [(start, rows)])

    def remove(self, start: int, stop: int) -> None:
        self._replace(start, stop, [])

    def clear(self) -> None:
        self._replace(0, 2**64, [])


def _detached(rows: np.ndarray) -> np.ndarray:
    """Copy a view that would keep more than twice its size alive."""
    base = rows.base
    return rows.copy() if isinstance(base, np.ndarray) and base.nbytes > 2 * rows.nbytes else rows
