"""The .npz file of `reconstruct --out`: one row for each shot, readable with NumPy alone."""

from __future__ import annotations

import itertools
import math
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from streamqt.archive import write_archive
from streamqt.errors import InputError
from streamqt.records.paths import archive_kind

FORMAT_VERSION = 1
_NOT_COLUMNS = ("parameters", "pinned", "warnings", "notes", "plot")


def check_replaceable(path: Path) -> None:
    """Refuse to write over anything but an earlier result: a slip of the shell must not cost a record."""
    if path.suffix.lower() != ".npz":
        raise InputError(f"--out {path}: the result is a NumPy archive, so its name must end in .npz")
    if zipfile.is_zipfile(path) and archive_kind(path) != "result":
        raise InputError(f"--out {path} exists and is not a result of reconstruct: give another name")


def write_results(
    path: Path,
    header: Mapping[str, Any],
    shots: Sequence[dict[str, Any]],
    failures: Sequence[tuple[str, str]],
) -> Path:
    """Returns where they went: beside `path` if that is locked, as Windows locks any file that is open."""
    arrays = {key: np.array([shot[key] for shot in shots]) for key in shots[0] if key not in _NOT_COLUMNS}
    for key in ("warnings", "notes"):
        arrays[key] = np.array(["\n".join(shot[key]) for shot in shots])
    for name in dict.fromkeys(name for shot in shots for name in shot.get("parameters", ())):
        for suffix, part in (("", "value"), ("_stderr", "stderr")):
            column = [shot["parameters"].get(name, {}).get(part, math.nan) for shot in shots]
            arrays[f"refit_{name}{suffix}"] = np.array(column)
    if "pinned" in shots[0]:
        arrays["refit_pinned"] = np.array([" ".join(shot["pinned"]) for shot in shots])
    arrays["failed_path"] = np.array([file for file, _ in failures], dtype=str)
    arrays["failed_reason"] = np.array([reason for _, reason in failures], dtype=str)
    try:
        write_archive(path, "result", FORMAT_VERSION, header, arrays)
    except PermissionError:
        if not path.exists():
            raise
        names = (path.with_suffix(f".{number}.npz") for number in itertools.count(2))
        path = next(name for name in names if not name.exists())
        write_archive(path, "result", FORMAT_VERSION, header, arrays)
    return path
