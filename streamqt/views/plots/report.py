"""One page on one reconstruction: the figure that `streamqt reconstruct --plot` saves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from streamqt.drawing import TITLE_STYLE, check_plot_path, headed_page, save_figure, warning_lines
from streamqt.estimation.bounds import fidelity_bounds
from streamqt.estimation.goodness.quality import assess
from streamqt.estimation.purity import unbiased_purity
from streamqt.estimation.summary import fit_text
from streamqt.formatting import bias_text, bounds_text, directions_text, with_error
from streamqt.labels import basis_labels, manifolds, printable
from streamqt.states import density_matrix, fidelity, is_pure
from streamqt.views.plots.curves import convergence
from streamqt.views.plots.record_plots import plot_convergence, plot_record, plot_residuals
from streamqt.views.plots.state_plots import plot_density_bars, plot_density_matrix, plot_wigner
from streamqt.views.plots.wigner import spin_wigner

if TYPE_CHECKING:
    from streamqt.estimation.estimates import PhysicalEstimate
    from streamqt.plan import Plan

_MOST_MANIFOLDS = 3


def _summary(estimate: PhysicalEstimate, target: Any, misfit: bool) -> list[str]:
    """A line on the fidelity, if there is a target, one on the purity, and one on the fit."""
    linear, lines = estimate.linear, []
    if target is not None:
        overlap = fidelity(estimate.rho, target)
        bias = bias_text(estimate.method, overlap)
        if is_pure(target):
            quoted = with_error(*linear.expectation(target)[:2], "±")
            advice = "not to be quoted" if misfit else "the one to quote"
            bounds = bounds_text(*fidelity_bounds(linear, target, 0.95), 0.95)
            physical = f"physical {overlap:.4f} (for display, {bias})"
            lines.append([f"Fidelity {quoted} (linear, {advice})", physical, f"{bounds} (for pass or fail)"])
        else:
            lines.append([f"Fidelity {overlap:.4f} (physical, {bias}: a mixed target has no error bar)"])
    physical = f"physical {np.vdot(estimate.rho, estimate.rho).real:.4f} ({bias_text(estimate.method, 0)})"
    lines.append([f"Purity {with_error(*unbiased_purity(linear)[:2], '±')} (unbiased)", physical])
    fit = fit_text(linear).replace("chi2", "χ²").replace("sigma", "σ")
    lines.append([f"{estimate.samples:,} samples", directions_text(estimate.rank, len(estimate.rho)), fit])
    if linear.examination.size > 0:
        lines[-1].append(f"misfit size {100 * linear.examination.size:.3g} % of the signal")
    if linear.widening > 1:
        lines[-1].append(f"errors widened ×{linear.widening:.3g}")
    if gain := linear.evidence.gain:
        lines[-1].append(f"atom number {with_error(gain[0], gain[1] * linear.widening, '±')}")
    return ["  ·  ".join(parts) for parts in lines]


def report_figure(
    plan: Plan,
    values: ArrayLike,
    estimate: PhysicalEstimate,
    *,
    sigma: float | None = None,
    target: Any = None,
    title: str = "",
    warnings: Sequence[str] | None = None,
) -> Any:
    """A Matplotlib figure of a record (volts, NaN where missing) and the physical estimate made from it.

    `warnings` head the page; by default they are those that the estimate and its residuals give.
    """
    if estimate.linear.widening == 1:
        estimate = estimate.widened(assess(estimate).widening)
    goal = None if target is None else density_matrix(target, plan.dim)
    labels = basis_labels(plan.labels, plan.dim)
    blocks = [block for block in manifolds(labels) if block.spin > 0]
    if len(blocks) > _MOST_MANIFOLDS or len({block.spin for block in blocks}) < len(blocks):
        blocks = []
    curves = convergence(plan, values, sigma=sigma, target=goal, method=estimate.method, points=30)
    # The header carries the warnings once, so the panels go without.
    curves = replace(curves, warnings=())
    if warnings is None:
        warnings = estimate.warnings
    summary = _summary(estimate, goal, any(text.startswith("misfit") for text in warnings))
    lines = [(printable(title, 110) or "State estimate", TITLE_STYLE)]
    lines += [(line, {"fontsize": "medium"}) for line in summary] + warning_lines(map(printable, warnings))
    figure, (matrices, *spheres, records) = headed_page(lines, 0.14, [3.7, *([2.5] if blocks else []), 3.4])

    rho = estimate.rho
    top = float(np.abs(rho if goal is None else [rho, goal]).max())
    grid = matrices.add_gridspec(1, 3, width_ratios=(1.15, 1, 1))
    bars = matrices.add_subplot(grid[0], projection="3d")
    plot_density_bars(rho, bars, labels=labels, limit=top).set_title("Estimate", y=0.94)
    panels = [(rho, "real", "Estimate, real part"), (rho, "imag", "Estimate, imaginary part")]
    if goal is not None:
        panels = [(rho, "abs", "Estimate"), (goal, "abs", "Target")]
    for column, (matrix, part, name) in enumerate(panels, 1):
        ax = matrices.add_subplot(grid[column])
        plot_density_matrix(matrix, ax, labels=labels, part=part, limit=top).set_title(name)

    if blocks:
        angles = np.linspace(0, np.pi, 91), np.linspace(-np.pi, np.pi, 181)
        peak = max(np.abs(spin_wigner(rho[block.rows, block.rows], *angles)).max() for block in blocks)
        for block, ax in zip(blocks, spheres[0].subplots(1, len(blocks), squeeze=False)[0], strict=True):
            plot_wigner(rho, ax, labels=labels, spin=float(block.spin), limit=peak or None)
            ax.set_title(f"Wigner function, {ax.get_title()}")

    axes = records.subplot_mosaic("cr;ce", width_ratios=(1, 1.9), height_ratios=(2, 1))
    plot_convergence(curves, axes["c"]).set_title("Convergence")
    plot_record(plan, values, rho, axes["r"]).set(title="Record and fit", xlabel="")
    axes["r"].tick_params(labelbottom=False)
    plot_residuals(plan, values, rho, axes["e"])
    return figure


def save_report(
    path: str | Path,
    plan: Plan,
    values: ArrayLike,
    estimate: PhysicalEstimate,
    *,
    sigma: float | None = None,
    target: Any = None,
    title: str = "",
    warnings: Sequence[str] | None = None,
) -> None:
    """Save `report_figure` as PNG, PDF or SVG. A failure leaves an earlier file of that name as it was."""
    check_plot_path(path)
    figure = report_figure(plan, values, estimate, sigma=sigma, target=target, title=title, warnings=warnings)
    save_figure(figure, path)
