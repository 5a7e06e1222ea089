"""What every picture shares: its colours, a page with a heading, and the way to a file.

It lies on the ground floor, since a calibration draws itself. Matplotlib is loaded only once it is needed.
"""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from streamqt.archive import replacing
from streamqt.errors import InputError, require

# Okabe and Ito's set, which colour-blind readers can tell apart.
BLUE = "#0072B2"
SKY = "#56B4E9"
ORANGE = "#E69F00"
VERMILION = "#D55E00"
PINK = "#CC79A7"
GREY = "#7A828C"

# A line of a page's heading, with Matplotlib's keywords for its text.
Line = tuple[str, dict[str, Any]]
TITLE_STYLE = {"fontsize": "x-large", "fontweight": "bold"}
_LINE_INCHES = 0.26

_SUFFIXES = (".png", ".pdf", ".svg")


def new_figure(height: float, width: float = 12.5) -> Any:
    """A Matplotlib figure that belongs to no pyplot window. Its size is in inches."""
    return require("matplotlib.figure", "plot").Figure(figsize=(width, height), layout="constrained")


def warning_lines(warnings: Iterable[str]) -> list[Line]:
    return [
        (line, {"color": VERMILION}) for text in warnings for line in textwrap.wrap(f"Warning, {text}", 150)
    ]


def headed_page(lines: Sequence[Line], room: float, heights: Sequence[float]) -> tuple[Any, list[Any]]:
    """(a figure that begins with these lines and `room` inches more, a panel below them for each height)."""
    top = room + _LINE_INCHES * len(lines)
    figure = new_figure(sum(heights, top))
    header, *panels = figure.subfigures(1 + len(heights), 1, height_ratios=[top, *heights])
    for index, (line, style) in enumerate(lines):
        header.text(0.012, 1 - (0.28 + _LINE_INCHES * index) / top, line, parse_math=False, **style)
    return figure, panels


def check_plot_path(path: str | Path) -> None:
    """Refuse, before any work is done, a plot that could not be saved."""
    file = Path(path)
    if file.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{file}: a plot's name must end in .png, .pdf or .svg")
    if not file.parent.is_dir():
        raise InputError(f"{file}: the folder {file.parent} does not exist")
    if file.is_dir():
        raise InputError(f"{file}: is a folder")
    require("matplotlib", "plot")


def save_figure(figure: Any, path: str | Path, dpi: int = 150) -> None:
    """Save as PNG, PDF or SVG. A failure leaves an earlier file of that name as it was."""
    check_plot_path(path)
    # Journals refuse the Type 3 fonts that Matplotlib embeds by default.
    with require("matplotlib", "plot").rc_context({"pdf.fonttype": 42}), replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=dpi)
