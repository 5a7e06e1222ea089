"""The terminal's charts, as lines of styled text."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby

from streamqt.formatting import with_error, with_prefix
from streamqt.labels import printable
from streamqt.views.live import readings
from streamqt.views.live.drift import lanes
from streamqt.views.live.history import Plotted, ShotEstimates, number
from streamqt.views.live.run import RunState
from streamqt.views.live.scan import Bar, span_of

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


def _columns(points: Sequence[Plotted], length: float, width: int) -> list[Plotted | None]:
    """For each column, the last estimate made by then."""
    columns: list[Plotted | None] = [None] * width
    starts = [min(width - 1, int(width * point.x / length)) if point.x >= 0 else 0 for point in points]
    for point, start in zip(points, starts, strict=True):
        columns[start : starts[-1] + 1] = [point] * (starts[-1] + 1 - start)
    return columns[:width]


class Charts:
    """Charts of a run, `width` characters wide. `dim` greys them, for results that are old."""

    def __init__(self, run: RunState, width: int, ascii_only: bool, dim: bool) -> None:
        self._run, self._width, self._dim = run, width, dim
        self._blocks = _ASCII_BLOCKS if ascii_only else _BLOCKS
        self._sign = "+/-" if ascii_only else "±"

    def _bars(self, heights: Sequence[float], states: Sequence[str], rows: int = 1) -> list[Parts]:
        lines: list[Parts] = []
        for row in sparkline(heights, rows, self._blocks):
            lines.append([])
            for state, cells in groupby(zip(states, row, strict=True), key=lambda cell: cell[0]):
                mark, style = _MARKS.get(state, ("", "cyan"))
                blocks = "".join(mark if mark and block != " " else block for _, block in cells)
                lines[-1].append((blocks, "dim" if self._dim else style))
        return lines

    def within_shot(self, shot: ShotEstimates, tall: bool) -> list[Parts]:
        trace, width = self._run.trace(shot), max(10, self._width - _MARGIN)
        plan = self._run.plan(trace.about)
        length = max(1.0, number(plan, "samples"), *(point.x for point in trace.physical))
        columns = _columns(trace.physical, length, width)
        heights = [_nines(point.physical) if point else math.nan for point in columns]
        states = ["failed" if point and point.flagged else "" for point in columns]
        # Each tick names the top edge of its row.
        ticks = ("0.999", "", "0.99", "", "0.9", "") if tall else ("0.999", "0.99", "0.9")
        rows = zip(ticks, self._bars(heights, states, len(ticks)), strict=True)
        rate = readings.sample_rate_hz(plan)
        end = with_prefix(length / rate, "s") if rate > 0 else f"{length:,.0f} samples"
        name = f"{'convergence of ' * trace.afterwards}{readings.shot_name(trace.about)}"
        axis = f"{'physical':<{_MARGIN}}0{name:^{max(0, width - 1 - len(end))}}{end}"
        return [*([(f"{tick:>{_MARGIN - 1}} ", "dim"), *bars] for tick, bars in rows), [(axis, "dim")]]

    def by_shot(self, targeted: bool) -> list[Parts]:
        recent = sorted(self._run.histories[targeted].recent)[-max(1, self._width - _MARGIN - 18) :]
        if len(recent) < 2:
            return []
        figures = [point.best for point in recent]
        trusted = [point.best for point in recent if not point.flagged] or figures
        low, high = min(trusted), max(trusted)
        heights = [(figure - low) / (high - low or 1) for figure in figures]
        bars = self._bars(heights, ["failed" if point.flagged else "" for point in recent])[0]
        ends = f"{readings.figure(low)} to {readings.figure(high)}"
        return [[(f"{'by shot':<{_MARGIN}}", "dim"), *bars, (f" {ends}", "dim")]]

    def error_bars(self, title: str, bars: Sequence[Bar], room: int) -> list[Parts]:
        """A heading, and a row for each bar on one scale. Where not all fit, an even selection."""
        count = max(1, min(len(bars), room - 1))
        shown = (
            [bars[round(index * (len(bars) - 1) / max(count - 1, 1))] for index in range(count)]
            if bars
            else []
        )
        texts = [with_error(bar.value, bar.stderr, self._sign) for bar in shown]
        names = min(self._width // 4, max((len(bar.label) for bar in shown), default=0))
        values, (low, high) = max(map(len, texts), default=0), span_of(shown)
        width = max(5, self._width - names - values - 4)
        lines: list[Parts] = [[(title + f" ({count} of {len(bars)} fit here)" * (count < len(bars)), "dim")]]
        for bar, text in zip(shown, texts, strict=True):
            drawn = ""
            if bar.measured:
                shares = [(bar.value + side * bar.stderr - low) / (high - low) for side in (-1, 0, 1)]
                left, centre, right = (round(min(max(share, 0), 1) * (width - 1)) for share in shares)
                drawn = " " * left + "-" * (centre - left) + "ox"[bar.flagged] + "-" * (right - centre)
            style = "dim" if self._dim else "red" if bar.flagged else "yellow"
            lines.append(
                [f"{printable(bar.label, max(names, 4)):>{names}}  {text:>{values}}  ", (drawn, style)]
            )
        return lines

    def settings(self) -> list[Parts]:
        """A heading, and for each fitted setting its last value and a column for each recent shot."""
        if not (found := lanes(self._run.drift.recent)):
            return []
        names = min(22, max(len(lane.name) for lane in found))
        values = max(len(lane.readings[-1].text) for lane in found)
        count = max(5, self._width - names - values - 3)
        shown = lanes(list(self._run.drift.recent)[-count:])
        times = [
            readings.clock_text(end(each.time for lane in shown for each in lane.readings))
            for end in (min, max)
        ]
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
