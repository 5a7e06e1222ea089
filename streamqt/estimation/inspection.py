"""What a plan can tell about a state, worked out before any data are taken."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from streamqt.checks import noise_level, real_number
from streamqt.errors import InputError
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.gain import gain_resolution
from streamqt.estimation.record_fit import fit_record
from streamqt.plan import Plan
from streamqt.simulation import simulate_record
from streamqt.states import fidelity, random_mixed_state

__all__ = ["Inspection", "Stage", "inspect_plan"]


@dataclass(frozen=True)
class Stage:
    """The record up to `samples`.

    time_s: the model time of the last of them. For joined parts, the time that they take end to end.
    condition: the largest over the smallest measured eigenvalue of the inverse covariance.
    expected_error: √Tr C of the linear estimate; infinite until the record is complete.
    pure_fidelity, mixed_fidelity: means of the physical estimate over simulated Haar-random and
        Hilbert–Schmidt states.
    gain_stderr: how well these samples alone measure the gain (the atom number), as a fraction of it.
    """

    samples: int
    time_s: float
    rank: int
    condition: float
    expected_error: float
    pure_fidelity: float
    mixed_fidelity: float
    gain_stderr: float = math.inf


@dataclass(frozen=True)
class Inspection:
    """`complete_samples` and `complete_time_s` say when all `directions` are measured; None for never.

    setting_stderrs: how well one record of an unknown pure state gives each drifting setting of a model.
    tracked_error: the whole record's `expected_error` when those are fitted too; None without any.
    """

    directions: int
    rank: int
    complete_samples: int | None
    complete_time_s: float | None
    sigma: float
    trials: int
    stages: tuple[Stage, ...]
    setting_stderrs: Mapping[str, float] = field(default_factory=dict)
    tracked_error: float | None = None


def _typical_signal(plan: Plan) -> float:
    """The rms of a quadrature of the record in volts, over samples and Haar-random pure states."""
    rows = plan.recorded(plan.coordinates)
    squares = np.einsum("ij,ij->j", rows, rows.conj()).real / np.sum(plan.active * (1 + plan.paired))
    return math.sqrt((squares[:-1].sum() / (plan.dim + 1) + squares[-1]) / plan.dim)


def _elapsed_s(plan: Plan) -> np.ndarray:
    if len(plan.parts) == 1:
        return plan.times_s
    return np.cumsum(np.concatenate([np.full(len(part), 1 / part.sample_rate_hz) for part in plan.parts]))


def inspect_plan(
    plan: Plan,
    *,
    sigma: float | None = None,
    snr: float = 100.0,
    trials: int = 10,
    stages: int = 8,
    drifts: Mapping[str, float] | None = None,
    slopes: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Inspection:
    """Completeness, conditioning and accuracy, at noise `sigma` or else at `snr` for a typical pure state.

    trials, stages: how many random states of each kind to simulate, and at how many lengths of record.
    drifts, slopes: a model's drifting settings, and the (N, k) derivatives by them of a state's record.
    """
    if trials < 1 or stages < 1:
        raise InputError(f"trials and stages must be at least 1, got {trials} and {stages}")
    if sigma is None:
        sigma = _typical_signal(plan) / real_number(snr, "snr", positive=True) or 1.0
    sigma = noise_level(sigma, "sigma, or the signal over snr,")
    rng, directions = np.random.default_rng(0), plan.dim**2 - 1
    states = [random_mixed_state(plan.dim, rng, kind) for kind in (1, None) for _ in range(trials)]
    records = [simulate_record(plan, rho, sigma, seed=rng) for rho in states]
    # What is measured does not depend on the state, but for clipping and for the gain's share of the error.
    unclipped = plan.with_detector_settings(clip=None) if plan.clips else plan
    clean = plan.readout(states[0])

    def known(stop: int) -> Evidence:
        return fit_record(unclipped, clean[:stop], sigma).evidence

    def score(rho: np.ndarray, volts: np.ndarray) -> float:
        return fidelity(rho, fit_record(plan, volts, sigma).evidence.physical().rho)

    times, rows = _elapsed_s(plan).tolist(), []
    stops = np.unique(np.ceil(np.linspace(plan.first_sample, len(plan), stages + 1)[1:])).astype(int)
    for stop in stops.tolist():
        evidence = known(stop)
        linear, values = evidence.linear(), evidence.gram.factors.eigenvalues()
        scores = [score(rho, volts[:stop]) for rho, volts in zip(states, records, strict=True)]
        pure, mixed = np.reshape(scores, (2, trials)).mean(axis=1).tolist()
        condition = float(values[-1] / values[0]) if len(values) else math.inf
        figures = condition, linear.expected_error, pure, mixed, gain_resolution(evidence)
        rows.append(Stage(stop, times[stop - 1], linear.rank, *figures))
    first = None
    if rows[-1].rank == directions:
        first = bisect_left(range(len(plan)), directions, key=lambda stop: known(stop).gram.factors.rank)
    when = None if first is None else times[first - 1]
    errors, tracked = {}, None
    if drifts and slopes:
        shapes = slopes(states[0])
        variances = fit_record(unclipped, clean, sigma, shapes).covariance.diagonal()
        errors = dict(zip(drifts, np.sqrt(variances).tolist(), strict=True))
        fit = fit_record(unclipped, clean, sigma, shapes, list(drifts.values()))
        tracked = fit.evidence.linear().expected_error
    return Inspection(directions, rows[-1].rank, first, when, sigma, trials, tuple(rows), errors, tracked)
