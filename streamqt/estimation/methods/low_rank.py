"""The best state of each rank, ρ = T T†, and the choice among them by Akaike's criterion."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import cho_solve

from streamqt.basis import from_coordinates, to_coordinates
from streamqt.estimation.methods.least_squares import BestFit
from streamqt.estimation.solvers.cancel import check_cancelled
from streamqt.estimation.solvers.certificate import gradient
from streamqt.estimation.solvers.problem import Problem, Solution

_MAX_STEPS = 500


def parameters(dim: int, rank: int) -> int:
    """The real parameters of a density matrix of this rank."""
    return 2 * dim * rank - rank * rank - 1


def _evaluate(problem: Problem, factor: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """(χ², the coordinates of ρ, the gradient) for a T of unit norm."""
    x = to_coordinates(factor @ factor.conj().T)
    slope = np.empty_like(x)
    return problem.square_sum + gradient(problem.gram.matrix, problem.weight, problem.b, x, slope), x, slope


def _local_model(
    problem: Problem, factor: np.ndarray, x: np.ndarray, slope: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(moves, g, H), where χ²(T + Σ p_i moves_i) ≈ χ² + g·p + pᵀHp, and no move leaves ρ unchanged."""
    dim, rank = factor.shape
    # With the singular vectors of T as the basis, T is diagonal, and lower-triangular moves fix its gauge.
    left, _, right = np.linalg.svd(factor)
    rows, columns = np.tril_indices(dim, 0, rank)
    moves = np.einsum("in,nj->nij", left[:, rows], right[columns])
    moves = np.concatenate([moves[1:], 1j * moves[rows > columns]])
    flat = moves.reshape(len(moves), -1)
    flat -= np.outer((flat @ factor.conj().ravel()).real, factor.ravel())
    half = moves @ factor.conj().T
    jacobian = to_coordinates(half + half.conj().swapaxes(1, 2))
    jacobian[:, -1] = 0
    shifted = from_coordinates(slope) - (slope @ x) * np.eye(dim)
    curvature = (flat.conj() @ (shifted @ moves).reshape(flat.shape).T).real
    return moves, jacobian @ slope, problem.weight * (jacobian @ problem.gram.matrix) @ jacobian.T + curvature


def _fit(problem: Problem, factor: np.ndarray, floor: float) -> tuple[float, np.ndarray, int, bool]:
    """Damped Newton steps from T. Returns (χ², the coordinates of ρ, the steps, whether it converged)."""
    # A fixed nudge, since a symmetric start can be a saddle point.
    factor = (
        factor + 1e-3 * np.random.default_rng(0).standard_normal((*factor.shape, 2)).view(complex)[..., 0]
    )
    factor /= np.linalg.norm(factor)
    chi2, x, slope = _evaluate(problem, factor)
    tolerance = max(problem.tolerance / 20, problem.resolution)
    damping = 1e-6
    for step in range(_MAX_STEPS):
        if chi2 <= floor + tolerance:
            return chi2, x, step, True
        check_cancelled()
        moves, linear, quadratic = _local_model(problem, factor, x, slope)
        unit = np.abs(quadratic.diagonal()).mean() * np.eye(len(linear))
        while damping < 1e12:
            try:
                lower = np.linalg.cholesky(quadratic + damping * unit)
            except np.linalg.LinAlgError:
                damping *= 4
                continue
            amounts = cho_solve((lower, True), -linear / 2, check_finite=False)
            if -linear @ amounts <= tolerance and damping < 1e-2:
                return chi2, x, step, True
            trial = factor + np.tensordot(amounts, moves, 1)
            trial /= np.linalg.norm(trial)
            if (outcome := _evaluate(problem, trial))[0] < chi2:
                factor, (chi2, x, slope), damping = trial, outcome, max(damping / 8, 1e-12)
                break
            damping *= 4
        else:
            return chi2, x, step, False
    return chi2, x, _MAX_STEPS, False


def solve(problem: Problem, fit: BestFit) -> Solution:
    """Fit rank 1, 2, … from the best fit's leading eigenvectors; keep the least χ² + 2 · parameters."""
    dim, best_fit = problem.gram.dim, fit()
    values, vectors = np.linalg.eigh(best_fit.rho)
    factor = (vectors * np.sqrt(values.clip(0)))[:, ::-1]
    full_rank = int(np.count_nonzero(values > 1e-5))
    chosen, least = best_fit, best_fit.chi2 + 2 * parameters(dim, full_rank)
    steps = best_fit.iterations
    for rank in range(1, full_rank):
        # No state fits better than the least-squares one, so from here on no rank can win.
        if best_fit.chi2 + 2 * parameters(dim, rank) >= least:
            break
        chi2, x, taken, converged = _fit(problem, factor[:, :rank], best_fit.chi2)
        steps += taken
        if (score := chi2 + 2 * parameters(dim, rank)) < least:
            fitted = problem.solution(x, np.zeros_like(x), steps, best_fit.solver)
            chosen, least = fitted._replace(converged=converged), score
    return chosen._replace(gap=math.nan, iterations=steps)
