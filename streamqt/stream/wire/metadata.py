"""What travels with a shot besides its samples: tags, a target, the name of its plan, and what was prepared.

A producer and the service check it alike, so that a Python caller hears of a fault before anything is sent.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamqt.checks import as_array
from streamqt.errors import InputError, naming
from streamqt.states import density_matrix, named_state
from streamqt.stream.wire.messages import Fields, decode_array
from streamqt.tags import checked_name, checked_tags


def _state(state: Any, name: str) -> str | np.ndarray:
    """A ket stays one, since it is d times shorter."""
    if isinstance(state, str):
        return state
    with naming(name):
        density_matrix(array := as_array(state, "the state"))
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
