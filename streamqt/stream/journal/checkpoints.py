"""The whole state of an engine as one journal record, so that a restart need not go back any further."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from streamqt.estimation.estimator import Estimator
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.pool import Pool
from streamqt.process import ProcessEstimator
from streamqt.stream.engine.channel import Channel, Epoch, Group, GroupKey, by_name
from streamqt.stream.engine.engine import QUESTION, Engine
from streamqt.stream.engine.settings import Settings
from streamqt.stream.engine.shots import SourceState
from streamqt.stream.engine.verdict import Verdict
from streamqt.stream.journal.fits import arrays_from_bytes, arrays_to_bytes
from streamqt.stream.journal.segments import PlanStore
from streamqt.stream.wire.messages import Fields

# A checkpoint's `harm` is the effect of the bad shots. The first release knew only their weight, `taint`.
_HARM_OF_A_SHOT = 100.0


def can_checkpoint(engine: Engine) -> bool:
    """Shots without a final estimate are saved as their frames, which must be at hand. A fit is not saved."""
    shots = [*engine.intake.open.values(), *(ended.shot for ended in engine.waiting)]
    return not any(ended.fit for ended in engine.waiting) and all(shot.frames is not None for shot in shots)


def _sharing(evidence: Evidence, epoch: Epoch) -> Evidence:
    """Complete shots pool without a new factorisation only while they hold the plan's own matrix."""
    for plan in (channel.plan for channel in epoch.channels.values()):
        if plan is not None and plan.dim == evidence.gram.dim:
            whole = Estimator(plan, 1.0)
            unclipped = np.nan_to_num(plan.limits, posinf=0, neginf=0).mean(axis=0)
            whole.update(unclipped * (1 + 1j) if plan.iq else unclipped)
            if np.array_equal((gram := whole.evidence().gram).matrix, evidence.gram.matrix):
                return evidence._replace(gram=gram)
    return evidence


def _lone_key(epoch: Epoch) -> GroupKey:
    """Of the one group that earlier releases had, which keeps its place in the record."""
    return epoch.plan.dim if epoch.plan else None, None


def _group_fields(group: Group) -> tuple[Fields, bytes | None]:
    pool = group.pool or Pool()
    fields: Fields = {
        "shots": pool.shots,
        "harm": pool.contamination,
        "taint": pool.contamination / _HARM_OF_A_SHOT,
    }
    fields |= {"verdict": group.verdict.to_list(), "target_id": group.target_id}
    return fields, None if pool.evidence is None else arrays_to_bytes(pool.to_arrays())


def _restore_group(epoch: Epoch, key: GroupKey, fields: Fields, saved: bytes | None) -> None:
    group, target = epoch.group(key), epoch.settings.default_target
    assert group.pool is not None
    if "verdict" in fields:
        group.verdict = Verdict.from_list(fields["verdict"])
        group.target_id = fields.get("target_id", target and target.id)
    arrays = {} if saved is None else arrays_from_bytes(saved)
    if "pool" in arrays:
        group.pool = Pool.from_arrays(arrays)
    else:
        evidence, harm = Evidence.from_arrays(arrays) if arrays else None, _HARM_OF_A_SHOT * fields["taint"]
        shots, harm = fields["shots"], fields.get("harm", harm)
        group.pool = replace(group.pool, evidence=evidence, shots=shots, contamination=harm)
    if group.pool.evidence is not None:
        group.pool = replace(group.pool, evidence=_sharing(group.pool.evidence, epoch))


def _epoch_fields(epoch: Epoch, plans: PlanStore) -> Fields:
    groups = dict(epoch.groups)
    lone, prior = _group_fields(groups.pop(_lone_key(epoch), Group()))
    return {
        "plan": plans.save(epoch.plans),
        "settings": epoch.settings.to_dict(),
        "epoch": {"number": epoch.number, "dim": epoch.dim, "weighted": epoch.weighted, **lone},
        "prior": prior,
        "process": arrays_to_bytes(epoch.process.to_arrays()) if epoch.process else None,
        "groups": [[key, *_group_fields(group)] for key, group in groups.items()],
    }


def _restore_epoch(saved: Fields, plans: PlanStore, later: Epoch | None = None) -> Epoch:
    """It shares its channels with a `later` one, as far as their plans are the same."""
    settings, fields = Settings(**saved["settings"]), saved["epoch"]
    channels = {name: Channel(name, plan) for name, plan in by_name(plans.load(saved["plan"])).items()}
    for name, channel in later.channels.items() if later and later.settings.tracking else ():
        if name in channels and channels[name].plan is channel.plan:
            channels[name] = channel
    epoch = Epoch(fields["number"], channels, settings)
    epoch.dim, epoch.weighted = fields["dim"], fields["weighted"]
    if settings.pooled and (fields["shots"] or not settings.group_by):
        _restore_group(epoch, _lone_key(epoch), fields, saved["prior"])
    if epoch.process:
        observables = epoch.process.observables
        epoch.process = ProcessEstimator.from_arrays(arrays_from_bytes(saved["process"]))
        epoch.process.observables = observables
    for key, group, pool in saved.get("groups", ()):
        _restore_group(epoch, tuple(key), group, pool)
    return epoch


def checkpoint(engine: Engine, plans: PlanStore) -> dict[str, Any]:
    """It has `shots`, which needs version 3, only for shots that have ended or are of an earlier epoch."""
    epoch, intake = engine.epoch, engine.intake
    shots = [(ended.shot, ended.question.settings, ended.reason) for ended in engine.waiting]
    shots += [
        (shot, shot.epoch.settings, "") for shot in sorted(intake.open.values(), key=lambda s: s.touched)
    ]
    epochs = list(dict.fromkeys([epoch, *(shot.epoch for shot, _, _ in shots)]))
    saved = _epoch_fields(epoch, plans) | {
        "parameters": next(iter(epoch.channels.values())).parameters,
        "tracked": {name: channel.parameters for name, channel in epoch.channels.items() if name},
        "finished": engine.finished,
        "last_source": intake.last_source,
        "last_dim": intake.last_dim,
        "senders": [
            [source, origin.finished.edges, origin.dim, origin.operators.starts, origin.operators.blocks]
            for source, origin in intake.sources.items()
        ],
        "serials": [[token, *last] for token, last in intake.ledger.last.items()],
        "refused": [[*key, why] for key, why in intake.refused.items()],
    }
    if len(epochs) == 1 and not engine.waiting:
        return saved | {"open": [shot.frames for shot, _, _ in shots]}
    saved["earlier"] = [_epoch_fields(each, plans) for each in epochs[1:]]
    saved["shots"] = [
        [shot.frames, epochs.index(shot.epoch), None if then is shot.epoch.settings else then.to_dict(), why]
        for shot, then, why in shots
    ]
    return saved


def _reopen(engine: Engine, epoch: Epoch, frames: list[bytes], then: Fields | None, ended: str) -> None:
    """Take in a shot's frames again, under the settings that it had."""
    intake, now, known = engine.intake, epoch.settings, set(engine.intake.open)
    verdicts = [(group, group.verdict, group.target_id) for group in epoch.groups.values()] if then else []
    intake.epoch, epoch.settings = epoch, Settings(**then) if then else now
    if QUESTION & set(epoch.settings.differences(now) if then else ()):
        for group, _, _ in verdicts:
            group.verdict = Verdict()
    if epoch.plan is None:
        # The shot may predate a target of another dimension, which would now refuse its operators.
        epoch.settings = replace(now, target=None, threshold=None, watch={})
    for frame in frames:
        engine.receive(frame)
    for key in intake.open.keys() - known if ended else ():
        engine.finish(key, ended)
    epoch.settings = now
    for group, verdict, target_id in verdicts:
        group.verdict, group.target_id = verdict, target_id


def restore(saved: dict[str, Any], plans: PlanStore) -> Engine:
    engine, epoch = Engine(None, Settings()), _restore_epoch(saved, plans)
    epochs = [epoch, *(_restore_epoch(each, plans, epoch) for each in saved.get("earlier", ()))]
    intake, engine.finished = engine.intake, saved["finished"]
    intake.keep_frames = True
    for name, channel in epoch.channels.items():
        channel.parameters = saved["tracked"][name] if name else saved.get("parameters", {})
    sources = {}
    for source, _, dim, starts, blocks in saved["senders"]:
        origin = sources[source] = SourceState(intake.usage)
        origin.dim = dim
        for start, block in zip(starts, blocks, strict=True):
            origin.operators.put(start, block)
    intake.sources = dict(sources)
    with engine.gathering():
        for frames, index, then, ended in saved.get("shots") or (
            [each, 0, None, ""] for each in saved["open"]
        ):
            _reopen(engine, epochs[index], frames, then, ended)
    for source, edges, *_ in saved["senders"]:
        sources[source].finished.edges = edges
    intake.epoch, intake.sources = epoch, sources
    intake.last_source, intake.last_dim = saved["last_source"], saved["last_dim"]
    intake.ledger.last = {token: (count, source) for token, count, source in saved.get("serials", ())}
    intake.refused = {(source, shot): why for source, shot, why in saved.get("refused", ())}
    return engine
