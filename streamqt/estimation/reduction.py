"""Any record, reduced to an equivalent white one, so that nothing downstream knows of detectors.

Where the whitener leaves the noise white, this is plain least squares. A filter does not: samples and
operators are filtered alike and fitted by least squares, as in the paper, so that fit's covariance is the
sandwich J⁺ (Oᵀ Σ O) J⁺, and its residual sum of squares is only close to a scaled chi-squared. The white
record then has the same estimate, the same covariance and the same first two moments of the residual.
"""

from __future__ import annotations

import math
import threading
from functools import cached_property

import numpy as np

from streamqt.estimation.gram import Gram
from streamqt.estimation.whitening import View, Whitener
from streamqt.plan import Plan

# Directions that the filter all but removes are given this fraction of the passband's noise at least,
# because a real record has other noise there.
_NOISE_FLOOR = 1e-3
_PROBES = 32
_CACHE_BYTES = 300_000_000


class Reduction:
    """The part of the reduction that is the same for all data. `gram` and `count` are the white record's.

    rows: the recorded operators, as the whitener has mapped them.
    free_trace: whether the gain will be fitted, so that the trace is one more direction of the fit.
    known: the Gram matrix of the projected rows before `Whitener.allowing`, if that is at hand.
    """

    def __init__(
        self,
        whitener: Whitener,
        rows: np.ndarray,
        rcond: float,
        free_trace: bool = False,
        known: Gram | None = None,
    ) -> None:
        self.whitener, self.rows = whitener, rows
        self.count, self.per_residual = float(whitener.count), 1.0
        # Removing the shapes can remove everything, and what rounding leaves must not pass for information.
        floor = 1e-22 * float(np.vdot(rows, rows)) if whitener.shape_count else 0.0
        if known is None or whitener.coloured:
            fitted = whitener.projected(rows)
            matrix = fitted.T @ fitted
        else:
            taken = whitener.taken_by_allowing(rows)
            matrix, floor = known.matrix - taken.T @ taken, max(floor, 1e-14 * known.size)
        self._left = matrix.diagonal() > floor
        self.gram = Gram(
            matrix if self._left.all() else matrix * np.outer(self._left, self._left), rcond, floor
        )
        if whitener.coloured:
            self._sandwich(fitted, free_trace)

    def _sandwich(self, rows: np.ndarray, free_trace: bool) -> None:
        whitener, plain = self.whitener, self.gram
        root, least = plain.factors.root, _NOISE_FLOOR * whitener.noise_peak
        # The part of the trace's signal that no state can imitate, which is all that shows the gain.
        trace = np.eye(1, len(plain.matrix), len(plain.matrix) - 1)[0] - (root @ plain.matrix[-1]) @ root
        own = plain.trace_alone()
        shows = own > 0
        trace *= 1 / math.sqrt(own) if shows else 0
        self._root = root = np.vstack([root, trace]) if shows and free_trace else root
        fitted = np.hstack([rows @ root.T, whitener.basis()])
        covariance = whitener.covariance(fitted)
        values, vectors = np.linalg.eigh(covariance[: len(root), : len(root)])
        self._decorrelate = vectors.T / np.sqrt(np.maximum(values, least))[:, None]
        self._design = self._decorrelate @ (root @ plain.matrix)
        matrix = self._design.T @ self._design
        self._trace = np.zeros_like(trace)
        if shows and not free_trace:
            # A fixed gain is only tested, so its direction is kept apart and leaves the estimate alone.
            variance = max(float(whitener.covariance(rows @ trace[:, None])[0, 0]), least)
            matrix[-1, -1] += own / variance
            self._trace = trace * math.sqrt(own) / variance
        self.gram = Gram(matrix, plain.rcond)

        # Satterthwaite's match. With R the residual covariance, Tr R is exact, and Tr R² comes from fixed
        # random probes, since it would take the whole N × N matrix.
        mean = whitener.noise_trace - float(covariance.trace())
        self.per_residual = 0.0
        if mean > 2 * whitener.noise_peak:
            rng = np.random.default_rng(0)
            probes = whitener.noise_like(lambda width: rng.choice([-1.0, 1.0], (width, _PROBES)))
            probes -= fitted @ (fitted.T @ probes)
            self.per_residual = float(np.square(probes).sum() / np.square(whitener.sources(probes)).sum())
        self.count = len(root) + mean * self.per_residual
        self.gram.inherited = plain.factors.cutoff * self.per_residual

    @cached_property
    def part_dof(self) -> np.ndarray:
        """The degrees of freedom that the fit leaves to each part, where the noise is white."""
        fitted = self.whitener.projected(self.rows) @ self.gram.factors.root.T
        return self.whitener.part_counts - self.whitener.by_part(np.einsum("ij,ij->i", fitted, fitted))

    def centred(self, volts: np.ndarray) -> np.ndarray:
        """Finite volts less the offset, as mapped values less Tr(O)/d."""
        return self.whitener.mapped(volts[:, None])[:, 0] - self.rows[:, -1] / math.sqrt(self.gram.dim)

    def reduce(self, centred: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(b, the sum of squares) of the white record, with a row and an entry for each (m, k) column."""
        y = self.whitener.projected(centred)
        b, square_sums = y[: len(self.rows)].T @ self.rows * self._left, np.einsum("ij,ij->j", y, y)
        if not self.whitener.coloured:
            return b, square_sums
        along = b @ self._root.T
        white = along @ self._decorrelate.T
        residuals = np.maximum(square_sums - np.square(along).sum(axis=1), 0.0)
        reduced = white @ self._design
        reduced[:, -1] += b @ self._trace
        return reduced, residuals * self.per_residual + np.square(white).sum(axis=1)


class Reductions:
    """What all shots of one plan share. A result never depends on what was cached."""

    def __init__(self, plan: Plan) -> None:
        changed = any(p.detector.gain != 1 or p.first_sample or p.detector.filtered for p in plan.parts)
        self.recorded = plan.recorded(plan.coordinates) if changed else plan.coordinates
        self._whole: np.ndarray | None = None
        self._known: dict[tuple[bytes, float, View], tuple[Reduction, int]] = {}
        self._latest: dict[tuple[bytes, float, View], Reduction] = {}
        self._met: set[int] = set()
        self._bytes, self._lock = 0, threading.Lock()

    def prepare(self, plan: Plan, chunk: int, rcond: float) -> None:
        """Factorise J for the whole record, and then for as many multiples of `chunk` as the cache holds."""
        # Each takes a pass over its samples, so a long record has only its start prepared.
        stops = range(chunk, min(len(plan), chunk * math.isqrt(400_000 // chunk + 1)), chunk)
        for stop in (len(plan), *stops):
            if plan.active[stop - 1] and self._bytes <= _CACHE_BYTES * 0.8:
                factors = self.get(plan, plan.active[:stop].astype(float), rcond).gram.factors
                factors.element_spreads()
                factors.eigenvalues()

    def get(self, plan: Plan, weights: np.ndarray, rcond: float, view: View = "fitted") -> Reduction:
        """The reduction of the first len(weights) samples, whose greatest weight is 1."""
        key = weights.tobytes(), rcond, view
        if found := self._known.get(key):
            return found[0]
        if recent := self._latest.get(key):
            return recent
        whitener, active = Whitener(plan, weights, view), plan.active[: len(weights)]
        size = 44 * plan.dim**4 + 8 * len(whitener.present) * (4 + whitener.shape_count)
        if view == "fitted" and (weights == active).all():
            if self._whole is None:
                self._whole = Whitener(plan, plan.active.astype(float)).mapped(self.recorded)
            rows = self._whole[: len(whitener.present)]
        else:
            rows = whitener.mapped(self.recorded)
            size += rows.nbytes
        free_trace = bool(plan.gain_spreads[: len(weights)][weights > 0].any())
        made = Reduction(whitener, rows, rcond, free_trace)
        with self._lock:
            # Most patterns of gaps or weights never come again, and must not push the others out.
            lasting = (weights == active).all() or hash(key) in self._met
            self._met = self._met if len(self._met) < 100_000 else set()
            self._met.add(hash(key))
            if lasting and key not in self._known:
                # Shots cycle through their counts, so the oldest entry is wanted next: drop the newest.
                while self._known and self._bytes + size > _CACHE_BYTES:
                    self._bytes -= self._known.popitem()[1][1]
                self._known[key], self._bytes = (made, size), self._bytes + size
            else:
                self._latest = dict([*self._latest.items()][-1:]) | {key: made}
        return made


def reductions_of(plan: Plan) -> Reductions:
    return plan.derived(Reductions, lambda: Reductions(plan))
