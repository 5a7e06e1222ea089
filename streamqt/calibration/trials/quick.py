"""Trials of a model that has a stand-in."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from streamqt.basis import to_coordinates
from streamqt.calibration.trials.base import NUDGE, ORIGIN, Trials, Values
from streamqt.models.model import Model, Sampled, StandIn
from streamqt.plan import Plan


class _Home(NamedTuple):
    """The operators at some values, and how they change with a step in each name and then at each delay."""

    values: Values
    names: list[str]
    rows: np.ndarray
    changes: np.ndarray
    steps: np.ndarray
    made: dict[bytes, Any]


class Quick(Trials):
    """Asks the model's stand-in."""

    exact = False

    def __init__(self, model: Model, stand_in: StandIn) -> None:
        super().__init__(model)
        sampled = cast(Sampled, model)
        self._grid, self._detector, self._labels = sampled.grid, sampled.detector, sampled.labels
        self._stand_in, self.dim = stand_in, len(self._labels)
        self.rippled = bool(sampled.ripple_s)
        self._delays_s = sampled.ripple_s * np.linspace(-1, 1, 11 * self.rippled)
        self._home: _Home | None = None
        self._layout: Plan | None = None

    def dwell(self, values: Values, names: Sequence[str]) -> None:
        """Keep the operators and their changes, so that a fit's first step needs no dynamics."""
        if self._home and self._home[:2] == (values, list(names)):
            return
        self._home, rows = None, self._stand_in.operators(values)
        moves = [(name, NUDGE * self.model.widths[name]) for name in names]
        moves += [(ORIGIN, delay) for delay in self._delays_s if ORIGIN in names]
        changes = np.zeros((len(moves), *rows.shape), np.float32)
        for change, (name, step) in zip(changes, moves, strict=True):
            if step:
                moved = self._stand_in.operators({**values, name: values[name] + step})
                # A sample that crosses model time 0 jumps, which is no slope.
                begun = max(each.any(axis=1).argmax() for each in (rows, moved))
                change[begun:] = (moved - rows)[begun:]
        rows.flags.writeable = False
        self._home = _Home(
            dict(values), list(names), rows, changes, np.array([step for _, step in moves]), {}
        )

    def kept_with(self, rows: np.ndarray) -> dict[bytes, Any] | None:
        return self._home.made if self._home and rows is self._home.rows else None

    def _changes(self, rho: np.ndarray, which: slice) -> np.ndarray:
        assert self._home
        changes = self._home.changes[which] @ to_coordinates(rho).astype(np.float32)
        return self.layout(self._home.values).recorded(changes.T.astype(float))

    def delayed(self, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._delays_s, self._changes(rho, slice(-len(self._delays_s), None))

    def layout(self, values: Values) -> Plan:
        grid = self._grid._replace(time_origin_s=values.get(ORIGIN, self._grid.time_origin_s))
        if self._layout is None or self._layout.time_origin_s != grid.time_origin_s:
            details: dict[str, Any] = {"time_origin_s": grid.time_origin_s, "detector": self._detector}
            self._layout = Plan.from_coordinates(np.zeros((grid.samples, 4)), grid.sample_rate_hz, **details)
        return self._layout

    def rows(self, values: Values, stop: int | None = None) -> np.ndarray:
        if self._home and self._home.values == values:
            return self._home.rows
        return self._stand_in.operators(values, stop)

    def plan(self, values: Values, rows: np.ndarray) -> Plan:
        origin = values.get(ORIGIN, self._grid.time_origin_s)
        return Plan.from_coordinates(
            rows,
            self._grid.sample_rate_hz,
            time_origin_s=origin,
            detector=self._detector,
            labels=self._labels,
        )

    def signals(self, values: Values, states: np.ndarray, stop: int | None, exact: bool) -> np.ndarray:
        return self._stand_in.signals(values, states, stop, exact)

    def solved(self, values: Values, states: np.ndarray) -> np.ndarray:
        return cast(Sampled, self.model.changed(**values)).signal(states)

    def slopes(
        self, values: Values, rho: np.ndarray, names: Sequence[str], stop: int | None, volts: np.ndarray
    ) -> np.ndarray:
        if self._home and self._home[:2] == (values, list(names)):
            return self._changes(rho, slice(len(names))) / self._home.steps[: len(names)]
        return self.layout(values).recorded(self._stand_in.slopes(values, rho, names, stop))

    def timing(self, values: Values, errors: Values) -> float:
        return errors.get(ORIGIN, 0.0)
