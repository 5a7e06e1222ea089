"""NumPy and TDMS files, each opened by its own library into a tree of variables."""

from __future__ import annotations

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from daq_adapters.errors import FileFormatError, require
from daq_adapters.files.limits import Budget, check_archive
from daq_adapters.files.options import warn
from daq_adapters.files.tree import Node


def _read_npy(file: IO[bytes], budget: Budget) -> np.ndarray:
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    budget.spend(math.prod(shape), dtype)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def open_npy(path: Path) -> Node:
    with path.open("rb") as file:
        return Node("", children=[Node("", _read_npy(file, Budget()))])


def open_npz(path: Path) -> Node:
    root, budget = Node(""), Budget()
    with zipfile.ZipFile(path) as archive:
        if "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist():
            raise FileFormatError("it is a spreadsheet workbook; save the sheet as CSV")
        check_archive(archive)
        for name in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(name) as member:
                try:
                    root.children.append(Node(name[:-4], _read_npy(member, budget)))
                except ValueError as error:
                    if "allow_pickle" not in str(error):
                        raise
                    warn(f"{name[:-4]!r} holds pickled objects, which are never loaded")
    return root


def open_tdms(path: Path) -> Node:
    nptdms = require("nptdms", "files")
    with path.open("rb") as stream, nptdms.TdmsFile.open(stream) as file:
        Budget().spend(sum(len(channel) for group in file.groups() for channel in group.channels()))
        if file.file_status.incomplete_final_segment:
            warn("the file stops in the middle of its last block of samples")
        root = Node("", attributes=dict(file.properties))
        for group in file.groups():
            channels = [
                Node(channel.name, channel[:], dict(channel.properties)) for channel in group.channels()
            ]
            root.children.append(Node(group.name, None, dict(group.properties), channels))
    return root
