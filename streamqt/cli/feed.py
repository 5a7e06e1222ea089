"""`streamqt feed`: send recorded files, a growing folder or a digitiser's samples to a service."""

from __future__ import annotations

import argparse
import math
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from streamqt.cli.console import log, print_json
from streamqt.cli.endpoints import add_endpoint_options
from streamqt.cli.inputs import count, load_plan, positive
from streamqt.cli.record_options import TABLE_HELP, add_record_options, record_options
from streamqt.errors import InputError
from streamqt.formatting import with_error
from streamqt.labels import printable
from streamqt.records.paths import is_plan, record_paths

_DEVICES = ("ni", "scope", "red_pitaya", "source")
_REPORTED = (
    *("shots", "fidelity", "fidelity_linear", "fidelity_stderr", "fidelity_bounds", "fidelity_budget"),
    *("parameters", "purity", "chi2", "dof", "verdict", "warnings", "tags", "plan", "target_name"),
)
# The sources that each option means something to. Given to any other, it is an error and not ignored.
_APPLIES_TO = {
    "pattern": ("files", "follow"),
    "settle": ("follow",),
    "existing": ("follow",),
    "allow_short": ("follow",),
    "speed": ("files", "follow"),
    "interval": ("files",),
    "range": ("ni", "red_pitaya"),
    "trigger_range": ("red_pitaya",),
    "terminal": ("ni",),
    "visa_library": ("scope",),
    "segment": ("files", "follow"),
    "trigger_global": ("files", "follow"),
    "split": ("files", "follow"),
    "channel": ("files", "follow", "scope", "red_pitaya"),
    "trigger_channel": ("files", "follow", "ni", "red_pitaya"),
    "trigger_level": ("files", "follow", "red_pitaya"),
    "trigger_edge": ("files", "follow", "ni", "red_pitaya"),
    "sample_rate_hz": ("files", "follow", "ni"),
    **dict.fromkeys(
        ("time_column", "time_unit", "unit", "decimal", "delimiter", "encoding", "array_rows"),
        ("files", "follow"),
    ),
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="*",
        metavar="FILE",
        help="files, folders or patterns to replay. A plan may come first; otherwise the service is asked",
    )
    add = parser.add_argument
    add("--shots", type=count, metavar="N", help="stop after N shots")
    add("--sigma", type=positive, metavar="VOLTS", help="noise per sample (default: the service's)")
    add("--chunk", type=count, default=100, metavar="N", help="samples per message (default: 100)")
    add("--speed", type=positive, metavar="X", help="replay at X times real time, such as 0.001")
    add("--interval", type=positive, metavar="SECONDS", help="pause between replayed shots")
    add("--json", action="store_true", help="print one JSON line per shot")

    about = 'A state or a plan may be "tag:NAME": what each shot file holds under NAME, such as a global.'
    add = parser.add_argument_group("what goes with each shot", about).add_argument
    add("--table", type=Path, metavar="FILE", help=TABLE_HELP)
    add("--tag", action="append", default=[], metavar="NAME=VALUE", help="a tag for every shot; repeatable")
    add("--target", metavar="STATE", help="a named state or a file of one, in place of the service's target")
    add("--prepared", metavar="STATE", help="the state that went into the service's gate")
    add("--plan", metavar="NAME", help="which of the service's plans, if it has several")

    add = parser.add_argument_group("following a folder").add_argument
    add("--follow", metavar="FOLDER", help="send each shot that appears in FOLDER or below it")
    add("--pattern", metavar="GLOB", help="names to take from folders (default: the known file types)")
    add("--settle", type=positive, metavar="SECONDS", help="how long a file must stay unchanged (default: 1)")
    add("--existing", action="store_true", help="also send the files that are there already")
    add("--allow-short", action="store_true", help="take a record that ends before the plan as finished")

    add = parser.add_argument_group("digitisers").add_argument
    add("--ni", metavar="INPUT", help="NI-DAQmx input such as Dev1/ai0; needs --trigger-channel /Dev1/PFI0")
    add("--scope", metavar="ADDRESS", help="VISA address of a Keysight, Tektronix or Rigol oscilloscope")
    add("--red-pitaya", metavar="HOST[:PORT]", help="triggered by EXT, or by --trigger-channel CH2")
    add("--source", metavar="MODULE:NAME", help="a Source of your own, from a module in the current folder")
    add("--range", type=positive, metavar="VOLTS", help="input range (default: NI 10, Red Pitaya 1)")
    add(
        "--trigger-range",
        type=positive,
        metavar="VOLTS",
        help="of a Red Pitaya's triggering input, if not --range",
    )
    add("--terminal", metavar="KIND", help="NI input wiring: diff, rse, nrse or pseudo-diff")
    add("--visa-library", metavar="NAME", help="'@py' or a library's path (default: PyVISA's choice)")

    add_record_options(parser)
    add_endpoint_options(parser, "input", "control")
    parser.set_defaults(
        feed_defaults={name: parser.get_default(name) for name in (*_APPLIES_TO, "input", "control")}
    )


def _flag(name: str) -> str:
    return "FILE" if name == "files" else "--" + name.removesuffix("_hz").replace("_", "-")


def _chosen_source(args: argparse.Namespace, given: set[str]) -> str:
    chosen = [name for name in ("files", "follow", *_DEVICES) if getattr(args, name)]
    chosen = chosen if args.files or not args.table else ["files", *chosen]
    if len(chosen) != 1:
        got = f", not {' and '.join(map(_flag, chosen))}" if chosen else ""
        raise InputError(f"give one source: files, --follow, --ni, --scope, --red-pitaya or --source{got}")
    for name, sources in _APPLIES_TO.items():
        if name in given and chosen[0] not in sources:
            raise InputError(
                f"{_flag(name)} goes with {' or '.join(map(_flag, sources))}, not with {_flag(chosen[0])}"
            )
    return chosen[0]


def _channel_number(name: str | None) -> int:
    digits = (name or "1").upper().removeprefix("CH").removeprefix("IN")
    if not digits.isdecimal():
        raise InputError(f"--channel must be a number such as 2 or CH2 for a digitiser, got {name!r}")
    return int(digits)


def _digitiser(args: argparse.Namespace, plan_hz: float, duration_s: float) -> Any:
    from daq_adapters.devices import NiDaq, RedPitaya, open_scope
    from streamqt.acquisition.digitisers import own_source

    rate_hz = args.sample_rate_hz or plan_hz
    samples = math.ceil(duration_s * rate_hz - 1e-6)
    if args.source:
        return own_source(args.source, rate_hz, samples)
    if args.scope:
        return open_scope(args.scope, _channel_number(args.channel), visa_library=args.visa_library or "")
    if args.red_pitaya:
        return RedPitaya(
            args.red_pitaya,
            _channel_number(args.channel),
            duration_s=duration_s,
            multiple_of_hz=plan_hz,
            trigger=args.trigger_channel or "EXT",
            edge=args.trigger_edge,
            level_v=args.trigger_level or 0.0,
            range_v=args.range or 1.0,
            trigger_range_v=args.trigger_range,
        )
    if not args.trigger_channel:
        raise InputError(
            "--ni needs the terminal that starts each shot, such as --trigger-channel /Dev1/PFI0"
        )
    return NiDaq(
        args.ni,
        trigger=args.trigger_channel,
        sample_rate_hz=rate_hz,
        samples=samples,
        range_v=args.range or 10.0,
        edge=args.trigger_edge,
        terminal=args.terminal or "default",
    )


def _report(as_json: bool, sent: dict[str, Any], estimate: Mapping[str, Any]) -> None:
    fields = sent | {name: estimate[name] for name in _REPORTED if estimate.get(name) is not None}
    if as_json:
        print_json(fields)
        return
    line = "shot {shot}  {origin}  {sent} samples".format(**sent)
    if "fidelity_stderr" in fields:
        line += f"  fidelity {with_error(fields['fidelity_linear'], fields['fidelity_stderr'], '±')}"
    line += f"  physical fidelity {fields['fidelity']:.4f} (biased)" if "fidelity" in fields else ""
    line += f"  purity {fields['purity']:.4f}" if "purity" in fields else ""
    line += f"  (over {fields['shots']} shots)" if fields.get("shots", 1) > 1 else ""
    line += f"  {fields['verdict']}" if "verdict" in fields else ""
    line += f"  WARNING: {', '.join(fields['warnings'])}" if fields.get("warnings") else ""
    print(printable(line, 2000), flush=True)


def run(args: argparse.Namespace) -> int:
    from streamqt.acquisition import digitisers, files
    from streamqt.acquisition.feeder import Feeder
    from streamqt.records.metadata import Metadata
    from streamqt.records.table import listed_files, typed_tags
    from streamqt.stream import Client, Producer

    plan_path = args.files.pop(0) if args.files and is_plan(Path(args.files[0])) else None
    given = {name for name, default in args.feed_defaults.items() if getattr(args, name) != default}
    source, options = _chosen_source(args, given), record_options(args)
    metadata = Metadata(typed_tags(args.tag), args.target, args.plan, args.prepared)
    paths = record_paths(args.files, args.pattern, [args.table, args.target, args.prepared])
    listed = listed_files(paths, args.table)
    # The default control port would then belong to another service, or to none.
    blind = "input" in given and "control" not in given
    if blind and plan_path is None:
        raise InputError("with --input, give the same service's --control too, or its plan as the first file")

    with ExitStack() as stack:
        client = None if blind else stack.enter_context(Client(args.control, key=args.key))
        plan = load_plan(plan_path) if plan_path else None
        feeder = Feeder(
            stack.enter_context(Producer(args.input, key=args.key)),
            *(client, options, plan, metadata, args.sigma, args.chunk, args.speed, args.shots),
            log=lambda line: log(printable(line, 2000)),
            report=partial(_report, args.json),
        )
        try:
            if source == "files":
                files.replay(feeder, listed, args.interval or 0.0)
            elif source == "follow":
                watched = Path(args.follow), args.pattern, args.settle or 1.0
                files.follow(feeder, *watched, existing=args.existing, short=args.allow_short)
            else:
                digitisers.acquire(feeder, partial(_digitiser, args), clocked=source in ("ni", "source"))
        finally:
            if feeder.shots or feeder.failures:
                log(f"Shots sent: {feeder.shots}" + f"; failures: {feeder.failures}" * bool(feeder.failures))
    return 1 if feeder.failures else 0
