"""Where in a trace the controls began."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from daq_adapters.trace import Trace
from streamqt.errors import InputError, StreamqtWarning
from streamqt.records.options import RecordOptions
from streamqt.sampling import Grid


def edge_position(values: np.ndarray, level: float | None, edge: str) -> float:
    """The first crossing of `level`, in samples; by default the level is half way between the extremes.

    An edge with a sample on its slope is interpolated. One that jumps between two samples is put at the
    second, which is exact for a digitiser clocked by the sequence.
    """
    if not np.isfinite(values).any():
        raise InputError("the trigger channel has no samples")
    low, high = np.nanmin(values), np.nanmax(values)
    level = (low + high) / 2 if level is None else level
    above = (values - level) * (1 if edge == "rising" else -1)
    crossings = np.flatnonzero((above[:-1] < 0) & (above[1:] >= 0))
    if not len(crossings):
        raise InputError(
            f"the trigger channel has no {edge} edge through {level:g} V (it spans {low:g} to {high:g} V); "
            "see --trigger-level and --trigger-edge"
        )
    if np.nanmedian(np.abs(np.diff(values))) > 0.1 * (high - low):
        raise InputError(
            "the trigger channel holds noise or a fast signal, not an edge; see --trigger-channel"
        )
    k = int(crossings[0])
    step = above[k + 1] - above[k]
    return float(k + 1 if step > 0.8 * (high - low) else k - above[k] / step)


def _untriggered(start: float, interval: float, origin: float) -> float:
    """The trigger of a file for which none was given: its time 0, unless that is in doubt."""
    # A calibrated origin is never exactly 0. While it is within rounding of that, both readings agree.
    if abs(start - origin) < 0.002 * interval <= abs(origin):
        message = "the time column starts at the plan's time_origin_s, and is read as model time"
        warnings.warn(message, StreamqtWarning, stacklevel=2)
        return start
    if origin < -10 * interval and abs(start - origin) < -origin / 2:
        raise InputError(
            f"the file starts at {start:g} s and the plan's time_origin_s is {origin:g} s, so the lead-in "
            "may be counted twice. Give --trigger start if the first sample is the plan's first, or "
            "--trigger 0 if time_origin_s is the model time at the file's time 0"
        )
    if start > 1.5 * interval:
        raise InputError(
            f"its clock starts at {start:.9g} s, after time 0. Say when the controls began on that clock "
            "with --trigger SECONDS (for labscript also --trigger-global NAME), or give --trigger start if "
            "they began at the first sample"
        )
    return 0.0


def from_trigger(trace: Trace, edges: Trace | None, options: RecordOptions, grid: Grid) -> Trace:
    """The trace with its time counted from the trigger, which `edges` holds if it is given."""
    start, trigger = trace.start_time_s or 0.0, options.trigger
    if edges is not None:
        interval = edges.sample_interval_s or 1 / grid.sample_rate_hz
        position = edge_position(edges.values, options.trigger_level, options.trigger_edge)
        trigger = (edges.start_time_s or 0.0) + position * interval + float(trigger or 0)
    elif trigger == "start":
        trigger = start
    elif trigger is None:
        if trace.sample_interval_s is None:
            return trace
        trigger = _untriggered(start, trace.sample_interval_s, grid.time_origin_s)
    return replace(trace, start_time_s=start - float(trigger))
