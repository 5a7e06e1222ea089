"""The service's own engine behind a hand-turned clock, for testing views without sockets or waiting."""

import io

from rich.console import Console

from streamqt.stream.engine.engine import Engine
from streamqt.stream.engine.reports import Load
from streamqt.stream.engine.settings import Settings
from streamqt.stream.wire.messages import decode, encode
from streamqt.views.live.dashboard.board import Board
from streamqt.views.live.terminal import Monitor
from tests.views.systems import SIGMA, STATE, record, small_plan

PLAN = small_plan()


class Screen(io.TextIOWrapper):
    """A terminal that keeps what is written to it, and fails on what its encoding cannot hold."""

    def __init__(self, encoding="utf-8", terminal=True):
        super().__init__(io.BytesIO(), encoding=encoding, write_through=True)
        self.isatty = lambda: terminal

    def text(self):
        return self.buffer.getvalue().decode(self.encoding)


class Bench:
    """Passes an engine's output to a dashboard's `board` and a terminal's `monitor`."""

    def __init__(self, plan=PLAN, screen=None, legacy_windows=False, own_plan=None, **settings):
        self.now = 0.0
        self.plan = plan
        self.screen = screen or Screen()
        self.console = Console(
            file=self.screen, width=80, height=24, legacy_windows=legacy_windows, _environ={"TERM": "xterm"}
        )
        self.board = Board("tcp://127.0.0.1:1", plan=own_plan, clock=lambda: self.now)
        self.monitor = Monitor("tcp://127.0.0.1:1", console=self.console, clock=lambda: self.now)
        self.last = {}
        self.restart("first", **settings)

    def restart(self, service, **settings):
        self.service = service
        self.engine = Engine(self.plan, Settings(**{"sigma": SIGMA, "target": STATE, **settings}))

    def publish(self, topic, **fields):
        frame = encode(topic, {"service": self.service, "time": 1e9 + self.now, **fields})
        self.last[topic] = decode(frame)[1]
        self.board.feed(*decode(frame))
        self.monitor.feed(*decode(frame))

    def heartbeat(self, after_s=0.0, **fields):
        self.now += after_s
        self.publish("status", **self.engine.status(Load(uptime_s=self.now)).fields() | fields)

    def send(self, values, shot=0, start=0, solve=True):
        engine = self.engine
        engine.receive(encode("samples", {"source": "s", "shot": shot, "start": start, "values": values}))
        engine.look()
        job = engine.jobs.pop() if engine.jobs else engine.running_job(0.0)
        reports = engine.outbox.copy()
        engine.outbox.clear()
        if job and solve:
            physical = engine.solved(job, job.solve()[1])
            reports += [physical, job.record(physical.rho)]
        for report in reports:
            self.publish(report.topic, **report.fields())

    def shot(self, number, after_s=0.0, **noise):
        self.heartbeat(after_s)
        self.send(record(self.plan, seed=number, **noise), number)
        self.heartbeat()

    def page(self, **query):
        return self.board.state(query)

    def frame(self):
        lines = self.console.render_lines(self.monitor.frame(), pad=False)
        return "\n".join("".join(segment.text for segment in line) for line in lines)
