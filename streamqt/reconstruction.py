"""`reconstruct`: the command of that name as a function. It lies above both `records` and the plots."""

from __future__ import annotations

import warnings
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import closing
from pathlib import Path
from typing import Any

from streamqt.errors import InputError, StreamqtError, StreamqtWarning
from streamqt.estimation.methods import DEFAULT_METHOD
from streamqt.records.batch import Batch
from streamqt.records.options import RecordOptions
from streamqt.records.result import Group, Reconstruction
from streamqt.records.results import Results
from streamqt.views.plots.report import save_report
from streamqt.views.plots.scan import save_scan

__all__ = ["Group", "Reconstruction", "Results", "reconstruct"]


def reconstruct(
    plan: Any,
    traces: Any = None,
    *,
    sigma: float | None = None,
    target: Any = None,
    method: str = DEFAULT_METHOD,
    refit: bool = False,
    out: str | Path | None = None,
    plot: str | Path | None = None,
    workers: int = 1,
    skip_failures: bool = False,
    progress: Callable[[float], None] | None = None,
    table: Any = None,
    group_by: str | Sequence[str] | None = None,
    watch: Any = None,
    csv: str | Path | None = None,
    scan: str | Path | None = None,
    executor: Executor | str | None = None,
    **options: Any,
) -> Results:
    """The state of every shot in some files or arrays, in order.

    plan: a Plan, a Model, or the name of a saved plan, of an experiment file or `FILE.py:NAME`.
    traces: names of files, folders or patterns; Traces; one record of volts; or rows of records. NaN marks
        a missing sample.
    sigma: the rms noise of a sample in volts, estimated from the residuals if not given.
    target: a state, or the name or file of one, to quote the fidelity to; or "tag:NAME".
    refit: fit each shot's drifting settings along with its state.
    out, plot: a .npz file for the results, and a .png, .pdf or .svg page for each shot.
    workers: processes to share the files among. Call from under `if __name__ == "__main__":`.
    skip_failures: warn of a file or shot that cannot be read, and leave it out. By default it raises
        InputError, after the others are done and saved.
    progress: gets the fraction done.
    table: each shot's `file`, `target` and tags: a CSV or .xlsx file, a dict of columns, or a list of rows.
        For arrays it has a row for each, in order. Without `traces`, all its files are taken.
    group_by: the tags whose every value gets a mean state, in `.groups`.
    watch: observables to report: names of the plan's, or {name: matrix}.
    csv, scan: a table with a row for each group or else each shot, and a picture of the groups.
    executor: any `concurrent.futures` executor, or a Dask scheduler's address, to share the work.
    options: the command's other flags, such as `channel="CH2"`, `trigger=1e-6` or `time_unit="us"`.

    A misfit in any shot or group also gives a StreamqtWarning.

    >>> from streamqt import Plan
    >>> plan = Plan([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    >>> records, table = [[0, 0, 0.9], [0, 0, 0.7], [0, 0, 0.1]], {"pulse_us": [1, 1, 2]}
    >>> results = reconstruct(plan, records, sigma=0.01, target=[1, 0], table=table, group_by="pulse_us")
    >>> for group in results.groups:
    ...     print(group.tags, group.shots, f"{group.fidelity_linear:.3f} ± {group.fidelity_stderr:.3f}")
    {'pulse_us': 1} 2 0.900 ± 0.050
    {'pulse_us': 2} 1 0.550 ± 0.005
    """
    batch = Batch(
        plan,
        traces,
        RecordOptions.from_keywords(**options),
        sigma=sigma,
        target=target,
        method=method,
        refit=refit,
        table=table,
        group_by=group_by,
        watch=watch,
        out=out,
        csv=csv,
        plot=plot,
        scan=scan,
        plotter=save_report,
        scanner=save_scan,
        workers=workers,
        executor=executor,
    )
    try:
        with closing(batch.run(progress or (lambda done: None))) as outcomes:
            deque(outcomes, 0)
    except (KeyboardInterrupt, StreamqtError):
        batch.save(interrupted=True)
        raise
    batch.average()
    batch.save()
    if batch.failures:
        first, more = ": ".join(filter(None, batch.failures[0])), len(batch.failures) - 1
        message = first + (f" (and {more} more failed)" if more else "")
        if not (skip_failures and batch.shots):
            raise InputError(message + "; skip_failures=True returns the others" * bool(batch.shots))
        warnings.warn(f"left out: {message}", StreamqtWarning, stacklevel=2)
    for noun, each in (("shots", batch.shots), ("groups", batch.shots.groups)):
        if not (flagged := sum(one.misfit for one in each)):
            continue
        message = f"{flagged} of {len(each)} {noun} do not fit the model: read their .warnings"
        warnings.warn(message, StreamqtWarning, stacklevel=2)
    return batch.shots
