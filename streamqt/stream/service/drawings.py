"""The topics on request, `record` and `convergence`, which are worked out only while someone subscribes."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from streamqt.estimation.convergence import Point
from streamqt.stream.engine.jobs import Job
from streamqt.stream.engine.reports import CourseReport, PhysicalReport
from streamqt.stream.engine.settings import Settings
from streamqt.stream.service.outlet import Outlet
from streamqt.stream.service.worker import Worker

_RECORD_S = 0.25
# Beyond any of these, the oldest shot that waits for its course gives way to a new one.
_COURSES, _COURSE_BYTES, _COURSE_AGE_S = 64, 64 * 2**20, 10.0


class Drawings:
    """busy: whether samples or final estimates are waiting. A course goes on only while they are not.

    courses, skipped: finished shots that got a course, and that got none though someone subscribed.
    """

    def __init__(self, outlet: Outlet, busy: Callable[[], bool], fault: Callable[[Exception], None]) -> None:
        self._outlet, self._busy = outlet, busy
        self.courses = self.skipped = 0
        self._undrawn: tuple[Job, np.ndarray] | None = None
        self._drawn_at = -math.inf
        self._settings: Settings | None = None
        self._untraced: deque[tuple[Job, float]] = deque()
        self._records = Worker("records", self._draw_record, fault)
        self._courses = Worker("courses", self._trace_course, fault)

    def offer(self, job: Job, physical: PhysicalReport | None) -> None:
        """Take a job that is done, or that will never have its physical estimate."""
        with self._outlet.lock:
            if physical is not None:
                self._undrawn = job, physical.rho
                # A newcomer is sent the new one shortly.
                self._outlet.results.newest.pop("record", None)
            if not (job.final and self._outlet.wanted("convergence")):
                return
            if physical is None:
                self.skipped += 1
                return
            untraced, now = self._untraced, time.monotonic()
            while untraced and (
                len(untraced) >= _COURSES
                or now - untraced[0][1] > _COURSE_AGE_S
                or sum(other.nbytes for other, _ in untraced) > _COURSE_BYTES
            ):
                untraced.popleft()
                self.skipped += 1
            untraced.append((job, now))

    def retarget(self, settings: Settings) -> None:
        """Courses of the fidelity to another target, or at another confidence, would mislead from now on."""
        with self._outlet.lock:
            self._settings = settings
            self._outlet.results.newest.pop("convergence", None)

    def tick(self, now: float) -> None:
        if self._undrawn and self._outlet.wanted("record") and now - self._drawn_at >= _RECORD_S:
            self._drawn_at = now
            self._records.wake()
        if self._untraced:
            self._courses.wake()

    def _draw_record(self) -> bool:
        with self._outlet.lock:
            undrawn, self._undrawn = self._undrawn, None
        if undrawn and (report := undrawn[0].record(undrawn[1])):
            self._outlet.publish(report)
        return False

    def _given_time(self) -> bool:
        """Wait until there is time to spare. False if the course is no longer wanted."""
        while self._busy():
            if self._courses.closed.wait(0.005):
                return False
        return self._outlet.wanted("convergence") and not self._courses.closed.is_set()

    def _outdated(self, job: Job) -> bool:
        now, then = self._settings or job.settings, job.settings
        return now.confidence != then.confidence or not np.array_equal(now.target, then.target)  # type: ignore[arg-type]

    def _trace_course(self) -> bool:
        self._given_time()
        with self._outlet.lock:
            if not self._untraced:
                return False
            job, _ = self._untraced.popleft()
        steps, report = job.course(), None
        points: list[Point] = []
        try:
            while self._given_time() and not self._outdated(job):
                if (point := next(steps, None)) is None:
                    report = CourseReport(job.linear, tuple(points)) if points else None
                    break
                points.append(point)
        finally:
            with self._outlet.lock:
                self.courses += report is not None
                self.skipped += report is None
        if report:
            self._outlet.publish(report)
        return True

    def close(self) -> None:
        self._records.close()
        self._courses.close()
        with self._outlet.lock:
            self.skipped += len(self._untraced)
            self._untraced.clear()
