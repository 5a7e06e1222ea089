"""Traces among named arrays and scalars, as NumPy, MATLAB, HDF5 and TDMS files hold them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from daq_adapters.errors import FileFormatError
from daq_adapters.files.columns import to_traces
from daq_adapters.files.limits import check_count
from daq_adapters.files.metadata import Metadata
from daq_adapters.files.options import ReadOptions, option, warn
from daq_adapters.files.roles import Column, roles, rows_are_shots
from daq_adapters.files.timebase import Segment, looks_like_clock
from daq_adapters.files.tree import Node, as_numbers, normalise, real_if_exact
from daq_adapters.files.units import INDEX_WORDS, is_time_name, seconds_per, split_heading
from daq_adapters.trace import Trace

COMPLEX = "is complex (IQ data), not a real voltage trace; it needs a plan with iq=True (read_traces: iq=)"
_GENERIC = re.compile(r"(?i)data|values?|y|ydata|samples")
_MAYBE_CLOCKS = ("x", "xdata", "xs", "ts", "tt", "tlist", "taxis", "tsec", "s", "seconds", "arr_0")
_SEGMENT = re.compile(r"(.+?) ?(?:Seg\d+)?Data")  # Keysight: "Channel 1 Seg7Data" in the group "Channel 1"


def _metadata(node: Node) -> Metadata:
    return Metadata(node.entries().items())


def matrix_traces(matrix: Column, options: ReadOptions) -> list[Trace]:
    """A 2-D array with no time vector beside it. Columns are channels, and rows are shots of one channel."""
    by_row = rows_are_shots(matrix.values, options)
    lines = matrix.values if by_row else matrix.values.T
    check_count(len(lines), "traces")
    # In a complex array, a line with no imaginary part may be the time.
    columns = [Column(real_if_exact(line), "", "", matrix.metadata) for line in lines]
    found = roles(columns, options)
    if by_row and set(found) == {"channel"}:
        return [
            trace
            for line in lines
            for trace in to_traces([replace(matrix, values=line)], options, ["channel"])
        ]
    channels = [k for k, role in enumerate(found) if role == "channel"]
    for number, k in enumerate(channels, 1):
        name = f"{matrix.name}:{number}" if matrix.name and len(channels) > 1 else matrix.name
        columns[k] = replace(columns[k], name=name, unit=matrix.unit)
    return to_traces(columns, options, found)


def _arrays(group: Node, stated: Metadata, skipped: list[str], options: ReadOptions) -> Iterator[Column]:
    """The numeric arrays directly in a group."""
    for node in group.children:
        if not isinstance(node.value, np.ndarray) or node.value.size < 2:
            continue
        array, own = node.value.squeeze(), _metadata(node)
        name, unit = split_heading(node.name)
        if array.dtype.kind == "c" and not options.iq:
            skipped.append(f"{node.name!r} {COMPLEX}")
        elif array.ndim > 2:
            skipped.append(f"{node.name!r} has shape {array.shape}; a trace has one axis, or two for several")
        elif array.dtype.kind in "biufc":
            # A unit stated for the whole group is that of the signal, never of its clock.
            keep = node.name if unit == node.name or not name else name
            # Calling an array "v" says less about its unit than a stated unit or scale does.
            unit = "" if node.name.lower() == "v" else unit
            if is_time_name(name) or not own.number("scale"):
                unit = own.text("unit") or unit
            facts = own.over(stated)
            yield Column(
                as_numbers(array), keep, unit, facts.of_complex() if array.dtype.kind == "c" else facts
            )


def _is_clock(column: Column, options: ReadOptions) -> bool:
    if options.time_column is not None and not str(options.time_column).isdecimal():
        return column.name.lower() == str(options.time_column).lower()
    if is_time_name(column.name) or (seconds_per(column.unit) and column.name != column.unit):
        return True
    vague = column.name.lower() in _MAYBE_CLOCKS
    return vague and looks_like_clock(column.values.ravel())


def _against(clock: Column, column: Column, options: ReadOptions) -> list[Trace]:
    """The traces of an array that has the clock's shape, or one axis of its length."""
    times, values = clock.values, np.atleast_2d(column.values)
    if times.ndim == 2:
        if not rows_are_shots(times, options):
            times, values = times.T, values.T
    elif values.shape[1] != len(times) or (
        values.shape[0] == len(times) and not rows_are_shots(values, options)
    ):
        values = values.T
    traces = []
    fitted: dict[int, list[Segment]] = {}
    for time, line in zip(np.broadcast_to(times, values.shape), values, strict=True):
        pair = [replace(clock, values=time), replace(column, values=line)]
        traces += to_traces(pair, options, ["time", "channel"], fitted if times.ndim == 1 else None)
        check_count(len(traces), "or more traces")
    return traces


class _Clocks:
    """The time arrays of a group. Those that fit a shape are sought once, since there may be thousands."""

    def __init__(self, clocks: list[Column]) -> None:
        self._clocks = clocks
        self._fitting: dict[tuple[int, ...], tuple[list[Column], dict[str, list[Column]] | None]] = {}

    def _seek(self, shape: tuple[int, ...]) -> tuple[list[Column], dict[str, list[Column]] | None]:
        """Those that fit and, unless they are all alike, the same by the digits in their names."""
        fitting = [c for c in self._clocks if c.values.shape in (shape, shape[:1], shape[1:])]
        if all(np.array_equal(clock.values, fitting[0].values) for clock in fitting[1:]):
            return fitting, None
        numbered: dict[str, list[Column]] = {}
        for clock in fitting:
            numbered.setdefault(_digits(clock), []).append(clock)
        return fitting, numbered

    def of(self, column: Column) -> Column | None:
        shape = column.values.shape
        if shape not in self._fitting:
            self._fitting[shape] = self._seek(shape)
        fitting, numbered = self._fitting[shape]
        if numbered is not None:
            fitting = numbered.get(_digits(column) or "none", [])
            if len(fitting) != 1:
                raise FileFormatError(
                    f"several time arrays fit {column.name!r}; name one with {option('time_column')}"
                )
        return fitting[0] if fitting else None


def _digits(column: Column) -> str:
    return " ".join(re.findall(r"\d+", column.name))


def _walk(
    group: Node, path: str, stated: Metadata, clocks: _Clocks, skipped: list[str], options: ReadOptions
) -> Iterator[tuple[str, Trace]]:
    stated = _metadata(group).over(stated)
    for child in group.children:
        if child.name.lower() in ("meta", "metadata", "settings", "header", "info", "config"):
            stated = stated.over(_metadata(child))
    plain = list(_arrays(group, stated, skipped, options))
    own = [column for column in plain if _is_clock(column, options)]
    clocks, timing = _Clocks(own) if own else clocks, set(own)
    used = False
    timed = (
        (array, clocks.of(array))
        for array in plain
        if array.values.ndim == 2 and array not in timing and not is_time_name(array.name)
    )
    check_count(sum(a.values.size // c.values.size if c else min(a.values.shape) for a, c in timed), "traces")
    for array in plain:
        index = (
            array.name.lower() in INDEX_WORDS and len(plain) > 1 and looks_like_clock(array.values.ravel())
        )
        if index or array in timing or is_time_name(array.name):
            continue
        if clock := clocks.of(array):
            traces, used = _against(clock, array, options), True
        elif array.values.ndim == 2:
            traces = matrix_traces(array, options)
        else:
            traces = to_traces([array], options, ["channel"])
        yield from ((path, trace) for trace in traces)
    if own and not used and (others := [c for c in plain if c not in timing]):
        raise FileFormatError(
            f"{own[0].name!r} has shape {own[0].values.shape} but {others[0].name!r} has "
            f"{others[0].values.shape}; to do without it, give {option('time_column')} as 'none'"
        )
    for child in group.children:
        if child.children:
            yield from _walk(child, f"{path}{child.name}/", stated, clocks, skipped, options)


def tree_traces(root: Node, options: ReadOptions) -> list[Trace]:
    """Every trace under `root`, each under its own name, or under its path where names repeat."""
    normalise(root)
    skipped: list[str] = []
    named = []
    for path, trace in _walk(root, "", Metadata(), _Clocks([]), skipped, options):
        parent, _, group = path.rstrip("/").rpartition("/")
        segment = _SEGMENT.fullmatch(trace.channel)
        if group and (_GENERIC.fullmatch(trace.channel) or (segment and segment[1] == group)):
            path, trace = parent and parent + "/", replace(trace, channel=group)
        named.append((path, trace))
        check_count(len(named), "or more traces")
    if skipped and not named:
        raise FileFormatError("; ".join(skipped[:3]))
    for reason in skipped:
        warn(f"{reason}, and is left out")
    places = Counter(channel for _, channel in {(path, trace.channel) for path, trace in named})
    return [
        replace(trace, channel=path + trace.channel) if places[trace.channel] > 1 else trace
        for path, trace in named
    ]
