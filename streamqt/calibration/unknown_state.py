"""What the search minimises for a record whose state is unknown: the residual that the best state leaves.

The state is held only by a weak ridge, as wide as the pure states, so each point costs one Cholesky factor.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from streamqt.basis import from_coordinates
from streamqt.calibration.observed import Observed
from streamqt.calibration.search import Quadratic
from streamqt.calibration.trials import Values
from streamqt.plan import Plan

# However quiet a record is, the ridge takes the model to be off by this share of it.
_ROUGHNESS = 0.01
# A stretch that only steers is far from the fit, and the state must not be free to make up for that.
_STEERING_ROUGHNESS = 0.5


class StatePoint(NamedTuple):
    """The best fit at some settings.

    rows: (N, d²) in model units. design, gram, data: as they are fitted.
    state: the coordinates of gain × ρ. `factor` is that of the ridged Gram matrix of those that are free.
    """

    settings: Values
    cost: float
    power: float
    samples: int
    layout: Plan
    rows: np.ndarray
    design: np.ndarray
    gram: np.ndarray
    data: np.ndarray
    factor: np.ndarray
    state: np.ndarray
    residual: np.ndarray


def leading_state(matrix: np.ndarray) -> np.ndarray:
    """The closest positive matrix of the same trace, less its faintest eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    shifts = (np.cumsum(values[::-1]) - values.sum()) / np.arange(1, len(values) + 1)
    values = (values - shifts.max()).clip(0)
    return (vectors * values * (values > 0.03 * values[-1])) @ vectors.conj().T


class UnknownState:
    """An `Objective`. `defect` is what the model's exact record has beyond the trials', in volts."""

    def __init__(self, observed: Observed) -> None:
        self.observed, self._trials = observed, observed.trials
        self.defect: np.ndarray | float = 0.0

    @property
    def shortest(self) -> float:
        usable = max(int(np.isfinite(self.observed.volts).sum()), 1)
        return min(max(2 * self._trials.dim**2 / usable, 1 / 64 if self._trials.exact else 0.12), 0.3)

    def select(self, share: float, settings: Values, errors: Values) -> None:
        self.observed.select(share, settings, errors)
        roughness = _ROUGHNESS if share == 1 else _STEERING_ROUGHNESS
        self._noise = max(self.observed.noise, roughness * self.observed.spread)

    def _normal(self, layout: Plan, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows as they are fitted, and their Gram matrix. Where the trials dwell, shots share them."""
        kept, key = self._trials.kept_with(rows), self.observed.pattern
        if kept is not None and key in kept:
            return kept[key]
        design = self.observed.whitener(layout).apply(layout.recorded(rows))
        found = design, design.T @ design
        if kept is not None:
            kept.clear()
            kept[key] = found
        return found

    def evaluate(self, settings: Values) -> StatePoint:
        observed, dim = self.observed, self._trials.dim
        layout, rows = self._trials.layout(settings), self._trials.rows(settings, observed.stop)
        whitener = observed.whitener(layout)
        design, gram = self._normal(layout, rows)
        data = whitener.apply(observed.centred(layout) - self.defect * observed.used)
        # The record is linear in gain × ρ, so a gain that varies is just a trace that is not quite fixed.
        spread = float(layout.gain_spreads.max())
        ridge = np.append(np.full(dim**2 - 1, dim * (dim + 1.0)), [dim / spread**2] if spread else [])
        ridge = self._noise**2 * ridge + 1e-12 * gram.diagonal().max()
        free = slice(len(ridge))
        factor = cho_factor(gram[free, free] + np.diag(ridge), check_finite=False)[0]
        state = np.zeros(dim**2)
        state[-1] = 1 / math.sqrt(dim)
        change = cho_solve((factor, False), (data @ design - gram @ state)[free], check_finite=False)
        state[free] += change
        signal = design @ state
        residual = data - signal
        cost = float(residual @ residual + ridge @ change**2)
        sums = cost, float(signal @ signal), whitener.count
        return StatePoint(settings, *sums, layout, rows, design, gram, data, factor, state, residual)

    def steering_state(self, point: StatePoint) -> np.ndarray:
        """A stand-in's slopes are quicker for a state of low rank, which is nearer to the truth as well."""
        rho = from_coordinates(point.state)
        return rho if self._trials.exact else leading_state(rho)

    def slopes(self, point: StatePoint, rho: np.ndarray, names: Sequence[str]) -> np.ndarray:
        """(N, k) in volts."""
        observed = self.observed
        volts = np.where(observed.used, observed.volts, math.nan)
        return self._trials.slopes(point.settings, rho, names, observed.stop, volts)

    def linearise(self, point: StatePoint, names: Sequence[str]) -> Quadratic:
        return self.quadratic(point, self.slopes(point, self.steering_state(point), names))

    def quadratic(self, point: StatePoint, slopes: np.ndarray) -> Quadratic:
        """The cost of adding these (N, k) volts to the signal, with the state fitted anew."""
        slopes = self.observed.whitener(point.layout).apply(slopes)
        shared = (slopes.T @ point.design).T[: len(point.factor)]
        mimicked = solve_triangular(point.factor, shared, trans="T", check_finite=False)
        motion = slopes.T @ slopes
        return Quadratic(motion - mimicked.T @ mimicked, point.residual @ slopes, motion)
