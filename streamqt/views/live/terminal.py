"""The terminal monitor: a live panel on a terminal, plain lines in a pipe or log."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable
from typing import Self

from rich import box
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.panel import Panel
from rich.text import Text

from streamqt.estimation.methods import DEFAULT_METHOD
from streamqt.formatting import with_prefix
from streamqt.labels import printable
from streamqt.views.live import readings
from streamqt.views.live.charts import Charts, Parts
from streamqt.views.live.drift import lanes
from streamqt.views.live.history import Curve, Fields, Shot, number
from streamqt.views.live.run import Link, RunState

_FRAME_S = 0.1
_LINE_S = 0.5
_WIDEST = 100
_TO_ASCII = str.maketrans(
    {
        "±": "+/-",
        "–": "-",
        "·": "|",
        "χ": "chi",
        "²": "2",
        "σ": "sigma",
        "×": "x",
        "⟩": ">",
        "µ": "u",
        "ρ": "rho",
    }
)
# Cyan against yellow and red survives colour blindness and the 16 colours of an old console.
_LINK_STYLES = {"live": "bold cyan", "stale": "bold black on yellow", "gone": "bold white on red"}
_ALARM = "bold white on red"
_VERDICT_STYLES = {"pass": "bold black on cyan", "precise": "bold black on cyan", "fail": _ALARM}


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
        if topic == "convergence" and self.run.status:
            self._print(self._course_line(Curve.of_course(fields), fields.get("shot")))
        elif topic == "event":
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
        parts = [readings.shot_text(estimate), f"{line.name.lower()} {line.value} (physical)"]
        if line.interval and self.run.targeted:
            parts += [f"linear {line.second}, {readings.percent(estimate)} {line.interval}"]
        elif line.interval:
            parts += [f"unbiased {line.second} {line.interval}"]
        parts += [line.bounds, f"rank {readings.rank_text(estimate)}", f"χ²/dof {readings.chi2_text(shot)}"]
        if estimate.get("method") != DEFAULT_METHOD:
            parts.append(printable(estimate.get("method"), 24))
        if (rate := self.run.pace.rates()[0]) > 0:
            parts.append(with_prefix(rate, "S/s"))
        parts += [f"{lane.name} {lane.readings[0].text}" for lane in lanes([estimate])]
        parts += [
            line.verdict_text.replace("\n", " "),
            line.warning,
            "replayed" * bool(estimate.get("replay")),
        ]
        return " · ".join(filter(None, parts))

    def _course_line(self, course: Curve, shot: object) -> str:
        points = course.points(self.run.targeted)
        shown = [
            points[index] for index in sorted({(len(points) - 1) // share for share in (16, 8, 4, 2, 1)})
        ]
        steps = ", ".join(f"{readings.figure(each.physical, '.4f')} at {each.x:,.0f}" for each in shown)
        name = "fidelity" if self.run.targeted else "purity"
        flag = " · untrusted" * any(point.flagged for point in shown)
        return f"shot {printable(shot, 20)}, convergence · {name} {steps} samples{flag}"

    def _text(self, *parts: str | tuple[str, str]) -> Text:
        text = Text(no_wrap=True, overflow="crop" if self._ascii else "ellipsis")
        for part in parts:
            words, style = (part, "") if isinstance(part, str) else part
            text.append(words.translate(_TO_ASCII) if self._ascii else words, style)
        return text

    def _result(self, shot: Shot, live: bool) -> list[Parts]:
        line = readings.headline(shot, self.run.status, live)
        good = live and line.trust == "good"
        verdict = line.verdict_text.replace("\n", " " if live else ": ")
        note = line.second_note.replace(" estimate,", ",").replace("with its ", "")
        second = f"{line.second:<7} {line.interval}".strip()
        lines: list[Parts] = [
            [(f" {line.warning} ", _ALARM) if line.trust == "bad" else (line.warning, "yellow")],
            [
                f"{line.name:<10}",
                (f"{line.value:<8}", "bold cyan" if good else "dim"),
                (f"{line.note}  ", "dim"),
                (f" {verdict} " if verdict else "", _VERDICT_STYLES.get(line.verdict, "")),
            ],
            [" " * 10, (second and f"{second}  ", "yellow" if good else "dim"), (note, "dim")],
        ]
        if line.bounds:
            lines.append([" " * 10, (line.bounds, "" if good else "dim")])
        return lines

    def _figures(self, shot: Shot) -> Parts:
        estimate = shot.estimate
        parts: Parts = [("rank ", "dim"), readings.rank_text(estimate)]
        parts += [("  expected error of ρ ", "dim"), readings.error_text(estimate)]
        if self.run.targeted and math.isfinite(number(estimate, "purity_stderr")):
            parts += [("  unbiased purity ", "dim"), readings.purity_text(estimate)]
        return parts

    def _observables(self, shot: Shot, live: bool) -> list[Parts]:
        style = "" if live and readings.headline(shot, self.run.status).trust == "good" else "dim"
        return [
            [f"{name:<9} ", ("".join(f"{value:>20} " for value in values), style if index else "dim")]
            for index, (name, *values) in enumerate(readings.observable_rows(shot.estimate, self.run.plan))
        ]

    def frame(self) -> RenderableType:
        """The live panel as it stands."""
        now = self._clock()
        link, shot, status = self.run.link(now), self.run.shot(now), self.run.status
        width, live = min(self._console.width, _WIDEST), link.state == "live"
        name = readings.shot_text(shot.estimate) if shot and live and not link.detail else ""
        lines: list[Parts] = [
            [(f" {link.title} ", _LINK_STYLES.get(link.state, "reverse")), f" {link.detail}{name}"]
        ]
        tiles = readings.health(self.run, shot, link.state in ("gone", "starting")) if status else []
        health: list[Parts] = [
            [
                part
                for t in row
                for part in ((f"{t.name} ", "dim"), (t.value, _ALARM if t.alarm else ""), "   ")
            ]
            for row in (tiles[:4], tiles[4:])
            if row
        ]
        news: list[Parts] = [[(text, "yellow")] for text in readings.doubts(shot)[:2]]
        news += [
            [(f"{at} ", "dim"), (f"{kind} ", "bold"), text]
            for at, kind, text in readings.event_rows(self.run)
        ]
        if shot:
            charts = Charts(self.run, max(10, width - 4), self._ascii, not live)
            lines += self._result(shot, live)
            below = [*charts.by_shot(), self._figures(shot)]
            settings, observables = charts.settings(), self._observables(shot, live)
            # What is left beside the frame, a short chart and one line of news goes to the lists first.
            room = self._console.height - 2 - len(lines) - len(below) - len(health) - 4 - 1
            observables = _cut(observables, max(room - len(settings), min(3, room // 3)))
            settings = _cut(settings, room - len(observables))
            lines += charts.within_shot(shot, tall=room - len(settings) - len(observables) >= 3)
            lines += below + settings + observables
        lines += health
        lines += news[: min(3, max(1, self._console.height - 2 - len(lines)))]
        title = self._text(("streamqt", "bold"), f"  {readings.settings_text(status)}".rstrip())
        frame = box.ASCII if self._ascii else box.ROUNDED
        body = Group(*(self._text(*parts) for parts in lines))
        return Panel(body, frame, title=title, title_align="left", width=width)


def _cut(lines: list[Parts], room: int) -> list[Parts]:
    if len(lines) <= max(room, 1):
        return lines
    kept = max(room, 1) - 1
    return [*lines[:kept], [(f"{len(lines) - kept} more lines need a taller window", "dim")]]
