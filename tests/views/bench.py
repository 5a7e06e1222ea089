"""The service's own engine behind a hand-turned clock, for testing views without sockets or waiting."""

import io

from rich.console import Console

from streamqt.stream.engine.engine import Engine
from streamqt.stream.engine.settings import Settings
from streamqt.stream.engine.status import status
from streamqt.stream.wire.messages import decode, encode
from streamqt.views.live.dashboard.board import Board
from streamqt.views.live.terminal import Monitor
from tests.stream import drifting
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

    def report(self, report):
        self.publish(report.topic, **report.fields)

    def heartbeat(self, after_s=0.0, **load):
        self.now += after_s
        self.report(status(self.engine, uptime_s=self.now, **load))

    def send(self, values, shot=0, start=0, solve=True, course=False):
        engine = self.engine
        engine.receive(
            encode("samples", {"source": self.source, "shot": shot, "start": start, "values": values})
        )
        engine.evaluate()
        job = engine.jobs.pop() if engine.jobs else engine.running_job(0.0)
        reports = engine.outbox.copy()
        engine.outbox.clear()
        if job and solve:
            physical = engine.solved(job, job.solve())
            reports += [physical, job.record(physical.fields["rho"])]
            if course:
                reports.append(job.convergence(job.trace()))
        for report in reports:
            self.report(report)

    def shot(self, number, after_s=0.0, course=False, **noise):
        self.heartbeat(after_s)
        self.send(record(self.plan, seed=number, **noise), number, course=course)
        self.heartbeat()

    def page(self, **query):
        return self.board.state(query)

    def frame(self):
        lines = self.console.render_lines(self.monitor.frame(), pad=False)
        return "\n".join("".join(segment.text for segment in line) for line in lines)


def tracked(records, **settings):
    """A bench that has heard a tracking service fit these records, a second apart."""
    bench = Bench(drifting.NOMINAL, target=None)
    with drifting.benched(drifting.ToyTracker(), target=drifting.RHO, **settings) as service:
        for shot, values in enumerate(records):
            bench.now += 1
            service.send(values, shot)
            if len(values) < len(drifting.NOMINAL):
                service.frame(encode("end", {"source": "a", "shot": shot, "count": len(values)}))
            final = service.final(shot)
            bench.publish("status", **service.status() | {"service": bench.service, "time": 1e9 + bench.now})
            bench.publish("physical", **final | {"service": bench.service, "time": 1e9 + bench.now})
        service.send(records[0][:100], len(records), chunk=100)
        bench.running = service.wait("linear", shot=len(records)) | {"service": bench.service}
    return bench
