"""The problem that the solvers share, and the form of their answer."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamqt.estimation.dense import largest_traceless
from streamqt.estimation.gram import Gram
from streamqt.estimation.solvers.certificate import evaluate

GAP_TOLERANCE = 0.02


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
        return sum([value > floor for value in self.eigenvalues.tolist()])


class Problem(NamedTuple):
    """Minimise χ²(r) = square_sum − 2 b·r + weight · rᵀ gram r over ρ = I/d + Σ r E ⪰ 0."""

    gram: Gram
    weight: float
    b: np.ndarray
    square_sum: float

    @property
    def resolution(self) -> float:
        """The rounding error of the gradient, below which no gap can be certified."""
        return 1e-16 * (self.weight * self.gram.size + largest_traceless(self.b))

    @property
    def tolerance(self) -> float:
        """The gap to aim for: 0.02, and less where the problem is small or the data say little."""
        directions = len(self.b) - 1
        mean_eigenvalue = self.weight * self.gram.size / directions
        wanted = min(GAP_TOLERANCE * min(directions / 255, 1) ** 2, 1e-6 * mean_eigenvalue)
        return max(wanted, self.resolution)

    def solution(self, x: np.ndarray, dual: np.ndarray, iterations: int, solver: str) -> Solution:
        """Certify a candidate, by a calculation that owes nothing to the solver that found it."""
        dim, factors = self.gram.dim, self.gram.factors
        rho, eigenvalues = np.empty((dim, dim), complex), np.empty(dim)
        known = self.gram.matrix, factors.root, factors.triangular, factors.null, self.weight, self.b
        value, gap = evaluate(*known, x, dual, rho, eigenvalues)
        # Where the aim was tighter than the promise, a result between the two still counts.
        allowed = max(min(GAP_TOLERANCE, 100 * self.tolerance), 4 * self.resolution)
        allowed = max(allowed, 1e-14 * (self.square_sum + value))  # Chi-squared itself has no more digits.
        converged = gap <= allowed or not factors.rank
        return Solution(
            x, dual, rho, eigenvalues, self.square_sum + value, gap, converged, iterations, solver
        )
