"""The service's own engine behind a hand-turned clock, for testing views without sockets or waiting."""

import io
import math

import numpy as np
from rich.console import Console
from scipy.linalg import expm

from streamqt import Plan
from streamqt.process import standard_inputs
from streamqt.simulation import simulate_record
from streamqt.states import density_matrix, random_pure_state
from streamqt.stream.engine.engine import Engine
from streamqt.stream.engine.settings import Settings
from streamqt.stream.engine.status import status
from streamqt.stream.wire.messages import decode, encode
from streamqt.views.live.dashboard.board import Board
from streamqt.views.live.terminal import Monitor
from tests.stream import drifting
from tests.stream.rig import random_plan
from tests.views.systems import SIGMA, STATE, record, small_plan

PLAN = small_plan()
KET = np.diag([1.0, 0, 0, 0, 0])


class Screen(io.TextIOWrapper):
    """A terminal that keeps what is written to it, and fails on what its encoding cannot hold."""

    def __init__(self, encoding="utf-8", terminal=True):
        super().__init__(io.BytesIO(), encoding=encoding, write_through=True)
        self.isatty = lambda: terminal

    def text(self):
        return self.buffer.getvalue().decode(self.encoding)


class Bench:
    """Passes an engine's output to a dashboard's `board` and a terminal's `monitor`."""

    def __init__(self, plan=PLAN, screen=None, legacy_windows=False, **settings):
        self.now = 0.0
        self.plan = plan
        self.screen = screen or Screen()
        self.console = Console(
            file=self.screen, width=80, height=24, legacy_windows=legacy_windows, _environ={"TERM": "xterm"}
        )
        self.board = Board("tcp://127.0.0.1:1", clock=lambda: self.now)
        self.monitor = Monitor("tcp://127.0.0.1:1", console=self.console, clock=lambda: self.now)
        self.last, self.source = {}, "s"
        self.restart("first", **settings)

    def restart(self, service, **settings):
        self.service = service
        self.engine = Engine(self.plan, Settings(**{"sigma": SIGMA, "target": STATE, **settings}))

    def publish(self, topic, **fields):
        frame = encode(topic, {"service": self.service, "time": 1e9 + self.now, **fields})
        self.last[topic] = decode(frame)[1]
        self.board.feed(*decode(frame))
        self.monitor.feed(*decode(frame))

    def relay(self, topic, fields):
        """Pass on a real service's message, as if it had come now."""
        self.publish(topic, **fields | {"service": self.service, "time": 1e9 + self.now})

    def report(self, report):
        self.publish(report.topic, **report.fields)

    def heartbeat(self, after_s=0.0, **load):
        self.now += after_s
        self.report(status(self.engine, uptime_s=self.now, **load))

    def send(self, values, shot=0, start=0, solve=True, convergence=False, **fields):
        engine = self.engine
        engine.receive(
            encode(
                "samples", {"source": self.source, "shot": shot, "start": start, "values": values, **fields}
            )
        )
        engine.evaluate()
        job = engine.jobs.pop() if engine.jobs else engine.running_job(0.0)
        reports = engine.outbox.copy()
        engine.outbox.clear()
        if job and solve:
            physical = engine.solved(job, job.solve())
            reports += [physical, job.record(physical.fields["rho"])]
            if convergence:
                reports.append(job.convergence(job.trace()))
        for report in reports:
            self.report(report)

    def shot(self, number, after_s=0.0, convergence=False, **noise):
        self.heartbeat(after_s)
        self.send(record(self.plan, seed=number, **noise), number, convergence=convergence)
        self.heartbeat()

    def scan(self, values, repeats=1, tag="angle"):
        """Shots of cos θ|0⟩ + sin θ|1⟩, tagged with each value. θ is the value, or for text its place."""
        self.heartbeat()
        for _ in range(repeats):
            for place, value in enumerate(values):
                angle, shot = 0.3 * place if isinstance(value, str) else value, self.engine.finished
                ket = np.array([math.cos(angle), math.sin(angle), 0, 0, 0])
                self.send(
                    simulate_record(self.plan, ket, SIGMA, seed=shot), shot, tags={tag: value, "run": 7}
                )
        self.heartbeat()

    def page(self, **query):
        return self.board.state(query)

    def frame(self):
        lines = self.console.render_lines(self.monitor.frame(), pad=False)
        return "\n".join("".join(segment.text for segment in line) for line in lines)


def caesium(**settings):
    """A bench for sixteen levels with caesium's labels and random operators, and its state."""
    labels = [f"|{spin},{m}⟩" for spin in (4, 3) for m in range(spin, -spin - 1, -1)]
    plan, state = random_plan(16, 400, labels=labels), random_pure_state(16, 1)
    return Bench(plan, target=density_matrix(state), target_name="squeezed-cat", **settings), state


def gated(angle, rounds=3):
    """A bench that has heard a service measure a qubit's X gate, which turns too far by `angle`."""
    paulis = {"X": [[0, 1], [1, 0]], "Y": [[0, -1j], [1j, 0]], "Z": [[1, 0], [0, -1]]}
    plan, gate = Plan(list(paulis.values()) * 20, observables=paulis), np.array(paulis["X"])
    bench, actual = Bench(plan, target=None), expm(-0.5j * angle * gate) @ gate
    with drifting.benched(None, plan, gate=gate) as service:
        for shot, ket in enumerate(list(standard_inputs(2)) * rounds):
            service.send(simulate_record(plan, actual @ ket, drifting.SIGMA, seed=shot), shot, prepared=ket)
            final = service.final(shot)
        service.wait("process", physical_shots=shot + 1)
        bench.relay("status", service.status())
        bench.relay("physical", final)
        for process in service.published("process"):
            bench.relay("process", process)
    return bench


def tracked(records, tracker=None, **settings):
    """A bench that has heard a tracking service fit these records, a second apart."""
    bench = Bench(drifting.NOMINAL, target=None)
    with drifting.benched(tracker or drifting.ToyTracker(), target=drifting.RHO, **settings) as service:
        for shot, values in enumerate(records):
            bench.now += 1
            service.send(values, shot)
            if len(values) < len(drifting.NOMINAL):
                service.frame(encode("end", {"source": "a", "shot": shot, "count": len(values)}))
            final = service.final(shot)
            bench.relay("status", service.status())
            bench.relay("physical", final)
        service.send(records[0][:100], len(records), chunk=100)
        bench.running = service.wait("linear", shot=len(records)) | {"service": bench.service}
    return bench
