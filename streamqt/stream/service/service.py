"""The engine with its clock, threads, journal and output: all of a service but for reading its sockets."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from streamqt.estimation.tracked import ShotTracker
from streamqt.stream.engine.channel import Plans, by_name
from streamqt.stream.engine.engine import Engine
from streamqt.stream.engine.reports import Report, event
from streamqt.stream.engine.settings import Settings
from streamqt.stream.engine.status import HEARTBEAT_S, status
from streamqt.stream.engine.tasks import PREVIEWS, PROCESS, PROCESS_SOLVES, SOLVES, TRACES
from streamqt.stream.journal import segments
from streamqt.stream.journal.recorder import Recorder
from streamqt.stream.service.meter import Meter
from streamqt.stream.service.outlet import Outlet
from streamqt.stream.service.processing import Processing
from streamqt.stream.service.scheduler import Scheduler
from streamqt.stream.service.solving import Solving
from streamqt.stream.service.tracking import Tracking
from streamqt.stream.service.warmup import warm_up
from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import Key
from streamqt.stream.wire.results import outdated_fields

Trackers = ShotTracker | Mapping[str, ShotTracker] | None
# A shot that is over within this time would outrun an expensive running estimate, which could only delay it.
_YOUNG_S = 0.02
_TRACES = 64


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
    """`lock` guards the engine. Hold it around every call but `turn`, `quick_status`, `pulse` and `close`.

    With `trackers`, each plan is its model's at the stated settings, and each shot's own are fitted.
    """

    def __init__(
        self, plans: Plans, settings: Settings, options: Options, outlet: Outlet, trackers: Trackers = None
    ) -> None:
        if not isinstance(trackers, Mapping):
            trackers = {} if trackers is None else {"": trackers}
        settings = replace(settings, tracking=bool(trackers))
        self.lock = threading.RLock()
        self.options, self.outlet, self.state = options, outlet, "ready"
        recorder = Recorder(options.journal, plans, settings, outlet.results) if options.journal else None
        self._recorder, self._record = recorder, recorder.result if recorder else None
        self.engine = engine = recorder.engine if recorder else Engine(plans, settings)
        self.patient, self._capacity = options.overload == "wait", float(options.solve_queue)
        self._running_at = -math.inf
        try:
            self._tracking = Tracking(engine, trackers, recorder)
            for channel in engine.epoch.channels.values():
                warm_up(engine.epoch.question(channel), options.chunk)
            self._prepare()
            if not engine.waiting:
                self._tracking.advance()
        except BaseException:
            if recorder:
                recorder.close()
            raise
        self.meter = Meter(time.perf_counter())
        self.scheduler = Scheduler(
            self._task_over, lambda text: engine.announce(event("stalled", text)), engine.fault
        )
        self.solves, engine.schedule = self.scheduler.lanes[SOLVES], self.scheduler.submit
        self._solving = Solving(engine, outlet, self._record, self._busy)
        self._processing = Processing(engine, outlet)
        with self.lock:
            for shot in (*engine.intake.open.values(), *(ended.shot for ended in engine.waiting)):
                shot.touched_at = time.perf_counter()
            outlet.carry_on()
            self._status = self.status()
            epoch, resumed = engine.epoch, any(job.process for job in engine.jobs)
            if epoch.process and epoch.process.shots and settings.gate is not None and not resumed:
                about = {"epoch": epoch.number, "number": engine.finished - 1}
                self._processing.submit(epoch.process.snapshot(), settings.gate, about)
            self.drain()

    def _prepare(self) -> None:
        """Ask for what the service's own target needs."""
        epoch = self.engine.epoch
        for channel in epoch.channels.values():
            self.engine.prepare(question := epoch.question(channel))
            if epoch.settings.asks and question.pure is not None:
                channel.drift_wanted = question.target

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Another thread's turn with the engine, after which all that it has put out is published."""
        with self.lock:
            yield
            if self.state != "stopped":
                self.drain()

    def _task_over(self, wait: bool) -> None:
        if self.lock.acquire(blocking=wait):
            try:
                if self.state != "stopped":
                    self.drain()
            except Exception as error:
                self.engine.fault(error)
            finally:
                self.lock.release()

    def _busy(self) -> bool:
        return bool(self.engine.waiting or not self.solves.idle or self.meter.was_behind)

    @property
    def _over_budget(self) -> bool:
        return self.engine.waiting_bytes + self.scheduler.nbytes > limits.BACKLOG_BYTES

    @property
    def _crowded(self) -> bool:
        """Whether too many shots wait for their linear estimates: in number, or as the budget's bulk."""
        engine, count = self.engine, len(self.engine.waiting)
        return count > self._capacity or (
            count > 1 and engine.waiting_bytes > self.solves.nbytes and self._over_budget
        )

    @property
    def full(self) -> bool:
        """Whether input must wait. A shot that waits for anything but its fit is never given up."""
        waiting, queued = self.engine.waiting, len(self.solves.queue)
        try:
            if waiting and self._crowded and (self.patient or not waiting[-1].unfitted):
                return True
        except IndexError:  # Another thread has just concluded the last.
            return False
        return self.patient and (queued >= self._capacity or (queued > 0 and self._over_budget))

    def _shed(self) -> None:
        """Keep all that waits within one budget. Traces go first, and then the oldest of the larger queue."""
        scheduler, waiting, traces = self.scheduler, self.engine.waiting, self.scheduler.lanes[TRACES].queue
        while len(traces) > _TRACES or (traces and self._over_budget):
            scheduler.skip_oldest(TRACES, "there is no room")
        # The next fidelity of a gate has all the shots of one that is left out.
        fidelities = scheduler.lanes[PROCESS].queue
        while len(fidelities) > self._capacity or (len(fidelities) > 1 and self._over_budget):
            scheduler.skip_oldest(PROCESS, "there is no room")
        while not self.patient:
            # The first is being fitted, or is about to be.
            if len(waiting) > 1 and waiting[1].unfitted and self._crowded:
                self._tracking.abandon(waiting[1].shot.key, "the tracker is behind")
            elif (queued := len(self.solves.queue)) > self._capacity or (
                queued > 1 and self.solves.nbytes >= self.engine.waiting_bytes and self._over_budget
            ):
                scheduler.skip_oldest(SOLVES, "the solver is behind")
            else:
                break

    def drain(self) -> None:
        """Publish what the engine and the tasks have put out, and hand out the engine's work."""
        engine, outbox, outcomes = self.engine, self.engine.outbox, self.scheduler.outcomes
        while True:
            if outbox:
                report = outbox.pop(0)
                self.outlet.publish(report, None, self._record if "number" in report.fields else None)
            elif outcomes:
                self.scheduler.deliver()
                self._shed()
            elif engine.jobs:
                job = engine.jobs.pop(0)
                self._solving.submit(job._replace(process=None) if job.process else job)
                if job.process and job.settings.gate is not None:
                    self._processing.submit(job.process, job.settings.gate, job.linear)
                self._shed()
            else:
                if engine.waiting or engine.epoch.settings.tracking:
                    self._tracking.advance()
                if not (outbox or outcomes or engine.jobs):
                    return

    def evaluate(self) -> None:
        """Publish the running estimates that are due, and all else that is ready."""
        engine = self.engine
        if engine.intake.unseen:
            now, previews = time.perf_counter(), self.scheduler.lanes[PREVIEWS]
            # Leave most of the processor to the final estimates.
            resting = engine.waiting and now < previews.ended_at + 3 * previews.took_s
            engine.evaluate(-math.inf if resting else now - _YOUNG_S)
        self.drain()

    def take(self, frame: bytes, now: float) -> None:
        if self.engine.intake.ledger.has_had(frame):
            return
        if self._recorder and len(frame) <= limits.MESSAGE_BYTES:
            self._recorder.append(segments.INPUT, frame)
        self.meter.input_at = now
        self.engine.receive(frame, now)
        if self.engine.waiting:
            self._shed()

    def unfinished(self) -> list[Key]:
        """The shots that are open, or whose final estimates are not out yet."""
        engine, solves = self.engine, [task.shot for task in self.scheduler.pending(SOLVES) if task.shot]
        ended = [waiting.shot.key for waiting in engine.waiting]
        return [*engine.intake.open, *ended, *(job.key for job in engine.jobs if job.final), *solves]

    def secure(self) -> bool:
        """Write out the journal. Returns whether all that was taken in would outlive this process."""
        if self._recorder:
            self._recorder.flush()
        return self._recorder is not None and self._recorder.state == "ok"

    def configure(self, plans: Plans, settings: Settings, *, reset: bool = False) -> None:
        epoch = self.engine.epoch
        changed = settings.differences(epoch.settings) + ["plan"] * (by_name(plans) != by_name(epoch.plans))
        if self._recorder:
            self._recorder.settings(plans, settings, reset=reset)
        self.engine.configure(plans, settings, reset=reset)
        with self.outlet.lock:
            self.outlet.results.forget(outdated_fields(changed))
            if self.engine.epoch is not epoch:
                self.outlet.results.new_epoch()
        text = "reset" if reset else f"changed: {', '.join(changed) or 'nothing'}"
        self.engine.announce(event("settings", text, changed=changed))
        self._prepare()
        self.drain()
        self.outlet.publish(self.status())

    def status(self) -> Report:
        now, waiting, solve_lag_s = time.perf_counter(), self.engine.waiting, self.scheduler.waited_s(SOLVES)
        timing = self.meter.fields(now)
        timing["lag_s"] = max(
            timing["lag_s"],
            solve_lag_s,
            self.scheduler.waited_s(PROCESS),
            now - waiting[0].shot.touched_at if waiting else 0,
        )
        self._status = status(
            self.engine,
            state=self.state,
            solves_queued=sum(task.shot is not None for task in self.scheduler.pending(SOLVES)),
            solve_lag_s=solve_lag_s,
            backlog_bytes=self.engine.waiting_bytes + self.scheduler.nbytes,
            journal=self._recorder.state if self._recorder else "off",
            tracked=self._tracking.names,
            **self._solving.counts,
            **timing,
        )
        return Report("status", dict(self._status.fields))

    def quick_status(self, patience_s: float = 0.2) -> Report:
        """The status. While the engine is busy for long, its counters are those from before."""
        if not self.lock.acquire(timeout=patience_s):
            before, timing = self._status.fields, self.meter.fields(time.perf_counter())
            return Report("status", before | timing | {"lag_s": max(before["lag_s"], timing["lag_s"])})
        try:
            return self.status()
        finally:
            self.lock.release()

    def admit(self) -> None:
        self.outlet.admit(self.status)

    def pulse(self) -> None:
        """Stand in for `tick` in what cannot wait, if the thread that calls it is held up."""
        if time.perf_counter() - self.meter.beat_at > 1.2 * HEARTBEAT_S and self.state != "stopped":
            self.meter.beat_at, status = time.perf_counter(), self.quick_status(0.01)
            self.outlet.admit(lambda: status)
            self.outlet.publish(status)

    def _shot_timeout_s(self) -> float:
        plans = [channel.plan for channel in self.engine.epoch.channels.values() if channel.plan]
        lengths_s = [sum(len(part) / part.sample_rate_hz for part in plan.parts) for plan in plans]
        return self.options.shot_timeout_s or (max(10.0, 2 * max(lengths_s)) if plans else 600.0)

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
        self.scheduler.watch()
        self.drain()
        if not behind:
            self.evaluate()
        due = now - self._running_at >= interval_s and self.solves.idle
        if due and (job := engine.running_job(now - interval_s)):
            self._running_at = now
            engine.jobs.append(job)
        if self._recorder:
            self._recorder.tick(now)
        self.drain()
        self._solving.draw_record(now)
        self._processing.tick(self.scheduler.lanes[PROCESS_SOLVES], interval_s)
        if self.meter.measure(now, behind, engine.intake):
            self.outlet.publish(self.status())

    def wind_down(self) -> None:
        """Input that is held back from now on would be lost, so only memory limits the queues."""
        self.patient, self.state = False, "stopping"
        self._capacity = math.inf

    def close(self, timeout_s: float, meanwhile: Callable[[], None] = lambda: None) -> None:
        """Finish the shots that have ended, as far as the time allows. `meanwhile` runs under the lock."""
        engine = self.engine
        self._solving.closed = True
        with self.turn():
            self.wind_down()
            # No more input is taken, so a shot that has had its `end` need not wait for stragglers.
            for key in [key for key, shot in engine.intake.open.items() if shot.closing]:
                self._finish(key, "end", time.perf_counter())
        deadline = time.perf_counter() + timeout_s
        while time.perf_counter() < deadline:
            with self.turn():
                meanwhile()
                if not (
                    engine.waiting or self.status().fields["solves_queued"] or self.scheduler.pending(PROCESS)
                ):
                    break
            time.sleep(0.002)
        with self.turn():
            self.scheduler.close()
            self.drain()
            if self._recorder:
                self._recorder.close()
                self._record = None
            # A restart from the journal takes these up again.
            while engine.waiting:
                key = engine.waiting.popleft().shot.key
                text = f"the service is stopping, so shot {key[1]} gets no estimate"
                engine.announce(event("overload", text, key, no_estimate=True))
            self.drain()
            meanwhile()
            self.drain()
            self.outlet.publish(self.status())
            unfinished = len(engine.intake.open)
            text = "the service is stopping" + (f", with {unfinished} shots unfinished" if unfinished else "")
            engine.announce(event("stopping", text))
            self.drain()
            self.state = "stopped"
            self.outlet.close()
