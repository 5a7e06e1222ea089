"""A symmetric matrix in single precision, half of it stored in the order in which a product reads it."""

from __future__ import annotations

import numpy as np

from streamqt.kernels.jit import kernel
from streamqt.kernels.lanes import DOUBLES, aligned_zeros, load, splat, store, total

SINGLES = 2 * DOUBLES


@kernel
def padded_singles(length: int) -> int:
    return (length + SINGLES - 1) // SINGLES * SINGLES


@kernel
def to_tiles(matrix: np.ndarray) -> np.ndarray:
    """Tiles of four rows by one vector, up to the diagonal. Those on it are used twice, so are halved."""
    size, side, at = len(matrix), padded_singles(len(matrix)), 0
    tiles = aligned_zeros(1, side * (side + SINGLES) // 4)[0].view(np.float32)
    for top in range(0, side, 4):
        for left in range(0, top + 1, SINGLES):
            share = 0.5 if left + SINGLES > top else 1.0
            for i in range(top, top + 4):
                for j in range(min(SINGLES, size - left) if i < size else 0):
                    tiles[at + j] = share * matrix[i, left + j]
                at += SINGLES
    return tiles


@kernel
def multiply_tiles(tiles: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    """out = matrix · vector, for singles that are padded to whole vectors."""
    zero, at = splat(np.float32(0)), 0
    for j in range(0, len(vector), SINGLES):
        store(out, j, zero)
    for i in range(0, len(vector), 4):
        a, b, c, d = splat(vector[i]), splat(vector[i + 1]), splat(vector[i + 2]), splat(vector[i + 3])
        p = q = r = s = zero
        for j in range(0, i + 1, SINGLES):
            e, f = load(tiles, at), load(tiles, at + SINGLES)
            g, h = load(tiles, at + 2 * SINGLES), load(tiles, at + 3 * SINGLES)
            store(out, j, load(out, j) + a * e + b * f + c * g + d * h)
            x = load(vector, j)
            p, q, r, s, at = p + e * x, q + f * x, r + g * x, s + h * x, at + 4 * SINGLES
        out[i] += total(p)
        out[i + 1] += total(q)
        out[i + 2] += total(r)
        out[i + 3] += total(s)
