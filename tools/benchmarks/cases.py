"""The plans and simulated records that all benchmarks share."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from streamqt import Plan
from streamqt.cesium import LightShift, RfMicrowave
from streamqt.simulation import noise_sigma, simulate_record
from streamqt.states import random_pure_state, spin_matrices

SNR = 10
RECORDS = 7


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
