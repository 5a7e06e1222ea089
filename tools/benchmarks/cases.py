"""The plans and simulated records that all benchmarks share."""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm

from streamqt import Detector, Plan
from streamqt.cesium import LightShift, RfMicrowave
from streamqt.simulation import noise_sigma, simulate_record
from streamqt.states import random_pure_state, spin_matrices

SNR = 10
RECORDS = 7
_HUM, _AR = {"interference_hz": [50, 150]}, {"noise_ar": [0.6, -0.2]}
# Each kind of record: its detector's settings, and what else it has.
KINDS: dict[str, tuple[dict[str, Any], str]] = {
    "a baseline": ({"baseline_order": 1}, ""),
    "hum": (_HUM, ""),
    "8 nuisances": ({}, "nuisances"),
    "AR noise": (_AR, ""),
    "IQ samples": ({}, "iq"),
    "joined parts": ({}, "parts"),
    "all six at once": ({"baseline_order": 1, **_HUM, **_AR}, "nuisances iq parts"),
    "a band-pass": ({"bandpass_hz": [6e3, 80e3]}, ""),
    "clipping": ({}, "clip"),
    "`gain_spread`": ({"gain_spread": 0.05}, ""),
}


class Case(NamedTuple):
    """Records of Haar-random pure states at one σ, which gives them a mean snr of 10."""

    plan: Plan
    sigma: float
    states: list[np.ndarray]
    records: list[np.ndarray]


def driven_top(dim: int, samples: int) -> Plan:
    """A large spin under a nonlinear shift and a field that turns at random every ten samples."""
    x, y, z = spin_matrices((dim - 1) / 2)
    unitary, operators = np.eye(dim), []
    for angle in np.random.default_rng(0).uniform(0, 2 * np.pi, samples // 10):
        step = expm(-0.2j * (np.cos(angle) * x + np.sin(angle) * y + 2 * x @ x / dim))
        for _ in range(10):
            operators.append(unitary.conj().T @ z @ unitary)
            unitary = step @ unitary
    return Plan(operators)


@cache
def case(name: str = "d=16") -> Case:
    plan = {
        "d=16": lambda: RfMicrowave(seed=1).plan(),
        "d=16, 20 ms": lambda: RfMicrowave(seed=1, duration_s=20e-3).plan(),
        "d=7": lambda: LightShift(seed=1).plan(),
        "d=32": lambda: driven_top(32, 8000),
    }[name]()
    rng = np.random.default_rng(0)
    states = [random_pure_state(plan.dim, rng) for _ in range(RECORDS)]
    sigma = float(np.mean([noise_sigma(plan, rho, SNR) for rho in states]))
    return Case(plan, sigma, states, [simulate_record(plan, rho, sigma, seed=rng) for rho in states])


def kind(name: str) -> Case:
    """The case at d=16 as one of the `KINDS`. A twentieth of a clipping record clips."""
    (settings, more), plain = KINDS[name], case()
    rows, rng, iq = plain.plan.coordinates, np.random.default_rng(0), "iq" in more
    if iq:
        rows = rows + 1j * RfMicrowave(seed=2).plan().coordinates
    if "clip" in more:
        settings = {"clip": np.quantile(plain.records[0], [0.025, 0.975])}
    parts = []
    for own in np.split(rows, 2 if "parts" in more else 1):
        lines = np.cos(np.outer(np.arange(len(own)), rng.uniform(0, 3, 8))) if "nuisances" in more else None
        parts.append(Plan.from_coordinates(own, detector=Detector(**settings), iq=iq, nuisance=lines))
    plan = Plan.join(parts)
    records = [simulate_record(plan, plain.states[0], plain.sigma, seed=rng)]
    return Case(plan, plain.sigma, plain.states, records)
