"""A model's settings as they might move within a shot and between shots, and plans to simulate them from."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from itertools import count, repeat

import numpy as np
from numpy.polynomial.legendre import legfit

from streamqt.errors import InputError
from streamqt.models.evaluator import Evaluator
from streamqt.models.model import Model
from streamqt.models.terms import GAIN
from streamqt.plan import Plan
from streamqt.states import Seed

# A rough apparatus, in units of what the model expects of each field. For caesium the bias then settles by
# 40 Hz, ripples by 20, 8 and 3 Hz, varies by 20 Hz over the atoms and jitters by 15 Hz.
_SETTLING, _RIPPLE, _DROOP, _SPREAD, _JITTER = 0.8, np.array([0.4, 0.16, 0.06]), 1.0, 0.4, 0.3
_MAINS_HZ, _FALLING = 60.0 * np.array([1, 3, 5]), 0.03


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
    values = np.array([model.settings[name] for name in drifts])
    slopes = rng.choice([-ramp, ramp], len(drifts))
    low, high = np.transpose([model.limits.get(name, (-math.inf, math.inf)) for name in drifts])
    moved = (values + sizes * (slopes * shot + jitter * rng.standard_normal(len(sizes))) for shot in count())
    return (dict(zip(drifts, each.clip(low, high).tolist(), strict=True)) for each in moved)


def rough_settings(model: Model, size: float = 1.0, seed: Seed = None) -> Iterator[dict[str, float]]:
    """The settings and terms of shot after shot of a rough apparatus, without end.

    Its fields settle, carry mains ripple and vary over the atoms, its drives droop, its levels are shifted,
    and atoms leave the probe. The apparatus is always the same one, so that a calibration of it holds: `seed`
    draws only what changes from shot to shot.
    """
    terms, rng, fixed = model.terms, np.random.default_rng(seed), np.random.default_rng(0)
    tops = {term.setting: term.order for term in terms.values() if term.kind == "varies"}
    if not tops:
        raise InputError("only an experiment, or a Model.from_master_equation, has fields that can be rough")
    late, own = np.linspace(0, 1, 101), dict.fromkeys(terms, 0.0) | dict(model.settings)
    for name, term in terms.items():
        if term.kind == "spread":
            own[name] += (size * _SPREAD) ** 2 * term.width
        elif term.kind == "offset":
            own[name] += size * _SPREAD * term.width * fixed.standard_normal()

    def shot(drifted: Mapping[str, float]) -> dict[str, float]:
        values = own | {name: own[name] + x - model.settings[name] for name, x in drifted.items()}
        for setting, top in tops.items():
            usual = 2 * size * terms[f"{setting}.t1"].width
            if setting == GAIN:
                curve = -size * _FALLING * late**2
            elif top > 4:  # Only a field that mains can reach has so many orders.
                phases = np.outer(model.span_s * late, _MAINS_HZ) + rng.random(len(_MAINS_HZ))
                curve = usual * (_SETTLING * np.exp(-late / 0.75) + np.sin(2 * np.pi * phases) @ _RIPPLE)
            else:
                curve = -usual * _DROOP * late * math.copysign(1, own[setting])
            for order, amount in enumerate(legfit(2 * late - 1, curve, top).tolist()):
                if (name := f"{setting}.t{order}" if order else setting) in values:
                    values[name] += amount
        return {name: value for name, value in values.items() if value != model.settings.get(name, 0.0)}

    jitters = drifting_settings(model, size * _JITTER, 0.0, rng) if any(model.drifts.values()) else repeat({})
    return map(shot, jitters)


def simulated_plan(evaluator: Evaluator, values: Mapping[str, float], rho: np.ndarray) -> Plan:
    """A plan at these values that is right for ρ, if for no other state, which is far quicker to find."""
    if evaluator.exact:
        return evaluator.plan(values, evaluator.rows(values))
    signal = evaluator.signals(values, rho[None])[0]
    rows = np.zeros((len(signal), evaluator.dim**2))
    rows[:, -1] = signal * math.sqrt(evaluator.dim)
    return evaluator.plan(values, rows)
