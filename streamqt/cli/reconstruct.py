"""`streamqt reconstruct`: states from recorded files."""

from __future__ import annotations

import argparse
import math
import re
import sys
from collections import Counter
from collections.abc import Callable, Generator
from contextlib import closing, nullcontext
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamqt import __version__
from streamqt.cli.console import log, print_json, progress
from streamqt.cli.inputs import count, load_plan, positive
from streamqt.cli.record_options import add_record_options, record_options
from streamqt.errors import InputError
from streamqt.estimation.methods import DEFAULT_METHOD, METHODS
from streamqt.records.paths import record_paths
from streamqt.records.traces import experiment_of

if TYPE_CHECKING:
    from streamqt.atoms.experiment import Experiment
    from streamqt.plan import Plan
    from streamqt.records.shots import Outcome, Settings

_KINDS = ("misfit", "incomplete", "clipped", "not converged", "pinned")
_REPEATS_SHOWN = 10  # of one kind of warning; the summary counts the rest


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("plan", type=Path, metavar="PLAN", help="a saved plan or an experiment file")
    add("records", nargs="+", metavar="RECORD", help='files, folders, or patterns such as "run/*.csv"')
    add("--sigma", type=positive, metavar="VOLTS", help="rms noise of a sample (default: from the residuals)")
    add("--target", metavar="STATE", help="a named state or a .npy file, to quote the fidelity to")
    add("--method", choices=METHODS, default=DEFAULT_METHOD)
    add("--refit", action="store_true", help="fit each run's fields and time origin along with its state")
    add("--out", type=Path, metavar="RESULT.npz", help="save the states with their error bars")
    add(
        "--plot", type=Path, metavar="FILE", help="save a .png, .pdf or .svg page; numbered for several shots"
    )
    add("--workers", type=count, default=1, metavar="N", help="processes to share the files (default 1)")
    add("--json", action="store_true", help="print one line of JSON for each shot and each failure")
    add_record_options(parser)


def _experiment(path: Path) -> Experiment:
    """The model to refit. An experiment file's own plan is never needed, so it is not built."""
    from streamqt.models.experiment_file import load_experiment

    with path.open("rb") as file:
        if file.read(2) != b"PK" and path.suffix.lower() != ".npz":
            return load_experiment(path)
    if (experiment := experiment_of(load_plan(path))) is None:
        raise InputError(f"--refit needs a caesium experiment, and {path} holds only operators")
    return experiment


def _silent(done: float) -> None:
    """One quick file needs no progress bar."""


def _outcomes(
    model: Plan | Experiment,
    settings: Settings,
    paths: list[Path],
    workers: int,
    report: Callable[[float], None],
) -> Generator[Outcome, None, None]:
    from streamqt.records.shots import Reconstructor
    from streamqt.records.workers import in_parallel

    if min(workers, len(paths)) > 1:
        yield from in_parallel(model, settings, paths, workers)
        return
    reconstructor = Reconstructor(model, settings)

    def within(number: int, done: float) -> None:
        report((number + 0.99 * done) / len(paths))

    for number, path in enumerate(paths):
        yield reconstructor.file(number, path, partial(within, number))


def _fidelity_text(shot: dict[str, Any]) -> str:
    from streamqt.formatting import with_error

    text = f"{shot['fidelity']:.4f}"
    if math.isnan(shot["fidelity_linear"]):
        return text
    return f"{text} (linear {with_error(shot['fidelity_linear'], shot['fidelity_stderr'])})"


def _row(name: str, shot: dict[str, Any]) -> str:
    parts = [f"fidelity {_fidelity_text(shot)}"] if "fidelity" in shot else []
    parts += [f"purity {shot['purity']:.4f}", f"rank {shot['rank']}", f"sigma {shot['sigma']:.3g}"]
    parts += [f"fit p {shot['p_value']:.2g}"] if math.isfinite(shot["p_value"]) else []
    return f"{name}: {', '.join(parts)}{''.join(f'  {kind.upper()}' for kind in _kinds(shot))}"


def _kinds(shot: dict[str, Any]) -> list[str]:
    kinds = {warning.partition(":")[0] for warning in shot["warnings"]}
    return sorted({kind if kind in _KINDS else "warning" for kind in kinds})


def _page(name: str, shot: dict[str, Any], report: str) -> str:
    """The fuller account that a lone shot gets."""
    lines = [name, *(line for line in report.splitlines()[1:] if "WARNING" not in line)]
    width = len(re.split(r"(?<=data)(\s+)", lines[1])[1]) + len("data")
    if "fidelity" in shot:
        lines.insert(1, f"  {'fidelity':<{width}}{_fidelity_text(shot)}")
    if kinds := _kinds(shot):
        lines.append(f"  {'WARNING':<{width}}{', '.join(kinds).replace('warning', 'see the log')}")
    if "parameters" in shot:
        from streamqt.calibration.results import Parameter, parameter_table

        table = parameter_table({key: Parameter(**entry) for key, entry in shot["parameters"].items()})
        lines += ["", *(f"  {line}" for line in table)]
    return "\n".join(lines)


class _Tally:
    """Prints each outcome as it comes, and keeps it."""

    def __init__(self, as_json: bool, keep_states: bool) -> None:
        self.shots: list[dict[str, Any]] = []
        self.failures: list[tuple[str, str]] = []
        self.warned: Counter[str] = Counter()
        self._as_json, self._keep_states = as_json, keep_states
        self._noted: set[str] = set()
        self._repeats: Counter[str] = Counter()

    def add(self, path: Path, outcome: Outcome) -> None:
        from streamqt.labels import printable

        for reason in outcome.errors:
            self.failures.append((str(path), reason))
            log(printable(f"streamqt: error: {path}: {reason}", 2000))
            if self._as_json:
                print_json({"path": str(path), "error": reason})
        several_channels = len({shot["channel"] for shot in outcome.shots}) > 1
        for shot in outcome.shots:
            name = f"{path} {shot['channel']}" if several_channels else str(path)
            if shot["segment"] or any(other["segment"] for other in outcome.shots[-1:]):
                name += f" segment {shot['segment']}"
            name = printable(name, 1000)
            for note in (note for note in shot["notes"] if note not in self._noted):
                self._noted.add(note)
                log(f"streamqt: note: {name}: {printable(note, 1000)}")
            for warning in shot["warnings"]:
                self._repeats[gist := re.sub(r"[-+.\de]*\d", "", warning)] += 1
                if self._repeats[gist] <= _REPEATS_SHOWN:
                    more = " (no more of these are shown)" * (self._repeats[gist] == _REPEATS_SHOWN)
                    log(f"streamqt: warning: {name}: {printable(warning, 1000)}{more}")
            self.warned.update(_kinds(shot))
            if self._as_json:
                print_json({"shot": len(self.shots), **shot})
            else:
                # On one terminal, the progress bar makes room only for what goes to stderr.
                stream = sys.stderr if sys.stdout.isatty() and sys.stderr.isatty() else sys.stdout
                print(
                    _page(name, shot, outcome.report) if outcome.report else _row(name, shot),
                    file=stream,
                    flush=True,
                )
            self.shots.append(shot if self._keep_states else {})

    def summary(self) -> str:
        parts = [
            f"{len(self.shots)} shot{'s' * (len(self.shots) != 1)} reconstructed",
            f"{len(self.failures)} failed",
        ]
        parts += [
            f"{number} {kind.replace('warning', 'with other warnings')}"
            for kind, number in self.warned.items()
        ]
        return ", ".join(parts)


def run(args: argparse.Namespace) -> int:
    from streamqt.cli.plan import check_output
    from streamqt.records.result_file import check_replaceable, write_results
    from streamqt.records.shots import Settings
    from streamqt.states import load_state

    options, paths = record_options(args), record_paths(args.records, skip=(args.plan, args.target))
    if args.out:
        check_output(args.out, "--out", args.plan, *paths)
        check_replaceable(args.out)
    if args.plot:
        from streamqt.views.plots.report import check_plot_path

        check_plot_path(args.plot)
        check_output(args.plot, "--plot", args.plan, *paths)
    model = _experiment(args.plan) if args.refit else load_plan(args.plan)
    target = None if args.target is None else load_state(args.target, model.dim)
    settings = Settings(options, args.sigma, target, args.method, args.plot, alone=len(paths) == 1)
    header = {
        "streamqt": __version__,
        "plan": str(args.plan),
        "fingerprint": getattr(model, "fingerprint", None),
        "labels": model.labels,
        **{key: getattr(args, key) for key in ("sigma", "target", "method", "refit")},
        "options": asdict(options),
    }

    tally = _Tally(args.json, keep_states=bool(args.out))
    try:
        with (
            progress("Reconstructing") if len(paths) > 1 or args.refit else nullcontext(_silent) as report,
            closing(_outcomes(model, settings, paths, args.workers, report)) as outcomes,
        ):
            for done, (path, outcome) in enumerate(zip(paths, outcomes, strict=True), 1):
                tally.add(path, outcome)
                report(done / len(paths))
    except (KeyboardInterrupt, OSError):  # A closed pipe is a plain OSError on Windows.
        if args.out and tally.shots:
            kept = write_results(args.out.with_suffix(".partial.npz"), header, tally.shots, tally.failures)
            log(f"Interrupted: the {len(tally.shots)} shots done so far are in {kept}")
        raise
    if len(tally.shots) + len(tally.failures) > 1:
        log(tally.summary())
    if args.out and tally.shots:
        if (kept := write_results(args.out, header, tally.shots, tally.failures)) != args.out:
            raise InputError(f"{args.out} is read-only or open in another program: the results are in {kept}")
        log(f"Saved {args.out}")
    return 0 if not tally.failures else 1 if tally.shots else 2
