"""The state that the subscriber's thread writes and the web server's threads read."""

from __future__ import annotations

import threading
import time
import uuid
from collections.abc import Callable, Mapping
from typing import Any

from streamqt.views.live import readings
from streamqt.views.live.dashboard.panels import PARTS, Choices, Panels
from streamqt.views.live.headline import gate_headline, headline, running_text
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

    def _offered(self) -> dict[str, list[str]]:
        """The values that each choice can take now. The first is the default."""
        run = self.run
        tags, gate = run.scan.tags(run.status), bool(run.gate) or run.status.get("gate") is not None
        return {
            "view": ["gate"] * gate + ["scan"] * bool(tags) + ["shots"],
            "tag": tags or [""],
            "quantity": run.scan.quantities(),
            "slot": ["drift"] * bool(run.drift.recent or run.status.get("tracked")) + ["populations"],
            "part": list(PARTS),
            "span": ["recent", "all"],
            "zoom": ["whole", "end"],
        }

    def state(self, query: Mapping[str, str]) -> dict[str, Any]:
        """The page's content. The plots are left out if `query["revision"]` says that the page has them."""
        with self._lock:
            run, now, offered = self.run, self._clock(), self._offered()
            chosen = Choices(
                **{k: query[k] if query.get(k) in ways else ways[0] for k, ways in offered.items()}
            )
            link, shot, result = run.link(now), run.shot(now), run.result(now)
            estimate, drawn = (each.estimate if each else {} for each in (result, shot))
            live, gate = link.state == "live", chosen.view == "gate"
            line = gate_headline(run.gate) if gate else headline(run, estimate, live, chosen.tag)
            observables = readings.observable_rows(drawn, run.plan(drawn))
            texts = {
                "link-title": link.title,
                "link-detail": link.detail,
                "settings": readings.settings_text(run, estimate),
                "shot-name": line.about,
                "headline-name": line.name,
                "headline": line.value,
                "headline-note": line.note,
                "seconds": "\n".join(line.seconds + line.details),
                "running": running_text(run, shot, result),
                "doubts": "\n".join(line.doubts),
                "verdict": line.verdict_text,
                "warning": line.warning,
                "observables-note": readings.joined([drawn and readings.shot_name(drawn), "linear ± 1 s.e."]),
                "observables-empty": "" if shot else "No estimate yet",
                "unwatched": "" if observables else "None is watched.\nName some with serve --watch.",
            }
            revision = f"{self._instance}-{run.revision}-{id(shot)}-{id(result)}-{hash(chosen)}"
            plots, tables = {}, {}
            if revision != query.get("revision"):
                panels = Panels(run, shot, run.targeted(estimate), chosen)
                plots, tables, texts = panels.plots, panels.tables, texts | panels.texts
            summary = line.value if line.trust == "good" else line.warning.partition(":")[0] or line.value
            return {
                "revision": revision,
                "title": f"{summary if live else link.title} · streamqt",
                "flags": {
                    "link": link.state,
                    "trust": line.trust,
                    "drawn": headline(run, drawn).trust,
                    "verdict": line.verdict,
                    "figure": "physical" if line.biased else line.name,
                    "view": chosen.view,
                    "slot": chosen.slot,
                },
                "choices": {name: [getattr(chosen, name), ways] for name, ways in offered.items()},
                "texts": texts,
                "tables": {
                    **tables,
                    "observables": observables,
                    "spectrum": readings.spectrum_rows(shot),
                    "events": readings.event_rows(run, {} if gate else estimate),
                },
                "health": readings.health(run, result, link.state in ("gone", "starting")),
                "plots": plots,
            }
