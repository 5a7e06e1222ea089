"""Reading a journal: to resume from it, to check it, or to work its estimates out again."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from streamqt.errors import InputError, SolverError
from streamqt.plan import Plan
from streamqt.stream import journal, limits
from streamqt.stream.checkpoints import restore
from streamqt.stream.engine import Engine
from streamqt.stream.journal import Damage, PlanStore, read_segment, segments
from streamqt.stream.messages import decode, unpack_arrays
from streamqt.stream.reports import Fields, Job, distance
from streamqt.stream.results import outdated_fields
from streamqt.stream.settings import Settings

Progress = Callable[[float], None]
_LONGEST_BACKLOG = 20_000


class Replayed(NamedTuple):
    """`difference` is the distance from the recorded physical estimate, or None if there is no record."""

    linear: Fields
    physical: Fields | Exception
    difference: float | None


def _up_to(recorded: Fields, waiting: deque[Replayed]) -> Iterator[Replayed]:
    """Solves are recorded in order, so those that wait before this one were skipped."""
    names = ("number", "source", "shot")
    place = next(
        (i for i, shot in enumerate(waiting) if all(shot.linear[n] == recorded[n] for n in names)), None
    )
    if place is None:
        return
    for _ in range(place):
        yield waiting.popleft()
    linear, physical, _ = waiting.popleft()
    linear["time"] = recorded["time"]
    if isinstance(physical, Exception):
        yield Replayed(linear, physical, None)
    else:
        physical["time"], difference = recorded["time"], distance(physical["rho"], recorded["rho"])
        yield Replayed(linear, physical, math.inf if difference is None else difference)


class JournalReader:
    """The records of a journal, which is never written to.

    After a pass, `damage` lists what could not be read, and `holes` counts the times that writing had failed.
    """

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        self.paths = segments(self.folder)
        self.plans = PlanStore(self.folder)
        self.damage: list[Damage] = []
        self.holes = 0
        self.engine: Engine | None = None
        self.last_checkpoint: dict[str, Any] = {}

    def records(self, progress: Progress | None = None) -> Iterator[tuple[int, bytes]]:
        if not self.paths:
            raise InputError(f"{self.folder} holds no journal: give the folder that `serve --journal` wrote")
        self.damage, self.holes = [], 0
        for done, path in enumerate(self.paths, 1):
            for kind, payload in read_segment(path, self.damage.append):
                self.holes += kind == journal.HOLE
                yield kind, payload
            if progress:
                progress(done / len(self.paths))

    def absent_segments(self) -> int:
        """How many segments were deleted from between those that are there."""
        return int(self.paths[-1].stem) - int(self.paths[0].stem) + 1 - len(self.paths)

    def results(self, progress: Progress | None = None) -> Iterator[tuple[str, Fields]]:
        """The final estimates as they were published, as (topic, fields)."""
        return (decode(payload) for kind, payload in self.records(progress) if kind == journal.RESULT)

    def replay(self, progress: Progress | None = None) -> Iterator[Replayed]:
        """Work out each shot's final estimates again, in order."""
        waiting: deque[Replayed] = deque()
        for item in self.rerun(progress):
            if isinstance(item, Job):
                try:
                    waiting.append(Replayed(item.linear, item.solve()[1], None))
                except SolverError as error:
                    waiting.append(Replayed(item.linear, error, None))
                if len(waiting) > _LONGEST_BACKLOG:
                    yield waiting.popleft()
            elif item[0] == "physical":
                yield from _up_to(item[1], waiting)
        yield from waiting

    def rerun(self, progress: Progress | None = None) -> Iterator[Job | tuple[str, Fields]]:
        """Drive `engine` again. Yields its final solves, and the recorded (topic, fields), in their order."""
        for kind, payload in self.records(progress):
            engine = self.engine
            if kind == journal.RESULT:
                yield decode(payload)
            elif kind == journal.CHECKPOINT:
                self.last_checkpoint = unpack_arrays(payload)
                self.engine = restore(self.last_checkpoint, self.plans)
            elif engine is not None:
                self._apply(engine, kind, payload)
                jobs, engine.jobs = engine.jobs, []
                engine.outbox.clear()
                yield from jobs

    def _apply(self, engine: Engine, kind: int, payload: bytes) -> None:
        if kind == journal.INPUT:
            return engine.receive(payload)
        fields = unpack_arrays(payload)
        if kind == journal.SETTINGS:
            plan = self.plans.load(fields["plan"])
            engine.configure(plan, Settings(**fields["settings"]), reset=fields["reset"])
            self.last_checkpoint["startup"] = fields["startup"]
        elif kind == journal.FINISH and (key := (fields["source"], fields["shot"])) in engine.open:
            engine.finish(key, fields["ended"])


@dataclass
class Recovery:
    """Where an earlier service left off.

    startup: the plan and settings that it was started with.
    results: its last final estimates, as (topic, fields, the fields that later settings have outdated).
    unsolved: shots that had ended but had no physical estimate yet.
    """

    engine: Engine | None = None
    startup: dict[str, Any] = field(default_factory=dict)
    results: list[tuple[str, Fields, set[str]]] = field(default_factory=list)
    unsolved: deque[Job] = field(default_factory=deque)
    damage: list[Damage] = field(default_factory=list)


def _has_checkpoint(path: Path) -> bool:
    first = next(read_segment(path, lambda _: None), None)
    return first is not None and first[0] == journal.CHECKPOINT


def recover(plans: PlanStore) -> Recovery:
    """Rebuild the engine from the last checkpoint on."""
    reader, found = JournalReader(plans.folder), Recovery()
    if not reader.paths:
        return found
    last = next((i for i in reversed(range(len(reader.paths))) if _has_checkpoint(reader.paths[i])), 0)
    reader.paths, reader.plans = reader.paths[last:], plans
    waiting_bytes = 0
    results: deque[tuple[str, Fields, Settings | None]] = deque(maxlen=2 * limits.KEPT_RESULTS)
    settings_of: dict[int, Settings] = {}
    for item in reader.rerun():
        if isinstance(item, Job):
            found.unsolved.append(item)
            waiting_bytes += item.nbytes
            settings_of[item.linear["number"]], solved = item.settings, -1
        else:
            results.append((*item, settings_of.get(item[1]["number"])))
            solved = item[1]["number"] if item[0] == "physical" else -1
        while found.unsolved and (
            found.unsolved[0].linear["number"] <= solved
            or (waiting_bytes > limits.SOLVE_QUEUE_BYTES and len(found.unsolved) > 1)
        ):
            waiting_bytes -= found.unsolved.popleft().nbytes
    found.engine, found.damage = reader.engine, reader.damage
    found.startup = reader.last_checkpoint.get("startup", {})
    if found.engine is not None:
        first, current = Settings(**reader.last_checkpoint["settings"]), found.engine.epoch.settings
        outdated = cache(lambda settings: outdated_fields(current.differences(settings or first)))
        earlier = [(topic, fields, None) for topic, fields in reader.last_checkpoint["latest"]]
        found.results = [
            (topic, fields, outdated(settings)) for topic, fields, settings in [*earlier, *results]
        ]
    return found


def resumed_setup(
    found: Recovery, plan: Plan | None, settings: Settings, plans: PlanStore
) -> tuple[Plan | None, Settings]:
    """What a restart runs with: the journal's settings, except where the command line has changed since."""
    assert found.engine is not None
    epoch = found.engine.epoch
    changed = settings.differences(Settings(**found.startup["settings"]))
    if plans.name(plan) == found.startup["plan"] or plans.name(plan) == plans.name(epoch.plan):
        resumed_plan = epoch.plan
    else:
        resumed_plan = plan
    try:
        merged = replace(epoch.settings, **{name: getattr(settings, name) for name in changed})
    except InputError:
        return plan, settings
    fits = resumed_plan is None or merged.dim == resumed_plan.dim
    return (resumed_plan, merged) if fits else (plan, settings)
