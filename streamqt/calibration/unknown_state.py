"""The search for the settings of a run whose state is unknown: Gauss–Newton, keeping the state positive."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from streamqt.atoms import LightShift, RfMicrowave
from streamqt.basis import basis_matrices, from_coordinates
from streamqt.calibration.comparison import Comparison
from streamqt.calibration.linear import covariance, span
from streamqt.calibration.results import RecordFit
from streamqt.calibration.surrogate import ORIGIN, Surrogate, sample
from streamqt.estimation.gram import Gram
from streamqt.estimation.methods.least_squares import solve_convex
from streamqt.estimation.solvers.problem import Problem

# The search believes a setting to be within this many times its drift, and stops at REACH times.
_PRIOR, REACH = 4.0, 16.0
# If a change of state mimics all but this share of a setting's effect, what is left is no larger than the
# errors of a real model, and a fit to it would be precise but wrong.
_LEAST_DISTINCT = 0.02


def _best_state(columns: np.ndarray, data: np.ndarray, noise: float) -> np.ndarray:
    """Coordinates of the positive state of unit trace that minimises ‖columns x − data‖."""
    data = data - columns[:, -1] / columns.shape[1] ** 0.25
    weight = noise**-2
    problem = Problem(Gram(columns.T @ columns, 1e-10), weight, weight * data @ columns, weight * data @ data)
    return solve_convex(problem, "native").x


class _Point(NamedTuple):
    """Settings, the conditioned signal of each coordinate of the state there, and the best state."""

    settings: dict[str, float]
    columns: np.ndarray
    state: np.ndarray
    residual: np.ndarray


class UnknownStateFit:
    """Minimises ‖data − signal(settings, ρ) − baseline‖² over the `free` settings and over ρ ⪰ 0.

    `drifts` says how far each setting may plausibly be from the experiment's. `pinned` collects those that
    were taken out of `free`, with the reason. Slopes can be had for these and for the `others`.
    """

    def __init__(
        self,
        experiment: LightShift | RfMicrowave,
        record: Comparison,
        drifts: Mapping[str, float],
        others: Iterable[str],
    ) -> None:
        self._experiment, self._record, self._drifts = experiment, record, drifts
        self.free, self.pinned = list(drifts), dict[str, str]()
        self._start = {name: getattr(experiment, name) for name in (ORIGIN, *drifts)}
        self._margin_s = REACH * drifts.get(ORIGIN, 0.0)
        end_s = record.times_s[-1] + experiment.time_origin_s + self._margin_s
        self._surrogate = Surrogate(experiment, [*drifts, *others], end_s)
        self.settings = dict(self._start)

    def _point(self, settings: dict[str, float]) -> _Point:
        record, basis = self._record, basis_matrices(self._experiment.dim)
        curves = self._surrogate.curves(settings, basis, self._resolution)
        columns = self._conditioned(sample(curves, record.times_s + settings[ORIGIN]))
        state = _best_state(columns, self._data, 0.01 * float(np.std(self._data)) + 1e-30)
        return _Point(settings, columns, state, self._data - columns @ state)

    def _conditioned(self, signals: np.ndarray) -> np.ndarray:
        signals = self._experiment.detector.gain * self._record.condition(signals)
        return signals - self._baseline @ (self._baseline.T @ signals)

    def slopes(self, steps: Mapping[str, float], rho: np.ndarray, times_s: np.ndarray) -> np.ndarray:
        """(times, settings): the change in one state's signal per step of each setting, in model units."""
        times = times_s + self.settings[ORIGIN]
        here = self._surrogate.curves(self.settings, rho[None], self._resolution)
        slopes = np.empty((len(times), len(steps)))
        for column, (name, step) in zip(slopes.T, steps.items(), strict=True):
            if name == ORIGIN:
                column[:] = step * sample(here, times, 1)[:, 0]
                continue
            moved = {**self.settings, name: self._surrogate.value(self.settings, name) + 1e-3 * step}
            there = self._surrogate.curves(moved, rho[None], self._resolution)
            column[:] = 1e3 * (sample(there, times) - sample(here, times))[:, 0]
        return slopes

    def _jacobian(self) -> np.ndarray:
        steps = {name: self._drifts[name] for name in self.free}
        return self._conditioned(self.slopes(steps, self.rho, self._record.times_s))

    @property
    def rho(self) -> np.ndarray:
        return from_coordinates(self._here.state)

    def _offsets(self, settings: Mapping[str, float]) -> np.ndarray:
        return np.array([(settings[name] - self._start[name]) / self._drifts[name] for name in self.free])

    def begin(self, window_s: float = math.inf, rough: bool = False) -> None:
        """Fit the state alone to the samples up to `window_s` after the trigger."""
        record, origin = self._record, self.settings[ORIGIN]
        record.use(self._drifts.get(ORIGIN, 0.0) - origin, window_s)
        end_s = min(window_s, record.times_s[-1]) + origin + self._margin_s
        self._resolution = self._surrogate.resolution(self.settings, end_s, rough)
        self._baseline = span(record.baseline)
        self._data = record.data - self._baseline @ (self._baseline.T @ record.data)
        self._here = self._point(self.settings)

    def descend(self, tolerance: float) -> None:
        """Step until one promises to lower the squared residual by less than this share of it."""
        for _ in range(12 if self.free else 0):
            here, offsets = self._here, self._offsets(self.settings)
            # Until the fit is good its residual is smooth, and worth far fewer samples than it has.
            noise = math.sqrt(10 * here.residual @ here.residual / self._record.samples) + 1e-30
            prior = noise / _PRIOR * np.eye(len(offsets))
            cost = here.residual @ here.residual + np.sum((prior @ offsets) ** 2)
            jacobian = np.vstack([self._jacobian(), prior])
            system = np.column_stack([here.columns, self._data])
            system = np.vstack([system, np.pad(-(prior @ offsets)[:, None], ((0, 0), (len(here.state), 0)))])
            answers = np.linalg.lstsq(jacobian, system)[0]
            system -= jacobian @ answers
            state = np.append(-_best_state(system[:, :-1], system[:, -1], noise), 1)
            step, promised = answers @ state, cost - np.sum((system @ state) ** 2)
            if promised < tolerance * cost:
                return
            step /= max(1.0, np.abs(step).max() / 3)
            for length in (1.0, 0.3):
                moved = np.clip(offsets + length * step, -REACH, REACH)
                changes = zip(self.free, moved.tolist(), strict=True)
                trial = self._point(
                    self.settings | {name: self._start[name] + self._drifts[name] * x for name, x in changes}
                )
                if trial.residual @ trial.residual + np.sum((prior @ moved) ** 2) < cost:
                    self._here, self.settings = trial, trial.settings
                    break
            else:
                return

    def assess(self) -> RecordFit:
        here = self._here
        return self._record.assess(here.columns @ here.state, None, len(here.state) + len(self.free))

    def pin(self) -> bool:
        """Return to its start each setting that the record cannot give. True if that moved any."""
        jacobian, moved = self._jacobian(), False
        states = span(self._here.columns[:, :-1])
        distinct = jacobian - states @ (states.T @ jacobian)
        fit = self.assess()
        noise = math.sqrt(self._record.variance(fit) / max(fit.excess, fit.reduced_chi2))
        sizes, left = (np.linalg.norm(each, axis=0) / noise for each in (jacobian, distinct))
        names, kept = list(self.free), list(range(len(self.free)))
        while kept:
            errors = np.sqrt(covariance(distinct[:, kept] / noise).diagonal())
            mimicked = left[kept] < _LEAST_DISTINCT * sizes[kept]
            worst = int(np.where(mimicked, np.inf, errors).argmax())
            if not mimicked[worst] and errors[worst] <= 1:
                break
            index = kept.pop(worst)
            name = names[index]
            if sizes[index] < 3:
                self.pinned[name] = "the record hardly depends on it"
            elif mimicked[worst] or left[index] < 1:
                self.pinned[name] = "the record cannot separate it from the state"
            else:
                self.pinned[name] = "the record cannot separate it from the state and the other settings"
            self.free.remove(name)
            moved |= self.settings[name] != self._start[name]
            self.settings = self.settings | {name: self._start[name]}
        return moved
