"""How well a record is fitted, when a calibration counts as failed, and what one that passed must warn of."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamqt.calibration.likelihood import RCOND, KnownState, Observed, Point
from streamqt.calibration.results import CalibrationError, RecordFit
from streamqt.estimation.estimates import LinearEstimate
from streamqt.estimation.goodness.quality import Assessment
from streamqt.estimation.gram import Gram
from streamqt.estimation.record_fit import fit_record
from streamqt.estimation.result import ShotRecord, ShotResult, shot_result
from streamqt.labels import printable
from streamqt.plan import Plan, Readout

# A search over many fringes finds a "signal" worth up to about 50 σ² in pure noise.
_MIN_SIGNAL_CHI2 = 100


def unexplained(linear: LinearEstimate, assessment: Assessment) -> tuple[float, float]:
    """(the rms of the white noise, the least rms beyond it) in one fitted sample, in the evidence's units.

    A σ that was given too small leaves white residuals, which make a misfit but no wrong model. So the white
    part is measured, and its own error, which is large in a short record, is allowed for.
    """
    evidence, dof = linear.evidence, max(linear.dof, 1)
    variance = linear.residual / dof
    if not assessment.misfit:
        return math.sqrt(variance), 0.0
    excess = linear.examination.excess
    if evidence.noise_given and evidence.record is not None:
        own = evidence._replace(noise_given=False).linear().examination
        excess = min(excess, own.excess) if own.keen else excess
    excess = min(excess / dof, variance) if excess > 0 else 0.0
    white = variance - excess
    return math.sqrt(white), math.sqrt(max(excess - 7 * white / math.sqrt(dof), 0.0))


def record_fit(
    name: str,
    layout: Readout,
    volts: np.ndarray,
    curve: np.ndarray,
    signal: np.ndarray,
    result: ShotResult,
    sigma: float | None,
) -> RecordFit:
    """A record beside its `curve`, of which `signal` is the state's part. `result` has the residuals."""
    used, linear, assessment = layout.usable(volts), result.own, result.assessment
    seen = layout.filtered(signal)[used]
    size = math.sqrt(np.sum(np.abs(seen) ** 2) / max(len(seen) + layout.paired[used].sum(), 1))
    white, beyond = (rms * (sigma or 1.0) for rms in unexplained(linear, assessment))
    noise, hidden = max(sigma or white, 1e-9 * size, 1e-100), np.where(used, 0.0, math.nan)
    # Behind a filter the evidence counts fewer samples than there are, each with the whole of their power.
    beyond *= math.sqrt(min(linear.evidence.count / max(len(seen), 1), 1.0))
    return RecordFit(
        name=name,
        times_s=np.cumsum(np.concatenate([np.full(len(p), 1 / p.sample_rate_hz) for p in layout.parts]))
        - 1 / layout.sample_rate_hz,
        data=layout.filtered(np.where(used, volts, curve) - layout.offsets) + hidden,
        fit=layout.filtered(curve - layout.offsets) + hidden,
        samples=int(used.sum()),
        sigma=noise,
        sigma_given=sigma is not None,
        reduced_chi2=linear.residual * (sigma or 1.0) ** 2 / max(linear.dof, 1) / noise**2,
        snr=size / noise,
        misfit=beyond / max(size, 1e-100),
        excess=max(assessment.widening**2, 1.0 + 1e-9 * assessment.misfit),
    )


def judged(
    record: Observed, point: Point, spent: float, names: Sequence[str] = ()
) -> tuple[RecordFit, list[str]]:
    """How well a record is fitted, and its warnings.

    spent: the degrees of freedom that the parameters take. names: those whose errors a misfit must widen.
    """
    layout, (plan, rest) = record.layout(point.values), record.remainder(point)
    fit, assessment = compared(
        record, layout, plan, point.signal, rest, spent, lambda: record.slopes(point, names)
    )
    return fit, record_warnings(fit, assessment, int(layout.clipped(record.volts).sum()))


def compared(
    record: Any,
    layout: Readout,
    plan: Plan,
    signal: np.ndarray,
    rest: np.ndarray | float,
    spent: float,
    slopes: Callable[[], np.ndarray],
) -> tuple[RecordFit, Assessment]:
    """For anything with `name`, `volts`, `used` and `sigma`, given what `Observed.remainder` gives."""
    volts = np.where(record.used, record.volts, math.nan)
    fitted = fit_record(plan, volts - rest, record.sigma)
    evidence = fitted.evidence._replace(count=max(fitted.evidence.count - spent, 1))
    result = shot_result(evidence, ShotRecord(volts))
    fit = record_fit(record.name, layout, volts, fitted.curve + rest, signal, result, record.sigma)
    if result.assessment.misfit and (shapes := slopes()).size:
        # A misfit moves the parameters as far as it resembles their slopes.
        widening = shot_result(
            fit_record(plan, volts - rest, record.sigma, shapes).evidence
        ).assessment.widening
        fit = replace(fit, excess=max(fit.excess, widening**2))
    # A few wild samples widen the errors, but do not make the model wrong.
    spiked = float(np.sum(fit.spikes**2)) / fit.samples / (fit.snr * fit.sigma + 1e-100) ** 2
    return replace(fit, misfit=math.sqrt(max(fit.misfit**2 - spiked, 0))), result.assessment


def unseen_share(
    records: Sequence[Observed],
    points: Sequence[Point],
    fits: Sequence[RecordFit],
    spent: np.ndarray,
    terms: int,
) -> float:
    """The rms share of the signal that the model still misses in a way that a change of state would mimic.

    No shot of an unknown state can show that, and no pool averages it away. Known states do show it, as too
    much residual along the operators. With no learnt `terms` it is 0 unless that is significant.
    """
    seen = expected = power = 0.0
    known: object = None
    for record, point, fit, less in zip(records, points, fits, spent.tolist(), strict=True):
        if not isinstance(record, KnownState):
            continue
        if known != (known := (record.evaluator, record.pattern)):
            layout = record.layout(point.values)
            whitener, rows = record.whitener(layout), record.evaluator.rows(record.settings(point.values))
            design = whitener.apply(layout.recorded(rows))
            basis = design @ Gram(design.T @ design, RCOND).factors.root.T
            directions = float(whitener.covariance(basis).trace())
        variance = fit.sigma**2
        seen += float(np.square(point.residual @ basis).sum()) / variance
        expected, power = expected + max(directions - less, directions / 2), power + point.power / variance
    error = math.sqrt(2 * expected)
    if not terms or not power:
        return math.sqrt((seen - expected) / power) if seen - expected > 4 * error + 10 else 0.0
    # A rough apparatus surely has more to it, so this is an upper estimate. The terms, which were chosen from
    # about twice as many, have taken up some of it in these few states and will add as much in others.
    states = {record.rho.tobytes() for record in records if isinstance(record, KnownState)}
    taken = min(2 * terms / (len(states) * directions), 0.6)
    return math.sqrt((max(seen - expected, 0.0) + error) / power * (1 + taken) / (1 - taken))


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
