"""A simulated experiment behind a real service: a spin 1 tipped by `angle`."""

from contextlib import contextmanager
from itertools import count

import numpy as np

from streamqt.simulation import simulate_record
from streamqt.states import coherent_state, spin_matrices
from tests.stream.rig import Service, random_plan

PLAN = random_plan(observables={"Fz": spin_matrices(1)[2]})
ANGLES = [0.0, 1.0, 2.0]
SIGMA = 0.01


def state(angle):
    """Complex and asymmetric, so that a transposed ρ would show."""
    ket = coherent_state(1, angle, 0.7).ravel()
    return np.outer(ket, ket.conj())


def overlap(angle):
    """Fidelity of that state to m = 1."""
    return np.cos(np.asarray(angle) / 2) ** 4


class Lab:
    def __init__(self, service):
        self.service = service
        self.producer = service.producer()
        self.angle = 0.0
        self._shots = count()

    def fire(self, sigma=SIGMA):
        shot = next(self._shots)
        self.producer.send_shot(simulate_record(PLAN, state(self.angle), sigma, seed=shot), shot=shot)
        return shot


@contextmanager
def running_lab():
    with Service(PLAN, "--sigma", SIGMA, "--target", "basis:0") as service:
        service.client.set_watch(["Fz"])
        yield Lab(service)
