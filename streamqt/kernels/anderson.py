"""Anderson's extrapolation of an iteration s → s + step, which shortens the way of both splitting solvers."""

from __future__ import annotations

import math

import numpy as np

from streamqt.kernels.dense import add_row, dot, row_dot
from streamqt.kernels.jit import kernel
from streamqt.kernels.lanes import aligned_zeros

RELAXATION = 1.7
MEMORY = 8
# The latest changes of the step and of the point, then the last step and where it led. And the small normal
# equations, room to solve them, and in the last row how many steps are stored and the last |step|².
History = tuple[np.ndarray, np.ndarray]


@kernel
def history(size: int) -> History:
    small = np.zeros((2 * MEMORY + 3, MEMORY))
    small[-1, 0] = -1
    return aligned_zeros(2 * MEMORY + 2, size), small


@kernel
def _mixing(
    products: np.ndarray, overlaps: np.ndarray, count: int, work: np.ndarray, out: np.ndarray
) -> None:
    """Solve the normal equations by elimination, with a slight ridge."""
    for i in range(count):
        for j in range(count):
            work[i, j] = products[i, j]
        work[i, i] = products[i, i] * (1 + 1e-8) + 1e-300
        out[i] = overlaps[i]
    for i in range(count):
        for j in range(i + 1, count):
            factor = work[j, i] / work[i, i]
            out[j] -= factor * out[i]
            for k in range(i + 1, count):
                work[j, k] -= factor * work[i, k]
    for i in range(count - 1, -1, -1):
        for j in range(i + 1, count):
            out[i] -= work[i, j] * out[j]
        out[i] /= work[i, i]


@kernel
def advance(s: np.ndarray, step: np.ndarray, norm: float, vectors: np.ndarray, small: np.ndarray) -> float:
    """Move s on, given its step, `norm` = |step|² and a `history`. Returns `norm`, or ∞ if it went back."""
    size, stored, last_step, plain = len(s), int(small[-1, 0]), vectors[-2], vectors[-1]
    products, work, overlaps, mix = small[:MEMORY], small[MEMORY:-3], small[-3], small[-2]
    if stored > 0 and not norm <= 2 * small[-1, 1]:
        # The extrapolation made things worse: go back to the plain step, which always makes progress.
        for i in range(size):
            s[i] = plain[i]
        small[-1, 0] = -1
        return math.inf
    slot, count = max(stored, 0) % MEMORY, min(stored + 1, MEMORY)
    change, move = vectors[slot], vectors[MEMORY + slot]
    for i in range(size):
        change[i], last_step[i] = step[i] - last_step[i], step[i]
    for i in range(size):
        s[i] += RELAXATION * step[i]
        move[i], plain[i] = s[i] - plain[i], s[i]
    small[-1, 0], small[-1, 1] = stored + 1, norm
    for k in range(count):
        products[slot, k] = products[k, slot] = row_dot(vectors, k, change, size)
        overlaps[k] = dot(change, step) if k == slot else overlaps[k] + products[k, slot]
    _mixing(products, overlaps, count, work, mix)
    for k in range(count):
        add_row(s, -mix[k], vectors, MEMORY + k, size)
    return norm
