"""The eigenproblem of a small Hermitian matrix, by Householder reflections and implicit QL.

At these sizes LAPACK spends most of its time on overhead, and builds eigenvectors that a projection discards.
"""

from __future__ import annotations

import math

import numpy as np

from streamqt.estimation.dense import pack, unpack
from streamqt.estimation.jit import kernel


@kernel
def _tridiagonalise(matrix: np.ndarray, diagonal: np.ndarray, beside: np.ndarray, phases: np.ndarray) -> None:
    """Reduce to a real tridiagonal matrix. Row k is left holding the vector v of the reflection I − v v†."""
    dim = len(matrix)
    for k in range(dim - 1, 0, -1):
        diagonal[k] = matrix[k, k].real
        v, p = matrix[k], phases  # The phases below k are not known yet, so their places serve as scratch.
        square = 0.0
        for i in range(k):
            v[i] = v[i].conjugate()
            square += v[i].real ** 2 + v[i].imag ** 2
        if square < 1e-290:
            beside[k - 1], phases[k] = 0.0, 1.0
            for i in range(k):
                v[i] = 0.0
            continue
        norm, last = math.sqrt(square), math.sqrt(v[k - 1].real ** 2 + v[k - 1].imag ** 2)
        phase = v[k - 1] * (1 / last) if last > 1e-150 else 1.0 + 0j
        v[k - 1] += phase * norm
        scale = 1 / math.sqrt(square + norm * last)
        for i in range(k):
            v[i] = complex(v[i].real * scale, v[i].imag * scale)
        half = 0.0
        for i in range(k):
            total, along = 0j, v[i]
            for j in range(i):
                total += matrix[i, j] * v[j]
                p[j] += matrix[i, j].conjugate() * along
            p[i] = total + matrix[i, i].real * along
        for i in range(k):
            half += (v[i].real * p[i].real + v[i].imag * p[i].imag) / 2
        for i in range(k):
            p[i] -= half * v[i]
        for i in range(k):
            left, right = v[i], p[i]
            for j in range(i + 1):
                matrix[i, j] -= left * p[j].conjugate() + right * v[j].conjugate()
        beside[k - 1], phases[k] = norm, -phase.conjugate()
    diagonal[0], beside[dim - 1], phases[0] = matrix[0, 0].real, 0.0, 1.0
    for k in range(1, dim):
        phases[k] *= phases[k - 1]


@kernel
def _diagonalise(diagonal: np.ndarray, beside: np.ndarray, vectors: np.ndarray) -> None:
    """Leave the eigenvalues in `diagonal`, and rotate the rows of `vectors`, which may have no columns."""
    dim = len(diagonal)
    small = 0.0
    for i in range(dim):
        small = max(small, 2e-16 * (abs(diagonal[i]) + beside[i]))
    for low in range(dim - 1):
        for _ in range(60):
            high = low
            while high < dim - 1 and abs(beside[high]) > small:
                high += 1
            if high == low:
                break
            g = (diagonal[low + 1] - diagonal[low]) / (2 * beside[low])
            g = diagonal[high] - diagonal[low] + beside[low] / (g + math.copysign(math.sqrt(g * g + 1), g))
            sine, cosine, shift = 1.0, 1.0, 0.0
            for i in range(high - 1, low - 1, -1):
                f, h = sine * beside[i], cosine * beside[i]
                radius = math.sqrt(f * f + g * g)
                beside[i + 1] = radius
                sine, cosine = (f / radius, g / radius) if radius > 0 else (0.0, 1.0)
                g = diagonal[i + 1] - shift
                radius = (diagonal[i] - g) * sine + 2 * cosine * h
                shift = sine * radius
                diagonal[i + 1] = g + shift
                g = cosine * radius - h
                for j in range(vectors.shape[1]):
                    upper, lower = vectors[i, j], vectors[i + 1, j]
                    vectors[i, j] = cosine * upper - sine * lower
                    vectors[i + 1, j] = sine * upper + cosine * lower
            diagonal[low] -= shift
            beside[low], beside[high] = g, 0.0


@kernel
def lowest_eigenvalue(matrix: np.ndarray, values: np.ndarray) -> float:
    """Fill `values` with the eigenvalues, unordered, and return the lowest. The matrix is overwritten."""
    dim = len(matrix)
    beside = np.empty(dim)
    _tridiagonalise(matrix, values, beside, np.empty(dim, np.complex128))
    _diagonalise(values, beside, np.empty((dim, 0)))
    lowest = values[0]
    for value in values:
        if not value >= lowest and lowest == lowest:  # A NaN must come through.
            lowest = value
    return lowest


@kernel
def eigenvalues_of(coordinates: np.ndarray, work: np.ndarray, values: np.ndarray) -> float:
    """`lowest_eigenvalue` of the matrix with these coordinates."""
    unpack(coordinates, work)
    return lowest_eigenvalue(work, values)


@kernel
def project(coordinates: np.ndarray, out: np.ndarray, matrices: np.ndarray, reals: np.ndarray) -> None:
    """The nearest state in the Hilbert–Schmidt norm. Workspaces: complex (3, d, d) and real (d + 2, d)."""
    dim = reals.shape[1]
    matrix, result, phases, ket = matrices[0], matrices[1], matrices[2, 0], matrices[2, 1]
    vectors, values, beside = reals[:dim], reals[dim], reals[dim + 1]
    unpack(coordinates, matrix)
    _tridiagonalise(matrix, values, beside, phases)
    for i in range(dim):
        for j in range(dim):
            vectors[i, j], result[i, j] = 0.0, 0.0
        vectors[i, i] = 1.0
    _diagonalise(values, beside, vectors)

    # The level that leaves unit trace above it rises as eigenvalues drop out (Michelot's method).
    level, kept = -math.inf, dim + 1
    while True:
        total, count = 0.0, 0
        for value in values:
            if value > level:
                total, count = total + value, count + 1
        if count == 0 or count >= kept:
            break
        level, kept = (total - 1) / count, count

    for n in range(dim):
        if values[n] > level:
            size = math.sqrt(values[n] - level)
            for i in range(dim):
                ket[i] = phases[i] * (size * vectors[n, i])
            for k in range(1, dim):
                overlap = 0j
                for i in range(k):
                    overlap += matrix[k, i].conjugate() * ket[i]
                for i in range(k):
                    ket[i] -= overlap * matrix[k, i]
            for i in range(dim):
                # `pack` averages the two triangles, so one of them doubled gives the same.
                twice = ket[i] + ket[i]
                for j in range(i):
                    result[i, j] += twice * ket[j].conjugate()
                result[i, i] += ket[i].real ** 2 + ket[i].imag ** 2
    pack(result, out)
    rescale = 1 / (out[-1] * math.sqrt(dim))
    for i in range(len(out)):
        out[i] *= rescale
