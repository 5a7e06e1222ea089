"""What estimates are compared with: the target and the watched observables, made ready for one plan."""

from __future__ import annotations

from bisect import bisect_right

import numpy as np

from streamqt.estimation.bounds import Limits
from streamqt.estimation.estimates import Direction, LinearEstimate
from streamqt.estimation.sequential import FidelityWitnesses
from streamqt.plan import Plan
from streamqt.states import fidelity
from streamqt.stream.engine.reports import Overlap, Watched
from streamqt.stream.engine.routine import Precedent
from streamqt.stream.engine.settings import Settings


class Aim:
    """Settings with all that follows from them and a plan, and is the same for every shot.

    The witnesses, which bound the fidelity, take a while to design. Until `prepare` has done that, the
    bounds are those of the linear estimate alone.
    routine: whether running looks may follow `precedents`.
    """

    def __init__(self, plan: Plan | None, settings: Settings) -> None:
        self.plan, self.settings = plan, settings
        target = settings.pure_target
        self.direction = None if target is None else Direction(target, len(target))
        self.witnesses = None if target is None else FidelityWitnesses(None, target, settings.sigma)
        self.ready = target is None or plan is None
        self._watch = {name: Direction(matrix, len(matrix)) for name, matrix in settings.watch.items()}
        self.routine = settings.mode == "single" and not (settings.tracking or settings.watch)
        self.routine &= plan is not None and settings.required_dim in (None, plan.dim)
        self.precedents: dict[tuple[object, float], Precedent] = {}
        self._moved: dict[int, dict[str, tuple[Direction, int]]] = {}

    def prepare(self) -> None:
        """Any thread may do this. If it fails, it is not tried again."""
        if not self.ready and self.settings.pure_target is not None:
            try:
                self.witnesses = FidelityWitnesses(self.plan, self.settings.pure_target, self.settings.sigma)
            finally:
                self.ready = True

    def overlap(self, linear: LinearEstimate) -> Overlap | None:
        if self.witnesses is None or self.settings.required_dim != linear.dim:
            return None
        return self.overlap_at(
            self.witnesses.limits(linear, self.settings.confidence, False), linear.coordinates
        )

    def overlap_at(self, limits: Limits, coordinates: np.ndarray) -> Overlap:
        (value, low, high), half = limits.at(coordinates), limits.half
        return Overlap(
            value, limits.stderr, (value - half, value + half), (low, high), self.settings.confidence
        )

    def fidelity(self, rho: np.ndarray) -> float | None:
        """Of a state to the target, which may be mixed."""
        settings = self.settings
        if settings.target is None or settings.required_dim != len(rho):
            return None
        if settings.pure_target is None:
            return fidelity(settings.target, rho)
        return min(max(float(np.vdot(settings.pure_target, rho).real), 0.0), 1.0)

    def _heisenberg(self, position: int) -> dict[str, tuple[Direction, int]]:
        plan, sample = self.plan, max(position - 1, 0)
        # The plan's snapshots are of the dynamics at its own settings, which a tracked shot has left.
        if plan is None or plan.evolution is None or self.settings.tracking:
            return {}
        snapshot = bisect_right(plan.evolution.samples, sample)
        if snapshot not in self._moved:
            moved = {name: plan.heisenberg(matrix, sample) for name, matrix in self.settings.watch.items()}
            self._moved[snapshot] = {name: (Direction(to, plan.dim), at) for name, (to, at) in moved.items()}
        return self._moved[snapshot]

    def watched(self, linear: LinearEstimate, position: int) -> dict[str, Watched] | None:
        if not self._watch or self.settings.required_dim != linear.dim:
            return None
        found, moved = {}, self._heisenberg(position)
        for name, direction in self._watch.items():
            value, stderr, _ = linear.expectation(direction)
            if moved:
                now = linear.expectation(moved[name][0])
                found[name] = Watched(value, stderr, now.value, now.stderr, moved[name][1])
            else:
                found[name] = Watched(value, stderr)
        return found
