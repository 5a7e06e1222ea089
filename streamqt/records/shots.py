"""The work of `reconstruct` on one file: from its traces to states, with every reason to doubt them."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from daq_adapters import AdapterError, Trace
from streamqt.errors import StreamqtError
from streamqt.estimation.estimates import PhysicalEstimate
from streamqt.estimation.estimator import Estimator
from streamqt.estimation.misfit import MISFIT_P_VALUE
from streamqt.estimation.summary import estimate_text
from streamqt.formatting import p_text
from streamqt.plan import Plan
from streamqt.records.alignment import place
from streamqt.records.traces import Aligner, RecordOptions, load_traces
from streamqt.sampling import Grid
from streamqt.states import fidelity, is_pure, purity

if TYPE_CHECKING:
    from streamqt.atoms.experiment import Experiment

Progress = Callable[[float], None] | None


@dataclass(frozen=True)
class Settings:
    records: RecordOptions
    sigma: float | None = None
    target: np.ndarray | None = None
    method: str = "least-squares"
    plot: Path | None = None
    alone: bool = True  # whether there is only one file


@dataclass
class Outcome:
    """What came of one file. Each shot is a dict of plain numbers and arrays, as `--json` prints it."""

    shots: list[dict[str, Any]] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    report: str = ""  # on the file's only shot, if it is the only file


@dataclass(frozen=True)
class _Fit:
    estimate: PhysicalEstimate
    plan: Callable[[], Plan]  # only a plot needs a refitted experiment's plan
    values: np.ndarray  # on that plan's grid
    usable: int  # samples of the plan from the start of the controls on
    clipped: int
    p_value: float
    positivity: float
    noise_scale: float
    notes: list[str]
    warnings: list[str] = field(default_factory=list)
    extra: dict[str, Any] = field(default_factory=dict)


def _share(progress: Callable[[float], None], index: int, count: int, done: float) -> None:
    progress((index + done) / count)


def _doubts(fit: _Fit) -> list[str]:
    estimate, p_value, positivity, clipped = fit.estimate, fit.p_value, fit.positivity, fit.clipped
    found, directions = [], estimate.dim**2 - 1
    if p_value < MISFIT_P_VALUE:
        found.append(
            f"misfit: the residuals are not noise ({p_text(p_value)}), so the state and its errors may be "
            "wrong; check the trigger, --sigma and the calibration"
        )
    elif positivity < MISFIT_P_VALUE:
        found.append(
            f"misfit: no physical state fits the record ({p_text(positivity)}), so the state and its errors "
            "may be wrong; check the units, the detector's gain and offset, and the calibration"
        )
    if estimate.rank < directions:
        found.append(
            f"incomplete: the record measures {estimate.rank} of the state's {directions} directions; "
            "the others rest on positivity alone"
        )
    if clipped:
        found.append(f"clipped: {clipped} samples reached the detector's limits, and are left out")
    if not estimate.converged:
        found.append("not converged: the solver stopped before it reached the optimum")
    return found


def _flat_extremes(values: np.ndarray) -> list[str]:
    """Notice saturation that the plan was not told of: far more samples at an extreme than just inside it."""
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(levels) < 16:
        return []
    return [
        f"clipped: {counts[end]} samples sit at {levels[end]:.6g}, as at a digitiser's limit; "
        "if so, set clip in the plan's [detector] table to leave them out"
        for end, inside in ((0, counts[1:5]), (-1, counts[-5:-1]))
        if counts[end] >= max(5, 2 * inside.sum())
    ]


class Reconstructor:
    """Reconstructs files against a plan, or refits an experiment to each of them."""

    def __init__(self, model: Plan | Experiment, settings: Settings) -> None:
        self._settings = settings
        self._source = Aligner(model, settings.records) if isinstance(model, Plan) else model
        samples = len(model) if isinstance(model, Plan) else model.samples
        self._grid = Grid(samples, model.sample_rate_hz, model.time_origin_s)

    def file(self, number: int, path: Path, progress: Progress = None) -> Outcome:
        """Never raises for a fault of the file: one bad file, or segment, must not lose the others."""
        outcome = Outcome()
        traces: list[Trace] = []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                traces = load_traces(path, self._settings.records, self._grid)
            except Exception as error:
                outcome.errors.append(_reason(error).removeprefix(f"{path}: "))
            reading = [str(warning.message) for warning in caught]
            for index, trace in enumerate(traces):
                caught.clear()
                step = progress and partial(_share, progress, index, len(traces))
                plot = self._plot_path(number, index if len(traces) > 1 else None)
                name = (
                    f"segment {trace.segment}" if traces[0].channel == traces[-1].channel else trace.channel
                )
                title = f"{path.name}, {name}" if len(traces) > 1 else path.name
                try:
                    shot, report = self._shot(trace, plot, title, step)
                except Exception as error:
                    outcome.errors.append((f"{name}: " if len(traces) > 1 else "") + _reason(error))
                    continue
                raised = [
                    str(warning.message) for warning in caught if issubclass(warning.category, UserWarning)
                ]
                shot["warnings"] = list(dict.fromkeys(shot["warnings"] + reading + raised))
                outcome.shots.append(
                    {"path": str(path), "channel": trace.channel, "segment": trace.segment, **shot}
                )
                outcome.report = report if len(traces) == 1 else ""
        return outcome

    def _plot_path(self, *numbers: int | None) -> Path | None:
        plot = self._settings.plot
        shown = [number for number in numbers[self._settings.alone :] if number is not None]
        return plot and plot.with_stem(plot.stem + "".join(f"-{number:04d}" for number in shown))

    def _against_plan(self, trace: Trace, aligner: Aligner) -> _Fit:
        method, record = self._settings.method, aligner.align(trace)
        estimator = Estimator(record.plan, self._sigma(record.noise_scale))
        for start, piece in record.runs():
            estimator.update(piece, start=start)
        # Cold starts make each result independent of the order of the files and of --workers.
        estimate = estimator.evidence().physical(method)
        return _Fit(
            estimate,
            plan=lambda: record.plan,
            values=estimator.record(),
            usable=len(record.plan) - record.plan.first_sample,
            clipped=estimator.clipped,
            p_value=estimator.fit_p_value(),
            positivity=estimate.positivity_p_value,
            noise_scale=record.noise_scale,
            notes=list(record.notes),
        )

    def _refitted(self, trace: Trace, model: Experiment, progress: Progress) -> _Fit:
        from streamqt.calibration import refit

        settings = self._settings
        placed = place(trace, self._grid, model, resample=settings.records.resample)
        moved, sigma = placed.experiment or model, self._sigma(placed.noise_scale)
        fit = refit(
            moved, placed.values, sigma=sigma, start=placed.start, method=settings.method, progress=progress
        )
        values = np.full(moved.samples, np.nan)
        values[placed.start : placed.start + len(placed.values)] = placed.values
        low, high = model.detector.clip or (-math.inf, math.inf)
        limited = (values <= low) | (values >= high)
        parameters = dict(fit.parameters)
        if origin := parameters.get("time_origin_s"):
            # Report the model time at the trigger, not at the record's first sample after it.
            shift = moved.time_origin_s - model.time_origin_s
            parameters["time_origin_s"] = replace(
                origin, value=origin.value - shift, start=origin.start - shift
            )
        return _Fit(
            fit.estimate,
            plan=fit.experiment.plan,
            values=np.where(limited, np.nan, values),
            usable=moved.samples - fit.experiment.grid.first,
            clipped=int(limited.sum()),
            p_value=fit.p_value,
            positivity=fit.positivity_p_value,
            noise_scale=placed.noise_scale,
            notes=list(placed.notes),
            warnings=list(fit.warnings),
            extra={
                "parameters": {name: entry.to_dict() for name, entry in parameters.items()},
                "pinned": list(fit.pinned),
            },
        )

    def _sigma(self, noise_scale: float) -> float | None:
        return self._settings.sigma and self._settings.sigma * noise_scale

    def _shot(
        self, trace: Trace, plot: Path | None, title: str, progress: Progress
    ) -> tuple[dict[str, Any], str]:
        settings, source = self._settings, self._source
        if isinstance(source, Aligner):
            fit = self._against_plan(trace, source)
        else:
            fit = self._refitted(trace, source, progress)
        estimate, sigma = fit.estimate, self._sigma(fit.noise_scale)
        if math.isnan(fit.p_value):
            fit.notes.append("the fit cannot be tested" + ("" if sigma else " without --sigma"))
        linear, doubts = estimate.linear, _doubts(fit) + fit.warnings + _flat_extremes(fit.values)
        shot = {
            "samples": estimate.samples,
            "missing": max(0, fit.usable - estimate.samples - fit.clipped),
            "clipped": fit.clipped,
            "rank": estimate.rank,
            "sigma": settings.sigma or (linear.sigma or math.nan) / fit.noise_scale,
            "chi2": linear.chi2,
            "dof": float(linear.dof),
            "p_value": fit.p_value,
            "misfit": any(doubt.startswith("misfit:") for doubt in doubts),
            "converged": bool(estimate.converged),
            "purity": purity(estimate.rho),
            "expected_error": linear.expected_error,
            **self._fidelities(estimate),
            **fit.extra,
            "warnings": doubts,
            "notes": fit.notes,
            "rho": estimate.rho,
            "rho_linear": linear.rho,
            "rho_stderr": linear.stderr,
        }
        if plot:
            from streamqt.views.plots.report import save_report

            try:
                save_report(
                    plot,
                    fit.plan(),
                    fit.values,
                    estimate,
                    sigma=sigma,
                    target=settings.target,
                    title=title,
                    warnings=shot["warnings"],
                )
                shot["plot"] = str(plot)
            except (StreamqtError, OSError) as error:
                shot["warnings"].append(f"the plot {plot} was not saved: {_reason(error)}")
        return shot, estimate_text(estimate) if settings.alone else ""

    def _fidelities(self, estimate: PhysicalEstimate) -> dict[str, float]:
        target = self._settings.target
        if target is None:
            return {}
        # Only against a pure state is the fidelity linear in ρ, with an honest error bar.
        value, stderr = estimate.linear.expectation(target)[:2] if is_pure(target) else (math.nan, math.nan)
        return {
            "fidelity": fidelity(estimate.rho, target),
            "fidelity_linear": value,
            "fidelity_stderr": stderr,
        }


def _reason(error: Exception) -> str:
    if isinstance(error, StreamqtError | AdapterError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return f"{type(error).__name__}: {error}"
