"""The engine with its solver, journal and output: all of a service but for reading its sockets."""

from __future__ import annotations

import math
import threading
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streamqt import __version__
from streamqt.estimation.estimator import Estimator
from streamqt.plan import Plan
from streamqt.stream.engine.engine import Engine, Key
from streamqt.stream.engine.judging import verdict_event
from streamqt.stream.engine.reports import Fields, Job, distance, record_fields
from streamqt.stream.engine.results import Results, outdated_fields
from streamqt.stream.engine.settings import Settings
from streamqt.stream.journal import segments
from streamqt.stream.journal.recorder import Recorder
from streamqt.stream.service.publisher import Publisher
from streamqt.stream.service.solver import Solver
from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import VERSION, encode

HEARTBEAT_S = 0.5
_SHOWN_SETTINGS = (
    *("target", "target_name", "sigma", "mode", "forgetting", "method"),
    *("threshold", "precision", "confidence"),
)


@dataclass(frozen=True, kw_only=True)
class Options:
    """How a service runs. The help of `streamqt serve` explains each."""

    journal: str | Path | None = None
    chunk: int = 100
    physical_interval_s: float = 0.05
    shot_timeout_s: float | None = None
    solve_queue: int = 1024
    overload: str = "skip"


def warm_up(plan: Plan | None, settings: Settings, chunk: int) -> None:
    """Factorise the plan and run a shot through a spare engine, so that the first real one is fast."""
    Estimator(plan, settings.sigma, dim=None if plan else 2).prepare(chunk)
    if plan is None:
        return
    engine = Engine(plan, settings)
    volts = plan.readout(np.eye(plan.dim) / plan.dim)
    volts += (settings.sigma or 1e-3 * abs(plan.detector.gain)) * np.random.default_rng(0).normal(
        size=len(plan)
    )
    for index, start in enumerate(range(0, len(plan), chunk)):
        fields = {"source": 0, "shot": 0, "start": start, "values": volts[start : start + chunk]}
        engine.receive(encode("samples", fields))
        # Error bars are cached for each prefix, and the first few dozen prefixes are worth the time.
        if index < 40 and plan.dim <= 16:
            engine.look()
    if settings.solver != "native" or settings.method != "least-squares":
        for job in engine.jobs:
            job.solve()


class Service:
    """Hold `lock` around every call but `publish_record` and `close`."""

    def __init__(
        self,
        plan: Plan | None,
        settings: Settings,
        options: Options,
        publisher: Publisher,
        on_event: Callable[[Fields], None],
    ) -> None:
        self.id = uuid.uuid4().hex[:12]
        self.lock = threading.Lock()
        self.options = options
        self.results = Results()
        self._publisher, self._on_event = publisher, on_event
        self._recorder = Recorder(options.journal, plan, settings, self.results) if options.journal else None
        self.engine = self._recorder.engine if self._recorder else Engine(plan, settings)
        warm_up(self.engine.epoch.plan, self.engine.epoch.settings, options.chunk)
        self._seq: Counter[str] = Counter()
        for topic, fields in self.results.newest_final.items():
            fields["service"], self._seq[topic] = self.id, fields["seq"]
        self._solves = dict.fromkeys(("solves", "solves_skipped", "solves_failed"), 0)
        self._started = now = time.monotonic()
        self._behind_since = math.nan
        self.input_at = -math.inf
        self._running_at = -math.inf
        self._beat = now, 0, 0
        self._rates = {"sample_rate": 0.0, "shot_rate": 0.0, "lag_s": 0.0}
        self._lag_s = 0.0
        self._previous: np.ndarray | None = None
        self._undrawn: tuple[Job, Fields] | None = None
        self._withdrawn_in: int | None = None
        self.patient = options.overload == "wait"
        self._closed = False
        self._outcomes: deque[tuple[Job, Fields | Exception]] = deque()
        self.solver = Solver(self._solved, options.solve_queue)
        with self.lock:
            for shot in self.engine.open.values():
                shot.touched_at = now
            self.engine.jobs += self._recorder.unsolved if self._recorder else []
            self.drain()

    def _stamp(self, topic: str, fields: Fields) -> Fields:
        fields["v"], fields["service"] = VERSION, self.id
        fields["seq"], fields["time"] = self._seq[topic], time.time()
        return fields

    def _publish(self, topic: str, fields: Fields, outdated: set[str] | None = None) -> None:
        self._seq[topic] += 1
        frame = self._publisher.frame(topic, self._stamp(topic, fields))
        if self._recorder and "number" in fields:
            self._recorder.append(segments.RESULT, frame)
            self._recorder.flush()
        self._publisher.send(frame)
        self.results.add(topic, fields, outdated)
        if topic == "event":
            self._on_event(fields)

    def drain(self) -> None:
        """Publish what the engine and the solver have put out, and queue the engine's solves."""
        engine = self.engine
        while engine.outbox or engine.jobs or self._outcomes:
            if engine.outbox:
                self._publish(*engine.outbox.pop(0))
            elif self._outcomes:
                self._report(*self._outcomes.popleft())
            else:
                self._skip(self.solver.submit(engine.jobs.pop(0), make_room=not self.patient))

    def _skip(self, jobs: list[Job]) -> None:
        for job in jobs:
            self._solves["solves_skipped"] += 1
            text = f"the solver is behind, so shot {job.linear['shot']} gets only its linear estimate"
            self._about(job, "overload", text, no_estimate=True)

    def _about(self, job: Job, kind: str, message: str, **fields: object) -> None:
        self.engine.announce(
            kind, message, None, source=job.linear["source"], shot=job.linear["shot"], **fields
        )

    def take(self, frame: bytes, now: float) -> None:
        if self._recorder and len(frame) <= limits.MESSAGE_BYTES:
            self._recorder.append(segments.INPUT, frame)
        self.input_at = now
        self.engine.receive(frame, now)

    def _solved(self, job: Job, outcome: Fields | Exception) -> None:
        self._outcomes.append((job, outcome))
        # With more to solve, waiting for a busy lock would put the solver further behind. The next drain
        # publishes this one, and the last in the queue always waits.
        if self.lock.acquire(blocking=not self.solver.behind):
            try:
                if not self._closed:
                    self.drain()
            finally:
                self.lock.release()

    def _report(self, job: Job, outcome: Fields | Exception) -> None:
        shot, final = job.linear["shot"], job.linear["final"]
        if isinstance(outcome, Exception):
            self._solves["solves_failed"] += final
            text = f"the physical solve of shot {shot} failed: {type(outcome).__name__}: {outcome}"
            self._about(job, "solver", text, failed=True, no_estimate=final)
            return
        outcome["change"], self._previous = distance(outcome["rho"], self._previous), outcome["rho"]
        self._solves["solves"] += final
        settings = self.engine.epoch.settings
        outdated = None if job.settings is settings else outdated_fields(settings.differences(job.settings))
        self._publish("physical", outcome, outdated)
        self._undrawn = job, outcome
        if final:
            self._review(job, outcome)
        if final and not outcome["converged"]:
            self._about(job, "solver", f"the physical solve of shot {shot} did not converge", failed=False)

    def _stands(self, job: Job) -> bool:
        """Whether no later shot or command has changed the verdict of this accumulated shot."""
        epoch, linear = self.engine.epoch, job.linear
        current = linear["epoch"] == epoch.number and job.settings is epoch.settings
        return current and linear.get("verdict", "undecided") == epoch.decision.verdict

    def _review(self, job: Job, physical: Fields) -> None:
        """Announce what the test of positivity adds to the engine's verdicts, which know nothing of it."""
        engine, linear, settings = self.engine, job.linear, job.settings
        verdicts = []
        if physical["misfit"] and not linear["misfit"]:
            engine.counts["misfits"] += 1
            text = (
                f"no physical state explains shot {linear['shot']}, so its estimates and any verdict are "
                "unreliable: check the gain, sigma and the calibration"
            )
            self._about(job, "misfit", text, **{name: physical[name] for name in ("fit_p", "chi2", "dof")})
            if settings.threshold is not None or settings.precision is not None:
                verdicts = ["misfit"]
                self._withdrawn_in = linear["epoch"] if settings.mode == "accumulate" else None
        elif not physical["misfit"] and linear["epoch"] == self._withdrawn_in and self._stands(job):
            # The engine announces an accumulation's verdict once, so it would stay withdrawn for good.
            self._withdrawn_in = None
            verdicts = [linear["verdict"]] if linear.get("verdict") in ("pass", "fail") else []
            verdicts += ["precise"] if linear.get("precise") else []
        for verdict in verdicts:
            engine.announce(**verdict_event(verdict, linear, settings, physical["fit_p"]))

    def publish_record(self) -> None:
        """Set the latest shot against its fit, if it is new and someone wants it."""
        with self.lock:
            if self._undrawn is None or not self._publisher.subscribers["record"]:
                return
            (job, physical), self._undrawn = self._undrawn, None
            self.results.newest.pop("record", None)
        if job.plan is not None and job.values is not None:
            fields = record_fields(job.plan, job.values, physical, job.settings.sigma)
            with self.lock:
                self._publish("record", fields)

    def configure(self, plan: Plan | None, settings: Settings, *, reset: bool = False) -> None:
        epoch = self.engine.epoch
        changed = settings.differences(epoch.settings) + ["plan"] * (plan is not epoch.plan)
        if self._recorder:
            self._recorder.settings(plan, settings, reset=reset)
        self.engine.configure(plan, settings, reset=reset)
        self.results.forget(outdated_fields(changed))
        text = "reset" if reset else f"changed: {', '.join(changed) or 'nothing'}"
        self.engine.announce("settings", text, changed=changed)
        self.drain()
        self._publish("status", self.status())

    def status(self) -> Fields:
        engine, now = self.engine, time.monotonic()
        plan, settings = engine.epoch.plan, engine.epoch.settings
        queued, waited_s = self.solver.backlog([job for job, _ in self._outcomes.copy()])
        fields = {
            **engine.counters(),
            **self._solves,
            **self._rates,
            "next_number": engine.finished,
            "solves_queued": queued,
            "solve_lag_s": waited_s,
            "idle_s": now - self.input_at if self.input_at > -math.inf else None,
            "journal": self._recorder.state if self._recorder else "off",
            "version": __version__,
            "uptime_s": now - self._started,
            "heartbeat_s": HEARTBEAT_S,
            "dim": engine.dim,
            "plan": None if plan is None else _describe(plan),
            **{name: getattr(settings, name) for name in _SHOWN_SETTINGS},
            "watch": list(settings.watch),
            "epoch": engine.epoch.number,
        }
        return self._stamp("status", fields)

    def _catch_up(self, topic: str) -> list[Fields]:
        if topic == "status":
            return [self.status()]
        if topic == "record" and self._undrawn is not None:
            return []
        earlier = self.results.catch_up(topic)
        return [{**self._stamp(topic, {}), **fields, "replay": True} for fields in earlier]

    def admit(self) -> None:
        self._publisher.admit(self._catch_up)

    def _shot_timeout_s(self) -> float:
        plan = self.engine.epoch.plan
        default = 600.0 if plan is None else max(10.0, 2 * len(plan) / plan.sample_rate_hz)
        return self.options.shot_timeout_s or default

    @property
    def was_behind(self) -> bool:
        """Whether input was waiting at the last tick."""
        return not math.isnan(self._behind_since)

    def _measure(self, now: float, behind: bool) -> None:
        self._behind_since = min(now, self._behind_since) if behind else math.nan
        lag_s = now - self._behind_since if behind else 0.0
        if self.engine.sent_at is not None:
            lag_s, self.engine.sent_at = time.time() - self.engine.sent_at - (now - self.input_at), None
        self._lag_s = max(self._lag_s, lag_s)
        then, received, shots = self._beat
        if now - then >= HEARTBEAT_S:
            self._beat = now, self.engine.counts["received"], self.engine.counts["shots"]
            self._rates = {
                "sample_rate": (self._beat[1] - received) / (now - then),
                "shot_rate": (self._beat[2] - shots) / (now - then),
                "lag_s": self._lag_s,
            }
            self._lag_s = 0.0
            self._publish("status", self.status())

    def _finish(self, key: Key, ended: str, now: float) -> None:
        if self._recorder:
            self._recorder.finish(key, ended)
        self.engine.finish(key, ended, now)

    def tick(self, now: float, behind: bool) -> None:
        """Do what depends on the clock. `behind`: input is waiting, which may yet complete a shot."""
        engine, interval_s = self.engine, self.options.physical_interval_s
        self.admit()
        for key, ended in engine.overdue(now, self._shot_timeout_s(), behind):
            self._finish(key, ended, now)
        self.drain()
        due = now - self._running_at >= interval_s and self.solver.idle
        if due and (job := engine.running_job(now - interval_s)):
            self._running_at = now
            engine.jobs.append(job)
        if self._recorder:
            self._recorder.tick(now)
        self.drain()
        self._measure(now, behind)

    def wind_down(self) -> None:
        """Input that is held back from now on would be lost, so only memory limits the queue of solves."""
        self.patient, self.solver.capacity = False, math.inf

    def close(self, timeout_s: float) -> None:
        with self.lock:
            # No more input is taken, so a shot that has had its `end` need not wait for stragglers.
            for key in [key for key, shot in self.engine.open.items() if shot.closing]:
                self._finish(key, "end", time.monotonic())
            self.drain()
        left = self.solver.close(timeout_s)
        with self.lock:
            self._skip(left)
            self.drain()
            if self._recorder:
                self._recorder.close()
            self._publish("status", self.status())
            unfinished = len(self.engine.open)
            text = "the service is stopping" + (f", with {unfinished} shots unfinished" if unfinished else "")
            self.engine.announce("stopping", text)
            self.drain()
            self._closed = True


def _describe(plan: Plan) -> Fields:
    return {
        "samples": len(plan),
        **{name: getattr(plan, name) for name in ("dim", "sample_rate_hz", "time_origin_s", "labels")},
        "protocol": (plan.experiment or {}).get("protocol"),
        "fingerprint": plan.fingerprint,
        "observables": list(plan.observables),
        "evolution": plan.evolution is not None,
    }
