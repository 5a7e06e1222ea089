"""Which lines of a text file are the table, and which stand around it."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from daq_adapters.errors import FileFormatError
from daq_adapters.files.dialect import Dialect
from daq_adapters.files.metadata import is_key
from daq_adapters.files.numbers import parse_cell
from daq_adapters.files.options import option, warn
from daq_adapters.files.units import is_unit

NUMBER, BLANK, WORD, OTHER = "n_wo"  # kinds of cell; OTHER is a date, a clock time or the like
_COMPARED = 100  # lines whose format the last one is held against
_COMMENT = ("#", "%", "//", "!")


@dataclass
class Block:
    """An unbroken run of data rows, under the lines that precede it."""

    line: int  # of its first row, from 1
    header: list[str]
    rows: list[Sequence[complex]] = field(default_factory=list)
    blanks: list[int] = field(default_factory=list)  # the rows that follow an empty line
    beside: list[list[str]] = field(default_factory=list)  # cells of the rows that also hold text
    units: dict[int, str] = field(default_factory=dict)  # by position, where cells carry their own
    footer: list[str] = field(default_factory=list)  # the lines that end the file, on its first block


@dataclass(frozen=True)
class Layout:
    numeric: list[int]  # positions of the data columns
    keys: dict[int, range]  # where "key, value, unit" settings stand beside the data, by their first cell
    labels: dict[int, set[str]]  # the kinds of text that data rows hold elsewhere


def _kind(cell: str, decimal: str) -> str:
    if not cell:
        return BLANK
    if parse_cell(cell, decimal):
        return NUMBER
    return WORD if re.match(r"\W*[^\W\d]", cell) and not re.search(r"\d:\d\d", cell) else OTHER


def _keys_beside(rows: list[list[str]], kinds: list[str]) -> dict[int, range]:
    """Columns of settings that share their lines with the data, as older Tektronix and Siglent files have."""
    last = kinds[-1] if len(kinds) < 3 else max(kinds[-3:], key=lambda kind: kind.count(NUMBER))
    keys: dict[int, range] = {}
    for position in range(min(len(last), 64) - 3):
        shared = [
            row[position]
            for row, kind in zip(rows, kinds, strict=True)
            if kind[position : position + 1] == WORD and NUMBER * 2 in kind[position + 2 : position + 5]
        ]
        known = any(map(is_key, shared)) and last[position + 2] != NUMBER
        taken = any(position in cells for cells in keys.values())
        if shared and not taken and (known or last[position : position + 2] == BLANK * 2):
            keys[position] = range(position, position + (2 if last[position + 2] == NUMBER else 3))
    return keys


def find_layout(lines: list[str], dialect: Dialect, least: int = 2) -> Layout:
    """Rows that all open with a word are a table, and no list of settings, if they hold `least` numbers."""
    stride = max(1, len(lines) // 40)
    picked = sorted({*range(min(24, len(lines))), *range(0, len(lines), stride), *range(len(lines))[-24:]})
    rows = [dialect.split(lines[k]) for k in picked if not lines[k].lstrip().startswith(_COMMENT)]
    kinds = ["".join(_kind(cell, dialect.decimal) for cell in row) for row in rows]
    rows = [row for row, kind in zip(rows, kinds, strict=True) if NUMBER in kind]
    kinds = [kind for kind in kinds if NUMBER in kind]
    if not kinds:
        raise FileFormatError(
            f"it holds no table of numbers; see {option('delimiter')} and {option('decimal')}"
        )
    keys = _keys_beside(rows, kinds)
    for key, cells in keys.items():
        kinds = [kind[:key].ljust(cells.stop, BLANK) + kind[cells.stop :] for kind in kinds]
    # A line that opens with a word is a setting, unless every line does.
    body = [kind for kind in kinds if NUMBER in kind and not kind.lstrip(BLANK).startswith(WORD)]
    body = body or [kind for kind in kinds if kind.count(NUMBER) >= least]
    pure = [kind for kind in body if set(kind) <= {NUMBER, BLANK}]
    if len(pure) > len(body) / 2 or set(pure) & set(body[-2:-1]):
        body = pure
    if not body:
        raise FileFormatError(f"it holds settings but no table of numbers; see {option('delimiter')}")
    counts = Counter(position for kind in body for position, cell in enumerate(kind) if cell == NUMBER)
    labels: dict[int, set[str]] = {}
    for position in range(max(map(len, body))):
        texts = [kind[position] for kind in body if kind[position : position + 1] in (WORD, OTHER)]
        if len(texts) > 4 * counts[position]:
            labels[position] = set(texts)
    numeric = sorted(k for k, count in counts.items() if k not in labels and (count > 1 or len(body) < 4))
    if not numeric:
        raise FileFormatError(f"no column holds numbers throughout; see {option('decimal')}")
    return Layout(numeric, keys, labels)


def _shape(cell: str) -> str:
    """What is left of a number's format without its sign and whole part."""
    return re.sub(r"\d", "0", re.sub(r"^[-+]?\d*|[-+]", "", cell))


def drop_cut_line(lines: list[str], dialect: Dialect) -> None:
    """Remove a last line, with no line end, that stops short of the format of the lines before it."""
    *before, last = (dialect.split(line.rstrip(dialect.delimiter)) for line in lines[-_COMPARED:])
    before = [row for row in before if row and parse_cell(row[-1], dialect.decimal)]
    if len(before) < 3 or not last or not re.match(r"[-+\d]", lines[-1].strip(' "' + dialect.delimiter)):
        return
    shapes = {_shape(row[-1]) for row in before}
    short = len(shapes) == 1 and len(_shape(last[-1])) < len(shapes.pop()) and len(before) > 5
    if len(last) < min(map(len, before)) or short or not parse_cell(last[-1] or "0", dialect.decimal):
        warn(f"the last line, {lines.pop()[:60]!r}, is cut short and is left out")


def _read_row(cells: list[str], layout: Layout, decimal: str, units: dict[int, str]) -> list[complex] | str:
    """The numbers of a data row; of any other row, its first cell that does not belong."""
    values, found = [], {}
    aside = {position for span in layout.keys.values() for position in span}
    numeric = set(layout.numeric)
    for position, cell in enumerate(cells + [""] * (layout.numeric[-1] + 1 - len(cells))):
        if position in numeric:
            if position + 1 in layout.labels and is_unit(unit := "".join(cells[position + 1 : position + 2])):
                cell = f"{cell} {unit}" if cell[-1:].isdigit() else cell
            parsed = parse_cell(cell, decimal) if cell else (math.nan, "")
            if parsed is None:
                return cell
            values.append(parsed[0])
            if parsed[1]:
                found[position] = parsed[1]
        elif cell and position not in aside:
            kind = _kind(cell, decimal)
            # Right of the table, a number is a remark only once an empty cell or a word has set it apart.
            remark = position > layout.numeric[-1] and _kind(cells[layout.numeric[-1] + 1], decimal) != NUMBER
            if not remark and kind not in layout.labels.get(position, ()):
                return cell
    units.update(found)
    return values


def find_blocks(lines: list[str], dialect: Dialect, layout: Layout) -> list[Block]:
    blocks: list[Block] = []
    block: Block | None = None
    header: list[str] = []
    width, first = len(layout.numeric), layout.numeric[0]
    delimiter = None if dialect.delimiter == " " else dialect.delimiter
    plain = layout.numeric[-1] - first + 1 == width
    lead, comma = dialect.delimiter * first, dialect.decimal == ","
    for number, line in enumerate(lines, 1):
        # Nearly every line is plain numbers, and takes this short way.
        if block and plain and line.startswith(lead) and not (comma and ("." in line or delimiter == ",")):
            text = line[first:].replace(",", ".") if comma else line[first:]
            try:
                values = list(map(float, text.rstrip(dialect.delimiter).split(delimiter)))
            except ValueError:
                values = []
            if len(values) == width:
                block.rows.append(values)
                continue
        cells = dialect.split(line)
        if not any(cells):
            if block:
                block.blanks.append(len(block.rows))
            continue
        units: dict[int, str] = {}
        row = _read_row(cells, layout, dialect.decimal, units)
        # Above the table, dashes are a rule or stand for "no unit"; within it they are missing samples.
        filled = [cells[k].strip("" if block else "-") for k in layout.numeric if k < len(cells)]
        if isinstance(row, list) and any(filled):
            if delimiter is None and len(cells) <= layout.numeric[-1] and block:
                raise FileFormatError(
                    f"line {number} has {len(cells)} of {width} columns: {line[:60]!r}. With spaces between "
                    f"them, rows of from {len(cells)} to {width} entries cannot be lined up"
                )
            if block or len(cells) > layout.numeric[-1] or layout.keys:
                if block is None:
                    block, header = Block(number, header), []
                    blocks.append(block)
                block.rows.append(row)
                block.units.update(units)
                if layout.keys or layout.labels:
                    block.beside.append(cells)
                continue
        elif isinstance(row, str) and parse_cell(next(filter(None, cells)), dialect.decimal):
            # It opens with a number, as a row does.
            like_a_row = len(filled) == width and "." in line.replace(dialect.decimal, ".")
            if block and (like_a_row or len(block.rows) > 2):
                raise FileFormatError(
                    f"line {number}: {row[:40]!r} does not fit the table of numbers around it"
                )
            if like_a_row:
                warn(f"line {number} is left out, since {row[:40]!r} does not fit the table")
        block = None
        header.append(line)
    if not blocks:
        raise FileFormatError(
            f"it holds no table of numbers; see {option('delimiter')} and {option('decimal')}"
        )
    blocks[0].footer = header[-_COMPARED:]
    return blocks
