"""Answers requests on the control socket."""

from __future__ import annotations

import io
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streamqt import __version__
from streamqt.checks import hermitian, real_number
from streamqt.errors import InputError, StreamqtError
from streamqt.plan import Plan
from streamqt.states import density_matrix, named_state
from streamqt.stream.engine.reports import Fields
from streamqt.stream.engine.settings import plan_observable
from streamqt.stream.service.service import Service, warm_up
from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import Source, brief, decode_array, parse_shot, parse_source, unpack

_LONGEST_WAIT_S = 86_400


class Waiter(NamedTuple):
    source: Source | None
    shot: int
    deadline: float


def _refusal(error: str, **fields: Any) -> Fields:
    return {"ok": False, "error": error, **fields}


def _required(request: Mapping[str, Any], name: str) -> Any:
    if name not in request:
        raise InputError(f"{request['command']} needs the field {name!r}")
    return request[name]


class Control:
    """For one thread, the only one to change settings. Slow work is done outside the service's lock."""

    def __init__(self, service: Service, stop: Callable[[], None]) -> None:
        self._service, self._stop = service, stop
        self.waiters: list[tuple[Any, Waiter]] = []
        self._commands: dict[str, Callable[[Fields], Fields | Waiter]] = {
            "ping": lambda _: {"service": service.id, "version": __version__},
            "status": self._status,
            "latest": self._latest,
            "wait": self._wait,
            "reset": lambda _: self._change(reset=True),
            "set_target": self._set_target,
            "set_mode": self._set_mode,
            "set_threshold": self._set_threshold,
            "set_method": lambda request: self._change(method=_required(request, "method")),
            "set_sigma": lambda request: self._change(sigma=_required(request, "sigma")),
            "set_watch": self._set_watch,
            "set_plan": self._set_plan,
            "stop": self._stop_service,
        }

    def answer(self, sender: Any, body: bytes) -> Fields | None:
        """The reply to a request, or None if it will come from `settled`."""
        try:
            request = unpack(body)
            name = request.get("command")
            if not isinstance(name, str) or name not in self._commands:
                raise InputError(
                    f"unknown command {brief(name)}; the commands are {', '.join(self._commands)}"
                )
            reply = self._commands[name](request)
        except StreamqtError as error:
            return _refusal(str(error)[:500])
        except Exception as error:
            return _refusal(f"the request met a fault in the service: {type(error).__name__}: {error}"[:500])
        if isinstance(reply, Waiter):
            self.waiters.append((sender, reply))
            return None
        return {**reply, "ok": True}

    def _outcome(self, waiter: Waiter, now: float) -> Fields | None:
        engine = self._service.engine
        source = engine.last_source if waiter.source is None else waiter.source
        outcome = None if source is None else self._service.results.outcomes.get((source, waiter.shot))
        if outcome is not None:
            return _refusal(outcome) if isinstance(outcome, str) else {"ok": True, "estimate": outcome}
        if now < waiter.deadline:
            return None
        sender = None if source is None else engine.senders.get(source)
        if sender and waiter.shot in sender.finished:
            state = f"has ended, but is still being solved or is not among the last {limits.KEPT_RESULTS:,}"
        else:
            state = "has not ended" if (source, waiter.shot) in engine.open else "has not begun"
        return _refusal(f"no result in time: shot {waiter.shot} of source {source!r} {state}", timeout=True)

    def settled(self) -> list[tuple[Any, Fields]]:
        """(sender, reply) for each `wait` that has its answer or has run out of time."""
        if not self.waiters:
            return []
        with self._service.lock:
            replies = [self._outcome(waiter, time.monotonic()) for _, waiter in self.waiters]
        pairs = list(zip(self.waiters, replies, strict=True))
        self.waiters = [entry for entry, reply in pairs if reply is None]
        return [(entry[0], reply) for entry, reply in pairs if reply is not None]

    def _status(self, _: Fields) -> Fields:
        with self._service.lock:
            return self._service.status()

    def _latest(self, request: Fields) -> Fields:
        topic, results = request.get("topic", "physical"), self._service.results
        if topic not in ("linear", "physical"):
            raise InputError(f"topic must be linear or physical, got {brief(topic)}")
        with self._service.lock:
            return {"estimate": (results.newest_final if request.get("final") else results.newest).get(topic)}

    def _wait(self, request: Fields) -> Waiter:
        timeout_s = real_number(request.get("timeout_s", 10), "timeout_s")
        if not 0 <= timeout_s <= _LONGEST_WAIT_S:
            raise InputError(f"timeout_s must be between 0 and {_LONGEST_WAIT_S:,}, got {timeout_s:g}")
        if len(self.waiters) >= limits.WAITERS:
            raise InputError(f"{limits.WAITERS} requests are waiting already, which is the limit")
        source = None if request.get("source") is None else parse_source(request)
        return Waiter(source, parse_shot(request), time.monotonic() + timeout_s)

    def _stop_service(self, _: Fields) -> Fields:
        self._stop()
        return {}

    def _change(self, *, reset: bool = False, plan: Plan | None = None, **changes: Any) -> Fields:
        service = self._service
        settings = replace(service.engine.epoch.settings, **changes)
        if plan is not None:
            warm_up(plan, settings, service.options.chunk)
        with service.lock:
            service.configure(plan or service.engine.epoch.plan, settings, reset=reset)
            return {"epoch": service.engine.epoch.number}

    def _set_target(self, request: Fields) -> Fields:
        target, engine = _required(request, "target"), self._service.engine
        if target is None:
            return self._change(target=None, target_name=None, threshold=None)
        if not isinstance(target, str):
            matrix = density_matrix(
                decode_array(target, "target"), engine.epoch.settings.dim or engine.epoch.dim
            )
            return self._change(target=matrix, target_name=None)
        if engine.dim is None:
            raise InputError("the dimension is not known yet, so the target must be an array and not a name")
        return self._change(target=named_state(target, engine.dim), target_name=target.strip()[:80])

    def _set_mode(self, request: Fields) -> Fields:
        extra = {} if request.get("forgetting") is None else {"forgetting": request["forgetting"]}
        if extra and request.get("mode") != "forget":
            raise InputError("forgetting goes only with the mode 'forget'")
        return self._change(mode=_required(request, "mode"), **extra)

    def _set_threshold(self, request: Fields) -> Fields:
        changes: Fields = {name: request[name] for name in ("threshold", "precision") if name in request}
        if request.get("confidence") is not None:
            changes["confidence"] = request["confidence"]
        if not changes:
            raise InputError("set_threshold needs one of the fields threshold, precision and confidence")
        return self._change(**changes)

    def _set_watch(self, request: Fields) -> Fields:
        watch = _required(request, "watch")
        if not isinstance(watch, dict):
            raise InputError(f"watch must be a map from names to arrays or nil, got {brief(watch)}")
        matrices: dict[str, np.ndarray] = {}
        for name, value in watch.items():
            if value is None:
                matrices[name] = plan_observable(self._service.engine.epoch.plan, name)
            else:
                matrices[name] = hermitian(decode_array(value, brief(name)), brief(name))
        return self._change(watch=matrices)

    def _set_plan(self, request: Fields) -> Fields:
        if "operators" in request:
            plan = Plan(decode_array(request["operators"], "operators"), request.get("sample_rate_hz", 1e6))
        elif isinstance(saved := _required(request, "plan"), bytes):
            plan = Plan.load(io.BytesIO(saved))
        else:
            raise InputError(
                "plan must be the bytes of a saved plan: the service opens no path that it is sent"
            )
        if self._service.engine.epoch.settings.required_dim in (None, plan.dim):
            return self._change(plan=plan, dim=plan.dim)
        return self._change(plan=plan, dim=plan.dim, target=None, target_name=None, threshold=None, watch={})
