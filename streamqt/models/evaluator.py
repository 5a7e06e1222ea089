"""What a model says at trial values: the one way in which a fit sees any model.

`Evaluator` itself builds a plan for each trial, and takes slopes by finite differences. `Stepped` and
`Joined` know better, and `Model.evaluator` chooses among them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from streamqt.basis import to_coordinates
from streamqt.errors import InputError
from streamqt.models.terms import Term, Values
from streamqt.plan import Plan, Readout
from streamqt.states import random_pure_state

if TYPE_CHECKING:
    from streamqt.models.model import Model

# Each class of atoms: its weight, and the values that it sees.
Classes = list[tuple[float, Values]]

# The share by which a finite difference should change a record: well above the tolerance of a user's
# integrator, and well below curvature. Past the second the difference is central, and the third is the most.
_NUDGE, _ONE_SIDED, _WIDEST = 1e-4, 3e-3, 0.03
# How far chords of two lengths may disagree before the function counts as rounded or noisy at that scale.
_ROUGHNESS = 0.003
# The change of a record at which a spread's second difference is taken.
_BEND = 0.05
_MOST_NODES = 61


class ModelError(InputError):
    """A user's function raised, returned no Plan, or returned one of another shape."""


def refused(error: ModelError) -> bool:
    """Whether the function raised, as it may for a negative rate. Any other fault is never passed over."""
    return error.__cause__ is not None


def same_readout(one: Readout, other: Readout, timed: bool = True) -> bool:
    """Whether two have the same detectors and nuisances, and if `timed` the same grids."""
    return len(one.parts) == len(other.parts) and all(
        (a.detector, a.iq, a.grid[: 2 + timed]) == (b.detector, b.iq, b.grid[: 2 + timed])
        and np.array_equal(a.nuisance, b.nuisance)  # type: ignore[arg-type]
        for a, b in zip(one.parts, other.parts, strict=True)
    )


class _Step(NamedTuple):
    """A setting's finite difference, with the share of a record that it changes and the time that it adds."""

    size: float
    share: float
    delay_s: float


class Evaluator:
    """Signals, operators and slopes of one model. It keeps what it can, and serves one thread at a time.

    `values` overrides settings and terms by name, and `own` has the rest. With `stop`, only that many leading
    samples need be right.

    exact: whether `rows` and `slopes` are the model's own, and not just within a few per cent.
    precise: set this for records so clean that an error of 2e-5 in exact signals would show.
    tolerance: the share by which exact signals may be off, where that makes them far quicker.
    ripple_s: the period of any small, fast part of the signal, or else 0.
    rippling: settings besides the time origin whose effect nearly repeats with that period.
    expensive: settings whose every change costs many times a usual trial.

    >>> from streamqt import Model
    >>> model = Model(lambda gain: Plan(gain * np.array([np.diag([1, -1])])), gain=(2, 0.1))
    >>> model.evaluator().slopes({"gain": 3}, np.diag([1, 0]), ["gain"]).round(6).tolist()
    [[1.0]]
    """

    exact, precise, tolerance, ripple_s = True, False, 0.0, 0.0
    rippling: Collection[str] = ()
    expensive: Collection[str] = ()

    def __init__(self, model: Model) -> None:
        self.model, self._terms, self._limits = model, dict(model.terms), dict(model.limits)
        self.own = dict(model.settings)
        self.own |= {name: 0.0 for name in self._terms if name not in self.own}
        self._spreads = {name: term for name, term in self._terms.items() if term.kind == "spread"}
        self._plans: list[tuple[Values, Plan]] = []
        self._readout: Readout | None = None
        self._steps: dict[str, _Step] = {}

    @cached_property
    def dim(self) -> int:
        return self._built({}).dim

    def _built(self, values: Values) -> Plan:
        """The plan of atoms that all see the same. The model's own is kept, and the last two others."""
        full = {**self.own, **values, **dict.fromkeys(self._spreads, 0.0)}
        if not self._plans and any(full[key] != self.own[key] for key in full.keys() - self._spreads):
            self._built({})
        for settings, plan in self._plans:
            if settings == full:
                return plan
        with np.errstate(all="ignore"):
            plan = self.model.plan(None, **{key: x for key, x in full.items() if x != self.own[key]})
        self._plans = [*self._plans[:1], *self._plans[1:][-1:], (full, plan)]
        return plan

    def _kept(self, readout: Readout) -> Readout:
        if self._readout is None or not same_readout(readout, self._readout):
            self._readout = readout.with_nuisances()
        return self._readout

    def layout(self, values: Values) -> Readout:
        """The timing, detectors and nuisances. It stays one object for as long as they stay the same."""
        return self._kept(self._built(values))

    def rows(self, values: Values, stop: int | None = None) -> np.ndarray:
        """(N, d²): the coordinates of the operators, in model units. Leave them unchanged."""
        classes = self._spread_classes(values)
        if len(classes) == 1:
            return self._built(values).coordinates
        return sum((weight * self._built(local).coordinates for weight, local in classes), np.zeros(()))

    def plan(self, values: Values, rows: np.ndarray) -> Plan:
        """The plan that has these rows."""
        plan = self._built(values)
        return plan if rows is plan.coordinates and not plan.calibrated else plan.with_coordinates(rows)

    def signals(
        self, values: Values, states: np.ndarray, stop: int | None = None, exact: bool = True
    ) -> np.ndarray:
        """(k, N): the signals of Hermitian matrices (k, d, d), in model units; to 0.3 % unless `exact`."""
        return to_coordinates(states) @ self.rows(values).T

    def slopes(
        self,
        values: Values,
        rho: np.ndarray,
        names: Sequence[str],
        stop: int | None = None,
        volts: np.ndarray | None = None,
    ) -> np.ndarray:
        """(N, len(names)): the derivatives of the record of the Hermitian matrix ρ, in volts.

        Nuisances that move with a setting count too, at the amplitudes that they have in `volts`.
        """
        values = {**self.own, **values}
        here, spread = self.layout(values), any(values[name] for name in self._spreads)
        record = (
            self._record(values, rho, stop)[1] if set(names) - self._spreads.keys() or not spread else 0.0
        )
        alone = values | dict.fromkeys(self._spreads, 0.0)
        plain = self._record(alone, rho, stop)[1] if spread and self._spreads.keys() & set(names) else record
        slopes = np.zeros((len(here), len(names)), complex if here.iq else float)
        rest = None if volts is None else volts - record

        def change(name: str, step: float) -> np.ndarray | None:
            """None past a limit, and where a sample crosses model time 0, since its jump is no slope."""
            found = self._moved(values, {name: step}, rho, stop)
            if found is None or not np.array_equal(found[0].active, here.active):
                return None
            return found[1] - record + _moved_nuisances(here, found[0], rest)

        for column, name in zip(slopes.T, names, strict=True):
            if name in self._spreads:
                column[:] = self._bend(values, name, rho, stop, plain)
                continue
            step = self._step(name, values)
            up = change(name, step.size)
            down = change(name, -step.size) if up is None or step.share > _ONE_SIDED else None
            if chords := [sign * each for sign, each in ((1, up), (-1, down)) if each is not None]:
                column[:] = np.mean(chords, axis=0) / step.size
        return slopes

    def delayed(self, values: Values, rho: np.ndarray, delays_s: np.ndarray) -> np.ndarray:
        """(N, m): the volts that each delay of the time origin, within `ripple_s`, adds to ρ's record."""
        origin_s, here = (self.own | dict(values))["time_origin_s"], self._record(values, rho)[1]
        later = [self._record({**values, "time_origin_s": origin_s + each}, rho)[1] for each in delays_s]
        return np.transpose(later) - here[:, None]

    def timing(self, values: Values, errors: Values) -> float:
        """How far these errors of settings can move model time 0, in seconds."""
        steps = [(self._step(n, values), error) for n, error in errors.items() if n not in self._terms]
        return sum(step.delay_s / step.size * error for step, error in steps)

    def _record(self, values: Values, rho: np.ndarray, stop: int | None = None) -> tuple[Readout, np.ndarray]:
        readout = self.layout(values)
        return readout, readout.recorded(self.signals(values, rho[None], stop, False)[0]) + readout.offsets

    def _moved(
        self, values: Values, moves: Values, rho: np.ndarray, stop: int | None = None
    ) -> tuple[Readout, np.ndarray] | None:
        """`_record` a step away, or None if a limit or the function refuses that."""
        there, kept = {key: values[key] + step for key, step in moves.items()}, self._readout
        if there != self._within_limits(there):
            return None
        try:
            return self._record({**values, **there}, rho, stop)
        except ModelError as error:
            if not refused(error):
                raise
            return None
        finally:
            self._readout = kept

    def _within_limits(self, values: Values) -> Values:
        ends = {key: self._limits.get(key, (-math.inf, math.inf)) for key in values}
        return {key: min(max(value, ends[key][0]), ends[key][1]) for key, value in values.items()}

    def _step(self, name: str, values: Values) -> _Step:
        """Found at the model's own values. A setting that does nothing there is tried at the trial's."""
        if name not in self._steps:
            self._steps[name] = self._tuned({name: 1.0}, self.own)
        if not self._steps[name].share and any(x != self.own[key] for key, x in values.items()):
            self._steps[name] = self._tuned({name: 1.0}, {**self.own, **values}, self._steps[name].size)
        return self._steps[name]

    def _tuned(self, along: Values, values: Values, first: float = 0.0) -> _Step:
        """A step that suits the function, in any unit, and whether the setting starts at 0 or 1e-16."""
        values, rho = {**values, **dict.fromkeys(self._spreads, 0.0)}, random_pure_state(self.dim, 0)
        name, kept = next(iter(along)), self._readout
        value, drift = abs(values[name]), self.model.drifts.get(name, 0.0)
        here, record = self._record(values, rho)
        self._readout, size = kept, np.linalg.norm(record - here.offsets)

        def chord(step: float) -> tuple[_Step, np.ndarray | None]:
            for sign in (1, -1):
                found = self._moved(values, {key: sign * step * x for key, x in along.items()}, rho)
                if found is not None and np.array_equal(found[0].active, here.active):
                    # From no signal at all, as at a gain of zero, any change is as good as another.
                    change = (found[1] - record) / size if size else found[1] - record
                    shapes = zip(here.unknown_shapes, found[0].unknown_shapes, strict=True)
                    moved = [(b - a).ravel() / np.linalg.norm(a) for a, b in shapes if _differ(a, b)]
                    change = np.concatenate([change, *moved])
                    share = float(np.linalg.norm(change)) if size else _NUDGE * change.any()
                    delay_s = float(np.abs(found[0].times_s - here.times_s).max())
                    return _Step(step, share, delay_s), sign * change / step
            return _Step(step, math.inf, 0.0), None

        # A setting that hardly matters is stepped no further than it might really move.
        widest = max(0.3 * drift, 0.01 * value) if drift else math.inf
        return _smooth(chord, _sized(chord, first or _NUDGE * (drift or value or 1.0), value, drift, widest))

    def _pace(self, term: Term) -> float:
        """The share of a record that one unit of a spread's setting changes."""
        key = f"{term.setting}.variance"
        if key not in self._steps:
            self._steps[key] = self._tuned(term.direction, self.own)
        return self._steps[key].share / self._steps[key].size

    def _bend(self, values: Values, name: str, rho: np.ndarray, stop: int | None, plain: Any) -> Any:
        """The slope by a variance: half the second derivative of the `plain` record, which has no spread.

        The other spreads only add to the signal, and so are left out. This one is too, while it is small.
        """
        term = self._spreads[name]
        if term.pair:
            return self._twist(values, name, rho, stop)
        if not (pace := self._pace(term)):
            return 0.0
        step, alone = _BEND / pace, {**values, **dict.fromkeys(self._spreads, 0.0)}
        if values[name] > step**2:
            # For a Gaussian of variance v, d⟨f⟩/dv = ⟨(x²/v − 1)·f⟩ / 2v.
            classes = self._spread_classes(alone | {name: values[name]})[:-1]
            nodes = _hermite_rule(3 * math.sqrt(values[name]) * pace, name)[0]
            changes = [weight * (self._record(local, rho, stop)[1] - plain) for weight, local in classes]
            return (nodes**2 - 1) @ np.array(changes) / (2 * values[name])
        for shrunk in step * 0.1 ** np.arange(3):
            sides = [{key: sign * shrunk * x for key, x in term.direction.items()} for sign in (1, -1)]
            up, down = (self._moved(alone, side, rho, stop) for side in sides)
            if up and down:
                return (up[1] + down[1] - 2 * plain) / (2 * shrunk**2)
        return 0.0

    def _twist(self, values: Values, name: str, rho: np.ndarray, stop: int | None) -> Any:
        """The slope by a covariance, a mixed second derivative. With neither field spread it is not tried."""
        pair = self._spreads[name].pair
        paces = [self._pace(self._spreads[each]) for each in pair]
        if not (all(paces) and any(values[each] for each in (name, *pair))):
            return 0.0
        steps = np.maximum(_BEND / np.array(paces), [math.sqrt(max(values[each], 0.0)) for each in pair])
        centre = {**values, **dict.fromkeys(self._spreads, 0.0)}
        corners = (
            a * b * self._record(self._displaced(centre, pair, steps * (a, b)), rho, stop)[1]
            for a, b in product((1, -1), repeat=2)
        )
        return sum(corners) / (4 * steps.prod())

    def _displaced(self, centre: Values, spreads: Sequence[str], moves: np.ndarray) -> Values:
        """What atoms see that lie so far from the centre in each of these spreads."""
        seen: dict[str, float] = {}
        for name, move in zip(spreads, moves.tolist(), strict=True):
            seen |= {key: centre[key] + move * x for key, x in self._spreads[name].direction.items()}
        return {**centre, **self._within_limits(seen)}

    def _spread_classes(self, values: Values) -> Classes:
        """Atoms with no spread, whose weighted sum has the spreads of `values`.

        Each principal axis of the spreads' covariance is a Gauss–Hermite rule, and their effects are added: a
        product of rules would take hundreds of classes, and differ only by the products of two effects.
        """
        full = {**self.own, **values}
        centre = full | dict.fromkeys(self._spreads, 0.0)
        entries = {
            term.pair or (name, name): full[name] for name, term in self._spreads.items() if full[name]
        }
        used = {name for pair in entries for name in pair}
        names = [name for name, term in self._spreads.items() if name in used and self._pace(term)]
        if not names:
            return [(1.0, centre)]
        # In shares of the record, so that the axes do not depend on the fields' units.
        paces = np.array([self._pace(self._spreads[name]) for name in names])
        covariance = [[entries.get((a, b), entries.get((b, a), 0.0)) for a in names] for b in names]
        variances, axes = np.linalg.eigh(covariance * np.outer(paces, paces))
        classes: Classes = []
        for variance, axis in zip(variances.tolist(), axes.T, strict=True):
            # The fastest phase at a record's end is some three times the rms change of the record.
            rms = math.sqrt(abs(variance))
            nodes, weights = _hermite_rule(3 * rms, names[np.abs(axis).argmax()])
            # Noise can take a fit just past a full correlation. A negative variance continues it smoothly.
            for node, weight in zip(nodes, np.sign(variance) * weights, strict=True):
                classes.append((weight, self._displaced(centre, names, node * rms * axis / paces)))
        return [*classes, (1 - sum(weight for weight, _ in classes), centre)]


Chord = Callable[[float], tuple[_Step, np.ndarray | None]]


def _sized(chord: Chord, size: float, value: float, drift: float, widest: float) -> float:
    """A step that changes the record by about `_NUDGE`. Where nothing changes, it grows only so far."""
    blind = 3 * drift or (0.3 * value if value > 1e-3 else 1e6)
    for _ in range(20):
        share = chord(size := max(size, 1e-12 * value))[0].share
        if _NUDGE / 30 < share < 10 * _NUDGE or (share < _NUDGE and size >= (widest if share else blind)):
            break
        if not share:
            size = min(1e3 * size, blind)
        elif share < _NUDGE:
            size = min(size * min(_NUDGE / share, 1e6), widest)
        elif (shorter := chord(size * max(_NUDGE / share, 1e-4))[0]).share > 0:
            size = shorter.size
        else:  # The function rounds, and this is one of its steps or more.
            break
    return size


def _smooth(chord: Chord, size: float) -> _Step:
    """Lengthen a step until a shorter one gives the same slope, as it does not where a setting is rounded."""
    step, slope = chord(size)
    while slope is not None and 0 < step.share < _WIDEST:
        other = chord(step.size / math.e)[1]
        allowed = (_ROUGHNESS + 3 * step.share) * np.linalg.norm(slope)
        if other is None or (other.shape == slope.shape and np.linalg.norm(other - slope) <= allowed):
            break
        longer, slope = chord(step.size * math.pi)
        if slope is None or longer.share <= 1.2 * step.share:
            break
        step = longer
    return step if math.isfinite(step.share) else step._replace(share=0.0)


def _differ(old: np.ndarray, new: np.ndarray) -> bool:
    return old.shape == new.shape and bool(old.any()) and not np.array_equal(old, new)


def _moved_nuisances(here: Readout, there: Readout, rest: np.ndarray | None) -> np.ndarray:
    """What the change of the nuisances' shapes adds, if they make up the `rest` of a record."""
    change = np.zeros(len(here), complex if here.iq else float)
    for place, old, new in zip(here.slices, here.unknown_shapes, there.unknown_shapes, strict=True):
        if rest is not None and _differ(old, new):
            known = np.isfinite(rest[place])
            with suppress(np.linalg.LinAlgError):
                change[place] = (new - old) @ np.linalg.lstsq(old[known], rest[place][known], rcond=1e-5)[0]
    return change


def _hermite_rule(phase: float, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The nodes off centre, and their weights, of a rule that is right to 1e-4 for waves up to this phase."""
    for count in range(3, _MOST_NODES + 1, 2):
        if math.lgamma(count + 1) - math.lgamma(2 * count + 1) + 2 * count * math.log(phase + 1e-300) < -9.2:
            nodes, weights = hermegauss(count)
            return np.delete(nodes, count // 2), np.delete(weights / weights.sum(), count // 2)
    raise InputError(
        f"{name.replace('.variance', '.spread')} dephases the atoms so far that more than {_MOST_NODES} "
        "classes of them would be needed: check its unit"
    )
