"""What a shot file holds besides samples, and for labscript's, one trace and the clock that it keeps."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from daq_adapters.errors import FileFormatError
from daq_adapters.files.formats import load, parsing, reading
from daq_adapters.files.hdf5 import Hdf5Reader
from daq_adapters.files.options import ReadOptions
from daq_adapters.files.tree import Node
from daq_adapters.files.variables import tree_traces
from daq_adapters.trace import Trace

# Of the formats in which a script can save named values beside the samples.
_HDF5, _NAMED = (".h5", ".hdf", ".hdf5"), (".npz", ".mat", ".tdms")


@contextmanager
def _shot_file(path: str | os.PathLike[str]) -> Iterator[tuple[Hdf5Reader, Any]]:
    reader = Hdf5Reader()
    with reading(path), parsing("a labscript shot file"):
        if not reader.h5py.is_hdf5(path):
            raise FileFormatError("it is not a labscript shot file, so it has no globals")
        with reader.h5py.File(path, "r") as file:
            yield reader, file


def read_settings(path: str | os.PathLike[str]) -> dict[str, Any]:
    """labscript's globals, or the top variables and attributes of a NumPy, MATLAB, TDMS or HDF5 file."""
    suffix = Path(path).suffix.lower()
    with warnings.catch_warnings(action="ignore"):  # Reading its traces gives the same ones.
        if suffix in _HDF5 and Hdf5Reader().h5py.is_hdf5(path):
            with _shot_file(path) as (reader, file):
                if (group := reader.find(file, "globals")) is not None:
                    return Node("", attributes=dict(group.attrs)).entries()
        with reading(path):
            root = load(Path(path), ReadOptions()) if suffix in _HDF5 + _NAMED else None
    return root.entries() if isinstance(root, Node) else {}


def timed_trace(name: str, times_s: Any, values: Any) -> Trace:
    """The trace of an analogue input, whose times must be even."""
    columns = [Node("t", np.asarray(times_s, float)), Node("values", np.asarray(values, float))]
    traces = tree_traces(Node("", children=[Node(name, children=columns)]), ReadOptions())
    if len(traces) != 1:
        raise FileFormatError(f"the trace {name!r} is not one record: it reads as {len(traces)}")
    return traces[0]


def instrument_traces(path: str | os.PathLike[str], device: str) -> list[Trace]:
    """The channels of an oscilloscope or digitiser in a shot file. Their time counts from its trigger.

    A TekScope saves one table, with a column for the time. An AlazarTech board saves an array for each
    channel, and leaves its rate among the device's attributes.
    """
    with _shot_file(path) as (reader, file):
        if (item := reader.find(file, f"data/traces/{device}")) is None:
            raise FileFormatError(f"it has no traces of {device!r}")
        rate_hz = getattr(reader.find(file, f"devices/{device}"), "attrs", {}).get("acquisition_rate")
        options = ReadOptions(sample_rate_hz=None if rate_hz is None else float(rate_hz))
        return tree_traces(Node("", children=[reader.node(device, item)]), options)


def read_global(path: str | os.PathLike[str], name: str) -> float:
    """The value that a numeric global had in this shot. For a time, see `trace_time`."""
    with _shot_file(path) as (reader, file):
        group = reader.find(file, "globals")
        value = None if group is None else group.attrs.get(name)
        if value is None:
            raise FileFormatError(f"it has no global {name!r}")
        if not isinstance(value, Real) or not math.isfinite(value):
            raise FileFormatError(f"the global {name!r} is {value!r:.60}, not a number")
    return float(value)


def trace_time(path: str | os.PathLike[str], when: float | str, duration_s: float = 0.0) -> float:
    """A time of the script, or the global that holds one, in seconds on the clock of the shot's traces.

    The script's clock stands still during a wait and the traces' clock runs on, so the measured length of
    every earlier wait is added. A wait within `duration_s` after `when` breaks the record, and is refused.
    """
    time_s = read_global(path, when) if isinstance(when, str) else when
    with _shot_file(path) as (reader, file):
        measured = reader.array(reader.find(file, "data/waits"))
        waits = reader.array(reader.find(file, "waits")) if measured is None else measured
        if waits is None:
            return time_s
        # As in labscript, what is commanded at the very time of a wait comes before it.
        earlier = waits["time"] < time_s
        if len(within := waits["time"][~earlier & (waits["time"] < time_s + duration_s - 1e-12)]):
            raise FileFormatError(
                f"the sequence waits at {within[0]:.9g} s, within the record that starts at {time_s:.9g} s; "
                "if the controls follow the wait, add the delay that wait() returns to their start"
            )
        lengths = np.full(len(waits), np.nan) if measured is None else waits["duration"]
        if not np.all((lengths[earlier] >= 0) & np.isfinite(lengths[earlier])):
            raise FileFormatError(f"/data/waits does not say how long the waits before {time_s:.9g} s took")
        return time_s + float(lengths[earlier].sum())
