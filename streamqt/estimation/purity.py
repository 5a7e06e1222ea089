"""The purity Tr ρ² without bias: noise raises that of the linear estimate, and positivity moves the rest."""

from __future__ import annotations

import math

import numpy as np

from streamqt.estimation.estimates import Expectation, LinearEstimate
from streamqt.estimation.gram import Factors
from streamqt.kernels.dense import squared_norm, traceless_dot


def _square_trace(factors: Factors) -> float:
    """Tr C² over (Tr C)², which depends on J alone."""
    covariance = factors.root @ factors.root.T / factors.trace
    return float(np.vdot(covariance, covariance))


def unbiased_purity(linear: LinearEstimate) -> Expectation:
    """Tr ρ² of the true state, with its standard error. It can exceed 1, and is NaN until the rank is full.

    For r̂ = r + noise of covariance C, |r̂|² has the mean |r|² + Tr C and the variance 4 rᵀCr + 2 Tr C².
    """
    evidence, r = linear.evidence, linear.coordinates
    dof = math.inf if evidence.noise_given else linear.dof
    if not (noise := linear.noise_trace) < math.inf:
        return Expectation(math.nan, math.inf, dof)
    factors = evidence.gram.factors
    # Forgetting leaves less scatter than the stated errors, and widening adds none.
    share = evidence.leverage / linear.widening**2
    squares = noise**2 * evidence.gram.derived("square trace", lambda: _square_trace(factors))
    along = noise * squared_norm(factors.root, factors.triangular, r) / factors.trace - share * squares
    variance = 4 * max(along, 0.0) + 2 * squares + 2 * noise**2 / dof
    return linear.budgeted(traceless_dot(r, r) + r.item(-1) ** 2 - share * noise, 2 * r, variance)
