"""`streamqt diagnose`: rank what a model lacks, from records that it does not fit."""

from __future__ import annotations

import argparse

from streamqt.cli.calibrate import runs_in
from streamqt.cli.console import print_json, progress
from streamqt.cli.inputs import positive
from streamqt.cli.record_options import add_record_options, record_options
from streamqt.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="an experiment file or FILE.py:NAME")
    add("records", nargs="*", metavar="RECORD", help="files, folders or patterns of shots of unknown states")
    add(
        "--known",
        nargs=2,
        action="append",
        default=[],
        metavar=("STATE", "RECORD"),
        help="a named state or a file, and its shots, which say more; repeat for others",
    )
    add("--sigma", type=positive, metavar="VOLTS", help="rms noise of a sample (default: measured)")
    add("--json", action="store_true", help="print the suspects as one line of JSON")
    add_record_options(parser)


def run(args: argparse.Namespace) -> int:
    from streamqt.calibration.diagnosis import diagnose
    from streamqt.models.loading import load_model
    from streamqt.records.aligner import Aligner
    from streamqt.records.paths import record_paths
    from streamqt.states import load_state

    if not (args.records or args.known):
        raise InputError("give the files of one or more shots, or --known STATE RECORD")
    model, records, states = load_model(args.model), [], []
    aligner = Aligner.of(model, record_options(args))
    basis = (model if model.movable else model.plan()) if args.known else None
    for source, name in [*args.known, *((None, name) for name in args.records)]:
        state = None if source is None else load_state(source, basis.dim, basis.labels)  # type: ignore[union-attr]
        runs = [run for path in record_paths([name]) for run in runs_in(path, aligner)]
        records += runs
        states += [state] * len(runs)
    with progress("Diagnosing") as report:
        found = diagnose(model, records, args.sigma, states, progress=report)
    if args.json:
        print_json(found.to_dict())
    else:
        print(found)
    return 0
