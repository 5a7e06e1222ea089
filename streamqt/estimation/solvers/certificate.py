"""Bounds on how far a state's chi-squared is above the optimum.

For any Z ⪰ 0 and any state ρ + Δ, χ²(ρ + Δ) ≥ χ²(ρ) − Tr(Zρ) + e·Δ + ΔᵀJΔ, where e = ∇χ² − Z. Minimising
the last two terms over all Δ gives the duality gap Tr(Zρ) + eᵀJ⁺e/4, plus √2 times the unmeasured part of e,
since no two states are further apart than √2. Convexity alone gives a second bound, Tr(Gρ) − λ_min(G) with
G = ∇χ², which is the tighter one for an interior point of a badly conditioned problem.
"""

from __future__ import annotations

import math

import numpy as np

from streamqt.kernels.dense import dot, multiply, squared_norm, unpack
from streamqt.kernels.eigen import VALUES, lowest_eigenvalue, workspace
from streamqt.kernels.jit import brief_kernel, kernel


@kernel
def gradient(matrix: np.ndarray, weight: float, b: np.ndarray, x: np.ndarray, out: np.ndarray) -> float:
    """Fill `out` with the traceless gradient 2(Jr − b), and return rᵀJr − 2 b·r."""
    trace, x[-1] = x[-1], 0.0
    multiply(matrix, x, out)
    value = 0.0
    for i in range(len(x)):
        value += x[i] * (weight * out[i] - 2 * b[i])
        out[i] = 2 * (weight * out[i] - b[i])
    x[-1], out[-1] = trace, 0.0
    return value


@brief_kernel
def evaluate(
    matrix: np.ndarray,
    root: np.ndarray,
    triangular: bool,
    null: np.ndarray,
    weight: float,
    b: np.ndarray,
    enough: float,
    x: np.ndarray,
    dual: np.ndarray,
    rho: np.ndarray,
    eigenvalues: np.ndarray,
) -> tuple[float, float]:
    """Fill ρ and its eigenvalues, and return (rᵀJr − 2 b·r, the gap), the gap infinite unless ρ ⪰ 0.

    The second bound is not tried if the first is small `enough`.
    """
    dim = len(rho)
    unpack(x, rho)
    work, slope, error = workspace(dim), np.empty(len(x)), np.empty(len(x))
    value = gradient(matrix, weight, b, x, slope)
    # Whatever multiple of I the solver left in Z, the best is the least that keeps Z positive.
    dual[-1] = 0.0
    slack = dot(dual, x) - lowest_eigenvalue(dual, work)
    for i in range(len(x)):
        error[i] = slope[i] - dual[i]
    dual_gap = slack + squared_norm(root, triangular, error) / (4 * weight)
    dual_gap += math.sqrt(2 * squared_norm(null, np.bool_(False), error))  # type: ignore[arg-type]
    convex_gap = dual_gap if dual_gap <= enough else dot(slope, x) - lowest_eigenvalue(slope, work)
    lowest = lowest_eigenvalue(x, work)
    for i in range(dim):
        eigenvalues[i] = work[VALUES, i]
    if not lowest >= -1e-13:
        return value, math.inf
    return value, max(dual_gap if dual_gap < convex_gap else convex_gap, 0.0)
