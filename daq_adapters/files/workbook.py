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
_UNCOMPUTED = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.16e}"  # With an exponent, its point cannot pass for a mark of thousands.
    return "" if value is None else re.sub(r"\s", " ", str(value))


def read_sheets(path: Path) -> dict[str, str]:
    """Tab-separated text by the sheet's name."""
    with zipfile.ZipFile(path) as archive:
        check_archive(archive, _MAX_XML_BYTES)
        for name in archive.namelist():
            # A formula that gives empty text is stored in the same way, but marked as text.
            xml = re.sub(rb't="str"><f[^<]*</f>', b"", archive.read(name)) if "worksheets/" in name else b""
            if _UNCOMPUTED.search(xml):
                raise FileFormatError("its formulas have never been computed; open it in Excel and save it")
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
