"""How fast shots come. Counting them in a fixed window is off by one shot, so this times the shots."""

from __future__ import annotations

import math
import statistics
from collections import deque
from itertools import pairwise
from typing import NamedTuple

from streamqt.views.live.history import Fields, number

_SPACING_S = 0.5
_WINDOW_S = 10.0
_FEWEST_MARKS = 4
_COUNTED_S = 3.0


class _Mark(NamedTuple):
    time: float
    number: float
    samples: float


class Pace:
    """All times are the service's own, so a view that lags does not change the rates."""

    def __init__(self) -> None:
        self._marks: deque[_Mark] = deque(maxlen=32)
        self._statuses: deque[Fields] = deque(maxlen=16)

    def add_status(self, status: Fields) -> None:
        self._statuses.append(status)

    def add_final(self, final: Fields) -> None:
        mark = _Mark(*(number(final, key) for key in ("time", "number", "position")))
        last = self._marks[-1] if self._marks else _Mark(-math.inf, -1, 0)
        if mark.time >= last.time + _SPACING_S and mark.number > last.number:
            self._marks.append(mark)

    @property
    def cycle_s(self) -> float:
        """The usual time from one shot to the next, or half a second if they are faster; 0 if unknown."""
        gaps = [later.time - earlier.time for earlier, later in pairwise(list(self._marks)[-6:])]
        return statistics.median_low(gaps) if len(gaps) > 1 else 0.0

    def _steady(self, now: float) -> list[_Mark]:
        """The latest marks, back to the last pause. There are none if the run is pausing now."""
        marks: list[_Mark] = []
        pause_s = 2 * self.cycle_s + 1 if self.cycle_s else math.inf
        for mark in reversed(self._marks):
            if (marks[0].time if marks else now) - mark.time > pause_s:
                break
            if len(marks) >= _FEWEST_MARKS and marks[-1].time - mark.time > _WINDOW_S:
                break
            marks.insert(0, mark)
        return marks

    def rates(self) -> tuple[float, float]:
        """Samples and shots per second, pauses between shots included. NaN where that is not known yet."""
        if not self._statuses:
            return math.nan, math.nan
        last = self._statuses[-1]
        marks = self._steady(number(last, "time"))
        samples, shots = number(last, "sample_rate"), math.nan
        first = next((each for each in self._statuses if _rise(each, last, "uptime_s") <= _COUNTED_S), last)
        if (span := _rise(first, last, "uptime_s")) > _SPACING_S / 2:
            samples, finished = _rise(first, last, "received") / span, _rise(first, last, "shots")
            # One shot alone has no rate.
            shots = math.nan if finished == 1 or marks else finished / span
        if len(marks) > 1:
            shots = (marks[-1].number - marks[0].number) / (marks[-1].time - marks[0].time)
            if lengths := [mark.samples for mark in marks[1:] if mark.samples > 0]:
                samples = shots * statistics.fmean(lengths)
        return samples, shots


def _rise(earlier: Fields, later: Fields, key: str) -> float:
    return number(later, key) - number(earlier, key)
