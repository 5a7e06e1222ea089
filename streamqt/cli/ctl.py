"""`streamqt ctl`: query or steer a running service."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from streamqt.cli.console import log, print_json
from streamqt.cli.endpoints import add_endpoint_options
from streamqt.cli.inputs import WATCH_HELP, load_plan, positive, read_watch
from streamqt.errors import InputError
from streamqt.estimation.methods import METHODS

if TYPE_CHECKING:
    from streamqt.stream import Client


def _positive_or_none(text: str) -> float | None:
    return None if text.lower() == "none" else positive(text)


def _add_common(parser: argparse.ArgumentParser) -> None:
    add_endpoint_options(parser, "control")
    parser.add_argument("--timeout", type=positive, default=5.0, metavar="S", help="how long to wait (5)")
    parser.add_argument("--json", action="store_true", help="print the reply as JSON, matrices included")


def configure(parser: argparse.ArgumentParser) -> None:
    _add_common(parser)
    commands = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    # The common options may stand on either side of the action, so its own copies must have no defaults.
    common = argparse.ArgumentParser(add_help=False)
    _add_common(common)
    for option in common._actions:
        option.default, option.help = argparse.SUPPRESS, argparse.SUPPRESS

    def command(name: str, summary: str) -> Any:
        aliases = [name.replace("-", "_"), name.removeprefix("set-")] if "-" in name else []
        action = commands.add_parser(
            name, aliases=aliases, help=summary, description=summary, parents=[common]
        )
        action.set_defaults(action=name)
        return action.add_argument

    command("ping", "check that the service answers")
    command("status", "print counters and settings")
    add = command("latest", "print the newest estimate")
    add("--linear", action="store_true", help="the linear one, not the physical")
    add("--process", action="store_true", help="that of the gate")
    add("--final", action="store_true", help="of a finished shot")
    add = command("wait", "wait for a shot's final physical estimate")
    add("shot", type=int)
    add("--source", help="the producer's id (default: the one that sent last)")
    command("reset", "forget the accumulated shots")
    command("set-target", "set the state to compare with")("state", help="a name, a file, or none")
    add = command("set-mode", "say how shots combine")
    add("mode", choices=("single", "accumulate", "forget", "average"))
    add(
        "--group-by",
        default="",
        metavar="TAG",
        help="keep a pool for each value of this tag; none for one pool",
    )
    add("--forgetting", type=positive, metavar="F", help="weight that earlier shots keep at each shot")
    add = command("set-threshold", "ask for verdicts on the fidelity")
    add("value", type=_positive_or_none, help="a fidelity, or none")
    add("--confidence", type=positive, metavar="C")
    add = command("set-precision", "ask for a verdict when the error is small enough")
    add("value", type=_positive_or_none, help="a half-interval, or none")
    add = command("set-method", "choose the physical estimate")
    add("value", choices=METHODS)
    command("set-sigma", "set the noise")(
        "value", type=_positive_or_none, help="a number, or none to estimate it"
    )
    command("set-watch", "set the watched observables")("names", nargs="*", metavar="NAME", help=WATCH_HELP)
    add = command("set-plan", "swap the plan between shots")
    add("plan", help="a saved plan or experiment file")
    add("--name", help="of the plan to replace, if the service has several")
    command("stop", "shut the service down")


def _target(text: str) -> Any:
    from streamqt.states import is_state_file, load_state

    if text.lower() == "none":
        return None
    return load_state(text, None) if is_state_file(text) else text


def _carry_out(client: Client, args: argparse.Namespace) -> dict[str, Any] | None:
    actions = {
        "latest": lambda: client.latest(
            "process" if args.process else "linear" if args.linear else "physical", final=args.final
        ),
        "wait": lambda: client.wait(args.shot, args.source),
        "set-target": lambda: client.set_target(_target(args.state)),
        "set-mode": lambda: client.set_mode(
            args.mode, args.forgetting, group_by=None if args.group_by == "none" else args.group_by
        ),
        "set-threshold": lambda: client.set_threshold(args.value, args.confidence),
        "set-watch": lambda: client.set_watch(read_watch(args.names)),
        "set-plan": lambda: client.set_plan(load_plan(args.plan), args.name),
    }
    if args.action in actions:
        return actions[args.action]()
    method = getattr(client, args.action.replace("-", "_"))
    return method(args.value) if "value" in args else method()


def _text(value: Any) -> str:
    if hasattr(value, "shape"):
        return f"{'×'.join(map(str, value.shape))} matrix (see --json)"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_text(name)}: {_text(item)}" for name, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_text, value)) + "]"
    text = f"{value:.6g}" if isinstance(value, float) and not 1e9 < value < 1e10 else str(value)
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def run(args: argparse.Namespace) -> int:
    from streamqt.stream import Client

    if args.action == "wait" and not 0 <= args.shot < 2**63:
        raise InputError(f"shot must be a whole number, zero or more, got {args.shot}")
    with Client(args.control, args.timeout, key=args.key) as client:
        reply = _carry_out(client, args)
    if reply is None and args.action == "latest":
        log("streamqt: the service has no such estimate yet")
        return 1
    if args.json:
        print_json({"ok": True, **(reply or {})})
    elif reply is None:
        print("ok")
    else:
        for name, value in reply.items():
            print(f"{_text(name):<18} {_text(value)}")
    return 0
