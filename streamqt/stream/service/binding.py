"""Binding a service's sockets, and deciding who may connect to them."""

from __future__ import annotations

import threading
from collections.abc import Iterable
from pathlib import Path

import zmq
from zmq.utils import z85

from streamqt.errors import InputError
from streamqt.stream.wire.keys import SERVER_FILE, allowed_clients, read_keys
from streamqt.stream.wire.sockets import ServiceError, is_loopback, split_endpoint

_DOMAIN = "streamqt"


def check_exposure(endpoints: Iterable[str], keys: str | Path | None, insecure: bool) -> None:
    """Refuse, before anything is bound, to let the network in unless that was asked for."""
    for endpoint in endpoints:
        if not is_loopback(split_endpoint(endpoint)[0]) and keys is None and not insecure:
            raise InputError(
                f"{endpoint} is not a loopback address, so anyone on the network could use the service: "
                "give --keys DIR (CURVE keys from `streamqt keys`), or --insecure on a network that you trust"
            )


class Binder:
    """Binds sockets. With a folder of keys, they are encrypted and admit only the clients listed there."""

    def __init__(self, context: zmq.Context, keys: str | Path | None) -> None:
        self._secret: bytes | None = None
        self._porter: threading.Thread | None = None
        self._closed = False
        if keys is None:
            return
        (self._secret,) = read_keys(Path(keys, SERVER_FILE), "secret")
        self._allowed = allowed_clients(keys)
        if not self._allowed:
            raise InputError(
                f"{Path(keys, 'clients')} allows no client: run `streamqt keys {keys} --client NAME`"
            )
        requests = context.socket(zmq.REP)
        requests.bind("inproc://zeromq.zap.01")
        self._porter = threading.Thread(target=self._admit, args=[requests], name="keys", daemon=True)
        self._porter.start()

    def _admit(self, requests: zmq.Socket) -> None:
        """Answer ZeroMQ's question about each client (ZAP, its RFC 27).

        pyzmq's own authenticator runs on asyncio, and on Windows admits nobody without tornado.
        """
        with requests:
            while not self._closed:
                if requests.poll(50):
                    version, number, _, _, _, mechanism, *credentials = requests.recv_multipart()
                    known = mechanism == b"CURVE" and z85.encode(credentials[0]) in self._allowed
                    verdict = [b"200", b"OK"] if known else [b"400", b"unknown key"]
                    requests.send_multipart([version, number, *verdict, b"", b""])

    def bind(self, socket: zmq.Socket, endpoint: str, name: str) -> str:
        """Returns the endpoint with its port filled in."""
        host, port = split_endpoint(endpoint)
        if self._secret is not None:
            socket.setsockopt(zmq.CURVE_SECRETKEY, self._secret)
            socket.setsockopt(zmq.CURVE_SERVER, 1)
            socket.setsockopt(zmq.ZAP_DOMAIN, _DOMAIN.encode())
        socket.setsockopt(zmq.IPV6, host.startswith("["))
        try:
            socket.bind(f"tcp://{'127.0.0.1' if host == 'localhost' else host}:{port}")
        except zmq.ZMQError as error:
            cause = zmq.strerror(error.errno or 0)
            if error.errno == zmq.EADDRINUSE:
                cause = f"the port is in use; stop what holds it, or choose another with --{name}"
            raise ServiceError(f"cannot bind the {name} socket to {endpoint}: {cause}") from None
        return socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def close(self) -> None:
        self._closed = True
        if self._porter is not None:
            self._porter.join()
