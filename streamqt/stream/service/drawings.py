"""The topics on request, `record` and `convergence`, which are worked out only while someone subscribes."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from streamqt.stream.engine.jobs import Job
from streamqt.stream.engine.reports import PhysicalReport
from streamqt.stream.service.outlet import Outlet
from streamqt.stream.service.worker import Worker

_RECORD_S = 0.25


class Drawings:
    def __init__(self, outlet: Outlet, busy: Callable[[], bool], fault: Callable[[Exception], None]) -> None:
        self._outlet, self._busy = outlet, busy
        self.courses = self.skipped = 0
        self._undrawn: tuple[Job, np.ndarray] | None = None
        self._drawn_at = -math.inf
        self._records = Worker("records", self._draw_record, fault)

    def offer(self, job: Job, physical: PhysicalReport) -> None:
        with self._outlet.lock:
            self._undrawn = job, physical.rho
            # A newcomer is sent the new one shortly.
            self._outlet.results.newest.pop("record", None)

    def tick(self, now: float) -> None:
        if self._undrawn and self._outlet.wanted("record") and now - self._drawn_at >= _RECORD_S:
            self._drawn_at = now
            self._records.wake()

    def _draw_record(self) -> bool:
        with self._outlet.lock:
            undrawn, self._undrawn = self._undrawn, None
        if undrawn and (report := undrawn[0].record(undrawn[1])):
            self._outlet.publish(report)
        return False

    def close(self) -> None:
        self._records.close()
