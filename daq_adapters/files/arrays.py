"""`read_array`: states, observables, stacks of operators and lists of phases, from files."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from daq_adapters.errors import FileFormatError
from daq_adapters.files.formats import load, reading
from daq_adapters.files.names import distinct
from daq_adapters.files.options import ReadOptions
from daq_adapters.files.printed import read_table
from daq_adapters.files.tree import Node, as_numbers
from daq_adapters.files.units import split_heading


def _variables(group: Node, path: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for node in group.children:
        name, array = path + node.name, np.asarray(node.value)
        if array.dtype.names:
            fields = [Node(field, array[field]) for field in array.dtype.names]
            yield from _variables(Node(name, children=fields), name and name + "/")
        elif array.dtype.kind in "biufc" and array.size:
            yield name, np.atleast_1d(as_numbers(array).squeeze())
        inner = dict(_variables(node, name + "/"))
        # A MATLAB cell array of like matrices is a stack of them.
        cells = [f"{name}/{node.name}{k}" for k in range(1, len(node.children) + 1)]
        if inner and list(inner) == cells and len({array.shape for array in inner.values()}) == 1:
            yield name, np.atleast_1d(np.array(list(inner.values())).squeeze())
        else:
            yield from inner.items()


def _filled(column: np.ndarray) -> np.ndarray:
    """A column without the empty cells below its end."""
    return column[: np.flatnonzero(~np.isnan(column)).max(initial=0) + 1]


def _contents(path: Path) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
    """A file's arrays by name, and the whole table if they are the headed columns of one."""
    contents = load(path, ReadOptions())
    if isinstance(contents, Node):
        found = list(_variables(contents))
        if not found:
            raise FileFormatError("it holds no array of numbers")
        return dict(
            zip(distinct([name for name, _ in found]), (array for _, array in found), strict=True)
        ), None
    tables = {name: read_table(text.split("\n"), ReadOptions()) for name, text in contents.items()}
    if len(tables) > 1:
        return {name: np.atleast_1d(table.squeeze()) for name, (_, table) in tables.items()}, None
    headings, table = tables.popitem()[1]
    if not headings:
        return {"": np.atleast_1d(table.squeeze())}, None
    headings = distinct(headings)
    arrays = {heading: _filled(column) for heading, column in zip(headings, table.T, strict=True)}
    # pandas writes its index first, under no heading.
    indexed = headings[0] == "" and np.array_equal(table[:, 0], np.arange(len(table)))
    return arrays, np.atleast_1d(table[:, int(indexed) :].squeeze())


def _choose(arrays: dict[str, np.ndarray], table: np.ndarray | None, name: str | int | None) -> np.ndarray:
    large = [array for array in arrays.values() if array.size > 1] or list(arrays.values())
    whole = large[0] if table is None and len(large) == 1 else table
    listed = ", ".join(f"{key or 'one array'} {array.shape}" for key, array in list(arrays.items())[:12])
    if name is None:
        if whole is None:
            raise FileFormatError(f"it holds {listed}; name one of them")
        return whole
    wanted = str(name).replace(".", "/").lower()
    found = [key for key in arrays if key == name] or [
        key
        for key in arrays
        if wanted in (key.lower(), key.rpartition("/")[2].lower(), split_heading(key)[0].lower())
    ]
    if len(found) == 1:
        return arrays[found[0]]
    if not found and wanted.isdecimal() and whole is not None and whole.ndim <= 2:
        columns = list(whole.reshape(len(whole), -1).T if table is None else arrays.values())
        if 1 <= int(wanted) <= len(columns):
            return _filled(columns[int(wanted) - 1])
    raise FileFormatError(
        f"it has {'more than one' if found else 'no'} variable or column {name!r}: it holds {listed}"
    )


def read_array(path: str | os.PathLike[str], name: str | int | None = None) -> np.ndarray:
    """One array of a NumPy, MATLAB, HDF5, Excel or text file, as float64 or complex128, squeezed.

    name: a variable ("psi", "run.psi"), a column's heading, or a column's number from 1. Without it the file
    must hold one array, apart from single numbers; of a text file, that is the whole table.

    Indices are in the order that the writing program shows, so MATLAB's (d, d, N) stays (d, d, N). Text may
    hold complex numbers as NumPy or MATLAB print them. Nothing is unpickled or evaluated.
    """
    with reading(path):
        return _choose(*_contents(Path(path)), name)


def read_arrays(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """Every array that `read_array` could give, by variable or heading. One with no name is under ""."""
    with reading(path):
        return _contents(Path(path))[0]
