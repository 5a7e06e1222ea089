"""The eigenproblem of a small Hermitian matrix, by Householder reflections and shifted QL.

At these sizes LAPACK spends most of its time on overhead. All happens in one workspace, whose rows are padded
with zeros to whole vectors.
"""

from __future__ import annotations

import math

import numpy as np

from streamqt.kernels.dense import ROOT_TWO, dot
from streamqt.kernels.jit import brief_kernel, kernel
from streamqt.kernels.lanes import DOUBLES, aligned_zeros, load, padded, splat, store, total

# Single rows of the workspace. A row of ones before a row of zeros gives a mask of any length.
ONES, ZEROS, VALUES, BESIDE, PHASE_RE, PHASE_IM, P_RE, P_IM, _SINGLE_ROWS = range(9)
# Then come blocks of d rows: the matrix, later its reflections, and the tridiagonal's eigenvectors. A complex
# block is its real part and then its imaginary part. The eigenvectors are the rows of KETS and the columns of
# COLUMNS.
RE, IM, VECTORS, KETS, _KETS_IM, COLUMNS, _COLUMNS_IM, SCRATCH, _SCRATCH_IM, _BLOCKS = range(10)


@kernel
def workspace(dim: int) -> np.ndarray:
    work = aligned_zeros(_SINGLE_ROWS + _BLOCKS * dim, padded(dim))
    for j in range(work.shape[1]):
        work[ONES, j] = 1.0
    return work


@kernel
def dimension(work: np.ndarray) -> int:
    return (len(work) - _SINGLE_ROWS) // _BLOCKS


@kernel
def first_row(block: int, dim: int) -> int:
    return _SINGLE_ROWS + block * dim


@kernel
def unpack_matrix(coordinates: np.ndarray, dim: int, work: np.ndarray) -> None:
    """As `dense.unpack`, into the workspace."""
    re, im, at = first_row(RE, dim), first_row(IM, dim), 0
    for j in range(dim):
        work[im + j, j] = 0.0
        for k in range(j + 1, dim):
            real, imaginary = coordinates[at] * (1 / ROOT_TWO), coordinates[at + 1] * (1 / ROOT_TWO)
            work[re + j, k], work[re + k, j] = real, real
            work[im + j, k], work[im + k, j] = imaginary, -imaginary
            at += 2
    shared = coordinates[at + dim - 1] / math.sqrt(dim)
    for level in range(dim - 1, 0, -1):
        part = coordinates[at + level - 1] / math.sqrt(level * (level + 1))
        work[re + level, level] = shared - level * part
        shared += part
    work[re, 0] = shared


@kernel
def _tridiagonalise(dim: int, work: np.ndarray) -> None:
    """Reduce to a real tridiagonal matrix. Row k is left holding the vector v of the reflection I − v v†."""
    width, zero = work.shape[1], splat(0.0)
    re, im = first_row(RE, dim), first_row(IM, dim)
    for k in range(dim - 1, 0, -1):
        v_re, v_im, mask = (re + k) * width, (im + k) * width, ZEROS * width - k
        work[VALUES, k] = work[re + k, k]
        last_re, last_im = work[re + k, k - 1], -work[im + k, k - 1]
        squares = zero
        for j in range(0, k, DOUBLES):
            a, b = load(work, v_re + j), load(work, v_im + j)
            squares += (a * a + b * b) * load(work, mask + j)
        square = total(squares)
        norm, last = math.sqrt(square), math.sqrt(last_re * last_re + last_im * last_im)
        phase_re, phase_im = (last_re / last, last_im / last) if last > 1e-150 else (1.0, 0.0)
        scale = 1 / math.sqrt(square + norm * last)
        if square < 1e-290:
            norm = scale = 0.0
        work[BESIDE, k - 1], work[PHASE_RE, k], work[PHASE_IM, k] = norm, -phase_re, phase_im
        for j in range(0, k, DOUBLES):
            inside = load(work, mask + j)
            end = (inside - load(work, mask + j + 1)) * splat(norm)
            store(work, v_re + j, (end * splat(phase_re) + inside * load(work, v_re + j)) * splat(scale))
            store(work, v_im + j, (end * splat(phase_im) - inside * load(work, v_im + j)) * splat(scale))

        # p = A v − (v†A v / 2) v. Lanes from k on are never used, and stay bounded.
        along = zero
        for j in range(0, k, DOUBLES):
            rr = ii = ri = ir = zero
            for i in range(k):
                a, b = load(work, (re + i) * width + j), load(work, (im + i) * width + j)
                x, y = splat(work[re + k, i]), splat(work[im + k, i])
                rr, ii, ri, ir = rr + a * x, ii + b * y, ri + a * y, ir + b * x
            store(work, P_RE * width + j, rr + ii)
            store(work, P_IM * width + j, ri - ir)
            along += (rr + ii) * load(work, v_re + j) + (ri - ir) * load(work, v_im + j)
        half = splat(total(along) / 2)
        for j in range(0, k, DOUBLES):
            store(work, P_RE * width + j, load(work, P_RE * width + j) - half * load(work, v_re + j))
            store(work, P_IM * width + j, load(work, P_IM * width + j) - half * load(work, v_im + j))
        # A −= v p† + p v†
        for j in range(0, k, DOUBLES):
            vr, vi = load(work, v_re + j), load(work, v_im + j)
            pr, pi = load(work, P_RE * width + j), load(work, P_IM * width + j)
            for i in range(k):
                x, y = splat(work[re + k, i]), splat(work[im + k, i])
                s, t = splat(work[P_RE, i]), splat(work[P_IM, i])
                real, imaginary = (re + i) * width + j, (im + i) * width + j
                store(work, real, load(work, real) - x * pr - y * pi - s * vr - t * vi)
                store(work, imaginary, load(work, imaginary) - y * pr + x * pi - t * vr + s * vi)
    work[VALUES, 0], work[BESIDE, dim - 1] = work[re, 0], 0.0


@kernel
def _diagonalise(dim: int, work: np.ndarray, columns: int) -> None:
    """Leave the eigenvalues in VALUES, and rotate the first `columns` of VECTORS along.

    A sweep carries its pivot times the product of its radii. That takes the square roots and divisions out of
    the chain from one rotation to the next, so the processor can overlap them.
    """
    width, size = work.shape[1], 1e-300
    for i in range(dim):
        size = max(size, abs(work[VALUES, i]) + work[BESIDE, i])
    for i in range(dim):
        work[VALUES, i] /= size
        work[BESIDE, i] /= size
    for low in range(dim - 1):
        for _ in range(60):
            high = low
            while abs(work[BESIDE, high]) > 2e-16:
                high += 1
            if high == low:
                break
            half, coupling = (work[VALUES, low + 1] - work[VALUES, low]) / 2, work[BESIDE, low] ** 2
            shift = work[VALUES, low] - coupling / (half + math.copysign(math.sqrt(half**2 + coupling), half))
            pivot, last_pivot, square = work[VALUES, high] - shift, 1.0, 1.0
            product, inverse, sine, cosine = 1.0, 1.0, 0.0, 1.0
            for i in range(high - 1, low - 1, -1):
                if square < 1e-200:
                    pivot, last_pivot, square = pivot * 1e100, last_pivot * 1e100, square * 1e200
                    product, inverse = product * 1e100, inverse * 1e-100
                beside, value = work[BESIDE, i], work[VALUES, i] - shift
                turned, corner, off = cosine * beside, cosine * pivot * inverse, beside * product
                square = pivot * pivot + beside * beside * square
                product = math.sqrt(square)
                work[BESIDE, i + 1] = sine * product * inverse
                inverse = 1 / product
                sine, cosine = off * inverse, pivot * inverse
                pivot, last_pivot = pivot * value - beside * beside * last_pivot, pivot
                work[VALUES, i + 1] = shift + corner + sine * (cosine * turned + sine * value)
                row = (first_row(VECTORS, dim) + i) * width
                for at in range(row, row + columns, DOUBLES):
                    upper, lower = load(work, at), load(work, at + width)
                    store(work, at, splat(cosine) * upper - splat(sine) * lower)
                    store(work, at + width, splat(sine) * upper + splat(cosine) * lower)
            work[BESIDE, low], work[VALUES, low] = sine * pivot * inverse, shift + cosine * pivot * inverse
    for i in range(dim):
        work[VALUES, i] *= size


@kernel
def lowest_eigenvalue(coordinates: np.ndarray, work: np.ndarray) -> float:
    """Of the matrix with these coordinates. All its eigenvalues are left, unordered, in work[VALUES, :d]."""
    dim = dimension(work)
    unpack_matrix(coordinates, dim, work)
    _tridiagonalise(dim, work)
    _diagonalise(dim, work, dim - dim)  # A literal 0 would be compiled apart.
    lowest = work[VALUES, 0]
    for i in range(dim):
        if not work[VALUES, i] >= lowest and lowest == lowest:  # A NaN must come through.
            lowest = work[VALUES, i]
    return lowest


@brief_kernel
def is_state(coordinates: np.ndarray) -> bool:
    """Whether a matrix of unit trace is positive. A purity above 1 settles it at once."""
    if dot(coordinates, coordinates) > 1 + 1e-9:
        return False
    return lowest_eigenvalue(coordinates, workspace(round(math.sqrt(len(coordinates))))) >= 0


@kernel
def _undo_reflections(dim: int, work: np.ndarray) -> None:
    """Turn the tridiagonal's eigenvectors in COLUMNS into the matrix's, eight at a time."""
    width, zero = work.shape[1], splat(0.0)
    re, im, columns = first_row(RE, dim), first_row(IM, dim), first_row(COLUMNS, dim) * width
    for k in range(1, dim):
        for at in range(columns, columns + dim, DOUBLES):
            rr = ii = ri = ir = zero
            for j in range(k):
                x, y = splat(work[re + k, j]), splat(work[im + k, j])
                a, b = load(work, at + j * width), load(work, at + (dim + j) * width)
                rr, ii, ri, ir = rr + x * a, ii + y * b, ri + x * b, ir + y * a
            a, b = rr + ii, ri - ir
            for j in range(k):
                x, y = splat(work[re + k, j]), splat(work[im + k, j])
                real, imaginary = at + j * width, at + (dim + j) * width
                store(work, real, load(work, real) - x * a + y * b)
                store(work, imaginary, load(work, imaginary) - x * b - y * a)


@kernel
def decompose(coordinates: np.ndarray, work: np.ndarray) -> None:
    """Fill VALUES, from the largest down, and KETS and COLUMNS in the same order."""
    dim, width = dimension(work), work.shape[1]
    vectors, kets, columns = first_row(VECTORS, dim), first_row(KETS, dim), first_row(COLUMNS, dim)
    unpack_matrix(coordinates, dim, work)
    _tridiagonalise(dim, work)
    for i in range(dim):
        for j in range(0, dim, DOUBLES):
            unit = load(work, ZEROS * width - i - 1 + j) - load(work, ZEROS * width - i + j)
            store(work, (vectors + i) * width + j, unit)
    _diagonalise(dim, work, dim)

    work[PHASE_RE, 0], work[PHASE_IM, 0], phase = 1.0, 0.0, 1 + 0j
    for k in range(dim):
        phase *= complex(work[PHASE_RE, k], work[PHASE_IM, k])
        work[PHASE_RE, k], work[PHASE_IM, k], work[P_RE, k] = phase.real, phase.imag, work[VALUES, k]
    for n in range(dim):
        value, place = work[P_RE, n], 0
        for i in range(dim):
            place += (work[P_RE, i] > value) | ((work[P_RE, i] == value) & (i < n))
        work[VALUES, place] = value
        for j in range(dim):
            work[columns + j, place] = work[PHASE_RE, j] * work[vectors + n, j]
            work[columns + dim + j, place] = work[PHASE_IM, j] * work[vectors + n, j]
    _undo_reflections(dim, work)
    for n in range(dim):
        for j in range(dim):
            work[kets + n, j], work[kets + dim + n, j] = work[columns + j, n], work[columns + dim + j, n]
