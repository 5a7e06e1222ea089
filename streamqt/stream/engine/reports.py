"""Estimates as the fields of `linear` and `physical` messages."""

from __future__ import annotations

import math
from bisect import bisect_right
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from streamqt.estimation.estimates import Direction, Expectation, LinearEstimate, PhysicalEstimate
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.misfit import MISFIT_P_VALUE
from streamqt.kernels.dense import separation
from streamqt.plan import Plan
from streamqt.states import fidelity
from streamqt.stream.engine.settings import Settings

Fields = dict[str, Any]
_RECORD_POINTS = 4000
_MOVED: WeakKeyDictionary[Settings, WeakKeyDictionary[Plan, dict[int, Any]]] = WeakKeyDictionary()


def distance(rho: np.ndarray, previous: np.ndarray | None) -> float | None:
    if previous is None or previous.shape != rho.shape:
        return None
    return separation(rho, previous)


def _moved(settings: Settings, plan: Plan, position: int) -> dict[str, tuple[Direction, int]]:
    """The watched observables in the Heisenberg picture, which are the same for every shot."""
    known = _MOVED.setdefault(settings, WeakKeyDictionary()).setdefault(plan, {})
    assert plan.evolution is not None
    sample = max(position - 1, 0)
    snapshot = bisect_right(plan.evolution.samples, sample)
    if snapshot not in known:
        moved = {name: plan.heisenberg(matrix, sample) for name, matrix in settings.watch.items()}
        known[snapshot] = {name: (Direction(matrix, plan.dim), at) for name, (matrix, at) in moved.items()}
    return known[snapshot]


def _watched(linear: LinearEstimate, settings: Settings, plan: Plan | None, position: int) -> Fields:
    values: Fields = {}
    moved = {} if plan is None or plan.evolution is None else _moved(settings, plan, position)
    for name, observable in settings.watch_directions.items():
        initial = linear.expectation(observable)
        values[name] = {"value": initial.value, "stderr": initial.stderr}
        if moved:
            direction, sample = moved[name]
            now = linear.expectation(direction)
            values[name] |= {"now": now.value, "now_stderr": now.stderr, "now_sample": sample}
    return values


def linear_fields(
    linear: LinearEstimate, settings: Settings, plan: Plan | None, position: int
) -> tuple[Fields, Expectation | None]:
    """The figures of a linear estimate, and its overlap with the target if that is pure."""
    fields = {
        "samples": linear.samples,
        "position": position,
        "rho": linear.rho,
        "rank": linear.rank,
        "chi2": linear.chi2,
        "dof": linear.dof,
        "sigma": linear.sigma,
        "information": linear.information,
        "expected_error": linear.expected_error,
    }
    overlap = None
    if settings.required_dim == linear.dim:
        if settings.target_direction is not None:
            overlap = linear.expectation(settings.target_direction)
            fields["fidelity"] = fields["fidelity_linear"] = overlap.value
            fields["fidelity_stderr"] = overlap.stderr
            fields["fidelity_interval"] = list(overlap.interval(settings.confidence))
            fields["confidence"] = settings.confidence
        elif settings.target is not None:
            fields["fidelity"] = fidelity(settings.target, linear.rho)
        if settings.watch:
            fields["observables"] = _watched(linear, settings, plan, position)
    return fields, overlap


@dataclass(frozen=True)
class Job:
    """A physical solve that any thread can carry out.

    linear: the message about the same data.
    values: the shot's record, where there is a plan.
    nbytes: roughly the memory that the job keeps alive.
    """

    evidence: Evidence
    settings: Settings
    linear: Fields
    plan: Plan | None
    values: np.ndarray | None
    nbytes: int

    def solve(self, warm: PhysicalEstimate | None = None) -> tuple[PhysicalEstimate, Fields]:
        settings = self.settings
        estimate = self.evidence.physical(method=settings.method, solver=settings.solver, warm=warm)
        rho = estimate.rho
        fields = {
            **self.linear,
            "rho": rho,
            "stderr": self.linear["stderr"] if self.linear["final"] else estimate.linear.stderr,
            "chi2": estimate.chi2,
            "dof": estimate.dof,
            "converged": bool(estimate.converged),
            "gap": estimate.gap,
            "iterations": estimate.iterations,
            "solver": estimate.solver,
            "method": estimate.method,
            "state_rank": estimate.state_rank,
            "purity": min(float(np.vdot(rho, rho).real), 1.0),
            "warnings": self.linear["warnings"] + ([] if estimate.converged else ["unconverged"]),
        }
        # The p-value is slow to work out, and cannot be small unless the excess is above its mean.
        suspect = not fields["misfit"] and estimate.excess > estimate.rank
        if suspect and (p_value := estimate.positivity_p_value) < MISFIT_P_VALUE:
            fields["misfit"], fields["fit_p"] = True, p_value
            fields["warnings"].insert(0, "misfit")
            if "verdict" in fields:
                fields["verdict"] = "misfit"
            if "precise" in fields:
                fields["precise"] = False
        if "fidelity_linear" in fields and settings.pure_target is not None:
            fields["fidelity"] = min(max(float(np.vdot(settings.pure_target, rho).real), 0.0), 1.0)
        elif "fidelity" in fields:
            fields["fidelity"] = fidelity(settings.target, rho)
        return estimate, fields


def record_fields(plan: Plan, values: np.ndarray, physical: Fields, sigma: float | None) -> Fields:
    """A shot's samples beside what its estimate predicts, with the baseline that the detector allows."""
    fit = plan.readout(physical["rho"])
    used = np.flatnonzero(np.isfinite(values))
    order = plan.detector.baseline_order
    if order is not None and len(used) > order + 1:
        powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(plan)), order)
        fit += powers @ np.linalg.lstsq(powers[used], (values - fit)[used], rcond=None)[0]
    thinned = slice(None, None, math.ceil(len(plan) / _RECORD_POINTS))
    return {
        **{name: physical[name] for name in ("source", "shot", "final")},
        "sigma": physical["sigma"] or sigma,
        "times_s": plan.times_s[thinned],
        "values": values[thinned],
        "fit": fit[thinned],
    }
