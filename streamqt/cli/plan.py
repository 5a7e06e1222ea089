"""`streamqt plan`: work out the operators of an experiment file and save them."""

from __future__ import annotations

import argparse
from pathlib import Path

from streamqt.cli.console import print_json, progress
from streamqt.errors import InputError
from streamqt.records.paths import check_output


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("experiment", type=Path, help="an experiment file (TOML)")
    parser.add_argument("--out", type=Path, required=True, metavar="PLAN.npz", help="where to save the plan")
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")


def run(args: argparse.Namespace) -> int:
    from streamqt.models.experiment_file import load_experiment

    check_output(args.out, "--out", args.experiment)
    if args.out.suffix.lower() == ".toml":
        raise InputError(f"--out {args.out} is named like an experiment file, but a plan is an .npz file")
    experiment = load_experiment(args.experiment)
    with progress("Building the plan") as report:
        plan = experiment.plan(progress=report)
    plan.save(args.out)
    if args.json:
        print_json(
            {
                "out": args.out,
                "protocol": experiment.protocol,
                "dim": plan.dim,
                "samples": len(plan),
                "sample_rate_hz": plan.sample_rate_hz,
                "fingerprint": plan.fingerprint,
            }
        )
    else:
        print(
            f"{args.out}: {experiment.protocol}, d = {plan.dim}, {len(plan):,} samples at "
            f"{plan.sample_rate_hz / 1e6:g} MS/s, fingerprint {plan.fingerprint}"
        )
    return 0
