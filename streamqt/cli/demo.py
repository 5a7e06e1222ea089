"""`streamqt demo`: a simulated state converging, or what tracking and learning an apparatus gain."""

from __future__ import annotations

import argparse
import json
import math
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamqt.cli.console import log, print_json, progress
from streamqt.cli.inputs import count, positive
from streamqt.errors import InputError, StreamqtError, require

if TYPE_CHECKING:
    import numpy as np

    from streamqt.atoms.experiment import Experiment
    from streamqt.models.model import Model
    from streamqt.plan import Plan
    from streamqt.stream import Subscriber

_ANY_PORT = "tcp://127.0.0.1:*"
_PLAN = "plan.npz"
_THRESHOLD = 0.98
# Time for the browser to fetch the last estimate, which it goes on showing.
_LINGER_S = 2.0
_SILENCE_S = 60.0
# In units of the model's drifts. This makes 30 Hz in the bias field and 0.3 % in the RF, as in a good lab.
_JITTER, _RAMP = 0.6, 0.05
_KNOWN_SHOTS = 8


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


def _quoted(final: dict[str, Any]) -> str:
    """The fidelity to publish. A mixed state has no unbiased one."""
    from streamqt.formatting import with_error

    if math.isfinite(final.get("fidelity_stderr", math.inf)):
        return with_error(final["fidelity_linear"], final["fidelity_stderr"])
    return f"{final['fidelity']:.4f} (physical, biased)"


def _learnt(experiment: Experiment, record: Callable[[np.ndarray], np.ndarray], sigma: float) -> Model:
    """The experiment as calibrated from shots of the two states that optical pumping makes."""
    import numpy as np

    from streamqt.calibration import calibrate

    ends = [np.diag(np.eye(experiment.dim)[level]) for level in (0, -1)]
    with progress(f"Learning the apparatus from {_KNOWN_SHOTS} shots of known states") as report:
        known = [(rho, record(rho)) for rho in ends * (_KNOWN_SHOTS // 2)]
        model = calibrate(experiment, known, sigma=sigma, progress=report).model
    fields = dict.fromkeys(model.terms[name].setting for name in model.learnt.terms)
    log(f"It learnt {len(model.learnt.terms)} terms, of {', '.join(fields) or 'no field'}.")
    return model


def _drifting(args: argparse.Namespace, stack: ExitStack, folder: Path) -> None:
    """Send the same shots to two services, of which the second knows more of the apparatus."""
    import numpy as np

    from streamqt.calibration import Tracker
    from streamqt.models.drifting import drifting_settings, rough_settings, simulated_plan
    from streamqt.simulation import noise_sigma, simulate_record
    from streamqt.stream import Client, Producer, Server

    experiment, plan, _, rho = _apparatus(args)
    sigma, rng = noise_sigma(plan, rho, args.snr), np.random.default_rng(args.seed)
    flaw, evaluator = "a rough apparatus" if args.rough else "drift", experiment.evaluator()
    log(f"A {plan.dim}-level state of {experiment.species.name} at snr {args.snr:g}, with {flaw}.")
    shots = (
        rough_settings(experiment, 1.0, rng)
        if args.rough
        else drifting_settings(experiment, _JITTER, _RAMP, rng)
    )

    def record(state: np.ndarray, settings: dict[str, float] | None = None) -> np.ndarray:
        return simulate_record(
            simulated_plan(evaluator, settings or next(shots), state), state, sigma, seed=rng
        )

    models: dict[str, Model | None] = {"untracked": None, "tracked": experiment}
    if args.rough:
        models = {"tracked": experiment, "learnt": _learnt(experiment, record, sigma)}
    ends, (worse, better) = {}, models
    for name, model in models.items():
        tracker = None if model is None else Tracker(model, sigma)
        server = stack.enter_context(Server(plan, sigma, tracker=tracker, target=rho))
        ends[name] = (
            stack.enter_context(Producer(server.input)),
            stack.enter_context(Client(server.control, _SILENCE_S)),
        )
    page = _dashboard(args, stack, folder, server.output)[1] if args.dashboard else {}
    shown = next(name for name in ("bias_offset_hz", *experiment.DRIVES) if name in experiment.settings)
    if not args.json:
        print(f"{'':4}  {shown:^28}  {'fidelity':^46}".rstrip())
        print(f"shot  {'true':>9}  {'fitted':<17}  {worse:<26}  {better}")
    elif page:
        print_json(page)
    rows, linear = [], []
    for shot, settings in zip(range(args.shots), shots, strict=False):
        volts = record(rho, settings)
        for producer, _client in ends.values():
            producer.send_shot(volts, shot=shot)
        finals = {name: client.wait(shot, timeout_s=2 * _SILENCE_S) for name, (_, client) in ends.items()}
        rows.append(
            {name: {key: final[key] for key in ("fidelity", "warnings")} for name, final in finals.items()}
        )
        linear.append([final.get("fidelity_linear", final["fidelity"]) for final in finals.values()])
        fitted = finals[better]["parameters"]
        if args.json:
            print_json({"shot": shot, "settings": settings, "parameters": fitted, **rows[-1]})
        else:
            plain, tracked = (f"{_quoted(each)} {', '.join(each['warnings'])}" for each in finals.values())
            fit = "{value:7.1f} +/- {stderr:<5.1f}".format(**fitted[shown])
            print(
                f"{shot:4}  {settings[shown]:9.1f}  {fit}  {plain:<26}  {tracked}".rstrip(),
                flush=True,
            )
        time.sleep(args.seconds if args.dashboard else 0)
    means = {name: float(np.mean([row[name]["fidelity"] for row in rows])) for name in ends}
    flagged = {name: sum("misfit" in row[name]["warnings"] for row in rows) for name in ends}
    if args.json:
        print_json({"protocol": args.protocol, "shots": args.shots, "fidelity": means, "flagged": flagged})
    else:
        for name, mean in zip(ends, np.mean(linear, axis=0), strict=True):
            print(f"{name}: mean linear fidelity {mean:.4f}, {flagged[name]} of {args.shots} flagged")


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
        if args.gate:
            from streamqt.cli.demo_gate import show_gate

            show_gate(args, _apparatus(args)[1], lambda output: _dashboard(args, stack, folder, output)[1])
            return 0
        if args.drift or args.rough:
            _drifting(args, stack, folder)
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
        print(f"Final fidelity {_quoted(final)}, from {final['samples']:,} samples.{doubts}")
    return 0
