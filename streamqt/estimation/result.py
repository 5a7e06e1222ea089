"""The one way from a shot's evidence to its result. Nothing else assesses an estimate, or widens its errors.

`reconstruct`, `refit`, a tracker and the service differ in how they come by the evidence and in how they word
the outcome. What they report are views of a `ShotResult`, so they cannot disagree.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamqt.estimation.estimates import Direction, Expectation, LinearEstimate, PhysicalEstimate
from streamqt.estimation.estimator import Estimator
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.goodness.misfit import Examination, noise_variance
from streamqt.estimation.goodness.quality import Assessment, assess, glance
from streamqt.estimation.methods import DEFAULT_METHOD
from streamqt.estimation.pool import Member, Pool
from streamqt.estimation.purity import unbiased_purity


class ShotRecord(NamedTuple):
    """What is known of a shot besides its evidence.

    values: its samples in volts, NaN where left out, in which to look for clipping that was not declared.
    missing: samples that never came or were NaN, up to the last that was sent.
    clipped: samples that reached the detector's limits.
    pinned: settings that the record could not give, perhaps each with the reason.
    failure: why its settings could not be fitted. Such a shot joins no pool.
    examination: the tests of its evidence, if they were run already, as for a fit that comes from a journal.
    jumped: settings that were found far from where they were expected, each with what was seen.
    """

    values: np.ndarray | None = None
    missing: int = 0
    clipped: int = 0
    pinned: Mapping[str, str] | tuple[str, ...] = ()
    failure: str | None = None
    examination: Examination | None = None
    jumped: Mapping[str, str] | None = None

    @classmethod
    def of(cls, estimator: Estimator) -> ShotRecord:
        """Of the shot that an estimator has been given."""
        missing = max(estimator.position - estimator.received, 0) + estimator.missing
        return cls(None if estimator.plan is None else estimator.record(), missing, estimator.clipped)


@dataclass(frozen=True, eq=False)
class ShotResult:
    """An estimate with every reason to doubt it. All its errors are widened to match a misfit.

    linear: of the shot, with the pool that it joined. own: of the shot alone, and not widened.
    examination: the shot's own tests.
    pool: what the next shot joins, if this one was given a pool.
    physical: the physical estimate, once it is `solved`.
    """

    linear: LinearEstimate
    assessment: Assessment
    own: LinearEstimate
    examination: Examination
    record: ShotRecord
    target: Direction | None = None
    pool: Pool | None = None
    physical: PhysicalEstimate | None = None

    @property
    def fidelity(self) -> Expectation | None:
        """The unbiased fidelity to the pure target."""
        return None if self.target is None else self.linear.expectation(self.target)

    @property
    def purity(self) -> Expectation:
        """The unbiased purity."""
        return unbiased_purity(self.linear)

    @property
    def gain(self) -> tuple[float, float] | None:
        """With `gain_spread`, this shot's gain over the detector's, and its error."""
        gain = self.own.evidence.gain
        return gain and (gain[0], gain[1] * self.assessment.widening)

    @property
    def setting_widening(self) -> float:
        """For the errors of fitted settings. A wrong gain widens the state's more than it moves these."""
        moved, widening = self.examination.excess / noise_variance(self.own), self.assessment.widening
        return min(widening, math.sqrt(1 + moved)) if moved > 0 else widening

    @property
    def member(self) -> Member:
        return Member.of(self.own, self.examination)

    def solved(self, method: str = DEFAULT_METHOD) -> ShotResult:
        """With the physical estimate, and the doubts that only it can raise. Any thread may do this.

        Users keep such results by the thousand, so it lets go of the operators that the tests needed.
        """
        physical, assessment = solve(self.linear.evidence, self.assessment, method)
        own, linear = (self._detached(each) for each in (self.own, physical.linear))
        return replace(
            self, linear=linear, own=own, physical=replace(physical, linear=linear), assessment=assessment
        )

    def _detached(self, linear: LinearEstimate) -> LinearEstimate:
        if linear.evidence.record is None:
            return linear
        linear = copy.copy(linear)
        linear.evidence, linear.examination = linear.evidence._replace(record=None), self.examination
        return linear


def solve(
    evidence: Evidence,
    assessment: Assessment,
    method: str,
    solver: str = "native",
    warm: PhysicalEstimate | None = None,
    *,
    provisional: bool = False,
) -> tuple[PhysicalEstimate, Assessment]:
    """The physical estimate of evidence that has been assessed, widened likewise.

    provisional: the settings are yet to be fitted, so it is no fault if no state fits.
    """
    physical = evidence.physical(method, solver, warm).widened(assessment.widening)
    # The p-value is slow to work out, and cannot be small unless the excess is above its mean.
    p = physical.positivity_p_value if physical.excess > physical.rank and not provisional else math.nan
    return physical, assessment.with_physical(p, physical.converged)


def shot_result(
    evidence: Evidence | LinearEstimate,
    record: ShotRecord | None = None,
    target: Direction | None = None,
    *,
    pool: Pool | None = None,
    final: bool = True,
) -> ShotResult:
    """Test a shot, alone or as the latest of a pool, and widen its errors if it fails.

    evidence: of this shot alone, or the linear estimate of that.
    target: a pure state, along which the shot is also compared with the pool.
    final: False during a shot. A misfit must then be far clearer, and the pool stays as it is.
    """
    own, record = evidence.linear() if isinstance(evidence, Evidence) else evidence, record or ShotRecord()
    examination = record.examination or own.examination
    linear, members = own, [] if pool is None else [Member.of(own, examination)]
    if pool is not None and pool.evidence is not None:
        linear = pool.joined(members).linear()
    assessment = assess(
        linear,
        shot=own.evidence,
        earlier=pool.evidence if pool else None,
        taint=pool.contamination if pool else 0.0,
        fluctuating=pool is not None and pool.fluctuating,
        along=target,
        final=final,
        missing=record.missing,
        clipped=record.clipped,
        values=record.values if final else None,
        pinned=record.pinned,
        jumped=record.jumped,
        failure=record.failure,
        examination=examination,
    )
    if pool is not None:
        if final and not record.failure:
            pool = pool.after(linear, members, assessment.failed, assessment.harm)
        assessment = assessment.with_pool(pool.finding)
    return ShotResult(linear.widened(assessment.widening), assessment, own, examination, record, target, pool)


def running_result(
    linear: LinearEstimate, tested: Assessment, missing: int, clipped: int, pool: Pool | None
) -> tuple[LinearEstimate, list[str]]:
    """A running estimate between two tests, with the kinds of its doubts. It costs next to nothing.

    tested: the assessment of the shot's last test, by `shot_result`.
    """
    kinds = glance(
        linear, missing=missing, clipped=clipped, contamination=pool.contamination if pool else 0.0
    )
    finding = pool.finding if pool else None
    if not (finding or tested.misfit):
        return linear, kinds
    widening = max(tested.widening, finding.widening if finding else 1.0)
    return linear.widened(widening), ["misfit", *(kind for kind in kinds if kind != "misfit")]
