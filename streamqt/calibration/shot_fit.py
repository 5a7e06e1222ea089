"""A shot at its fitted settings, and whether to believe that the fit found its signal."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamqt.calibration.observed import record_fit
from streamqt.calibration.results import RecordFit
from streamqt.estimation.estimates import LinearEstimate
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.goodness.misfit import noise_variance
from streamqt.estimation.goodness.quality import Assessment, assess
from streamqt.estimation.record_fit import fit_record
from streamqt.estimation.tracked import Fitted
from streamqt.plan import Plan

# Real records can misfit by a third of their signal, with coloured noise or stray lines, and still give the
# settings well. A fit has failed if it misses by this much, or if by the second in what it takes for signal.
_MOST_MISFIT, _MOST_DISTURBANCE = 0.5, 0.05


@dataclass(frozen=True, eq=False)
class JointFit:
    """A shot at its best settings. The errors in `fitted` are not yet widened for a misfit.

    plan: at the last point of the search, from which `fitted` is one short step.
    pinned: the reason for each setting that kept its value. approximate: whether a stand-in was used.
    """

    plan: Plan
    volts: np.ndarray
    sigma: float | None
    evidence: Evidence
    fitted: Mapping[str, Fitted]
    pinned: Mapping[str, str]
    curve: np.ndarray
    approximate: bool = False

    @property
    def settings(self) -> dict[str, float]:
        return {name: entry.value for name, entry in self.fitted.items()}

    @cached_property
    def linear(self) -> LinearEstimate:
        return self.evidence.linear()

    @cached_property
    def assessment(self) -> Assessment:
        return assess(self.linear)

    @cached_property
    def report(self) -> RecordFit:
        signal = self.plan.recorded(self.plan.coordinates @ self.linear.coordinates)
        judged = self.linear, self.assessment, self.sigma
        return record_fit("the record", self.plan, self.volts, self.curve, signal, *judged)

    @property
    def misfit(self) -> float:
        """The rms that is surely neither signal nor white noise, as a share of the signal's."""
        return self.report.misfit if self.assessment.misfit else 0.0

    @property
    def widening(self) -> float:
        """For the settings. A wrong gain widens the state's errors by more than it can move these."""
        moved = self.linear.examination.excess / noise_variance(self.linear)
        return min(self.assessment.widening, math.sqrt(1 + moved)) if moved > 0 else self.assessment.widening

    @property
    def disturbance(self) -> float:
        """How far a misfit has moved the fitted signal, as a share of it. The widening measures that."""
        if not self.misfit:
            return 0.0
        report, fitted = self.report, self.linear.rank + len(self.fitted)
        beyond = self.assessment.widening**2 * (1.0 if self.sigma else report.reduced_chi2) - 1
        return min(math.sqrt(max(beyond, 0) * fitted / report.samples) / (report.snr + 1e-100), self.misfit)

    @property
    def failed(self) -> bool:
        """Whether the misfit is such that the fit may have found something else than the model's signal."""
        return self.misfit > _MOST_MISFIT or self.disturbance > _MOST_DISTURBANCE

    @property
    def lost(self) -> float:
        """The misfit against only the part of the signal that varies, which a wrong fringe would spoil."""
        if self.assessment.misfit:
            return self.report.lost
        # Where nothing could be tested, a wrong fringe would pass for loud noise.
        return 0.2 / (self.report.snr + 1e-9) if "untested" in self.assessment.warnings else 0.0


def unfitted(plan: Plan, volts: np.ndarray, sigma: float | None, known: Mapping[str, Fitted]) -> JointFit:
    """A shot at settings that were not fitted to it."""
    fit = fit_record(plan, volts, sigma)
    return JointFit(plan, volts, sigma, fit.evidence, known, {}, fit.curve)
