"""`streamqt dashboard`: follow a service in the browser."""

from __future__ import annotations

import argparse
import contextlib
import threading

from streamqt.cli.console import log, print_json, tell
from streamqt.cli.watch import add_view_options


def _port(text: str) -> int:
    if not text.isdecimal() or int(text) > 65535:
        raise argparse.ArgumentTypeError(f"expected a port from 0 to 65535, got {text!r}")
    return int(text)


def configure(parser: argparse.ArgumentParser) -> None:
    add_view_options(parser)
    parser.add_argument(
        "--port", type=_port, default=5606, metavar="N", help="the page's port; 0 picks one (default: 5606)"
    )
    parser.add_argument(
        "--host",
        default="127.0.0.1",
        help="the address to serve on (default: %(default)s). The page is read-only, but has no password",
    )
    parser.add_argument("--plan", help="accepted, but not needed: the service sends each shot's convergence")
    parser.add_argument("--open", action="store_true", help="open the page in the default browser")
    parser.add_argument("--json", action="store_true", help='print {"url": ...} once the page is served')


def run(args: argparse.Namespace) -> int:
    import webbrowser

    from streamqt.stream import Subscriber
    from streamqt.views.live.dashboard.board import Board
    from streamqt.views.live.dashboard.server import PageServer
    from streamqt.views.live.follow import TOPICS, follow

    board = Board(args.output, stale_after_s=args.stale_after)
    with (
        PageServer(board.state, args.host, args.port) as server,
        Subscriber(args.output, (*TOPICS, "record"), key=args.key) as subscriber,
        contextlib.suppress(KeyboardInterrupt),
    ):
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            if not server.local:
                tell("warning", f"anyone who can reach {args.host} can see this page, unencrypted")
            log(f"Dashboard for {args.output} at {server.url} (Ctrl-C stops it)")
            if args.json:
                print_json({"url": server.url})
            if args.open:
                # Some browsers do not return until they are closed.
                threading.Thread(target=webbrowser.open, args=(server.url,), daemon=True).start()
            for message in follow(subscriber):
                if message:
                    board.feed(*message)
                else:
                    board.run.starting = subscriber.starting
        finally:
            server.shutdown()
    return 0
