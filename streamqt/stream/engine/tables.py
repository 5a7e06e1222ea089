"""Sparse tables of rows, which cost memory only for what they hold."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from dataclasses import dataclass

import numpy as np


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
