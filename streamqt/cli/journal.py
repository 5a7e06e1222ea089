"""`streamqt journal`: check, replay or export a service's journal."""

from __future__ import annotations

import argparse
from collections import Counter
from typing import TYPE_CHECKING, Any

from streamqt.cli.console import log, print_json, progress, tell
from streamqt.cli.inputs import count
from streamqt.errors import InputError

if TYPE_CHECKING:
    from streamqt.stream.journal.replay import JournalReader


def configure(parser: argparse.ArgumentParser) -> None:
    commands = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    for name, summary in (
        ("check", "verify every record, and say what the journal holds"),
        ("replay", "work out the final estimates again from the input, and compare with those recorded"),
        ("export", "write the final estimates to a .npz, .h5 or .csv file"),
    ):
        add = commands.add_parser(name, help=summary, description=summary).add_argument
        add("folder", metavar="DIR", help="the folder given to `serve --journal`")
        add("--json", action="store_true", help="print JSON lines")
        if name != "check":
            add("--out", required=name == "export", metavar="FILE", help="a .npz, .h5 or .csv file")
            add("--dim", type=count, help="write only the shots of this dimension")
            add("--overwrite", action="store_true", help="replace FILE if it exists")


def _check(reader: JournalReader, args: argparse.Namespace) -> dict[str, Any]:
    from streamqt.stream.journal import segments

    kinds: Counter[int] = Counter()
    plans: set[str | None] = set()
    physical = 0
    with progress("Checking") as report:
        for kind, content in reader.records(report):
            kinds[kind] += 1
            physical += kind == segments.RESULT and content[0] == "physical"
            if kind in (segments.CHECKPOINT, segments.SETTINGS):
                for named in (each["plan"] for each in (content, *content.get("earlier", ()))):
                    plans.update(named.values() if isinstance(named, dict) else [named])
    for name in plans:
        try:
            reader.plans.load(name)
        except (InputError, OSError) as error:
            reader.losses.plans.append(f"a plan that a replay or restart needs cannot be read: {error}")
    return {
        "segments": len(reader.paths),
        "bytes": sum(path.stat().st_size for path in reader.paths),
        "messages": kinds[segments.INPUT],
        "settings_records": kinds[segments.SETTINGS],
        "shots": kinds[segments.RESULT] - physical,
        "physical_estimates": physical,
    }


def _export(reader: JournalReader, args: argparse.Namespace) -> dict[str, Any]:
    from streamqt.stream.journal.export import Export

    with Export(args.out, dim=args.dim, overwrite=args.overwrite) as export, progress("Exporting") as report:
        for topic, fields in reader.results(report):
            export.add(topic, fields)
    return {"shots": len(export), "out": args.out}


def _replay(reader: JournalReader, args: argparse.Namespace) -> dict[str, Any]:
    from contextlib import nullcontext

    from streamqt.stream.journal.export import Export
    from streamqt.stream.journal.replay import SAME

    tally = dict.fromkeys(("shots", "compared", "different", "revised", "unrecorded", "failed"), 0)
    largest = 0.0
    export = Export(args.out, dim=args.dim, overwrite=args.overwrite) if args.out else None
    with nullcontext() if export is None else export, progress("Replaying") as report:
        for linear, physical, difference, revised in reader.replay(report):
            tally["shots"] += 1
            if isinstance(physical, Exception):
                tally["failed"] += 1
                log(f"streamqt: the solve of shot {linear['shot']} failed: {physical}")
            elif revised:
                tally["revised"] += 1
            elif difference is None:
                tally["unrecorded"] += 1
            else:
                tally["compared"] += 1
                tally["different"] += not difference <= SAME
                largest = max(largest, difference)
            shown = linear if isinstance(physical, Exception) else physical
            if export is not None:
                export.add("linear", linear)
                export.add("linear" if shown is linear else "physical", shown)
            if args.json:
                print_json({name: shown[name] for name in shown if name not in ("rho", "stderr", "target")})
    if tally["revised"]:
        tell(
            "note",
            f"{tally['revised']:,} estimates of an earlier release are revised: it was "
            "biased by clipped samples, or took another of the low-rank states that fit a short record",
        )
    unfinished = len(reader.engine.intake.open) + len(reader.engine.waiting) if reader.engine else 0
    return {**tally, "largest_difference": largest, "unfinished": unfinished}


def run(args: argparse.Namespace) -> int:
    from streamqt.stream.journal.replay import JournalReader

    reader = JournalReader(args.folder)
    try:
        summary = {"check": _check, "replay": _replay, "export": _export}[args.action](reader, args)
    finally:
        # Damage may be why there was nothing to write.
        damage, given_up = reader.losses.lines(), reader.losses.given_up
        for line in damage + [reader.losses.given_up_line()] * bool(given_up):
            tell("warning", line)
    lost = reader.losses.shots
    summary["lost_shots"] = sum(stop - low for low, stop in lost)
    if given_up:
        summary["given_up"] = len(given_up)
    if args.json:
        lists = {"lost_numbers": [[low, stop - 1] for low, stop in lost], "given_up_shots": given_up}
        print_json({**summary, "given_up": len(given_up), **lists, "damage": damage})
    else:
        for name, value in summary.items():
            print(f"{name.replace('_', ' '):<20} {value:{',' if isinstance(value, int) else ''}}")
    failed = reader.losses.harmed or summary.get("different") or summary.get("failed")
    return int(bool(failed or (damage and args.action == "check")))
