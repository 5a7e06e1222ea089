"""The numbers behind the plots of a record: how its estimate converges, and what it predicts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamqt.checks import whole_number
from streamqt.errors import InputError
from streamqt.estimation.curve import compared
from streamqt.estimation.estimator import Estimator
from streamqt.plan import Plan
from streamqt.states import density_matrix, fidelity, is_pure
from streamqt.views.plots.wigner import state_matrix

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Convergence:
    """Estimates from ever longer beginnings of one record. Every array has one entry for each of them."""

    times_s: Floats  #: length of record used
    rank: NDArray[np.int64]
    expected_error: Floats  #: of the linear estimate; infinite below full rank
    distance: Floats  #: Hilbert–Schmidt distance of the positive estimate from the last one
    converged: NDArray[np.bool_]
    fidelity: Floats  #: of the positive estimate, biased; NaN without a target
    purity: Floats  #: of the positive estimate
    linear_fidelity: Floats  #: unbiased; NaN until it is measured, and without a pure target
    interval: Floats  #: (points, 2), the interval of `linear_fidelity`
    confidence: float  #: of `interval`
    fit_p: float  #: `Estimator.fit_p_value` of the whole record


def _checked_record(plan: Plan, values: ArrayLike) -> Floats:
    """The record padded with NaN to the plan's length."""
    given = np.asarray(values)
    if given.dtype.kind not in "fiu" or given.ndim != 1 or not 0 < len(given) <= len(plan):
        raise InputError(f"values: expected 1 to {len(plan)} real samples, got {given.dtype} {given.shape}")
    record = np.full(len(plan), np.nan)
    record[: len(given)] = given
    if np.isinf(record).any():
        raise InputError("values: holds infinity; mark a missing sample with NaN")
    record[: plan.first_sample] = np.nan
    if np.isnan(record).all():
        raise InputError("values: no sample is usable; all are NaN or precede the controls")
    return record


def convergence(
    plan: Plan,
    values: ArrayLike,
    *,
    sigma: float | None = None,
    target: Any = None,
    method: str = "least-squares",
    points: int = 40,
    confidence: float = 0.95,
) -> Convergence:
    """Estimate the state from `points` beginnings of a record, in volts, with NaN for missing samples."""
    record = _checked_record(plan, values)
    if not 0 < confidence < 1:
        raise InputError(f"confidence: expected a number between 0 and 1, got {confidence!r}")
    if whole_number(points, "points") < 2:
        raise InputError(f"points: expected at least 2, got {points}")
    goal = None if target is None else density_matrix(target, plan.dim)
    used = np.flatnonzero(np.isfinite(record))
    stops = np.unique(np.ceil(np.linspace(0, len(used), points + 1)[1:]).astype(int))
    estimator = Estimator(plan, sigma)
    estimates = []
    for indices in np.split(used, stops[:-1]):
        for run in np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1):
            estimator.update(record[run], start=int(run[0]))
        estimates.append(estimator.physical(method=method))
    linear = np.full((len(stops), 3), np.nan)
    if goal is not None and is_pure(goal):
        for row, estimate in zip(linear, estimates, strict=True):
            figure = estimate.linear.expectation(goal)
            if np.isfinite(figure.stderr):
                row[:] = figure.value, *figure.interval(confidence)
    return Convergence(
        times_s=(used[stops - 1] + 1) / plan.sample_rate_hz,
        rank=np.array([estimate.rank for estimate in estimates]),
        expected_error=np.array([estimate.linear.expected_error for estimate in estimates]),
        distance=np.array([np.linalg.norm(estimate.rho - estimates[-1].rho) for estimate in estimates]),
        converged=np.array([estimate.converged for estimate in estimates]),
        fidelity=np.array(
            [np.nan if goal is None else fidelity(estimate.rho, goal) for estimate in estimates]
        ),
        purity=np.array([np.vdot(estimate.rho, estimate.rho).real for estimate in estimates]),
        confidence=confidence,
        linear_fidelity=linear[:, 0],
        interval=linear[:, 1:],
        fit_p=estimator.fit_p_value(),
    )


def record_and_fit(plan: Plan, values: ArrayLike, state: Any) -> tuple[Floats, Floats]:
    """The record and a state's prediction of it, (N,) each, as the estimator compares them.

    Both pass through the detector's software filter, and the prediction includes its fitted baseline.
    """
    record, rho = _checked_record(plan, values), state_matrix(state)
    if len(rho) != plan.dim:
        raise InputError(f"state: the plan has dimension {plan.dim}, the state {len(rho)}")
    return compared(plan, record, rho)
