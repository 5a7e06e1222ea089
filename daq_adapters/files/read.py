"""`read_traces`: tell a file's format by its content, and read it."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from daq_adapters.errors import AdapterError, FileFormatError, MissingExtraError
from daq_adapters.files import containers
from daq_adapters.files.options import ReadOptions
from daq_adapters.files.text import read_text
from daq_adapters.files.tree import Node
from daq_adapters.files.variables import tree_traces
from daq_adapters.trace import Trace

_HDF5 = b"\x89HDF\r\n\x1a\n"


def _container(path: Path) -> tuple[str, Callable[[Path], Node]] | None:
    with path.open("rb") as file:
        head = file.read(2056)
    if not head:
        raise FileFormatError("it is empty")
    if any(head[offset:].startswith(_HDF5) for offset in (0, 512, 1024, 2048)):
        return "HDF5", containers.open_hdf5
    if head.startswith(b"\x93NUMPY"):
        return "NumPy", containers.open_npy
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "NumPy", containers.open_npz
    if head.startswith(b"TDSm"):
        return "TDMS", containers.open_tdms
    if head.startswith(b"TDSh"):
        raise FileFormatError("it is the index of a TDMS file; give the .tdms file itself")
    # Level 4 files, which PicoScope writes, have no signature.
    if (head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI")) or (
        path.suffix.lower() == ".mat" and b"\0" in head
    ):
        return "MATLAB", containers.open_matlab
    return None


def _read(path: Path, options: ReadOptions) -> list[Trace]:
    container = _container(path)
    if container is None:
        return read_text(path, options)
    name, opener = container
    try:
        root = opener(path)
    except AdapterError:
        raise
    except Exception as error:
        # On a damaged file these libraries raise nearly anything, from KeyError to struct.error.
        raise FileFormatError(f"it cannot be read as {name}: {error or type(error).__name__}") from error
    return tree_traces(root, options)


def read_traces(
    path: str | os.PathLike[str],
    *,
    sample_rate_hz: float | None = None,
    time_column: str | int | None = None,
    time_unit: str | None = None,
    unit: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    array_rows: str | None = None,
) -> list[Trace]:
    """Read one Trace for each channel and segment of a file, in seconds and volts where it states units.

    Takes delimited text, LabVIEW .lvm and .tdms, MATLAB .mat, NumPy .npy and .npz, and HDF5. A file that
    could be read in two ways raises FileFormatError, naming the keyword that settles it. Whatever is left
    out or marked as missing (NaN) raises an AdapterWarning. Each keyword overrides the file:

    sample_rate_hz: the rate of the samples.
    time_column: name or number (from 1) of the column or variable that holds the time, or "none".
    time_unit, unit: units of the times and of the values, such as "us" and "mV".
    decimal, delimiter, encoding: of a text file.
    array_rows: "shots" or "samples", the meaning of the rows of a 2-D array.
    """
    options = ReadOptions(
        sample_rate_hz, time_column, time_unit, unit, decimal, delimiter, encoding, array_rows
    )
    try:
        # Damaged numbers may overflow on the way; they end as NaN or in a refusal.
        with np.errstate(all="ignore"):
            traces = _read(Path(path), options)
        if not traces:
            raise FileFormatError("it holds no channel of real samples")
    except MissingExtraError:
        raise
    except AdapterError as error:
        raise FileFormatError(f"{os.fspath(path)}: {error}") from error
    seen: Counter[str] = Counter()
    for k, trace in enumerate(traces):
        traces[k] = replace(trace, segment=seen[trace.channel])
        seen[trace.channel] += 1
    return traces
