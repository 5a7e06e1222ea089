"""The evaluator of a model whose master equation is known: a built-in atom, or `from_master_equation`.

One state costs only d × d products, so its signal is had with the dissipator in full. Operators and slopes
come from the `Surrogate`, and a fit mends their small errors with that one exact signal.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from streamqt.basis import to_coordinates
from streamqt.dynamics.ensemble import weighted_sum
from streamqt.dynamics.propagation import NO_SNAPSHOTS, Progress, Propagated, share
from streamqt.dynamics.stepping import Reading
from streamqt.dynamics.surrogate import Decay, Surrogate
from streamqt.dynamics.tables import MARGIN_S, Driven, Tables
from streamqt.errors import InputError
from streamqt.models.evaluator import Classes, Evaluator
from streamqt.models.terms import GAIN, Values, polynomial
from streamqt.plan import Plan, Readout
from streamqt.states import random_pure_state

if TYPE_CHECKING:
    from streamqt.models.model import Model

# In widths: the step of a finite difference, and how far from their own values tables count as exact.
_NUDGE, _REACH, _LATE = 3e-4, 0.4, 5.0
# The largest term of a built-in model, in widths of its field.
_FARTHEST = 3.0
# What a shortened quadrature of the ensemble may cost a rough signal and an exact one, as shares of it.
_ROUGH, _FINE = 2e-3, 1e-4
# The surrogate must give slopes to this share, and operators to a third of it, or it is not used.
_TRUSTED = 0.1
# The share by which it misjudges the effect of a spread, a few drifts from the model's own values.
_FOLDING = 0.15
# The surrogate keeps about 60 bytes for each of these matrix elements, and 8 more for each class of atoms.
_MAX_ELEMENTS, _KEPT_CLASSES = 8_000_000, 8
# Tables at other timings or far fields. Slopes by all the lags take one for each, record after record.
_SPARE_TABLES, _SPARE_BYTES = 8, 60e6


class _Trial(NamedTuple):
    """All the values, with the tables and reading that serve them and what the slow terms add to fields."""

    values: Values
    tables: Tables
    reading: Reading
    slow: dict[str, np.ndarray]
    last: dict[Any, np.ndarray]

    def unitaries(self, local: Values) -> np.ndarray:
        """The last are kept, since the operators and then an exact signal ask for the same."""
        if (key := tuple(local.items())) not in self.last:
            self.last.clear()
            self.last[key] = self.tables.unitaries(local, self.slow, self.reading.nodes.max(initial=0))
        return self.last[key]


def steppable(driven: Driven, values: Values) -> bool:
    """Whether a system's tables fit in memory."""
    system = driven.system_at(values)
    return (
        max(driven.grid.samples, driven.grid.end_s / system.step_s) * len(system.dissipator) <= _MAX_ELEMENTS
    )


class Stepped(Evaluator):
    """Steps through the record with tabulated unitaries."""

    exact = False

    def __init__(self, model: Model, driven: Driven) -> None:
        super().__init__(model)
        self._driven, self._roles, self._grid = driven, driven.roles, driven.grid
        self._details = driven.details()
        self.ripple_s, self.rippling = self._roles.ripple_s, self._roles.rippling
        self.expensive = frozenset(self._roles.retiming)
        self._slow = {name: term for name, term in self._terms.items() if term.kind == "varies"}
        self._span_s = model.span_s
        self._tables = [Tables(driven, self._roles, self.own)]
        self.dim = self._tables[0].steps.dim
        self._trials: list[tuple[object, _Trial]] = []
        self._surrogates: list[tuple[object, list[Surrogate], np.ndarray]] = []
        self._delays: tuple[object, Reading] | None = None
        self._folded: tuple[list[float], Decay] | None = None

    def layout(self, values: Values) -> Readout:
        grid = self._grid._replace(time_origin_s=self._origin_s(values))
        if self._readout is None or self._readout.grid != grid:
            self._readout = Readout(grid, self._details["detector"])
        return self._readout

    def plan(self, values: Values, rows: np.ndarray) -> Plan:
        return Plan.behind(self.layout(values), rows, labels=self._details["labels"])

    def timing(self, values: Values, errors: Values) -> float:
        return errors.get(self._roles.origin, 0.0)

    def _origin_s(self, values: Values) -> float:
        return values.get(self._roles.origin, self._grid.time_origin_s)

    def _tables_for(self, values: Values, exact: bool) -> Tables:
        """The model's own where they serve. Rough trials share its fields, and so one error of linearity."""
        roles, own = self._roles, self.own
        timing = {key: values[key] for key in roles.retiming if exact or key not in roles.linear}
        late_s = self._origin_s(values) - self._grid.time_origin_s
        if roles.origin:
            timing[roles.origin] = own[roles.origin] + MARGIN_S * max(late_s // MARGIN_S, 0)
            if exact and late_s > _LATE * roles.widths[roles.origin]:
                timing[roles.origin] = values[roles.origin]

        def near(centre: Values) -> bool:
            return all(abs(values[key] - centre[key]) <= _REACH * roles.widths[key] for key in roles.linear)

        if (not exact or near(own)) and timing.items() <= own.items():
            return self._tables[0]
        # New exact tables are centred on the trial, since their slope by each field costs as much as they do.
        wanted = own | {key: values[key] for key in roles.linear if exact} | timing
        for tables in self._tables:
            if tables.values == wanted or (
                exact and near(tables.values) and timing.items() <= tables.values.items()
            ):
                return tables
        while len(self._tables) > 2 and sum(each.nbytes for each in self._tables[1:]) > _SPARE_BYTES:
            del self._tables[1]
        self._tables = [
            self._tables[0],
            *self._tables[1:][-_SPARE_TABLES:],
            Tables(self._driven, roles, wanted),
        ]
        return self._tables[-1]

    def _shapes(self, values: Values, times_s: np.ndarray, gain: bool) -> dict[str, np.ndarray]:
        """What the slow terms add at these times: to the gain alone, or to each field."""
        added: dict[str, np.ndarray] = {}
        for name, term in self._slow.items():
            if values[name] and (term.setting == GAIN) == gain:
                shape = values[name] * polynomial(term.order, times_s, self._span_s)
                added[term.setting] = added.get(term.setting, 0.0) + shape
        return added

    def _gained(self, values: Values, columns: np.ndarray) -> np.ndarray:
        times_s = self._grid._replace(time_origin_s=self._origin_s(values)).times_s
        droop = self._shapes(values, times_s, True)
        return columns * (1 + droop[GAIN][:, None]) if droop else columns

    def _trial(self, overrides: Values, stop: int | None, exact: bool = False) -> _Trial:
        values, stop = {**self.own, **overrides}, min(self._grid.samples, stop or self._grid.samples)
        tables = self._tables_for(values, exact)
        key = values, stop, tables
        for known, trial in self._trials:
            if known == key:
                return trial
        seen = tables.generators(values), self._driven.observable_at(values)
        reading = tables.steps.reading(self._origin_s(values), stop, *seen)
        trial = _Trial(values, tables, reading, self._shapes(values, tables.steps.middles, False), {})
        self._trials = [*self._trials[-1:], (key, trial)]
        return trial

    def _evolved(
        self,
        trial: _Trial,
        classes: Classes,
        columns: np.ndarray,
        snapshots: np.ndarray = NO_SNAPSHOTS,
        progress: Progress | None = None,
    ) -> Propagated:
        """The full solution, summed over the classes, without the gain's droop."""

        def solved(index: int, local: Values) -> Propagated:
            rate, report = local.get(self._roles.power, 1.0), share(progress, index, len(classes))
            unitaries = trial.unitaries(local)
            return trial.tables.steps.evolve(unitaries, trial.reading, rate, columns, snapshots, report)

        return weighted_sum((weight, solved(index, local)) for index, (weight, local) in enumerate(classes))

    @cached_property
    def _fewest(self) -> dict[float, Classes]:
        """By tolerance, the fewest classes of atoms that give the signal of a generic state.

        The drives mix the levels, so atoms of two classes part far more slowly than the model's bound allows.
        """
        last = self._driven.classes_at(self.own, 1.0)
        fewest = {_ROUGH: last, _FINE: last}
        if len(last) == 1:
            return fewest
        trial, state = self._trial({}, None), to_coordinates(random_pure_state(self.dim, 0))[:, None]

        def signal(classes: Classes) -> np.ndarray:
            return self._evolved(trial, [(w, {**self.own, **local}) for w, local in classes], state).rows

        full = signal(last)
        for part in 0.6 ** np.arange(1, 12):
            if len(classes := self._driven.classes_at(self.own, part)) < len(last):
                last, error = classes, np.linalg.norm(signal(classes) - full)
                if not (good := [key for key in fewest if error <= key * np.linalg.norm(full)]):
                    break
                fewest |= dict.fromkeys(good, classes)
        return fewest

    def _classes(self, values: Values, tolerance: float | None) -> Classes:
        """The model's own ensemble, about these values. The fewest serve while it keeps its own shape."""
        own, power = self.own, self._roles.power
        shaping = own.keys() - {*self._roles.linear, self._roles.origin, *self._terms}
        if tolerance is None or not own.get(power, 1.0) or any(values[key] != own[key] for key in shaping):
            return [(weight, {**values, **local}) for weight, local in self._driven.classes_at(values, 1.0)]
        classes: Classes = []
        for weight, local in self._fewest[tolerance]:
            moved = {
                key: values[key] * (value / own[key]) if key == power else values[key] + (value - own[key])
                for key, value in local.items()
            }
            classes.append((weight, {**values, **moved}))
        return classes

    def _all_classes(self, values: Values, tolerance: float | None) -> Classes:
        """The same, with the spreads among the terms."""
        spread = self._spread_classes(values)
        return [(a * b, local) for a, centre in spread for b, local in self._classes(centre, tolerance)]

    def solve(self, columns: np.ndarray, snapshots: np.ndarray, progress: Progress | None) -> Propagated:
        """The full solution at the model's own values, terms and all, for coordinates (d², k)."""
        for name, term in self._terms.items():
            # The tables are linear in the fields, and their steps were chosen without the terms.
            width = self._roles.widths.get(term.setting, np.inf)
            if term.kind != "spread" and abs(self.own[name]) > _FARTHEST * width and self._roles.mixing:
                raise InputError(
                    f"learnt.{name} = {self.own[name]:g} is no small flaw: check its unit. The most is "
                    f"{_FARTHEST * width:g}"
                )
        classes = self._all_classes(self.own, _FINE)
        rows, states = self._evolved(self._trial({}, None), classes, columns, snapshots, progress)
        return Propagated(self._gained(self.own, rows), states)

    def states(self, rho: np.ndarray, times_s: np.ndarray) -> np.ndarray:
        """(n, d, d): ρ at these model times, at the model's own values."""
        trial, total = self._trial({}, None), np.zeros(())
        for weight, local in self._all_classes(self.own, _FINE):
            tables, rate = trial.tables, local.get(self._roles.power, 1.0)
            unitaries = tables.unitaries(local, trial.slow, tables.bounds[-1])
            total = total + weight * tables.steps.states(
                unitaries, tables.generators(local), rate, rho, times_s
            )
        return total

    def signals(
        self, values: Values, states: np.ndarray, stop: int | None = None, exact: bool = True
    ) -> np.ndarray:
        columns, full = to_coordinates(states).T, {**self.own, **values}
        if exact and (quick := self._with_folded_spreads(full, columns, stop)) is not None:
            return quick.T
        classes = self._all_classes(full, (None if self.precise else _FINE) if exact else _ROUGH)
        rows = self._evolved(self._trial(full, stop, exact), classes, columns).rows
        if exact and self.precise and self._origin_s(full) - self._grid.time_origin_s < MARGIN_S:
            # Stepping is off by nearly as much at these values as at the model's own, where that is known.
            stepped = self._evolved(self._trial({}, None), [(1.0, self.own)], columns).rows
            index = (np.arange(len(rows)) + self._shift(full)).clip(0, len(rows) - 1)
            rows = rows + (self._own_rows @ columns - stepped)[index] * self.layout(full).active[:, None]
        return self._gained(full, rows).T

    def _with_folded_spreads(
        self, values: Values, columns: np.ndarray, stop: int | None
    ) -> np.ndarray | None:
        """Exact signals, but for what the surrogate says that spreads add, if that is within `tolerance`."""
        variances = [self.own[name] for name in self._spreads]
        if not (self.tolerance and any(variances) and variances == [values[name] for name in self._spreads]):
            return None
        if self.precise or not self._trusted or self._tables_for(values, True) is not self._tables[0]:
            return None
        trial, classes = self._trial(values, stop), self._classes(values, _ROUGH)
        plain = self._gained(
            values,
            sum((one.rows @ columns for one in self._each(trial, classes, self._own_decay)), np.zeros(())),
        )
        added = self.rows(values, stop) @ columns - plain
        if _FOLDING * np.linalg.norm(added) > self.tolerance * np.linalg.norm(plain):
            return None
        return self._gained(values, self._evolved(trial, self._classes(values, _FINE), columns).rows) + added

    def delayed(self, values: Values, rho: np.ndarray, delays_s: np.ndarray) -> np.ndarray:
        values = {**self.own, **values}
        trial = self._trial(values, None)
        # A hop is too short to feel a drift of the fields, so one reading serves shot after shot.
        observable, steps = self._driven.observable_at(values), trial.tables.steps
        key = steps, self._origin_s(values), delays_s.tobytes(), observable.tobytes()
        if self._delays is None or self._delays[0] != key:
            hops = steps.system.generators, observable, (0.0, *delays_s)
            self._delays = key, steps.reading(self._origin_s(values), self._grid.samples, *hops)
        trial = trial._replace(reading=self._delays[1])
        rows = self._evolved(trial, self._classes(values, _ROUGH), to_coordinates(rho)[:, None]).rows
        return self.layout(values).recorded(self._gained(values, rows[:, 1:] - rows[:, :1]))

    @cached_property
    def _own_rows(self) -> np.ndarray:
        """The exact operators of the atoms that see the model's own values, without the gain's droop."""
        everything = np.eye(self.dim**2)
        if any(self.own[name] for name in self._terms):
            return self._evolved(self._trial({}, None), [(1.0, self.own)], everything).rows
        return self._driven.propagate_at(self.own, everything, NO_SNAPSHOTS, None).rows

    def _decay_of(self, rows: np.ndarray) -> Decay:
        trial = self._trial({}, None)
        adjoints = trial.tables.steps.adjoints(trial.unitaries(self.own), trial.reading.nodes)
        return Decay.of(rows, adjoints, self._driven.observable_at(self.own))

    @cached_property
    def _own_decay(self) -> Decay:
        return self._decay_of(self._own_rows)

    def _decay(self, values: Values) -> Decay:
        """The spreads among the terms are small, so what they do to the operators counts as decay too."""
        variances = [values[name] for name in self._spreads]
        if not any(variances):
            return self._own_decay
        if self._folded is None or self._folded[0] != variances:
            classes = self._spread_classes({name: values[name] for name in self._spreads})
            each = self._each(self._trial({}, None), classes, self._own_decay)
            self._folded = variances, self._decay_of(sum((one.rows for one in each), np.zeros(())))
        return self._folded[1]

    def _shift(self, values: Values) -> int:
        return round((self._origin_s(values) - self._grid.time_origin_s) * self._grid.sample_rate_hz)

    def _each(self, trial: _Trial, classes: Classes, decay: Decay) -> Iterator[Surrogate]:
        decay, power = decay.at(trial.reading.samples, self._shift(trial.values)), self._roles.power
        for weight, local in classes:
            ratio = local[power] / self.own[power] if self.own.get(power) else 1.0
            yield Surrogate(trial.tables, trial.unitaries(local), trial.reading, decay, weight, ratio)

    def _approximated(self, values: Values, stop: int | None) -> tuple[list[Surrogate], np.ndarray]:
        """Each class's surrogate, unless there are too many to keep, and the operators of them all."""
        key = values, min(self._grid.samples, stop or self._grid.samples)
        for known, kept, rows in self._surrogates:
            if known == key:
                return kept, rows
        classes, decay = self._classes(values, _ROUGH), self._decay(values)
        each = self._each(self._trial(values, stop), classes, decay)
        kept = list(each) if len(classes) <= _KEPT_CLASSES else []
        total = kept[0].rows if len(kept) == 1 else sum((one.rows for one in kept or each), np.zeros(()))
        rows = self._gained(values, total)
        rows.flags.writeable = False
        own = [entry for entry in self._surrogates if entry[0] == (self.own, self._grid.samples)]
        self._surrogates = [*own, (key, kept, rows)]
        return kept, rows

    def rows(self, values: Values, stop: int | None = None) -> np.ndarray:
        full = {**self.own, **values}
        if self._trusted:
            return self._approximated(full, stop)[1]
        classes = self._all_classes(full, _ROUGH)
        return self._gained(full, self._evolved(self._trial(full, stop), classes, np.eye(self.dim**2)).rows)

    @cached_property
    def _trusted(self) -> bool:
        """Whether the surrogate is good for a user's system, which may decay faster than it turns."""
        if self._roles.mixing:
            return True
        rho, drifts = random_pure_state(self.dim, 0), self.model.drifts
        names = [name for name in self._roles.linear if name in self.model.settings]
        moved = self.own | {name: self.own[name] + 2 * drifts.get(name, 0.0) for name in names}
        quick = np.column_stack(
            [self._approximated(moved, None)[1] @ to_coordinates(rho), self._quick(moved, rho, names, None)]
        )
        true = [
            self.signals(moved, rho[None], None, False)[0],
            *(self._chord(moved, rho, n, None) for n in names),
        ]
        allowed = _TRUSTED * np.linalg.norm(true, axis=1) * np.append(1 / 3, np.ones(len(names)))
        return bool((np.linalg.norm(quick.T - true, axis=1) <= allowed + 1e-9 * allowed.max()).all())

    def _field(self, name: str) -> tuple[str, int]:
        """The field that a name acts through, and its order in time."""
        return (self._slow[name].setting, self._slow[name].order) if name in self._slow else (name, 0)

    def _quick(self, values: Values, rho: np.ndarray, names: Sequence[str], stop: int | None) -> np.ndarray:
        """(N, len(names)): the surrogate's slopes by fields, slow terms and the origin, in model units."""
        (kept, _), power = self._approximated(values, stop), self._roles.power
        trial, classes = self._trial(values, stop), self._classes(values, _ROUGH)
        ends = trial.tables.steps.times[trial.tables.bounds]
        fields, orders = map(np.array, zip(*map(self._field, names), strict=True))
        timed, fading = fields == self._roles.origin, fields == power
        shapes = polynomial(orders[~timed, None], (ends[1:] + ends[:-1]) / 2, self._span_s)
        total = np.zeros((self._grid.samples, len(names)))
        for (_, local), one in zip(
            classes, kept or self._each(trial, classes, self._decay(values)), strict=True
        ):
            slopes = np.empty_like(total)
            if not timed.all():
                slopes[:, ~timed] = one.slopes(rho, fields[~timed].tolist(), shapes)
            if timed.any():
                slopes[:, timed] = one.delaying(rho, trial.tables.generators(local))[:, None]
            if fading.any() and self.own[power]:
                # It fades the operators too, and each class sees its own multiple of it.
                slopes[:, fading] += one.fading(rho)[:, None] / self.own[power]
                slopes[:, fading] *= local[power] / values[power] if values[power] else 1.0
            total += slopes
        return self._gained(values, total)

    def _chord(self, values: Values, rho: np.ndarray, name: str, stop: int | None) -> np.ndarray:
        """A slope by a finite difference of the full solution, in model units."""
        width = self._roles.widths[self._field(name)[0]]
        step, (low, high) = _NUDGE * width, self._limits.get(name, (-np.inf, np.inf))
        if name not in (*self._roles.linear, *self._roles.retiming, *self._slow):
            # The rms of an ensemble acts as its square, and so has no slope at zero.
            step = max(step, 0.3 * width - (values[name] - low))
        step = step if values[name] + step <= high else -step
        ends = []
        for there in (values, {**values, name: values[name] + step}):
            classes = self._classes(there, None if name not in self._roles.linear else _ROUGH)
            ends.append(self._evolved(self._trial(there, stop), classes, to_coordinates(rho)[:, None]).rows)
        return self._gained(values, (ends[1] - ends[0]) / step)[:, 0]

    def slopes(
        self,
        values: Values,
        rho: np.ndarray,
        names: Sequence[str],
        stop: int | None = None,
        volts: np.ndarray | None = None,
    ) -> np.ndarray:
        values, roles, readout = {**self.own, **values}, self._roles, self.layout(values)
        result = np.zeros((self._grid.samples, len(names)))
        fields = {*roles.linear, roles.origin} if self._trusted else set()
        quick = [k for k, name in enumerate(names) if self._field(name)[0] in fields]
        if quick:
            result[:, quick] = self._quick(values, rho, [names[k] for k in quick], stop)
        steady = None
        for k, name in enumerate(names):
            if name in self._slow and self._slow[name].setting == GAIN:
                if steady is None:
                    droop = self._gained(values, np.ones((len(result), 1)))[:, 0]
                    steady = self.rows(values, stop) @ to_coordinates(rho) / droop
                result[:, k] = steady * polynomial(self._slow[name].order, readout.times_s, self._span_s)
            elif k not in quick and name not in self._spreads:
                result[:, k] = self._chord(values, rho, name, stop)
        result = readout.recorded(result)
        if spreads := [k for k, name in enumerate(names) if name in self._spreads]:
            result[:, spreads] = super().slopes(values, rho, [names[k] for k in spreads], stop)
        return result
