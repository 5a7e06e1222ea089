"""One shot of a plan that is not plain. It keeps the samples, and each estimate goes over them again.

That costs O(N d²), since what does not depend on the data is shared between shots: see `reduction`.
"""

from __future__ import annotations

import math

import numpy as np

from streamqt.checks import LARGEST, samples
from streamqt.errors import InputError
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.record_fit import fit_weighted
from streamqt.estimation.reduction import reductions_of
from streamqt.estimation.updates.interface import Counts
from streamqt.plan import Plan


def shot_evidence(
    plan: Plan, volts: np.ndarray, weights: np.ndarray, noise_given: bool, rcond: float
) -> Evidence:
    """The evidence of the first n samples: NaN where missing, clipped ones kept, each with its 1/σ²."""
    return fit_weighted(plan, volts, weights, noise_given, rcond).evidence


class GeneralShot:
    """The samples of one shot, in any order."""

    def __init__(self, plan: Plan, rcond: float) -> None:
        self.plan, self._rcond = plan, rcond
        self._volts = np.full(len(plan), math.nan, complex if plan.iq else float)
        self._weights, self._seen = np.zeros(len(plan)), np.zeros(len(plan), bool)
        self._stop, self._counts = 0, Counts()
        self._known: Evidence | None = None

    def _check_kind(self, volts: np.ndarray, start: int) -> None:
        paired, came = self.plan.paired[start : start + len(volts)], ~np.isnan(volts)
        if volts.dtype.kind != "c" and (paired & came).any():
            raise InputError("values must be complex, I + 1j * Q, since the plan has iq=True")
        if not paired.all():
            samples(volts[came & ~paired], "the values of a part without iq")

    def add(self, volts: np.ndarray, weights: np.ndarray, start: int, skip_nan: bool) -> bool:
        sizes = np.abs(volts)
        if (sizes > LARGEST).any() if skip_nan else not (sizes <= LARGEST).all():
            return False
        if self.plan.iq:
            self._check_kind(volts, start)
        place = slice(start, start + len(volts))
        new = ~self._seen[place]
        active = new & self.plan.active[place]
        came = active & ~np.isnan(volts)
        clipped = np.count_nonzero(came & self.plan.clipped(volts, start))
        fresh, weighted, taken = map(np.count_nonzero, (new, active, came))
        more = taken - clipped, len(volts) - fresh, clipped, fresh - weighted, weighted - taken
        self._counts = Counts(*(int(a + b) for a, b in zip(self._counts, more, strict=True)))
        self._seen[place] = True
        np.copyto(self._volts[place], volts, where=came)
        np.copyto(self._weights[place], weights, where=came)
        if taken:
            self._stop, self._known = max(self._stop, place.stop), None
        return True

    def counts(self) -> Counts:
        return self._counts

    def evidence(self, noise_given: bool) -> Evidence:
        if self._known is None or self._known.noise_given != noise_given:
            volts, weights = self._volts[: self._stop], self._weights[: self._stop]
            self._known = shot_evidence(self.plan, volts, weights, noise_given, self._rcond)
        return self._known

    def record(self) -> np.ndarray:
        """The samples on the plan's grid, NaN where one is missing, early or clipped."""
        return np.where(self.plan.usable(self._volts), self._volts, math.nan)

    def prepare(self, chunk: int) -> None:
        """Factorise J for the whole record, and then for as many multiples of `chunk` as the cache holds."""
        plan, shared = self.plan, reductions_of(self.plan)
        # Each takes a pass over its samples, so a long record has only its start prepared.
        stops = range(chunk, min(len(plan), chunk * math.isqrt(400_000 // chunk + 1)), chunk)
        for stop in (len(plan), *stops):
            if plan.active[stop - 1] and not shared.full:
                factors = shared.get(plan, plan.active[:stop].astype(float), self._rcond).gram.factors
                factors.element_spreads()
                factors.eigenvalues()
