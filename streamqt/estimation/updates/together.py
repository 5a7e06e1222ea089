"""The passes over a plan's operators, shared among several finished shots.

A shot needs two: one for b, and one for its residuals. Fetching the operators takes longer than the sums, and
drives all else out of the processor's cache. So a service that is behind catches up by making each pass once
for a few shots. The results have the same bits as they would one by one.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from streamqt.estimation.updates.planned import PlannedShot
from streamqt.kernels.dense import accumulate
from streamqt.kernels.lanes import aligned_zeros
from streamqt.kernels.residuals import weighted_residuals


def finish_together(candidates: Iterable[PlannedShot | None]) -> None:
    """Do it for those of the first one's plan that are complete and in order. Others are left as they are."""
    shots = [
        shot for shot in candidates if shot and shot.prefix == shot.tables.length and shot.additive(True)
    ]
    shots = [shot for shot in shots if shot.tables is shots[0].tables]
    if len(shots) < 2:
        return
    rows = shots[0].tables.rows
    sums, factors = aligned_zeros(len(shots), rows.shape[1]), np.zeros((len(shots), len(rows)))
    for shot, b, owed in zip(shots, sums, factors, strict=True):
        b[:], since = shot.summed
        at, weights, values = shot.owed(since, shot.taken)
        owed[at] = weights * values
    accumulate(sums, factors, rows)
    for shot, b in zip(shots, sums, strict=True):
        shot.summed = b, shot.taken
    if shots[0].tables.transform:
        return

    # Whether σ was given has no bearing on the solution.
    found = [shot.evidence(True) for shot in shots]
    records = [evidence.record() for evidence in found if evidence.record]
    states, residuals = np.array([evidence.linear().coordinates for evidence in found]), factors
    values, weights = (
        np.array([each.values for each in records]),
        np.array([each.weights for each in records]),
    )
    weighted_residuals(rows, states, values, weights, residuals)
    for shot, state, own in zip(shots, states, residuals, strict=True):
        shot.residuals = state, own.copy()
