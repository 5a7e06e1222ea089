"""A real service in its own process, for tests.

with Service(plan, "--sigma", "0.1") as service:
    subscriber = service.subscriber()
    producer = service.producer()
    producer.send_shot(values)
    estimate = service.client.wait(0, producer.source)
"""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import zmq

from streamqt import Plan
from streamqt.basis import from_coordinates
from streamqt.cli.main import main
from streamqt.stream import Client, Producer, Subscriber
from streamqt.stream.wire.subscriber import TOPICS

# Only a failing test waits this long.
PATIENCE_S = 90
STREAMQT = (sys.executable, "-m", "streamqt")


def random_plan(dim=3, samples=200, seed=0, **details):
    """A small, informationally complete plan."""
    return Plan(from_coordinates(np.random.default_rng(seed).normal(size=(samples, dim * dim))), **details)


def receive(subscriber, topic, **wanted):
    """The next message on `topic` whose fields have these values."""
    deadline = time.perf_counter() + PATIENCE_S
    while message := subscriber.receive(max(deadline - time.perf_counter(), 0)):
        if message[0] == topic and all(message[1].get(name) == value for name, value in wanted.items()):
            return message[1]
        if time.perf_counter() > deadline:
            break
    raise AssertionError(f"no {topic} message with {wanted}")


def run(capsys, *words):
    """A command in this process: (exit code, its JSON lines or else its text, stderr)."""
    code = main(list(map(str, words)))
    out, err = capsys.readouterr()
    return code, [json.loads(line) for line in out.splitlines()] if "--json" in words else out, err


def unaccounted(status):
    parts = ("used", "duplicate", "rejected", "queued", "clipped", "skipped")
    return status["received"] - sum(status[name] for name in parts)


class Service:
    """`plan` is a Plan, a path or None. `command` replaces `python -m streamqt`; `key` is for clients."""

    def __init__(self, plan=None, *options, command=STREAMQT, key=None):
        self._stack = ExitStack()
        self.folder = Path(self._stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        if isinstance(plan, Plan):
            plan.save(self.folder / "plan.npz")
            plan = self.folder / "plan.npz"
        self.plan_path, self.key = plan, key
        self._command, self._options = command, options
        self.input = self.output = self.control = "tcp://127.0.0.1:*"
        self._stack.callback(self.kill)
        try:
            self._start()
        except BaseException:
            self._stack.close()
            raise
        self.client = self._stack.enter_context(Client(self.control, PATIENCE_S, key=key))

    def _start(self):
        words = [*self._command, "serve", *filter(None, [self.plan_path]), *self._options, "--json"]
        words += ["--input", self.input, "--output", self.output, "--control", self.control]
        with open(self.folder / "log", "ab") as log:
            self.process = subprocess.Popen(list(map(str, words)), stdout=subprocess.PIPE, stderr=log)
        line = self.process.stdout.readline()
        assert line, f"the service did not start:\n{self.log}"
        self.input, self.output, self.control = map(json.loads(line).get, ("input", "output", "control"))

    @property
    def log(self):
        return (self.folder / "log").read_text(encoding="utf-8", errors="replace")

    def raw(self, kind, endpoint):
        """A bare ZeroMQ socket, as a client in another language would have."""
        socket = self._stack.enter_context(self._stack.enter_context(zmq.Context()).socket(kind))
        socket.linger, socket.rcvtimeo = 0, 1000 * PATIENCE_S
        socket.connect(endpoint)
        return socket

    def producer(self, **options):
        producer = Producer(self.input, **{"timeout_s": PATIENCE_S, "key": self.key, **options})
        # As after an error, it does not wait for a service that the test may have killed.
        self._stack.callback(producer.__exit__, Exception)
        return producer

    def subscriber(self, topics=TOPICS):
        """A subscriber that has joined, and so misses nothing from now on. It also gets `status`."""
        subscriber = self._stack.enter_context(Subscriber(self.output, [*topics, "status"], key=self.key))
        # Its catch-up comes before that status, and stays in the queue for the test to see.
        backlog = []
        while not backlog or backlog[-1][0] != "status":
            backlog.append(subscriber.receive(PATIENCE_S))
            assert backlog[-1], f"no status from the service:\n{self.log}"
        live = subscriber.receive
        subscriber.receive = lambda timeout_s=None: backlog.pop(0) if backlog else live(timeout_s)
        return subscriber

    def status(self, until=lambda status: True):
        """The status, once it meets a condition."""
        deadline = time.perf_counter() + PATIENCE_S
        while not until(status := self.client.status()):
            assert time.perf_counter() < deadline, status
            time.sleep(0.01)
        return status

    def kill(self):
        """As `kill -9`."""
        self.process.kill()
        self.process.wait()
        self.process.stdout.close()

    def restart(self, *options):
        """Kill the service and start it on the same ports: with the same options, unless others are given."""
        self.kill()
        self._options = options or self._options
        self._start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stack.close()
