"""What a record says about its state once the settings near a plan's are unknown too.

To first order the signal is plan.signal(ρ) + slopes · δ. Fitted settings δ are projected out like a baseline,
so the estimators' own solvers apply, and the state's error bars include what fitting δ costs.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamqt.basis import to_coordinates
from streamqt.calibration.comparison import Comparison
from streamqt.calibration.linear import covariance, solve, span
from streamqt.calibration.results import RecordFit
from streamqt.estimation.estimates import PhysicalEstimate
from streamqt.estimation.estimator import Estimator
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.gram import Gram
from streamqt.estimation.updates.filtered import Reduction, filtered_columns
from streamqt.plan import Plan

_RCOND = 1e-10


class Solution(NamedTuple):
    """δ of the fitted settings and its standard errors with the state unknown, in the units of the slopes."""

    steps: np.ndarray
    errors: np.ndarray
    fit: RecordFit
    p_value: float


class Linearised:
    """A record on the grid of `plan`, and how its signal changes, as columns in model units.

    `slopes` is for the settings that are fitted. `uncertain` is the change for one standard error of each
    setting that is held: these leave the linear estimate as it is, and widen its covariance.
    """

    def __init__(
        self, plan: Plan, record: Comparison, slopes: np.ndarray, uncertain: np.ndarray, sigma: float | None
    ) -> None:
        self._plan, self._record, self._sigma = plan, record, sigma
        self._uncertain, self._changes = uncertain, np.hstack([uncertain, slopes])
        self._size, detector, rate = plan.dim**2, plan.detector, plan.sample_rate_hz
        weights, lead = record.used.astype(float), max(math.floor(plan.time_origin_s * rate + 1e-6), 0)
        rows = np.hstack([plan.coordinates, self._changes])
        self._columns = filtered_columns(rows, plan.first_sample, weights, detector, rate, lead)
        fitted = np.delete(self._columns, self._size + np.arange(uncertain.shape[1]), axis=1)
        self._reduction = Reduction(fitted, self._size, weights, detector, rate, _RCOND)

    def _recorded(self, signal: np.ndarray) -> np.ndarray:
        """A signal as it reaches the digitiser, in model units."""
        plan = self._plan
        signal = signal * (np.arange(len(plan)) >= plan.first_sample)
        hardware = plan.detector.filter_in == "hardware"
        return plan.detector.filter(signal, plan.sample_rate_hz) if hardware else signal

    def _reduced(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        return self._reduction.reduce(np.where(self._record.used, values, 0.0))

    def evidence(self) -> Evidence:
        plan, detector, gram = self._plan, self._plan.detector, self._reduction.gram
        traces = self._recorded(plan.coordinates[:, -1] / math.sqrt(plan.dim))
        b, square_sum = self._reduced((self._record.volts - detector.offset) / detector.gain - traces)
        weight = (detector.gain / (self._sigma or 1.0)) ** 2
        counts = self._record.samples, self._reduction.count, self._sigma is not None, plan.labels
        evidence = Evidence(gram, weight, weight * b, weight * square_sum, *counts)
        noise = self._sigma or evidence.linear().sigma
        if not (self._uncertain.size and noise):
            return evidence
        pulls = np.array([self._reduced(self._recorded(each))[0] for each in self._uncertain.T]).T
        root = gram.factors.root
        inner = (noise / detector.gain) ** 2 * np.eye(pulls.shape[1]) + (root @ pulls).T @ (root @ pulls)
        matrix = gram.matrix - pulls @ np.linalg.solve(inner, pulls.T)
        centre = root.T @ (root @ b)
        return evidence._replace(
            gram=Gram((matrix + matrix.T) / 2, _RCOND, max(gram.floor, _RCOND * gram.size / self._size)),
            b=weight * matrix @ centre,
            square_sum=weight * (square_sum - b @ centre + centre @ matrix @ centre),
        )

    def fit(self, estimate: PhysicalEstimate) -> Solution:
        """The settings that suit a state that was estimated from `evidence`, and how well they fit."""
        linear = estimate.linear
        record, held, count = self._record, self._uncertain.shape[1], self._changes.shape[1]
        state, others = np.hsplit(self._plan.detector.gain * self._columns, [self._size])
        residual = record.data * record.used - state @ to_coordinates(estimate.rho)
        prior = (self._sigma or linear.sigma or 0.0) * np.eye(held, others.shape[1])
        steps = solve(np.vstack([others, prior]), np.pad(residual, (0, held)))
        spent = round(linear.rank + linear.dof - estimate.dof) + count - held
        fit = record.assess(record.data - residual + others @ steps, self._sigma, spent)
        absorbed = span(np.hstack([state[:, :-1], others[:, count:]]))
        distinct = others[:, :count] - absorbed @ (absorbed.T @ others[:, :count])
        errors = covariance(np.vstack([distinct / math.sqrt(record.variance(fit)), np.eye(held, count)]))
        p_value = self._p_value(self._changes @ steps[:count])
        return Solution(steps[held:count], np.sqrt(errors.diagonal()[held:]), fit, p_value)

    def _p_value(self, change: np.ndarray) -> float:
        """The estimator's test of the residuals, with a change of the signal taken out of the record."""
        plan, used = self._plan, self._record.used
        volts = self._record.volts - plan.detector.gain * self._recorded(change)
        estimator = Estimator(plan.with_detector(replace(plan.detector, clip=None)), self._sigma)
        for first, stop in np.flatnonzero(np.diff(used, prepend=False, append=False)).reshape(-1, 2).tolist():
            estimator.update(volts[first:stop], start=first)
        return estimator.fit_p_value()
