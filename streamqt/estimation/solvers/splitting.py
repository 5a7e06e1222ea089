"""Douglas–Rachford splitting (ADMM) with Anderson acceleration: the fast solver for a J of full rank.

A step projects s onto the states, giving u, and moves s by a − u + M(2u − s − a − ∇χ²(a)/p), where
M = p (2J + p)⁻¹ and a is any point. With a near u the bracket is small, so M can be in single precision. The
multiplier Z = p (u − s) is positive and complementary to u by construction, so the duality gap is quadratic
in the remaining error.
"""

from __future__ import annotations

import math

import numpy as np

from streamqt.estimation.cholesky import inverse_root, traceless_factor
from streamqt.estimation.dense import add_row, dot, multiply, row_dot
from streamqt.estimation.gram import Gram
from streamqt.estimation.jit import kernel
from streamqt.estimation.lanes import aligned_zeros
from streamqt.estimation.solvers.certificate import gradient, squared_norm
from streamqt.estimation.solvers.eigen import project, workspace
from streamqt.estimation.solvers.problem import Problem

# The best penalty falls steeply as the rank of the solution rises. Each gear has the highest rank that it
# serves, over d, and its penalty, over √(arithmetic mean · geometric mean) of the eigenvalues of J.
GEARS = ((0.33, 2.5), (0.7, 0.4), (1.0, 0.05))
RELAXATION = 1.7
MEMORY = 8
# The rank of the iterate means little before this many steps.
_SETTLING_STEPS = 4


def proximal_map(gram: Gram, gear: int) -> tuple[float, np.ndarray]:
    """(p, M) at unit weight."""
    if gear not in gram.proximal:
        size = len(gram.matrix)
        penalty = GEARS[gear][1] * math.sqrt(gram.factors.typical) * math.sqrt(gram.size / (size - 1))
        root = inverse_root(traceless_factor(gram.matrix, 2 / penalty, 1.0)[0], size - 1)
        singles = aligned_zeros(1, (size * size + 1) // 2)[0].view(np.float32)
        proximal = singles[: size * size].reshape(size, size)
        proximal[:] = root.T @ root
        gram.proximal[gear] = penalty, proximal
    return gram.proximal[gear]


def split(problem: Problem, tolerance: float, limit: int, x: np.ndarray, dual: np.ndarray, rank: int) -> int:
    """Improve `x` and `dual` in place, starting in the gear for this rank. Returns the steps taken."""
    gram, weight, b, _ = problem
    known = gram.matrix, gram.factors.root, gram.factors.triangular, weight, b, tolerance
    ranks = [0, *(max(int(share * gram.dim), 1) for share, _ in GEARS)]
    steps, patience, rank = 0, _SETTLING_STEPS, max(rank, 1)
    while rank and steps < limit:
        gear = (rank > ranks[1]) + (rank > ranks[2])
        penalty, proximal = proximal_map(gram, gear)
        suits = ranks[gear], ranks[gear + 1]
        taken, rank = iterate(*known, proximal, penalty * weight, *suits, patience, limit - steps, x, dual)
        # A rank that hovers between two gears must not keep wiping the acceleration's memory.
        steps, patience = steps + taken, 3 * patience
    return steps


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
    triangular: bool,
    weight: float,
    b: np.ndarray,
    tolerance: float,
    proximal: np.ndarray,
    penalty: float,
    above: int,
    up_to: int,
    patience: int,
    limit: int,
    x: np.ndarray,
    dual: np.ndarray,
) -> tuple[int, int]:
    """Step until the gap is within `tolerance`, or `limit` is reached; then return (the steps, 0).

    After `patience` steps, stop as well if the rank is not `above` and `up_to` those given, and return that.
    """
    size = len(x)
    eigen, vectors = workspace(round(math.sqrt(size))), aligned_zeros(8, size)
    s, step, last_step, plain, slope = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    anchor, centre, singles = vectors[5], vectors[6], vectors[7].view(np.float32)
    reflected, mapped = singles[:size], singles[size:]
    step_changes, point_changes = aligned_zeros(MEMORY, size), aligned_zeros(MEMORY, size)
    small = np.zeros((2 * MEMORY + 2, MEMORY))
    products, work, overlaps, mix = small[:MEMORY], small[MEMORY:-2], small[-2], small[-1]
    for i in range(size - 1):
        s[i] = x[i] - dual[i] / penalty
    s[-1] = x[-1]

    # The gap is at least 2p |step|². It is worked out only when its last ratio to |step|² says it may pass.
    ratio, last_norm, anchor_norm, stored = 2 * penalty, math.inf, math.inf, -1
    for taken in range(1, limit + 1):
        rank = project(s, x, eigen)
        if taken == 1 or last_norm < 1e-7 * anchor_norm:
            gradient(matrix, weight, b, x, slope)
            for i in range(size):
                anchor[i], centre[i] = x[i], x[i] + slope[i] / penalty
            anchor_norm = 0.0
        for i in range(size):
            reflected[i] = 2 * x[i] - s[i] - centre[i]
        multiply(proximal, reflected, mapped)
        for i in range(size):
            step[i] = anchor[i] + mapped[i] - x[i]
        step[-1] = 0.0
        norm = dot(step, step)
        anchor_norm = anchor_norm or norm

        unsuited = taken >= patience and not above < rank <= up_to
        if ratio * norm <= tolerance or taken == limit or unsuited:
            gradient(matrix, weight, b, x, slope)
            for i in range(size - 1):
                dual[i] = penalty * (x[i] - s[i])
                slope[i] -= dual[i]
            gap = squared_norm(root, triangular, slope) / (4 * weight)
            if gap <= tolerance or not norm > 0:
                return taken, 0
            if unsuited:
                return taken, rank
            ratio = 0.7 * gap / norm

        if stored > 0 and not norm <= 2 * last_norm:
            # The extrapolation made things worse: go back to the plain step, which always makes progress.
            for i in range(size):
                s[i] = plain[i]
            stored, last_norm = -1, math.inf
            continue
        slot = max(stored, 0) % MEMORY
        change, move = step_changes[slot], point_changes[slot]
        for i in range(size):
            change[i], last_step[i] = step[i] - last_step[i], step[i]
        for i in range(size):
            s[i] += RELAXATION * step[i]
            move[i], plain[i] = s[i] - plain[i], s[i]
        stored, last_norm = stored + 1, norm
        count = min(stored, MEMORY)
        for k in range(count):
            products[slot, k] = products[k, slot] = row_dot(step_changes, k, change, size)
            overlaps[k] = dot(change, step) if k == slot else overlaps[k] + products[k, slot]
        _mixing(products, overlaps, count, work, mix)
        for k in range(count):
            add_row(s, -mix[k], point_changes, k, size)
    return limit, 0
