"""`streamqt simulate`: send a service the records that a plan or a drifting model would give."""

from __future__ import annotations

import argparse
import itertools
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from streamqt.cli.console import log, print_json
from streamqt.cli.endpoints import add_endpoint_options
from streamqt.cli.inputs import built, count, load_plan, positive
from streamqt.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from streamqt.models.model import Model
    from streamqt.plan import Plan
    from streamqt.stream import Producer

# Unless told otherwise a shot is slowed down to the first, so that it is seen to converge, but a whole run
# takes no longer than the second.
_SHOT_S, _RUN_S = 2.0, 10.0


def _setting(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name, float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NAME=NUMBER, got {text!r}") from None


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("plan", metavar="PLAN", help="a saved plan, an experiment file or FILE.py:NAME, with its detector")
    add("--state", help="a state's name or a file (default: paper where there is one, else cat)")
    noise = parser.add_mutually_exclusive_group().add_argument
    noise("--snr", type=positive, default=100.0, help="rms of the signal over sigma (100)")
    noise("--sigma", type=positive, help="noise on one sample, in volts")
    add("--shots", type=int, default=1, metavar="N", help="how many shots; 0 runs until Ctrl-C (1)")
    add("--seed", type=int, help="of the noise and the jitter")
    add(
        "--json",
        action="store_true",
        help="print a line at the start, one at the end, and any moving settings",
    )

    sending = parser.add_argument_group("sending")
    add = sending.add_argument
    add("--chunk", type=count, default=100, metavar="N", help="samples in a message (100)")
    pace = sending.add_mutually_exclusive_group().add_argument
    pace(
        "--speed",
        type=positive,
        metavar="X",
        help="pace the samples at X times real time (default: 2 s a shot, 10 s in all at most)",
    )
    pace("--flat-out", action="store_true", help="do not pace them, as with --json or --shot-rate alone")
    add("--shot-rate", type=positive, metavar="HZ", help="start this many shots a second")
    add("--save", type=Path, metavar="FILE", help="write the records to a .npy file, a row each, instead")
    add("--send-sigma", action="store_true", help="state sigma in each message")
    add("--send-operators", action="store_true", help="send the operators, for a service without a plan")
    add("--timeout", type=positive, default=120.0, metavar="S", help="how long to wait for the service (120)")

    add = parser.add_argument_group("a model whose settings move, in units of each one's drift").add_argument
    add(
        "--jitter", type=positive, nargs="?", const=1.0, metavar="X", help="rms from shot to shot (1 if bare)"
    )
    add("--ramp", type=positive, metavar="X", help="a steady change with each shot, up or down by chance")
    add(
        "--rough",
        type=positive,
        nargs="?",
        const=1.0,
        metavar="X",
        help="fields that also settle, droop, ripple and vary over the atoms: always the same apparatus",
    )
    add(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="another value, in its own unit",
    )

    add = parser.add_argument_group("faults that the plan does not know of, in volts").add_argument
    add("--offset", type=float, default=0.0, metavar="V", help="a constant")
    add("--drift", type=float, default=0.0, metavar="V", help="the rise of a ramp over each shot")
    add("--pink", type=positive, default=0.0, metavar="V", help="rms of 1/f noise")
    add("--clip", type=float, nargs=2, metavar=("LOW", "HIGH"), help="saturate at these levels")

    add = parser.add_argument_group("another digitiser (serve the plan that --save-plan writes)").add_argument
    add("--sample-rate", type=positive, metavar="HZ", help="in place of the experiment's")
    add("--pre-trigger", type=positive, metavar="S", help="also record this long before the start")
    add("--save-plan", metavar="FILE", help="write the simulated digitiser's plan, and stop")
    add_endpoint_options(parser, "input")


def _source(args: argparse.Namespace) -> tuple[Model | None, Plan]:
    """The model, if any option needs it, and the plan."""
    from streamqt.models.loading import load_model
    from streamqt.sampling import Grid

    retimed = args.sample_rate or args.pre_trigger
    if not (retimed or args.jitter or args.ramp or args.rough or args.set):
        return None, load_plan(args.plan)
    model = load_model(args.plan)
    model.check_names(dict(args.set))
    model = model.changed(**dict(args.set))
    if retimed:
        if not model.movable:
            raise InputError(
                "--sample-rate and --pre-trigger need a plan that was made from an experiment file"
            )
        grid, lead_s = model.layout.grid, args.pre_trigger or 0.0
        rate_hz = args.sample_rate or grid.sample_rate_hz
        samples = round((grid.samples / grid.sample_rate_hz + lead_s) * rate_hz)
        model = model.on_grid(Grid(samples, rate_hz, grid.time_origin_s - lead_s))
    return model, built(model)


def _sleep_until(moment: float) -> None:
    if (left := moment - time.perf_counter()) > 0:
        time.sleep(left)


def _records(
    args: argparse.Namespace, model: Model | None, plan: Plan, rho: np.ndarray, sigma: float
) -> Iterator[tuple[np.ndarray, dict[str, float]]]:
    """Each shot, and those of its settings that move."""
    import numpy as np

    from streamqt.models.drifting import drifting_settings, rough_settings, simulated_plan
    from streamqt.simulation import simulate_record

    rng = np.random.default_rng(args.seed)
    evaluator = model.evaluator() if model and (args.jitter or args.ramp or args.rough) else None

    def record(settings: dict[str, float]) -> tuple[np.ndarray, dict[str, float]]:
        own = simulated_plan(evaluator, settings, rho) if evaluator else plan
        volts = simulate_record(
            own, rho, sigma, seed=rng, offset=args.offset, drift=args.drift, pink=args.pink
        )
        # A complex record is a pair of real ones, each of which saturates.
        return volts.view(float).clip(*args.clip).view(volts.dtype) if args.clip else volts, settings

    if model and args.rough:
        return map(record, rough_settings(model, args.rough, rng))
    if model and evaluator:
        return map(record, drifting_settings(model, args.jitter or 0.0, args.ramp or 0.0, rng))
    return map(record, itertools.repeat({}))


def _samples_per_second(args: argparse.Namespace, plan: Plan) -> float:
    """0 is flat out."""
    if args.speed:
        return args.speed * len(plan) / sum(len(part) / part.sample_rate_hz for part in plan.parts)
    if args.flat_out or args.json or args.shot_rate:
        return 0.0
    return len(plan) / min(_SHOT_S, _RUN_S / max(args.shots, 1))


def _send_paced(
    producer: Producer,
    volts: np.ndarray,
    shot: int,
    sigma: float | None,
    chunk: int,
    begin: float,
    rate: float,
) -> None:
    for start in range(0, len(volts), chunk):
        values = volts[start : start + chunk]
        _sleep_until(begin + (start + len(values)) / rate)
        producer.send(values, shot=shot, start=start, sigma=sigma)
    producer.end(shot, len(volts))


def run(args: argparse.Namespace) -> int:
    import numpy as np

    from streamqt.archive import replacing
    from streamqt.detector import Detector
    from streamqt.models.loading import source_path
    from streamqt.simulation import noise_sigma
    from streamqt.states import default_state, load_state
    from streamqt.stream import Producer

    if args.shots < 0 or (args.seed or 0) < 0:
        raise InputError("--shots and --seed must be zero or more")
    if args.clip and not args.clip[0] < args.clip[1]:
        raise InputError(f"--clip needs LOW < HIGH, got {args.clip[0]:g} and {args.clip[1]:g}")
    if args.rough and (args.jitter or args.ramp):
        raise InputError("--rough has a jitter of its own: leave out --jitter and --ramp")
    if args.save and not (args.shots and args.save.suffix.lower() == ".npy"):
        raise InputError("--save needs a name that ends in .npy, and one or more --shots")
    model, plan = _source(args)
    if args.save_plan:
        if Path(args.save_plan).resolve() == source_path(args.plan).resolve():
            raise InputError("--save-plan would overwrite PLAN: choose another file")
        plan.save(args.save_plan)
        log(f"wrote {args.save_plan}")
        return 0
    if args.send_operators and (not plan.plain or plan.detector != Detector() or plan.first_sample):
        raise InputError(
            "--send-operators cannot convey a detector or pre-trigger samples, "
            "nor IQ samples, nuisances or parts: serve the plan"
        )
    rho = load_state(args.state or default_state(plan.dim, plan.labels), plan.dim, plan.labels)
    sigma = args.sigma or noise_sigma(plan, rho, args.snr)
    records, stated = _records(args, model, plan, rho, sigma), sigma if args.send_sigma else None
    if args.save:
        with replacing(args.save) as file:
            np.save(file, np.squeeze([volts for volts, _ in itertools.islice(records, args.shots)]))
        log(f"wrote {args.save}, with sigma = {sigma:.6g}")
        return 0
    rate = _samples_per_second(args, plan)
    period_s = max(1 / args.shot_rate if args.shot_rate else 0, len(plan) / rate if rate else 0)
    sent = 0
    with Producer(args.input, timeout_s=args.timeout, key=args.key) as producer:
        log(f"sending as source {producer.source}, with sigma = {sigma:.6g}")
        if args.json:
            print_json({"source": producer.source, "sigma": sigma})
        if args.send_operators:
            producer.send_operators(plan.operators)
        started = time.perf_counter()
        try:
            for shot in range(args.shots) if args.shots else itertools.count():
                (volts, settings), begin = next(records), started + shot * period_s
                if settings:
                    # Such a shot takes time to work out, which must not be made up by rushing its samples.
                    begin = max(begin, time.perf_counter())
                    if args.json:
                        print_json({"shot": shot, "settings": settings})
                _sleep_until(begin)
                if rate:
                    _send_paced(producer, volts, shot, stated, args.chunk, begin, rate)
                else:
                    producer.send_shot(volts, shot=shot, sigma=stated, chunk=args.chunk)
                sent += 1
        except KeyboardInterrupt:
            if args.shots:
                raise
    elapsed_s = time.perf_counter() - started
    log(f"sent {sent:,} shots of {len(plan):,} samples in {elapsed_s:.3g} s")
    if args.json:
        print_json(
            {"source": producer.source, "shots": sent, "samples": sent * len(plan), "elapsed_s": elapsed_s}
        )
    return 0
