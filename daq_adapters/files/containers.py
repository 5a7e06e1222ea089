"""NumPy, MATLAB, HDF5 and TDMS files, each opened by its own library into a tree of variables."""

from __future__ import annotations

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from daq_adapters.errors import FileFormatError, require
from daq_adapters.files.columns import MAX_VALUES
from daq_adapters.files.names import natural_order
from daq_adapters.files.options import warn
from daq_adapters.files.tree import Node

_DEEPEST = 16  # HDF5 groups can contain themselves


def _check_size(count: int) -> None:
    if count > MAX_VALUES:
        raise FileFormatError(f"it holds {count:,} values, and files are read up to {MAX_VALUES:,}")


def open_npy(path: Path) -> Node:
    _check_size(path.stat().st_size // 8)
    with path.open("rb") as file:
        return Node("", children=[Node("", np.load(file, allow_pickle=False))])


def open_npz(path: Path) -> Node:
    with zipfile.ZipFile(path) as archive:
        if "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist():
            raise FileFormatError("it is a spreadsheet workbook; save the sheet as CSV")
        _check_size(sum(member.file_size for member in archive.infolist()) // 8)
        root = Node("")
        for name in (name for name in archive.namelist() if name.endswith(".npy")):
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


def _matlab_node(name: str, value: Any) -> Node:
    if isinstance(value, dict):
        return Node(
            name, children=[_matlab_node(key, item) for key, item in value.items() if key[:2] != "__"]
        )
    if isinstance(value, list) or (type(value) is np.ndarray and value.dtype.kind == "O"):
        items = value if isinstance(value, list) else value.ravel()
        if len(items) and all(isinstance(item, float | int) for item in items):
            return Node(name, np.array(value, dtype=float))
        return Node(name, children=[_matlab_node(f"{name}{k}", item) for k, item in enumerate(items, 1)])
    return Node(name, value)


def open_matlab(path: Path) -> Node:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        _check_size(sum(int(np.prod(shape)) for _, shape, _ in whosmat(file)))
        file.seek(0)
        return _matlab_node("", loadmat(file, simplify_cells=True))


class _Hdf5Reader:
    def __init__(self) -> None:
        # labscript refuses to load after h5py, so h5py waits until a file needs it.
        self.h5py = require("h5py", "files")
        self.values = 0

    def node(self, name: str, item: Any, depth: int = 0) -> Node:
        node = Node(name)
        for key in item.attrs:
            try:
                node.attributes[key] = item.attrs[key]
            except (OSError, TypeError):
                continue  # a type that NumPy has no match for cannot be a rate or a unit
        if isinstance(item, self.h5py.Group) and depth < _DEEPEST:
            for key in sorted(item, key=natural_order):
                # Links are not followed: they repeat data, or lead to other files.
                if not key.startswith("#") and isinstance(item.get(key, getlink=True), self.h5py.HardLink):
                    node.children.append(self.node(key, item[key], depth + 1))
        elif isinstance(item, self.h5py.Dataset) and item.size and "MATLAB_empty" not in node.attributes:
            self.values += item.size
            _check_size(self.values)
            node.value = np.asarray(item[()])
            kind = node.attributes.get("MATLAB_class")
            if kind in (b"char", "char"):
                node.value = "".join(map(chr, node.value.ravel()))
            elif kind in (b"cell", "cell") and depth < _DEEPEST:
                cells = enumerate(node.value.ravel(), 1)
                node.children = [self.node(f"{name}{k}", item.file[cell], depth + 1) for k, cell in cells]
            elif "MATLAB_object_decode" in node.attributes:
                warn(f"{name!r} is a MATLAB object, which only MATLAB can read; save plain arrays")
                node.value = None
            elif kind is not None:
                node.value = node.value.T  # MATLAB stores columns first
        return node

    def labscript(self, file: Any) -> Node:
        """The acquired traces of a shot file, in the units that the devices' tables give them."""
        root = self.node("", file["data/traces"])
        units: dict[bytes, bytes] = {}
        for device in file.get("devices", {}).values():
            table = device.get("AI") if isinstance(device, self.h5py.Group) else None
            if isinstance(table, self.h5py.Dataset) and {"label", "units"} <= set(table.dtype.names or ()):
                units |= {row["label"]: row["units"] for row in table[()]}
        for node in root.children:
            node.attributes.setdefault("units", units.get(node.name.encode(), ""))
        return root


def open_hdf5(path: Path) -> Node:
    reader = _Hdf5Reader()
    with reader.h5py.File(path, "r") as file:
        if "data/traces" in file and isinstance(file["data/traces"], reader.h5py.Group):
            return reader.labscript(file)
        if "devices" in file and "globals" in file:
            raise FileFormatError(
                "it is a labscript shot file with no /data/traces: the shot has not run yet"
            )
        return reader.node("", file)


def open_tdms(path: Path) -> Node:
    nptdms = require("nptdms", "files")
    with path.open("rb") as stream, nptdms.TdmsFile.open(stream) as file:
        _check_size(sum(len(channel) for group in file.groups() for channel in group.channels()))
        if file.file_status.incomplete_final_segment:
            warn("the file stops in the middle of its last block of samples")
        root = Node("", attributes=dict(file.properties))
        for group in file.groups():
            channels = [
                Node(channel.name, channel[:], dict(channel.properties)) for channel in group.channels()
            ]
            root.children.append(Node(group.name, None, dict(group.properties), channels))
    return root
