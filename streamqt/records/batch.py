"""Many files or arrays through one plan: all that `streamqt reconstruct` and `reconstruct()` share."""

from __future__ import annotations

import os
from collections.abc import Callable, Generator, Iterable, Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import asdict, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from daq_adapters import Trace
from streamqt import __version__
from streamqt.checks import as_array, hermitian, noise_level, unmasked, whole_number
from streamqt.drawing import check_plot_path
from streamqt.dynamics.propagation import Progress
from streamqt.errors import InputError
from streamqt.estimation.gram import Gram
from streamqt.estimation.methods import DEFAULT_METHOD, check_method
from streamqt.models.loading import load_source, model_of, source_path
from streamqt.models.model import Model
from streamqt.plan import Plan
from streamqt.records.aligner import Aligner
from streamqt.records.groups import Groups
from streamqt.records.metadata import Metadata, from_tag
from streamqt.records.options import RecordOptions
from streamqt.records.paths import check_output, record_paths
from streamqt.records.result import Reconstruction
from streamqt.records.result_file import check_replaceable, saved, write_results, write_table
from streamqt.records.results import Results
from streamqt.records.shots import Item, Outcome, Plotter, Request
from streamqt.records.table import listed_files, row_metadata
from streamqt.records.traces import array_traces
from streamqt.records.workers import BatchJob, in_processes, on_executor


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _names(value: Any, what: str) -> list[str]:
    """Of one name, several, or a text with commas."""
    names: list[Any] = (
        value.split(",") if isinstance(value, str) else list(value) if isinstance(value, Iterable) else [0]
    )
    if not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"{what} must be one or more names, got {value!r:.80}")
    return [name.strip() for name in names]


def _traces(given: Any, options: RecordOptions, samples: int) -> list[Trace]:
    """Of anything that is in memory."""
    if isinstance(given, list) and given:
        if all(isinstance(trace, Trace) for trace in given):
            return given
        if all(np.ndim(row) == 1 for row in given):
            return array_traces([as_array(unmasked(row), "each record") for row in given], options)
    array = as_array(unmasked(given), "traces")
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(
            f"traces must be files, Traces, one record or rows of records; got shape {array.shape}"
        )
    by_column = array.ndim == 2 and array.shape[0] == samples != array.shape[1]
    if options.reading.get("array_rows", "samples" if by_column else "shots") == "samples":
        array = array.T
    return array_traces(list(np.atleast_2d(array)), options)


class Batch:
    """Checks a job before any work, runs it, and keeps what came of it. `reconstruct` has the arguments.

    plotter, scanner: draw a shot's page, and the scan.
    keep: whether the results keep their estimates, which have several (d², d²) matrices each under `refit`.
    """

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
        table: Any = None,
        group_by: Any = None,
        watch: Any = None,
        out: str | Path | None = None,
        csv: str | Path | None = None,
        plot: str | Path | None = None,
        scan: str | Path | None = None,
        plotter: Plotter | None = None,
        scanner: Plotter | None = None,
        workers: int = 1,
        executor: Executor | str | None = None,
        building: Progress | None = None,
        keep: bool = True,
    ) -> None:
        for picture in filter(None, (plot, scan)):
            check_plot_path(picture)
        check_method(method)
        sigma, by = None if sigma is None else noise_level(sigma), _names(group_by or (), "group_by")
        self._workers, self._executor = max(whole_number(workers, "workers"), 1), executor
        if executor is not None and not (isinstance(executor, str) or hasattr(executor, "shutdown")):
            raise InputError(f"executor must be an Executor or a scheduler's address, got {executor!r:.60}")
        if executor is not None and self._workers > 1:
            raise InputError("give --workers or --executor, not both")
        if scan and not by:
            raise InputError("--scan draws the groups, so it needs --group-by")
        self._name, self._keep, self._scanner = os.fspath(source) if _is_path(source) else "", keep, scanner
        self._target_name = os.fspath(target) if _is_path(target) else None
        given = {"--out": out, "--csv": csv, "--plot": plot, "--scan": scan}
        self._paths = {option: Path(path) for option, path in given.items() if path is not None}

        # Names are expanded first, so that a slip is reported before a plan is built.
        if _is_path(traces) or isinstance(traces, Trace):
            traces = [traces]
        elif isinstance(traces, Iterable) and not hasattr(traces, "__array__"):
            traces = list(traces)
        self.items: list[Item] = [*self._files(traces, table)]
        source = load_source(self._name) if self._name else source
        if not isinstance(source, Plan | Model):
            raise InputError(f"expected a Plan, a Model or the name of a file, got {type(source).__name__}")
        self._given, self._building = source, building
        self._source = self._model() if refit else self.plan
        aligner = Aligner.of(self._source, options)
        self._in_files = bool(self.items)
        if not self.items:
            shots = aligner.choose(_traces(traces, options, aligner.grid.samples))
            rows = [Metadata()] * len(shots) if table is None else row_metadata(table, len(shots))
            self.items = [(shot, {None: row}) for shot, row in zip(shots, rows, strict=True)]
        states = self._states(aligner, Metadata(target=target))

        watched, page = self._watched(() if watch is None else watch, aligner.dim), self._paths.get("--plot")
        alone, pooled = len(self.items) == 1, keep or bool(by)
        self._request = Request(
            options, sigma, method, states, watched, tuple(by), page, plotter, alone, pooled
        )
        self._groups = Groups(by, method, watched) if by else None
        self._grams: WeakValueDictionary[int, Gram] = WeakValueDictionary()
        self.shots = Results(self._provenance)
        self.failures: list[tuple[str, str]] = []

    def _files(self, traces: Any, table: Any) -> list[Any]:
        """The items, unless they are in memory. Outputs are checked against them."""
        inputs = [source_path(self._name)] if self._name else []
        inputs += [Path(str(each)) for each in (self._target_name, table) if _is_path(each)]
        named = isinstance(traces, list) and traces and all(map(_is_path, traces))
        if traces is None and table is None:
            raise InputError("give the records, or a table that lists them")
        paths = record_paths([os.fspath(name) for name in traces], skip=inputs) if named else []
        files = listed_files(paths, table) if named or traces is None else []
        for option, path in self._paths.items():
            others = (other for name, other in self._paths.items() if name != option)
            check_output(path, option, *inputs, *others, *(file for file, _ in files))
        check_replaceable(self._paths.get("--out"), self._paths.get("--csv"))
        return files

    @cached_property
    def plan(self) -> Plan:
        """Under `refit` it is built only for its observables or its fingerprint."""
        return self._given if isinstance(self._given, Plan) else self._given.plan(self._building)

    def _model(self) -> Model:
        if (model := model_of(self._given) if isinstance(self._given, Plan) else self._given) is None:
            name = self._name or "the plan"
            raise InputError(f"--refit needs an experiment or a Model, and {name} holds only operators")
        return model

    def _states(self, aligner: Aligner, default: Metadata) -> dict[str, np.ndarray | None]:
        """Give each row the defaults, and read every state that is named, once and before any work."""
        states: dict[str, np.ndarray | None] = {}

        def checked(state: Any) -> Any:
            if not _is_path(state):
                return aligner.state(state)
            if not from_tag(name := os.fspath(state)) and name not in states:
                states[name] = aligner.state(name)
            return name

        default = default._replace(target=checked(default.target))
        for _, segments in self.items:
            for key, row in segments.items():
                segments[key] = row._replace(target=checked(row.target), prepared=checked(row.prepared)).over(
                    default
                )
        if len(plans := {str(row.plan) for _, segments in self.items for row in segments.values()}) > 1:
            raise InputError(
                f"the table names {len(plans)} plans, and reconstruct takes one: give each its own table. "
                "In Python, combine() takes the results of several"
            )
        return states

    def _watched(self, watch: Any, dim: int) -> dict[str, np.ndarray]:
        given = dict(watch) if isinstance(watch, Mapping) else dict.fromkeys(_names(watch, "watch"))
        for name in (name for name, matrix in given.items() if matrix is None):
            if name not in (known := self.plan.observables):
                raise InputError(
                    f"no observable {name!r} in the plan, which has: {', '.join(known) or 'none'}"
                )
            given[name] = known[name]
        return {
            str(name): hermitian(matrix, f"the observable {name!r}", dim) for name, matrix in given.items()
        }

    def _provenance(self) -> dict[str, Any]:
        self._building = None
        plan, request = self.plan, self._request
        return {
            "streamqt": __version__,
            "plan": self._name,
            "fingerprint": plan.fingerprint,
            "labels": plan.labels,
            "samples": len(plan),
            "sample_rate_hz": plan.sample_rate_hz,
            "detectors": [part.detector.to_dict() for part in plan.parts],
            "model": plan.experiment if isinstance(self._given, Plan) else self._given.to_dict(),
            "sigma": request.sigma,
            "target": self._target_name,
            "method": request.method,
            "refit": isinstance(self._source, Model),
            "group_by": list(request.group_by),
            "options": asdict(request.records),
            "failures": len(self.failures),
        }

    def _outcomes(self, report: Progress) -> Generator[Outcome, None, None]:
        script = source_path(self._name) != Path(self._name)
        job = BatchJob(self._source, os.path.abspath(self._name) if script else "", self._request)
        if self._executor is not None:
            yield from on_executor(job, self.items, self._executor)
        elif self._in_files and min(self._workers, len(self.items)) > 1:
            yield from in_processes(job, self.items, self._workers)
        else:
            reconstructor, count = job.reconstructor(), len(self.items)
            for number, item in enumerate(self.items):
                yield reconstructor.work(number, item, lambda x, n=number: report((n + 0.99 * x) / count))  # type: ignore[misc]

    def _sharing(self, shot: Reconstruction) -> Reconstruction:
        """Shots of one plan share its Gram matrix, but each that comes from another process has a copy."""
        if shot.member is None or shot.estimate is not None:
            return shot
        own = shot.member.evidence.gram
        gram = self._grams.setdefault(hash(own.matrix.diagonal().tobytes()), own)
        if (
            gram is own
            or (gram.inherited, gram.floor) != (own.inherited, own.floor)
            or not np.array_equal(gram.matrix, own.matrix)
        ):
            return shot
        return replace(shot, member=shot.member._replace(evidence=shot.member.evidence._replace(gram=gram)))

    def run(self, report: Progress) -> Generator[tuple[str, Outcome], None, None]:
        """(its path, what came of it) for each file in turn. Closing the generator stops any workers."""
        with closing(self._outcomes(report)) as outcomes:
            for done, ((origin, _), outcome) in enumerate(zip(self.items, outcomes, strict=True), 1):
                name = str(origin) if self._in_files else ""
                self.failures += [(name, reason) for reason in outcome.errors]
                for shot in map(self._sharing, outcome.shots):
                    self.shots.append(shot if self._keep else replace(shot, estimate=None, member=None))
                    if self._groups:
                        self._groups.add(shot)
                yield name, outcome
                report(done / len(self.items))

    def average(self) -> list[str]:
        """Work out the groups of the shots so far. Returns why any has no mean."""
        self.shots.groups, lost = self._groups.means() if self._groups else ([], [])
        self.failures += [("", reason) for reason in lost]
        return lost

    def save(self, interrupted: bool = False) -> list[Path]:
        """Write what is done so far to the files that were asked for, and return where it went."""
        writers: dict[str, Callable[[Path], None]] = {
            "--out": partial(write_results, self.shots, self.failures),
            "--csv": lambda path: write_table(self.shots.table(), path),
        }
        if self._scanner and self.shots.groups and not interrupted:
            writers["--scan"] = partial(self._scanner, self.shots)
        wanted = {option: self._paths[option] for option in writers if option in self._paths and self.shots}
        if interrupted:
            wanted = {option: path.with_suffix(f".partial{path.suffix}") for option, path in wanted.items()}
        kept = {path: saved(path, writers[option]) for option, path in wanted.items()}
        locked = [
            f"{a} is read-only or open in another program: the results are in {b}"
            for a, b in kept.items()
            if a != b
        ]
        if locked and not interrupted:
            raise InputError("; ".join(locked))
        return list(kept.values())
