"""NumPy, TDMS and WAV files, each opened by its own library into a tree of variables."""

from __future__ import annotations

import io
import math
import re
import struct
import warnings
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from daq_adapters.errors import FileFormatError, require
from daq_adapters.files.limits import Budget, check_archive, check_count, whole_file
from daq_adapters.files.options import warn
from daq_adapters.files.tree import Node, waveform


def _count_npy(file: IO[bytes], budget: Budget) -> None:
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    budget.spend(math.prod(shape), dtype)
    budget.add_variables(len(dtype.names or ()))


def open_npy(path: Path) -> Node:
    with path.open("rb") as file:
        _count_npy(file, Budget())
        file.seek(0)
        return Node("", children=[Node("", np.lib.format.read_array(file, allow_pickle=False))])


def open_npz(path: Path) -> Node:
    root, budget = Node(""), Budget()
    with zipfile.ZipFile(path) as archive:
        if "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist():
            raise FileFormatError("it is an office document, but no .xlsx workbook; save the sheet as CSV")
        check_archive(archive)
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        for name in names:
            with archive.open(name) as member:
                _count_npy(member, budget)
        for name in names:
            with archive.open(name) as member:
                try:
                    root.children.append(
                        Node(name[:-4], np.lib.format.read_array(member, allow_pickle=False))
                    )
                except ValueError as error:
                    if "allow_pickle" not in str(error):
                        raise
                    warn(f"{name[:-4]!r} holds pickled objects, which are never loaded")
    return root


def _check_scales(properties: dict[str, Any]) -> None:
    """Scales can feed each other, and each may double the work. NI's own files have two to four."""
    numbers = [int(match[1]) + 1 for key in properties if (match := re.match(r"NI_Scale\[(\d+)\]", key))]
    check_count(max([int(properties.get("NI_Number_Of_Scales", 0)), *numbers]), "scales for a channel", 8)


def _check_blocks(path: Path) -> None:
    """Every channel costs a step in every block, even in those that hold nothing for it."""
    size, position, channels, steps = path.stat().st_size, 0, 0, 0
    with path.open("rb") as file:
        while position < size and file.seek(position) >= 0 and len(head := file.read(32)) >= 28:
            order = ">" if head[4] & 0x40 else "<"
            if head[4] & 0x02 and len(head) == 32:  # It lists channels: afresh, or those that have changed.
                (listed,) = struct.unpack_from(order + "I", head, 28)
                channels = listed if head[4] & 0x04 else max(channels, listed)
            steps += channels
            check_count(steps, "or more channels, counted over all blocks", max(size // 4, 5_000_000))
            position += 28 + struct.unpack_from(order + "Q", head, 12)[0]


def open_tdms(path: Path) -> Node:
    nptdms = require("nptdms", "files")
    _check_blocks(path)
    with path.open("rb") as stream, nptdms.TdmsFile.open(stream) as file:
        every = [channel for group in file.groups() for channel in group.channels()]
        Budget().spend(sum(map(len, every)))
        for owner in (file, *file.groups(), *every):
            _check_scales(owner.properties)
        if file.file_status.incomplete_final_segment:
            warn("the file stops in the middle of its last block of samples")
        root = Node("", attributes=dict(file.properties))
        for group in file.groups():
            channels = [
                Node(channel.name, channel[:], dict(channel.properties)) for channel in group.channels()
            ]
            root.children.append(Node(group.name, None, dict(group.properties), channels))
    return root


def open_wav(path: Path) -> Node:
    from scipy.io import wavfile

    with warnings.catch_warnings(record=True) as remarks:
        warnings.simplefilter("always")
        rate, samples = wavfile.read(io.BytesIO(whole_file(path)))
    if any("EOF" in str(remark.message) for remark in remarks):
        warn("the file is shorter than its header says")
    Budget().spend(samples.size)
    if samples.dtype.kind in "iu":
        full = 2.0 ** (8 * samples.itemsize - 1)
        samples = samples / full - (samples.dtype.kind == "u")
        warn("a WAV file does not say how many volts its full scale is; the values are fractions of it")
    lines = enumerate(samples.reshape(len(samples), -1).T, 1)
    return Node("", children=[waveform(str(k), line, 1 / rate, 0.0, "") for k, line in lines])
