"""States, observables, stacks of operators and phases from a lab's files, named as FILE or FILE:VARIABLE."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from daq_adapters import read_array, read_arrays
from daq_adapters.errors import AdapterError
from daq_adapters.files.units import INDEX_WORDS, radians_per, split_heading, words
from streamqt.checks import HERMITIAN_TOLERANCE
from streamqt.errors import InputError

# The words that head the two parts of complex numbers, as in "Re(psi)" and "imaginary part".
_PARTS = {
    "real": {"re", "real", "realteil", "reel"},
    "imaginary": {"im", "imag", "imaginary", "imaginarteil", "imaginaire"},
    "phase": {"phase", "arg", "angle"},
    "magnitude": {"abs", "mag", "magnitude", "modulus", "amp", "amplitude"},
}
_LABELS = INDEX_WORDS | {"m", "mf", "f", "level", "state"}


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


def name_and_unit(heading: str) -> tuple[str, str]:
    """("phi_x", "deg") for "Phi X (deg)", "phi_x/deg" or the variable "run/phi_x_deg"."""
    match = re.fullmatch(r"(.*?)(?:^|[\s_(\[/]+)([^\s_(\[/]+?)[)\]]?", heading.strip())
    name, unit = match.groups() if match and radians_per(match[2]) else split_heading(heading)
    return "_".join(words(name.rpartition("/")[2])), unit


def unit_size(heading: str, size: Callable[[str], float | None], path: Path) -> float:
    """What to multiply a column by, to have it in the unit whose `size` is 1. That is assumed if unstated."""
    unit = name_and_unit(heading)[1]
    if not (found := size(unit) if unit else 1.0):
        raise InputError(f"{path}: the unit of {heading!r} is not known here, or does not suit that column")
    return found


def _from_parts(path: Path, columns: dict[str, np.ndarray]) -> np.ndarray | None:
    """The numbers of columns or variables that are headed as their parts; None if none is."""
    parts: dict[str, list[str]] = {}
    for heading in columns:
        part = next((part for part, names in _PARTS.items() if names.intersection(words(heading))), "")
        parts.setdefault(part, []).append(heading)
    others = parts.pop("", [])
    labels = [heading for heading in others if _LABELS.intersection(words(heading))]
    pair = next((p for p in (("real", "imaginary"), ("magnitude", "phase")) if parts.keys() >= set(p)), None)
    chosen = [heading for part in pair or parts for heading in parts[part]]
    if pair is None:
        chosen += [heading for heading in others if heading not in labels]
        if len(chosen) > 1 and parts.keys() & {"imaginary", "phase"}:
            raise InputError(f"{path}: head its columns real and imag, or magnitude and phase")
        if len(chosen) != 1 or not labels:
            return None
    elif len(chosen) > 2 or columns[chosen[0]].shape != columns[chosen[1]].shape:
        listed = ", ".join(f"{heading} {columns[heading].shape}" for heading in chosen[:12])
        raise InputError(f"{path} holds {listed}, but a state has one of each part, of the same size")
    first, second = columns[chosen[0]], columns[chosen[-1]]
    for heading in (heading for heading in labels if columns[heading].shape == (len(first),)):
        # Rows are taken in their order, so a column that labels them must agree: 0, 1, 2 or m = F…−F.
        steps, said = np.diff(columns[heading]), set(words(heading))
        if (said & {"m", "mf"} and (steps[:1] > 0).any()) or (said & INDEX_WORDS and (steps != 1).any()):
            raise InputError(f"{path}: by its column {heading!r}, the rows are not in the order of the basis")
    if pair is None:
        return first
    if pair[0] == "real":
        return first + 1j * second
    return first * np.exp(1j * second * unit_size(chosen[1], radians_per, path))


def load_amplitudes(source: str | Path) -> np.ndarray:
    """A ket or a density matrix. Two columns are a ket's real and imaginary parts, or as headed."""
    path, name = split_source(source)
    columns = load_arrays(path) if name is None else {}
    # Of a MATLAB workspace, only vectors and matrices can be parts of a state.
    if (
        joined := _from_parts(path, {key: each for key, each in columns.items() if each.size > 1})
    ) is not None:
        return joined
    array = load_array(source)
    if array.shape[1:] == (2,) and len(array) > 2 and np.isrealobj(array):
        return array[:, 0] + 1j * array[:, 1]
    return array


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
