"""One evaluation of a shot, running or final: its linear estimate as a message, and its answer.

`evaluate` changes nothing, so where it is expensive another thread can do it while the samples keep coming.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamqt.estimation.estimates import LinearEstimate
from streamqt.estimation.estimator import Estimator
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.goodness.quality import Assessment, suspect
from streamqt.estimation.pool import Pool
from streamqt.estimation.result import ShotRecord, ShotResult, running_result, shot_result
from streamqt.estimation.tracked import TrackedShot
from streamqt.stream.engine.channel import Drift
from streamqt.stream.engine.question import Question
from streamqt.stream.engine.reports import made
from streamqt.stream.engine.shots import Shot, Test
from streamqt.stream.engine.verdict import Answer, find
from streamqt.stream.wire.messages import Fields

# During a shot the model is tested again once the record has grown by this factor.
_RETEST = 1.2


class Snapshot(NamedTuple):
    """A shot as it stands at one moment. Of `shot` itself, only what never changes may be read.

    own: gives the evidence of this shot alone.
    values: gives the samples, where there is a plan.
    pool: that which it joins, unless shots stand alone.
    standing: the verdict so far, if one is asked for.
    """

    shot: Shot
    question: Question
    final: bool
    own: Callable[[], Evidence]
    values: Callable[[], np.ndarray | None]
    pool: Pool | None
    position: int
    received: int
    missing: int
    clipped: int
    test: Test
    standing: Answer | None
    drift: Drift | None
    fit: TrackedShot | None

    def frozen(self) -> Snapshot:
        """The same, no longer reading the shot's estimator, for another thread."""
        own, values = self.own(), self.values()
        return self._replace(own=lambda: own, values=lambda: values)

    def pooled(self, own: Evidence) -> Evidence:
        return own if self.pool is None or self.pool.evidence is None else self.pool.evidence + own


class Evaluation(NamedTuple):
    """linear: with its errors widened if there is a misfit.

    fields: of its message, but for those that depend on the messages before it.
    test: the latest test of the model, which for a final evaluation is that of `result`.
    """

    linear: LinearEstimate
    fields: Fields
    answer: Answer | None
    test: Test
    result: ShotResult | None


def _result(snapshot: Snapshot) -> ShotResult:
    question, fit, own = snapshot.question, snapshot.fit, snapshot.own()
    record = ShotRecord(snapshot.values() if snapshot.final else None, snapshot.missing, snapshot.clipped)
    if fit is not None:
        record = record._replace(
            pinned=fit.pinned, failure=fit.failure, examination=fit.examination, jumped=fit.jumped
        )
    target = question.direction if question.dim == own.gram.dim else None
    return shot_result(own, record, target, pool=snapshot.pool, final=snapshot.final)


def _test(snapshot: Snapshot, linear: LinearEstimate) -> Test:
    assessment = _result(snapshot).assessment
    return Test(assessment, assessment.misfit, snapshot.received, linear.chi2 - linear.dof)


def _drift(snapshot: Snapshot) -> float:
    """How far settings three drifts away would move the bounds on the fidelity; infinite if that is unknown.

    A wrong verdict on a threshold needs a state, or an estimate, near the target, so it is the target's
    record whose changes count. The settings drift independently, so their effects add in quadrature.
    """
    drift, question, values = snapshot.drift, snapshot.question, snapshot.values()
    settings, witnesses, plan = question.settings, question.witnesses, snapshot.shot.plan
    if not settings.tracking:
        return 0.0
    if not (drift and witnesses and plan) or drift.shapes is None or drift.target != question.target:
        return math.inf
    assert values is not None
    limits = []
    for shape in (0 * drift.shapes[:, 0], *drift.shapes.T):
        shadow = Estimator(plan, snapshot.shot.sigma)
        shadow.update((values - shape)[: snapshot.position], skip_nan=True)
        linear = snapshot.pooled(shadow.evidence()).linear()
        value = linear.expectation(question.direction).value if settings.precision else 0.0
        limits.append([*witnesses.sequential_bounds(linear, settings.confidence), value])
    shifts = np.abs(np.subtract(limits[1:], limits[0])).max(axis=1)
    return float(np.linalg.norm(shifts.reshape(-1, 2).max(axis=1)))


def _answer(snapshot: Snapshot, linear: LinearEstimate, drift: float = 0.0) -> Answer:
    question, pool = snapshot.question, snapshot.pool
    settings, witnesses = question.settings, question.witnesses
    bounds, error = None, linear.expected_error
    if witnesses and question.dim == linear.dim:
        bounds = witnesses.sequential_bounds(linear, settings.confidence)
        error = witnesses.limits(linear, settings.confidence, False).half if settings.precision else error
    answer = find(settings, bounds, error, drift)
    # Until two shots have finished, nothing is known of how the state scatters.
    return answer.held_back() if pool and pool.fluctuating and pool.shots + snapshot.final < 2 else answer


def _early(snapshot: Snapshot, linear: LinearEstimate, found: Answer, test: Test) -> tuple[Answer, Test]:
    """As much of a new claim as may be made in mid-shot, with the test that it had to pass."""
    settings = snapshot.question.settings
    if not snapshot.question.ready or (test.held and snapshot.received < _RETEST * test.received):
        return found.held_back(), test
    if test.received != snapshot.received:
        test = _test(snapshot, linear)
    allowed = found.held_back() if test.assessment.doubtful else _answer(snapshot, linear, _drift(snapshot))
    # Under forgetting, the earlier shots alone would settle the question at the first chunk of each new one.
    if settings.mode == "forget" and snapshot.pool and snapshot.pool.shots and allowed[0] == found[0]:
        alone = snapshot._replace(pool=None)
        if _answer(alone, snapshot.own().linear(), _drift(alone)).verdict != found.verdict:
            allowed = allowed._replace(verdict=found.held_back().verdict)
    test = test._replace(held=allowed[:2] != found[:2])
    return allowed, test._replace(assessment=Assessment(), misfit=False) if settings.tracking else test


def _running(snapshot: Snapshot, linear: LinearEstimate) -> tuple[Answer | None, Test]:
    """What a running evaluation claims, and the latest test of the model."""
    test, standing = snapshot.test, snapshot.standing
    # Chi-squared is at hand and the tests are not, so they run only on fresh suspicion. Before a shot's
    # settings are fitted, its residuals show their drift, which is no fault.
    if (
        suspect(linear.chi2, linear.dof)
        and not (test.misfit or snapshot.question.settings.tracking)
        and (snapshot.received > _RETEST * test.received or linear.chi2 - linear.dof > 2 * test.excess)
    ):
        test = _test(snapshot, linear)
    if standing is None:
        return None, test
    answer = _answer(snapshot, linear)
    if not test.misfit and answer.claims_more_than(standing):
        return _early(snapshot, linear, answer, test)
    return answer, test


def judgement(assessment: Assessment, final: bool) -> Fields:
    """The fields that say how far an estimate can be trusted."""
    fields: Fields = {"misfit": assessment.misfit, "fit_p": assessment.fit_p, "warnings": assessment.warnings}
    if final:
        fields.update(
            doubts=assessment.texts, misfit_size=assessment.misfit_size, widening=assessment.widening
        )
    return fields


def _final_fields(snapshot: Snapshot, result: ShotResult) -> Fields:
    fields, fit = judgement(result.assessment, True), snapshot.fit
    fields["stderr"] = result.linear.stderr
    fields["purity_linear"], fields["purity_stderr"] = result.purity[:2]
    if snapshot.pool and (fidelity := result.fidelity):
        fields["fidelity_budget"] = fidelity.budget
    if gain := result.gain or (fit and fit.parameters.get("gain")):
        fields["gain"], fields["gain_stderr"] = gain
    if fit is not None:
        fields["parameters"] = {name: item._asdict() for name, item in fit.parameters.items()}
        fields["pinned"] = list(fit.pinned)
    return fields


def evaluate(snapshot: Snapshot, linear: LinearEstimate | None = None) -> Evaluation:
    """`linear` is the running estimate from the shot and its pool, if a recursion has it at hand."""
    shot, question, final, own, _, pool, position, received, missing, clipped, _, standing, _, _ = snapshot
    settings, witnesses, result = question.settings, question.witnesses, None
    if final:
        result = _result(snapshot)
        linear, warnings = result.linear, result.assessment.warnings
        answer = standing and _answer(snapshot, linear)
        test = Test(result.assessment, result.assessment.misfit, received)
    else:
        linear = linear or snapshot.pooled(own()).linear()
        answer, test = _running(snapshot, linear)
        linear, warnings = running_result(linear, test.assessment, missing, clipped, pool)
    if (misfit := "misfit" in warnings) and answer:
        answer = _answer(snapshot, linear).withdrawn()
    fields = {
        **shot.fields,
        "final": final,
        "shots": 1 if pool is None else pool.shots + 1,
        "samples": linear.samples,
        "position": position,
        "missing": missing,
        "clipped": clipped,
        "rho": linear.rho,
        "rank": linear.rank,
        "chi2": linear.chi2,
        "dof": linear.dof,
        "sigma": linear.sigma,
        "information": linear.information,
        "expected_error": linear.expected_error,
        "misfit": misfit,
    }
    fields["fit_p"], fields["warnings"] = test.assessment.fit_p, warnings
    if question.dim == linear.dim:
        fields |= question.fields
        if witnesses is None:
            fields["fidelity"] = question.fidelity(linear.rho)
        else:
            limits = witnesses.limits(linear, settings.confidence, False)
            value, low, high = limits.at(linear.coordinates)
            fields["fidelity"] = fields["fidelity_linear"] = value
            fields["fidelity_stderr"] = limits.stderr
            fields["fidelity_interval"] = value - limits.reach[0], value + limits.reach[1]
            fields["fidelity_bounds"] = low, high
    if settings.watch and (watched := question.watched(linear, position)):
        fields["observables"] = watched
    if result is not None:
        fields |= _final_fields(snapshot, result)
    elif settings.tracking:
        fields["provisional"] = True
    return made(Evaluation, (linear, fields, answer, test, result))
