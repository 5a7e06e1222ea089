"""Small tables in text, as people type them and as NumPy and MATLAB print them, complex numbers included.

Unlike a record, a state or a list of phases has no missing samples: every row must be whole.
"""

from __future__ import annotations

import re
from contextlib import suppress

import numpy as np

from daq_adapters.errors import FileFormatError
from daq_adapters.files.dialect import Dialect, sniff
from daq_adapters.files.numbers import parse_cell
from daq_adapters.files.options import ReadOptions
from daq_adapters.files.tree import real_if_exact

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_IMAGINARY = rf"{_NUMBER}\*?[ijIJ](?!\w)"
COMPLEX_CELL = re.compile(r"[\d.]\*?[ijIJ](?!\w)")
_WRAPPING = re.compile(r"^\s*(?:\w+\s*=\s*)?(?:(?:np|numpy)\.)?(?:array\(|matrix\()?\s*(?=\[)")


def _number(cell: str, decimal: str) -> complex | None:
    if COMPLEX_CELL.search(cell):
        text = re.sub(r"[\s*]", "", cell.replace(",", ".")).replace("+-", "-")
        with suppress(ValueError):
            return complex(re.sub("[iI]", "j", text))
    parsed = parse_cell(cell, decimal)
    return parsed[0] if parsed and not parsed[1] else None


def _close_up(text: str) -> str:
    """Take the spaces out of MATLAB's "1 + 2i" and NumPy's "1. +2.j"."""
    text = re.sub(rf"(?<=[\d.]) *([-+]) +(?={_IMAGINARY})", r"\1", text)
    joined = re.sub(rf"(?<=[\d.]) +(?=[-+]{_IMAGINARY})", "", text)
    # "0 -1j" may also be two entries. It is one where every entry then has both parts, as NumPy prints them.
    cells = re.findall(r"(?<![^\s,;\[(])[-+.\d][^\s,;\[\]()]*", re.sub(r"(?m)^\s*[#%].*", "", joined))
    whole = all(re.fullmatch(rf"[-+]?{_NUMBER}[-+]{_IMAGINARY}", cell) for cell in cells)
    return joined if whole and len(cells) > 1 else text


def _unbracket(text: str) -> tuple[list[str], int] | None:
    """The rows of a bracketed literal, and how many matrices they make up if it is a stack."""
    text = re.sub(r"(?m)^\s*[#%].*", "", text)
    if not (opening := _WRAPPING.match(text)) or not re.match(r"[\[\s]+[-+(.\d]", text[opening.end() :]):
        return None
    body = text[opening.end() : text.rfind("]") + 1]
    if "..." in body or body.count("[") != body.count("]"):
        raise FileFormatError("the printed array is shortened or cut off; save it whole, as with numpy.save")
    if text[text.rfind("]") + 1 :].lstrip(".").startswith(("'", "T", "*", "/")):
        raise FileFormatError("it holds an expression; write out the numbers themselves")
    depth = body[: len(body) - len(body.lstrip("[ \t\n"))].count("[")
    if depth > 3:
        raise FileFormatError("it has more than three levels of brackets")
    # NumPy wraps a long row over lines, where MATLAB starts a new row with each.
    rows = re.findall(r"\[([^\[\]]*)\]", body)
    if depth == 1 and len(rows) == 1:
        rows = [row for row in re.split(r"[;\n]", rows[0]) if row.strip()]
        if ";" not in body and len({len(row.replace(",", " ").split()) for row in rows}) > 1:
            rows = [" ".join(rows)]
    stacked = len(re.findall(r"\]\s*,?\s*\]", re.sub(r"\]\s*,?\s*$", "", body))) if depth == 3 else 0
    return [re.sub(r"[,\s]+", " ", row) for row in rows], stacked


def _undisplay(lines: list[str]) -> tuple[list[str], float]:
    """MATLAB's display without its common factor, and with its "Columns 1 through 4" blocks side by side."""
    factor = 1.0
    blocks: list[list[str]] = [[]]
    for line in lines:
        if match := re.fullmatch(rf"\s*({_NUMBER}) \*\s*", line):
            factor = float(match[1])
        elif re.fullmatch(r"\s*Columns? \d+(?: (?:through|and) \d+)?:?\s*", line):
            blocks.append([])
        elif line.strip() or len(blocks) == 1:
            blocks[-1].append(line)
    if len({len(block) for block in blocks[1:]}) > 1:
        raise FileFormatError("its blocks of columns differ in length")
    return blocks[0] + [" ".join(parts) for parts in zip(*blocks[1:], strict=True)], factor


def _dialect(lines: list[str], options: ReadOptions) -> Dialect:
    body = [line for line in lines if line.strip() and not line.lstrip().startswith(("#", "%"))]
    if not body:
        raise FileFormatError("it holds no numbers")
    if not any(map(COMPLEX_CELL.search, body)):
        # Rows of 0 and 1, as in a Pauli matrix, are no decimal fractions.
        bits = all(re.fullmatch(r"\s*-?[01],-?[01]\s*", line) for line in body)
        return Dialect(",", ".") if bits else sniff(body, options)
    delimiter = options.delimiter or next((mark for mark in "\t;," if mark in body[-1].strip()), " ")
    return Dialect(delimiter, options.decimal or ("." if delimiter == "," else ".,"))


def read_table(lines: list[str], options: ReadOptions) -> tuple[list[str], np.ndarray]:
    """The headings, if it has any, and the numbers of a table. An empty cell is NaN."""
    text = _close_up("\n".join(lines).replace("−", "-"))
    literal = _unbracket(text)
    lines, factor = (literal[0], 1.0) if literal else _undisplay(text.split("\n"))
    dialect = Dialect(" ", ".") if literal else _dialect(lines, options)
    above: list[str] = []
    rows: list[list[complex]] = []
    for count, line in enumerate(lines, 1):
        cells = dialect.split(line)
        if not any(cells):
            continue
        row = [_number(cell, dialect.decimal) if cell else np.nan for cell in cells]
        if not rows and len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]:
            above.append(line)  # pandas numbers columns that have no names
        elif None not in row:
            rows.append([number for number in row if number is not None])
        elif line.lstrip().startswith(("#", "%")) or not (rows or re.match(r'[\s"(]*[-+]?\.?\d', line)):
            above += [] if rows else [line.lstrip("#% ")]
        else:
            raise FileFormatError(f"line {count}: {cells[row.index(None)][:40]!r} is not a number")
    if not rows:
        raise FileFormatError("it holds no numbers")
    if len(widths := {len(row) for row in rows}) > 1:
        raise FileFormatError(f"its rows have from {min(widths)} to {max(widths)} entries")
    table = real_if_exact(np.array(rows, dtype=complex)) * factor
    while table.shape[1] > 1 and np.isnan(table[:, -1]).all():
        table = table[:, :-1]  # a delimiter at the end of each line
    if literal and literal[1]:
        return [], table.reshape(literal[1], -1, table.shape[1])
    splits = (
        Dialect(mark, ".").split(line.rstrip(",;"))
        for line in above[-1:]
        for mark in dialect.delimiter + ",\t "
    )
    headings = next((cells for cells in splits if len(cells) == table.shape[1]), [])
    return ([] if "=" in "".join(headings) else headings), table
