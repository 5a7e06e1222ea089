"""The update when the operators arrive with the data: O(d⁴) a sample, in blocks."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from streamqt.checks import HERMITIAN_TOLERANCE, LARGEST
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.goodness.residuals import Whitened
from streamqt.estimation.gram import UNEVEN, Gram, tempered
from streamqt.estimation.updates.interface import Counts, Snapshot
from streamqt.kernels.dense import mirror, pack, row_dot
from streamqt.kernels.jit import brief_kernel
from streamqt.kernels.lanes import aligned_zeros, padded
from streamqt.kernels.recursive import add_rows
from streamqt.sampling import Spans

# Rows wait until there are this many, because J is updated far faster by blocks than row by row.
_BLOCK = 32
# A shot's samples are kept for the tests of its residuals, until there are more than either of these.
_KEPT_SAMPLES, _KEPT_BYTES = 2**16, 2**26


@brief_kernel
def pack_checked(values: np.ndarray, operators: np.ndarray, rows: np.ndarray) -> bool:
    """Fill in the operators' coordinates, and say whether all is finite and Hermitian."""
    bad, size, skew = 0, 0.0, 0.0
    for i in range(len(values)):
        bad += not abs(values[i]) <= LARGEST
        skew += pack(operators[i], rows[i])
        size += row_dot(rows, i, rows[i], rows.shape[1])
    # Stricter than the full check, which decides when this one says no.
    return bad == 0 and size <= LARGEST * LARGEST and 2 * skew * rows.size <= HERMITIAN_TOLERANCE**2 * size


@brief_kernel
def _log(
    values: np.ndarray,
    operators: np.ndarray,
    weights: np.ndarray,
    start: float,
    rows: np.ndarray,
    notes: np.ndarray,
    filled: int,
    sums: np.ndarray,
) -> int:
    """Log the samples that are not NaN from row `filled` on, and return the next free row.

    A row is the operator's coordinates over σ; its notes are y/σ, the sample's index and 1/σ². `sums`
    is b, and then Σ y²/σ² and the least and greatest weight.
    """
    unit = 1 / math.sqrt(math.sqrt(rows.shape[1]))
    for i in range(len(values)):
        if math.isnan(values[i]):
            continue
        row, given = rows[filled], operators[i]
        weight = weights[i if len(weights) > 1 else 0]
        scale = math.sqrt(weight)
        y = scale * (values[i] - given[-1] * unit)
        for j in range(len(row)):
            row[j] = part = scale * given[j]
            sums[j] += y * part
        sums[-3], sums[-2], sums[-1] = sums[-3] + y * y, min(sums[-2], weight), max(sums[-1], weight)
        notes[filled, 0], notes[filled, 1], notes[filled, 2] = y, start + i, weight
        filled += 1
    return filled


def _whitened(rows: np.ndarray, notes: np.ndarray) -> Whitened:
    """The logged samples in the order of their indices, with the gaps left open unless they are most."""
    values, indices, _ = notes.T
    if indices.max() >= 2 * len(rows):
        indices = np.argsort(np.argsort(indices, kind="stable"))
    places = indices.astype(np.intp)
    if np.array_equal(places, np.arange(len(rows))):
        return Whitened(rows, values.copy(), np.ones(len(rows)))
    length = places.max() + 1
    record = Whitened(np.zeros((length, rows.shape[1])), np.zeros(length), np.zeros(length))
    record.rows[places], record.values[places], record.weights[places] = rows, values, 1.0
    return record


def _evidence(
    summed: np.ndarray,
    waiting: int,
    rows: np.ndarray,
    notes: np.ndarray,
    sums: np.ndarray,
    used: int,
    given: bool,
    rcond: float,
) -> Evidence:
    matrix, size = summed, rows.shape[1]
    if sums[-1] > UNEVEN * sums[-2] and len(rows) == used:
        own = notes[:, 2]
        scales = np.sqrt(tempered(own, lambda weights: (rows.T * (weights / own)) @ rows, rcond) / own)
        if (scales < 1).any():
            rows, notes = rows * scales[:, None], np.column_stack([notes[:, 0] * scales, notes[:, 1:]])
            matrix, waiting = rows.T @ rows, 0
            sums = np.array([*notes[:, 0] @ rows, notes[:, 0] @ notes[:, 0], 0, 0])
    if waiting:
        add_rows(summed, matrix := aligned_zeros(*summed.shape), rows[-waiting:])
    mirror(matrix)
    matrix = np.ascontiguousarray(matrix[:size, :size])
    record = partial(_whitened, rows, notes) if 0 < used <= _most_kept(len(matrix)) else None
    return Evidence(Gram(matrix, rcond), 1.0, sums[:-3], sums.item(-3), used, used, given, record=record)


def _most_kept(size: int) -> int:
    return min(_KEPT_SAMPLES, _KEPT_BYTES // (8 * size))


class LiveShot:
    """The samples of one shot that came with their own operators.

    A snapshot costs nothing until it is read: it shares the log, whose rows are never written twice, and
    the sum over all but the waiting rows, which is then never changed in place.
    """

    labels: tuple[str, ...] | None = None

    def __init__(self, dim: int, rcond: float) -> None:
        self._rcond = rcond
        side = padded(dim * dim)
        self._matrix, self._sums = aligned_zeros(side, side), np.zeros(dim * dim + 3)
        self._sums[-2] = math.inf
        self._rows, self._notes = np.empty((0, dim * dim)), np.empty((0, 3))
        self._most = _most_kept(dim * dim)
        self._filled = self._waiting = self.used = self._duplicates = self._missing = 0
        self._matrix_shared = False
        self._snapshot: tuple[int, bool, Snapshot] | None = None
        self._seen = Spans()

    def reserve(self, count: int) -> None:
        """Make room in the log for `count` more rows. Past the limit, only the waiting rows stay in it."""
        if self._filled + count <= len(self._rows):
            return
        needed, drop = self._filled + count, 0
        if self.used + count <= self._most:
            length = min(max(4 * needed, 8 * len(self._rows)), self._most)
        else:
            drop = self._filled - self._waiting
            length = max(needed - drop, 2 * _BLOCK)
        old = self._rows[drop : self._filled], self._notes[drop : self._filled]
        self._filled -= drop
        self._rows, self._notes = np.empty((length, old[0].shape[1])), np.empty((length, 3))
        self._rows[: self._filled], self._notes[: self._filled] = old

    def add(self, values: np.ndarray, operators: np.ndarray, weights: np.ndarray, start: int) -> None:
        """Take in a checked chunk, with its operators as coordinates. NaN is a missing sample."""
        edges = self._seen.edges
        if len(values) <= _BLOCK and edges and edges[-1] == start:  # The usual case, by the shortest way.
            edges[-1] += len(values)
            return self._take(values, operators, weights, start)
        self._duplicates += len(values)
        for first, stop in self._seen.absent(start, start + len(values)):
            self._duplicates -= stop - first
            # A long chunk goes in by blocks if it would take the log past its limit.
            fits = self.used + stop - first <= self._most or self._filled + stop - first <= len(self._rows)
            step = stop - first if fits else _BLOCK
            for at in range(first, stop, step):
                part = slice(at - start, min(at + step, stop) - start)
                self._take(values[part], operators[part], weights[part] if len(weights) > 1 else weights, at)
        self._seen.add(start, start + len(values))

    def _take(self, values: np.ndarray, operators: np.ndarray, weights: np.ndarray, start: int) -> None:
        count = len(values)
        self.reserve(count)
        before = self._filled
        self._filled = _log(
            values, operators, weights, float(start), self._rows, self._notes, before, self._sums
        )
        self._waiting += self._filled - before
        if self._waiting >= _BLOCK:
            target = aligned_zeros(*self._matrix.shape) if self._matrix_shared else self._matrix
            add_rows(self._matrix, target, self._rows[self._filled - self._waiting : self._filled])
            self._matrix, self._waiting, self._matrix_shared = target, 0, False
        self.used += self._filled - before
        self._missing += count - (self._filled - before)

    def counts(self) -> Counts:
        return Counts(self.used, self._duplicates, missing=self._missing)

    @property
    def square_sum(self) -> float:
        return self._sums.item(-3)

    @property
    def taken(self) -> int:
        return self.used

    count = taken

    def additive(self, noise_given: bool) -> bool:
        return self._sums.item(-1) <= UNEVEN * self._sums.item(-2)

    def admits(self, values: np.ndarray, weights: np.ndarray, start: int) -> bool:
        """Whether it would still be additive with this chunk."""
        return bool(max(self._sums[-1], weights.max()) <= UNEVEN * min(self._sums[-2], weights.min()))

    def tabled(self) -> None:
        return None

    def sums(self) -> tuple[np.ndarray, np.ndarray] | None:
        whole = not self._waiting and len(self._matrix) == self._rows.shape[1]
        return (self._matrix, self._sums[:-3]) if whole else None

    def since(self, taken: int) -> tuple[np.ndarray, np.ndarray] | None:
        first, stop = self._filled - (self.used - taken), self._filled
        return None if first < 0 else (self._rows[first:stop], self._notes[first:stop, 0].copy())

    def reached(self, taken: int, indices: range) -> tuple[np.ndarray, np.ndarray]:
        new = self._notes[self._filled - (self.used - taken) : self._filled, 1]
        after = taken + np.searchsorted(new, np.arange(indices.start, indices.stop), side="right")
        return after, after

    def snapshot(self, noise_given: bool) -> Snapshot:
        if self._snapshot is None or self._snapshot[:2] != (self.used, noise_given):
            log = (
                self._matrix,
                self._waiting,
                self._rows[: self._filled],
                self._notes[: self._filled],
                self._sums.copy(),
            )
            made = Snapshot(partial(_evidence, *log, self.used, noise_given, self._rcond))
            self._snapshot, self._matrix_shared = (self.used, noise_given, made), True
        return self._snapshot[2]

    def evidence(self, noise_given: bool) -> Evidence:
        return self.snapshot(noise_given)()
