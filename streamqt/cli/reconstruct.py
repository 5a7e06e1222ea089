"""`streamqt reconstruct`: states from recorded files."""

from __future__ import annotations

import argparse
import math
import re
import sys
import textwrap
from collections import Counter
from contextlib import closing, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from streamqt.cli.console import log, print_json, progress, tell
from streamqt.cli.inputs import WATCH_HELP, count, positive, read_watch
from streamqt.cli.record_options import TABLE_HELP, add_record_options, record_options
from streamqt.errors import StreamqtError
from streamqt.estimation.methods import DEFAULT_METHOD, METHODS
from streamqt.labels import printable

if TYPE_CHECKING:
    from streamqt.records.result import Reconstruction
    from streamqt.records.results import Results
    from streamqt.records.shots import Outcome

_REPEATS_SHOWN = 10  # of one kind of warning; the summary counts the rest


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("plan", metavar="PLAN", help="a saved plan, an experiment file or FILE.py:NAME")
    # With nargs="*", argparse would take none if a flag came between the plan and the records.
    about = 'files, folders, or patterns such as "run/*.csv"; by default those of --table'
    add("records", nargs="+", metavar="RECORD", help=about).required = False
    add("--sigma", type=positive, metavar="VOLTS", help="rms noise of a sample (default: from the residuals)")
    add("--target", metavar="STATE", help="a named state or a file of one, or tag:NAME for each shot's own")
    add("--method", choices=METHODS, default=DEFAULT_METHOD)
    add("--refit", action="store_true", help="fit each shot's drifting settings along with its state")
    add("--out", type=Path, metavar="RESULT.npz", help="save the states with their error bars")
    add(
        "--plot", type=Path, metavar="FILE", help="save a .png, .pdf or .svg page; numbered for several shots"
    )
    add("--workers", type=count, default=1, metavar="N", help="processes to share the files (default 1)")
    add(
        "--executor",
        metavar="ADDRESS",
        help="share them on the Dask scheduler there, such as tcp://HOST:8786",
    )
    add("--json", action="store_true", help="print one line of JSON for each shot, failure and group")
    add = parser.add_argument_group("runs and scans").add_argument
    add("--table", type=Path, metavar="FILE", help=TABLE_HELP)
    add("--group-by", metavar="TAG[,TAG]", help="give the mean state for each value of these tags, or target")
    add("--watch", action="append", default=[], metavar="NAME", help=f"{WATCH_HELP}; can be repeated")
    add("--csv", type=Path, metavar="FILE", help="save a row for each group, or else each shot")
    add("--scan", type=Path, metavar="FILE", help="save a .png, .pdf or .svg picture of the groups")
    add("--methods", action="store_true", help="print a paragraph on how the results were found")
    add_record_options(parser)


def _row(name: str, shot: Reconstruction) -> str:
    figures = dict(shot.quoted()) | ({} if shot.fidelity is None else {"fidelity": shot.fidelity_text()})
    parts = [f"{figure} {text}" for figure, text in figures.items()]
    parts += [f"purity {shot.purity:.4f}", f"{shot.rank} directions", f"sigma {shot.sigma:.3g}"]
    parts += [f"fit p {shot.p_value:.2g}"] if math.isfinite(shot.p_value) else []
    return f"{name}: {', '.join(parts)}{''.join(f'  {kind.upper()}' for kind in sorted(shot.kinds))}"


def _page(name: str, shot: Reconstruction) -> str:
    """The fuller account that a lone shot gets."""
    kinds = ", ".join("see the log" if kind == "warning" else kind for kind in sorted(shot.kinds))
    return shot.text(name, [kinds] if kinds else [])


class _Printer:
    """Prints each outcome as it comes, and counts the warnings."""

    def __init__(self, as_json: bool, alone: bool) -> None:
        self._as_json, self._alone = as_json, alone
        self._shots = 0
        self._warned: Counter[str] = Counter()
        self._noted: set[str] = set()
        self._repeats: Counter[str] = Counter()

    def add(self, path: str, outcome: Outcome) -> None:

        for reason in outcome.errors:
            tell("error", f"{path}: {reason}")
            if self._as_json:
                print_json({"path": path, "error": reason})
        several_channels = len({shot.channel for shot in outcome.shots}) > 1
        lone = self._alone and len(outcome.shots) + len(outcome.errors) == 1
        for shot in outcome.shots:
            name = f"{path} {shot.channel}" if several_channels else path
            if shot.segment or outcome.shots[-1].segment:
                name += f" segment {shot.segment}"
            name = printable(name, 1000)
            for note in (note for note in shot.notes if note not in self._noted):
                self._noted.add(note)
                tell("note", f"{name}: {note}")
            for warning in shot.warnings:
                self._repeats[gist := re.sub(r"[-+.\de]*\d", "", warning)] += 1
                if self._repeats[gist] <= _REPEATS_SHOWN:
                    more = " (no more of these are shown)" * (self._repeats[gist] == _REPEATS_SHOWN)
                    tell("warning", f"{name}: {warning}{more}")
            self._warned.update(sorted(shot.kinds))
            if self._as_json:
                print_json({"shot": self._shots, **shot.to_dict()})
            else:
                # On one terminal, the progress bar makes room only for what goes to stderr.
                stream = sys.stderr if sys.stdout.isatty() and sys.stderr.isatty() else sys.stdout
                print(_page(name, shot) if lone else _row(name, shot), file=stream, flush=True)
            self._shots += 1

    def conclude(self, results: Results, lost: list[str], methods: bool) -> None:
        from streamqt.records.results import group_line

        for reason in lost:
            tell("error", reason)
        for number, group in enumerate(results.groups):
            for warning in group.warnings:
                tell("warning", f"the mean of {group.label()}: {warning}")
            if self._as_json:
                print_json({"group": number, **group.to_dict()})
            else:
                print("\n" * (number == 0) + group_line(group), flush=True)
        if methods and results and self._as_json:
            print_json({"methods": results.methods, **results.provenance})
        elif methods and results:
            print("\n" + textwrap.fill(results.methods, 100), flush=True)

    def summary(self, failures: int) -> str:
        parts = [f"{self._shots} shot{'s' * (self._shots != 1)} reconstructed", f"{failures} failed"]
        parts += [f"{n} {kind.replace('warning', 'with other warnings')}" for kind, n in self._warned.items()]
        return ", ".join(parts)


def run(args: argparse.Namespace) -> int:
    from streamqt.records.batch import Batch
    from streamqt.views.plots.report import save_report
    from streamqt.views.plots.scan import save_scan

    names = "sigma target method refit table group_by out csv plot scan workers executor"
    settings = {name: getattr(args, name) for name in names.split()}
    settings.update(plotter=save_report, scanner=save_scan)
    options, settings["watch"] = record_options(args), read_watch(args.watch)
    with progress("Building the plan") as building:
        batch = Batch(args.plan, args.records, options, **settings, building=building, keep=False)
    printer = _Printer(args.json, alone=len(batch.items) == 1)
    slow = len(batch.items) > 1 or args.refit
    try:
        with (
            progress("Reconstructing") if slow else nullcontext(lambda done: None) as report,
            closing(batch.run(report)) as outcomes,
        ):
            for path, outcome in outcomes:
                printer.add(path, outcome)
        printer.conclude(batch.shots, batch.average(), args.methods)
    except (KeyboardInterrupt, OSError, StreamqtError):  # A closed pipe is a plain OSError on Windows.
        if kept := batch.save(interrupted=True):
            log(
                f"Interrupted: the {len(batch.shots)} shots done so far are in {' and '.join(map(str, kept))}"
            )
        raise
    if len(batch.shots) + len(batch.failures) > 1:
        log(printer.summary(len(batch.failures)))
    for path_saved in batch.save():
        log(f"Saved {path_saved}")
    return 0 if not batch.failures else 1 if batch.shots else 2
