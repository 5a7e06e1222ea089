"""How a text file is written: its delimiter and decimal mark."""

from __future__ import annotations

import csv
import re
from dataclasses import dataclass
from itertools import pairwise

from daq_adapters.errors import FileFormatError
from daq_adapters.files.numbers import parse_cell
from daq_adapters.files.options import ReadOptions, option

_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:{mark}\d{{3}})+"


@dataclass(frozen=True)
class Dialect:
    delimiter: str  # " " stands for any run of white space
    decimal: str  # ".," where a spreadsheet has converted only some of the cells

    def split(self, line: str) -> list[str]:
        if self.delimiter == " " and '"' not in line:
            return line.split()
        if '"' in line:
            text = line.strip().replace("\t", " ") if self.delimiter == " " else line
            try:
                cells = next(csv.reader([text], delimiter=self.delimiter, skipinitialspace=True))
                return [cell.strip() for cell in cells]
            except csv.Error:
                pass
        return [cell.strip() for cell in line.split(self.delimiter)]


def _sample(lines: list[str]) -> list[str]:
    """Lines from all through the file that are likely to be data."""
    spread = lines[:: max(1, len(lines) // 30)] + lines[-12:]
    numeric = [line for line in spread if re.search(r"\d", line) and not line.lstrip().startswith(("#", "%"))]
    plain = [line for line in numeric if not re.search(r"[^\W\deE]|:", line)]
    return plain if len(plain) > 1 else numeric


def _digits_read(dialect: Dialect, sample: list[str]) -> int:
    cells = (cell for line in sample for cell in dialect.split(line)[:40])
    return sum(len(re.findall(r"\d", cell)) for cell in cells if parse_cell(cell, dialect.decimal))


def _one_comma(sample: list[str], lines: list[str]) -> Dialect:
    """Lines such as 12,345: one number with a decimal comma, or two whole numbers."""
    pairs = [line.strip().split(",") for line in sample if "," in line]
    if any(left == "-0" or re.match(r"0\d|\d+[eE]", right) for left, right in pairs):
        return Dialect("\t", ",")
    tail = [line.split(",")[0].strip() for line in lines if line.strip()][-4:]
    if all(re.fullmatch(r"-?\d+", cell) for cell in tail):
        steps = {int(after) - int(before) for before, after in pairwise(tail)}
        if len(steps) == 1 and steps.pop() > 0:
            return Dialect(",", ".")
    if any(
        re.fullmatch(r"[^,]*[^\W\d][^,]*,[^,]*[^\W\d][^,]*", line) for line in lines[:50] if len(line) < 200
    ):
        return Dialect(",", ".")
    raise FileFormatError(
        f"{','.join(pairs[0])!r} could be one number with a decimal comma or two columns; "
        f"give {option('decimal')} as ',' or '.'"
    )


def _either_mark(delimiter: str, sample: list[str], lines: list[str]) -> Dialect:
    """Every sampled cell reads under both marks: each mark in it has three digits after it, if it has any.

    The few small numbers that tell decimals from thousands are easily missed, so every line is looked at.
    """
    split = Dialect(delimiter, ".").split
    for mark in ",.":
        grouped = re.compile(_GROUPED.format(mark=re.escape(mark)))
        if model := next((row for row in map(split, sample[::-1]) if any(map(grouped.fullmatch, row))), None):
            break
    else:
        return Dialect(delimiter, ".")
    numeric = [k for k, cell in enumerate(model) if parse_cell(cell, mark)]
    # No count of thousands starts with 0, or has other than three digits after its mark.
    fraction = re.compile(rf"[-+]?(?:0[{mark}]\d+|\d+[{mark}](?:\d\d?|\d{{4,}}))")
    rows = []
    for row in (row for row in map(split, lines) if len(row) > numeric[-1]):
        cells = [row[k] for k in numeric]
        if all(re.fullmatch(r"[-+]?\d[\d.,]*", cell) for cell in cells):
            if any(map(fraction.fullmatch, cells)):
                return Dialect(delimiter, mark)
            rows.append(cells)
    marked = [column for column in zip(*rows, strict=True) if any(map(grouped.fullmatch, column))]
    if mark == ",":
        # Nor does it cross zero without ever falling below 1,000.
        settled = all(all(map(grouped.fullmatch, column)) for column in marked) and any(
            len(column) > 8 and len({cell[0] == "-" for cell in column}) == 2 for column in marked
        )
    else:
        settled = not any(re.fullmatch(r"[-+]?\d{3}", cell) for column in marked for cell in column)
    if not settled:
        raise FileFormatError(
            f"the mark in {next(filter(grouped.fullmatch, model))!r} could set off decimals or "
            f"thousands; give {option('decimal')} as ',' or '.'"
        )
    return Dialect(delimiter, mark)


def sniff(lines: list[str], options: ReadOptions) -> Dialect:
    """The dialect under which most of the file's digits are numbers."""
    sample = _sample(lines)
    head = "\n".join(lines[:12])
    decimal = options.decimal
    if declared := re.search(r"^Decimal_Separator[\t,]([.,])", head, re.M):
        decimal = decimal or declared[1]
    delimiters = [mark for mark in "\t;,|" if any(mark in line for line in sample)]
    # A single column is a table whose delimiter never occurs; its header may still have one.
    unused = [mark for mark in "\t;,|" if mark not in delimiters]
    delimiters += [*sorted(unused, key=lambda mark: -head.count(mark))[:1], " "]
    candidates = [
        Dialect(delimiter, mark)
        for delimiter in options.delimiter or delimiters
        for mark in decimal or (".", ",", ".,")
        if delimiter not in mark or options.delimiter or any('"' in line for line in sample)
    ] or [Dialect("\t", decimal or ".")]
    scores = [_digits_read(dialect, sample) for dialect in candidates]
    tied = [dialect for dialect, score in zip(candidates, scores, strict=True) if score == max(scores)]
    best = tied[0]
    if decimal or max(scores) == 0:
        return best
    if best.delimiter == "," and not any('"' in line for line in sample):
        single = all(re.fullmatch(r"\s*[-+]?\d+(,\d+([eE][-+]?\d+)?)?\s*", line) for line in sample)
        if single and not options.delimiter and any("," in line for line in sample):
            return _one_comma(sample, lines)
        cells = [cell for line in sample for cell in best.split(line)[1:]]
        if not any("." in line for line in sample) and any(re.match(r"0\d+$|0\d+[eE]|-0$", c) for c in cells):
            raise FileFormatError(
                f"in {sample[-1][:60]!r} the comma seems to be both delimiter and decimal mark; export again "
                f"with tabs or semicolons, or give {option('decimal')} as '.' if these are whole numbers"
            )
    if Dialect(best.delimiter, ",") in tied and Dialect(best.delimiter, ".") in tied:
        return _either_mark(best.delimiter, sample, lines)
    return best
