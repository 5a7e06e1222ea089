"""What all estimators of one plan share: J and its factors for the first n samples, and the gains."""

from __future__ import annotations

import math
import threading
from collections import OrderedDict

import numpy as np

from streamqt.estimation.evidence import empty_gram
from streamqt.estimation.gram import Factors, Gram
from streamqt.estimation.solvers.splitting import GEARS, proximal_map
from streamqt.estimation.updates.gains import LEAST_RCOND, GainTable
from streamqt.kernels.dense import mirror, touch
from streamqt.kernels.jit import add_outer_products
from streamqt.plan import Plan

_BLOCK = 2048
_CACHE_BYTES = 2**20
# The largest table of gains, as samples × d⁴ and in bytes. It takes about a second to fill.
_TABLE_WORK, _TABLE_BYTES = 1e10, 2**27


class Grams:
    """J at regular checkpoints, kept for good, and at the other sample counts most recently asked for.

    An entry is always built from the checkpoint before it, so a result never depends on what was cached.
    """

    def __init__(self, plan: Plan, rcond: float) -> None:
        self.rows, self.first, self.rcond = plan.coordinates, plan.first_sample, rcond
        self.length = len(plan)
        entry_bytes = 28 * plan.dim**4
        self.capacity = min(max(200_000_000 // entry_bytes, min(24, 800_000_000 // entry_bytes), 2), 4000)
        checkpoints = min(max(self.capacity * 5 // 6, 1), max(75_000_000 // entry_bytes, 40))
        self.spacing = 100 * math.ceil(len(plan) / 100 / checkpoints)
        self.capacity = max(self.capacity - len(plan) // self.spacing, 2)
        self._checkpoints = {0: empty_gram(plan.dim, rcond)}
        self._recent: OrderedDict[int, Gram] = OrderedDict()
        self._lock = threading.Lock()
        self._evictions = 0

    def of_used(self, count: int) -> Gram:
        return self.gram(self.first + count)

    def is_checkpoint(self, stop: int) -> bool:
        return stop % self.spacing == 0 or stop == self.length

    def extended(self, gram: Gram, rows: np.ndarray) -> Gram:
        matrix = gram.matrix.copy()
        add_outer_products(matrix, rows)
        mirror(matrix)
        return Gram(matrix, self.rcond)

    def _recall(self, stop: int) -> Gram | None:
        with self._lock:
            if (entry := self._recent.get(stop)) is not None:
                self._recent.move_to_end(stop)
            return entry

    def _remember(self, stop: int, entry: Gram) -> None:
        with self._lock:
            self._recent[stop] = entry
            if len(self._recent) > self.capacity:
                # Shots cycle through their counts, so the oldest entry is the one wanted next. Dropping the
                # highest count keeps the early ones, whose factors cost the most. The oldest still goes now
                # and then, so that the cache follows a change of chunk length.
                self._evictions += 1
                later = max(count for count in self._recent if count != stop)
                del self._recent[later if self._evictions % 16 else next(iter(self._recent))]

    def gram(self, stop: int) -> Gram:
        """Σ o oᵀ over the samples before `stop`."""
        found = self._checkpoints.get(stop) or self._recall(stop)
        if found is not None:
            return found
        gram = self._checkpoints[0]
        for start in range(0, stop, self.spacing):
            end = min(start + self.spacing, stop)
            gram = self._checkpoints.get(end) or self.extended(gram, self.rows[max(start, self.first) : end])
            if self.is_checkpoint(end):
                gram = self._checkpoints.setdefault(end, gram)
        if not self.is_checkpoint(stop):
            self._remember(stop, gram)
        return gram

    def known_factors(self, stop: int) -> Factors | None:
        gram = self._checkpoints.get(stop) or self._recent.get(stop)
        return None if gram is None else gram.known_factors

    def _weighted_sum(self, weights: np.ndarray, start: int) -> np.ndarray:
        matrix = np.zeros((self.rows.shape[1],) * 2)
        used = start + np.flatnonzero(weights[start:])
        for at in range(0, len(used), _BLOCK):
            block = used[at : at + _BLOCK]
            rows = self.rows[block]
            rows *= np.sqrt(weights[block, None])
            add_outer_products(matrix, rows)
        mirror(matrix)
        return matrix

    def weighted_gram(self, weights: np.ndarray) -> Gram:
        """Σ w o oᵀ for weights from 0 to 1, by the shorter way from a sum that is known."""
        other = self.first + np.flatnonzero(weights[self.first :] != 1)
        start = (int(other[0]) if len(other) else len(weights)) // self.spacing * self.spacing
        if len(other) < np.count_nonzero(weights[start:]):
            whole, lost = self.gram(len(weights)), self._weighted_sum(1 - weights, self.first)
            # Subtracting most of J would leave rounding errors that pass for information.
            if lost.diagonal()[:-1].sum() <= whole.size / 2:
                return Gram(np.subtract(whole.matrix, lost, out=lost), self.rcond)
        return Gram(self.gram(start).matrix + self._weighted_sum(weights, start), self.rcond)


class Prefixes:
    """J and the gains of one plan. It has no reference to the plan itself, which would keep that alive."""

    def __init__(self, plan: Plan, rcond: float) -> None:
        self.rows, self.first, self.length, self.rcond = plan.coordinates, plan.first_sample, len(plan), rcond
        self.traces = self.rows[:, -1] / math.sqrt(plan.dim)
        self.grams, rows = Grams(plan, rcond), self.rows[self.first :]
        small = rows.size * plan.dim**2 <= _TABLE_WORK and rows.nbytes <= _TABLE_BYTES
        self.table = GainTable(rows, rcond, self.grams.of_used) if small and rcond >= LEAST_RCOND else None

    def prepare(self, chunk: int) -> None:
        """Fill the table, and factorise J at the checkpoints and wherever else the table will not do."""
        grams, length, table = self.grams, self.length, self.table
        between = [
            stop
            for stop in range(chunk, length, chunk)
            if stop > self.first and not grams.is_checkpoint(stop)
        ]
        if table is not None:
            table.find(length - self.first)
            between = [stop for stop in between if table.factors(stop - self.first) is None]
        # The earliest come first: they are rank deficient, and cost the most.
        for stop in sorted({*range(0, length, grams.spacing), *between[: grams.capacity], length}):
            if stop > self.first:
                gram = grams.gram(stop)
                gram.factors.element_spreads()
                gram.factors.eigenvalues()
                if gram.factors.complete:
                    for gear in range(len(GEARS) if stop == length else 1):
                        proximal_map(gram, gear)

    def anticipate(self, start: int, count: int) -> None:
        """Fetch the operators of a chunk and the factors after it, if the processor's cache can hold them."""
        size = self.rows.shape[1]
        if 8 * size * (size + count) <= _CACHE_BYTES:
            stop = min(start + count, self.length)
            if factors := self.grams.known_factors(stop):
                touch(factors.root, 0, size, factors.triangular)
            elif self.table is not None:
                self.table.anticipate(start - self.first, stop - self.first)
            touch(self.rows, start, stop, False)


def prefixes_of(plan: Plan, rcond: float) -> Prefixes:
    return plan.derived((Prefixes, rcond), lambda: Prefixes(plan, rcond))
