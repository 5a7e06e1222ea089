"""The journal's files: an append-only series of segments, and the plans that they name.

A segment is b"SQTJ", a 16-bit format version, and records. A record is its payload's length and CRC-32
(32 bits each), one byte for its kind, and the payload. All integers are little-endian.
"""

from __future__ import annotations

import contextlib
import hashlib
import io
import os
import re
import sqlite3
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple
from weakref import WeakKeyDictionary

from streamqt.archive import replacing
from streamqt.errors import InputError
from streamqt.plan import Plan

# Version 2 is written only where a reader of version 1 would misread it: with fits, or with NaN as input.
FORMAT_VERSION = 2
# The engine's state, a producer's frame, a shot ended by the clock, new settings, a final estimate, a
# note that writing had failed before this segment, and a tracker's fit.
CHECKPOINT, INPUT, FINISH, SETTINGS, RESULT, HOLE, FIT = b"CIFSRHT"
# These bound the work of a restart, which goes through the last segment again.
SEGMENT_BYTES = 16 * 2**20
SEGMENT_RECORDS = 12_000

_MAGIC = b"SQTJ"
_HEADERS = [_MAGIC + struct.pack("<H", version) for version in range(1, FORMAT_VERSION + 1)]
_HEADER = _HEADERS[0]
_RECORD = struct.Struct("<IIB")


class Damage(NamedTuple):
    """The end of a segment that could not be read. `torn` means that it merely stops within a record."""

    path: Path
    offset: int
    nbytes: int
    torn: bool

    def __str__(self) -> str:
        what = "has a torn tail" if self.torn else "is corrupt"
        return f"{self.path.name} {what}: {self.nbytes:,} bytes from byte {self.offset:,} on cannot be read"


def segment_paths(folder: Path) -> list[Path]:
    names = [name for name in os.listdir(folder) if re.fullmatch(r"[0-9]{10}\.sqtj", name)]
    return [folder / name for name in sorted(names)]


def read_segment(path: Path, damaged: Callable[[Damage], None]) -> Iterator[tuple[int, bytes]]:
    """The (kind, payload) of each record, up to the first that is not intact."""
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        header = file.read(len(_HEADER))
        if header not in _HEADERS:
            if len(header) == len(_HEADER) and header.startswith(_MAGIC):
                raise InputError(
                    f"{path} has journal format version {int.from_bytes(header[4:], 'little')}, but this "
                    f"streamqt reads up to version {FORMAT_VERSION}: upgrade it"
                )
            return damaged(Damage(path, 0, size, _HEADER.startswith(header)))
        offset = len(header)
        while offset < size:
            head = file.read(_RECORD.size)
            length, checksum, kind = _RECORD.unpack(head) if len(head) == _RECORD.size else (size, 0, 0)
            if offset + _RECORD.size + length > size:
                return damaged(Damage(path, offset, size - offset, True))
            payload = file.read(length)
            if not length or zlib.crc32(payload, kind) != checksum:
                return damaged(Damage(path, offset, size - offset, False))
            yield kind, payload
            offset += _RECORD.size + length


class PlanStore:
    """The plans of a journal, each in a file named after a digest of its contents."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._names: WeakKeyDictionary[Plan, str] = WeakKeyDictionary()

    def name(self, plan: Plan | None) -> str | None:
        if plan is None:
            return None
        if plan not in self._names:
            digest = hashlib.sha256(repr((plan.fingerprint, plan.labels, list(plan.observables))).encode())
            for array in (*plan.observables.values(), *(plan.evolution or ())):
                digest.update(array.tobytes())
            self._names[plan] = digest.hexdigest()[:16]
        return self._names[plan]

    def save(self, plan: Plan | None) -> str | None:
        name = self.name(plan)
        path = self.folder / f"plan-{name}.npz"
        if plan is not None and not path.exists():
            with replacing(path) as file:
                plan.save(file)
        return name

    def load(self, name: str | None) -> Plan | None:
        """A plan that is still in memory comes back as the same object, with its factorisations."""
        if name is None:
            return None
        for plan, known in self._names.items():
            if known == name:
                return plan
        if not re.fullmatch(r"[0-9a-f]{16}", name):
            raise InputError(f"the journal in {self.folder} is damaged: it names no valid plan")
        plan = Plan.load(self.folder / f"plan-{name}.npz")
        self._names[plan] = name
        return plan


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
        self._room_bytes = self._room_records = 0
        # SQLite's is the one file lock in the standard library that is portable and dies with its process.
        try:
            self._lock = sqlite3.connect(self.folder / "lock", timeout=0.2, check_same_thread=False)
            self._lock.execute("PRAGMA journal_mode = OFF")
            self._lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            why = "another service is using it" if "locked" in str(error) else str(error)
            raise InputError(f"cannot write the journal in {self.folder}: {why}") from None
        existing = segment_paths(self.folder)
        self._number = int(existing[-1].stem) if existing else 0

    @property
    def full(self) -> bool:
        return self._room_bytes < 0 or self._room_records < 0

    def append(self, kind: int, payload: bytes) -> None:
        if self._file is not None and payload:
            self.pending.append((kind, payload))

    def _write(self, records: list[tuple[int, bytes]], lead: bytes = b"") -> None:
        assert self._file is not None
        parts = [lead]
        for kind, payload in records:
            parts += _RECORD.pack(len(payload), zlib.crc32(payload, kind), kind), payload
        data = memoryview(b"".join(parts))
        self._room_bytes -= len(data)
        self._room_records -= len(records)
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError:
            self.abandon()
            raise

    def flush(self) -> None:
        """Hand what was appended to the operating system, where it survives the death of this process."""
        if self.pending:
            records, self.pending = self.pending, []
            self._write(records)

    def begin(self, checkpoint: bytes | None) -> None:
        """Start a segment. Without a checkpoint, it carries on from the end of the last one."""
        self.flush()
        self.abandon()
        path = self.folder / f"{self._number + 1:010}.sqtj"
        self._file = io.FileIO(path, "x")
        try:
            self._write([(CHECKPOINT, checkpoint)] if checkpoint else [], _HEADERS[self.version - 1])
        except OSError:
            path.unlink()
            raise
        self._number += 1
        # A large checkpoint is written less often.
        self._room_bytes = max(SEGMENT_BYTES, 4 * len(checkpoint or b""))
        self._room_records = SEGMENT_RECORDS * self._room_bytes // SEGMENT_BYTES

    def abandon(self) -> None:
        file, self._file, self.pending = self._file, None, []
        if file is not None:
            with contextlib.suppress(OSError):
                file.close()

    def close(self) -> None:
        try:
            if self._file is not None:
                self.flush()
                os.fsync(self._file.fileno())
        finally:
            self.abandon()
            self._lock.close()
