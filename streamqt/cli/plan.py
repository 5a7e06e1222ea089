"""`streamqt plan`: save the operators of an experiment, of a model, or of a file that lists them."""

from __future__ import annotations

import argparse
from pathlib import Path

from streamqt.cli.console import log, print_json
from streamqt.cli.inputs import built, positive
from streamqt.errors import InputError
from streamqt.records.paths import check_output


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("experiment", help="an experiment file (TOML), FILE.py:NAME, or with --rate a stack of operators")
    add("--out", type=Path, metavar="PLAN.npz", help="where to save the plan")
    add("--write-phases", type=Path, metavar="FIXED.toml", help="save the experiment with its phases listed")
    add(
        "--rate",
        type=positive,
        metavar="HZ",
        help="the sample rate of operators from a NumPy, MATLAB or text file",
    )
    add("--iq", action="store_true", help="those operators are not Hermitian, and their samples are complex")
    add("--json", action="store_true", help="print the summary as JSON")


def run(args: argparse.Namespace) -> int:
    from streamqt.array_files import load_operators, split_source
    from streamqt.atoms.experiment import Experiment
    from streamqt.models.loading import load_source
    from streamqt.plan import Plan

    source = split_source(args.experiment)[0]
    if not (args.out or args.write_phases):
        raise InputError("say where to save the plan, with --out PLAN.npz")
    if args.out:
        check_output(args.out, "--out", source)
        if args.out.suffix.lower() == ".toml":
            raise InputError(f"--out {args.out} is named like an experiment file, but a plan is an .npz file")
    if (args.iq and not args.rate) or (args.rate and source.suffix.lower() in (".toml", ".py")):
        raise InputError("--rate and --iq go with a stack of operators, which needs --rate")
    found = (
        Plan(load_operators(args.experiment), args.rate, iq=args.iq)
        if args.rate
        else load_source(args.experiment)
    )
    drawn = found.drawn if isinstance(found, Experiment) else []
    if args.write_phases:
        check_output(args.write_phases, "--write-phases", source, args.out)
        if not isinstance(found, Experiment) or args.write_phases.suffix.lower() in (".npz", ".py"):
            raise InputError("--write-phases takes an experiment of a built-in protocol to a .toml file")
        found.save(args.write_phases)
        log(f"Wrote {args.write_phases}, which lists the phases.")
    elif drawn:
        log(
            f"Note: {', '.join(drawn)} came from the seed, and will change if duration_s or a hold does. To "
            "keep the phases that your generators play, write them out with --write-phases FIXED.toml."
        )
    for remark in found.remarks() if isinstance(found, Experiment) else ():
        log(f"Note: {remark}.")
    if not args.out:
        return 0
    plan = built(found)
    plan.save(args.out)
    protocol = (plan.experiment or {}).get("protocol")
    if args.json:
        print_json(
            {
                "out": args.out,
                "protocol": protocol,
                "dim": plan.dim,
                "samples": len(plan),
                "sample_rate_hz": plan.sample_rate_hz,
                "fingerprint": plan.fingerprint,
                "drawn_phases": drawn,
            }
        )
    else:
        print(
            f"{args.out}: {f'{protocol}, ' if protocol else ''}d = {plan.dim}, {len(plan):,} samples at "
            f"{plan.sample_rate_hz / 1e6:g} MS/s, fingerprint {plan.fingerprint}"
        )
    return 0
