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
from streamqt.views.live.drift import SettingHistory
from streamqt.views.live.history import Curve, Fields, Plotted, RunHistory, ShotEstimates, number
from streamqt.views.live.pace import Pace
from streamqt.views.live.scan import Scan

GONE_AFTER_S = 3.0
STALE_AFTER_S = 5.0
_LONGEST_CYCLE_S = 120.0
# Until three shots have shown how long a cycle is, a pause may be no more than that.
_FIRST_CYCLES_S = 30.0
# A finished shot stays up this long, so that fast shots show their results and not their first samples.
_HOLD_S = 1.0
_SLOW_S = 1.0
_FEWEST_FOR_A_CURVE = 5
_KEPT_SHOTS = 128
_KEPT_EVENTS = 20
_ASKED = ("target", "confidence", "threshold", "precision")


class Link(NamedTuple):
    """Whether the figures on show are current."""

    state: str  #: connecting, starting, waiting, live, stale (no data, or far behind it) or gone
    title: str
    detail: str


class ShotCurves(NamedTuple):
    """What to draw against the time within a shot, and the message that says which shot that is."""

    physical: list[Plotted]
    linear: list[Plotted]
    about: Fields
    afterwards: bool  #: it is from the topic `convergence`, and not the running estimates


@dataclass
class Event:
    kind: str
    message: str
    time: float
    count: int = 1
    shot: tuple[Any, Any] | None = None


class RunState:
    """The latest estimates, history and health of one service. It starts afresh when the service does.

    `now` is in seconds on any steady clock. Data is stale after `stale_after_s`; by default after 5 s
    or two and a half of the experiment's recent cycles, whichever is longer, and 30 s until those are known.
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
        #: Of the fidelity (True), each shot's to its own target, and of the purity (False).
        self.histories = {True: RunHistory(), False: RunHistory()}
        self.drift, self.scan = SettingHistory(), Scan()
        #: The latest message on the topic `process`, and the figures of those so far against their shots.
        self.gate: Fields = {}
        self.gate_curve = Curve()
        self._convergence = Curve()
        self.record: Fields | None = None
        self._shots: dict[tuple[Any, Any], ShotEstimates] = {}
        self._newest: ShotEstimates | None = None
        self._solved: ShotEstimates | None = None
        self._finished: ShotEstimates | None = None
        self._ended: ShotEstimates | None = None
        self._finished_at = self._data_at = -math.inf
        self._unsolved_since = math.inf
        self.revision += 1

    def targeted(self, estimate: Fields) -> bool:
        """Whether an estimate's figure is a fidelity. Without a target, it is the purity."""
        return not self.status or self.status.get("target") is not None or bool(estimate.get("own_target"))

    def plan(self, about: Fields) -> Fields:
        """The description of the plan that a message's shot was measured with."""
        return (self.status.get("plans") or {}).get(about.get("plan")) or self.status.get("plan") or {}

    def estimates_of(self, about: Fields) -> ShotEstimates:
        """All that has come about the shot of this message."""
        return self._shots.get(_key(about)) or ShotEstimates()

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
            shot = self.estimates_of(fields)
            about = {**fields, "own_target": shot.estimate.get("own_target")}
            shot.convergence = self._convergence = Curve.of_convergence(about)
            self.revision += 1
        elif topic == "process":
            self._take_gate(fields)
        elif topic == "history":
            for estimate in fields["shots"]:
                self._remember(estimate)
                self.pace.add_final(estimate)
            for estimate in fields.get("groups", ()):
                self.scan.add(estimate, self.plan(estimate).get("dim"))
            if earlier := fields.get("process"):
                self.gate_curve = Curve()
                for entry in earlier:
                    self.gate_curve.add({**entry, "position": entry.get("shots")})
        elif topic == "event":
            self._stopping |= fields.get("kind") == "stopping"
            self.note(fields.get("kind"), self.event_text(fields), number(fields, "time"), _key(fields))

    def event_text(self, event: Fields) -> str:
        """A misfit is announced when first seen, so its figures may be of the start of a shot only."""
        linear, text = self.estimates_of(event).linear.latest, str(event.get("message"))
        if event.get("kind") == "misfit" and linear and not linear.get("final"):
            text = f"after {number(linear, 'position'):,.0f} samples of {text}"
        return printable(text, 600)

    def note(self, kind: object, message: str, time: float, shot: tuple[Any, Any] | None = None) -> None:
        """List an event. A repeat replaces the last of its kind, so that a flood hides nothing else."""
        event = Event(printable(kind, 24), message, time, shot=shot)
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
        if _fingerprints(before) != _fingerprints(status):
            self._forget_estimates()
        if number(self.gate, "epoch") < number(status, "epoch"):
            self.gate, self.gate_curve = {}, Curve()
        changed = [key for key in _ASKED if not np.array_equal(before.get(key), status.get(key))]  # type: ignore[arg-type]
        # A new target and a new confidence may come in one status, and spare different shots.
        for outdated in filter(None, (outdated_fields([key]) for key in changed)):
            self._convergence.withdraw(outdated)
            for shot in filter(None, {*self._shots.values(), self._solved, self._finished, self._ended}):
                for curve in (shot.linear, shot.physical, shot.convergence):
                    curve.withdraw(outdated)

    def _take_gate(self, process: Fields) -> None:
        if number(process, "epoch") < number(self.status, "epoch"):
            return
        if self.gate and process.get("epoch") != self.gate.get("epoch"):
            self.gate_curve = Curve()
        self.gate = process
        # The end of a physical solve repeats the last shot's figures.
        if not number(process, "shots") <= number(self.gate_curve.latest, "position"):
            self.gate_curve.add({**process, "position": process.get("shots")})
        self.revision += 1

    def _take_estimate(self, topic: str, estimate: Fields, now: float) -> None:
        if estimate.get("replay"):
            # A replayed estimate is as old as the service's own clock says; of unknown age, it is not fresh.
            age = number(self.status, "time") + now - self._status_at - number(estimate, "time")
            now -= max(age, 0.0) if math.isfinite(age) else math.inf
        key = _key(estimate)
        shot = self.estimates_of(estimate)
        (shot.linear if topic == "linear" else shot.physical).add(estimate)
        self._shots[key] = shot
        if len(self._shots) > _KEPT_SHOTS:
            del self._shots[next(iter(self._shots))]
        self._data_at = max(self._data_at, now)
        self.revision += 1
        if estimate.get("final") and not estimate.get("replay"):
            self.pace.add_final(estimate)
        if topic == "linear":
            if estimate.get("final"):
                self._ended = shot
                # Its physical estimate may be skipped under overload, and a scan needs none.
                self.scan.add(estimate, self.plan(estimate).get("dim"))
                self._revise_misfit(estimate)
            self._newest = shot
            self._unsolved_since = min(self._unsolved_since, now)
            return
        self._solved, self._unsolved_since = shot, math.inf
        if estimate.get("final"):
            self._finished, self._finished_at = shot, now
            self._remember(estimate)

    def _revise_misfit(self, final: Fields) -> None:
        """What was said of a shot's first samples gives way to what holds for all of it."""
        for event in self.events:
            if (event.kind, event.shot) == ("misfit", _key(final)):
                doubts = final.get("doubts") if final.get("misfit") else None
                text = (
                    doubts[0].removeprefix("misfit: ") if doubts else "its start misfit, but the whole fits"
                )
                event.message = printable(f"shot {final.get('shot')}: {text}", 600)

    def _remember(self, final: Fields) -> None:
        dim = self.plan(final).get("dim") or number(self.status, "dim")
        for targeted, history in self.histories.items():
            point = Plotted.of(final, number(final, "number"), targeted)
            unmeasured = point.rank < dim**2 - 1 and math.isnan(point.linear)
            history.add(point._replace(flagged=point.flagged or unmeasured))
        self.drift.add(final)
        self.scan.add(final, self.plan(final).get("dim"))
        self.revision += 1

    def _solving_stalled(self, now: float) -> bool:
        return now - self._unsolved_since > 2 * _HOLD_S

    def shot(self, now: float) -> ShotEstimates | None:
        """The shot to draw: one just finished, else the one last solved, unless solving has stalled."""
        if now - self._finished_at < _HOLD_S:
            return self._finished
        return self._newest if self._solved is None or self._solving_stalled(now) else self._solved

    def result(self, now: float) -> ShotEstimates | None:
        """The shot whose figure leads: the last to finish, which stays up while the next one runs."""
        ended, solved = (
            number(each.estimate if each else None, "number") for each in (self._ended, self._finished)
        )
        if self._finished is None or (ended > solved and self._solving_stalled(now)):
            return self._ended or self.shot(now)
        return self._finished

    def trace(self, shot: ShotEstimates) -> ShotCurves:
        """The shot's `convergence`, else its running estimates, else the last `convergence` of another."""
        estimate, curve = shot.estimate, shot.convergence
        fast = estimate.get("final") and len(shot.physical.entries) < _FEWEST_FOR_A_CURVE
        if fast and not curve.entries and number(self._convergence.latest, "epoch") == estimate.get("epoch"):
            curve = self._convergence
        targeted = self.targeted(curve.latest or estimate)
        if curve.latest:
            points = curve.points(targeted)
            return ShotCurves(points, points, curve.latest, True)
        physical = shot.physical.points(targeted)
        return ShotCurves(physical, shot.linear.points(targeted) or physical, estimate, False)

    @property
    def lag_s(self) -> float:
        return max(number(self.status, "lag_s"), number(self.status, "solve_lag_s"))

    @property
    def waiting(self) -> int:
        """Shots that have ended, and have no final estimate yet."""
        return sum(self.status.get(key) or 0 for key in ("shots_waiting", "solves_queued"))

    @property
    def backlog(self) -> str:
        """How far the service is behind, in words. One shot that is being worked on is no backlog."""
        if not self.lag_s > (_FIRST_CYCLES_S if self.waiting == 1 else _SLOW_S):
            return ""
        waiting = f", {self.waiting:,} shot{'s' * (self.waiting > 1)} waiting" * bool(self.waiting)
        return f"{elapsed(self.lag_s)} behind{waiting}"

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
        if self.backlog and self.lag_s > STALE_AFTER_S:
            return Link("stale", "Behind", f"The service is {self.backlog}.{old}")
        if not self._shots:
            return Link("waiting", "Waiting for data", "The service is up, and has made no estimate yet.")
        usual = max(STALE_AFTER_S, min(2.5 * self.pace.cycle_s, _LONGEST_CYCLE_S))
        age = now - self._data_at
        if (
            age > (self.stale_after_s or (usual if self.pace.cycle_s else _FIRST_CYCLES_S))
            and not self.waiting
        ):
            since = f" for {elapsed(age)}" if age < math.inf else ""
            return Link("stale", "Stale", f"The service is up, but has had no usable data{since}.")
        return Link(
            "live", "Live", self.backlog or (f"last data {elapsed(age)} ago" if 2 <= age < math.inf else "")
        )


def _key(about: Fields) -> tuple[Any, Any]:
    return about.get("source"), about.get("shot")


def _fingerprints(status: Fields) -> list[Any]:
    plans = [status.get("plan") or {}, *(status.get("plans") or {}).values()]
    return [plan.get("fingerprint") for plan in plans]
