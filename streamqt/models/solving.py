"""A model's full solution: its plan with all that was learnt, and its states at any times."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from streamqt.dynamics.ensemble import weighted_sum
from streamqt.dynamics.propagation import Progress, Propagated, share, snapshot_samples
from streamqt.dynamics.tables import Driven
from streamqt.models.stepped import Stepped
from streamqt.plan import Evolution, Plan

if TYPE_CHECKING:
    from streamqt.models.model import Model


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
