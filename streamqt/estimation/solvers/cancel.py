"""Abandoning a solve from another thread. At d = 64 one takes seconds, and a service must still stop."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Event

from streamqt.errors import StreamqtError

_STOP: ContextVar[Event | None] = ContextVar("stop", default=None)


class Cancelled(StreamqtError):
    """A solve was abandoned on request."""


@contextmanager
def cancellable(stop: Event) -> Iterator[None]:
    """Within this block, this thread's solves raise Cancelled at their next step once `stop` is set."""
    token = _STOP.set(stop)
    try:
        yield
    finally:
        _STOP.reset(token)


def check_cancelled() -> None:
    if (stop := _STOP.get()) is not None and stop.is_set():
        raise Cancelled("the solve was cancelled")
