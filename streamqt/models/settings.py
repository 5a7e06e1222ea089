"""Checks of the settings that a user gives a Model: each one's value, drift and limits, and their names."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from streamqt.checks import real_number
from streamqt.errors import InputError

# These are keywords of `plan` and `changed`, so no setting can have their names.
_RESERVED = ("progress", "uncertainty")
UNLIMITED = (-math.inf, math.inf)


def checked_setting(name: str, given: Any) -> tuple[float, float, float, float]:
    """(value, drift, low, high)."""
    if name in _RESERVED:
        raise InputError(f"a setting cannot be called {name!r}: choose another name")
    if not isinstance(given, tuple | list | np.ndarray) or np.array(given, object).shape not in ((2,), (4,)):
        raise InputError(
            f"{name} must be a pair (value, rms drift), or (value, rms drift, low, high), got {given!r:.60}"
        )
    value, drift = real_number(given[0], f"the value of {name}"), checked_drift(name, given[1])
    low, high = (
        end if limit is None or limit == end else real_number(limit, f"a limit of {name}")
        for limit, end in zip(given[2:] if len(given) > 2 else UNLIMITED, UNLIMITED, strict=True)
    )
    if low >= high:
        raise InputError(f"the limits of {name} must be low and then high, got {low:g} and {high:g}")
    check_limits(name, value, low, high)
    return value, drift, low, high


def checked_drift(name: str, given: Any) -> float:
    if (drift := real_number(given, f"the drift of {name}")) < 0:
        raise InputError(f"the drift of {name} must be zero or more, got {drift:g}")
    return drift


def check_limits(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(f"{name} = {value:g} is outside its limits, {low:g} to {high:g}")


def check_signature(build: Callable[..., Any], settings: Mapping[str, Any]) -> None:
    try:
        signature = inspect.signature(build)
    except (TypeError, ValueError):  # Some compiled functions have none.
        return
    try:
        signature.bind(**settings)
    except TypeError as error:
        name = getattr(build, "__name__", "the function")
        raise InputError(f"the Model's settings do not suit {name}{signature!s:.200}: {error}") from None
