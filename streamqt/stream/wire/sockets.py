"""What the service and its clients share: endpoints, errors and opening a connection."""

from __future__ import annotations

import ipaddress
import itertools
import logging
import math
import re
import sys
import time
from pathlib import Path
from typing import Any, Literal, Self

import zmq

from streamqt.errors import InputError, StreamqtError
from streamqt.stream.wire.keys import read_keys

INPUT, OUTPUT, CONTROL = (f"tcp://127.0.0.1:{port}" for port in (5601, 5602, 5603))
# With no logging set up, Python prints these messages on stderr.
LOG = logging.getLogger("streamqt")
_LONGEST_START_S = 600.0
_TELL_S = 15.0
Link = Literal["trying", "greeting", "up", "down"]
_LINKS: dict[int, Link] = {
    zmq.EVENT_CONNECTED: "greeting",
    zmq.EVENT_HANDSHAKE_SUCCEEDED: "up",
    zmq.EVENT_DISCONNECTED: "down",
    zmq.EVENT_CLOSED: "down",
}
# Without keep-alives, a connection to a host that lost power would stay silent for ever.
_OPTIONS: dict[int, int] = {
    zmq.LINGER: 0,
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 10,
    zmq.TCP_KEEPALIVE_INTVL: 2,
}
_SOCKETS = itertools.count()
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


_get = zmq.backend.Socket.get


def readable(socket: zmq.Socket) -> bool:
    """Whether a message is waiting. Quicker than a poll."""
    return bool(_get(socket, _EVENTS) & _POLLIN)  # type: ignore[operator]


def stirred(socket: zmq.Socket) -> bool:
    """`readable`, after a millisecond if not at once. Windows would round so short a poll up to 15.6 ms."""
    if not readable(socket):
        time.sleep(0.001)
    return readable(socket)


def deadline_after(timeout_s: float | None) -> float:
    return math.inf if timeout_s is None else time.perf_counter() + timeout_s


def slice_ms(deadline: float) -> int:
    """How long to poll for. Waits go in slices: Ctrl-C cannot break a poll on Windows."""
    return math.ceil(1000 * min(max(deadline - time.perf_counter(), 0), 0.1))


class Patience:
    """A time-out that stands still while a service is starting, for up to ten minutes, and says so."""

    def __init__(self, endpoint: str, timeout_s: float | None) -> None:
        self._endpoint, self._timeout_s = endpoint, timeout_s
        self._waited_s, self._tell_at_s = 0.0, 1.0
        self.renew()

    def renew(self) -> None:
        self._looked_at, self.deadline = time.perf_counter(), deadline_after(self._timeout_s)

    def spent(self, starting: bool = False) -> bool:
        """`starting`: whether the service has been since the last call."""
        now = time.perf_counter()
        passed_s, self._looked_at = now - self._looked_at, now
        if not starting:
            return now >= self.deadline
        self._waited_s += passed_s
        self.deadline += passed_s
        if self._waited_s > _LONGEST_START_S and self._timeout_s is not None:
            raise ServiceTimeout(
                f"the service at {self._endpoint} is still starting after {_LONGEST_START_S:g} s: see its log"
            )
        if self._waited_s >= self._tell_at_s:
            self._tell_at_s = self._waited_s + _TELL_S
            LOG.warning(
                f"streamqt: waiting for the service at {self._endpoint}, which is starting "
                f"({self._waited_s:.0f} s so far; its first start compiles for a minute or so)"
            )
        return False


class Connection:
    """One socket to a service. Use it from one thread at a time."""

    def __init__(self, endpoint: str, key: str | Path | None, kind: int, options: dict[int, int]) -> None:
        host, port = split_endpoint(endpoint)
        if "*" in (host, port):
            raise InputError(f"cannot connect to {endpoint}: give the endpoint that the service printed")
        self.endpoint = endpoint
        self._kind = kind
        self._options: dict[int, Any] = {**_OPTIONS, zmq.IPV6: int(host.startswith("[")), **options}
        if key is not None:
            curve = (zmq.CURVE_PUBLICKEY, zmq.CURVE_SECRETKEY, zmq.CURVE_SERVERKEY)
            self._options |= zip(curve, read_keys(key, "public", "secret", "server"), strict=True)
        self._context = zmq.Context()
        try:
            self._connect()
        except InputError:
            self._context.term()
            raise

    def _connect(self) -> None:
        socket = self._socket = self._context.socket(self._kind)
        self._link: Link = "trying"
        # ZeroMQ tells of connections made and lost on a second socket, and would stall if that were full.
        self._monitor = self._context.socket(zmq.PAIR)
        self._monitor.setsockopt(zmq.RCVHWM, 0)
        socket.monitor(address := f"inproc://monitor-{next(_SOCKETS)}", sum(_LINKS))
        self._monitor.connect(address)
        try:
            for option, value in self._options.items():
                socket.setsockopt(option, value)
            socket.connect(self.endpoint)
        except zmq.ZMQError as error:
            self._hang_up()
            raise InputError(f"cannot connect to {self.endpoint}: {error}") from None

    def _hang_up(self, linger_ms: int = 0) -> None:
        if not self._socket.closed:
            self._socket.monitor(None, 0)
            self._monitor.close(0)
            self._socket.close(linger_ms)

    def _reconnect(self) -> None:
        """A fresh socket drops whatever is still queued, either way."""
        self._hang_up()
        self._connect()

    def _watch(self) -> bool:
        """Bring `_link` up to date. Returns whether a connection that was up has been lost."""
        lost = False
        while readable(self._monitor):
            event = int.from_bytes(self._monitor.recv_multipart()[0][:2], sys.byteorder)
            lost |= self._link == "up" and _LINKS[event] == "down"
            self._link = _LINKS[event]
        return lost

    def _silence(self, what: str, timeout_s: float | None) -> ServiceTimeout:
        return ServiceTimeout(
            f"{what} {self.endpoint} within {timeout_s:g} s: is `streamqt serve` running there, "
            "and is the key right if it uses keys?"
        )

    def close(self) -> None:
        self._hang_up()
        self._context.term()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()
