"""The distribution of probe intensity over the atoms, from signals that are linear in its weights."""

from __future__ import annotations

import math
from bisect import bisect_left

import numpy as np
from scipy.optimize import nnls

from streamqt.estimation.whitening import span


class Mixture:
    """Least squares for weights w ≥ 0 with Σw = 1: minimise ‖data − columns w − free δ‖² over w and δ.

    The samples are compressed once, so that each further solution costs only as much as there are columns.
    """

    def __init__(self, columns: np.ndarray, free: np.ndarray, data: np.ndarray) -> None:
        left = span(free)[0]
        # With Σw = 1 the residual is (columns − data) w, whose columns are small beside those of the signal.
        both = columns - data[:, None]
        self._factor = np.asarray(np.linalg.qr(both - left @ (left.T @ both), mode="r"))
        self._scale = float(np.linalg.norm(self._factor, 2)) + 1e-300
        self.size = columns.shape[1]

    def solve(
        self, smoothing: float = 0.0, kept: slice = slice(None), noise: np.ndarray | None = None
    ) -> np.ndarray:
        """The weights, zero outside `kept`, under a penalty on their second differences."""
        factor = self._factor[:, kept] if noise is None else self._factor[:, kept] - noise[:, None]
        size = factor.shape[1]
        curvature = np.diff(np.eye(size + 4)[:, 2:-2], 2, axis=0)
        system = np.vstack([factor / self._scale, smoothing * curvature, np.ones(size)])
        # The cost is homogeneous in w, so the last row only picks a scale and normalising is exact.
        part = nnls(system, np.eye(len(system))[-1], maxiter=100 * size)[0]
        weights = np.zeros(self.size)
        weights[kept] = part / part.sum()
        return weights

    def cost(self, weights: np.ndarray, smoothing: float = 0.0) -> float:
        penalty = smoothing * self._scale * np.diff(np.pad(weights, 2), 2)
        return float(np.sum((self._factor @ weights) ** 2) + penalty @ penalty)

    def smoothing(self, variance: float) -> float:
        """The strongest smoothing that raises χ² by no more than fitting the weights to noise lowers it.

        Neighbouring nodes give nearly the same signal, so without it noise decides which is the peak.
        """
        best = self.solve()
        limit = self.cost(best) + 0.7 * np.count_nonzero(best) * variance
        for smoothing in np.geomspace(10, 1e-6, 43):
            if self.cost(self.solve(smoothing)) < limit:
                return float(smoothing)
        return 0.0

    def support(self, variance: float, chi2: float) -> tuple[int, int]:
        """The first and last column that a smooth fit needs: each tail dropped costs less than `chi2`."""
        smoothing = self.smoothing(variance)

        def cost(low: int, high: int) -> float:
            return self.cost(self.solve(smoothing, slice(low, high + 1)), smoothing)

        low, high = 0, self.size - 1
        limit = cost(low, high) + chi2 * variance
        low = bisect_left(range(1, high + 1), True, key=lambda first: cost(first, high) > limit)
        limit = cost(low, high) + chi2 * variance
        return low, bisect_left(range(high), True, low, key=lambda last: cost(low, last) <= limit)

    def peak_error(self, rates: np.ndarray, smoothing: float, variance: float) -> float:
        """How far the peak moves under fresh noise and less smoothing, and what the nodes cannot show.

        Smoothing pulls a peak that the data do not resolve towards the mean, and holds it still there.
        """
        draws = np.random.default_rng(0).normal(0, math.sqrt(variance), (100, len(self._factor)))
        peaks = np.array([peak(rates, self.solve(smoothing / 10, noise=noise)) for noise in draws])
        moves = peaks - peak(rates, self.solve(smoothing))
        return math.hypot(math.sqrt(np.mean(moves**2)), (rates[1] - rates[0]) / 3)


def peak(rates: np.ndarray, weights: np.ndarray) -> float:
    """The top of the parabola through the largest weight and its neighbours, on evenly spaced rates."""
    top = int(weights.argmax())
    below, middle, above = np.pad(weights, 1)[top : top + 3]
    return float(
        rates[top] + (rates[1] - rates[0]) * (above - below) / (2 * (2 * middle - below - above) + 1e-300)
    )
