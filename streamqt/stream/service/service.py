"""The engine with its clock, threads, journal and output: all of a service but for reading its sockets."""

from __future__ import annotations

import math
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from streamqt.estimation.tracked import ShotTracker
from streamqt.plan import Plan
from streamqt.stream.engine.engine import Engine
from streamqt.stream.engine.intake import fault
from streamqt.stream.engine.jobs import Job
from streamqt.stream.engine.looks import Fit
from streamqt.stream.engine.reports import HEARTBEAT_S, Event, LinearReport, Load, PhysicalReport, Status
from streamqt.stream.engine.settings import Settings
from streamqt.stream.journal import fits, segments
from streamqt.stream.journal.recorder import Recorder
from streamqt.stream.service.drawings import Drawings
from streamqt.stream.service.errands import Errands
from streamqt.stream.service.meter import Meter
from streamqt.stream.service.outlet import Outlet
from streamqt.stream.service.solver import Solver
from streamqt.stream.service.warmup import warm_up
from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import Key
from streamqt.stream.wire.results import outdated_fields


@dataclass(frozen=True, kw_only=True)
class Options:
    """How a service runs. The help of `streamqt serve` explains each."""

    journal: str | Path | None = None
    chunk: int = 100
    physical_interval_s: float = 0.05
    shot_timeout_s: float | None = None
    solve_queue: int = 1024
    overload: str = "skip"


class Service:
    """Hold `lock`, which guards the engine, around every call but `turn`, `glance`, `pulse` and `close`.

    With a `tracker`, `plan` is its model's at the stated settings, and each shot's own are fitted.
    """

    def __init__(
        self,
        plan: Plan | None,
        settings: Settings,
        options: Options,
        outlet: Outlet,
        tracker: ShotTracker | None = None,
    ) -> None:
        settings = replace(settings, tracking=tracker is not None)
        self.lock = threading.RLock()
        self.options, self.outlet = options, outlet
        self._recorder = (
            Recorder(options.journal, plan, settings, outlet.results) if options.journal else None
        )
        self.engine = engine = self._recorder.engine if self._recorder else Engine(plan, settings)
        engine.offloads = True
        self.patient, self._capacity = options.overload == "wait", float(options.solve_queue)
        self.state, self._tracked = "ready", tuple(tracker.drifts) if tracker else ()
        self._solves: Counter[str] = Counter()
        self._outcomes: deque[tuple[Job, PhysicalReport | Exception]] = deque()
        self._running_at = -math.inf
        try:
            warm_up(engine.epoch.plan, engine.epoch.settings, options.chunk, engine.epoch.aim)
            self._errands = Errands(self, tracker)
        except BaseException:
            if self._recorder:
                self._recorder.close()
            raise
        self.meter = Meter(time.monotonic())
        self.solver = Solver(self._solved, options.solve_queue)
        self.drawings = Drawings(outlet, self._busy, self.fault)
        with self.lock:
            for shot in engine.intake.open.values():
                shot.touched_at = time.monotonic()
            outlet.carry_on()
            self._status = self.status()
            self.drain()

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Another thread's turn with the engine, after which all that it has put out is published."""
        with self.lock:
            yield
            if self.state != "stopped":
                self.drain()

    def fault(self, error: Exception) -> None:
        with self.turn():
            self.engine.announce(fault(error))

    def _busy(self) -> bool:
        return bool(self.engine.waiting or not self.solver.idle or self.meter.was_behind)

    @property
    def full(self) -> bool:
        """Whether input must wait. A shot that waits for anything but its fit is never given up."""
        waiting = self.engine.waiting
        if waiting and self._crowded and (self.patient or not waiting[-1].unfitted):
            return True
        return self.patient and self.solver.full

    @property
    def _crowded(self) -> bool:
        waiting = self.engine.waiting
        return len(waiting) > min(self._capacity, limits.SOLVE_QUEUE_BYTES / waiting[-1].shot.nbytes + 1)

    def drain(self) -> None:
        """Publish what the engine and the solver have put out, and hand out the engine's work."""
        engine, outbox = self.engine, self.engine.outbox
        while outbox or engine.jobs or self._outcomes:
            if outbox:
                report = outbox.pop(0)
                final = type(report) is LinearReport and report.ending
                self.outlet.publish(report, None, self._recorder.result if final and self._recorder else None)
            elif self._outcomes:
                self._report(*self._outcomes.popleft())
            else:
                self._skip(self.solver.submit(engine.jobs.pop(0), make_room=not self.patient))
        if engine.waiting or engine.intake.unseen:
            self._errands.wake()

    def take(self, frame: bytes, now: float) -> None:
        if self.engine.intake.ledger.has_had(frame):
            return
        if self._recorder and len(frame) <= limits.MESSAGE_BYTES:
            self._recorder.append(segments.INPUT, frame)
        self.meter.input_at = now
        self.engine.receive(frame, now)
        if (waiting := self.engine.waiting) and waiting[-1].unfitted and not self.patient and self._crowded:
            # The first is being fitted, or is about to be.
            self.abandon(waiting[1].shot.key, "the tracker is behind")

    def unfinished(self) -> list[Key]:
        """The shots that are open, or whose final estimates are not out yet."""
        jobs = (*self.engine.jobs, *self.solver.finals(), *(job for job, _ in self._outcomes.copy()))
        ended = [waiting.shot.key for waiting in self.engine.waiting]
        return [*self.engine.intake.open, *ended, *(job.linear.figures[:2] for job in jobs if job.final)]

    def secure(self) -> bool:
        """Write out the journal. Returns whether all that was taken in would outlive this process."""
        if self._recorder:
            self._recorder.flush()
        return self._recorder is not None and self._recorder.state == "ok"

    def abandon(self, key: Key, why: str) -> None:
        if self.engine.abandon(key, why) and self._recorder:
            self._recorder.append(segments.FIT, fits.to_record(key, None))

    def fit_record(self, key: Key, fit: Fit) -> bytes:
        """What `record_fit` takes. It needs no lock."""
        return fits.to_record(key, fit) if self._recorder else b""

    def record_fit(self, record: bytes) -> None:
        if self._recorder:
            self._recorder.append(segments.FIT, record)

    def _skip(self, jobs: list[Job]) -> None:
        for job in jobs:
            self._solves["solves_skipped"] += 1
            self.drawings.offer(job, None)
            source, shot = job.linear.figures[:2]
            text = f"the solver is behind, so shot {shot} gets only its linear estimate"
            self.engine.announce(Event("overload", text, source, shot, no_estimate=True))

    def _solved(self, job: Job, outcome: PhysicalReport | Exception) -> None:
        self._outcomes.append((job, outcome))
        # With more to solve, waiting for a busy lock would put the solver further behind. The next drain
        # publishes this one, and the last in the queue always waits.
        if self.lock.acquire(blocking=not self.solver.behind):
            try:
                if self.state != "stopped":
                    self.drain()
            finally:
                self.lock.release()

    def _report(self, job: Job, outcome: PhysicalReport | Exception) -> None:
        engine, (source, shot) = self.engine, job.linear.figures[:2]
        if isinstance(outcome, Exception):
            self._solves["solves_failed"] += job.final
            self.drawings.offer(job, None)
            text = f"the physical solve of shot {shot} failed: {type(outcome).__name__}: {outcome}"
            return engine.announce(Event("solver", text, source, shot, failed=True, no_estimate=job.final))
        self._solves["solves"] += job.final
        settings = engine.epoch.settings
        outdated = None if job.settings is settings else outdated_fields(settings.differences(job.settings))
        record = self._recorder.result if job.final and self._recorder else None
        self.outlet.publish(engine.solved(job, outcome), outdated, record)
        self.drawings.offer(job, outcome)

    def configure(self, plan: Plan | None, settings: Settings, *, reset: bool = False) -> None:
        epoch = self.engine.epoch
        changed = settings.differences(epoch.settings) + ["plan"] * (plan is not epoch.plan)
        if self._recorder:
            self._recorder.settings(plan, settings, reset=reset)
        self.engine.configure(plan, settings, reset=reset)
        with self.outlet.lock:
            self.outlet.results.forget(outdated_fields(changed))
        if "fidelity_bounds" in outdated_fields(changed):
            self.drawings.retarget(settings)
        text = "reset" if reset else f"changed: {', '.join(changed) or 'nothing'}"
        self.engine.announce(Event("settings", text, changed=changed))
        self.drain()
        self.outlet.publish(self.status())
        self._errands.wake(changed=True)

    def status(self) -> Status:
        queued, waited_s = self.solver.backlog([job for job, _ in self._outcomes.copy()])
        load = Load(
            state=self.state,
            solves=self._solves["solves"],
            solves_queued=queued,
            solves_skipped=self._solves["solves_skipped"],
            solves_failed=self._solves["solves_failed"],
            courses=self.drawings.courses,
            courses_skipped=self.drawings.skipped,
            solve_lag_s=waited_s,
            journal=self._recorder.state if self._recorder else "off",
            tracked=self._tracked,
        )
        self._status = self.engine.status(self.meter.timed(load, time.monotonic()))
        return self._status

    def glance(self, patience_s: float = 0.2) -> Status:
        """The status. While the engine is busy for long, its counters are those from before."""
        if not self.lock.acquire(timeout=patience_s):
            return replace(self._status, load=self.meter.timed(self._status.load, time.monotonic()))
        try:
            return self.status()
        finally:
            self.lock.release()

    def admit(self) -> None:
        self.outlet.admit(self.status)

    def pulse(self) -> None:
        """Stand in for `tick` in what cannot wait, if the thread that calls it is held up."""
        if time.monotonic() - self.meter.beat_at > 1.2 * HEARTBEAT_S and self.state != "stopped":
            self.meter.beat_at, status = time.monotonic(), self.glance(0.01)
            self.outlet.admit(lambda: status)
            self.outlet.publish(status)

    def _shot_timeout_s(self) -> float:
        plan = self.engine.epoch.plan
        if self.options.shot_timeout_s or plan is None:
            return self.options.shot_timeout_s or 600.0
        return max(10.0, 2 * sum(len(part) / part.sample_rate_hz for part in plan.parts))

    def _finish(self, key: Key, ended: str, now: float) -> None:
        if self._recorder:
            self._recorder.finish(key, ended)
        self.engine.finish(key, ended, now)

    def tick(self, now: float, behind: bool) -> None:
        """Do what depends on the clock. `behind`: input is waiting, which may yet complete a shot."""
        engine, interval_s = self.engine, self.options.physical_interval_s
        self.admit()
        for key, ended in engine.intake.overdue(now, self._shot_timeout_s(), behind):
            self._finish(key, ended, now)
        self.drain()
        due = now - self._running_at >= interval_s and self.solver.idle
        if due and (job := engine.running_job(now - interval_s)):
            self._running_at = now
            engine.jobs.append(job)
        if self._recorder:
            self._recorder.tick(now)
        self.drain()
        self.drawings.tick(now)
        if self.meter.measure(now, behind, engine.intake):
            self.outlet.publish(self.status())

    def wind_down(self) -> None:
        """Input that is held back from now on would be lost, so only memory limits the queues."""
        self.patient, self.state = False, "stopping"
        self.solver.capacity = self._capacity = math.inf

    def close(self, timeout_s: float, meanwhile: Callable[[], None] = lambda: None) -> None:
        """Finish the shots that have ended, as far as the time allows. `meanwhile` runs under the lock."""
        engine = self.engine
        self.drawings.close()
        with self.turn():
            self.wind_down()
            # No more input is taken, so a shot that has had its `end` need not wait for stragglers.
            for key in [key for key, shot in engine.intake.open.items() if shot.closing]:
                self._finish(key, "end", time.monotonic())
        deadline = time.monotonic() + timeout_s
        while time.monotonic() < deadline:
            with self.turn():
                meanwhile()
                if not (engine.waiting or self.status().load.solves_queued):
                    break
            time.sleep(0.002)
        self._errands.close()
        with self.turn():
            self._skip(self.solver.close())
            # A restart from the journal takes these up again.
            while engine.waiting:
                key = engine.waiting.popleft().shot.key
                text = f"the service is stopping, so shot {key[1]} gets no estimate"
                engine.announce(Event("overload", text, *key, no_estimate=True))
            self.drain()
            if self._recorder:
                self._recorder.close()
            meanwhile()
            self.drain()
            self.outlet.publish(self.status())
            unfinished = len(engine.intake.open)
            text = "the service is stopping" + (f", with {unfinished} shots unfinished" if unfinished else "")
            engine.announce(Event("stopping", text))
            self.drain()
            self.state = "stopped"
            self.outlet.close()
