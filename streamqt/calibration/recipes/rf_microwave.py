"""The RF and microwave protocol's `calibrate`, with the detector and the ensemble unknown too."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamqt.atoms import RfMicrowave
from streamqt.calibration.calibrating import Report, fitted
from streamqt.calibration.likelihood import GAIN, OFFSET
from streamqt.calibration.results import MAX_MISFIT, Calibration, Parameter
from streamqt.calibration.runs import check_protocol, chosen

# A signal has no slope by the intensity's spread at zero, so the variance of the rate is fitted in its place.
_SPREAD, _RATE = "intensity_spread", "scattering_rate_hz"
_VARIANCE, _RMS = f"{_RATE}.variance", f"{_RATE}.spread"


def calibrate_rf_microwave(
    experiment: RfMicrowave,
    known: Sequence[tuple[Any, Any]] = (),
    *,
    unknown: Iterable[Any] = (),
    sigma: float | None = None,
    max_misfit: float = MAX_MISFIT,
    free: Iterable[str] | None = None,
    preparation_error: float = 0.0,
    progress: Report | None = None,
) -> Calibration:
    """Fit the fields, detunings, time origin, scattering rate, intensity spread, gain and offset.

    The arguments are those of `calibrate`, and it learns as that does. Every record is taken with the
    experiment's own waveforms. Rise times, delays and the coils' phase error are fitted if they are not zero,
    or if `free` names them.
    """
    check_protocol(experiment, RfMicrowave)
    usual = {*experiment.fitted_by_default, *[_SPREAD] * bool(experiment.scattering_rate_hz)}
    idle = {name for name in (*experiment.DRIVES, "scattering_rate_hz") if not experiment.settings[name]}
    usual -= {*idle, *experiment.terms}
    names = chosen(experiment, free, [name for name in experiment.settings if name in usual])
    detector = [GAIN, *[OFFSET] * (experiment.detector.baseline_order is None)]
    start, as_variance = experiment, _SPREAD in names and bool(experiment.scattering_rate_hz)
    if as_variance:
        variance = (experiment.intensity_spread * experiment.scattering_rate_hz) ** 2
        start = experiment.calibrated(
            {_SPREAD: 0.0, _VARIANCE: variance + experiment.settings.get(_VARIANCE, 0)}
        )
    result = fitted(
        start,
        known,
        unknown,
        [_VARIANCE if as_variance and name == _SPREAD else name for name in names] + detector,
        usual=free is None,
        sigma=sigma,
        max_misfit=max_misfit,
        preparation_error=preparation_error,
        progress=progress,
    )
    return _with_spread(result, experiment.intensity_spread) if as_variance else result


def _with_spread(result: Calibration, start: float) -> Calibration:
    """The same, with the variance of the scattering rate given as the spread of the intensity."""
    model, rms = result.experiment, result.parameters[_RMS]
    rate = model.settings[_RATE] + 1e-300
    spread = Parameter(min(rms.value / rate, 1.0), rms.stderr / rate, start, rms.note)
    names, covariance = model.covariance()
    scales = np.array([spread.stderr / model.uncertainty[n] if n == _VARIANCE else 1.0 for n in names])
    kept = [k for k, name in enumerate(names) if name != _SPREAD]
    calibrated = model.changed(uncertainty={}).calibrated(
        {_SPREAD: spread.value, _VARIANCE: 0.0},
        names=[_SPREAD if names[k] == _VARIANCE else names[k] for k in kept],
        covariance=(covariance * np.outer(scales, scales))[np.ix_(kept, kept)],
        preparation_error=model.learnt.preparation_error,
        warnings=result.warnings,
    )
    table = dict(
        (_SPREAD, spread) if name == _RMS else (name, each) for name, each in result.parameters.items()
    )
    return replace(result, experiment=calibrated, parameters=table)
