"""A small system that is quick to estimate: spins 1 and 1/2, measured with random operators."""

import numpy as np

from streamqt import Estimator, Plan
from streamqt.simulation import simulate_record
from streamqt.states import density_matrix, random_pure_state

LABELS = ["|1,1⟩", "|1,0⟩", "|1,-1⟩", "|1/2,1/2⟩", "|1/2,-1/2⟩"]
STATE = density_matrix(random_pure_state(5, 3))
SIGMA = 0.05


def small_plan(samples=400, labels=LABELS, **details):
    real, imaginary = np.random.default_rng(0).standard_normal((2, samples, 5, 5))
    matrices = real + 1j * imaginary
    observables = {"P1": np.diag([1.0, 1, 1, 0, 0])}
    operators = (matrices + matrices.conj().swapaxes(1, 2)) / 2
    return Plan(operators, 1e5, labels=labels, observables=observables, **details)


def iq_plan():
    """Two parts at different rates, with complex samples."""
    real, imaginary = np.random.default_rng(1).standard_normal((2, 250, 5, 5))
    operators = real + 1j * imaginary
    return Plan.join([Plan(operators[:150], 1e5, iq=True), Plan(operators[150:], 1e3, iq=True)])


def record(plan, seed=1, sigma=SIGMA, **drifts):
    return simulate_record(plan, STATE, sigma, seed=seed, **drifts)


def estimator(plan, values, sigma=SIGMA):
    made = Estimator(plan, sigma)
    made.update(values)
    return made
