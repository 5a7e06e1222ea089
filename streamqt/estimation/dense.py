"""Compiled pieces of dense linear algebra that the estimates share."""

from __future__ import annotations

import math

import numpy as np

from streamqt.estimation.jit import kernel

ROOT_TWO = math.sqrt(2)


@kernel
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """a · b over the length of `a`."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def add_scaled(out: np.ndarray, factor: float, a: np.ndarray) -> None:
    """out += factor · a over the length of `a`."""
    for i in range(len(a)):
        out[i] += factor * a[i]


@kernel
def multiply(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    """out = matrix · vector in the arrays' own precision, for a symmetric matrix."""
    size = len(vector)
    for j in range(size):
        out[j] = 0
    whole = size - size % 4
    for i in range(0, whole, 4):
        a, b, c, d = vector[i], vector[i + 1], vector[i + 2], vector[i + 3]
        for j in range(size):
            out[j] += a * matrix[i, j] + b * matrix[i + 1, j] + c * matrix[i + 2, j] + d * matrix[i + 3, j]
    for i in range(whole, size):
        for j in range(size):
            out[j] += vector[i] * matrix[i, j]


@kernel
def mirror(matrix: np.ndarray) -> None:
    """Copy the lower triangle onto the upper one, in tiles that stay in the cache."""
    size = len(matrix)
    for tile in range(0, size, 8):
        for j in range(tile, size):
            for i in range(tile, min(tile + 8, j)):
                matrix[i, j] = matrix[j, i]


@kernel
def pack(matrix: np.ndarray, out: np.ndarray) -> None:
    """The coordinates of the Hermitian part of a matrix (see `basis`)."""
    dim = len(matrix)
    at = 0
    for j in range(dim):
        for k in range(j + 1, dim):
            out[at] = (matrix[j, k].real + matrix[k, j].real) * (1 / ROOT_TWO)
            out[at + 1] = (matrix[j, k].imag - matrix[k, j].imag) * (1 / ROOT_TWO)
            at += 2
    total = matrix[0, 0].real
    for level in range(1, dim):
        element = matrix[level, level].real
        out[at + level - 1] = (total - level * element) / math.sqrt(level * (level + 1))
        total += element
    out[at + dim - 1] = total / math.sqrt(dim)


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


@kernel
def least_squares(
    root: np.ndarray, triangular: bool, b: np.ndarray, weight: float, x: np.ndarray, rho: np.ndarray
) -> float:
    """Fill x and ρ with the solution J⁺b, where J⁺ = rootᵀ root / weight, and return bᵀJ⁺b."""
    size = len(b)
    for j in range(size):
        x[j] = 0.0
    explained = 0.0
    for i in range(len(root)):
        # Whole vectors of a row are quicker than its exact triangle.
        row = root[i, : min(size, (i // 32 + 1) * 32) if triangular else size]
        along = dot(row, b)
        explained += along * (along / weight)
        add_scaled(x, along / weight, row)
    x[size - 1] = 1 / math.sqrt(len(rho))
    unpack(x, rho)
    return explained
