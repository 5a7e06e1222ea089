"""`streamqt process`: a gate's fidelity and error, from recorded files."""

from __future__ import annotations

import argparse
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamqt.cli.console import log, print_json, progress, tell
from streamqt.cli.inputs import count, positive
from streamqt.cli.record_options import add_record_options, record_options
from streamqt.errors import InputError, naming

if TYPE_CHECKING:
    from collections.abc import Callable

    import numpy as np

    from streamqt.records.batch import Batch

_KIND = "process"


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("plan", metavar="PLAN", help="a saved plan, an experiment file or FILE.py:NAME")
    # With nargs="*", argparse would refuse records that come after a flag.
    add("records", nargs="+", metavar="RECORD", help="files, folders or patterns").required = False
    add("--gate", metavar="FILE", help="the unitary that was intended (default: the identity)")
    add("--table", type=Path, metavar="FILE", help="a CSV or .xlsx table with the columns file and prepared")
    add(
        "--inputs",
        metavar="FILE",
        help="in place of a table: a ket in each row, which the shots go through in turn; or `standard` or "
        "`unitary`, for those of standard_inputs",
    )
    add("--reference", type=Path, metavar="FILE", help="a table of shots of the same inputs, with no gate")
    add("--preparation-error", type=positive, metavar="SHARE", help="rms share of an input in other states")
    add("--sigma", type=positive, metavar="VOLTS", help="rms noise of a sample (default: from the residuals)")
    add("--refit", action="store_true", help="fit each shot's drifting settings along with its state")
    add("--workers", type=count, default=1, metavar="N", help="processes to share the files (default 1)")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--loss", action="store_true", help="let the physical estimate lose population")
    add("--unitary", action="store_true", help="fit a unitary, as is done where the inputs are too few")
    add = parser.add_argument
    add("--out", type=Path, metavar="RESULT.npz", help="save the matrices and figures")
    add("--plot", type=Path, metavar="FILE", help="save a .png, .pdf or .svg report")
    add("--json", action="store_true", help="print the figures as one line of JSON")
    add_record_options(parser)


def _inputs(source: str, dim: int) -> list[np.ndarray]:
    from streamqt.array_files import load_array
    from streamqt.process import standard_inputs
    from streamqt.states import density_matrix

    if source.lower() in ("standard", "unitary"):
        return list(standard_inputs(dim, source.lower() == "unitary"))
    if (states := load_array(source)).shape[1:] not in ((dim,), (dim, dim)):
        raise InputError(
            f"--inputs {source} must have shape (n, {dim}) or (n, {dim}, {dim}), got {states.shape}"
        )
    with naming(f"--inputs {source}"):
        return [density_matrix(state, dim) for state in states]


def _gather(batch: Batch, add: Callable[[Any, Any], None], inputs: list[np.ndarray] | None) -> None:

    done, noted = 0, set()
    with progress("Reconstructing") as report, closing(batch.run(report)) as outcomes:
        for path, outcome in outcomes:
            for reason in outcome.errors:
                if inputs:
                    raise InputError(f"{path}: {reason}. Later shots would get the wrong inputs: use --table")
                tell("error", f"{path}: {reason}")
            for shot in outcome.shots:
                if (state := inputs[done % len(inputs)] if inputs else shot.prepared) is None:
                    raise InputError(f"{path}: the table's column `prepared` does not say what went in")
                add(state, shot)
                done += 1
                for note in (note for note in shot.notes if note not in noted):
                    noted.add(note)
                    tell("note", f"{path}: {note}")
            batch.shots.clear()
    if inputs and done % len(inputs):
        raise InputError(f"{done} shots are not whole rounds of the {len(inputs)} inputs: use --table")


def _check_outputs(args: argparse.Namespace, batches: list[Batch]) -> None:
    from streamqt.array_files import split_source
    from streamqt.drawing import check_plot_path
    from streamqt.records.paths import archive_kind, check_output

    read = [split_source(name)[0] for name in (args.plan, args.gate, args.inputs) if name]
    read += [Path(str(file)) for batch in batches for file, _ in batch.items]
    if args.plot:
        check_plot_path(args.plot)
    if args.out:
        check_output(args.out, "--out", *read)
        if args.out.suffix.lower() != ".npz":
            raise InputError(f"--out {args.out}: the result is a NumPy archive, so its name must end in .npz")
        if args.out.exists() and archive_kind(args.out) != _KIND:
            raise InputError(f"--out {args.out} exists and is not a result of process: give another name")


def run(args: argparse.Namespace) -> int:
    import numpy as np

    from streamqt import __version__
    from streamqt.archive import write_archive
    from streamqt.array_files import load_amplitudes
    from streamqt.process import ProcessEstimator
    from streamqt.process.channel import checked_gate
    from streamqt.process.report import GateReport
    from streamqt.records.batch import Batch
    from streamqt.records.result_file import saved

    if bool(args.table) == bool(args.inputs):
        raise InputError("say what went into the gate, with either --table or --inputs")
    settings = {name: getattr(args, name) for name in ("sigma", "refit", "workers")}
    batch = partial(Batch, args.plan, options=record_options(args), **settings)
    with progress("Building the plan") as building:
        batches = [batch(traces=args.records, table=args.table, building=building)]
        batches += [batch(traces=None, table=args.reference)] if args.reference else []
        plan = batches[0].plan
    doubt = args.preparation_error or 0.0
    process = ProcessEstimator(plan.dim, preparation_error=doubt, observables=plan.observables)
    gate = checked_gate(load_amplitudes(args.gate) if args.gate else np.eye(plan.dim), plan.dim)
    _check_outputs(args, batches)
    _gather(batches[0], process.add, _inputs(args.inputs, plan.dim) if args.inputs else None)
    if args.reference:
        _gather(batches[1], process.add_reference, None)

    report = GateReport(process, gate, loss=args.loss, unitary=args.unitary)
    if args.json:
        print_json(report.figures)
    else:
        print(report)
    if args.out:
        header = {"streamqt": __version__, "fingerprint": plan.fingerprint, "labels": plan.labels}
        write = partial(write_archive, kind=_KIND, version=1, header=header, arrays=report.arrays())
        log(f"Saved {saved(args.out, write)}")
    if args.plot:
        from streamqt.views.plots.process import save_gate_report

        log(f"Saved {saved(args.plot, partial(save_gate_report, report, plan.labels))}")
    return int(any(each.failures for each in batches))
