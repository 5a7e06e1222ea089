"""The one place where a view touches its socket."""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from streamqt.errors import InputError

if TYPE_CHECKING:
    from streamqt.stream import Subscriber

_TICK_S = 0.1
#: What both views subscribe to.
TOPICS = ("linear", "physical", "event", "status", "history", "convergence", "process")


def _check(topic: str, fields: dict[str, Any]) -> None:
    """Refuse a message whose arrays could not be drawn."""
    if topic in ("linear", "physical"):
        rho = fields.get("rho")
        square = isinstance(rho, np.ndarray) and rho.ndim == 2 and 0 < len(rho) == rho.shape[1]
        if not (square and np.isfinite(fields["rho"]).all()):
            raise InputError(f"a {topic} message has no finite, square rho")
    elif topic == "process" and "error_hamiltonian" in fields:
        shapes = {getattr(fields.get(name), "shape", ()) for name in ("error_hamiltonian", "error_moved")}
        if shapes != {(fields.get("dim"),) * 2}:
            raise InputError("a process message lacks two square matrices of its error")
    elif topic == "record":
        shapes = {getattr(fields.get(name), "shape", ()) for name in ("times_s", "values", "fit")}
        if [len(shape) for shape in shapes] != [1]:
            raise InputError("a record message lacks three arrays of one length")
    elif topic == "convergence":
        shapes = {np.shape(value) for value in fields.values() if isinstance(value, np.ndarray)}
        if [len(shape) for shape in shapes] != [1] or "position" not in fields:
            raise InputError("a convergence message lacks arrays of one length")


def follow(subscriber: Subscriber) -> Iterator[tuple[str, dict[str, Any]] | None]:
    """Yield (topic, fields) for ever, and None after each 0.1 s of silence.

    A message that cannot be read becomes an `unreadable` event: a view left on a wall must outlast it.
    """
    while True:
        try:
            if message := subscriber.receive(_TICK_S):
                _check(*message)
            yield message
        except InputError as error:
            yield "event", {"kind": "unreadable", "message": str(error), "time": time.time()}
