"""`read_array`: states, observables, stacks of operators and lists of phases, from files."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from daq_adapters.errors import FileFormatError
from daq_adapters.files.blocks import Block, Layout, find_blocks, find_layout
from daq_adapters.files.dialect import Dialect, sniff
from daq_adapters.files.formats import load, reading
from daq_adapters.files.header import heading_rows
from daq_adapters.files.header_units import mentioned
from daq_adapters.files.names import distinct
from daq_adapters.files.numbers import parse_cell
from daq_adapters.files.options import ReadOptions, warn
from daq_adapters.files.printed import close_up, unbracket, undisplay
from daq_adapters.files.text import table_lines
from daq_adapters.files.tree import Node, as_numbers, real_if_exact
from daq_adapters.files.units import radians_per, split_heading

# What was meant for a number, though it is none: "1/2", "-pi", "sqrt(2)", "0.5x". A date or a time is not.
_MISTYPED = re.compile(
    r"(?i)(?!\d+([-/.:])\w+\1\d\d)[-+(]*(?:\.?\d|√|π|pi\b|sqrt\(|exp\()(?:\S|\s*[-+*/]\s+)*+"
)


class _Contents(NamedTuple):
    arrays: dict[str, np.ndarray]  # by variable or heading
    table: np.ndarray | None = None  # all the numbers, if the file is one table
    columns: Sequence[np.ndarray] = ()  # of that table, as a spreadsheet counts them


def _variables(group: Node, path: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for node in group.children:
        name, array = path + node.name, np.asarray(node.value)
        if array.dtype.names:
            fields = [Node(field, array[field]) for field in array.dtype.names]
            yield from _variables(Node(name, children=fields), name and name + "/")
        elif array.dtype.kind in "biufc" and array.size:
            yield name, np.atleast_1d(as_numbers(array).squeeze())
        inner = dict(_variables(node, name + "/"))
        # A MATLAB cell array of like matrices is a stack of them.
        cells = [f"{name}/{node.name}{k}" for k in range(1, len(node.children) + 1)]
        if inner and list(inner) == cells and len({array.shape for array in inner.values()}) == 1:
            yield name, np.atleast_1d(np.array(list(inner.values())).squeeze())
        else:
            yield from inner.items()


def _filled(column: np.ndarray) -> np.ndarray:
    """A column without the empty cells below its end."""
    return column[: np.flatnonzero(~np.isnan(column)).max(initial=-1) + 1]


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "//", "!"))


def _one_block(lines: list[str], dialect: Dialect, layout: Layout) -> Block:
    """The table's rows. A record can spare a row, but here every later entry would move up by one."""
    first, *later = find_blocks(lines, dialect, layout)
    between = [line for block in later for line in block.header if line not in first.header]
    for line in first.header + between + first.footer:
        cells = [
            cell for k, cell in enumerate(dialect.split(line)) if k in layout.numeric and cell.strip("-")
        ]
        words = [cell for cell in cells if not parse_cell(cell, dialect.decimal)]
        like_a_row = (
            len(cells) == len(layout.numeric) > len(words) and line in first.header[-1:] + first.footer
        )
        opening = next(filter(None, dialect.split(line)))
        if not _is_comment(line) and (line in between or like_a_row or _MISTYPED.fullmatch(opening)):
            fault = f"{words[0][:40]!r} is not a number" if words else "it does not fit the rows around it"
            raise FileFormatError(
                f"line {lines.index(line) + 1}: {fault}; if it is a remark, put # before it"
            )
    first.rows += [row for block in later for row in block.rows]
    first.beside += [row for block in later for row in block.beside]
    for k, cell in ((k, cell) for row in first.beside for k, cell in enumerate(row) if k in layout.labels):
        if k > layout.numeric[0] and _MISTYPED.fullmatch(cell):
            warn(f"column {k + 1}, which holds {cell[:40]!r}, is not numbers and is left out")
            break
    return first


def _headings(block: Block, dialect: Dialect, layout: Layout) -> list[str]:
    """The heading of each of the file's columns, with its unit, also where no numbers stand under it."""
    names, units = heading_rows(block, dialect, layout)
    width = layout.numeric[-1] + 1
    rows = (dialect.split(line.lstrip("#% ")) for line in block.header)
    aligned = (row for row in rows if len(row) >= width and [row[k] for k in layout.numeric] == names)
    headings = next(aligned, [""] * width)
    for n, k in enumerate(layout.numeric):
        unit = block.units.get(k) or "".join(units[n : n + 1]).strip("()[] -")
        name = "".join(names[n : n + 1])
        if unit and not name.lower().rstrip(")]").endswith((f"({unit}", f"[{unit}", f"_{unit}")):
            name = f"{split_heading(name)[0]} ({unit})".lstrip()
        headings[k] = name
    if not any(radians_per(word) for heading in headings for word in re.split(r"[\s_(\[/]", heading)):
        for line in block.header:
            if word := mentioned(line.replace("°", " deg "), radians_per):
                warn(f"{line[:60]!r} mentions {word}, but only a unit in a heading or a row of units counts")
    return headings


def _table(text: str) -> _Contents:
    """A text's numbers, and its columns by heading if it has headings. An empty cell is NaN."""
    text = close_up(text.replace("−", "-"))
    literal = unbracket(text)
    lines, factor = (literal[0], 1.0) if literal else undisplay(table_lines(text)[0])
    body = [line for line in lines if re.search(r"\d", line) and not _is_comment(line)]
    if not body:
        raise FileFormatError("it holds no numbers")
    if literal:
        dialect = Dialect(" ", ".")
    elif all(re.fullmatch(r"\s*-?[01],-?[01]\s*", line) for line in body):
        dialect = Dialect(",", ".")  # Rows of 0 and 1, as in a Pauli matrix, are no decimal fractions.
    else:
        dialect = sniff([line for line in lines if not _is_comment(line)], ReadOptions())
    # pandas writes its index first, under no heading, and numbers the columns that have no names.
    top = dialect.split(body[0])
    numbered = len(top) > 1 and top == ["", *map(str, range(len(top) - 1))]
    if numbered:
        lines[lines.index(body[0])] = ""
    layout = find_layout(lines, dialect, least=1)
    block = _one_block(lines, dialect, layout)
    table = real_if_exact(np.array(block.rows)) * factor
    if literal and literal[1]:
        stack = table.reshape(literal[1], -1, table.shape[1])
        return _Contents({"": np.atleast_1d(stack.squeeze())})
    headings = top if numbered else _headings(block, dialect, layout)
    filled = dict(zip(layout.numeric, map(_filled, table.T), strict=True))
    columns = [real_if_exact(filled.get(k, np.empty(0))) for k in range(len(headings))]
    if any(headings):
        indexed = headings[0] == "" and np.array_equal(columns[0], np.arange(len(table)))
        whole = np.atleast_1d(table[:, int(indexed) :].squeeze())
        return _Contents(dict(zip(distinct(headings), columns, strict=True)), whole, columns)
    whole = np.atleast_1d(table.squeeze())
    return _Contents({"": whole}, whole, columns if len(table) > 1 else [whole])


def _contents(path: Path) -> _Contents:
    contents = load(path, ReadOptions())
    if isinstance(contents, Node):
        found = list(_variables(contents))
        if not found:
            raise FileFormatError("it holds no array of numbers")
        names, arrays = zip(*found, strict=True)
        return _Contents(dict(zip(distinct(list(names)), arrays, strict=True)))
    if len(contents) == 1:
        return _table(contents.popitem()[1])
    return _Contents({name: _choose(_table(text), None) for name, text in contents.items()})


def _choose(contents: _Contents, name: str | int | None) -> np.ndarray:
    arrays, whole, columns = contents
    large = [array for array in arrays.values() if array.size > 1] or list(arrays.values())
    if whole is None and len(large) == 1:
        whole = large[0]
        columns = list(whole.reshape(len(whole), -1).T) if whole.ndim <= 2 else []
    listed = ", ".join(f"{key or 'one array'} {array.shape}" for key, array in list(arrays.items())[:12])
    if name is None:
        if whole is None:
            raise FileFormatError(f"it holds {listed}; name one of them")
        return whole
    wanted = str(name).replace(".", "/").lower()
    named = [array for key, array in arrays.items() if key == name] or [
        array
        for key, array in arrays.items()
        if wanted in (key.lower(), key.rpartition("/")[2].lower(), split_heading(key)[0].lower())
    ]
    if not named and wanted.isdecimal() and 1 <= int(wanted) <= len(columns):
        named = [_filled(columns[int(wanted) - 1])]
    if len(named) != 1:
        raise FileFormatError(
            f"it has {'more than one' if named else 'no'} variable or column {name!r}: it holds {listed}"
        )
    if not named[0].size:
        raise FileFormatError(f"its column {name!r} is empty, or holds no numbers")
    return named[0]


def read_array(path: str | os.PathLike[str], name: str | int | None = None) -> np.ndarray:
    """One array of a NumPy, MATLAB, HDF5, Excel or text file, as float64 or complex128, squeezed.

    name: a variable ("psi", "run.psi"), a column's heading, or a column's number from 1. Without it the file
    must hold one array, apart from single numbers; of a text file, that is the whole table.

    Indices are in the order that the writing program shows, so MATLAB's (d, d, N) stays (d, d, N). Text may
    hold complex numbers as NumPy or MATLAB print them. Nothing is unpickled or evaluated.
    """
    with reading(path):
        return _choose(_contents(Path(path)), name)


def read_arrays(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """Every array that `read_array` could give, by variable or heading. One with no name is under "".

    A row of units joins the headings, as in "phase (deg)". A column that holds no numbers is an empty array.
    """
    with reading(path):
        return _contents(Path(path)).arrays
