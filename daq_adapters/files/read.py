"""`read_traces`: tell a file's format by its content, and read it."""

from __future__ import annotations

import os
from collections import Counter
from dataclasses import replace
from pathlib import Path

from daq_adapters.errors import FileFormatError
from daq_adapters.files.formats import load, reading
from daq_adapters.files.options import ReadOptions, warn
from daq_adapters.files.text import text_traces
from daq_adapters.files.tree import Node
from daq_adapters.files.variables import tree_traces
from daq_adapters.trace import Trace


def _read(path: Path, options: ReadOptions) -> list[Trace]:
    contents = load(path, options)
    if isinstance(contents, Node):
        return tree_traces(contents, options)
    if len(contents) == 1:
        return text_traces(contents.popitem()[1], options)
    sheets, failures = {}, []
    for name, text in contents.items():
        try:
            sheets[name] = text_traces(text, options)
        except FileFormatError as error:
            failures.append(f"sheet {name!r} is left out: {error}")
    if not sheets:
        raise FileFormatError("; ".join(failures[:3]))
    for failure in failures:
        warn(failure)
    return [
        replace(trace, channel=f"{name}/{trace.channel}") if len(sheets) > 1 else trace
        for name, traces in sheets.items()
        for trace in traces
    ]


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
    iq: bool = False,
) -> list[Trace]:
    """Read one Trace for each channel and segment of a file, in seconds and volts where it states units.

    Takes delimited text, .xlsx, LabVIEW, MATLAB, NumPy, HDF5, Igor and WAV files, and those that LeCroy,
    Tektronix, Keysight, Rigol and Rohde & Schwarz oscilloscopes save. A file that could be read in two ways
    raises FileFormatError, naming the keyword that settles it. Whatever is left out, assumed or marked as
    missing (NaN) raises an AdapterWarning. Each keyword overrides the file:

    sample_rate_hz: the rate of the samples.
    time_column: name or number (from 1) of the column or variable that holds the time, or "none".
    time_unit, unit: units of the times and of the values, such as "us" and "mV".
    decimal, delimiter, encoding: of a text file.
    array_rows: "shots" or "samples", the meaning of the rows of a 2-D array.
    iq: admit complex samples, which are otherwise refused. `iq_trace` makes them from two real channels.
    """
    options = ReadOptions(
        sample_rate_hz, time_column, time_unit, unit, decimal, delimiter, encoding, array_rows, iq
    )
    with reading(path):
        traces = _read(Path(path), options)
        if not traces:
            raise FileFormatError("it holds no channel of real samples")
    seen: Counter[str] = Counter()
    for k, trace in enumerate(traces):
        traces[k] = replace(trace, segment=seen[trace.channel])
        seen[trace.channel] += 1
    return traces
