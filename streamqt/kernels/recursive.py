"""Recursive least squares, one sample at a time, on a triangular root of the covariance: P = rootᵀ root.

Rows o are scaled to unit noise, and their last entry, the trace, is not estimated. A sample moves x by
K (y − o·x). Its gain is K = P o / s, where s = 1 + oᵀP o is the variance of that innovation, and it takes
s K Kᵀ from P. Neither K nor s depends on the data.
"""

from __future__ import annotations

import math

import numpy as np

from streamqt.kernels.dense import (
    add_row,
    add_scaled,
    dot,
    four_dots,
    least_squares,
    row_dot,
    row_length,
    unpack,
)
from streamqt.kernels.jit import brief_kernel, kernel
from streamqt.kernels.lanes import DOUBLES, ROOMY, aligned_zeros, load, prefetch, splat, store, total

# Places in `limits`: how much more Tr J may grow, Tr P, and the Tr P below which the ridge is to go.
ROOM, TRACE, ENOUGH = range(3)
# A multiple of the identity leaves rounding in the traceless coordinates, which measures nothing.
ROUNDING = 1e-26

_PANEL, _AHEAD = 128, 512


@kernel
def add_rows(source: np.ndarray, target: np.ndarray, rows: np.ndarray) -> None:
    """target = source + rowsᵀ rows in the lower triangle, for sides padded to whole vectors. They may be one.

    Each element takes its terms one after another, so unlike BLAS this gives the same bits however the rows
    are split between calls.
    """
    side, size = len(source), rows.shape[1]
    panels = aligned_zeros(side // DOUBLES, min(len(rows), _PANEL) * DOUBLES)
    length = panels.shape[1]
    for first in range(0, max(len(rows), 1), _PANEL):
        count = min(len(rows) - first, _PANEL)
        for k in range(count):
            for j in range(size // DOUBLES):
                store(panels, j * length + k * DOUBLES, load(rows, (first + k) * size + j * DOUBLES))
            for j in range(size - size % DOUBLES, size):
                panels[j // DOUBLES, k * DOUBLES + j % DOUBLES] = rows[first + k, j]
        for top in range(side // DOUBLES):
            flat = panels[top]
            for left in range(top + 1):
                for i in range(0, DOUBLES, 8 if ROOMY else 4):
                    at = (top * DOUBLES + i) * side + left * DOUBLES
                    p, q = load(source, at), load(source, at + side)
                    r, s = load(source, at + 2 * side), load(source, at + 3 * side)
                    t = u = v = w = p
                    if ROOMY:
                        t, u = load(source, at + 4 * side), load(source, at + 5 * side)
                        v, w = load(source, at + 6 * side), load(source, at + 7 * side)
                    for k in range(count):
                        part, own = load(panels, left * length + k * DOUBLES), k * DOUBLES + i
                        p, q = p + splat(flat[own]) * part, q + splat(flat[own + 1]) * part
                        r, s = r + splat(flat[own + 2]) * part, s + splat(flat[own + 3]) * part
                        if ROOMY:
                            t, u = t + splat(flat[own + 4]) * part, u + splat(flat[own + 5]) * part
                            v, w = v + splat(flat[own + 6]) * part, w + splat(flat[own + 7]) * part
                    store(target, at, p)
                    store(target, at + side, q)
                    store(target, at + 2 * side, r)
                    store(target, at + 3 * side, s)
                    if ROOMY:
                        store(target, at + 4 * side, t)
                        store(target, at + 5 * side, u)
                        store(target, at + 6 * side, v)
                        store(target, at + 7 * side, w)
        source = target


@kernel
def _turn(variance: float, along: float) -> tuple[float, float, float]:
    """For one row of the root: (the variance with its term, the share that it keeps, what it loses of k)."""
    grown = variance + along * along
    unit = 1 / math.sqrt(variance * grown)
    return grown, variance * unit, along * unit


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
        # Four rows at a time share their passes over o and k. The last few, near the trace, go singly.
        blocked = 0 if idle else min(size - 1, size - size % DOUBLES) // 4 * 4
        for i in range(0, blocked, 4):
            length, at = row_length(i + 3, size, True), i * size
            e, f, g, h = four_dots(root, i, 1, row, length)
            variance, keep_e, lose_e = _turn(variance, e)
            variance, keep_f, lose_f = _turn(variance, f)
            variance, keep_g, lose_g = _turn(variance, g)
            variance, keep_h, lose_h = _turn(variance, h)
            for j in range(0, length, DOUBLES):
                p, q, part = load(root, at + j), load(root, at + size + j), load(gain, j)
                store(root, at + j, splat(keep_e) * p - splat(lose_e) * part)
                part += splat(e) * p
                store(root, at + size + j, splat(keep_f) * q - splat(lose_f) * part)
                store(gain, j, part + splat(f) * q)
            for j in range(0, length, DOUBLES):
                r, s, part = load(root, at + 2 * size + j), load(root, at + 3 * size + j), load(gain, j)
                store(root, at + 2 * size + j, splat(keep_g) * r - splat(lose_g) * part)
                part += splat(g) * r
                store(root, at + 3 * size + j, splat(keep_h) * s - splat(lose_h) * part)
                store(gain, j, part + splat(h) * s)
        for i in range(blocked, 0 if idle else size - 1):
            e = row_dot(root, i, row, i + 1)
            variance, keep_e, lose_e = _turn(variance, e)
            for j in range(i + 1):
                root[i, j], gain[j] = keep_e * root[i, j] - lose_e * gain[j], gain[j] + e * root[i, j]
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
    start: int,
    values: np.ndarray,
    innovations: np.ndarray,
) -> float:
    """Move x through the values of the rows from `start` on. Fills in the innovations; returns χ²'s gain."""
    size, stop, gained = len(x), start + len(values), 0.0
    whole, predicted = size - size % (2 * DOUBLES), row_dot(rows, start, x, size)
    for n in range(start, stop):
        innovations[n - start] = innovation = values[n - start] - predicted
        gained += innovation * innovation / variances[n]
        # One pass moves x and predicts the next sample from it.
        later, step = min(n + 1, stop - 1), splat(innovation)
        p = q = splat(0.0)
        for j in range(0, whole, 2 * DOUBLES):
            for ahead in (_AHEAD, _AHEAD + DOUBLES):
                prefetch(gains, n * size + j + ahead)
                prefetch(rows, later * size + j + ahead)
            first = load(x, j) + step * load(gains, n * size + j)
            second = load(x, j + DOUBLES) + step * load(gains, n * size + j + DOUBLES)
            store(x, j, first)
            store(x, j + DOUBLES, second)
            left, right = load(rows, later * size + j), load(rows, later * size + j + DOUBLES)
            p, q = p + first * left, q + second * right
        predicted = total(p + q)
        for j in range(whole, size):
            x[j] += innovation * gains[n, j]
            predicted += x[j] * rows[later, j]
    return gained


@brief_kernel
def advance_and_tell(
    x: np.ndarray,
    rows: np.ndarray,
    gains: np.ndarray,
    variances: np.ndarray,
    start: int,
    values: np.ndarray,
    a: np.ndarray,
    errors: np.ndarray,
    residual: float,
    ridge: float,
    out: np.ndarray,
    at: int,
) -> float:
    """`advance`, and fill `out` from column `at` with ⟨A⟩, the two parts of its variance, χ² and ε Tr P.

    `errors` is what `retrace` gave for the coordinates `a`. Takes χ² before, and returns it after.
    """
    value, innovations = dot(a, x) + a[-1] / len(x) ** 0.25, np.empty(len(values))
    advance(x, rows, gains, variances, start, values, innovations)
    for i in range(len(innovations)):
        n = start + i
        value += errors[0, n] * innovations[i]
        residual += innovations[i] * innovations[i] / variances[n]
        out[0, at + i], out[1, at + i], out[2, at + i] = value, errors[1, n], errors[2, n]
        out[3, at + i], out[4, at + i] = residual, ridge * errors[3, n]
    return residual


@brief_kernel
def with_given_noise(found: np.ndarray, weight: float) -> None:
    """Turn the second and third row of what `advance_and_tell` found into the errors and their dof."""
    for i in range(found.shape[1]):
        found[1, i], found[2, i] = math.sqrt(found[1, i] * (1 / weight) + found[2, i]), math.inf


@brief_kernel
def shift(x: np.ndarray, change: float, root: np.ndarray, triangular: bool, scratch: np.ndarray) -> float:
    """Follow a fall of the ridge by `change`, without b: it is (J + ε) x under either. Returns χ²'s gain."""
    step, square = aligned_zeros(1, len(x))[0], dot(x, x)
    along = least_squares(root, triangular, x, 1.0, step, scratch)
    add_scaled(x, change, step[:-1])
    return -change * (square + change * along)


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
def advance_to_state(
    x: np.ndarray,
    rows: np.ndarray,
    gains: np.ndarray,
    variances: np.ndarray,
    start: int,
    values: np.ndarray,
    coordinates: np.ndarray,
    rho: np.ndarray,
) -> float:
    """`advance`, if there are values, and then `to_state`."""
    spare = np.empty(len(values))
    gained = advance(x, rows, gains, variances, start, values, spare) if len(values) else 0.0
    to_state(x, coordinates, rho)
    return gained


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
