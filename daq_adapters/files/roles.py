"""What each column of a table is: a time, an index, a segment's number or a channel."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np

from daq_adapters.errors import FileFormatError
from daq_adapters.files.limits import check_count
from daq_adapters.files.metadata import Metadata
from daq_adapters.files.options import ReadOptions, option, warn
from daq_adapters.files.timebase import JITTER, Floats, looks_like_clock
from daq_adapters.files.units import INDEX_WORDS, SEGMENT_WORDS, is_time_name, seconds_per, volts_per, words

_CHANNEL = re.compile(r"(?i)(ch|chan|channel|c|ai)[ _]?\d")


@dataclass(frozen=True, eq=False)
class Column:
    values: Floats
    name: str = ""
    unit: str = ""
    metadata: Metadata = field(default_factory=Metadata)


def rows_are_shots(matrix: Floats, options: ReadOptions) -> bool:
    """Whether time runs along the rows of a matrix that has no labels."""
    if options.array_rows:
        return options.array_rows == "shots"
    rows, columns = matrix.shape
    if min(rows, columns) <= 256 and max(rows, columns) >= 2 * min(rows, columns):
        return columns > rows
    down, across = looks_like_clock(matrix[:, 0]), looks_like_clock(matrix[0])
    if down != across:
        return across
    raise FileFormatError(
        f"time could run either way in this {rows} × {columns} array; "
        f"say whether its rows are 'shots' or 'samples' with {option('array_rows')}"
    )


def is_whole(values: Floats) -> bool:
    return np.array_equal(values, np.rint(values), equal_nan=True)


def counts_up(values: Floats) -> bool:
    return len(values) > 1 and is_whole(values) and np.mean(np.diff(values[np.isfinite(values)]) == 1) >= 0.5


def _named(column: Column, vocabulary: frozenset[str]) -> bool:
    parts = words(column.name)
    return bool(vocabulary.intersection(parts)) and set(parts) <= vocabulary | INDEX_WORDS | {"id"}


def _role(column: Column, first: bool) -> str:
    """What a column is by its heading and its numbers: time, index, segment or channel."""
    values = column.values
    if volts_per(column.unit) or np.iscomplexobj(values):
        return "channel"
    if column.unit.lower() in INDEX_WORDS and is_whole(values):
        return "index"
    if seconds_per(column.unit) or is_time_name(column.name):
        # Beside the clock, T is a temperature and S a signal.
        return "time" if first or len(column.name) > 1 or looks_like_clock(values) else "channel"
    if (
        _named(column, SEGMENT_WORDS)
        and is_whole(values)
        and np.all(np.diff(values[np.isfinite(values)]) >= 0)
    ):
        return "index" if counts_up(values) else "segment"
    if _CHANNEL.match(column.name) or (len(values) < 8 and not first):
        return "channel"
    if not (looks_like_clock(values) or words(column.name) in (["x"], ["x", "axis"])):
        return "channel"
    if counts_up(values) and (not column.unit or column.metadata.number("interval")):
        return "index"
    if _named(column, INDEX_WORDS) and is_whole(values):
        return "index"
    return "time" if first or not column.name else "channel"


def _is_second_clock(column: Column, clock: Column, last: bool) -> bool:
    """Whether a column that is not called a time is that of the next channel, or a copy of the clock."""
    if volts_per(column.unit) or _CHANNEL.match(column.name) or len(clock.values) < 8:
        return False
    if np.array_equal(column.values, clock.values, equal_nan=True):
        return True
    if last or not looks_like_clock(column.values):
        return False
    stem = re.sub(r"\d", "", column.name)
    steps = [each.values[7] - each.values[0] for each in (column, clock)]
    return bool(np.isclose(steps[0], steps[1], 0.01, 0) or (stem and stem == re.sub(r"\d", "", clock.name)))


def roles(columns: list[Column], options: ReadOptions) -> list[str]:
    labelled = [bool(seconds_per(column.unit) or is_time_name(column.name)) for column in columns]
    if labelled == [False] and options.time_column is None:
        return ["channel"]
    found: list[str] = []
    first = True
    for column in columns:
        found.append(_role(column, first))
        first = first and found[-1] in ("index", "segment")
    axes = [k for k, role in enumerate(found) if role in ("time", "index")]
    check_count(len(axes), "columns of times", 2000)
    for k in axes:
        # A ramp that nothing labels is a signal, when the table already has its clock or has nothing else.
        clock = next((j for j in axes if found[j] == "time" and (labelled[j] or j < k)), None)
        if clock is not None and not labelled[k] and k > clock and not _named(columns[k], INDEX_WORDS):
            repeats = np.allclose(np.diff(columns[k].values[:8]), np.diff(columns[clock].values[:8]), 0.01, 0)
            found[k] = "time" if repeats and k < len(columns) - 1 else "channel"
    if "time" in found:
        clock_column = columns[found.index("time")]
        for k in range(found.index("time") + 1, len(columns)):
            if found[k] == "channel" and _is_second_clock(columns[k], clock_column, k == len(columns) - 1):
                found[k] = "time" if found.count("channel") > 1 else "channel"
    if "channel" not in found and not labelled[-1]:
        found[-1] = "channel"
    if options.time_column is None:
        return found
    wanted = str(options.time_column).lower()
    found = [
        role if role != "time" else "ignored" if labelled[k] else "channel" for k, role in enumerate(found)
    ]
    if wanted == "none":
        return [
            "channel" if role == "index" and not columns[k].name else role for k, role in enumerate(found)
        ]
    names = [column.name.lower() for column in columns]
    numbers = [str(k + 1) for k in range(len(columns))]
    if wanted not in names + numbers:
        listed = ", ".join(
            repr(column.name or number) for column, number in zip(columns, numbers, strict=True)
        )
        raise FileFormatError(
            f"{option('time_column')} is {options.time_column!r}, but the columns are {listed}"
        )
    found[(names + numbers).index(wanted) % len(columns)] = "time"
    return found


def warn_of_ramp(column: Column) -> None:
    """A channel among others that may be a second clock, at another rate than the first."""
    if volts_per(column.unit) or _CHANNEL.match(column.name) or len(column.values) < 8:
        return
    steps = np.diff(column.values[:64].real)
    if steps[0] > 0 and np.ptp(steps) < JITTER * steps[0] and looks_like_clock(column.values):
        warn(
            f"column {column.name!r} rises as evenly as a time does, but is read as a channel; if it is the "
            f"time of another, see {option('time_column')}"
        )
