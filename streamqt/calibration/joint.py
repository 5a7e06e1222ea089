"""What a record says about its state once the settings near a plan's are unknown too.

To first order the signal is plan.signal(ρ) + slopes · δ. Fitted settings δ are projected out like a baseline,
so the estimators' own solvers apply, and the state's error bars include what fitting δ costs.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from streamqt.calibration.comparison import Comparison
from streamqt.calibration.linear import covariance, solve, span
from streamqt.calibration.results import RecordFit
from streamqt.estimation.basis import to_coordinates
from streamqt.estimation.estimator import Estimator
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.filtered import Reduction, filtered_columns
from streamqt.estimation.gram import Gram
from streamqt.plan import Plan

_RCOND = 1e-10


class Linearised:
    """A record on the grid of `plan`, with the signal's `slopes` (samples, settings) in model units."""

    def __init__(self, plan: Plan, record: Comparison, slopes: np.ndarray, sigma: float | None) -> None:
        self._plan, self._record, self._slopes, self._sigma = plan, record, slopes, sigma
        self._size, detector, rate = plan.dim**2, plan.detector, plan.sample_rate_hz
        weights, lead = record.used.astype(float), max(math.floor(plan.time_origin_s * rate + 1e-6), 0)
        rows = np.hstack([plan.coordinates, slopes])
        self._columns = filtered_columns(rows, plan.first_sample, weights, detector, rate, lead)
        self._reduction = Reduction(self._columns, self._size, weights, detector, rate, _RCOND)

    def _recorded(self, signal: np.ndarray) -> np.ndarray:
        """A signal as it reaches the digitiser, in model units."""
        plan = self._plan
        signal = signal * (np.arange(len(plan)) >= plan.first_sample)
        hardware = plan.detector.filter_in == "hardware"
        return plan.detector.filter(signal, plan.sample_rate_hz) if hardware else signal

    def _reduced(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        return self._reduction.reduce(np.where(self._record.used, values, 0.0))

    def evidence(self, uncertain: np.ndarray) -> Evidence:
        """`uncertain` holds the signal's change for one standard error of each setting that is held.

        These leave the linear estimate and its chi-squared as they are, and widen its covariance.
        """
        plan, detector, gram = self._plan, self._plan.detector, self._reduction.gram
        traces = self._recorded(plan.coordinates[:, -1] / math.sqrt(plan.dim))
        b, square_sum = self._reduced((self._record.volts - detector.offset) / detector.gain - traces)
        weight = (detector.gain / (self._sigma or 1.0)) ** 2
        counts = self._record.samples, self._reduction.count, self._sigma is not None, plan.labels
        evidence = Evidence(gram, weight, weight * b, weight * square_sum, *counts)
        noise = self._sigma or evidence.linear().sigma
        if not (uncertain.size and noise):
            return evidence
        pulls = np.array([self._reduced(self._recorded(each))[0] for each in uncertain.T]).T
        root = gram.factors.root
        inner = (noise / detector.gain) ** 2 * np.eye(pulls.shape[1]) + (root @ pulls).T @ (root @ pulls)
        matrix = gram.matrix - pulls @ np.linalg.solve(inner, pulls.T)
        centre = root.T @ (root @ b)
        return evidence._replace(
            gram=Gram((matrix + matrix.T) / 2, _RCOND, max(gram.floor, _RCOND * gram.size / self._size)),
            b=weight * matrix @ centre,
            square_sum=weight * (square_sum - b @ centre + centre @ matrix @ centre),
        )

    def fit(self, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray, RecordFit]:
        """The δ that suits a state, its standard errors with the state unknown, and the record's fit."""
        record, count = self._record, self._slopes.shape[1]
        state, others = np.hsplit(self._plan.detector.gain * self._columns, [self._size])
        residual = record.data * record.used - state @ to_coordinates(rho)
        steps = solve(others, residual)
        fit = record.assess(record.data - residual + others @ steps, self._sigma, self._size + count)
        absorbed = span(np.hstack([state[:, :-1], others[:, count:]]))
        distinct = others[:, :count] - absorbed @ (absorbed.T @ others[:, :count])
        return steps[:count], np.sqrt(record.variance(fit) * covariance(distinct).diagonal()), fit

    def p_value(self, steps: np.ndarray) -> float:
        """The estimator's test of the residuals, with the effect of `steps` taken out of the record."""
        plan, used = self._plan, self._record.used
        volts = self._record.volts - plan.detector.gain * self._recorded(self._slopes @ steps)
        estimator = Estimator(plan.with_detector(replace(plan.detector, clip=None)), self._sigma)
        for first, stop in np.flatnonzero(np.diff(used, prepend=False, append=False)).reshape(-1, 2).tolist():
            estimator.update(volts[first:stop], start=first)
        return estimator.fit_p_value()
