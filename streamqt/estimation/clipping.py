"""Samples that reached the digitiser's limits, without the bias of just leaving them out.

Near a limit, the samples that stay inside are those whose noise points inwards. So the choice must rest not
on a sample's own noise, but on the fitted curve. Where that comes within 1.5σ of a limit or passes
it, every sample is left out, clipped or not. Further in, a clipped sample takes the mean of the noise's tail
beyond the limit, which leaves it unbiased and with 99 % of its variance.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import erfcx

from streamqt.plan import Plan

_MARGIN = 1.5
# A clipped sample this many σ from the curve is no noise but a glitch, which says nothing.
_GLITCH = 4.5


def declipped(
    plan: Plan, volts: np.ndarray, curve: np.ndarray, sigmas: np.ndarray, predicted: np.ndarray
) -> np.ndarray:
    """The first n samples as they should be fitted, with NaN for those to leave out.

    curve: (n,) a fit of them. predicted: (n,) where that is known to about σ, even without the sample itself.
    """
    low, high = plan.limits[:, : len(volts)]
    usable = plan.usable(volts)
    quadratures = [(volts.real, curve.real, np.ones(len(volts), bool))]
    if plan.iq:
        quadratures.append((volts.imag, curve.imag, plan.paired[: len(volts)]))
    rooms = [
        np.where(has, np.minimum(high - fit, fit - low) / sigmas, math.inf) for _, fit, has in quadratures
    ]
    room = np.min(rooms, axis=0)
    # A range of only a few σ, or a curve that does not fit, must not cost the whole record.
    margin = min(_MARGIN, float(np.median(room[usable & np.isfinite(room)].tolist() or [math.inf])))
    kept, mended = (room >= margin) & (usable | predicted & plan.clipped(volts)), []
    for values, fit, has in quadratures:
        values = values.copy()
        for side, limit in ((1, high), (-1, low)):
            at = np.flatnonzero(kept & has & (side * values >= side * limit))
            z = side * (limit[at] - fit[at]) / sigmas[at]
            values[at] = fit[at] + side * sigmas[at] * math.sqrt(2 / math.pi) / erfcx(z / math.sqrt(2))
            kept[at[z > _GLITCH]] = False
        mended.append(values)
    return np.where(kept, mended[0] + 1j * mended[1] if plan.iq else mended[0], math.nan)
