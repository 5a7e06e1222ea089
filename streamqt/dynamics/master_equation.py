"""A Plan for any system, from its Hamiltonian, jump operators and observable."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice, product
from typing import Any

import numpy as np

from streamqt.basis import to_coordinates
from streamqt.checks import as_array, check_finite, hermitian, real_number
from streamqt.detector import Detector
from streamqt.dynamics.driven import GAUSS_POINTS
from streamqt.dynamics.ensemble import gaussian_rule, weighted_sum
from streamqt.dynamics.piecewise import Piece, propagate_pieces
from streamqt.dynamics.propagation import Progress, Propagated, share, snapshot_samples
from streamqt.dynamics.superoperators import bandwidth, commutator, dissipator, norm_bound
from streamqt.errors import InputError
from streamqt.plan import Evolution, Plan, check_plan_size
from streamqt.sampling import Grid
from streamqt.states import random_pure_state

# Each is the time at which a constant Hamiltonian ends, and that Hamiltonian.
Stretches = Iterable[tuple[float, np.ndarray]]

_MAX_DIM = 32
_MAX_STEPS = 200_000
_MAX_MEMBERS = 10_000
# Radians over the record, past which rounding and the series' remainders add up to 1e-3.
_MAX_PHASE = 1e7
_CONVERGED = 1e-5
# Two exponentials of these mixtures of H at the Gauss points are a fourth-order step (Blanes and Moan).
_MIXTURES = 0.5 + np.array([[1, -1], [-1, 1]]) / math.sqrt(3)


def _matrix(value: Any, name: str, dim: int) -> np.ndarray:
    array = as_array(value, name)
    if array.shape != (dim, dim):
        raise InputError(f"{name} must have shape ({dim}, {dim}), as the observable has, got {array.shape}")
    check_finite(array, name)
    return array


def _is_function(value: Any) -> bool:
    # A constant QuTiP operator can be called too.
    return callable(value) and not hasattr(value, "full")


def _time_dependence(hamiltonian: Any, dim: int) -> Callable[[float], Any] | None:
    """H(t) from a function, a QobjEvo or a list [H0, [H1, f1], …]; None for anything else."""
    if _is_function(hamiltonian):
        return hamiltonian
    if not isinstance(hamiltonian, list | tuple):
        return None
    driven = [isinstance(t, list | tuple) and len(t) == 2 and _is_function(t[1]) for t in hamiltonian]
    if not any(driven):
        return None
    terms = [term if pair else (term, lambda _: 1) for term, pair in zip(hamiltonian, driven, strict=True)]
    matrices = np.array([_matrix(term[0], f"hamiltonian[{k}]", dim) for k, term in enumerate(terms)])
    return lambda t: np.tensordot(as_array([term[1](t) for term in terms], "a coefficient"), matrices, 1)


def _held(hamiltonian: Any, hold_s: Any, dim: int, grid: Grid) -> Stretches:
    array = as_array(hamiltonian, "hamiltonian")
    if hold_s is None:
        if array.ndim == 3:
            raise InputError(
                "a list of Hamiltonians needs hold_s, the time for which each is held; add up terms that act "
                "together"
            )
        return [(math.inf, hermitian(array, "hamiltonian", dim))]
    stack, holds = hermitian(array, "hamiltonian", dim, stack=True), as_array(hold_s, "hold_s")
    check_finite(holds, "hold_s")
    if not len(stack) or holds.shape not in ((), (len(stack),)) or np.iscomplexobj(holds) or holds.min() <= 0:
        raise InputError(f"hold_s must be one time above zero, or one for each of {len(stack)} Hamiltonians")
    ends = holds.cumsum() if holds.ndim else float(holds) * np.arange(1, len(stack) + 1)
    if ends[-1] < grid.end_s * (1 - 1e-9):
        raise InputError(
            f"the Hamiltonians and hold_s last {ends[-1]:g} s, but the last sample is at {grid.end_s:g} s"
        )
    return zip([*ends[:-1], math.inf], stack, strict=True)


def _stepped(function: Callable[[float], Any], step_s: float, dim: int, grid: Grid) -> Stretches:
    """Steps of at most `step_s` that end on every sample."""
    start = 0.0
    for end in grid.times_s[grid.first :]:
        parts = math.ceil((end - start) / step_s - 1e-6)
        for part in range(parts):
            step = (end - start) / parts
            at = start + step * (part + GAUSS_POINTS)
            pair = np.array([hermitian(function(float(t)), f"hamiltonian({t:g})", dim) for t in at])
            for half, mixture in zip((0.5, 1), _MIXTURES, strict=True):
                yield end - step * (parts - part - half), mixture[0] * pair[0] + mixture[1] * pair[1]
        start = max(end, 0.0)
    yield math.inf, np.zeros((dim, dim))


def _pieces(stretches: Stretches, offset: np.ndarray, decay: np.ndarray, grid: Grid) -> Iterator[Piece]:
    decay_rate = norm_bound(decay)
    for end, common in stretches:
        hamiltonian = common + offset
        rate = float(bandwidth(hamiltonian)) + decay_rate
        if rate * max(grid.end_s, 1 / grid.sample_rate_hz) > _MAX_PHASE:
            raise InputError(
                f"the hamiltonian and jump_operators reach {rate:.3g} rad/s, more than {_MAX_PHASE:g} rad "
                "over the record: check their units, or move to a rotating frame"
            )
        yield Piece(end, commutator(hamiltonian) + decay, rate)


def _converged_step(
    function: Callable[[float], Any],
    offset: np.ndarray,
    decay: np.ndarray,
    observable: np.ndarray,
    grid: Grid,
) -> float:
    """Halve the step until the signal of a generic state stands still."""
    dim = len(observable)
    state = to_coordinates(random_pure_state(dim, 0))[:, None]
    step, before = 1 / grid.sample_rate_hz, None
    while before is None or 2 * step >= grid.end_s / _MAX_STEPS:
        pieces = _pieces(_stepped(function, step, dim, grid), offset, decay, grid)
        signal = propagate_pieces(pieces, observable, grid, state, np.empty(0, int)).rows
        if before is not None and np.abs(signal - before).max() <= _CONVERGED * np.linalg.norm(observable, 2):
            return step
        step, before = step / 2, signal
    raise InputError(
        f"the hamiltonian has not converged at steps of {2 * step:.3g} s. If it jumps, give it as a list "
        "with hold_s; if it oscillates fast, move to a rotating frame; or choose max_step_s yourself"
    )


def _equation(
    hamiltonian: Any,
    offset: np.ndarray,
    jump_operators: Any,
    observable: np.ndarray,
    grid: Grid,
    hold_s: Any,
    max_step_s: float | None,
) -> Iterator[Piece]:
    """The master equation of one member of the ensemble, whose Hamiltonian has a constant `offset`."""
    dim, samples, rate_hz = len(observable), grid.samples, grid.sample_rate_hz
    if not isinstance(jump_operators, list | tuple | np.ndarray):
        raise InputError("jump_operators must be a list of matrices, which may be empty")
    jumps = [_matrix(jump, f"jump_operators[{k}]", dim) for k, jump in enumerate(jump_operators)]
    decay = dissipator(jumps, sum((jump.conj().T @ jump for jump in jumps), np.zeros((dim, dim))))

    function = _time_dependence(hamiltonian, dim)
    if function is None:
        stretches = _held(hamiltonian, hold_s, dim, grid)
    elif hold_s is not None:
        raise InputError("hold_s goes with a list of matrices, not with a function of time")
    else:
        step = 1 / rate_hz if max_step_s is None else real_number(max_step_s, "max_step_s", positive=True)
        if max(samples, grid.end_s / min(step, 1 / rate_hz)) > _MAX_STEPS:
            raise InputError(
                f"a function of time can be followed for {_MAX_STEPS:,} steps: lower duration_s or "
                "sample_rate_hz, or raise max_step_s"
            )
        if max_step_s is None:
            step = _converged_step(function, offset, decay, observable, grid)
        stretches = _stepped(function, step, dim, grid)
    return _pieces(stretches, offset, decay, grid)


def _members(hamiltonian: Any, jump_operators: Any, ensemble: Any) -> list[tuple[float, Any, Any]]:
    """The weight, Hamiltonian and jump operators of each."""
    if ensemble is None:
        return [(1.0, hamiltonian, jump_operators)]
    try:
        pairs = [(weight, x) for weight, x in islice(ensemble, _MAX_MEMBERS + 1)]
    except (TypeError, ValueError):
        raise InputError("ensemble must be pairs (weight, x), such as zip(weights, values)") from None
    weights = [real_number(weight, "a weight of the ensemble") for weight, _ in pairs]
    if min(weights, default=0) < 0 or not (total := sum(weights)):
        raise InputError(
            "the ensemble's weights, which come first in each pair, must be ≥ 0 and not all zero"
        )
    if not _is_function(hamiltonian):
        raise InputError("with an ensemble, hamiltonian must be a function that gives each member's own")
    return [
        (weight / total, hamiltonian(x), jump_operators(x) if callable(jump_operators) else jump_operators)
        for weight, (_, x) in zip(weights, pairs, strict=True)
    ]


def _offsets(spreads: Any, dim: int, grid: Grid) -> list[tuple[float, np.ndarray]]:
    """The weights and additions to H of a product of Gauss rules."""
    offsets = [(1.0, np.zeros((dim, dim)))]
    if not isinstance(spreads, list | tuple):
        raise InputError("spreads must be a list of matrices")
    for k, spread in enumerate(spreads):
        matrix = hermitian(spread, f"spreads[{k}]", dim)
        rule = gaussian_rule(0.0, 1.0, float(bandwidth(matrix)) * grid.end_s, f"spreads[{k}]")
        offsets = [(a * b, offset + x * matrix) for a, offset in offsets for x, b in zip(*rule, strict=True)]
        if len(offsets) > _MAX_MEMBERS:
            raise InputError(
                f"spreads make more than {_MAX_MEMBERS:,} members: narrow them, or shorten duration_s"
            )
    return offsets


def plan_from_master_equation(
    hamiltonian: Any,
    jump_operators: Sequence[Any] | Callable[[Any], Sequence[Any]],
    observable: Any,
    *,
    duration_s: float,
    sample_rate_hz: float = 1e6,
    time_origin_s: float = 0.0,
    hold_s: Any = None,
    max_step_s: float | None = None,
    labels: Sequence[str] | None = None,
    observables: Mapping[str, Any] | None = None,
    detector: Detector | None = None,
    progress: Progress | None = None,
    ensemble: Iterable[tuple[float, Any]] | None = None,
    spreads: Sequence[Any] = (),
) -> Plan:
    """The plan of a record Tr(O ρ(t)) under dρ/dt = −i[H, ρ] + Σ (LρL† − {L†L, ρ}/2), for d up to 32.

    As in QuTiP, H is in rad/s (2π times Hz) and each constant L in 1/√s. Arrays and QuTiP objects both do.

    hamiltonian: a (d, d) matrix; or n matrices, held in turn from time 0 for `hold_s` (one time, or n); or a
        smooth function of time in seconds, a QobjEvo, or a list `[H0, [H1, f1], …]` with functions f(t).
    jump_operators, observable: the L, and O.
    sample_rate_hz, time_origin_s, labels, observables, detector: as in `Plan`.
    max_step_s: the step for a function of time. By default it is halved, from the sample interval, until the
        signal changes by less than 1e-5 of ‖O‖. A pulse much shorter than a sample needs it set.
    ensemble: pairs (weight, x), to average over members. `hamiltonian` is then a function from x to any of
        the forms above, and `jump_operators` may be a function of x too. The weights' scale does not matter.
    spreads: Hermitian matrices in rad/s. Each is added to H times a number that is Gaussian over the
        ensemble, with mean 0 and rms 1. The quadrature is chosen to be right to 1e-4 over the whole record.
    """
    observable = hermitian(observable, "observable")
    if (dim := len(observable)) > _MAX_DIM:
        raise InputError(f"a master equation can have dimension {_MAX_DIM} at most, got {dim}")
    rate_hz = real_number(sample_rate_hz, "sample_rate_hz", positive=True)
    samples = round(min(real_number(duration_s, "duration_s", positive=True) * rate_hz, 1e30))
    check_plan_size(samples, dim)
    grid = Grid(samples, rate_hz, real_number(time_origin_s, "time_origin_s"))
    if grid.first >= samples:
        raise InputError("duration_s, sample_rate_hz and time_origin_s leave no sample after time 0")
    details = {
        "time_origin_s": time_origin_s,
        "labels": labels,
        "observables": observables,
        "detector": detector,
    }
    # Find what is wrong with the details before the work.
    Plan.from_coordinates(np.zeros((grid.first + 1, dim**2)), rate_hz, **details)
    members, offsets = _members(hamiltonian, jump_operators, ensemble), _offsets(spreads, dim, grid)
    if (count := len(members) * len(offsets)) > _MAX_MEMBERS:
        raise InputError(f"ensemble and spreads make {count:,} members, past the limit of {_MAX_MEMBERS:,}")
    snapshots = snapshot_samples(grid, dim)

    def solved() -> Iterator[tuple[float, Propagated]]:
        for index, ((weight, own, jumps), (part, offset)) in enumerate(product(members, offsets)):
            pieces = _equation(own, offset, jumps, observable, grid, hold_s, max_step_s)
            report = share(progress, index, count)
            yield weight * part, propagate_pieces(pieces, observable, grid, np.eye(dim**2), snapshots, report)

    rows, maps = weighted_sum(solved())
    return Plan.from_coordinates(rows, rate_hz, evolution=Evolution(snapshots, maps), **details)
