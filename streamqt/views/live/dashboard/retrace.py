"""The course of a shot that was over before the service could publish running estimates of it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamqt.labels import printable
from streamqt.views.live.history import Fields, Point, Shot, number

if TYPE_CHECKING:
    from streamqt.plan import Plan

_POINTS = 20
_FEWEST_ESTIMATES = 5
_SETTINGS = ("service", "epoch", "method", "confidence", "target")


class Retraced(NamedTuple):
    """Estimates from beginnings of a record, or none; `note` says which shot they belong to, or why not."""

    points: list[Point]
    note: str
    status: Fields

    def holds(self, status: Fields) -> bool:
        """Whether the service's settings are still those that it was worked out under."""
        return all(np.array_equal(self.status.get(key), status.get(key)) for key in _SETTINGS)  # type: ignore[arg-type]


def too_fast(shot: Shot) -> bool:
    """Whether a shot, estimated on its own, finished with too few positive estimates to make a curve."""
    alone = shot.estimate.get("final") and number(shot.estimate, "shots") == 1
    return bool(alone) and len(shot.physical.points) < _FEWEST_ESTIMATES


def retrace(plan: Plan, record: Fields, final: Fields, status: Fields) -> Retraced:
    """Estimate again from a `record` message. The curve must end at the service's `final` estimate."""
    from streamqt.views.plots.curves import convergence

    served = status.get("plan") or {}
    if (served.get("dim"), served.get("samples")) != (plan.dim, len(plan)):
        return Retraced([], "Not retraced: --plan is not the service's plan", status)
    if len(record["values"]) != len(plan):
        return Retraced([], "Not retraced: the service thins a record this long", status)
    curves = convergence(
        plan,
        record["values"],
        sigma=record["sigma"] if final["sigma"] is None else None,
        target=status["target"],
        method=final["method"],
        points=_POINTS,
        confidence=status["confidence"],
    )
    end = Point.of(final, number(final, "position"))
    errors = np.where(np.isfinite(curves.expected_error), curves.expected_error, math.nan)
    figures = [curves.times_s * plan.sample_rate_hz, curves.fidelity, curves.purity, curves.linear_fidelity]
    rows = np.column_stack([*figures, curves.interval, curves.rank, errors]).tolist()
    points = [
        Point(*row)._replace(flagged=end.flagged or not ok)
        for row, ok in zip(rows, curves.converged, strict=True)
    ]
    # The plan may be another of the same size, and errors sent with the samples are not in the record.
    if not (
        np.allclose(points[-1][1:3], end[1:3], rtol=0, atol=2e-3, equal_nan=True)
        and np.allclose(points[-1][3:8], end[3:8], rtol=1e-4, equal_nan=True)
    ):
        return Retraced([], "Not retraced: --plan and the record give another result", status)
    return Retraced(
        [*points[:-1], end], f"shot {printable(final['shot'], 20)}, retraced from its record", status
    )
