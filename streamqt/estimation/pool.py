"""Many shots as one estimate, in a size that does not grow with their number.

The service adds shots one at a time and `combine` all at once. Both get the same sums and the same tests.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc

from streamqt.errors import InputError
from streamqt.estimation.budget import Scatter, both_scatters
from streamqt.estimation.estimates import LinearEstimate
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.gain import with_gain
from streamqt.estimation.goodness.misfit import Examination, Finding, excused, trace_pull
from streamqt.estimation.goodness.quality import carried, pool_findings
from streamqt.estimation.goodness.repeats import SummedResiduals
from streamqt.estimation.gram import Gram

# A pool is tested after every shot, so it is flagged only at the first p-value. It then stays so until it
# passes the second, which keeps a warning from coming and going.
_FLAGGED_P, _CLEARED_P = 1e-5, 0.01
# At most this share of the shots of a right model is flagged by chance.
_CHANCE_FLAGS = 0.008
# Residuals are summed for this many lengths of record, the latest ones, until their weight is this.
_LENGTHS, _FORGOTTEN = 16, 1e-6


class Member(NamedTuple):
    """What a pool needs of one shot. It is plain numbers, so it can come from another process.

    residual, dof, rank, trace_pull: of the shot's own fit. allowed: how much of that residual is no fault.
    """

    evidence: Evidence
    residual: float
    dof: float
    rank: int
    trace_pull: float
    allowed: float
    residuals: SummedResiduals | None

    @classmethod
    def of(cls, own: LinearEstimate, examination: Examination) -> Member:
        evidence, allowed, residuals = own.evidence._replace(record=None), excused(own), None
        if examination.spectrum is not None:
            residuals = SummedResiduals.of(examination.spectrum, own.dof, allowed)
        return cls(
            evidence, own.residual, own.dof, own.rank, trace_pull(own), allowed + own.rounding, residuals
        )


def _scatter(mean: LinearEstimate, members: Sequence[Member], later: bool) -> Scatter:
    """What these shots show of the scatter about the mean, which includes them.

    A shot with the leverage h on the mean keeps 1 − h of its variance in its residual. One that comes `later`
    than others is weighted by 1/(1 − h), which for shots alike is Welford's update.
    """
    total = mean.evidence
    covariance = total.gram.factors.root.T @ total.gram.factors.root / total.weight
    state = np.append(mean.coordinates[:-1], 0.0)
    known: dict[Gram, tuple[float, np.ndarray]] = {}
    shares: dict[Gram, float] = {}
    pulls = np.zeros((len(members), len(state)))
    for pull, member in zip(pulls, members, strict=True):
        own = member.evidence.summable()
        if own.gram not in known:
            known[own.gram] = float(np.vdot(covariance, own.gram.matrix)), own.gram.matrix @ state
        trace, signal = known[own.gram]
        if member.rank and (kept := 1 - own.weight * trace / member.rank) > 1e-3:
            weight = 1 / kept if later else 1.0
            pull[:] = (own.b - own.weight * signal) * math.sqrt(weight)
            shares[own.gram] = shares.get(own.gram, 0.0) + own.weight * kept * weight
    expected = np.zeros_like(covariance)
    for gram, share in shares.items():
        expected += share * gram.matrix
    return Scatter(pulls.T @ pulls, expected)


def _mean(total: Evidence, earlier: Evidence | None, members: Sequence[Member]) -> Evidence:
    """The sum for a state that fluctuates: what sets the shots apart is its scatter, and no residual."""
    before = [] if earlier is None else [earlier.linear()]
    fits: list[Member | LinearEstimate] = [*members, *before]
    residual, dof, mean = sum(fit.residual for fit in fits), sum(fit.dof for fit in fits), total.linear()
    scatter = both_scatters(total.scatter, _scatter(mean, members, earlier is not None))
    if total.noise_given or dof >= 1:
        raw = total.raw
        square_sum, count = raw.square_sum - (mean.residual - residual), raw.count - (mean.dof - dof)
        total = with_gain(raw._replace(square_sum=square_sum, count=count), total.gain_precision)
    if not total.varying:
        # Where shots differ in both J and state, their differences would pass for a wrong gain.
        b = total.b.copy()
        b[-1] += (
            sum(member.trace_pull for member in members) + sum(map(trace_pull, before)) - trace_pull(mean)
        )
        total = total._replace(b=b)
    return total._replace(scatter=scatter)


@dataclass(frozen=True, eq=False)
class Pool:
    """The shots so far. It never changes, so any thread may read it.

    forgetting: the weight that the pool keeps as each new shot joins it.
    fluctuating: whether the state may differ from shot to shot. The estimate is then of its mean.
    evidence: what the next shot is pooled with, already discounted; None before the first.
    contamination: how far grossly wrong shots may have moved that, as `quality.carried` reckons it.
    tested, flagged: the shots, and those that failed their own tests, discounted likewise.
    finding: the test of the whole pool that it fails, if any.
    """

    forgetting: float = 1.0
    fluctuating: bool = False
    evidence: Evidence | None = None
    shots: int = 0
    contamination: float = 0.0
    tested: float = 0.0
    flagged: float = 0.0
    residuals: Mapping[int, SummedResiduals] = field(default_factory=dict)
    finding: Finding | None = None

    def joined(self, members: Sequence[Member]) -> Evidence:
        """The evidence of the pool and these shots."""
        earlier = [] if self.evidence is None else [self.evidence]
        total = reduce(operator.add, [*earlier, *(member.evidence for member in members)])
        alone = len(earlier) + len(members) == 1
        return _mean(total, self.evidence, members) if self.fluctuating and not alone else total

    def after(self, total: LinearEstimate, members: Sequence[Member], flagged: int, harm: float) -> Pool:
        """The pool once these shots are in it, tested as a whole and then discounted for the next.

        total: from `joined`. flagged, harm: from the shots' assessments.
        """
        residuals, keep = dict(self.residuals), self.forgetting
        for own in (member.residuals for member in members if member.residuals):
            residuals[len(own.power)] = own.after(residuals.pop(len(own.power), None))
        shots, tested, flags = self.shots + len(members), self.tested + len(members), self.flagged + flagged
        findings = [each.finding() for each in residuals.values()] + pool_findings(total) if shots > 1 else []
        if flags > 1.5:
            detail = f"{flags:.0f} of the pool's {tested:.0f} shots do not fit, which is too many for chance"
            # A tenth of Poisson's tail, since this test has few chances to fail: one at each flag.
            findings.append(
                Finding(0.1 * gammainc(flags, _CHANCE_FLAGS * tested), detail, "see their warnings")
            )
        level = _FLAGGED_P if self.finding is None else _CLEARED_P
        failed = [finding for finding in findings if finding.p < level]
        worst = min(failed, key=lambda finding: finding.p, default=None)
        latest = list(residuals.items())[-_LENGTHS:]
        return replace(
            self,
            evidence=total.evidence if keep == 1 else total.evidence.discounted(keep),
            shots=shots,
            contamination=carried(self.contamination, harm, keep),
            tested=tested * keep,
            flagged=flags * keep,
            residuals={length: each.discounted(keep) for length, each in latest if each.weight > _FORGOTTEN},
            finding=worst and worst._replace(widening=max(finding.widening for finding in failed)),
        )

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Numeric arrays that `from_arrays` restores exactly. Those of the evidence keep their own names."""
        arrays = {} if self.evidence is None else self.evidence.to_arrays()
        counts = self.shots, self.contamination, self.tested, self.flagged, self.finding is not None
        arrays["pool"] = np.array([self.forgetting, self.fluctuating, *counts], float)
        for index, each in enumerate(self.residuals.values()):
            arrays[f"residuals_{index}"] = np.hstack([each.spectrum.view(float), *each[1:]])
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Pool:
        evidence = Evidence.from_arrays(arrays) if "b" in arrays else None
        residuals: dict[int, SummedResiduals] = {}
        try:
            forgetting, fluctuating, shots, contamination, tested, flagged, failed = arrays["pool"].tolist()
            while (flat := arrays.get(f"residuals_{len(residuals)}")) is not None:
                length = len(flat) // 3 - 1
                spectrum, power = flat[: 2 * length].copy().view(complex), flat[2 * length : -3]
                residuals[length] = SummedResiduals(spectrum, power, *flat[-3:].tolist())
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"the stored pool is damaged: {error}") from None
        # Only whether it was flagged matters, since the next shot has the pool tested again.
        finding = Finding(0.0, "the pooled shots do not fit the model", "") if failed else None
        counts = int(shots), contamination, tested, flagged
        return cls(forgetting, bool(fluctuating), evidence, *counts, residuals, finding)
