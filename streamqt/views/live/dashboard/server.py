"""The dashboard's web server: a few fixed files and the current state, all read-only."""

from __future__ import annotations

import hashlib
import json
import socket
import sys
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from socketserver import ThreadingTCPServer
from typing import Any
from urllib.parse import parse_qsl

from streamqt.errors import InputError, require
from streamqt.stream.wire.sockets import is_loopback

# Bokeh compiles tick formatters from text and injects its styles. Nothing may come from another host.
_POLICY = (
    "default-src 'self'; script-src 'self' 'unsafe-eval'; "
    "style-src 'self' 'unsafe-inline'; img-src 'self' data:"
)


def _assets() -> dict[str, tuple[str, bytes]]:
    require("bokeh", "dashboard")
    from streamqt.views.live.dashboard.figures import figure_items

    here = files("streamqt.views.live.dashboard")
    return {
        "/": ("text/html", (here / "page.html").read_bytes()),
        "/page.css": ("text/css", (here / "page.css").read_bytes()),
        "/page.js": ("text/javascript", (here / "page.js").read_bytes()),
        "/bokeh.js": ("text/javascript", (files("bokeh") / "server/static/js/bokeh.min.js").read_bytes()),
        "/figures.json": ("application/json", json.dumps(figure_items()).encode()),
    }


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    timeout = 30
    disable_nagle_algorithm = True
    server: PageServer

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        host = self.headers.get("Host", "localhost")
        name = host if host.endswith("]") else host.rsplit(":", 1)[0]
        # A foreign web page can reach loopback by pointing its own name at 127.0.0.1.
        if self.server.local and not is_loopback(name.lower()):
            self.send_error(HTTPStatus.FORBIDDEN, "Open the dashboard as localhost or 127.0.0.1")
        elif path == "/state":
            state = {**self.server.state(dict(parse_qsl(query))), "page": self.server.digest}
            self._send("application/json", json.dumps(state, allow_nan=False, separators=(",", ":")).encode())
        elif path in self.server.assets:
            self._send(*self.server.assets[path])
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def _send(self, kind: str, body: bytes) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Several polls a second would bury everything else on the console."""


class PageServer(ThreadingTCPServer):
    """Serves the page, and at /state whatever `state(query)` returns. Port 0 picks a free one."""

    daemon_threads = True
    # On Windows this option would let a second dashboard take a port that is in use.
    allow_reuse_address = sys.platform != "win32"
    request_queue_size = 32

    def __init__(self, state: Callable[[dict[str, str]], dict[str, Any]], host: str, port: int) -> None:
        if not host:
            raise InputError("--host is empty: give an address, or 0.0.0.0 for every interface")
        self.state = state
        self.local = is_loopback(host)
        self.assets = _assets()
        code = b"".join(body for path, (_, body) in self.assets.items() if path != "/figures.json")
        self.digest = hashlib.sha256(code).hexdigest()[:12]
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), _Handler)
        except (OSError, UnicodeError, TypeError) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(
                f"cannot serve the page on {host} port {port} ({reason}): choose another --port or --host"
            ) from None
        shown = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        self.url = f"http://{f'[{shown}]' if ':' in shown else shown}:{self.server_address[1]}/"

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):
            super().handle_error(request, client_address)
