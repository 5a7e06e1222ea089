"""The globals of a labscript shot file."""

from __future__ import annotations

import math
import os
from numbers import Real

from daq_adapters.errors import FileFormatError, require


def read_global(path: str | os.PathLike[str], name: str) -> float:
    """The value that a numeric global had in this shot."""
    h5py = require("h5py", "files")
    if not h5py.is_hdf5(path):
        raise FileFormatError(f"{os.fspath(path)}: it is not a labscript shot file, so it has no globals")
    with h5py.File(path, "r") as file:
        known = file["globals"].attrs if "globals" in file else {}
        value = known.get(name)
        if value is None:
            raise FileFormatError(f"{os.fspath(path)}: it has no global {name!r}")
    if not isinstance(value, Real) or not math.isfinite(value):
        raise FileFormatError(f"{os.fspath(path)}: the global {name!r} is {value!r:.60}, not a number")
    return float(value)
