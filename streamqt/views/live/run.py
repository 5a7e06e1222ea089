"""What a subscriber knows of a service. No sockets and no clock: callers pass messages and the time."""

from __future__ import annotations

import math
import statistics
from collections import deque
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from streamqt.formatting import elapsed
from streamqt.labels import printable
from streamqt.views.live.history import Fields, Point, RunHistory, Shot, number

GONE_AFTER_S = 3.0
STALE_AFTER_S = 5.0
_LONGEST_CYCLE_S = 120.0
# A finished shot stays up this long, so that fast shots show their results and not their first samples.
_HOLD_S = 1.0
_RATE_WINDOW_S = 3.0
_KEPT_SHOTS = 128
_KEPT_EVENTS = 20
_OF_TARGET = ("fidelity", "fidelity_linear", "fidelity_stderr", "fidelity_interval", "verdict", "precise")


class Link(NamedTuple):
    """Whether the figures on show are current."""

    state: str  #: connecting, waiting, live, stale or gone
    title: str
    detail: str


@dataclass
class Event:
    kind: str
    message: str
    time: float
    count: int = 1


class RunState:
    """The latest estimates, history and health of one service. It starts afresh when the service does.

    `now` is in seconds on any steady clock. Data is stale after `stale_after_s`; by default after 5 s
    or two and a half of the experiment's recent cycles, whichever is longer.
    """

    def __init__(self, endpoint: str = "", stale_after_s: float | None = None) -> None:
        self.endpoint = endpoint
        self.stale_after_s = stale_after_s
        self.events: deque[Event] = deque(maxlen=_KEPT_EVENTS)
        #: Rises whenever something that is plotted may have changed.
        self.revision = 0
        self._service: Any = None
        self._heard = -math.inf
        self._begin()

    def _begin(self) -> None:
        self.status: Fields = {}
        self._status_at = -math.inf
        self._early: deque[tuple[str, Fields]] = deque(maxlen=4096)
        self._stopping = False
        self._counts: deque[tuple[float, float, float]] = deque(maxlen=64)
        self._forget_estimates()

    def _forget_estimates(self) -> None:
        self.history = RunHistory()
        self.record: Fields | None = None
        self._shots: dict[tuple[Any, Any], Shot] = {}
        self._newest: Shot | None = None
        self._solved: Shot | None = None
        self._finished: Shot | None = None
        self._finished_at = self._data_at = -math.inf
        self._unsolved_since = math.inf
        self._final_times: deque[float] = deque(maxlen=6)
        self.revision += 1

    @property
    def targeted(self) -> bool:
        return self.status.get("target") is not None

    @property
    def plan(self) -> Fields:
        return self.status.get("plan") or {}

    def feed(self, topic: str, fields: Fields, now: float) -> None:
        """Take in one message of the output socket."""
        service = fields.get("service", self._service)
        if service != self._service:
            if self._service is not None:
                self._begin()
                self.events.clear()
                self.note("restart", "The service has restarted.", number(fields, "time"))
            self._service = service
        self._heard = now
        if topic == "status":
            self._take_status(fields, now)
            while self._early:
                self.feed(*self._early.popleft(), now)
        elif not self.status and topic != "event":
            # Without a status, an estimate has no known age, target or labels.
            self._early.append((topic, fields))
        elif topic in ("linear", "physical"):
            self._take_estimate(topic, fields, now)
        elif topic == "record":
            self.record = fields
            self.revision += 1
        elif topic == "history":
            for estimate in fields["shots"]:
                self._remember(estimate)
        elif topic == "event":
            self._stopping |= fields.get("kind") == "stopping"
            self.note(fields.get("kind"), fields.get("message"), number(fields, "time"))

    def note(self, kind: object, message: object, time: float) -> None:
        """List an event. A repeat replaces the last of its kind, so that a flood hides nothing else."""
        event = Event(printable(kind, 24), printable(message), time)
        for earlier in [earlier for earlier in self.events if earlier.kind == event.kind]:
            event.count += earlier.count
            self.events.remove(earlier)
        self.events.appendleft(event)

    def _take_status(self, status: Fields, now: float) -> None:
        before, self.status, self._status_at = self.status, status, now
        self._counts.append((number(status, "uptime_s"), number(status, "received"), number(status, "shots")))
        self.revision += 1
        if not before:
            return
        if (before.get("plan") or {}).get("fingerprint") != self.plan.get("fingerprint"):
            self._forget_estimates()
        elif not np.array_equal(before.get("target"), status.get("target")):  # type: ignore[arg-type]
            self.history = RunHistory()
            self._withdraw(_OF_TARGET)
        elif any(before.get(key) != status.get(key) for key in ("threshold", "precision")):
            self._withdraw(("verdict", "precise"))
        if before.get("confidence") != status.get("confidence"):
            self._withdraw(_OF_TARGET[1:])
            self.history.drop_intervals()

    def _withdraw(self, keys: tuple[str, ...]) -> None:
        """Drop the figures that were worked out under a setting that no longer holds."""
        blank: dict[str, Any] = dict.fromkeys(
            ("linear", "low", "high") * ("fidelity_linear" in keys), math.nan
        )
        if "fidelity" in keys:
            blank["fidelity"] = math.nan
        for shot in {*self._shots.values(), self._solved, self._finished}:
            for curve in (shot.linear, shot.physical) if shot else ():
                if curve.latest is not None:
                    curve.latest = {key: value for key, value in curve.latest.items() if key not in keys}
                    curve.points = [point._replace(**blank) for point in curve.points]

    def _take_estimate(self, topic: str, estimate: Fields, now: float) -> None:
        if estimate.get("replay"):
            # A replayed estimate is as old as the service's own clock says; of unknown age, it is not fresh.
            age = number(self.status, "time") + now - self._status_at - number(estimate, "time")
            now -= max(age, 0.0) if math.isfinite(age) else math.inf
        key = (estimate.get("source"), estimate.get("shot"))
        shot = self._shots.get(key) or Shot()
        (shot.linear if topic == "linear" else shot.physical).add(estimate)
        self._shots[key] = shot
        if len(self._shots) > _KEPT_SHOTS:
            del self._shots[next(iter(self._shots))]
        self._data_at = max(self._data_at, now)
        self.revision += 1
        if topic == "linear":
            self._newest = shot
            self._unsolved_since = min(self._unsolved_since, now)
            return
        self._solved, self._unsolved_since = shot, math.inf
        if estimate.get("final"):
            self._finished, self._finished_at = shot, now
            self._remember(estimate)

    def _remember(self, final: Fields) -> None:
        point = Point.of(final, number(final, "number"))
        if point.rank < number(self.status, "dim") ** 2 - 1 and math.isnan(point.linear):
            point = point._replace(flagged=True)
        self.history.add(point, self.targeted)
        if number(final, "time") > max(self._final_times, default=-math.inf):
            self._final_times.append(number(final, "time"))
        self.revision += 1

    def shot(self, now: float) -> Shot | None:
        """The shot to show: one just finished, else the one last solved, unless solving has stalled."""
        if now - self._finished_at < _HOLD_S:
            return self._finished
        if self._solved is None or (now - self._unsolved_since > 2 * _HOLD_S):
            return self._newest
        return self._solved

    def recorded_final(self) -> Fields | None:
        """The final positive estimate of the shot that `record` holds, if that shot is whole."""
        record = self.record or {}
        shot = self._shots.get((record.get("source"), record.get("shot")))
        final = shot.physical.latest if shot and record.get("final") else None
        return final if final and final.get("final") else None

    def rates(self) -> tuple[float, float]:
        """Samples and shots per second, over a few seconds or cycles, so that pauses between shots count."""
        if len(self._counts) > 1:
            last = self._counts[-1]
            window = max(_RATE_WINDOW_S, 3 * self._cycle_s())
            first = next((count for count in self._counts if last[0] - count[0] <= window), last)
            if (span := last[0] - first[0]) > 0.4:
                return (last[1] - first[1]) / span, (last[2] - first[2]) / span
        return number(self.status, "sample_rate"), number(self.status, "shot_rate")

    def _cycle_s(self) -> float:
        gaps = [later - earlier for earlier, later in pairwise(self._final_times)]
        return statistics.median_low(gaps) if len(gaps) > 1 else 0.0

    def link(self, now: float) -> Link:
        place = f" at {self.endpoint}" if self.endpoint else ""
        if self._heard == -math.inf:
            return Link("connecting", "Waiting for the service", f"Nothing has answered{place} yet.")
        silence = now - self._heard
        old = " These numbers are old." if self._shots else ""
        if self._stopping:
            return Link("gone", "Service stopped", f"It shut down {elapsed(silence)} ago.{old}")
        if silence > max(GONE_AFTER_S, 6 * number(self.status, "heartbeat_s")):
            return Link("gone", "Service gone", f"No heartbeat{place} for {elapsed(silence)}.{old}")
        if not self._shots:
            return Link("waiting", "Waiting for data", "The service is up, and has made no estimate yet.")
        limit = self.stale_after_s or max(STALE_AFTER_S, min(2.5 * self._cycle_s(), _LONGEST_CYCLE_S))
        age = now - self._data_at
        if age > limit:
            since = f" for {elapsed(age)}" if age < math.inf else ""
            return Link("stale", "Stale", f"The service is up, but has had no usable data{since}.")
        lag = max(0.0, number(self.status, "lag_s"), number(self.status, "solve_lag_s"))
        if lag > limit:
            return Link("stale", "Behind", f"The service reports a lag of {elapsed(lag)}.")
        return Link("live", "Live", f"last data {elapsed(age)} ago" if age >= 2 else "")
