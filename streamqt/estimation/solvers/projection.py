"""The state nearest to a Hermitian matrix in the Hilbert–Schmidt norm: exactly, and to first order."""

from __future__ import annotations

import math

import numpy as np

from streamqt.kernels.dense import ROOT_TWO
from streamqt.kernels.eigen import (
    COLUMNS,
    KETS,
    RE,
    SCRATCH,
    VALUES,
    decompose,
    dimension,
    first_row,
    unpack_matrix,
)
from streamqt.kernels.jit import kernel
from streamqt.kernels.lanes import DOUBLES, load, splat, store


@kernel
def _product(
    work: np.ndarray, out: int, left: int, right: int, rows: int, inner: int, signs: tuple[float, float]
) -> None:
    """out[:rows] = left[:rows, :inner] · right[:inner], by first rows. A sign of −1 conjugates."""
    dim, width, zero = dimension(work), work.shape[1], splat(0.0)
    left_sign, right_sign = splat(signs[0]), splat(signs[1])
    for row in range(rows):
        for j in range(0, dim, DOUBLES):
            rr = ii = ri = ir = zero
            for i in range(inner):
                x, y = splat(work[left + row, i]), splat(work[left + dim + row, i])
                a, b = load(work, (right + i) * width + j), load(work, (right + dim + i) * width + j)
                rr, ii, ri, ir = rr + x * a, ii + y * b, ri + x * b, ir + y * a
            store(work, (out + row) * width + j, rr - left_sign * right_sign * ii)
            store(work, (out + dim + row) * width + j, right_sign * ri + left_sign * ir)


@kernel
def _assemble(dim: int, count: int, work: np.ndarray, out: np.ndarray) -> None:
    """The coordinates of the Hermitian part of COLUMNS[:, :count] · SCRATCH, scaled to unit trace."""
    re, at, trace = first_row(RE, dim), 0, 0.0
    _product(work, re, first_row(COLUMNS, dim), first_row(SCRATCH, dim), dim, count, (1.0, 1.0))
    for j in range(dim):
        trace += work[re + j, j]
    scale, im = 1 / (ROOT_TWO * trace), re + dim
    for j in range(dim):
        for k in range(j + 1, dim):
            out[at] = (work[re + j, k] + work[re + k, j]) * scale
            out[at + 1] = (work[im + j, k] - work[im + k, j]) * scale
            at += 2
    above = work[re, 0]
    for level in range(1, dim):
        element = work[re + level, level]
        out[at + level - 1] = (above - level * element) / (trace * math.sqrt(level * (level + 1)))
        above += element
    out[at + dim - 1] = 1 / math.sqrt(dim)


@kernel
def _level(count: int, work: np.ndarray) -> tuple[float, int]:
    """The level that leaves unit trace above it in the first VALUES, and how many are there (Michelot)."""
    level, kept = -math.inf, count + 1
    while True:
        above, found = 0.0, 0
        for i in range(count):
            if work[VALUES, i] > level:
                above, found = above + work[VALUES, i], found + 1
        if found == 0 or found >= kept:
            return level, found
        level, kept = (above - 1) / found, found


@kernel
def part_above(level: float, rank: int, work: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with what the last `decompose` has above a level, in `rank` eigenvalues, at unit trace."""
    dim, width = dimension(work), work.shape[1]
    kets, scratch = first_row(KETS, dim) * width, first_row(SCRATCH, dim) * width
    for n in range(rank):
        height = work[VALUES, n] - level
        for j in range(n * width, n * width + dim, DOUBLES):
            store(work, scratch + j, splat(height) * load(work, kets + j))
            store(work, scratch + dim * width + j, splat(-height) * load(work, kets + dim * width + j))
    _assemble(dim, rank, work, out)


@kernel
def project(coordinates: np.ndarray, out: np.ndarray, work: np.ndarray) -> int:
    """Fill `out` with the nearest state, and return its rank."""
    decompose(coordinates, work)
    level, rank = _level(dimension(work), work)
    part_above(level, rank, work, out)
    return rank


@kernel
def with_spectrum(spectrum: np.ndarray, work: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with the state of this rising spectrum, and the eigenvectors of the last `decompose`."""
    dim = dimension(work)
    kets, scratch = first_row(KETS, dim), first_row(SCRATCH, dim)
    for n in range(dim):
        for j in range(dim):
            work[scratch + n, j] = spectrum[dim - 1 - n] * work[kets + n, j]
            work[scratch + dim + n, j] = -spectrum[dim - 1 - n] * work[kets + dim + n, j]
    _assemble(dim, dim, work, out)


@kernel
def project_nearby(coordinates: np.ndarray, out: np.ndarray, work: np.ndarray, count: int) -> None:
    """`project` to first order around its last call, in which only `count` eigenvalues may move.

    In the old eigenvectors, an element off the diagonal is scaled by the divided difference of max(λ, 0)
    between its two eigenvalues (Daleckii and Krein). The result need not be positive.
    """
    dim = dimension(work)
    matrix, scratch, kets = first_row(RE, dim), first_row(SCRATCH, dim), first_row(KETS, dim)
    unpack_matrix(coordinates, dim, work)
    _product(work, scratch, kets, matrix, count, dim, (-1.0, 1.0))
    _product(work, matrix, scratch, first_row(COLUMNS, dim), count, dim, (1.0, 1.0))
    for n in range(count):
        work[VALUES, n] = work[matrix + n, n]
    level = _level(count, work)[0]
    for m in range(count):
        own = work[VALUES, m] - level
        for n in range(dim):
            other = work[VALUES, n] - level
            # The rows from `count` on are left out, so their mirror images count twice.
            share = max(own, 0.0) + (max(other, 0.0) if n < count else max(own, 0.0))
            share /= abs(own) + abs(other) + 1e-300
            work[matrix + m, n] *= share
            work[matrix + dim + m, n] *= share
        work[matrix + m, m] = max(own, 0.0)
    _product(work, scratch, matrix, kets, count, dim, (1.0, -1.0))
    _assemble(dim, count, work, out)
