"""What every kind of trials gives a fit, and what can be worked out from that."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from streamqt.models.model import Model, ModelError
from streamqt.plan import Plan
from streamqt.states import random_pure_state

Values = Mapping[str, float]

ORIGIN = "time_origin_s"
# The share by which a finite difference should change the operators: well above the tolerance of a user's
# integrator, and well below curvature.
NUDGE = 1e-4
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
