"""The evidence of one record of any plan, with whatever else is unknown in it marginalised."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from streamqt.checks import noise_level
from streamqt.estimation.clipping import NEAR, declipped, room
from streamqt.estimation.curve import with_unknowns
from streamqt.estimation.gram import Gram
from streamqt.estimation.reduction import reductions_of
from streamqt.estimation.samples import Samples, Unknowns
from streamqt.estimation.whitening import Whitener, span
from streamqt.plan import Plan

__all__ = ["FittedRecord", "fit_record"]

_RCOND = 1e-10


class FittedRecord:
    """One record, fitted. All but `evidence` are worked out on demand.

    volts: (n,) the first samples, NaN where they are not to be used. weights: (n,) 1/σ², or 1 without σ.
    """

    def __init__(
        self,
        plan: Plan,
        volts: np.ndarray,
        weights: np.ndarray,
        noise_given: bool,
        rcond: float,
        unknowns: Unknowns | None = None,
        noise: float = 1.0,
        gram: Gram | None = None,
    ) -> None:
        self.plan, self._given, self._rcond, self._noise = plan, noise_given, rcond, noise
        self._unknowns = unknowns
        used = np.isfinite(volts) & plan.active[: len(volts)]
        self._weights, self._volts = np.where(used, weights, 0.0), np.where(used, volts, 0)
        centred = self._volts - plan.offsets[: len(volts)]
        samples = Samples(plan, centred, self._weights, noise_given, rcond, unknowns, noise)
        self.samples = samples = samples.balanced().tempered()
        self._weights = own = samples.weights
        even = len(plan.distinct_spreads) == 1 and (own[used] == own.max(initial=0)).all()
        self._known = gram if even else None
        self.evidence, self._groups = samples._replace(known=self._known).evidence()

    @cached_property
    def _signal(self) -> np.ndarray:
        """(N,) the recorded signal of the linear estimate, at a gain of 1."""
        return reductions_of(self.plan).recorded @ self.evidence.linear().coordinates

    @cached_property
    def _amplitudes(self) -> tuple[np.ndarray, np.ndarray]:
        """Regress on what the state cannot imitate of each shape. A varying gain is one more shape."""
        plan, linear = self.plan, self.evidence.linear()
        shapes, widths = self._unknowns or (np.zeros((len(plan), 0)), np.zeros(0))
        count, noise = len(widths), 1.0 if self._given else linear.sigma or self._noise
        if not (count and self.evidence.samples):
            return np.zeros(count), np.diag(widths**2)
        spreads = [spread for spread in plan.distinct_spreads if spread]
        shapes = np.column_stack([shapes, *(self._signal * (plan.gain_spreads == each) for each in spreads)])
        widths = np.concatenate([widths, spreads]) / self._noise
        whitener, own, distinct = self._distinct(shapes)
        distinct *= np.linalg.norm(distinct, axis=0) > 1e-7 * np.linalg.norm(whitener.mapped(shapes), axis=0)
        basis, mixing = span(np.vstack([distinct, np.diag(1 / widths)]))
        data, prior = basis[: len(own)], basis[len(own) :]
        left = whitener.apply(self._volts - (plan.offsets + self._signal)[: len(self._volts)])
        covariance = noise**2 * mixing @ (whitener.covariance(data) + prior.T @ prior) @ mixing.T
        # An amplitude that is free, and that the others can stand in for, is not known at all.
        lost = np.abs(np.diag(mixing @ basis.T @ np.vstack([distinct, np.diag(1 / widths)])) - 1) > 1e-6
        covariance[lost, lost] = math.inf
        return (mixing @ (left @ data))[:count], covariance[:count, :count]

    def _distinct(self, shapes: np.ndarray) -> tuple[Whitener, np.ndarray, np.ndarray]:
        """(the whitener, the shapes as it gives them, the same less what the state can imitate)."""
        whitener = Whitener(self.plan, self._weights)
        recorded, own = reductions_of(self.plan).recorded, whitener.apply(shapes)
        if self._known is None:
            rows = whitener.apply(recorded)
            root = Gram(rows.T @ rows, self._rcond).factors.root
        else:
            rows, root = self._groups[0][1].rows, self._known.factors.root
        imitated = rows @ (root.T @ (root @ (own[: len(rows)].T @ rows).T))
        return whitener, own, own - whitener.projected(np.pad(imitated, ((0, len(own) - len(rows)), (0, 0))))

    def pulls(self, columns: np.ndarray) -> np.ndarray:
        """(d², k): how b moves, before any gain is fitted, when the record gains each of (N, k) columns."""
        pulls = np.zeros((columns.shape[1], self.plan.dim**2))
        for evidence, reduction, _ in self._groups:
            pulls += evidence.weight * reduction.reduce(reduction.whitener.mapped(columns))[0]
        return pulls.T

    @property
    def amplitudes(self) -> np.ndarray:
        """(k,) of the shapes that were given, fitted together with the linear estimate."""
        return self._amplitudes[0]

    @property
    def covariance(self) -> np.ndarray:
        """(k, k) of the amplitudes, with the state unknown."""
        return self._amplitudes[1]

    @cached_property
    def curve(self) -> np.ndarray:
        """(N,) the record in volts, as the linear estimate and all the amplitudes give it."""
        extra = 0.0 if self._unknowns is None else self._unknowns.shapes @ self.amplitudes
        if not self.evidence.samples:
            return self.plan.offsets + self._signal
        whitener = Whitener(self.plan, self._weights, "raw")
        return with_unknowns(self.plan, whitener, self._volts, self._signal, extra)

    def declipped(self, volts: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The samples to fit next, given that this fit lacked the clipped ones or had only guessed them."""
        plan, used, curve = self.plan, self._weights > 0, self.curve[: len(volts)]
        if not self._given:
            # Each part has one weight, which its clipped samples share.
            parts = [self._weights[place] for place in plan.slices]
            weights = np.concatenate([np.full(len(own), own.max(initial=0) or 1.0) for own in parts])
        evidence = self.evidence.varying.held if self.evidence.varying else self.evidence
        linear, factors = evidence.linear(), evidence.gram.factors
        # What matters is the scatter of raw samples about the curve, which a filter or a misfit hides from σ.
        left = ((self._volts - curve) * np.sqrt(weights))[used]
        left = np.concatenate([left.real, left.imag[plan.paired[: len(used)][used]]])
        scatter = np.median(np.abs(left)) / 0.6745 / math.sqrt(max(1 - linear.rank / len(left), 0.1))
        noise = 1.0 if self._given else linear.sigma
        if noise is None:
            return np.where(used, volts, math.nan)
        sigmas = (scatter if scatter > 1.3 * noise else noise) / np.sqrt(np.where(weights > 0, weights, 1))
        at = np.flatnonzero(plan.clipped(volts) | (room(plan, curve, sigmas) < NEAR))
        rows, scale = reductions_of(plan).recorded[at], weights[at] / (1 + plan.paired[at])
        leverages, leaks = np.zeros((2, len(volts)))
        leverages[at] = np.square(np.abs(rows @ factors.root.T)).sum(axis=1) * scale / evidence.weight
        leaks[at] = np.square(np.abs(rows @ factors.null.T)).sum(axis=1) * scale / noise**2
        own = np.minimum(leverages, 0.9) * used
        others = (curve - own * self._volts) / (1 - own)
        return declipped(plan, volts, others, sigmas, leverages + leaks < 1)


def fit_weighted(
    plan: Plan,
    volts: np.ndarray,
    weights: np.ndarray,
    noise_given: bool,
    rcond: float,
    unknowns: Unknowns | None = None,
    gram: Gram | None = None,
) -> FittedRecord:
    """Fit the first n samples, clipped ones among them, given the weight 1/σ² of each."""
    clipped, noise = plan.clipped(volts), 1.0
    values = np.where(clipped, math.nan, volts)
    if unknowns is not None and not noise_given and np.isfinite(unknowns.widths).any():
        free = unknowns._replace(widths=np.full(len(unknowns.widths), math.inf))
        guess = 0.01 * float(np.sqrt(np.nanmean(np.abs(np.append(values, 1e-30)) ** 2)))
        noise = (
            FittedRecord(plan, values, weights, False, rcond, free, gram=gram).evidence.linear().sigma
            or guess
        )
    fit = FittedRecord(plan, values, weights, noise_given, rcond, unknowns, noise, gram)
    if clipped.any() and (samples := fit.evidence.samples):
        fit = FittedRecord(plan, fit.declipped(volts, weights), weights, noise_given, rcond, unknowns, noise)
        fit.evidence = fit.evidence._replace(samples=samples)
    return fit


def fit_record(
    plan: Plan,
    volts: np.ndarray,
    sigma: Any = None,
    shapes: np.ndarray | None = None,
    widths: Any = None,
    gram: Gram | None = None,
) -> FittedRecord:
    """Fit one record along with more signals of unknown amplitude, such as the slopes of a model's settings.

    volts: the samples from the first on, NaN where missing. sigma: one number, one for each, or None.
    shapes: (N, k) in volts, as `plan.recorded` gives them. Their amplitudes are real, with `iq` too.
    widths: the rms of each amplitude's prior about 0, above zero; infinite, the default, for none.
    gram: that of the recorded operators, whitened with unit weight on usable samples. It only saves time.
    """
    sigma = sigma if sigma is None or np.ndim(sigma) else noise_level(sigma)
    weights = np.broadcast_to(1.0 if sigma is None else 1 / np.square(sigma), len(volts))
    unknowns = None
    if shapes is not None and shapes.shape[1]:
        unknowns = Unknowns(
            shapes, np.broadcast_to(math.inf if widths is None else widths, shapes.shape[1]) * 1.0
        )
    return fit_weighted(plan, volts, weights, sigma is not None, _RCOND, unknowns, gram)
