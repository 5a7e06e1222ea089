"""Decisions that keep their stated confidence however often they are looked at.

The linear estimate of the fidelity to a pure state is unbiased, and in information time t = 1/stderr² the
quantity t·(estimate − truth) is a Brownian motion. A one-sided normal-mixture boundary (Robbins) is crossed
by such a motion, at any time at all, with probability at most α. The same holds for any fixed observable, so
for the witnesses of `bounds`, which decide long before the fidelity itself is measured well.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from functools import lru_cache
from typing import Any

import numpy as np

from streamqt.estimation.bounds import (
    DESIGN_ERRORS,
    LARGEST_DIM,
    Limits,
    Witnesses,
    check_confidence,
    design,
    pure_target,
    single_look,
)
from streamqt.estimation.estimates import Direction, LinearEstimate
from streamqt.estimation.estimator import Estimator
from streamqt.plan import Plan

# A boundary is tightest near one standard error, so α is shared between several that are decades apart.
_SCALES = (3e-1, 3e-2, 3e-3, 3e-4)
_LEAST_DOF = 10
# Witnesses are made at round numbers of samples, where chunks tend to end.
_ROUND = (10, 12, 15, 20, 25, 30, 40, 50, 60, 70, 80)
_MOST_STAGES = 12
_KEPT_LIMITS = 4096
# Past this dimension, witnesses for a record that is not yet complete would delay the start by many seconds.
_LARGEST_EARLY_DIM = 20
# With σ unknown, witnesses are made for this snr. They stay valid at any other.
_ASSUMED_SNR = 50.0


@lru_cache(maxsize=1024)
def sequential_margin(stderr: float, confidence: float, dof: float = math.inf) -> float:
    """How far the estimate must be from a threshold for a decision. `dof` is that of an estimated σ."""
    if not (0 <= stderr < math.inf and dof >= _LEAST_DOF):
        return math.inf
    alpha = (1 - confidence) / len(_SCALES)
    squared = math.inf
    for scale in _SCALES:
        ratio = min(max(stderr / scale, 1e-100), 1e100) ** 2
        squared = min(squared, 2 * (1 + ratio) * math.log(math.sqrt(1 + 1 / ratio) / (2 * alpha) + 1))
    if dof < math.inf:
        # An upper bound (Wallace) on the Student quantile with the same tail.
        squared = dof * math.expm1(min(squared / (dof - 0.5), 500))
    return stderr * math.sqrt(squared)


def _stages(plan: Plan, projector: np.ndarray, sigma: float | None) -> list[tuple[int, Witnesses]]:
    """(samples, the witnesses for that many), from the whole record back to where they say too little."""
    record = plan.readout(projector)
    if sigma is None:
        swing = np.sqrt(np.mean(np.abs(record - plan.readout(np.eye(plan.dim) / plan.dim)) ** 2))
        sigma = max(float(swing) / _ASSUMED_SNR, 1e-30)
    stops = {number * 10**power // 10 for number in _ROUND for power in range(9)}
    stages: list[tuple[int, Witnesses]] = []
    next_stop = math.inf
    for stop in [len(plan), *sorted((stop for stop in stops if stop < len(plan)), reverse=True)]:
        if stop > next_stop:
            continue
        estimator = Estimator(plan, sigma)
        estimator.update(record[:stop])
        evidence = estimator.evidence()
        complete = evidence.gram.factors.complete
        if len(stages) == _MOST_STAGES or (stages and not complete and plan.dim > _LARGEST_EARLY_DIM):
            break
        witnesses = design(evidence.gram, evidence.weight, projector)
        stages.append((evidence.samples, witnesses))
        linear = evidence.linear()
        if (
            single_look(linear, Direction(projector, plan.dim), witnesses, 0.999).at(linear.coordinates)[1]
            < 0.5
        ):
            break
        # Once a record is well past complete, its witnesses change slowly, and one for each doubling will do.
        next_stop = max(stop / 2, 6 * plan.dim**2) if complete else stop
    return [stage for stage in reversed(stages) if any(stage[1])]


class FidelityWitnesses:
    """Bounds and verdicts on the fidelity to a pure target, from witnesses that are made once for a plan.

    Making them takes about 0.3 s at d = 16, so it belongs off the ingest path; a look then costs a few
    dot products. They are valid for any estimate of this dimension, whatever its operators, gaps or σ,
    and only less tight where those are not the plan's. Without a plan the linear interval stands alone.
    """

    def __init__(self, plan: Plan | None, target: Any, sigma: float | None = None) -> None:
        projector = pure_target(target, None if plan is None else plan.dim)
        self._target, stages = Direction(projector, len(projector)), []
        if plan is not None and plan.dim <= LARGEST_DIM:
            known: dict[Any, list[tuple[int, Witnesses]]] = plan.derived("witnesses", dict)
            key = self._target.key, sigma
            if (found := known.get(key)) is None:
                if len(known) >= 16:
                    known.clear()
                found = known[key] = _stages(plan, projector, sigma)
            stages = found
        self._starts = [samples for samples, _ in stages]
        self._witnesses = [Witnesses(), *(witnesses for _, witnesses in stages)]
        self._counts = [sum(map(len, side)) for side in zip(*self._witnesses, strict=True)]
        self._known: dict[Any, Limits] = {}

    def _current(self, linear: LinearEstimate) -> Witnesses:
        """The last stage reached or the next, whichever promises more. The estimate's values have no say."""

        def promise(witnesses: Witnesses) -> float:
            if not witnesses.below:
                return 0.0
            nearest = witnesses.below[0]
            ideal = float(nearest.coordinates @ self._target.coordinates)
            return ideal - DESIGN_ERRORS * linear.expectation(nearest).stderr

        reached = bisect_right(self._starts, linear.samples)
        return max(self._witnesses[reached : reached + 2], key=promise)

    def _every_look(self, linear: LinearEstimate, confidence: float) -> Limits:
        sides = []
        for index, (side, count) in enumerate(zip(self._current(linear), self._counts, strict=True)):
            # Half of the chance goes to the target itself, and half to all the witnesses of all stages.
            chance = (1 - check_confidence(confidence)) / (2 if count else 1)
            margins = []
            for each, share in [(self._target, chance), *((each, chance / count) for each in side)]:
                found = linear.expectation(each)
                margin = sequential_margin(found.stderr, 1 - share, found.dof)
                margins.append(
                    (each, found.reach(margin / found.stderr)[index] if 0 < margin < math.inf else margin)
                )
            sides.append(margins)
        return Limits(linear, self._target, sides, confidence)

    def limits(self, linear: LinearEstimate, confidence: float, sequential: bool) -> Limits:
        """Shots of a plan meet the same J again and again, so with σ given their limits are kept."""
        key = linear.error_model, linear.samples, confidence, sequential
        if (limits := self._known.get(key)) is not None and linear.sigma is None:
            return limits
        if sequential:
            limits = self._every_look(linear, confidence)
        else:
            limits = single_look(linear, self._target, self._current(linear), confidence)
        if linear.sigma is None:
            if len(self._known) >= _KEPT_LIMITS:
                self._known = {}
            self._known[key] = limits
        return limits

    def bounds(self, linear: LinearEstimate, confidence: float = 0.95) -> tuple[float, float]:
        """(low, high) for one look, which hold together with the given confidence."""
        return self.limits(linear, confidence, False).at(linear.coordinates)[1:]

    def sequential_bounds(self, linear: LinearEstimate, confidence: float = 0.95) -> tuple[float, float]:
        """(low, high), each of which holds at every look at once with the given confidence."""
        return self.limits(linear, confidence, True).at(linear.coordinates)[1:]
