"""Which traces of a file are wanted, and their time from the trigger.

Record time is τ = file time − trigger. Sample i of a plan is at τ = i / sample_rate_hz, which is model time
time_origin_s + τ. The trigger belongs to the file and time_origin_s to the model, so each is applied once.
"""

from __future__ import annotations

import re
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from daq_adapters import Trace, iq_trace, read_traces
from daq_adapters.files.labscript import trace_time
from streamqt.errors import InputError, naming
from streamqt.records.options import RecordOptions
from streamqt.records.trigger import from_trigger
from streamqt.sampling import Grid

_NUMBERED = re.compile(r"(?:c|ch|chan|channel)?[ _]?(\d+)", re.I)


@contextmanager
def caught_warnings() -> Iterator[list[str]]:
    """A list that has, once the block ends, the text of each warning that was raised in it.

    Python itself would show a warning for the first of several files only, and not say for which.
    """
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield texts
    texts += dict.fromkeys(str(each.message) for each in caught if issubclass(each.category, UserWarning))


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:12])) + (", …" if len(names) > 12 else "")


def _matching(names: list[str], wanted: str, option: str) -> list[str]:
    """The channels that a name, a pattern or a position means, in that order of preference."""
    found = (
        [name for name in names if name == wanted]
        or [name for name in names if name.lower() == wanted.lower()]
        or [name for name in names if fnmatchcase(name.lower(), wanted.lower())]
    )
    if not found and wanted.isdecimal():
        # Of CH2 and CH4, "2" is CH2, as on the scope's panel, and "1" is nothing.
        numbered = [match for name in names if (match := _NUMBERED.fullmatch(name))]
        found = [match[0] for match in numbered if match[1] == wanted]
        if not numbered and int(wanted) >= 1:
            found = names[int(wanted) - 1 : int(wanted)]
    if not found:
        raise InputError(f"{option} is {wanted!r}, but the channels are {_listed(names)}")
    return found


def _split(traces: list[Trace], size: int) -> list[Trace]:
    """Back-to-back shots as segments, each timed like the first."""
    pieces: list[Trace] = []
    made: Counter[str] = Counter()
    for trace in traces:
        if len(trace.values) % size:
            raise InputError(f"--split is {size}, which does not divide its {len(trace.values)} samples")
        for values in trace.values.reshape(-1, size):
            pieces.append(replace(trace, values=values, segment=made[trace.channel]))
            made[trace.channel] += 1
    return pieces


def _paired(traces: list[Trace], names: list[str], wanted: str) -> list[Trace]:
    """The traces I + iQ that `--channel I,Q` means."""
    i, q = (_matching(names, name.strip(), "--channel")[0] for name in wanted.split(","))
    real, imaginary = ([trace for trace in traces if trace.channel == name] for name in (i, q))
    if len(real) != len(imaginary):
        raise InputError(f"{i!r} has {len(real)} segments and {q!r} has {len(imaginary)}")
    return list(map(iq_trace, real, imaginary))


def choose_traces(traces: list[Trace], options: RecordOptions, grid: Grid) -> list[Trace]:
    """The wanted channel's segments, each with `start_time_s` counted from its trigger.

    `grid` lends its rate to a file with no time base, and its time origin to the checks that keep a time
    column from being misread.
    """
    traces = _split(traces, options.split) if options.split else traces
    names = list(dict.fromkeys(trace.channel for trace in traces))
    edges: dict[int, Trace] = {}
    if options.trigger_channel is not None:
        source = _matching(names, options.trigger_channel, "--trigger-channel")[0]
        edges = {trace.segment: trace for trace in traces if trace.channel == source}
        if options.channel is None and len(names) > 1:
            names.remove(source)
    if options.channel is not None and options.channel.count(",") == 1 and options.channel not in names:
        traces = _paired(traces, names, options.channel)
        names = [traces[0].channel]
    elif options.channel is not None:
        names = _matching(names, options.channel, "--channel")
    elif len(names) > 1:
        raise InputError(
            f'it has the channels {_listed(names)}; pick one with --channel, or all with --channel "*"'
        )
    chosen = [trace for trace in traces if trace.channel in names]
    if options.segment is not None:
        last = chosen[-1].segment
        if not (chosen := [trace for trace in chosen if trace.segment == options.segment]):
            raise InputError(f"--segment is {options.segment}, but the segments are 0 to {last}")
    if edges and (lone := [trace for trace in chosen if trace.segment not in edges]):
        raise InputError(f"the trigger channel has no segment {lone[0].segment}")
    return [from_trigger(trace, edges.get(trace.segment), options, grid) for trace in chosen]


def _rows_by_length(path: str | Path, samples: int | None) -> dict[str, str]:
    """The way that time runs in a bare 2-D array of which just one side is the plan's length."""
    if Path(path).suffix.lower() != ".npy":
        return {}
    try:
        shape = np.load(path, mmap_mode="r").shape
    except Exception:  # The reader says what is wrong with it.
        return {}
    if len(shape) != 2 or shape.count(samples) != 1 or min(shape) <= 2:
        return {}
    return {"array_rows": "shots" if shape[1] == samples else "samples"}


def load_traces(path: str | Path, options: RecordOptions, grid: Grid, *, iq: bool = False) -> list[Trace]:
    """`choose_traces` of a file. Errors name it."""
    reading: dict[str, Any] = _rows_by_length(path, grid.samples) | options.reading
    traces = read_traces(path, **reading, iq=iq)
    if options.trigger_global is not None:
        delay_s = float(options.trigger or 0)
        began = trace_time(path, options.trigger_global, delay_s + grid.samples / grid.sample_rate_hz)
        options = replace(options, trigger=began + delay_s)
    with naming(path):
        return choose_traces(traces, options, grid)


def array_traces(rows: list[np.ndarray], options: RecordOptions) -> list[Trace]:
    """Records in memory as the segments of one channel."""
    if ignored := sorted(options.reading.keys() - {"sample_rate_hz", "array_rows"}):
        raise InputError(f"{ignored[0]} says how to read a file, but these records are arrays")
    if any(np.isinf(row).any() for row in rows):
        raise InputError("a record holds infinity; mark a missing sample with NaN")
    rate = options.reading.get("sample_rate_hz")
    return [Trace(row, rate and 1 / rate, rate and 0.0, segment=number) for number, row in enumerate(rows)]
