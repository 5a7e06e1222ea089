"""The recursive update when the operators arrive with the data: O(d⁴) a sample, in blocks."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right

import numpy as np

from streamqt.checks import HERMITIAN_TOLERANCE, LARGEST
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.gram import Gram
from streamqt.kernels.dense import mirror, pack
from streamqt.kernels.jit import add_outer_products, kernel

# Rows wait until there are this many, because BLAS updates J far faster by blocks than row by row.
_BLOCK = 128
_MAX_GAPS = 4096


@kernel
def _acceptable(values: np.ndarray, parts: np.ndarray, operators: np.ndarray) -> bool:
    """Whether all is finite and Hermitian. `parts` is the operators as a flat real array."""
    bad = 0
    for i in range(len(values)):
        bad += not abs(values[i]) <= LARGEST
    size = 0.0
    for i in range(len(parts)):
        bad += not abs(parts[i]) <= LARGEST
        size += parts[i] * parts[i]
    skew = 0.0
    for matrix in operators:
        for j in range(len(matrix)):
            for k in range(j + 1):
                skew += (matrix[j, k].real - matrix[k, j].real) ** 2 + (
                    matrix[j, k].imag + matrix[k, j].imag
                ) ** 2
    # Stricter than the full check, which decides when this one says no.
    return bad == 0 and skew * len(parts) <= HERMITIAN_TOLERANCE**2 * size


@kernel
def _absorb(
    values: np.ndarray,
    operators: np.ndarray,
    weights: np.ndarray,
    block: np.ndarray,
    waiting: int,
    matrix: np.ndarray,
    b: np.ndarray,
) -> tuple[int, float]:
    """Add samples to J and b. Returns the rows left waiting in `block`, and Σ w y²."""
    square_sum = 0.0
    for i in range(len(values)):
        row = block[waiting]
        pack(operators[i], row)
        scale = math.sqrt(weights[i if len(weights) > 1 else 0])
        y = scale * (values[i] - row[-1] / math.sqrt(operators.shape[1]))
        for j in range(len(row)):
            row[j] *= scale
            b[j] += y * row[j]
        square_sum += y * y
        waiting += 1
        if waiting == len(block):
            add_outer_products(matrix, block)
            waiting = 0
    return waiting, square_sum


def acceptable(values: np.ndarray, operators: np.ndarray) -> bool:
    return _acceptable(values, operators.reshape(-1).view(float), operators)


class LiveShot:
    """The samples of one shot that came with their own operators."""

    def __init__(self, dim: int, rcond: float) -> None:
        self._rcond = rcond
        self._matrix, self._b = np.zeros((dim * dim, dim * dim)), np.zeros(dim * dim)
        self._block, self._waiting = np.empty((_BLOCK, dim * dim)), 0
        self._square_sum = 0.0
        self._gram: Gram | None = None
        # Where the runs of indices that have been seen start and stop, alternately.
        self._edges: list[int] = []
        self.used = self.duplicates = 0

    def _claim(self, start: int, stop: int) -> list[tuple[int, int]]:
        """Mark a run of indices as seen, and return its parts that are new."""
        edges = self._edges
        left, right = bisect_left(edges, start), bisect_right(edges, stop)
        cuts = [start, *edges[left:right], stop][left % 2 :]
        edges[left:right] = [start] * (1 - left % 2) + [stop] * (1 - right % 2)
        if len(edges) > 2 * _MAX_GAPS:
            del edges[1:3]  # The oldest gap closes: what arrives for it later counts as a repeat.
        return [(a, b) for a, b in zip(cuts[::2], cuts[1::2], strict=False) if a < b]

    def add(self, values: np.ndarray, operators: np.ndarray, weights: np.ndarray, start: int) -> None:
        self.duplicates += len(values)
        for first, stop in self._claim(start, start + len(values)):
            part = slice(first - start, stop - start)
            self._waiting, square_sum = _absorb(
                values[part],
                operators[part],
                weights[part] if len(weights) > 1 else weights,
                self._block,
                self._waiting,
                self._matrix,
                self._b,
            )
            self._square_sum += square_sum
            self.used += stop - first
            self.duplicates -= stop - first
            self._gram = None

    def evidence(self, noise_given: bool) -> Evidence:
        if self._gram is None:
            # The waiting rows go into a copy, so that asking for an estimate never changes later rounding.
            matrix = self._matrix.copy()
            add_outer_products(matrix, self._block[: self._waiting])
            mirror(matrix)
            self._gram = Gram(matrix, self._rcond)
        return Evidence(self._gram, 1.0, self._b.copy(), self._square_sum, self.used, self.used, noise_given)
