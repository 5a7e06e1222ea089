"""Taking signals of unknown amplitude out of a record causally, by Givens rotations.

Each row [shapes | operator | value] is turned against a triangle that holds the rows before it, until its
shapes are zero. What is left is a row of a record with the same white noise and no shapes, whose first n rows
have the J, b and χ² of the first n with the amplitudes marginalised. A row that finds an empty place in the
triangle stays there, and leaves nothing: that is the degree of freedom which an amplitude costs.

The turns depend on the shapes alone. A table has a row for each row of the record, with the cosine and sine
of each turn, and last a 1 if anything is left of the row.
"""

from __future__ import annotations

import math

import numpy as np

from streamqt.kernels.jit import kernel, strict_kernel


@kernel
def find_turns(shapes: np.ndarray, rounding: float, turns: np.ndarray) -> None:
    """Fill in a table that comes with no turn in it. A remainder below `rounding` takes no place."""
    count = shapes.shape[1]
    triangle, row = np.zeros((count, count)), np.empty(count)
    for i in range(len(shapes)):
        for j in range(count):
            row[j] = shapes[i, j]
        for j in range(count):
            pivot = triangle[j, j]
            if pivot == 0 and abs(row[j]) <= rounding:
                continue
            length = math.sqrt(pivot * pivot + row[j] * row[j])
            turns[i, 2 * j], turns[i, 2 * j + 1] = cos, sin = pivot / length, row[j] / length
            for k in range(j, count):
                triangle[j, k], row[k] = (
                    cos * triangle[j, k] + sin * row[k],
                    cos * row[k] - sin * triangle[j, k],
                )
            if pivot == 0:
                turns[i, -1] = 0.0
                break


@kernel
def turn_rows(rows: np.ndarray, turns: np.ndarray) -> None:
    """Turn all the rows of a record in place.

    A place's first turn replaces all that it held, so the parts of a joined record need no fresh start.
    """
    held = np.zeros((turns.shape[1] // 2, rows.shape[1]))
    for i in range(len(rows)):
        row = rows[i]
        for j in range(len(held)):
            cos, sin, own = turns[i, 2 * j], turns[i, 2 * j + 1], held[j]
            for k in range(len(row)):
                own[k], row[k] = cos * own[k] + sin * row[k], cos * row[k] - sin * own[k]
        for k in range(len(row)):
            row[k] *= turns[i, -1]


@kernel
def turn_back(rows: np.ndarray, turns: np.ndarray) -> None:
    """The transpose of `turn_rows`. After that, it leaves the record less all that the shapes imitate."""
    held = np.zeros((turns.shape[1] // 2, rows.shape[1]))
    for i in range(len(rows) - 1, -1, -1):
        for k in range(rows.shape[1]):
            value = rows[i, k] * turns[i, -1]
            for j in range(len(held) - 1, -1, -1):
                cos, sin = turns[i, 2 * j], turns[i, 2 * j + 1]
                held[j, k], value = cos * held[j, k] - sin * value, cos * value + sin * held[j, k]
            rows[i, k] = value


@strict_kernel
def turn_values(
    taps: np.ndarray, turns: np.ndarray, held: np.ndarray, values: np.ndarray, start: int, stop: int
) -> float:
    """Take these columns of `values` through a readout, and return the sum of squares of what is left.

    values: three rows: as they came, then whitened by the `taps` on each and those before it, then turned.
    held: the values' column of the triangle, which is carried from call to call.
    """
    for i in range(start, stop):
        value = 0.0
        for lag in range(min(taps.shape[1], i + 1)):
            value += taps[i, lag] * values[0, i - lag]
        values[1, i] = value
    squares = 0.0
    # Each turn waits for the one before, so two rows go together. A last odd one has an idle partner.
    for i in range(start, stop, 2):
        j = min(i + 1, stop - 1)
        first, second = values[1, i], values[1, j]
        for k in range(len(held)):
            cos, sin = turns[i, 2 * k], turns[i, 2 * k + 1]
            own, first = cos * held[k] + sin * first, cos * first - sin * held[k]
            cos, sin = turns[j, 2 * k], turns[j, 2 * k + 1]
            both, second = cos * own + sin * second, cos * second - sin * own
            held[k] = both if j > i else own
        values[2, j] = second = second * turns[j, -1] * (j - i)
        values[2, i] = first = first * turns[i, -1]
        squares += first * first + second * second
    return squares
