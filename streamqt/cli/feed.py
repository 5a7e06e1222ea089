"""`streamqt feed`: send recorded files, a growing folder or a digitiser's samples to a service."""

from __future__ import annotations

import argparse
from contextlib import ExitStack
from pathlib import Path

from streamqt.cli.console import log
from streamqt.cli.endpoints import add_endpoint_options
from streamqt.cli.inputs import count, load_plan, positive
from streamqt.cli.record_options import add_record_options, record_options
from streamqt.errors import InputError
from streamqt.records.paths import is_plan, record_paths

_DEVICES = ("ni", "scope", "red_pitaya", "source")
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
    if len(chosen) != 1:
        got = f", not {' and '.join(map(_flag, chosen))}" if chosen else ""
        raise InputError(f"give one source: files, --follow, --ni, --scope, --red-pitaya or --source{got}")
    for name, sources in _APPLIES_TO.items():
        if name in given and chosen[0] not in sources:
            raise InputError(
                f"{_flag(name)} goes with {' or '.join(map(_flag, sources))}, not with {_flag(chosen[0])}"
            )
    return chosen[0]


def run(args: argparse.Namespace) -> int:
    from streamqt.cli import feed_devices, feed_files
    from streamqt.cli.feeder import Feeder, service_aligner
    from streamqt.records.aligner import Aligner
    from streamqt.stream import Client, Producer

    plan_path = args.files.pop(0) if args.files and is_plan(Path(args.files[0])) else None
    given = {name for name, default in args.feed_defaults.items() if getattr(args, name) != default}
    source = _chosen_source(args, given)
    options = record_options(args)
    paths = record_paths(args.files, args.pattern)
    # The default control port would then belong to another service, or to none.
    blind = "input" in given and "control" not in given
    if blind and plan_path is None:
        raise InputError("with --input, give the same service's --control too, or its plan as the first file")

    with ExitStack() as stack:
        client = None if blind else stack.enter_context(Client(args.control, key=args.key))
        if plan_path is None:
            assert client is not None
            aligner = service_aligner(client, options)
        else:
            aligner = Aligner.of(load_plan(plan_path), options, rebuild=False)
            if client is not None and (serving := service_aligner(client, options).grid) != aligner.grid:
                raise InputError(f"{plan_path} has {aligner.grid}, but the service's plan has {serving}")
        producer = stack.enter_context(Producer(args.input, key=args.key))
        feeder = Feeder(producer, client, aligner, args)
        try:
            if source == "files":
                feed_files.replay(paths, feeder, args)
            elif source == "follow":
                feed_files.follow(Path(args.follow), feeder, args)
            else:
                feed_devices.acquire(feeder, args)
        finally:
            if feeder.shots or feeder.failures:
                log(
                    f"Shots sent: {feeder.shots}"
                    + (f"; failures: {feeder.failures}" if feeder.failures else "")
                )
    return 1 if feeder.failures else 0
