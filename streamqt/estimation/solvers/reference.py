"""The same problem through cvxpy: the reference, and the fallback."""

from __future__ import annotations

import math
import warnings

import numpy as np
from scipy import sparse

from streamqt.basis import basis_matrices, to_coordinates
from streamqt.errors import SolverError
from streamqt.estimation.solvers.problem import Problem, Solution
from streamqt.estimation.solvers.projection import project
from streamqt.kernels.eigen import workspace

_ATTEMPTS = (
    ("CLARABEL", {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}),
    ("SCS", {"eps": 1e-9, "max_iters": 20_000}),
)


def solve_with_cvxpy(problem: Problem) -> Solution:
    """The first result that passes our certificate, or else the best. Raises SolverError if there is none."""
    import cvxpy as cp

    dim = problem.gram.dim
    values, vectors = np.linalg.eigh(problem.weight * problem.gram.matrix[:-1, :-1])
    kept = values > 1e-14 * values[-1]
    design = vectors[:, kept].T * np.sqrt(values[kept, None])
    data = design @ problem.b[:-1] / values[kept]
    # A + iB is positive exactly when [[A, −B], [B, A]] is.
    basis = basis_matrices(dim)[:-1]
    embedding = sparse.csr_array(
        np.block([[basis.real, -basis.imag], [basis.imag, basis.real]]).reshape(len(basis), -1)
    )
    r = cp.Variable(len(basis))
    positive = cp.reshape(embedding.T @ r, (2 * dim, 2 * dim), order="C") + np.eye(2 * dim) / dim >> 0

    results, failures = [], []
    # The solvers' tolerances are not scale free, and no one scale suits every record.
    for scale in (values[-1] ** 0.25, values[-1] ** 0.5):
        program = cp.Problem(cp.Minimize(cp.sum_squares((design @ r - data) / scale)), [positive])
        for name, options in _ATTEMPTS:
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Solution may be inaccurate")  # The certificate judges.
                    program.solve(solver=name, warm_start=False, **options)
            except cp.SolverError as error:
                failures.append(f"{name}: {error}")
                continue
            if r.value is None or not np.isfinite(r.value).all():
                failures.append(f"{name}: {program.status}")
                continue
            x = np.empty(dim * dim)
            project(np.append(r.value, 1 / math.sqrt(dim)), x, workspace(dim))
            z = positive.dual_value * scale**2
            dual = to_coordinates(z[:dim, :dim] + z[dim:, dim:] + 1j * (z[dim:, :dim] - z[:dim, dim:]))
            results.append(problem.solution(x, dual, program.solver_stats.num_iters or 0, "cvxpy"))
            if results[-1].converged:
                return results[-1]
    if not results:
        raise SolverError(f"cvxpy found no solution ({'; '.join(failures)})")
    return min(results, key=lambda result: result.chi2)
