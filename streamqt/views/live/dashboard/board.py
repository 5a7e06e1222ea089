"""The state that the subscriber's thread writes and the web server's threads read."""

from __future__ import annotations

import threading
import time
import uuid
from collections.abc import Callable, Mapping
from typing import Any

from streamqt.views.live import readings
from streamqt.views.live.dashboard.panels import PARTS, Panels
from streamqt.views.live.history import Fields
from streamqt.views.live.run import RunState


class Board:
    """Takes a service's messages, and gives the page everything that it shows as one JSON-able document."""

    def __init__(
        self,
        endpoint: str = "",
        *,
        stale_after_s: float | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.run = RunState(endpoint, stale_after_s)
        self._clock = clock
        self._lock = threading.Lock()
        self._instance = uuid.uuid4().hex[:8]

    def feed(self, topic: str, fields: Fields) -> None:
        with self._lock:
            self.run.feed(topic, fields, self._clock())

    def state(self, query: Mapping[str, str]) -> dict[str, Any]:
        """The page's content. The plots are left out if `query["revision"]` says that the page has them."""
        part = query["part"] if query.get("part") in PARTS else "abs"
        whole_run = query.get("span") == "all"
        close = query.get("zoom") == "end"
        with self._lock:
            run, now = self.run, self._clock()
            link, shot = run.link(now), run.shot(now)
            estimate = shot.estimate if shot else {}
            live = link.state == "live"
            line = readings.headline(shot, run.status, live)
            observables = readings.observable_rows(estimate, run.plan)
            unwatched = "" if observables else "None is watched.\nName some with serve --watch."
            texts = {
                "link-title": link.title,
                "link-detail": link.detail,
                "settings": readings.settings_text(run.status),
                "shot-name": readings.shot_text(estimate),
                "headline-name": line.name,
                "headline": line.value,
                "headline-note": line.note,
                "second": line.second,
                "interval": line.interval,
                "second-note": line.second_note,
                "bounds": line.bounds,
                "doubts": "\n".join(readings.doubts(shot)),
                "verdict": line.verdict_text,
                "warning": line.warning,
                "rank": readings.rank_text(estimate),
                "error": readings.error_text(estimate),
                "observables-empty": "" if shot else "No estimate yet",
                "unwatched": unwatched,
            }
            revision = f"{self._instance}-{run.revision}-{id(shot)}-{part}-{whole_run}-{close}"
            plots, tables = {}, {}
            if revision != query.get("revision"):
                panels = Panels(run, shot, part, whole_run, close)
                plots, tables, texts = panels.plots, panels.tables, texts | panels.texts
            summary = line.value if line.trust == "good" else line.warning.partition(":")[0] or line.value
            return {
                "revision": revision,
                "title": f"{summary if live else link.title} · streamqt",
                "flags": {
                    "link": link.state,
                    "trust": line.trust,
                    "verdict": line.verdict,
                    "figure": line.name,
                    "settings": "fitted" if run.drift.recent or run.status.get("tracked") else "",
                },
                "texts": texts,
                "tables": {
                    **tables,
                    "observables": observables,
                    "spectrum": readings.spectrum_rows(shot),
                    "events": readings.event_rows(run),
                },
                "health": readings.health(run, shot, link.state in ("gone", "starting")),
                "plots": plots,
            }
