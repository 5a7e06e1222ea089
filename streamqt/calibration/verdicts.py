"""When a fit counts as failed, and what a passed fit still has to warn of."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamqt.calibration.comparison import Comparison
from streamqt.calibration.results import CalibrationError, Parameter, RecordFit
from streamqt.checks import real_number
from streamqt.detector import Detector
from streamqt.errors import InputError
from streamqt.labels import printable

MAX_MISFIT = 0.1
# A search over many fringes finds a "signal" worth up to about 50 σ² in pure noise.
_MIN_SIGNAL_CHI2 = 400
_SPIKE = 7


def check_options(experiment: object, model: type, sigma: float | None, max_misfit: float) -> None:
    if not isinstance(experiment, model):
        raise InputError(
            f"this calibration needs a {model.__name__} experiment, got {type(experiment).__name__}"
        )
    if sigma is not None:
        real_number(sigma, "sigma", positive=True)
    real_number(max_misfit, "max_misfit", positive=True)


def require_fit(fits: Sequence[RecordFit], max_misfit: float, advice: str, slack: float = 0.0) -> None:
    """Raise CalibrationError if a record holds none of the model's signal, or much that the model lacks."""
    for fit in fits:
        residual = np.nanmean((fit.data - fit.fit) ** 2)
        if fit.samples * (fit.snr * fit.sigma) ** 2 < _MIN_SIGNAL_CHI2 * residual:
            problem = "holds noise, or a signal that is nothing like the model's"
        elif fit.misfit > max_misfit + slack:
            problem = (
                f"does not follow the model: beyond noise, the best fit misses by {fit.misfit:.0%} of its "
                f"rms (the limit is {max_misfit:.0%}; reduced chi-squared {fit.reduced_chi2:.3g})"
            )
        else:
            continue
        raise CalibrationError(f"the fit failed: {printable(fit.name)} {problem}. {advice}", tuple(fits))


def record_warnings(comparison: Comparison, fit: RecordFit) -> list[str]:
    warnings = []
    if fit.imperfect:
        warnings.append(
            f"{fit.name}: in the signal's band the residual has {fit.excess:.3g} times the power of the "
            "noise. The model misses something or the noise is not white; standard errors are widened to "
            "match, but cover no error of the model"
        )
    misses = np.nan_to_num(np.abs(fit.data - fit.fit))
    spikes = int(np.sum(misses > _SPIKE * math.sqrt(misses @ misses / fit.samples)))
    if spikes and not (fit.imperfect or fit.noiseless):
        worst_s = fit.times_s[misses.argmax()]
        warnings.append(
            f"{fit.name}: {spikes} samples lie far from the fit, the worst {worst_s:.6g} s after the "
            "trigger. They count as noise; replace them with NaN to leave them out"
        )
    if comparison.clipped:
        warnings.append(f"{fit.name}: {comparison.clipped} clipped samples were left out")
    volts = comparison.volts[comparison.used]
    rails = max(np.sum(volts == volts.max()), np.sum(volts == volts.min()))
    if rails > max(10, 0.003 * len(volts)):
        warnings.append(
            f"{fit.name}: {rails} samples sit at one extreme value; if it clips, set detector.clip"
        )
    return warnings


def with_offset(detector: Detector, change: float, stderr: float) -> tuple[Detector, dict[str, Parameter]]:
    """The detector with its offset corrected, if a correction is significant, and the line for the report."""
    if detector.baseline_order is not None:
        return detector, {}
    significant = abs(change) > 4 * stderr
    note = "" if significant else "agrees with the start, which is kept"
    line = {"detector.offset": Parameter(detector.offset + change, stderr, detector.offset, note)}
    return replace(detector, offset=detector.offset + change) if significant else detector, line
