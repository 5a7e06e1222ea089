"""The update for a plain plan, whose operators are known beforehand: O(d²) a sample, since J is shared."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from streamqt.checks import LARGEST
from streamqt.estimation.evidence import Evidence, empty_gram
from streamqt.estimation.goodness.residuals import Whitened
from streamqt.estimation.gram import Gram
from streamqt.estimation.updates.gains import GainTable
from streamqt.estimation.updates.general import shot_evidence
from streamqt.estimation.updates.interface import NO_SUMS, Counts, Snapshot, Taken
from streamqt.estimation.updates.prefixes import prefixes_of
from streamqt.kernels.dense import accumulate, add_scaled
from streamqt.kernels.jit import brief_kernel
from streamqt.kernels.lanes import aligned_zeros
from streamqt.plan import Plan

# Places in the array of running totals.
SQUARE_SUM, USED, DUPLICATES, CLIPPED, SKIPPED, MISSING, STOP, LEAST_WEIGHT, MOST_WEIGHT, DISORDER = range(10)
# Rows of the array that has a column for each sample of the plan: 1/σ² and the volts of those that have come,
# the weight and y in the model's units of those in use, and their indices in order of arrival.
SEEN, VOLTS, WEIGHT, CENTRED, ARRIVED = range(5)


@brief_kernel
def _absorb(
    rows: np.ndarray,
    traces: np.ndarray,
    volts: np.ndarray,
    weights: np.ndarray,
    start: int,
    skip_nan: bool,
    chain: np.ndarray,
    samples: np.ndarray,
    b: np.ndarray,
    totals: np.ndarray,
) -> tuple[int, int, float, float]:
    """Add a chunk to b and the totals, and return a `PlannedShot`'s prefix, used, square_sum and weight.

    The prefix is −1, and nothing has changed, if a value is not finite. An empty b is left to the caller.
    """
    count = len(volts)
    bad = 0
    for i in range(count):
        bad += abs(volts[i]) > LARGEST if skip_nan else not abs(volts[i]) <= LARGEST
    if bad:
        return -1, 0, 0.0, 0.0
    gain, offset, low, high, first = chain[0], chain[1], chain[2], chain[3], chain[4]
    factors = np.zeros(count)
    square_sum, used, stop = 0.0, int(totals[USED]), 0
    least, most = totals[LEAST_WEIGHT], totals[MOST_WEIGHT]
    for i in range(count):
        at = start + i
        if samples[SEEN, at]:
            totals[DUPLICATES] += 1
            continue
        samples[SEEN, at], samples[VOLTS, at] = weights[i if len(weights) > 1 else 0], volts[i]
        if at < first:
            totals[SKIPPED] += 1
        elif math.isnan(volts[i]):
            totals[MISSING] += 1
        elif not low < volts[i] < high:
            totals[CLIPPED] += 1
        else:
            weight = samples[SEEN, at] * gain * gain
            y = (volts[i] - offset) / gain - traces[at]
            samples[WEIGHT, at], samples[CENTRED, at], samples[ARRIVED, used] = weight, y, at
            if at != first + used:
                totals[DISORDER] = 1
            factors[i] = weight * y
            square_sum += weight * y * y
            least, most, used, stop = min(least, weight), max(most, weight), used + 1, at + 1
    totals[SQUARE_SUM] += square_sum
    totals[USED] = used
    totals[STOP], totals[LEAST_WEIGHT], totals[MOST_WEIGHT] = max(totals[STOP], stop), least, most
    if len(b):
        accumulate(b.reshape(1, -1), factors.reshape(1, -1), rows[start : start + count])
    regular = least == most and not totals[DISORDER] + totals[CLIPPED] + totals[MISSING]
    return int(totals[STOP]) if regular else 0, used, totals[SQUARE_SUM], most


def _weights(samples: np.ndarray, used: int, stop: int) -> np.ndarray:
    """The weights of the first `used` samples to arrive. A later one that fills a gap is left out."""
    weights, indices = np.zeros(stop), samples[ARRIVED, :used].astype(np.intp)
    weights[indices] = samples[WEIGHT].take(indices)
    return weights


def _whitened(rows: np.ndarray, samples: np.ndarray, used: int, stop: int) -> Whitened:
    weights = _weights(samples, used, stop)
    return Whitened(rows, samples[CENTRED, :stop] * (weights > 0), weights)


def _prefix_record(
    rows: np.ndarray, samples: np.ndarray, stop: int, residuals: tuple[np.ndarray, np.ndarray] | None
) -> Whitened:
    """With no gap to fill, later samples cannot change these, so they need no copy."""
    return Whitened(rows, samples[CENTRED, :stop], samples[WEIGHT, :stop], None, 1, None, True, residuals)


class PlannedShot:
    """The samples of one shot of a plan, in any order.

    prefix: how far the samples reach if they are simply the plan's first, in order and with one σ; else 0.
        All that does not depend on their values is then shared with other shots.
    weight: the largest, in the model's units.
    values: y from the plan's first sample in use on.
    residuals: as in `Whitened`.
    """

    def __init__(self, plan: Plan, rcond: float) -> None:
        self.plan, self.prefixes, self.labels = plan, prefixes_of(plan, rcond), plan.labels
        detector = plan.detector
        low, high = detector.clip or (-math.inf, math.inf)
        self._chain = np.array([detector.gain, detector.offset, low, high, plan.first_sample])
        self._samples = np.zeros((5, len(plan)))
        self.values = self._samples[CENTRED, plan.first_sample :]
        self._b = aligned_zeros(1, plan.dim**2)[0]
        self.residuals: tuple[np.ndarray, np.ndarray] | None = None
        self._totals = np.zeros(10)
        self._totals[LEAST_WEIGHT] = math.inf
        self.prefix = self.used = 0
        # How many samples were in use when b was last whole, if it is not now.
        self._deferred: int | None = None
        self.square_sum = self.weight = 0.0
        # J where there are gaps or unequal weights, and the evidence where samples have clipped. Each is kept
        # with the number of samples that it is for.
        self._irregular: tuple[int, Gram] | None = None
        self._clipped: tuple[int, Evidence] | None = None

    def add(self, volts: np.ndarray, weights: np.ndarray, start: int, skip_nan: bool) -> bool:
        plan = self.prefixes
        found = _absorb(
            plan.rows,
            plan.traces,
            volts,
            weights,
            start,
            skip_nan,
            self._chain,
            self._samples,
            self._b if self._deferred is None else NO_SUMS,
            self._totals,
        )
        if found[0] < 0:
            return False
        self.prefix, self.used, self.square_sum, self.weight = found
        return True

    def defer(self) -> None:
        if self._deferred is None and (self.prefix or not self.used):
            self._deferred = self.used

    @property
    def b(self) -> np.ndarray:
        if self._deferred is not None:
            self.settle(NO_SUMS)
        return self._b

    def settle(self, sums: np.ndarray) -> None:
        if self._deferred is None:
            return
        if len(sums):
            add_scaled(self._b, self.weight, sums)
        else:
            at, factors = self._owed()
            rows = self.prefixes.rows[at]
            rows.flags.writeable = False  # A copy must be as the plan's, or the kernel would compile again.
            accumulate(self._b[None], factors[None], rows)
        self._deferred = None

    def _owed(self) -> tuple[slice | np.ndarray, np.ndarray]:
        """The rows that b still lacks, in their order of arrival, and the factor of each."""
        samples, since = self._samples, self.used if self._deferred is None else self._deferred
        at: slice | np.ndarray = slice(self.prefixes.first + since, self.prefix)
        if not self.prefix:
            at = samples[ARRIVED, since : self.used].astype(np.intp)
        return at, samples[WEIGHT, at] * samples[CENTRED, at]

    def owed(self, b: np.ndarray, factors: np.ndarray) -> None:
        """Of a `prefix`: fill in b as it stands, and the factor of each row that it still lacks."""
        at, own = self._owed()
        b[:], factors[at] = self._b, own

    def settled_as(self, b: np.ndarray) -> None:
        self._b[:], self._deferred = b, None

    def counts(self) -> Counts:
        return Counts(*map(int, self._totals[USED:STOP].tolist()))

    def record(self) -> np.ndarray:
        if self.used == self.prefixes.length:
            return self._samples[VOLTS].copy()
        return np.where(self._samples[WEIGHT] > 0, self._samples[VOLTS], math.nan)

    def prepare(self, chunk: int) -> None:
        self.prefixes.prepare(chunk)

    def settled(self) -> bool:
        """Whether the batch solution is the one to give: at the end, after clipping, or if it is at hand."""
        if prefix := self.prefix:
            return prefix == self.prefixes.length or self.prefixes.grams.known_factors(prefix) is not None
        _, used, _, clipped, skipped, missing, stop, least, most, _ = self._totals.tolist()
        if clipped or used + skipped + missing == self.prefixes.length:
            return True
        gapless = used == stop - self.prefixes.first and least == most
        return gapless and self.prefixes.grams.known_factors(int(stop)) is not None

    def tabled(self) -> tuple[GainTable, np.ndarray, float] | None:
        if not self.prefix or (table := self.prefixes.table) is None:
            return None
        return table, self.values, self.weight

    def sums(self) -> None:
        return None

    def since(self, used: int) -> Taken:
        indices = self._samples[ARRIVED, used : self.used].astype(np.intp)
        scales = np.sqrt(self._samples[WEIGHT].take(indices))
        rows = self.prefixes.rows.take(indices, 0)
        rows *= scales[:, None]
        return Taken(rows, scales * self._samples[CENTRED].take(indices), indices)

    def _evidence(self, totals: list[float], b: np.ndarray, noise_given: bool) -> Evidence:
        used, stop, most, prefixes = int(totals[USED]), int(totals[STOP]), totals[MOST_WEIGHT], self.prefixes
        if not used:
            return Evidence(
                empty_gram(self.plan.dim, prefixes.rcond), 1.0, b, 0.0, 0, 0, noise_given, self.labels
            )
        if used == stop - prefixes.first and totals[LEAST_WEIGHT] == most:
            gram = prefixes.grams.gram(stop)
        elif (known := self._irregular) is not None and known[0] == used:
            gram = known[1]
        else:
            gram = prefixes.grams.weighted_gram(_weights(self._samples, used, stop) / most)
            self._irregular = used, gram
        record = partial(_whitened, prefixes.rows, self._samples, used, stop)
        return Evidence(gram, most, b, totals[SQUARE_SUM], used, used, noise_given, self.labels, 1.0, record)

    def _of_prefix(self, stop: int, square_sum: float, b: np.ndarray, noise_given: bool) -> Evidence:
        prefixes, samples = self.prefixes, self._samples
        used, weight = stop - prefixes.first, samples.item(WEIGHT, stop - 1)
        record = partial(_prefix_record, prefixes.rows, samples, stop, self.residuals)
        return Evidence(
            prefixes.grams.gram(stop),
            weight,
            b,
            square_sum,
            used,
            used,
            noise_given,
            self.labels,
            1.0,
            record,
        )

    def snapshot(self, noise_given: bool) -> Callable[[], Evidence]:
        if self.prefix:
            return partial(self._of_prefix, self.prefix, self.square_sum, self.b.copy(), noise_given)
        return Snapshot(partial(self._evidence, self._totals.tolist(), self.b.copy(), noise_given))

    def evidence(self, noise_given: bool) -> Evidence:
        if self.prefix:
            return self._of_prefix(self.prefix, self.square_sum, self.b.copy(), noise_given)
        totals = self._totals.tolist()
        if not totals[CLIPPED]:
            return self._evidence(totals, self.b.copy(), noise_given)
        # Just leaving clipped samples out would bias the fit.
        if self._clipped is None or self._clipped[0] != totals[USED] + totals[CLIPPED]:
            weights, volts = self._samples[SEEN], self._samples[VOLTS]
            came = (weights > 0) & self.plan.active & ~np.isnan(volts)
            stop = np.flatnonzero(came)[-1] + 1
            record = np.where(came, volts, math.nan)[:stop], (weights * came)[:stop]
            evidence = shot_evidence(self.plan, *record, noise_given, self.prefixes.rcond)
            self._clipped = int(totals[USED] + totals[CLIPPED]), evidence
        return self._clipped[1]
