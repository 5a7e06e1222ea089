"""The commands that change a service's settings. Each reads its request, and says what is to change."""

from __future__ import annotations

import io
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from streamqt.checks import hermitian
from streamqt.errors import InputError
from streamqt.plan import Plan
from streamqt.states import density_matrix, named_state
from streamqt.stream.engine.engine import Engine
from streamqt.stream.engine.settings import plan_observable
from streamqt.stream.service.service import Service
from streamqt.stream.service.warmup import warm_up
from streamqt.stream.wire.messages import Fields, brief, decode_array


def _required(request: Fields, name: str) -> Any:
    if name not in request:
        raise InputError(f"{request['command']} needs the field {name!r}")
    return request[name]


def _target(engine: Engine, request: Fields) -> Fields:
    target, dim = _required(request, "target"), engine.intake.dim
    if target is None:
        return {"target": None, "target_name": None, "threshold": None}
    if not isinstance(target, str):
        matrix = density_matrix(decode_array(target, "target"), engine.epoch.settings.dim or engine.epoch.dim)
        return {"target": matrix, "target_name": None}
    if dim is None:
        raise InputError("the dimension is not known yet, so the target must be an array and not a name")
    labels = engine.epoch.plan.labels if engine.epoch.plan is not None else None
    return {"target": named_state(target, dim, labels), "target_name": target.strip()[:80]}


def _mode(_: Engine, request: Fields) -> Fields:
    extra = {} if request.get("forgetting") is None else {"forgetting": request["forgetting"]}
    if extra and request.get("mode") != "forget":
        raise InputError("forgetting goes only with the mode 'forget'")
    return {"mode": _required(request, "mode"), **extra}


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
    if "operators" in request:
        plan = Plan(decode_array(request["operators"], "operators"), request.get("sample_rate_hz", 1e6))
    elif isinstance(saved := _required(request, "plan"), bytes):
        plan = Plan.load(io.BytesIO(saved))
    else:
        raise InputError("plan must be the bytes of a saved plan: the service opens no path that it is sent")
    fits = engine.epoch.settings.required_dim in (None, plan.dim)
    cleared: Fields = {} if fits else {"target": None, "target_name": None, "threshold": None, "watch": {}}
    return {"plan": plan, "dim": plan.dim, **cleared}


CHANGES: dict[str, Callable[[Engine, Fields], Fields]] = {
    "reset": lambda *_: {},
    "set_target": _target,
    "set_mode": _mode,
    "set_threshold": _threshold,
    "set_method": lambda _, request: {"method": _required(request, "method")},
    "set_sigma": lambda _, request: {"sigma": _required(request, "sigma")},
    "set_watch": _watch,
    "set_plan": _plan,
}


def carry_out(service: Service, request: Fields) -> Fields:
    """For one thread, the only one to change settings. A new plan is made ready outside the lock."""
    engine = service.engine
    changes = CHANGES[request["command"]](engine, request)
    plan = changes.pop("plan", None)
    settings = replace(engine.epoch.settings, **changes)
    if plan is not None:
        warm_up(plan, settings, service.options.chunk)
    with service.lock:
        if service.state != "ready":
            raise InputError("the service is stopping")
        service.configure(plan or engine.epoch.plan, settings, reset=request["command"] == "reset")
        return {"epoch": engine.epoch.number}
