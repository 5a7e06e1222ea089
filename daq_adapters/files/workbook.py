"""Excel workbooks. Each sheet is turned into text, and then read as a CSV export of it would be."""

from __future__ import annotations

import re
import warnings
import zipfile
from contextlib import closing
from pathlib import Path

from daq_adapters.errors import FileFormatError, require
from daq_adapters.files.limits import MAX_TEXT_BYTES, check_archive, check_count

_MAX_XML_BYTES = 64 * 2**20
_MAX_CELLS = 2_000_000
_MAX_SETTINGS = 300_000
_UNCOMPUTED = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.16e}"  # With an exponent, its point cannot pass for a mark of thousands.
    return "" if value is None else re.sub(r"\s", " ", str(value))


def _check(archive: zipfile.ZipFile) -> None:
    """Count a workbook's tags, since the library makes an object of each before anything can be seen."""
    check_archive(archive, _MAX_XML_BYTES)
    cells = settings = 0
    for name in archive.namelist():
        xml = archive.read(name)
        if "worksheets/" in name or "sharedStrings" in name:
            cells += max(xml.count(b"<c"), xml.count(b"<") // 6)
            check_count(cells, "or more cells", _MAX_CELLS)
            # A formula that gives empty text is stored in the same way, but marked as text.
            if _UNCOMPUTED.search(re.sub(rb't="str"><f[^<]*</f>', b"", xml)):
                raise FileFormatError("its formulas have never been computed; open it in Excel and save it")
        elif not re.search(r"calcChain|charts/|media/", name):  # These are not read.
            settings += xml.count(b"<")
            check_count(settings, "or more styles and settings", _MAX_SETTINGS)
    listed = len(re.findall(rb"<(?:\w+:)?sheet\s", archive.read("xl/workbook.xml")))
    if listed > sum("sheet" in name for name in archive.namelist()):
        raise FileFormatError("it lists the same sheet more than once, or one that it lacks")


def read_sheets(path: Path) -> dict[str, str]:
    """Tab-separated text by the sheet's name."""
    with zipfile.ZipFile(path) as archive:
        _check(archive)
    openpyxl = require("openpyxl", "files")
    sheets, cells, size = {}, 0, 0
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some writers state too few rows.
                lines = []
                for row in sheet.iter_rows(values_only=True):
                    cells += len(row) or 1
                    check_count(cells, "or more cells", _MAX_CELLS)
                    size += sum(len(value) for value in row if isinstance(value, str))
                    check_count(size, "or more characters", MAX_TEXT_BYTES // 8)
                    lines.append("\t".join(map(_cell, row)))
                if any(re.search(r"\d", line) for line in lines):
                    sheets[sheet.title] = "\n".join(lines) + "\n"
    if not sheets:
        raise FileFormatError("no sheet holds numbers")
    return sheets
