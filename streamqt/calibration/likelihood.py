"""One record as the fit sees it: which samples count, and its χ² with all that enters linearly solved for.

For a known state that is at most a gain and an offset. For an unknown one it is the state too, at the price
of one Cholesky factor. Baselines, hum and nuisances are projected out of both by the whitener.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from cachetools import LRUCache
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from streamqt.basis import from_coordinates, to_coordinates
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.gram import Gram
from streamqt.estimation.whitening import Whitener
from streamqt.models.evaluator import Evaluator
from streamqt.plan import Plan, Readout

Values = Mapping[str, float]

ORIGIN, GAIN, OFFSET = "time_origin_s", "detector.gain", "detector.offset"
# In a model's `uncertainty`: the share of the signal that it is known to miss.
SIGNAL = "signal"
MIN_SAMPLES = 12
RCOND = 1e-10
# The signal jumps at model time 0. Samples within this many errors of it, but no more than this many samples
# away, may lie on either side.
_ONSET_ERRORS, _ONSET_SAMPLES = 5.0, 2.5
# While a fit steers, the model is taken to be off by this share of a whole record, and of a leading stretch.
# The state must not be free to make up for that.
_ROUGHNESS, _EARLY_ROUGHNESS = 0.01, 0.5
# The signal-to-noise ratio from which an evaluator's usual exactness would show.
_CLEAN = 500
# How often a state's exact signal may be worked out at one point, and the allowance for faint directions.
_MENDINGS, _MAGNIFIED = 4, 5
# In standard errors, for each direction: what mending may leave. A tenth of that is a bias, which pools keep.
_MENDED = 0.03


class Point(NamedTuple):
    """A record's best fit at some values. It holds nothing as large as the operators.

    cost, power: the sums of squares of the whitened residual and signal, in volts².
    residual: whitened. signal: (N,) volts, the state's part of the record.
    rho: the state whose slopes count, times the gain over the detector's.
    amounts: what was solved for. defect: (N,) volts that the exact signal has beyond the operators'.
    """

    values: Values
    cost: float
    power: float
    dof: float
    residual: np.ndarray
    signal: np.ndarray
    rho: np.ndarray
    amounts: np.ndarray
    defect: np.ndarray | float = 0.0


class Linear:
    """Whitened columns of unknown amplitude, each held by a `ridge`. Those beyond its length are fixed."""

    def __init__(self, design: np.ndarray, ridge: np.ndarray, gram: np.ndarray | None = None) -> None:
        self.design, self.gram = design, design.T @ design if gram is None else gram
        self.free = free = slice(len(ridge))
        self.ridge = ridge + 1e-300
        self.factor = self.gram[free, free] + np.diag(self.ridge)
        if len(ridge):
            self.factor = cho_factor(self.factor, overwrite_a=True, check_finite=False)[0]

    def solve(self, rows: np.ndarray) -> np.ndarray:
        """The amplitudes that best imitate (m,) or (m, k) whitened rows."""
        found = np.zeros((len(self.gram), *rows.shape[1:]))
        if len(self.ridge):
            pull = (rows.T @ self.design).T[self.free]
            found[self.free] = cho_solve((self.factor, False), pull, check_finite=False)
        return found

    def imitated(self, rows: np.ndarray) -> np.ndarray:
        """(k, k): how much of the (m, k) rows' Gram matrix those amplitudes take up."""
        if not len(self.ridge):
            return np.zeros((rows.shape[1],) * 2)
        pull = (rows.T @ self.design).T[self.free]
        half = solve_triangular(self.factor, pull, trans="T", check_finite=False)
        return half.T @ half


def onset(layout: Readout, timing_s: float) -> tuple[np.ndarray, list[np.ndarray]]:
    """The samples that are surely after model time 0, and how each part's filter may ring with the others."""
    after, ringing = [], []
    for part in layout.parts:
        margin = min(_ONSET_ERRORS * timing_s * part.sample_rate_hz, _ONSET_SAMPLES)
        zero = -part.time_origin_s * part.sample_rate_hz
        after.append(np.arange(len(part)) >= (zero + margin if margin else part.first_sample))
        near = np.arange(math.ceil(zero - margin), math.ceil(zero + margin))
        if part.detector.filter_in != "hardware" or zero < -64:
            near = near[:0]
        lead = -int(near.min(initial=0))
        pulses = (np.arange(-lead, len(part))[:, None] == near).astype(float)
        ringing.append(part.detector.filter(pulses, part.sample_rate_hz)[lead:] if len(near) else pulses)
    return np.concatenate(after), ringing


def _same_noise(first: Readout, second: Readout) -> bool:
    def colour(part: Readout) -> dict[str, Any]:
        return part.detector.to_dict() | {"gain": 1, "offset": 0}

    pairs = zip(first.parts, second.parts, strict=True)
    return first is second or (
        all(a.detector is b.detector or colour(a) == colour(b) for a, b in pairs)
        and all(map(np.array_equal, first.unknown_shapes, second.unknown_shapes))
    )


class Observed(ABC):
    """`volts` (N,), NaN where missing, against a model. `select` comes before any other use.

    Values may name the model's settings and terms, and also `GAIN` and `OFFSET`.
    shift: what this record's own model adds to the settings, as for a late start.
    noise: the σ that weighs it against priors and other records; a guess unless `weighed`.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        volts: np.ndarray,
        sigma: float | None,
        name: str = "the record",
        shift: Values | None = None,
    ) -> None:
        self.evaluator, self.volts, self.sigma, self.name = evaluator, volts, sigma, name
        self._shift, self.exact_slopes = shift or {}, evaluator.exact
        self._whitener: tuple[Readout, Whitener] | None = None
        self.used, self.ringing = np.zeros(len(volts), bool), list[np.ndarray]()
        self.share, self.exact = 1.0, False
        present = volts[np.isfinite(volts)]
        self.present, self.spread = len(present), float(np.std(present))
        # Most of a record's spectrum is noise.
        floor = np.median(np.abs(np.fft.fft(present)) ** 2) / len(present) / math.log(2)
        guess = max(math.sqrt(floor / (1 + np.iscomplexobj(volts))), 1e-6 * self.spread, 1e-100)
        self.noise, self.weighed = sigma or guess, sigma is not None

    @property
    @abstractmethod
    def shortest(self) -> float:
        """The least share of the record that says something about the settings."""

    @abstractmethod
    def evaluate(self, values: Values) -> Point: ...

    @abstractmethod
    def linear(self, point: Point) -> Linear:
        """The columns that were solved for at that point."""

    @abstractmethod
    def remainder(self, point: Point) -> tuple[Plan, np.ndarray | float]:
        """(a plan for what is unknown of the state, the volts that the record holds besides its signal)."""

    def settings(self, values: Values) -> dict[str, float]:
        """The values that the evaluator knows, as this record's model has them."""
        found = {name: value for name, value in values.items() if name in self.evaluator.own}
        return found | {name: found[name] + shift for name, shift in self._shift.items()}

    def layout(self, values: Values) -> Readout:
        return self.evaluator.layout(self.settings(values))

    def select(self, share: float, values: Values, errors: Values, exact: bool) -> None:
        """Use the leading share of each part's usable samples, with the exact model or the quickest."""
        layout, own = self.layout(values), self.evaluator.own
        timing_s = self.evaluator.timing(self.settings(values), {n: errors[n] for n in errors if n in own})
        after, ringing = onset(layout, timing_s)
        used = layout.usable(self.volts) & after
        if share < 1:
            for place in layout.slices:
                used[place] &= used[place].cumsum() <= max(share * used[place].sum(), MIN_SAMPLES)
        before, self.used, self.ringing = self.pattern, used, ringing
        if self.pattern != before:
            self._whitener = None
        self.after, self.share, self.exact = after, share, exact
        self.evaluator.precise = exact and self.spread > _CLEAN * self.noise
        self.evaluator.tolerance = 0.2 * self.noise / self.spread
        self.stop = int(np.flatnonzero(used).max(initial=0)) + 1

    @property
    def pattern(self) -> bytes:
        """Records with the same pattern are whitened alike."""
        return b"".join(each.tobytes() for each in (self.used, *self.ringing))

    def whitener(self, layout: Readout) -> Whitener:
        """For unit σ. It is made anew only if the detectors or the nuisances depend on the settings."""
        if self._whitener is None or not _same_noise(self._whitener[0], layout):
            ringing = any(shapes.size for shapes in self.ringing)
            readout = layout.with_nuisances(self.ringing) if ringing else layout
            self._whitener = layout, Whitener(readout, self.used[: self.stop].astype(float))
        self._whitener = layout, self._whitener[1]
        return self._whitener[1]

    def _detector(self, layout: Readout, values: Values) -> tuple[float, float]:
        """How the values change the detector: a factor on its gain, and an addition to its offset."""
        gain, offset = layout.detector.gain, layout.detector.offset
        return values.get(GAIN, gain) / gain, values.get(OFFSET, offset) - offset

    def data(self, layout: Readout, values: Values) -> np.ndarray:
        """The whitened samples, less the offset."""
        centred = self.volts - layout.offsets - self._detector(layout, values)[1]
        return self.whitener(layout).apply(np.where(self.used, centred, 0))

    def _dof(self, layout: Readout, solved: int) -> float:
        whitener = self.whitener(layout)
        left = max(whitener.count - solved, 0.25 * whitener.count if self.share < 1 else 1)
        return left * whitener.noise_trace / max(whitener.present.sum(), 1) if whitener.coloured else left

    def _slope(self, point: Point, name: str) -> np.ndarray:
        """By a parameter that the evaluator does not know."""
        if name == OFFSET:
            return np.ones(len(self.volts))
        if name == GAIN:
            return point.signal / point.values.get(GAIN, self.layout(point.values).detector.gain)
        return np.zeros(len(self.volts))  # It belongs to other records.

    def slopes(self, point: Point, names: Sequence[str]) -> np.ndarray:
        """(N, k): the derivative of the record by each parameter, in volts."""
        known = [name for name in names if name in self.evaluator.own]
        volts = np.where(self.used, self.volts, math.nan)
        found = np.zeros((len(volts), 0))
        if known:
            found = self.evaluator.slopes(self.settings(point.values), point.rho, known, self.stop, volts)
        if len(known) == len(names):
            return found
        columns = dict(zip(known, found.T, strict=True))
        return np.column_stack([columns[n] if n in columns else self._slope(point, n) for n in names])

    def quadratic(
        self, point: Point, slopes: np.ndarray, sandwich: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(curvature, pull, motion) of the cost of adding (N, k) volts, with the linear part refitted."""
        whitener, linear = self.whitener(self.layout(point.values)), self.linear(point)
        rows = whitener.apply(slopes)
        motion = rows.T @ rows
        curvature = motion - linear.imitated(rows)
        if sandwich and whitener.coloured:
            solved = linear.solve(rows)
            held = solved[linear.free] * np.sqrt(linear.ridge)[:, None]
            spread = whitener.covariance(rows - linear.design @ solved) + held.T @ held
            sizes = np.sqrt(motion.diagonal() + 1e-300)
            scaled = np.linalg.pinv(spread / sizes / sizes[:, None], 1e-12, hermitian=True)
            curvature = (curvature / sizes) @ scaled @ (curvature / sizes).T
        return curvature, point.residual @ rows, motion


class KnownState(Observed):
    """A record of the state `rho`.

    impurities: by a parameter's name, what one unit of it adds to the state.
    scaled: while the fit steers, the gain and the offset are free, however far off they are.
    """

    def __init__(self, rho: np.ndarray, *record: Any) -> None:
        super().__init__(*record)
        self.rho, self.scaled = rho, False
        self.impurities: Mapping[str, np.ndarray] = {}

    @property
    def shortest(self) -> float:
        return min(max(20 / self.present, 1 / 64), 0.5)

    def _linear(self, layout: Readout, signal: np.ndarray) -> Linear:
        design = self.whitener(layout).apply(np.column_stack([signal, np.ones(len(signal))]))
        if self.scaled and not self.exact:
            return Linear(design, 1e-12 * (np.square(design).sum(axis=0) + np.array([0, self.present])))
        spread = float(layout.gain_spreads.max())
        return Linear(design, np.array([(self.noise / spread) ** 2] if spread else []))

    def linear(self, point: Point) -> Linear:
        return self._linear(self.layout(point.values), point.signal / (point.amounts[0] or 1.0))

    def evaluate(self, values: Values) -> Point:
        settings, rho = self.settings(values), self.rho
        layout = self.evaluator.layout(settings)
        for name, change in self.impurities.items():
            rho = rho + values.get(name, 0.0) * change
        rho = rho * self._detector(layout, values)[0]
        signal = layout.recorded(self.evaluator.signals(settings, rho[None], self.stop, self.exact)[0])
        linear = self._linear(layout, signal)
        left = self.data(layout, values) - linear.design[:, 0]
        change = linear.solve(left)
        residual, gain = left - linear.design @ change, 1 + change[0]
        cost = float(residual @ residual + linear.ridge @ change[linear.free] ** 2)
        sums = cost, gain**2 * float(linear.gram[0, 0]), self._dof(layout, 0)
        return Point(values, *sums, residual, gain * signal, gain * rho, np.array([gain, change[1]]))

    def slopes(self, point: Point, names: Sequence[str]) -> np.ndarray:
        if not (impure := [name for name in names if name in self.impurities]):
            return super().slopes(point, names)
        layout, slopes = self.layout(point.values), super().slopes(point, names)
        changes = to_coordinates(np.array([self.impurities[name] for name in impure])).T
        rows = self.evaluator.rows(self.settings(point.values))
        slopes[:, list(map(names.index, impure))] = layout.recorded(rows @ changes) * point.rho.trace().real
        return slopes

    def remainder(self, point: Point) -> tuple[Plan, np.ndarray]:
        layout = self.layout(point.values)
        return stateless(layout), point.signal + self._detector(layout, point.values)[1] + point.amounts[1]


def stateless(layout: Readout) -> Plan:
    """A plan that measures nothing, to test what is left of a record once its whole signal is known."""
    plan = Plan.behind(layout.with_nuisances(), np.zeros((len(layout), 4)))
    return plan.with_detector_settings(clip=None, gain_spread=0.0)


class Operators(NamedTuple):
    """The (N, d²) `rows` at some values, the same whitened, their Gram matrix, and what is made of them."""

    rows: np.ndarray
    design: np.ndarray
    gram: Gram
    made: dict[str, tuple[Any, Any]]


class Memory:
    """What records of unknown states share, so that many need no more memory than one.

    operators: the last few. slopes: by a name, the (N, d²) derivative of those at the model's own values.
    home: the values at which fits start, and (k, N, d²) how some moves from there change the operators.
    """

    def __init__(self, size: int) -> None:
        self.operators: LRUCache[Any, Operators] = LRUCache(size)
        self.slopes: dict[str, np.ndarray] = {}
        self.home: tuple[object, np.ndarray] = None, np.empty(0)


def _leading(matrix: np.ndarray) -> np.ndarray:
    """The closest positive matrix of the same trace, less its faintest eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    shifts = (np.cumsum(values[::-1]) - values.sum()) / np.arange(1, len(values) + 1)
    values = (values - shifts.max()).clip(0)
    return (vectors * values * (values > 0.03 * values[-1])) @ vectors.conj().T


def signal_threshold(rank: int) -> float:
    """The χ² that a fit of this many directions, and a search of the settings, cannot find in noise."""
    return rank + 5 * math.sqrt(2 * rank) + 30


class UnknownState(Observed):
    """A record whose state is solved for. While the fit steers, a ridge as wide as the pure states holds it.

    An evaluator's operators may be only nearly right. The exact fit therefore propagates the state that it
    has found, and takes the difference out of the record.
    """

    def __init__(self, memory: Memory, *record: Any) -> None:
        super().__init__(*record)
        self._memory, self._recent = memory, memory.operators

    @property
    def shortest(self) -> float:
        return min(
            max(2 * self.evaluator.dim**2 / self.present, 1 / 64 if self.evaluator.exact else 0.12), 0.3
        )

    def operators(self, values: Values) -> Operators:
        evaluator, settings, dim = self.evaluator, self.settings(values), self.evaluator.dim
        layout = evaluator.layout(settings)
        gain = self._detector(layout, values)[0]
        # A varying gain is read from the small signal of I/d, so that must be exact.
        mended = self.exact and not evaluator.exact and bool(layout.gain_spreads.any())
        key = id(evaluator), tuple((evaluator.own | settings).values()), gain, mended, self.pattern
        if (found := self._recent.get(key)) is None:
            rows = evaluator.rows(settings, None if self.share == 1 else self.stop)
            if mended:
                trace = evaluator.signals(settings, np.eye(dim)[None] / math.sqrt(dim))[0]
                rows = np.column_stack([rows[:, :-1], trace])
            rows = rows if gain == 1 else gain * rows
            design = self.whitener(layout).apply(layout.recorded(rows))
            found = self._recent[key] = Operators(rows, design, Gram(design.T @ design, RCOND), {})
        return found

    def _linear(self, values: Values, noise: float) -> Linear:
        """With the state held as firmly as suits this noise. A varying gain is a trace that is not fixed."""
        operators, dim = self.operators(values), self.evaluator.dim
        spread = float(self.layout(values).gain_spreads.max())
        ridge = np.full(dim**2 - 1, dim * (dim + 1) * noise**2)
        ridge = np.append(ridge, [dim * (max(noise, self.noise) / spread) ** 2] if spread else [])
        key, gram = ridge[[0, -1]].tobytes(), operators.gram.matrix
        if operators.made.get("linear", (None,))[0] != key:
            operators.made["linear"] = (
                key,
                Linear(operators.design, ridge + 1e-12 * gram.diagonal().max(), gram),
            )
        return operators.made["linear"][1]

    def slopes(self, point: Point, names: Sequence[str]) -> np.ndarray:
        made, key = self.operators(point.values).made, (point.rho.tobytes(), *names)
        if made.get("slopes", (None,))[0] != key:
            made["slopes"] = key, super().slopes(point, names)
        return made["slopes"][1]

    def changes(self, point: Point, moves: Sequence[tuple[str, float]]) -> np.ndarray:
        """(N, k) the volts that each move adds, for one product with a table that many shots share."""
        evaluator, settings = self.evaluator, self.settings(point.values)
        if self._memory.home[0] != (key := (evaluator, settings, list(moves))):
            rows = evaluator.rows(settings)
            tables = np.zeros((len(moves), *rows.shape), np.float32)
            for table, (name, step) in zip(tables, moves, strict=True):
                if step:
                    moved = evaluator.rows({**settings, name: settings[name] + step})
                    # A sample that crosses model time 0 jumps, which is no slope.
                    begun = max(each.any(axis=1).argmax() for each in (rows, moved))
                    table[begun:] = (moved - rows)[begun:]
            self._memory.home = key, tables
        changes = self._memory.home[1] @ to_coordinates(point.rho).astype(np.float32)
        return self.layout(point.values).recorded(changes.T.astype(float))

    def tabled_slope(self, point: Point, name: str, step: float) -> np.ndarray:
        """(N,) a rough slope, for one product, by what is expensive to try and is not fitted."""
        evaluator, tables = self.evaluator, self._memory.slopes
        step *= 1 if evaluator.own[name] + step <= evaluator.model.limits.get(name, (0, math.inf))[1] else -1
        if name not in tables:
            change = evaluator.rows({name: evaluator.own[name] + step}) - evaluator.rows({})
            tables[name] = change.astype(np.float32)
        signal = (tables[name] @ to_coordinates(point.rho).astype(np.float32)).astype(float)
        return self.layout(point.values).recorded(signal / step)

    def mimicry(self, point: Point, volts: np.ndarray) -> np.ndarray:
        """(N,) the signal of the change of state that best imitates these volts."""
        layout = self.layout(point.values)
        change = self.linear(point).solve(self.whitener(layout).apply(volts))
        return layout.recorded(self.operators(point.values).rows @ change)

    def _ridge(self) -> float:
        roughness = _ROUGHNESS if self.share == 1 else _EARLY_ROUGHNESS
        return 0.0 if self.exact else max(self.noise, roughness * self.spread)

    def linear(self, point: Point) -> Linear:
        return self._linear(point.values, self._ridge())

    def evaluate(self, values: Values) -> Point:
        evaluator, layout = self.evaluator, self.layout(values)
        linear, operators = self._linear(values, self._ridge()), self.operators(values)
        mixed = np.eye(1, evaluator.dim**2, evaluator.dim**2 - 1)[0] / math.sqrt(evaluator.dim)
        left = self.data(layout, values) - linear.design[:, -1] * mixed[-1]
        change, gain = linear.solve(left), self._detector(layout, values)[0]
        defect: np.ndarray | float = 0.0
        if not self.exact:
            rho = from_coordinates(mixed + change)
            rho = rho if evaluator.exact else _leading(rho)
        for _ in range(_MENDINGS * self.exact):
            rho = self._plausible(values, mixed + change, left - linear.design @ change)
            if evaluator.exact:
                break
            exact = gain * evaluator.signals(self.settings(values), rho[None])[0]
            before, defect = defect, layout.recorded(exact - operators.rows @ to_coordinates(rho))
            left = left - self.whitener(layout).apply(defect - before)
            moved, change = change, linear.solve(left)
            # The defect was that of a state which it has now moved. Faint directions magnify the difference.
            share = _MAGNIFIED * np.linalg.norm(defect) / (np.linalg.norm(layout.recorded(exact)) + 1e-300)
            noise = self.sigma or np.std(left - linear.design @ change)
            if share * np.linalg.norm(linear.design @ (change - moved)) < _MENDED * evaluator.dim * noise:
                break
        state, residual = mixed + change, left - linear.design @ change
        cost = float(residual @ residual + linear.ridge @ change[linear.free] ** 2)
        dof = self._dof(layout, operators.gram.factors.rank if self.exact else 0)
        signal = layout.recorded(operators.rows @ state) + defect
        power = float(state @ linear.gram @ state)
        return Point(values, cost, power, dof, residual, signal, gain * rho, state, defect)

    def moved(self, point: Point, change: np.ndarray, moves: Values) -> Point:
        """A point nearby, for its slopes alone: with this added to the state, and these to the values."""
        values = {name: value + moves.get(name, 0.0) for name, value in point.values.items()}
        state = (point.amounts if self.evaluator.exact else to_coordinates(point.rho)) + change
        return point._replace(values=values, rho=self._plausible(point.values, state, point.residual))

    def _plausible(self, values: Values, state: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """The state whose slopes count, given the linear one. Mere noise must not seem to show settings."""
        gram, dim = self.operators(values).gram, self.evaluator.dim
        rank, traceless = gram.factors.rank, np.append(state[:-1], 0.0)
        scatter = math.sqrt(residual @ residual / self._dof(self.layout(values), rank))
        noise, gain = max(self.sigma or scatter, 1e-6 * self.spread), state[-1] * math.sqrt(dim)
        pull = gram.matrix @ traceless
        if traceless @ pull < signal_threshold(rank) * noise**2 or gain <= 0:
            return np.eye(dim, dtype=complex) / dim
        if self.evaluator.exact:
            ridge = dim * (dim + 1) * noise**2 + 1e-12 * gram.size
            held = np.linalg.solve(gram.matrix[:-1, :-1] + ridge * np.eye(dim**2 - 1), pull[:-1])
            return from_coordinates(np.append(held, state[-1]))
        weight, count = (gain / noise) ** 2, len(residual)
        sums = weight * pull / gain, float(traceless @ pull) / noise**2 + count, count, count
        return gain * Evidence(gram, weight, *sums, True).physical().rho

    def remainder(self, point: Point) -> tuple[Plan, np.ndarray | float]:
        plan = self.evaluator.plan(self.settings(point.values), self.operators(point.values).rows)
        return plan, point.defect + self._detector(plan, point.values)[1]
