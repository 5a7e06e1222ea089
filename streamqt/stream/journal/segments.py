"""The journal's files: an append-only series of segments, and the plans that they name.

A segment is b"SQTJ", a 16-bit format version, and records. A record is its payload's length and CRC-32
(32 bits each), one byte for its kind, and the payload. All integers are little-endian.
"""

from __future__ import annotations

import hashlib
import mmap
import os
import re
import struct
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple
from weakref import WeakKeyDictionary

from streamqt.archive import replacing
from streamqt.errors import InputError
from streamqt.plan import Plan
from streamqt.stream.engine.channel import Plans, by_name

# A segment has the lowest version whose readers would not misread it. docs/journal.md says what needs which.
FORMAT_VERSION = 3
# The engine's state, a producer's frame, a shot ended by the clock, new settings, a final estimate, a
# note that writing had failed before this segment, and a tracker's fit.
CHECKPOINT, INPUT, FINISH, SETTINGS, RESULT, HOLE, FIT = b"CIFSRHT"
# These bound the work of a restart, which goes through the last segment again.
SEGMENT_BYTES = 16 * 2**20
SEGMENT_RECORDS = 12_000

_MAGIC = b"SQTJ"
_HEADER_BYTES = 6
# A tail this short cannot have held an estimate.
_SCRAP_BYTES = 256
_RECORD = struct.Struct("<IIB")

# A record's kind and the first bytes of its payload: where to look for an intact record after damage.
_OPENING = re.compile(
    rb"I(?:samples|operators|end) |R(?:linear|physical) |[CFSHT](?:[\x81-\x8f]|\xde..)\xa1v\x01", re.S
)


def header(version: int) -> bytes:
    return _MAGIC + struct.pack("<H", version)


def framed(records: list[tuple[int, bytes]], lead: bytes = b"") -> bytes:
    parts = [lead]
    for kind, payload in records:
        parts += _RECORD.pack(len(payload), zlib.crc32(payload, kind), kind), payload
    return b"".join(parts)


class Damage(NamedTuple):
    """A stretch that could not be read. `torn` means that the segment merely stops within a record."""

    path: Path
    offset: int
    nbytes: int
    torn: bool

    def __str__(self) -> str:
        what = "has a torn tail" if self.torn else "is corrupt"
        return f"{self.path.name} {what}: {self.nbytes:,} bytes from byte {self.offset:,} on cannot be read"


def note_name(finished: int) -> str:
    """Of an empty file, which says that writing has failed and how many shots have finished in all.

    A full disk takes no record, but still lets a file be renamed.
    """
    return f"unrecorded-until-{finished}"


def notes(folder: Path) -> list[int]:
    found = (re.fullmatch(r"unrecorded-until-([0-9]{1,18})", name) for name in os.listdir(folder))
    return [int(match[1]) for match in found if match]


def segment_paths(folder: Path) -> list[Path]:
    names = [name for name in os.listdir(folder) if re.fullmatch(r"[0-9]{10}\.sqtj", name)]
    return [folder / name for name in sorted(names)]


def _record(file: BinaryIO, offset: int, size: int) -> tuple[int, bytes] | None:
    """The record at this offset, if it is intact."""
    file.seek(offset)
    if len(head := file.read(_RECORD.size)) < _RECORD.size:
        return None
    length, checksum, kind = _RECORD.unpack(head)
    if not 0 < length <= size - offset - _RECORD.size:
        return None
    payload = file.read(length)
    return (kind, payload) if zlib.crc32(payload, kind) == checksum else None


def _next_intact(file: BinaryIO, offset: int, size: int) -> int:
    """Where the first intact record after this offset begins, or `size`."""
    if size - offset <= _RECORD.size:
        return size
    # On Windows, mapping a file rewinds it behind its buffer's back, so this takes a handle of its own.
    with open(file.name, "rb") as own, mmap.mmap(own.fileno(), size, access=mmap.ACCESS_READ) as data:
        place = offset + _RECORD.size - 1
        while match := _OPENING.search(data, place + 1):
            place = match.start()
            if _record(file, start := place + 1 - _RECORD.size, size):
                return start
    return size


def _is_torn(file: BinaryIO, offset: int, size: int) -> bool:
    """Whether the rest of the file is the beginning of a record, and not a whole one of a damaged length."""
    file.seek(offset)
    if len(head := file.read(_RECORD.size)) < _RECORD.size:
        return True
    length, checksum, kind = _RECORD.unpack(head)
    left = size - offset - _RECORD.size
    if length <= left:
        return False
    if (rest := file.read(left)) and zlib.crc32(rest, kind) == checksum:
        return False
    # Where a second record opens, the first had ended. Junk in place of a record has no known kind.
    return kind in b"CIFSRHT" and not _OPENING.search(rest) if left > _SCRAP_BYTES else True


def read_segment(path: Path, damaged: Callable[[Damage], None]) -> Iterator[tuple[int, bytes]]:
    """The (kind, payload) of each intact record. `damaged` hears of each stretch between them, in turn."""
    with open(path, "rb") as file:
        size, lead = os.fstat(file.fileno()).st_size, file.read(_HEADER_BYTES)
        offset, version = _HEADER_BYTES, int.from_bytes(lead[4:], "little")
        if size < _HEADER_BYTES:
            return damaged(Damage(path, 0, size, _MAGIC.startswith(lead[:4])))
        if lead[:4] == _MAGIC and FORMAT_VERSION < version < 256:
            raise InputError(
                f"{path} has journal format version {version}, but this "
                f"streamqt reads up to version {FORMAT_VERSION}: upgrade it"
            )
        if lead[:4] != _MAGIC or not 0 < version <= FORMAT_VERSION:
            offset = _next_intact(file, 0, size)
            damaged(Damage(path, 0, offset, False))
        while offset < size:
            if record := _record(file, offset, size):
                yield record
                offset += _RECORD.size + len(record[1])
            else:
                start, offset = offset, _next_intact(file, offset, size)
                damaged(Damage(path, start, offset - start, offset == size and _is_torn(file, start, size)))


class PlanStore:
    """The plans of a journal, each in a file named after a digest of its contents.

    Several plans by name are known by a map from those names to their digests.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._names: WeakKeyDictionary[Plan, str] = WeakKeyDictionary()

    def name(self, plan: Plans) -> Any:
        if plan is None or isinstance(plan, Mapping):
            return plan and {key: self.name(each) for key, each in plan.items()}
        if plan not in self._names:
            digest = hashlib.sha256(repr((plan.fingerprint, plan.labels, list(plan.observables))).encode())
            for array in (*plan.observables.values(), *((len(plan.parts) == 1 and plan.evolution) or ())):
                digest.update(array.tobytes())
            self._names[plan] = digest.hexdigest()[:16]
        return self._names[plan]

    def save(self, plans: Plans) -> Any:
        for plan in by_name(plans).values():
            if plan is not None and not (path := self.folder / f"plan-{self.name(plan)}.npz").exists():
                with replacing(path) as file:
                    plan.save(file)
        return self.name(plans)

    def load(self, name: Any) -> Any:
        """A plan that is still in memory comes back as the same object, with its factorisations."""
        if name is None or isinstance(name, dict):
            return name and {key: self.load(each) for key, each in name.items()}
        for plan, known in self._names.items():
            if known == name:
                return plan
        if not re.fullmatch(r"[0-9a-f]{16}", name):
            raise InputError(f"the journal in {self.folder} is damaged: it names no valid plan")
        plan = Plan.load(self.folder / f"plan-{name}.npz")
        self._names[plan] = name
        return plan
