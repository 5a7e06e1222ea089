"""Reading a journal: to resume from it, to check it, or to work its estimates out again."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from streamqt.errors import InputError, SolverError
from streamqt.stream.engine.engine import Engine, distance
from streamqt.stream.engine.jobs import Job
from streamqt.stream.engine.settings import Settings
from streamqt.stream.journal import fits, segments
from streamqt.stream.journal.checkpoints import restore
from streamqt.stream.journal.losses import Losses
from streamqt.stream.journal.segments import PlanStore, read_segment, segment_paths
from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import Fields, Key, decode, unpack_arrays

Progress = Callable[[float], None]
# The same machine gives the same bits; another BLAS may move a solve within the solver's tolerance.
SAME = 1e-6
_LONGEST_BACKLOG = 20_000


class Replayed(NamedTuple):
    """`difference` is the distance from the recorded physical estimate, or None if there is no record.

    revised: the first release recorded it, and it differs for a known reason that is no damage.
    """

    linear: Fields
    physical: Fields | Exception
    difference: float | None
    revised: bool = False


def _solved(job: Job, recorded: Fields | None = None, solver: str | None = None) -> Replayed:
    linear = dict(job.linear)
    try:
        physical = job.solve(solver=solver).fields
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
    # Many low-rank states fit an incomplete record, and rounding picks among them.
    open_choice = job.settings.method == "low-rank" and "incomplete" in recorded["warnings"]
    return found._replace(revised=(clipped or open_choice) and (found.difference or 0) > SAME)


class JournalReader:
    """The records of a journal, which is never written to.

    After a pass, `losses` says what is missing from it.
    """

    def __init__(
        self, folder: str | Path, paths: list[Path] | None = None, plans: PlanStore | None = None
    ) -> None:
        self.folder = Path(folder)
        self.paths = segment_paths(self.folder) if paths is None else paths
        self.plans = plans or PlanStore(self.folder)
        self.losses = Losses()
        self.engine: Engine | None = None
        self.last_checkpoint: dict[str, Any] = {}

    def records(self, progress: Progress | None = None) -> Iterator[tuple[int, Any]]:
        """Each record's kind and content: a frame of input, a result's (topic, fields), or else a map."""
        if not self.paths:
            raise InputError(f"{self.folder} holds no journal: give the folder that `serve --journal` wrote")
        losses = self.losses = Losses()
        numbers = [int(path.stem) for path in self.paths]
        losses.absent = [(low + 1, high) for low, high in pairwise(numbers) if high > low + 1]
        if numbers[0] == 1:
            losses.reached(0)
        for done, path in enumerate(self.paths, 1):
            for kind, payload in read_segment(path, losses.damage.append):
                if kind == segments.INPUT:
                    yield kind, payload
                elif kind == segments.RESULT:
                    losses.result(*(result := decode(payload)))
                    yield kind, result
                else:
                    fields = unpack_arrays(payload)
                    losses.holes += kind == segments.HOLE
                    if kind == segments.FIT and "fit" not in fields:
                        losses.given_up.append((fields["source"], fields["shot"]))
                    if "finished" in fields:
                        losses.reached(fields["finished"])
                    yield kind, fields
            if progress:
                progress(done / len(self.paths))
        for finished in segments.notes(self.folder):
            losses.holes += 1
            losses.reached(finished)

    def results(self, progress: Progress | None = None) -> Iterator[tuple[str, Fields]]:
        """The final estimates as they were published, as (topic, fields)."""
        return (content for kind, content in self.records(progress) if kind == segments.RESULT)

    def replay(self, progress: Progress | None = None) -> Iterator[Replayed]:
        """Work out each shot's final estimates again, in order."""
        waiting: deque[Job] = deque()
        nbytes, clipped_epoch = 0, None
        for item in self.rerun(progress):
            place = 0
            if isinstance(item, Job):
                waiting.append(item._replace(process=None))
                nbytes += item.nbytes
                place = len(waiting) > _LONGEST_BACKLOG or nbytes > 4 * limits.BACKLOG_BYTES
            elif item[0] == "linear" and item[1]["clipped"] and item[1]["mode"] != "single":
                clipped_epoch = item[1]["epoch"]
            elif item[0] == "physical":
                name = item[1]["source"], item[1]["shot"]
                names = (job.key for job in waiting)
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
        number = -1
        for kind, content in self.records(progress):
            if kind == segments.CHECKPOINT:
                self.last_checkpoint, self.engine = content, restore(content, self.plans)
                # Shots that the service had yet to conclude at the checkpoint have been concluded here.
                self.engine.jobs = [job for job in self.engine.jobs if job.number > number]
            elif self.engine:
                self._apply(self.engine, kind, content)
            if engine := self.engine:
                jobs, engine.jobs = engine.jobs, []
                engine.outbox.clear()
                unsolved.extend(job for job in jobs if job.answer and job.settings.accumulates)
                number = jobs[-1].number if jobs else number
                yield from jobs
            if kind == segments.RESULT:
                topic, fields = content
                while (
                    self.engine
                    and topic == "physical"
                    and unsolved
                    and unsolved[0].number <= fields["number"]
                ):
                    if (job := unsolved.popleft()).number == fields["number"]:
                        self.engine.review(job, unphysical=fields["misfit"] and not job.assessment.misfit)
                yield topic, fields

    def _catch_up(self, engine: Engine, key: Key, number: int) -> None:
        """Bring the engine past a shot that is known to have finished, though damage took some of it."""
        keys = [ended.shot.key for ended in engine.waiting]
        for earlier in keys[: keys.index(key)] if key in keys else keys:
            engine.abandon(earlier, "its fit is lost")
        if key in engine.intake.open:
            engine.finished = max(engine.finished, number)
            engine.finish(key, "end")
        engine.abandon(key, "its fit is lost")
        engine.finished = max(engine.finished, number + 1)

    def _apply(self, engine: Engine, kind: int, fields: Any) -> None:
        if kind == segments.INPUT:
            return engine.receive(fields)
        if kind == segments.RESULT:
            topic, result = fields
            if self.losses.damage and topic == "linear" and result["number"] >= engine.finished:
                self._catch_up(engine, (result["source"], result["shot"]), result["number"])
        elif kind == segments.HOLE:
            engine.finished = max(engine.finished, fields.get("finished", 0))
        elif kind == segments.SETTINGS:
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
