"""`calibrate`: a model's settings from records of known states, and when such a fit counts as failed."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from streamqt.calibration.known_states import Known, KnownPoint, KnownStates
from streamqt.calibration.observed import Observed, Run, as_run, on_grid, shortage
from streamqt.calibration.results import (
    HOPELESS,
    MAX_MISFIT,
    Calibration,
    CalibrationError,
    Parameter,
    RecordFit,
)
from streamqt.calibration.search import Search, better
from streamqt.calibration.trials import ORIGIN, Trials, Values, chosen, trials_of
from streamqt.checks import real_number
from streamqt.errors import InputError
from streamqt.estimation.quality import Assessment
from streamqt.labels import printable
from streamqt.models.model import Model
from streamqt.states import density_matrix

MAX_RECORDS = 16
MAX_SAMPLES = 200_000
# A search over many fringes finds a "signal" worth up to about 50 σ² in pure noise.
_MIN_SIGNAL_CHI2 = 100
# A misfit above this share of a signal's variation may be a wrong fringe, and is worth the widest search.
_LOST = 0.05
_ORIGIN_REACH = 20
_TOGETHER = 30

Report = Callable[[float], None]


class Solved(NamedTuple):
    """The best fit. `errors` are those of the settings in `widths`, and then of `point.amounts`."""

    point: KnownPoint
    widths: Values
    errors: np.ndarray
    fits: tuple[RecordFit, ...]
    warnings: list[str]


def check_options(sigma: float | None, max_misfit: float) -> None:
    if sigma is not None:
        real_number(sigma, "sigma", positive=True)
    real_number(max_misfit, "max_misfit", positive=True)


def require_fit(fits: Sequence[RecordFit], max_misfit: float, advice: str, each: float = 0.0) -> None:
    """Raise CalibrationError if a record holds much that the model lacks, or all hold none of its signal.

    each: the chi-squared of signal that every single record must have.
    """
    seen = [
        f.samples * (f.snr * f.sigma) ** 2 / (np.nanmean(np.abs(f.data - f.fit) ** 2) + 1e-300) for f in fits
    ]
    for fit, chi2 in zip(fits, seen, strict=True):
        # One record of several may rightly be dark.
        if chi2 < each or (chi2 < _MIN_SIGNAL_CHI2 and (fit.imperfect or max(seen) < _MIN_SIGNAL_CHI2)):
            problem = "holds noise, or a signal that is nothing like the model's"
        elif fit.misfit > max_misfit:
            problem = (
                f"does not follow the model: beyond noise, the best fit misses by {fit.misfit:.0%} of its "
                f"rms (the limit is {max_misfit:.0%}; reduced chi-squared {fit.reduced_chi2:.3g})"
            )
        else:
            continue
        raise CalibrationError(f"the fit failed: {printable(fit.name)} {problem}. {advice}", tuple(fits))


def record_warnings(fit: RecordFit, assessment: Assessment, clipped: int) -> list[str]:
    warnings = [f"{fit.name}: {clipped} clipped samples were left out"] if clipped else []
    for doubt in assessment.doubts:
        if doubt.kind == "misfit" and not fit.noiseless:
            text = doubt.detail.partition(", so ")[0]
            if count := np.count_nonzero(fit.spikes):
                text = (
                    f"{count} samples lie far from the fit, the worst {fit.times_s[fit.spikes.argmax()]:.6g} "
                    "s after the trigger; replace them with NaN to leave them out"
                )
            warnings.append(
                f"{fit.name}: {text}. Standard errors are widened, but cover no error of the model"
            )
        elif doubt.kind in ("clipped", "sigma-too-large") and not fit.noiseless:
            warnings.append(f"{fit.name}: {doubt.detail}; {doubt.cause}")
    return warnings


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


def _swapped(objective: KnownStates, point: KnownPoint) -> str | None:
    """Say so if, early on, the records are like each other's signals."""
    records = objective.records
    if len({len(record.observed.volts) for record in records}) > 1:
        return None
    used = np.all([record.observed.used for record in records], axis=0)
    data, signals = (np.array(each)[:, used] for each in ([r.observed.volts for r in records], point.signals))
    likeness = np.nan_to_num(np.abs(np.corrcoef(data, signals)[: len(data), len(data) :]))
    order = likeness.argmax(axis=1).tolist()
    if order == sorted(order) or len(set(order)) < len(order) or likeness.max(axis=1).min() < 0.8:
        return None
    return f"The records look swapped: in their order, they match states {[k + 1 for k in order]}"


def _steering(model: Model) -> set[str]:
    """What does not drift is dear to try with a stand-in, and changes the signal too little to lose the way."""
    return {*(name for name, drift in model.drifts.items() if drift), *model.spare}


def _searched(
    objective: KnownStates, model: Model, start: Values, widths: Values
) -> tuple[Values, str | None]:
    """Settings on the right fringe, if one can be found, and whether the records look swapped."""
    exact = objective.records[0].observed.trials.exact
    if not exact:
        widths = {name: width for name, width in widths.items() if name in _steering(model)}
    search, tolerance = Search(objective, start, widths, model.limits), 1e-3 if exact else 0.02
    first, early = start, min(3 * objective.shortest, 1.0)
    if ORIGIN in widths and not exact:
        first = search.dips(start, early, [ORIGIN])[0]
    objective.select(early, first, widths)
    hint = _swapped(objective, objective.evaluate(first)) or _swapped(objective, objective.evaluate(start))
    point = search.grown(first, tolerance)
    if not exact:
        return point.settings, hint

    def lost() -> float:
        return max(fit.lost for fit, _ in objective.judge(point, objective.slopes(point, list(widths))))

    miss = lost()
    # A short stretch of a noisy record can mislead, so the whole is always tried as well.
    for tried, (other, share) in enumerate(
        chain([(first, 1.0)], search.starts(point.settings, thorough=True))
    ):
        if better(found := search.grown(other, tolerance, share), point):
            point = found
            miss = lost()
        # The more starts fail to better a misfit, the likelier it is to be the model's own.
        if miss < _LOST * (1 + tried / 6):
            break
    return point.settings, hint


def _polished(
    objective: KnownStates, model: Model, start: Values, widths: Values, settings: Values
) -> Solved:
    """Converge with the exact model, and with each record weighed by its own noise."""
    names, records, sizes = list(widths), objective.records, np.array(list(widths.values()))
    search, errors = Search(objective, start, widths, model.limits), sizes / 100
    if exact := records[0].observed.trials.exact:
        # These widths are what each setting needs alone to change the signal. Together they may go further.
        sizes *= _TOGETHER
    else:
        objective.dear = [name for name in names if name not in {*_steering(model), *objective.squared}]
    for attempt in range(5):
        objective.select(1.0, settings, dict(zip(names, errors.tolist(), strict=False)))
        if attempt and not (exact or objective.dear):
            objective.correct(settings)
        before = objective.evaluate(settings)
        point = search.descend(before, 1e-5 if exact else 3e-3, 30, held=not exact)
        settings, slopes = point.settings, objective.slopes(point, names)
        verdicts = objective.judge(point, slopes)
        fits = tuple(fit for fit, _ in verdicts)
        settled = attempt and before.cost - point.cost < point.cost / 10
        objective.weigh(fits)
        point = objective.evaluate(settings)
        errors = objective.errors(point, slopes, sizes)
        if settled or min(fit.misfit for fit in fits) > HOPELESS:
            break
    warnings = []
    for record, layout, (fit, assessment) in zip(records, point.layouts, verdicts, strict=True):
        warnings += record_warnings(fit, assessment, int(layout.clipped(record.observed.volts).sum()))
    return Solved(point, dict(zip(names, sizes.tolist(), strict=True)), errors, fits, warnings)


def solve_known(
    objective: KnownStates,
    model: Model,
    start: Values,
    widths: Values,
    max_misfit: float,
    report: Report,
    exchange: bool,
) -> Solved:
    """Raises CalibrationError unless the signals are found. `exchange` allows the model's spares."""
    with np.errstate(all="ignore"):
        settings, hint = _searched(objective, model, start, widths)
        report(0.4)
        solved = _polished(objective, model, start, widths, settings)
        report(0.7)
        for spare, usual in model.spare.items() if exchange else ():
            worst = max(fit.reduced_chi2 * fit.sigma**2 for fit in solved.fits)
            doubtful = any(fit.imperfect and fit.misfit < HOPELESS for fit in solved.fits)
            if doubtful and usual in widths and spare not in widths:
                others = {spare if name == usual else name: width for name, width in widths.items()}
                objective.forget()
                settings = _searched(objective, model, start, others)[0]
                other = _polished(objective, model, start, others, settings)
                if max(fit.reduced_chi2 * fit.sigma**2 for fit in other.fits) < 0.97 * worst:
                    solved = other
    began = ", ".join(f"{name} = {model.settings[name]:.6g}" for name in widths)
    require_fit(
        solved.fits, max_misfit, hint or f"Check its state and the model, and start nearer than {began}"
    )
    return solved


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
