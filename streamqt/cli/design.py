"""`streamqt design`: find control waveforms that give more information."""

from __future__ import annotations

import argparse
from pathlib import Path

from streamqt.cli.console import log, print_json, progress
from streamqt.cli.inputs import count, positive
from streamqt.errors import InputError
from streamqt.records.paths import check_output


def _range(text: str) -> tuple[str, tuple[float, float]]:
    name, _, bounds = text.partition("=")
    try:
        low, high = map(float, bounds.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NAME=LOW:HIGH, got {text!r}") from None
    return name, (low, high)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "experiment",
        help="an experiment file, FILE.py:NAME, or rf-microwave or light-shift for the paper's settings",
    )
    add("--out", type=Path, required=True, metavar="DESIGNED.toml", help="the experiment file to write")
    add("--table", type=Path, metavar="PHASES.csv", help="the table of phases (default: --out, as .csv)")
    add("--table-rate", type=positive, metavar="HZ", help="the waveform generator's update rate")
    add(
        "--method",
        choices=("gradient", "random"),
        default="gradient",
        help="gradient optimises the best of the random draws; random only picks it (default: gradient)",
    )
    add(
        "--criterion",
        choices=("trace", "entropy"),
        help="minimise Tr C or ln det C (default: trace for rf-microwave, entropy for light-shift)",
    )
    add("--draws", type=count, default=15, metavar="N", help="random waveforms to try (default: 15)")
    add("--iterations", type=count, default=1000, metavar="N", help="most gradient steps (default: 1000)")
    add("--time-limit", type=positive, default=270.0, metavar="SECONDS", help="stop by then (default: 270)")
    add("--seed", type=int, default=0, help="of the random draws (default: 0)")
    add(
        "--snr",
        type=positive,
        default=100.0,
        help="weighs the atom number, given a gain_spread (default: 100)",
    )
    add(
        "--vary",
        type=_range,
        action="append",
        metavar="NAME=LOW:HIGH",
        help="choose this setting, not the phases",
    )
    add("--json", action="store_true", help="print the summary as JSON")


def run(args: argparse.Namespace) -> int:
    import numpy as np

    from streamqt.archive import replacing
    from streamqt.design import design_waveform, phase_table
    from streamqt.models.experiment_file import experiment_from_dict
    from streamqt.models.loading import load_model, source_path
    from streamqt.models.model import Model

    source, vary = source_path(args.experiment), dict(args.vary or ())
    check_output(args.out, "--out", source)
    if args.out.suffix.lower() == ".npz":
        raise InputError(f"--out {args.out} is named like a plan, but a design is an experiment file (.toml)")
    table_path = args.table or args.out.with_suffix(".csv")
    check_output(table_path, "--table", source, args.out)
    if not vary and args.table is None and table_path.exists():
        with open(table_path, "rb") as file:
            if not file.readline(100).startswith(b"time_s,phi_"):
                raise InputError(f"{table_path} exists and is not a table of phases: name one with --table")
    if args.experiment in ("rf-microwave", "light-shift") and not source.is_file():
        experiment: Model = experiment_from_dict({"protocol": args.experiment})
    elif not source.exists():
        raise InputError(f"{source} does not exist: give an experiment file, rf-microwave or light-shift")
    else:
        experiment = load_model(args.experiment)
    if not vary:  # Refuse an impossible table rate before the search, not after it.
        phase_table(experiment, args.table_rate)

    with progress("Designing") as report:
        design = design_waveform(
            experiment,
            criterion=args.criterion,
            draws=args.draws,
            iterations=args.iterations if args.method == "gradient" else 0,
            seed=args.seed,
            time_limit_s=args.time_limit,
            progress=report,
            snr=args.snr,
            vary=vary,
        )
    design.experiment.save(args.out)
    written = str(args.out)
    if not vary:
        table = phase_table(design.experiment, args.table_rate)
        with replacing(table_path) as file:
            np.savetxt(
                file, np.transpose(list(table.values())), "%.12g", ",", header=",".join(table), comments=""
            )
        written += f" and {table_path} ({len(table['time_s']):,} rows)"

    merit, median = design.merit, design.median
    ratio = merit.trace / median.trace
    if design.timed_out:
        log(f"The time limit of {args.time_limit:g} s cut the search short; --time-limit allows more.")
    if design.experiment == experiment:
        log("Nothing beat the experiment's own waveform, so its phases are unchanged.")
    if args.json:
        print_json(
            {
                "out": args.out,
                "table": None if vary else table_path,
                "criterion": design.criterion,
                "designed": merit._asdict(),
                "median_random": median._asdict(),
                "trace_ratio": ratio,
                "draws": len(design.draws),
                "iterations": design.iterations,
                "gain_stderr": design.gain_stderr,
                "timed_out": design.timed_out,
            }
        )
        return 0
    print(f"{'':24}{'Tr C/σ²':>10}{'entropy':>10}{'directions':>12}")
    for name, row in ((f"median of {len(design.draws)} random", median), ("designed", merit)):
        print(f"{name:24}{row.trace:10.4g}{row.entropy:10.3f}{row.rank:12}")
    if 0 < ratio < np.inf:
        print(f"Tr C is {ratio:.3f} times the median, after {design.iterations} gradient steps.")
    if design.gain_stderr is not None:
        print(
            f"That counts the atom number, which a shot gives to {design.gain_stderr:.1%} at snr "
            f"{args.snr:g}."
        )
    for name in vary:
        print(f"{name} = {design.experiment.settings[name]:.7g}")
    print(f"Wrote {written}.")
    return 0
