"""Picking up where an earlier service left off, from its journal."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any

from streamqt.errors import InputError
from streamqt.stream.engine.channel import Plans, by_name
from streamqt.stream.engine.engine import Engine
from streamqt.stream.engine.jobs import Job
from streamqt.stream.engine.reports import Report
from streamqt.stream.engine.settings import Settings
from streamqt.stream.journal import segments
from streamqt.stream.journal.replay import JournalReader
from streamqt.stream.journal.segments import Damage, PlanStore, read_segment, segment_paths
from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import Fields, decode
from streamqt.stream.wire.results import outdated_fields

# Segments before the last checkpoint that a restart searches for shots that were left unsolved.
_LOOK_BACK = 3


@dataclass
class Recovery:
    """Where an earlier service left off.

    startup: the plan and settings that it was started with.
    results: its last final estimates, as (topic, fields, the fields that later settings have outdated).
    earlier: final physical estimates from before those, for whoever still waits for one.
    unpublished: final linear estimates that it had not got to record.
    unsolved: shots that had ended but had no physical estimate yet.
    """

    engine: Engine | None = None
    startup: dict[str, Any] = field(default_factory=dict)
    results: list[tuple[str, Fields, set[str]]] = field(default_factory=list)
    earlier: list[Fields] = field(default_factory=list)
    unpublished: list[Report] = field(default_factory=list)
    unsolved: list[Job] = field(default_factory=list)
    damage: list[Damage] = field(default_factory=list)


def _last_checkpoint(paths: list[Path]) -> int:
    """The place of the last segment that begins with a checkpoint."""
    for place in reversed(range(len(paths))):
        first = next(read_segment(paths[place], lambda _: None), None)
        if first is not None and first[0] == segments.CHECKPOINT:
            return place
    return 0


def _newest(jobs: Iterable[Job]) -> deque[Job]:
    """As many of the last jobs as the solver's queue has room for."""
    kept: deque[Job] = deque()
    nbytes = 0
    for job in jobs:
        kept.append(job)
        nbytes += job.nbytes
        while nbytes > limits.BACKLOG_BYTES and len(kept) > 1:
            nbytes -= kept.popleft().nbytes
    return kept


def _ended_earlier(plans: PlanStore, paths: list[Path], numbers: range) -> Iterator[Job]:
    """The solves with these numbers, of shots that ended in the last few of these segments."""
    if paths:
        start = _last_checkpoint(paths[: max(len(paths) - _LOOK_BACK + 1, 1)])
        for item in JournalReader(plans.folder, paths[start:], plans).rerun():
            if isinstance(item, Job) and item.number in numbers:
                yield item


def _solved_earlier(paths: list[Path], count: int) -> list[Fields]:
    """The last `count` physical estimates in these segments, as far as a short search finds them."""
    frames: list[bytes] = []
    room = _LOOK_BACK * segments.SEGMENT_BYTES
    for path in reversed(paths):
        if len(frames) >= count or room <= 0:
            break
        room -= path.stat().st_size
        records = read_segment(path, lambda _: None)
        frames[:0] = [
            data for kind, data in records if kind == segments.RESULT and data.startswith(b"physical ")
        ]
    return [decode(frame)[1] for frame in frames[max(len(frames) - count, 0) :]]


def recover(plans: PlanStore) -> Recovery:
    """Rebuild the engine from the last checkpoint on."""
    paths = segment_paths(plans.folder)
    if not paths:
        return Recovery()
    last = _last_checkpoint(paths)
    reader = JournalReader(plans.folder, paths[last:], plans)
    results: deque[tuple[str, Fields, Settings | None]] = deque(maxlen=2 * limits.KEPT_RESULTS)
    settings_of: dict[int, Settings] = {}

    def jobs() -> Iterator[Job]:
        for item in reader.rerun():
            if isinstance(item, Job):
                settings_of[item.number] = item.settings
                yield item
            else:
                results.append((*item, settings_of.get(item[1]["number"])))

    ended = _newest(jobs())
    if reader.engine is None:
        return Recovery(damage=reader.losses.damage)
    saved, current = reader.last_checkpoint, reader.engine.epoch.settings
    first = Settings(**saved["settings"])
    outdated = cache(lambda settings: outdated_fields(current.differences(settings or first)))
    recorded = [*((topic, fields, None) for topic, fields in saved["latest"]), *results]
    newest = {"linear": -1, "physical": -1} | {topic: fields["number"] for topic, fields, _ in recorded}
    if unsolved := range(newest["physical"] + 1, saved["finished"]):
        ended = _newest(chain(_ended_earlier(plans, paths[:last], unsolved), ended))
    return Recovery(
        reader.engine,
        saved["startup"],
        [(topic, fields, outdated(settings)) for topic, fields, settings in recorded],
        _solved_earlier(paths[:last], limits.KEPT_RESULTS - len(results) // 2),
        [Report("linear", job.linear) for job in ended if job.number > newest["linear"]],
        [job for job in ended if job.number > newest["physical"]],
        reader.losses.damage,
    )


def resumed_setup(
    found: Recovery, plan: Plans, settings: Settings, plans: PlanStore
) -> tuple[Plans, Settings]:
    """What a restart runs with: the journal's settings, except where the command line has changed since."""
    assert found.engine is not None
    epoch = found.engine.epoch
    changed = settings.differences(Settings(**found.startup["settings"]))
    # A tracker fits its own model, whatever plan a command had set before.
    same_start = plans.name(plan) == found.startup["plan"] and not settings.tracking
    resumed_plan = epoch.plans if same_start or plans.name(plan) == plans.name(epoch.plans) else plan
    try:
        merged = replace(epoch.settings, **{name: getattr(settings, name) for name in changed})
    except InputError:
        return plan, settings
    dims = {each.dim for each in by_name(resumed_plan).values() if each}
    fits = not dims or merged.dim == (min(dims) if len(dims) == 1 else None)
    return (resumed_plan, merged) if fits else (plan, settings)
