"""Samples that reached the digitiser's limits, without the bias of just leaving them out.

Near a limit, the samples that stay inside are those whose noise points inwards. So the choice must rest not
on a sample's own noise, but on what all the others predict for it. Where that comes within σ of a limit or
passes it, the sample is left out, clipped or not. Further in, a clipped sample takes the mean of the noise's
tail beyond the limit, which leaves it unbiased and with 97 % of its variance at least.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import erfcx

from streamqt.plan import Plan

_MARGIN = 1.0
# A clipped sample this many σ from the curve is no noise but a glitch, which says nothing.
_GLITCH = 4.5
# Further than this many σ from the limits, no sample's own noise can change what becomes of it.
NEAR = 6.0


def room(plan: Plan, curve: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """(n,) how many σ a curve lies inside the limits, in the quadrature that is nearer to one."""
    low, high = plan.limits[:, : len(curve)]
    real, imaginary = (np.minimum(high - each, each - low) / sigmas for each in (curve.real, curve.imag))
    return np.where(plan.paired[: len(curve)], np.minimum(real, imaginary), real)


def declipped(
    plan: Plan, volts: np.ndarray, curve: np.ndarray, sigmas: np.ndarray, predicted: np.ndarray
) -> np.ndarray:
    """The first n samples as they should be fitted, with NaN for those to leave out.

    curve: (n,) what the other samples predict for each. predicted: (n,) where that is good to about σ.
    """
    low, high = plan.limits[:, : len(volts)]
    usable = plan.usable(volts)
    quadratures = [(volts.real, curve.real, np.ones(len(volts), bool))]
    if plan.iq:
        quadratures.append((volts.imag, curve.imag, plan.paired[: len(volts)]))
    rooms = room(plan, curve, sigmas)
    # A range of only a few σ, or a curve that does not fit, must not cost the whole record.
    margin = min(_MARGIN, float(np.median(rooms[usable & np.isfinite(rooms)].tolist() or [math.inf])))
    kept = (rooms >= margin) & np.where(predicted, usable | plan.clipped(volts), usable & (rooms > 3))
    mended = []
    for values, fit, has in quadratures:
        values = values.copy()
        for side, limit in ((1, high), (-1, low)):
            at = np.flatnonzero(kept & has & (side * values >= side * limit))
            z = side * (limit[at] - fit[at]) / sigmas[at]
            values[at] = fit[at] + side * sigmas[at] * math.sqrt(2 / math.pi) / erfcx(z / math.sqrt(2))
            kept[at[z > _GLITCH]] = False
        mended.append(values)
    return np.where(kept, mended[0] + 1j * mended[1] if plan.iq else mended[0], math.nan)
