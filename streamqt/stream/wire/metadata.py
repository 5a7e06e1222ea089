"""What travels with a shot besides its samples: tags, a target, the name of its plan, and what was prepared.

A producer and the service check it alike, so that a Python caller hears of a fault before anything is sent.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from streamqt.checks import as_array
from streamqt.errors import InputError
from streamqt.states import density_matrix, named_state
from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import Fields, brief, decode_array

Tag = bool | int | float | str


def checked_name(name: Any, what: str) -> str:
    if not isinstance(name, str) or not 0 < len(name) <= limits.NAME_CHARACTERS or not name.isprintable():
        raise InputError(
            f"{what} must be text of 1 to {limits.NAME_CHARACTERS} printable characters, got {brief(name)}"
        )
    return str(name)


def _tag(name: str, value: Any) -> Tag:
    value = value.item() if isinstance(value, np.generic | np.ndarray) and value.ndim == 0 else value
    if isinstance(value, str) and len(value) <= limits.TAG_CHARACTERS:
        return value
    if isinstance(value, int) and -(2**63) <= value < 2**63:
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    raise InputError(
        f"the tag {name!r} must be a finite number, true or false, or text of up to the limit of "
        f"{limits.TAG_CHARACTERS} characters, got {brief(value)}"
    )


def checked_tags(tags: Any) -> dict[str, Tag]:
    """A shot's tags as plain Python values.

    >>> checked_tags({"pulse_us": np.float32(2.5), "state": "cat"})
    {'pulse_us': 2.5, 'state': 'cat'}
    """
    if not isinstance(tags, Mapping):
        raise InputError(f"tags must be a map from names to numbers or text, got {brief(tags)}")
    if len(tags) > limits.TAGS:
        raise InputError(f"the shot has {len(tags):,} tags, past the limit of {limits.TAGS}")
    found = {checked_name(name, "a tag's name"): _tag(name, value) for name, value in tags.items()}
    size = sum(len(name) + (len(value) if isinstance(value, str) else 8) for name, value in found.items())
    if size > limits.TAGS_CHARACTERS:
        raise InputError(f"the tags have {size:,} characters, past the limit of {limits.TAGS_CHARACTERS:,}")
    return found


def _state(state: Any, name: str) -> str | np.ndarray:
    """A ket stays one, since it is d times shorter."""
    if isinstance(state, str):
        return state
    try:
        density_matrix(array := as_array(state, "the state"))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return array.astype(complex)


def read_state(value: Any, name: str, dim: int | None, labels: Sequence[str] | None) -> np.ndarray:
    """The density matrix that a field of a message gives, as a name or an array."""
    try:
        if not isinstance(value, str):
            return density_matrix(decode_array(value, "it"), dim)
        if dim is None:
            raise InputError("the dimension is not known yet, so it must be an array and not a name")
        return named_state(value, dim, labels)
    except InputError as error:
        raise InputError(f"{name}: {error}"[:400]) from None


def to_fields(tags: Any, target: Any, plan: Any, prepared: Any) -> Fields:
    """The fields of a `samples` message for those of the four that are not None."""
    fields = {
        "tags": None if tags is None else checked_tags(tags),
        "target": None if target is None else _state(target, "target"),
        "plan": None if plan is None else checked_name(plan, "plan, the name of one of the service's plans,"),
        "prepared": None if prepared is None else _state(prepared, "prepared"),
    }
    return {name: value for name, value in fields.items() if value is not None}
