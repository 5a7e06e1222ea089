"""The work that follows a linear estimate, for any thread to carry out: the physical solve, and drawings."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from streamqt.estimation.convergence import TracePoint, columns, convergence_trace, live_trace
from streamqt.estimation.curve import fitted_curve
from streamqt.estimation.estimates import PhysicalEstimate
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.goodness.quality import Assessment
from streamqt.estimation.purity import unbiased_purity
from streamqt.estimation.result import solve
from streamqt.plan import Plan
from streamqt.process import ProcessEstimator
from streamqt.stream.engine.channel import GroupKey
from streamqt.stream.engine.evaluation import judgement
from streamqt.stream.engine.question import Question
from streamqt.stream.engine.reports import Report
from streamqt.stream.engine.settings import Settings
from streamqt.stream.engine.verdict import MISFIT, Answer, Verdict
from streamqt.stream.wire.messages import Fields, Key

_RECORD_POINTS = 4000
_SOLVED = ("rho", "chi2", "dof", "gap", "iterations", "solver", "method", "state_rank")
_TRACED = ("source", "shot", "number", "epoch", "shots", "misfit", "tags", "plan", "group", "target_id")


class Measured(NamedTuple):
    """A shot's samples in volts, NaN where there is none, with the plan that explains them.

    curve: its fit, if a tracker has given one.
    """

    plan: Plan
    values: np.ndarray
    sigma: float | np.ndarray | None
    curve: np.ndarray | None = None


class Solved(NamedTuple):
    """`fields` are those of the message on the topic `physical`."""

    fields: Fields
    estimate: PhysicalEstimate
    assessment: Assessment


class Job(NamedTuple):
    """A physical solve.

    linear, assessment, answer: the message about the same samples, and what was found in them.
    verdict, group: what the result bears on, for the engine alone to touch.
    own, earlier: for a finished shot, its own evidence and the pool that it joined.
    nbytes: roughly the memory that the job keeps alive.
    process: if the shot has joined one, a snapshot of it just after.
    """

    evidence: Evidence
    question: Question
    linear: Fields
    assessment: Assessment
    measured: Measured | None
    answer: Answer | None = None
    verdict: Verdict | None = None
    group: GroupKey | None = None
    own: Evidence | None = None
    earlier: Evidence | None = None
    nbytes: int = 0
    process: ProcessEstimator | None = None

    @property
    def settings(self) -> Settings:
        return self.question.settings

    @property
    def key(self) -> Key:
        return self.linear["source"], self.linear["shot"]

    @property
    def final(self) -> bool:
        return bool(self.linear["final"])

    @property
    def number(self) -> int:
        """Of the finished shot; -1 for one under way."""
        return int(self.linear.get("number", -1))

    def solve(self, warm: PhysicalEstimate | None = None, solver: str | None = None) -> Solved:
        settings, question, fields = self.settings, self.question, dict(self.linear)
        how = settings.method, solver or settings.solver, warm
        estimate, assessment = solve(
            self.evidence, self.assessment, *how, provisional="provisional" in fields
        )
        # A misfit that only the test of positivity sees.
        fields["unphysical"] = assessment.misfit and not fields["misfit"]
        if fields["unphysical"]:
            fields |= {
                name: word for name, word in (("verdict", MISFIT), ("precise", False)) if name in fields
            }
        if assessment is not self.assessment:
            fields |= judgement(assessment, self.final)
        if not self.final:
            fields["stderr"] = estimate.linear.stderr
            fields["purity_linear"], fields["purity_stderr"] = unbiased_purity(estimate.linear)[:2]
        fields |= {name: getattr(estimate, name) for name in _SOLVED}
        fields["converged"] = bool(estimate.converged)
        fields["purity"] = min(float(np.vdot(estimate.rho, estimate.rho).real), 1.0)
        if question.target and "fidelity" in fields:
            fields["fidelity"] = question.fidelity(estimate.rho)
            if self.final:
                fields["target"] = question.target.rho
        return Solved(fields, estimate, assessment)

    def record(self, rho: np.ndarray) -> Report | None:
        """The samples beside what a state predicts, with the baseline and nuisances that fit best."""
        if self.measured is None:
            return None
        plan, values, sigma, curve = self.measured
        fit = fitted_curve(plan, values, rho) if curve is None else curve
        fields: Fields = {
            name: self.linear[name] for name in ("source", "shot", "final", "plan") if name in self.linear
        }
        fields["sigma"] = self.linear["sigma"] or (None if sigma is None else float(np.median(sigma)))
        thinned = slice(None, None, math.ceil(len(plan) / _RECORD_POINTS))
        fields.update(times_s=plan.times_s[thinned], values=values[thinned], fit=fit[thinned])
        return Report("record", fields)

    def trace(self) -> Iterator[TracePoint]:
        """The estimates that the shot's first samples would have given, worked out one by one."""
        question, measured = self.question, self.measured
        options: dict[str, Any] = {
            name: getattr(self.settings, name) for name in ("method", "solver", "confidence")
        }
        options |= {"earlier": self.earlier, "final": self.evidence, "widening": self.assessment.widening}
        if question.target and "fidelity" in self.linear:
            options |= {"target": question.target.rho, "witnesses": question.witnesses}
        if measured is not None:
            yield from convergence_trace(measured.plan, measured.values, measured.sigma, **options)
        elif self.own is not None:
            yield from live_trace(self.own, **options)

    def convergence(self, points: Iterable[TracePoint]) -> Report:
        fields = {name: self.linear[name] for name in _TRACED if name in self.linear}
        # The wire has no type for an array of booleans.
        return Report("convergence", fields | {name: 1 * column for name, column in columns(points).items()})
