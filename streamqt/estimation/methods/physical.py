"""From evidence to a physical estimate: picks the method and the solver, and reports how they did."""

from __future__ import annotations

import math
import warnings
from importlib import import_module
from typing import TYPE_CHECKING

from streamqt.errors import StreamqtWarning
from streamqt.estimation.estimates import PhysicalEstimate
from streamqt.estimation.methods import METHODS, check_method
from streamqt.estimation.methods.least_squares import BestFit
from streamqt.estimation.methods.low_rank import parameters
from streamqt.estimation.solvers.problem import Problem

if TYPE_CHECKING:
    from streamqt.estimation.evidence import Evidence

_SOLVE = {name: import_module(f"{__package__}.{name.replace('-', '_')}").solve for name in METHODS}


def estimate_physical(
    evidence: Evidence, method: str, solver: str, warm: PhysicalEstimate | None
) -> PhysicalEstimate:
    check_method(method, solver)
    linear, gram = evidence.linear(), evidence.gram
    scale, b = 1.0, evidence.b
    if not evidence.noise_given and linear.rank:
        # Any σ gives the same minimiser and only sets the tolerance: while it is unknown, take it as small.
        typical = evidence.weight * gram.size / max(evidence.count, 1) / gram.dim**2
        scale = 1 / max(linear.sigma**2, 1e-10 * typical) if linear.sigma else 1e6 / typical
        b = b * scale
    problem = Problem(gram, evidence.weight * scale, b, evidence.square_sum * scale)
    start = warm.warm_start if warm is not None and warm.dim == gram.dim else None
    fit = BestFit(problem, solver, start, linear.coordinates)
    solution = _SOLVE[method](problem, fit) if linear.rank else fit()
    # A method that needs no best fit has found a state that fits, so there is no excess to report.
    best_fit = fit.found
    if not solution.converged:
        detail = "" if math.isnan(solution.gap) else f" (duality gap {solution.gap:.3g} in chi-squared)"
        warnings.warn(
            f"the {method} estimate did not converge{detail}",
            StreamqtWarning,
            stacklevel=4,
        )

    unit = 1.0
    if not evidence.noise_given:
        unit = scale * linear.sigma**2 if linear.sigma else math.nan
    chi2 = max(solution.chi2, 0.0) / unit
    rounding = 1e-13 * problem.square_sum + 10 * problem.resolution
    excess = (best_fit.chi2 - best_fit.gap - rounding) / unit - linear.chi2 if best_fit else 0.0
    state_rank = solution.rank(1e-5)
    freed = max(linear.rank - parameters(gram.dim, state_rank), 0)
    return PhysicalEstimate(
        rho=solution.rho,
        linear=linear,
        chi2=max(chi2, linear.chi2) if gram.factors.complete else chi2,
        dof=linear.dof + freed,
        converged=solution.converged,
        gap=solution.gap,
        iterations=solution.iterations,
        solver=solution.solver,
        method=method,
        state_rank=state_rank,
        excess=max(excess, 0.0),
        warm_start=best_fit or start,
    )
