"""How much one file may hold.

Compression, fill values and references let a few bytes claim any amount of memory or time, so every reader
counts what a file declares before it allocates.
"""

from __future__ import annotations

import math
import zipfile
from pathlib import Path

import numpy as np

from daq_adapters.errors import FileFormatError

MAX_VALUES = 100_000_000
MAX_COUNT = 100_000  # of whatever costs a step of Python each: variables, cells, traces
MAX_DEPTH = 32  # of groups, structs and cells within each other
MAX_TEXT_BYTES = 256 * 2**20
_SHORT, _SHORT_TRACES = 32, 10_000


def check_count(count: int, what: str, limit: int = MAX_COUNT) -> None:
    if count > limit:
        raise FileFormatError(f"it holds {count:,} {what}, and files are read up to {limit:,}")


def check_depth(depth: int) -> None:
    check_count(depth, "or more levels of nesting", MAX_DEPTH)


def check_segments(count: int, samples: int) -> None:
    """Each costs a fit of its clock, so more than a few thousand must also be long."""
    if count > max(_SHORT_TRACES, samples // _SHORT):
        check_count(count, f"or more segments of under {_SHORT} samples", _SHORT_TRACES)
    check_count(count, "or more segments")


def whole_file(path: Path) -> bytes:
    check_count(path.stat().st_size, "bytes", 4 * MAX_VALUES + 2**24)
    return path.read_bytes()


def check_archive(archive: zipfile.ZipFile, limit: int = 8 * MAX_VALUES + 2**24) -> None:
    members = archive.infolist()
    check_count(len(members), "variables")
    check_count(sum(member.file_size for member in members), "bytes of values, once unpacked", limit)
    # zipfile unpacks other methods without regard to the size that a member declares.
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise FileFormatError("it was packed with bzip2, LZMA or the like; save it with ordinary compression")


def _width(dtype: np.dtype) -> int:
    """The float64 values that one element amounts to."""
    if dtype.subdtype:
        return math.prod(dtype.shape) * _width(dtype.base)
    fields = sum(_width(dtype[name]) for name in dtype.names or ())
    return max(1, fields, -(-dtype.itemsize // 8))


class Budget:
    """The running count of what one file holds."""

    def __init__(self) -> None:
        self._values = self._variables = 0

    def spend(self, count: int, dtype: np.dtype | None = None) -> None:
        self._values += abs(count) * (1 if dtype is None else _width(dtype))
        check_count(self._values, "values", MAX_VALUES)

    def add_variables(self, count: int = 1) -> None:
        self._variables += abs(count)
        check_count(self._variables, "or more variables and cells")
