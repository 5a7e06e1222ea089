"""The thread that carries out physical solves, off the path of the samples."""

from __future__ import annotations

import os
import threading
import time
from collections import deque
from collections.abc import Callable

from streamqt.estimation.estimates import PhysicalEstimate
from streamqt.stream.engine.reports import Fields, Job
from streamqt.stream.wire import limits


class Solver:
    """Final solves go first, in order and from a cold start, so that a replay gives the same numbers.

    Of the running solves only the newest waits, and it starts from the last solution of the same shot.
    """

    def __init__(self, done: Callable[[Job, Fields | Exception], None], capacity: float) -> None:
        self._done, self.capacity = done, capacity
        self._finals: deque[tuple[Job, float]] = deque()
        self._running: Job | None = None
        self._current: tuple[Job, float] | None = None
        self._nbytes = 0
        self._closed = False
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._work, name="solver", daemon=True)
        self._thread.start()

    @property
    def idle(self) -> bool:
        return not (self._finals or self._running or self._current)

    @property
    def behind(self) -> bool:
        return len(self._finals) > 1

    @property
    def full(self) -> bool:
        return len(self._finals) >= self.capacity or self._nbytes > limits.SOLVE_QUEUE_BYTES

    def backlog(self, unpublished: list[Job]) -> tuple[int, float]:
        """How many final solves are not out yet, and for how long the oldest has waited."""
        with self._changed:
            solving = [self._current] if self._current and self._current[0].linear["final"] else []
            oldest = solving or self._finals
            taken = {id(job) for job in (*unpublished, *(job for job, _ in solving)) if job.linear["final"]}
            return len(self._finals) + len(taken), time.monotonic() - oldest[0][1] if oldest else 0.0

    def _take_final(self) -> tuple[Job, float]:
        entry = self._finals.popleft()
        self._nbytes -= entry[0].nbytes
        return entry

    def submit(self, job: Job, *, make_room: bool = True) -> list[Job]:
        """Queue a solve. Returns the oldest final solves if they had to give way."""
        skipped = []
        with self._changed:
            if job.linear["final"]:
                while make_room and self.full:
                    skipped.append(self._take_final()[0])
                self._finals.append((job, time.monotonic()))
                self._nbytes += job.nbytes
                # It would come out after a final that is newer than it.
                self._running = None
            else:
                self._running = job
            self._changed.notify()
        return skipped

    def _next(self) -> Job | None:
        with self._changed:
            self._current = None
            self._changed.wait_for(lambda: self._finals or self._running or self._closed)
            if self._finals:
                self._current = self._take_final()
            elif self._running and not self._closed:
                self._current, self._running = (self._running, 0.0), None
            return self._current[0] if self._current else None

    def _work(self) -> None:
        warm: PhysicalEstimate | None = None
        warm_for = None
        while job := self._next():
            shot = job.linear["source"], job.linear["shot"], job.settings.method, job.linear["final"]
            if not self._finals and hasattr(os, "sched_yield"):
                # ZeroMQ's thread, with this shot's linear estimate to send, may be waiting for the same core.
                os.sched_yield()
            started = time.perf_counter()
            try:
                warm, fields = job.solve(warm if shot == warm_for else None)
            except Exception as error:
                warm_for = None
                self._done(job, error)
            else:
                warm_for = None if job.linear["final"] else shot
                fields["solve_s"] = time.perf_counter() - started
                self._done(job, fields)

    def close(self, timeout_s: float) -> list[Job]:
        """Finish the final solves. Returns those for which the time did not suffice."""
        with self._changed:
            self._closed = True
            self._changed.notify()
        self._thread.join(timeout_s)
        with self._changed:
            left = [self._take_final()[0] for _ in range(len(self._finals))]
        self._thread.join(timeout_s)
        return left
