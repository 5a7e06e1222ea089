"""The RF and microwave protocol's `calibrate`, with the detector and the ensemble unknown too."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamqt.atoms import RfMicrowave
from streamqt.calibration.calibrating import known_records, parameters_of
from streamqt.calibration.known_states import KnownStates
from streamqt.calibration.recipes.shared import check_recipe, with_offset
from streamqt.calibration.results import MAX_MISFIT, Calibration, Parameter, with_spares
from streamqt.calibration.solving import Report, Solved, solve_known
from streamqt.calibration.trials import chosen, trials_of
from streamqt.detector import Detector

_SPREAD = "intensity_spread"
_WIDEST_SPREAD = 0.15


def calibrate_rf_microwave(
    experiment: RfMicrowave,
    known: Sequence[tuple[Any, Any]],
    *,
    sigma: float | None = None,
    max_misfit: float = MAX_MISFIT,
    free: Iterable[str] | None = None,
    progress: Report | None = None,
) -> Calibration:
    """Fit the fields, detunings, time origin, scattering rate, intensity spread, gain and offset.

    The arguments are those of `calibrate`. Every record is taken with the experiment's own waveforms.
    Rise times, delays and the coils' phase error are fitted if they are not zero, or if `free` names them.
    """
    check_recipe(experiment, RfMicrowave, sigma, max_misfit)
    report = progress or (lambda done: None)
    report(0.0)
    usual = {
        *experiment.fitted_by_default,
        *[_SPREAD] * bool(experiment.scattering_rate_hz),
    }
    idle = {name for name in (*experiment.DRIVES, "scattering_rate_hz") if not experiment.settings[name]}
    names = chosen(experiment, free, [name for name in experiment.settings if name in usual - idle])
    trials = trials_of(experiment, "this calibration")
    objective = KnownStates(known_records(trials, known, sigma, len(names)), scale=True, squared={_SPREAD})
    start = {name: value ** (1 + (name == _SPREAD)) for name, value in trials.own.items()}
    widths = {name: _WIDEST_SPREAD**2 if name == _SPREAD else experiment.widths[name] for name in names}
    solved = solve_known(objective, experiment, start, widths, max_misfit, report, free is None)

    parameters = parameters_of(solved, start)
    if square := parameters.get(_SPREAD):
        value, note = square.value, square.note
        if value < 2 * square.stderr and not experiment.intensity_spread:
            value, note = 0.0, note or "no spread is seen"
        error = math.sqrt(value + square.stderr) - math.sqrt(value)
        parameters[_SPREAD] = Parameter(math.sqrt(value), error, experiment.intensity_spread, note)
    settings = {name: entry.value for name, entry in parameters.items()}
    uncertainty = {**experiment.uncertainty, **{name: entry.stderr for name, entry in parameters.items()}}
    detector, lines = _detector(experiment.detector, objective.offsets(solved.point), solved, len(names))
    report(1.0)
    return Calibration(
        experiment.changed(**settings, detector=detector, uncertainty=uncertainty),
        with_spares(experiment, parameters) | lines,
        solved.fits,
        tuple(solved.warnings),
    )


def _detector(
    nominal: Detector, offsets: np.ndarray, solved: Solved, settings: int
) -> tuple[Detector, dict[str, Parameter]]:
    gain = nominal.gain * float(solved.point.amounts[0])
    lines = {
        "detector.gain": Parameter(gain, abs(nominal.gain) * float(solved.errors[settings]), nominal.gain)
    }
    detector = replace(nominal, gain=gain)
    if not len(offsets):
        return detector, lines
    shares = solved.errors[settings + 1 :][: len(offsets)] ** -2
    mean, error = float(shares @ offsets / shares.sum()), float(shares.sum() ** -0.5)
    if (np.abs(offsets - mean) * np.sqrt(shares)).max() > 5:
        error = float(np.abs(offsets - mean).max())
        solved.warnings.append(
            f"the offset varies by {error:.2g} between records: set detector.baseline_order = 0"
        )
    detector, offset = with_offset(detector, mean, error)
    return detector, lines | offset
