"""When something happened in a labscript shot, on the clock of its traces."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np

from daq_adapters.errors import FileFormatError
from daq_adapters.files.formats import parsing, reading
from daq_adapters.files.hdf5 import Hdf5Reader


@contextmanager
def _shot_file(path: str | os.PathLike[str]) -> Iterator[tuple[Hdf5Reader, Any]]:
    reader = Hdf5Reader()
    with reading(path), parsing("a labscript shot file"):
        if not reader.h5py.is_hdf5(path):
            raise FileFormatError("it is not a labscript shot file, so it has no globals")
        with reader.h5py.File(path, "r") as file:
            yield reader, file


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
