"""The slow work that the engine leaves to its caller: fits, witnesses, and looks at large or tracked shots.

Each errand takes what it needs under the service's lock, works without it, and hands in the result under it.
"""

from __future__ import annotations

import math
import time
from typing import TYPE_CHECKING

import numpy as np

from streamqt.estimation.estimator import Estimator
from streamqt.estimation.tracked import ShotTracker, TrackedShot
from streamqt.plan import Plan
from streamqt.stream.engine.engine import Ended
from streamqt.stream.engine.epoch import Tuning
from streamqt.stream.engine.looks import Appraisal, Fit, Sight, appraise
from streamqt.stream.engine.shots import DriftingShot
from streamqt.stream.service.worker import Worker

if TYPE_CHECKING:
    from streamqt.stream.service.service import Service

# A shot that is over within this time would outrun a slow look, which could only delay its final estimate.
_YOUNG_S = 0.02


class Errands:
    """One thread brings waiting shots to their final estimates. Another takes the running looks."""

    def __init__(self, service: Service, tracker: ShotTracker | None) -> None:
        self._service, self._engine, self._tracker = service, service.engine, tracker
        self._finals = Worker("finals", self._next_final, service.fault)
        self._looks = Worker("looks", self._next_look, service.fault)
        # Measuring the drift could delay a fit, so it waits for a shot that lasts long enough to need it.
        self._drift_wanted = True
        if tracker is not None:
            if known := {
                name: value for name, value in self._engine.parameters.items() if name in tracker.drifts
            }:
                tracker.resume(known)
            self._engine.retune(Tuning(tracker.plan))
        self._engine.epoch.aim.prepare()
        self._measure_drift()

    def wake(self, *, changed: bool = False) -> None:
        self._drift_wanted |= changed
        if changed or self._engine.waiting:
            self._finals.wake()
        unseen = self._engine.intake.unseen
        if unseen and min(shot.opened_at for shot in unseen.values()) <= time.monotonic() - _YOUNG_S:
            self._looks.wake()

    def close(self) -> None:
        self._finals.close()
        self._looks.close()

    def _appraise(self, sight: Sight) -> None:
        try:
            found: Appraisal | Exception = appraise(sight)
        except Exception as error:
            found = error
        with self._service.turn():
            self._engine.accept(sight, found)

    def _next_look(self) -> bool:
        with self._service.lock:
            sight = self._engine.slow_look(time.monotonic() - _YOUNG_S)
        if sight is not None:
            started = time.monotonic()
            self._appraise(sight)
            if (
                sight.standing is not None
                and sight.tuning
                and sight.tuning.target is not sight.aim.settings.pure_target
            ):
                self.wake(changed=True)
            if self._engine.waiting:
                # Leave most of the processor to the final estimates.
                self._looks.closed.wait(3 * (time.monotonic() - started))
        return sight is not None

    def _next_final(self) -> bool:
        engine = self._engine
        with self._service.lock:
            ended, sight = engine.waiting[0] if engine.waiting else None, engine.slow_conclusion()
            aim = ended.aim if ended else engine.epoch.aim
        if sight is not None:
            self._appraise(sight)
        elif ended and ended.unfitted:
            self._fit(ended)
        elif not aim.ready:
            try:
                aim.prepare()
            finally:
                self._finals.wake()
        else:
            if self._tracker is not None:
                self._tracker.prepare()
            return self._measure_drift()
        return True

    def _fit(self, ended: Ended) -> None:
        shot, service, tracker = ended.shot, self._service, self._tracker
        assert isinstance(shot, DriftingShot) and shot.estimator is not None
        if tracker is None or ended.aim.plan is not self._engine.epoch.plan:
            with service.turn():
                return service.abandon(shot.key, "the service was restarted without its model")
        plan: Plan | None = None
        try:
            found = tracker.track(shot.volts[: max(shot.position, 1)], shot.sigma)
            plan = tracker.plan
            # Whatever an estimator works out once for a plan is worked out here, and not among the samples.
            Estimator(plan, shot.sigma)
        except Exception as error:
            with service.lock:
                evidence = shot.estimator.shot_evidence()
            why = f"{type(error).__name__}: {error}"[:300]
            found = TrackedShot(evidence, {}, (), why, np.full_like(shot.volts, math.nan))
        fit = Fit(found, found.examination or found.evidence.linear().examination)
        saved = service.fit_record(shot.key, fit)
        with service.turn():
            epoch = self._engine.epoch
            if plan is not None and not (epoch.tuning and epoch.tuning.plan is plan):
                self._engine.retune(Tuning(plan))
            service.record_fit(saved)
            self._engine.fitted(shot.key, fit, plan)

    def _measure_drift(self) -> bool:
        """Find how drift would change the target's record. Until that is known, there is no early verdict."""
        wanted, self._drift_wanted = self._drift_wanted, False
        epoch = self._engine.epoch
        tuning, target = epoch.tuning, epoch.settings.pure_target
        if (
            not (wanted and self._tracker and tuning and epoch.settings.asks)
            or target is None
            or tuning.target is target
        ):
            return False
        shapes = None
        try:
            shapes = self._tracker.drift_shapes(target)
        finally:
            # A model that fails here is not asked again.
            with self._service.lock:
                self._engine.retune(Tuning(tuning.plan, target, shapes))
        return True
