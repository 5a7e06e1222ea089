"""The options that say where a service is."""

from __future__ import annotations

import argparse

_SOCKETS = {
    "input": (5601, "takes samples"),
    "output": (5602, "publishes"),
    "control": (5603, "takes commands"),
}


def add_endpoint_options(parser: argparse.ArgumentParser, *sockets: str, key: bool = True) -> None:
    """Add those of --input, --output and --control that are named, and a client's --key."""
    group = parser.add_argument_group("connection")
    for name in sockets:
        port, role = _SOCKETS[name]
        group.add_argument(
            f"--{name}",
            default=f"tcp://127.0.0.1:{port}",
            metavar="EP",
            help=f"where the service {role} (default: %(default)s)",
        )
    if key:
        group.add_argument("--key", metavar="FILE", help="this client's key file, from `streamqt keys`")
