"""`reconstruct`: the command of that name as a function. It lies above both `records` and the plots."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

from streamqt.errors import InputError, StreamqtWarning
from streamqt.estimation.methods import DEFAULT_METHOD
from streamqt.records.batch import Batch
from streamqt.records.options import RecordOptions
from streamqt.records.result import Reconstruction
from streamqt.records.shots import Plotter
from streamqt.views.plots.report import check_plot_path, save_report

__all__ = ["Reconstruction", "reconstruct"]


def plotter_for(plot: str | Path | None) -> Plotter | None:
    """What draws the pages, once it is known that they can be saved under that name."""
    if plot is None:
        return None
    check_plot_path(plot)
    return save_report


def reconstruct(
    plan: Any,
    traces: Any,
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
    **options: Any,
) -> list[Reconstruction]:
    """The state of every shot in some files or arrays, in order.

    plan: a Plan, a Model, or the name of a saved plan, of an experiment file or `FILE.py:NAME`.
    traces: names of files, folders or patterns; Traces; one record of volts; or rows of records. NaN marks
        a missing sample.
    sigma: the rms noise of a sample in volts, estimated from the residuals if not given.
    target: a state, or the name or file of one, to quote the fidelity to.
    refit: fit each shot's drifting settings along with its state.
    out, plot: a .npz file for the results, and a .png, .pdf or .svg page for each shot.
    workers: processes to share the files among. Call from under `if __name__ == "__main__":`.
    skip_failures: warn of a file or shot that cannot be read, and leave it out. By default it raises
        InputError, after the others are done and saved.
    progress: gets the fraction done.
    options: the command's other flags, such as `channel="CH2"`, `trigger=1e-6` or `time_unit="us"`.

    A misfit in any shot also gives one StreamqtWarning.
    """
    batch = Batch(
        plan,
        traces,
        RecordOptions.from_keywords(**options),
        sigma=sigma,
        target=target,
        method=method,
        refit=refit,
        out=out,
        plot=plot,
        plotter=plotter_for(plot),
        workers=workers,
    )
    try:
        with closing(batch.run(progress or (lambda done: None), keep_estimates=True)) as outcomes:
            list(outcomes)
    except KeyboardInterrupt:
        batch.save(partial=True)
        raise
    batch.save()
    if batch.failures:
        first, more = ": ".join(filter(None, batch.failures[0])), len(batch.failures) - 1
        message = first + (f" (and {more} more failed)" if more else "")
        if not (skip_failures and batch.shots):
            raise InputError(message + "; skip_failures=True returns the others" * bool(batch.shots))
        warnings.warn(f"left out: {message}", StreamqtWarning, stacklevel=2)
    if flagged := sum(shot.misfit for shot in batch.shots):
        message = f"{flagged} of {len(batch.shots)} shots do not fit the model: read their .warnings"
        warnings.warn(message, StreamqtWarning, stacklevel=2)
    return batch.shots
