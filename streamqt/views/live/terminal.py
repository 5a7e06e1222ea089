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
from streamqt.formatting import with_error, with_prefix
from streamqt.labels import printable
from streamqt.views.live import readings
from streamqt.views.live.charts import Charts, Parts
from streamqt.views.live.drift import lanes
from streamqt.views.live.headline import Headline, gate_headline, headline, running_text
from streamqt.views.live.history import Curve, Fields, ShotEstimates, number
from streamqt.views.live.run import Link, RunState
from streamqt.views.live.scan import Bar, error_terms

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
        "≥": ">=",
    }
)
# Cyan against yellow and red survives colour blindness and the 16 colours of an old console.
_LINK_STYLES = {"live": "bold cyan", "stale": "bold black on yellow", "gone": "bold white on red"}
_ALARM = "bold white on red"
_VERDICT_STYLES = {"pass": "bold black on cyan", "precise": "bold black on cyan", "fail": _ALARM}


class Monitor:
    """Shows a service's messages. Call `feed` with each one, and `refresh` at least twice a second.

    Used as a context manager; the last frame stays on the screen.

    tag, observable: what a scan is drawn against, and of. By default, the fidelity against a tag that varies.
    """

    def __init__(
        self,
        endpoint: str = "",
        *,
        stale_after_s: float | None = None,
        tag: str | None = None,
        observable: str | None = None,
        console: Console | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.run = RunState(endpoint, stale_after_s)
        self._console = console = console or Console()
        self._clock, self._tag, self._observable = clock, tag, observable
        self._live = None
        if console.is_terminal and not console.is_dumb_terminal and console.file.isatty():
            self._live = Live(console=console, auto_refresh=False, vertical_overflow="crop")
        # The fonts of legacy Windows consoles lack the eighth blocks, whatever the encoding says.
        self._ascii = not self._live or console.legacy_windows or not console.encoding.startswith("utf")
        self._drawn_at = -math.inf
        self._announced = "Live"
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
            self._print(self._convergence_line(fields))
        elif topic == "process":
            line = gate_headline(fields)
            self._print(readings.joined([line.about, *self._stated(line), *line.details, line.warning]))
        elif topic == "event":
            self._print(f"{printable(fields.get('kind'), 24)}: {self.run.event_text(fields)}")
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
        # Tags and names may hold any character, and a log's encoding may not.
        line = line.translate(_TO_ASCII).encode("ascii", "backslashreplace").decode()
        print(line, file=self._console.file, flush=True)

    def _announce(self, link: Link) -> None:
        if link.title != self._announced:
            self._announced = link.title
            self._print(f"{link.title}. {link.detail if link.state != 'live' else ''}".strip())

    @staticmethod
    def _stated(line: Headline) -> list[str]:
        physical = line.physical and f"physical {line.physical}, biased"
        return [
            f"{line.name.lower()} {line.value}{' (physical, biased)' * line.biased}",
            physical,
            line.bounds,
        ]

    def _line(self, estimate: Fields) -> str:
        shot = self.run.estimates_of(estimate)
        line, rate = headline(self.run, estimate), self.run.pace.rates()[0]
        watched = (estimate.get("observables") or {}).get(self._observable)
        parts = [
            readings.shot_text(self.run, estimate, self._tag),
            *self._stated(line),
            watched
            and f"{self._observable} {with_error(number(watched, 'value'), number(watched, 'stderr'))}",
            readings.directions(estimate),
            " ".join(readings.chi2_tile(shot)[:2]),
            estimate.get("method") != DEFAULT_METHOD and printable(estimate.get("method"), 24),
            rate > 0 and with_prefix(rate, "S/s"),
            *(f"{lane.name} {lane.readings[0].text}" for lane in lanes([estimate])),
            line.verdict_text.replace("\n", " "),
            line.warning,
            self.run.backlog,
            estimate.get("replay") and "replayed",
        ]
        return readings.joined(parts)

    def _convergence_line(self, message: Fields) -> str:
        targeted = self.run.targeted(self.run.estimates_of(message).estimate)
        points = Curve.of_convergence(message).points(targeted)
        shown = [
            points[index] for index in sorted({(len(points) - 1) // share for share in (16, 8, 4, 2, 1)})
        ]
        steps = ", ".join(f"{readings.figure(each.physical)} at {each.x:,.0f}" for each in shown)
        name, flag = "fidelity" if targeted else "purity", any(point.flagged for point in shown)
        return readings.joined(
            [
                f"{readings.shot_name(message)}, convergence",
                f"physical {name} {steps} samples",
                flag and "untrusted",
            ]
        )

    def _text(self, *parts: str | tuple[str, str]) -> Text:
        text = Text(no_wrap=True, overflow="crop" if self._ascii else "ellipsis")
        for part in parts:
            words, style = (part, "") if isinstance(part, str) else part
            text.append(words.translate(_TO_ASCII) if self._ascii else words, style)
        return text

    def _result(self, line: Headline, live: bool) -> list[Parts]:
        good, indent = live and line.trust == "good", " " * 10
        verdict = line.verdict_text.replace("\n", " " if live else ": ")
        notes: list[Parts] = [[indent, (text, "dim")] for text in (line.note, *line.seconds, *line.details)]
        return [
            [(f" {line.warning} ", _ALARM) if line.trust == "bad" else (line.warning, "yellow")],
            [
                f"{line.name:<9} ",
                (f"{line.value}  ", "bold yellow" if good else "dim"),
                (f" {verdict} " if verdict else "", _VERDICT_STYLES.get(line.verdict, "")),
            ],
            *notes,
        ]

    def _figures(self, estimate: Fields) -> Parts:
        error = readings.error_text(number(estimate, "expected_error"))
        parts: Parts = [readings.directions(estimate), ("  expected error of ρ ", "dim"), error]
        if self.run.targeted(estimate) and math.isfinite(number(estimate, "purity_stderr")):
            parts += [("  purity ", "dim"), readings.purity_text(estimate)]
        return parts

    def _observables(self, estimate: Fields, live: bool) -> list[Parts]:
        style = "" if live and headline(self.run, estimate).trust == "good" else "dim"
        rows = readings.observable_rows(estimate, self.run.plan(estimate))
        names = max([9, *(len(row[0]) for row in rows)])
        return [
            [f"{name:<{names}} ", ("".join(f"{value:>20} " for value in values), style if index else "dim")]
            for index, (name, *values) in enumerate(rows)
        ]

    def _body(self, shot: ShotEstimates, result: Fields, live: bool, width: int, room: int) -> list[Parts]:
        """Charts and lists, in `room` lines if they fit: of the gate, else of the scan, else of the shot."""
        run, charts = self.run, Charts(self.run, max(10, width), self._ascii, not live)
        if run.gate:
            bars = [Bar.of(point) for point in run.gate_curve.points(True) if math.isfinite(point.linear)]
            terms = error_terms(run.gate, max(1, room // 2 - 1))
            below = (
                charts.error_bars("coherent error, the clearest terms in rad", terms, room) if terms else []
            )
            return charts.error_bars("process fidelity against shots", bars, room - len(below)) + below
        scan = run.scan.view(run.status, self._tag, self._observable)
        if scan.bars:
            # The terminal has a row for each value, so of repeats it shows the last.
            bars = list({bar.label: bar for bar in scan.bars}.values())
            return charts.error_bars(f"{scan.title}, {scan.note}", bars, room)
        below = [*charts.by_shot(run.targeted(result)), self._figures(shot.estimate)]
        if scan.note:
            below.append([(scan.note, "yellow")])
        settings, observables = charts.settings(), self._observables(shot.estimate, live)
        # What is left beside a short chart goes to the lists first.
        room -= len(below) + 4
        observables = _cut(observables, max(room - len(settings), min(3, room // 3)))
        settings = _cut(settings, room - len(observables))
        chart = charts.within_shot(shot, tall=room - len(settings) - len(observables) >= 3)
        return chart + below + settings + observables

    def frame(self) -> RenderableType:
        """The live panel as it stands."""
        run, now = self.run, self._clock()
        link, shot, result, status = run.link(now), run.shot(now), run.result(now), run.status
        width, live = min(self._console.width, _WIDEST), link.state == "live"
        estimate = result.estimate if result else {}
        line = gate_headline(run.gate) if run.gate else headline(run, estimate, live, self._tag)
        state = (f" {link.title} ", _LINK_STYLES.get(link.state, "reverse"))
        lines: list[Parts] = [[state, f" {readings.joined([link.detail, live and line.about])}"]]
        tiles = readings.health(run, result, link.state in ("gone", "starting")) if status else []
        health: list[Parts] = [
            [
                part
                for t in row
                for part in ((f"{t.name} ", "dim"), (t.value, _ALARM if t.alarm else ""), "   ")
            ]
            for row in (tiles[:4], tiles[4:])
            if row
        ]
        news: list[Parts] = [[(text, "yellow")] for text in line.doubts[:2]]
        news += [
            [(f"{at} ", "dim"), (f"{kind} ", "bold"), text]
            for at, kind, text in readings.event_rows(run, {} if run.gate else estimate)
        ]
        if shot:
            lines += self._result(line, live)
            if running := running_text(run, shot, result):
                lines.append([running])
            # The frame takes two lines, and news at least one.
            lines += self._body(
                shot, estimate, live, width - 4, self._console.height - 3 - len(lines) - len(health)
            )
        lines += health
        lines += news[: min(3, max(1, self._console.height - 2 - len(lines)))]
        title = self._text(("streamqt", "bold"), f"  {readings.settings_text(run, estimate)}".rstrip())
        frame = box.ASCII if self._ascii else box.ROUNDED
        body = Group(*(self._text(*parts) for parts in lines))
        return Panel(body, frame, title=title, title_align="left", width=width)


def _cut(lines: list[Parts], room: int) -> list[Parts]:
    if len(lines) <= max(room, 1):
        return lines
    kept = max(room, 1) - 1
    return [*lines[:kept], [(f"{len(lines) - kept} more lines need a taller window", "dim")]]
