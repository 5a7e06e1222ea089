"""States, observables, stacks of operators and phases from a lab's files, named as FILE or FILE:VARIABLE."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

from daq_adapters import read_array, read_arrays
from daq_adapters.errors import AdapterError
from streamqt.checks import HERMITIAN_TOLERANCE
from streamqt.errors import InputError


def split_source(source: str | Path) -> tuple[Path, str | None]:
    """The file, and the variable or column after its last colon. A drive letter stays with the path."""
    text = os.fspath(source)
    file, _, name = text.rpartition(":")
    if name and Path(file).suffix and not os.path.exists(text):
        return Path(file), name
    return Path(text), None


def _refusal(path: Path, error: Exception) -> InputError:
    if isinstance(error, OSError) and error.strerror:
        return InputError(f"{path}: {error.strerror}")
    if path.suffix.lower() == ".npy" and "cannot be read" in str(error):
        return InputError(f"{path} is not a .npy array of numbers ({str(error).rpartition('NumPy: ')[2]})")
    advice = f", as in {path.name}:NAME" if str(error).endswith("name one of them") else ""
    return InputError(f"{error}{advice}")


def load_array(source: str | Path) -> np.ndarray:
    """One array of a NumPy, MATLAB, HDF5 or text file, with no axis of length 1."""
    path, name = split_source(source)
    try:
        return read_array(path, name)
    except (AdapterError, OSError) as error:
        raise _refusal(path, error) from None


def load_arrays(path: Path) -> dict[str, np.ndarray]:
    """Every array of a file, by variable or heading."""
    try:
        return read_arrays(path)
    except (AdapterError, OSError) as error:
        raise _refusal(path, error) from None


def _is_hermitian(stack: np.ndarray) -> bool:
    return bool(
        np.abs(stack - stack.conj().swapaxes(1, 2)).max() <= HERMITIAN_TOLERANCE * np.abs(stack).max()
    )


def load_operators(source: str | Path) -> np.ndarray:
    """(N, d, d) from an array of that shape, MATLAB's (d, d, N), or a table of matrices one below another."""
    array = load_array(source)
    if array.ndim == 2 and len(array) % array.shape[1] == 0:
        return array.reshape(-1, array.shape[1], array.shape[1])
    layouts = [array, np.moveaxis(array, 2, 0)] if array.ndim == 3 else []
    fitting = [stack for stack in layouts if stack.shape[1] == stack.shape[2]]
    if not fitting:
        raise InputError(
            f"{source} has shape {array.shape}, but operators are (N, d, d), (d, d, N), or a table of N·d "
            "rows and d columns"
        )
    if len(fitting) == 2 and not np.array_equal(fitting[0], fitting[1]):
        fitting = [stack for stack in fitting if _is_hermitian(stack)]
        if len(fitting) != 1:
            raise InputError(
                f"{source} has shape {array.shape}, so which axis counts the samples cannot be told: save "
                "it as a table of N·d rows and d columns"
            )
    return fitting[0]
