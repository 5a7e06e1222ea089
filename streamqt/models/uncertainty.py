"""A calibrated model's errors, handed on to its plan so that shots which are not tracked carry them too."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from streamqt.models.evaluator import ModelError, refused
from streamqt.plan import Plan
from streamqt.plan.sensitivity import Response, Sensitivity

if TYPE_CHECKING:
    from streamqt.models.model import Model


def _changes(model: Model, plan: Plan, errors: dict[str, float]) -> Iterator[np.ndarray]:
    """(N, d²) volts: how the recorded operators change when each of these rises by its error."""
    evaluator, trace = model.evaluator(), np.eye(1, plan.dim**2, plan.dim**2 - 1) * math.sqrt(plan.dim)

    def recorded(values: dict[str, float]) -> np.ndarray:
        # An offset is measured like the identity. A sample that a new time origin drops has not changed.
        layout = evaluator.layout(values)
        rows = layout.recorded(evaluator.rows(values)) + layout.offsets[:, None] * trace
        return np.where(layout.active[:, None], rows, np.nan)

    here = recorded({})
    for name, error in errors.items():
        if name == "detector.gain":
            yield plan.recorded(plan.coordinates) * (error / plan.detector.gain)
        elif name == "detector.offset":
            yield np.full((len(plan), 1), error) * trace
        elif name not in evaluator.own:  # It acts through the settings that it is correlated with.
            yield np.zeros_like(here)
        else:
            own = evaluator.own[name]
            sign = 1 if own + error <= model.limits.get(name, (0, math.inf))[1] else -1
            try:
                moved = recorded({name: own + sign * error})
            except ModelError as fault:
                if not refused(fault):
                    raise
                sign, moved = -sign, recorded({name: own - sign * error})
            yield sign * np.nan_to_num(moved - here)


def with_errors(model: Model, plan: Plan) -> Plan:
    """The model's own plan, with the errors in its `uncertainty`. Their tables are made on first use."""
    names, covariance = model.covariance()
    sizes = np.sqrt(covariance.diagonal())
    if not (sizes > 0).any():
        return plan
    # Not at the top, since a model that is only solved needs no estimator.
    from streamqt.estimation.budget import independent_errors
    from streamqt.estimation.sensitivity import responses

    independent, root = independent_errors(names, covariance)
    errors = {name: float(size) for name, size in zip(names, sizes, strict=True) if size > 0}
    mixing = root[sizes > 0] / sizes[sizes > 0, None]

    @cache
    def tables() -> list[Response]:
        found = responses(plan, _changes(model, plan, errors), mixing)
        return [each._replace(lacking=errors.get("signal", 0.0)) for each in found]

    return plan.with_sensitivity(
        [Sensitivity(independent, lambda part=part: tables()[part]) for part in range(len(plan.parts))]  # type: ignore[misc]
    )
