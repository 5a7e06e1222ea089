"""Recursive least squares, one sample at a time, on a triangular root of the covariance: P = rootᵀ root.

Rows o are scaled to unit noise, and their last entry, the trace, is not estimated. A sample moves x by
K (y − o·x). Its gain is K = P o / s, where s = 1 + oᵀP o is the variance of that innovation, and it takes
s K Kᵀ from P. Neither K nor s depends on the data.
"""

from __future__ import annotations

import math

import numpy as np

from streamqt.kernels.dense import add_row, row_dot, row_length, unpack
from streamqt.kernels.jit import brief_kernel, kernel
from streamqt.kernels.lanes import DOUBLES, load, splat, store

# Places in `limits`: how much more Tr J may grow, Tr P, and the Tr P below which the ridge is to go.
ROOM, TRACE, ENOUGH = range(3)
# A multiple of the identity leaves rounding in the traceless coordinates, which measures nothing.
ROUNDING = 1e-26


@kernel
def find_gains(
    root: np.ndarray, rows: np.ndarray, limits: np.ndarray, gains: np.ndarray, variances: np.ndarray
) -> int:
    """Take rows into `root` until `limits` call for a new one. Fills in K and s, and returns their number.

    This is Carlson's update, which keeps the root triangular and passes over it once. P stays positive
    whatever the rounding, and its digits are lost only as the square root of its condition.
    """
    size = rows.shape[1]
    for n in range(len(rows)):
        row, gain = rows[n], gains[n]
        strength = row_dot(rows, n, row, size - 1)
        idle = strength <= ROUNDING * row[size - 1] * row[size - 1]
        if not idle and (strength > limits[ROOM] or (n and limits[TRACE] < limits[ENOUGH])):
            return n
        for j in range(size):
            gain[j] = 0.0
        variance = 1.0
        for i in range(0 if idle else size - 1):
            length, at = row_length(i, size, True), i * size
            along = row_dot(root, i, row, length)
            grown = variance + along * along
            keep = math.sqrt(variance / grown)
            take = keep * along / variance
            whole, keeps, takes, alongs = length - length % DOUBLES, splat(keep), splat(take), splat(along)
            for j in range(0, whole, DOUBLES):
                old, part = load(root, at + j), load(gain, j)
                store(root, at + j, keeps * old - takes * part)
                store(gain, j, part + alongs * old)
            for j in range(whole, length):
                root[i, j], gain[j] = keep * root[i, j] - take * gain[j], gain[j] + along * root[i, j]
            variance = grown
        for j in range(size):
            gain[j] *= 1 / variance
        variances[n] = variance
        limits[ROOM] -= 0.0 if idle else strength
        limits[TRACE] -= variance * row_dot(gains, n, gain, size)
    return len(rows)


@brief_kernel
def advance(
    x: np.ndarray,
    rows: np.ndarray,
    gains: np.ndarray,
    variances: np.ndarray,
    values: np.ndarray,
    innovations: np.ndarray,
) -> float:
    """Move x through a sample for each innovation, and fill those in. Returns what χ² has gained."""
    size, gained = len(x), 0.0
    for n in range(len(innovations)):
        innovations[n] = innovation = values[n] - row_dot(rows, n, x, size)
        add_row(x, innovation, gains, n, size)
        gained += innovation * innovation / variances[n]
    return gained


@kernel
def retrace(gains: np.ndarray, variances: np.ndarray, a: np.ndarray, u: np.ndarray, out: np.ndarray) -> None:
    """Fill the rows of `out` with a·K, aᵀPa, |Pa|² and Tr P after each sample, given u = Pa after the last.

    The last column comes holding aᵀPa and Tr P. Going backwards only ever adds to P, so nothing cancels.
    """
    size, spread, trace = len(a), out[1, -1], out[3, -1]
    for n in range(len(variances) - 1, -1, -1):
        along, square = row_dot(gains, n, a, size), 0.0
        for j in range(size):
            square += u[j] * u[j]
        out[0, n], out[1, n], out[2, n], out[3, n] = along, spread, square, trace
        add_row(u, along * variances[n], gains, n, size)
        spread += along * along * variances[n]
        trace += variances[n] * row_dot(gains, n, gains[n], size)


@brief_kernel
def to_state(x: np.ndarray, coordinates: np.ndarray, rho: np.ndarray) -> None:
    """Fill in the coordinates and the matrix of unit trace whose traceless part is x."""
    for j in range(len(x)):
        coordinates[j] = x[j]
    coordinates[len(x) - 1] = 1 / math.sqrt(len(rho))
    unpack(coordinates, rho)


@brief_kernel
def leading_eigenvalue(matrix: np.ndarray) -> tuple[float, float]:
    """(Tr J²/Tr J, Tr J) of the traceless block. The first is a lower bound on its largest eigenvalue."""
    size, trace, squares = len(matrix) - 1, 0.0, 0.0
    for i in range(size):
        trace += matrix[i, i]
    unit = 1 / trace if trace > 0 else 0.0
    for i in range(size):
        part = 0.0
        for j in range(i):
            part += (matrix[i, j] * unit) * (matrix[i, j] * unit)
        squares += 2 * part + (matrix[i, i] * unit) * (matrix[i, i] * unit)
    return squares * trace, trace
