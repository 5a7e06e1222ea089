"""`streamqt watch`: follow a service in the terminal."""

from __future__ import annotations

import argparse
import math
import time
from collections.abc import Iterator
from typing import Any

from streamqt.cli.console import log, print_json
from streamqt.cli.endpoints import add_endpoint_options
from streamqt.cli.inputs import count, positive

# How long the last shot's convergence is waited for. A busy service skips it.
_CONVERGENCE_WAIT_S = 2.0
_MATRICES = ("rho", "stderr", "target", "gate", "error_hamiltonian", "error_moved")
Message = tuple[str, dict[str, Any]]


def add_view_options(parser: argparse.ArgumentParser) -> None:
    """The options that `watch` and `dashboard` share."""
    add_endpoint_options(parser, "output")
    parser.add_argument(
        "--stale-after",
        type=positive,
        metavar="S",
        help="call the data stale after S seconds without any (default: 5 to 120, to suit the shots)",
    )


def configure(parser: argparse.ArgumentParser) -> None:
    add_view_options(parser)
    parser.add_argument("--shots", type=count, metavar="N", help="stop once N more shots have finished")
    parser.add_argument("--duration", type=positive, metavar="S", help="stop after S seconds")
    parser.add_argument(
        "--scan",
        metavar="TAG",
        help="show a scan against this tag (default: the service's --group-by, or one that varies)",
    )
    parser.add_argument("--observable", metavar="NAME", help="scan this watched observable, not the fidelity")
    parser.add_argument("--json", action="store_true", help="print each message as a line of JSON")
    parser.add_argument(
        "--matrices", action="store_true", help="with --json, keep rho and the other matrices"
    )
    parser.add_argument("--convergence", action="store_true", help="with --json, print that topic too")


def _print_lines(messages: Iterator[Message | None], matrices: bool) -> None:
    for topic, fields in filter(None, messages):
        kept = {key: value for key, value in fields.items() if matrices or key not in _MATRICES}
        print_json({"topic": topic, **kept})


def run(args: argparse.Namespace) -> int:
    from streamqt.stream import Subscriber
    from streamqt.views.live.follow import TOPICS, follow
    from streamqt.views.live.terminal import Monitor

    deadline = time.monotonic() + (args.duration or math.inf)
    heard = finished = 0

    unwanted = ("history", *(() if args.convergence else ("convergence",))) if args.json else ()
    topics = [topic for topic in TOPICS if topic not in unwanted]

    def messages(subscriber: Subscriber) -> Iterator[Message | None]:
        nonlocal heard, finished, deadline
        last = None
        for message in follow(subscriber):
            topic, fields = message or ("", {})
            key = fields.get("source"), fields.get("shot")
            if last is None or (topic == "convergence" and key == last):
                yield message
                if last is not None:
                    return
                heard += topic not in ("", "event")
                finished += topic == "physical" and bool(fields.get("final")) and not fields.get("replay")
            if finished == args.shots and last is None:
                last, deadline = key, min(deadline, time.monotonic() + _CONVERGENCE_WAIT_S)
            if time.monotonic() > deadline or (last and "convergence" not in topics):
                return

    with Subscriber(args.output, topics, key=args.key) as subscriber:
        try:
            if args.json:
                log(f"Following {args.output}")
                _print_lines(messages(subscriber), args.matrices)
            else:
                with Monitor(
                    args.output, stale_after_s=args.stale_after, tag=args.scan, observable=args.observable
                ) as monitor:
                    for message in messages(subscriber):
                        if message:
                            monitor.feed(*message)
                        else:
                            monitor.run.starting = subscriber.starting
                        monitor.refresh()
        except KeyboardInterrupt:
            return 0
    if not heard:
        log(f"streamqt: nothing answered at {args.output}: is `streamqt serve` running there, and ready?")
        return 1
    if finished < (args.shots or 0):
        log(f"streamqt: only {finished} of {args.shots} shots finished within {args.duration:g} s")
        return 1
    return 0
