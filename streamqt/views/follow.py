"""The one place where a view touches its socket."""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from streamqt.errors import InputError

if TYPE_CHECKING:
    from streamqt.stream import Subscriber

_TICK_S = 0.1


def follow(subscriber: Subscriber) -> Iterator[tuple[str, dict[str, Any]] | None]:
    """Yield (topic, fields) for ever, and None after each 0.1 s of silence.

    A message that cannot be read becomes an `unreadable` event: a view left on a wall must outlast it.
    """
    while True:
        try:
            yield subscriber.receive(_TICK_S)
        except InputError as error:
            yield "event", {"kind": "unreadable", "message": str(error), "time": time.time()}
