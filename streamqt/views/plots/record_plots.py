"""Matplotlib pictures of one record: convergence, record against fit, and residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from streamqt.drawing import BLUE, GREY, ORANGE, PINK, VERMILION
from streamqt.formatting import time_unit
from streamqt.views.plots.canvas import axes_or_new, stamp
from streamqt.views.plots.curves import Convergence, joins, record_and_fit

if TYPE_CHECKING:
    from streamqt.plan import Plan

# Beyond this many points a vector file grows slow to open, so the data layer becomes an image.
_VECTOR_POINTS = 20_000


def _time_axis(ax: Any, duration_s: float) -> float:
    """Label the x axis in a fitting unit, and return that unit's count in a second."""
    scale, unit = time_unit(duration_s)
    ax.set(xlabel=f"Time in the record ({unit})", xlim=(0, duration_s * scale))
    ax.spines[["top", "right"]].set_visible(False)
    return scale


def _sample_axis(ax: Any, length: int, starts: tuple[int, ...]) -> None:
    """Each part of a joined plan has its own times, so the x axis counts samples and marks each join."""
    ax.set(xlabel=f"Samples of {len(starts) + 1} parts, end to end", xlim=(0, length))
    ax.spines[["top", "right"]].set_visible(False)
    ax.vlines(
        np.subtract(starts, 0.5), 0, 1, GREY, linewidth=0.5, transform=ax.get_xaxis_transform(), zorder=0
    )


def _places(ax: Any, plan: Plan) -> np.ndarray:
    """Label the x axis for a record, and return where its samples stand."""
    if starts := joins(plan):
        _sample_axis(ax, len(plan), starts)
        return np.arange(len(plan), dtype=float)
    return np.arange(len(plan)) / plan.sample_rate_hz * _time_axis(ax, len(plan) / plan.sample_rate_hz)


def plot_convergence(curves: Convergence, ax: Any = None) -> Any:
    """Draw the result of `convergence` against time, and return the axes.

    With a target: the physical estimate's fidelity, the linear one with its interval, and the bounds.
    Without: the expected error, and the physical estimate's distance from its final value.
    """
    ax = axes_or_new(ax, (5.2, 3.4))
    if curves.joins and curves.position is not None:
        times = curves.position.astype(float)
        _sample_axis(ax, curves.position[-1], curves.joins)
    else:
        times = curves.times_s * _time_axis(ax, curves.times_s[-1])
    if np.isfinite(curves.fidelity).any():
        shown = curves.fidelity
        # An interval wider than the whole scale says nothing, and would only cover the other curve.
        telling = np.ptp(curves.interval, axis=1) < 1
        if telling.any():
            ax.fill_between(times, *curves.interval.T, telling, color=ORANGE, alpha=0.25, linewidth=0)
            linear = np.where(telling, curves.linear_fidelity, np.nan)
            label = f"linear, with {100 * curves.confidence:g} % interval"
            ax.plot(times, linear, "--", color=ORANGE, label=label)
        if curves.bounds is not None and np.isfinite(curves.bounds).any():
            label = f"{100 * curves.confidence:g} % bounds"
            ax.fill_between(
                times, *curves.bounds.T, color=GREY, alpha=0.2, linewidth=0, zorder=0, label=label
            )
        ax.plot(times, shown, color=BLUE, label="physical")
        ax.axhline(1, color=GREY, linewidth=0.6, zorder=0)
        ax.set(ylabel="Fidelity", ylim=(0, 1.15))
        place = "lower right" if shown[-1] > 0.5 else "best"
    else:
        shown = np.where(curves.distance > 1e-12, curves.distance, np.nan)
        expected = np.where(curves.expected_error < 10, curves.expected_error, np.nan)
        if np.isfinite(expected).any():
            ax.plot(times, expected, "--", color=ORANGE, label="linear: expected error")
        ax.plot(times, shown, color=BLUE, label="physical: distance from its last value")
        ax.set_ylabel("Hilbert–Schmidt distance")
        if np.isfinite(shown).any():
            ax.set_yscale("log")
        place = "best"
    if not curves.converged.all():
        failed = ~curves.converged
        ax.plot(times[failed], shown[failed], "x", color=VERMILION, label="not converged")
    ax.legend(loc=place, frameon=False, fontsize="small")
    stamp(ax, list(curves.warnings))
    return ax


def plot_record(plan: Plan, values: ArrayLike, state: Any, ax: Any = None) -> Any:
    """Draw a record and what `state` (an estimate, ket or matrix) predicts for it, and return the axes."""
    record, fit = record_and_fit(plan, values, state)
    ax = axes_or_new(ax, (7.0, 2.8))
    times, dense = _places(ax, plan), len(plan) > _VECTOR_POINTS
    dots = {"color": GREY, "markersize": _dot(plan), "mew": 0, "rasterized": dense}
    line = {"linewidth": 0.8, "rasterized": dense}
    ax.plot(times, record.real, ".", label="record", **dots)
    # No line runs from one part to the next.
    times, record, fit = (
        np.insert(each, list(joins(plan)), np.nan) if joins(plan) else each for each in (times, record, fit)
    )
    ax.plot(times, fit.real, color=BLUE, label="fit of I" if plan.iq else "fit", **line)
    if plan.iq:
        ax.plot(times, np.where(np.isnan(record), np.nan, record.imag), ".", zorder=1, **dots)
        ax.plot(times, fit.imag, color=PINK, label="fit of Q", **line)
    ax.set_ylabel("Signal")
    ax.margins(y=0.15)
    ax.legend(loc="upper right", ncols=3, frameon=False, fontsize="small", markerscale=2, borderaxespad=0)
    return ax


def plot_residuals(plan: Plan, values: ArrayLike, state: Any, ax: Any = None) -> Any:
    """Draw record minus fit, with a running mean that exposes a slow misfit, and return the axes."""
    record, fit = record_and_fit(plan, values, state)
    ax = axes_or_new(ax, (7.0, 1.8))
    times, dense = _places(ax, plan), len(plan) > _VECTOR_POINTS
    residual, width = record - fit, len(plan) // 100
    used, quadratures = np.isfinite(residual), [(residual.real, GREY, ORANGE)]
    if plan.iq:
        quadratures = [(residual.real, GREY, BLUE), (np.where(used, residual.imag, np.nan), PINK, VERMILION)]
    for part, dots, line in quadratures:
        ax.plot(times, part, ".", color=dots, markersize=_dot(plan), mew=0, rasterized=dense)
        if width >= 5:
            sums, counts = (np.cumsum(np.r_[0.0, x]) for x in (np.where(used, part, 0.0), used))
            counts = counts[width:] - counts[:-width]
            mean = (sums[width:] - sums[:-width]) / np.where(counts > width / 2, counts, np.nan)
            centres = (times[width - 1 :] + times[: 1 - width]) / 2
            ax.plot(centres, mean, color=line, linewidth=1.0, rasterized=dense, zorder=3)
    ax.axhline(0, color="black", linewidth=0.5)
    reach = 1.05 * np.nanmax(np.abs([part for part, _, _ in quadratures]), initial=0.0) or 1.0
    ax.set(ylabel="Residual", ylim=(-reach, reach))
    return ax


def _dot(plan: Plan) -> float:
    return 3.0 if len(plan) > 300 else 7.0
