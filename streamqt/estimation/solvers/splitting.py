"""Douglas–Rachford splitting (ADMM) with Anderson acceleration: the fast solver for a J of full rank.

A step projects s onto the states, giving u, and moves s by M(2u − s − r̂) + r̂ − u, where r̂ is the linear
estimate and M = p (2J + p)⁻¹. The multiplier Z = p (u − s) is then positive and complementary to u by
construction, so the duality gap is quadratic in the remaining error.
"""

from __future__ import annotations

import math

import numpy as np

from streamqt.estimation.dense import add_scaled, dot, multiply
from streamqt.estimation.gram import Gram
from streamqt.estimation.jit import cholesky, invert_triangle, kernel
from streamqt.estimation.solvers.certificate import gradient, squared_norm
from streamqt.estimation.solvers.eigen import project

# The penalty p over the geometric mean of the eigenvalues of J. Nearly pure states take the fewest steps at
# 4 to 8, full-rank ones near 0.5.
PENALTY = 4.0
RELAXATION = 1.7
MEMORY = 8


def proximal_map(gram: Gram) -> tuple[float, np.ndarray]:
    """(p, M) at unit weight. M multiplies only small differences, so single precision is enough for it."""
    if gram.proximal is None:
        penalty = PENALTY * gram.factors.typical
        work = gram.matrix * (2 / penalty)
        work.flat[:: len(work) + 1] += 1
        cholesky(work, len(work) - 1)
        invert_triangle(work, len(work) - 1)
        root = np.tril(work[:-1])
        gram.proximal = penalty, (root.T @ root).astype(np.float32)
    return gram.proximal


@kernel
def _mixing(
    products: np.ndarray, overlaps: np.ndarray, count: int, work: np.ndarray, out: np.ndarray
) -> None:
    """Solve Anderson's small normal equations by elimination, with a slight ridge."""
    for i in range(count):
        for j in range(count):
            work[i, j] = products[i, j]
        work[i, i] = products[i, i] * (1 + 1e-8) + 1e-300
        out[i] = overlaps[i]
    for i in range(count):
        for j in range(i + 1, count):
            factor = work[j, i] / work[i, i]
            out[j] -= factor * out[i]
            for k in range(i + 1, count):
                work[j, k] -= factor * work[i, k]
    for i in range(count - 1, -1, -1):
        for j in range(i + 1, count):
            out[i] -= work[i, j] * out[j]
        out[i] /= work[i, i]


@kernel
def iterate(
    matrix: np.ndarray,
    root: np.ndarray,
    proximal: np.ndarray,
    penalty: float,
    weight: float,
    b: np.ndarray,
    centre: np.ndarray,
    tolerance: float,
    limit: int,
    x: np.ndarray,
    dual: np.ndarray,
) -> int:
    """Improve `x` and `dual` in place until the gap is within `tolerance`. Returns the steps taken."""
    size = len(x)
    dim = round(math.sqrt(size))
    matrices, reals = np.empty((3, dim, dim), np.complex128), np.empty((dim + 2, dim))
    vectors, singles = np.zeros((5, size)), np.empty((2, size), np.float32)
    s, step, last_step, plain, slope = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    step_changes, point_changes = np.empty((MEMORY, size)), np.empty((MEMORY, size))
    products, work = np.empty((MEMORY, MEMORY)), np.empty((MEMORY, MEMORY))
    overlaps, mix = np.empty(MEMORY), np.empty(MEMORY)
    for i in range(size - 1):
        s[i] = x[i] - dual[i] / penalty
    s[-1] = centre[-1]

    # The gap is at least 2p |step|². It is worked out only when its last ratio to |step|² says it may pass.
    ratio, last_norm, stored = 2 * penalty, math.inf, -1
    for taken in range(1, limit + 1):
        project(s, x, matrices, reals)
        for i in range(size):
            singles[0, i] = 2 * x[i] - s[i] - centre[i]
        multiply(proximal, singles[0], singles[1])
        for i in range(size):
            step[i] = centre[i] + singles[1, i] - x[i]
        step[-1] = 0.0
        norm = dot(step, step)

        if ratio * norm <= tolerance or taken == limit:
            gradient(matrix, weight, b, x, slope)
            for i in range(size - 1):
                dual[i] = penalty * (x[i] - s[i])
                slope[i] -= dual[i]
            gap = squared_norm(root, slope) / (4 * weight)
            if gap <= tolerance or not norm > 0:
                return taken
            ratio = 0.7 * gap / norm

        if stored > 0 and not norm <= 2 * last_norm:
            # The extrapolation made things worse: go back to the plain step, which always makes progress.
            for i in range(size):
                s[i] = plain[i]
            stored, last_norm = -1, math.inf
            continue
        slot = max(stored, 0) % MEMORY
        for i in range(size):
            s[i] += RELAXATION * step[i]
            step_changes[slot, i], point_changes[slot, i] = step[i] - last_step[i], s[i] - plain[i]
            last_step[i], plain[i] = step[i], s[i]
        stored, last_norm = stored + 1, norm
        count = min(stored, MEMORY)
        for k in range(count):
            products[slot, k] = products[k, slot] = dot(step_changes[slot], step_changes[k])
            overlaps[k] = dot(step_changes[k], step)
        _mixing(products, overlaps, count, work, mix)
        for k in range(count):
            add_scaled(s, -mix[k], point_changes[k])
    return limit
