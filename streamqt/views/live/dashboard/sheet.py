"""What the page is told to draw: plain data for its named Bokeh models and its elements."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any


def _entry(value: Any) -> str | float | None:
    """A number cut to six significant digits or to its whole part, and null for what JSON cannot hold."""
    if isinstance(value, str):
        return value
    if not math.isfinite(value):
        return None
    return float(f"{value:.6g}" if abs(value) < 1e5 else value)


def round_up(value: float) -> float:
    """The next round number, so that an axis does not twitch with every shot."""
    if not 0 < value < math.inf:
        return 1.0
    decade = 10.0 ** math.floor(math.log10(value))
    return next(step * decade for step in (1, 1.5, 2, 3, 4, 5, 7, 10, 15) if step * decade >= value)


class Sheet:
    """`plots`: model name → attributes. `texts` and `tables`: element id → text, and rows of text."""

    def __init__(self) -> None:
        self.plots: dict[str, dict[str, Any]] = {}
        self.texts: dict[str, str] = {}
        self.tables: dict[str, list[list[str]]] = {}

    def data(self, name: str, **columns: Iterable[Any]) -> None:
        self.plots[name] = {"data": {key: list(map(_entry, values)) for key, values in columns.items()}}

    def range(self, name: str, start: float, end: float) -> None:
        self.plots[name] = {"start": float(start), "end": float(end)}

    def ticks(self, name: str, labels: Mapping[float, str]) -> None:
        self.data(f"{name}_labels", at=labels, label=labels.values())
        self.plots[f"{name}_ticks"] = {"ticks": self.plots[f"{name}_labels"]["data"]["at"]}
