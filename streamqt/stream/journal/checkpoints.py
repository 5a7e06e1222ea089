"""The whole state of an engine as one journal record, so that a restart need not go back any further."""

from __future__ import annotations

from typing import Any

import numpy as np

from streamqt.estimation.estimator import Estimator
from streamqt.estimation.evidence import Evidence
from streamqt.plan import Plan
from streamqt.stream.engine.aim import Aim
from streamqt.stream.engine.engine import Engine
from streamqt.stream.engine.settings import Settings
from streamqt.stream.engine.shots import Sender
from streamqt.stream.engine.verdict import Verdict
from streamqt.stream.journal.fits import arrays_from_bytes, arrays_to_bytes
from streamqt.stream.journal.segments import PlanStore

_EPOCH = ("number", "shots", "dim", "weighted")
# A checkpoint's `harm` is the effect of the bad shots. The first release knew only their weight, `taint`.
_HARM_OF_A_SHOT = 100.0


def can_checkpoint(engine: Engine) -> bool:
    """Open shots are saved as their frames, which must be at hand and belong to the settings in force."""
    shots = engine.intake.open.values()
    return not engine.waiting and all(
        shot.frames is not None and shot.epoch is engine.epoch for shot in shots
    )


def _sharing(evidence: Evidence, plan: Plan | None) -> Evidence:
    """Complete shots pool without a new factorisation only while they hold the plan's own matrix."""
    if plan is None:
        return evidence
    whole = Estimator(plan, 1.0)
    whole.update(np.nan_to_num(plan.limits, posinf=0, neginf=0).mean(axis=0))
    gram = whole.evidence().gram
    return evidence._replace(gram=gram) if np.array_equal(gram.matrix, evidence.gram.matrix) else evidence


def checkpoint(engine: Engine, plans: PlanStore) -> dict[str, Any]:
    epoch, intake = engine.epoch, engine.intake
    return {
        "plan": plans.save(epoch.plan),
        "settings": epoch.settings.to_dict(),
        "epoch": {name: getattr(epoch, name) for name in _EPOCH}
        | {"harm": epoch.taint, "taint": epoch.taint / _HARM_OF_A_SHOT, "verdict": epoch.verdict.to_list()},
        "parameters": engine.parameters,
        "prior": None if epoch.prior is None else arrays_to_bytes(epoch.prior.to_arrays()),
        "finished": engine.finished,
        "last_source": intake.last_source,
        "last_dim": intake.last_dim,
        "senders": [
            [source, sender.finished.edges, sender.dim, sender.operators.starts, sender.operators.blocks]
            for source, sender in intake.senders.items()
        ],
        "serials": [[token, *last] for token, last in intake.ledger.last.items()],
        "open": [shot.frames for shot in sorted(intake.open.values(), key=lambda shot: shot.touched)],
    }


def restore(saved: dict[str, Any], plans: PlanStore) -> Engine:
    settings = Settings(**saved["settings"])
    # An open shot may predate a target of another dimension, which would now refuse its operators.
    kept = ("dim", "sigma", "mode", "forgetting", "tracking")
    engine = Engine(plans.load(saved["plan"]), Settings(**{name: getattr(settings, name) for name in kept}))
    intake = engine.intake
    intake.keep_frames = True
    engine.parameters = saved.get("parameters", {})
    engine.epoch.taint = saved["epoch"].get("harm", _HARM_OF_A_SHOT * saved["epoch"]["taint"])
    if "verdict" in saved["epoch"]:
        engine.epoch.verdict = Verdict.from_list(saved["epoch"]["verdict"])
    for name in _EPOCH:
        setattr(engine.epoch, name, saved["epoch"][name])
    if saved["prior"] is not None:
        prior = Evidence.from_arrays(arrays_from_bytes(saved["prior"]))
        engine.epoch.prior = _sharing(prior, engine.epoch.plan)
    senders = {}
    for source, edges, dim, starts, blocks in saved["senders"]:
        sender = senders[source] = Sender(intake.usage)
        sender.finished.edges, sender.dim = edges, dim
        for start, block in zip(starts, blocks, strict=True):
            sender.operators.put(start, block)
    intake.senders = dict(senders)
    for frames in saved["open"]:
        for frame in frames:
            engine.receive(frame)
    intake.senders, engine.epoch.aim = senders, Aim(engine.epoch.plan, settings)
    engine.finished, intake.last_source = saved["finished"], saved["last_source"]
    intake.last_dim = saved["last_dim"]
    intake.ledger.last = {token: (count, source) for token, count, source in saved.get("serials", ())}
    return engine
