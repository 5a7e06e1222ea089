"""Whether the model explains one set of samples: the tests, and how large a failure is.

Chi-squared sees only the total of the residuals, and nothing at all when σ is estimated from them. So each
way in which real records go wrong has a test of its own, which is far keener for it:

    correlation   neighbouring residuals are alike: coloured noise, or a wrong model of a smooth signal
    band          the residuals are stronger at the signal's frequencies than elsewhere
    line          one frequency stands out: hum, or an offset
    wild          one sample stands out: a glitch, or an instrument's over-range code
    gain          the part of the signal that no state can change has the wrong size

`quality.assess` turns what they find into warnings.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamqt.estimation.goodness.residuals import LEAST_DOF, Residuals
from streamqt.estimation.tails import chi_squared_tail, normal_tail, two_sided
from streamqt.kernels.dense import traceless_dot

if TYPE_CHECKING:
    from streamqt.estimation.estimates import LinearEstimate

# The level at which a finished shot is flagged.
MISFIT_P_VALUE = 4e-3
# The main test has that level to itself. The p-values of the others are multiplied by this, so that all of
# them together add about 0.1 % to the chance of a false alarm.
SIDE_TEST = 16
_MODEL_CAUSES = "the trigger time; `streamqt diagnose` finds what the model lacks, or what drifts"
# Noise this much stronger at the signal's frequencies than on the whole makes the errors 10 % too small.
_HARMFUL_COLOUR = 1.2


class Finding(NamedTuple):
    """The outcome of one test. `widening` is the factor on the errors that would match a failure."""

    p: float
    detail: str
    cause: str
    widening: float = 1.0


class Examination(NamedTuple):
    """All the tests of one set of samples.

    finding: the main test's, unless another fails worse; its p is NaN if there could be no test.
    size: the rms that neither the model nor white noise explains, as a share of the signal's.
    excess: the same as a sum of squares, in the units of the evidence.
    keen: whether a wrong model would have shown.
    exact: the residuals are no more than rounding, as for a noiseless simulation.
    spectrum: of the weighted residuals, for a pool to sum; None if they were not looked at.
    """

    finding: Finding
    size: float
    excess: float
    keen: bool
    exact: bool
    spectrum: np.ndarray | None = None


def faint_signal(linear: LinearEstimate) -> float:
    """The most that directions too faint to count as measured can leave in the residual sum of squares."""
    evidence = linear.evidence
    return (evidence.gram.factors.cutoff + evidence.gram.inherited) * evidence.weight


def excused(linear: LinearEstimate) -> float:
    """The most of the residual sum of squares that is no fault: that, and the calibration's stated errors."""
    shared = linear.evidence.shared
    return faint_signal(linear) + (shared.leftover if shared else 0.0)


def noise_variance(linear: LinearEstimate) -> float:
    """The variance of a weighted sample: 1 where σ was given, and NaN until it can be estimated."""
    return 1.0 if linear.evidence.noise_given else (linear.sigma or math.nan) ** 2


def chi_squared(linear: LinearEstimate) -> Finding:
    """The test of the total, which needs a given σ."""
    if not linear.evidence.noise_given or linear.dof < 1:
        return Finding(math.nan, "", "")
    # The faint directions make chi-squared non-central. This is Patnaik's match to its mean and variance.
    dof, faint = linear.dof, excused(linear)
    scale = (dof + 2 * faint) / (dof + faint)
    p = chi_squared_tail(max(linear.chi2 - linear.rounding, 0) / scale, (dof + faint) / scale)
    ratio = linear.chi2 / dof
    detail = f"the residuals are not noise: chi2/dof is {ratio:.3g}"
    return Finding(p, detail, f"check sigma and {_MODEL_CAUSES}", math.sqrt(ratio))


def trace_pull(linear: LinearEstimate) -> float:
    """What is left of b on the trace, which the fit holds at 1."""
    evidence = linear.evidence
    return evidence.b.item(-1) - evidence.weight * traceless_dot(evidence.gram.matrix[-1], linear.coordinates)


def gain(linear: LinearEstimate) -> Finding:
    """Free the trace of ρ, and see whether it comes out as 1.

    Fewer atoms look like a more mixed state, except in the part of Tr(O_i) that no traceless direction can
    imitate. Its information is the Schur complement of the trace in J.
    """
    evidence, variance = linear.evidence, noise_variance(linear)
    gram = evidence.gram
    own = gram.derived("trace alone", gram.trace_alone)
    if not (own > 0 and variance > 0):
        return Finding(math.nan, "", "")
    own *= evidence.weight
    score = trace_pull(linear)
    seen = max(abs(score) / math.sqrt(own) - math.sqrt(excused(linear) + linear.rounding), 0)
    dof = math.inf
    if not evidence.noise_given:
        # The estimate of σ must not include the very thing that is tested.
        if (dof := linear.dof - 1) < 1:
            return Finding(math.nan, "", "")
        variance = max(variance * linear.dof - seen**2, 1e-12 * variance) / dof
    error, stderr = math.sqrt(linear.dim) * score / own, math.sqrt(linear.dim * variance / own)
    p, widening = two_sided(seen / math.sqrt(variance), dof), 1.0
    # A wrong gain moves the estimate along itself, so the errors must cover that direction.
    state = linear.coordinates[:-1]
    if p < MISFIT_P_VALUE and (spread := float(np.square(gram.factors.root[:, :-1] @ state).sum())):
        widening = (
            abs(error) * float(state @ state) / math.sqrt(spread / evidence.weight * noise_variance(linear))
        )
    return Finding(
        p,
        f"the signal is {1 + error:.3f} +/- {stderr:.3f} times the size that the model gives",
        "check the atom number, the detector's gain and its offset; if the gain varies, set gain_spread",
        widening,
    )


def _pattern_tests(
    linear: LinearEstimate, residuals: Residuals, faint: float
) -> tuple[Finding, list[Finding], bool]:
    """(the Durbin–Watson test, the other tests of the residuals' pattern, whether they would see a fault)."""
    correlation, z = residuals.correlation(faint)
    detail = f"the residuals are not noise, or it is not white: neighbours correlate by {correlation:.2f}"
    cause = f"measure the noise with `streamqt noise`, and check {_MODEL_CAUSES}"
    serial = Finding(normal_tail(z), detail, cause)
    # A wrong model does not make neighbours differ, but resampling does. That matters only to a fast signal.
    harmful = residuals.near_signal() > _HARMFUL_COLOUR * noise_variance(linear)
    others = [Finding(4 * normal_tail(-z), detail, cause)] if harmful else []
    if band := residuals.band(faint):
        detail = f"the residuals are not noise: they have {band[1]:.3g} times the power in the signal's band"
        others.append(Finding(band[0], detail, cause))
    p, frequency, widening = residuals.line(faint)
    detail = "the residuals are not noise: they hold a line"
    detail += f" at {frequency:.4g} cycles a sample" if residuals.indexed else ""
    others.append(
        Finding(p, detail, "check the calibration, or set baseline_order or interference_hz", widening)
    )
    # A wrong model leaves residuals that look like its operators. If those look like white noise, so do they.
    keen = band is not None or residuals.fit.lag > 0.3 * residuals.fit.rank
    return serial, others, keen


def _signal(linear: LinearEstimate) -> float:
    """The sum of squares of the fitted record, xᵀJx."""
    evidence, x = linear.evidence, linear.coordinates
    if evidence.varying:
        held = evidence.varying.held
        return held.weight * float(x @ held.gram.matrix @ x)
    # The traceless part solves Jx = b, so only the trace's row of J is needed.
    row, trace = evidence.gram.matrix[-1], x.item(-1)
    return traceless_dot(x, evidence.b) + evidence.weight * trace * (
        2 * traceless_dot(row, x) + row.item(-1) * trace
    )


def examine(linear: LinearEstimate) -> Examination:
    """Run every test that the evidence allows."""
    evidence, given = linear.evidence, linear.evidence.noise_given
    main, wild, spectrum = chi_squared(linear), None, None
    others: list[Finding] = []
    total = linear.chi2 * noise_variance(linear)
    held = evidence.varying.held if evidence.varying else evidence
    exact = linear.dof >= 1 and not total > max(1e-12 * held.square_sum, faint_signal(linear))
    keen = given and linear.dof >= 1
    excess = max(total - linear.dof - faint_signal(linear), 0.0) if keen else math.nan
    widening = main.widening
    record = evidence.record() if evidence.record and linear.dof >= LEAST_DOF and not exact else None
    tested = record.evidence.linear() if record and record.evidence else linear
    if record and tested.dof >= LEAST_DOF:
        residuals = Residuals(tested, record)
        faint = faint_signal(tested) + excused(linear) - faint_signal(linear)
        near, spectrum = residuals.near_signal() / noise_variance(linear), residuals.spectrum
        # Residuals that stay well below a given σ do no harm, whatever their pattern.
        if residuals.total > 0 and not (given and max(near, residuals.variance) < 0.8):
            serial, others, sees = _pattern_tests(tested, residuals, faint)
            main, others = (main, [serial, *others]) if given else (serial, others)
            p, at, height = residuals.wild(faint)
            detail = f"{f'sample {at}' if record.indexed else 'a burst'} lies {height:.3g} sigma from the fit"
            wild = Finding(p * SIDE_TEST, detail, "look for a glitch, or set the detector's clip")
            keen, widening = keen or sees, max(widening, math.sqrt(near))
            if not given:
                excess = max(residuals.total - tested.dof * residuals.white_floor(), 0.0)
                if wild.p < MISFIT_P_VALUE:
                    excess = max(excess, residuals.largest)
    if not exact:
        others.append(gain(linear))
    failed = [
        other._replace(p=other.p * SIDE_TEST) for other in others if other.p * SIDE_TEST < MISFIT_P_VALUE
    ]
    failed += [wild] if wild and wild.p < MISFIT_P_VALUE else []
    if failed:
        worst = min([main, *failed] if main.p < MISFIT_P_VALUE else failed, key=lambda finding: finding.p)
        # Everything fails at once on a glitch, and then the glitch is what to say.
        glitch = wild in failed and residuals.largest > 0.5 * excess
        main = wild._replace(p=worst.p) if wild and glitch else worst
    signal = _signal(linear)
    size = 0.0 if exact else math.sqrt(excess / signal) if signal > 0 else math.nan
    main = main._replace(widening=max(widening, main.widening, 1.0))
    return Examination(main, size, excess, keen, exact, spectrum)
