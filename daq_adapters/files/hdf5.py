"""HDF5 files, among them MATLAB's v7.3 and labscript's shot files, as a tree of variables."""

from __future__ import annotations

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from daq_adapters.errors import AdapterWarning, FileFormatError, require
from daq_adapters.files.limits import Budget, check_count, check_depth
from daq_adapters.files.matlab import warn_of_object
from daq_adapters.files.names import natural_order
from daq_adapters.files.options import warn
from daq_adapters.files.tree import Node

_MAX_CHUNKS = 1_000_000
_CHUNKS_AT_ONCE = 4096  # The library takes some kilobytes for each chunk that one read touches.
_LONGEST_TEXT = 10_000  # characters of a MATLAB string that may be a name, unit or setting


class Hdf5Reader:
    """Reads the items of one file, within the limits on its size. With `counting`, it loads no numbers."""

    def __init__(self, *, counting: bool = False) -> None:
        self._counting = counting
        # labscript refuses to load after h5py, so h5py waits until a file needs it.
        self.h5py = require("h5py", "files")
        self._budget = Budget()
        self._chunks = 0
        self._entered: set[Any] = set()

    def find(self, item: Any, path: str) -> Any:
        """The item at `path`, or None. Links are not followed: they repeat data, or lead to other files."""
        for key in path.split("/"):
            link = item.get(key, getlink=True) if isinstance(item, self.h5py.Group) else None
            if not isinstance(link, self.h5py.HardLink):
                return None
            item = item[key]
        return item

    def array(self, item: Any) -> np.ndarray | None:
        """The contents of a dataset; None for anything else, and for one whose data lie elsewhere."""
        if not isinstance(item, self.h5py.Dataset) or item.shape is None or 0 in item.shape:
            return None
        if item.external or item.is_virtual:
            warn(f"{item.name!r} keeps its data in other files or datasets, and is left out")
            return None
        size, chunk = math.prod(item.shape), item.chunks
        # A chunk is unpacked whole, however little of it is in use.
        self._budget.spend(size, item.dtype)
        if chunk and math.prod(chunk) > max(size, 2**20 // item.dtype.itemsize):
            self._budget.spend(math.prod(chunk) - size, item.dtype)
        if item.dtype.hasobject:
            return self._objects(item, size)
        counts = [-(-length // step) for length, step in zip(item.shape, chunk or (), strict=False)]
        self._chunks += math.prod(counts)
        check_count(self._chunks, "chunks", _MAX_CHUNKS)
        if self._counting:
            return None
        if size > 1 and not item.id.get_storage_size():
            warn(f"{item.name!r} was never written, and is left out")
            return None
        if math.prod(counts) <= _CHUNKS_AT_ONCE:
            array = np.asarray(item[()])
        else:
            axis = int(np.argmax(counts))
            step = chunk[axis] * max(1, _CHUNKS_AT_ONCE * counts[axis] // math.prod(counts))
            array = np.empty(item.shape, item.dtype)
            for first in range(0, item.shape[axis], step):
                slab = (*[slice(None)] * axis, slice(first, first + step))
                array[slab] = item[slab]
        if set(array.dtype.names or ()) == {"real", "imag"}:
            return array["real"] + 1j * array["imag"]
        return array

    def _objects(self, item: Any, size: int) -> np.ndarray:
        """References, or entries of any length. These can all share one long entry, so each is counted."""
        self._budget.add_variables(size * max(1, item.dtype.itemsize // 256))
        if self.h5py.check_ref_dtype(item.dtype) or not item.shape:
            return np.asarray(item[()])
        array = np.empty(item.shape, item.dtype)
        for index in np.ndindex(item.shape):
            array[index] = entry = item[index]
            parts = [entry[name] for name in item.dtype.names] if item.dtype.names else [entry]
            self._budget.spend(sum(len(part) if isinstance(part, bytes) else np.size(part) for part in parts))
        return array

    def _enter(self, item: Any, depth: int) -> bool:
        """Whether a group or cell is met for the first time. They can contain themselves and each other."""
        check_depth(depth)
        new = item.id not in self._entered
        self._entered.add(item.id)
        return new

    def _sparse(self, item: Any, rows: int) -> np.ndarray:
        from scipy.sparse import csc_array

        data, indices, starts = (self.array(self.find(item, key)) for key in ("data", "ir", "jc"))
        shape = rows, 0 if starts is None else starts.size - 1
        self._budget.spend(math.prod(shape), None if data is None else data.dtype)
        if data is None:
            return np.zeros(shape)
        matrix = csc_array((data, indices, starts), shape)
        matrix.check_format()
        return matrix.toarray()

    def node(self, name: str, item: Any, depth: int = 0) -> Node:
        node = Node(name)
        for key in item.attrs:
            try:
                node.attributes[key] = item.attrs[key]
            except (OSError, TypeError):
                continue  # a type that NumPy has no match for cannot be a rate or a unit
        self._budget.add_variables(len(node.attributes) // 16)
        kind = node.entries().get("MATLAB_class")
        if "MATLAB_object_decode" in node.attributes:
            warn_of_object(name)
        elif "MATLAB_sparse" in node.attributes:
            node.value = self._sparse(item, int(node.attributes["MATLAB_sparse"]))
        elif isinstance(item, self.h5py.Group):
            keys = sorted(item, key=natural_order) if self._enter(item, depth) else []
            self._budget.add_variables(len(keys))
            for key in keys:
                if not key.startswith("#") and (child := self.find(item, key)) is not None:
                    node.children.append(self.node(key, child, depth + 1))
        elif "MATLAB_empty" in node.attributes or (array := self.array(item)) is None:
            pass
        elif kind == "char":
            node.value = "".join(map(chr, array.ravel()[:_LONGEST_TEXT]))
        elif kind == "cell":
            cells = enumerate(array.ravel() if self._enter(item, depth) else (), 1)
            node.children = [self.node(f"{name}{k}", item.file[cell], depth + 1) for k, cell in cells]
        else:
            node.value = array if kind is None else array.T  # MATLAB stores columns first
        return node

    def labscript(self, file: Any) -> Node:
        """The acquired traces of a shot file, in the units that the devices' tables give them."""
        root = self.node("", file["data/traces"])
        units: dict[bytes, bytes] = {}
        for device in self.find(file, "devices") or ():
            table = self.array(self.find(file, f"devices/{device}/AI"))
            if table is not None and {"label", "units"} <= set(table.dtype.names or ()):
                self._budget.add_variables(table.size)
                units |= {row["label"]: row["units"] for row in table}
        for node in root.children:
            # An AlazarTech board saves a group of channels with no times, and its rate among its settings.
            device = self.find(file, f"devices/{node.name}")
            if node.children and device is not None and "acquisition_rate" in device.attrs:
                node.attributes.setdefault("acquisition_rate", device.attrs["acquisition_rate"])
            node.attributes.setdefault("units", units.get(node.name.encode(), ""))
        return root


def open_hdf5(path: Path) -> Node:
    reader = Hdf5Reader()
    with reader.h5py.File(path, "r") as file:
        traces = reader.find(file, "data/traces")
        is_shot = isinstance(traces, reader.h5py.Group)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AdapterWarning)
            Hdf5Reader(counting=True).node("", traces if is_shot else file)
        if is_shot:
            return reader.labscript(file)
        if "devices" in file and "globals" in file:
            raise FileFormatError(
                "it is a labscript shot file with no /data/traces: the shot has not run yet"
            )
        return reader.node("", file)
