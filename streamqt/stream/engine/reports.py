"""All that leaves the engine: a topic and the fields of a message. docs/protocol.md says what each means."""

from __future__ import annotations

import traceback
from typing import Any, NamedTuple

from streamqt.stream.wire.messages import Fields, Key

# Makes a NamedTuple past its constructor, which is written in Python, where every chunk would pay for that.
made = tuple.__new__


class Report(NamedTuple):
    topic: str
    fields: Fields


def event(kind: str, message: str, about: Key | None = None, **fields: Any) -> Report:
    """`about` is the source and number of the shot that it concerns."""
    shot = {} if about is None else {"source": about[0], "shot": about[1]}
    return Report("event", {"kind": kind, "message": message, **shot, **fields})


def fault(error: BaseException, shot: Key | None = None) -> Report:
    """The event for an exception. If it struck a shot that had ended, that gets no estimate."""
    places = [f" in {at.name}, line {at.lineno}" for at in traceback.extract_tb(error.__traceback__)[-1:]]
    text = f"{type(error).__name__}{''.join(places)}: {error}"
    return event("error", text) if shot is None else event("error", text, shot, no_estimate=True)
