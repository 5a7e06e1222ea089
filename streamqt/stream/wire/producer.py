"""Sending samples to a service."""

from __future__ import annotations

import time
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import zmq

from streamqt.checks import as_array, check_finite, hermitian, whole_number
from streamqt.errors import InputError
from streamqt.stream.wire.messages import encode
from streamqt.stream.wire.sockets import INPUT, Connection, deadline_after, wait_until

# The service queues a number of messages, whatever their size, so small ones keep its memory low.
_BLOCK_BYTES = 2**20


class Producer(Connection):
    """Sends samples. It waits for the service to listen, and blocks rather than drop.

    timeout_s: how long to wait for the service, at the start and whenever it stops taking messages,
        before raising ServiceTimeout. None waits for ever.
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
        super().__init__(
            endpoint, key, zmq.XPUB, {zmq.XPUB_NODROP: 1, zmq.XPUB_VERBOSE: 1, zmq.SNDTIMEO: 200}
        )
        self.source = source or uuid.uuid4().hex[:12]
        self.timeout_s = timeout_s
        self._shared: dict[int, bytes] = {}
        if not wait_until(self._socket, deadline_after(timeout_s)):
            super().close()
            raise self._silence("no service listened at", timeout_s)
        self._socket.recv()

    def _send(self, frame: bytes) -> None:
        deadline = deadline_after(self.timeout_s)
        while True:
            try:
                self._socket.send(frame)
                return
            except zmq.Again:
                if time.monotonic() > deadline:
                    raise self._silence("no more messages were taken at", self.timeout_s) from None

    def _greet_restarted_service(self) -> None:
        """A new subscription is a restarted service, which may have lost the operators of every shot."""
        if self._socket.poll(0):
            while self._socket.poll(0):
                self._socket.recv()
            for frame in self._shared.values():
                self._send(frame)

    def send(
        self, values: Any, *, shot: int = 0, start: int = 0, sigma: Any = None, skip_nan: bool = False
    ) -> None:
        """Send consecutive samples from index `start`. They are complex only for an `iq` plan.

        sigma: one standard error, or one per value.
        skip_nan: take NaN as a sample that is missing, instead of refusing it.
        """
        self._send_chunks(values, shot, start, sigma, _BLOCK_BYTES // 8, skip_nan)

    def _send_chunks(self, values: Any, shot: int, start: int, sigma: Any, chunk: int, skip_nan: bool) -> int:
        array = as_array(values, "values")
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
        if self._shared:
            self._greet_restarted_service()
        for first in range(0, len(array), chunk):
            part = slice(first, first + chunk)
            if sigma is not None:
                fields["sigma"] = sigma[part] if sigma.ndim else sigma.item()
            fields.update(start=start + first, values=array[part], time=time.time())
            self._send(encode("samples", fields))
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
    ) -> None:
        """Send a whole shot in chunks, and end it."""
        if whole_number(chunk, "chunk") < 1:
            raise InputError(f"a shot needs chunk ≥ 1, got {chunk}")
        chunk = min(chunk, _BLOCK_BYTES // 8)
        self.end(shot, self._send_chunks(values, shot, start, sigma, chunk, skip_nan))

    def send_operators(self, operators: Any, *, shot: int | None = None, start: int = 0) -> None:
        """Send the (n, d, d) operators of the samples from `start` on: of one shot, or else of every shot."""
        array = hermitian(operators, "operators", stack=True)
        fields = {"source": self.source} if shot is None else {"source": self.source, "shot": shot}
        block = max(1, _BLOCK_BYTES // (16 * array.shape[-1] ** 2))
        for first in range(0, len(array), block):
            index = whole_number(start, "start") + first
            frame = encode("operators", {**fields, "start": index, "operators": array[first : first + block]})
            if shot is None:
                self._shared.pop(index, None)
                self._shared[index] = frame
            self._send(frame)

    def end(self, shot: int, count: int) -> None:
        """End a shot of which `count` samples were sent."""
        numbers = {"shot": whole_number(shot, "shot"), "count": whole_number(count, "count")}
        self._send(encode("end", {"source": self.source, **numbers}))

    def close(self) -> None:
        """Wait until all that was sent has left this process. Raises ServiceTimeout if it cannot."""
        if self._socket.closed:
            return
        deadline = deadline_after(self.timeout_s)
        self._socket.close(linger=-1 if self.timeout_s is None else int(1000 * self.timeout_s) + 50)
        self._context.term()
        if time.monotonic() > deadline:
            raise self._silence("the last messages were not taken at", self.timeout_s)

    def __exit__(self, *error: Any) -> None:
        if error[0] is None:
            self.close()
        else:
            self._socket.close(linger=500)
            self._context.term()
