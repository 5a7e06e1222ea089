"""The page's empty Bokeh plots. The page fills their named models from `panels.plots`."""

from __future__ import annotations

from typing import Any

from bokeh.embed import json_item
from bokeh.models import (
    AllLabels,
    BasicTicker,
    ColumnDataSource,
    CustomJSTickFormatter,
    FixedTicker,
    HoverTool,
    LinearAxis,
    LinearColorMapper,
    NoOverlap,
    Range1d,
)
from bokeh.models.annotations.legends import ColorBar
from bokeh.palettes import interp_palette
from bokeh.plotting import figure

from streamqt.drawing import ORANGE, PINK, SKY

_PANEL, _GRID, _MUTED, _INK = "#161c24", "#28313d", "#a3afbd", "#eef2f6"
_DIVERGING = interp_palette(("#fff0c8", ORANGE, "#7d5410", "#1d2530", "#17608f", SKY, "#e0f4ff"), 255)
# A tick's label in JavaScript: three digits at most, with an exponent where that is shorter.
_SHORT = "(x => x && (x ** 2 < 1e-6 || x > 9999) ? x.toExponential() : `${x}`)(+tick.toPrecision(3))"


def _source(name: str, columns: str) -> ColumnDataSource:
    return ColumnDataSource({column: [] for column in columns.split()}, name=name)


def _plot(name: str, **options: Any) -> Any:
    plot: Any = figure(
        x_range=Range1d(start=0, end=1, name=f"{name}_x"),
        y_range=Range1d(start=0.1, end=1, name=f"{name}_y"),
        tools="",
        toolbar_location=None,
        sizing_mode="stretch_both",
        background_fill_color=None,
        border_fill_color=None,
        outline_line_color=None,
        min_border=8,
        **options,
    )
    plot.grid.grid_line_color = _GRID
    plot.xgrid.visible = False
    for axis in plot.axis:
        _style(axis)
        axis.ticker.desired_num_ticks = 4
    return plot


def _style(axis: Any) -> Any:
    axis.update(axis_line_color=None, major_tick_line_color=None, minor_tick_line_color=None)
    axis.update(major_label_text_color=_MUTED, major_label_text_font_size="13px", major_tick_out=0)
    axis.update(major_label_policy=NoOverlap(min_distance=1), major_label_text_font="sans-serif")
    return axis


def _name_ticks(plot_name: str, axes: list[Any]) -> None:
    """Label axes, x first, with text. A formatter draws plain text; overrides would parse TeX."""
    names = _source(f"{plot_name}_labels", "at label")
    ticker = FixedTicker(ticks=[], name=f"{plot_name}_ticks")
    for axis in axes:
        axis.ticker = ticker
        axis.formatter = CustomJSTickFormatter(
            args={"names": names}, code="return names.data.label[names.data.at.indexOf(tick)] ?? ''"
        )
        axis.major_label_text_font_size = "11px"
    axes[0].name = f"{plot_name}_axis"


def _fidelity(name: str) -> Any:
    plot = _plot(name)
    linear = _source(f"{name}_linear", "x y low high shot")
    physical = _source(f"{name}_physical", "x y shot")
    plot.hspan("y", source=_source(f"{name}_threshold", "y"), color=_INK, line_dash="dashed", line_alpha=0.7)
    if name == "shot":
        plot.varea("x", "low", "high", source=_source("shot_bounds", "x low high"), color=_MUTED, alpha=0.25)
        # A shot may have one estimate only, which makes no band.
        last = _source("shot_last", "x low high")
        plot.segment("x", "low", "x", "high", source=last, color=_MUTED, line_width=2)
        plot.line("x", "y", source=linear, color=ORANGE, line_width=2)
        plot.scatter("x", "y", source=linear, color=ORANGE, size=5, marker="diamond")
        plot.line("x", "y", source=physical, color=SKY, line_width=3)
        dots = [plot.scatter("x", "y", source=physical, color=SKY, size=5)]
    else:
        plot.segment("x", "low", "x", "high", source=linear, color=ORANGE, line_alpha=0.6, line_width=2)
        dots = [
            plot.scatter("x", "y", source=physical, color=SKY, size=3),
            plot.scatter("x", "y", source=linear, color=ORANGE, size=8, marker="diamond"),
        ]
        plot.xaxis[0].update(name="run_axis", ticker=BasicTicker(min_interval=1, desired_num_ticks=5))
        plot.xaxis[0].formatter.use_scientific = False
    flagged = _source(f"{name}_flagged", "x y at shot" if name == "run" else "x y shot")
    height = "at" if name == "run" else "y"
    dots.append(plot.scatter("x", height, source=flagged, color=_INK, marker="x", size=11, line_width=2.5))
    place = "at @x{0,0.[000]}" if name == "shot" else "in shot @shot{0}"
    plot.add_tools(HoverTool(renderers=dots, tooltips=f"@y{{0.0000}} {place}", limit=1))
    return plot


def _scan() -> Any:
    """It has an axis of numbers and one of labels, of which the page shows one."""
    plot = _plot("scan", min_border_right=16)
    trusted, flagged = (_source(name, "x y low high label") for name in ("scan", "scan_flagged"))
    plot.hspan(y=[0], color=_MUTED, line_alpha=0.6)
    plot.segment("x", "low", "x", "high", source=trusted, color=ORANGE, line_alpha=0.8, line_width=2)
    dots = [
        plot.scatter("x", "y", source=trusted, color=ORANGE, size=8, marker="diamond"),
        plot.scatter("x", "y", source=flagged, color=_INK, marker="x", size=11, line_width=2.5),
    ]
    plot.add_tools(HoverTool(renderers=dots, tooltips="@label", limit=1))
    plot.xaxis[0].update(name="scan_numbers", ticker=BasicTicker())
    plot.add_layout(labels := _style(LinearAxis()), "below")
    _name_ticks("scan", [labels])
    labels.major_label_policy.min_distance = 6
    return plot


def _matrix(name: str) -> Any:
    plot = _plot(name)
    plot.grid.visible = False
    colours = LinearColorMapper(palette=_DIVERGING, low=-1, high=1, name=f"{name}_colours")
    fill = {"field": "value", "transform": colours}
    cells = plot.rect("k", "j", 1, 1, source=_source(name, "j k value element"), color=fill, line_width=0.5)
    edges = _source(f"{name}_edges", "at")
    plot.hspan("at", source=edges, color=_MUTED, line_alpha=0.5)
    plot.vspan("at", source=edges, color=_MUTED, line_alpha=0.5)
    plot.add_tools(HoverTool(renderers=[cells], tooltips="@element: @value{0.0000}"))
    _name_ticks(name, [plot.xaxis[0], plot.yaxis[0]])
    bar = ColorBar(color_mapper=colours, width=8, padding=4, background_fill_alpha=0, name=f"{name}_bar")
    bar.update(major_label_text_color=_MUTED, major_label_text_font_size="11px", major_tick_line_color=None)
    bar.update(ticker=BasicTicker(desired_num_ticks=4), major_label_text_font="sans-serif")
    bar.formatter = CustomJSTickFormatter(code=f"return {_SHORT}.replace('-', '−').padEnd(5)")
    plot.add_layout(bar, "right")
    return plot


def _populations() -> Any:
    plot = _plot("populations")
    bars = plot.vbar("x", 0.72, "y", source=_source("populations", "x y label"), color=SKY, line_width=0)
    goal = _source("populations_target", "left right y")
    plot.segment("left", "y", "right", "y", source=goal, color=_INK, line_width=2)
    errors = _source("populations_linear", "x low high")
    plot.segment("x", "low", "x", "high", source=errors, color=ORANGE, line_width=3)
    plot.add_tools(HoverTool(renderers=[bars], tooltips="@label: @y{0.0000}"))
    _name_ticks("populations", [plot.xaxis[0]])
    return plot


def _information() -> Any:
    plot = _plot("information", y_axis_type="log")
    plot.extra_y_ranges = {"rank": Range1d(start=0, end=1, name="rank_y")}
    plot.extra_y_scales = {"rank": plot.x_scale.clone()}
    rank_axis = _style(LinearAxis(y_range_name="rank"))
    rank_axis.ticker = FixedTicker(ticks=[], name="rank_ticks")
    rank_axis.major_label_text_color = _INK
    plot.add_layout(rank_axis, "right")
    plot.yaxis[0].major_label_text_color = ORANGE
    plot.yaxis[0].formatter = CustomJSTickFormatter(code=f"return {_SHORT}")
    curves = _source("information", "x rank error")
    for column, style in (("rank", {"color": _INK, "y_range_name": "rank"}), ("error", {"color": ORANGE})):
        plot.line("x", column, source=curves, line_width=2, **style)
        plot.scatter("x", column, source=curves, size=3, **style)
    return plot


def _dots(plot: Any, column: str, source: ColumnDataSource, colour: str) -> None:
    plot.scatter(
        "x", column, source=source, color=colour, alpha=0.7, size=2.5, line_color=None, marker="square"
    )


def _record() -> Any:
    plot = _plot("record", min_border_left=52)
    plot.vspan("at", source=_source("record_edges", "at"), color=_MUTED, line_alpha=0.6)
    for name, colour in (("record_q", PINK), ("record", SKY)):
        curves = _source(name, "x value fit")
        _dots(plot, "value", curves, _INK)
        plot.line("x", "fit", source=curves, color=colour, line_width=1.3)
    plot.xaxis.visible = False
    return plot


def _residuals() -> Any:
    plot = _plot("residuals", min_border_left=52)
    for name, colour in (("residuals_q", PINK), ("residuals", _MUTED)):
        _dots(plot, "y", _source(name, "x y"), colour)
    plot.yaxis.ticker = FixedTicker(ticks=[], name="residuals_ticks")
    return plot


def _drift() -> Any:
    """It has no border above or below, so that its lanes line up with the names beside it."""
    plot = _plot(
        "drift", x_axis_location=None, y_axis_location="right", min_border_top=0, min_border_bottom=0
    )
    plot.grid.visible = False
    plot.hspan("at", source=_source("drift_edges", "at"), color=_GRID)
    fitted, pinned, failed = (
        _source(f"drift_{state}", "x y low high label") for state in ("fitted", "pinned", "failed")
    )
    plot.segment("x", "low", "x", "high", source=fitted, color=SKY, line_alpha=0.5)
    dots = [
        plot.scatter("x", "y", source=fitted, color=SKY, size=3),
        plot.scatter("x", "y", source=pinned, line_color=ORANGE, fill_color=None, size=6),
        plot.scatter("x", "y", source=failed, color=_INK, marker="x", size=7, line_width=1.5),
    ]
    plot.add_tools(HoverTool(renderers=dots, tooltips="@label", limit=1))
    _name_ticks("drift", [plot.yaxis[0]])
    # The lanes leave room for both ends of each scale, and one alone would be no use.
    plot.yaxis[0].update(major_label_text_font_size="10px", major_label_policy=AllLabels())
    return plot


def figure_items() -> list[Any]:
    """One item for `Bokeh.embed.embed_item` for each plot, aimed at the element `plot-NAME`."""
    plots = {
        "shot": _fidelity("shot"),
        "run": _fidelity("run"),
        "scan": _scan(),
        "estimate": _matrix("estimate"),
        "target": _matrix("target"),
        "populations": _populations(),
        "information": _information(),
        "record": _record(),
        "residuals": _residuals(),
        "drift": _drift(),
    }
    return [json_item(plot, f"plot-{name}") for name, plot in plots.items()]  # type: ignore[arg-type]
