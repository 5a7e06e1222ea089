"""A lab's own phases, from the file that a key names: "FILE" or "FILE:COLUMN".

A plain list has one phase for each hold or knot. A table with a time column is what a generator plays, on a
clock of its own; it is brought back to holds or knots, and refused unless that loses nothing.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import make_lsq_spline

from daq_adapters.files.units import is_time_name, radians_per, seconds_per
from streamqt.array_files import load_array, load_arrays, name_and_unit, split_source, unit_size
from streamqt.atoms.validation import Drawn, Numbers, number_list
from streamqt.atoms.waveforms import spline
from streamqt.checks import check_finite
from streamqt.errors import InputError, naming

# From a table's times and phases, and the time between the model's own, to those.
Resampler = Callable[[np.ndarray, np.ndarray, float], np.ndarray]

# Radians: a table printed to three decimals passes.
_TOLERANCE = 2e-3


def held_phases(times: np.ndarray, phases: np.ndarray, hold_s: float) -> np.ndarray:
    """Each row lasts until the next, and the last one as long as the one before it."""
    tick = times[-1] - times[-2]
    count = math.ceil((times[-1] + tick) / hold_s - 1e-3)
    if count > 1e6:
        raise InputError(f"its times reach {times[-1]:g} s: they are read as seconds, unless headed time_us")
    holds = phases[np.searchsorted(times, (np.arange(count) + 0.5) * hold_s) - 1]
    ends = np.append(times[1:], times[-1] + tick)
    for at in (times + 1e-2 * (ends - times), ends - 1e-2 * (ends - times)):
        slip = np.abs(
            np.exp(1j * phases) - np.exp(1j * np.take(holds, (at // hold_s).astype(int), mode="clip"))
        )
        if slip.max() > _TOLERANCE:
            raise InputError(f"its phase near {at[np.argmax(slip > _TOLERANCE)]:g} s changes within a hold")
    return holds


def spline_knots(times: np.ndarray, phases: np.ndarray, interval_s: float) -> np.ndarray:
    """The knots of the natural spline that the rows sample, the last of which may lie beyond them."""
    position = times / interval_s
    if np.allclose(position, np.arange(len(times)), rtol=0, atol=1e-3):
        return phases
    last = math.ceil(position[-1] - 1e-6)
    if len(times) < last + 3 or np.diff(position).max() > 1:
        raise InputError("its rows are neither one for each knot nor several between two")
    phases, breaks = np.unwrap(phases), np.pad(np.arange(last + 1.0), 3, mode="edge")
    try:
        knots = make_lsq_spline(position.clip(0, last), phases, breaks)(np.arange(last + 1))
    except (ValueError, np.linalg.LinAlgError):
        raise InputError("its rows are too sparse to fix the knots") from None
    if np.abs(spline(knots, 1.0, position) - phases).max() > 1e-8:
        # The spline went on past the table, so it need not be straight at the end: one more knot allows that.
        longer, unit = np.append(knots, 0.0), np.append(np.zeros_like(knots), 1.0)
        shape, rest = spline(unit, 1.0, position), phases - spline(longer, 1.0, position)
        knots = np.append(knots, shape @ rest / (shape @ shape))
    if not np.abs(spline(knots, 1.0, position) - phases).max() <= _TOLERANCE:
        raise InputError("it is not a natural cubic spline through evenly spaced knots")
    return knots


def _column(path: Path, name: str | None, key: str, arrays: dict[str, np.ndarray]) -> tuple[str, np.ndarray]:
    """The phases and their heading. Unless one is named, they are those that are headed with the key."""
    if name is not None:
        phases = load_array(f"{path}:{name}")
        same = [h for h, each in arrays.items() if np.array_equal(each, phases)] or [name]
        return next((h for h in same if name.lower() in h.lower()), same[0]), phases
    names = {h: name_and_unit(h)[0] for h in arrays}
    others = [h for h, each in arrays.items() if not is_time_name(names[h]) and each.size > 1]
    found = [h for h in arrays if names[h] == key] or others or list(arrays)
    another_key = names[found[0]] != key and re.fullmatch("phi_(x|y|mw)", names[found[0]])
    if len(found) > 1 or arrays[found[0]].ndim > 1 or another_key:
        listed = ", ".join(f"{h or 'one array'} {each.shape}" for h, each in list(arrays.items())[:12])
        raise InputError(
            f'{path} holds {listed}: name a variable or column, as in "{path.name}:NAME" or ":2"'
        )
    if not arrays[found[0]].size:
        raise InputError(f"{path}: its column {found[0]!r} is empty, or holds no numbers")
    return found[0], arrays[found[0]]


def read_phases(
    source: str | Path, key: str, step_key: str, step_s: float, resample: Resampler
) -> np.ndarray:
    """The phases of `key` in radians, one for each `step_s`."""
    path, name = split_source(source)
    with naming(key):
        arrays = load_arrays(path)
        heading, phases = _column(path, name, key, arrays)
        if phases.ndim != 1 or np.iscomplexobj(phases):
            raise InputError(
                f"{source} must be one row or column of real numbers, but has shape {phases.shape}"
            )
        check_finite(phases, path.name)
        phases = phases * unit_size(heading, radians_per, path)
    for clock, times in arrays.items():
        if is_time_name(name_and_unit(clock)[0]) and times.shape == phases.shape and len(times) > 1:
            with naming(f"{key}: {source} does not suit {step_key} = {step_s:g}"):
                if not (
                    times[0] == 0 and np.isrealobj(times) and (np.diff(times) > 0).all() and times[-1] < 1e15
                ):
                    raise InputError("its times must rise from 0")
                return resample(times * unit_size(clock, seconds_per, path), phases, step_s)
    return phases


def resolved_phases(model: Any, key: str, drawn: np.ndarray, needed: int, resample: Resampler) -> Numbers:
    """What an experiment plays for `key`: the phases that it lists or names, or else those drawn for it."""
    given, step_key = getattr(model, key), model.PHASE_STEPS[key]
    if given is None or isinstance(given, Drawn):
        return Drawn(drawn.tolist())
    if isinstance(given, str | Path):
        given = read_phases(given, key, step_key, getattr(model, step_key), resample)
    phases = number_list(given, key)
    if len(phases) < needed:
        raise InputError(
            f"{key} has {len(phases)} phases, but a record that ends at {model.grid.end_s:g} s needs "
            f"{needed} at {step_key} = {getattr(model, step_key):g}: add phases or shorten duration_s"
        )
    return phases
