"""A table of files: a row for each shot, with its tags, target, plan and prepared state.

It is a lab's own list, typed into a spreadsheet or written by a script, so little is assumed of its form.
"""

from __future__ import annotations

import csv
import io
import math
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from daq_adapters.files.formats import load, reading
from daq_adapters.files.numbers import leading_number
from daq_adapters.files.options import ReadOptions
from streamqt.errors import InputError, naming
from streamqt.records.aligner import Shot
from streamqt.records.metadata import Metadata, beside
from streamqt.records.paths import record_paths
from streamqt.tags import FORMULA, Tag, checked_tags

_FILE = re.compile(r"(?:(?:shot|data|record)[ _]?)?(?:file[ _]?(?:name|path)?|path)s?|records?")
_OWN = ("file", "segment", "target", "plan", "prepared")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_TITLE_LINES = 200
# What spreadsheets and scripts write in place of a value.
_NOTHING = re.compile(r"|nan|n/?a|null|-|#n/?[av]|#[a-z/0]+[!?]", re.I)

# The metadata of a file's shots by segment, or under None if it is that of them all.
Segments = dict[int | None, Metadata]


class Row(NamedTuple):
    """where: its place in the table, for errors."""

    where: str
    cells: dict[str, Any]


def _heading(text: Any) -> Any:
    if not isinstance(text, str):
        return text
    name = " ".join(text.split())
    return "file" if _FILE.fullmatch(name.lower()) else name.lower() if name.lower() in _OWN else name


def _is_comment(cell: str) -> bool:
    return cell.startswith(("#", "```")) and not _NOTHING.fullmatch(cell)


def _lines(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """(line number, cells), from the headings on."""
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    lines = [
        (reader.line_num, [cell.strip() for cell in line]) for line in reader if any(map(str.strip, line))
    ]
    named = [[_heading(cell) for cell in (cells[0].lstrip("#% "), *cells[1:])] for _, cells in lines]
    # A title may be "Files" too, but it is narrower.
    widths = [sum(map(bool, names)) * ("file" in names) for names in named[:_TITLE_LINES]]
    if not any(widths):
        return []
    top = widths.index(max(widths))
    rest = zip(lines[top:], named[top:], strict=True)
    return [
        (0, named[top]),
        *(line for line, names in rest if names != named[top] and not _is_comment(line[1][0])),
    ]


def _decimal_mark(cells: list[str]) -> str:
    """The one mark that the numbers agree on. Only 1,250 and its like could be read in two ways."""
    numbers = [
        cell for cell in cells if re.fullmatch(r"[-+−]?\d*(?:[.,]\d{3})*[.,]\d+(?:[eE][-+]?\d+)?", cell)
    ]
    unclear = [cell for cell in numbers if _THOUSANDS.fullmatch(cell)]
    clear = {re.findall("[.,]", cell)[-1] for cell in set(numbers) - {*unclear}}
    doubtful = [cell for cell in unclear if len(clear) > 1 or (not clear and "," in cell)]
    if doubtful:
        raise InputError(f"the mark in {doubtful[0]!r} could set off decimals or thousands: write it plainly")
    return "".join(sorted(clear, reverse=True)) or "."


def _tag(text: str, mark: str) -> Tag:
    text = " ".join(text.split())  # Spaces that look alike must not split a group.
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if re.fullmatch(r"[-+]?(?:0|[1-9]\d{0,17})", text):
        return int(text)
    number, rest = leading_number(text, mark) or (math.nan, text)
    # A serial number such as 007 is text, and so is one too long for a float to hold.
    if rest or not math.isfinite(number) or text.isdecimal() or re.fullmatch(r"\d+[dD]\d+", text):
        return text[1:] if text.startswith("'") and text[1:].lstrip().startswith(FORMULA) else text
    return number


def typed_tags(words: list[str]) -> dict[str, Tag]:
    """The tags of some NAME=VALUE."""
    if bad := [word for word in words if "=" not in word]:
        raise InputError(f"a tag must be NAME=VALUE, such as pulse_us=2.5, got {bad[0]!r:.80}")
    pairs = [word.partition("=")[::2] for word in words]
    mark = _decimal_mark([value for _, value in pairs])
    return checked_tags({name: _tag(value, mark) for name, value in pairs})


def _file_rows(path: Path) -> list[Row]:
    with reading(path):
        sheets = load(path, ReadOptions())
    if not isinstance(sheets, dict):
        raise InputError(f"{path} is not a table: give a CSV file or an Excel workbook")
    found = []
    for text in sheets.values():
        try:
            ways = [(lines, mark) for mark in "\t;,|" if (lines := _lines(text, mark))]
            ways = ways or [(lines, " ") for lines in [_lines(text, " ")] if lines]
        except csv.Error as error:
            raise InputError(f"{path} is not a table: {error}") from None
        found += [max(ways, key=lambda way: len(way[0][0][1]))] if ways else []
    if len(found) != 1:
        fault = "more than one sheet has" if found else "no row has"
        raise InputError(f"{path}: {fault} the heading 'file', under which a table lists its records")
    ((_, headings), *lines), delimiter = found[0]
    if twice := [name for name in headings if name and headings.count(name) > 1]:
        raise InputError(f"{path} has two columns for {twice[0]!r}")
    rows, width = [], max(index for index, name in enumerate(headings) if name) + 1
    for number, cells in lines:
        if any(cells[width:]) or (delimiter == " " and len(cells) < width):
            raise InputError(f"{path}, line {number}: it has {len(cells)} cells under {width} headings")
        given = zip(headings, cells, strict=False)
        rows.append(
            Row(f"{path}, line {number}", {k: x for k, x in given if k and not _NOTHING.fullmatch(x)})
        )
    if rows and "file" not in rows[0].cells and not re.search(r"\d", "".join(rows[0].cells.values())):
        del rows[0]  # It gives the units.
    texts = [(row, name) for _, row in rows for name in row if name == "segment" or name not in _OWN]
    with naming(path):
        mark = _decimal_mark([row[name] for row, name in texts])
    for row, name in texts:
        row[name] = _tag(row[name], mark)
    return rows


def _given_rows(table: Any) -> list[Row]:
    """Rows that are mappings, or a mapping of columns, such as a DataFrame."""
    if hasattr(table, "keys"):
        columns = {name: table[name] for name in table}
        sizes = {len(c) if hasattr(c, "__len__") and not isinstance(c, str) else -1 for c in columns.values()}
        if len(sizes) > 1 or -1 in sizes:
            raise InputError("the table's columns must be lists of one length, with an entry for each shot")
        table = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    rows = list(table) if isinstance(table, Iterable) else [table]
    if not all(isinstance(row, Mapping) for row in rows):
        raise InputError("table must be a file's name, a mapping of columns, or a mapping for each row")

    def given(value: Any) -> bool:
        return value is not None and not (isinstance(value, float) and math.isnan(value))

    each = ({_heading(name): value for name, value in row.items() if given(value)} for row in rows)
    return [Row(f"row {number} of the table", cells) for number, cells in enumerate(each, 1)]


def _metadata(row: Row, folder: Path) -> Metadata:
    cells = row.cells
    with naming(row.where):
        tags = checked_tags({name: value for name, value in cells.items() if name not in _OWN})
    target, prepared = (beside(cells.get(name), folder) for name in ("target", "prepared"))
    return Metadata(tags, target, cells.get("plan"), prepared)


def row_metadata(table: Any, shots: int) -> list[Metadata]:
    """For records in memory: the table has a row for each, in their order."""
    if isinstance(table, str | os.PathLike):
        raise InputError(f"{table} lists files, but these records are arrays: give the table as a dict")
    if len(rows := _given_rows(table)) != shots:
        raise InputError(f"the table has {len(rows)} rows, for {shots} shots")
    return [_metadata(row, Path()) for row in rows]


def read_table(table: Any, files: Iterable[Path] = ()) -> dict[Path, Segments]:
    """The files that a table lists, in its order, each with the metadata of its shots.

    table: a CSV or .xlsx file, in which paths count from its own folder; or rows or columns in memory. The
        columns are `file` (or a folder or a pattern), and optionally `segment`, `target`, `plan` and
        `prepared`. Every other is a tag.
    files: take only these. Rows in memory then need no `file`, if there is one for each.

    >>> read_table({"file": ["a.csv"], "pulse_us": [2.5], "target": ["cat"]})[Path("a.csv")]
    {None: Metadata(tags={'pulse_us': 2.5}, target='cat', plan=None, prepared=None)}
    """
    files, saved = list(files), isinstance(table, str | os.PathLike)
    rows, folder = (_file_rows(Path(table)), Path(table).parent) if saved else (_given_rows(table), Path())
    if not rows:
        raise InputError(f"{table if saved else 'the table'} lists no record")
    if not saved and len(files) == len(rows) and not any("file" in row.cells for row in rows):
        rows = [Row(where, {**cells, "file": file}) for (where, cells), file in zip(rows, files, strict=True)]
    listed: dict[Path, tuple[Path, Segments]] = {}
    for row in rows:
        name, segment, metadata = row.cells.get("file"), row.cells.get("segment"), _metadata(row, folder)
        if not isinstance(name, str | os.PathLike):
            raise InputError(f"{row.where}: it names no file")
        if segment is not None and not re.fullmatch(r"\d+(\.0)?", str(segment)):
            raise InputError(f"{row.where}: segment must be a whole number from 0, got {segment!r:.60}")
        segment = None if segment is None else int(float(segment))
        for path in record_paths([str(folder / os.fspath(name).replace("\\", "/"))], skip=[table] * saved):
            segments = listed.setdefault(path.resolve(), (path, {}))[1]
            # A shot that counted twice would make the errors of a mean too small.
            if segments and (segment is None or {segment, None} & segments.keys()):
                raise InputError(f"{row.where}: {path} is listed twice; a `segment` column tells shots apart")
            if any(other.plan != metadata.plan for other in segments.values()):
                raise InputError(f"{row.where}: the shots of one file must have one plan")
            segments[segment] = metadata
    if unlisted := [file for file in files if file.resolve() not in listed]:
        raise InputError(f"the table has no row for {unlisted[0]}")
    return {file: listed[file.resolve()][1] for file in files} or dict(listed.values())


def listed_files(files: list[Path], table: Any) -> list[tuple[Path, Segments]]:
    """These files, or else the table's, each with what any table says of it."""
    if table is None:
        return [(file, {None: Metadata()}) for file in files]
    return list(read_table(table, files).items())


def listed(shots: list[Shot], segments: Segments) -> list[tuple[Shot, Metadata]]:
    """Those of a file's shots that a table lists, each with its row."""
    if None in segments:
        return [(shot, segments[None]) for shot in shots]
    if absent := segments.keys() - {shot[0].segment for shot in shots}:
        raise InputError(f"the table lists segment {absent.pop()}, at which no shot of it starts")
    return [(shot, segments[shot[0].segment]) for shot in shots if shot[0].segment in segments]
