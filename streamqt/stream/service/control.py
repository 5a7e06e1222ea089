"""Answers requests on the control socket.

Questions and `stop` are answered at once, whatever the service is doing, and even while it is starting.
Changes wait their turn as tasks, since a new plan may take a minute to make ready.
"""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from streamqt import __version__
from streamqt.checks import real_number
from streamqt.errors import InputError, StreamqtError
from streamqt.stream.engine import tasks
from streamqt.stream.engine.engine import Engine
from streamqt.stream.engine.settings import Settings
from streamqt.stream.engine.status import status
from streamqt.stream.service.changes import CHANGES, carry_out
from streamqt.stream.service.outlet import Outlet
from streamqt.stream.service.service import Service
from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import Fields, Source, brief, parse_shot, parse_source, unpack

_LONGEST_WAIT_S = 86_400


class Waiter(NamedTuple):
    source: Source | None
    shot: int
    deadline: float
    topic: str


def _refusal(error: str, **fields: Any) -> Fields:
    return {"ok": False, "error": error, **fields}


def _refused(error: BaseException) -> Fields:
    if isinstance(error, StreamqtError | tasks.Skipped):
        return _refusal(str(error)[:500])
    return _refusal(f"the request met a fault in the service: {type(error).__name__}: {error}"[:500])


class Control:
    """For one thread. Another sets `service`, once that has started."""

    def __init__(self, outlet: Outlet, stop: Callable[[], None]) -> None:
        self._outlet, self._stop = outlet, stop
        self.service: Service | None = None
        self._started = time.perf_counter()
        self._waiters: list[tuple[Any, Waiter]] = []
        # Changes that are not tasks yet, those that are, and their replies.
        self._changes: deque[tuple[Any, Fields]] = deque()
        self._scheduled = 0
        self._done: deque[tuple[Any, Fields]] = deque()
        self._questions: dict[str, Callable[[Fields], Fields | Waiter]] = {
            "ping": lambda _: {"service": outlet.id, "version": __version__, "state": self._state},
            "status": lambda _: outlet.stamp("status", self._status()),
            "latest": self._latest,
            "wait": self._wait,
            "stop": self._stop_service,
        }

    @property
    def expecting(self) -> bool:
        """Whether `settled` still has replies to give."""
        return bool(self._waiters or self._changes or self._scheduled)

    @property
    def _state(self) -> str:
        return "starting" if self.service is None else self.service.state

    def _status(self) -> Fields:
        if self.service is not None:
            return self.service.quick_status().fields
        return status(
            Engine(None, Settings()), state="starting", uptime_s=time.perf_counter() - self._started
        ).fields

    def answer(self, sender: Any, body: bytes) -> Fields | None:
        """The reply to a request, or None if it will come from `settled`."""
        try:
            request = unpack(body)
        except InputError as error:
            return _refusal(str(error)[:500])
        name, commands = request.get("command"), [*self._questions, *CHANGES]
        if not isinstance(name, str) or name not in commands:
            return _refusal(f"unknown command {brief(name)}; the commands are {', '.join(commands)}")
        if name in CHANGES:
            if len(self._changes) + self._scheduled >= limits.CHANGES:
                return _refusal(f"{limits.CHANGES} changes are waiting already, which is the limit")
            self._changes.append((sender, request))
            return None
        try:
            reply = self._questions[name](request)
        except Exception as error:
            return _refused(error)
        if isinstance(reply, Waiter):
            self._waiters.append((sender, reply))
            return None
        return {**reply, "ok": True}

    def _schedule(self, service: Service, sender: Any, request: Fields) -> None:
        def done(reply: Fields) -> None:
            self._done.append((sender, {"ok": True, **reply}))

        self._scheduled += 1
        work = partial(carry_out, service, request)
        service.scheduler.submit(
            tasks.Task(tasks.CHANGES, request["command"], work, done, lambda error: done(_refused(error)))
        )

    def _outcome(self, waiter: Waiter, now: float) -> Fields | None:
        if self.service is None:
            return None if now < waiter.deadline else _refusal("the service is still starting", timeout=True)
        intake = self.service.engine.intake
        source = intake.last_source if waiter.source is None else waiter.source
        outcome = None if source is None else self._outlet.results.outcomes.get((source, waiter.shot))
        if isinstance(outcome, str):
            return _refusal(outcome)
        if outcome is not None and waiter.topic == "process":
            process = self._outlet.results.newest.get("process")
            outcome = process if process and process["number"] >= outcome["number"] else None
        if outcome is not None:
            return {"ok": True, "estimate": outcome}
        if now < waiter.deadline:
            return None
        origin = None if source is None else intake.sources.get(source)
        if origin and waiter.shot in origin.finished:
            state = f"has ended, but is still being solved or is not among the last {limits.KEPT_RESULTS:,}"
            state += ", or did not say what was prepared" * (waiter.topic == "process")
        else:
            state = "has not ended" if (source, waiter.shot) in intake.open else "has not begun"
        return _refusal(f"no result in time: shot {waiter.shot} of source {source!r} {state}", timeout=True)

    def settled(self) -> list[tuple[Any, Fields]]:
        """(sender, reply) for each change that is done, and each `wait` that is answered or out of time."""
        while self.service and self._changes:
            self._schedule(self.service, *self._changes.popleft())
        done = [self._done.popleft() for _ in range(len(self._done))]
        self._scheduled -= len(done)
        if not self._waiters:
            return done
        with self._outlet.lock:
            pairs = [(entry, self._outcome(entry[1], time.perf_counter())) for entry in self._waiters]
        self._waiters = [entry for entry, reply in pairs if reply is None]
        return done + [(entry[0], reply) for entry, reply in pairs if reply is not None]

    def close(self) -> list[tuple[Any, Fields]]:
        """The last replies."""
        replies, refusal = self.settled(), _refusal("the service is stopping")
        while self.service and self.service.scheduler.closed and self.service.scheduler.outcomes:
            self.service.scheduler.deliver()
        return (
            replies + self.settled() + [(sender, refusal) for sender, _ in (*self._waiters, *self._changes)]
        )

    def _latest(self, request: Fields) -> Fields:
        topic, results = self._topic(request, "linear", "physical", "process"), self._outlet.results
        table = results.newest_final if request.get("final") and topic != "process" else results.newest
        with self._outlet.lock:
            return {"estimate": table.get(topic)}

    def _topic(self, request: Fields, *topics: str) -> str:
        if (topic := request.get("topic", "physical")) not in topics:
            raise InputError(f"topic must be {' or '.join(topics)}, got {brief(topic)}")
        if topic == "process" and self.service and self.service.engine.epoch.process is None:
            raise InputError("the service has no gate, and so no process: start it with --gate")
        return str(topic)

    def _wait(self, request: Fields) -> Waiter:
        timeout_s = real_number(request.get("timeout_s", 10), "timeout_s")
        if not 0 <= timeout_s <= _LONGEST_WAIT_S:
            raise InputError(f"timeout_s must be between 0 and {_LONGEST_WAIT_S:,}, got {timeout_s:g}")
        if len(self._waiters) >= limits.WAITERS:
            raise InputError(f"{limits.WAITERS} requests are waiting already, which is the limit")
        source = None if request.get("source") is None else parse_source(request)
        topic = self._topic(request, "physical", "process")
        return Waiter(source, parse_shot(request), time.perf_counter() + timeout_s, topic)

    def _stop_service(self, _: Fields) -> Fields:
        self._stop()
        return {}
