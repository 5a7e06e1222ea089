"""Sending samples to a service."""

from __future__ import annotations

import time
import uuid
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from streamqt.checks import as_array, check_finite, hermitian, unmasked, whole_number
from streamqt.errors import InputError
from streamqt.stream.wire import metadata
from streamqt.stream.wire.messages import Fields
from streamqt.stream.wire.sender import Sender
from streamqt.stream.wire.sockets import INPUT

# The service queues a number of messages, whatever their size, so small ones keep its memory low.
_BLOCK_BYTES = 2**20


class Producer:
    """Sends samples. It waits for the service to listen, and blocks rather than drop.

    If the service restarts, what it had not finished is sent again. Use it from one thread at a time.

    timeout_s: how long to wait for the service, at the start and whenever it stops taking messages,
        before raising ServiceTimeout. None waits for ever. The time that a service takes to start
        does not count.
    source: this producer's id. The default is new each time, as the protocol requires.
    key: a client's key file, for a service that uses CURVE.
    """

    def __init__(
        self,
        endpoint: str = INPUT,
        *,
        source: str | None = None,
        timeout_s: float | None = 10.0,
        key: str | Path | None = None,
    ) -> None:
        self.endpoint, self.source = endpoint, source or uuid.uuid4().hex[:12]
        self._sender = Sender(endpoint, key, timeout_s)
        # A producer that is dropped unclosed leaves its sender to finish alone.
        weakref.finalize(self, setattr, self._sender, "orphaned", True).atexit = False

    @property
    def timeout_s(self) -> float | None:
        return self._sender.timeout_s

    @timeout_s.setter
    def timeout_s(self, value: float | None) -> None:
        self._sender.timeout_s = value

    def send(
        self,
        values: Any,
        *,
        shot: int = 0,
        start: int = 0,
        sigma: Any = None,
        skip_nan: bool = False,
        tags: Mapping[str, Any] | None = None,
        target: Any = None,
        plan: str | None = None,
        prepared: Any = None,
    ) -> None:
        """Send consecutive samples from index `start`. They are complex only for an `iq` plan.

        sigma: one standard error, or one per value.
        skip_nan: take NaN as a sample that is missing, instead of refusing it. A masked one always is.

        The rest belong to the whole shot. Give them with its first samples: the first to come holds.
        tags: {name: number or text}, which its estimates repeat, and by which a service can group shots.
        target: this shot's own, in place of the service's: a state's name, a ket or a density matrix.
        plan: the name of its plan, for a service that has several.
        prepared: the state that went into the gate, for a service that has one.
        """
        about = metadata.to_fields(tags, target, plan, prepared)
        self._send_chunks(values, shot, start, sigma, _BLOCK_BYTES // 8, skip_nan, about)

    def _send_chunks(
        self, values: Any, shot: int, start: int, sigma: Any, chunk: int, skip_nan: bool, about: Fields
    ) -> int:
        array, skip_nan = as_array(unmasked(values), "values"), skip_nan or bool(np.ma.is_masked(values))
        if array.ndim != 1:
            raise InputError(f"values must have shape (n,), got {array.shape}")
        check_finite(np.where(np.isnan(array), 0, array) if skip_nan else array, "values")
        fields: dict[str, Any] = {"source": self.source, "shot": whole_number(shot, "shot")}
        if skip_nan:
            fields["skip_nan"] = True
        start = whole_number(start, "start")
        if sigma is not None:
            sigma = as_array(sigma, "sigma")
            if sigma.shape not in ((), array.shape):
                raise InputError(f"sigma must be one number or one per value, got shape {sigma.shape}")
        for first in range(0, len(array), chunk):
            part = slice(first, first + chunk)
            if sigma is not None:
                fields["sigma"] = sigma[part] if sigma.ndim else sigma.item()
            fields.update(start=start + first, values=array[part], time=time.time())
            self._sender.post(b"samples ", fields if first else fields | about, fields["shot"])
        return len(array)

    def send_shot(
        self,
        values: Any,
        *,
        shot: int = 0,
        start: int = 0,
        sigma: Any = None,
        chunk: int = 100,
        skip_nan: bool = False,
        tags: Mapping[str, Any] | None = None,
        target: Any = None,
        plan: str | None = None,
        prepared: Any = None,
    ) -> None:
        """Send a whole shot in messages of `chunk` samples, and end it. The rest is as in `send`."""
        if whole_number(chunk, "chunk") < 1:
            raise InputError(f"a shot needs chunk ≥ 1, got {chunk}")
        chunk, about = min(chunk, _BLOCK_BYTES // 8), metadata.to_fields(tags, target, plan, prepared)
        self.end(shot, self._send_chunks(values, shot, start, sigma, chunk, skip_nan, about))

    def send_operators(self, operators: Any, *, shot: int | None = None, start: int = 0) -> None:
        """Send the (n, d, d) operators of the samples from `start` on: of one shot, or else of every shot."""
        array = hermitian(operators, "operators", stack=True)
        fields: dict[str, Any] = {"source": self.source}
        if shot is not None:
            shot = fields["shot"] = whole_number(shot, "shot")
        block = max(1, _BLOCK_BYTES // (16 * array.shape[-1] ** 2))
        for first in range(0, len(array), block):
            index = whole_number(start, "start") + first
            fields.update(start=index, operators=array[first : first + block])
            covers = (index, index + len(fields["operators"])) if shot is None else None
            self._sender.post(b"operators ", fields, shot, covers)

    def end(self, shot: int, count: int) -> None:
        """End a shot of which `count` samples were sent."""
        numbers = {"shot": whole_number(shot, "shot"), "count": whole_number(count, "count")}
        self._sender.post(b"end ", {"source": self.source, **numbers}, numbers["shot"])

    def close(self) -> None:
        """Wait until the service has taken in all that was sent, or raise ServiceTimeout, naming the shots.

        A program that ends without this waits likewise, but can then only print the error.
        """
        self._sender.finish(self.timeout_s)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        if error[0] is None:
            self.close()
        else:
            self._sender.leave(hurried=True)
