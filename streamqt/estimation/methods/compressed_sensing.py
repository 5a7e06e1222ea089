"""Compressed sensing: the X ⪰ 0 of least trace within a chi-squared bound, then normalised.

For a fixed trace τ, the best X = τρ is a least-squares state for rescaled data, and its chi-squared is convex
in τ. So the answer is where that curve crosses the bound.
"""

from __future__ import annotations

import math

from scipy.special import chdtri

from streamqt.estimation.methods.least_squares import BestFit, solve_convex
from streamqt.estimation.solvers.problem import Problem, Solution

_CONFIDENCE = 0.95
_CHI2_TOLERANCE = 0.05


def _at_trace(problem: Problem, trace: float) -> Problem:
    gram, weight, b, square_sum = problem.gram, problem.weight, problem.b, problem.square_sum
    shift = (trace - 1) / math.sqrt(gram.dim)
    column = weight * shift * gram.matrix[-1]
    return Problem(
        gram, weight * trace**2, trace * (b - column), square_sum + shift * (column[-1] - 2 * b[-1])
    )


def solve(problem: Problem, fit: BestFit) -> Solution:
    """The bound is the chi-squared that the true state stays under in 95 % of shots.

    The least-squares state is returned where it misses the bound itself, or where even X = 0 meets it.
    """
    factors, best_fit, solver = problem.gram.factors, fit(), fit.solver
    along = factors.root @ problem.b
    bound = problem.square_sum - along @ along / problem.weight + chdtri(factors.rank, 1 - _CONFIDENCE)
    low, low_excess = 0.0, _at_trace(problem, 0.0).square_sum - bound
    high, high_excess = 1.0, best_fit.chi2 - bound
    if low_excess <= 0 or high_excess >= 0:
        return best_fit

    def height(excess: float) -> float:
        """Chi-squared is close to a parabola in τ, so its root is close to a line."""
        return math.sqrt(max(excess + bound - best_fit.chi2, 0)) - math.sqrt(bound - best_fit.chi2)

    low_height, high_height, side = height(low_excess), height(high_excess), 0
    solution, steps, found = best_fit, best_fit.iterations, False
    for _ in range(60):  # Regula falsi, in the Illinois form.
        trace = (low * high_height - high * low_height) / (high_height - low_height)
        solution = solve_convex(_at_trace(problem, trace), solver, solution)
        steps += solution.iterations
        excess = solution.chi2 - bound
        if found := abs(excess) <= max(_CHI2_TOLERANCE, 4 * problem.resolution):
            break
        if excess > 0:
            low, low_height, high_height = trace, height(excess), high_height / (2 if side > 0 else 1)
        else:
            high, high_height, low_height = trace, height(excess), low_height / (2 if side < 0 else 1)
        side = 1 if excess > 0 else -1
    chi2 = problem.solution(solution.x, solution.dual.copy(), steps, solver).chi2
    return solution._replace(chi2=chi2, iterations=steps, converged=solution.converged and bool(found))
