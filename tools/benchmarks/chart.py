"""The picture of the headline ratios."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from streamqt import drawing
from streamqt.errors import require
from tools.benchmarks.rows import Row, digits


def draw(rows: Sequence[Row], path: Path) -> None:
    figure = require("matplotlib.figure", "plot").Figure((9, 0.36 * len(rows) + 1.1), layout="constrained")
    ax = figure.subplots()
    for place, row in enumerate(rows):
        power = -1 if row.at_most else 1
        speed = row.ratio**power
        ax.barh(place, speed - 1, 0.6, left=1, color=drawing.SKY if row.met else drawing.ORANGE)
        text = f"{digits(speed)}×" + ("" if row.met else " (target missed)")
        right = max(speed, 1, (row.target or 1) ** power)
        ax.annotate(text, (right, place), (7, 0), textcoords="offset points", va="center")
        if row.target:
            ax.plot(row.target**power, place, "k|", markersize=15, markeredgewidth=2)
    ax.plot([], [], "k|", markersize=12, markeredgewidth=2, label="target")
    ax.axvline(1, color=drawing.GREY, linewidth=1)
    ax.set_yticks(range(len(rows)), [row.label.replace("\n", "  vs  ") for row in rows])
    ax.set(xscale="log", xlim=(0.1, 10 * max(row.ratio for row in rows)), ylim=(len(rows) - 0.4, -0.6))
    ax.set_xlabel("streamqt's speed over the peer's")
    ax.xaxis.set_major_formatter(lambda value, _: f"{value:,g}×")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="lower right", frameon=False)
    figure.savefig(path, dpi=100)
