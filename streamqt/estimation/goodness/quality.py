"""What is doubtful about an estimate. This is the one place that decides; the edges only word the result.

An assessment depends on the samples alone, never on how they were chunked or when they were looked at.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from scipy.special import chdtr

from streamqt.checks import is_vector
from streamqt.estimation.goodness import misfit
from streamqt.estimation.goodness.agreement import disagreement
from streamqt.estimation.goodness.misfit import MISFIT_P_VALUE, Examination, Finding
from streamqt.estimation.goodness.residuals import LEAST_DOF
from streamqt.formatting import p_text
from streamqt.kernels.residuals import most_at_an_extreme

if TYPE_CHECKING:
    from streamqt.estimation.estimates import LinearEstimate, PhysicalEstimate
    from streamqt.estimation.evidence import Evidence

# All the looks before a shot's end add about 0.1 % to its chance of a false alarm.
RUNNING_P = 1e-5
# Chance does not reach this in a lifetime of shots, so it may condemn a whole pool.
GROSS_P = 1e-10
# Bad shots may have moved a pool's figures by at most √contamination errors. Below this, that is forgotten.
_NEGLIGIBLE = 0.25
# Every kind of doubt, in the order in which they are listed. These are the words of `warnings` on the wire.
KINDS = (
    "misfit",
    "incomplete",
    "missing",
    "clipped",
    "untested",
    "sigma-too-large",
    "pinned",
    "jumped",
    "unconverged",
)


class Doubt(NamedTuple):
    """A reason not to take an estimate at face value: one of `KINDS`, what was seen, and what to do."""

    kind: str
    detail: str
    cause: str = ""

    @property
    def title(self) -> str:
        return "not converged" if self.kind == "unconverged" else self.kind

    def __str__(self) -> str:
        return f"{self.title}: {self.detail}" + (f"; {self.cause}" if self.cause else "")


@dataclass(frozen=True)
class Assessment:
    """What a reader must know before quoting an estimate.

    fit_p: the chance of a fit this bad if the model is right; NaN if it could not be tested.
    misfit_size: the rms that neither the model nor white noise explains, as a share of the signal's.
    widening: the factor to put on the errors, which is 1 unless there is a misfit.
    harm: what a grossly wrong shot brings into a pool, for `carried`.
    doubtful: the fit looks bad, or cannot be tested yet, so no early verdict should rest on it.
    failed: the shot itself failed a test, whatever its pool did.
    unfitted: its settings could not be fitted, so it belongs in no pool.
    """

    doubts: tuple[Doubt, ...] = ()
    fit_p: float = math.nan
    misfit_size: float = math.nan
    widening: float = 1.0
    harm: float = 0.0
    doubtful: bool = False
    failed: bool = False
    unfitted: bool = False

    @classmethod
    def of_many(cls, mean: LinearEstimate, shots: Sequence[Assessment]) -> Assessment:
        """What the doubts of single shots leave in their mean. One flag in many comes by chance."""
        doubts, count = _plain_doubts(mean, 0, 0, 0.0), len(shots)
        # The flags are so unlikely among this many shots, or a fault so gross, that the mean is in doubt.
        bad = [
            shot for shot in shots if shot.misfit and (shot.harm or not shot.fit_p * count > MISFIT_P_VALUE)
        ]
        for kind in KINDS:
            among = bad if kind == "misfit" else [shot for shot in shots if kind in shot.warnings]
            if among and kind not in ("incomplete", "unconverged"):
                first = next(doubt for doubt in among[0].doubts if doubt.kind == kind)
                detail = f"in {len(among)} of {count} shots, the first of them: {first.detail}"
                doubts.append(first._replace(detail=detail) if count > 1 else first)
        widening = math.sqrt(sum(shot.widening**2 for shot in shots) / count) if bad else 1.0
        return cls(tuple(doubts), min((shot.fit_p for shot in bad), default=math.nan), widening=widening)

    @property
    def misfit(self) -> bool:
        return bool(self.doubts) and any(doubt.kind == "misfit" for doubt in self.doubts)

    @property
    def warnings(self) -> list[str]:
        """The kinds of doubt, each once."""
        return sorted({doubt.kind for doubt in self.doubts}, key=KINDS.index) if self.doubts else []

    @property
    def titles(self) -> list[str]:
        """The same as a reader sees them."""
        return [Doubt(kind, "").title for kind in self.warnings]

    @property
    def texts(self) -> list[str]:
        """Each doubt as a sentence that starts with its kind."""
        return [str(doubt) for doubt in sorted(self.doubts, key=lambda doubt: KINDS.index(doubt.kind))]

    def with_pool(self, finding: Finding | None) -> Assessment:
        """With the test that the whole pool fails, if it fails one."""
        if finding is None:
            return self
        doubts = [
            doubt for doubt in self.doubts if doubt != _CONTAMINATED and finding.detail not in doubt.detail
        ]
        place = sum(doubt.kind == "misfit" for doubt in doubts)
        doubts.insert(place, _misfit(finding))
        fit_p, widening = self.fit_p if self.misfit else finding.p, max(self.widening, finding.widening)
        return replace(self, doubts=tuple(doubts), fit_p=fit_p, widening=widening, doubtful=True)

    def with_physical(self, positivity_p: float, converged: bool) -> Assessment:
        """The assessment of a linear estimate, once the solver has told what it found."""
        doubts, fit_p = self.doubts, self.fit_p
        if positivity_p < MISFIT_P_VALUE:
            cause = "check the units, the detector's gain and offset, and the calibration"
            doubts += (_misfit(Finding(positivity_p, "no physical state fits the record", cause)),)
            fit_p = fit_p if self.misfit else positivity_p
        if not converged:
            doubts += (Doubt("unconverged", "the solver stopped before it reached the optimum"),)
        return self if doubts is self.doubts else replace(self, doubts=doubts, fit_p=fit_p)


def _misfit(finding: Finding, size: float = math.nan) -> Doubt:
    share = f", {100 * size:.2g} % of the signal" if size > 0 else ""
    detail = f"{finding.detail} ({p_text(finding.p)}{share}), so the state and its errors may be wrong"
    return Doubt("misfit", detail, finding.cause)


_CONTAMINATED = Doubt("misfit", "the pool holds an earlier shot that did not fit", "reset it")


def carried(contamination: float, harm: float, forgetting: float) -> float:
    """What a pool takes into its next shot. It is a squared shift, so it fades twice as fast."""
    return forgetting**2 * (contamination + harm)


def suspect(chi2: float, dof: float) -> bool:
    """Whether chi-squared, which is at hand, is high enough to be worth the tests during a shot."""
    return dof >= 1 and chi2 > dof + 4 * math.sqrt(2 * dof)


def glance(
    linear: LinearEstimate, *, missing: int = 0, clipped: int = 0, contamination: float = 0.0
) -> list[str]:
    """The kinds of doubt that need no test, for a running estimate."""
    kinds = ["misfit"] if contamination > _NEGLIGIBLE else []
    if linear.rank < linear.dim**2 - 1:
        kinds.append("incomplete")
    if missing:
        kinds.append("missing")
    if clipped:
        kinds.append("clipped")
    return kinds


def _plain_doubts(linear: LinearEstimate, missing: int, clipped: int, contamination: float) -> list[Doubt]:
    if not (kinds := glance(linear, missing=missing, clipped=clipped, contamination=contamination)):
        return []
    directions = linear.dim**2 - 1
    rank = f"{directions - linear.rank} of {directions} directions are not measured"
    worded = {
        "misfit": _CONTAMINATED,
        "incomplete": Doubt("incomplete", rank, "they rest on positivity alone"),
        "missing": Doubt("missing", f"{missing} samples never came"),
        "clipped": Doubt("clipped", f"{clipped} samples reached the detector's limits, and are left out"),
    }
    return [worded[kind] for kind in kinds]


def undeclared_clipping(values: np.ndarray) -> list[Doubt]:
    """Saturation that the plan was not told of: far more samples at an extreme than just inside it."""
    if not is_vector(values):
        values = values[np.isfinite(values)].astype(np.result_type(values, float), copy=False).view(float)
    if most_at_an_extreme(values) < 5:
        return []
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(levels) < 16:
        return []
    return [
        Doubt(
            "clipped",
            f"{counts[end]} samples sit at {levels[end]:.6g}, as at a digitiser's limit",
            "if so, set clip in the plan's [detector] table to leave them out",
        )
        for end, inside in ((0, counts[1:5]), (-1, counts[-5:-1]))
        if counts[end] >= max(5, 2 * inside.sum())
    ]


def _noise_doubts(shot: LinearEstimate, examination: Examination, flagged: bool) -> list[Doubt]:
    """What is wrong with σ: none was given and nothing could be tested, or the given one is too large."""
    dof = shot.dof
    if examination.exact or not shot.samples:
        return []
    if not shot.evidence.noise_given:
        if examination.keen or flagged:
            return []
        why = "with so few samples to spare" if dof < LEAST_DOF else "unless the operators are smooth in time"
        return [Doubt("untested", f"with sigma unknown, a wrong model passes for noise {why}", "give sigma")]
    if dof >= 1 and shot.chi2 < 0.8 * dof and chdtr(dof, shot.chi2 + shot.rounding) < RUNNING_P:
        detail = f"the residuals are {math.sqrt(shot.chi2 / dof):.2g} times the sigma that was given"
        return [Doubt("sigma-too-large", detail, "the errors are too wide and a misfit can hide; check it")]
    return []


def pool_findings(pool: LinearEstimate) -> list[Finding]:
    """What no single shot shows but their summed evidence does."""
    total = misfit.chi_squared(pool)._replace(
        detail="the pooled shots do not fit one state",
        cause="check sigma; if the state fluctuates, take its mean (mode average, or combine)",
    )
    return [finding._replace(widening=max(finding.widening, 1.0)) for finding in (total, misfit.gain(pool))]


def assess(
    estimate: LinearEstimate | PhysicalEstimate,
    *,
    shot: Evidence | None = None,
    earlier: Evidence | None = None,
    taint: float = 0.0,
    fluctuating: bool = False,
    along: Any = None,
    final: bool = True,
    missing: int = 0,
    clipped: int = 0,
    values: np.ndarray | None = None,
    pinned: Mapping[str, str] | tuple[str, ...] = (),
    jumped: Mapping[str, str] | None = None,
    failure: str | None = None,
    examination: Examination | None = None,
) -> Assessment:
    """Test an estimate, and list every reason to doubt it.

    shot, earlier: for a pooled estimate, the evidence of its latest shot and of the ones before, discounted.
    taint: the pool's contamination, as `carried` gave it after the last shot.
    fluctuating: the state may differ from shot to shot, so the shot need not agree with the pool.
    along: a pure target, along which the shot is also compared with the pool.
    final: False during a shot, when a misfit must be far clearer, since there are many looks.
    missing, clipped: counts of samples.
    values: the samples in volts, NaN where left out, to look for clipping that was not declared.
    pinned: settings that the record could not give, perhaps each with the reason.
    jumped: settings that were found far from where they were expected, each with what was seen.
    failure: why the shot's settings could not be fitted.
    examination: the shot's own tests, if they were run earlier, as for a fit that comes from a journal.
    """
    linear = cast("LinearEstimate", getattr(estimate, "linear", estimate))
    pooled = shot is not None and earlier is not None and earlier.samples > 0
    own = shot.linear() if shot is not None and pooled else linear
    examination, level = examination or own.examination, MISFIT_P_VALUE if final else RUNNING_P
    findings, costs = [examination.finding], [examination.excess]
    if earlier is not None and pooled:
        finding, cost = disagreement(linear, own, earlier.linear(), along, fluctuating)
        findings, costs = [*findings, finding], [*costs, cost]
    variance = misfit.noise_variance(own if earlier is None or not pooled else earlier.linear())
    # A gross fault harms the pool however little of it shows: most of a wrong model goes into the state.
    harms = [
        max(cost / variance, 100.0) if cost / variance >= 0 else 100.0
        for finding, cost in zip(findings, costs, strict=True)
        if finding.p < GROSS_P
    ]
    if examination.finding.p < GROSS_P and not (pooled or own.evidence.noise_given):
        # Here σ is itself inflated by the fault. Against rounding, nothing smaller can be known of it.
        harms.append(own.residual / max(own.residual - examination.excess, own.rounding) * own.dof)
    failed = [finding for finding in findings if finding.p < level]
    own_fault = bool(failed)
    if pooled and not failed:
        failed = [finding for finding in pool_findings(linear) if finding.p < GROSS_P]
    doubts = [
        _misfit(finding, examination.size if finding is findings[0] else math.nan) for finding in failed
    ]
    if failure:
        doubts.insert(0, Doubt("misfit", f"the settings could not be fitted: {failure}"))
    doubts += _plain_doubts(linear, missing, clipped, 0.0 if doubts else taint)
    if values is not None:
        doubts += undeclared_clipping(values)
    if final:
        doubts += _noise_doubts(own, examination, bool(failed))
    for name in pinned:
        reason = pinned[name] if isinstance(pinned, Mapping) else "it keeps the model's value"
        doubts.append(Doubt("pinned", f"this record cannot give {name}", reason))
    doubts += [Doubt("jumped", text) for text in (jumped or {}).values()]

    fit_p = min((finding.p for finding in failed), default=examination.finding.p)
    awaited = not own.evidence.noise_given and own.dof < LEAST_DOF + 10 and math.isnan(fit_p)
    assessment = Assessment(
        tuple(doubts),
        fit_p,
        examination.size,
        max([1.0, *(finding.widening for finding in failed)]),
        max(harms, default=0.0),
        any(finding.p < MISFIT_P_VALUE for finding in findings) or awaited or bool(failed or failure),
        own_fault,
        bool(failure),
    )
    if estimate is linear:
        return assessment
    physical: Any = estimate
    return assessment.with_physical(physical.positivity_p_value, physical.converged)
