"""The problem that the solvers share, and the form of their answer."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamqt.estimation.gram import Gram
from streamqt.estimation.solvers.certificate import evaluate
from streamqt.kernels.dense import count_above, largest_traceless

GAP_TOLERANCE = 0.02


def plausible_excess(rank: int) -> float:
    """How far the true state's χ² lies above the linear estimate's, at most, in 99 % of shots or more."""
    return rank + 3 * math.sqrt(2 * rank) + 1


class Solution(NamedTuple):
    """`x` and `dual` are the coordinates of ρ and of its multiplier Z ⪰ 0."""

    x: np.ndarray
    dual: np.ndarray
    rho: np.ndarray
    eigenvalues: np.ndarray
    chi2: float
    gap: float
    converged: bool
    iterations: int
    solver: str

    def rank(self, floor: float) -> int:
        return count_above(self.eigenvalues, floor)


class Problem:
    """Minimise χ²(r) = square_sum − 2 b·r + weight · rᵀ gram r over ρ = I/d + Σ r E ⪰ 0.

    resolution: the rounding error of the gradient, below which no gap can be certified.
    tolerance: the gap to aim for: 0.02, and less where the problem is small or the data say little.
    """

    def __init__(self, gram: Gram, weight: float, b: np.ndarray, square_sum: float) -> None:
        self.gram, self.weight, self.b, self.square_sum = gram, weight, b, square_sum
        self.resolution = 1e-16 * (weight * gram.size + largest_traceless(b))
        directions = len(b) - 1
        mean_eigenvalue = weight * gram.size / directions
        wanted = min(GAP_TOLERANCE * min(directions / 255, 1) ** 2, 1e-6 * mean_eigenvalue)
        self.tolerance = max(wanted, self.resolution)

    def solution(self, x: np.ndarray, dual: np.ndarray, iterations: int, solver: str) -> Solution:
        """Certify a candidate, by a calculation that owes nothing to the solver that found it."""
        dim, factors = self.gram.dim, self.gram.factors
        rho, eigenvalues = np.empty((dim, dim), complex), np.empty(dim)
        known = self.gram.matrix, factors.root, factors.triangular, factors.null, self.weight, self.b
        value, gap = evaluate(*known, 0.0, x, dual, rho, eigenvalues)
        return self.judged(x, dual, rho, eigenvalues, value, gap, iterations, solver)

    def judged(
        self,
        x: np.ndarray,
        dual: np.ndarray,
        rho: np.ndarray,
        eigenvalues: np.ndarray,
        value: float,
        gap: float,
        iterations: int,
        solver: str,
    ) -> Solution:
        """A candidate that has been through `evaluate`."""
        converged = (
            # Where the aim was tighter than the promise, a result between the two still counts.
            gap <= max(min(GAP_TOLERANCE, 100 * self.tolerance), 4 * self.resolution)
            or gap <= 1e-14 * (self.square_sum + value)  # Chi-squared itself has no more digits.
            or not self.gram.factors.rank
        )
        return Solution(
            x, dual, rho, eigenvalues, self.square_sum + value, gap, converged, iterations, solver
        )
