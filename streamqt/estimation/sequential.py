"""Decisions that keep their stated confidence however often they are looked at.

The linear estimate of the fidelity to a pure state is unbiased, and in information time t = 1/stderr² the
quantity t·(estimate − truth) is a Brownian motion. A one-sided normal-mixture boundary (Robbins) is crossed
by such a motion, at any time at all, with probability at most α.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from streamqt.estimation.estimates import Expectation

# A boundary is tightest near one standard error, so α is shared between several that are decades apart.
_SCALES = (3e-1, 3e-2, 3e-3, 3e-4)
_LEAST_DOF = 10


@lru_cache(maxsize=1024)
def sequential_margin(stderr: float, confidence: float, dof: float = math.inf) -> float:
    """How far the estimate must be from a threshold for a decision. `dof` is that of an estimated σ."""
    if not (0 <= stderr < math.inf and dof >= _LEAST_DOF):
        return math.inf
    alpha = (1 - confidence) / len(_SCALES)
    squared = math.inf
    for scale in _SCALES:
        ratio = min(max(stderr / scale, 1e-100), 1e100) ** 2
        squared = min(squared, 2 * (1 + ratio) * math.log(math.sqrt(1 + 1 / ratio) / (2 * alpha) + 1))
    if dof < math.inf:
        # An upper bound (Wallace) on the Student quantile with the same tail.
        squared = dof * math.expm1(min(squared / (dof - 0.5), 500))
    return stderr * math.sqrt(squared)


def sequential_bounds(fidelity: Expectation, confidence: float) -> tuple[float, float]:
    """Bounds on the true fidelity. Each holds at every look at once, with the given confidence."""
    margin = sequential_margin(fidelity.stderr, confidence, fidelity.dof)
    return fidelity.value - margin, fidelity.value + margin


def decide(fidelity: Expectation, threshold: float, confidence: float) -> str:
    low, high = sequential_bounds(fidelity, confidence)
    return "pass" if low > threshold else "fail" if high < threshold else "undecided"
