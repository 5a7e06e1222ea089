"""Real coordinates for Hermitian matrices.

The basis is orthonormal, so Tr(AB) is the dot product of the coordinates of A and B. In order:
(√2 Re A_jk, √2 Im A_jk) for each j < k, the d − 1 diagonal Gell-Mann matrices, and last I/√d.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np


@cache
def upper_triangle(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns of the elements above the diagonal, in the order of the coordinates."""
    rows, columns = np.triu_indices(dim, 1)
    return rows, columns


@cache
def diagonal_basis(dim: int) -> np.ndarray:
    """The orthogonal (d, d) matrix whose rows are the diagonals of the last d basis elements."""
    rows = np.zeros((dim, dim))
    for level in range(1, dim):
        rows[level - 1, :level] = 1
        rows[level - 1, level] = -level
    rows[-1] = 1
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def to_coordinates(matrices: np.ndarray) -> np.ndarray:
    """(..., d, d) Hermitian matrices to (..., d²) real coordinates."""
    matrices = np.asarray(matrices)
    dim = matrices.shape[-1]
    rows, columns = upper_triangle(dim)
    above = matrices[..., rows, columns] * math.sqrt(2)
    coordinates = np.empty((*matrices.shape[:-2], dim * dim))
    coordinates[..., :-dim:2] = above.real
    coordinates[..., 1:-dim:2] = above.imag
    coordinates[..., -dim:] = np.diagonal(matrices, axis1=-2, axis2=-1).real @ diagonal_basis(dim).T
    return coordinates


def from_coordinates(coordinates: np.ndarray) -> np.ndarray:
    """(..., d²) real coordinates to (..., d, d) Hermitian matrices."""
    coordinates = np.asarray(coordinates)
    dim = math.isqrt(coordinates.shape[-1])
    rows, columns = upper_triangle(dim)
    above = (coordinates[..., :-dim:2] + 1j * coordinates[..., 1:-dim:2]) / math.sqrt(2)
    matrices = np.empty((*coordinates.shape[:-1], dim, dim), complex)
    matrices[..., rows, columns] = above
    matrices[..., columns, rows] = above.conj()
    levels = np.arange(dim)
    matrices[..., levels, levels] = coordinates[..., -dim:] @ diagonal_basis(dim)
    return matrices


def basis_matrices(dim: int) -> np.ndarray:
    """The (d², d, d) basis itself."""
    return from_coordinates(np.eye(dim * dim))
