"""The numbers behind the plots of a record: how its estimate converges, and what it predicts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamqt.checks import whole_number
from streamqt.errors import InputError
from streamqt.estimation.convergence import columns, convergence_trace
from streamqt.estimation.curve import compared
from streamqt.estimation.estimates import PhysicalEstimate
from streamqt.estimation.estimator import Estimator
from streamqt.estimation.goodness.quality import assess
from streamqt.estimation.methods import DEFAULT_METHOD
from streamqt.plan import Plan
from streamqt.states import density_matrix
from streamqt.views.plots.wigner import state_matrix

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Convergence:
    """Estimates from ever longer beginnings of one record. Every array has one entry for each of them."""

    times_s: Floats  #: length of record used; a joined plan's parts count end to end
    rank: NDArray[np.int64]
    expected_error: Floats  #: of the linear estimate; infinite below full rank
    distance: Floats  #: Hilbert–Schmidt distance of the physical estimate from the last one
    converged: NDArray[np.bool_]
    fidelity: Floats  #: of the physical estimate, biased; NaN without a target
    purity: Floats  #: of the physical estimate
    linear_fidelity: Floats  #: unbiased; NaN until it is measured, and without a pure target
    interval: Floats  #: (points, 2), the interval of `linear_fidelity`
    confidence: float  #: of `interval`
    fit_p: float  #: `Estimator.fit_p_value` of the whole record
    bounds: Floats | None = None  #: (points, 2), `fidelity_bounds`; NaN without a pure target
    position: NDArray[np.int64] | None = None  #: one past the last sample used
    joins: tuple[int, ...] = ()  #: where each later part of a joined plan starts
    warnings: tuple[str, ...] = ()  #: the kinds of doubt about the whole record


def joins(plan: Plan) -> tuple[int, ...]:
    return tuple(place.start for place in plan.slices[1:])


def _checked_record(plan: Plan, values: ArrayLike) -> np.ndarray:
    """The record padded with NaN to the plan's length."""
    given, kinds = np.asarray(values), "c" if plan.iq else "fiu"
    if given.dtype.kind not in kinds or given.ndim != 1 or not 0 < len(given) <= len(plan):
        wanted = f"1 to {len(plan)} {'complex' if plan.iq else 'real'} samples"
        raise InputError(f"values: expected {wanted}, got {given.dtype} {given.shape}")
    record = np.full(len(plan), np.nan, complex if plan.iq else float)
    record[: len(given)] = given
    if np.isinf(record).any():
        raise InputError("values: holds infinity; mark a missing sample with NaN")
    record[~plan.active] = np.nan
    if np.isnan(record).all():
        raise InputError("values: no sample is usable; all are NaN or precede the controls")
    return record


def convergence(
    plan: Plan,
    values: ArrayLike,
    *,
    sigma: float | None = None,
    target: Any = None,
    method: str = DEFAULT_METHOD,
    points: int = 40,
    confidence: float = 0.95,
) -> Convergence:
    """Estimate the state from `points` beginnings of a record, in volts, with NaN for missing samples.

    As in the service, the errors of a record that misfits are widened to match.

    sigma, method: as for an `Estimator`.
    target, confidence: the state to take fidelities to, and the level of their intervals and bounds.

    The result, for `plot_convergence`, has an entry for each point in its arrays `times_s`, `position`,
    `fidelity`, `linear_fidelity`, `interval`, `bounds`, `purity`, `rank`, `expected_error`, `distance` (from
    the last estimate) and `converged`. Its `warnings` are those of the whole record.
    """
    record = _checked_record(plan, values)
    if not 0 < confidence < 1:
        raise InputError(f"confidence: expected a number between 0 and 1, got {confidence!r}")
    if whole_number(points, "points") < 2:
        raise InputError(f"points: expected at least 2, got {points}")
    goal = None if target is None else density_matrix(target, plan.dim)
    used = np.flatnonzero(np.isfinite(record))
    stops = used[np.unique(np.ceil(np.linspace(0, len(used), points + 1)[1:]).astype(int)) - 1] + 1
    whole = Estimator(plan, sigma, skip_nan=True)
    whole.update(record[: stops[-1]])
    assessment = assess(whole.evidence().linear(), clipped=whole.clipped, values=whole.record())
    estimates: list[PhysicalEstimate] = []
    options: dict[str, Any] = {"method": method, "confidence": confidence, "widening": assessment.widening}
    found = columns(
        convergence_trace(
            plan, record, sigma, target=goal, stops=stops.tolist(), on_estimate=estimates.append, **options
        )
    )
    measured, last = np.isfinite(found["fidelity_stderr"]), estimates[-1]
    interval = np.full((len(stops), 2), np.nan)
    for at in np.flatnonzero(measured):
        interval[at] = estimates[at].linear.expectation(goal).interval(confidence)
    steps_s = np.concatenate([np.full(len(part), 1 / part.sample_rate_hz) for part in plan.parts])
    return Convergence(
        **{
            name: found[name]
            for name in ("position", "rank", "expected_error", "converged", "fidelity", "purity")
        },
        times_s=np.cumsum(steps_s)[stops - 1] if joins(plan) else stops / plan.sample_rate_hz,
        distance=np.array([np.linalg.norm(estimate.rho - last.rho) for estimate in estimates]),
        linear_fidelity=np.where(measured, found["fidelity_linear"], np.nan),
        interval=interval,
        bounds=np.column_stack([found["fidelity_low"], found["fidelity_high"]]),
        confidence=confidence,
        fit_p=whole.fit_p_value(),
        joins=joins(plan),
        warnings=tuple(assessment.with_physical(last.positivity_p_value, last.converged).titles),
    )


def record_and_fit(plan: Plan, values: ArrayLike, state: Any) -> tuple[np.ndarray, np.ndarray]:
    """The record and a state's prediction of it, (N,) each, as the estimator compares them.

    Both pass through the detector's software filter, and the prediction includes its fitted baseline.
    """
    record, rho = _checked_record(plan, values), state_matrix(state)
    if len(rho) != plan.dim:
        raise InputError(f"state: the plan has dimension {plan.dim}, the state {len(rho)}")
    return compared(plan, record, rho)
