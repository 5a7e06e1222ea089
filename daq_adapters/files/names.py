"""Names: which files are records, in what order they were taken, and channels that share a name."""

from __future__ import annotations

import os
import re
from collections import Counter
from pathlib import Path

# What to pick out of a folder. A file that is named outright is read by its content, whatever its suffix.
_EXPORTS = (
    ".asc",
    ".csv",
    ".dat",
    ".h5",
    ".hdf",
    ".hdf5",
    ".lvm",
    ".mat",
    ".npy",
    ".npz",
    ".tdms",
    ".tsv",
    ".txt",
)
_NATIVE = (".bin", ".ibw", ".isf", ".itx", ".trc", ".wav", ".wfm", ".xlsx")
SUFFIXES = frozenset(_EXPORTS + _NATIVE)


def is_record(path: Path) -> bool:
    """Whether to pick a file out of a folder. A shot saved as both shot.wfm and shot.csv is one."""
    if path.suffix.lower() not in _NATIVE:
        return path.suffix.lower() in _EXPORTS
    # A .txt file of the same name is more often a list of the scope's settings.
    twins = (path.with_suffix(suffix) for suffix in (".csv", ".CSV", ".h5", ".mat", ".npy", ".npz"))
    return not any(twin.is_file() for twin in twins)


def companion(path: Path) -> Path | None:
    """The samples that belong to a Rohde & Schwarz header: shot.Wfm.bin for shot.bin."""
    samples = path.with_name(f"{path.stem}.Wfm.bin")
    return samples if path.suffix.lower() == ".bin" and samples.is_file() else None


def is_companion(path: Path) -> bool:
    """Whether a file is read through another, and is no record of its own."""
    return path.name.lower().endswith(".wfm.bin")


def distinct(names: list[str]) -> list[str]:
    """Names with ":1", ":2" and so on added to those that repeat."""
    total, seen = Counter(names), Counter[str]()
    numbered = []
    for name in names:
        seen[name] += 1
        numbered.append(f"{name}:{seen[name]}" if total[name] > 1 else name)
    return numbered


def natural_order(name: str | os.PathLike[str]) -> list[str | int]:
    """A sort key that puts shot2 before shot10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", os.fspath(name)))]
