"""`calibrate`: a model's settings from records of known states."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from streamqt.calibration.known_states import Known, KnownStates
from streamqt.calibration.observed import Observed, Run, as_run, on_grid, shortage
from streamqt.calibration.results import (
    MAX_MISFIT,
    Calibration,
    Parameter,
)
from streamqt.calibration.solving import Report, Solved, solve_known
from streamqt.calibration.trials import ORIGIN, Trials, Values, chosen, trials_of
from streamqt.checks import real_number
from streamqt.errors import InputError
from streamqt.models.model import Model
from streamqt.states import density_matrix

MAX_RECORDS = 16
MAX_SAMPLES = 200_000
_ORIGIN_REACH = 20


def check_options(sigma: float | None, max_misfit: float) -> None:
    if sigma is not None:
        real_number(sigma, "sigma", positive=True)
    real_number(max_misfit, "max_misfit", positive=True)


def _own_grid(trials: Trials, run: Run) -> tuple[Trials, Run]:
    """A built-in model can be sampled as the run was. The run is cut to the model's duration."""
    layout, rate = trials.layout({}), run.sample_rate_hz or 1.0
    if trials.exact or (rate == layout.sample_rate_hz and not run.start_time_s):
        return trials, run
    earliest_s = -layout.time_origin_s - 2 * _ORIGIN_REACH * trials.model.widths[ORIGIN]
    ends = earliest_s, len(layout) / layout.sample_rate_hz
    first, stop = (max(math.ceil((end - run.start_time_s) * rate - 1e-6), 0) for end in ends)
    values = run.values[first:stop]
    if not 1 <= len(values) <= MAX_SAMPLES:
        raise InputError(
            f"{run.name} has {len(values):,} samples to fit, and the limit is {MAX_SAMPLES:,}: "
            + ("average it down to a lower sample rate" if len(values) else "check its time base")
        )
    origin_s = layout.time_origin_s + run.start_time_s + first / rate
    model = trials.model.changed(sample_rate_hz=rate, time_origin_s=origin_s, duration_s=len(values) / rate)
    return trials_of(model, "calibrate"), Run(values, rate, 0.0, run.name, run.noise_scale)


def known_records(trials: Trials, known: Iterable[Any], sigma: float | None, settings: int) -> list[Known]:
    pairs = list(known) if isinstance(known, Iterable) else []
    if not 1 <= len(pairs) <= MAX_RECORDS or not all(
        isinstance(p, tuple | list) and len(p) == 2 for p in pairs
    ):
        raise InputError(f"known must hold 1 to {MAX_RECORDS} pairs (state, record)")
    layout, records = trials.layout({}), []
    shared: dict[tuple[Any, ...], Trials] = {}
    for number, (state, values) in enumerate(pairs, 1):
        rho = density_matrix(state, trials.dim)
        run = as_run(values, f"record {number}", layout.sample_rate_hz, layout.iq)
        key = run.sample_rate_hz, run.start_time_s, len(run.values)
        own, run = _own_grid(trials, run)
        own = shared.setdefault(key, own)
        volts = on_grid(run, own.layout({}))
        if problem := shortage(own.layout({}), volts, settings):
            raise InputError(f"{run.name} {problem}")
        shift = {name: value - trials.own[name] for name, value in own.own.items()}
        records.append(Known(run.name, Observed(own, volts, sigma and sigma * run.noise_scale), rho, shift))
    return records


def parameters_of(solved: Solved, start: Values) -> dict[str, Parameter]:
    """The table of settings. A warning is added for each that the records say little about."""
    table = {}
    for (name, width), error in zip(solved.widths.items(), solved.errors.tolist(), strict=False):
        vague = error > 0.3 * width
        table[name] = Parameter(solved.point.settings[name], error, start[name], "hardly measured" * vague)
        if vague:
            solved.warnings.append(
                f"these records hardly measure {name}, or cannot tell it from the others: add other states"
            )
    return table


def calibrate(
    model: Model,
    known: Sequence[tuple[Any, Any]],
    *,
    sigma: float | None = None,
    max_misfit: float = MAX_MISFIT,
    free: Iterable[str] | None = None,
    progress: Report | None = None,
) -> Calibration:
    """Fit a Model's settings to records of known states. Nothing else is fitted, not even the gain.

    `known` holds (state, record) pairs. A state is a ket or a density matrix; a record is volts on the
    model's sample grid, NaN where one is missing, a Run or a Trace. `sigma` is the noise per sample in volts,
    measured if not given. `free` names the settings to fit: by default all those of a user's model, and those
    of a built-in one that drift, or that describe imperfect controls and are not zero.

    Raises CalibrationError if the fit misses a record by more than `max_misfit` of its rms, beyond noise.
    """
    check_options(sigma, max_misfit)
    report = progress or (lambda done: None)
    report(0.0)
    trials = trials_of(model, "calibrate")
    if not (names := chosen(model, free, model.fitted_by_default)):
        raise InputError("this model has no settings, so there is nothing to calibrate")
    records = known_records(trials, known, sigma, len(names))
    states = np.array([record.rho for record in records])
    widths = {name: trials.width(name, states) for name in names}
    solved = solve_known(KnownStates(records), model, trials.own, widths, max_misfit, report, free is None)
    parameters = parameters_of(solved, trials.own)
    errors = {**model.uncertainty, **{name: entry.stderr for name, entry in parameters.items()}}
    calibrated = model.changed(
        **{name: entry.value for name, entry in parameters.items()}, uncertainty=errors
    )
    report(1.0)
    return Calibration(calibrated, parameters, solved.fits, tuple(solved.warnings))
