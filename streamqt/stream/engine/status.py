"""The message on the topic `status`."""

from __future__ import annotations

from typing import Any

from streamqt import __version__
from streamqt.plan import Plan
from streamqt.stream.engine.engine import Engine
from streamqt.stream.engine.reports import Report
from streamqt.stream.wire.messages import Fields

HEARTBEAT_S = 0.5
_SETTINGS = (
    *("target", "target_name", "sigma", "mode", "forgetting", "method"),
    *("threshold", "precision", "confidence", "tracking", "group_by", "gate"),
)
# What only a service, with its clock and threads, can know.
_IDLE: Fields = {
    **dict.fromkeys(("solves", "solves_queued", "solves_skipped", "solves_failed"), 0),
    **dict.fromkeys(("courses", "courses_skipped", "backlog_bytes"), 0),
    **dict.fromkeys(("sample_rate", "shot_rate", "lag_s", "solve_lag_s", "uptime_s"), 0.0),
    **{"state": "ready", "idle_s": None, "journal": "off", "tracked": ()},
}


def _describe(plan: Plan) -> Fields:
    return {
        "samples": len(plan),
        **{name: getattr(plan, name) for name in ("dim", "sample_rate_hz", "time_origin_s", "labels", "iq")},
        "parts": [
            {
                "samples": len(part),
                "sample_rate_hz": part.sample_rate_hz,
                "time_origin_s": part.time_origin_s,
                "clip": part.detector.clip,
            }
            for part in plan.parts
        ],
        "protocol": (plan.experiment or {}).get("protocol"),
        "fingerprint": plan.fingerprint,
        "observables": list(plan.observables),
        "evolution": plan.evolution is not None,
    }


def status(engine: Engine, **load: Any) -> Report:
    epoch, settings = engine.epoch, engine.epoch.settings
    plans = {name: _describe(channel.plan) for name, channel in epoch.channels.items() if channel.plan}
    fields = {
        **engine.counters(),
        **_IDLE,
        **load,
        "version": __version__,
        "heartbeat_s": HEARTBEAT_S,
        "dim": engine.intake.dim or (epoch.plan and epoch.plan.dim),
        "plan": next(iter(plans.values()), None),
        "plans": {} if "" in plans else plans,
        **{name: getattr(settings, name) for name in _SETTINGS},
        "target_id": settings.default_target and settings.default_target.id,
        "watch": list(settings.watch),
        "epoch": epoch.number,
        "groups": len(epoch.groups),
    }
    return Report("status", fields)
