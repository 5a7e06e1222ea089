"""The terminal's charts, as lines of styled text."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby

from streamqt.formatting import with_prefix
from streamqt.views.live import readings
from streamqt.views.live.drift import lanes
from streamqt.views.live.history import Point, Shot, number
from streamqt.views.live.run import RunState

#: One line: pieces of text, each alone or with its style.
Parts = list[str | tuple[str, str]]

_BLOCKS, _ASCII_BLOCKS = " ▁▂▃▄▅▆▇█", " ..::++##"
_MARKS = {"failed": ("x", "red"), "pinned": ("o", "yellow")}
_MARGIN = 10


def sparkline(heights: Sequence[float], rows: int = 1, blocks: str = _BLOCKS) -> list[str]:
    """Bars of height 0 to 1, `rows` lines tall, top line first. NaN leaves a gap."""
    steps = [0 if math.isnan(h) else max(1, round(min(max(h, 0), 1) * 8 * rows)) for h in heights]
    return ["".join(blocks[min(max(s - 8 * row, 0), 8)] for s in steps) for row in reversed(range(rows))]


def _nines(figure: float) -> float:
    """A scale on which 0.9, 0.99 and 0.999 lie at a third, two thirds and the top."""
    return figure if math.isnan(figure) else -math.log10(max(1 - figure, 1e-3)) / 3


def _columns(points: Sequence[Point], length: float, width: int) -> list[Point | None]:
    """For each column, the last estimate made by then."""
    columns: list[Point | None] = [None] * width
    starts = [min(width - 1, int(width * point.x / length)) if point.x >= 0 else 0 for point in points]
    for point, start in zip(points, starts, strict=True):
        columns[start : starts[-1] + 1] = [point] * (starts[-1] + 1 - start)
    return columns[:width]


class Charts:
    """Charts of a run, `width` characters wide. `dim` greys them, for results that are old."""

    def __init__(self, run: RunState, width: int, ascii_only: bool, dim: bool) -> None:
        self._run, self._width, self._dim = run, width, dim
        self._blocks = _ASCII_BLOCKS if ascii_only else _BLOCKS

    def _bars(self, heights: Sequence[float], states: Sequence[str], rows: int = 1) -> list[Parts]:
        lines: list[Parts] = []
        for row in sparkline(heights, rows, self._blocks):
            lines.append([])
            for state, cells in groupby(zip(states, row, strict=True), key=lambda cell: cell[0]):
                mark, style = _MARKS.get(state, ("", "cyan"))
                blocks = "".join(mark if mark and block != " " else block for _, block in cells)
                lines[-1].append((blocks, "dim" if self._dim else style))
        return lines

    def within_shot(self, shot: Shot, tall: bool) -> list[Parts]:
        course, width = self._run.course(shot), max(10, self._width - _MARGIN)
        length = max(1.0, number(self._run.plan, "samples"), *(point.x for point in course.physical))
        columns = _columns(course.physical, length, width)
        heights = [_nines(point.physical) if point else math.nan for point in columns]
        states = ["failed" if point and point.flagged else "" for point in columns]
        # Each tick names the top edge of its row.
        ticks = ("0.999", "", "0.99", "", "0.9", "") if tall else ("0.999", "0.99", "0.9")
        rows = zip(ticks, self._bars(heights, states, len(ticks)), strict=True)
        rate = readings.sample_rate_hz(self._run.plan)
        end = with_prefix(length / rate, "s") if rate > 0 else f"{length:,.0f} samples"
        name = "" if course.shot is None else f"convergence of shot {course.shot}"
        axis = f"{'in shot':<{_MARGIN}}0{name:^{max(0, width - 1 - len(end))}}{end}"
        return [*([(f"{tick:>{_MARGIN - 1}} ", "dim"), *bars] for tick, bars in rows), [(axis, "dim")]]

    def by_shot(self) -> list[Parts]:
        recent = sorted(self._run.history.recent)[-max(1, self._width - _MARGIN - 18) :]
        if len(recent) < 2:
            return []
        figures = [point.physical for point in recent]
        trusted = [point.physical for point in recent if not point.flagged] or figures
        low, high = min(trusted), max(trusted)
        heights = [(figure - low) / (high - low or 1) for figure in figures]
        bars = self._bars(heights, ["failed" if point.flagged else "" for point in recent])[0]
        return [[(f"{'by shot':<{_MARGIN}}", "dim"), *bars, (f" {low:.4f} to {high:.4f}", "dim")]]

    def settings(self) -> list[Parts]:
        """A heading, and for each fitted setting its last value and a column for each recent shot."""
        if not (found := lanes(self._run.drift.recent)):
            return []
        names = min(22, max(len(lane.name) for lane in found))
        values = max(len(lane.readings[-1].text) for lane in found)
        count = max(5, self._width - names - values - 3)
        shown = lanes(list(self._run.drift.recent)[-count:])
        times = [readings.clock_text(found[0].readings[-count:][end].time) for end in (0, -1)]
        lines: list[Parts] = [
            [(f"fitted settings, {times[0]} to {times[1]} (o pinned, x failed or misfit)", "dim")]
        ]
        for lane in shown:
            # Full blocks would run into the lane above.
            heights = [0.8 * lane.height(each.value) for each in lane.readings]
            last = lane.readings[-1]
            style = "dim" if self._dim else _MARKS.get(last.state, ("", ""))[1]
            bars = self._bars(heights, [each.state for each in lane.readings])[0]
            lines.append([f"{lane.name:<{names}.{names}} ", (f"{last.text:>{values}}  ", style), *bars])
        return lines
