"""`streamqt diagnose`: rank what a model lacks, from records that it does not fit."""

from __future__ import annotations

import argparse

from streamqt.cli.console import print_json, progress
from streamqt.cli.inputs import positive
from streamqt.cli.record_options import add_record_options, record_options
from streamqt.cli.runs import add_known_option, given_runs
from streamqt.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="an experiment file or FILE.py:NAME")
    add("records", nargs="*", metavar="RECORD", help="files, folders or patterns of shots of unknown states")
    add_known_option(parser)
    add("--sigma", type=positive, metavar="VOLTS", help="rms noise of a sample (default: measured)")
    add("--json", action="store_true", help="print the suspects as one line of JSON")
    add_record_options(parser)


def run(args: argparse.Namespace) -> int:
    from streamqt.calibration.diagnosis import diagnose
    from streamqt.models.loading import load_model
    from streamqt.records.aligner import Aligner

    if not (args.records or args.known):
        raise InputError("give the files of one or more shots, or --known STATE RECORD")
    model = load_model(args.model)
    aligner = Aligner.of(model, record_options(args))
    known, unknown = given_runs(args.known, args.records, aligner)
    states = [state for state, _ in known] + [None] * len(unknown)
    records = [run for _, run in known] + unknown
    with progress("Diagnosing") as report:
        found = diagnose(model, records, args.sigma, states, progress=report)
    if args.json:
        print_json(found.to_dict())
    else:
        print(found)
    return 0
