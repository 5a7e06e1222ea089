"""The least-squares state: the quickest solver that certifies its answer."""

from __future__ import annotations

import math

import numpy as np

from streamqt.errors import SolverError
from streamqt.estimation.solvers import splitting
from streamqt.estimation.solvers.cancel import check_cancelled
from streamqt.estimation.solvers.interior import interior_point
from streamqt.estimation.solvers.problem import Problem, Solution
from streamqt.estimation.solvers.reference import solve_with_cvxpy
from streamqt.kernels.dense import dot, least_squares
from streamqt.kernels.eigen import is_state

# About what one interior-point solve costs at d = 16.
_SPLITTING_STEPS = 250
# The geometric over the harmonic mean of the eigenvalues of J, past which it counts as singular.
_SPLITTING_SPREAD = 1e4
# For a singular J, splitting beats the interior-point method from this dimension on.
_SINGULAR_DIM = 12
# A gap within this factor of the gradient's rounding error is owed to double precision, which cvxpy shares.
# It would do no better, and at large d it would take minutes to say so.
_ROUNDING_MARGIN = 1e3


def solve_native(
    problem: Problem, start: Solution | None = None, centre: np.ndarray | None = None, may_split: bool = True
) -> Solution:
    """`start` is an earlier solution, and `centre` the coordinates of the linear estimate, if at hand."""
    check_cancelled()
    gram, weight, b = problem.gram, problem.weight, problem.b
    factors, size = gram.factors, len(b)
    if centre is None:
        centre, work = np.empty(size), np.empty((gram.dim, gram.dim), complex)
        least_squares(factors.root, factors.triangular, b, weight, centre, work)
    if is_state(centre):
        solution = problem.solution(centre.copy(), np.zeros(size), 0, "native")
        if solution.converged:
            return solution

    tolerance, steps = problem.tolerance, 0
    if may_split and factors.complete and factors.typical * factors.trace < _SPLITTING_SPREAD * size:
        solution = splitting.split(problem, centre, start, _SPLITTING_STEPS)
        steps = solution.iterations
        if solution.gap <= tolerance:
            return solution
    elif may_split and gram.dim >= _SINGULAR_DIM and factors.rank:
        # The minimiser may not be unique here, and a warm start would make it depend on history.
        tried = splitting.split_singular(problem, max(size, _SPLITTING_STEPS))
        steps = tried.iterations if tried else 0
        # With no multiplier positivity does not bind, many states fit, and we want the most mixed of them.
        if tried and tried.gap <= tolerance and dot(tried.dual, tried.dual) > (10 * tolerance) ** 2:
            return tried

    x, dual = np.zeros(size), np.zeros(size)
    x[-1] = 1 / math.sqrt(gram.dim)
    # The certificate's own rounding must not turn a pass into a failure.
    steps += interior_point(gram.matrix, weight, b, 0.99 * tolerance, x, dual)
    return problem.solution(x, dual, steps, "native")


def solve_convex(
    problem: Problem, solver: str, start: Solution | None = None, centre: np.ndarray | None = None
) -> Solution:
    """As `solve_native`, but by cvxpy if that is asked for or has to step in."""
    if solver == "cvxpy" and problem.gram.factors.rank:
        return solve_with_cvxpy(problem)
    solution = solve_native(problem, start, centre, may_split=solver != "interior")
    if solution.converged or solution.gap <= _ROUNDING_MARGIN * problem.resolution:
        return solution
    try:
        fallback = solve_with_cvxpy(problem)
    except SolverError:
        return solution
    return fallback if fallback.converged or fallback.chi2 < solution.chi2 else solution


class BestFit:
    """The least-squares state of a problem, worked out when a method first asks for it."""

    def __init__(self, problem: Problem, solver: str, start: Solution | None, centre: np.ndarray) -> None:
        self._problem, self.solver, self.start, self._centre = problem, solver, start, centre
        self.found: Solution | None = None

    def __call__(self) -> Solution:
        if self.found is None:
            self.found = solve_convex(self._problem, self.solver, self.start, self._centre)
        return self.found


def solve(problem: Problem, best_fit: BestFit) -> Solution:
    return best_fit()
