"""Names: which files are records, in what order they were taken, and channels that share a name."""

from __future__ import annotations

import os
import re
from collections import Counter
from pathlib import Path

# What to pick out of a folder. A file that is named outright is read by its content, whatever its suffix.
_ENDINGS = "asc bin csv dat h5 hdf hdf5 ibw isf itx lvm mat npy npz tdms trc tsv txt wav wfm xlsx"
SUFFIXES = frozenset(f".{ending}" for ending in _ENDINGS.split())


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
