"""The recursive update when the operators are known beforehand: O(d²) a sample, since J is shared."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from streamqt.checks import LARGEST
from streamqt.estimation.evidence import Evidence, empty_gram
from streamqt.estimation.gram import Gram
from streamqt.estimation.misfit import Whitened
from streamqt.estimation.updates.interface import Counts
from streamqt.estimation.updates.prefixes import prefixes_of
from streamqt.kernels.dense import add_row
from streamqt.kernels.jit import brief_kernel
from streamqt.kernels.lanes import aligned_zeros
from streamqt.plan import Plan

# Places in the array of running totals.
SQUARE_SUM, USED, DUPLICATES, CLIPPED, SKIPPED, MISSING, STOP, LEAST_WEIGHT, MOST_WEIGHT = range(9)
# Rows of the array that has a column for each sample of the plan.
SEEN, VOLTS, WEIGHT, CENTRED, TRACE = range(5)


@brief_kernel
def _absorb(
    rows: np.ndarray,
    volts: np.ndarray,
    weights: np.ndarray,
    start: int,
    skip_nan: bool,
    chain: np.ndarray,
    samples: np.ndarray,
    b: np.ndarray,
    totals: np.ndarray,
) -> bool:
    """Add a chunk to b and the totals. False, with nothing changed, if a value is not finite."""
    count = len(volts)
    bad = 0
    for i in range(count):
        bad += abs(volts[i]) > LARGEST if skip_nan else not abs(volts[i]) <= LARGEST
    if bad:
        return False
    gain, offset, low, high, first = chain[0], chain[1], chain[2], chain[3], chain[4]
    factors = np.zeros(count)
    square_sum, used, stop = 0.0, 0, 0
    least, most = totals[LEAST_WEIGHT], totals[MOST_WEIGHT]
    for i in range(count):
        at = start + i
        if samples[SEEN, at]:
            totals[DUPLICATES] += 1
            continue
        samples[SEEN, at] = 1
        if at < first:
            totals[SKIPPED] += 1
        elif math.isnan(volts[i]):
            totals[MISSING] += 1
        elif not low < volts[i] < high:
            totals[CLIPPED] += 1
        else:
            weight = weights[i if len(weights) > 1 else 0] * gain * gain
            y = (volts[i] - offset) / gain - samples[TRACE, at]
            samples[VOLTS, at], samples[WEIGHT, at], samples[CENTRED, at] = volts[i], weight, y
            factors[i] = weight * y
            square_sum += weight * y * y
            least, most, used, stop = min(least, weight), max(most, weight), used + 1, at + 1
    totals[SQUARE_SUM] += square_sum
    totals[USED] += used
    totals[STOP], totals[LEAST_WEIGHT], totals[MOST_WEIGHT] = max(totals[STOP], stop), least, most

    # Four rows at a time, so that b is loaded and stored a quarter as often. They come from the four quarters
    # of the chunk, because memory is fetched ahead only for streams that are read straight through.
    block, quarter = rows[start : start + count], count // 4
    for i in range(quarter):
        k, m, n = i + quarter, i + 2 * quarter, i + 3 * quarter
        p, q, r, s = factors[i], factors[k], factors[m], factors[n]
        for j in range(len(b)):
            b[j] += p * block[i, j] + q * block[k, j] + r * block[m, j] + s * block[n, j]
    for i in range(4 * quarter, count):
        add_row(b, factors[i], block, i, len(b))
    return True


class PlannedShot:
    """The samples of one shot of a plan, in any order."""

    def __init__(self, plan: Plan, rcond: float) -> None:
        self.plan, self.prefixes = plan, prefixes_of(plan, rcond)
        detector = plan.detector
        low, high = detector.clip or (-math.inf, math.inf)
        self._chain = np.array([detector.gain, detector.offset, low, high, plan.first_sample])
        self.samples = np.zeros((5, len(plan)))
        self.samples[TRACE] = self.prefixes.traces
        self._b = aligned_zeros(1, plan.dim**2)[0]
        self.totals = np.zeros(9)
        self.totals[LEAST_WEIGHT] = math.inf
        self._irregular: tuple[int, Gram] | None = None

    def add(self, volts: np.ndarray, weights: np.ndarray, start: int, skip_nan: bool) -> bool:
        rows = self.prefixes.rows
        return _absorb(rows, volts, weights, start, skip_nan, self._chain, self.samples, self._b, self.totals)

    def counts(self) -> Counts:
        return Counts(*map(int, self.totals[USED:STOP].tolist()))

    def record(self) -> np.ndarray:
        return np.where(self.samples[WEIGHT] > 0, self.samples[VOLTS], math.nan)

    def prepare(self, chunk: int) -> None:
        self.prefixes.prepare(chunk)

    def _general(self, used: int, stop: int, unit: float) -> Gram:
        """J for a record with gaps or unequal weights, kept until another sample arrives."""
        if self._irregular is None or self._irregular[0] != used:
            self._irregular = used, self.prefixes.weighted_gram(self.samples[WEIGHT, :stop] / unit)
        return self._irregular[1]

    def _whitened(self, weights: np.ndarray) -> Whitened:
        return Whitened(self.prefixes.rows, self.samples[CENTRED, : len(weights)], weights)

    def evidence(self, noise_given: bool) -> Evidence:
        square_sum, used, _, _, _, _, stop, least, most = self.totals.tolist()
        used, stop, prefixes, labels = int(used), int(stop), self.prefixes, self.plan.labels
        if not used:
            gram = empty_gram(self.plan.dim, prefixes.rcond)
            return Evidence(gram, 1.0, self._b.copy(), 0.0, 0, 0, noise_given, labels)
        weights = self.samples[WEIGHT, :stop]
        if used == stop - prefixes.first and least == most:
            shape = prefixes.gram(stop)
        else:
            # A late sample may yet fill a gap, and must not change this snapshot.
            shape, weights = self._general(used, stop, most), weights.copy()
        rest = noise_given, labels, 1.0, partial(self._whitened, weights)
        return Evidence(shape, most, self._b.copy(), square_sum, used, used, *rest)
