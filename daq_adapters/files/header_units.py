"""Units that a header states away from the column headings."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace

from daq_adapters.errors import FileFormatError
from daq_adapters.files.metadata import is_key
from daq_adapters.files.options import ReadOptions, option
from daq_adapters.files.roles import Column
from daq_adapters.files.units import TIME_WORDS, is_unit, seconds_per, tidy, volts_per, words

LONGEST_LINE = 2000  # characters of a header line that are searched

_UNIT_WORDS = frozenset(["unit", "units", "einheit", "einheiten", "unite", "unites", "unidad", "unidades"])
_AXIS_WORDS = TIME_WORDS | {"x", "y", "axis", "base", "horizontal", "vertical", "of", "data", "value"}
_SIGNAL_WORDS = frozenset(["amplitude", "voltage", "signal", "spannung", "tension"])
# A unit that follows a number or precedes one, or a unit per division, belongs to a setting.
_MEASURED = re.compile(
    r"(?<![\w.])[-+]?\.?\d[\d.]*(?:[eE][-+]?\d+)?[\"\s,;(\[]*[^\W\d_]+|\w+/(?i:div|s|pt|\d+)\b"
    r"|[^\W\d_]+(?=[)\]]?\"?\s*[:=,;\t][\s\"]*[-+]?\.?\d)"
)


def _cells(line: str) -> list[str]:
    return [
        cell for part in re.split(r"[,;\t:=|]", line[:LONGEST_LINE]) if (cell := tidy(part).strip("#%! "))
    ]


def is_units_setting(line: str) -> bool:
    """Whether a line reads like "Units: ms, mV" or "CH1 unit,mV"."""
    key, *values = _cells(line) or [""]
    return bool(_UNIT_WORDS.intersection(words(key)) and values and all(map(is_unit, values)))


def _stated_units(header: list[str], columns: list[Column]) -> list[Column]:
    columns = list(columns)
    for key, *units in map(_cells, filter(is_units_setting, header)):
        about = set(words(key)) - _UNIT_WORDS
        general = about <= _AXIS_WORDS | _SIGNAL_WORDS
        for k, column in enumerate(columns):
            own = []
            if general and len(units) == len(columns) > 1:
                own = [units[k]]
            elif not general and about == set(words(column.name)):
                own = units[:1]
            elif general and len({unit for unit in units if volts_per(unit)}) <= 1:
                facts = [("time unit" if seconds_per(unit) else "unit", unit) for unit in units]
                columns[k] = replace(column, metadata=column.metadata.completed(facts))
            if own and not column.unit:
                columns[k] = replace(column, unit=own[0])
    return columns


def mentioned(line: str, size: Callable[[str], float | None]) -> str | None:
    """A unit in a line that is not of size 1, other than the unit of some setting's value."""
    text = tidy(line[:LONGEST_LINE])
    for cell in filter(is_key, _cells(text)):
        text = text.replace(cell, "key")
    text = _MEASURED.sub(" ", re.sub(r"(?i)\b(ch|channel|column|col|kanal) (\d)", r"\1\2", text))
    # "Min", "US", "PS" and "Ms" are more often words than units.
    found = (word for word in re.findall(r"[^\W\d_]+", text) if not re.fullmatch(r"(?i:min)|[A-Z][Ss]", word))
    return next((word for word in found if size(word) not in (None, 1)), None)


def with_header_units(header: list[str], columns: list[Column], options: ReadOptions) -> list[Column]:
    """Apply the units that a header gives. Never assume seconds or volts under one that speaks of others."""
    columns = _stated_units(header, columns)
    for size, name in ((seconds_per, "time_unit"), (volts_per, "unit")):
        if getattr(options, name) or any(size(c.unit) or size(c.metadata.text(name)) for c in columns):
            continue
        for line in header:
            if unit := mentioned(line, size):
                raise FileFormatError(
                    f"{line[:60]!r} mentions {unit}, but cannot be matched to the columns; "
                    f"give {option(name)}"
                )
    return columns
