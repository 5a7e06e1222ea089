"""What is kept of the shots: one pooled output for each input, and a tally of their doubts.

Neither grows with the number of repeats, and neither changes once made, so any thread may read them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from streamqt.estimation.evidence import Evidence
from streamqt.estimation.goodness.misfit import MISFIT_P_VALUE, Finding
from streamqt.estimation.goodness.quality import Assessment, Doubt
from streamqt.estimation.gram import Gram
from streamqt.estimation.pool import Member
from streamqt.estimation.tails import chi_squared_tail
from streamqt.process.averaging import averaged, better_averaged, shares_of

# The scatter of repeats is judged from this many of the latest, for each input.
_REPEATS = 32


class Output(NamedTuple):
    """All the shots of one input.

    state: the coordinates of their linear estimate, with 0 for the trace's. spread: Tr J⁺.
    shifts: (k, d²), how far each of the evidence's shared errors moves the state.
    steps: how far each repeat moved it, scaled so that noise alone gives them the covariance J⁺/Tr J⁺.
    bias: of a tracked state. Along any one figure it is precise enough, but it is too rough for a χ².
    """

    evidence: Evidence
    state: np.ndarray
    spread: float
    shifts: np.ndarray
    steps: np.ndarray
    bias: np.ndarray | None

    @classmethod
    def of(cls, evidence: Evidence, steps: np.ndarray | None = None) -> Output:
        factors, none = evidence.gram.factors, np.empty((0, len(evidence.b)))
        pulls = np.vstack([evidence.b, evidence.shared.pulls]) if evidence.shared else evidence.b[None]
        moved, bias = pulls @ factors.root.T @ factors.root / evidence.weight, None
        if (unbiased := evidence.unbiased()) is not evidence:
            bias = np.append((moved[0] - unbiased.linear().coordinates)[:-1], 0.0)
        spread = factors.trace / evidence.weight
        return cls(evidence, moved[0], spread, moved[1:], none if steps is None else steps, bias)

    @property
    def unbiased(self) -> np.ndarray:
        return self.state if self.bias is None else self.state - self.bias

    def repeated(self, shot: Member) -> Output:
        before, new = self.evidence, shot.evidence
        if better_averaged(before, new):
            after, share = Output.of(averaged(before, new), self.steps), shares_of(before, new)[1]
            expected = share**2 * (self.spread + new.gram.factors.trace / new.weight)
        else:
            after = Output.of(before + new, self.steps)
            expected = self.spread - after.spread
        if expected > 0 and before.gram.factors.rank == after.evidence.gram.factors.rank == shot.rank:
            step = (after.state - self.state) / math.sqrt(expected)
            return after._replace(steps=np.vstack([self.steps[1 - _REPEATS :], step]))
        return after

    def grams(self) -> list[Gram]:
        """The large objects that it keeps alive. Outputs of one plan have the same."""
        varying = self.evidence.varying
        return [self.evidence.gram, *([varying.raw.gram] if varying else [])]


def by_gram(evidences: Sequence[Evidence]) -> Iterator[tuple[Gram, np.ndarray, np.ndarray]]:
    """(a Gram matrix, which of the evidences have it, their weights), so that one product serves them all."""
    groups: dict[Gram, list[int]] = {}
    for index, evidence in enumerate(evidences):
        groups.setdefault(evidence.gram, []).append(index)
    for gram, indices in groups.items():
        yield gram, np.array(indices), np.array([evidences[index].weight for index in indices])


def excess_p(chi2: float, dof: float, allowed: float) -> float:
    """The chance of so high a χ², of which `allowed` is no fault: Patnaik's match to a non-central one."""
    scale = (dof + 2 * allowed) / (dof + allowed)
    return chi_squared_tail(max(chi2, 0) / scale, (dof + allowed) / scale)


class Tally(NamedTuple):
    """The shots' own fits and tests, summed.

    residual, dof, allowed: of their fits; `allowed` is what faint directions and the calibration may add.
    widening: Σ of the squared factors on their errors. least_p: of the worst misfit.
    doubts: for each kind, (how many shots have it, the detail and cause of the first or worst).
    """

    shots: int = 0
    left_out: int = 0
    residual: float = 0.0
    dof: float = 0.0
    allowed: float = 0.0
    widening: float = 0.0
    least_p: float = 1.0
    doubts: Mapping[str, tuple[int, str, str]] = {}

    def after(self, shot: Member, assessment: Assessment) -> Tally:
        doubts = dict(self.doubts)
        p = 1.0 if not assessment.misfit else assessment.fit_p if assessment.fit_p > 0 else 0.0
        for kind, doubt in {doubt.kind: doubt for doubt in assessment.doubts[::-1]}.items():
            count, detail, cause = doubts.get(kind, (0, doubt.detail, doubt.cause))
            worse = kind == "misfit" and p < self.least_p
            doubts[kind] = (count + 1, doubt.detail, doubt.cause) if worse else (count + 1, detail, cause)
        return Tally(
            self.shots + 1,
            self.left_out,
            self.residual + shot.residual,
            self.dof + shot.dof,
            self.allowed + shot.allowed,
            self.widening + assessment.widening**2,
            min(self.least_p, p),
            doubts,
        )

    def assessment(self, noise_given: bool) -> Assessment:
        """What the shots' doubts leave in an estimate from them all. One flag in many comes by chance."""
        doubts = [
            Doubt(kind, f"in {count} of {self.shots} shots, such as: {detail}", cause)
            for kind, (count, detail, cause) in self.doubts.items()
            if kind not in ("incomplete", "unconverged")
            and (kind != "misfit" or self.least_p * self.shots < MISFIT_P_VALUE)
        ]
        if self.left_out:
            detail = f"{self.left_out} shots are left out, since they are empty or could not be fitted"
            doubts.append(Doubt("missing", detail))
        found = Assessment(tuple(doubts))
        if found.misfit:
            found = Assessment(found.doubts, self.least_p, widening=math.sqrt(self.widening / self.shots))
        if noise_given and self.dof >= 1 and (p := excess_p(self.residual, self.dof, self.allowed)) < 1e-4:
            ratio = self.residual / self.dof
            detail = f"the shots' residuals together are not noise: chi2/dof is {ratio:.3g}"
            return found.with_pool(Finding(p, detail, "check sigma and the calibration", math.sqrt(ratio)))
        return found
