"""An engine with no sockets, and the slow twin that its estimates are checked against."""

import numpy as np

from streamqt.stream.engine.engine import Engine
from streamqt.stream.engine.reports import Report
from streamqt.stream.engine.settings import Settings
from streamqt.stream.wire.messages import decode, encode
from tests.stream.rig import unaccounted


def batch(operators, values, sigma=1.0):
    """The weighted least-squares state of unit trace nearest to I/d, by NumPy alone."""
    dim = operators.shape[-1]
    traces = np.trace(operators, axis1=1, axis2=2).real / dim
    traceless = (operators - traces[:, None, None] * np.eye(dim)).reshape(len(operators), -1)
    weights = np.broadcast_to(1 / np.asarray(sigma), len(values))
    rows = np.hstack([traceless.real, traceless.imag]) * weights[:, None]
    parts = np.linalg.lstsq(rows, (values - traces) * weights, rcond=1e-8)[0].reshape(2, dim, dim)
    return np.eye(dim) / dim + parts[0] + 1j * parts[1]


def random_operators(count, dim, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, count, dim, dim))
    matrices = real + 1j * imaginary
    return matrices + matrices.conj().swapaxes(1, 2)


def received(report):
    """A report as a subscriber gets it."""
    return decode(encode(report.topic, report.fields))[1]


class Desk:
    """Sends frames to an engine, looks after each, and checks that the counters add up."""

    def __init__(self, plan=None, **settings):
        self.engine = Engine(plan, Settings(dim=getattr(plan, "dim", None), **settings))

    def frame(self, frame, now=0.0):
        self.engine.receive(frame, now)
        self.engine.evaluate()
        assert unaccounted(self.counters) == 0
        assert not (errors := [each for each in self.engine.outbox if each.fields.get("kind") == "error"]), (
            errors
        )

    def send(self, topic, now=0.0, **fields):
        self.frame(encode(topic, {"source": "a", "shot": 0, **fields}), now)

    def chunks(self, values, starts=None, chunk=20, **fields):
        for start in range(0, len(values), chunk) if starts is None else starts:
            self.send("samples", start=start, values=values[start : start + chunk], **fields)

    def expire(self, now, timeout_s=10.0, behind=False):
        for key, ended in self.engine.intake.overdue(now, timeout_s, behind):
            self.engine.finish(key, ended, now)
        assert unaccounted(self.counters) == 0

    def _published(self, topic):
        return [received(report) for report in self.engine.outbox if report.topic == topic]

    @property
    def counters(self):
        return self.engine.counters()

    @property
    def linears(self):
        return self._published("linear")

    @property
    def finals(self):
        return [fields for fields in self.linears if fields["final"]]

    def events(self, kind=None):
        events = self._published("event")
        return [event for event in events if kind in (None, event["kind"])]

    def physical(self):
        return received(Report("physical", self.engine.jobs[-1].solve().fields))
