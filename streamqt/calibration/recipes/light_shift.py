"""Calibration of the light-shift protocol from two Larmor runs."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from streamqt.atoms import LightShift
from streamqt.calibration.calibrating import calibrate
from streamqt.calibration.fit import inverse
from streamqt.calibration.recipes import intensity
from streamqt.calibration.recipes.intensity import Mixture
from streamqt.calibration.recipes.larmor import (
    FINEST_MISFIT,
    FREQUENCY_REACH,
    RATE_REACH,
    LarmorFit,
    LarmorRun,
    Modes,
    Precession,
    search,
)
from streamqt.calibration.report import offset_line, rooted
from streamqt.calibration.results import MAX_MISFIT, Calibration, CalibrationError, Parameter, RecordFit
from streamqt.calibration.runs import as_run, check_protocol, checked_impurity, checked_sigma
from streamqt.calibration.verdicts import require_fit
from streamqt.checks import real_number
from streamqt.errors import InputError

_FRINGE_CHI2 = 25
# With a whole distribution free, the search finds this much of a signal in noise.
_MIN_SIGNAL_CHI2 = 400
# Nodes, and the χ² that dropping each tail may cost, by preference. Noise can fake a thin, distant tail.
_NODE_CHOICES = ((17, 9), (17, 20), (33, 9), (65, 9))
# The birefringence weight, over the Faraday weight, past which a run is not in Faraday analysis.
_FARADAY_PURITY = 0.2


def calibrate_light_shift(
    experiment: LightShift,
    faraday: Any,
    birefringence: Any,
    *,
    known: Sequence[tuple[Any, Any]] = (),
    unknown: Iterable[Any] = (),
    preparation_error: float = 0.0,
    sigma: float | None = None,
    max_misfit: float = MAX_MISFIT,
    progress: Callable[[float], None] | None = None,
) -> Calibration:
    """Fit the field, time origin, scattering rate, intensity distribution and observable to two Larmor runs.

    Both runs start from the coherent state along +y, with the field along x. `faraday` is taken in Faraday
    analysis at any gain, and `birefringence` with the polarimeter as it is for tomography. Each is volts on
    the experiment's sample grid, a Run or a Trace. `sigma` is the noise per sample in volts, measured if not
    given. Raises CalibrationError if a fit misses by more than `max_misfit` of the signal, beyond noise.

    `known` and `unknown` are records under the experiment's own waveforms, from which `calibrate` then learns
    what a constant field cannot show. `preparation_error` is as there, and also widens the error of the gain.
    """
    check_protocol(experiment, LightShift)
    sigma, max_misfit = checked_sigma(sigma), real_number(max_misfit, "max_misfit", positive=True)
    if not (experiment.larmor_x_hz and experiment.scattering_rate_hz):
        raise InputError(
            "a calibration needs starting values of larmor_x_hz and scattering_rate_hz, not zero"
        )
    impure, unknown = checked_impurity(preparation_error), list(unknown)
    share, told = 0.3 if len(known) or unknown else 1.0, progress or (lambda done: None)

    def report(done: float) -> None:
        told(share * done)

    records = [
        _record(experiment, faraday, "Faraday run", sigma),
        _record(experiment, birefringence, "birefringence run", sigma),
    ]
    modes = Modes(experiment)
    alone: list[LarmorFit] = []
    for record in records:
        report(0.35 * len(alone))
        alone.append(_fit_alone(modes, record, experiment))
    fits = [fit.judged(0)[0] for fit in alone]
    require_fit(
        fits,
        max_misfit,
        f"It must be a Larmor run from the coherent state along +y, with larmor_x_hz right to "
        f"{FREQUENCY_REACH:.0%}, scattering_rate_hz to a factor of {RATE_REACH} and time_origin_s to one "
        "Larmor period. A hardware filter must be declared in [detector]",
        _MIN_SIGNAL_CHI2,
    )
    _check_analyses([fit.runs[0] for fit in alone], fits)
    report(0.7)

    scales = [record.variance(fit) ** -0.5 for record, fit in zip(records, fits, strict=True)]
    medians = [np.interp(0.5, fit.weights.cumsum() - fit.weights / 2, fit.rates) for fit in alone]
    runs, power = [fit.runs[0] for fit in alone], float(medians[0] / medians[1])
    joint = replace(alone[1], records=records, runs=runs, scales=scales, power=power)
    mixture, smoothing, variance = _settle_nodes(joint)
    verdicts = [joint.judged(k) for k in range(len(records))]
    fits = [fit for fit, _ in verdicts]
    warnings = [text for _, texts in verdicts for text in texts]
    require_fit(
        fits, max_misfit, "Each run fits alone, but not both with one intensity distribution: take them again"
    )
    peak_error = mixture.peak_error(joint.rates, smoothing, variance)
    result = _result(experiment, joint, fits, warnings, peak_error, impure)
    report(1.0)
    if share == 1:
        return result
    options: dict[str, Any] = {"sigma": sigma, "max_misfit": max_misfit, "preparation_error": impure}
    more = calibrate(
        result.model,
        known,
        unknown=unknown,
        progress=lambda done: told(min(share + (1 - share) * done, 1)),
        **options,
    )
    return Calibration(
        more.model,
        {**result.parameters, **more.parameters},
        result.fits + more.fits,
        result.warnings + more.warnings,
    )


def _record(experiment: LightShift, values: Any, name: str, sigma: float | None) -> LarmorRun:
    period = 1 / abs(experiment.larmor_x_hz)
    run = as_run(values, name, experiment.sample_rate_hz)
    record = LarmorRun(
        run, experiment.detector, (-experiment.time_origin_s - 1.5 * period, experiment.duration_s), sigma
    )
    if record.rate_hz * period < 4:
        raise InputError(
            f"{run.name} has fewer than 4 samples per Larmor period: check its time unit and larmor_x_hz"
        )
    if record.times_s[-1] - max(record.times_s[0], -experiment.time_origin_s) < 10 * period:
        raise InputError(f"{run.name} lasts less than 10 Larmor periods: check its time unit and larmor_x_hz")
    return record


def _fit_alone(modes: Modes, record: LarmorRun, nominal: LightShift) -> LarmorFit:
    """One run with a distribution of its own, from a grid wide enough for any."""
    rates = nominal.scattering_rate_hz * np.linspace(0.1, 2.2, 71)
    starts, weights = search(modes, record, nominal, rates)
    tried = [LarmorFit(modes, [record], [start], rates, weights, [1.0]) for start in starts]
    fit = min(tried, key=lambda each: each.converge(0))
    fit.converge()
    rates, mixture = _finer(fit)
    fit.rates, fit.weights = rates, mixture.solve()
    # A droop that is left out can favour a wrong fringe, so a rough run has every term until one is chosen.
    if rough := fit.judged(0)[0].imperfect:
        fit.terms = dict.fromkeys(modes.terms, 0.0)
    # Half a period later, with the gain negated and a little birefringence added, a Faraday signal is the
    # same to 2 %. Only converged fits on good nodes tell such fringes apart; where noise hides that, the
    # nearest stands.
    tried = [replace(each, rates=fit.rates, weights=fit.weights, terms=fit.terms) for each in tried]
    costs = [each.converge() for each in tried]
    limit = min(costs) * (1 + _FRINGE_CHI2 / record.independent)
    good = [each for each, cost in zip(tried, costs, strict=True) if cost <= limit]
    fit = min(good, key=lambda each: abs(each.runs[0].time_origin_s - nominal.time_origin_s))
    # A sample just after model time 0 by this estimate might be just before it in truth.
    record.use(0.01 / abs(nominal.larmor_x_hz) - fit.runs[0].time_origin_s)
    fit.converge()
    if rough:
        fit.learn()
    return fit


def _check_analyses(runs: list[Precession], fits: list[RecordFit]) -> None:
    """The two runs differ only in the observable, so its fitted weights say which run is which."""
    first, second = (math.atan2(abs(run.birefringence), abs(run.faraday)) for run in runs)
    limit = math.atan(_FARADAY_PURITY)
    if second < first - limit / 4:
        problem = (
            "the records look swapped: the Faraday run holds birefringence, and the birefringence run less"
        )
    elif first > limit:
        problem = "the Faraday run is not in Faraday analysis: it holds birefringence"
    elif second < 0.02:
        problem = "the birefringence run holds no birefringence: it looks like a second Faraday run"
    else:
        return
    ratios = ", ".join(
        f"{run.birefringence:.3f} and {run.faraday:.3f} in {fit.name}"
        for run, fit in zip(runs, fits, strict=True)
    )
    raise CalibrationError(f"{problem} (the birefringence and Faraday weights are {ratios})", tuple(fits))


def _finer(fit: LarmorFit) -> tuple[np.ndarray, Mixture]:
    """A fine grid over the present distribution, with or without its tails, whichever fits better.

    A grid that is too coarse for a narrow distribution makes up for it with false tails.
    """
    shares, margin = fit.weights.cumsum(), 2 * (fit.rates[1] - fit.rates[0])
    tried = []
    for tail in (1e-4, 0.1):
        low, high = fit.rates[np.searchsorted(shares, [tail, 1 - tail])]
        rates = np.linspace(max(low - margin, low / 2), high + margin, 65)
        tried.append((rates, Mixture(*fit.system(rates))))
    return min(tried, key=lambda each: each[1].cost(each[1].solve()))


def _settle_nodes(fit: LarmorFit) -> tuple[Mixture, float, float]:
    """Move the fit onto 17 nodes that span just the rates the data need, or onto more if 17 fit worse."""
    samples = sum(record.independent for record in fit.records)
    power = sum(
        scale**2 * record.data @ record.data for scale, record in zip(fit.scales, fit.records, strict=True)
    )
    fit.converge()
    fit.learn()
    for _ in range(2):
        fine, finest = _finer(fit)
        best = finest.cost(finest.solve())
        variance = max(best, FINEST_MISFIT**2 * power) / samples
        for count, tail_chi2 in _NODE_CHOICES:
            low, high = fine[list(finest.support(variance, tail_chi2))]
            margin = max(fine[1] - fine[0], (high - low) / 12, 0.002 * high)
            rates = np.linspace(max(low - margin, 0), high + margin, count)[1:-1]
            mixture = Mixture(*fit.system(rates))
            if mixture.cost(mixture.solve()) < best + 40 * variance:
                break
        smoothing = mixture.smoothing(variance)
        fit.rates, fit.weights, fit.smoothing = rates, mixture.solve(smoothing), smoothing
        fit.converge()
    return mixture, smoothing, variance


def _combined(values: list[float], errors: np.ndarray, start: float) -> tuple[Parameter, bool]:
    """The mean of two runs if they agree. Otherwise the second, which has the polarimeter of tomography."""
    difference = abs(values[0] - values[1])
    if difference > 4 * math.sqrt(errors[0, 0] + errors[1, 1] - 2 * errors[0, 1]):
        return Parameter(
            values[1], difference, start, "birefringence run; the error is the runs' difference"
        ), False
    shares = 1 / errors.diagonal() / np.sum(1 / errors.diagonal())
    return Parameter(float(shares @ values), math.sqrt(shares @ errors @ shares), start, "both runs"), True


def _result(
    nominal: LightShift,
    fit: LarmorFit,
    fits: list[RecordFit],
    warnings: list[str],
    peak_error: float,
    impure: float,
) -> Calibration:
    fit.scales = [record.variance(each) ** -0.5 for record, each in zip(fit.records, fits, strict=True)]
    columns, free, data = fit.system()
    top = int(fit.weights.argmax())
    others = np.arange(len(fit.weights)) != top
    jacobian = np.hstack([free, columns[:, others] - columns[:, [top]]])
    # A share of the atoms cannot be out by more than about the largest share, whatever the data leave open.
    held = np.arange(jacobian.shape[1]) >= free.shape[1]
    errors = inverse(jacobian.T @ jacobian + np.diag(held / fit.weights[top] ** 2))
    # The columns are each run's four, the power, the terms, and each run's baseline.
    stderr, own, level = np.sqrt(errors.diagonal()), 4, 9 + len(fit.terms) + fit.records[0].baseline.shape[1]
    leverage = fit.rates[others] - fit.rates[top]
    mean = fit.rates @ fit.weights
    mean_error = math.sqrt(leverage @ errors[-len(leverage) :, -len(leverage) :] @ leverage)
    rate = intensity.peak(fit.rates, fit.weights)

    shared = {}
    for k, (key, field) in enumerate((("larmor_x_hz", "larmor_hz"), ("time_origin_s", "time_origin_s"))):
        both = [getattr(run, field) for run in fit.runs]
        shared[key], agree = _combined(
            both, errors[np.ix_([k, own + k], [k, own + k])], getattr(nominal, key)
        )
        if not agree:
            warnings.append(
                f"{key} is {both[0]:.7g} in the Faraday run and {both[1]:.7g} in the birefringence run: "
                "it drifts between runs, so reconstruct with a refit"
            )
    if abs(fit.power - 1) > max(5 * stderr[2 * own], 0.002):
        warnings.append(
            f"the probe's power in the Faraday run is {fit.power:.4g} times that in the birefringence run, "
            "whose scattering rate is kept: it drifts between runs, so reconstruct with a refit"
        )
    if (
        max(fit.weights[0], fit.weights[-1]) > 0.5 * fit.weights[top]
        or fit.rates[-1] > 2.2 * nominal.scattering_rate_hz
    ):
        warnings.append(
            "the intensity distribution reaches the edge of the range fitted: check scattering_rate_hz"
        )

    gain, run = nominal.detector.gain, fit.runs[1]
    larmor_y_hz = nominal.larmor_y_hz * shared["larmor_x_hz"].value / nominal.larmor_x_hz
    written = {
        **shared,
        "larmor_y_hz": Parameter(larmor_y_hz, math.nan, nominal.larmor_y_hz, "not measured: scaled with x"),
        "scattering_rate_hz": Parameter(
            rate, peak_error, nominal.scattering_rate_hz, "at the distribution's peak"
        ),
        "birefringence": Parameter(
            run.birefringence / gain, stderr[own + 2] / abs(gain), nominal.birefringence
        ),
        "faraday": Parameter(run.faraday / gain, stderr[own + 3] / abs(gain), nominal.faraday),
    }
    detector, offset = nominal.detector, {}
    if detector.baseline_order is None:
        change = float(np.linalg.lstsq(free[:, level:], data - columns @ fit.weights)[0][0])
        kept, offset["detector.offset"] = offset_line(
            detector.offset, detector.offset + change, stderr[level]
        )
        detector = replace(detector, offset=kept)
    spacing = fit.rates[1] - fit.rates[0]
    nodes = (fit.rates[0] + spacing * np.arange(-1, len(fit.rates) + 1)).clip(0) / rate
    names = [key for key, entry in written.items() if math.isfinite(entry.stderr)]
    # With the nodes held, changing the rate moves the whole distribution, and that is known far better.
    sizes = {key: written[key].stderr for key in names} | {"scattering_rate_hz": rate * mean_error / mean}
    # Atoms that were not in the coherent state look like a lower gain.
    sizes |= {"detector.gain": impure * abs(gain)} if impure else {}
    covariance = np.diag(np.square(list(sizes.values())))
    weights = [names.index("birefringence"), names.index("faraday")]
    covariance[np.ix_(weights, weights)] = errors[own + 2 : own + 4, own + 2 : own + 4] / gain**2
    terms = slice(9, 9 + len(fit.terms))
    learnt = {
        n: Parameter(x, e, 0.0, "learnt") for (n, x), e in zip(fit.terms.items(), stderr[terms], strict=True)
    }
    values = {key: entry.value for key, entry in (written | learnt).items()}
    # The other coil is taken to droop alike.
    ratio = nominal.larmor_y_hz / nominal.larmor_x_hz
    values |= {n.replace("_x_", "_y_"): ratio * x for n, x in fit.terms.items() if "_x_" in n and ratio}
    ensemble: dict[str, Any] = {
        "intensity_nodes": nodes,
        "intensity_weights": np.pad(fit.weights, 1) * rate / spacing,
    }
    experiment = nominal.changed(
        **ensemble, intensity_spread=0.0, detector=detector, uncertainty={}
    ).calibrated(
        values,
        names=[*sizes, *learnt],
        covariance=block_diag(covariance, errors[terms, terms]),
        warnings=warnings,
    )
    written |= {
        n.replace(".variance", ".spread"): rooted(e) if "variance" in n else e for n, e in learnt.items()
    }
    derived = {
        "mean_scattering_rate_hz": Parameter(float(mean), mean_error, note=f"over the {len(nodes)} nodes"),
        "faraday_run_gain": Parameter(fit.runs[0].faraday, stderr[3], note="volts per unit of Fz"),
        "faraday_run_power": Parameter(fit.power, stderr[2 * own], note="over the other run's"),
        "faraday_run_birefringence": Parameter(fit.runs[0].birefringence, stderr[2], note="0 if aligned"),
    }
    return Calibration(experiment, {**written, **offset, **derived}, tuple(fits), tuple(warnings))
