"""The thread that carries out physical solves, off the path of the samples."""

from __future__ import annotations

import contextlib
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable

from streamqt.estimation.estimates import PhysicalEstimate
from streamqt.estimation.solvers.cancel import Cancelled, cancellable
from streamqt.stream.engine.jobs import Job
from streamqt.stream.engine.reports import PhysicalReport
from streamqt.stream.wire import limits


def _give_precedence() -> None:
    """Let a thread that wakes with a chunk take this one's core. Only Linux can lower one thread this way."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            os.nice(5)


class Solver:
    """Final solves go first, in order and from a cold start, so that a replay gives the same numbers.

    Of the running solves only the newest waits, and it starts from the last solution of the same shot.
    One that is under way gives way to a final solve.
    """

    def __init__(self, done: Callable[[Job, PhysicalReport | Exception], None], capacity: float) -> None:
        self._done, self.capacity = done, capacity
        self._finals: deque[tuple[Job, float]] = deque()
        self._running: Job | None = None
        self._current: tuple[Job, float] | None = None
        self._nbytes = 0
        self._closed = False
        self._cancel = threading.Event()
        self._changed = threading.Condition()
        threading.Thread(target=self._work, name="solver", daemon=True).start()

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
            solving = [self._current] if self._current and self._current[0].final else []
            oldest = solving or self._finals
            taken = {id(job) for job in (*unpublished, *(job for job, _ in solving)) if job.final}
            return len(self._finals) + len(taken), time.monotonic() - oldest[0][1] if oldest else 0.0

    def finals(self) -> list[Job]:
        """The final solves that wait or are under way."""
        with self._changed:
            return [job for job, _ in (*self._finals, *filter(None, [self._current])) if job.final]

    def _take_final(self) -> tuple[Job, float]:
        entry = self._finals.popleft()
        self._nbytes -= entry[0].nbytes
        return entry

    def submit(self, job: Job, *, make_room: bool = True) -> list[Job]:
        """Queue a solve. Returns the oldest final solves if they had to give way."""
        skipped = []
        with self._changed:
            if job.final:
                while make_room and self.full:
                    skipped.append(self._take_final()[0])
                self._finals.append((job, time.monotonic()))
                self._nbytes += job.nbytes
                # It would come out after a final that is newer than it.
                self._running = None
                if self._current and not self._current[0].final:
                    self._cancel.set()
            else:
                self._running = job
            self._changed.notify()
        return skipped

    def _next(self) -> Job | None:
        with self._changed:
            self._current = None
            self._changed.wait_for(lambda: self._finals or self._running or self._closed)
            self._cancel.clear()
            if self._finals and not self._closed:
                self._current = self._take_final()
            elif self._running and not self._closed:
                self._current, self._running = (self._running, 0.0), None
            return self._current[0] if self._current else None

    def _work(self) -> None:
        _give_precedence()
        warm: PhysicalEstimate | None = None
        warm_for = None
        while job := self._next():
            shot = job.linear.figures[:2], job.settings.method, job.final
            if not self._finals and hasattr(os, "sched_yield"):
                # ZeroMQ's thread, with this shot's linear estimate to send, may be waiting for the same core.
                os.sched_yield()
            started = time.perf_counter()
            try:
                with cancellable(self._cancel):
                    warm, report = job.solve(warm if shot == warm_for else None)
            except Cancelled:
                warm_for = None
            except Exception as error:
                warm_for = None
                self._done(job, error)
            else:
                warm_for = None if job.final else shot
                self._done(job, report._replace(solve_s=time.perf_counter() - started))

    def close(self) -> list[Job]:
        """Stop at once. Returns the final solves that are left undone."""
        with self._changed:
            self._closed = True
            self._cancel.set()
            self._changed.notify()
            solving = [self._current[0]] if self._current and self._current[0].final else []
            return solving + [self._take_final()[0] for _ in range(len(self._finals))]
