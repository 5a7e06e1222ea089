"""Checks of an experiment's values. Each names the key at fault, and says how to write it."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from streamqt.checks import as_array, check_finite, real_number
from streamqt.errors import InputError
from streamqt.models.terms import check_keys, flattened

MAX_CONTROL_STEPS = 100_000
MAX_TABLE_NODES = 1000
_EXPONENTS = {
    "G": "e9",
    "M": "e6",
    "k": "e3",
    "": "",
    "m": "e-3",
    "u": "e-6",
    "µ": "e-6",
    "μ": "e-6",
    "n": "e-9",
}
_QUANTITY = re.compile(
    rf"\s*([-+]?\d{{1,20}}(?:\.\d{{0,20}})?)\s*(?:([{''.join(_EXPONENTS)}]?)(?:Hz|s|S/s|rad))?\s*"
)

Numbers = Sequence[float] | np.ndarray


class Drawn(tuple):
    """Phases that came from the seed, so that `replace(model, seed=2)` knows to draw them again."""


def number(given: Any, key: str, positive: bool, not_negative: bool) -> float:
    if isinstance(given, str):
        match = _QUANTITY.fullmatch(given)
        form = match[1].rstrip(".") + _EXPONENTS[match[2] or ""] if match else "a plain number such as 15e3"
        raise InputError(
            f"{key} must be a finite number, got the text {given!r:.60}: write {form}, with no quotes or unit"
        )
    if isinstance(given, int | float) and 1e30 < abs(given) < math.inf:
        raise InputError(f"{key} must be below 1e30 in size")
    value = real_number(given, key, positive=positive)
    if positive and value < 1e-30:
        raise InputError(f"{key} must be above 1e-30, got {value:g}")
    if not_negative and value < 0:
        raise InputError(f"{key} must be zero or more, got {value:g}")
    return value


def number_list(value: Any, key: str) -> tuple[float, ...]:
    """Numbers from a list, a row vector or a column vector."""
    if isinstance(value, list | tuple):
        for index, item in enumerate(value):
            if isinstance(item, bool) or not isinstance(item, float | list | np.ndarray | numbers.Real):
                raise InputError(f"{key} must be a list of numbers, but {key}[{index}] is {item!r:.60}")
    array = as_array(value, key)
    if not array.ndim or max(array.shape) < array.size or array.dtype.kind == "c":
        found = f"shape {array.shape}" if array.ndim > 1 else f"{value!r:.60}"
        raise InputError(f"{key} must be a list of real numbers, got {found}")
    check_finite(array.ravel(), key)
    return tuple(array.ravel().astype(float).tolist())


def _doubts_of_phases(phases: Sequence[float], key: str, step_key: str, steps: int) -> Iterator[str]:
    jump = np.abs(np.diff(phases)).max(initial=0)
    if jump > 10 * np.pi:
        yield f"{key} jumps by {jump:.0f}: it is read as radians, not degrees"
    if jump and len(phases) > 1.5 * steps + 2:
        yield (
            f"{key} has {len(phases)} phases, but the record lasts only {steps} times {step_key}, so the "
            "rest are not used. If they are a generator's samples, name its table with its time_s column, "
            "as in "
            f'{key} = "table.csv"; otherwise check {step_key} and duration_s'
        )


def intensity_table(spread: float, nodes: Any, weights: Any) -> tuple[Numbers | None, Numbers | None]:
    if spread > 1:
        raise InputError(f"intensity_spread is a fraction (5 % is 0.05) of at most 1, got {spread:g}")
    if nodes is None and weights is None:
        return None, None
    if nodes is None or weights is None:
        raise InputError("intensity_nodes and intensity_weights must be given together")
    if spread:
        raise InputError("give either intensity_spread or intensity_nodes and intensity_weights")
    nodes, weights = number_list(nodes, "intensity_nodes"), number_list(weights, "intensity_weights")
    if not 2 <= len(nodes) <= MAX_TABLE_NODES or nodes[0] < 0 or np.diff(nodes).min() < 1e-9:
        raise InputError(f"intensity_nodes must be 2 to {MAX_TABLE_NODES} increasing values, from 0 up")
    if len(weights) != len(nodes):
        raise InputError(f"intensity_weights has {len(weights)} values for {len(nodes)} intensity_nodes")
    if min(weights) < 0 or max(weights) == 0:
        raise InputError("intensity_weights must be zero or more, and not all zero")
    return nodes, weights


def sizes_by_key(table: Any, name: str, known: list[str]) -> dict[str, float]:
    """A table such as [drift], of numbers that are zero or more."""
    check_keys(table := flattened(table, name), name, known)
    return {key: number(value, f"{name}.{key}", False, True) for key, value in table.items()}


def control_steps(model: Any, key: str) -> tuple[int, int]:
    """How many intervals of this key's length cover `duration_s`, and how many the record needs.

    A record that starts late may overrun the controls by up to one interval, so that fitting
    time_origin_s does not invalidate a waveform.
    """
    step = getattr(model, key)
    if step >= 1:
        raise InputError(f"{key} must be below one second (write 30 µs as 30e-6), got {step:g}")
    end = model.duration_s + model.time_origin_s
    if max(end, model.duration_s) / step > MAX_CONTROL_STEPS:
        raise InputError(
            f"{key} = {step:g} cuts duration_s and time_origin_s into more than "
            f"{MAX_CONTROL_STEPS:,} control steps"
        )
    needed = max(min(model.duration_s, model.grid.end_s), model.grid.end_s - step)
    return max(1, math.ceil(model.duration_s / step - 1e-9)), max(1, math.ceil(needed / step - 1e-9))


def doubts(model: Any) -> Iterator[str]:
    """Phases and frequencies that look like slips of the unit."""
    for key, step in model.PHASE_STEPS.items():
        if not isinstance(phases := getattr(model, key), Drawn):
            yield from _doubts_of_phases(phases, key, step, control_steps(model, step)[1])
    slow = {key: abs(getattr(model, key)) for key in model.DRIVES}
    slow["detector.bandpass_hz"] = max(model.detector.bandpass_hz or [0])
    slow["sample_rate_hz"] = model.sample_rate_hz / 20
    slips = [key for key, hz in slow.items() if 0 < hz < min(500, 0.5 / model.duration_s)]
    if 0 < model.scattering_rate_hz < min(1, 100 / model.probe_rate()):
        slips.append("scattering_rate_hz")
    if slips:
        yield (
            f"{', '.join(slips)}: far too slow for a record of {model.duration_s:g} s. The unit is Hz, "
            "not kHz: write 15 kHz as 15e3"
        )
    if abs(model.probe_detuning_hz) > 0.02 * (model.species.fine_splitting_hz or math.inf):
        yield (
            f"probe_detuning_hz = {model.probe_detuning_hz:g} is over 2 % of the way between the D lines, "
            f"but the model has only {model.line}"
        )
