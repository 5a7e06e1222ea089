"""When a fit to known states counts as failed, and what one that passed still has to warn of."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from streamqt.calibration.results import (
    CalibrationError,
    RecordFit,
)
from streamqt.estimation.goodness.quality import Assessment
from streamqt.labels import printable

# A search over many fringes finds a "signal" worth up to about 50 σ² in pure noise.
_MIN_SIGNAL_CHI2 = 100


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
