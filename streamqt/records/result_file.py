"""The files that `reconstruct` writes: the .npz of `--out`, readable with NumPy alone, and the CSV table."""

from __future__ import annotations

import csv
import io
import itertools
import math
import zipfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from streamqt.archive import replacing, write_archive
from streamqt.errors import InputError
from streamqt.records.paths import archive_kind
from streamqt.records.result import Figures
from streamqt.records.results import Results, flat
from streamqt.tags import cell

FORMAT_VERSION = 1


def check_replaceable(out: Path | None, table: Path | None) -> None:
    """Refuse to write over anything but an earlier result: a slip of the shell must not cost a record."""
    if out and out.suffix.lower() != ".npz":
        advice = "; --csv writes a table" * (out.suffix.lower() == ".csv")
        raise InputError(f"--out {out}: the result is a NumPy archive, so its name must end in .npz{advice}")
    if out and zipfile.is_zipfile(out) and archive_kind(out) != "result":
        raise InputError(f"--out {out} exists and is not a result of reconstruct: give another name")
    if table and table.suffix.lower() != ".csv":
        raise InputError(f"--csv {table}: its name must end in .csv")
    if table and table.exists() and table.stat().st_size and archive_kind(table) != "table of results":
        raise InputError(f"--csv {table} exists and is not a table of results: give another name")


def saved(path: Path, write: Callable[[Path], None]) -> Path:
    """Returns where it went: beside `path` if that is locked, as Windows locks any file that is open."""
    try:
        write(path)
    except PermissionError:
        if not path.exists():
            raise
        names = (path.with_suffix(f".{number}{path.suffix}") for number in itertools.count(2))
        write(path := next(name for name in names if not name.exists()))
    return path


def _column(values: list[Any]) -> np.ndarray:
    """None stands for what a row lacks."""
    if any(isinstance(value, str) for value in values):
        return np.array(["" if value is None else str(value) for value in values])
    blank = np.full(np.shape(next(value for value in values if value is not None)), math.nan)
    return np.array([blank if value is None else value for value in values])


def _arrays(results: Sequence[Figures], prefix: str = "") -> dict[str, np.ndarray]:
    rows = []
    for each in results:
        whole, row = each.to_dict(), {}
        # Version 1 has names of its own for what was refitted.
        for name, value in flat(each).items():
            if name == "pinned" or name.startswith("parameter_"):
                name = "refit_" + name.removeprefix("parameter_").removesuffix("_value")
            row[name] = value
        row |= {name: value for name, value in whole.items() if isinstance(value, np.ndarray | tuple)}
        rows.append(row | {name: "\n".join(whole[name]) for name in ("warnings", "notes") if name in whole})
    names = dict.fromkeys(name for row in rows for name in row if not name.startswith("fidelity_bound_"))
    # A zip file would take either slash for a folder.
    escapes = str.maketrans({"%": "%25", "/": "%2F", "\\": "%5C"})
    return {prefix + name.translate(escapes): _column([row.get(name) for row in rows]) for name in names}


def write_results(results: Results, failures: Sequence[tuple[str, str]], path: Path) -> None:
    arrays = _arrays(results) | _arrays(results.groups, "group_")
    arrays["failed_path"] = np.array([file for file, _ in failures], dtype=str)
    arrays["failed_reason"] = np.array([reason for _, reason in failures], dtype=str)
    write_archive(path, "result", FORMAT_VERSION, results.provenance | {"methods": results.methods}, arrays)


def write_table(rows: Sequence[Mapping[str, Any]], path: Path) -> None:
    names: list[str] = []
    for columns in dict.fromkeys(tuple(row) for row in rows):
        # A column that earlier rows lacked goes beside its neighbour.
        for before, name in zip((None, *columns), columns, strict=False):
            if name not in names:
                names.insert(0 if before is None else names.index(before) + 1, name)
    csv.writer(text := io.StringIO()).writerows([names, *([cell(row.get(n)) for n in names] for row in rows)])
    with replacing(path) as file:
        file.write(text.getvalue().encode(errors="backslashreplace"))
