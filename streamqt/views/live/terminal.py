"""The terminal monitor: a live panel on a terminal, plain lines in a pipe or log."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Self

from rich import box
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.panel import Panel
from rich.text import Text

from streamqt.formatting import with_prefix
from streamqt.labels import printable
from streamqt.views.live import readings
from streamqt.views.live.history import Fields, Point, Shot, number
from streamqt.views.live.run import Link, RunState

_FRAME_S = 0.1
_LINE_S = 0.5
_WIDEST = 100
_BLOCKS, _ASCII_BLOCKS = " ▁▂▃▄▅▆▇█", " ..::++##"
_TO_ASCII = str.maketrans(
    {"±": "+/-", "–": "-", "·": "|", "χ": "chi", "²": "2", "σ": "sigma", "×": "x", "⟩": ">", "µ": "u"}
)
# Cyan against yellow and red survives colour blindness and the 16 colours of an old console.
_LINK_STYLES = {"live": "bold cyan", "stale": "bold black on yellow", "gone": "bold white on red"}
_ALARM = "bold white on red"
_VERDICT_STYLES = {"pass": "bold black on cyan", "precise": "bold black on cyan", "fail": _ALARM}


def sparkline(heights: Sequence[float], rows: int = 1, blocks: str = _BLOCKS) -> list[str]:
    """Bars of height 0 to 1, `rows` lines tall, top line first. NaN leaves a gap."""
    steps = [0 if math.isnan(h) else max(1, round(min(max(h, 0), 1) * 8 * rows)) for h in heights]
    return ["".join(blocks[min(max(s - 8 * row, 0), 8)] for s in steps) for row in reversed(range(rows))]


def _nines(score: float) -> float:
    """A scale on which 0.9, 0.99 and 0.999 lie at a third, two thirds and the top."""
    return score if math.isnan(score) else -math.log10(max(1 - score, 1e-3)) / 3


def _columns(points: Sequence[Point], length: float, width: int) -> list[Point | None]:
    """For each column, the last estimate made by then."""
    columns: list[Point | None] = [None] * width
    starts = [min(width - 1, int(width * point.x / length)) if point.x >= 0 else 0 for point in points]
    for point, start in zip(points, starts, strict=True):
        columns[start : starts[-1] + 1] = [point] * (starts[-1] + 1 - start)
    return columns[:width]


class Monitor:
    """Shows a service's messages. Call `feed` with each one, and `refresh` at least twice a second.

    Used as a context manager; the last frame stays on the screen.
    """

    def __init__(
        self,
        endpoint: str = "",
        *,
        stale_after_s: float | None = None,
        console: Console | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.run = RunState(endpoint, stale_after_s)
        self._console = console = console or Console()
        self._clock = clock
        self._live = None
        if console.is_terminal and not console.is_dumb_terminal and console.file.isatty():
            self._live = Live(console=console, auto_refresh=False, vertical_overflow="crop")
        # The fonts of legacy Windows consoles lack the eighth blocks, whatever the encoding says.
        self._ascii = not self._live or console.legacy_windows or not console.encoding.startswith("utf")
        self._drawn_at = -math.inf
        self._announced = "live"
        self._early: deque[Fields] = deque(maxlen=1024)
        self._started = clock()

    def __enter__(self) -> Self:
        if self._live:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.update(self.frame())
            self._live.stop()

    def feed(self, topic: str, fields: Fields) -> None:
        now = self._clock()
        self.run.feed(topic, fields, now)
        if self._live:
            return
        if topic == "physical" and not self.run.status:
            self._early.append(fields)
            return
        while self._early and self.run.status:
            self._announce(self.run.link(now))
            self._print(self._line(self._early.popleft()))
        if topic == "event":
            self._print(f"{printable(fields.get('kind'), 24)}: {printable(fields.get('message'))}")
        elif topic == "physical" and (fields.get("final") or now - self._drawn_at >= _LINE_S):
            self._drawn_at = now
            self._announce(self.run.link(now))
            self._print(self._line(fields))

    def refresh(self) -> None:
        now = self._clock()
        if not self._live:
            # A running service answers at once; only a real wait deserves a line.
            if now - self._started > 1:
                self._announce(self.run.link(now))
        elif now - self._drawn_at >= _FRAME_S:
            self._live.update(self.frame(), refresh=True)
            self._drawn_at = self._clock()

    def _print(self, line: str) -> None:
        print(line.translate(_TO_ASCII), file=self._console.file, flush=True)

    def _announce(self, link: Link) -> None:
        if link.state != self._announced:
            self._announced = link.state
            self._print(f"{link.title}. {link.detail if link.state != 'live' else ''}".strip())

    def _line(self, estimate: Fields) -> str:
        shot = Shot()
        shot.physical.add(estimate)
        line = readings.headline(shot, self.run.status)
        parts = [readings.shot_text(estimate), f"{line.name.lower()} {line.value} (positive)"]
        if "fidelity_stderr" not in estimate:
            parts.append(f"expected error {line.second}")
        elif line.interval:
            parts.append(f"linear {line.second}, {readings.percent(estimate)} {line.interval}")
        parts += [f"rank {readings.rank_text(estimate)}", f"χ²/dof {readings.chi2_text(shot)}"]
        if (rate := self.run.rates()[0]) > 0:
            parts.append(with_prefix(rate, "S/s"))
        warning = line.warning if line.trust != "partial" or estimate.get("final") else ""
        parts += [line.verdict_text.replace("\n", " "), warning, "replayed" if estimate.get("replay") else ""]
        return " · ".join(filter(None, parts))

    def _text(self, *parts: str | tuple[str, str]) -> Text:
        text = Text(no_wrap=True, overflow="crop" if self._ascii else "ellipsis")
        for part in parts:
            words, style = (part, "") if isinstance(part, str) else part
            text.append(words.translate(_TO_ASCII) if self._ascii else words, style)
        return text

    def _bars(self, points: Sequence[Point | None], heights: list[float], rows: int, dim: bool) -> list[Text]:
        lines, flags = [], [point is not None and point.flagged for point in points]
        for row in sparkline(heights, rows, _ASCII_BLOCKS if self._ascii else _BLOCKS):
            line = self._text()
            for flagged, cells in groupby(zip(flags, row, strict=True), key=lambda cell: cell[0]):
                blocks = "".join("x" if flagged and block != " " else block for _, block in cells)
                line.append(blocks, "dim" if dim else "red" if flagged else "cyan")
            lines.append(line)
        return lines

    def _charts(self, shot: Shot, width: int, dim: bool) -> list[Text]:
        targeted, points = self.run.targeted, shot.physical.points
        length = max(1.0, number(self.run.plan, "samples"), *(point.x for point in points))
        columns = _columns(points, length, width)
        heights = [_nines(point.score(targeted)) if point else math.nan for point in columns]
        ticks = (
            ("0.999", "", "0.99", "", "0.9", "") if self._console.height >= 24 else ("0.999", "0.99", "0.9")
        )
        # Each tick names the top edge of its row.
        lines = [
            self._text((f"{tick:>9} ", "dim")) + bars
            for tick, bars in zip(ticks, self._bars(columns, heights, len(ticks), dim), strict=True)
        ]
        rate = number(self.run.plan, "sample_rate_hz")
        end = with_prefix(length / rate, "s") if rate > 0 else f"{length:,.0f} samples"
        lines.append(self._text((f"{'in shot':<10}0{end:>{width - 1}}", "dim")))
        recent = list(self.run.history.recent)[-max(1, width - 18) :]
        if len(recent) > 1:
            scores = [point.score(targeted) for point in recent]
            low, high = min(scores), max(scores)
            bars = self._bars(recent, [(s - low) / (high - low or 1) for s in scores], 1, dim)[0]
            span = self._text((f" {low:.4f} to {high:.4f}", "dim"))
            lines.append(self._text((f"{'by shot':<10}", "dim")) + bars + span)
        return lines

    def frame(self) -> RenderableType:
        """The live panel as it stands."""
        now = self._clock()
        link, shot, status = self.run.link(now), self.run.shot(now), self.run.status
        width = min(self._console.width, _WIDEST)
        live = link.state == "live"
        lines = [self._text((f" {link.title} ", _LINK_STYLES.get(link.state, "reverse")), f" {link.detail}")]
        if shot:
            line, estimate = readings.headline(shot, status, live), shot.estimate
            good = live and line.trust == "good"
            verdict = line.verdict_text.replace("\n", ": " if not live else " ")
            lines[0].append_text(self._text(readings.shot_text(estimate) if live and not link.detail else ""))
            lines += [
                self._text(
                    (f" {line.warning} ", _ALARM) if line.trust == "bad" else (line.warning, "yellow")
                ),
                self._text(
                    f"{line.name:<10}",
                    (f"{line.value:<8}", "bold cyan" if good else "dim"),
                    (f"{line.note}  ", "dim"),
                    (f" {verdict} " if verdict else "", _VERDICT_STYLES.get(line.verdict, "")),
                ),
                self._text(
                    " " * 10,
                    (f"{line.second:<7} {line.interval}".rstrip(), "yellow" if good else "dim"),
                    (f"  {line.second_note.replace(' estimate,', ',').replace('with its ', '')}", "dim"),
                ),
                *self._charts(shot, max(10, width - 14), not live),
                self._text(
                    ("rank ", "dim"),
                    readings.rank_text(estimate),
                    ("   expected error ", "dim"),
                    readings.error_text(estimate),
                ),
            ]
            rows = readings.observable_rows(estimate, self.run.plan)[: max(4, self._console.height - 20)]
            for index, (name, *values) in enumerate(rows):
                columns = "".join(f"{value:>20} " for value in values)
                lines.append(self._text(f"{name:<9} ", (columns, "" if good and index else "dim")))
        if status:
            tiles = readings.health(self.run, shot, link.state == "gone")
            for row in (tiles[:4], tiles[4:]):
                cells = [((f"{t.name} ", "dim"), (t.value, _ALARM if t.alarm else ""), "   ") for t in row]
                lines.append(self._text(*(part for cell in cells for part in cell)))
        for clock, kind, message in readings.event_rows(self.run)[:3]:
            lines.append(self._text((f"{clock} ", "dim"), (f"{kind} ", "bold"), message))
        title = self._text(("streamqt", "bold"), f"  {readings.settings_text(status)}".rstrip())
        frame = box.ASCII if self._ascii else box.ROUNDED
        return Panel(Group(*lines), frame, title=title, title_align="left", width=width)
