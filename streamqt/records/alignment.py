"""A trace and a plan on one grid of sample times: the one place where samples are moved or averaged.

In order of preference, a trace's own samples are used as they stand, or a movable model is moved to the
trace's clock, or one sample in several is picked, or on request the trace is interpolated.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from daq_adapters.trace import Trace
from streamqt.errors import InputError, StreamqtWarning
from streamqt.models.model import Model
from streamqt.sampling import TOLERANCE, Grid, Record, block_average

# Faster records are averaged down to between this and twice this. The means span 0.1 µs at most, short
# even against the 2 MHz ripple of the RF protocol, so each stands for the instant at its centre.
FASTEST_HZ = 1e7
# Of the windowed sinc. Few lobes take out noise near the Nyquist frequency, so that the rest is no longer
# white and looks like a misfit. They serve beside an end or a gap, and for a much faster trace, where more
# would only make the results share samples.
_FEWEST_LOBES, _MOST_LOBES = 8, 96


class Placement(NamedTuple):
    """A record on the grid that was asked for, or on that of `model` if that was moved."""

    record: Record
    model: Any = None


class _Clocked(NamedTuple):
    """`values[k]` was taken `start_s + k * interval_s` after the trigger, as a mean of `merged` samples."""

    values: np.ndarray
    start_s: float
    interval_s: float
    merged: int = 1

    def averaged(self, slowest_hz: float, clip: tuple[float, float] | None, skipped: int = 0) -> _Clocked:
        """Means of as many samples, after those skipped, as leave the rate at `slowest_hz` or above."""
        count = math.floor(1 / self.interval_s / max(FASTEST_HZ, slowest_hz) + 1e-9)
        if count < 2:
            return self
        centre_s = self.start_s + (skipped + (count - 1) / 2) * self.interval_s
        return _Clocked(
            block_average(self.values[skipped:], count, clip), centre_s, self.interval_s * count, count
        )


def _annotated(record: Record, samples: int, notes: list[str], count: int = 1) -> Record:
    if count > 1:
        notes = [f"each {count} samples are averaged, and their noise is taken to be white", *notes]
    if len(record.values) < 0.99 * samples:
        last = record.start + len(record.values) - 1
        notes = [*notes, f"the record covers only samples {record.start} to {last} of the plan's {samples}"]
    return replace(record, notes=tuple(notes), noise_scale=count**-0.5)


def _room(below: np.ndarray, barred: np.ndarray) -> np.ndarray:
    """How many samples lie between each of these and the nearest barred one, or end."""
    walls = np.concatenate([[-1], np.flatnonzero(barred), [len(barred)]])
    after = np.searchsorted(walls, below, "right")
    return np.minimum(below - walls[after - 1], walls[after] - 1 - below)


def _interpolated(trace: _Clocked, grid: Grid, clip: tuple[float, float] | None) -> Record:
    """Band-limited interpolation, which unlike a spline leaves white noise nearly white and as strong.

    A result that would rest on a clipped sample is put at the limit, so that it counts as clipped too.
    """
    positions = (np.arange(grid.samples) / grid.sample_rate_hz - trace.start_s) / trace.interval_s
    slots = np.flatnonzero((positions >= 0) & (positions < len(trace.values)))
    below = np.floor(positions[slots]).astype(np.intp)
    most = _MOST_LOBES if trace.interval_s * grid.sample_rate_hz > 0.6 else _FEWEST_LOBES
    missing = ~np.isfinite(trace.values)
    inside = _room(below, missing) >= _FEWEST_LOBES
    slots, below = slots[inside], below[inside]
    low, high = clip or (-math.inf, math.inf)
    quadratures = np.array([trace.values.real, trace.values.imag][: 1 + np.iscomplexobj(trace.values)])
    room = _room(below, missing | ((quadratures <= low) | (quadratures >= high)).any(axis=0))
    lobes = room.clip(_FEWEST_LOBES, most)
    known = np.pad(np.nan_to_num(trace.values), most)
    total, norm = np.zeros(len(slots), known.dtype), np.zeros(len(slots))
    for tap in range(1 - most, most + 1):
        distance = positions[slots] - below - tap
        weights = np.sinc(distance) * np.sinc(distance / lobes) * (np.abs(distance) < lobes)
        total += weights * known[below + tap + most]
        norm += weights
    return grid.record(slots, np.where(room < _FEWEST_LOBES, high, total / norm))


def _moved(trace: _Clocked, model: Model, notes: list[str]) -> Placement:
    """Move the model to the trace's grid."""
    detector, grid = model.layout.detector, model.layout.grid
    if abs(trace.interval_s * grid.sample_rate_hz - 1) > 1e-3:
        if detector.filter_sos or detector.filter_taps:
            raise InputError("its filter coefficients hold at one rate only")
        if detector.noise_ar:
            raise InputError("its noise_ar holds at one rate only")
    before_trigger = max(0, math.ceil(-trace.start_s / trace.interval_s - 1e-6))
    values, start, interval, count = trace.averaged(grid.sample_rate_hz, detector.clip, before_trigger)
    # Offsets that differ by less than matters come out equal, so that their plans are shared.
    grain = min(TOLERANCE / 2 / grid.sample_rate_hz, interval / 100)
    whole = math.floor((start + grain / 2) / interval)
    shift = round((start - whole * interval) / grain) * grain
    rate = float(f"{1 / interval:.11g}")
    samples = math.ceil((grid.samples / grid.sample_rate_hz - shift) * rate - 1e-6)
    with warnings.catch_warnings():
        # What is doubtful about the model was said when it was made, and is no fault of this shot.
        warnings.simplefilter("ignore", StreamqtWarning)
        moved = model.on_grid(Grid(samples, rate, grid.time_origin_s + shift))
    notes = [*notes, f"the plan is rebuilt on the record's own sample times, at {rate:.9g} Hz"]
    record = Grid(samples, rate).record(whole + np.arange(len(values)), values)
    return Placement(_annotated(record, samples, notes, count), moved)


def _checked(trace: Trace, grid: Grid) -> tuple[_Clocked, list[str]]:
    """The trace's clock, if it overlaps the plan's time, and what has to be assumed of it."""
    rate, notes = grid.sample_rate_hz, []
    start, interval = trace.start_time_s or 0.0, trace.sample_interval_s or 1 / rate
    if trace.sample_interval_s is None:
        since = "" if start else ", from sample 0"
        notes.append(f"the file has no time base: it is taken at the plan's rate, {rate:.9g} Hz{since}")
    if trace.unit not in ("", "V"):
        notes.append(f"the values are in {trace.unit!r}, not volts, and are used as they stand")
    first, step = start * rate, interval * rate
    last = first + (len(trace.values) - 1) * step
    if not (first < grid.samples - 1 + TOLERANCE and last > -TOLERANCE and step < max(grid.samples / 4, 2)):
        raise InputError(
            f"it runs from {start:.6g} to {last / rate:.6g} s after the trigger in steps of "
            f"{interval:.6g} s, and the plan from 0 to {grid.samples / rate:.6g} s in steps of "
            f"{1 / rate:.6g} s; see --trigger, --time-unit and --sample-rate"
        )
    if last > 2 * grid.samples - 1.5:
        notes.append(
            f"the record runs to {last / rate:.6g} s; only the plan's {grid.samples / rate:.6g} s are used "
            "(--split cuts back-to-back shots apart)"
        )
    return _Clocked(trace.values, start, interval), notes


def place(
    trace: Trace,
    grid: Grid,
    model: Model | None = None,
    *,
    resample: bool = False,
    clip: tuple[float, float] | None = None,
) -> Placement:
    """Put a trace, timed from its trigger, on the grid exactly, or move `model` to the trace's own.

    Only with `resample` is a trace averaged or interpolated for a plan that cannot be moved.
    """
    clocked, notes = _checked(trace, grid)
    step = clocked.interval_s * grid.sample_rate_hz
    if abs(step - 1) < 0.01 and (exact := grid.pick(*clocked[:3])):
        return Placement(_annotated(exact, grid.samples, notes))
    obstacle = "the plan cannot be rebuilt here"
    if model is not None:
        try:
            return _moved(clocked, model, notes)
        except InputError as error:
            obstacle = f"the plan cannot be rebuilt to match ({error})"
    if resample:
        # The means must be short against the plan's own interval too.
        clocked = clocked.averaged(10 * grid.sample_rate_hz, clip)
        step *= clocked.merged
    if picked := grid.pick(*clocked[:3]):
        used = f"one sample in {1 / step:.6g} is used" if step < 1 else "the samples between count as missing"
        notes.append(f"it is sampled at {1 / clocked.interval_s:.9g} Hz: {used}")
    elif resample and step < 1.01:
        picked = _interpolated(clocked, grid, clip)
        notes.append("the samples are interpolated onto the plan's grid, so the error bars are approximate")
    else:
        mismatch = grid.mismatch(clocked.start_s, clocked.interval_s)
        shift = " (--trigger shifts them)" * mismatch.startswith("its samples fall")
        remedy = "Make the plan with the record's sample_rate_hz and time_origin_s"
        remedy += ", or give --resample to interpolate" if step < 1.01 else ""
        raise InputError(f"{mismatch}{shift}, and {obstacle}. {remedy}")
    return Placement(_annotated(picked, grid.samples, notes, clocked.merged))
