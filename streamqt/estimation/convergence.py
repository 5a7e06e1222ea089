"""How a shot's estimate converged, worked out afterwards from its record.

A shot at its real speed is over before a solver has finished twice, so this goes back over it instead.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from streamqt.checks import whole_number
from streamqt.errors import InputError
from streamqt.estimation.estimates import PhysicalEstimate
from streamqt.estimation.estimator import Estimator
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.methods import DEFAULT_METHOD
from streamqt.estimation.sequential import FidelityWitnesses
from streamqt.estimation.updates.chunks import as_vector
from streamqt.plan import Plan
from streamqt.states import density_matrix, fidelity, is_pure

__all__ = ["TracePoint", "columns", "convergence_trace", "live_trace"]


class TracePoint(NamedTuple):
    """The estimates from the samples before `position`. Figures that need a target, or a pure one, are NaN.

    samples: those in use, earlier shots included.
    fidelity, purity, state_rank, converged: of the physical estimate.
    rank, fidelity_linear, fidelity_stderr, expected_error: of the linear one.
    fidelity_low, fidelity_high: `fidelity_bounds`.
    """

    position: int
    samples: int
    rank: int
    fidelity: float
    fidelity_linear: float
    fidelity_stderr: float
    fidelity_low: float
    fidelity_high: float
    purity: float
    state_rank: int
    expected_error: float
    converged: bool


def positions(first: int, stop: int, dim: int, points: int) -> list[int]:
    """`points` even steps from `first` to `stop`, and more near the start if all is decided there."""
    length = stop - first
    even = {math.ceil(length * step / points) for step in range(1, points + 1)}
    if length > points * dim**2:
        even |= set(
            np.geomspace(dim**2 / 2, length / points, points // 2, endpoint=False).astype(int).tolist()
        )
    return sorted(first + count for count in even if count > 0)


def _point(
    position: int,
    physical: PhysicalEstimate,
    target: np.ndarray | None,
    witnesses: FidelityWitnesses | None,
    confidence: float,
) -> TracePoint:
    linear, rho = physical.linear, physical.rho
    figures = [math.nan] * 5
    if target is not None and witnesses is not None:
        limits = witnesses.limits(linear, confidence, False)
        value, low, high = limits.at(linear.coordinates)
        figures = [min(max(float(np.vdot(target, rho).real), 0.0), 1.0), value, limits.stderr, low, high]
    elif target is not None:
        figures[0] = fidelity(target, rho)
    purity = min(float(np.vdot(rho, rho).real), 1.0)
    state = purity, physical.state_rank, linear.expected_error, bool(physical.converged)
    return TracePoint._make([position, linear.samples, linear.rank, *figures, *state])


def convergence_trace(
    plan: Plan,
    values: Any,
    sigma: Any = None,
    *,
    earlier: Evidence | None = None,
    final: Evidence | None = None,
    target: Any = None,
    witnesses: FidelityWitnesses | None = None,
    method: str = DEFAULT_METHOD,
    solver: str = "native",
    confidence: float = 0.95,
    widening: float = 1.0,
    points: int = 20,
    stops: Sequence[int] | None = None,
    on_estimate: Callable[[PhysicalEstimate], object] = lambda _: None,
) -> Iterator[TracePoint]:
    """The estimates of one shot at `points` or more positions. Each is solved only when it is asked for.

    values: the record in volts, NaN where a sample is missing. sigma: None, one number, or one for each.
    earlier: the shots that this one was pooled with.
    final: the evidence of the shot's final estimate, pool included, if that is more than its samples under
        this plan. A tracked shot's allows for its fitted settings, which the points before take as exact.
    witnesses: those for the plan and a pure target, if they are at hand.
    widening: the factor on the errors of a shot that misfits.
    stops: rising positions to use in place of `points` even ones.
    on_estimate: gets the whole estimate behind each point.
    """
    if not whole_number(points, "points"):
        raise InputError("points must be 1 or more, got 0")
    values = as_vector(values, "values", plan.iq)
    if len(values) > len(plan):
        raise InputError(f"the record has {len(values):,} samples, but the plan only {len(plan):,}")
    sigmas = None if np.ndim(sigma) == 0 else as_vector(sigma, "sigma")[: len(values)]
    if sigmas is not None and len(sigmas) != len(values):
        raise InputError(f"sigma must be one number or one for each of the {len(values)} values")
    estimator = Estimator(plan, sigma if sigmas is None else None, skip_nan=True)
    estimator.earlier = earlier
    target = None if target is None else density_matrix(target, plan.dim)
    if witnesses is None and target is not None and is_pure(target):
        witnesses = FidelityWitnesses(plan, target, estimator.sigma)
    came = np.flatnonzero(~np.isnan(values) & plan.active[: len(values)])
    if stops is None:
        stops = positions(plan.first_sample, int(came[-1]) + 1, plan.dim, points) if len(came) else []
    physical = None
    for stop in stops:
        part = slice(estimator.position, stop)
        # The σ of a sample that never came may be anything.
        estimator.update(
            values[part], sigma=None if sigmas is None else np.where(np.isnan(values[part]), 1, sigmas[part])
        )
        evidence = final if final is not None and stop == stops[-1] else estimator.evidence()
        # The last point starts cold, as a final estimate does, and so is that very estimate.
        physical = evidence.physical(method, solver, None if stop == stops[-1] else physical)
        on_estimate(widened := physical.widened(widening))
        yield _point(stop, widened, target, witnesses, confidence)


def live_trace(shot: Evidence, *, target: Any = None, **options: Any) -> Iterator[TracePoint]:
    """The same for a shot whose operators came with its samples. It is empty if those were not kept."""
    if shot.record is None:
        return
    record = shot.record()
    plan = Plan.from_coordinates(record.rows)
    values = np.where(record.weights > 0, record.values + record.rows[:, -1] / math.sqrt(plan.dim), math.nan)
    if options.get("witnesses") is None and target is not None and is_pure(density_matrix(target, plan.dim)):
        options["witnesses"] = FidelityWitnesses(None, target)
    # The rows have been divided by their σ.
    yield from convergence_trace(plan, values, 1.0 if shot.noise_given else None, target=target, **options)


def columns(points: Iterable[TracePoint]) -> dict[str, np.ndarray]:
    """An array for each field of the points."""
    found = list(points)
    return {name: np.array([point[at] for point in found]) for at, name in enumerate(TracePoint._fields)}
