"""Every kind of record, as a small model with one drifting setting, and shots of it."""

import numpy as np

from streamqt import Detector, Model, Plan
from streamqt.simulation import simulate_record

SIGMA, RATE_HZ, SAMPLES, FIELD_HZ, DRIFT_HZ = 0.03, 240.0, 240, 11.0, 0.02
TARGET = np.array([0.6, 0.64j, -0.48])
RHO = 0.94 * np.outer(TARGET, TARGET.conj()) + 0.02 * np.eye(3)
TIMES = np.arange(SAMPLES) / RATE_HZ
_RAW = np.random.default_rng(5).normal(size=(6, 3, 3, 2)) @ [1, 1j] / 4
_LINES = np.exp(2j * np.pi * np.outer(TIMES, [47.3, 51.1]))


def _part(field_hz, iq=False, nuisance=None, swap=False, **detector):
    """A spin 1 that precesses while the probe changes slowly. The trace of its operators shows the gain."""
    weights = np.cos(2 * np.pi * np.outer(TIMES, [0, 1.3, 2.9, 4.7, 6.1, 8.3]))
    probes = np.tensordot(weights, _RAW[::-1] if swap else _RAW, 1)
    turns = np.exp(2j * np.pi * field_hz * np.outer(TIMES, [1, 0, -1]))
    operators = turns[:, :, None] * probes * turns[:, None, :].conj()
    operators = operators if iq else (operators + operators.conj().swapaxes(1, 2)) / 2
    operators = operators + 0.4 * np.sin(2 * np.pi * 17 * TIMES)[:, None, None] * np.eye(3)
    return Plan(operators, RATE_HZ, iq=iq, nuisance=nuisance, detector=Detector(**detector))


KINDS = {
    "plain": _part,
    "baseline": lambda hz: _part(hz, gain=2, offset=0.1, baseline_order=1),
    "hum": lambda hz: _part(hz, interference_hz=[50]),
    "nuisance": lambda hz: _part(hz, nuisance=_LINES.real),
    "coloured": lambda hz: _part(hz, noise_ar=[0.5]),
    "filter": lambda hz: _part(hz, bandpass_hz=(0.5, 60)),
    "clip": lambda hz: _part(hz, clip=(-0.75, 0.75)),
    "gain_spread": lambda hz: _part(hz, gain_spread=0.05),
    "iq": lambda hz: _part(hz, iq=True, nuisance=_LINES),
    "joined": lambda hz: Plan.join([_part(hz), _part(hz, swap=True, gain=0.5, baseline_order=0)]),
    "together": lambda hz: Plan.join(
        [
            _part(hz, iq=True, nuisance=_LINES, noise_ar=[0.3]),
            _part(hz, iq=True, swap=True, interference_hz=[50]),
        ]
    ),
}


def model_of(kind):
    return Model(lambda field_hz: KINDS[kind](field_hz), field_hz=(FIELD_HZ, DRIFT_HZ))


def shots_of(kind, drifting=False):
    """Two good shots, one with 30 NaNs, and one with a disturbance that is no part of the model."""
    model, rng, shots = model_of(kind), np.random.default_rng(1), []
    for _ in range(4):
        plan = model.plan(field_hz=FIELD_HZ + drifting * DRIFT_HZ * rng.normal())
        shots.append(simulate_record(plan, RHO, SIGMA, seed=rng))
    shots[2][100:130] = np.nan
    shots[3][:SAMPLES] += 0.15 * np.sin(2 * np.pi * 37.7 * TIMES**2)
    return np.array(shots)
