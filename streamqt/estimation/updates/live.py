"""The update when the operators arrive with the data: O(d⁴) a sample, in blocks."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from streamqt.checks import HERMITIAN_TOLERANCE, LARGEST
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.gram import Gram
from streamqt.estimation.misfit import Whitened
from streamqt.estimation.updates.interface import Counts
from streamqt.kernels.dense import mirror, pack
from streamqt.kernels.jit import add_outer_products, brief_kernel, kernel
from streamqt.sampling import Spans

# Rows wait until there are this many, because BLAS updates J far faster by blocks than row by row.
_BLOCK = 64
# A shot's samples are kept for the tests of its residuals, until there are more than either of these.
_KEPT_SAMPLES, _KEPT_BYTES = 2**16, 2**26


@brief_kernel
def _acceptable(values: np.ndarray, parts: np.ndarray, operators: np.ndarray) -> bool:
    """Whether all is finite and Hermitian. `parts` is the operators as a flat real array."""
    bad = 0
    for i in range(len(values)):
        bad += not abs(values[i]) <= LARGEST
    size = 0.0
    for i in range(len(parts)):
        size += parts[i] * parts[i]
    skew = 0.0
    for i in range(len(operators)):
        for j in range(operators.shape[1]):
            for k in range(j + 1):
                below, above = operators[i, j, k], operators[i, k, j]
                real, imaginary = below.real - above.real, below.imag + above.imag
                skew += real * real + imaginary * imaginary
    # Stricter than the full check, which decides when this one says no.
    return bad == 0 and size <= LARGEST * LARGEST and skew * len(parts) <= HERMITIAN_TOLERANCE**2 * size


@kernel
def _absorb(
    values: np.ndarray,
    operators: np.ndarray,
    weights: np.ndarray,
    start: float,
    rows: np.ndarray,
    notes: np.ndarray,
    filled: int,
    matrix: np.ndarray,
    sums: np.ndarray,
) -> int:
    """Log the samples that are not NaN from row `filled` on, and return the next free row.

    A row is the operator's coordinates over σ; its notes are y/σ and the sample's index. `sums` is b, and
    then Σ y²/σ². Each block of rows goes into `matrix` when it is full.
    """
    for i in range(len(values)):
        if math.isnan(values[i]):
            continue
        row = rows[filled]
        pack(operators[i], row)
        scale = math.sqrt(weights[i if len(weights) > 1 else 0])
        y = scale * (values[i] - row[-1] / math.sqrt(operators.shape[1]))
        for j in range(len(row)):
            row[j] *= scale
            sums[j] += y * row[j]
        sums[-1] += y * y
        notes[filled, 0], notes[filled, 1] = y, start + i
        filled += 1
        if filled % _BLOCK == 0:
            add_outer_products(matrix, rows[filled - _BLOCK : filled])
    return filled


def acceptable(values: np.ndarray, operators: np.ndarray) -> bool:
    return _acceptable(values, operators.reshape(-1).view(float), operators)


def _whole(blocks: np.ndarray, waiting: np.ndarray) -> np.ndarray:
    # The waiting rows go into a copy, so that asking for an estimate never changes later rounding.
    matrix = blocks.copy()
    add_outer_products(matrix, waiting)
    mirror(matrix)
    return matrix


def _whitened(rows: np.ndarray, notes: np.ndarray) -> Whitened:
    """The logged samples in the order of their indices, with the gaps left open unless they are most."""
    values, indices = notes.T
    if indices.max() >= 2 * len(rows):
        indices = np.argsort(np.argsort(indices, kind="stable"))
    places = indices.astype(np.intp)
    if np.array_equal(places, np.arange(len(rows))):
        return Whitened(rows, values.copy(), np.ones(len(rows)))
    length = places.max() + 1
    record = Whitened(np.zeros((length, rows.shape[1])), np.zeros(length), np.zeros(length))
    record.rows[places], record.values[places], record.weights[places] = rows, values, 1.0
    return record


class LiveShot:
    """The samples of one shot that came with their own operators.

    A snapshot costs nothing until its J is read: it shares the log, whose rows are never written twice, and
    the sum over the full blocks, which is copied before it next changes.
    """

    def __init__(self, dim: int, rcond: float) -> None:
        self._dim, self._rcond = dim, rcond
        self._matrix, self._sums = np.zeros((dim * dim, dim * dim)), np.zeros(dim * dim + 1)
        self._rows, self._notes = np.empty((0, dim * dim)), np.empty((0, 2))
        self._most = min(_KEPT_SAMPLES, _KEPT_BYTES // (8 * dim * dim))
        self._filled = self.used = self._duplicates = self._missing = 0
        self._matrix_shared = False
        self._gram: Gram | None = None
        self._seen = Spans()

    def _make_room(self, count: int) -> None:
        """Move to a longer log. Past the limit, it starts with the rows that are still waiting."""
        needed, drop = self._filled + count, 0
        if self.used + count <= self._most:
            length = min(max(4 * needed, 8 * len(self._rows)), self._most)
        else:
            drop = self._filled - self._filled % _BLOCK
            length = max(needed - drop, _BLOCK)
        old = self._rows[drop : self._filled], self._notes[drop : self._filled]
        self._filled -= drop
        self._rows, self._notes = (np.empty((length, part.shape[1])) for part in old)
        self._rows[: self._filled], self._notes[: self._filled] = old

    def add(self, values: np.ndarray, operators: np.ndarray, weights: np.ndarray, start: int) -> None:
        """Take in a chunk that has been checked, in which NaN is a missing sample."""
        self._duplicates += len(values)
        for first, stop in self._seen.absent(start, start + len(values)):
            self._duplicates -= stop - first
            for at in range(first, stop, _BLOCK):
                part = slice(at - start, min(at + _BLOCK, stop) - start)
                self._take(values[part], operators[part], weights[part] if len(weights) > 1 else weights, at)
        self._seen.add(start, start + len(values))

    def _take(self, values: np.ndarray, operators: np.ndarray, weights: np.ndarray, start: int) -> None:
        count = len(values)
        if self._filled + count > len(self._rows):
            self._make_room(count)
        before = self._filled
        if self._matrix_shared and before % _BLOCK + count >= _BLOCK:
            self._matrix, self._matrix_shared = self._matrix.copy(), False
        log = self._rows, self._notes, before
        self._filled = _absorb(values, operators, weights, float(start), *log, self._matrix, self._sums)
        self.used += self._filled - before
        self._missing += count - (self._filled - before)
        self._gram = None

    def counts(self) -> Counts:
        return Counts(self.used, self._duplicates, missing=self._missing)

    def evidence(self, noise_given: bool) -> Evidence:
        filled, used, sums = self._filled, self.used, self._sums
        if self._gram is None:
            whole = partial(_whole, self._matrix, self._rows[filled - filled % _BLOCK : filled])
            self._gram, self._matrix_shared = Gram.deferred(whole, self._dim, self._rcond), True
        kept = 0 < used <= self._most
        record = partial(_whitened, self._rows[:filled], self._notes[:filled]) if kept else None
        return Evidence(
            self._gram, 1.0, sums[:-1].copy(), sums.item(-1), used, used, noise_given, None, 1.0, record
        )
