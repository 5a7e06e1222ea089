"""A gain (atom number) that varies from shot to shot, fitted with its prior.

A record is linear in x = g·ρ, a matrix whose trace g is free. So the samples' own evidence, `raw`, already
holds all that is needed, in the trace's row of J, and the fit of g is exact. The state is x/g, whose evidence
is that fit to first order about the result, with g marginalised.

That evidence must not be summed over shots. Each is free along its own noisy estimate, so the sum would gain
by shrinking the noise, and the state with it. Shots are instead brought to one gain and their raw evidence is
summed: a pool is one long shot, whose gain is the mean of theirs and has a narrower prior.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamqt.estimation.budget import both_scatters
from streamqt.estimation.gram import Factors, Gram
from streamqt.estimation.methods.physical import estimate_physical

if TYPE_CHECKING:
    from streamqt.estimation.estimates import PhysicalEstimate
    from streamqt.estimation.evidence import Evidence

# A shot with hardly any atoms says nothing of its state, and x/g must stay finite.
_LEAST_GAIN = 0.02
# The greatest ratio of information between two directions that J can hold and still be solved.
_CONDITION = 1e11


class _Fit:
    """The best x for raw evidence and a prior on its trace of this precision, 1/spread².

    x: its d² coordinates. along: how they move when the gain does. information: what the record knows of g.
    noise: the variance of a weighted sample. prior, information and residual are on the evidence's scale.
    """

    def __init__(self, raw: Evidence, precision: float, noise: float | None = None) -> None:
        root, row, unit = raw.gram.factors.root, raw.gram.matrix[-1], 1 / math.sqrt(raw.gram.dim)
        self._raw = raw
        seen, imitated = root @ raw.b / raw.weight, root @ row
        self.information = raw.weight * raw.gram.trace_alone() * unit**2
        shows = self.information > 0
        self.score = float(raw.b[-1] - raw.weight * (imitated @ seen)) * unit if shows else 0.0
        held = raw.square_sum - raw.weight * float(seen @ seen)
        self.dof = max(raw.count - len(root) * raw.leverage - shows, 0.0)
        self.unexplained = max(held - (self.score**2 / self.information if shows else 0), 0.0)
        self.noise = noise or _noise(raw, self.unexplained, self.dof)
        self.prior = self.noise * precision
        self.variance = 1 / (self.information + self.prior)
        change = max(self.score * self.variance, _LEAST_GAIN - 1)
        self.gain = 1 + change
        self.residual = max(
            held - 2 * self.score * change + (change**2 / self.variance if change else 0), 0.0
        )
        if not raw.noise_given and self.dof >= 1:
            # Where σ is no more than rounding, it must still be the one that weighed the prior.
            self.residual = max(self.residual, self.noise * self.dof)
        self.along = -unit * (imitated @ root)
        self.along[-1] = unit
        self.x = seen @ root + change * self.along
        self.x[-1] += unit

    def shifts(self, pulls: np.ndarray) -> np.ndarray:
        """How the state x/g moves when the raw b moves by each of these rows."""
        root = self._raw.gram.factors.root
        changes = pulls @ self.along * self.variance if self.information else np.zeros(len(pulls))
        moved = pulls @ root.T @ root / self._raw.weight + np.outer(changes, self.along - self.x / self.gain)
        return moved / self.gain

    def spread(self, direction: np.ndarray) -> float:
        """The variance of direction · x, in units of the noise's."""
        held = float(np.square(self._raw.gram.factors.root @ direction).sum()) / self._raw.weight
        return held + self.variance * float(self.along @ direction) ** 2


def _noise(raw: Evidence, residual: float, dof: float) -> float:
    if raw.noise_given:
        return 1.0
    # Until σ can be estimated every error is infinite, and any small value will do to weigh the prior.
    guess = residual / dof if dof >= 1 else 1e-4 * raw.square_sum / max(raw.count, 1)
    return max(guess, 1e-14 * raw.square_sum / max(dof, 1), 1e-150)


class _Loosened(Factors):
    """The factors of J once its covariance has gained `loose` looseᵀ: a step of rank one from known ones."""

    def __init__(self, matrix: np.ndarray, known: Gram, scale: float, loose: np.ndarray) -> None:
        self._known, self._scale, self._loose = known, scale, loose
        super().__init__(matrix, known.rcond, known.floor)

    def _try_cholesky(self, rcond: float, floor: float) -> bool:
        return False

    def _diagonalise(self, rcond: float, floor: float) -> None:
        # The same directions count as measured, though the gain's may be fainter than some that were cut.
        known, scale = self._known.factors, self._scale
        along = known.root @ (self._known.matrix @ self._loose) * math.sqrt(scale)
        self.root = np.outer(along / (1 + math.sqrt(1 + along @ along)), self._loose)
        self.root += known.root if scale == 1 else known.root / math.sqrt(scale)
        self.null, self.cutoff, self.typical = known.null, known.cutoff * scale, known.typical * scale
        self.trace = known.trace / scale + float(self._loose @ self._loose)

    def eigenvalues(self) -> np.ndarray:
        if self._eigenvalues is None:
            self._eigenvalues = np.linalg.svdvals(self.root)[: self.rank] ** -2.0
        return self._eigenvalues

    def information(self, scale: float) -> float:
        if scale * self._known.size > 1e12:
            self.eigenvalues()  # Rounding in J would pass for information.
        return super().information(scale)


def _about(raw: Evidence, fit: _Fit) -> Evidence:
    """The evidence for x/g."""
    gram, state = raw.gram, fit.x / fit.gain
    loose = (state - fit.along) * math.sqrt(fit.variance * raw.weight)
    loose[-1] = 0
    # With nearly noiseless samples the other errors are widened to a millionth of the gain's.
    scale = _CONDITION / max(float(loose @ loose) * gram.size, _CONDITION)
    matrix = gram.matrix
    if scale < 1:
        matrix = matrix * scale
        matrix[-1, -1] += (1 - scale) * fit.information * gram.dim / raw.weight
    pull = matrix @ state
    pull /= math.sqrt(max(float(pull @ state), 0.0) + fit.prior / raw.weight)
    marginal = Gram(matrix - np.outer(pull, pull), gram.rcond)
    marginal.known_factors = _Loosened(marginal.matrix, gram, scale, loose)
    marginal.inherited = (gram.inherited + gram.factors.cutoff * (1 - scale)) / fit.gain**2
    weight = raw.weight * fit.gain**2
    b = weight * (marginal.matrix[:, :-1] @ state[:-1])
    square_sum = fit.residual + float(b[:-1] @ state[:-1])
    # What is left of the pull on the trace shows a gain that lies outside its prior.
    b[-1] += fit.gain * math.sqrt(gram.dim) * (fit.score - fit.information * (fit.gain - 1))
    # The prior counts as one more sample, but by itself says nothing of an unknown σ.
    count = raw.count - (not raw.noise_given and fit.dof < 1 and fit.information > 0)
    shared = raw.shared and raw.shared._replace(pulls=weight * fit.shifts(raw.shared.pulls) @ marginal.matrix)
    raw = raw._replace(second_order=None)
    return raw._replace(gram=marginal, weight=weight, b=b, square_sum=square_sum, count=count, shared=shared)


def _at_gain(raw: Evidence, gain: float) -> Evidence:
    """The evidence if the gain were known to be this."""
    row, shift = raw.weight * raw.gram.matrix[-1], (gain - 1) / math.sqrt(raw.gram.dim)
    square_sum = raw.square_sum - shift * float(2 * raw.b[-1] - shift * row[-1])
    b = gain * (raw.b - shift * row)
    shared = raw.shared and raw.shared._replace(pulls=gain * raw.shared.pulls)
    raw = raw._replace(second_order=raw.second_order and raw.second_order.scaled(gain))
    return raw._replace(weight=raw.weight * gain**2, b=b, square_sum=square_sum, shared=shared)


def with_gain(raw: Evidence, precision: float) -> Evidence:
    """What samples say of the state when their gain is 1 give or take 1/√precision."""
    if precision == math.inf or not (raw.samples and raw.gram.size > 0 and precision > 1e-100):
        return raw
    fit = _Fit(raw, precision)
    stderr, lever = math.sqrt(fit.noise * fit.variance), fit.x / fit.gain - fit.along
    varying = VaryingGain(raw._replace(record=None), precision, fit.gain, stderr, lever)
    return _about(raw, fit)._replace(varying=varying)


def gain_resolution(evidence: Evidence) -> float:
    """The error of the gain from the samples alone, with no prior. Infinite if they do not show it."""
    fit = _Fit(evidence.raw, math.inf)
    return math.sqrt(fit.noise / fit.information) if fit.information else math.inf


class VaryingGain(NamedTuple):
    """What evidence keeps of a fitted gain: the samples' own evidence, the prior, and the result.

    lever: how the state's coordinates fall as ln gain rises.
    """

    raw: Evidence
    precision: float
    value: float
    stderr: float
    lever: np.ndarray

    @property
    def held(self) -> Evidence:
        """The evidence with the gain taken as known, at its fitted value."""
        return _at_gain(self.raw, self.value)

    def discounted(self, factor: float) -> Evidence:
        return with_gain(self.raw.discounted(factor), self.precision * factor)

    def physical(
        self, evidence: Evidence, method: str, solver: str, warm: PhysicalEstimate | None
    ) -> PhysicalEstimate:
        """The physical estimate at the gain that the linear fit found.

        Left free, the gain would always rise by several errors, and the fidelity fall: a more mixed state has
        room for more of the noise's negative eigenvalues.
        """
        found = estimate_physical(self.held, method, solver, warm)
        linear = evidence.linear()
        if found.excess > linear.rank:
            # Whether any state fits must be asked with the gain as free as it really is.
            free = estimate_physical(evidence, "least-squares", solver, None)
            found = replace(found, chi2=free.chi2, excess=min(free.excess, found.excess))
        return replace(found, linear=linear)


def pooled(first: Evidence, second: Evidence) -> Evidence:
    """The evidence of both, where one at least has a gain of its own.

    The gains are g(1 − w₂η) and g(1 + w₁η), with the w in proportion to their priors' precisions, so that the
    mean g and the difference η have independent priors. η is found by Gauss–Newton and then marginalised.
    """
    raws = [each.raw.summable() for each in (first, second)]
    precisions = [each.gain_precision for each in (first, second)]
    variances, precision = [1 / each for each in precisions], sum(precisions)
    slopes = -variances[0] / sum(variances), variances[1] / sum(variances)
    alone = [_Fit(raw, each) for raw, each in zip(raws, precisions, strict=True)]
    dof = sum(fit.dof for fit in alone)
    noise = _noise(raws[0] + raws[1], sum(fit.unexplained for fit in alone), dof)
    prior, unit = noise / sum(variances), np.eye(1, len(first.b), len(first.b) - 1)[0] / first.gram.dim**0.5
    difference = step = 0.0
    for _ in range(30):
        difference += step
        gains = [max(1 + slope * difference, _LEAST_GAIN) for slope in slopes]
        both = _at_gain(raws[0], gains[0]) + _at_gain(raws[1], gains[1])
        fit = _Fit(both, precision, noise)
        gradient, curvature, pull = -prior * difference, prior, np.zeros_like(fit.x)
        for raw, slope, gain in zip(raws, slopes, gains, strict=True):
            signal = raw.weight * (raw.gram.matrix @ fit.x)
            gradient += slope * float(raw.b @ fit.x + signal @ (unit - gain * fit.x))
            curvature += slope**2 * float(signal @ fit.x)
            pull += slope * gain * signal
        step = min(max(gradient / max(curvature - fit.spread(pull), prior), -0.5), 0.5)
        # What is left is taken to first order below, which errs by step² of the signal.
        if step**4 * curvature < 1e-6 * noise or abs(step) < 1e-9:
            break
    moment = gradient + float(pull @ (fit.x - unit))
    gram = Gram(both.gram.matrix - np.outer(pull, pull) / (curvature * both.weight), both.gram.rcond)
    gram.inherited = both.gram.inherited
    square_sum = both.square_sum + prior * difference**2 - moment**2 / curvature
    both = both._replace(gram=gram, b=both.b - pull * (moment / curvature), square_sum=square_sum)
    count = max(both.count - (not both.noise_given and dof < 1), 0)
    both = with_gain(
        both._replace(labels=second.labels or first.labels, count=count, scatter=None), precision
    )
    return both._replace(scatter=both_scatters(first.scatter, second.scatter))
