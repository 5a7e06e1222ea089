"""Names, units and settings from the lines above a table."""

from __future__ import annotations

import re
from itertools import pairwise

from daq_adapters.files.blocks import Block, Layout
from daq_adapters.files.dialect import Dialect
from daq_adapters.files.header_units import LONGEST_LINE, is_units_setting
from daq_adapters.files.metadata import Metadata, is_key
from daq_adapters.files.numbers import leading_number, parse_cell
from daq_adapters.files.options import warn
from daq_adapters.files.units import (
    INDEX_WORDS,
    hertz_per,
    is_time_name,
    is_unit,
    radians_per,
    seconds_per,
    split_heading,
    tidy,
    words,
)

Pairs = list[tuple[str, str]]

_ASSIGNED = re.compile(r"([^\W\d][\w ()\[\]/'’.-]{0,60}?)\s*[:=]\s*((?:[^,;\t:=]|(?<=\d),(?=\d))+)")
# A setting with its value, a clock time or a date.
_NO_HEADING = re.compile(r"=|\d:\d|:\s*[-+\d]|:$|^\d+([-/.])\w+\1\d+$|^(?i:channel|source|units?|):")
_STATED = re.compile(r"([^\W\d][^\d:=]{0,60}?)\s+([-+]?\d\S*(?: \S+)?)")


def _uncommented(line: str) -> str:
    return re.sub(r"^ *(?:[#%!]+|//)(?![,;\t]) *", "", line)


def is_axis(cell: str) -> bool:
    name, unit = split_heading(cell)
    if re.search(r"\s[-+.\d]+$", name):
        return False  # "offset 0 s"
    return (
        is_time_name(name)
        or bool(seconds_per(unit))
        or " ".join(words(name)) in {"x", "x axis", *INDEX_WORDS}
    )


def _headings(line: str, dialect: Dialect, layout: Layout) -> list[str] | None:
    """A line's cells over the data columns, if it has one for each."""
    text, width = _uncommented(line), layout.numeric[-1] + 1
    own = dialect.split(text)
    if width == 1 and len(own) > 1 and (is_key(own[0]) or re.match(r"[-+]?\d", own[1])):
        return None  # a key and its value
    if dialect.delimiter != " " and len(own) >= width:
        return [own[k] for k in layout.numeric]
    # A heading written by hand need not use the table's delimiter.
    text = re.sub(r"(?i)^(?:columns?|fields)\s*[:=]", "", text).strip()
    choices = [Dialect(mark, ".").split(text) for mark in "\t,;|"]
    choices += [
        re.split(r"\s{2,}", text),
        re.findall(r"\S+(?: (?:in \S+|/ \S+|[(\[][^)\]]*[)\]]))*", text),
        own,
    ]
    return next(([cells[k] for k in layout.numeric] for cells in choices if len(cells) == width), None)


def _is_units_row(cells: list[str]) -> bool:
    filled = [tidy(cell) for cell in cells if tidy(cell)]
    if not filled or any(re.match(r"[\d.]+$|ch", cell, re.I) for cell in filled):
        return False
    bracketed = all(re.fullmatch(r"[(\[].*[)\]]", cell) for cell in filled)
    known = any(map(is_unit, filled)) or all(map(radians_per, filled))
    return bracketed or known or filled[0].lower() == "sequence"


def heading_rows(block: Block, dialect: Dialect, layout: Layout) -> tuple[list[str], list[str]]:
    """The row of names and the row of units over the data columns, as written. Either may be empty."""
    lines = [line for line in block.header[-8:] if len(line) < 100 * (len(layout.numeric) + 20)]
    lines = [line for line in lines if not is_units_setting(line)]
    rows = [cells for line in lines if (cells := _headings(line, dialect, layout)) and any(cells)]
    rows = [cells for cells in rows if "".join(cells).strip("-") and not any(map(_NO_HEADING.search, cells))]

    def is_setting(cells: list[str]) -> bool:
        """A key with its value, or a list of numbers. Channels can be numbered too, after a time column."""
        if len(cells) > 1 and is_axis(cells[0]):
            return not all(
                cell.isdecimal() or not leading_number(cell, dialect.decimal) for cell in cells[1:]
            )
        named = words(cells[0]) in (["source"], ["channel"]) and len(cells) > 1
        numbers = any(
            leading_number(cell, dialect.decimal) and parse_cell(cell, dialect.decimal) for cell in cells
        )
        return (is_key(cells[0]) and not named) or numbers

    if layout.numeric[0] > 0 and not layout.keys and 0 not in layout.labels:
        # With the first column free, it says what each line is.
        keyed = [_headings(line, dialect, layout) for line in lines if not _opens_headings(line, dialect)]
        rows = [cells for cells in rows if cells not in keyed]
    rows = [cells for cells in rows if not is_setting(cells)]
    units: list[str] = []
    names: list[str] = []
    for cells in reversed(rows):
        headed = any(is_axis(cell) and not is_unit(cell) and cell.lower() != "sequence" for cell in cells)
        if any(map(is_axis, names)):
            # Above the real headings, only a row of nothing but units is more than a setting.
            if not units and all(is_unit(cell) for cell in cells if cell):
                units = cells
        elif not units and not headed and _is_units_row(cells):
            units, names = cells, []
        elif not names or headed:
            names = cells
    if len(names) == 1 and re.fullmatch(r"[^#%]{0,12}\d[.,]\d+\S*", lines[-1]) and not is_key(lines[-1]):
        warn(f"{lines[-1]!r} is read as a heading, not as the first sample")
    return names, units


def read_headings(block: Block, dialect: Dialect, layout: Layout) -> Pairs | None:
    """(name, unit) of each data column; None where the block has no headings."""
    names, units = heading_rows(block, dialect, layout)
    headings = []
    for name, unit in zip(names or [""] * len(units), units or [""] * len(names), strict=True):
        name, own = split_heading(name)
        unit = tidy(unit).strip("()[] -")
        if unit and not is_unit(unit) and (not names or unit.lower() == "value"):
            # A lone row such as "Second,Value" or "s,Signal (mV)".
            other, unit = split_heading(unit)
            name = name or ("" if other.lower() == "value" else other)
        headings.append((name, own if is_unit(own) and not is_unit(unit) else unit or own))
    return headings or None


def _opens_headings(line: str, dialect: Dialect) -> bool:
    first = dialect.split(_uncommented(line))[:1]
    return not first or not first[0] or is_axis(first[0])


def _with_unit(cells: list[str], position: int) -> str:
    """A value with the unit in the next cell, as in "Sample Interval,2,us"."""
    after = cells[position + 1] if position + 1 < len(cells) else ""
    counted = re.search(r"\d$", cells[position]) and after and (seconds_per(after) or hertz_per(after))
    return f"{cells[position]} {after}" if counted else cells[position]


def read_settings(block: Block, dialect: Dialect, layout: Layout) -> list[Metadata]:
    """What the lines around a block say about each data column."""
    lines = [_uncommented(line[:LONGEST_LINE]) for line in block.footer + block.header]
    rows = [dialect.split(line) for line in lines]
    shared: Pairs = []
    own: dict[int, Pairs] = {position: [] for position in layout.numeric}
    for line, cells in zip(lines, rows, strict=True):
        shared += [(key, value.strip()) for key, value in _ASSIGNED.findall(line)]
        # An instrument's answer lists its settings as ":WFMPRE:XINCR 1E-6;YMULT 0.01".
        for part in line.split(";") if line.startswith(":") else [line]:
            if match := _STATED.fullmatch(re.sub(r"^(?::\w+)*:", "", part.strip())):
                shared.append((match[1], match[2]))
        if len(cells) == 1 or dialect.delimiter == " ":
            cells = re.split(r"\s*[\t;]\s*|\s*,\s*" if dialect.decimal == "." else r"\s*[\t;]\s*", line)
        keys = [k for k in range(len(cells) - 1) if cells[k] and cells[k + 1] and is_key(cells[k])]
        shared += [(cells[k], _with_unit(cells, k + 1)) for k in keys if not is_key(cells[k + 1])]
        for position, pairs in own.items():
            key = max((k for k in keys if k < position), default=None)
            if position in keys:  # Each channel has two columns, and its settings fill both.
                pairs.append((cells[position], _with_unit(cells, position + 1)))
            elif key is not None and position < len(cells) and cells[position]:
                pairs.append((cells[key], _with_unit(cells, position)))
    for above, below in pairwise(rows):
        # Keys in one row over their values in the next, as Rigol's "Start,Increment".
        if not any(parse_cell(cell, dialect.decimal) for cell in above):
            pairs = list(zip(above, below, strict=False))
            shared += [(key, value) for key, value in pairs if parse_cell(value, dialect.decimal)]
    for cells in block.beside[:64]:
        for key, span in layout.keys.items():
            if key + 1 < len(cells):
                pair = cells[key], _with_unit(cells[: span.stop], key + 1)
                for position in (k for k in layout.numeric if k > key):
                    own[position].append(pair)
    general = Metadata(shared, dialect.decimal)
    return [Metadata(pairs, dialect.decimal).over(general) if pairs else general for pairs in own.values()]
