"""Conversion and validation of what callers hand to the library."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from streamqt.errors import InputError

MAX_DIM = 64
# Loose enough for matrices that went through single precision.
HERMITIAN_TOLERANCE = 1e-6
# Products of four such numbers, summed over any record, stay inside double precision.
LARGEST = 1e60
_DOUBLE = np.dtype(float)


def is_vector(value: Any, dtype: np.dtype = _DOUBLE) -> bool:
    """Whether the kernels take it as doubles. Any other layout would compile them again, in mid-stream."""
    return type(value) is np.ndarray and value.dtype == dtype and value.ndim == 1 and value.flags.carray


def as_array(value: Any, name: str = "the array") -> np.ndarray:
    """A numeric array from an array, nested lists, a QuTiP object or a list of QuTiP objects."""
    if hasattr(value, "full") and hasattr(value, "dims"):
        value = value.full()
    elif isinstance(value, list | tuple) and any(hasattr(item, "dims") for item in value):
        value = [as_array(item, name) for item in value]
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; leave them out instead")
    try:
        array = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers ({error})") from None
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must hold numbers, got {type(value).__name__} of dtype {array.dtype}")
    return array


def unmasked(value: Any) -> Any:
    """Samples, with NaN for the entries of a masked array that are masked."""
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "iufc":
        return np.where(np.ma.getmaskarray(value), math.nan, value.data)
    return value


def check_finite(array: np.ndarray, name: str) -> None:
    """Refuse NaN, infinity and magnitudes that would overflow the sums."""
    if array.dtype == _DOUBLE and array.size > 1000 and -LARGEST <= array.min() <= array.max() <= LARGEST:
        return
    good = np.abs(array) <= np.float64(LARGEST)
    if not good.all():
        index = np.unravel_index(np.argmin(good), array.shape)
        place = f"[{', '.join(map(str, index))}]" if index else ""
        raise InputError(
            f"{name} must be finite and below {LARGEST:g} in size, but {name}{place} is {array[index]}"
        )


def samples(value: Any, name: str, iq: bool = False) -> np.ndarray:
    """A fresh flat array of samples, complex if `iq` and otherwise real. It may hold NaN."""
    array = as_array(unmasked(value), name)
    if array.ndim > 1:
        raise InputError(f"{name} must be one number or a flat list of them, got shape {array.shape}")
    if array.dtype.kind == "c" and not iq:
        known = array[np.isfinite(array)]
        if np.abs(known.imag).max(initial=0) > 1e-9 * np.abs(known.real).max(initial=0):
            raise InputError(f"{name} must be real, got complex numbers: those need a plan with iq=True")
        array = np.where(np.isfinite(array), array.real, math.nan)
    return np.array(array, dtype=complex if iq else float, ndmin=1)


def square(value: Any, name: str, dim: int | None = None, *, stack: bool = False) -> np.ndarray:
    """A checked complex (d, d) matrix, or with `stack` an (n, d, d) array of them."""
    array = as_array(value, name)
    side = "d" if dim is None else dim
    if array.ndim != 2 + stack or array.shape[-1] != array.shape[-2] or dim not in (None, array.shape[-1]):
        raise InputError(f"{name} must have shape ({'n, ' * stack}{side}, {side}), got {array.shape}")
    check_dim(array.shape[-1])
    check_finite(array, name)
    return array.astype(complex, copy=False)


def hermitian(value: Any, name: str, dim: int | None = None, *, stack: bool = False) -> np.ndarray:
    """A checked complex (d, d) Hermitian matrix, or with `stack` an (n, d, d) array of them."""
    array = square(value, name, dim, stack=stack)
    skew = np.abs(array - array.conj().swapaxes(-1, -2)).max(axis=(-1, -2))
    bad = skew > HERMITIAN_TOLERANCE * np.abs(array).max(initial=0)
    if bad.any():
        which = f"{name}[{np.argmax(bad)}]" if stack else name
        raise InputError(f"{which} is not Hermitian: it differs from its adjoint by up to {skew.max():.3g}")
    return array


def check_dim(dim: Any) -> int:
    dim = whole_number(dim, "the dimension")
    if not 2 <= dim <= MAX_DIM:
        raise InputError(f"the dimension must be between 2 and {MAX_DIM}, got {dim}")
    return dim


def whole_number(value: Any, name: str) -> int:
    """An integer that is zero or more."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 0:
        raise InputError(f"{name} must be a whole number, zero or more, got {value!r}")
    return int(value)


def real_number(value: Any, name: str, *, positive: bool = False) -> float:
    """A finite float, above zero if `positive`."""
    if type(value) is float and 0 < value < math.inf:
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, got {value!r}")
    if positive and float(value) <= 0:
        raise InputError(f"{name} must be above zero, got {value!r}")
    return float(value)


def noise_level(sigma: Any, name: str = "sigma") -> float:
    """An rms noise whose weight, 1/σ², stays well inside double precision."""
    if not 1e-40 <= real_number(sigma, name, positive=True) <= 1e40:
        raise InputError(f"{name} must lie between 1e-40 and 1e40, got {sigma!r}")
    return float(sigma)


def nearest_key(key: object, known: Iterable[str]) -> str:
    """The known key that a mistyped one most resembles."""
    return difflib.get_close_matches(str(key)[:80].lower(), list(known), 1, 0)[0]
