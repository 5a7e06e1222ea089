"""The evaluator of a user's function that only joins the plans of built-in experiments.

Such a function is called with those plans stubbed out, in a millisecond. That shows which experiment each
part is at the trial values, and the experiment's own quick evaluator does the rest.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from streamqt.models.evaluator import Evaluator, ModelError, same_readout
from streamqt.models.terms import Values
from streamqt.plan import Plan, Readout

if TYPE_CHECKING:
    from streamqt.models.model import Model

_STUBBED: ContextVar[list[Model] | None] = ContextVar("stubbed", default=None)


def stub(model: Model, readout: Readout) -> Plan | None:
    """While a function is being traced, what an experiment returns in place of its plan."""
    if (seen := _STUBBED.get()) is None:
        return None
    seen.append(model)
    return Plan.behind(readout, np.full((len(readout), 4), _mark(len(seen) - 1)))


def tracing() -> bool:
    return _STUBBED.get() is not None


def _mark(index: int) -> float:
    """No sum or multiple of these is another, so a function that alters its plans is found out."""
    return math.exp(1 / (index + math.pi))


class _Trace(NamedTuple):
    readout: Readout
    parts: list[Any]


def _traced(model: Model, values: Values) -> _Trace | None:
    """None unless every part of the function's plan is an experiment's, with its operators untouched."""
    seen: list[Any] = []
    token = _STUBBED.set(seen)
    try:
        plan = model.built(values)
    finally:
        _STUBBED.reset(token)
    marks = {_mark(index): each for index, each in enumerate(seen)}
    parts = [marks.get(part.coordinates[0, 0]) for part in plan.parts]
    for part, found in zip(plan.parts, parts, strict=True):
        if found is None or part.iq or (part.coordinates != part.coordinates[0, 0]).any():
            return None
        if part.grid != found.grid:
            return None
    return _Trace(plan.with_nuisances(), parts)


def _fixed(model: Model) -> dict[str, Any]:
    """All of an experiment that its evaluator cannot vary and that changes its operators."""
    free = {*model.settings, "detector", "drift", "uncertainty", "learnt", "seed", "format_version"}
    return {key: value for key, value in model.to_dict().items() if key not in free} | {"": model.span_s}


def joined(model: Model) -> Joined | None:
    """A quick evaluator, if the function allows one."""
    # A function that caches its plans keeps the stubs, so they are made at values that no one will ask for.
    own = {name: value for name, value in model.settings.items() if name not in model.terms}
    steps = {name: 1e-3 * (model.drifts.get(name) or abs(value)) or 1e-9 for name, value in own.items()}
    for name, (_, high) in model.limits.items():
        if name in own and own[name] + 2 * steps[name] > high:
            steps[name] *= -1
    near = {name: value + steps[name] / math.e for name, value in own.items()}
    try:
        if not (own and _traced(model, near) and (centre := _traced(model, near))):
            return None
        moved = {name: _traced(model, near | {name: near[name] + steps[name]}) for name in own}
        fixed = list(map(_fixed, centre.parts))
        if any(each is None or list(map(_fixed, each.parts)) != fixed for each in moved.values()):
            return None
        home = _traced(model, own)
    except ModelError:  # It needs the real operators.
        return None
    if home is None or len({tuple(part.labels) for part in home.parts}) > 1:
        return None
    outside = {
        n for n, each in moved.items() if each and not same_readout(each.readout, centre.readout, False)
    }
    return Joined(model, home, steps, outside)


class Joined(Evaluator):
    """steps: each setting's finite difference. outside: the settings that change detectors or nuisances."""

    exact = False

    def __init__(self, model: Model, home: _Trace, steps: Values, outside: set[str]) -> None:
        super().__init__(model)
        self._nudges, self._outside = steps, outside
        self._fixed, self._labels = list(map(_fixed, home.parts)), home.parts[0].labels
        # With no detector of their own, their volts are model units.
        self._parts = [part.changed(detector=None).evaluator() for part in home.parts]
        self.dim = self._parts[0].dim
        self._last: tuple[Values, Readout, list[Values]] | None = None
        self._chain: tuple[Values, list[Values], dict[str, list[Values]]] | None = None
        self._rows: tuple[list[np.ndarray], np.ndarray] | None = None
        links = self._links(self.own)

        def reach(kind: str) -> list[str]:
            return [
                n
                for n, each in links.items()
                if any(set(a) & set(getattr(b, kind)) for a, b in zip(each, self._parts, strict=True))
            ]

        self.expensive, self.rippling = reach("expensive"), reach("rippling")
        origins = links.get("time_origin_s", [])
        if origins and all(math.isclose(each.get("time_origin_s", 0), 1, rel_tol=1e-3) for each in origins):
            self.ripple_s = max(part.ripple_s for part in self._parts)

    def _split(self, values: Values) -> tuple[Readout, list[Values]]:
        """The readout at these values, and the values of each part."""
        settings = {name: values.get(name, self.own[name]) for name in self._nudges}
        if self._last is None or self._last[0] != settings:
            trace = _traced(self.model, settings)
            if trace is None or list(map(_fixed, trace.parts)) != self._fixed:
                raise ModelError("the model joins other experiments at some settings than at its own")
            seen: list[Values] = [
                dict.fromkeys(part.own, 0.0) | dict(each.settings)
                for part, each in zip(self._parts, trace.parts, strict=True)
            ]
            self._last = settings, trace.readout, seen
        for part in self._parts:
            part.precise, part.tolerance = self.precise, self.tolerance
        return self._last[1:]

    def _links(self, values: Values) -> dict[str, list[Values]]:
        """By setting and part, the slopes of the part's values. They are kept for as long as they hold."""
        values, here = {**self.own, **values}, self._split(values)[1]
        if self._chain:
            centre, before, links = self._chain
            moves = {name: values[name] - centre[name] for name in links}
            if all(
                math.isclose(
                    now[key] - old[key],
                    sum(by * links[n][k].get(key, 0) for n, by in moves.items()),
                    rel_tol=1e-3,
                    abs_tol=1e-13 * abs(old[key]),
                )
                for k, (old, now) in enumerate(zip(before, here, strict=True))
                for key in now
            ):
                return links
        links, kept = {}, self._last
        for name, step in self._nudges.items():
            low, high = self._limits.get(name, (-math.inf, math.inf))
            step = step if low <= values[name] + step <= high else -step
            pairs = zip(here, self._split({**values, name: values[name] + step})[1], strict=True)
            links[name] = [{key: (b[key] - a[key]) / step for key in a if b[key] != a[key]} for a, b in pairs]
        self._chain, self._last = (values, here, links), kept
        return links

    def _stops(self, readout: Readout, stop: int | None) -> list[int | None]:
        return [None if stop is None else max(stop - place.start, 1) for place in readout.slices]

    def layout(self, values: Values) -> Readout:
        return self._kept(self._split(values)[0])

    def plan(self, values: Values, rows: np.ndarray) -> Plan:
        return Plan.behind(self.layout(values), rows, labels=self._labels)

    def rows(self, values: Values, stop: int | None = None) -> np.ndarray:
        if len(classes := self._spread_classes(values)) > 1:
            return sum((weight * self.rows(local, stop) for weight, local in classes), np.zeros(()))
        readout, seen = self._split(values)
        each = zip(self._parts, seen, self._stops(readout, stop), strict=True)
        pieces = [part.rows(local, end) for part, local, end in each]
        if self._rows is None or any(a is not b for a, b in zip(pieces, self._rows[0], strict=True)):
            self._rows = pieces, np.concatenate(pieces)
        return self._rows[1]

    def signals(
        self, values: Values, states: np.ndarray, stop: int | None = None, exact: bool = True
    ) -> np.ndarray:
        total = np.zeros(())
        for weight, centre in self._spread_classes(values):
            readout, seen = self._split(centre)
            each = zip(self._parts, seen, self._stops(readout, stop), strict=True)
            total = total + weight * np.hstack(
                [part.signals(at, states, end, exact) for part, at, end in each]
            )
        return total

    def delayed(self, values: Values, rho: np.ndarray, delays_s: np.ndarray) -> np.ndarray:
        readout, seen = self._split(values)
        pairs = zip(self._parts, seen, strict=True)
        return readout.recorded(np.vstack([part.delayed(at, rho, delays_s) for part, at in pairs]))

    def timing(self, values: Values, errors: Values) -> float:
        links = self._links(values)
        return sum(
            error * max(abs(each.get("time_origin_s", 0.0)) for each in links[n])
            for n, error in errors.items()
            if n in links
        )

    def slopes(
        self,
        values: Values,
        rho: np.ndarray,
        names: Sequence[str],
        stop: int | None = None,
        volts: np.ndarray | None = None,
    ) -> np.ndarray:
        links, (readout, seen) = self._links(values), self._split(values)
        inside = [k for k, name in enumerate(names) if name in links and name not in self._outside]
        result = np.zeros((len(readout), len(names)))
        for index, (part, at, end) in enumerate(
            zip(self._parts, seen, self._stops(readout, stop), strict=True)
        ):
            chains = [links[names[k]][index] for k in inside]
            if keys := list(dict.fromkeys(key for chain in chains for key in chain)):
                jacobian = np.array([[chain.get(key, 0.0) for chain in chains] for key in keys])
                result[readout.slices[index], inside] = part.slopes(at, rho, keys, end) @ jacobian
        result = readout.recorded(result)
        if others := [k for k in range(len(names)) if k not in inside]:
            result[:, others] = super().slopes(values, rho, [names[k] for k in others], stop, volts)
        return result
