"""The passes over a shot's residuals that its tests need. A service makes them for 500 shots a second."""

from __future__ import annotations

import numpy as np

from streamqt.kernels.dense import four_dots, row_dot
from streamqt.kernels.jit import brief_kernel, kernel
from streamqt.kernels.lanes import aligned_zeros

_STREAM = 24


@kernel
def weighted_residuals(
    rows: np.ndarray, coordinates: np.ndarray, values: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` with √w (y − rows x), where x is the traceless part of the coordinates.

    All but `rows` have a row for each shot. A shot's result does not depend on the others.
    """
    xs, (shots, length) = aligned_zeros(*coordinates.shape), values.shape
    for shot in range(shots):
        for j in range(xs.shape[1] - 1):
            xs[shot, j] = coordinates[shot, j]
    # Backwards, since the last rows are still in the processor's cache, and the next shot wants the first.
    # Four streams from memory are fetched faster than one.
    for stop in range(length, length % 4, -4 * _STREAM):
        quarter = min(stop // 4, _STREAM)
        for i in range(stop - 4 * quarter, stop - 3 * quarter):
            k, m, n = i + quarter, i + 2 * quarter, i + 3 * quarter
            for shot in range(shots):
                found = four_dots(rows, i, quarter, xs[shot], xs.shape[1])
                out[shot, i], out[shot, k], out[shot, m], out[shot, n] = found
    for shot in range(shots):
        for i in range(length % 4):
            out[shot, i] = row_dot(rows, i, xs[shot], xs.shape[1])
        for i in range(length):
            out[shot, i] = np.sqrt(weights[shot, i]) * (values[shot, i] - out[shot, i])


@brief_kernel
def sums_in_time(values: np.ndarray, lag: int) -> tuple[float, float, int, int]:
    """(Σ v², Σ v_i v_(i+lag), the place of the largest, how many are not zero)."""
    total = product = largest = 0.0
    at = count = 0
    for i in range(len(values)):
        square = values[i] * values[i]
        total += square
        count += square != 0
        if square > largest:
            largest, at = square, i
    for i in range(len(values) - lag):
        product += values[i] * values[i + lag]
    return total, product, at, count


@brief_kernel
def sums_in_frequency(
    transform: np.ndarray, scale: np.ndarray, weights: np.ndarray, power: np.ndarray
) -> tuple[float, float, float, int, int, int]:
    """Fill `power` with scale · |transform|².

    Returns its sums under the first three rows of `weights`, the place of its largest value, the same under
    the fourth row, and how many values are not zero.
    """
    first = second = third = largest = weighted = 0.0
    at = weighted_at = count = 0
    for i in range(len(power)):
        value = power[i] = scale[i] * (transform[i].real ** 2 + transform[i].imag ** 2)
        first += weights[0, i] * value
        second += weights[1, i] * value
        third += weights[2, i] * value
        count += value != 0
        if value > largest:
            largest, at = value, i
        if weights[3, i] * value > weighted:
            weighted, weighted_at = weights[3, i] * value, i
    return first, second, third, at, weighted_at, count


@brief_kernel
def sum_beside(values: np.ndarray, at: int, near: int, far: int) -> float:
    """The sum of the values from `near` to `far` places away from `at`, on either side."""
    return values[max(at - far, 0) : max(at - near + 1, 0)].sum() + values[at + near : at + far + 1].sum()


@brief_kernel
def most_at_an_extreme(values: np.ndarray) -> int:
    """How many values equal the highest, or the lowest if those are more. Only finite ones count."""
    low, high = np.inf, -np.inf
    at_low = at_high = 0
    for value in values:
        if not abs(value) < np.inf:
            continue
        if value <= low:
            low, at_low = value, 1 + at_low * (value == low)
        if value >= high:
            high, at_high = value, 1 + at_high * (value == high)
    return max(at_low, at_high)
