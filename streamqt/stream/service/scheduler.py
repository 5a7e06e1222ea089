"""Runs all slow work off the path of the samples. This alone catches, times and reports a task.

Each lane has a thread, which takes its tasks in order and without the service's lock. What follows a task
does touch the engine, so it is queued for `deliver`, which whoever holds that lock calls.
"""

from __future__ import annotations

import contextlib
import ctypes
import math
import os
import sys
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

from streamqt.estimation.solvers.cancel import Cancelled, cancellable
from streamqt.stream.engine.tasks import FINALS, LANES, PROCESS, PROCESS_SOLVES, SOLVES, TRACES, Skipped, Task

# A task that final estimates wait for is reported after this long, or four times the longest before it.
STALL_S = 10.0
# A user's model is broken off after so many times that. The first call may have kernels to compile.
_HUNG, _HUNG_AT_FIRST = 3, 12


class _BrokenOff(BaseException):
    """Raised in a thread whose task has been given up. It is no Exception, so that no model swallows it."""


@dataclass(eq=False)
class Lane:
    """queue, current: each task with the time at which it came.

    nbytes: of all its tasks whose outcome is not delivered yet.
    took_s: how long the last one ran, until `ended_at`.
    """

    name: str
    queue: deque[tuple[Task, float]] = field(default_factory=deque)
    current: tuple[Task, float] | None = None
    nbytes: int = 0
    started_at: float = 0.0
    ended_at: float = -math.inf
    took_s: float = 0.0
    longest_s: float = 0.0
    stalled: bool = False
    thread: threading.Thread | None = None
    cancel: threading.Event = field(default_factory=threading.Event)

    @property
    def idle(self) -> bool:
        return not (self.queue or self.current)


class Scheduler:
    """finished: called on a lane's thread after each task, with whether it may wait for the service's lock.

    stalled: takes a sentence on a task that is overdue.
    fault: takes what `done` or `failed` has raised.
    """

    def __init__(
        self,
        finished: Callable[[bool], None],
        stalled: Callable[[str], None],
        fault: Callable[[BaseException], None],
    ) -> None:
        self._finished, self._stalled, self._fault = finished, stalled, fault
        self.lanes = {name: Lane(name) for name in LANES}
        self.outcomes: deque[tuple[Task, Callable[[Any], object], Any]] = deque()
        self.closed = False
        self._lock = threading.RLock()
        self._news = {name: threading.Condition(self._lock) for name in self.lanes}
        for lane in self.lanes.values():
            self._start(lane)

    @property
    def nbytes(self) -> int:
        return sum(lane.nbytes for lane in self.lanes.values())

    def submit(self, task: Task) -> None:
        lane = self.lanes[task.lane]
        with self._lock:
            lane.nbytes += task.nbytes
            if self.closed:
                return self._fail(task, Skipped("the service is stopping"))
            if lane.queue and lane.queue[-1][0].optional:
                lane.nbytes -= lane.queue.pop()[0].nbytes
            if lane.current and lane.current[0].optional:
                lane.cancel.set()
            lane.queue.append((task, perf_counter()))
            self._news[lane.name].notify()

    def _start(self, lane: Lane) -> None:
        lane.thread = threading.Thread(target=self._work, args=[lane], name=lane.name, daemon=True)
        lane.thread.start()

    def _fail(self, task: Task, error: BaseException) -> None:
        gave_way = task.optional and isinstance(error, Cancelled | Skipped)
        self.outcomes.append((task, bool if gave_way else task.failed, error))

    def _work(self, lane: Lane) -> None:
        if lane.name in (SOLVES, TRACES, PROCESS, PROCESS_SOLVES) and sys.platform == "linux":
            # Let a thread that wakes with a chunk take this one's core. Only Linux can lower one thread.
            with contextlib.suppress(OSError):
                os.nice(5)
        with contextlib.suppress(_BrokenOff), cancellable(lane.cancel):
            while (task := self._next(lane)) and self._run(lane, task):
                # With more to do, waiting for a busy lock would put this lane further behind.
                self._finished(len(lane.queue) < 2)

    def _next(self, lane: Lane) -> Task | None:
        with self._lock:
            self._news[lane.name].wait_for(lambda: lane.queue or self.closed)
            if self.closed:
                return None
            lane.cancel.clear()
            lane.current, lane.started_at, lane.stalled = lane.queue.popleft(), perf_counter(), False
            return lane.current[0]

    def _run(self, lane: Lane, task: Task) -> bool:
        """Returns whether this thread still serves the lane."""
        if not lane.queue and hasattr(os, "sched_yield"):
            # ZeroMQ's thread, with an estimate to send, may be waiting for the same core.
            os.sched_yield()
        error, result = None, None
        try:
            result = task.work()
        except BaseException as raised:  # A user's model may call sys.exit.
            error = raised
        with self._lock:
            if lane.thread is not threading.current_thread() or self.closed:
                return False
            self._end(lane)
            if error is None:
                self.outcomes.append((task, task.done, result))
            else:
                self._fail(task, error)
        return True

    def _end(self, lane: Lane) -> None:
        lane.current, lane.ended_at = None, perf_counter()
        lane.took_s = lane.ended_at - lane.started_at
        lane.longest_s = max(lane.longest_s, lane.took_s)

    def deliver(self) -> None:
        """Let the oldest outcome take effect."""
        with self._lock:
            task, follow, outcome = self.outcomes.popleft()
            self.lanes[task.lane].nbytes -= task.nbytes
        try:
            follow(outcome)
        except Exception as error:
            self._fault(error)

    def skip_oldest(self, name: str, why: str) -> bool:
        """Give up the lane's oldest task that has not begun, if there is one."""
        with self._lock:
            if not (queue := self.lanes[name].queue):
                return False
            task = queue.popleft()[0]
            self.lanes[name].nbytes -= task.nbytes
            task.nbytes = 0
            self._fail(task, Skipped(why))
            return True

    def pending(self, name: str) -> list[Task]:
        """The lane's tasks whose outcome is not delivered yet."""
        lane = self.lanes[name]
        with self._lock:
            queued = (task for task, _ in (*filter(None, [lane.current]), *lane.queue))
            return [*(task for task, _, _ in self.outcomes if task.lane == name), *queued]

    def waited_s(self, name: str) -> float:
        """The age of the lane's oldest task that is not optional."""
        lane = self.lanes[name]
        with self._lock:
            oldest = [lane.current, lane.queue[0] if lane.queue else None]
            return max(
                [0.0, *(perf_counter() - at for task, at in filter(None, oldest) if not task.optional)]
            )

    def watch(self) -> None:
        """Report a task that is overdue, and break off a model that hangs."""
        with self._lock:
            for lane in (self.lanes[FINALS], self.lanes[SOLVES]):
                patience_s = max(STALL_S, 4 * lane.longest_s)
                if not lane.current or (running_s := perf_counter() - lane.started_at) <= patience_s:
                    continue
                task, most_s = lane.current[0], patience_s * (_HUNG if lane.longest_s else _HUNG_AT_FIRST)
                if not lane.stalled:
                    lane.stalled = True
                    then = (
                        f"; the model may hang, and is broken off at {most_s:.0f} s" if task.foreign else ""
                    )
                    self._stalled(f"{task.what} has taken {running_s:.0f} s so far, and estimates wait{then}")
                if task.foreign and running_s > most_s:
                    self._break_off(lane)
                    self._fail(task, TimeoutError(f"the model gave no answer in {running_s:.0f} s"))

    def _break_off(self, lane: Lane) -> None:
        """Hand the lane to a new thread. Patience grows each time, so few are ever left behind.

        The old one cannot be killed. But it gets an exception at its next line of Python, so it stops
        spinning, or if it is blocked, never goes on with a tracker that the new one is using.
        """
        assert lane.thread is not None and lane.thread.ident is not None
        ctypes.pythonapi.PyThreadState_SetAsyncExc(
            ctypes.c_ulong(lane.thread.ident), ctypes.py_object(_BrokenOff)
        )
        self._end(lane)
        lane.longest_s = lane.took_s / 2
        self._start(lane)

    def close(self) -> None:
        """Skip all that is left. Nobody waits for the threads: one task may take seconds to notice."""
        with self._lock:
            self.closed = True
            for lane in self.lanes.values():
                for task, _ in (*filter(None, [lane.current]), *lane.queue):
                    self._fail(task, Skipped("the service is stopping"))
                lane.current = None
                lane.queue.clear()
                lane.cancel.set()
                self._news[lane.name].notify()
