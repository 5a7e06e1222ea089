"""What a model says at trial settings, whether it has a quick stand-in or must build a plan each time.

The fits see only `Trials`, so they treat a user's function and a built-in experiment alike.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, cast

import numpy as np

from streamqt.basis import to_coordinates
from streamqt.errors import InputError
from streamqt.models.model import Model, ModelError, Sampled, StandIn
from streamqt.plan import Plan
from streamqt.states import random_pure_state

Values = Mapping[str, float]

ORIGIN = "time_origin_s"
# The share by which a finite difference should change the operators: well above the tolerance of a user's
# integrator, and well below curvature.
_NUDGE = 1e-4
# A setting's natural unit is the change that alters this share of the signal.
_UNIT = 0.3


def refused(error: ModelError) -> bool:
    """Whether the function raised, as it may for a negative rate. Any other fault is never passed over."""
    return error.__cause__ is not None


def blank(plan: Plan, more: Sequence[np.ndarray] = ()) -> Plan:
    """A plan's timing, detectors and nuisances, perhaps with `more` for each part, and empty operators."""
    parts = []
    for index, part in enumerate(plan.parts):
        shapes = [each for each in (part.nuisance, *more[index : index + 1]) if each is not None]
        parts.append(
            Plan.from_coordinates(
                np.zeros((len(part), 4)),
                part.sample_rate_hz,
                time_origin_s=part.time_origin_s,
                detector=part.detector,
                iq=part.iq,
                nuisance=np.hstack(shapes) if shapes else None,
            )
        )
    return Plan.join(parts)


class Trials(ABC):
    """`values` overrides settings by name. With `stop`, only that many leading samples need be right.

    exact: whether `rows` and `slopes` are the model's own, and not just close to them.
    rippled: whether the signal has a fast periodic part, so that the time origin must be scanned.
    """

    exact: bool
    dim: int
    rippled = False

    def __init__(self, model: Model) -> None:
        self.model, self.own = model, dict(model.settings)

    @abstractmethod
    def layout(self, values: Values) -> Plan:
        """A plan with the right timing, detectors and nuisances. Its operators may be anything."""

    @abstractmethod
    def rows(self, values: Values, stop: int | None = None) -> np.ndarray:
        """(N, d²): the coordinates of the operators, in model units."""

    @abstractmethod
    def plan(self, values: Values, rows: np.ndarray) -> Plan:
        """The plan that has these rows."""

    @abstractmethod
    def signals(self, values: Values, states: np.ndarray, stop: int | None, exact: bool) -> np.ndarray:
        """(k, N): the signals of Hermitian matrices (k, d, d), in model units."""

    @abstractmethod
    def slopes(
        self, values: Values, rho: np.ndarray, names: Sequence[str], stop: int | None, volts: np.ndarray
    ) -> np.ndarray:
        """(N, len(names)): the derivative by each setting of the record `volts`, whose state is ρ."""

    @abstractmethod
    def timing(self, values: Values, errors: Values) -> float:
        """How far these errors of settings can move model time 0, in seconds."""

    def solved(self, values: Values, states: np.ndarray) -> np.ndarray:
        """Exact `signals`, the quickest way for settings that a stand-in has no tables for."""
        return self.signals(values, states, None, True)

    def readout(self, values: Values, rho: np.ndarray) -> np.ndarray:
        """Nearly the noiseless record of ρ, in volts."""
        layout = self.layout(values)
        return layout.recorded(self.signals(values, rho[None], None, False)[0]) + layout.offsets

    def dwell(self, values: Values, names: Sequence[str]) -> None:  # noqa: B027
        """Expect many fits of these settings to start from here."""

    def kept_with(self, rows: np.ndarray) -> dict[bytes, Any] | None:
        """A place for what is made of these rows, if they are those of `dwell`."""
        return None

    def delayed(self, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(delays of up to a ripple's period, the (N, m) volts that they add to ρ's record at `dwell`)."""
        return np.empty(0), np.empty((len(self.layout({})), 0))

    def within_limits(self, values: Values) -> dict[str, float]:
        limits = self.model.limits
        return {n: float(np.clip(value, *limits[n]) if n in limits else value) for n, value in values.items()}

    def some_state(self) -> np.ndarray:
        """(1, d, d): a state with no symmetry, which every setting that matters will act on."""
        return random_pure_state(self.dim, 0)[None]

    def rehearse(self, drifts: Values) -> None:
        """Do once all that a fit will, a drift to either side."""
        rho, blanks = self.some_state()[0], np.zeros(len(self.layout({})))
        self.slopes({}, rho, list(drifts), None, blanks)
        self.signals({}, rho[None], None, True)
        for sign in (1, -1) if self.exact else ():
            for name, drift in drifts.items():
                try:
                    self.layout({name: self.own[name] + sign * drift})
                except ModelError as error:
                    if not refused(error):
                        raise

    def width(self, name: str, states: np.ndarray) -> float:
        """How far to look for a setting: as the model advises, or enough to change these records wholly."""
        return self.model.widths.get(name) or max(
            self.model.drifts.get(name, 0.0), 3 * self._unit(name, states)
        )

    def _unit(self, name: str, states: np.ndarray) -> float:
        here = np.array([self.readout({}, rho) for rho in states])
        size = np.linalg.norm(here - here.mean(axis=1, keepdims=True)) or np.linalg.norm(here)

        def marked(step: float) -> bool:
            for value in (self.own[name] + step, self.own[name] - step):
                with suppress(ModelError), np.errstate(all="ignore"):
                    there = np.array([self.readout({name: value}, rho) for rho in states])
                    if np.linalg.norm(there - here) > _UNIT * size:
                        return True
            return False

        typical = max(abs(self.own[name]), self.model.drifts.get(name, 0.0))
        # From below, since a whole turn of a phase would look like no change.
        steps = typical * 4.0 ** np.arange(-15, 8) if typical else 4.0 ** np.arange(-25, 18)
        at = next((k for k in range(0, len(steps), 3) if marked(steps[k])), None)
        if at is None:
            return typical or 1.0
        return float(next((step for step in steps[max(at - 2, 0) : at] if marked(step)), steps[at])) / 2


class _Rebuilt(Trials):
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
            step = _NUDGE * (drift or value or 1e-3)
            for _ in range(5):
                step, there = self._moved({}, name, max(abs(step), 1e-12 * value))
                change = np.linalg.norm(there.coordinates - here.coordinates)
                share = float(change / (np.linalg.norm(here.coordinates) or 1.0))
                widest = 0.01 * (max(drift, value) or math.inf)
                if not share or _NUDGE / 30 < share < 10 * _NUDGE or (share < _NUDGE and abs(step) >= widest):
                    break
                last, step = step, min(abs(step) * min(_NUDGE / share, 1e3), widest)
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


class _Home(NamedTuple):
    """The operators at some values, and how they change with a step in each name and then at each delay."""

    values: Values
    names: list[str]
    rows: np.ndarray
    changes: np.ndarray
    steps: np.ndarray
    made: dict[bytes, Any]


class _Quick(Trials):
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
        moves = [(name, _NUDGE * self.model.widths[name]) for name in names]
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


def chosen(model: Model, free: Iterable[str] | None, default: Iterable[str]) -> list[str]:
    """The settings to fit, in the model's order."""
    if free is None:
        return list(default)
    names = [free] if isinstance(free, str) else list(free)
    if not names or any(name not in model.settings for name in names):
        raise InputError(f"free must name one or more of {', '.join(model.settings)}, got {names!r:.200}")
    return [name for name in model.settings if name in names]


def trials_of(model: Model, purpose: str) -> Trials:
    if not isinstance(model, Model):
        raise InputError(
            f"{purpose} needs a LightShift or RfMicrowave experiment, or another Model, "
            f"got {type(model).__name__}"
        )
    stand_in = model.stand_in()
    return _Rebuilt(model) if stand_in is None else _Quick(model, stand_in)
