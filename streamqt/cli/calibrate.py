"""`streamqt calibrate`: fit an experiment file or a user's Model to records, and learn the apparatus."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamqt.cli.console import log, print_json, progress, tell
from streamqt.cli.inputs import positive
from streamqt.cli.record_options import add_record_options, record_options
from streamqt.cli.runs import add_known_option, given_runs, runs_in
from streamqt.errors import InputError, MissingExtraError
from streamqt.records.paths import check_output

if TYPE_CHECKING:
    from streamqt.calibration import Calibration
    from streamqt.models.model import Model


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("experiment", metavar="MODEL", help="an experiment file or FILE.py:NAME, as far as it is known")
    add(
        "--out",
        type=Path,
        required=True,
        metavar="CALIBRATED",
        help="where to save it: .toml, or for a Model of your own .py, .npz (the plan) or .json",
    )
    add("--free", metavar="NAME,...", help="the settings to fit to known states, in place of the usual ones")
    add("--sigma", type=positive, metavar="VOLTS", help="rms noise of a sample (default: the noise floor)")
    add(
        "--max-misfit",
        type=positive,
        metavar="FRACTION",
        help="fail if, beyond noise, a fit misses by more than this share of the signal (default 0.1)",
    )
    add("--json", action="store_true", help="print the report as one line of JSON")
    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "--plot",
        type=Path,
        metavar="FILE",
        help="save the report, even of a failed fit, as .png, .pdf or .svg (default: CALIBRATED.report.png)",
    )
    add("--no-plot", action="store_true", help="only print the report")
    add = parser.add_argument_group("light-shift protocol: spin along +y, field along x").add_argument
    add("--faraday", type=Path, metavar="RECORD", help="the Larmor run in Faraday analysis")
    add("--birefringence", type=Path, metavar="RECORD", help="the Larmor run analysed as for tomography")
    add_known_option(group := parser.add_argument_group("records under the experiment's own waveforms"))
    add = group.add_argument
    add(
        "--unknown",
        nargs="+",
        action="extend",
        default=[],
        metavar="RECORD",
        help="files, folders or patterns of records of unknown states",
    )
    add(
        "--preparation-error",
        type=positive,
        default=0.0,
        metavar="FRACTION",
        help="rms share of the atoms that are not in the known states, as 0.01 for 1 %%",
    )
    add_record_options(parser)


def _prepared(args: argparse.Namespace, model: Model) -> Callable[..., Calibration]:
    """Read the files, and return the fit that the model calls for."""
    from streamqt.atoms import LightShift, RfMicrowave
    from streamqt.calibration import calibrate, calibrate_light_shift, calibrate_rf_microwave
    from streamqt.records.aligner import Aligner

    aligner = Aligner.of(model, record_options(args))
    larmor, others = args.faraday or args.birefringence, args.known or args.unknown
    if not isinstance(model, LightShift) and (larmor or not others):
        kind = "an rf-microwave experiment" if isinstance(model, RfMicrowave) else "a Model"
        raise InputError(
            f"{args.experiment} is {kind}: give --known STATE RECORD for each record or --unknown RECORD, "
            "and neither --faraday nor --birefringence"
        )
    # Only the Larmor runs give the distribution of the intensity, so they come first.
    further = others and not larmor and model.uncertainty
    if (
        isinstance(model, LightShift)
        and not further
        and (args.free or args.known or not (args.faraday and args.birefringence))
    ):
        raise InputError(
            f"{args.experiment} is a light-shift experiment: give --faraday and --birefringence, not --known "
            "or --free, which are for a file that has been calibrated with those"
        )
    known, unknown = given_runs(args.known, args.unknown, aligner)
    records: dict[str, Any] = {
        "known": known,
        "unknown": unknown,
        "preparation_error": args.preparation_error,
    }
    if not larmor:
        free = args.free and [name.strip() for name in args.free.split(",")]
        recipe: Any = calibrate_rf_microwave if isinstance(model, RfMicrowave) else calibrate
        return partial(recipe, model, free=free, **records)
    runs = []
    for path in (args.faraday, args.birefringence):
        if len(found := runs_in(path, aligner)) > 1:
            raise InputError(f"{path} holds {len(found)} records: pick one with --segment or --channel")
        runs += found
    assert isinstance(model, LightShift)
    return partial(calibrate_light_shift, model, *runs, **records)


def _checked_outputs(args: argparse.Namespace, model: Model) -> Path | None:
    """Refuse outputs that cannot be written before any work is done, and return the plot's path."""
    from streamqt.atoms.experiment import Experiment
    from streamqt.drawing import check_plot_path
    from streamqt.models.loading import source_path

    known = [Path(name) for pair in [*args.known, args.unknown] for name in pair]
    inputs = [source_path(args.experiment), args.faraday, args.birefringence, *known]
    check_output(args.out, "--out", *inputs)
    suffix = args.out.suffix.lower()
    if not isinstance(model, Experiment):
        if suffix not in (".py", ".npz", ".json", ".toml"):
            raise InputError(f"--out {args.out} must end in .py (the model), .npz (its plan), .json or .toml")
    elif suffix in (".npz", ".npy", ".csv", ".py"):
        raise InputError(f"--out {args.out} is named like a data file, but a calibration is a .toml file")
    if args.no_plot:
        return None
    plot = args.plot or args.out.with_suffix(".report.png")
    check_output(plot, "--plot", args.out, *inputs)
    try:
        check_plot_path(plot)
    except MissingExtraError as error:
        if args.plot:
            raise
        tell("note", f"the report has no plots: {error}")
        return None
    return plot


def run(args: argparse.Namespace) -> int:
    from streamqt.calibration import CalibrationError
    from streamqt.models.loading import load_model

    model = load_model(args.experiment)
    plot, calibrate = _checked_outputs(args, model), _prepared(args, model)
    limit = {"max_misfit": args.max_misfit} if args.max_misfit else {}
    try:
        with progress("Calibrating") as report:
            result = calibrate(sigma=args.sigma, progress=report, **limit)
    except CalibrationError as error:
        hint = "; --plot FILE shows the attempt"
        if args.plot:
            error.save_report(args.plot)
            hint = f"; {args.plot} shows the attempt"
        if args.json:
            print_json({"error": str(error), "records": [fit.to_dict() for fit in error.fits]})
        raise CalibrationError(f"{error}. No calibration is written{hint}") from None
    result.save(args.out)
    if args.json:
        print_json({"out": args.out, "plot": plot, **result.to_dict()})
    else:
        print(result.table())
    for warning in result.warnings:
        tell("warning", warning)
    log(
        f"Saved {args.out}"
        + f", which commands take as {args.out}:model" * (args.out.suffix.lower() == ".py")
    )
    if plot:
        result.save_report(plot)
        log(f"Saved {plot}")
    return 0
