"""Answers requests on the control socket.

Questions and `stop` are answered at once, whatever the service is doing, and even while it is starting.
Changes wait their turn on another thread, since a new plan may take a minute to make ready.
"""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from streamqt import __version__
from streamqt.checks import real_number
from streamqt.errors import InputError, StreamqtError
from streamqt.stream.engine.intake import COUNTERS
from streamqt.stream.engine.reports import Load, Status
from streamqt.stream.engine.settings import Settings
from streamqt.stream.service.changes import CHANGES, carry_out
from streamqt.stream.service.outlet import Outlet
from streamqt.stream.service.service import Service
from streamqt.stream.service.worker import Worker
from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import Fields, Source, brief, parse_shot, parse_source, unpack

_LONGEST_WAIT_S = 86_400


class Waiter(NamedTuple):
    source: Source | None
    shot: int
    deadline: float


def _refusal(error: str, **fields: Any) -> Fields:
    return {"ok": False, "error": error, **fields}


def _reply(command: Callable[[Fields], Fields | Waiter], request: Fields) -> Fields | Waiter:
    try:
        reply = command(request)
    except StreamqtError as error:
        return _refusal(str(error)[:500])
    except Exception as error:
        return _refusal(f"the request met a fault in the service: {type(error).__name__}: {error}"[:500])
    return reply if isinstance(reply, Waiter) else {**reply, "ok": True}


class Control:
    """For one thread, but for `attach`, which hands it the service once that has started."""

    def __init__(self, outlet: Outlet, stop: Callable[[], None]) -> None:
        self._outlet, self._stop = outlet, stop
        self.service: Service | None = None
        self._started = time.monotonic()
        self._waiters: list[tuple[Any, Waiter]] = []
        self._changes: deque[tuple[Any, Fields]] = deque()
        self._done: deque[tuple[Any, Fields]] = deque()
        self._worker = Worker("changes", self._next_change, lambda _: None)
        self._questions: dict[str, Callable[[Fields], Fields | Waiter]] = {
            "ping": lambda _: {"service": outlet.id, "version": __version__, "state": self._state},
            "status": lambda _: outlet.stamp("status", self._status().fields()),
            "latest": self._latest,
            "wait": self._wait,
            "stop": self._stop_service,
        }

    def attach(self, service: Service) -> None:
        self.service = service
        self._worker.wake()

    @property
    def expecting(self) -> bool:
        """Whether `settled` still has replies to give."""
        return bool(self._waiters or self._changes or self._done)

    @property
    def _state(self) -> str:
        return "starting" if self.service is None else self.service.state

    def _status(self) -> Status:
        if self.service is not None:
            return self.service.glance()
        counters = dict.fromkeys((*COUNTERS, "open_shots", "shots_waiting", "next_number"), 0)
        return Status(counters, Settings(), load=Load("starting", uptime_s=time.monotonic() - self._started))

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
            if len(self._changes) >= limits.CHANGES:
                return _refusal(f"{limits.CHANGES} changes are waiting already, which is the limit")
            self._changes.append((sender, request))
            self._worker.wake()
            return None
        reply = _reply(self._questions[name], request)
        if isinstance(reply, Waiter):
            self._waiters.append((sender, reply))
            return None
        return reply

    def _next_change(self) -> bool:
        service = self.service
        if service is None or not self._changes:
            return False
        sender, request = self._changes[0]
        reply = _reply(lambda _: carry_out(service, request), request)
        assert not isinstance(reply, Waiter)
        self._done.append((sender, reply))
        self._changes.popleft()
        return True

    def _outcome(self, waiter: Waiter, now: float) -> Fields | None:
        if self.service is None:
            return None if now < waiter.deadline else _refusal("the service is still starting", timeout=True)
        intake = self.service.engine.intake
        source = intake.last_source if waiter.source is None else waiter.source
        outcome = None if source is None else self._outlet.results.outcomes.get((source, waiter.shot))
        if outcome is not None:
            return _refusal(outcome) if isinstance(outcome, str) else {"ok": True, "estimate": outcome}
        if now < waiter.deadline:
            return None
        sender = None if source is None else intake.senders.get(source)
        if sender and waiter.shot in sender.finished:
            state = f"has ended, but is still being solved or is not among the last {limits.KEPT_RESULTS:,}"
        else:
            state = "has not ended" if (source, waiter.shot) in intake.open else "has not begun"
        return _refusal(f"no result in time: shot {waiter.shot} of source {source!r} {state}", timeout=True)

    def settled(self) -> list[tuple[Any, Fields]]:
        """(sender, reply) for each change that is done, and each `wait` that is answered or out of time."""
        done = [self._done.popleft() for _ in range(len(self._done))]
        if not self._waiters:
            return done
        with self._outlet.lock:
            pairs = [(entry, self._outcome(entry[1], time.monotonic())) for entry in self._waiters]
        self._waiters = [entry for entry, reply in pairs if reply is None]
        return done + [(entry[0], reply) for entry, reply in pairs if reply is not None]

    def close(self) -> list[tuple[Any, Fields]]:
        """The last replies."""
        self._worker.close()
        replies, refusal = self.settled(), _refusal("the service is stopping")
        return replies + [(sender, refusal) for sender, _ in (*self._waiters, *self._changes.copy())]

    def _latest(self, request: Fields) -> Fields:
        topic, results = request.get("topic", "physical"), self._outlet.results
        if topic not in ("linear", "physical"):
            raise InputError(f"topic must be linear or physical, got {brief(topic)}")
        with self._outlet.lock:
            return {"estimate": (results.newest_final if request.get("final") else results.newest).get(topic)}

    def _wait(self, request: Fields) -> Waiter:
        timeout_s = real_number(request.get("timeout_s", 10), "timeout_s")
        if not 0 <= timeout_s <= _LONGEST_WAIT_S:
            raise InputError(f"timeout_s must be between 0 and {_LONGEST_WAIT_S:,}, got {timeout_s:g}")
        if len(self._waiters) >= limits.WAITERS:
            raise InputError(f"{limits.WAITERS} requests are waiting already, which is the limit")
        source = None if request.get("source") is None else parse_source(request)
        return Waiter(source, parse_shot(request), time.monotonic() + timeout_s)

    def _stop_service(self, _: Fields) -> Fields:
        self._stop()
        return {}
