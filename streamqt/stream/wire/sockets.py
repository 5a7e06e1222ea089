"""What the service and its clients share: endpoints, errors and opening a connection."""

from __future__ import annotations

import ipaddress
import math
import re
import time
from pathlib import Path
from typing import Any, Self

import zmq

from streamqt.errors import InputError, StreamqtError
from streamqt.stream.wire.keys import read_keys

INPUT, OUTPUT, CONTROL = (f"tcp://127.0.0.1:{port}" for port in (5601, 5602, 5603))
_EVENTS, _POLLIN = int(zmq.EVENTS), int(zmq.POLLIN)


class ServiceError(StreamqtError):
    """A service refused a request, or could not be started."""


class ServiceTimeout(ServiceError, TimeoutError):
    """A service did not answer in time."""


def split_endpoint(endpoint: str) -> tuple[str, str]:
    """The host and port of tcp://HOST:PORT. The port may be `*`."""
    match = re.fullmatch(r"tcp://([\w.*-]+|\[[\w:.%]+\]):(\*|[0-9]{1,5})", str(endpoint))
    if not match or (match[2] != "*" and int(match[2]) > 65535):
        raise InputError(f"an endpoint must look like tcp://127.0.0.1:5601, got {endpoint!r}")
    return match[1], match[2]


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


def readable(socket: zmq.Socket) -> bool:
    """Whether a message is waiting. Quicker than a poll."""
    return bool(socket.getsockopt(_EVENTS) & _POLLIN)  # type: ignore[operator]


def deadline_after(timeout_s: float | None) -> float:
    return math.inf if timeout_s is None else time.monotonic() + timeout_s


def wait_until(socket: zmq.Socket, deadline: float) -> bool:
    """Whether a message came by the deadline. Waits in slices: Ctrl-C cannot break a poll on Windows."""
    while True:
        left = deadline - time.monotonic()
        if socket.poll(math.ceil(1000 * min(max(left, 0), 0.2))):
            return True
        if left <= 0:
            return False


class Connection:
    """One socket to a service. Use it from one thread at a time."""

    def __init__(self, endpoint: str, key: str | Path | None, kind: int, options: dict[int, int]) -> None:
        host, port = split_endpoint(endpoint)
        if "*" in (host, port):
            raise InputError(f"cannot connect to {endpoint}: give the endpoint that the service printed")
        self.endpoint = endpoint
        self._kind = kind
        self._options: dict[int, Any] = {zmq.LINGER: 0, zmq.IPV6: int(host.startswith("[")), **options}
        if key is not None:
            curve = (zmq.CURVE_PUBLICKEY, zmq.CURVE_SECRETKEY, zmq.CURVE_SERVERKEY)
            self._options |= zip(curve, read_keys(key, "public", "secret", "server"), strict=True)
        self._context = zmq.Context()
        self._socket = self._connect()

    def _connect(self) -> zmq.Socket:
        socket = self._context.socket(self._kind)
        try:
            for option, value in self._options.items():
                socket.setsockopt(option, value)
            socket.connect(self.endpoint)
        except zmq.ZMQError as error:
            socket.close()
            raise InputError(f"cannot connect to {self.endpoint}: {error}") from None
        return socket

    def _silence(self, what: str, timeout_s: float | None) -> ServiceTimeout:
        return ServiceTimeout(
            f"{what} {self.endpoint} within {timeout_s:g} s: is `streamqt serve` running there, "
            "and is the key right if it uses keys?"
        )

    def close(self) -> None:
        self._socket.close()
        self._context.term()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()
