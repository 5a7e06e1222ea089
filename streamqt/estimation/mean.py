"""`combine`: the mean state of a run of shots, which is the number that goes in a paper."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamqt.errors import InputError
from streamqt.estimation.estimates import LinearEstimate, PhysicalEstimate
from streamqt.estimation.estimator import Estimator
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.expectation import Expectation
from streamqt.estimation.goodness.quality import Assessment, Doubt
from streamqt.estimation.methods import DEFAULT_METHOD, check_method
from streamqt.estimation.pool import Member, Pool
from streamqt.estimation.result import ShotRecord, shot_result, solve
from streamqt.estimation.summary import estimate_rows
from streamqt.formatting import Rows, rows_html, rows_text

__all__ = ["MeanState", "combine"]

# Shots join the pool this many at a time, which bounds the memory and costs one solve for them all.
_BATCH = 128


@dataclass(frozen=True, eq=False, repr=False)
class MeanState:
    """The mean state of some shots. **Read `warnings` before you use it.**

    shots: how many are in it.
    rho: (d, d), the physical estimate. `estimate` is that PhysicalEstimate, and `linear` the unbiased one.
    warnings: reasons for doubt, each a sentence that starts with its kind.
    """

    estimate: PhysicalEstimate
    shots: int
    assessment: Assessment

    @property
    def rho(self) -> np.ndarray:
        return self.estimate.rho

    @property
    def linear(self) -> LinearEstimate:
        return self.estimate.linear

    @property
    def warnings(self) -> list[str]:
        return self.assessment.texts

    def expectation(self, observable: Any) -> Expectation:
        """The mean ⟨A⟩, with its error `budget`. For a ket or a projector, the fidelity to that state."""
        return self.linear.expectation(observable)

    def function(self, f: Callable[[np.ndarray], Any]) -> Expectation:
        """A smooth real f of the mean state, as by `LinearEstimate.function`."""
        return self.linear.function(f)

    def _shown(self) -> tuple[str, Rows]:
        rows = estimate_rows(self.estimate) + [("WARNING", text) for text in self.warnings]
        return f"The mean state of {self.shots:,} shot{'s' * (self.shots != 1)}, d = {len(self.rho)}", rows

    def __repr__(self) -> str:
        return rows_text(*self._shown())

    def _repr_html_(self) -> str:
        return rows_html(*self._shown())


def assessed(shot: Any) -> tuple[Member, Assessment]:
    """What a pool needs of any kind of result."""
    if isinstance(shot, Estimator):
        shot = shot_result(shot.evidence(), ShotRecord.of(shot))
    elif isinstance(shot, Evidence):
        shot = shot_result(shot)
    shot = getattr(shot, "result", shot)
    if not isinstance(member := getattr(shot, "member", None), Member):
        raise InputError(
            "expected results of reconstruct, refit or Tracker.fit, Estimators or their Evidence, "
            f"got {type(shot).__name__}"
        )
    return member, shot.assessment


class Averager:
    """Takes shots one by one, and keeps nothing large of them."""

    def __init__(self) -> None:
        self._pool = Pool(fluctuating=True)
        self._waiting: list[tuple[Member, Assessment]] = []
        self._assessments: list[Assessment] = []
        self._unfitted = 0

    def add(self, shot: Any) -> None:
        member, assessment = assessed(shot)
        if assessment.unfitted:
            self._unfitted += 1
            return
        self._waiting.append((member, assessment))
        self._assessments.append(assessment)
        if len(self._waiting) == _BATCH:
            self.flush()

    def flush(self) -> None:
        """Add the shots that wait to the sums, which frees their matrices."""
        if self._waiting:
            members, flagged = [member for member, _ in self._waiting], [a.failed for _, a in self._waiting]
            self._pool = self._pool.after(self._pool.joined(members).linear(), members, sum(flagged), 0.0)
            self._waiting = []

    def mean(self, method: str = DEFAULT_METHOD) -> MeanState:
        self.flush()
        if (evidence := self._pool.evidence) is None:
            why = (
                f"the settings of all {self._unfitted} could not be fitted" if self._unfitted else "got none"
            )
            raise InputError(f"there are no shots to combine: {why}")
        assessment = Assessment.of_many(evidence.linear(), self._assessments).with_pool(self._pool.finding)
        if self._unfitted:
            detail = f"{self._unfitted} shots are left out, since their settings could not be fitted"
            assessment = replace(assessment, doubts=(*assessment.doubts, Doubt("missing", detail)))
        estimate, assessment = solve(evidence, assessment, method)
        return MeanState(estimate, self._pool.shots, assessment)


def combine(results: Iterable[Any], *, method: str = DEFAULT_METHOD) -> MeanState:
    """The mean state of some shots, with errors that allow for noise, its scatter and the calibration.

    results: of `reconstruct`, `refit` or `Tracker.fit`; or Estimators, or their Evidence. They may come from
        different plans, and from a generator. Each is weighted by its information.

    >>> from streamqt import Plan, reconstruct
    >>> plan = Plan([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    >>> run = combine(reconstruct(plan, [[0, 0, 0.5], [0, 0, 0.7]], sigma=0.01))
    >>> found = run.expectation([[1, 0], [0, -1]])
    >>> print(f"{found.value:.3f} ± {found.stderr:.3f}, of which noise {found.budget['noise']:.3f}")
    0.600 ± 0.100, of which noise 0.007
    """
    check_method(method)
    if isinstance(results, Evidence | str) or not isinstance(results, Iterable):
        raise InputError(f"combine needs a list of results, got one {type(results).__name__}")
    averager = Averager()
    for result in results:
        averager.add(result)
    return averager.mean(method)
