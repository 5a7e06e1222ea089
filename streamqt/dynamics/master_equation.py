"""A Plan for any system, from its Hamiltonian, jump operators and observable."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice, pairwise
from typing import Any

import numpy as np

from streamqt.basis import to_coordinates
from streamqt.checks import hermitian, real_number
from streamqt.detector import Detector
from streamqt.dynamics.driven import GAUSS_POINTS
from streamqt.dynamics.ensemble import gaussian_rule, weighted_sum
from streamqt.dynamics.hamiltonians import MAX_STEPS, Hamiltonian, is_function, matrix, read_hamiltonian
from streamqt.dynamics.piecewise import Piece, propagate_pieces
from streamqt.dynamics.propagation import NO_SNAPSHOTS, Progress, Propagated, share, snapshot_samples
from streamqt.dynamics.superoperators import bandwidth, commutator, dissipator, norm_bound
from streamqt.errors import InputError
from streamqt.plan import Evolution, Plan, check_plan_size
from streamqt.sampling import Grid
from streamqt.states import random_pure_state

# Each is the time at which a constant Hamiltonian ends, and that Hamiltonian.
Stretches = Iterable[tuple[float, np.ndarray]]

_MAX_DIM = 32
_MAX_MEMBERS = 10_000
# Radians over the record, past which rounding and the series' remainders add up to 1e-3.
_MAX_PHASE = 1e7
_CONVERGED = 1e-5
# Two exponentials of these mixtures of H at the Gauss points are a fourth-order step (Blanes and Moan).
_MIXTURES = 0.5 + np.array([[1, -1], [-1, 1]]) / math.sqrt(3)


def _stepped(hamiltonian: Hamiltonian, step_s: float, grid: Grid) -> Stretches:
    """Steps of at most `step_s` that end on every sample and every jump."""
    ends = np.union1d(np.append(0.0, grid.times_s.clip(0)), hamiltonian.edges[hamiltonian.edges < grid.end_s])
    for start, end in pairwise(ends.tolist()):
        parts = max(1, math.ceil((end - start) / step_s - 1e-6))
        step = (end - start) / parts
        pairs = hamiltonian.at((start + step * (np.arange(parts)[:, None] + GAUSS_POINTS)).ravel())
        for part in range(parts):
            for half, mixture in zip((0.5, 1), _MIXTURES, strict=True):
                mixed = mixture[0] * pairs[2 * part] + mixture[1] * pairs[2 * part + 1]
                yield end - step * (parts - part - half), mixed
    yield math.inf, 0 * hamiltonian.at(np.zeros(1))[0]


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


def converged_step(
    hamiltonian: Hamiltonian,
    offset: np.ndarray,
    decay: np.ndarray,
    observable: np.ndarray,
    grid: Grid,
) -> float:
    """Halve the step until the signal of a generic state stands still."""
    dim = len(observable)
    state = to_coordinates(random_pure_state(dim, 0))[:, None]
    step, before = 1 / grid.sample_rate_hz, None
    while before is None or 2 * step >= grid.end_s / MAX_STEPS:
        pieces = _pieces(_stepped(hamiltonian, step, grid), offset, decay, grid)
        signal = propagate_pieces(pieces, observable, grid, state, NO_SNAPSHOTS).rows
        if before is not None and np.abs(signal - before).max() <= _CONVERGED * np.linalg.norm(observable, 2):
            return step
        step, before = step / 2, signal
    raise InputError(
        f"the hamiltonian has not converged at steps of {2 * step:.3g} s. If it oscillates fast, move to a "
        "rotating frame; give it as a list with hold_s; or choose max_step_s yourself"
    )


def pieces_of(
    hamiltonian: Hamiltonian,
    offset: np.ndarray,
    decay: np.ndarray,
    observable: np.ndarray,
    grid: Grid,
    max_step_s: float | None,
) -> Iterator[Piece]:
    """The master equation of one member of the ensemble, whose Hamiltonian has a constant `offset`."""
    if hamiltonian.held:
        return _pieces(
            zip([*hamiltonian.edges, math.inf], hamiltonian.probed(grid), strict=True), offset, decay, grid
        )
    step_s = max_step_s or converged_step(hamiltonian, offset, decay, observable, grid)
    return _pieces(_stepped(hamiltonian, step_s, grid), offset, decay, grid)


def decay_of(jump_operators: Any, dim: int) -> np.ndarray:
    if not isinstance(jump_operators, list | tuple | np.ndarray):
        raise InputError("jump_operators must be a list of matrices, which may be empty")
    jumps = [matrix(jump, f"jump_operators[{k}]", dim) for k, jump in enumerate(jump_operators)]
    return dissipator(jumps, sum((jump.conj().T @ jump for jump in jumps), np.zeros((dim, dim))))


def members_of(hamiltonian: Any, jump_operators: Any, ensemble: Any) -> list[tuple[float, Any, Any]]:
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
    if not is_function(hamiltonian):
        raise InputError("with an ensemble, hamiltonian must be a function that gives each member's own")
    return [
        (weight / total, hamiltonian(x), jump_operators(x) if callable(jump_operators) else jump_operators)
        for weight, (_, x) in zip(weights, pairs, strict=True)
    ]


def offsets_of(
    spreads: Any, dim: int, grid: Grid, part: float = 1.0
) -> list[tuple[float, tuple[float, ...], np.ndarray]]:
    """Weights, nodes and additions to H of a product of Gauss rules, for this part of the worst phase."""
    offsets: list[tuple[float, tuple[float, ...], np.ndarray]] = [(1.0, (), np.zeros((dim, dim)))]
    if not isinstance(spreads, list | tuple):
        raise InputError("spreads must be a list of matrices")
    for k, given in enumerate(spreads):
        spread = hermitian(given, f"spreads[{k}]", dim)
        rule = gaussian_rule(0.0, 1.0, part * float(bandwidth(spread)) * grid.end_s, f"spreads[{k}]")
        offsets = [
            (a * b, (*nodes, x), offset + x * spread)
            for a, nodes, offset in offsets
            for x, b in zip(*rule, strict=True)
        ]
        if len(offsets) > _MAX_MEMBERS:
            raise InputError(
                f"spreads make more than {_MAX_MEMBERS:,} members: narrow them, or shorten duration_s"
            )
    return offsets


def sampled(
    observable: Any, duration_s: float, sample_rate_hz: float, time_origin_s: float, details: dict[str, Any]
) -> tuple[np.ndarray, Grid]:
    """The checked observable and grid. What is wrong with a plan's details is found here, before the work."""
    observable = hermitian(observable, "observable")
    if (dim := len(observable)) > _MAX_DIM:
        raise InputError(f"a master equation can have dimension {_MAX_DIM} at most, got {dim}")
    rate_hz = real_number(sample_rate_hz, "sample_rate_hz", positive=True)
    samples = round(min(real_number(duration_s, "duration_s", positive=True) * rate_hz, 1e30))
    check_plan_size(samples, dim)
    grid = Grid(samples, rate_hz, real_number(time_origin_s, "time_origin_s"))
    if grid.first >= samples:
        raise InputError("duration_s, sample_rate_hz and time_origin_s leave no sample after time 0")
    Plan.from_coordinates(np.zeros((grid.first + 1, dim**2)), rate_hz, time_origin_s=time_origin_s, **details)
    return observable, grid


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
    args: Mapping[str, Any] | None = None,
) -> Plan:
    """The plan of a record Tr(O ρ(t)) under dρ/dt = −i[H, ρ] + Σ (LρL† − {L†L, ρ}/2), for d up to 32.

    As in QuTiP, H is in rad/s (2π times Hz) and each constant L in 1/√s. Arrays and QuTiP objects both do.

    hamiltonian: a (d, d) matrix; or n matrices, held in turn from time 0 for `hold_s` (one time, or n); or a
        function of time in seconds, a QobjEvo, or a list `[H0, [H1, f1], …]` with functions f(t). A function
        may jump.
    args: for functions written as in QuTiP, f(t, args) or f(t, width, …).
    jump_operators, observable: the L, and O.
    sample_rate_hz, time_origin_s, labels, observables, detector: as in `Plan`.
    max_step_s: the step for a function of time. By default it is halved, from the sample interval, until the
        signal changes by less than 1e-5 of ‖O‖. A pulse much shorter than a sample needs it set.
    ensemble: pairs (weight, x), to average over members. `hamiltonian` is then a function from x to any of
        the forms above, and `jump_operators` may be a function of x too. The weights' scale does not matter.
    spreads: Hermitian matrices in rad/s. Each is added to H times a number that is Gaussian over the
        ensemble, with mean 0 and rms 1. The quadrature is chosen to be right to 1e-4 over the whole record.

    >>> x, z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
    >>> plan = plan_from_master_equation(np.pi * 250e3 * x, [], z, duration_s=3e-6)
    >>> (plan.signal([1, 0]).round(6) + 0).tolist()
    [1.0, 0.0, -1.0]
    """
    details: dict[str, Any] = {"labels": labels, "observables": observables, "detector": detector}
    observable, grid = sampled(observable, duration_s, sample_rate_hz, time_origin_s, details)
    dim = len(observable)
    members, offsets = members_of(hamiltonian, jump_operators, ensemble), offsets_of(spreads, dim, grid)
    if (count := len(members) * len(offsets)) > _MAX_MEMBERS:
        raise InputError(f"ensemble and spreads make {count:,} members, past the limit of {_MAX_MEMBERS:,}")
    snapshots = snapshot_samples(grid, dim)

    def solved() -> Iterator[tuple[float, Propagated]]:
        done = 0
        for weight, own, jumps in members:
            decay, read = decay_of(jumps, dim), read_hamiltonian(own, dim, grid, hold_s, max_step_s, args)
            for part, _, offset in offsets:
                pieces = pieces_of(read, offset, decay, observable, grid, max_step_s)
                report, done = share(progress, done, count), done + 1
                yield (
                    weight * part,
                    propagate_pieces(pieces, observable, grid, np.eye(dim**2), snapshots, report),
                )

    rows, maps = weighted_sum(solved())
    details |= {"time_origin_s": time_origin_s, "evolution": Evolution(snapshots, maps)}
    return Plan.from_coordinates(rows, grid.sample_rate_hz, **details)
