"""The one fitting driver: Levenberg–Marquardt over a model's settings, and the ways out of a wrong fringe.

All that enters a record linearly (the state, a gain, baselines, nuisances) is solved for at every point by
the `Objective`, so the search itself has only a few dimensions.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from streamqt.calibration.trials import Values, refused
from streamqt.errors import InputError
from streamqt.models.model import ModelError

# In widths: how far from its start the search believes a setting to be, and its longest step.
_PRIOR, _LONGEST_STEP = 4.0, 3.0
_FARTHEST = 100.0
# Until a fit is good its residual is smooth, and it is worth this many times fewer samples than it has.
_SMOOTHNESS = 10
# A stretch that only steers is done when a step changes the signal by less than this share.
_STEERED = 0.15
# In chi-squared.
_BETTER = 9.0
# How many of a scan's dips are followed up.
_DIPS = 6


class Point(Protocol):
    """Settings, with the sums of squares of the best fit's residual and signal over `samples` numbers."""

    @property
    def settings(self) -> Values: ...
    @property
    def cost(self) -> float: ...
    @property
    def power(self) -> float: ...
    @property
    def samples(self) -> int: ...


P = TypeVar("P", bound=Point)


class Quadratic(NamedTuple):
    """Near a point, cost(δ) = cost − 2 pull·δ + δᵀ curvature δ, and the signal moves by √(δᵀ motion δ)."""

    curvature: np.ndarray
    pull: np.ndarray
    motion: np.ndarray


class Objective(Protocol[P]):
    """Records, and the best fit to them at given settings."""

    @property
    def shortest(self) -> float:
        """The least share of the records that says something about the settings."""

    def select(self, share: float, settings: Values, errors: Values) -> None:
        """Use this leading share of each record, with the settings about this well known."""

    def evaluate(self, settings: Values) -> P: ...

    def linearise(self, point: P, names: Sequence[str]) -> Quadratic: ...


class Search(Generic[P]):
    """Minimises an objective over the settings in `widths`, which say how far each may be from `start`."""

    def __init__(
        self,
        objective: Objective[P],
        start: Values,
        widths: Values,
        limits: Mapping[str, tuple[float, float]],
    ) -> None:
        self._objective, self._start, self._errors = objective, dict(start), dict(widths)
        self._names, self._widths = list(widths), np.array(list(widths.values()), float)
        ends = np.array([limits.get(name, (-math.inf, math.inf)) for name in widths], float).reshape(-1, 2)
        self._origin = np.array([start[name] for name in widths], float)
        self._ends = ends.T
        self._low, self._high = (self._ends - self._origin) / self._widths

    def _offsets(self, settings: Values) -> np.ndarray:
        return (np.array([settings[name] for name in self._names]) - self._origin) / self._widths

    def _at(self, offsets: np.ndarray, others: Values) -> P | None:
        """None where the model refuses the settings, as it may a negative rate."""
        values = np.clip(self._origin + offsets * self._widths, *self._ends)
        try:
            point = self._objective.evaluate(
                {**others, **dict(zip(self._names, values.tolist(), strict=True))}
            )
        except InputError as error:
            if isinstance(error, ModelError) and not refused(error):
                raise
            return None
        return point if math.isfinite(point.cost) else None

    def descend(self, here: P, tolerance: float, steps: int = 15, held: bool = True) -> P:
        """Step until the signal moves by less than `tolerance` of itself, or the cost no longer falls.

        Unless `held`, the start has next to no pull, and this is plain least squares.
        """
        damping, scale = 1e-7, np.outer(self._widths, self._widths)
        for _ in range(steps if self._names else 0):
            offsets, noise = self._offsets(here.settings), here.cost / max(here.samples, 1) + 1e-300
            prior = _SMOOTHNESS * noise / _PRIOR**2 if held else noise / _FARTHEST**2
            local = self._objective.linearise(here, self._names)
            curvature = local.curvature * scale + prior * np.eye(len(offsets))
            pull, cost = local.pull * self._widths - prior * offsets, here.cost + prior * offsets @ offsets
            free = ~(((offsets <= self._low) & (pull < 0)) | ((offsets >= self._high) & (pull > 0)))
            for _ in range(5):
                step = np.zeros(len(offsets))
                damped = curvature + damping * np.diag(curvature.diagonal())
                step[free] = np.linalg.solve(damped[free][:, free], pull[free])
                if not step @ pull > 1e-3 * noise:
                    return here
                step /= max(1.0, np.abs(step).max() / _LONGEST_STEP)
                moved = np.clip(offsets + step, self._low, self._high)
                trial = self._at(moved, here.settings)
                if trial is not None and trial.cost + prior * moved @ moved < cost:
                    break
                damping = max(10 * damping, 0.3)
            else:
                return here
            motion = (moved - offsets) @ (local.motion * scale) @ (moved - offsets)
            settled = motion < tolerance**2 * trial.power and damping < 0.1
            # Steps that gain this little are creeping along the floor of a wrong minimum.
            stalled = cost - trial.cost - prior * moved @ moved < 0.02 * tolerance * cost
            here, damping = trial, damping / 30
            if settled or stalled:
                break
        return here

    def direct(self, settings: Values, tolerance: float) -> P:
        """Descend on the whole records."""
        self._objective.select(1.0, settings, self._errors)
        return self.descend(self._objective.evaluate(settings), tolerance)

    def grown(self, settings: Values, tolerance: float, share: float | None = None) -> P:
        """Wrong settings build up phase with time, so each stretch starts in the last one's fringe."""
        share = share or self._objective.shortest
        while share < 0.8:
            self._objective.select(share, settings, self._errors)
            settings = self.descend(self._objective.evaluate(settings), _STEERED, 8).settings
            share *= 1.7
        return self.direct(settings, tolerance)

    def dips(self, around: Values, share: float, names: Sequence[str], reach: int = 30) -> list[Values]:
        """The minima along each named setting in turn, best first, within `reach` steps to either side."""
        self._objective.select(share, around, self._errors)
        centre, offsets = self._objective.evaluate(around), self._offsets(around)
        motions = self._objective.linearise(centre, self._names).motion.diagonal() * self._widths**2
        found: list[tuple[float, Values]] = []
        for index in map(self._names.index, names):
            step = np.clip(0.7 * math.sqrt(centre.power / (motions[index] + 1e-300)), 0.05, 1.0)
            line = []
            for count in range(-reach, reach + 1):
                moved = offsets + count * step * np.eye(len(offsets))[index]
                point = (
                    self._at(moved, around) if self._low[index] <= moved[index] <= self._high[index] else None
                )
                line.append((math.inf, around) if point is None else (point.cost, point.settings))
            costs = np.pad([cost for cost, _ in line], 1, constant_values=math.inf)
            dipped = (costs[1:-1] < costs[:-2]) & (costs[1:-1] <= costs[2:])
            found += [line[k] for k in np.flatnonzero(dipped)]
        return [settings for _, settings in sorted(found, key=lambda dip: dip[0])]

    def starts(self, around: Values, thorough: bool) -> Iterator[tuple[Values, float | None]]:
        """Far places to start from, the likeliest first, each with the share of the records to begin on.

        A `thorough` list costs a thousand trials or so.
        """
        short = min(3 * self._objective.shortest, 1.0)
        for start in self.dips(self._start, short, self._names, 30 if thorough else 10)[
            : _DIPS if thorough else 3
        ]:
            yield start, short
        if thorough:
            yield from ((start, 1.0) for start in self.dips(around, 1.0, self._names)[:_DIPS])
            # These differ in every setting at once. They are the same in every run.
            for offsets in np.random.default_rng(0).normal(0, 1.5, (_DIPS, len(self._names))):
                if point := self._at(offsets, self._start):
                    yield point.settings, None


def better(point: Point, best: Point) -> bool:
    """Whether another minimum is so much deeper that it is no mere alias of the one found first."""
    return point.cost / point.samples < best.cost / best.samples * (1 - _BETTER / best.samples)
