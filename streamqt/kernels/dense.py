"""Compiled pieces of dense linear algebra that the estimates share."""

from __future__ import annotations

import math

import numpy as np

from streamqt.kernels.jit import brief_kernel, kernel
from streamqt.kernels.lanes import DOUBLES, lane, load, padded, prefetch, splat, store, total

ROOT_TWO = math.sqrt(2)


@kernel
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """a · b over the length of `a`."""
    result = 0.0
    for i in range(len(a)):
        result += a[i] * b[i]
    return result


@brief_kernel
def traceless_dot(a: np.ndarray, b: np.ndarray) -> float:
    """a · b without their last coordinates."""
    return dot(a[:-1], b)


@brief_kernel
def squared_distance(a: np.ndarray, b: np.ndarray) -> float:
    result = 0.0
    for i in range(len(a)):
        result += (a[i] - b[i]) ** 2
    return result


@brief_kernel
def largest_traceless(coordinates: np.ndarray) -> float:
    largest = 0.0
    for i in range(len(coordinates) - 1):
        largest = max(largest, abs(coordinates[i]))
    return largest


@brief_kernel
def count_above(values: np.ndarray, floor: float) -> int:
    count = 0
    for i in range(len(values)):
        count += values[i] > floor
    return count


@kernel
def add_scaled(out: np.ndarray, factor: float, a: np.ndarray) -> None:
    """out += factor · a over the length of `a`."""
    for i in range(len(a)):
        out[i] += factor * a[i]


@kernel
def combine(a: float, first: np.ndarray, b: float, second: np.ndarray) -> np.ndarray:
    """a · first + b · second, in one pass over the two matrices."""
    out = np.empty_like(first)
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = a * first[i, j] + b * second[i, j]
    return out


@kernel
def row_dot(matrix: np.ndarray, row: int, vector: np.ndarray, length: int) -> float:
    """matrix[row, :length] · vector[:length]."""
    start, whole, sums = row * matrix.shape[1], length - length % DOUBLES, splat(0.0)
    for j in range(0, whole, DOUBLES):
        sums += load(matrix, start + j) * load(vector, j)
    result = total(sums)
    for j in range(length % DOUBLES):
        result += matrix[row, whole + j] * vector[whole + j]
    return result


@kernel
def four_dots(
    matrix: np.ndarray, row: int, apart: int, vector: np.ndarray, length: int
) -> tuple[float, float, float, float]:
    """`row_dot` of four rows that lie `apart` from each other, in one pass over the vector."""
    whole, at, step = length - length % DOUBLES, row * matrix.shape[1], apart * matrix.shape[1]
    p = q = r = s = splat(0.0)
    for j in range(0, whole, DOUBLES):
        part = load(vector, j)
        p, q = p + load(matrix, at + j) * part, q + load(matrix, at + step + j) * part
        r, s = r + load(matrix, at + 2 * step + j) * part, s + load(matrix, at + 3 * step + j) * part
    e, f, g, h = total(p), total(q), total(r), total(s)
    for j in range(whole, length):
        e, f = e + matrix[row, j] * vector[j], f + matrix[row + apart, j] * vector[j]
        g, h = g + matrix[row + 2 * apart, j] * vector[j], h + matrix[row + 3 * apart, j] * vector[j]
    return e, f, g, h


@kernel
def add_row(out: np.ndarray, factor: float, matrix: np.ndarray, row: int, length: int) -> None:
    """out[:length] += factor · matrix[row, :length]."""
    start, whole, factors = row * matrix.shape[1], length - length % DOUBLES, splat(factor)
    for j in range(0, whole, DOUBLES):
        store(out, j, load(out, j) + factors * load(matrix, start + j))
    for j in range(length % DOUBLES):
        out[whole + j] += factor * matrix[row, whole + j]


@kernel
def accumulate(sums: np.ndarray, factors: np.ndarray, rows: np.ndarray) -> None:
    """sums += factors · rows, for any number of sums in one pass.

    Each element takes its terms one after another, so the bits do not depend on how the rows are split
    between calls, nor on the other sums.
    """
    count, size = rows.shape
    whole = size - size % DOUBLES
    for i in range(0, count - count % 4, 4):
        for k in range(len(sums)):
            p, q = splat(factors[k, i]), splat(factors[k, i + 1])
            r, s = splat(factors[k, i + 2]), splat(factors[k, i + 3])
            for j in range(0, whole, DOUBLES):
                at = i * size + j
                # The processor itself fetches ahead only what is read straight through.
                for ahead in range(4 * (k == 0)):
                    prefetch(rows, (i + 8) * size + 4 * j + ahead * DOUBLES)
                part = load(sums, k * size + j) + p * load(rows, at) + q * load(rows, at + size)
                store(
                    sums, k * size + j, part + r * load(rows, at + 2 * size) + s * load(rows, at + 3 * size)
                )
    for k in range(len(sums)):
        for i in range(count - count % 4, count):
            add_row(sums[k], factors[k, i], rows, i, whole)
        for i in range(count if whole < size else 0):
            for j in range(whole, size):
                sums[k, j] += factors[k, i] * rows[i, j]


@kernel
def row_length(row: int, size: int, triangular: bool) -> int:
    """How much of a row can be other than zero. Whole vectors are quicker than the exact triangle."""
    return min(padded(row + 1), size) if triangular else size


@brief_kernel
def squared_norm(rows: np.ndarray, triangular: bool, vector: np.ndarray) -> float:
    """|rows · vector|²."""
    result = 0.0
    for i in range(len(rows)):
        result += row_dot(rows, i, vector, row_length(i, len(vector), triangular)) ** 2
    return result


@brief_kernel
def standard_errors(spreads: np.ndarray, variance: float, out: np.ndarray) -> None:
    """Fill a complex matrix with √(variance · spreads[0] + spreads[1]), where no spread takes no variance."""
    for j in range(len(out)):
        for k in range(len(out)):
            real, imaginary = spreads[0, j, k, 0], spreads[0, j, k, 1]
            real = (real * variance if real > 0 else 0.0) + spreads[1, j, k, 0]
            imaginary = (imaginary * variance if imaginary > 0 else 0.0) + spreads[1, j, k, 1]
            out[j, k] = complex(math.sqrt(real), math.sqrt(imaginary))


@kernel
def touch(matrix: np.ndarray, start: int, stop: int, triangular: bool) -> float:
    """Bring these rows into the processor's cache. The sum only keeps the reads from being optimised away."""
    size, result = matrix.shape[1], 0.0
    for i in range(start, min(stop, len(matrix))):
        for j in range(0, row_length(i, size, triangular), DOUBLES):
            result += matrix[i, j]
    return result


@kernel
def multiply(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    """out = matrix · vector for a symmetric matrix, of which half is read."""
    size = len(vector)
    whole = size - size % DOUBLES
    for j in range(size):
        out[j] = 0
    zero = splat(0.0)
    for i in range(0, whole, 4):
        a, b, c, d = splat(vector[i]), splat(vector[i + 1]), splat(vector[i + 2]), splat(vector[i + 3])
        p = q = r = s = zero
        diagonal = i - i % DOUBLES
        for j in range(0, diagonal + 1, DOUBLES):
            at = i * size + j
            e, f = load(matrix, at), load(matrix, at + size)
            g, h = load(matrix, at + 2 * size), load(matrix, at + 3 * size)
            store(out, j, load(out, j) + a * e + b * f + c * g + d * h)
            if j < diagonal:
                x = load(vector, j)
                p, q, r, s = p + e * x, q + f * x, r + g * x, s + h * x
        out[i] += total(p)
        out[i + 1] += total(q)
        out[i + 2] += total(r)
        out[i + 3] += total(s)
    for i in range(whole, size):
        for j in range(whole):
            out[j] += vector[i] * matrix[i, j]
        for j in range(size):
            out[i] += vector[j] * matrix[i, j]


@kernel
def mirror(matrix: np.ndarray) -> None:
    """Copy the lower triangle onto the upper one, in tiles that stay in the cache."""
    size = len(matrix)
    for tile in range(0, size, 8):
        for j in range(tile, size):
            for i in range(tile, min(tile + 8, j)):
                matrix[i, j] = matrix[j, i]


@brief_kernel
def separation(first: np.ndarray, second: np.ndarray) -> float:
    """The Hilbert–Schmidt distance between two complex matrices of one shape."""
    square = 0.0
    for j in range(len(first)):
        for k in range(len(first)):
            step = first[j, k] - second[j, k]
            square += step.real**2 + step.imag**2
    return math.sqrt(square)


@kernel
def pack(matrix: np.ndarray, out: np.ndarray) -> float:
    """The coordinates of the Hermitian part of a matrix (see `basis`). Returns half of |M − M†|², or more."""
    dim, at, skew = len(matrix), 0, 0.0
    for j in range(dim):
        skew += 4 * matrix[j, j].imag ** 2
        for k in range(j + 1, dim):
            upper, lower = matrix[j, k], matrix[k, j]
            out[at] = (upper.real + lower.real) * (1 / ROOT_TWO)
            out[at + 1] = (upper.imag - lower.imag) * (1 / ROOT_TWO)
            skew += (upper.real - lower.real) ** 2 + (upper.imag + lower.imag) ** 2
            at += 2
    above = matrix[0, 0].real
    for level in range(1, dim):
        element = matrix[level, level].real
        out[at + level - 1] = (above - level * element) / math.sqrt(level * (level + 1))
        above += element
    out[at + dim - 1] = above / math.sqrt(dim)
    return skew


@kernel
def unpack(coordinates: np.ndarray, out: np.ndarray) -> None:
    """The Hermitian matrix with these coordinates."""
    dim = len(out)
    at = 0
    for j in range(dim):
        for k in range(j + 1, dim):
            real, imaginary = coordinates[at] * (1 / ROOT_TWO), coordinates[at + 1] * (1 / ROOT_TWO)
            out[j, k] = complex(real, imaginary)
            out[k, j] = complex(real, -imaginary)
            at += 2
    shared = coordinates[at + dim - 1] / math.sqrt(dim)
    for level in range(dim - 1, 0, -1):
        part = coordinates[at + level - 1] / math.sqrt(level * (level + 1))
        out[level, level] = shared - level * part
        shared += part
    out[0, 0] = shared


@brief_kernel
def least_squares(
    root: np.ndarray, triangular: bool, b: np.ndarray, weight: float, x: np.ndarray, rho: np.ndarray
) -> float:
    """Fill x and ρ with the solution J⁺b, where J⁺ = rootᵀ root / weight, and return bᵀJ⁺b."""
    size = len(b)
    for j in range(size):
        x[j] = 0.0
    explained, blocked = 0.0, len(root) - len(root) % 4
    for i in range(0, blocked, 4):
        length, at = row_length(i + 3, size, triangular), i * size
        whole = length - length % DOUBLES
        e, f, g, h = four_dots(root, i, 1, b, length)
        p, q, r, s = splat(e / weight), splat(f / weight), splat(g / weight), splat(h / weight)
        explained += e * lane(p, 0) + f * lane(q, 0) + g * lane(r, 0) + h * lane(s, 0)
        for j in range(0, whole, DOUBLES):
            part = load(x, j) + p * load(root, at + j) + q * load(root, at + size + j)
            store(x, j, part + r * load(root, at + 2 * size + j) + s * load(root, at + 3 * size + j))
        for j in range(whole, length):
            x[j] += (e * root[i, j] + f * root[i + 1, j] + g * root[i + 2, j] + h * root[i + 3, j]) / weight
    for i in range(blocked, len(root)):
        length = row_length(i, size, triangular)
        along = row_dot(root, i, b, length)
        explained += along * (along / weight)
        add_row(x, along / weight, root, i, length)
    x[size - 1] = 1 / math.sqrt(len(rho))
    unpack(x, rho)
    return explained
