"""What all estimators of one plan share: J and its factorisation for the first n samples."""

from __future__ import annotations

import math
import threading
from collections import OrderedDict
from weakref import WeakKeyDictionary

import numpy as np

from streamqt.estimation.evidence import empty_gram
from streamqt.estimation.gram import Gram
from streamqt.estimation.solvers.splitting import GEARS, proximal_map
from streamqt.kernels.dense import mirror, touch
from streamqt.kernels.jit import add_outer_products
from streamqt.plan import Plan

_BLOCK = 2048
_CACHE_BYTES = 2**20


class Prefixes:
    """Checkpoints at regular sample counts, kept for good, and the other counts most recently asked for.

    An entry is always built from the checkpoint before it, so a result never depends on what was cached.
    """

    def __init__(self, plan: Plan, rcond: float) -> None:
        # No reference to the plan itself, which would keep it alive.
        self.rows, self.first, self.rcond = plan.coordinates, plan.first_sample, rcond
        self.traces = self.rows[:, -1] / math.sqrt(plan.dim)
        entry_bytes = 28 * plan.dim**4
        self.capacity = min(max(200_000_000 // entry_bytes, min(24, 800_000_000 // entry_bytes), 2), 4000)
        self.spacing = 100 * math.ceil(len(plan) / 100 / max(self.capacity * 5 // 6, 1))
        self.capacity = max(self.capacity - len(plan) // self.spacing, 2)
        self._checkpoints = {0: empty_gram(plan.dim, rcond)}
        self._recent: OrderedDict[int, Gram] = OrderedDict()
        self._lock = threading.Lock()
        self._evictions = 0

    def is_checkpoint(self, stop: int) -> bool:
        return stop % self.spacing == 0 or stop == len(self.rows)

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
        if isinstance(found, Gram):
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

    def prepare(self, chunk: int) -> None:
        """Factorise J at the checkpoints, and at as many multiples of `chunk` as the cache holds."""
        length = len(self.rows)
        between = [stop for stop in range(chunk, length, chunk) if not self.is_checkpoint(stop)]
        # The earliest come first: they are rank deficient, and cost the most.
        for stop in sorted({*range(0, length, self.spacing), *between[: self.capacity], length}):
            if stop > self.first:
                gram = self.gram(stop)
                gram.factors.element_spreads()
                gram.factors.eigenvalues()
                if gram.factors.complete:
                    for gear in range(len(GEARS) if stop == length else 1):
                        proximal_map(gram, gear)

    def anticipate(self, start: int, count: int) -> None:
        """Fetch the operators of a chunk and the factors after it, if the processor's cache can hold them."""
        size = self.rows.shape[1]
        if 8 * size * (size + count) <= _CACHE_BYTES:
            stop = min(start + count, len(self.rows))
            gram = self._checkpoints.get(stop) or self._recent.get(stop)
            if isinstance(gram, Gram) and (factors := gram.known_factors):
                touch(factors.root, 0, size, factors.triangular)
            touch(self.rows, start, stop, False)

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


_SHARED: WeakKeyDictionary[Plan, dict[float, Prefixes]] = WeakKeyDictionary()


def prefixes_of(plan: Plan, rcond: float) -> Prefixes:
    known = _SHARED.setdefault(plan, {})
    return known.get(rcond) or known.setdefault(rcond, Prefixes(plan, rcond))
