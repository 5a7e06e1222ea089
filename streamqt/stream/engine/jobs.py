"""The work that follows a linear estimate, for any thread to carry out: the physical solve, and drawings."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from streamqt.estimation.convergence import Point, course, live_course
from streamqt.estimation.curve import fitted_curve
from streamqt.estimation.estimates import PhysicalEstimate
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.goodness.quality import Assessment
from streamqt.estimation.purity import unbiased_purity
from streamqt.plan import Plan
from streamqt.stream.engine.aim import Aim
from streamqt.stream.engine.reports import LinearReport, PhysicalReport, RecordReport
from streamqt.stream.engine.settings import Settings
from streamqt.stream.engine.verdict import MISFIT, Answer, Verdict

_RECORD_POINTS = 4000


class Measured(NamedTuple):
    """A shot's samples in volts, NaN where there is none, with the plan that explains them.

    curve: its fit, if a tracker has given one.
    """

    plan: Plan
    values: np.ndarray
    sigma: float | np.ndarray | None
    curve: np.ndarray | None


class Job(NamedTuple):
    """A physical solve.

    linear, assessment, answer: the report about the same samples, and what was found in them.
    verdict: the question that the result bears on, for the engine alone to touch.
    own, earlier: for a finished shot, its own evidence and the pool that it joined.
    nbytes: roughly the memory that the job keeps alive.
    """

    evidence: Evidence
    aim: Aim
    linear: LinearReport
    assessment: Assessment
    answer: Answer | None
    verdict: Verdict
    measured: Measured | None
    own: Evidence | None = None
    earlier: Evidence | None = None
    nbytes: int = 0

    @property
    def settings(self) -> Settings:
        return self.aim.settings

    @property
    def final(self) -> bool:
        return self.linear.ending is not None

    @property
    def number(self) -> int:
        """Of the finished shot; -1 for one under way."""
        return self.linear.ending.number if self.linear.ending else -1

    def solve(
        self, warm: PhysicalEstimate | None = None, solver: str | None = None
    ) -> tuple[PhysicalEstimate, PhysicalReport]:
        settings, linear = self.settings, self.linear
        estimate = self.evidence.physical(method=settings.method, solver=solver or settings.solver, warm=warm)
        # The p-value is slow to work out, and cannot be small unless the excess is above its mean.
        testable = estimate.excess > estimate.rank and not linear.provisional
        positivity_p = estimate.positivity_p_value if testable else math.nan
        assessment = self.assessment.with_physical(positivity_p, estimate.converged)
        unphysical = assessment.misfit and not linear.figures.misfit
        if unphysical:
            verdict = None if linear.verdict is None else MISFIT
            linear = linear._replace(verdict=verdict, precise=None if linear.precise is None else False)
        if linear.ending:
            stderr = linear.ending.stderr
        else:
            widened = estimate.linear.widened(assessment.widening)
            stderr, linear = widened.stderr, linear._replace(purity=unbiased_purity(widened)[:2])
        return estimate, PhysicalReport(
            linear,
            assessment,
            unphysical,
            estimate.rho,
            stderr,
            estimate.chi2,
            estimate.dof,
            bool(estimate.converged),
            estimate.gap,
            estimate.iterations,
            estimate.solver,
            estimate.method,
            estimate.state_rank,
            min(float(np.vdot(estimate.rho, estimate.rho).real), 1.0),
            self.aim.fidelity(estimate.rho),
        )

    def record(self, rho: np.ndarray) -> RecordReport | None:
        """The samples beside what a state predicts, with the baseline and nuisances that fit best."""
        if (measured := self.measured) is None:
            return None
        plan, values, figures = measured.plan, measured.values, self.linear.figures
        fit = fitted_curve(plan, values, rho) if measured.curve is None else measured.curve
        sigma = figures.sigma or (None if measured.sigma is None else float(np.median(measured.sigma)))
        thinned = slice(None, None, math.ceil(len(plan) / _RECORD_POINTS))
        return RecordReport(
            figures.source,
            figures.shot,
            self.final,
            sigma,
            plan.times_s[thinned],
            values[thinned],
            fit[thinned],
        )

    def course(self) -> Iterator[Point]:
        """The estimates that the shot's first samples would have given, worked out one by one."""
        settings, measured = self.settings, self.measured
        aimed = settings.required_dim == self.evidence.gram.dim
        options: dict[str, Any] = {
            name: getattr(settings, name) for name in ("method", "solver", "confidence")
        }
        options |= {"earlier": self.earlier, "final": self.evidence, "widening": self.assessment.widening}
        options |= {"target": settings.target, "witnesses": self.aim.witnesses} if aimed else {}
        if measured is not None:
            yield from course(measured.plan, measured.values, measured.sigma, **options)
        elif self.own is not None:
            yield from live_course(self.own, **options)
