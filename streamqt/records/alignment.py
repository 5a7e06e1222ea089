"""A trace and a plan on one grid of sample times."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from daq_adapters.trace import Trace
from streamqt.errors import InputError
from streamqt.sampling import Grid

if TYPE_CHECKING:
    from streamqt.atoms.experiment import Experiment

# In plan samples. A signal that turns by half a radian a sample is then off by 0.1 %.
TOLERANCE = 0.002
# Faster records are averaged down to between this and twice this. The means span 0.1 µs at most, short
# even against the 2 MHz ripple of the RF protocol, so each stands for the instant at its centre.
FASTEST_HZ = 1e7
_LOBES = 8  # of the windowed sinc


@dataclass(frozen=True, eq=False)
class Placement:
    """`values[k]` is sample `start + k` of the grid, or of `experiment` if that was moved."""

    values: np.ndarray
    start: int
    notes: tuple[str, ...] = ()
    experiment: Experiment | None = None
    noise_scale: float = 1.0


def _placed(slots: np.ndarray, values: np.ndarray, samples: int, notes: list[str]) -> Placement:
    known = np.isfinite(values) & (slots >= 0) & (slots < samples)
    if not known.any():
        raise InputError("none of its samples within the plan's time is a number")
    slots = slots[known].astype(np.intp)
    record = np.full(slots[-1] - slots[0] + 1, np.nan)
    record[slots - slots[0]] = values[known]
    if len(record) < 0.99 * samples:
        notes = [*notes, f"the record covers only samples {slots[0]} to {slots[-1]} of the plan's {samples}"]
    return Placement(record, int(slots[0]), tuple(notes))


def _nearest(
    values: np.ndarray, first: float, step: float, samples: int, notes: list[str]
) -> Placement | None:
    """The trace's own samples, if they fall on the grid: values[k] is at plan sample first + k·step."""
    if step > 1 + TOLERANCE:
        picks = np.arange(
            max(0, math.floor(-first / step)), min(len(values), math.ceil((samples - first) / step))
        )
        slots = np.rint(first + picks * step)
    else:
        slots = np.arange(samples)
        picks = np.rint((slots - first) / step)
        inside = (picks >= 0) & (picks < len(values))
        slots, picks = slots[inside], picks[inside].astype(np.intp)
    if not len(picks) or np.abs(first + picks * step - slots).max() > TOLERANCE:
        return None
    return _placed(slots, values[picks], samples, notes)


def _interpolated(values: np.ndarray, first: float, step: float, samples: int, notes: list[str]) -> Placement:
    """Band-limited interpolation, which unlike a spline leaves white noise nearly white and as strong."""
    positions = (np.arange(samples) - first) / step
    slots = np.flatnonzero((positions >= _LOBES - 1) & (positions < len(values) - _LOBES))
    neighbours = np.floor(positions[slots, None]).astype(np.intp) + np.arange(1 - _LOBES, _LOBES + 1)
    distance = positions[slots, None] - neighbours
    weights = np.sinc(distance) * np.sinc(distance / _LOBES)
    return _placed(slots, (weights * values[neighbours]).sum(1) / weights.sum(1), samples, notes)


def _moved(
    values: np.ndarray, start: float, interval: float, model: Experiment, notes: list[str]
) -> Placement:
    """Move the model to the trace's grid; values[k] is at start + k·interval after the trigger."""
    detector = model.detector
    if (detector.filter_sos or detector.filter_taps) and abs(interval * model.sample_rate_hz - 1) > 1e-3:
        raise InputError("its filter coefficients hold at one rate only")
    count = max(1, math.floor(1 / interval / max(FASTEST_HZ, model.sample_rate_hz) + 1e-9))
    if count > 1:
        skipped = max(0, math.ceil(-start / interval - 1e-6))
        blocks = values[skipped : skipped + (len(values) - skipped) // count * count].reshape(-1, count)
        values = blocks.mean(1)
        if detector.clip:
            # A mean that includes a clipped sample is clipped too.
            low, high = detector.clip
            values = np.where((blocks <= low).any(1), low, np.where((blocks >= high).any(1), high, values))
        start, interval = start + (skipped + (count - 1) / 2) * interval, interval * count
        notes = [*notes, f"each {count} samples are averaged, and their noise is taken to be white"]
    # Offsets that differ by less than matters come out equal, so that their plans are shared.
    grain = min(TOLERANCE / 2 / model.sample_rate_hz, interval / 100)
    whole = math.floor((start + grain / 2) / interval)
    shift = round((start - whole * interval) / grain) * grain
    rate = float(f"{1 / interval:.11g}")
    samples = math.ceil((model.samples / model.sample_rate_hz - shift) * rate - 1e-6)
    moved = replace(
        model, sample_rate_hz=rate, time_origin_s=model.time_origin_s + shift, duration_s=samples / rate
    )
    notes = [*notes, f"the plan is rebuilt on the record's own sample times, at {rate:.9g} Hz"]
    placed = _placed(whole + np.arange(len(values)), values, samples, notes)
    return replace(placed, experiment=moved, noise_scale=count**-0.5)


def _mismatch(first: float, step: float, grid: Grid) -> str:
    rate = grid.sample_rate_hz
    if abs(step - 1) * grid.samples > TOLERANCE and _is_fraction(1 / step):
        return f"it is sampled at {rate / step:.9g} Hz and the plan at {rate:.9g} Hz"
    offset = (first + step / 2) % step - step / 2
    return f"its samples fall {offset / rate:+.4g} s from the plan's (--trigger shifts them)"


def _is_fraction(ratio: float) -> bool:
    return ratio < 0.999 or abs(ratio - round(ratio)) > 1e-7 * ratio


def place(trace: Trace, grid: Grid, experiment: Experiment | None, *, resample: bool = False) -> Placement:
    """Put a trace, timed from its trigger, on the grid exactly, or move `experiment` to the trace's own.

    Samples are interpolated only with `resample`, and only where neither of those can be done.
    """
    values, rate, notes = trace.values, grid.sample_rate_hz, []
    start, interval = trace.start_time_s or 0.0, trace.sample_interval_s or 1 / rate
    if trace.sample_interval_s is None:
        since = "" if start else ", from sample 0"
        notes.append(f"the file has no time base: it is taken at the plan's rate, {rate:.9g} Hz{since}")
    if trace.unit not in ("", "V"):
        notes.append(f"the values are in {trace.unit!r}, not volts, and are used as they stand")
    first, step = start * rate, interval * rate
    last = first + (len(values) - 1) * step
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

    same_rate = abs(step - 1) < 0.01
    if not same_rate:
        used = f"one sample in {1 / step:.6g} is used" if step < 1 else "the samples between count as missing"
        exact = _nearest(
            values, first, step, grid.samples, [*notes, f"it is sampled at {1 / interval:.9g} Hz: {used}"]
        )
    elif exact := _nearest(values, first, step, grid.samples, notes):
        return exact
    obstacle = "the plan cannot be rebuilt here"
    if experiment is not None:
        try:
            return _moved(values, start, interval, experiment, notes)
        except InputError as error:
            obstacle = f"the plan cannot be rebuilt to match ({error})"
    if exact:
        return exact
    if resample and step < 1.01:
        note = "the samples are interpolated onto the plan's grid, so the error bars are approximate"
        return _interpolated(values, first, step, grid.samples, [*notes, note])
    remedy = "Make the plan with the record's sample_rate_hz and time_origin_s"
    remedy += ", or give --resample to interpolate" if step < 1.01 else ""
    raise InputError(f"{_mismatch(first, step, grid)}, and {obstacle}. {remedy}")
