"""The one fit: Levenberg–Marquardt for parameters that are common to some records, or each record's own.

Record r sees the value start + c + o_r of each parameter. The common part c is free, or has a Gaussian prior;
the own part o_r has a Gaussian prior, or is absent. All that enters a record linearly (its state, gain,
baseline and nuisances) is solved for by the record itself, which hands back only a k × k quadratic. Own parts
are eliminated record by record, so the work and the memory grow only as the number of records.

Inside, a parameter is measured from its start in units of its width, so nothing depends on its own unit.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.optimize import lsq_linear

from streamqt.calibration.likelihood import Observed, Point, Values
from streamqt.errors import InputError
from streamqt.models.evaluator import refused
from streamqt.models.model import ModelError

# The precision, for one width and one σ, that holds a parameter to its start. While the fit steers, its
# residual is smooth and worth a tenth as many samples, against a prior of four widths. Later the hold only
# keeps still what the records do not measure.
_STEERING_HOLD, _FINAL_HOLD = 10 / 4**2, 1e-4
# In widths: the longest step while steering, and afterwards.
_STEERING_STRIDE, _FINAL_STRIDE = 3.0, 30.0


class Likelihood(Protocol):
    """What the fit asks of a record. `Observed` says what each part means."""

    noise: float
    weighed: bool

    @property
    def exact_slopes(self) -> bool: ...

    def evaluate(self, values: Values) -> Point: ...

    def slopes(self, point: Point, names: Sequence[str]) -> np.ndarray: ...

    def quadratic(
        self, point: Point, slopes: np.ndarray, sandwich: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]: ...


R = TypeVar("R", bound=Likelihood, covariant=True)


class Unknown(NamedTuple):
    """A parameter to fit. All is in its own unit.

    width: how far from `start` it may plausibly be.
    prior: the rms of its common part about `start`: infinite if that is free, and 0 if it is fixed.
    scatter: the rms of each record's own part.
    """

    start: float
    width: float
    low: float = -math.inf
    high: float = math.inf
    prior: float = math.inf
    scatter: float = 0.0


class Solution(NamedTuple):
    """The common values, and each record at its own. The sums are over all records, in units of their σ²."""

    values: Values
    points: Sequence[Point]
    cost: float
    power: float
    dof: float


class Linearised(NamedTuple):
    """Each record's χ² near a solution: cost − 2 pull·δ + δᵀ curvature δ, for a step δ from `offsets`.

    The shapes are (R, k) and (R, k, k). A step moves the signal by √(δᵀ motion δ), in units of σ.
    """

    offsets: np.ndarray
    curvature: np.ndarray
    pull: np.ndarray
    motion: np.ndarray

    def of(self, kept: Sequence[int] | np.ndarray) -> Linearised:
        """The same for some of the parameters, with the others held where they are."""
        curvature, motion = (each[:, kept][:, :, kept] for each in (self.curvature, self.motion))
        return Linearised(self.offsets[:, kept], curvature, self.pull[:, kept], motion)


class Step(NamedTuple):
    """The minimum of a linearised fit: `common` (k,) and each record's `offsets` (R, k).

    noise: the χ² for each degree of freedom that the priors were weighed against.
    fall, motion: the gain in χ², and the squared change of the signal, both over `noise`.
    precision: (k, k) of the common parts.
    """

    common: np.ndarray
    offsets: np.ndarray
    noise: float
    fall: float
    motion: float
    precision: np.ndarray


def eliminated(
    curvature: np.ndarray, pull: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What each record says of the common parts, once its own parts of these variances are marginalised.

    Own parts are then variances · (pull − curvature · common), of the pair that is returned.
    """
    if not len(own := np.flatnonzero(variances)):
        return curvature, pull
    sizes = np.sqrt(variances[own])
    across = curvature[:, own] * sizes[:, None]
    inner = across[:, :, own] * sizes + np.eye(len(own))
    solved = np.linalg.solve(inner, np.concatenate([across, (pull[:, own] * sizes)[..., None]], axis=2))
    taken = across.swapaxes(1, 2) @ solved
    curvature, pull = curvature - taken[..., :-1], pull - taken[..., -1]
    # The own rows lose all their digits in that difference where a record measures far within the prior.
    curvature[:, own], pull[:, own] = solved[..., :-1] / sizes[:, None], solved[..., -1] / sizes
    curvature[:, :, own] = curvature[:, own].swapaxes(1, 2)
    return curvature, pull


def inverse(precision: np.ndarray) -> np.ndarray:
    """The covariance. A direction that is not measured comes out huge, never zero or negative."""
    sizes = np.sqrt(precision.diagonal().clip(1e-200))
    values, vectors = np.linalg.eigh(precision / sizes / sizes[:, None])
    root = vectors / np.sqrt(values.clip(1e-14)) / sizes[:, None]
    return root @ root.T


def _bounded(precision: np.ndarray, pull: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The x from `low` to `high` that minimises xᵀ precision x − 2 pull·x."""
    sizes = np.sqrt(precision.diagonal())
    scaled = precision / sizes / sizes[:, None] + 1e-14 * np.eye(len(sizes))
    best = np.linalg.solve(scaled, pull / sizes)
    if ((best < low * sizes) | (best > high * sizes)).any():
        values, vectors = np.linalg.eigh(scaled)
        root = (vectors * np.sqrt(values.clip(1e-14))).T
        ends = low * sizes, np.maximum(high * sizes, np.nextafter(low * sizes, math.inf))
        best = lsq_linear(root, root @ best, ends, "bvls", tol=1e-14).x
    return np.clip(best / sizes, low, high)


class Fit(Generic[R]):
    """Minimises the records' χ² and the priors' over the `unknowns`. Any other value stays as it is given.

    tick: called after each record's turn, to show progress.
    """

    def __init__(
        self,
        records: Sequence[R],
        unknowns: Mapping[str, Unknown],
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        self.records, self.unknowns, self.names, self.tick = records, unknowns, list(unknowns), tick
        table = np.array(list(unknowns.values()), float).reshape(-1, len(Unknown._fields)).T
        self._start, self.widths, self._ends = table[0], table[1], table[2:4]
        self._priors, self._scatters = (table[4:] / self.widths) ** 2
        self._free = self._priors > 0
        # The declared limits, and then those at which the model was found to refuse a value.
        self.limits = self._declared = (self._ends - self._start) / self.widths

    def offsets(self, values: Values) -> np.ndarray:
        return (np.array([values[name] for name in self.names]) - self._start) / self.widths

    def values(self, offsets: np.ndarray, others: Values) -> dict[str, float]:
        values = np.clip(self._start + np.clip(offsets, *self.limits) * self.widths, *self._ends)
        return {**others, **dict(zip(self.names, values.tolist(), strict=True))}

    def select(self: Fit[Observed], share: float, values: Values, errors: Values | None = None) -> None:
        """Steer by this leading share of each record; or, given the values' `errors`, fit it exactly."""
        widths = {name: unknown.width for name, unknown in self.unknowns.items()}
        for record in self.records:
            record.select(share, values, widths if errors is None else errors, errors is not None)

    def at(self, values: Values, each: Sequence[Values] | None = None) -> Solution:
        """The records at the common `values`, or `each` at its own."""
        points = []
        for record, own in zip(self.records, each or [values] * len(self.records), strict=True):
            points.append(record.evaluate(own))
            self.tick()
        return self.summed(values, points)

    def summed(self, values: Values, points: Sequence[Point]) -> Solution:
        """These points, with each record weighed by its present noise."""
        weights = np.array([record.noise for record in self.records]) ** -2
        cost, power = weights @ [(point.cost, point.power) for point in points]
        return Solution(values, points, float(cost), float(power), max(sum(p.dof for p in points), 1))

    def tried(self, here: Solution, common: np.ndarray, each: np.ndarray | None = None) -> Solution | None:
        """The solution at other offsets, or None if the model refuses them, as it may a negative rate."""
        own = None if each is None else [self.values(row, here.values) for row in each]
        try:
            found = self.at(self.values(common, here.values), own)
        except InputError as error:
            if isinstance(error, ModelError) and not refused(error):
                raise
            return None
        return found if math.isfinite(found.cost) else None

    def linearise(self, here: Solution, sandwich: bool = False) -> Linearised:
        """With `sandwich`, the curvature is the information that is left where a filter colours the noise."""
        count, size = len(self.records), len(self.names)
        curvature, motion = np.empty((2, count, size, size))
        pull = np.empty((count, size))
        for k, (record, point) in enumerate(zip(self.records, here.points, strict=True)):
            slopes = record.slopes(point, self.names) * (self.widths / record.noise)
            curvature[k], pull[k], motion[k] = record.quadratic(point, slopes, sandwich)
            pull[k] /= record.noise
            self.tick()
        return Linearised(np.array([self.offsets(p.values) for p in here.points]), curvature, pull, motion)

    def _precisions(self, hold: float) -> np.ndarray:
        return np.divide(1, self._priors, out=np.zeros(len(self.names)), where=self._free) + hold

    def _penalty(self, common: np.ndarray, offsets: np.ndarray, hold: float) -> float:
        own = self._scatters > 0
        scattered = np.sum((offsets - common)[:, own] ** 2 / self._scatters[own])
        return float(self._precisions(hold) @ common**2 + scattered)

    def step(
        self,
        here: Solution,
        local: Linearised,
        hold: float = _FINAL_HOLD,
        damping: float = 0.0,
        noise: float | None = None,
    ) -> Step:
        """The best values within the limits, if the records were as linear as `local`.

        Priors are weighed against the `noise`, which by default is what the step will leave of χ².
        """
        if noise is None:
            least = 1.0 if all(record.weighed for record in self.records) else 1e-14
            first = self.step(here, local, hold, damping, max(here.cost / here.dof, least))
            noise = max((here.cost - _fall(local, first.offsets)) / here.dof, 1e-3 * first.noise, least)
        diagonal = np.eye(len(self.names))
        curvature = (local.curvature * (1 + damping * diagonal) + 1e-13 * local.motion * diagonal) / noise
        pull = local.pull / noise + (curvature @ local.offsets[..., None])[..., 0]
        curvature, pull = eliminated(curvature, pull, self._scatters)
        precision, free = curvature.sum(axis=0) + np.diag(self._precisions(hold)), self._free
        common = np.zeros(len(free))
        common[free] = _bounded(precision[free][:, free], pull.sum(axis=0)[free], *self.limits[:, free])
        offsets = np.clip(common + self._scatters * (pull - curvature @ common), *self.limits)
        before = self._penalty(self.offsets(here.values), local.offsets, hold)
        fall = _fall(local, offsets) / noise + before - self._penalty(common, offsets, hold)
        return Step(
            common, offsets, noise, fall, _form(local.motion, offsets - local.offsets) / noise, precision
        )

    def _find_limits(self, here: Solution, common: np.ndarray, halvings: int) -> bool:
        """After a refusal: narrow the limits of each parameter whose move alone the model refuses."""
        start, found = self.offsets(here.values), False
        for index, unit in enumerate(np.eye(len(start))):
            good, bad = 0.0, common[index] - start[index]
            if bad and self.tried(here, start + bad * unit) is None:
                for _ in range(halvings):
                    middle = (good + bad) / 2
                    good, bad = (middle, bad) if self.tried(here, start + middle * unit) else (good, middle)
                self.limits, found = self.limits.copy(), True
                self.limits[int(bad > 0), index] = start[index] + good
        return found

    def _improved(
        self, here: Solution, local: Linearised, step: Step, damping: float, steering: bool
    ) -> tuple[Solution, float, float] | None:
        """(a better solution, the share of the cost that it saves, the damping that it took)."""
        hold, stride = (_STEERING_HOLD, _STEERING_STRIDE) if steering else (_FINAL_HOLD, _FINAL_STRIDE)
        start = self.offsets(here.values)
        cost = here.cost / step.noise + self._penalty(start, local.offsets, hold)
        # Slopes that are a little off lead to a point that is a little off the least cost.
        slack = 0.0 if steering or all(record.exact_slopes for record in self.records) else 1.0
        for _ in range(7):
            if damping > 1e-6:
                step = self.step(here, local, hold, damping, step.noise)
            if not step.fall > 1e-6:
                break
            share = min(1.0, stride / np.abs(step.offsets - local.offsets).max(initial=1e-9))
            common = start + share * (step.common - start)
            offsets = local.offsets + share * (step.offsets - local.offsets)
            trial = self.tried(here, common, offsets)
            if trial is None and self._find_limits(here, common, 8 if steering else 30):
                step = self.step(here, local, hold, damping, step.noise)
                continue
            saved = (
                cost - trial.cost / step.noise - self._penalty(common, offsets, hold) if trial else -math.inf
            )
            if trial and saved > -slack:
                return trial, saved / cost, damping
            damping = max(10 * damping, 0.3 if steering else 0.01)
        return None

    def steer(self, here: Solution, tolerance: float, steps: int = 15) -> Solution:
        """Step until the signal moves by less than `tolerance` of itself, or the cost no longer falls."""
        damping = 0.0
        for _ in range(steps if self.names else 0):
            local = self.linearise(here)
            step = self.step(here, local, _STEERING_HOLD, noise=here.cost / here.dof + 1e-300)
            if step.fall < 1e-3 or not (found := self._improved(here, local, step, damping, True)):
                break
            here, saved, damping = found
            moved = np.array([self.offsets(point.values) for point in here.points]) - local.offsets
            settled = _form(local.motion, moved) < tolerance**2 * here.power and damping < 0.1
            # Steps that gain this little are creeping along the floor of a wrong minimum.
            if settled or saved < 0.02 * tolerance:
                break
            damping /= 30
        return here

    def converge(
        self, here: Solution, near: Callable[[Solution, Linearised, Step], bool], steps: int = 30
    ) -> tuple[Solution, Linearised, Step]:
        """Step until the next step is `near` enough not to be taken, and return that one too."""
        damping, self.limits = 0.0, self._declared
        while True:
            local = self.linearise(here)
            step = self.step(here, local)
            found = (
                None
                if near(here, local, step) or not steps
                else self._improved(here, local, step, damping, False)
            )
            if found is None:
                return here, local, step if self.limits is self._declared else self.step(here, local)
            here, damping, steps = found[0], found[2] / 30, steps - 1

    def taken(self, here: Solution, local: Linearised, noise: float | None = None) -> Solution:
        """Step after the priors have changed, which may raise the cost a little. It is damped if need be."""
        for damping in (0.0, 1e-3, 1e-2, 0.1, 1.0, 100.0):
            step = self.step(here, local, damping=damping, noise=noise)
            if (found := self.tried(here, step.common, step.offsets)) is None:
                self._find_limits(here, step.common, 30)
            elif found.cost < 1.3 * max(here.cost, here.cost - _fall(local, step.offsets)):
                return found
        return self.at(self.values(self.offsets(here.values) * self._free, here.values))

    def covariance(self, step: Step) -> np.ndarray:
        """(k, k) of the common parts, in their own units. It takes no notice of the limits."""
        covariance, free = np.zeros(step.precision.shape), np.ix_(self._free, self._free)
        covariance[free] = inverse(step.precision[free])
        return covariance * np.outer(self.widths, self.widths)

    def errors(self, step: Step) -> dict[str, float]:
        return dict(zip(self.names, np.sqrt(self.covariance(step).diagonal()).tolist(), strict=True))

    def pressed(self, here: Solution, local: Linearised, step: Step) -> dict[str, float]:
        """The parameters that lie at a limit, each with how many errors beyond it the records would go."""
        at = (np.abs(step.common - self.limits) < 1e-9).any(axis=0) & self._free
        if not at.any():
            return {}
        open_ = {name: u._replace(low=-math.inf, high=math.inf) for name, u in self.unknowns.items()}
        beyond = np.abs(Fit(self.records, open_).step(here, local, noise=step.noise).common - step.common)
        pulls = beyond * self.widths / np.sqrt(self.covariance(step).diagonal() + 1e-300)
        return {self.names[k]: float(pulls[k]) for k in np.flatnonzero(at)}

    def spent(self, local: Linearised, step: Step) -> np.ndarray:
        """(R,) how many of each record's degrees of freedom the parameters take up."""
        curvature = local.curvature / step.noise
        left = eliminated(curvature, local.pull, self._scatters)[0]
        covariance = self.covariance(step) / np.outer(self.widths, self.widths)
        # A common part moves a record by what its own parts do not make up for.
        through = np.eye(len(self.names)) - self._scatters[:, None] * left
        shared = np.einsum("rij,rji->r", left @ covariance, through.swapaxes(1, 2))
        return (left.diagonal(axis1=1, axis2=2) @ self._scatters + shared).clip(0)


def _form(matrices: np.ndarray, vectors: np.ndarray) -> float:
    return float(np.sum(vectors * (matrices @ vectors[..., None])[..., 0]))


def _fall(local: Linearised, offsets: np.ndarray) -> float:
    moves = offsets - local.offsets
    return 2 * float(np.sum(local.pull * moves)) - _form(local.curvature, moves)
