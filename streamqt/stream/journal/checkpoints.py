"""The whole state of an engine as one journal record, so that a restart need not go back any further."""

from __future__ import annotations

import io
from typing import Any

import numpy as np

from streamqt.estimation.estimator import Estimator
from streamqt.estimation.evidence import Evidence
from streamqt.plan import Plan
from streamqt.stream.engine.engine import Engine
from streamqt.stream.engine.settings import Settings
from streamqt.stream.engine.shots import Sender
from streamqt.stream.journal.segments import PlanStore

_EPOCH = ("number", "shots", "taint", "dim", "weighted")


def can_checkpoint(engine: Engine) -> bool:
    """Open shots are saved as their frames, which must be at hand and belong to the settings in force."""
    return all(shot.frames is not None and shot.epoch is engine.epoch for shot in engine.open.values())


def _to_bytes(evidence: Evidence) -> bytes:
    file = io.BytesIO()
    arrays: dict[str, Any] = evidence.to_arrays()
    np.savez(file, **arrays)
    return file.getvalue()


def _sharing(evidence: Evidence, plan: Plan | None) -> Evidence:
    """Complete shots pool without a new factorisation only while they hold the plan's own matrix."""
    if plan is None:
        return evidence
    whole = Estimator(plan, 1.0)
    whole.update(np.full(len(plan), np.mean(plan.detector.clip or 0.0)))
    gram = whole.evidence().gram
    return evidence._replace(gram=gram) if np.array_equal(gram.matrix, evidence.gram.matrix) else evidence


def checkpoint(engine: Engine, plans: PlanStore) -> dict[str, Any]:
    epoch = engine.epoch
    return {
        "plan": plans.save(epoch.plan),
        "settings": epoch.settings.to_dict(),
        "epoch": {name: getattr(epoch, name) for name in _EPOCH},
        "prior": None if epoch.prior is None else _to_bytes(epoch.prior),
        "finished": engine.finished,
        "last_source": engine.last_source,
        "last_dim": engine.last_dim,
        "senders": [
            [source, sender.finished.edges, sender.dim, sender.operators.starts, sender.operators.blocks]
            for source, sender in engine.senders.items()
        ],
        "open": [shot.frames for shot in sorted(engine.open.values(), key=lambda shot: shot.touched)],
    }


def restore(saved: dict[str, Any], plans: PlanStore) -> Engine:
    settings = Settings(**saved["settings"])
    # An open shot may predate a target of another dimension, which would now refuse its operators.
    bare = Settings(
        dim=settings.dim, sigma=settings.sigma, mode=settings.mode, forgetting=settings.forgetting
    )
    engine = Engine(plans.load(saved["plan"]), bare, keep_frames=True)
    for name in _EPOCH:
        setattr(engine.epoch, name, saved["epoch"][name])
    if saved["prior"] is not None:
        with np.load(io.BytesIO(saved["prior"]), allow_pickle=False) as arrays:
            engine.epoch.prior = _sharing(Evidence.from_arrays(dict(arrays)), engine.epoch.plan)
    senders = {}
    for source, edges, dim, starts, blocks in saved["senders"]:
        sender = senders[source] = Sender(engine.usage)
        sender.finished.edges, sender.dim = edges, dim
        for start, block in zip(starts, blocks, strict=True):
            sender.operators.put(start, block)
    engine.senders = dict(senders)
    for frames in saved["open"]:
        for frame in frames:
            engine.receive(frame)
    engine.senders, engine.epoch.settings = senders, settings
    engine.finished, engine.last_source = saved["finished"], saved["last_source"]
    engine.last_dim = saved["last_dim"]
    return engine
