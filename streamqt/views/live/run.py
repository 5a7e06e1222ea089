"""What a subscriber knows of a service. No sockets and no clock: callers pass messages and the time."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamqt.formatting import elapsed
from streamqt.labels import printable
from streamqt.stream.wire.results import outdated_fields
from streamqt.views.live.drift import Drift
from streamqt.views.live.history import Curve, Fields, Point, RunHistory, Shot, number
from streamqt.views.live.pace import Pace

GONE_AFTER_S = 3.0
STALE_AFTER_S = 5.0
_LONGEST_CYCLE_S = 120.0
# A finished shot stays up this long, so that fast shots show their results and not their first samples.
_HOLD_S = 1.0
_FEWEST_FOR_A_CURVE = 5
_KEPT_SHOTS = 128
_KEPT_EVENTS = 20
_ASKED = ("target", "confidence", "threshold", "precision")


class Link(NamedTuple):
    """Whether the figures on show are current."""

    state: str  #: connecting, starting, waiting, live, stale or gone
    title: str
    detail: str


class Course(NamedTuple):
    """What to draw against the time within a shot. `shot` is None unless this is a `convergence` message."""

    physical: list[Point]
    linear: list[Point]
    shot: int | None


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
        #: Whether the service is there but not ready. It publishes nothing then, so the caller must say.
        self.starting = False
        self._service: Any = None
        self._heard = -math.inf
        self._begin()

    def _begin(self) -> None:
        self.status: Fields = {}
        self._status_at = -math.inf
        self._early: deque[tuple[str, Fields]] = deque(maxlen=4096)
        self._stopping = False
        self.pace = Pace()
        self._forget_estimates()

    def _forget_estimates(self) -> None:
        self.history = RunHistory()
        self.drift = Drift()
        self._course = Curve()
        self.record: Fields | None = None
        self._shots: dict[tuple[Any, Any], Shot] = {}
        self._newest: Shot | None = None
        self._solved: Shot | None = None
        self._finished: Shot | None = None
        self._finished_at = self._data_at = -math.inf
        self._unsolved_since = math.inf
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
        self._heard, self.starting = now, False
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
        elif topic == "convergence":
            self._course = Curve.of_course(fields)
            if shot := self._shots.get((fields.get("source"), fields.get("shot"))):
                shot.course = self._course
            self.revision += 1
        elif topic == "history":
            for estimate in fields["shots"]:
                self._remember(estimate)
                self.pace.add_final(estimate)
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
        self.pace.add_status(status)
        self.revision += 1
        if not before:
            return
        if (before.get("plan") or {}).get("fingerprint") != self.plan.get("fingerprint"):
            self._forget_estimates()
        changed = [key for key in _ASKED if not np.array_equal(before.get(key), status.get(key))]  # type: ignore[arg-type]
        if "target" in changed:
            self.history = RunHistory()
        elif "confidence" in changed and self.targeted:
            self.history.drop_intervals()
        if outdated := outdated_fields(changed):
            self._course.withdraw(outdated)
            for shot in filter(None, {*self._shots.values(), self._solved, self._finished}):
                for curve in (shot.linear, shot.physical, shot.course):
                    curve.withdraw(outdated)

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
        if estimate.get("final") and not estimate.get("replay"):
            self.pace.add_final(estimate)
        if topic == "linear":
            self._newest = shot
            self._unsolved_since = min(self._unsolved_since, now)
            return
        self._solved, self._unsolved_since = shot, math.inf
        if estimate.get("final"):
            self._finished, self._finished_at = shot, now
            self._remember(estimate)

    def _remember(self, final: Fields) -> None:
        point = Point.of(final, number(final, "number"), self.targeted)
        if point.rank < number(self.status, "dim") ** 2 - 1 and math.isnan(point.linear):
            point = point._replace(flagged=True)
        self.history.add(point)
        self.drift.add(final)
        self.revision += 1

    def shot(self, now: float) -> Shot | None:
        """The shot to show: one just finished, else the one last solved, unless solving has stalled."""
        if now - self._finished_at < _HOLD_S:
            return self._finished
        if self._solved is None or (now - self._unsolved_since > 2 * _HOLD_S):
            return self._newest
        return self._solved

    def course(self, shot: Shot) -> Course:
        """The shot's `convergence`, else its running estimates, else the last `convergence` of another."""
        course = shot.course
        fast = shot.estimate.get("final") and len(shot.physical.entries) < _FEWEST_FOR_A_CURVE
        if fast and not course.entries and number(self._course.latest, "epoch") == shot.estimate.get("epoch"):
            course = self._course
        if course.latest:
            points = course.points(self.targeted)
            return Course(points, points, course.latest.get("shot"))
        physical = shot.physical.points(self.targeted)
        return Course(physical, shot.linear.points(self.targeted) or physical, None)

    def link(self, now: float) -> Link:
        place = f" at {self.endpoint}" if self.endpoint else ""
        if self.starting:
            old = " These numbers are old." if self._shots else " A first start compiles, and takes longest."
            return Link("starting", "Service starting", f"It is not ready yet.{old}")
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
        limit = self.stale_after_s or max(STALE_AFTER_S, min(2.5 * self.pace.cycle_s, _LONGEST_CYCLE_S))
        age = now - self._data_at
        if age > limit:
            since = f" for {elapsed(age)}" if age < math.inf else ""
            return Link("stale", "Stale", f"The service is up, but has had no usable data{since}.")
        lag = max(0.0, number(self.status, "lag_s"), number(self.status, "solve_lag_s"))
        if lag > limit:
            return Link("stale", "Behind", f"The service reports a lag of {elapsed(lag)}.")
        return Link("live", "Live", f"last data {elapsed(age)} ago" if age >= 2 else "")
