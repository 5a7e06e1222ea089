"""What all shots of one plan share: its rows, J and its factors for the first n of them, and the gains."""

from __future__ import annotations

import math
import threading
from collections import OrderedDict

import numpy as np

from streamqt.estimation.evidence import empty_gram
from streamqt.estimation.gram import Factors, Gram
from streamqt.estimation.solvers.splitting import GEARS, proximal_map
from streamqt.estimation.updates.causal import Transform, fits_a_table, row_starts, trace_rows
from streamqt.estimation.updates.gains import LEAST_RCOND, GainTable
from streamqt.kernels.dense import mirror, touch
from streamqt.kernels.jit import add_outer_products
from streamqt.kernels.turns import turn_back, turn_values
from streamqt.plan import Plan

_BLOCK = 2048
_CACHE_BYTES = 2**20
# The largest table of gains, as samples × d⁴ and in bytes. It takes about a second to fill.
_TABLE_WORK, _TABLE_BYTES = 1e10, 2**27


class Grams:
    """J at regular checkpoints, kept for good once asked for, and at the other rows most recently asked for.

    An entry is always summed from checkpoint to checkpoint, so a result never depends on what was cached.
    """

    def __init__(self, rows: np.ndarray, first: int, rcond: float) -> None:
        self.rows, self.first, self.rcond, self.length = rows, first, rcond, len(rows)
        entry_bytes = 28 * rows.shape[1] ** 2
        self.capacity = min(max(200_000_000 // entry_bytes, min(24, 800_000_000 // entry_bytes), 2), 4000)
        checkpoints = min(max(self.capacity * 5 // 6, 1), max(75_000_000 // entry_bytes, 40))
        self.spacing = 100 * math.ceil(len(rows) / 100 / checkpoints)
        self.capacity = max(self.capacity - len(rows) // self.spacing, 2)
        self._checkpoints = {0: empty_gram(math.isqrt(rows.shape[1]), rcond)}
        self._recent: OrderedDict[int, Gram] = OrderedDict()
        self._lock = threading.Lock()
        self._evictions = 0

    def of_used(self, count: int) -> Gram:
        return self.gram(self.first + count)

    def is_checkpoint(self, stop: int) -> bool:
        return stop % self.spacing == 0 or stop == self.length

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
        """Σ o oᵀ over the rows before `stop`."""
        found = self._checkpoints.get(stop) or self._recall(stop)
        if found is not None:
            return found
        base = (stop - 1) // self.spacing * self.spacing
        known = max(at for at in list(self._checkpoints) if at <= base)
        # An entry between checkpoints keeps the one before it, for its neighbours.
        if known < base and not self.is_checkpoint(stop):
            self.gram(known := base)
        matrix = self._checkpoints[known].matrix.copy()
        for start in range(known, stop, self.spacing):
            add_outer_products(matrix, self.rows[max(start, self.first) : min(start + self.spacing, stop)])
        mirror(matrix)
        gram = Gram(matrix, self.rcond)
        if self.is_checkpoint(stop):
            return self._checkpoints.setdefault(stop, gram)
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
        if len(other) < np.count_nonzero(weights[start:]) and 2 * weights.sum() >= len(weights) - self.first:
            whole, lost = self.gram(len(weights)), self._weighted_sum(1 - weights, self.first)
            # Subtracting most of J would leave rounding errors that pass for information.
            if lost.diagonal()[:-1].sum() <= whole.size / 2:
                return Gram(np.subtract(whole.matrix, lost, out=lost), self.rcond)
        return Gram(self.gram(start).matrix + self._weighted_sum(weights, start), self.rcond)


class Tables:
    """Those of one plan. They hold no reference to the plan itself, which would keep that alive.

    A sample has one real row, or two with `iq`: `starts` gives the first, and `length` is their number.
    active: how many samples carry weight.
    parts: for each, its first sample in use, its end, the samples in use before it, the row of that first
        sample, the rows to a sample, and its detector's offset, limits and gain.
    fixed: whether the rows of samples that come in order with a given σ are known beforehand. A filter's
        noise and a varying gain need the data. Without σ, so do the weights of joined parts.
    rows, grams, gains, transform: those rows, their J, their Kalman gains, and how samples become rows.
    """

    def __init__(self, plan: Plan, rcond: float) -> None:
        self.rcond, self.starts, self.traces = rcond, row_starts(plan), trace_rows(plan)
        self.first, self.length = int(self.starts[plan.first_sample]), int(self.starts[-1])
        parts, before = [], 0
        for part, place in zip(plan.parts, plan.slices, strict=True):
            first, detector = place.start + part.first_sample, part.detector
            chain = detector.offset, *(detector.clip or (-math.inf, math.inf)), detector.gain
            parts.append([first, place.stop, before, self.starts[first], 1 + part.iq, *chain])
            before += place.stop - first
        self.active = before
        self.parts, self.no_sums = np.array(parts, float), np.zeros(plan.dim**2)
        self.fixed = not (plan.coloured or any(plan.distinct_spreads)) and fits_a_table(plan)
        self.fixed_without_sigma = self.fixed and len(parts) == 1
        self.transform = Transform(plan) if self.fixed and not plan.plain else None
        self.rows = self.transform.rows if self.transform else plan.coordinates
        self.grams, rows = Grams(self.rows, self.first, rcond), self.rows[self.first :]
        small = rows.size * plan.dim**2 <= _TABLE_WORK and rows.nbytes <= _TABLE_BYTES
        tabled = self.fixed and small and rcond >= LEAST_RCOND
        self.gains = GainTable(rows, rcond, self.grams.of_used) if tabled else None

    def prepare(self, chunk: int) -> None:
        """Fill the table of gains, and factorise J at the checkpoints and wherever else that will not do."""
        grams, length, table = self.grams, self.length, self.gains
        stops = self.starts[chunk::chunk].tolist()
        between = [stop for stop in stops if stop > self.first and not grams.is_checkpoint(stop)]
        if transform := self.transform:  # Only such a plan needs these kernels compiled.
            turn_values(transform.taps, transform.turns, np.empty(0), np.empty((3, 1)), 0, 0)
            turn_back(np.empty((0, 1)), transform.turns)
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
        size, last = self.rows.shape[1], len(self.starts) - 1
        start, stop = self.starts.item(start), self.starts.item(min(start + count, last))
        if self.fixed and 8 * size * (size + stop - start) <= _CACHE_BYTES:
            if factors := self.grams.known_factors(stop):
                touch(factors.root, 0, size, factors.triangular)
            elif self.gains is not None:
                self.gains.anticipate(start - self.first, stop - self.first)
            touch(self.rows, start, stop, False)


def tables_of(plan: Plan, rcond: float) -> Tables:
    return plan.derived((Tables, rcond), lambda: Tables(plan, rcond))
