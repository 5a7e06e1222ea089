"""The samples of one record with their weights, and the evidence that they give."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from streamqt.estimation.evidence import Evidence, empty_gram
from streamqt.estimation.gain import with_gain
from streamqt.estimation.goodness.residuals import Whitened
from streamqt.estimation.gram import UNEVEN, Gram, tempered
from streamqt.estimation.reduction import Reduction, reductions_of
from streamqt.estimation.tails import chi_squared_tail
from streamqt.estimation.whitening import View, Whitener
from streamqt.plan import Plan

# The residuals' pattern is not tested if the shapes of all parts together would take more numbers than this.
_MOST_SHAPE_ENTRIES = 50_000_000
# Parts get a σ each when their residuals differ this clearly, if they have this many degrees of freedom.
_UNEQUAL_P, _PART_DOF = 1e-3, 20


Reduced = tuple[Evidence, Reduction, np.ndarray]


def testable(plan: Plan, samples: int) -> bool:
    return samples * (1 + plan.iq) * plan.shape_count <= _MOST_SHAPE_ENTRIES


class Unknowns(NamedTuple):
    """(N, k) signals in volts, each of an unknown real amplitude that has this prior rms about 0."""

    shapes: np.ndarray
    widths: np.ndarray


class Samples(NamedTuple):
    """A record as it is fitted: finite volts less the offset, with a weight of 0 for those not used.

    noise: σ where it is unknown, as far as it is needed to weigh the priors; otherwise 1.
    known: the Gram matrix of the rows at a greatest weight of 1 and without the `unknowns`, if it is at hand.
    """

    plan: Plan
    volts: np.ndarray
    weights: np.ndarray
    noise_given: bool
    rcond: float
    unknowns: Unknowns | None
    noise: float
    known: Gram | None = None

    def reduced(self, view: View = "fitted", gain: float = 1.0) -> Reduced:
        """(the evidence at a known gain, its reduction, the centred values)."""
        plan, used, unit = self.plan, np.flatnonzero(self.weights), float(self.weights.max())
        weights, shared = self.weights[: used[-1] + 1] / unit, reductions_of(plan)
        if self.unknowns is None:
            reduction = shared.get(plan, weights, self.rcond, view)
        else:
            shapes, widths = self.unknowns
            whitener = Whitener(plan, weights, view).allowing(shapes, widths * math.sqrt(unit) / self.noise)
            free_trace = bool(plan.gain_spreads[used[0]])
            known = self.known if view == "fitted" else None
            reduction = Reduction(whitener, whitener.mapped(shared.recorded), self.rcond, free_trace, known)
        centred = reduction.centred(self.volts / gain)
        (b,), (square_sum,) = reduction.reduce(centred[:, None])
        unit *= gain**2
        rest = len(used), reduction.count, self.noise_given, plan.labels
        return Evidence(reduction.gram, unit, unit * b, unit * float(square_sum), *rest), reduction, centred

    @property
    def _white_view(self) -> View:
        return "passband" if self.plan.coloured else "fitted"

    def _groups(self) -> Iterator[tuple[Samples, float]]:
        """Samples that share a gain, as parts with one gain_spread do, and its prior; the most last."""
        spreads = self.plan.gain_spreads[: len(self.volts)]
        groups = {spread: self.weights * (spreads == spread) for spread in self.plan.distinct_spreads}
        for spread, weights in sorted(groups.items(), key=lambda group: np.count_nonzero(group[1])):
            if weights.any():
                yield self._replace(weights=weights), spread**-2 if spread else math.inf

    def whitened(self, gain: float | None, known: Reduced | None = None) -> Whitened:
        """The record for the tests of its residuals. With a `gain`, they are of its own fit at that gain."""
        filtered = self._white_view == "passband"
        evidence, reduction, centred = known or self.reduced(self._white_view, gain or 1.0)
        whitener = reduction.whitener
        return Whitened(
            reduction.rows,
            centred,
            evidence.weight * whitener.present,
            whitener.basis()[: len(centred)],
            whitener.stride,
            evidence if filtered or gain else None,
            not filtered and len(centred) == whitener.stride * (np.flatnonzero(self.weights)[-1] + 1),
        )

    def evidence(self) -> tuple[Evidence, list[Reduced]]:
        """(that of the whole record, what went into it from each group that shares a gain)."""
        groups = []
        plan, gram = self.plan, empty_gram(self.plan.dim, self.rcond)
        total = Evidence(gram, 1.0, np.zeros(plan.dim**2), 0.0, 0, 0, self.noise_given, plan.labels)
        for group, precision in self._groups():
            groups.append(reduced := group.reduced())
            own = with_gain(reduced[0], precision)
            gain = own.varying.value if own.varying else 1.0 if total.samples else None
            # A reduction with unknown shapes is in no cache, and the tests would have to make it again.
            reusable = self.unknowns is not None and gain is None and self._white_view == "fitted"
            record = partial(group.whitened, gain, reduced if reusable else None)
            total = (total + own)._replace(record=record if testable(plan, len(self.volts)) else None)
        return total, groups

    def _part_residuals(self) -> np.ndarray:
        """(3, parts): the weighted Σ residual², degrees of freedom and Σ neighbours' products."""
        sums = np.zeros((3, len(self.plan.parts)))
        for group, precision in self._groups():
            raw, reduction, centred = group.reduced(self._white_view)
            evidence, whitener = with_gain(raw, precision), reduction.whitener
            state = evidence.linear().coordinates * (evidence.varying.value if evidence.varying else 1.0)
            state[-1] -= 1 / math.sqrt(self.plan.dim)
            left = whitener.projected((centred - reduction.rows @ state)[:, None])[:, 0]
            # Noiseless samples leave only rounding, which must not set any weights.
            squares = whitener.by_part(left**2 + 1e-12 * (centred @ centred) / max(len(left), 1))
            products = whitener.by_part(left * np.roll(left, whitener.stride))
            sums[:, : len(squares)] += raw.weight * squares, reduction.part_dof, raw.weight * products
        return sums

    def tempered(self) -> Samples:
        """With no weight so great that it hides what the other samples measure."""
        used = self.weights > 0
        if not (self.noise_given and used.any() and self.weights.max() > UNEVEN * self.weights[used].min()):
            return self
        recorded = reductions_of(self.plan).recorded

        def matrix(weights: np.ndarray) -> np.ndarray:
            rows = Whitener(self.plan, weights).apply(recorded)
            return rows.T @ rows

        return self._replace(weights=tempered(self.weights, matrix, self.rcond))

    def balanced(self) -> Samples:
        """With σ unknown, weighted by each part's own noise if Bartlett's test finds that they differ.

        The weights keep σ as the rms over all parts. A loud part spoils the fit of a quiet one, so it takes a
        few rounds. A part that is too short to tell counts as the loudest.
        """
        samples, lengths = self, [len(part) for part in self.plan.parts]
        weights, patterned = np.ones(len(lengths)), False
        for _ in range(0 if self.noise_given or len(lengths) < 2 else 5):
            squares, dof, products = samples._part_residuals()
            if (known := (dof >= _PART_DOF) & (squares > 0)).sum() < 2:
                break
            squares, dof = squares[known], dof[known]
            patterned = (products[known] / squares * np.sqrt(dof) > 4).any()
            statistic = float(dof @ np.log(squares.sum() / dof.sum() * dof / squares))
            if chi_squared_tail(max(statistic, 0), len(dof) - 1) > _UNEQUAL_P:
                break
            variances = squares / (dof - 2) / weights[known]
            mean = float(variances @ dof / dof.sum())
            weights[:], weights[known] = mean / variances.max(), mean / variances
            samples = self._replace(weights=self.weights * np.repeat(weights, lengths)[: len(self.weights)])
        # A part that is loud because its model is wrong must stay loud, for the tests to see it.
        return self if patterned else samples
