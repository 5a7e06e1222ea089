"""Appending to a journal, forcing it to the disk, and leaving word when the disk refuses."""

from __future__ import annotations

import io
import os
import sqlite3
import threading
from contextlib import suppress
from pathlib import Path

from streamqt.archive import force_to_disk
from streamqt.errors import InputError
from streamqt.stream.journal import segments
from streamqt.stream.journal.segments import PlanStore, note_name

SYNC_S = 1.0


class Syncer:
    """Forces files to the disk from a thread of its own, since that can take longer than many shots.

    It opens them anew: Windows would make every write through the same handle wait.
    """

    def __init__(self) -> None:
        self.changed: set[Path] = set()
        self.error: OSError | None = None
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._work, name="journal", daemon=True)
        self._thread.start()

    def _work(self) -> None:
        last = False
        while not last:
            last = self._closed.wait(SYNC_S)
            for path in [self.changed.pop() for _ in range(len(self.changed))]:
                self._sync(path)

    def _sync(self, path: Path) -> None:
        folder = path.is_dir()
        try:
            # Opened for writing as text, a file on Windows loses a final 0x1A, the old mark for its end.
            descriptor = os.open(path, (os.O_RDONLY if folder else os.O_RDWR) | getattr(os, "O_BINARY", 0))
        except OSError:
            # The file was moved away, or this is Windows, which opens no folder.
            return
        try:
            force_to_disk(descriptor)
        except OSError as error:
            self.error = self.error if folder else error
        finally:
            os.close(descriptor)

    def check(self) -> None:
        """Some disks tell only now that a write has failed."""
        if error := self.error:
            self.error = None
            raise error

    def close(self) -> None:
        self._closed.set()
        self._thread.join()


class JournalWriter:
    """Appends records. After an OSError it drops them until a new segment has been begun."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"the journal must be a folder, but {self.folder} is a file")
        self.folder.mkdir(parents=True, exist_ok=True)
        self.plans = PlanStore(self.folder)
        self.version = 1
        self.pending: list[tuple[int, bytes]] = []
        self._file: io.FileIO | None = None
        self._path = self.folder
        self._room_bytes = self._room_records = 0
        # SQLite's is the one file lock in the standard library that is portable and dies with its process.
        try:
            self._lock = sqlite3.connect(self.folder / "lock", timeout=0.2, check_same_thread=False)
            self._lock.execute("PRAGMA journal_mode = OFF")
            self._lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            why = "another service is using it" if "locked" in str(error) else str(error)
            raise InputError(f"cannot write the journal in {self.folder}: {why}") from None
        existing = segments.segment_paths(self.folder)
        self._number = int(existing[-1].stem) if existing else 0
        self.note = max(segments.notes(self.folder), default=None)
        self._spare = self.folder / "spare"
        with suppress(OSError):
            self._spare.touch()
        self._syncer = Syncer()

    @property
    def full(self) -> bool:
        return self._room_bytes < 0 or self._room_records < 0

    def append(self, kind: int, payload: bytes) -> None:
        if self._file is not None and payload:
            self.pending.append((kind, payload))

    def _write(self, records: list[tuple[int, bytes]], lead: bytes = b"") -> None:
        assert self._file is not None
        data = memoryview(segments.framed(records, lead))
        self._room_bytes -= len(data)
        self._room_records -= len(records)
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError:
            self.abandon()
            raise
        finally:
            self._syncer.changed.add(self._path)

    def flush(self) -> None:
        """Hand what was appended to the operating system, where it survives the death of this process."""
        if self.pending:
            records, self.pending = self.pending, []
            self._write(records)
        self._syncer.check()

    def begin(self, checkpoint: bytes | None) -> None:
        """Start a segment. Without a checkpoint, it carries on from the end of the last one."""
        self.flush()
        self.abandon()
        path = self.folder / f"{self._number + 1:010}.sqtj"
        # What a failed attempt began may still be there: Windows deletes no file that a scanner has open.
        self._file, self._path = io.FileIO(path, "w" if path == self._path else "x"), path
        try:
            self._write(
                [(segments.CHECKPOINT, checkpoint)] if checkpoint else [], segments.header(self.version)
            )
        except OSError:
            self.abandon()
            with suppress(OSError):
                path.unlink()
            raise
        self._number += 1
        self._syncer.changed.add(self.folder)
        # A large checkpoint is written less often.
        self._room_bytes = max(segments.SEGMENT_BYTES, 4 * len(checkpoint or b""))
        self._room_records = segments.SEGMENT_RECORDS * self._room_bytes // segments.SEGMENT_BYTES

    def leave_note(self, finished: int | None) -> None:
        """Say how many shots have finished while writing fails; with None, that a record now says so."""
        if finished != self.note:
            old, new = (
                self._spare if n is None else self.folder / note_name(n) for n in (self.note, finished)
            )
            with suppress(OSError):
                if not old.exists():
                    old.touch()
                os.replace(old, new)
                self.note = finished
                self._syncer.changed.add(self.folder)

    def abandon(self) -> None:
        file, self._file, self.pending = self._file, None, []
        if file is not None:
            with suppress(OSError):
                file.close()

    def finish(self) -> None:
        """Force all that was appended to the disk."""
        try:
            self.flush()
        finally:
            self.abandon()
            self._syncer.close()
        self._syncer.check()

    def close(self) -> None:
        with suppress(OSError):
            self.finish()
        with suppress(OSError):
            self._spare.unlink()
        self._lock.close()
