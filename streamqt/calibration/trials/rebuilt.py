"""Trials of a user's function, by building its plans."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from streamqt.basis import to_coordinates
from streamqt.calibration.trials.base import NUDGE, Trials, Values, refused
from streamqt.models.model import Model, ModelError
from streamqt.plan import Plan


class Rebuilt(Trials):
    """Builds a plan for every trial. Its detectors, nuisances and timing may depend on the settings too."""

    exact = True

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._recent = [(self.own, model.plan())]
        self.dim = self._recent[0][1].dim
        self._nudges: dict[str, tuple[float, float]] = {}

    def layout(self, values: Values) -> Plan:
        full = self.own | dict(values)
        for settings, plan in self._recent:
            if settings == full:
                return plan
        with np.errstate(all="ignore"):
            plan = self.model.plan(None, **full)
        self._recent = [self._recent[0], *self._recent[1:][-1:], (full, plan)]
        return plan

    def rows(self, values: Values, stop: int | None = None) -> np.ndarray:
        return self.layout(values).coordinates

    def plan(self, values: Values, rows: np.ndarray) -> Plan:
        return self.layout(values)

    def signals(self, values: Values, states: np.ndarray, stop: int | None, exact: bool) -> np.ndarray:
        return to_coordinates(states) @ self.rows(values).T

    def _moved(self, values: Values, name: str, step: float) -> tuple[float, Plan]:
        """A step up, or down where the function refuses that."""
        full = self.own | dict(values)
        try:
            return step, self.model.plan(None, **full | {name: full[name] + step})
        except ModelError as error:
            if not refused(error):
                raise
        return -step, self.model.plan(None, **full | {name: full[name] - step})

    def _nudge(self, name: str) -> tuple[float, float]:
        """(the step of a setting's finite difference, the slope of model time by that setting)."""
        if name not in self._nudges:
            here, value = self.layout({}), abs(self.own[name])
            drift = self.model.drifts.get(name, 0.0)
            step = NUDGE * (drift or value or 1e-3)
            for _ in range(5):
                step, there = self._moved({}, name, max(abs(step), 1e-12 * value))
                change = np.linalg.norm(there.coordinates - here.coordinates)
                share = float(change / (np.linalg.norm(here.coordinates) or 1.0))
                widest = 0.01 * (max(drift, value) or math.inf)
                if not share or NUDGE / 30 < share < 10 * NUDGE or (share < NUDGE and abs(step) >= widest):
                    break
                last, step = step, min(abs(step) * min(NUDGE / share, 1e3), widest)
            else:
                step = last
            self._nudges[name] = abs(step), float(np.abs(there.times_s - here.times_s).max() / abs(step))
        return self._nudges[name]

    def slopes(
        self, values: Values, rho: np.ndarray, names: Sequence[str], stop: int | None, volts: np.ndarray
    ) -> np.ndarray:
        here, state = self.layout(values), to_coordinates(rho)
        record = here.recorded(here.coordinates @ state) + here.offsets
        slopes = np.empty((len(here), len(names)), record.dtype)
        for column, name in zip(slopes.T, names, strict=True):
            step, there = self._moved(values, name, self._nudge(name)[0])
            if not np.array_equal(there.active, here.active):
                # A sample that crosses model time 0 jumps, which is no slope.
                step, there = self._moved(values, name, -step)
            column[:] = there.recorded(there.coordinates @ state) + there.offsets - record
            for place, old, new in zip(here.slices, here.unknown_shapes, there.unknown_shapes, strict=True):
                if old.shape == new.shape and not np.array_equal(old, new):
                    rest = (volts - record)[place]
                    known = np.isfinite(rest)
                    column[place] += (new - old) @ np.linalg.lstsq(old[known], rest[known], rcond=1e-5)[0]
            column /= step
        return slopes

    def timing(self, values: Values, errors: Values) -> float:
        return sum(self._nudge(name)[1] * error for name, error in errors.items())
