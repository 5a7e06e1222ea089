"""A user's master equation whose Hamiltonian is linear in some settings, in the form that `Tables` takes."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from streamqt.checks import as_array
from streamqt.dynamics.hamiltonians import Hamiltonian, is_function, read_hamiltonian
from streamqt.dynamics.master_equation import (
    converged_step,
    decay_of,
    members_of,
    offsets_of,
    pieces_of,
    plan_from_master_equation,
    sampled,
)
from streamqt.dynamics.piecewise import propagate_pieces
from streamqt.dynamics.propagation import Progress, Propagated
from streamqt.dynamics.stepping import System
from streamqt.dynamics.superoperators import bandwidth, norm_bound
from streamqt.dynamics.tables import Roles, Values
from streamqt.errors import InputError
from streamqt.plan import Plan

_DETAILS = ("labels", "observables", "detector")
# In one step: the most that a coherence turns and decays, and their product, which bounds the error of
# splitting them. A field's width is the change that turns it by the last.
_TURN, _FADE, _SPLIT, _WIDE = 1.2, 0.01, 2e-3, 0.03


class Equation:
    """H = hamiltonian + Σ setting × operator. It is `Driven`, unless it has an `ensemble`.

    reach: how large each setting may become, for the choice of step.
    """

    def __init__(
        self,
        arguments: tuple[Any, Any, Any],
        keywords: dict[str, Any],
        operators: Mapping[str, Any],
        reach: Values,
    ) -> None:
        try:
            bound = inspect.signature(plan_from_master_equation).bind(*arguments, **keywords)
        except TypeError as error:
            raise InputError(
                f"from_master_equation takes plan_from_master_equation's keywords: {error}"
            ) from None
        bound.apply_defaults()
        self._given = given = dict(bound.arguments)
        self._details = {key: given[key] for key in _DETAILS}
        timing = given["duration_s"], given["sample_rate_hz"], given["time_origin_s"]
        self._observable, self.grid = sampled(given["observable"], *timing, self._details)
        self._dim, self._reach = len(self._observable), dict(reach)
        members = members_of(given["hamiltonian"], given["jump_operators"], given["ensemble"])
        self._members = [
            (weight, self._read(own, "hamiltonian"), jumps, decay_of(jumps, self._dim))
            for weight, own, jumps in members
        ]
        self._operators = {
            name: self._read(each, f"the operator of {name}") for name, each in operators.items()
        }
        self._offsets = offsets_of(given["spreads"], self._dim, self.grid)
        self.spreads = {
            f"spreads[{k}]": self._read(each, "spreads") for k, each in enumerate(given["spreads"])
        }
        self.alone = given["ensemble"] is None

    def _read(self, given: Any, name: str) -> Hamiltonian:
        """One `hold_s` serves whichever of the Hamiltonian and the operators are lists of matrices."""
        listed = isinstance(given, list | tuple) and not any(
            isinstance(term, list | tuple) and any(map(is_function, term)) for term in given
        )
        held = (listed or isinstance(given, np.ndarray)) and as_array(given, name).ndim == 3
        options = self._given["hold_s"] if held else None, self._given["max_step_s"], self._given["args"]
        return read_hamiltonian(given, self._dim, self.grid, *options, name)

    def _total(self, member: int, values: Values) -> Hamiltonian:
        return self._members[member][1].plus([(values[name], each) for name, each in self._operators.items()])

    def build(self, /, **values: float) -> Plan:
        """The plan at these settings."""
        members: dict[str, Any] = {
            "hamiltonian": lambda member: self._total(member, values),
            "jump_operators": lambda member: self._members[member][2],
            "ensemble": [(weight, index) for index, (weight, *_) in enumerate(self._members)],
        }
        return plan_from_master_equation(**self._given | members)

    def details(self) -> dict[str, Any]:
        return dict(self._details)

    @cached_property
    def _fields(self) -> dict[str, _Field]:
        return {name: _Field(each, self) for name, each in (self._operators | self.spreads).items()}

    @cached_property
    def _steady(self) -> _Field:
        return _Field(self._members[0][1], self)

    def phase(self, name: str) -> float:
        """The most that one unit of a setting could turn a coherence over the record, in radians."""
        return self._fields[name].bandwidth * (self.grid.end_s + 1 / self.grid.sample_rate_hz)

    def _step_s(self, values: Values) -> float:
        reach = {name: max(abs(values.get(name, 0.0)), self._reach.get(name, 5.0)) for name in self._fields}
        turning = self._steady.bandwidth + sum(
            reach[name] * each.bandwidth for name, each in self._fields.items()
        )
        fading = norm_bound(self._members[0][3])
        rates = turning / _TURN, fading / _FADE, math.sqrt(turning * fading / _SPLIT)
        return 1 / max(self.grid.sample_rate_hz, *rates)

    @cached_property
    def _fine_s(self) -> float:
        """A step that resolves whatever is a function of time."""
        total, given = self._total(0, self._reach), self._given["max_step_s"]
        if total.held or given is not None:
            return math.inf if total.held else given
        return converged_step(total, np.zeros(()), self._members[0][3], self._observable, self.grid) / 2

    @property
    def roles(self) -> Roles:
        step_s = self._step_s({})
        widths = {name: _WIDE / (each.bandwidth * step_s or 1.0) for name, each in self._fields.items()}
        return Roles(widths, tuple(widths))

    def system_at(self, values: Values) -> System:
        parts = [(1.0, self._steady), *((values.get(name, 0.0), each) for name, each in self._fields.items())]
        step_s = self._step_s(values)
        return System(
            generators=np.concatenate([size * part.generators for size, part in parts]),
            coefficients=lambda times: np.hstack([part.coefficients(times) for _, part in parts]),
            edges=self._total(0, values).edges,
            fine_s=min(step_s, self._fine_s),
            step_s=step_s,
            dissipator=self._members[0][3],
            rate=1.0,
            observable=self._observable,
        )

    def observable_at(self, values: Values) -> np.ndarray:
        return self._observable

    def classes_at(self, values: Values, share: float) -> list[tuple[float, Values]]:
        offsets = (
            self._offsets if share == 1 else offsets_of(self._given["spreads"], self._dim, self.grid, share)
        )
        return [
            (weight, {name: values[name] + x for name, x in zip(self.spreads, nodes, strict=True)})
            for weight, nodes, _ in offsets
        ]

    def propagate_at(
        self, values: Values, columns: np.ndarray, snapshots: np.ndarray, progress: Progress | None
    ) -> Propagated:
        equation = self._total(0, values), np.zeros(()), self._members[0][3], self._observable, self.grid
        pieces = pieces_of(*equation, self._given["max_step_s"])
        return propagate_pieces(pieces, self._observable, self.grid, columns, snapshots, progress)


class _Field:
    """A Hamiltonian, less its trace, as Σ c(t)·G + h.c.: one G if it is constant, or one for each element."""

    coefficients: Callable[[np.ndarray], np.ndarray]

    def __init__(self, hamiltonian: Hamiltonian, equation: Equation) -> None:
        def traceless(stack: np.ndarray) -> np.ndarray:
            return stack - np.einsum("nii,jk->njk", stack, np.eye(stack.shape[1]) / stack.shape[1])

        seen = traceless(hamiltonian.probed(equation.grid))
        self.bandwidth, dim = float(bandwidth(seen).max()), seen.shape[1]
        if hamiltonian.held and len(seen) == 1:
            self.generators, self.coefficients = seen / 2, lambda times: np.ones((len(times), 1))
            return
        rows, columns = np.nonzero(np.triu(seen.any(axis=0) if hamiltonian.held else np.ones((dim, dim))))
        size, end_s = (
            np.abs(seen).max() or 1.0,
            equation.grid.end_s + (1 - 1e-6) / equation.grid.sample_rate_hz,
        )
        self.generators = np.zeros((len(rows), dim, dim), complex)
        self.generators[np.arange(len(rows)), rows, columns] = size / (1 + (rows == columns))
        # The steps go a little past the record, where a function may not be defined.
        self.coefficients = lambda times: (
            traceless(hamiltonian.at(times.clip(0, end_s)))[:, rows, columns] / size
        )
