"""What a plan can tell about a state, worked out before any data are taken."""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from streamqt.checks import real_number
from streamqt.errors import InputError
from streamqt.estimation.estimator import Estimator
from streamqt.estimation.evidence import Evidence
from streamqt.plan import Plan
from streamqt.simulation import simulate_record
from streamqt.states import fidelity, random_mixed_state

__all__ = ["Inspection", "Stage", "inspect_plan"]


@dataclass(frozen=True)
class Stage:
    """The record up to `samples`.

    condition: the largest over the smallest measured eigenvalue of the inverse covariance.
    expected_error: √Tr C of the linear estimate; infinite until the record is complete.
    pure_fidelity, mixed_fidelity: means of the physical estimate over simulated Haar-random and
        Hilbert–Schmidt states.
    """

    samples: int
    time_s: float
    rank: int
    condition: float
    expected_error: float
    pure_fidelity: float
    mixed_fidelity: float


@dataclass(frozen=True)
class Inspection:
    """`complete_samples` and `complete_time_s` say when all `directions` are measured; None for never."""

    directions: int
    rank: int
    complete_samples: int | None
    complete_time_s: float | None
    sigma: float
    trials: int
    stages: tuple[Stage, ...]


def _typical_signal(plan: Plan) -> float:
    """The rms of the record in volts, over samples and Haar-random pure states."""
    rows = plan.coordinates[plan.first_sample :]
    if plan.detector.filter_in == "hardware":
        rows = plan.detector.filter(rows, plan.sample_rate_hz)
    squares = np.einsum("ij,ij->j", rows, rows) / len(rows)
    return abs(plan.detector.gain) * math.sqrt((squares[:-1].sum() / (plan.dim + 1) + squares[-1]) / plan.dim)


def inspect_plan(
    plan: Plan, *, sigma: float | None = None, snr: float = 100.0, trials: int = 10, stages: int = 8
) -> Inspection:
    """Completeness, conditioning and accuracy, at noise `sigma` or else at `snr` for a typical pure state."""
    if trials < 1 or stages < 1:
        raise InputError(f"trials and stages must be at least 1, got {trials} and {stages}")
    if sigma is None:
        sigma = _typical_signal(plan) / real_number(snr, "snr", positive=True) or 1.0
    directions = plan.dim**2 - 1
    blank = np.full(len(plan), sum(plan.detector.clip or (0.0,)) / 2)

    def evidence(values: np.ndarray) -> Evidence:
        estimator = Estimator(plan, sigma)
        estimator.update(values)
        return estimator.evidence()

    def rank(stop: int) -> int:
        return evidence(blank[:stop]).gram.factors.rank

    rng = np.random.default_rng(0)
    states = [random_mixed_state(plan.dim, rng, kind) for kind in (1, None) for _ in range(trials)]
    records = [simulate_record(plan, rho, sigma, seed=rng) for rho in states]
    times, rows = plan.times_s.tolist(), []
    for stop in (
        np.unique(np.ceil(np.linspace(plan.first_sample, len(plan), stages + 1)[1:])).astype(int).tolist()
    ):
        known = evidence(blank[:stop])
        linear, values = known.linear(), known.gram.factors.eigenvalues()
        scores = [
            fidelity(rho, evidence(y[:stop]).physical().rho) for rho, y in zip(states, records, strict=True)
        ]
        pure, mixed = np.reshape(scores, (2, trials)).mean(axis=1).tolist()
        condition = float(values[-1] / values[0]) if len(values) else math.inf
        rows.append(Stage(stop, times[stop - 1], linear.rank, condition, linear.expected_error, pure, mixed))
    first = None
    if rows[-1].rank == directions:
        first = bisect_left(range(len(plan)), directions, key=rank)
    when = None if first is None else times[first - 1]
    return Inspection(directions, rows[-1].rank, first, when, sigma, trials, tuple(rows))
