"""The record that a state predicts, with all that the plan leaves unknown fitted to the samples."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from streamqt.estimation.whitening import View, Whitener
from streamqt.plan import Plan

__all__ = ["compared", "fitted_curve"]


def with_unknowns(
    plan: Plan, whitener: Whitener, volts: np.ndarray, signal: np.ndarray, extra: np.ndarray | float = 0.0
) -> np.ndarray:
    """(N,) volts: a recorded signal at its best gain, with the offset, `extra` and the plan's unknown shapes.

    volts: the first n samples, finite, with anything in place of those that the whitener does not use.
    """
    curve = plan.offsets + signal + extra
    if spreads := [spread for spread in plan.distinct_spreads if spread]:
        signals = np.column_stack([signal * (plan.gain_spreads == spread) for spread in spreads])
        columns, left = whitener.apply(signals), whitener.apply(volts - curve[: len(volts)])
        # The scatter stands in for σ, which matters only where there is next to no signal.
        scatter = np.linalg.norm(left - columns @ np.linalg.lstsq(columns, left)[0])
        prior = np.diag(scatter / math.sqrt(max(whitener.count, 1)) / np.array(spreads))
        curve += signals @ np.linalg.lstsq(np.vstack([columns, prior]), np.pad(left, (0, len(spreads))))[0]
    return curve + whitener.imitation(volts - curve[: len(volts)], len(plan))


def _fitted(plan: Plan, volts: np.ndarray, rho: Any, view: View) -> tuple[np.ndarray, np.ndarray]:
    volts = np.pad(volts, (0, len(plan) - len(volts)), constant_values=math.nan)
    used, signal = plan.usable(volts), plan.recorded(plan.signal(rho))
    if plan.plain or not used.any():
        return plan.offsets + signal, used
    curve = with_unknowns(plan, Whitener(plan, used.astype(float), view), np.where(used, volts, 0), signal)
    for place in plan.slices:
        # Nearly dependent shapes can do anything where no sample has come yet, so there they are held.
        if (came := np.flatnonzero(np.isfinite(volts[place]))).size:
            last = place.start + came[-1]
            curve[last : place.stop] = signal[last : place.stop] + curve[last] - signal[last]
    return curve, used


def fitted_curve(plan: Plan, volts: np.ndarray, rho: Any) -> np.ndarray:
    """(N,) the record of ρ in volts, with the gain, baseline, lines and nuisances that best fit `volts`.

    volts: the samples from the first on, NaN where missing. Clipped and early ones are not used.
    """
    return _fitted(plan, volts, rho, "raw")[0]


def compared(plan: Plan, volts: np.ndarray, rho: Any) -> tuple[np.ndarray, np.ndarray]:
    """(the record, NaN where not used; its fitted curve), after any software filter, as the fit sees them."""
    curve, used = _fitted(plan, volts, rho, "fitted")
    residuals = np.zeros_like(curve)
    residuals[used] = volts[used[: len(volts)]] - curve[used]
    curve = plan.filtered(curve)
    return np.where(used, curve + plan.filtered(residuals), math.nan), curve
