"""Telling a file's format by its content, and the one wording of a file that cannot be read."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from daq_adapters.errors import AdapterError, FileFormatError, MissingExtraError
from daq_adapters.files import containers
from daq_adapters.files.hdf5 import open_hdf5
from daq_adapters.files.matlab import open_matlab
from daq_adapters.files.tree import Node

_HDF5 = b"\x89HDF\r\n\x1a\n"


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Name the file in whatever is found wrong with it."""
    try:
        # Damaged numbers may overflow on the way; they end as NaN or in a refusal.
        with np.errstate(all="ignore"):
            yield
    except MissingExtraError:
        raise
    except AdapterError as error:
        raise FileFormatError(f"{os.fspath(path)}: {error}") from error
    except MemoryError as error:
        raise FileFormatError(f"{os.fspath(path)}: reading it takes more memory than is free") from error


@contextmanager
def parsing(name: str) -> Iterator[None]:
    """Around a library: on a damaged file it may raise anything, from KeyError to struct.error."""
    try:
        yield
    except (AdapterError, MemoryError, Warning):
        raise
    except Exception as error:
        raise FileFormatError(f"it cannot be read as {name}: {str(error) or type(error).__name__}") from error


def _container(path: Path) -> tuple[str, Callable[[Path], Node]] | None:
    with path.open("rb") as file:
        head = file.read(2056)
    if not head:
        raise FileFormatError("it is empty")
    if any(head[offset:].startswith(_HDF5) for offset in (0, 512, 1024, 2048)):
        return "HDF5", open_hdf5
    if head.startswith(b"\x93NUMPY"):
        return "NumPy", containers.open_npy
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "NumPy", containers.open_npz
    if head.startswith(b"TDSm"):
        return "TDMS", containers.open_tdms
    if head.startswith(b"TDSh"):
        raise FileFormatError("it is the index of a TDMS file; give the .tdms file itself")
    # Level 4 files, which PicoScope writes, have no signature.
    if (head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI")) or (
        path.suffix.lower() == ".mat" and b"\0" in head
    ):
        return "MATLAB", open_matlab
    return None


def open_tree(path: Path) -> Node | None:
    """The variables of a binary file; None for any other file."""
    if (container := _container(path)) is None:
        return None
    name, opener = container
    with parsing(name):
        return opener(path)
