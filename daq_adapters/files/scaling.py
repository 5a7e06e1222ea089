"""From a channel's numbers to volts, by the unit and the scale that its file states."""

from __future__ import annotations

import re

import numpy as np

from daq_adapters.files.options import ReadOptions, option, warn
from daq_adapters.files.roles import Column, is_whole
from daq_adapters.files.timebase import Floats
from daq_adapters.files.units import seconds_per, volts_per

OVER_RANGE = 9e37  # SCPI instruments write 9.9e37 for infinity and 9.91e37 for no reading
_COUNTS = re.compile(r"(?i)|counts?|codes?|adc|adu|lsb|raw")


def _scaled(column: Column, values: Floats, unit: str) -> tuple[Floats, str]:
    """Whole numbers under a header that gives a scale are the converter's counts."""
    stated = column.metadata
    scale = stated.number("scale")
    factor = scale or stated.number("factor") or 1
    vague = factor != 1 or stated.number("division") or stated.number("other_scale") not in (None, 1)
    if not (scale or vague):
        return values, unit
    whole = is_whole(values) and np.nanmax(np.abs(values), initial=0) > 1
    if whole and _COUNTS.fullmatch(column.unit):
        if scale:
            counts = values - (stated.number("zero_count") or 0)
            return counts * scale + (stated.number("offset") or 0), stated.text("unit")
        if volts_per(unit or "V") == 1:
            warn(
                f"channel {column.name!r} holds whole numbers beside a scale of unknown meaning, so they are "
                f"left as counts; if they are volts, say so with {option('unit')}"
            )
            return values, "counts"
    elif factor != 1 and (whole or not unit):
        warn(
            f"channel {column.name!r}: the stated scale of {factor:g} is taken to have been applied already; "
            f"confirm that with {option('unit')}"
        )
    return values, unit


def in_volts(column: Column, options: ReadOptions) -> tuple[Floats, str]:
    """A channel's values and their unit, which is "V" for every multiple of the volt."""
    values = column.values
    valid = np.abs(values) < OVER_RANGE
    if lost := len(values) - np.count_nonzero(valid):
        values = np.where(valid, values, np.nan)
        warn(f"channel {column.name!r}: {lost} samples are empty or over range, and are marked as missing")
    own = "" if column.unit == column.name and seconds_per(column.unit) else column.unit  # a signal called S
    unit = options.unit or own or column.metadata.text("unit")
    if not options.unit:
        values, unit = _scaled(column, values, unit)
    factor = volts_per(unit)
    return (values if factor in (None, 1) else values * factor), "V" if factor else unit
