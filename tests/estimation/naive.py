"""Slow twins that share no code with the product."""

import cvxpy as cp
import numpy as np


def random_operators(rng, count, dim):
    raw = rng.standard_normal((count, dim, dim)) + 1j * rng.standard_normal((count, dim, dim))
    return (raw + raw.conj().swapaxes(1, 2)) / 2


def signal(operators, rho):
    return np.einsum("nij,ji->n", operators, rho).real


def linear_system(operators, values, sigma):
    """Rows over the 2d² real numbers of ρ − I/d; the least-norm solution is Hermitian and traceless."""
    dim = operators.shape[1]
    traces = np.trace(operators, axis1=1, axis2=2).real / dim
    traceless = (operators - traces[:, None, None] * np.eye(dim)).reshape(len(values), -1)
    sigma = np.broadcast_to(sigma, len(values))
    return np.hstack([traceless.real, traceless.imag]) / sigma[:, None], (values - traces) / sigma


def state_of(solution):
    dim = round((len(solution) / 2) ** 0.5)
    real, imaginary = solution.reshape(2, dim, dim)
    return np.eye(dim) / dim + real + 1j * imaginary


def batch(operators, values, sigma):
    """(ρ, rank, chi-squared) by singular values of the whole record."""
    rows, y = linear_system(operators, values, sigma)
    solution, _, rank, _ = np.linalg.lstsq(rows, y, rcond=1e-5)
    return state_of(solution), rank, np.sum((rows @ solution - y) ** 2)


def chi2(operators, values, sigma, rho):
    return np.sum(((signal(operators, rho) - values) / sigma) ** 2)


def _residuals(operators, values, sigma):
    x = cp.Variable(operators.shape[1:], hermitian=True)
    model = cp.real(operators.conj().reshape(len(values), -1) @ cp.vec(x, order="C"))
    return x, cp.multiply(model - values, 1 / np.broadcast_to(sigma, len(values)))


def best_state(operators, values, sigma):
    x, residuals = _residuals(operators, values, sigma)
    cp.Problem(cp.Minimize(cp.norm(residuals)), [x >> 0, cp.real(cp.trace(x)) == 1]).solve(solver="CLARABEL")
    return x.value


def least_trace(operators, values, sigma, bound):
    x, residuals = _residuals(operators, values, sigma)
    constraints = [x >> 0, cp.norm(residuals) <= np.sqrt(bound)]
    cp.Problem(cp.Minimize(cp.real(cp.trace(x))), constraints).solve(solver="CLARABEL")
    return x.value / np.trace(x.value)
