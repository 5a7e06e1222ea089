"""The shrinkage estimate, which undoes what noise does to a state's eigenvalues.

Least squares keeps the positive half of the noise's eigenvalues, and pays for them out of the large ones.
This keeps only as much of the small eigenvalues as the samples support. It has no certificate.
"""

from __future__ import annotations

import math

import numpy as np

from streamqt.estimation.gram import Gram
from streamqt.estimation.methods.least_squares import BestFit
from streamqt.estimation.solvers.cancel import check_cancelled
from streamqt.estimation.solvers.passing import fit_the_samples, pass_messages
from streamqt.estimation.solvers.problem import Problem, Solution, plausible_excess
from streamqt.kernels.lanes import aligned_zeros

# Below this dimension the theory of large random matrices is rough, and least squares can be the better on a
# state of middle rank. It then gets up to this weight, as the denoiser passes more of the noise. It gets the
# same beside an estimate that has not settled.
_SMALL_DIM, _HEDGE, _HEDGED_SHARES = 12, 2 / 3, (0.4, 0.7)


def _eigenvectors(gram: Gram) -> tuple[np.ndarray, np.ndarray]:
    """The measured eigenvalues of J, and its eigenvectors as rows of d² entries."""
    factors = gram.factors
    axes = aligned_zeros(factors.rank, len(gram.matrix))
    if factors.triangular:
        values, vectors = np.linalg.eigh(gram.matrix[:-1, :-1])
        axes[:, :-1] = vectors.T
    else:
        values = factors.eigenvalues()
        axes[:] = factors.root * np.sqrt(values[:, None])
    return values, axes


def solve(problem: Problem, best_fit: BestFit) -> Solution:
    dim, rank = problem.gram.dim, problem.gram.factors.rank
    if rank <= dim < _SMALL_DIM:
        return best_fit()
    check_cancelled()
    values, axes = problem.gram.derived("axes", lambda: _eigenvectors(problem.gram))
    check_cancelled()
    strengths, x = problem.weight * values, np.zeros(len(problem.b))
    known = axes, strengths, axes @ problem.b / strengths
    if rank <= 2 * dim and dim >= _SMALL_DIM:
        # So few directions cannot single out even a pure state, and noise in them is nothing like white.
        x[-1], steps, share = 1 / math.sqrt(dim), 1, 0.0
    else:
        steps, share = pass_messages(*known, x)
    if not (np.isfinite(x).all() and fit_the_samples(*known, plausible_excess(rank), x)):
        # Hardly any state fits the samples, so the model is wrong, and the best fit is all there is to give.
        return best_fit()
    weight = float(np.interp(share, _HEDGED_SHARES, (0, _HEDGE))) if dim < _SMALL_DIM else 0.0
    if weight := _HEDGE if steps < 0 else weight:
        x += weight * (best_fit().x - x)
    return problem.solution(x, np.zeros_like(x), abs(steps), "native")._replace(
        gap=math.nan, converged=steps > 0
    )
