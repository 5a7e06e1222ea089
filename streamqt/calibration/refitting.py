"""The fields and time origin of one run, fitted together with its unknown state."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamqt.atoms import LightShift, RfMicrowave
from streamqt.atoms.experiment import Experiment
from streamqt.calibration.comparison import Comparison, Run, as_run
from streamqt.calibration.joint import Linearised
from streamqt.calibration.results import Parameter, RecordFit, parameter_table
from streamqt.calibration.surrogate import FIELDS, ORIGIN, changed
from streamqt.calibration.unknown_state import REACH, UnknownStateFit
from streamqt.calibration.verdicts import MAX_MISFIT
from streamqt.checks import real_number, whole_number
from streamqt.errors import InputError
from streamqt.estimation.estimates import PhysicalEstimate
from streamqt.estimation.methods import check_method
from streamqt.estimation.misfit import MISFIT_P_VALUE

# The settings whose calibrated errors reach the state's error bars, unless they are fitted.
_HELD = (*FIELDS, ORIGIN, "scattering_rate_hz", "intensity_spread", "birefringence", "faraday")
_SCALE = "pinned: the signal's scale looks like the state's purity"
# A last step that changes the signal by more than this share is too long to be linear.
_LONGEST_STEP = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class Refit:
    """A run's state, and the experiment as it was in that run.

    estimate: the positive state. The error bars of `estimate.linear` include those of the settings.
    pinned: the settings that this record cannot separate from the state, which keep the experiment's values.
    p_value: the chance of residuals this bad if the model is right; NaN if they cannot be tested.
    positivity_p_value: the chance that positivity raises chi-squared this much, which a wrong gain lowers.
    """

    experiment: LightShift | RfMicrowave
    estimate: PhysicalEstimate
    parameters: Mapping[str, Parameter]
    pinned: tuple[str, ...]
    fit: RecordFit
    p_value: float
    positivity_p_value: float
    warnings: tuple[str, ...]

    @property
    def rho(self) -> np.ndarray:
        return self.estimate.rho

    def __repr__(self) -> str:
        lines = [repr(self.estimate), "", *parameter_table(self.parameters), "", self.fit.summary()]
        return "\n".join(lines + [f"warning: {text}" for text in self.warnings])


def _drifts(experiment: LightShift | RfMicrowave) -> dict[str, float]:
    """How far each setting may move between runs. A record must measure it better than that to set it."""
    drifts = {name: 0.005 * abs(getattr(experiment, name)) for name in FIELDS if hasattr(experiment, name)}
    if isinstance(experiment, RfMicrowave):
        drifts |= {"rf_detuning_hz": 100.0, "mw_detuning_hz": 300.0, "mw_hz": 0.01 * experiment.mw_hz}
    drifts |= {ORIGIN: 1.5e-6, "scattering_rate_hz": 0.03 * experiment.scattering_rate_hz}
    return {name: drift for name, drift in drifts.items() if drift}


def _chosen(drifts: dict[str, float], free: Iterable[str] | None) -> dict[str, float]:
    if free is None:
        return drifts
    names = [free] if isinstance(free, str) else list(free)
    if not names or any(name not in drifts for name in names):
        raise InputError(f"free must name one or more of {', '.join(drifts)}, got {names!r:.200}")
    return {name: drift for name, drift in drifts.items() if name in names}


def _on_grid(experiment: LightShift | RfMicrowave, record: Any, start: int) -> np.ndarray:
    """The record from sample 0 of the experiment to its own last number, with NaN for what is missing."""
    rate = experiment.sample_rate_hz
    run = as_run(record, "the record", rate)
    first = whole_number(start, "start") + run.start_time_s * rate
    drift = abs((run.sample_rate_hz or rate) / rate - 1) * experiment.samples
    if max(drift, abs(first - round(first))) > 0.002:
        raise InputError(
            f"the record's samples, at {run.sample_rate_hz:.9g} Hz from {run.start_time_s:g} s, are not on "
            "the experiment's grid: give the experiment their sample_rate_hz and time_origin_s"
        )
    first = min(round(first), experiment.samples)
    values = np.pad(run.values[max(-first, 0) :], (max(first, 0), 0), constant_values=np.nan)
    values = values[: experiment.samples]
    return values[: np.flatnonzero(np.isfinite(values)).max(initial=-1) + 1]


def _search(fit: UnknownStateFit, windows_s: list[float], report: Callable[[float], None]) -> None:
    """Errors in the fields build up phase with time, so each window starts within the fringe of the last."""
    for attempt in range(2):
        for done, window_s in enumerate(windows_s, 1):
            fit.begin(window_s, rough=True)
            fit.descend(0.1)
            report(0.2 + 0.03 * done if attempt else 0.06 * done)
        fit.begin()
        fit.descend(0.02)
        if not fit.pin():
            return
    fit.begin()


def refit(
    experiment: Experiment,
    record: Any,
    *,
    sigma: float | None = None,
    start: int = 0,
    method: str = "least-squares",
    free: Iterable[str] | None = None,
    progress: Callable[[float], None] | None = None,
) -> Refit:
    """Fit a run's fields and time origin together with its state, starting from a calibrated experiment.

    `record` is volts on the experiment's sample grid from sample `start` on, NaN where one is missing, or a
    Run or Trace on that grid. `sigma` is the noise per sample in volts, estimated if not given. `free` names
    the settings to fit in place of the default: all the fields, the time origin and the scattering rate.
    """
    if not isinstance(experiment, LightShift | RfMicrowave):
        raise InputError(
            f"refit needs a LightShift or RfMicrowave experiment, got {type(experiment).__name__}"
        )
    check_method(method)
    sigma = None if sigma is None else real_number(sigma, "sigma", positive=True)
    drifts, report = _chosen(_drifts(experiment), free), progress or (lambda done: None)
    rate, detector, end_s = experiment.sample_rate_hz, experiment.detector, experiment.duration_s
    values = _on_grid(experiment, record, start)
    earliest_s = -experiment.time_origin_s - REACH * drifts.get(ORIGIN, 0.0)
    compared = Comparison(Run(values, rate, name="the record"), detector, (earliest_s, end_s))
    held = {name: error for name, error in experiment.uncertainty.items() if name in _HELD and error}
    report(0.0)
    search = UnknownStateFit(experiment, compared, drifts, held)
    first_s, last_s = compared.times_s[compared.used][[0, -1]]
    first_s = max(first_s, -experiment.time_origin_s)
    shares = (0.15, 0.4, 1.01) if isinstance(experiment, LightShift) else (0.3, 0.55, 1.01)
    _search(search, [first_s + share * (last_s - first_s) for share in shares], report)

    # A pinned setting that no calibration has measured is as uncertain as it can drift.
    held = {name: drifts[name] for name in search.pinned} | held
    held = {name: error for name, error in held.items() if name not in search.free}
    padded = np.pad(values, (0, experiment.samples - len(values)), constant_values=np.nan)
    whole = Comparison(Run(padded, rate, name="the record"), detector, (0.0, end_s))
    rho, scales = search.rho, {name: drifts[name] for name in search.free}
    for building in (lambda done: report(0.3 + 0.65 * done), lambda done: report(0.95 + 0.04 * done)):
        plan = changed(experiment, **search.settings).plan(building)
        # A sample just after model time 0 by this estimate might be just before it in truth.
        whole.use((5e-8 if ORIGIN in scales else -1e-12) - plan.time_origin_s)
        slopes, uncertain = (search.slopes(each, rho, whole.times_s) for each in (scales, held))
        linearised = Linearised(plan, whole, slopes, uncertain, sigma)
        evidence = linearised.evidence()
        best = evidence.physical()
        rho, (steps, errors, fit, p_value) = best.rho, linearised.fit(best)
        for name, step in zip(scales, steps.clip(-REACH, REACH).tolist(), strict=True):
            search.settings[name] += step * scales[name]
        if np.linalg.norm(slopes @ steps) < _LONGEST_STEP * np.linalg.norm(plan.signal(rho)):
            break

    stderr = {name: error * scales[name] for name, error in zip(scales, errors.tolist(), strict=True)}
    parameters = _parameters(experiment, search, stderr)
    p_values = p_value, best.positivity_p_value
    if fit.noiseless:
        p_values = math.nan, math.nan
    result = Refit(
        changed(experiment, **search.settings, uncertainty={**experiment.uncertainty, **stderr}),
        best if method == "least-squares" else evidence.physical(method),
        parameters,
        tuple(name for name, entry in parameters.items() if entry.note.startswith("pinned")),
        fit,
        *p_values,
        _warnings(experiment, search, fit, any(p < MISFIT_P_VALUE for p in p_values)),
    )
    report(1.0)
    return result


def _parameters(
    experiment: LightShift | RfMicrowave, search: UnknownStateFit, stderr: Mapping[str, float]
) -> dict[str, Parameter]:
    def kept(name: str, note: str) -> Parameter:
        value = getattr(experiment, name)
        return Parameter(value, experiment.uncertainty.get(name, math.nan), value, note)

    table = {
        name: Parameter(search.settings[name], e, getattr(experiment, name)) for name, e in stderr.items()
    }
    if "scattering_rate_hz" in table and experiment.intensity_nodes is not None:
        note = "scales the distribution, and shares the error of its peak"
        table["scattering_rate_hz"] = replace(table["scattering_rate_hz"], note=note)
    table |= {name: kept(name, f"pinned: {reason}") for name, reason in search.pinned.items()}
    if isinstance(experiment, LightShift):
        return table | {name: kept(name, _SCALE) for name in ("birefringence", "faraday")}
    gain = experiment.detector.gain
    return table | {"detector.gain": Parameter(gain, math.nan, gain, _SCALE)}


def _warnings(
    experiment: LightShift | RfMicrowave, search: UnknownStateFit, fit: RecordFit, misfit: bool
) -> tuple[str, ...]:
    found = []
    if fit.misfit > MAX_MISFIT:
        found.append(
            f"misfit: the refit failed. Beyond noise it misses by {fit.misfit:.0%} of the signal, so neither "
            "the state nor the settings can be trusted; check the waveform and the trigger, and calibrate"
        )
    elif misfit or fit.imperfect:
        found.append(
            "misfit: the refitted settings may be making up for an error elsewhere in the model, which their "
            "standard errors do not cover; calibrate again"
        )
    for name, reason in search.pinned.items():
        source = (
            "calibration's value" if name in experiment.uncertainty else "given value, which is uncalibrated"
        )
        found.append(
            f"pinned: {name} keeps the {source}, as {reason}; if it has drifted, the state may be off"
        )
    return tuple(found)
