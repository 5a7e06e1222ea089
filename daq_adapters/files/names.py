"""Which files are records, and in what order they were taken."""

from __future__ import annotations

import os
import re

# What to pick out of a folder. A file that is named outright is read by its content, whatever its suffix.
SUFFIXES = frozenset(
    {".asc", ".csv", ".dat", ".h5", ".hdf", ".hdf5", ".lvm", ".mat", ".npy", ".npz", ".tdms", ".tsv", ".txt"}
)


def natural_order(name: str | os.PathLike[str]) -> list[str | int]:
    """A sort key that puts shot2 before shot10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", os.fspath(name)))]
