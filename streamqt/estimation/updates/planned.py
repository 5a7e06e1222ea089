"""One shot of a plan, whose operators are known beforehand. A sample is only noted until something is asked.

Its evidence is then made in the cheapest way that gives the same sums:

    the plan's first samples, in order and with one σ    J is shared, and b takes O(d²) a sample
    any others of a plain plan                           J takes O(d⁴) for each sample that differs
    the rest, whose rows depend on the data              `record_fit` goes over the whole record
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from streamqt import checks
from streamqt.checks import LARGEST
from streamqt.errors import InputError
from streamqt.estimation.evidence import Evidence, empty_gram
from streamqt.estimation.goodness.residuals import Whitened
from streamqt.estimation.gram import UNEVEN, Gram
from streamqt.estimation.record_fit import FittedRecord, fit_weighted
from streamqt.estimation.reduction import reductions_of
from streamqt.estimation.updates.gains import GainTable
from streamqt.estimation.updates.interface import Counts, Snapshot
from streamqt.estimation.updates.tables import tables_of
from streamqt.kernels.dense import accumulate, add_scaled
from streamqt.kernels.jit import brief_kernel
from streamqt.kernels.lanes import aligned_zeros
from streamqt.kernels.turns import turn_values
from streamqt.plan import Plan
from streamqt.plan.readout import read_only

# Places in the array of running totals.
SQUARE_SUM, USED, DUPLICATES, CLIPPED, SKIPPED, MISSING, STOP, LEAST_WEIGHT, MOST_WEIGHT, DISORDER = range(10)
# Rows of the shot's notes. For each sample that has come: 1/σ² and its volts, of which the imaginary part is
# last. Then the indices of those in use, in order of arrival. For each of their real rows: the weight and
# y in the model's units, and what `turn_values` makes of that.
SEEN, REAL, ARRIVED, WEIGHT, CENTRED, WHITE, TURNED, IMAGINARY = range(8)
_BLOCK = 2048


@brief_kernel
def _absorb(
    parts: np.ndarray,
    traces: np.ndarray,
    volts: np.ndarray,
    width: int,
    weights: np.ndarray,
    start: int,
    skip_nan: bool,
    notes: np.ndarray,
    totals: np.ndarray,
) -> tuple[int, int, float, float]:
    """Note a chunk of `width` numbers a sample, and return a `PlannedShot`'s prefix, used, Σ w y² and weight.

    The prefix is −1, and nothing has changed, if a value is not finite. `Tables` describes `parts`.
    """
    bad = 0
    for i in range(len(volts)):
        bad += abs(volts[i]) > LARGEST if skip_nan else not abs(volts[i]) <= LARGEST
    if bad:
        return -1, 0, 0.0, 0.0
    end, gain = start + len(volts) // width, parts[0, 8]
    square_sum, used, stop = 0.0, int(totals[USED]), 0
    least, most, at = totals[LEAST_WEIGHT], totals[MOST_WEIGHT], start
    for p in range(len(parts)):
        first, last, before = int(parts[p, 0]), int(parts[p, 1]), int(parts[p, 2])
        first_row, stride = int(parts[p, 3]), int(parts[p, 4])
        offset, low, high = parts[p, 5], parts[p, 6], parts[p, 7]
        begin, at = at, max(at, min(end, last))
        for n in range(begin, at):
            if notes[SEEN, n]:
                totals[DUPLICATES] += 1
                continue
            i = n - start
            real, imaginary = volts[i * width], volts[i * width + 1] if width == 2 else 0.0
            notes[SEEN, n], notes[REAL, n] = weights[i if len(weights) > 1 else 0], real
            if width == 2:
                notes[IMAGINARY, n] = imaginary
            if n < first:
                totals[SKIPPED] += 1
            elif math.isnan(real + imaginary):
                totals[MISSING] += 1
            elif not (low < real < high and (stride == 1 or low < imaginary < high)):
                totals[CLIPPED] += 1
            else:
                weight, row = notes[SEEN, n] * gain * gain, first_row + (n - first) * stride
                y = (real - offset) / gain - traces[row]
                notes[WEIGHT, row], notes[CENTRED, row], notes[ARRIVED, used] = weight, y, n
                if stride == 2:
                    notes[WEIGHT, row + 1], notes[CENTRED, row + 1] = (
                        weight,
                        imaginary / gain - traces[row + 1],
                    )
                if used != before + n - first:
                    totals[DISORDER] = 1
                square_sum += weight * y * y
                least, most, used, stop = min(least, weight), max(most, weight), used + 1, row + stride
    totals[SQUARE_SUM] += square_sum
    totals[USED] = used
    totals[STOP], totals[LEAST_WEIGHT], totals[MOST_WEIGHT] = max(totals[STOP], stop), least, most
    regular = least == most and not totals[DISORDER] + totals[CLIPPED] + totals[MISSING]
    return int(totals[STOP]) if regular else 0, used, totals[SQUARE_SUM], most


@brief_kernel
def _summed(
    b: np.ndarray, rows: np.ndarray, notes: np.ndarray, values: int, start: int, stop: int
) -> np.ndarray:
    """A new b, with the terms of these rows added. `values` is the row of the notes that holds their y."""
    sums, factors = aligned_zeros(1, len(b)), np.empty((1, stop - start))
    add_scaled(sums[0], 1.0, b)
    for i in range(start, stop):
        factors[0, i - start] = notes[WEIGHT, i] * notes[values, i]
    accumulate(sums, factors, rows[start:stop])
    return sums[0]


def _weights(notes: np.ndarray, used: int, stop: int) -> np.ndarray:
    """The weights of the first `used` samples to arrive. A later one that fills a gap is left out."""
    weights, indices = np.zeros(stop), notes[ARRIVED, :used].astype(np.intp)
    weights[indices] = notes[WEIGHT].take(indices)
    return weights


def _whitened(rows: np.ndarray, notes: np.ndarray, used: int, stop: int) -> Whitened:
    weights = _weights(notes, used, stop)
    return Whitened(rows, notes[CENTRED, :stop] * (weights > 0), weights)


def _prefix_record(
    rows: np.ndarray, notes: np.ndarray, stop: int, residuals: tuple[np.ndarray, np.ndarray] | None
) -> Whitened:
    """With no gap to fill, later samples cannot change these, so they need no copy."""
    return Whitened(rows, notes[CENTRED, :stop], notes[WEIGHT, :stop], None, 1, None, True, residuals)


class PlannedShot:
    """The samples of one shot of a plan, in any order. Its evidence does not depend on their chunks.

    prefix: how many rows the samples reach if they are simply the plan's first, in order and with one σ;
        else 0. All that does not depend on their values is then shared with other shots.
    reach: the index after the last sample that has come.
    weight: the largest, in the model's units.
    values: y of the rows, from the plan's first in use on.
    summed: b as far as it has been worked out, and of how many rows. residuals: as in `Whitened`.
    """

    def __init__(self, plan: Plan, rcond: float) -> None:
        self.plan, self.labels, self.tables = plan, plan.labels, (tables := tables_of(plan, rcond))
        self._notes = np.zeros((CENTRED + 1 if plan.plain else IMAGINARY + 1, tables.length))
        self._y = CENTRED if plan.plain else TURNED
        self.values = self._notes[self._y, tables.first :]
        self._turned, self._totals = self._notes[CENTRED:IMAGINARY], np.zeros(10)
        self._totals[LEAST_WEIGHT] = math.inf
        self.prefix = self.taken = self.used = self.reach = 0
        self.count = self.square_sum = self.weight = 0.0
        self.summed = tables.no_sums, 0
        self.residuals: tuple[np.ndarray, np.ndarray] | None = None
        self._held = np.zeros(tables.transform.turns.shape[1] // 2) if tables.transform else None
        # J where there are gaps or unequal weights, and the fit of the whole record. Each is kept with the
        # number of samples that it is for.
        self._irregular: tuple[int, Gram] | None = None
        self._fit: tuple[tuple[float, bool], Evidence] | None = None

    def check_kind(self, volts: np.ndarray, start: int) -> None:
        """Refuse real samples of a part with `iq`, and complex ones of a part without."""
        paired = self.plan.paired[start : start + len(volts)]
        if volts.dtype.kind != "c":
            if (paired & ~np.isnan(volts)).any():
                raise InputError("values must be complex, I + 1j * Q, since the plan has iq=True")
        elif (real := volts[~paired]).imag.any():
            checks.samples(real[~np.isnan(real)], "the values of a part without iq")

    def add(self, volts: np.ndarray, weights: np.ndarray, start: int, skip_nan: bool) -> bool:
        """Take in a chunk that lies inside the plan. False, with nothing changed, if a value is not finite.

        volts: C-contiguous float64, or complex128 for an `iq` plan. The caller may reuse the array.
        weights: 1/σ² in volts, one number for all or one for each.
        """
        tables, stop, width = self.tables, start + len(volts), 1
        if self.plan.iq:
            if (width := volts.itemsize // 8) * len(self.plan) != tables.length or width == 1:
                self.check_kind(volts, start)
            volts = volts.view(float)
        prefix, used, square_sum, weight = _absorb(
            tables.parts, tables.traces, volts, width, weights, start, skip_nan, self._notes, self._totals
        )
        if prefix < 0:
            return False
        if self._held is None:
            self.taken, self.count, self.square_sum = used, used, square_sum
        elif prefix > self.prefix and (transform := tables.transform):
            squares = turn_values(
                transform.taps, transform.turns, self._held, self._turned, self.prefix, prefix
            )
            self.taken, self.count = prefix - tables.first, transform.counts.item(prefix)
            self.square_sum += weight * squares
        self.prefix, self.used, self.weight = prefix, used, weight
        if stop > self.reach:
            self.reach = stop
        return True

    def additive(self, noise_given: bool) -> bool:
        """Whether the rows of these samples, and their weights, are known without fitting the record."""
        tables = self.tables
        if self.prefix:
            return tables.fixed if noise_given else tables.fixed_without_sigma
        if not self.used:
            return tables.fixed and not self._totals[CLIPPED]
        even = self.weight <= UNEVEN * self._totals.item(LEAST_WEIGHT)
        return self.plan.plain and even and not self._totals[CLIPPED]

    def admits(self, volts: np.ndarray, weights: np.ndarray, start: int) -> bool:
        """Whether it is sure to be additive with this chunk, wherever that lies."""
        weights = weights * self.plan.detector.gain**2
        even = max(self.weight, weights.max()) <= UNEVEN * min(self._totals[LEAST_WEIGHT], weights.min())
        return bool(
            self.plan.plain and even and not (self._totals[CLIPPED] or self.plan.clipped(volts, start).any())
        )

    def owed(self, since: int, taken: int) -> tuple[slice | np.ndarray, np.ndarray, np.ndarray]:
        """The places, weights and y of these rows, which are counted in their order of arrival."""
        notes, first = self._notes, self.tables.first
        if self._held is not None or not self._totals[DISORDER]:
            at = slice(first + since, first + taken)
            return at, notes[WEIGHT, at], self.values[since:taken]
        indices = notes[ARRIVED, since:taken].astype(np.intp)
        return indices, notes[WEIGHT].take(indices), notes[CENTRED].take(indices)

    def b(self, taken: int) -> np.ndarray:
        """Σ w y o over the first rows to arrive. Any thread may ask, since no sum is changed in place."""
        (b, since), tables = self.summed, self.tables
        if since > taken:
            b, since = tables.no_sums, 0
        if since == taken:
            return b
        if self._held is not None or not self._totals.item(DISORDER):
            b = _summed(b, tables.rows, self._notes, self._y, tables.first + since, tables.first + taken)
        else:
            for first in range(since, taken, _BLOCK):
                at = self._notes[ARRIVED, first : min(first + _BLOCK, taken)].astype(np.intp)
                # A copy must be read-only, as the plan's rows are, or the kernel would compile again.
                b = _summed(b, read_only(tables.rows[at]), self._notes.take(at, 1), CENTRED, 0, len(at))
        if taken > self.summed[1]:
            self.summed = b, taken
        return b

    def counts(self) -> Counts:
        return Counts(*map(int, self._totals[USED:STOP].tolist()))

    def _volts(self) -> np.ndarray:
        notes = self._notes[:, : len(self.plan)]
        return notes[REAL] + 1j * notes[IMAGINARY] if self.plan.iq else notes[REAL].copy()

    def record(self) -> np.ndarray:
        """A copy of the volts on the plan's grid, NaN where a sample is not in use."""
        volts = self._volts()
        if self.used < len(volts):
            volts[~(self.plan.usable(volts) & (self._notes[SEEN, : len(volts)] > 0))] = math.nan
        return volts

    def fit(self, stop: int, noise_given: bool) -> FittedRecord:
        """The samples before `stop`, fitted together. Just leaving out the clipped ones would bias that."""
        volts, weights = self._volts()[:stop], self._notes[SEEN, :stop]
        came = (weights > 0) & self.plan.active[:stop] & ~np.isnan(volts)
        return fit_weighted(
            self.plan, np.where(came, volts, math.nan), weights * came, noise_given, self.tables.rcond
        )

    def prepare(self, chunk: int) -> None:
        """Work out beforehand whatever all shots share, for estimates after every `chunk` samples."""
        if self.tables.fixed:
            self.tables.prepare(chunk)
        else:
            reductions_of(self.plan).prepare(self.plan, chunk, self.tables.rcond)

    def settled(self) -> bool:
        """Whether the batch solution is the one to give: at the end, or if it is at hand."""
        tables = self.tables
        if prefix := self.prefix:
            return prefix == tables.length or tables.grams.known_factors(prefix) is not None
        _, used, _, _, skipped, missing, stop, least, most, _ = self._totals.tolist()
        if not used or used + skipped + missing == len(self.plan):
            return True
        gapless = used == stop - tables.first and least == most
        return gapless and tables.grams.known_factors(int(stop)) is not None

    def tabled(self) -> tuple[GainTable, np.ndarray, float] | None:
        if not self.prefix or (table := self.tables.gains) is None:
            return None
        return table, self.values, self.weight

    def sums(self) -> None:
        return None

    def since(self, taken: int) -> tuple[np.ndarray, np.ndarray]:
        at, weights, values = self.owed(taken, self.taken)
        scales = np.sqrt(weights)
        return self.tables.rows[at] * scales[:, None], scales * values

    def reached(self, taken: int, indices: range) -> tuple[np.ndarray, np.ndarray]:
        tables = self.tables
        if tables.transform:
            after = np.clip(
                tables.starts[indices.start + 1 : indices.stop + 1] - tables.first, taken, self.taken
            )
            return after, tables.transform.counts[after + tables.first]
        new = self._notes[ARRIVED, taken : self.used]
        after = taken + np.searchsorted(new, np.arange(indices.start, indices.stop), side="right")
        return after, after

    def _evidence(self, totals: list[float], noise_given: bool) -> Evidence:
        used, stop, most, tables = int(totals[USED]), int(totals[STOP]), totals[MOST_WEIGHT], self.tables
        if not used:
            gram = empty_gram(self.plan.dim, tables.rcond)
            return Evidence(gram, 1.0, self.b(0), 0.0, 0, 0, noise_given, self.labels)
        if used == stop - tables.first and totals[LEAST_WEIGHT] == most:
            gram = tables.grams.gram(stop)
        elif (known := self._irregular) is not None and known[0] == used:
            gram = known[1]
        else:
            gram = tables.grams.weighted_gram(_weights(self._notes, used, stop) / most)
            self._irregular = used, gram
        record = partial(_whitened, tables.rows, self._notes, used, stop)
        sums = self.b(used), totals[SQUARE_SUM], used, used
        return Evidence(gram, most, *sums, noise_given, self.labels, 1.0, record)

    def _of_prefix(self, stop: int, used: int, count: float, square_sum: float, given: bool) -> Evidence:
        tables, notes, weight = self.tables, self._notes, self._notes.item(WEIGHT, stop - 1)
        if tables.transform:
            record = partial(tables.transform.record, notes[TURNED, :stop], weight)
        else:
            record = partial(_prefix_record, tables.rows, notes, stop, self.residuals)
        sums = self.b(stop - tables.first), square_sum, used, count
        return Evidence(tables.grams.gram(stop), weight, *sums, given, self.labels, 1.0, record)

    def snapshot(self, noise_given: bool) -> Callable[[], Evidence]:
        if self.prefix:
            return partial(self._of_prefix, self.prefix, self.used, self.count, self.square_sum, noise_given)
        return Snapshot(partial(self._evidence, self._totals.tolist(), noise_given))

    def evidence(self, noise_given: bool) -> Evidence:
        """A snapshot that later samples do not change."""
        if self.prefix and self.tables.fixed and (noise_given or self.tables.fixed_without_sigma):
            return self._of_prefix(self.prefix, self.used, self.count, self.square_sum, noise_given)
        if self.additive(noise_given) or not self.used:
            return self.snapshot(noise_given)()
        key = self.used + self._totals.item(CLIPPED), noise_given
        if self._fit is None or self._fit[0] != key:
            self._fit = key, self.fit(self.reach, noise_given).evidence
        return self._fit[1]
