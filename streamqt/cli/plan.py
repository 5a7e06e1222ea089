"""`streamqt plan`: work out the operators of an experiment file and save them."""

from __future__ import annotations

import argparse
from pathlib import Path

from streamqt.cli.console import print_json, progress
from streamqt.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("experiment", type=Path, help="an experiment file (TOML)")
    parser.add_argument("--out", type=Path, required=True, metavar="PLAN.npz", help="where to save the plan")
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")


def check_output(path: Path, option: str, *others: Path | None) -> None:
    """Refuse, before any work, an output that cannot be written or that is one of the other files."""
    if path.is_dir():
        raise InputError(f"{option} {path} is a folder: give a file name")
    if not path.parent.is_dir():
        raise InputError(f"{option} {path}: the folder {path.parent} does not exist")
    for other in filter(None, others):
        if path.resolve() == other.resolve() or (path.exists() and other.exists() and path.samefile(other)):
            raise InputError(f"{option} {path} would overwrite {other}: give another name")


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
