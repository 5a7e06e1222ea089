"""`streamqt keys`: generate CURVE keys for use across a network."""

from __future__ import annotations

import argparse

from streamqt.cli.console import log, print_json


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="DIR", help="the service's folder of keys; made if need be")
    add("--client", action="append", metavar="NAME", help="allow a new client; can be repeated (client)")
    add("--json", action="store_true", help="print the folder and the clients' key files")


def run(args: argparse.Namespace) -> int:
    from streamqt.stream.wire.keys import generate_keys

    files = generate_keys(args.folder, args.client or ["client"])
    if args.json:
        print_json({"keys": args.folder, "clients": {file.stem: str(file) for file in files}})
    log(f"Start or restart the service with --keys {args.folder}")
    for file in files:
        log(f"Move {file} to its client, keep it secret, and use it there with --key")
    return 0
