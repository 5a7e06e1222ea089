"""Reading a journal: to resume from it, to check it, or to work its estimates out again."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from streamqt.errors import InputError, SolverError
from streamqt.plan import Plan
from streamqt.stream.engine.engine import Engine, distance
from streamqt.stream.engine.jobs import Job
from streamqt.stream.engine.reports import LinearReport
from streamqt.stream.engine.settings import Settings
from streamqt.stream.journal import fits, segments
from streamqt.stream.journal.checkpoints import restore
from streamqt.stream.journal.segments import Damage, PlanStore, read_segment, segment_paths
from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import Fields, decode, unpack_arrays
from streamqt.stream.wire.results import outdated_fields

Progress = Callable[[float], None]
# The same machine gives the same bits; another BLAS may move a solve within the solver's tolerance.
SAME = 1e-6
_LONGEST_BACKLOG = 20_000
# Segments before the last checkpoint that a restart searches for shots that were left unsolved.
_LOOK_BACK = 3


class Replayed(NamedTuple):
    """`difference` is the distance from the recorded physical estimate, or None if there is no record.

    revised: it differs because the first release recorded it, and was biased by clipped samples.
    """

    linear: Fields
    physical: Fields | Exception
    difference: float | None
    revised: bool = False


def _solved(job: Job, recorded: Fields | None = None, solver: str | None = None) -> Replayed:
    linear = job.linear.fields()
    try:
        physical = job.solve(solver=solver)[1].fields()
    except SolverError as error:
        return Replayed(linear, error, None)
    if recorded is None:
        return Replayed(linear, physical, None)
    linear["time"] = physical["time"] = recorded["time"]
    difference = distance(physical["rho"], recorded["rho"])
    return Replayed(linear, physical, math.inf if difference is None else difference)


def _compared(job: Job, recorded: Fields, clipped: bool) -> Replayed:
    """`clipped`: samples of the shot or of its pool were."""
    found = _solved(job, recorded)
    if "doubts" in recorded or (found.difference or 0) <= SAME:
        return found
    # The first release solved short records by the interior-point method, which ends at another state that
    # fits as well.
    if (
        job.settings.solver == "native"
        and (again := _solved(job, recorded, "interior")).difference is not None
    ):
        found = min(found, again, key=lambda each: each.difference or 0)
    return found._replace(revised=clipped and (found.difference or 0) > SAME)


class JournalReader:
    """The records of a journal, which is never written to.

    After a pass, `damage` lists what could not be read, and `holes` counts the times that writing had failed.
    """

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        self.paths = segment_paths(self.folder)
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
                self.holes += kind == segments.HOLE
                yield kind, payload
            if progress:
                progress(done / len(self.paths))

    def absent_segments(self) -> int:
        """How many segments were deleted from between those that are there."""
        return int(self.paths[-1].stem) - int(self.paths[0].stem) + 1 - len(self.paths)

    def results(self, progress: Progress | None = None) -> Iterator[tuple[str, Fields]]:
        """The final estimates as they were published, as (topic, fields)."""
        return (decode(payload) for kind, payload in self.records(progress) if kind == segments.RESULT)

    def replay(self, progress: Progress | None = None) -> Iterator[Replayed]:
        """Work out each shot's final estimates again, in order."""
        waiting: deque[Job] = deque()
        nbytes, clipped_epoch = 0, None
        for item in self.rerun(progress):
            place = 0
            if isinstance(item, Job):
                waiting.append(item)
                nbytes += item.nbytes
                place = len(waiting) > _LONGEST_BACKLOG or nbytes > 4 * limits.SOLVE_QUEUE_BYTES
            elif item[0] == "linear" and item[1]["clipped"] and item[1]["mode"] != "single":
                clipped_epoch = item[1]["epoch"]
            elif item[0] == "physical":
                name = item[1]["number"], item[1]["source"], item[1]["shot"]
                names = ((job.number, *job.linear.figures[:2]) for job in waiting)
                place = next((place for place, other in enumerate(names, 1) if other == name), 0)
            # Solves are recorded in order, so those that wait before a recorded one were skipped.
            for left in reversed(range(place)):
                nbytes -= (job := waiting.popleft()).nbytes
                if left or isinstance(item, Job):
                    yield _solved(job)
                else:
                    yield _compared(
                        job, item[1], bool(item[1]["clipped"]) or item[1]["epoch"] == clipped_epoch
                    )
        yield from map(_solved, waiting)

    def rerun(self, progress: Progress | None = None) -> Iterator[Job | tuple[str, Fields]]:
        """Drive `engine` again. Yields its final solves, and the recorded (topic, fields), in their order."""
        # Recorded solves are input to the verdict of an accumulation, the only one that outlives its shot.
        unsolved: deque[Job] = deque(maxlen=limits.KEPT_RESULTS)
        for kind, payload in self.records(progress):
            engine = self.engine
            if kind == segments.RESULT:
                topic, fields = decode(payload)
                while engine and topic == "physical" and unsolved and unsolved[0].number <= fields["number"]:
                    if (job := unsolved.popleft()).number == fields["number"]:
                        engine.review(job, unphysical=fields["misfit"] and not job.assessment.misfit)
                yield topic, fields
            elif kind == segments.CHECKPOINT:
                self.last_checkpoint = unpack_arrays(payload)
                self.engine = restore(self.last_checkpoint, self.plans)
            elif engine is not None:
                self._apply(engine, kind, payload)
                jobs, engine.jobs = engine.jobs, []
                engine.outbox.clear()
                unsolved.extend(job for job in jobs if job.answer and job.settings.mode == "accumulate")
                yield from jobs

    def _apply(self, engine: Engine, kind: int, payload: bytes) -> None:
        if kind == segments.INPUT:
            return engine.receive(payload)
        fields = unpack_arrays(payload)
        if kind == segments.SETTINGS:
            plan = self.plans.load(fields["plan"])
            engine.configure(plan, Settings(**fields["settings"]), reset=fields["reset"])
            self.last_checkpoint["startup"] = fields["startup"]
        elif kind == segments.FINISH and (key := (fields["source"], fields["shot"])) in engine.intake.open:
            engine.finish(key, fields["ended"])
        elif kind == segments.FIT:
            key, fit = (fields["source"], fields["shot"]), fits.from_record(fields)
            if fit is None:
                engine.abandon(key, "it was given up")
            else:
                engine.fitted(key, fit)


@dataclass
class Recovery:
    """Where an earlier service left off.

    startup: the plan and settings that it was started with.
    results: its last final estimates, as (topic, fields, the fields that later settings have outdated).
    unpublished: final linear estimates that it had not got to record.
    unsolved: shots that had ended but had no physical estimate yet.
    """

    engine: Engine | None = None
    startup: dict[str, Any] = field(default_factory=dict)
    results: list[tuple[str, Fields, set[str]]] = field(default_factory=list)
    unpublished: list[LinearReport] = field(default_factory=list)
    unsolved: list[Job] = field(default_factory=list)
    damage: list[Damage] = field(default_factory=list)


def _last_checkpoint(paths: list[Path]) -> int:
    """The place of the last segment that begins with a checkpoint."""
    for place in reversed(range(len(paths))):
        first = next(read_segment(paths[place], lambda _: None), None)
        if first is not None and first[0] == segments.CHECKPOINT:
            return place
    return 0


def _reader(plans: PlanStore, paths: list[Path]) -> JournalReader:
    reader = JournalReader(plans.folder)
    reader.paths, reader.plans = paths, plans
    return reader


def _newest(jobs: Iterable[Job]) -> deque[Job]:
    """As many of the last jobs as the solver's queue has room for."""
    kept: deque[Job] = deque()
    nbytes = 0
    for job in jobs:
        kept.append(job)
        nbytes += job.nbytes
        while nbytes > limits.SOLVE_QUEUE_BYTES and len(kept) > 1:
            nbytes -= kept.popleft().nbytes
    return kept


def _ended_earlier(plans: PlanStore, paths: list[Path], solved: int) -> Iterator[Job]:
    """The solves after number `solved`, of shots that ended in the last few of these segments."""
    if paths:
        start = _last_checkpoint(paths[: max(len(paths) - _LOOK_BACK + 1, 1)])
        for item in _reader(plans, paths[start:]).rerun():
            if isinstance(item, Job) and item.number > solved:
                yield item


def recover(plans: PlanStore) -> Recovery:
    """Rebuild the engine from the last checkpoint on."""
    paths = segment_paths(plans.folder)
    if not paths:
        return Recovery()
    last = _last_checkpoint(paths)
    reader = _reader(plans, paths[last:])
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
        return Recovery(damage=reader.damage)
    saved, current = reader.last_checkpoint, reader.engine.epoch.settings
    first = Settings(**saved["settings"])
    outdated = cache(lambda settings: outdated_fields(current.differences(settings or first)))
    recorded = [*((topic, fields, None) for topic, fields in saved["latest"]), *results]
    newest = {"linear": -1, "physical": -1} | {topic: fields["number"] for topic, fields, _ in recorded}
    if saved["finished"] > newest["physical"] + 1:
        ended = _newest(chain(_ended_earlier(plans, paths[:last], newest["physical"]), ended))
    return Recovery(
        reader.engine,
        saved["startup"],
        [(topic, fields, outdated(settings)) for topic, fields, settings in recorded],
        [job.linear for job in ended if job.number > newest["linear"]],
        [job for job in ended if job.number > newest["physical"]],
        reader.damage,
    )


def resumed_setup(
    found: Recovery, plan: Plan | None, settings: Settings, plans: PlanStore
) -> tuple[Plan | None, Settings]:
    """What a restart runs with: the journal's settings, except where the command line has changed since."""
    assert found.engine is not None
    epoch = found.engine.epoch
    changed = settings.differences(Settings(**found.startup["settings"]))
    # A tracker fits its own model, whatever plan a command had set before.
    same_start = plans.name(plan) == found.startup["plan"] and not settings.tracking
    resumed_plan = epoch.plan if same_start or plans.name(plan) == plans.name(epoch.plan) else plan
    try:
        merged = replace(epoch.settings, **{name: getattr(settings, name) for name in changed})
    except InputError:
        return plan, settings
    fits = resumed_plan is None or merged.dim == resumed_plan.dim
    return (resumed_plan, merged) if fits else (plan, settings)
