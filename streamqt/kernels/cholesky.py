"""Cholesky factors of a few hundred rows, where LAPACK is slowed by packing and by its diagonal blocks."""

from __future__ import annotations

import math

import numpy as np

from streamqt.kernels.dense import add_row, four_dots, row_dot
from streamqt.kernels.jit import cholesky, invert_triangle, kernel
from streamqt.kernels.lanes import DOUBLES, aligned_zeros, lane, load, padded, splat, store

# Past this the matrix leaves the cache, and LAPACK's blocking wins.
_LARGEST = 512


@kernel
def _diagonal_block(matrix: np.ndarray, at: int, block: np.ndarray) -> bool:
    """Factorise it. Row c of `block` gets column c over its pivot, and the last row the pivots' inverses."""
    for c in range(DOUBLES):
        pivot = matrix[at + c, at + c]
        if not pivot > 0:
            return False
        matrix[at + c, at + c] = math.sqrt(pivot)
        block[DOUBLES, c] = inverse = 1 / math.sqrt(pivot)
        for i in range(c + 1, DOUBLES):
            matrix[at + i, at + c] *= inverse
            block[c, i] = matrix[at + i, at + c] * inverse
            for j in range(c + 1, i + 1):
                matrix[at + i, at + j] -= matrix[at + i, at + c] * matrix[at + j, at + c]
    return True


@kernel
def factorise(matrix: np.ndarray) -> bool:
    """As `jit.cholesky`, for a size that is a whole number of vectors. The upper triangle is scratch."""
    size = len(matrix)
    if size > _LARGEST:
        return cholesky(matrix, size)
    panel, block = aligned_zeros(size, DOUBLES), aligned_zeros(DOUBLES + 1, DOUBLES)
    for at in range(0, size, DOUBLES):
        for k in range(at):
            for c in range(DOUBLES):
                panel[k, c] = matrix[at + c, k]
        for i in range(at, size, 4):
            here = i * size + at
            p, q = load(matrix, here), load(matrix, here + size)
            r, s = load(matrix, here + 2 * size), load(matrix, here + 3 * size)
            for k in range(at):
                column = load(panel, k * DOUBLES)
                p, q = p - splat(matrix[i, k]) * column, q - splat(matrix[i + 1, k]) * column
                r, s = r - splat(matrix[i + 2, k]) * column, s - splat(matrix[i + 3, k]) * column
            if i >= at + DOUBLES:
                for c in range(DOUBLES - 1):
                    column = load(block, c * DOUBLES)
                    p, q = p - splat(lane(p, c)) * column, q - splat(lane(q, c)) * column
                    r, s = r - splat(lane(r, c)) * column, s - splat(lane(s, c)) * column
                inverses = load(block, DOUBLES * DOUBLES)
                p, q, r, s = p * inverses, q * inverses, r * inverses, s * inverses
            store(matrix, here, p)
            store(matrix, here + size, q)
            store(matrix, here + 2 * size, r)
            store(matrix, here + 3 * size, s)
            if i + 4 == at + DOUBLES and not _diagonal_block(matrix, at, block):
                return False
    return True


@kernel
def _invert(lower: np.ndarray) -> None:
    """Overwrite a factor with its inverse, eight columns at a time."""
    size = len(lower)
    if size > _LARGEST:
        invert_triangle(lower, size)
        return
    panel = aligned_zeros(size, DOUBLES)
    for at in range(0, size, DOUBLES):
        for k in range(at, size):
            store(panel, k * DOUBLES, splat(0.0))
        for c in range(DOUBLES):
            panel[at + c, c] = 1.0
        for i in range(at, size, 4):
            here = i * DOUBLES
            p, q = load(panel, here), load(panel, here + DOUBLES)
            r, s = load(panel, here + 2 * DOUBLES), load(panel, here + 3 * DOUBLES)
            for k in range(at, i):
                row = load(panel, k * DOUBLES)
                p, q = p - splat(lower[i, k]) * row, q - splat(lower[i + 1, k]) * row
                r, s = r - splat(lower[i + 2, k]) * row, s - splat(lower[i + 3, k]) * row
            p *= splat(1 / lower[i, i])
            q = (q - splat(lower[i + 1, i]) * p) * splat(1 / lower[i + 1, i + 1])
            r -= splat(lower[i + 2, i]) * p + splat(lower[i + 2, i + 1]) * q
            r *= splat(1 / lower[i + 2, i + 2])
            s -= splat(lower[i + 3, i]) * p + splat(lower[i + 3, i + 1]) * q + splat(lower[i + 3, i + 2]) * r
            store(panel, here, p)
            store(panel, here + DOUBLES, q)
            store(panel, here + 2 * DOUBLES, r)
            store(panel, here + 3 * DOUBLES, s * splat(1 / lower[i + 3, i + 3]))
        for k in range(at, size):
            store(lower, k * size + at, load(panel, k * DOUBLES))


@kernel
def traceless_factor(matrix: np.ndarray, scale: float, shift: float) -> tuple[np.ndarray, bool]:
    """L, with L Lᵀ = scale · matrix + shift · I but I from the trace's row on, and whether it exists."""
    size = len(matrix) - 1
    lower = aligned_zeros(padded(size), padded(size))
    for i in range(size):
        add_row(lower[i], scale, matrix, i, i + 1)
        lower[i, i] += shift
    for i in range(size, len(lower)):
        lower[i, i] = 1.0
    return lower, factorise(lower)


@kernel
def inverse_root(lower: np.ndarray, size: int) -> np.ndarray:
    """The (size, size + 1) triangular L⁻¹ of a `traceless_factor`, which is used up."""
    _invert(lower)
    root = aligned_zeros(size, size + 1)
    for i in range(size):
        add_row(root[i], 1.0, lower, i, i + 1)
    return root


@kernel
def solve(lower: np.ndarray, x: np.ndarray, size: int) -> None:
    """Overwrite the first `size` entries of x with those of (L Lᵀ)⁻¹ x."""
    # Four rows at a time, since each row alone would have to wait for the one before it.
    whole = size - size % 4
    for at in range(0, whole, 4):
        known = four_dots(lower, at, 1, x, at)
        for i in range(at, at + 4):
            rest = x[i] - known[i - at]
            for j in range(at, i):
                rest -= lower[i, j] * x[j]
            x[i] = rest / lower[i, i]
    for i in range(whole, size):
        x[i] = (x[i] - row_dot(lower, i, x, i)) / lower[i, i]
    for i in range(size - 1, whole - 1, -1):
        x[i] /= lower[i, i]
        add_row(x, -x[i], lower, i, i)
    for at in range(whole - 4, -1, -4):
        for i in range(at + 3, at - 1, -1):
            x[i] /= lower[i, i]
            for j in range(at, i):
                x[j] -= lower[i, j] * x[i]
        p, q, r, s = x[at], x[at + 1], x[at + 2], x[at + 3]
        for j in range(at):
            x[j] -= p * lower[at, j] + q * lower[at + 1, j] + r * lower[at + 2, j] + s * lower[at + 3, j]
