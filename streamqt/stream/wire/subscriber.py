"""Following a service's output, from a thread or from asyncio."""

from __future__ import annotations

import asyncio
import select
import time
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import zmq

from streamqt.errors import InputError
from streamqt.stream.wire.messages import Fields, decode
from streamqt.stream.wire.sockets import OUTPUT, Connection, Patience, deadline_after, readable, slice_ms

TOPICS = ("linear", "physical", "event", "status", "process")
TOPICS_ON_REQUEST = ("record", "history", "convergence")


def _select(descriptor: int, timeout_s: float) -> None:
    # The subscriber may have been closed since, after a cancellation.
    with suppress(OSError):
        select.select([descriptor], [], [], timeout_s)


async def _stirring(descriptor: int, timeout_s: float) -> None:
    """Wait for a ZeroMQ socket's descriptor to signal. The socket itself never leaves the loop's thread."""
    loop, stirred = asyncio.get_running_loop(), asyncio.Event()
    try:
        loop.add_reader(descriptor, stirred.set)
    except NotImplementedError:
        # Windows' default loop cannot watch a descriptor.
        return await asyncio.to_thread(_select, descriptor, timeout_s)
    timer = loop.call_later(timeout_s, stirred.set)
    try:
        await stirred.wait()
    finally:
        timer.cancel()
        loop.remove_reader(descriptor)


class Subscriber(Connection):
    """Receives a service's output, and reconnects by itself.

    `for` and `async for` yield (topic, fields) until it is closed.

    endpoint: the service's `output`.
    topics: those wanted. Beside the default ones there are "record", "convergence" and "history".
    key: this client's key file, for a service that has keys.
    """

    def __init__(
        self, endpoint: str = OUTPUT, topics: Iterable[str] = TOPICS, *, key: str | Path | None = None
    ) -> None:
        topics = [topics] if isinstance(topics, str) else list(topics)
        for topic in topics:
            if topic not in TOPICS + TOPICS_ON_REQUEST:
                raise InputError(f"unknown topic {topic!r}; the topics are {TOPICS + TOPICS_ON_REQUEST}")
        super().__init__(endpoint, key, zmq.SUB, {})
        # Status goes last, so that its arrival shows that the other subscriptions are in place.
        for topic in sorted(set(topics), key=lambda name: name == "status"):
            self._socket.subscribe(topic)
        self._expects_status, self._heard = "status" in topics, False
        self._patience = Patience(endpoint, None)

    @property
    def starting(self) -> bool:
        """Whether the service is there, but has not sent its first status. Never without that topic."""
        if self._watch():
            self._heard, self._patience = False, Patience(self.endpoint, None)
        return self._expects_status and self._link == "up" and not self._heard

    def _take(self) -> tuple[str, Fields]:
        if not self._heard:
            self._watch()
            self._heard = True
        return decode(self._socket.recv())

    def receive(self, timeout_s: float | None = None) -> tuple[str, Fields] | None:
        """The next (topic, fields), with arrays as read-only NumPy arrays; None if none comes in time."""
        deadline = deadline_after(timeout_s)
        while not (readable(self._socket) or self._socket.poll(slice_ms(deadline))):
            self._patience.spent(self.starting)
            if time.perf_counter() >= deadline:
                return None
        return self._take()

    async def receive_async(self, timeout_s: float | None = None) -> tuple[str, Fields] | None:
        """As `receive`, on any event loop. Cancelling it loses no message."""
        deadline = deadline_after(timeout_s)
        # Other tasks get their turn even while messages never cease.
        await asyncio.sleep(0)
        while not self._socket.closed:
            if readable(self._socket):
                return self._take()
            self._patience.spent(self.starting)
            if time.perf_counter() >= deadline:
                break
            await _stirring(self._socket.fileno(), slice_ms(deadline) / 1000)
        return None

    def __iter__(self) -> Iterator[tuple[str, Fields]]:
        while not self._socket.closed and (message := self.receive()):
            yield message

    async def __aiter__(self) -> AsyncIterator[tuple[str, Fields]]:
        while message := await self.receive_async():
            yield message

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: Any) -> None:
        self.close()
