"""MATLAB files up to v7, through SciPy. Those of v7.3 are HDF5."""

from __future__ import annotations

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from daq_adapters.errors import FileFormatError
from daq_adapters.files.limits import Budget, check_count, check_depth
from daq_adapters.files.options import warn
from daq_adapters.files.tree import Node

_MATRIX, _COMPRESSED = 14, 15  # types of element
_CONTAINERS, _OPAQUE = (1, 2, 3), 17  # classes of matrix: cell, struct and object; newer object
_ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 16: 1, 17: 2, 18: 4}  # by type; 8 for the others
_PIECE = 2**16


def warn_of_object(name: str) -> None:
    warn(f"{name!r} is a MATLAB object, which only MATLAB can read; save plain arrays")


class _Stream:
    """The bytes of one variable, unpacked a piece at a time."""

    def __init__(self, file: IO[bytes], size: int, packed: bool) -> None:
        self.position = 0
        self._pieces, self._held = self._unpack(file, size, packed), memoryview(b"")

    @staticmethod
    def _unpack(file: IO[bytes], size: int, packed: bool) -> Iterator[bytes]:
        inflater = zlib.decompressobj()
        while size > 0 and (piece := file.read(min(size, _PIECE // 8))):
            size -= len(piece)
            yield inflater.decompress(piece) if packed else piece

    def take(self, size: int) -> bytes:
        """Move on by `size` bytes, and return the first few of them."""
        head, end = b"", self.position + size
        while self.position < end:
            if not self._held:
                if (piece := next(self._pieces, None)) is None:
                    break
                self._held = memoryview(piece)
            part, self._held = self._held[: end - self.position], self._held[end - self.position :]
            head += part[: 256 - len(head)]
            self.position += len(part)
        return head


def _count_variable(stream: _Stream, order: str, budget: Budget) -> None:
    """Count a variable by its tags. A matrix is a tag followed by its flags, shape, name and contents."""
    ends: list[int] = []
    part = kind = declared = promised = 0
    while len(tag := stream.take(8)) == 8:
        element, size = struct.unpack(order + "II", tag)
        if element == _MATRIX:
            ends = [*(end for end in ends if end >= stream.position), stream.position + size]
            check_depth(len(ends))
            # The cells that a container declared have been counted already.
            budget.add_variables(0 if promised else 1)
            part, promised = 0, max(promised - 1, 0)
            continue
        part += 1
        check_count(part, "or more parts in one variable", 16)
        if element >> 16:  # a short element, which lies in its tag
            data = tag[4 : 4 + (element >> 16)]
        else:
            budget.spend(max(0, size // _ITEM_BYTES.get(element, 8) - declared) if size > 256 else 0)
            data = stream.take(size + -size % 8)[:size]
        if part == 1:
            kind, declared = struct.unpack(order + "I", data[:4])[0] & 0xFF, 0
        elif part == 2 and kind != _OPAQUE:
            declared = abs(math.prod(struct.unpack(f"{order}{len(data) // 4}i", data)))
            if kind in _CONTAINERS:
                budget.add_variables(declared)
                promised += declared
            else:
                budget.spend(declared)
        elif part > 3:
            declared = 0  # An imaginary part counts on top of the real one.


def _count(file: IO[bytes]) -> None:
    """Refuse a file that is too large. SciPy's own listing sees neither into structs nor past an object."""
    from scipy.io.matlab import matfile_version, whosmat

    budget = Budget()
    if matfile_version(file)[0] == 0:
        budget.spend(sum(math.prod(map(int, shape)) for _, shape, _ in whosmat(file)))
        return
    file.seek(126)
    order = "<" if file.read(2) == b"IM" else ">"
    while len(tag := file.read(8)) == 8:
        element, size = struct.unpack(order + "II", tag)
        end, packed = file.tell() + size, element == _COMPRESSED
        if element not in (_MATRIX, _COMPRESSED):
            raise FileFormatError(f"it is damaged at byte {file.tell() - 8}")
        file.seek(0 if packed else -8, 1)
        _count_variable(_Stream(file, end - file.tell(), packed), order, budget)
        file.seek(end)


def _node(name: str, value: Any) -> Node:
    from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque, mat_struct

    if isinstance(value, MatlabFunction | MatlabObject | MatlabOpaque):
        # SciPy files a newer object under "None", and keeps its name in the first field.
        own = value.flat[0][0] if isinstance(value, MatlabOpaque) and name == "None" else name
        warn_of_object(own.decode("latin-1") if isinstance(own, bytes) else name)
        return Node(name)
    if isinstance(value, mat_struct):
        value = {key: getattr(value, key) for key in value._fieldnames}
    if isinstance(value, dict):
        return Node(name, children=[_node(key, item) for key, item in value.items() if key[:2] != "__"])
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        if value.size and all(isinstance(item, float | int) for item in value.flat):
            return Node(name, value.astype(float))
        return Node(name, children=[_node(f"{name}{k}", item) for k, item in enumerate(value.flat, 1)])
    return Node(name, value.toarray() if hasattr(value, "toarray") else value)


def open_matlab(path: Path) -> Node:
    from scipy.io import loadmat

    with path.open("rb") as file:
        _count(file)
        file.seek(0)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", 'Duplicate variable name "None"')
            variables = loadmat(file, squeeze_me=True, struct_as_record=False)
    return _node("", variables)
