"""From columns of numbers, out of any format, to traces: each channel on its clock, segment by segment."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np

from daq_adapters.errors import FileFormatError
from daq_adapters.files.limits import check_count, check_segments
from daq_adapters.files.metadata import Metadata
from daq_adapters.files.names import distinct
from daq_adapters.files.options import ReadOptions, option, warn
from daq_adapters.files.peaks import are_pairs, midpoints, warn_of_pairs
from daq_adapters.files.roles import Column, counts_up, is_whole, roles, warn_of_ramp
from daq_adapters.files.scaling import in_volts
from daq_adapters.files.timebase import Segment, split_segments
from daq_adapters.files.units import seconds_per
from daq_adapters.trace import Trace

_RUNNING = 1e9  # from which whole numbers with no unit are the ticks of a clock that never restarts


def _override(interval: float | None, options: ReadOptions) -> float | None:
    if options.sample_rate_hz is None:
        return interval
    if interval and abs(interval * options.sample_rate_hz - 1) > 1e-3:
        warn(f"the file's own rate, {1 / interval:.9g} Hz, is overridden by {options.sample_rate_hz:.9g} Hz")
    return 1 / options.sample_rate_hz


def _stated_interval(stated: Metadata, options: ReadOptions) -> float | None:
    try:
        interval = _override(stated.interval_s(options.time_unit), options)
    except FileFormatError:
        if options.sample_rate_hz is None:
            raise
        return 1 / options.sample_rate_hz
    if interval is None and (setting := stated.text("other_clock")):
        warn(f"{setting!r} may be the time base, but is not understood; give {option('sample_rate_hz')}")
    return interval


def _stated_start(stated: Metadata, interval: float | None, options: ReadOptions) -> float | None:
    start = stated.start_s(interval, options.time_unit) if interval else None
    if start is None and (position := stated.number("other_start")):
        warn(
            f"the header gives a trigger position or delay ({position:g}) of unknown meaning, which is "
            "not applied; if the trigger is not at sample 0, say when it came with --trigger"
        )
    return start


def _ticks(axis: Column, options: ReadOptions) -> list[Segment]:
    """Whole numbers with no unit, which only the rate of the samples can turn into times."""
    if options.sample_rate_hz is None:
        counts = "in steps of 1" if counts_up(axis.values) else "the ticks of a clock"
        raise FileFormatError(
            f"column {axis.name!r} counts {counts} and has no unit; give {option('time_unit')}, "
            f"or {option('sample_rate_hz')} if its rows are consecutive samples"
        )
    step = 1 / options.sample_rate_hz
    return [
        replace(
            part, start=0.0 if part.start >= _RUNNING else part.start / (part.step or 1) * step, step=step
        )
        for part in split_segments(axis.values, axis.name or "1", trust_order=True)
    ]


def _timed(axis: Column, options: ReadOptions) -> list[Segment]:
    unit = options.time_unit or axis.unit or axis.metadata.text("time_unit")
    if not unit and is_whole(axis.values) and len(axis.values) > 1:
        if options.sample_rate_hz or counts_up(axis.values) or axis.values[0] >= _RUNNING:
            return _ticks(axis, options)
        warn(f"column {axis.name or '1'!r} holds whole numbers, read as seconds; see {option('time_unit')}")
    if (scale := seconds_per(unit or "s")) is None:
        raise FileFormatError(
            f"column {axis.name!r} is in {unit!r}, which is no unit of time known here; "
            f"give {option('time_unit')}, or {option('encoding')} if the unit is garbled"
        )
    segments = split_segments(axis.values, axis.name or "1", trust_order=options.sample_rate_hz is not None)
    return [
        replace(part, start=part.start * scale, step=_override(part.step and part.step * scale, options))
        for part in segments
    ]


def _indexed(axis: Column, stated: Metadata, options: ReadOptions) -> list[Segment]:
    interval = _stated_interval(stated, options)
    start = _stated_start(stated, interval, options)
    segments = split_segments(axis.values, axis.name or "1")
    if interval is None:
        if segments[0].start not in (0, 1) or segments[0].step not in (None, 1):
            warn(
                f"column {axis.name or '1'!r} is read as an index from {segments[0].start:g}, and the file "
                f"has no time base; give {option('sample_rate_hz')}, or {option('time_column')} if it is "
                "a time"
            )
        return [replace(part, step=None) for part in segments]
    if start is None:
        start = -interval if segments[0].start == 1 else 0.0
    return [
        replace(part, start=start + part.start * interval, step=(part.step or 1) * interval)
        for part in segments
    ]


def _untimed(size: int, stated: Metadata, options: ReadOptions) -> list[Segment]:
    interval = _stated_interval(stated, options)
    start = _stated_start(stated, interval, options) or 0.0
    count, each = stated.number("segments") or 1, stated.number("segment_size") or size
    count = int(count) if count > 1 and count * int(each) == size else 1
    check_count(count, "segments")
    pieces = np.split(np.arange(size), count)
    return [Segment(rows, pieces[0], start, interval) for rows in pieces]


def _axes(found: list[str]) -> dict[int, int | None]:
    """For each channel, the nearest time column to its left, else any time column, else an index."""
    kind = "time" if "time" in found else "index"
    axis, axes = found.index(kind) if kind in found else None, {}
    for k, role in enumerate(found):
        axis = k if role == kind else axis
        if role == "channel":
            axes[k] = axis
    return axes


def _by_channel_column(columns: list[Column], options: ReadOptions) -> list[Trace]:
    """The traces of a table in which a column says which channel each row belongs to."""
    for column in columns:
        if len(columns) > 1 and column.name.lower() in ("channel", "ch", "kanal") and is_whole(column.values):
            numbers = np.unique(column.values[np.isfinite(column.values)])
            others = [other for other in columns if other is not column]
            if column.unit or len(numbers) > 16 or roles(others, options).count("channel") != 1:
                continue
            return [
                replace(trace, channel=f"CH{number:g}")
                for number in numbers
                for trace in to_traces(
                    [replace(other, values=other.values[column.values == number]) for other in others],
                    options,
                )
            ]
    return []


def _channel_names(channels: list[Column]) -> list[str]:
    """Columns side by side are different channels, even under one heading."""
    headings, sources = [c.name for c in channels], [c.metadata.text("source") for c in channels]
    own_heading, own_source = (
        {name for name, n in Counter(names).items() if name and n == 1} for names in (headings, sources)
    )
    return distinct(
        [
            source if source in own_source and heading not in own_heading else heading or str(number)
            for number, (heading, source) in enumerate(zip(headings, sources, strict=True), 1)
        ]
    )


def to_traces(
    columns: list[Column],
    options: ReadOptions,
    found: list[str] | None = None,
    clocks: dict[int, list[Segment]] | None = None,
) -> list[Trace]:
    """The traces in columns of equal length, segment by segment.

    `found` gives their roles, if known. `clocks` keeps the fit of each time column, by position, for reuse.
    """
    if found is None and (interleaved := _by_channel_column(columns, options)):
        return interleaved
    found = found or roles(columns, options)
    if "segment" in found:
        labels = columns[found.index("segment")].values
        rows = np.flatnonzero(np.isfinite(labels))
        found = ["ignored" if role == "segment" else role for role in found]
        traces = []
        edges = np.flatnonzero(np.diff(labels[rows])) + 1
        check_segments(len(edges) + 1, len(rows))
        for piece in np.split(rows, edges):
            traces += to_traces(
                [replace(column, values=column.values[piece]) for column in columns], options, found
            )
        return traces
    clocks = {} if clocks is None else clocks
    numbered: list[tuple[int, Trace]] = []
    axes = _axes(found)
    for (k, axis), name in zip(axes.items(), _channel_names([columns[k] for k in axes]), strict=True):
        column = replace(columns[k], name=name)
        if axis is not None and are_pairs(columns[axis].values, column.values, options):
            # Scaled first, since the midpoints of counts are no longer whole.
            values, unit = in_volts(column, options)
            pair = [
                replace(columns[axis], values=columns[axis].values[::2]),
                Column(midpoints(values, name), name, unit),
            ]
            numbered += enumerate(to_traces(pair, replace(options, unit=None), [found[axis], "channel"]))
            continue
        if len(axes) > 1 and axis is not None:
            warn_of_ramp(column)
        warn_of_pairs(column.values, name, column.metadata.text("mode"))
        if axis is None:
            segments = _untimed(len(column.values), column.metadata, options)
        elif found[axis] == "index":
            segments = _indexed(columns[axis], column.metadata, options)
        else:
            segments = clocks[axis] = clocks.get(axis) or _timed(columns[axis], options)
        if axis is not None:
            timed = np.isfinite(columns[axis].values)
            if orphans := int(np.sum(~timed & np.isfinite(column.values))):
                warn(f"channel {column.name!r}: {orphans} values have no time, and are left out")
            column = replace(column, values=np.where(timed, column.values, 0.0))
        values, unit = in_volts(column, options)
        check_count(len(numbered) + len(segments), "or more traces")
        for index, part in enumerate(segments):
            start = None if part.step is None else part.start
            numbered.append((index, Trace(part.take(values), part.step, start, column.name, unit)))
    return [trace for _, trace in sorted(numbered, key=lambda pair: pair[0])]
