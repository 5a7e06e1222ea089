"""Many files or arrays through one plan: all that `streamqt reconstruct` and `reconstruct()` share."""

from __future__ import annotations

import os
from collections.abc import Callable, Generator, Iterable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from daq_adapters import Trace
from streamqt import __version__
from streamqt.checks import as_array, real_number, whole_number
from streamqt.errors import InputError
from streamqt.estimation.methods import DEFAULT_METHOD, check_method
from streamqt.models.loading import load_source, source_path
from streamqt.models.model import Model
from streamqt.plan import Plan
from streamqt.records.aligner import experiment_of
from streamqt.records.options import RecordOptions
from streamqt.records.paths import check_output, record_paths
from streamqt.records.result import Reconstruction
from streamqt.records.result_file import check_replaceable, write_results
from streamqt.records.shots import Item, Outcome, Plotter, Reconstructor, Request
from streamqt.records.traces import array_traces
from streamqt.records.workers import in_parallel
from streamqt.states import density_matrix, load_state

Progress = Callable[[float], None]


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def gather(traces: Any, options: RecordOptions, samples: int, skip: Iterable[Any] = ()) -> list[Item]:
    """Files for names, folders and patterns; one list of traces for anything that is in memory."""
    if _is_path(traces) or isinstance(traces, Trace):
        traces = [traces]
    elif isinstance(traces, Iterable) and not hasattr(traces, "__array__"):
        traces = list(traces)
    if isinstance(traces, list) and traces:
        if all(map(_is_path, traces)):
            return [*record_paths([os.fspath(name) for name in traces], skip=skip)]
        if all(isinstance(trace, Trace) for trace in traces):
            return [traces]
        if all(np.ndim(row) == 1 for row in traces):
            return [array_traces([as_array(row, "each record") for row in traces], options)]
    array = as_array(traces, "traces")
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(
            f"traces must be files, Traces, one record or rows of records; got shape {array.shape}"
        )
    by_column = array.ndim == 2 and array.shape[0] == samples != array.shape[1]
    if options.reading.get("array_rows", "samples" if by_column else "shots") == "samples":
        array = array.T
    return [array_traces(list(np.atleast_2d(array)), options)]


def _prepared(source: Plan | Model, name: str, refit: bool, progress: Progress | None) -> Plan | Model:
    """The plan to reconstruct against, or the model to refit. An atomic model's plan is then never built."""
    if not isinstance(source, Plan | Model):
        raise InputError(f"expected a Plan, a Model or the name of a file, got {type(source).__name__}")
    if not refit:
        return source if isinstance(source, Plan) else source.plan(progress)
    model = experiment_of(source) if isinstance(source, Plan) else source
    if model is None:
        raise InputError(
            f"--refit needs an experiment or a Model, and {name or 'the plan'} holds only operators"
        )
    return model


class Batch:
    """Checks a job before any work, runs it, and keeps what came of it."""

    def __init__(
        self,
        source: Any,
        traces: Any,
        options: RecordOptions,
        *,
        sigma: float | None = None,
        target: Any = None,
        method: str = DEFAULT_METHOD,
        refit: bool = False,
        out: str | Path | None = None,
        plot: str | Path | None = None,
        plotter: Plotter | None = None,
        workers: int = 1,
        building: Progress | None = None,
    ) -> None:
        check_method(method)
        sigma = None if sigma is None else real_number(sigma, "sigma", positive=True)
        self._workers = max(whole_number(workers, "workers"), 1)
        self._name = os.fspath(source) if _is_path(source) else ""
        own = [source_path(self._name)] if self._name else []
        named = [os.fspath(target)] if _is_path(target) else []
        self.out, plot = (None if path is None else Path(path) for path in (out, plot))
        # Names are expanded first, so that a slip is reported before a plan is built.
        listed = _is_path(traces) or (
            isinstance(traces, list | tuple) and traces and all(map(_is_path, traces))
        )
        files = gather(traces, options, 0, skip=own + named) if listed else []
        for path, option in ((self.out, "--out"), (plot, "--plot")):
            if path:
                check_output(path, option, *own, *(file for file in files if isinstance(file, Path)))
        if self.out:
            check_replaceable(self.out)
        self._source = _prepared(
            load_source(self._name) if self._name else source, self._name, refit, building
        )
        # An atomic model knows its basis, and a user's is asked for a plan.
        shape: Any = self._source if hasattr(self._source, "dim") else self._source.plan()  # type: ignore[union-attr]
        self.items = files or gather(
            traces, options, len(shape) if isinstance(shape, Plan) else shape.samples
        )
        if target is not None:
            target = (
                load_state(named[0], shape.dim, shape.labels) if named else density_matrix(target, shape.dim)
            )
        self._request = Request(options, sigma, target, method, plot, plotter, alone=len(self.items) == 1)
        self._header = {
            "streamqt": __version__,
            "plan": self._name,
            "fingerprint": getattr(self._source, "fingerprint", None),
            "labels": shape.labels,
            "sigma": sigma,
            "target": next(iter(named), None),
            "method": method,
            "refit": bool(refit),
            "options": asdict(options),
        }
        self.shots: list[Reconstruction] = []
        self.failures: list[tuple[str, str]] = []

    def _outcomes(self, report: Progress) -> Generator[Outcome, None, None]:
        if min(self._workers, len(self.items)) > 1:
            yield from in_parallel(self._source, self._name, self._request, self.items, self._workers)
            return
        reconstructor = Reconstructor(self._source, self._request)

        def within(number: int, done: float) -> None:
            report((number + 0.99 * done) / len(self.items))

        for number, item in enumerate(self.items):
            yield reconstructor.work(number, item, partial(within, number))

    def run(
        self, report: Progress, keep_estimates: bool = False
    ) -> Generator[tuple[str, Outcome], None, None]:
        """(its path, what came of it) for each file in turn. Closing the generator stops any workers."""
        outcomes = self._outcomes(report)
        try:
            for done, (item, outcome) in enumerate(zip(self.items, outcomes, strict=True), 1):
                name = str(item) if isinstance(item, Path) else ""
                self.failures += [(name, reason) for reason in outcome.errors]
                self.shots += [
                    s if keep_estimates else replace(s, estimate=None, member=None) for s in outcome.shots
                ]
                yield name, outcome
                report(done / len(self.items))
        finally:
            outcomes.close()

    def save(self, partial: bool = False) -> Path | None:
        """Write what is done so far, if `out` was given, and return where it went."""
        if not (self.out and self.shots):
            return None
        path = self.out.with_suffix(".partial.npz") if partial else self.out
        kept = write_results(path, self._header, [shot.to_dict() for shot in self.shots], self.failures)
        if kept != path and not partial:
            raise InputError(f"{path} is read-only or open in another program: the results are in {kept}")
        return kept
