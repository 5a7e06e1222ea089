"""streamqt simulate"""

from __future__ import annotations

import argparse
import itertools
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

from streamqt.cli.console import log, print_json, progress
from streamqt.cli.endpoints import add_endpoint_options
from streamqt.cli.inputs import count, load_plan, positive
from streamqt.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from streamqt.plan import Plan
    from streamqt.stream import Producer


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("plan", metavar="PLAN", help="a saved plan or experiment file, whose [detector] is simulated too")
    add("--state", help="a state's name or a .npy file (default: paper at dimension 16, else cat)")
    noise = parser.add_mutually_exclusive_group().add_argument
    noise("--snr", type=positive, default=100.0, help="rms of the signal over sigma (100)")
    noise("--sigma", type=positive, help="noise on one sample, in volts")
    add("--shots", type=int, default=1, metavar="N", help="how many shots; 0 runs until Ctrl-C (1)")
    add("--seed", type=int, help="of the noise")
    add("--json", action="store_true", help="print a line at the start and one at the end")

    add = parser.add_argument_group("sending").add_argument
    add("--chunk", type=count, default=100, metavar="N", help="samples in a message (100)")
    add(
        "--speed",
        type=positive,
        metavar="X",
        help="pace the samples at X times real time (default: flat out)",
    )
    add("--shot-rate", type=positive, metavar="HZ", help="start this many shots a second")
    add("--send-sigma", action="store_true", help="state sigma in each message")
    add("--send-operators", action="store_true", help="send the operators, for a service without a plan")
    add("--timeout", type=positive, default=30.0, metavar="S", help="how long to wait for the service (30)")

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


def _plan(args: argparse.Namespace) -> Plan:
    if not (args.sample_rate or args.pre_trigger):
        return load_plan(args.plan)
    from dataclasses import replace

    from streamqt.models.experiment_file import experiment_from_dict, load_experiment

    if args.plan.lower().endswith(".npz"):
        if (table := load_plan(args.plan).experiment) is None:
            raise InputError(
                "--sample-rate and --pre-trigger need a plan that was made from an experiment file"
            )
        experiment = experiment_from_dict(table)
    else:
        experiment = load_experiment(args.plan)
    lead_s = args.pre_trigger or 0.0
    experiment = replace(
        experiment,
        sample_rate_hz=args.sample_rate or experiment.sample_rate_hz,
        time_origin_s=experiment.time_origin_s - lead_s,
        duration_s=experiment.duration_s + lead_s,
    )
    with progress("Building the plan") as report:
        return experiment.plan(progress=report)


def _sleep_until(moment: float) -> None:
    if (left := moment - time.perf_counter()) > 0:
        time.sleep(left)


def _records(args: argparse.Namespace, plan: Plan, rho: np.ndarray, sigma: float) -> Iterator[np.ndarray]:
    import numpy as np

    from streamqt.simulation import simulate_record

    rng = np.random.default_rng(args.seed)
    while True:
        volts = simulate_record(
            plan, rho, sigma, seed=rng, offset=args.offset, drift=args.drift, pink=args.pink
        )
        yield volts.clip(*args.clip) if args.clip else volts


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
    from streamqt.detector import Detector
    from streamqt.simulation import noise_sigma
    from streamqt.states import load_state
    from streamqt.stream import Producer

    if args.shots < 0 or (args.seed or 0) < 0:
        raise InputError("--shots and --seed must be zero or more")
    if args.clip and not args.clip[0] < args.clip[1]:
        raise InputError(f"--clip needs LOW < HIGH, got {args.clip[0]:g} and {args.clip[1]:g}")
    plan = _plan(args)
    if args.save_plan:
        from pathlib import Path

        if Path(args.save_plan).resolve() == Path(args.plan).resolve():
            raise InputError("--save-plan would overwrite PLAN: choose another file")
        plan.save(args.save_plan)
        log(f"wrote {args.save_plan}")
        return 0
    if args.send_operators and (plan.detector != Detector() or plan.first_sample):
        raise InputError("--send-operators cannot convey a detector or pre-trigger samples: serve the plan")
    rho = load_state(args.state or ("paper" if plan.dim == 16 else "cat"), plan.dim)
    sigma = args.sigma or noise_sigma(plan, rho, args.snr)
    records, stated = _records(args, plan, rho, sigma), sigma if args.send_sigma else None
    rate = plan.sample_rate_hz * (args.speed or 0)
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
                volts, begin = next(records), started + shot * period_s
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
