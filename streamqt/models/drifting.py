"""A model's settings as they might move from shot to shot, and plans from which to simulate those shots."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from itertools import count

import numpy as np

from streamqt.errors import InputError
from streamqt.models.model import Model
from streamqt.plan import Plan
from streamqt.states import Seed


def drifting_settings(
    model: Model, jitter: float = 1.0, ramp: float = 0.0, seed: Seed = None
) -> Iterator[dict[str, float]]:
    """The drifting settings of shot after shot, without end. Both sizes are in units of each one's drift.

    jitter: the rms of independent changes. ramp: a steady change in each shot, up or down by chance.
    """
    drifts = {name: drift for name, drift in model.drifts.items() if drift}
    if not drifts:
        raise InputError("no setting of this model has a drift, so none can jitter")
    rng, sizes = np.random.default_rng(seed), np.array(list(drifts.values()))
    values, slopes = (
        np.array([model.settings[name] for name in drifts]),
        rng.choice([-ramp, ramp], len(drifts)),
    )
    low, high = np.transpose([model.limits.get(name, (-math.inf, math.inf)) for name in drifts])
    moved = (values + sizes * (slopes * shot + jitter * rng.standard_normal(len(sizes))) for shot in count())
    return (dict(zip(drifts, each.clip(low, high).tolist(), strict=True)) for each in moved)


def plan_for_state(model: Model, settings: Mapping[str, float], rho: np.ndarray, nominal: Plan) -> Plan:
    """A plan at these settings that is right for ρ, if for no other state. `nominal` is the model's own.

    A built-in model solves its full master equation for one state far sooner than for all of them.
    """
    moved = model.changed(**settings)
    if not hasattr(moved, "signal"):
        return moved.plan()
    rows = np.zeros(nominal.coordinates.shape)
    rows[:, -1] = moved.signal(rho) * math.sqrt(nominal.dim)
    return nominal.with_coordinates(rows, moved.settings["time_origin_s"])
