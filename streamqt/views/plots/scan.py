"""A scan: each group's mean against the tag that was varied, with its error bar."""

from __future__ import annotations

import math
from collections import defaultdict
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamqt.drawing import BLUE, GREY, ORANGE, PINK, SKY, VERMILION, new_figure, save_figure
from streamqt.errors import InputError
from streamqt.labels import printable
from streamqt.views.plots.canvas import axes_or_new

if TYPE_CHECKING:
    from streamqt.records.result import Group
    from streamqt.records.results import Results

_MOST_LABELS = 40


def _figures(groups: list[Group]) -> list[str]:
    """What these groups have an error bar for, the likeliest to be wanted first."""
    if not groups:
        raise InputError("a scan needs groups: give reconstruct a group_by")
    scored = any(
        group.fidelity_linear is not None and not math.isnan(group.fidelity_linear) for group in groups
    )
    return [*["fidelity"] * scored, *(groups[0].observables or ()), "purity"]


def _point(group: Group, figure: str) -> tuple[float, float]:
    own = {
        "fidelity": (group.fidelity_linear, group.fidelity_stderr),
        "purity": (group.purity_linear, group.purity_stderr),
    }
    value, error = (own | (group.observables or {}))[figure][:2]
    return (value, error) if value is not None and error is not None and error < math.inf else (math.nan,) * 2


def _text(value: Any) -> str:
    """A user's words, which Matplotlib must not take for mathematics."""
    return printable(value, 32).replace("$", r"\$")


def plot_scan(results: Results, figure: str | None = None, ax: Any = None) -> Any:
    """Draw the groups of `reconstruct` against the first tag of its `group_by`, and return the axes.

    figure: "fidelity", "purity" or a watched observable; by default the first that there is.
    Other tags and targets get a series each. A point that has a warning is ringed.
    """
    groups = getattr(results, "groups", [])
    if (figure := figure or _figures(groups)[0]) not in (known := _figures(groups)):
        raise InputError(f"figure must be one of {', '.join(known)}, got {figure!r:.60}")
    ax = axes_or_new(ax, (6.4, 3.6))
    keys = [{**group.tags, "target": group.target_name} for group in groups]
    across, *others = keys[0]
    if "target" in others and len({tuple(group.tags.values()) for group in groups}) == len(groups):
        others.remove("target")  # It follows from the tags.
    places: list[Any] = [key[across] for key in keys]
    if any(isinstance(place, str | bool | None) for place in places):
        order = {place: index for index, place in enumerate(dict.fromkeys(places))}
        names = [
            _text(Path(place).name if across in ("target", "file") and place else place) for place in order
        ]
        step, slant = -(-len(order) // _MOST_LABELS), sum(map(len, names)) > 50
        style = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slant else {}
        ax.set_xticks(range(0, len(order), step), names[::step], **style)
        places = [order[place] for place in places]
    series = defaultdict(list)
    for group, key, place in zip(groups, keys, places, strict=True):
        series[", ".join(f"{_text(n)} = {_text(key[n])}" for n in others)].append(
            (place, *_point(group, figure))
        )
    for (label, points), colour, marker in zip(
        series.items(), cycle((BLUE, ORANGE, PINK, SKY, GREY)), cycle("osD^")
    ):
        ax.errorbar(
            *zip(*points, strict=True), fmt=marker, color=colour, ms=4, capsize=3, label=label or None
        )
    if doubted := [(x, _point(g, figure)[0]) for g, x in zip(groups, places, strict=True) if g.warnings]:
        kinds = ", ".join(dict.fromkeys(kind for group in groups for kind in group.kinds))
        ax.scatter(*zip(*doubted, strict=True), s=150, fc="none", ec=VERMILION, label=f"warning: {kinds}")
    if doubted or others:
        ax.legend(fontsize="small")
    named = {"fidelity": "Fidelity (linear)", "purity": "Purity (unbiased)"}
    ax.set(xlabel=_text(across), ylabel=named.get(figure, f"⟨{_text(figure)}⟩"))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.grid(alpha=0.25)
    return ax


def save_scan(results: Results, path: Path) -> None:
    """A panel for the fidelity and for each watched observable, or else one for the purity."""
    shown = _figures(results.groups)[:-1] or ["purity"]
    page = new_figure(1.2 + 2.4 * len(shown), 6.4)
    for name, (ax,) in zip(shown, page.subplots(len(shown), sharex=True, squeeze=False), strict=True):
        plot_scan(results, name, ax).label_outer()
    shots = sorted({group.shots for group in results.groups})
    count = f"{shots[0]} to {shots[-1]}" if len(shots) > 1 else shots[0]
    page.axes[0].set_title(
        f"Shots in each mean: {count}. Bars are one standard error.", fontsize="small", loc="left"
    )
    save_figure(page, path)
