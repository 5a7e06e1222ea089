"""The work of `reconstruct` on one file or array: from its traces to states."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from daq_adapters import AdapterError, Trace
from streamqt.atoms.experiment import Experiment
from streamqt.calibration import refit
from streamqt.calibration.results import Parameter
from streamqt.errors import StreamqtError
from streamqt.estimation.bounds import fidelity_bounds
from streamqt.estimation.estimates import PhysicalEstimate
from streamqt.estimation.estimator import Estimator
from streamqt.estimation.methods import DEFAULT_METHOD
from streamqt.estimation.result import ShotRecord, ShotResult, shot_result
from streamqt.estimation.summary import estimate_rows
from streamqt.models.model import Model
from streamqt.plan import Plan
from streamqt.records.aligner import Aligner, Shot
from streamqt.records.options import RecordOptions
from streamqt.records.result import Reconstruction
from streamqt.sampling import Record
from streamqt.states import fidelity, is_pure, purity

Progress = Callable[[float], None] | None
# A file, or traces that are in memory.
Item = Path | list[Trace]
# Draws one shot's page. It is handed in, since the views lie above this package.
Plotter = Callable[..., None]

_CACHED_PLANS = 4


@dataclass(frozen=True)
class Request:
    """What is wanted of every shot."""

    records: RecordOptions
    sigma: float | None = None
    target: np.ndarray | None = None
    method: str = DEFAULT_METHOD
    plot: Path | None = None
    plotter: Plotter | None = None
    alone: bool = True  # whether there is only one file


@dataclass
class Outcome:
    """What came of one file."""

    shots: list[Reconstruction] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)


class _Fit(NamedTuple):
    result: ShotResult
    plan: Callable[[], Plan]  # only a plot needs a refitted model's plan
    active: np.ndarray
    parameters: dict[str, Parameter] | None = None
    pinned: list[str] | None = None


def _result_of(fit: Any) -> ShotResult:
    own = fit.estimate.linear
    record = ShotRecord(clipped=fit.clipped)
    return ShotResult(own, fit.assessment, own, own.examination, record, physical=fit.estimate)


def _share(progress: Callable[[float], None], index: int, count: int, done: float) -> None:
    progress((index + done) / count)


def _reason(error: Exception) -> str:
    if isinstance(error, StreamqtError | AdapterError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return f"{type(error).__name__}: {error}"


def _figures(result: ShotResult, estimate: PhysicalEstimate, target: np.ndarray | None) -> dict[str, Any]:
    linear = result.linear
    figures: dict[str, Any] = {"purity": purity(estimate.rho), "expected_error": linear.expected_error}
    figures["purity_linear"], figures["purity_stderr"] = result.purity[:2]
    figures["gain"], figures["gain_stderr"] = result.gain or (None, None)
    if target is not None:
        # Only against a pure state is the fidelity linear in ρ, with an honest error bar.
        pure, unknown = is_pure(target), (math.nan, math.nan)
        figures["fidelity"] = fidelity(estimate.rho, target)
        figures["fidelity_linear"], figures["fidelity_stderr"] = (
            linear.expectation(target)[:2] if pure else unknown
        )
        figures["fidelity_bounds"] = fidelity_bounds(linear, target, 0.95) if pure else unknown
    return figures


class Reconstructor:
    """Reconstructs files against a plan, or refits a model to each of their shots."""

    def __init__(self, source: Plan | Model, request: Request) -> None:
        self._source, self._request = source, request
        self._aligner = Aligner.of(source, request.records)
        self._plan_of = lru_cache(_CACHED_PLANS)(lambda experiment: experiment.plan())

    def work(self, number: int, item: Item, progress: Progress = None) -> Outcome:
        """Never raises for a fault of the file: one bad file, or segment, must not lose the others."""
        outcome, path = Outcome(), item if isinstance(item, Path) else None
        shots: list[Shot] = []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                shots = self._aligner.read(item) if isinstance(item, Path) else self._aligner.choose(item)
            except Exception as error:
                outcome.errors.append(_reason(error).removeprefix(f"{path}: "))
            reading = [str(warning.message) for warning in caught]
            for index, shot in enumerate(shots):
                caught.clear()
                one_channel = shots[0][0].channel == shots[-1][0].channel
                name = [f"segment {shot[0].segment}" if one_channel else shot[0].channel] * (len(shots) > 1)
                title = ", ".join([path.name, *name] if path else name)
                plot = self._plot_path(number, index if len(shots) > 1 else None)
                step = progress and partial(_share, progress, index, len(shots))
                try:
                    result = self._shot(shot, str(path or ""), plot, title, step, reading)
                except Exception as error:
                    outcome.errors.append(": ".join([*name, _reason(error)]))
                    continue
                raised = [str(each.message) for each in caught if issubclass(each.category, UserWarning)]
                outcome.shots.append(_warned(result, raised))
        return outcome

    def _plot_path(self, *numbers: int | None) -> Path | None:
        plot = self._request.plot
        shown = [number for number in numbers[self._request.alone :] if number is not None]
        return plot and plot.with_stem(plot.stem + "".join(f"-{number:04d}" for number in shown))

    def _against(self, plan: Plan, record: Record, sigma: float | None) -> _Fit:
        estimator = Estimator(plan, sigma)
        estimator.update(record.values, start=record.start, skip_nan=True)
        # Cold starts make each result independent of the order of the files and of --workers.
        result = shot_result(estimator.evidence(), ShotRecord.of(estimator)).solved(self._request.method)
        return _Fit(result, lambda: plan, plan.active)

    def _refitted(self, model: Model, record: Record, sigma: float | None, progress: Progress) -> _Fit:
        fit = refit(
            model,
            record.values,
            sigma=sigma,
            start=record.start,
            method=self._request.method,
            progress=progress,
        )
        parameters = dict(fit.parameters)
        if isinstance(model, Experiment) and (origin := parameters.get("time_origin_s")):
            # Report the model time at the trigger, not at the record's first sample after it.
            shift = model.time_origin_s - self._aligner.grid.time_origin_s
            parameters["time_origin_s"] = replace(
                origin, value=origin.value - shift, start=origin.start - shift
            )
        grids = [model.grid] if isinstance(model, Experiment) else self._aligner.parts
        active = np.concatenate([np.arange(grid.samples) >= grid.first for grid in grids])
        return _Fit(_result_of(fit), lambda: fit.plan, active, parameters, list(fit.pinned))

    def _shot(
        self, shot: Shot, path: str, plot: Path | None, title: str, progress: Progress, reading: list[str]
    ) -> Reconstruction:
        request, source = self._request, self._source
        record, moved = self._aligner.align(shot)
        sigma = request.sigma and request.sigma * record.noise_scale
        if isinstance(source, Plan):
            fit = self._against(source if moved is None else self._plan_of(moved), record, sigma)
        else:
            fit = self._refitted(source if moved is None else moved, record, sigma, progress)
        estimate, linear, assessment = fit.result.physical, fit.result.linear, fit.result.assessment
        assert estimate is not None
        result = Reconstruction(
            path=path,
            channel=shot[0].channel,
            segment=shot[0].segment,
            samples=estimate.samples,
            missing=int((fit.active & np.isnan(record.on(len(fit.active)))).sum()),
            clipped=fit.result.record.clipped,
            rank=estimate.rank,
            sigma=request.sigma or (linear.sigma or math.nan) / record.noise_scale,
            chi2=linear.chi2,
            dof=float(linear.dof),
            p_value=assessment.fit_p,
            misfit=assessment.misfit,
            misfit_size=assessment.misfit_size,
            widening=linear.widening,
            converged=bool(estimate.converged),
            **_figures(fit.result, estimate, request.target),
            parameters=fit.parameters,
            pinned=fit.pinned,
            warnings=assessment.texts,
            kinds=assessment.titles,
            notes=list(record.notes),
            rho=estimate.rho,
            rho_linear=linear.rho,
            rho_stderr=linear.stderr,
            rows=estimate_rows(estimate),
            estimate=estimate,
            member=fit.result.member,
            assessment=assessment,
        )
        result = _warned(result, reading)
        if not (plot and request.plotter):
            return result
        try:
            plan = fit.plan()
            details = {"sigma": sigma, "target": request.target, "title": title, "warnings": result.warnings}
            request.plotter(plot, plan, record.on(len(plan)), estimate, **details)
        except (StreamqtError, OSError) as error:
            return _warned(result, [f"the plot {plot} was not saved: {_reason(error)}"])
        return replace(result, plot=str(plot))


def _warned(result: Reconstruction, others: list[str]) -> Reconstruction:
    """The result with warnings that are about its file, rather than its estimate."""
    if not others:
        return result
    texts, kinds = dict.fromkeys(result.warnings + others), dict.fromkeys([*result.kinds, "warning"])
    return replace(result, warnings=list(texts), kinds=list(kinds))
