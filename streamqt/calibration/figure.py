"""The one-page report of a calibration: its table, the fields within a shot, and each record's fit."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from streamqt.drawing import BLUE, GREY, ORANGE, TITLE_STYLE, VERMILION, Line, new_figure
from streamqt.labels import printable
from streamqt.models.terms import GAIN, polynomial

if TYPE_CHECKING:
    from streamqt.calibration.results import RecordFit
    from streamqt.models.model import Model

_LINE_INCHES = 0.19
_CLOSE_UP = 0.07
_FIELDS_ACROSS = 3
_LEGEND = {"ncols": 2, "markerscale": 3, "frameon": False, "handlelength": 1, "columnspacing": 1}


class FieldShape(NamedTuple):
    """A field against time, in its own unit: its mean, that mean's error, and its rms between shots."""

    mean: np.ndarray
    stderr: np.ndarray
    scatter: np.ndarray


def field_shapes(model: Model, times_s: np.ndarray) -> dict[str, FieldShape]:
    """Each field that was found to vary within a shot, at these model times. The gain's mean is 1.

    The error and the scatter are those of the shape: the mean's own would hide them.
    """
    settings, (names, covariance), shapes = model.settings, model.covariance(), {}
    slow = {name: model.terms[name] for name in settings if name in model.terms and model.terms[name].order}
    for field in dict.fromkeys(term.setting for term in slow.values()):
        orders = {field: 0} | {
            name: term.order for name, term in model.terms.items() if term.order and term.setting == field
        }
        curves = np.array([polynomial(order, times_s, model.span_s) for order in orders.values()])
        mean = [settings.get(name, float(name == GAIN)) for name in orders] @ curves
        curves[0] = 0
        chosen = curves.T @ np.equal.outer(list(orders), np.array(names, str))
        shapes[field] = FieldShape(
            mean,
            np.sqrt(np.sum(chosen @ covariance * chosen, axis=1).clip(0)),
            np.sqrt([model.drifts.get(name, 0.0) ** 2 for name in orders] @ curves**2),
        )
    return shapes


def _plot_fit(panel: Any, fit: RecordFit) -> None:
    axes = panel.subplot_mosaic("dz;rh", width_ratios=(3.2, 1), height_ratios=(2, 1))
    # Of complex samples the in-phase part is drawn.
    fit, times = replace(fit, data=fit.data.real, fit=fit.fit.real), 1e3 * fit.times_s
    early = fit.times_s < fit.times_s[np.isfinite(fit.data)].min(initial=math.inf) + _CLOSE_UP * np.ptp(
        fit.times_s
    )
    for ax, shown in ((axes["d"], slice(None)), (axes["z"], early)):
        ax.plot(times[shown], fit.data[shown], ".", color=BLUE, markersize=2.5, label="data", rasterized=True)
        ax.plot(times[shown], fit.fit[shown], color=ORANGE, linewidth=0.8, label="fit")
    axes["d"].set_title(fit.summary(), loc="left", fontsize="medium", parse_math=False)
    axes["d"].set_ylabel("Signal (V)")
    axes["d"].tick_params(labelbottom=False)
    axes["z"].legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, **_LEGEND)
    axes["z"].set_title("The start", loc="left", fontsize="medium")
    axes["z"].set_xlabel("Time (ms)")

    residuals = (fit.data - fit.fit) / fit.sigma
    axes["r"].sharex(axes["d"])
    axes["r"].plot(times, residuals, color=GREY, linewidth=0.5, rasterized=True)
    axes["r"].axhline(0, color="black", linewidth=0.6)
    axes["r"].set(xlabel="Time after the trigger (ms)", ylabel="Residual / σ")
    axes["r"].margins(x=0.005)
    axes["h"].hist(residuals[np.isfinite(residuals)], 41, density=True, color=GREY)
    axes["h"].set(xlabel="Residual / σ", yticks=[])


def _plot_intensity(ax: Any, experiment: Any) -> None:
    spread = experiment.intensity_spread
    if experiment.intensity_nodes is not None:
        nodes, density = np.array(experiment.intensity_nodes), np.array(experiment.intensity_weights)
        ax.plot(nodes, density, "o", color=BLUE, markersize=4)
        title = f"Intensity distribution, {len(nodes)} nodes"
    elif spread:
        nodes = np.linspace(max(1 - 4 * spread, 0), 1 + 4 * spread, 101)
        density = np.exp(-0.5 * ((nodes - 1) / spread) ** 2) / (spread * math.sqrt(2 * math.pi))
        title = f"Intensity distribution, Gaussian, {spread:.2%} rms"
    else:
        nodes, density, title = np.array([0.9, 1, 1, 1, 1.1]), np.eye(5)[2], "One intensity for all atoms"
    ax.plot(nodes, density, color=BLUE)
    ax.fill_between(nodes, density, color=BLUE, alpha=0.15, linewidth=0)
    ax.set(xlabel="Probe intensity over that at the peak", ylabel="Density", ylim=(0, None))
    ax.set_title(title, loc="left", fontsize="medium")


def _plot_fields(panel: Any, times_s: np.ndarray, shapes: Mapping[str, FieldShape]) -> None:
    axes = panel.subplots(
        -(-len(shapes) // _FIELDS_ACROSS), min(len(shapes), _FIELDS_ACROSS), squeeze=False
    ).ravel()
    for ax, (name, (mean, stderr, scatter)) in zip(axes, shapes.items(), strict=False):
        for size, alpha, colour, label in (
            (scatter, 0.2, GREY, "rms of the shape from shot to shot"),
            (stderr, 0.35, BLUE, "error of the shape"),
        ):
            ax.fill_between(
                1e3 * times_s, mean - size, mean + size, color=colour, alpha=alpha, linewidth=0, label=label
            )
        ax.plot(1e3 * times_s, mean, color=BLUE, label="what repeats")
        ax.set_title(
            "gain, over its mean" if name == "gain" else name, loc="left", fontsize="medium", parse_math=False
        )
        ax.set_xlabel("Time within the shot (ms)")
        ax.ticklabel_format(axis="y", useOffset=False)
        ax.margins(x=0)
    for ax in axes[len(shapes) :]:
        ax.set_axis_off()
    panel.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", **_LEGEND | {"ncols": 3})


def _worst(fits: Sequence[RecordFit]) -> list[RecordFit]:
    """A page has room for only the eight that fit worst, in their order."""
    worst = sorted(fits, key=lambda fit: (fit.misfit, fit.reduced_chi2))[-8:]
    return [fit for fit in fits if fit in worst]


def report_figure(
    title: str,
    table: Sequence[str],
    notices: Sequence[str],
    fits: Sequence[RecordFit],
    experiment: Model | None = None,
) -> Any:
    """A Matplotlib figure that belongs to no pyplot window. `notices` are set in red under the table."""
    lines: list[Line] = [(title, TITLE_STYLE), ("", {})]
    lines += [(line, {"family": "monospace", "fontsize": 8.5}) for line in table]
    for notice in notices:
        wrapped = textwrap.wrap(printable(notice, 1000), 105)
        lines += [(line, {"color": VERMILION, "fontsize": 9.5}) for line in wrapped]
    fits = _worst(fits)
    times_s = np.linspace(0, experiment.span_s if experiment else 0, 200)
    shapes = field_shapes(experiment, times_s) if experiment else {}
    lit = hasattr(experiment, "intensity_spread")
    fields = [2.6 * -(-len(shapes) // _FIELDS_ACROSS)] * bool(shapes)
    heights = [max(_LINE_INCHES * (len(lines) + 2), 2.8 * lit), *fields, *[3.3] * len(fits)]
    figure = new_figure(sum(heights))
    top, *panels = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
    words, picture = top.subfigures(1, 2, width_ratios=(2.2, 1))
    for index, (line, style) in enumerate(lines):
        words.text(0.015, 1 - _LINE_INCHES * (index + 1.6) / heights[0], line, parse_math=False, **style)
    if lit:
        ratios = [2.8, heights[0] - 2.8 + 1e-3]
        _plot_intensity(picture.subfigures(2, 1, height_ratios=ratios)[0].subplots(), experiment)
    if shapes:
        _plot_fields(panels.pop(0), times_s, shapes)
    for panel, fit in zip(panels, fits, strict=True):
        _plot_fit(panel, fit)
    return figure
