"""The tasks that call a tracker: the fit of each shot, and between shots whatever prepares for the next."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from streamqt.estimation.estimator import Estimator
from streamqt.estimation.tracked import ShotTracker, TrackedShot
from streamqt.plan import Plan
from streamqt.stream.engine.channel import Drift
from streamqt.stream.engine.engine import Engine
from streamqt.stream.engine.settings import Target
from streamqt.stream.engine.shots import DriftingShot
from streamqt.stream.engine.tasks import FINALS, Skipped, Task
from streamqt.stream.journal import fits, segments
from streamqt.stream.journal.recorder import Recorder
from streamqt.stream.wire.messages import Key, unpack_arrays

# A fit, the plan at its settings, and its record for the journal.
_Outcome = tuple[TrackedShot, Plan, bytes]


def _drift(tracker: ShotTracker, target: Target) -> Drift:
    return Drift(target, tracker.drift_shapes(target.rho))


class Tracking:
    """One task at a time, so that no tracker meets two threads. Call it with the service's lock held."""

    def __init__(
        self, engine: Engine, trackers: Mapping[str, ShotTracker], recorder: Recorder | None
    ) -> None:
        self._engine, self._trackers, self._recorder = engine, trackers, recorder
        self._busy = False
        self._unprepared: set[str] = set()
        self.names = list(dict.fromkeys(name for each in trackers.values() for name in each.drifts))
        for name, tracker in trackers.items():
            channel = engine.epoch.channels[name]
            if known := {key: value for key, value in channel.parameters.items() if key in tracker.drifts}:
                tracker.resume(known)
            channel.latest = tracker.plan

    def abandon(self, key: Key, why: str) -> None:
        if self._engine.abandon(key, why) and self._recorder:
            self._recorder.append(segments.FIT, fits.to_record(key, None))

    def advance(self) -> None:
        """Hand out the next task, unless one is under way."""
        engine = self._engine
        while not self._busy and engine.waiting and engine.waiting[0].unfitted:
            shot = engine.waiting[0].shot
            assert isinstance(shot, DriftingShot)
            if self._trackers and engine.epoch.channels.get(shot.channel.name) is shot.channel:
                steps = (partial(step, shot) for step in (self._fit, self._fitted, self._failed))
                self._start(f"the fit of shot {shot.key[1]}", *steps)
            else:
                self.abandon(shot.key, "the service was restarted without its model")
        for name, tracker in self._trackers.items():
            if self._busy or engine.waiting:
                return
            channel = engine.epoch.channels[name]
            if name in self._unprepared:
                self._unprepared.remove(name)
                self._start("getting the tracker ready", tracker.prepare, bool, engine.fault)
            elif (target := channel.drift_wanted) and not (channel.drift and channel.drift.target == target):
                # It could delay a fit, so it has waited for a shot that lasts long enough to need it. A
                # model that fails here is not asked again.
                channel.drift, channel.drift_wanted = Drift(target, None), None
                done = partial(engine.drift_measured, channel)
                self._start("measuring the drift", partial(_drift, tracker, target), done, engine.fault)

    def _start(self, what: str, work: Callable[[], Any], *ends: Callable[[Any], object]) -> None:
        def then(follow: Callable[[Any], object], outcome: Any) -> None:
            self._busy = isinstance(outcome, Skipped)
            if not self._busy:
                follow(outcome)

        self._busy, (done, failed) = True, (partial(then, end) for end in ends)
        self._engine.schedule(Task(FINALS, what, work, done, failed, foreign=True))

    def _outcome(self, shot: DriftingShot, fit: TrackedShot, plan: Plan) -> _Outcome:
        fit = replace(fit, examination=fit.examination or fit.evidence.linear().examination)
        if self._recorder is None:
            return fit, plan, b""
        recorded = fits.from_record(unpack_arrays(record := fits.to_record(shot.key, fit)))
        assert recorded is not None
        return replace(recorded, curve=fit.curve), plan, record

    def _fit(self, shot: DriftingShot) -> _Outcome:
        tracker = self._trackers[shot.channel.name]
        fit = tracker.track(shot.volts[: max(shot.position, 1)], shot.sigma)
        # Whatever an estimator works out once for a plan is worked out here, and not among the samples.
        Estimator(tracker.plan, shot.sigma)
        return self._outcome(shot, fit, tracker.plan)

    def _failed(self, shot: DriftingShot, error: BaseException) -> None:
        """The shot is estimated at the settings from before it, and flagged."""

        def unfitted() -> _Outcome:
            plan = shot.channel.latest
            assert plan is not None
            estimator = Estimator(plan, shot.sigma, skip_nan=True)
            estimator.update(shot.volts[: max(shot.position, 1)])
            why, curve = f"{type(error).__name__}: {error}"[:300], np.full_like(shot.volts, math.nan)
            return self._outcome(shot, TrackedShot(estimator.evidence(), {}, (), why, curve), plan)

        def lost(second: BaseException) -> None:
            self._engine.fault(second)
            self.abandon(shot.key, "its fit met a fault")

        self._start(f"the estimate of shot {shot.key[1]}", unfitted, partial(self._fitted, shot), lost)

    def _fitted(self, shot: DriftingShot, outcome: _Outcome) -> None:
        fit, plan, record = outcome
        if self._recorder:
            self._recorder.append(segments.FIT, record)
        self._unprepared.add(shot.channel.name)
        self._engine.fitted(shot.key, fit, plan)
