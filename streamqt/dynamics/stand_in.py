"""What a driven system measures at trial settings, in milliseconds where a new plan takes a second.

Three things make it quick. The steps' unitaries come from `Tables`. One state costs only d × d products, so
its signal is had with the dissipator in full. And the dissipator's effect on an operator hardly depends on
the fields: with U₀ the unitary at the model's own settings, Õ = U₀OU₀† is kept from its plan, and U†ÕU is the
operator at the trial ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamqt.basis import diagonal_basis, from_coordinates, to_coordinates
from streamqt.dynamics import packed
from streamqt.dynamics.stepping import Reading
from streamqt.dynamics.tables import MARGIN_S, POWER, Adjustable, Classes, Tables, Values
from streamqt.errors import InputError
from streamqt.kernels.lanes import aligned_zeros
from streamqt.states import random_pure_state

# As shares of a setting's width: the step of a slope, and how far the tables count as exact.
_NUDGE, _REACH = 1e-5, 0.5
# The share of a state's norm that its slopes and rough signals may leave out.
_LEFT_OUT = 0.003
# What a shortened quadrature of the ensemble may cost a rough signal and an exact one, as shares of it.
_ROUGH, _FINE = 2e-3, 1e-4
_NONE = np.empty(0, int)


class _Trial(NamedTuple):
    """All the settings, and the tables and reading that serve them."""

    values: Values
    tables: Tables
    reading: Reading

    @property
    def samples(self) -> slice:
        return slice(self.reading.first, self.reading.first + len(self.reading.nodes))

    def unitaries(self, values: Values) -> np.ndarray:
        return self.tables.turned(self.tables.exponents(values, self.reading))


class _Decay(NamedTuple):
    """Õ_i = rest_i + envelope_i·readout_i + trace_i·I/√d, at the model's own rate of scattering."""

    rest: np.ndarray
    envelope: np.ndarray
    trace: np.ndarray


class DrivenStandIn:
    """A `StandIn` for a model whose dynamics are a `System`, with the settings `time_origin_s` and
    `scattering_rate_hz`, to which the dissipator is proportional. It serves one thread at a time."""

    def __init__(self, model: Adjustable) -> None:
        self._model, self._own, self._samples = model, dict(model.settings), model.grid.samples
        self._widths = dict(model.widths)
        self._tables = Tables(model, self._own)
        self._dim = self._tables.steps.dim
        self._retimed = self._tables
        self._last: tuple[object, _Trial] | None = None

    def _trial(self, overrides: Values, stop: int | None) -> _Trial:
        values, model = self._own | dict(overrides), self._model
        stop = self._samples if stop is None else min(stop, self._samples)
        if self._last is not None and self._last[0] == (values, stop):
            return self._last[1]
        # New tables are made at the model's own fields too, so that all share one error of linearisation.
        timing = {key: values[key] for key in model.retiming if key not in model.linear}
        late = values["time_origin_s"] - self._own["time_origin_s"]
        timing["time_origin_s"] = self._own["time_origin_s"] + MARGIN_S * max(late // MARGIN_S, 0)
        for tables in (self._tables, self._retimed):
            if all(tables.values[key] == value for key, value in timing.items()):
                break
        else:
            tables = self._retimed = Tables(model, self._own | timing)
        reading = tables.steps.reading(
            values["time_origin_s"], stop, tables.generators(values), model.at(values).observable()
        )
        self._last = (values, stop), _Trial(values, tables, reading)
        return self._last[1]

    def _average(self, trial: _Trial, classes: Classes, columns: np.ndarray) -> np.ndarray:
        total = np.zeros((self._samples, columns.shape[1]))
        for weight, local in classes:
            unitaries = trial.unitaries({**trial.values, **local})
            total += (
                weight
                * trial.tables.steps.evolve(unitaries, trial.reading, local[POWER], columns, _NONE).rows
            )
        return total

    @cached_property
    def _fewest(self) -> dict[float, Classes]:
        """By tolerance, the fewest classes of atoms that give the signal of a generic state.

        The drives mix the levels, so atoms of two classes part far more slowly than the model's bound allows.
        """
        last = self._model.classes(1.0)
        fewest = {_ROUGH: last, _FINE: last}
        if len(last) == 1:
            return fewest
        trial, state = self._trial({}, None), to_coordinates(random_pure_state(self._dim, 0))[:, None]
        full = self._average(trial, last, state)
        for share in 0.6 ** np.arange(1, 12):
            if len(classes := self._model.classes(share)) < len(last):
                last, error = classes, np.linalg.norm(self._average(trial, classes, state) - full)
                if not (good := [key for key in fewest if error <= key * np.linalg.norm(full)]):
                    break
                fewest |= dict.fromkeys(good, classes)
        return fewest

    def _classes(self, values: Values, tolerance: float | None) -> Classes:
        """All the settings of each class. The fewest serve while the ensemble keeps the model's own shape."""
        own, acting = self._own, {*self._model.linear, "time_origin_s"}
        if tolerance is None or not own[POWER] or any(values[key] != own[key] for key in own.keys() - acting):
            return [(weight, {**values, **local}) for weight, local in self._model.at(values).classes(1.0)]
        classes: Classes = []
        for weight, local in self._fewest[tolerance]:
            moved = {key: values[key] + (value - own[key]) for key, value in local.items()}
            classes.append((weight, {**values, **moved, POWER: values[POWER] * (local[POWER] / own[POWER])}))
        return classes

    @cached_property
    def _decay(self) -> _Decay:
        tables, first = self._tables, self._model.grid.first
        observable = to_coordinates(self._model.observable())
        local = np.tile(observable, (self._samples, 1))
        rows = self._model.propagate(np.eye(self._dim**2), _NONE, None).rows[first:]
        local[first:] = tables.steps.in_own_frame(tables.unitaries, self._trial({}, None).reading, rows)
        envelope = (local[:, :-1] @ observable[:-1] / (observable[:-1] @ observable[:-1])).clip(1e-6)
        local -= envelope[:, None] * observable
        trace, local[:, -1] = local[:, -1].copy(), 0
        return _Decay(packed.pack(from_coordinates(local)), envelope, trace)

    def _decay_at(self, trial: _Trial) -> _Decay:
        """That of a trial's samples, each taken from the model's own sample nearest in time."""
        grid = self._model.grid
        shift = round((trial.values["time_origin_s"] - grid.time_origin_s) * grid.sample_rate_hz)
        index = (np.arange(self._samples)[trial.samples] + shift).clip(0, self._samples - 1)
        return _Decay(*(part[index if shift else trial.samples] for part in self._decay))

    def _fading(self, values: Values, decay: _Decay) -> tuple[np.ndarray, np.ndarray]:
        """At another rate of scattering: the factor on the traceless part of Õ, and its trace coordinate."""
        own = self._own[POWER]
        ratio = values[POWER] / own if own else 1.0
        factor = decay.envelope ** (ratio - 1)
        return factor, decay.trace * ratio * np.sqrt(factor)

    def operators(self, values: Values, stop: int | None = None) -> np.ndarray:
        dim, trial = self._dim, self._trial(values, stop)
        decay = self._decay_at(trial)
        result, samples, reading = np.zeros((self._samples, dim**2)), trial.samples, trial.reading
        rows, pumped = result[samples], 0.0
        for weight, local in self._classes(trial.values, _ROUGH):
            factor, trace = self._fading(local, decay)
            route = trial.unitaries(local), trial.tables.steps.kinds, *reading[1:4]
            faded = decay.rest, decay.envelope, np.sqrt(2) * weight * factor
            packed.add_operators(*route, *faded, packed.elements(dim), rows, dim)
            pumped = pumped + weight * trace
        rows[:, -dim:] = rows[:, -dim:] @ (diagonal_basis(dim).T / np.sqrt(2))
        rows[:, -1] += pumped
        return result

    def signals(
        self, values: Values, states: np.ndarray, stop: int | None = None, exact: bool = True
    ) -> np.ndarray:
        """Dissipation is kept in full. `exact` takes more classes of atoms, and distrusts distant values."""
        model, columns = self._model, to_coordinates(states).T
        reach = {key: _REACH * self._widths[key] * (key not in model.retiming) for key in model.linear}
        if exact and any(
            abs(values[key] - self._own[key]) > reach[key] for key in reach.keys() & values.keys()
        ):
            return model.at(values).average(columns, _NONE, None).rows.T
        if (
            exact
            and values.get("time_origin_s", -np.inf)
            > self._own["time_origin_s"] + 5 * self._widths["time_origin_s"]
        ):
            with suppress(InputError):  # Past its controls, a model holds the last of them, as the tables do.
                return model.changed(**values).average(columns, _NONE, None).rows.T
        trial = self._trial(values, stop)
        return self._average(trial, self._classes(trial.values, _FINE if exact else _ROUGH), columns).T

    def slopes(
        self, values: Values, rho: np.ndarray, names: Sequence[str], stop: int | None = None
    ) -> np.ndarray:
        """Only the eigenvectors that ρ holds are followed, so a nearly pure state is quickest."""
        model, state, trace = self._model, _Bras(rho), rho.trace().real / np.sqrt(self._dim)
        result = np.zeros((self._samples, len(names)))
        trial = self._trial(values, stop)
        origin_s = trial.values["time_origin_s"]
        nudges = {name: _NUDGE * self._widths[name] for name in names}

        def signal(trial: _Trial, linear: Sequence[str] = ()) -> np.ndarray:
            """The rough signal. On the way, add the slopes by these linear settings to the result."""
            total, samples, tables = np.zeros(self._samples), trial.samples, trial.tables
            decay = self._decay_at(trial._replace(values={"time_origin_s": origin_s}))
            for weight, local in self._classes(trial.values, _ROUGH):
                exponents = tables.exponents(local, trial.reading)
                bras = state.follow(tables.turned(exponents), trial)
                pulls = state.pulls(bras, trial.reading, decay.rest, decay.envelope)
                coherent = np.einsum("ij,ij->i", pulls, bras)
                factor, pumped = self._fading(local, decay)
                here = factor * coherent + trace * pumped
                total[samples] += weight * here
                for name in linear:
                    # A class sees its own multiple of the probe's power.
                    power = name == POWER and trial.values[name]
                    step = nudges[name] * (local[name] / power if power else 1.0)
                    moved = state.follow(tables.turned(exponents, name, step), trial)
                    there = 2 * np.einsum("ij,ij->i", pulls, moved) - coherent
                    faded = self._fading({**local, name: local[name] + step}, decay) if power else None
                    there = faded[0] * there + trace * faded[1] if faded else factor * there + trace * pumped
                    result[samples, names.index(name)] += weight * (there - here) / nudges[name]
            return total

        here = signal(trial, [name for name in names if name in model.linear])
        kept, full, columns = (self._last, self._retimed), None, to_coordinates(rho)[:, None]
        for column, name in zip(result.T, names, strict=True):
            if name in model.linear:
                continue
            there = {**trial.values, name: trial.values[name] + 30 * nudges[name]}
            if name == "time_origin_s":
                moved = self._trial(there, stop)
                column[:] = signal(moved) - here
                # A sample that crosses time 0 jumps from nothing to the signal, which is no slope.
                column[: max(moved.reading.first, trial.reading.first)] = 0
            else:
                full = (
                    self._average(trial, self._classes(trial.values, None), columns) if full is None else full
                )
                column[:] = (
                    self._average(self._trial(there, stop), self._classes(there, None), columns) - full
                )[:, 0]
            column /= 30 * nudges[name]
            self._last, self._retimed = kept
        return result


class _Bras:
    """A Hermitian matrix as Σ λ|ψ⟩⟨ψ| over its largest eigenvalues, in whole blocks of packed rows."""

    def __init__(self, rho: np.ndarray) -> None:
        values, vectors = np.linalg.eigh(rho)
        order, self._dim = np.argsort(-np.abs(values)), len(rho)
        beyond = np.sqrt(np.cumsum(values[order[::-1]] ** 2))[::-1]
        rows = -(-max(1, int((beyond > _LEFT_OUT * beyond[0]).sum())) // packed.ROWS) * packed.ROWS
        self._start = packed.pack(vectors[:, order[:rows]].conj().T[None])[0]
        pitch = round(np.sqrt(2 * len(self._start)))
        self._weights = np.repeat(np.pad(values[order], (0, packed.ROWS))[:rows], pitch)

    def follow(self, unitaries: np.ndarray, trial: _Trial) -> np.ndarray:
        """⟨ψ|U† at each sample."""
        bras = np.empty((len(trial.reading.nodes), len(self._weights)))
        packed.follow(unitaries, trial.tables.steps.kinds, trial.reading.nodes, self._start, bras, self._dim)
        return bras

    def pulls(self, bras: np.ndarray, reading: Reading, rest: np.ndarray, envelope: np.ndarray) -> np.ndarray:
        """λ⟨ψ|U†Õ at each sample, whose dot product with the bras is the signal."""
        pulls = aligned_zeros(*bras.shape)
        packed.apply_readouts(reading.readouts, reading.which, rest, envelope, bras, pulls, self._dim)
        pulls *= self._weights
        return pulls
