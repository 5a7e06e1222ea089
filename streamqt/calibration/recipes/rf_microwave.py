"""Calibration of the RF and microwave protocol from records of known states."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamqt.atoms import RfMicrowave
from streamqt.calibration.comparison import Comparison, as_run
from streamqt.calibration.known_states import SPREAD, KnownStateFit
from streamqt.calibration.results import Calibration, Parameter, RecordFit
from streamqt.calibration.verdicts import MAX_MISFIT, check_options, record_warnings, require_fit, with_offset
from streamqt.errors import InputError
from streamqt.states import density_matrix

MAX_RECORDS = 16
_ORIGIN_REACH_S = 20e-6


def calibrate_rf_microwave(
    experiment: RfMicrowave,
    known: Sequence[tuple[Any, Any]],
    *,
    sigma: float | None = None,
    max_misfit: float = MAX_MISFIT,
    progress: Callable[[float], None] | None = None,
) -> Calibration:
    """Fit amplitudes, detunings, time origin, gain, scattering rate and intensity spread to known states.

    `known` holds (state, record) pairs, all taken with the experiment's own waveforms. A state is a ket or a
    density matrix; a record is volts on the experiment's sample grid, a Run or a Trace. `sigma` is the noise
    per sample in volts, measured if not given. Raises CalibrationError if the fit misses a record by more
    than `max_misfit` of the signal's rms, beyond noise.
    """
    check_options(experiment, RfMicrowave, sigma, max_misfit)
    known = list(known)
    if not 1 <= len(known) <= MAX_RECORDS or not all(
        isinstance(p, tuple | list) and len(p) == 2 for p in known
    ):
        raise InputError(f"known must hold 1 to {MAX_RECORDS} pairs (state, record)")
    report = progress or (lambda done: None)
    report(0.0)
    states = np.array([density_matrix(state, experiment.dim) for state, _ in known])
    span_s = (-experiment.time_origin_s - 2 * _ORIGIN_REACH_S, experiment.duration_s)
    records = [
        Comparison(as_run(values, f"record {k + 1}", experiment.sample_rate_hz), experiment.detector, span_s)
        for k, (_, values) in enumerate(known)
    ]
    fit = KnownStateFit(experiment, states, records, _widths(experiment))

    # Errors in the fields build up phase with time: each window starts from within the fringe of the last.
    fastest = max(experiment.rf_x_hz, experiment.rf_y_hz, experiment.mw_hz / 2, 1 / experiment.duration_s)
    window_s = max(record.times_s[0] for record in records) + 2 * _ORIGIN_REACH_S + 3 / fastest
    order = fit.scan_origin(window_s, _ORIGIN_REACH_S)
    while window_s < experiment.duration_s:
        fit.descend(window_s, rough=True)
        report(0.3 * window_s / experiment.duration_s)
        window_s *= 1.6
    fit.descend(math.inf, rough=True)
    report(0.35)
    fit.descend(math.inf)
    report(0.5)
    advice = "Check its state, its waveforms, and that the start is within 3 % in amplitude, 300 Hz and 20 µs"
    if order != sorted(order) and len(set(order)) == len(order):
        advice = f"The records look swapped: in their order, they match states {[k + 1 for k in order]}"
    # The stand-in is a few per cent off for some timings, so this only spares hopeless fits the exact model.
    require_fit(fit.assess(sigma), max_misfit, advice, slack=0.2)

    for exact in (False, False, True):
        fit.weigh(fit.assess(sigma))
        fit.correct(whole_ensemble=exact)
        fit.descend(math.inf)
        report(0.95 if exact else 0.6)
    fits = fit.assess(sigma)
    require_fit(fits, max_misfit, advice)
    fit.weigh(fits)
    result = _result(experiment, fit, fits)
    report(1.0)
    return result


def _widths(nominal: RfMicrowave) -> dict[str, float]:
    """What is fitted, and how far from its start each may be, which matters only where data are silent."""
    widths = {key: 0.05 * getattr(nominal, key) for key in ("rf_x_hz", "rf_y_hz", "mw_hz")}
    widths |= {"rf_detuning_hz": 500.0, "mw_detuning_hz": 2000.0, "time_origin_s": _ORIGIN_REACH_S}
    widths["scattering_rate_hz"] = 0.5 * nominal.scattering_rate_hz
    if nominal.intensity_nodes is None and nominal.scattering_rate_hz:
        widths[SPREAD] = 0.15**2
    return {key: width for key, width in widths.items() if width}


def _result(nominal: RfMicrowave, fit: KnownStateFit, fits: list[RecordFit]) -> Calibration:
    linear, errors = fit.errors()
    count = len(fit.names)
    warnings = [text for pair in zip(fit.records, fits, strict=True) for text in record_warnings(*pair)]
    parameters = {}
    for name, value, error, width in zip(
        fit.names, fit.point.tolist(), errors.tolist(), fit.widths, strict=False
    ):
        note = ""
        if error > 0.3 * width:
            note = "hardly measured"
            warnings.append(
                f"these records hardly measure {name}: add a state that spreads over both manifolds"
            )
        if name == SPREAD:
            if value < 2 * error and not nominal.intensity_spread:
                value, note = 0.0, note or "no spread is seen"
            value, error = math.sqrt(value), math.sqrt(value + error) - math.sqrt(value)
        parameters[name] = Parameter(value, error, getattr(nominal, name), note)
    settings: dict[str, Any] = {name: entry.value for name, entry in parameters.items()}
    uncertainty = {name: entry.stderr for name, entry in parameters.items()}

    parameters["detector.gain"] = Parameter(float(linear[0]), float(errors[count]), nominal.detector.gain)
    detector = replace(nominal.detector, gain=float(linear[0]))
    if detector.baseline_order is None:
        offsets, shares = linear[1:], errors[count + 1 :] ** -2
        mean = float(shares @ offsets / shares.sum())
        scatter = float(np.abs(offsets - mean).max())
        error = float(shares.sum() ** -0.5)
        if (np.abs(offsets - mean) * np.sqrt(shares)).max() > 5:
            error = scatter
            warnings.append(
                f"the offset varies by {scatter:.2g} between records: set detector.baseline_order = 0"
            )
        detector, offset = with_offset(detector, mean, error)
        parameters |= offset
    experiment = replace(nominal, **settings, detector=detector, uncertainty=uncertainty)
    return Calibration(experiment, parameters, tuple(fits), tuple(warnings))
