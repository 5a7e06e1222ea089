"""The commands that change a service's settings. Each reads its request, and says what is to change."""

from __future__ import annotations

import io
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from streamqt.checks import hermitian
from streamqt.errors import InputError
from streamqt.plan import Plan
from streamqt.stream.engine.channel import by_name
from streamqt.stream.engine.engine import Engine
from streamqt.stream.engine.question import Question
from streamqt.stream.engine.settings import plan_observable
from streamqt.stream.service.service import Service
from streamqt.stream.service.warmup import warm_up
from streamqt.stream.wire.messages import Fields, brief, decode_array
from streamqt.stream.wire.metadata import read_state
from streamqt.tags import checked_name


def _required(request: Fields, name: str) -> Any:
    if name not in request:
        raise InputError(f"{request['command']} needs the field {name!r}")
    return request[name]


def _target(engine: Engine, request: Fields) -> Fields:
    target, epoch = _required(request, "target"), engine.epoch
    if target is None:
        return {"target": None, "target_name": None, "threshold": None}
    name = target.strip()[:80] if isinstance(target, str) else None
    dim = epoch.settings.dim or epoch.dim if name is None else engine.intake.dim
    if name is not None and epoch.plan is not None:
        dim = epoch.plan.dim
    return {
        "target": read_state(target, "target", dim, epoch.plan.labels if epoch.plan else None),
        "target_name": name,
    }


def _mode(_: Engine, request: Fields) -> Fields:
    extra = {} if request.get("forgetting") is None else {"forgetting": request["forgetting"]}
    if extra and request.get("mode") != "forget":
        raise InputError("forgetting goes only with the mode 'forget'")
    grouping = {"group_by": request["group_by"]} if "group_by" in request else {}
    return {"mode": _required(request, "mode"), **extra, **grouping}


def _threshold(_: Engine, request: Fields) -> Fields:
    changes: Fields = {name: request[name] for name in ("threshold", "precision") if name in request}
    if request.get("confidence") is not None:
        changes["confidence"] = request["confidence"]
    if not changes:
        raise InputError("set_threshold needs one of the fields threshold, precision and confidence")
    return changes


def _watch(engine: Engine, request: Fields) -> Fields:
    watch = _required(request, "watch")
    if not isinstance(watch, dict):
        raise InputError(f"watch must be a map from names to arrays or nil, got {brief(watch)}")
    matrices = {}
    for name, value in watch.items():
        if value is None:
            matrices[name] = plan_observable(engine.epoch.plan, name)
        else:
            matrices[name] = hermitian(decode_array(value, brief(name)), brief(name))
    return {"watch": matrices}


def _plan(engine: Engine, request: Fields) -> Fields:
    if engine.epoch.settings.tracking:
        raise InputError("this service tracks a model, which gives its plan: restart it to use another")
    name = None if request.get("name") is None else checked_name(request["name"], "name")
    if (channel := engine.epoch.channel(name)) is None:
        raise InputError(
            f"set_plan needs the name of the plan to replace: {', '.join(engine.epoch.channels)}"
        )
    if "operators" in request:
        plan = Plan(decode_array(request["operators"], "operators"), request.get("sample_rate_hz", 1e6))
    elif isinstance(saved := _required(request, "plan"), bytes):
        plan = Plan.load(io.BytesIO(saved))
    else:
        raise InputError("plan must be the bytes of a saved plan: the service opens no path that it is sent")
    plans = {**by_name(engine.epoch.plans), channel.name: plan}
    dims = {each.dim for each in plans.values() if each}
    fits = engine.epoch.settings.required_dim in (None, *dims)
    cleared: Fields = {} if fits else {"target": None, "target_name": None, "threshold": None, "watch": {}}
    return {
        "plans": plans.get("", plans),
        "new": plan,
        "dim": plan.dim if len(dims) == 1 else None,
        **cleared,
    }


CHANGES: dict[str, Callable[[Engine, Fields], Fields]] = {
    "reset": lambda *_: {},
    "set_target": _target,
    "set_mode": _mode,
    "set_threshold": _threshold,
    "set_method": lambda _, request: {"method": _required(request, "method")},
    "set_sigma": lambda _, request: {"sigma": _required(request, "sigma"), "sigmas": {}},
    "set_watch": _watch,
    "set_plan": _plan,
}


def carry_out(service: Service, request: Fields) -> Fields:
    """For one thread, the only one to change settings. A new plan is made ready outside the lock."""
    engine = service.engine
    changes = CHANGES[request["command"]](engine, request)
    plans, new = changes.pop("plans", engine.epoch.plans), changes.pop("new", None)
    settings = replace(engine.epoch.settings, **changes)
    if new is not None:
        warm_up(Question(new, settings), service.options.chunk)
    with service.lock:
        if service.state != "ready":
            raise InputError("the service is stopping")
        service.configure(plans, settings, reset=request["command"] == "reset")
        return {"epoch": engine.epoch.number}
