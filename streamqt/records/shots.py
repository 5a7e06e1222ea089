"""The work of `reconstruct` on one file or array: from its traces to states."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from daq_adapters import AdapterError
from daq_adapters.files.labscript import read_settings
from streamqt.calibration import refit
from streamqt.calibration.results import Parameter
from streamqt.dynamics.propagation import Progress, share
from streamqt.errors import StreamqtError
from streamqt.estimation.estimator import Estimator
from streamqt.estimation.methods import DEFAULT_METHOD
from streamqt.estimation.result import ShotRecord, ShotResult, shot_result
from streamqt.estimation.summary import estimate_rows
from streamqt.models.model import Model
from streamqt.plan import Plan
from streamqt.records.aligner import Aligner, Shot
from streamqt.records.groups import group_tags
from streamqt.records.metadata import Metadata, beside
from streamqt.records.options import RecordOptions
from streamqt.records.result import Reconstruction, figures_of
from streamqt.records.table import Segments, listed
from streamqt.records.traces import caught_warnings
from streamqt.sampling import Record

# A file, or one shot that is in memory; and what a table says of its shots.
Item = tuple[Path | Shot, Segments]
# Draws one shot's page. It is handed in, since the views lie above this package.
Plotter = Callable[..., None]

_CACHED_PLANS = 4


@dataclass(frozen=True)
class Request:
    """What is wanted of every shot.

    states: those that are known by name beforehand.
    alone: whether there is only one file. pooled: whether each result's `member` will be used.
    folder: what paths count from, which a worker of a cluster would not know.
    """

    records: RecordOptions
    sigma: float | None = None
    method: str = DEFAULT_METHOD
    states: Mapping[str, np.ndarray | None] = field(default_factory=dict)
    watch: Mapping[str, np.ndarray] = field(default_factory=dict)
    group_by: tuple[str, ...] = ()
    plot: Path | None = None
    plotter: Plotter | None = None
    alone: bool = True
    pooled: bool = True
    folder: Path = field(default_factory=Path.cwd)


@dataclass
class Outcome:
    """What came of one file."""

    shots: list[Reconstruction] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)


class _Fit(NamedTuple):
    result: ShotResult
    plan: Callable[[], Plan]  # only a plot needs a refitted model's plan
    parameters: dict[str, Parameter] | None = None
    pinned: list[str] | None = None


def reason_of(error: BaseException) -> str:
    if isinstance(error, StreamqtError | AdapterError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return f"{type(error).__name__}: {error}"


def _state_name(given: Any, rho: np.ndarray | None) -> str | None:
    """An array is named by its content, so that a table's rows show which of them share a target."""
    if rho is None or isinstance(given, str):
        return given
    return f"state {hashlib.sha256((rho.round(9) + 0.0).tobytes()).hexdigest()[:8]}"


class Reconstructor:
    """Reconstructs files against a plan, or refits a model to each of their shots."""

    def __init__(self, source: Plan | Model, request: Request) -> None:
        self._source, self._request = source, request
        self._aligner = Aligner.of(source, request.records)
        self._plan_of = lru_cache(_CACHED_PLANS)(lambda model: model.plan())

    def work(self, number: int, item: Item, progress: Progress | None = None) -> Outcome:
        """Never raises for a fault of the file: one bad file, or segment, must not lose the others."""
        (origin, segments), request, outcome = item, self._request, Outcome()
        path = origin if isinstance(origin, Path) else None
        file = request.folder / (path or "")
        try:
            with caught_warnings() as reading:
                shots = listed(self._aligner.read(file) if isinstance(origin, Path) else [origin], segments)
                settings = read_settings(file) if path else {}
        except Exception as error:
            return Outcome(errors=[reason_of(error).removeprefix(f"{file}: ")])
        several = len(shots) > 1 if path else not request.alone
        for index, (shot, row) in enumerate(shots):
            one_channel = shots[0][0][0].channel == shots[-1][0][0].channel
            name = [f"segment {shot[0].segment}" if one_channel else shot[0].channel] * several
            title = ", ".join([path.name, *name] if path else name)
            plot = self._plot_path(number, index if len(shots) > 1 else None)
            step = share(progress, index, len(shots))
            try:
                metadata, notes = row.in_file(settings, path.parent if path else Path(), request.group_by)
                with caught_warnings() as raised:
                    result = self._shot(shot, metadata, str(path or ""), plot, title, step, reading)
            except Exception as error:
                outcome.errors.append(": ".join([*name, reason_of(error)]))
                continue
            outcome.shots.append(_warned(replace(result, notes=[*result.notes, *notes]), raised))
        return outcome

    def _state(self, given: Any) -> np.ndarray | None:
        if isinstance(given, str) and given in self._request.states:
            return self._request.states[given]
        return self._aligner.state(beside(given, self._request.folder))

    def _plot_path(self, *numbers: int | None) -> Path | None:
        plot = self._request.plot
        shown = [number for number in numbers[self._request.alone :] if number is not None]
        return plot and plot.with_stem(plot.stem + "".join(f"-{number:04d}" for number in shown))

    def _against(self, plan: Plan, record: Record, sigma: float | None) -> _Fit:
        estimator = Estimator(plan, sigma)
        estimator.update(record.values, start=record.start, skip_nan=True)
        # Cold starts make each result independent of the order of the files and of --workers.
        result = shot_result(estimator.evidence(), ShotRecord.of(estimator)).solved(self._request.method)
        return _Fit(result, lambda: plan)

    def _refitted(self, model: Model, record: Record, sigma: float | None, progress: Progress | None) -> _Fit:
        method = self._request.method
        fit = refit(model, record.values, sigma=sigma, start=record.start, method=method, progress=progress)
        parameters = dict(fit.parameters)
        if model is not self._source and (origin := parameters.get("time_origin_s")):
            # Report the model time at the trigger, not at the record's first sample after it.
            shift = model.layout.time_origin_s - self._aligner.grid.time_origin_s
            parameters["time_origin_s"] = replace(
                origin, value=origin.value - shift, start=origin.start - shift
            )
        assert fit.result is not None
        return _Fit(fit.result, lambda: fit.plan, parameters, list(fit.pinned))

    def _shot(
        self,
        shot: Shot,
        metadata: Metadata,
        path: str,
        plot: Path | None,
        title: str,
        progress: Progress | None,
        reading: list[str],
    ) -> Reconstruction:
        request, source, aligner = self._request, self._source, self._aligner
        target, prepared = self._state(metadata.target), self._state(metadata.prepared)
        place = {"path": path, "channel": shot[0].channel, "segment": shot[0].segment}
        group_tags(metadata.tags, place, request.group_by)  # A shot that fits no group is refused unread.
        record, moved = aligner.align(shot)
        sigma = request.sigma and request.sigma * record.noise_scale
        if isinstance(source, Plan):
            fit = self._against(source if moved is None else self._plan_of(moved), record, sigma)
        else:
            fit = self._refitted(source if moved is None else moved, record, sigma, progress)
        estimate, linear, assessment = fit.result.physical, fit.result.linear, fit.result.assessment
        assert estimate is not None
        grids = aligner.parts if moved is None else [moved.layout.grid]
        active = np.concatenate([np.arange(grid.samples) >= grid.first for grid in grids])
        gain, gain_stderr = fit.result.gain or (None, None)
        result = Reconstruction(
            **place,  # type: ignore[arg-type]
            **figures_of(estimate, assessment, target, request.watch),
            target_name=_state_name(metadata.target, target),
            tags=dict(metadata.tags),
            prepared=prepared,
            shared=linear.evidence.shared is not None,
            samples=estimate.samples,
            missing=int((active & np.isnan(record.on(len(active)))).sum()),
            clipped=fit.result.record.clipped,
            rank=estimate.rank,
            sigma=request.sigma or (linear.sigma or math.nan) / record.noise_scale,
            chi2=linear.chi2,
            dof=float(linear.dof),
            p_value=assessment.fit_p,
            misfit_size=assessment.misfit_size,
            widening=linear.widening,
            converged=bool(estimate.converged),
            gain=gain,
            gain_stderr=gain_stderr,
            parameters=fit.parameters,
            pinned=fit.pinned,
            notes=list(record.notes),
            rows=estimate_rows(estimate),
            estimate=estimate if request.pooled else None,
            member=fit.result.member if request.pooled else None,
            assessment=assessment,
        )
        result = _warned(result, reading)
        if not (plot and request.plotter):
            return result
        try:
            plan = fit.plan()
            details = {"sigma": sigma, "target": target, "title": title, "warnings": result.warnings}
            request.plotter(request.folder / plot, plan, record.on(len(plan)), fit.result.physical, **details)
        except (StreamqtError, OSError) as error:
            return _warned(result, [f"the plot {plot} was not saved: {reason_of(error)}"])
        return replace(result, plot=str(plot))


def _warned(result: Reconstruction, others: list[str]) -> Reconstruction:
    """The result with warnings that are about its file, rather than its estimate."""
    if not others:
        return result
    texts, kinds = dict.fromkeys(result.warnings + others), dict.fromkeys([*result.kinds, "warning"])
    return replace(result, warnings=list(texts), kinds=list(kinds))
