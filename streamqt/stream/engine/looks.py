"""One look at a shot: its linear estimate, what is doubtful about it, and what it finds on the question.

`appraise` changes nothing, so where it is slow, another thread can do it while the samples keep coming.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamqt.estimation.estimates import LinearEstimate
from streamqt.estimation.estimator import Estimator
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.goodness.misfit import Examination
from streamqt.estimation.goodness.quality import Assessment, assess, glance, suspect
from streamqt.estimation.purity import unbiased_purity
from streamqt.estimation.tracked import TrackedShot
from streamqt.stream.engine.aim import Aim
from streamqt.stream.engine.epoch import Tuning
from streamqt.stream.engine.reports import Figures, Overlap, Watched
from streamqt.stream.engine.shots import Shot, Test
from streamqt.stream.engine.verdict import Answer, find

# During a shot the model is tested again once the record has grown by this factor.
_RETEST = 1.2


class Fit(NamedTuple):
    """A tracker's result, with the tests of its residuals. A journal keeps those, and not the residuals."""

    shot: TrackedShot
    examination: Examination

    def evidence(self) -> Evidence:
        return self.shot.evidence


class Sight(NamedTuple):
    """A shot as it stands at one moment. Of `shot` itself, only what never changes may be read.

    own: gives the evidence of this shot alone.
    earlier, taint, shots: the pool that it joins, and how many shots that makes.
    standing: the verdict so far, if one is asked for.
    values: gives the samples, where there is a plan.
    """

    shot: Shot
    aim: Aim
    final: bool
    own: Callable[[], Evidence]
    values: Callable[[], np.ndarray | None]
    earlier: Evidence | None
    taint: float
    shots: int
    position: int
    received: int
    missing: int
    clipped: int
    test: Test
    standing: Answer | None
    tuning: Tuning | None
    fit: Fit | None

    def frozen(self) -> Sight:
        """The same, no longer reading the shot's estimator, for another thread."""
        own, values = self.own(), self.values()
        return self._replace(own=lambda: own, values=lambda: values)

    def evidence(self) -> Evidence:
        return self.own() if self.earlier is None else self.earlier + self.own()


class Appraisal(NamedTuple):
    """linear: with its errors widened if there is a misfit. A routine look makes none.
    test: the latest test of the model, which for a final look is its assessment.
    stderr, purity, gain: for a final look.
    """

    linear: LinearEstimate | None
    figures: Figures
    fidelity: float | None
    overlap: Overlap | None
    observables: dict[str, Watched] | None
    answer: Answer | None
    test: Test
    stderr: np.ndarray | None = None
    purity: tuple[float, float] | None = None
    gain: tuple[float, float] | None = None


def _test(sight: Sight, linear: LinearEstimate) -> Test:
    fit = sight.fit
    assessment = assess(
        linear,
        shot=None if sight.earlier is None else sight.own(),
        earlier=sight.earlier,
        taint=sight.taint,
        along=sight.aim.direction if sight.aim.settings.required_dim == linear.dim else None,
        final=sight.final,
        missing=sight.missing,
        clipped=sight.clipped,
        values=sight.values() if sight.final else None,
        pinned=fit.shot.pinned if fit else (),
        failure=fit.shot.failure if fit else None,
        examination=fit.examination if fit else None,
    )
    return Test(assessment, assessment.misfit, sight.received, linear.chi2 - linear.dof)


def _drift(sight: Sight) -> float:
    """How far settings three drifts away would move the bounds on the fidelity; infinite if that is unknown.

    A wrong verdict on a threshold needs a state, or an estimate, near the target, so it is the target's
    record whose changes count. The settings drift independently, so their effects add in quadrature.
    """
    tuning, aim, values = sight.tuning, sight.aim, sight.values()
    if tuning is None or tuning.shapes is None or tuning.target is not aim.settings.target:
        return math.inf
    assert aim.witnesses is not None and values is not None and sight.shot.plan is not None
    limits = []
    for shape in (0 * tuning.shapes[:, 0], *tuning.shapes.T):
        shadow = Estimator(sight.shot.plan, sight.shot.sigma)
        shadow.update((values - shape)[: sight.position], skip_nan=True)
        evidence = shadow.evidence() if sight.earlier is None else sight.earlier + shadow.evidence()
        linear = evidence.linear()
        value = linear.expectation(aim.direction).value if aim.settings.precision else 0.0
        limits.append([*aim.witnesses.sequential_bounds(linear, aim.settings.confidence), value])
    shifts = np.abs(np.subtract(limits[1:], limits[0])).max(axis=1)
    return float(np.linalg.norm(shifts.reshape(-1, 2).max(axis=1)))


def _answer(sight: Sight, linear: LinearEstimate, overlap: Overlap | None, drift: float = 0.0) -> Answer:
    settings, witnesses = sight.aim.settings, sight.aim.witnesses
    bounds = witnesses.sequential_bounds(linear, settings.confidence) if witnesses and overlap else None
    return find(settings, bounds, overlap, linear.expected_error, drift)


def _early(
    sight: Sight, linear: LinearEstimate, overlap: Overlap | None, found: Answer, test: Test
) -> tuple[Answer, Test]:
    """As much of a new claim as may be made in mid-shot, with the test that it had to pass."""
    if not sight.aim.ready or (test.held and sight.received < _RETEST * test.received):
        return found.held_back(), test
    if test.received != sight.received:
        test = _test(sight, linear)
    allowed = found
    if test.assessment.doubtful:
        allowed = found.held_back()
    elif sight.aim.settings.tracking:
        allowed = _answer(sight, linear, overlap, _drift(sight))
    # Under forgetting, the earlier shots alone would settle the question at the first chunk of each new one.
    if sight.earlier is not None and sight.aim.settings.mode == "forget" and allowed.verdict == found.verdict:
        alone = sight._replace(earlier=None)
        drift = _drift(alone) if sight.aim.settings.tracking else 0.0
        if _answer(alone, sight.own().linear(), overlap, drift).verdict != found.verdict:
            allowed = allowed._replace(verdict=found.held_back().verdict)
    return allowed, test._replace(held=allowed[:2] != found[:2])


def _gain(sight: Sight) -> tuple[float, float] | None:
    return (sight.fit and sight.fit.shot.parameters.get("gain")) or sight.own().gain


def appraise(sight: Sight, linear: LinearEstimate | None = None) -> Appraisal:
    """`linear` is the estimate from the shot and its pool, if a recursion has it at hand."""
    shot, aim, final, _, _, _, taint, shots, position, received, missing, clipped, test, standing, _, _ = (
        sight
    )
    linear = linear or sight.evidence().linear()
    # Before a shot's settings are fitted, its residuals show their drift, which is no fault.
    provisional = aim.settings.tracking and not final
    if final:
        test = _test(sight, linear)
    elif suspect(linear.chi2, linear.dof) and not (provisional or test.misfit):
        # Chi-squared is at hand and the tests are not, so during a shot they run only on fresh suspicion.
        fresh = received > _RETEST * test.received or linear.chi2 - linear.dof > 2 * test.excess
        test = _test(sight, linear) if fresh else test

    overlap, answer = aim.overlap(linear), None
    if standing is not None:
        answer = _answer(sight, linear, overlap)
        if not (final or test.misfit) and answer.claims_more_than(standing):
            answer, test = _early(sight, linear, overlap, answer, test)
            if provisional:
                test = test._replace(assessment=Assessment(), misfit=False)

    if final:
        warnings = test.assessment.warnings
    else:
        warnings = glance(linear, missing=missing, clipped=clipped, taint=taint)
        if test.misfit and "misfit" not in warnings:
            warnings.insert(0, "misfit")
    if misfit := "misfit" in warnings:
        linear = linear.widened(test.assessment.widening)
        overlap = aim.overlap(linear)
        answer = answer and _answer(sight, linear, overlap).withdrawn()

    figures = Figures(
        shot.source,
        shot.number,
        final,
        aim.settings.mode,
        shots,
        shot.epoch.number,
        linear.samples,
        position,
        missing,
        clipped,
        linear.rho,
        linear.rank,
        linear.chi2,
        linear.dof,
        linear.sigma,
        linear.information,
        linear.expected_error,
        misfit,
        test.assessment.fit_p,
        tuple(warnings),
    )
    fidelity = aim.fidelity(linear.rho) if overlap is None else overlap.value
    found = Appraisal(linear, figures, fidelity, overlap, aim.watched(linear, position), answer, test)
    if final:
        return found._replace(stderr=linear.stderr, purity=unbiased_purity(linear)[:2], gain=_gain(sight))
    return found
