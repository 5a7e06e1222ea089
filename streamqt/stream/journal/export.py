"""Final estimates as a table with one row for each shot, in a .npz, HDF5 or CSV file."""

from __future__ import annotations

import csv
import io
import math
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, Self
from urllib.parse import quote

import numpy as np

from streamqt.archive import replacing, write_archive
from streamqt.errors import InputError, require
from streamqt.stream.wire.columns import fit_columns, real
from streamqt.stream.wire.messages import Fields
from streamqt.tags import cell

FORMAT_VERSION = 1
_MATRICES = ("rho", "rho_linear", "stderr")
_WHOLE = ("number", "shot", "epoch", "shots", "samples", "missing", "clipped", "rank")
_REAL = ("time", "sigma", "expected_error", "fit_p", "fidelity_linear", "fidelity_stderr", "confidence")
_PHYSICAL = ("fidelity", "chi2", "dof", "purity", "state_rank", "gap")
_TEXT = ("source", "mode", "ended", "verdict", "method", "plan", "group", "target_id", "target_name")
# A column for something that a user has named: what comes before that name, the name, and what comes after.
Named = tuple[str, str, str]


def _row(fields: Fields, physical: bool) -> dict[str | Named, Any]:
    low, high = fields.get("fidelity_interval", (None, None))
    row: dict[str | Named, Any] = {name: fields[name] for name in _WHOLE}
    row |= {name: "" if fields.get(name) is None else str(fields[name]) for name in _TEXT}
    row |= {name: real(fields.get(name)) for name in _REAL}
    row |= {"fidelity_low": real(low), "fidelity_high": real(high)}
    row |= {name: real(fields.get(name) if physical else None) for name in _PHYSICAL}
    row |= {"misfit": bool(fields["misfit"]), "converged": bool(fields.get("converged"))}
    row["warnings"] = " ".join([*fields["warnings"], *([] if physical else ["unsolved"])])
    row |= {f"fidelity_{part}": real(error) for part, error in fields.get("fidelity_budget", {}).items()}
    row |= fit_columns({**fields, "parameters": None}).items()
    for before, field in (("watch_", "observables"), ("parameter_", "parameters")):
        for name, figures in fields.get(field, {}).items():
            row |= {(before, name, f"_{part}"): real(value) for part, value in figures.items()}
    return row | {("tag_", name, ""): value for name, value in fields.get("tags", {}).items()}


def _headings(columns: Iterable[str | Named]) -> dict[str | Named, str]:
    """HDF5 would take a slash for a group. Where two names would then meet, the odder is percent-encoded."""
    found: dict[str | Named, str] = {column: column if isinstance(column, str) else "" for column in columns}
    taken, named = set(found.values()), [column for column in found if not isinstance(column, str)]
    for column in sorted(named, key=lambda column: (column[1].count("/"), len(column[1]))):
        before, name, after = column
        heading = before + name.replace("/", "_") + after
        while heading in taken:
            name = quote(name, safe="").replace("_", "%5F")
            heading = before + name + after
            name += "%"
        taken.add(heading)
        found[column] = heading
    return found


class Export:
    """Takes final estimates, and writes the file, whole or not at all, when its `with` block ends.

    The matrices wait in temporary files beside it, so that a long run need not fit in memory.
    """

    def __init__(self, path: str | Path, *, dim: int | None = None, overwrite: bool = False) -> None:
        self._path = Path(path)
        writers = {".npz": self._npz, ".h5": self._hdf5, ".hdf5": self._hdf5, ".csv": self._csv}
        if (suffix := self._path.suffix.lower()) not in writers:
            raise InputError(f"{path}: the name must end in .npz, .h5 or .csv, which chooses the format")
        if self._path.exists() and not overwrite:
            raise InputError(f"{path} exists: give another name, or --overwrite")
        if not self._path.parent.is_dir():
            raise InputError(f"{path}: there is no folder {self._path.parent}")
        if suffix.startswith(".h"):
            require("h5py", "files")
        self._write, self._dim, self._chosen = writers[suffix], dim, dim is not None
        self._rows: list[dict[str | Named, Any]] = []
        self._places: dict[tuple[Any, ...], int] = {}
        self._spools = {name: tempfile.TemporaryFile(dir=self._path.parent) for name in _MATRICES}  # noqa: SIM115

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, topic: str, fields: Fields) -> None:
        """A shot's linear estimate makes its row, and its physical one, if it comes, completes it."""
        rho, physical = fields["rho"], topic == "physical"
        self._dim = self._dim or len(rho)
        if len(rho) != self._dim:
            if self._chosen:
                return
            raise InputError(f"there are shots of dimension {self._dim} and {len(rho)}: choose with --dim")
        key = fields["number"], fields["source"], fields["shot"]
        matrices = {"rho": rho, "stderr": fields["stderr"]}
        if key not in self._places:
            self._places[key] = len(self._rows)
            self._rows.append({})
            matrices["rho_linear"] = np.full_like(rho, math.nan)
        if not physical:
            matrices |= {"rho_linear": rho, "rho": np.full_like(rho, math.nan)}
        self._rows[place := self._places[key]] = _row(fields, physical)
        for name, matrix in matrices.items():
            self._spools[name].seek(place * 16 * rho.size)
            self._spools[name].write(np.asarray(matrix, complex).tobytes())

    def _cells(self) -> dict[str, list[Any]]:
        """A tag that is text in any shot is text in all."""
        cells: dict[str, list[Any]] = {}
        for column, heading in _headings(column for row in self._rows for column in row).items():
            values = [row.get(column) for row in self._rows]
            if any(isinstance(value, str) for value in values):
                cells[heading] = ["" if value is None else str(value) for value in values]
            else:
                cells[heading] = [math.nan if value is None else value for value in values]
        return cells

    def _matrices(self) -> dict[str, np.ndarray]:
        shape = (len(self), self._dim or 0, self._dim or 0)
        for spool in self._spools.values():
            spool.flush()
        return {name: np.memmap(spool, complex, "r", shape=shape) for name, spool in self._spools.items()}

    def _arrays(self) -> dict[str, np.ndarray]:
        return {heading: np.array(values) for heading, values in self._cells().items()} | self._matrices()

    def _npz(self, file: BinaryIO) -> None:
        write_archive(file, "export", FORMAT_VERSION, {}, self._arrays())

    def _hdf5(self, file: BinaryIO) -> None:
        h5py = require("h5py", "files")
        # HDF5 reads back what it writes, which this handle cannot.
        with h5py.File(file.name, "w") as root:
            root.attrs.update(format="streamqt-export", format_version=FORMAT_VERSION)
            for name, array in self._arrays().items():
                if array.dtype.kind == "U":
                    array = np.array([text.replace("\0", "") for text in array], dtype=h5py.string_dtype())
                root[name] = array

    def _lines(self) -> Iterator[list[Any]]:
        columns, rho = self._cells(), self._matrices()["rho"]
        yield [
            *columns,
            *(f"rho_{j}_{k}_{part}" for j, k in np.ndindex(rho.shape[1:]) for part in ("re", "im")),
        ]
        for *cells, matrix in zip(*columns.values(), rho, strict=True):
            yield [*map(cell, cells), *matrix.view(float).ravel().tolist()]

    def _csv(self, file: BinaryIO) -> None:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        csv.writer(text).writerows(self._lines())
        text.detach()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_: Any) -> None:
        try:
            if error is None and not self._rows:
                raise InputError("there is no finished shot to write" + " of that dimension" * self._chosen)
            if error is None:
                with replacing(self._path) as file:
                    self._write(file)
        finally:
            for spool in self._spools.values():
                spool.close()
