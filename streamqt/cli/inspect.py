"""`streamqt inspect`: what a plan measures, when, and how well."""

from __future__ import annotations

import argparse
import dataclasses

from streamqt.cli.console import print_json
from streamqt.cli.inputs import count, load_plan, positive


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("plan", metavar="PLAN", help="a saved plan or an experiment file")
    noise = parser.add_mutually_exclusive_group()
    noise.add_argument("--sigma", type=positive, help="rms noise of a sample, in the units of the samples")
    noise.add_argument("--snr", type=positive, default=100.0, help="rms signal over sigma (default 100)")
    parser.add_argument("--trials", type=count, default=10, help="simulated states of each kind (default 10)")
    parser.add_argument("--json", action="store_true", help="print one line of JSON")


def run(args: argparse.Namespace) -> int:
    from streamqt.estimation.inspection import inspect_plan

    plan = load_plan(args.plan)
    found = inspect_plan(plan, sigma=args.sigma, snr=args.snr, trials=args.trials)
    if args.json:
        complete = found.complete_samples is not None
        print_json({"dim": plan.dim, "samples": len(plan), "complete": complete, **dataclasses.asdict(found)})
        return 0
    print(f"Dimension {plan.dim}, {len(plan):,} samples at {plan.sample_rate_hz:,.10g} samples/s.")
    if found.complete_time_s is None:
        print(f"NOT informationally complete: it measures {found.rank} of {found.directions} directions.")
    else:
        print(
            f"Informationally complete: all {found.directions} directions are measured after "
            f"{found.complete_samples:,} samples, at {found.complete_time_s * 1e3:.4g} ms."
        )
    print(f"With sigma = {found.sigma:.3g}:\n")
    print("  samples   time/ms  rank  condition     error   F pure  F mixed")
    for stage in found.stages:
        print(
            f"{stage.samples:9,} {stage.time_s * 1e3:9.4g} {stage.rank:5} {stage.condition:10.2g} "
            f"{stage.expected_error:9.3g} {stage.pure_fidelity:8.4f} {stage.mixed_fidelity:8.4f}"
        )
    print(
        "\ncondition: of the inverse covariance, over the measured directions.\n"
        "error: rms Hilbert-Schmidt error of the linear estimate, sqrt(Tr C).\n"
        f"F: mean fidelity of the physical estimate, simulated for {found.trials} random states of each kind."
    )
    return 0
