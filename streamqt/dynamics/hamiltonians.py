"""Every form in which a user can give a Hamiltonian, read into one: a function of time with its jumps."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from streamqt.checks import as_array, check_finite, hermitian, real_number
from streamqt.errors import InputError
from streamqt.sampling import Grid

MAX_STEPS = 200_000
# In radians: what an unseen jump may cost, and what is left of one that has been found.
_UNSEEN, _FOUND = 1e-5, 1e-9
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1])


class Hamiltonian(NamedTuple):
    """at: from times (n,) to (n, d, d) in rad/s. edges: the rising times at which it jumps.

    held: whether it is constant between those.
    """

    at: Callable[[np.ndarray], np.ndarray]
    edges: np.ndarray
    held: bool

    def plus(self, others: Sequence[tuple[float, Hamiltonian]]) -> Hamiltonian:
        """With multiples of others added."""
        parts = [(1.0, self), *others]
        return Hamiltonian(
            lambda times: sum((size * part.at(times) for size, part in parts), np.zeros(())),
            np.unique(np.concatenate([part.edges for _, part in parts])),
            all(part.held for _, part in parts),
        )

    def probed(self, grid: Grid) -> np.ndarray:
        """(n, d, d): every value that it is held at, or else enough of them to show its size."""
        ends = np.append(0.0, self.edges if self.held else np.union1d(self.edges, grid.times_s.clip(0)))
        return self.at(
            np.append((ends[1:] + ends[:-1]) / 2, ends[-1] + 1e-3 * self.held / grid.sample_rate_hz)
        )


def matrix(value: Any, name: str, dim: int) -> np.ndarray:
    array = as_array(value, name)
    if array.shape != (dim, dim):
        raise InputError(f"{name} must have shape ({dim}, {dim}), as the observable has, got {array.shape}")
    check_finite(array, name)
    return array


def is_function(value: Any) -> bool:
    # A constant QuTiP operator can be called too.
    return callable(value) and not hasattr(value, "full")


def _of_time(function: Callable[..., Any], args: Mapping[str, Any], name: str) -> Callable[[float], Any]:
    """As in QuTiP: f(t, args) is given the table `args`, and any other function the entries that it names."""
    try:
        wanted = list(inspect.signature(function).parameters.values())[1:]
    except (TypeError, ValueError):  # Some compiled functions have no signature.
        return function
    if [each.name for each in wanted] == ["args"] and wanted[0].kind != wanted[0].VAR_POSITIONAL:
        if wanted[0].default is not wanted[0].empty and not args:
            return function

        def with_table(t: float) -> Any:
            try:
                return function(t, args)
            except KeyError as error:
                raise InputError(f"{name} looks up {error}, which is not in args") from None

        return with_table
    named = [each for each in wanted if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    if lacking := [each.name for each in named if each.default is each.empty and each.name not in args]:
        raise InputError(
            f"{name} takes {lacking[0]!r} as well as the time: give it as args={{{lacking[0]!r}: …}}"
        )
    every = any(each.kind == each.VAR_KEYWORD for each in wanted)
    given = {key: value for key, value in args.items() if every or key in [each.name for each in named]}
    return lambda t: function(t, **given)


def _function(given: Any, args: Mapping[str, Any], name: str, dim: int) -> Callable[[float], Any] | None:
    """H(t) from a function, a QobjEvo or a list [H0, [H1, f1], …]; None for anything else."""
    if is_function(given):
        return _of_time(given, args, name)
    if not isinstance(given, list | tuple):
        return None
    pairs = [isinstance(term, list | tuple) and len(term) == 2 for term in given]
    if any(pair and isinstance(term[1], str) for term, pair in zip(given, pairs, strict=True)):
        raise InputError(f"{name} has a coefficient that is text: write it as a function of t")
    driven = [pair and is_function(term[1]) for term, pair in zip(given, pairs, strict=True)]
    if not any(driven):
        return None
    terms = [term if pair else (term, lambda _: 1) for term, pair in zip(given, driven, strict=True)]
    matrices = np.array([matrix(term[0], f"{name}[{k}]", dim).ravel() for k, term in enumerate(terms)])
    sizes = [_of_time(term[1], args, f"the coefficient of {name}[{k}]") for k, term in enumerate(terms)]
    return lambda t: (as_array([size(t) for size in sizes], "a coefficient") @ matrices).reshape(dim, dim)


def _held(given: Any, hold_s: Any, name: str, dim: int, grid: Grid) -> Hamiltonian:
    array = as_array(given, name)
    if hold_s is None:
        if array.ndim == 3:
            raise InputError(
                "a list of Hamiltonians needs hold_s, the time for which each is held; add up terms that act "
                "together"
            )
        stack, ends = hermitian(array, name, dim)[None], np.full(1, math.inf)
    else:
        stack, holds = hermitian(array, name, dim, stack=True), as_array(hold_s, "hold_s")
        check_finite(holds, "hold_s")
        if (
            not len(stack)
            or holds.shape not in ((), (len(stack),))
            or np.iscomplexobj(holds)
            or holds.min() <= 0
        ):
            raise InputError(
                f"hold_s must be one time above zero, or one for each of {len(stack)} Hamiltonians"
            )
        ends = holds.cumsum() if holds.ndim else float(holds) * np.arange(1, len(stack) + 1)
    if ends[-1] < grid.end_s * (1 - 1e-9):
        raise InputError(
            f"the Hamiltonians and hold_s last {ends[-1]:g} s, but the last sample is at {grid.end_s:g} s"
        )
    return Hamiltonian(lambda times: stack[np.searchsorted(ends[:-1], times, "right")], ends[:-1], True)


def _jumps(at: Callable[[np.ndarray], np.ndarray], ends: np.ndarray) -> np.ndarray:
    """The times at which a function or its slope jumps, by halving the intervals between `ends`.

    Each halving leaves a sixteenth of the fourth difference of a smooth function, but most of that of a jump.
    """
    found, budget = [], 4 * MAX_STEPS
    for first in range(0, len(ends) - 1, 1000):
        batch = ends[first : first + 1001]
        starts, lengths, before = batch[:-1], np.diff(batch), np.full(len(batch) - 1, math.inf)
        while len(starts) and (budget := budget - len(starts)) > 0:
            times, which = np.unique(starts + lengths * np.linspace(0, 1, 5)[:, None], return_inverse=True)
            values = at(times)[which.reshape(5, -1)]
            bumps = np.abs(np.tensordot(_FOURTH_DIFFERENCE, values, 1)).max(axis=(1, 2))
            stubborn = (bumps > before / 6) & (bumps > 1e-12 * np.abs(values).max())
            pinned = (bumps * lengths < _FOUND) | (lengths < 1e-14 * ends[-1])
            found.append((starts + lengths / 2)[stubborn & pinned])
            split = ~pinned & (stubborn | (bumps * lengths > _UNSEEN))
            lengths, before = np.tile(lengths[split] / 2, 2), np.tile(bumps[split], 2)
            starts = np.append(starts[split], starts[split] + lengths[: split.sum()])
    return np.unique(np.concatenate([np.empty(0), *found]))


def read_hamiltonian(
    given: Any,
    dim: int,
    grid: Grid,
    hold_s: Any = None,
    max_step_s: float | None = None,
    args: Mapping[str, Any] | None = None,
    name: str = "hamiltonian",
) -> Hamiltonian:
    """From any form that `plan_from_master_equation` lists. `hold_s` must suit the form."""
    if isinstance(given, Hamiltonian):
        return given
    if not isinstance(args, Mapping | None):
        raise InputError(f"args must be a dict, got {type(args).__name__}")
    function = _function(given, args or {}, name, dim)
    if function is None:
        return _held(given, hold_s, name, dim, grid)
    if hold_s is not None:
        raise InputError("hold_s goes with a list of matrices, not with a function of time")
    step_s = 1 / grid.sample_rate_hz
    if max_step_s is not None:
        step_s = min(step_s, real_number(max_step_s, "max_step_s", positive=True))
    if max(grid.samples, grid.end_s / step_s) > MAX_STEPS:
        raise InputError(
            f"a function of time can be followed for {MAX_STEPS:,} steps: lower duration_s or "
            "sample_rate_hz, or raise max_step_s"
        )

    def at(times: np.ndarray) -> np.ndarray:
        values = [function(t) for t in times.tolist()]
        try:
            return hermitian(as_array(values), name, dim, stack=True)
        except InputError:  # Again, to say when.
            return np.array([hermitian(h, f"{name}({t:g})", dim) for t, h in zip(times, values, strict=True)])

    ends = np.linspace(0, grid.end_s, math.ceil(grid.end_s / step_s - 1e-6) + 1)
    return Hamiltonian(at, _jumps(at, ends), False)
