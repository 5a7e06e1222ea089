"""The checks of what a caller hands to `Estimator.update`, and its conversion to what the kernels take."""

from __future__ import annotations

from typing import Any

import numpy as np

from streamqt.checks import as_array, check_finite, hermitian, is_vector, unmasked
from streamqt.errors import InputError
from streamqt.estimation.updates.live import pack_checked

_FLOAT, _COMPLEX = np.dtype(float), np.dtype(complex)

# A checked chunk: its values, operators as coordinates, weights, start, whether σ was given, and `skip_nan`.
Chunk = tuple[np.ndarray, np.ndarray | None, np.ndarray, int, bool, bool]


def as_vector(value: Any, name: str, iq: bool = False) -> np.ndarray:
    """A flat, contiguous array of doubles; with `iq`, complex numbers stay complex."""
    if is_vector(value):
        return value  # type: ignore[no-any-return]
    array = as_array(unmasked(value), name)
    if array.dtype.kind == "c" and not iq:
        known = array[~np.isnan(array)]
        if np.abs(known.imag).max(initial=0) > 1e-9 * np.abs(known.real).max(initial=0):
            advice = "; IQ samples need a plan with iq=True" * (name == "values")
            raise InputError(f"{name} must be real, got complex numbers{advice}")
        array = np.where(np.isfinite(array), array.real, np.abs(array))
    if array.ndim > 1:
        raise InputError(f"{name} must be one number or a flat list of them, got shape {array.shape}")
    return np.array(array, dtype=_COMPLEX if array.dtype.kind == "c" else _FLOAT, ndmin=1)


def check_values(values: np.ndarray, skip_nan: bool) -> None:
    missing = np.isnan(values)
    try:
        check_finite(np.where(missing, 0, values) if skip_nan else values, "values")
    except InputError as error:
        advice = " (skip_nan=True takes NaN as a missing sample)" * bool(missing.any() and not skip_nan)
        raise InputError(f"{error}{advice}") from None


def as_weights(sigma: Any, count: int) -> np.ndarray:
    """1/σ², as one number for all samples or one for each."""
    if type(sigma) is float and 1e-40 <= sigma <= 1e40:
        return np.array([1 / (sigma * sigma)])
    sigmas = as_vector(sigma, "sigma")
    if len(sigmas) not in (1, count):
        raise InputError(f"sigma must be one number or one for each of the {count} values, got {len(sigmas)}")
    if not (good := (sigmas >= 1e-40) & (sigmas <= 1e40)).all():
        raise InputError(
            f"sigma must be finite and above zero (1e-40 to 1e40), got {sigmas[np.argmin(good)]}"
        )
    return 1 / (sigmas * sigmas)


def as_operators(operators: Any, values: np.ndarray, dim: int, skip_nan: bool) -> np.ndarray:
    """The (n, d²) coordinates of a Hermitian operator for each value. The values are checked too."""
    array = (
        operators
        if type(operators) is np.ndarray and operators.dtype == _COMPLEX
        else as_array(operators, "operators")
    )
    array = array[None] if array.ndim == 2 else array
    if array.shape != (len(values), dim, dim):
        raise InputError(
            f"operators must have shape ({len(values)}, {dim}, {dim}), one for each value, got {array.shape}"
        )
    flags = array.flags
    if array.dtype != _COMPLEX or not (flags.c_contiguous and flags.aligned):
        array = np.array(array, complex, order="C")
    # A plan's operators are read-only, so the kernels are compiled for that alone and nothing is copied.
    if array.flags.writeable:
        array = array.view()
        array.flags.writeable = False
    if not pack_checked(values, array, rows := np.empty((len(values), dim * dim))):
        check_values(values, skip_nan)
        hermitian(array, "operators", stack=True)
    return rows
