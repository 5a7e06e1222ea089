"""A qutrit whose operators depend on a drifting setting, a tracker for it, and a service without sockets."""

import threading
import time
from contextlib import ExitStack, contextmanager

import numpy as np
import zmq
from scipy.optimize import minimize_scalar

from streamqt import Plan
from streamqt.estimation.record_fit import fit_record
from streamqt.estimation.tracked import Fitted, TrackedShot
from streamqt.simulation import simulate_record
from streamqt.states import random_pure_state
from streamqt.stream.engine.settings import Settings
from streamqt.stream.service.outlet import Outlet
from streamqt.stream.service.publisher import Publisher
from streamqt.stream.service.service import Options, Service
from streamqt.stream.wire.messages import decode, encode
from tests.stream.desk import batch
from tests.stream.rig import PATIENCE_S, random_plan

RHO, SIGMA = random_pure_state(3, 1), 0.02
_AT_ZERO = random_plan().operators
# The first half of the record cannot tell this setting from a smaller signal, as of a poorer state.
_SLOPE = np.concatenate([-_AT_ZERO[:100], random_plan(seed=1).operators[100:]])
_SLOPE[:100] -= np.trace(_SLOPE[:100], axis1=1, axis2=2)[:, None, None] * np.eye(3) / 3


def plan_at(x):
    return Plan(_AT_ZERO + x * _SLOPE)


NOMINAL = plan_at(0.0)


def record_at(x, seed=0, rho=RHO):
    return simulate_record(plan_at(x), rho, SIGMA, seed=seed)


class ToyTracker:
    """It waits while `go` is clear. It fails beyond x = 0.5, and raises on a record of zeros."""

    def __init__(self, drift=0.05):
        self.plan, self.drifts, self.resumed = NOMINAL, {"x": drift, "blind": 1.0}, None
        self.go = threading.Event()
        self.go.set()

    def track(self, values, sigma=None):
        assert self.go.wait(PATIENCE_S)
        if not values.any():
            raise ValueError("no signal")
        values = np.pad(values, (0, 200 - len(values)), constant_values=np.nan)
        there = np.isfinite(values)

        def state(x):
            return batch(plan_at(x).operators[there], values[there])

        x = minimize_scalar(
            lambda x: np.nansum((values - plan_at(x).signal(state(x))) ** 2), (0, 0.1), tol=1e-5
        ).x
        if abs(x) > 0.5:
            fit = fit_record(self.plan, values, sigma)
            return TrackedShot(fit.evidence, {"x": Fitted(x, np.inf)}, (), "x is out of range", fit.curve)
        self.plan, slope = plan_at(x), Plan(_SLOPE).signal(state(x))
        fit = fit_record(self.plan, values, sigma, slope[:, None], np.array([np.inf]))
        parameters = {"x": Fitted(x, float(fit.covariance[0, 0]) ** 0.5), "blind": Fitted(7.0, 1.0)}
        return TrackedShot(fit.evidence, parameters, ("blind",) * bool(there.sum() < 200), None, fit.curve)

    def prepare(self):
        pass

    def resume(self, settings):
        self.plan, self.resumed = plan_at(settings["x"]), settings

    def drift_shapes(self, rho):
        return np.outer(3 * self.drifts["x"] * Plan(_SLOPE).signal(rho), [1, -1, 0, 0])


class Bench:
    """Drives a service as the server's loop would, and keeps all that it publishes."""

    def __init__(self, service, frames):
        self.service, self._frames = service, frames

    def send(self, values, shot=0, chunk=200, first=0, **fields):
        for start in range(first, len(values), chunk):
            place = {"source": "a", "shot": shot, "start": start, "values": values[start : start + chunk]}
            self.frame(encode("samples", place | fields))

    def frame(self, frame):
        with self.service.turn():
            self.service.take(frame, time.perf_counter())
            self.service.evaluate()

    def published(self, topic, **wanted):
        found = [decode(frame)[1] for frame in self._frames.copy() if frame.startswith(topic.encode())]
        return [
            fields for fields in found if all(fields.get(name) == value for name, value in wanted.items())
        ]

    def until(self, condition):
        deadline = time.perf_counter() + PATIENCE_S
        while not (found := condition()):
            assert time.perf_counter() < deadline, self.published("event")
            with self.service.lock:
                self.service.tick(time.perf_counter(), False)
            time.sleep(0.002)
        return found

    def wait(self, topic, **wanted):
        return self.until(lambda: self.published(topic, **wanted))[-1]

    def final(self, shot):
        return self.wait("physical", shot=shot, final=True)

    def verdicts(self):
        return [(event["verdict"], event["position"]) for event in self.published("event", kind="verdict")]

    def status(self):
        return self.service.quick_status().fields


@contextmanager
def benched(tracker=None, plan=NOMINAL, options=None, subscribed=(), on_event=lambda _: None, **settings):
    with ExitStack() as stack:
        publisher, frames = (
            Publisher(stack.enter_context(stack.enter_context(zmq.Context()).socket(zmq.XPUB))),
            [],
        )
        publisher.send = frames.append
        publisher.subscribers.update(subscribed)
        settings = Settings(**{"dim": getattr(plan, "dim", None), "sigma": SIGMA, **settings})
        service = Service(
            plan,
            settings,
            Options(**{"shot_timeout_s": 1e9, **(options or {})}),
            Outlet(publisher, on_event),
            tracker,
        )
        stack.callback(service.close, PATIENCE_S)
        yield (bench := Bench(service, frames))
    assert not (errors := bench.published("event", kind="error")), errors
