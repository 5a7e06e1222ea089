"""The tasks that follow a linear estimate: its solve, then any `record` and `convergence`."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np

from streamqt.estimation.convergence import TracePoint
from streamqt.estimation.estimates import PhysicalEstimate
from streamqt.stream.engine.engine import Engine
from streamqt.stream.engine.jobs import Job, Solved
from streamqt.stream.engine.reports import Report, event
from streamqt.stream.engine.tasks import PREVIEWS, SOLVES, TRACES, Skipped, Task
from streamqt.stream.service.outlet import Outlet
from streamqt.stream.wire.results import outdated_fields

_RECORD_S = 0.25
_TRACE_AGE_S = 10.0


class Solving:
    """Call it with the service's lock held.

    Final solves start cold, so that a replay gives the same numbers. A running one starts from the last
    solution of the same shot, and gives way to a final one.

    record: journals a final estimate.
    busy: whether samples or final estimates are waiting. A convergence trace goes on only while they are not.
    counts: by their names in the status.
    """

    def __init__(
        self,
        engine: Engine,
        outlet: Outlet,
        record: Callable[[bytes], None] | None,
        busy: Callable[[], bool],
    ) -> None:
        self._engine, self._outlet, self._record, self._busy = engine, outlet, record, busy
        self.counts: Counter[str] = Counter()
        self.closed = False
        self._warm: tuple[object, PhysicalEstimate | None] = None, None
        self._undrawn: tuple[Job, np.ndarray] | None = None
        self._drawn_at = -math.inf

    def submit(self, job: Job) -> None:
        final, (warm_for, warm) = job.final, self._warm

        def work() -> Solved:
            started = time.perf_counter()
            solved = job.solve(warm if warm_for == (job.key, job.settings.method, final) else None)
            solved.fields["solve_s"] = time.perf_counter() - started
            return solved

        ends = partial(self._solved, job), partial(self._unsolved, job)
        what, shot = f"the physical solve of shot {job.key[1]}", job.key if final else None
        self._engine.schedule(Task(SOLVES, what, work, *ends, shot, job.nbytes, optional=not final))

    def _outdated(self, job: Job) -> set[str]:
        settings = self._engine.epoch.settings
        return set() if job.settings is settings else outdated_fields(settings.differences(job.settings))

    def _solved(self, job: Job, solved: Solved) -> None:
        final, outlet = job.final, self._outlet
        self.counts["solves"] += final
        self._warm = (None, None) if final else ((job.key, job.settings.method, False), solved.estimate)
        outlet.publish(self._engine.solved(job, solved), self._outdated(job), self._record if final else None)
        self._undrawn = job, solved.estimate.rho
        with outlet.lock:
            # A newcomer is sent the new one shortly.
            outlet.results.newest.pop("record", None)
        if final and outlet.wanted("convergence"):
            work = partial(self._trace, job, time.perf_counter() + _TRACE_AGE_S)
            ends = partial(self._traced, job), self._untraced
            self._engine.schedule(Task(TRACES, "a convergence trace", work, *ends, nbytes=job.nbytes))

    def _unsolved(self, job: Job, error: BaseException) -> None:
        self.counts["courses_skipped"] += job.final and self._outlet.wanted("convergence")
        if isinstance(error, Skipped):
            self.counts["solves_skipped"] += 1
            text = f"{error}, so shot {job.key[1]} gets only its linear estimate"
            return self._engine.announce(event("overload", text, job.key, no_estimate=True))
        self.counts["solves_failed"] += job.final
        text = f"the physical solve of shot {job.key[1]} failed: {type(error).__name__}: {error}"
        self._engine.announce(event("solver", text, job.key, failed=True, no_estimate=job.final))

    def draw_record(self, now: float) -> None:
        if self._undrawn and self._outlet.wanted("record") and now - self._drawn_at >= _RECORD_S:
            (job, rho), self._undrawn, self._drawn_at = self._undrawn, None, now
            work, publish = partial(job.record, rho), self._outlet.publish
            self._engine.schedule(
                Task(
                    PREVIEWS, "a record", work, lambda report: report and publish(report), self._engine.fault
                )
            )

    def _misleads(self, job: Job) -> bool:
        """Whether the trace would be of the fidelity to a target that is gone, or at another confidence."""
        now, then = self._engine.epoch.settings, job.settings
        retargeted = now.default_target != then.default_target and "own_target" not in job.linear
        return retargeted or now.confidence != then.confidence

    def _trace(self, job: Job, begin_by: float) -> Report | None:
        points: list[TracePoint] = []
        steps = job.trace()
        while not self.closed and self._outlet.wanted("convergence") and not self._misleads(job):
            if not points and time.perf_counter() > begin_by:
                break
            if self._busy():
                time.sleep(0.005)
            elif point := next(steps, None):
                points.append(point)
            else:
                return job.convergence(points) if points else None
        return None

    def _traced(self, job: Job, report: Report | None) -> None:
        if report is None or self._misleads(job):
            self.counts["courses_skipped"] += 1
        else:
            self.counts["courses"] += 1
            self._outlet.publish(report)

    def _untraced(self, error: BaseException) -> None:
        self.counts["courses_skipped"] += 1
        self._engine.fault(error)
