"""CURVE key files, in ZeroMQ's certificate format.

A service's folder holds `server.key_secret` and, in `clients/`, the public key of each allowed client.
A client needs one file, which holds its own key pair and the service's public key.
"""

from __future__ import annotations

import os
import re
from pathlib import Path

import zmq

from daq_adapters.encoding import decode
from streamqt.errors import InputError

SERVER_FILE = "server.key_secret"
_KEY_LINE = re.compile(
    r'^\s*(public|secret|server)-key\s*=\s*"([0-9a-zA-Z.:+=^!/*?&<>()\[\]{}@%$#-]{40})"', re.M
)


def read_keys(path: str | Path, *roles: str) -> list[bytes]:
    """The Z85 keys of one file, for each of the roles "public", "secret" and "server" asked for."""
    with open(path, "rb") as file:
        content = file.read(2**16)
    keys = dict(_KEY_LINE.findall(decode(content)))
    for role in roles:
        if role not in keys:
            raise InputError(
                f"{path} holds no {role}-key: give a file that `streamqt keys` made for this use"
            )
    return [keys[role].encode() for role in roles]


def allowed_clients(folder: str | Path) -> set[bytes]:
    """The public keys of the clients that a service admits."""
    return {read_keys(path, "public")[0] for path in Path(folder, "clients").glob("*.key")}


def _write(path: Path, **keys: bytes) -> None:
    lines = ["# ZeroMQ CURVE certificate", "metadata"]
    if "server" in keys:
        lines.append(f'    server-key = "{keys.pop("server").decode()}"')
    lines += ["curve", *(f'    {role}-key = "{key.decode()}"' for role, key in keys.items())]
    mode = 0o600 if "secret" in keys else 0o644
    with open(path, "x", encoding="ascii", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        file.write("\n".join(lines) + "\n")


def generate_keys(folder: str | Path, clients: list[str]) -> list[Path]:
    """Make the service's keys unless they exist, and allow new clients. Returns the clients' secret files."""
    folder = Path(folder)
    files = [folder / f"{name}.key_secret" for name in clients]
    for name, file in zip(clients, files, strict=True):
        if not re.fullmatch(r"\w[\w.-]{0,63}", name) or name.lower() == "server":
            raise InputError(
                f"a client's name must be letters, digits, '-' or '.', and not 'server': {name!r}"
            )
        if file.exists() or (folder / "clients" / f"{name}.key").exists():
            raise InputError(f"{folder} already has a client named {name!r}; keys are never overwritten")
    if len({name.lower() for name in clients}) < len(clients):
        raise InputError("each client needs a name of its own")
    (folder / "clients").mkdir(parents=True, exist_ok=True)
    if not (folder / SERVER_FILE).exists():
        public, secret = zmq.curve_keypair()
        _write(folder / SERVER_FILE, public=public, secret=secret)
    (server,) = read_keys(folder / SERVER_FILE, "public")
    for name, file in zip(clients, files, strict=True):
        public, secret = zmq.curve_keypair()
        _write(file, server=server, public=public, secret=secret)
        _write(folder / "clients" / f"{name}.key", public=public)
    return files
