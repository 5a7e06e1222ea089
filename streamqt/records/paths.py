"""The files that the names on a command line stand for."""

from __future__ import annotations

import glob
import re
import zipfile
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from daq_adapters.files.names import SUFFIXES, is_companion, is_record, natural_order
from streamqt.errors import InputError


def archive_kind(path: Path) -> str:
    """What one of streamqt's own files is, such as "plan" or "result"; empty for any other file."""
    import numpy as np

    if path.suffix.lower() not in (".npz", ".csv"):
        return ""
    try:
        if path.suffix.lower() == ".csv":
            with path.open("rb") as file:
                return "table of results" * bool(
                    re.search(rb"purity_linear.*warnings\s*$", file.readline(2**16))
                )
        with zipfile.ZipFile(path) as archive, archive.open("format.npy") as member:
            kind = str(np.lib.format.read_array(member, allow_pickle=False))
    except Exception:  # Whatever is wrong with a damaged file, its reader reports.
        return ""
    return kind.removeprefix("streamqt-") if kind.startswith("streamqt-") else ""


def is_plan(path: Path) -> bool:
    return path.suffix.lower() == ".toml" or ".py:" in path.name.lower() or archive_kind(path) == "plan"


def check_output(path: Path, option: str, *others: Path | None) -> None:
    """Refuse, before any work, an output that cannot be written or that is one of the other files."""
    if path.is_dir():
        raise InputError(f"{option} {path} is a folder: give a file name")
    if not path.parent.is_dir():
        raise InputError(f"{option} {path}: the folder {path.parent} does not exist")
    for other in filter(None, others):
        if path.resolve() == other.resolve() or (path.exists() and other.exists() and path.samefile(other)):
            raise InputError(f"{option} {path} would overwrite {other}: give another name")


def is_wanted(path: Path, pattern: str | None) -> bool:
    return fnmatchcase(path.name.lower(), pattern.lower()) if pattern else is_record(path)


def record_paths(
    names: Sequence[str], pattern: str | None = None, skip: Iterable[str | Path | None] = ()
) -> list[Path]:
    """Expand folders, and the wildcards that a Windows shell leaves alone. Neither yields `skip`."""
    skipped = {Path(path).resolve() for path in skip if path}
    paths = []
    for name in names:
        if Path(name).is_dir():
            found = [p for p in Path(name).iterdir() if is_wanted(p, pattern) and p.name[0] not in ".~"]
        elif not Path(name).exists() and set(name) & set("*?["):
            found = list(map(Path, glob.glob(name, recursive=True)))
        elif is_plan(Path(name)):
            raise InputError(f"{name} is a plan, which goes before the records")
        elif kind := archive_kind(Path(name)):
            raise InputError(f"{name} is a {kind}, not a record")
        else:
            paths.append(Path(name))
            continue
        found = [p for p in found if p.is_file() and p.resolve() not in skipped]
        found = [p for p in found if not (is_companion(p) or archive_kind(p))]
        if not found:
            searched = pattern or " ".join(sorted(SUFFIXES))
            raise InputError(f"{name}: no record found (a folder is searched for {searched})")
        paths += sorted(found, key=natural_order)
    return paths
