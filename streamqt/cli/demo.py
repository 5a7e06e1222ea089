"""`streamqt demo`: a simulated state converging, through a service and a sender in their own processes."""

from __future__ import annotations

import argparse
import json
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamqt.cli.console import log, print_json, progress
from streamqt.cli.inputs import count, positive
from streamqt.errors import InputError, StreamqtError, require
from streamqt.formatting import quoted_fidelity

if TYPE_CHECKING:
    import numpy as np

    from streamqt.atoms.experiment import Experiment
    from streamqt.plan import Plan
    from streamqt.stream import Subscriber

_ANY_PORT = "tcp://127.0.0.1:*"
_PLAN = "plan.npz"
_THRESHOLD = 0.98
# Time for the browser to fetch the last estimate, which it goes on showing.
_LINGER_S = 2.0
_SILENCE_S = 60.0


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--protocol", choices=("rf-microwave", "light-shift"), default="rf-microwave")
    add("--atom", default="Cs133", help="Cs133, Rb87, Rb85, K39 or Na23 (Cs133)")
    add("--line", default="D1", help="the probe's line, D1 or D2 (D1)")
    flawed = parser.add_mutually_exclusive_group().add_argument
    flawed(
        "--rough",
        action="store_true",
        help="let the fields settle, droop and ripple, and show tracked shots before and after learning that",
    )
    flawed(
        "--drift",
        action="store_true",
        help="let the apparatus drift, and show each shot with and without tracking",
    )
    flawed(
        "--gate",
        action="store_true",
        help="measure a flawed pulse from the standard inputs; --shots and --seconds are then of rounds (2)",
    )
    add("--state", help="a state's name or a file (default: the paper's squeezed + cat state, or cat)")
    add("--snr", type=positive, default=100.0, help="rms of the signal over the noise (100)")
    add(
        "--shots",
        type=count,
        metavar="N",
        help="how many shots (1; with --drift or --rough, 10; with --dashboard, 20)",
    )
    add("--seconds", type=positive, default=5.0, metavar="S", help="slow each shot down to this long (5)")
    add("--seed", type=int, default=0, help="of the noise (0)")
    add("--dashboard", action="store_true", help="also show it in the browser")
    add("--no-open", action="store_true", help="with --dashboard, only print the page's address")
    add("--json", action="store_true", help="print the messages as JSON lines, then a summary")


class _Child:
    """Another streamqt command, in its own process, which ends with the `with` block."""

    def __init__(self, folder: Path, name: str, *words: object) -> None:
        self._name, self._log = name, folder / f"{name}.log"
        command = [sys.executable, "-m", "streamqt", name, *map(str, words), "--json"]
        with open(self._log, "wb") as file:
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=file
            )

    def failure(self) -> StreamqtError:
        lines = self._log.read_text(encoding="utf-8", errors="replace").strip().splitlines()
        reason = lines[-1].removeprefix("streamqt: error: ") if lines else "it gave no reason"
        return StreamqtError(f"`streamqt {self._name}` stopped: {reason}")

    def ready(self) -> dict[str, Any]:
        assert self.process.stdout is not None
        if not (line := self.process.stdout.readline()):
            self.process.wait()
            raise self.failure()
        return json.loads(line)

    def __enter__(self) -> _Child:
        return self

    def __exit__(self, *_: object) -> None:
        with self.process:
            self.process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(3)
            self.process.kill()


def _apparatus(args: argparse.Namespace) -> tuple[Experiment, Plan, str, np.ndarray]:
    """The experiment, its plan, and the state's name and matrix."""
    from streamqt.atoms import LightShift, RfMicrowave
    from streamqt.states import default_state, load_state

    protocol = RfMicrowave if args.protocol == "rf-microwave" else LightShift
    experiment = protocol(seed=1, atom=args.atom, line=args.line)
    state = args.state or default_state(experiment.dim, experiment.labels)
    rho = load_state(state, experiment.dim, experiment.labels)
    with progress("Working out what each sample measures") as report:
        return experiment, experiment.plan(progress=report), state, rho


def _dashboard(
    args: argparse.Namespace, stack: ExitStack, folder: Path, output: str
) -> tuple[_Child, dict[str, Any]]:
    child = stack.enter_context(
        _Child(folder, "dashboard", "--output", output, "--port", 0, *["--open"] * (not args.no_open))
    )
    page = child.ready()
    log(f"The dashboard is at {page['url']} for {args.shots * args.seconds:.0f} s; Ctrl-C stops.")
    return child, page


def _prepare(args: argparse.Namespace, folder: Path) -> tuple[list[object], list[object]]:
    """Write the plan, and return the arguments of `serve` and of `simulate`."""
    from streamqt.simulation import noise_sigma
    from streamqt.states import is_pure

    experiment, plan, state, rho = _apparatus(args)
    plan.save(path := folder / _PLAN)
    both = [path, "--sigma", noise_sigma(plan, rho, args.snr), "--chunk", len(plan) // 100]
    serve = [*both, "--target", state, "--watch", "Fx,Fy,Fz", *(["--threshold", _THRESHOLD] * is_pure(rho))]
    speed = len(plan) / plan.sample_rate_hz / args.seconds
    record = f"{len(plan):,} simulated samples at snr {args.snr:g}"
    log(f"A {plan.dim}-level state of {experiment.species.name}, {record}, slowed {1 / speed:,.0f}×.")
    return serve, [*both, "--state", state, "--speed", speed, "--shots", args.shots, "--seed", args.seed]


def _follow(
    subscriber: Subscriber, last_shot: int, children: list[_Child]
) -> Iterator[tuple[str, dict[str, Any]] | None]:
    """Messages, or None while there is none, up to the last shot's final physical estimate."""
    heard_at = time.monotonic()
    while True:
        yield (message := subscriber.receive(0.1))
        topic, fields = message or ("status", {})
        if fields.get("shot") == last_shot and topic == "physical" and fields["final"]:
            return
        if fields.get("shot") == last_shot and fields.get("no_estimate"):
            raise StreamqtError(fields["message"])
        heard_at = time.monotonic() if message else heard_at
        for child in children:
            if child.process.poll():
                raise child.failure()
        if time.monotonic() - heard_at > _SILENCE_S:
            raise StreamqtError("the service fell silent")


def _show(messages: Iterator[tuple[str, dict[str, Any]] | None], endpoint: str, as_json: bool) -> None:
    if as_json:
        for topic, fields in filter(None, messages):
            print_json({"topic": topic, **{k: v for k, v in fields.items() if not hasattr(v, "shape")}})
        return
    from streamqt.views.live.terminal import Monitor

    with Monitor(endpoint) as monitor:
        for message in messages:
            if message:
                monitor.feed(*message)
            monitor.refresh()


def run(args: argparse.Namespace) -> int:
    from streamqt.stream import Client, Subscriber

    if args.seed < 0:
        raise InputError("--seed must be zero or more")
    if args.dashboard:
        require("bokeh", "dashboard")  # Say so now, not after the service has compiled its kernels.
    args.shots = args.shots or (20 if args.dashboard else 10 if args.drift or args.rough else 1 + args.gate)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))

        def dashboard(output: str) -> dict[str, Any]:
            return _dashboard(args, stack, folder, output)[1]

        if args.gate:
            from streamqt.cli.demo_gate import show_gate

            show_gate(args, _apparatus(args)[1], dashboard)
            return 0
        if args.drift or args.rough:
            from streamqt.cli.demo_drift import show_drift

            experiment, plan, _, rho = _apparatus(args)
            show_drift(args, stack, experiment, plan, rho, dashboard)
            return 0
        serve, simulate = _prepare(args, folder)
        log("Starting the service. The first start compiles its kernels, which can take a minute.")
        ports = ("--input", _ANY_PORT, "--output", _ANY_PORT, "--control", _ANY_PORT)
        children = [stack.enter_context(_Child(folder, "serve", *serve, *ports))]
        endpoints = children[0].ready()
        if args.dashboard:
            child, page = _dashboard(args, stack, folder, endpoints["output"])
            children.append(child)
            endpoints |= page
        if args.json:
            print_json(endpoints)
        subscriber = stack.enter_context(Subscriber(endpoints["output"]))
        client = stack.enter_context(Client(endpoints["control"], _SILENCE_S))
        children.append(
            stack.enter_context(_Child(folder, "simulate", *simulate, "--input", endpoints["input"]))
        )
        _show(_follow(subscriber, args.shots - 1, children), endpoints["output"], args.json)
        final = client.wait(args.shots - 1)
        time.sleep(_LINGER_S if args.dashboard else 0)
        client.stop()
    if args.json:
        names = ("samples", "rank", "fidelity", "fidelity_linear", "fidelity_interval", "verdict", "warnings")
        print_json(
            {"protocol": args.protocol, "shots": args.shots, **{name: final.get(name) for name in names}}
        )
    else:
        doubts = f" Warnings: {', '.join(final['warnings'])}." if final["warnings"] else ""
        print(f"Final fidelity {quoted_fidelity(final)}, from {final['samples']:,} samples.{doubts}")
    return 0
