"""What estimates are compared with: a target and the watched observables, made ready for one plan."""

from __future__ import annotations

from bisect import bisect_right

import numpy as np

from streamqt.estimation.estimates import Direction, LinearEstimate
from streamqt.estimation.sequential import FidelityWitnesses
from streamqt.plan import Plan
from streamqt.states import fidelity
from streamqt.stream.engine.settings import Settings, Target
from streamqt.stream.wire.messages import Fields


class Question:
    """All that follows from a plan, the settings and a target, and so is the same for many shots.

    target: a shot's own, or else that of the settings.
    ready: the witnesses, which bound the fidelity, are designed. That takes a while, and until `prepare` has
        done it the bounds are those of the linear estimate alone.
    fields: those of an estimate that say what it was compared with.
    """

    def __init__(self, plan: Plan | None, settings: Settings, own: Target | None = None) -> None:
        self.plan, self.settings, self.target = plan, settings, own or settings.default_target
        target = self.target
        self.dim = None if target is None else len(target.rho)
        self.pure = target.rho if target and target.pure and (plan is None or plan.dim == self.dim) else None
        self.direction = None if self.pure is None else Direction(self.pure, len(self.pure))
        self.witnesses = None if self.pure is None else FidelityWitnesses(None, self.pure, settings.sigma)
        self.ready, self.requested = self.pure is None or plan is None, False
        self.fields: Fields = {"target_id": target.id, "target_name": target.name} if target else {}
        if self.witnesses:
            self.fields["confidence"] = settings.confidence
        if own:
            self.fields["own_target"] = True
        self._watch = {name: Direction(matrix, len(matrix)) for name, matrix in settings.watch.items()}
        self._evolved: dict[int, dict[str, tuple[Direction, int]]] = {}

    def prepare(self) -> None:
        """Any thread may do this. If it fails, it is not tried again."""
        if not self.ready:
            try:
                self.witnesses = FidelityWitnesses(self.plan, self.pure, self.settings.sigma)
            finally:
                self.ready = True

    def fidelity(self, rho: np.ndarray) -> float | None:
        """Of a state to the target, which may be mixed."""
        if self.target is None or self.dim != len(rho):
            return None
        if self.pure is None:
            return fidelity(self.target.rho, rho)
        return min(max(float(np.vdot(self.pure, rho).real), 0.0), 1.0)

    def _heisenberg(self, position: int) -> dict[str, tuple[Direction, int]]:
        plan, sample = self.plan, max(position - 1, 0)
        # The plan's snapshots are of the dynamics at its own settings, which a tracked shot has left.
        if plan is None or plan.evolution is None or self.settings.tracking:
            return {}
        snapshot = bisect_right(plan.evolution.samples, sample)
        if snapshot not in self._evolved:
            moved = {name: plan.heisenberg(matrix, sample) for name, matrix in self.settings.watch.items()}
            self._evolved[snapshot] = {
                name: (Direction(to, plan.dim), at) for name, (to, at) in moved.items()
            }
        return self._evolved[snapshot]

    def watched(self, linear: LinearEstimate, position: int) -> dict[str, Fields]:
        """Each observable in the initial state and, if the plan holds its dynamics, at a later sample."""
        if self.settings.required_dim != linear.dim:
            return {}
        found, evolved = {}, self._heisenberg(position)
        for name, direction in self._watch.items():
            initial = linear.expectation(direction)
            found[name] = {"value": initial.value, "stderr": initial.stderr}
            if evolved:
                now = linear.expectation(evolved[name][0])
                found[name] |= {"now": now.value, "now_stderr": now.stderr, "now_sample": evolved[name][1]}
        return found
