"""Douglas–Rachford splitting (ADMM) with Anderson acceleration: the fast solver.

A step projects s onto the states, giving u, and moves s by a − u + M(2u − s − a − ∇χ²(a)/p), where
M = p (2J + p)⁻¹ and a is any point. With a near u the bracket is small, so M can be in single precision. The
multiplier Z = p (u − s) is positive and complementary to u by construction, so the duality gap is quadratic
in the remaining error. Most steps project to first order only; one that is to be certified never does.

Where J is singular, no part of ∇χ² − Z may lie along what is unmeasured. The multiplier is then the gradient
at the end of the step, which has none, and the gap is linear in the remaining error.
"""

from __future__ import annotations

import math
import threading
import weakref
from functools import cache

import numpy as np

from streamqt.estimation.gram import Gram
from streamqt.estimation.solvers.cancel import check_cancelled
from streamqt.estimation.solvers.certificate import evaluate, gradient
from streamqt.estimation.solvers.problem import Problem, Solution
from streamqt.estimation.solvers.projection import project, project_nearby
from streamqt.kernels.anderson import advance, history
from streamqt.kernels.cholesky import inverse_root, traceless_factor
from streamqt.kernels.dense import dot, multiply, squared_distance
from streamqt.kernels.eigen import workspace
from streamqt.kernels.jit import kernel
from streamqt.kernels.lanes import aligned_zeros
from streamqt.kernels.tiles import multiply_tiles, padded_singles, to_tiles

# The best penalty falls steeply as the rank of the solution rises. Each gear has the highest rank that it
# serves, over d, and its penalty, over √(arithmetic mean · geometric mean) of the eigenvalues of J.
GEARS = ((0.33, 2.5), (0.7, 0.4), (1.0, 0.05))
# The rank of the iterate means little before this many steps.
_SETTLING_STEPS = 5
# First-order projections in a row, and how many eigenvalues they watch besides the positive ones.
_NEARBY_STEPS, _SPARE_RANK = 3, 2
# The share of the gap that is commonly left after a step.
_CONTRACTION = 0.6
# For a singular J: the curvature that an unmeasured direction is taken to have, how many powers of four the
# penalty may lie below the mean eigenvalue, and the steps between its changes.
_FLAT, _LOWEST_POWER, _FIRST_BURST, _LONGEST_BURST = 2e-4, 14, 20, 100
# A first penalty this far below the mean eigenvalue means few samples of a very high snr, where steps crawl.
_HOPELESS = 1.1e-4
# The maps of singular J, of which one needs several, share a store. The least recently used comes first.
_MAPS: dict[tuple[weakref.ref[Gram], float], np.ndarray] = {}
_MAPS_LOCK, _MAPS_BYTES, _MOST_MAPS = threading.Lock(), 70_000_000, 128
_NO_TILES, _NO_MATRIX = np.empty(0, np.float32), np.empty((0, 0))


def _map_matrix(gram: Gram, penalty: float) -> np.ndarray:
    """M at unit weight."""
    size = len(gram.matrix)
    lower, _ = traceless_factor(gram.matrix, 2 / penalty, 1.0)
    check_cancelled()
    root = inverse_root(lower, size - 1)
    check_cancelled()
    return np.matmul(root.T, root, out=aligned_zeros(size, size))


def proximal_map(gram: Gram, gear: int) -> tuple[float, np.ndarray]:
    """(p, the tiles of M) for one of the GEARS, at unit weight."""

    def make() -> tuple[float, np.ndarray]:
        mean = gram.size / (len(gram.matrix) - 1)
        penalty = GEARS[gear][1] * math.sqrt(gram.factors.typical) * math.sqrt(mean)
        return penalty, to_tiles(_map_matrix(gram, penalty))

    return gram.derived(("proximal", gear), make)


def _singular_map(gram: Gram, penalty: float) -> np.ndarray:
    """M in double precision. Single would make the result hang on the rounding of b, in its fifth digit."""
    key = weakref.ref(gram), penalty
    with _MAPS_LOCK:
        if (found := _MAPS.pop(key, None)) is None:
            for gone in [each for each in _MAPS if each[0]() is None]:
                del _MAPS[gone]
    found = _map_matrix(gram, penalty) if found is None else found
    with _MAPS_LOCK:
        _MAPS[key] = found
        while len(_MAPS) > max(min(_MAPS_BYTES // found.nbytes, _MOST_MAPS), 1):
            del _MAPS[next(iter(_MAPS))]
    return found


def split_singular(problem: Problem, limit: int) -> Solution | None:
    """At most `limit` steps from I/d, for a J that is singular or nearly so. None if it is not worth trying.

    The best penalty now depends on the data, by many decades. After each burst of steps it moves towards the
    ratio of how far the multiplier and the state went. Penalties are powers of four, so shots share their M.
    """
    gram, weight, factors, size = problem.gram, problem.weight, problem.gram.factors, len(problem.b)
    mean, measured = gram.size / (size - 1), factors.rank / (size - 1)
    typical = factors.typical**measured * (_FLAT / weight) ** (1 - measured)
    wanted, steps = 2.5 * math.sqrt(typical) * math.sqrt(mean), 0
    if wanted < _HOPELESS * mean:
        return None
    x, dual = np.zeros(size), np.zeros(size)
    x[-1] = 1 / math.sqrt(gram.dim)
    known = (
        gram.matrix,
        factors.root,
        factors.triangular,
        factors.null,
        weight,
        problem.b,
        x,
        problem.tolerance,
    )
    found = x, dual, np.empty((gram.dim, gram.dim), complex), np.empty(gram.dim)
    while True:
        check_cancelled()
        penalty = mean * 4.0 ** round(math.log(min(max(wanted / mean, 4.0**-_LOWEST_POWER), 4.0), 4))
        before, burst = (x.copy(), dual.copy()), min(steps + _FIRST_BURST, _LONGEST_BURST)
        maps, scaled = (_NO_TILES, _singular_map(gram, penalty)), penalty * weight
        # No rank is wanted, so a burst ends with its patience, and then without the cost of a certificate.
        settings = *maps, scaled, 0.3 * scaled, 0, 0, burst, limit - steps
        taken, rank, value, gap = iterate(*known, *settings, *found)
        steps += taken
        if not rank:
            return problem.judged(*found, value, gap, steps, "native")
        moved, pushed = squared_distance(x, before[0]), squared_distance(dual, before[1])
        if not (moved > 0 and pushed > 0):
            return problem.solution(x, dual, steps, "native")
        wanted = wanted**0.3 * (2 * math.sqrt(pushed / moved) / weight) ** 0.7


def split(problem: Problem, centre: np.ndarray, start: Solution | None, limit: int) -> Solution:
    """At most `limit` steps from `start`, or else from `centre`, the linear estimate."""
    gram, weight, b = problem.gram, problem.weight, problem.b
    factors, dim = gram.factors, gram.dim
    if start is None:
        x, dual, rank = centre.copy(), np.zeros(len(b)), 1
    else:
        x, dual, rank = start.x.copy(), start.dual.copy(), start.rank(1e-9)
    known = gram.matrix, factors.root, factors.triangular, factors.null, weight, b, centre, problem.tolerance
    found = x, dual, np.empty((dim, dim), complex), np.empty(dim)
    ranks, steps, patience = _gear_ranks(dim), 0, _SETTLING_STEPS
    while True:
        check_cancelled()
        gear = (rank > ranks[1]) + (rank > ranks[2])
        penalty, proximal = proximal_map(gram, gear)
        # The gap is stepᵀ (J + p + p²J⁻¹/4) step, so about the mean eigenvalue of that times |step|².
        ratio = weight * (penalty + (gram.size + penalty * (penalty * factors.trace) / 4) / (len(b) - 1))
        settings = (
            proximal,
            _NO_MATRIX,
            penalty * weight,
            ratio,
            ranks[gear],
            ranks[gear + 1],
            patience,
            limit - steps,
        )
        taken, rank, value, gap = iterate(*known, *settings, *found)
        # A rank that hovers between two gears must not keep wiping the acceleration's memory.
        steps, patience = steps + taken, 3 * patience
        if not rank:
            return problem.judged(*found, value, gap, steps, "native")


@cache
def _gear_ranks(dim: int) -> tuple[int, ...]:
    return 0, *(max(int(share * dim), 1) for share, _ in GEARS)


@kernel
def iterate(
    matrix: np.ndarray,
    root: np.ndarray,
    triangular: bool,
    null: np.ndarray,
    weight: float,
    b: np.ndarray,
    linear: np.ndarray,
    tolerance: float,
    proximal: np.ndarray,
    precise: np.ndarray,
    penalty: float,
    ratio: float,
    above: int,
    up_to: int,
    patience: int,
    limit: int,
    x: np.ndarray,
    dual: np.ndarray,
    rho: np.ndarray,
    eigenvalues: np.ndarray,
) -> tuple[int, int, float, float]:
    """Step until the gap is within `tolerance`, or to `limit`. Returns the steps, 0 and what `evaluate` does.

    After `patience` steps, stop as well if the rank is not `above` and `up_to` those given, and return that.
    M comes as `proximal` tiles, or for a singular J as a `precise` matrix.
    `ratio` is a guess at the gap over |step|², or over |step| if J is singular. It says when the gap is
    worth working out.
    """
    size, dim = len(x), len(rho)
    eigen, vectors, (earlier, small) = workspace(dim), aligned_zeros(5, size), history(size)
    s, step, slope, anchor, centre = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    singles = aligned_zeros(2, padded_singles(size) // 2)
    reflected, mapped = singles[0].view(np.float32), singles[1].view(np.float32)
    for i in range(size):
        s[i] = x[i] - dual[i] / penalty
        anchor[i] = centre[i] = linear[i]  # The gradient vanishes there, unless J is singular.
    s[-1] = x[-1]
    singular = len(precise) > 0
    power = 0.5 if singular else 1.0

    last_norm, bracket, rank, nearby, taken = math.inf, 0.0, 0, 0, 0
    while True:
        taken += 1
        due = taken == limit or _CONTRACTION * ratio * last_norm**power <= tolerance
        # A start that has a multiplier is a solution, and so the projection of s already.
        exact = due or not (nearby or (taken == 1 and dot(dual, dual) > 0))
        if exact:
            rank, nearby = project(s, x, eigen), _NEARBY_STEPS
        elif nearby:
            project_nearby(s, x, eigen, min(rank + _SPARE_RANK, dim))
            nearby -= 1
        if last_norm < 1e-9 * bracket or (singular and taken == 1):
            # Single precision would soon blur the step, or there is no anchor yet.
            gradient(matrix, weight, b, x, slope)
            for i in range(size):
                anchor[i], centre[i] = x[i], x[i] + slope[i] / penalty
        bracket = 0.0
        if singular:
            for i in range(size):
                slope[i] = 2 * x[i] - s[i] - centre[i]
            multiply(precise, slope, step)
            for i in range(size):
                step[i] += anchor[i] - x[i]
        else:
            for i in range(size):
                reflected[i] = part = 2 * x[i] - s[i] - centre[i]
                bracket += part * part
            multiply_tiles(proximal, reflected, mapped)
            for i in range(size):
                step[i] = anchor[i] + mapped[i] - x[i]
        step[-1] = 0.0
        norm = dot(step, step)

        if exact:
            for i in range(size - 1):
                dual[i] = penalty * (x[i] - s[i] - (step[i] if singular else 0.0))
            last = taken == limit or not norm > 0
            if last or ratio * norm**power <= tolerance:
                known = matrix, root, triangular, null, weight, b, tolerance
                value, gap = evaluate(*known, x, dual, rho, eigenvalues)
                if last or gap <= tolerance:
                    return taken, 0, value, gap
                ratio = gap / norm**power
            if taken >= patience and not above < rank <= up_to:
                return taken, rank, math.nan, math.inf

        last_norm = advance(s, step, norm, earlier, small)
        if last_norm == math.inf:
            nearby = 0
