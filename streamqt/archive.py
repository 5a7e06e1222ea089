"""Versioned .npz files: named arrays beside a JSON header, read without pickle."""

from __future__ import annotations

import json
import math
import os
import sys
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from streamqt.errors import InputError

STACK_ADVICE = (
    "If they are the operators of a record, make a plan of them with `streamqt plan FILE --rate HZ --out "
    "plan.npz`, or with Plan(operators, rate).save()"
)


def force_to_disk(descriptor: int) -> None:
    """Return once what was written to a file would outlast a power cut."""
    if sys.platform == "darwin":
        import fcntl

        # There fsync leaves it in the drive's cache. A network share may know nothing better.
        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


@contextmanager
def replacing(path: str | Path) -> Iterator[BinaryIO]:
    """Open a file for writing that takes the place of `path` only once it is complete."""
    path = Path(path)
    partial = path.parent / f".{path.name}.{uuid.uuid4().hex[:8]}.partial"
    try:
        with open(partial, "wb") as file:
            yield file
            file.flush()
            force_to_disk(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        if partial.exists():
            partial.unlink()


def write_archive(
    target: str | Path | BinaryIO,
    kind: str,
    version: int,
    header: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
) -> None:
    contents: dict[str, Any] = {
        "format": f"streamqt-{kind}",
        "format_version": version,
        "header": json.dumps(header),
        **arrays,
    }
    if isinstance(target, str | os.PathLike):
        with replacing(target) as file:
            np.savez(file, **contents)
    else:
        np.savez(target, **contents)


def _member(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(entry) as file:
        major, _ = np.lib.format.read_magic(file)
        read_header = (
            np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = read_header(file)
        if math.prod(shape) * dtype.itemsize > entry.file_size:
            raise ValueError(f"{entry.filename} is shorter than its shape {shape}")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def read_archive(
    source: str | Path | BinaryIO, kind: str, newest: int, max_bytes: int
) -> tuple[str, dict[str, Any], dict[str, np.ndarray]]:
    """(a name for messages, the header, the arrays) of a file of this kind and of version up to `newest`."""
    name = str(source) if isinstance(source, str | os.PathLike) else f"the {kind} data"
    try:
        with zipfile.ZipFile(source) as archive:
            entries = {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}
            if "format" not in entries:
                advice = f". {STACK_ADVICE}" if kind == "plan" else ""
                raise InputError(
                    f"{name} is not a streamqt {kind}: it holds {', '.join(entries)[:200]}{advice}"
                )
            if sum(entry.file_size for entry in entries.values()) > max_bytes:
                raise InputError(f"{name} unpacks to more than the limit of {max_bytes / 2**20:,.0f} MiB")
            arrays = {key: _member(archive, entry) for key, entry in entries.items()}
        if (found := str(arrays.pop("format"))) != f"streamqt-{kind}":
            raise InputError(f"{name} is not a streamqt {kind}: its format is {found[:80]!r}")
        if not 1 <= (version := int(arrays.pop("format_version"))) <= newest:
            raise InputError(
                f"{name} has {kind} format version {version}, but this streamqt reads up to {newest}: "
                "upgrade streamqt"
            )
        return name, dict(json.loads(str(arrays.pop("header")))), arrays
    except (InputError, FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except Exception as error:  # zipfile, zlib and NumPy each raise several kinds for a damaged file.
        raise InputError(
            f"{name} is not a readable streamqt {kind} ({type(error).__name__}: {error})"
        ) from None
