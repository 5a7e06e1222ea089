"""The fitted settings of a run against time, one lane each, as both live views draw them."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from streamqt.formatting import with_error
from streamqt.labels import printable
from streamqt.views.live.history import RECENT_SHOTS, Curve, Fields, number

ATOM_NUMBER = "atom number"


class Setting(NamedTuple):
    """One setting in one shot. state: fitted, pinned, or failed (the shot misfits, or had no fit)."""

    time: float
    shot: object
    value: float
    stderr: float
    state: str

    @property
    def text(self) -> str:
        if self.state == "failed":
            return f"{self.value:.6g}, misfit" if math.isfinite(self.value) else "not fitted"
        if self.state == "pinned":
            return f"{self.value:.6g}, pinned"
        return with_error(self.value, self.stderr, "±")


class SettingLane(NamedTuple):
    """`low` and `high` end the scale. Failed shots have no say in it, or one would flatten all the rest."""

    name: str
    readings: list[Setting]
    low: float
    high: float

    def height(self, value: float) -> float:
        """From 0 to 1. What lies off the scale is put at its end, and what has no value in its middle."""
        share = (value - self.low) / (self.high - self.low) if self.high > self.low else math.nan
        return 0.5 if math.isnan(share) else min(max(share, 0.0), 1.0)


def fitted_settings(final: Fields) -> dict[str, Fields]:
    """{name: {value, stderr}} of a final estimate, with the gain under its everyday name."""
    found = dict(final.get("parameters") or {})
    if "gain" in final:
        found["gain"] = {"value": final["gain"], "stderr": final.get("gain_stderr")}
    return found


def lanes(finals: Iterable[Fields]) -> list[SettingLane]:
    """A lane for each setting of each plan, with a reading for every one of that plan's final estimates."""
    finals = sorted(finals, key=lambda final: number(final, "number"))
    tables = [(final, fitted_settings(final)) for final in finals]
    keys = dict.fromkeys((final.get("plan", ""), name) for final, table in tables for name in table)
    made = []
    for plan, name in sorted(keys, key=lambda key: key[0]):
        readings = []
        for final, table in (pair for pair in tables if pair[0].get("plan", "") == plan):
            value, stderr = number(table.get(name), "value"), number(table.get(name), "stderr")
            state = "pinned" if name in final.get("pinned", ()) else "fitted"
            if final.get("misfit") or not math.isfinite(value):
                state = "failed"
            readings.append(Setting(number(final, "time"), final.get("shot"), value, stderr, state))
        # Measured records may all misfit a little, and their drift is still worth seeing.
        scaled = [each for each in readings if each.state != "failed"] or readings
        ends = [
            each.value + side * (each.stderr if each.state == "fitted" and each.stderr < math.inf else 0)
            for each in scaled
            for side in (-1, 1)
            if math.isfinite(each.value)
        ] or [math.nan]
        title = f"{plan}: " * bool(plan) + (ATOM_NUMBER if name == "gain" else name)
        made.append(SettingLane(printable(title, 60), readings, min(ends), max(ends)))
    return made


class SettingHistory:
    """The settings of the last shots, and of an even selection from the whole run."""

    def __init__(self) -> None:
        self.recent: deque[Fields] = deque(maxlen=RECENT_SHOTS)
        self.whole = Curve()

    def add(self, final: Fields) -> None:
        count = number(final, "number")
        if (self.recent or fitted_settings(final)) and all(
            count != seen.get("number") for seen in self.recent
        ):
            self.whole.add(final)
            self.recent.append(self.whole.entries[-1])
