"""A model's full solution: its plan with all that was learnt, and its states at any times."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from streamqt.basis import from_coordinates, to_coordinates
from streamqt.checks import as_array, check_finite
from streamqt.dynamics.ensemble import weighted_sum
from streamqt.dynamics.propagation import Progress, Propagated, share, snapshot_samples
from streamqt.dynamics.tables import Driven
from streamqt.errors import InputError
from streamqt.models.stepped import Stepped
from streamqt.plan import Evolution, Plan
from streamqt.states import density_matrix

if TYPE_CHECKING:
    from streamqt.models.model import Model

_MAX_TIMES = 100_000


def solution(
    model: Model, driven: Driven, columns: np.ndarray, snapshots: np.ndarray, progress: Progress | None
) -> Propagated:
    """Coordinates (d², k) carried through the record, and averaged over the atoms."""
    if model.learnt.terms:
        return Stepped(model, driven).solve(columns, snapshots, progress)
    values = dict(model.settings)
    classes = driven.classes_at(values, 1.0)
    return weighted_sum(
        (
            weight,
            driven.propagate_at({**values, **local}, columns, snapshots, share(progress, k, len(classes))),
        )
        for k, (weight, local) in enumerate(classes)
    )


def solved_plan(model: Model, driven: Driven, progress: Progress | None) -> Plan:
    grid, dim = driven.grid, len(driven.observable_at(model.settings))
    snapshots = snapshot_samples(grid, dim)
    rows, maps = solution(model, driven, np.eye(dim**2), snapshots, progress)
    details = driven.details() | {
        "time_origin_s": grid.time_origin_s,
        "evolution": Evolution(snapshots, maps),
    }
    return Plan.from_coordinates(rows, grid.sample_rate_hz, **details)


def _snapshots(plan: Plan, rho: Any, times_s: np.ndarray) -> np.ndarray:
    if plan.evolution is None or len(plan.parts) > 1:
        raise InputError("this model does not know how its states evolve: use Model.from_master_equation")
    known = np.append(0.0, plan.times_s[plan.evolution.samples])
    nearest = np.abs(times_s[:, None] - known).argmin(axis=1)
    if np.abs(times_s - known[nearest]).max() > 1e-6 / plan.sample_rate_hz:
        raise InputError(
            f"this model knows its states only at {', '.join(f'{t:g}' for t in known[:4])}, … s, the "
            "snapshots of its plan: use Model.from_master_equation, with no ensemble, for any other times"
        )
    state = to_coordinates(density_matrix(rho, plan.dim))
    return from_coordinates(np.vstack([state, plan.evolution.maps @ state])[nearest])


def evolved(model: Model, rho: Any, times_s: Any) -> np.ndarray:
    """The states of `Model.evolve`."""
    times = np.atleast_1d(as_array(times_s, "times_s"))
    check_finite(times, "times_s")
    if times.ndim != 1 or times.dtype.kind == "c" or not 0 < len(times) <= _MAX_TIMES:
        raise InputError(f"times_s must be a flat list of 1 to {_MAX_TIMES:,} real numbers")
    if not (driven := model.driven()):
        return _snapshots(model.plan(), rho, times)
    end_s = driven.grid.end_s + 1 / driven.grid.sample_rate_hz
    if times.min() < 0 or times.max() > end_s * (1 + 1e-9):
        raise InputError(
            f"times_s must lie within the record, from 0 to {end_s:g} s, got {times.min():g} to "
            f"{times.max():g}"
        )
    stepped = Stepped(model, driven)
    return stepped.states(density_matrix(rho, stepped.dim), times.astype(float))
