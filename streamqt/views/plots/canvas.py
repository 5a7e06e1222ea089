"""The axes that a plot draws on, and the warnings that it carries."""

from __future__ import annotations

from typing import Any

from streamqt.drawing import VERMILION
from streamqt.errors import require


def axes_or_new(ax: Any, size: tuple[float, float], projection: str | None = None) -> Any:
    """The given axes, or those of a new pyplot figure of `size` inches."""
    if ax is not None:
        return ax
    figure = require("matplotlib.pyplot", "plot").figure(figsize=size, layout="compressed")
    return figure.add_subplot(projection=projection)


def stamp(ax: Any, warnings: list[str]) -> None:
    """Write warnings onto the plot itself, so that they travel with the picture."""
    if warnings:
        write = getattr(ax, "text2D", ax.text)
        box = {"facecolor": "white", "edgecolor": VERMILION, "alpha": 0.9, "boxstyle": "round"}
        style = {"ha": "center", "va": "top", "color": VERMILION, "fontsize": "small", "in_layout": False}
        write(0.5, 0.97, "\n".join(warnings), transform=ax.transAxes, bbox=box, zorder=10, **style)
