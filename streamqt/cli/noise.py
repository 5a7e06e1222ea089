"""`streamqt noise`: σ and a `[detector]` table, from records taken with no atoms."""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamqt.cli.console import log, print_json, tell
from streamqt.cli.record_options import add_record_options, logging_warnings, record_options
from streamqt.errors import InputError, naming
from streamqt.records.paths import check_output, is_plan, record_paths

if TYPE_CHECKING:
    import numpy as np

    from streamqt.records.noise import Noise
    from streamqt.records.options import RecordOptions
    from streamqt.sampling import Grid


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "records",
        nargs="+",
        metavar="RECORD",
        help="files, folders or patterns. A plan may come first, to give a shot's rate and length",
    )
    add(
        "--out",
        type=Path,
        metavar="FILE",
        help="save the experiment (.toml) or plan (.npz) with this detector; with neither, the table alone",
    )
    add("--json", action="store_true", help="print the result as one line of JSON")
    add_record_options(parser)


def _read(
    paths: list[Path], options: RecordOptions, shot: Grid | None, iq: bool
) -> tuple[list[np.ndarray], float]:
    """Every trace, whole, at the plan's rate or else at the first one's."""
    from streamqt.records.alignment import place
    from streamqt.records.traces import load_traces
    from streamqt.sampling import Grid

    # With no atoms there is nothing to trigger on.
    if options.trigger_channel is None and options.trigger_global is None:
        options = replace(options, trigger="start")
    records, rate = [], shot.sample_rate_hz if shot else None
    for path in paths:
        with logging_warnings(path):
            traces = load_traces(path, options, shot or Grid(0, 1.0), iq=iq)
        for trace in traces:
            if (rate := rate or (trace.sample_interval_s and 1 / trace.sample_interval_s)) is None:
                raise InputError(f"{path} has no time base: give --sample-rate, or a plan before the records")
            samples = round(len(trace.values) * (trace.sample_interval_s or 1 / rate) * rate)
            with naming(path):
                record = place(
                    replace(trace, start_time_s=0.0), Grid(samples, rate), resample=options.resample
                ).record
            # --sigma is always that of the instrument's own samples, before any averaging.
            if record.noise_scale != 1:
                raise InputError(f"{path} would be averaged: leave out --resample, or the plan")
            records.append(record.values)
    assert rate is not None
    return records, rate


def _table(noise: Noise, settings: dict[str, Any], rate: float) -> str:
    import tomli_w

    lines = [f"# From {noise.samples:,} samples at {rate:.9g} Hz. Give commands --sigma {noise.sigma:.4g}"]
    lines += [f"# The line at {hertz:.7g} Hz has {rms:.3g} V rms" for hertz, rms in noise.lines.items()]
    table = {name: value for name, value in settings.items() if value is not None}
    return "\n".join([*lines, tomli_w.dumps({"detector": table})])


def run(args: argparse.Namespace) -> int:
    from streamqt.archive import replacing
    from streamqt.atoms.experiment import Experiment
    from streamqt.models.loading import load_source, source_path
    from streamqt.plan import Plan
    from streamqt.records.aligner import Aligner
    from streamqt.records.noise import measure_noise

    name = args.records.pop(0) if is_plan(Path(args.records[0])) else None
    if not args.records:
        raise InputError(f"give the records after {name}")
    options, paths = record_options(args), record_paths(args.records)
    source: Any = name and load_source(name)
    if name and not isinstance(source, Plan | Experiment):
        source = source.plan()
    if args.out:
        check_output(args.out, "--out", name and source_path(name), *paths)
        if args.out.suffix.lower() not in ((".toml", ".npz") if name else (".toml",)):
            raise InputError(f"--out {args.out} must end in .toml, or in .npz if a plan comes first")
        if args.out.exists() and args.out.suffix.lower() == ".toml" and not isinstance(source, Experiment):
            raise InputError(
                f"--out {args.out} exists, and would be left with the table alone: give another name"
            )
    aligner = Aligner.of(source, options) if name else None
    if aligner and len(aligner.parts) > 1:
        raise InputError(f"each part of {name} has its own detector: measure them one by one, with no plan")
    shot = aligner.grid if aligner else None
    records, rate = _read(paths, options, shot, aligner.iq if aligner else True)
    noise = measure_noise(records, rate, shot.samples if shot else None)
    settings = noise.settings()
    if name and source.detector.noise_behind_filter:
        tell("note", "the hardware filter already accounts for the noise's colour, so noise_ar is left")
        del settings["noise_ar"]
    for warning in noise.warnings:
        tell("warning", warning)
    table = _table(noise, settings, rate)
    if args.json:
        print_json(
            {"sigma": noise.sigma, "sample_rate_hz": rate, "detector": settings, "warnings": noise.warnings}
        )
    else:
        print(table, end="")
    if not args.out:
        return 0
    if isinstance(source, Experiment):
        source = replace(source, detector=replace(source.detector, **settings))
    if args.out.suffix.lower() == ".npz":
        (source.with_detector_settings(**settings) if isinstance(source, Plan) else source.plan()).save(
            args.out
        )
    elif isinstance(source, Experiment):
        source.save(args.out)
    else:
        with replacing(args.out) as file:
            file.write(table.encode())
    log(f"Saved {args.out}")
    return 0
