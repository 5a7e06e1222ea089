"""Keeps a service's journal, and keeps the service going when the disk does not."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from streamqt.errors import InputError
from streamqt.stream.engine.channel import Plans
from streamqt.stream.engine.engine import Engine
from streamqt.stream.engine.reports import event
from streamqt.stream.engine.settings import Settings
from streamqt.stream.journal import segments
from streamqt.stream.journal.checkpoints import can_checkpoint, checkpoint
from streamqt.stream.journal.recovery import recover, resumed_setup
from streamqt.stream.journal.writer import JournalWriter
from streamqt.stream.wire.messages import Key, pack
from streamqt.stream.wire.results import RecentOutput, outdated_fields

_RETRY_S = 2.0


class Recorder:
    """Opens a journal and resumes from it: `engine` and `results` are as the last service left them.

    The engine holds the reports that that service had not got to record, and the jobs that it left unsolved.
    """

    def __init__(self, folder: str | Path, plan: Plans, settings: Settings, results: RecentOutput) -> None:
        self._writer = writer = JournalWriter(folder)
        self.append = writer.append
        self._results = results
        self._retry_at = -math.inf
        self._failing = False
        try:
            self._startup = {"plan": writer.plans.name(plan), "settings": settings.to_dict()}
            self._resume(plan, settings)
        except BaseException:
            writer.close()
            raise

    def _resume(self, plan: Plans, settings: Settings) -> None:
        writer = self._writer
        try:
            found = recover(writer.plans)
        except (KeyError, TypeError) as error:
            raise InputError(f"the journal in {writer.folder} is damaged: it lacks {error}") from None
        engine = self.engine = found.engine or Engine(plan, settings)
        engine.intake.keep_frames = True
        named = isinstance(self._startup["plan"], dict) or "" not in engine.epoch.channels
        writer.version = max(
            settings.version, engine.epoch.settings.version, engine.intake.version, 3 if named else 1
        )
        engine.outbox.clear()
        engine.intake.unseen.clear()
        engine.intake.ledger.owed.clear()
        engine.intake.restart_counters()
        self._results.outcomes.update(
            ((fields["source"], fields["shot"]), fields) for fields in found.earlier
        )
        for topic, fields, outdated in found.results:
            self._results.add(topic, fields, outdated)
        for damage in found.damage:
            engine.announce(event("journal", f"the journal's segment {damage}", ok=False))
        if not all(damage.torn for damage in found.damage):
            # Whatever producers still have, their operators above all, is better than what was read.
            engine.intake.ledger.last.clear()
        if writer.note is not None:
            lost = writer.note - engine.finished - len(engine.waiting)
            text = f"the last service could not write its journal, so {max(lost, 0):,} shots are not in it"
            engine.announce(event("journal", text, ok=False))
            # Their numbers were published, and are not given out again.
            engine.finished = max(engine.finished, writer.note)
        if found.engine is None:
            return self._begin()
        resumed_plan, resumed = resumed_setup(found, plan, settings, writer.plans)
        if can_checkpoint(engine):
            self._begin(found.startup)
        else:
            self._open(lambda: writer.begin(None))
        before, changed = engine.epoch, resumed.differences(engine.epoch.settings)
        self.settings(resumed_plan, resumed, reset=False)
        engine.configure(resumed_plan, resumed)
        self._results.forget(outdated_fields(changed))
        kept = resumed.differences(settings) + ["plan"] * (
            writer.plans.name(resumed_plan) != self._startup["plan"]
        )
        text = f"resumed from the journal after {engine.finished:,} shots"
        if engine.epoch is not before and any(
            group.pool and group.pool.shots for group in before.groups.values()
        ):
            text += "; the plan, mode or sigma is new, so accumulation starts afresh"
        if kept:
            text += f"; these stay as commands had set them: {', '.join(kept)}"
        engine.announce(event("settings", text, changed=changed))
        engine.outbox.extend(found.unpublished)
        engine.jobs.extend(found.unsolved)

    @property
    def state(self) -> str:
        return "failing" if self._failing else "ok"

    def _guarded(self, write: Callable[[], object]) -> None:
        try:
            write()
        except OSError as error:
            self._writer.abandon()
            if not self._failing:
                text = f"the journal cannot be written ({error.strerror}): estimation goes on, unrecorded"
                self.engine.announce(event("journal", text, ok=False))
            self._failing = True
        if self._failing:
            self._writer.leave_note(self.engine.finished)

    def _open(self, begin: Callable[[], None]) -> None:
        """Begin a segment, and record in it any failure that went before."""

        def write() -> None:
            begin()
            if self._failing or self._writer.note is not None:
                self.append(segments.HOLE, pack({"finished": self.engine.finished}))
                self._writer.flush()
                self._writer.leave_note(None)
            if self._failing:
                self._failing = False
                text = "the journal is being written again, after a hole"
                self.engine.announce(event("journal", text, ok=True))

        self._guarded(write)

    def _begin(self, startup: dict[str, Any] | None = None) -> None:
        def write() -> None:
            state = checkpoint(self.engine, self._writer.plans)
            self._writer.version = max(self._writer.version, 3 if "shots" in state else 1)
            latest = list(self._results.newest_final.items())
            self._writer.begin(pack({**state, "startup": startup or self._startup, "latest": latest}))

        self._open(write)

    def _require(self, version: int) -> None:
        """Go on in a segment of at least this version, which an earlier release refuses as a whole."""
        if version > self._writer.version:
            self._writer.version = version
            if not self._failing:
                self._guarded(lambda: self._writer.begin(None))

    def flush(self) -> None:
        self._require(self.engine.intake.version)
        self._guarded(self._writer.flush)

    def result(self, frame: bytes) -> None:
        """Record a final estimate. This comes before anyone is sent it."""
        self.append(segments.RESULT, frame)
        self.flush()

    def settings(self, plan: Plans, settings: Settings, *, reset: bool) -> None:
        def write() -> None:
            fields = {"plan": self._writer.plans.save(plan), "settings": settings.to_dict(), "reset": reset}
            self.append(segments.SETTINGS, pack({**fields, "startup": self._startup}))
            self._writer.flush()

        self._require(settings.version)
        self._guarded(write)

    def finish(self, key: Key, ended: str) -> None:
        self.append(segments.FINISH, pack({"source": key[0], "shot": key[1], "ended": ended}))

    def tick(self, now: float) -> None:
        """Write out what is waiting, and begin a new segment if one is due."""
        self.flush()
        due = now >= self._retry_at if self._failing else self._writer.full
        if due and can_checkpoint(self.engine):
            self._retry_at = now + _RETRY_S
            self._begin()

    def close(self) -> None:
        # A service that stops with room on the disk again can still save what it has accumulated.
        if self._failing and can_checkpoint(self.engine):
            self._begin()
        self._guarded(self._writer.finish)
        self._writer.close()
