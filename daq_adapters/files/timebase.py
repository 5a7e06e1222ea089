"""From a column of times to evenly sampled segments."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from daq_adapters.errors import FileFormatError
from daq_adapters.files.limits import MAX_COUNT, check_count, check_segments
from daq_adapters.files.options import option, warn

Floats = NDArray[np.float64]

JITTER = 0.05  # in steps: how far a time may lie from the even grid, beyond its rounding


@dataclass(frozen=True)
class Segment:
    """Row `rows[k]` of the table is sample `slots[k]`, taken at `start + slots[k] * step`."""

    rows: NDArray[np.intp]
    slots: NDArray[np.intp]
    start: float
    step: float | None

    def take(self, column: Floats) -> Floats:
        if self.rows[-1] - self.rows[0] == self.slots[-1] == len(self.rows) - 1:
            return column[self.rows[0] : self.rows[-1] + 1]
        values = np.full(self.slots[-1] + 1, np.nan, column.dtype)
        values[self.slots] = column[self.rows]
        return values


def _significant(value: float, digits: int) -> float:
    return float(f"{value:.{digits - 1}e}")


def _rounding(times: Floats) -> Floats:
    """The last printed place of each time, whether the writer fixed decimals, digits or a float32."""
    size = np.abs(times)
    decade = 10.0 ** np.floor(np.log10(np.maximum(size, size[size > 0].min())) + 1e-12)
    single = size.max() < 1e38 and np.array_equal(times, times.astype(np.float32))
    place = size * (2.0**-23 if single and not np.array_equal(times, np.rint(times)) else 2.0**-51)
    moves = (np.abs(np.diff(times)) > 2 * place[1:]) & (np.diff(decade) == 0)
    for scale in (decade, np.full_like(decade, decade.max())):
        for digits in range(12):
            units = times / (scale * 10.0**-digits)
            # Times that differ by less than a place, as on a clock far from 0, were not rounded to it.
            if np.abs(units - np.rint(units)).max() < 1e-3 and np.all(np.diff(np.rint(units))[moves]):
                place = np.maximum(place, scale * 10.0**-digits)
                break
    return np.maximum(place, place.max() * 1e-4)


def _line(times: Floats, slots: NDArray[np.intp]) -> tuple[float, float] | None:
    """Start and step of the even grid that `times` are a printing of, if there is one."""
    elapsed = times - times[0]
    step = float(elapsed[-1] / slots[-1])
    if not step > 0:
        return None
    if np.abs(elapsed - slots * step).max() < 1e-9 * step:
        return float(times[0]), _significant(step, 13)
    place = _rounding(times)
    step, shift = (float(term) for term in np.polyfit(slots, elapsed, 1, w=place.min() / place))
    error = np.abs(elapsed - shift - slots * step)
    if error.max() > JITTER * step:
        # Rounding upsets steps all along the record. A few odd ones are lost or repeated rows instead.
        odd = np.count_nonzero(np.abs(np.diff(elapsed) - np.diff(slots) * step) > 0.45 * step)
        if not step > 0 or np.any(error > 0.6 * place + JITTER * step) or 0 < odd < 5:
            return None
        if odd and np.diff(elapsed).max() > 1.5 * step:
            warn(
                "the times are printed too coarsely to tell each step; the sample interval is fitted to them"
            )
    # Clocks run at round rates: prefer one that explains the column as well as the fit does.
    allowed = 1.25 * (error / place).max()
    for digits in range(1, 8):
        for simple in (_significant(step, digits), 1 / _significant(1 / step, digits)):
            rest = elapsed - slots * simple
            for offset in (0.0, float(np.average(rest, weights=(place.min() / place) ** 2))):
                if (np.abs(rest - offset) / place).max() <= allowed:
                    return float(times[0]) + offset, simple
    return float(times[0]) + shift, step


def _even(times: Floats, rows: NDArray[np.intp]) -> Segment | None:
    slots = np.arange(len(rows))
    if len(rows) == 1:
        return Segment(rows, slots, float(times[rows[0]]), None)
    line = _line(times[rows], slots)
    return Segment(rows, slots, *line) if line else None


def _with_jumps(times: Floats, rows: NDArray[np.intp]) -> list[Segment] | None:
    """Explain forward jumps as lost rows, or as acquisitions on one running clock."""
    steps = np.diff(times[rows])
    typical = np.quantile(steps, 0.5, method="lower")
    if not steps.min() > 0.5 * typical:
        return None
    jumps = steps > 1.5 * typical
    check_count(int(jumps.sum()), "gaps or segments")
    counts = np.where(jumps, np.rint(np.minimum(steps / steps[~jumps].mean(), 1e15)), 1)
    pieces = np.split(rows, np.flatnonzero(jumps) + 1)
    alike = len({len(piece) for piece in pieces}) == 1 and len(pieces[0]) > 2
    if counts.sum() < 2 * len(rows) and not (alike and jumps.any() and counts[jumps].min() > 10):
        slots = np.concatenate([[0], np.cumsum(counts)]).astype(np.intp)
        if line := _line(times[rows], slots):
            warn(f"the time column skips {slots[-1] + 1 - len(rows)} samples, which are marked as missing")
            return [Segment(rows, slots, *line)]
    check_segments(len(pieces), len(rows))
    segments = [segment for piece in pieces if len(piece) > 2 and (segment := _even(times, piece))]
    if len(segments) < len(pieces) or np.ptp([segment.step or 0 for segment in segments]) > 1e-3 * typical:
        return None
    if not alike:
        warn(f"the time column jumps ahead, and is read as {len(segments)} segments of unequal length")
    return segments


def _runs(times: Floats) -> list[NDArray[np.intp]]:
    """Rows that have a time, split where the clock goes back by most of a record."""
    rows = np.flatnonzero(np.isfinite(times))
    known = times[rows]
    edges = [0]
    for row in np.flatnonzero(np.diff(known) < 0) + 1:
        if row - edges[-1] > 1 and known[row] < (known[edges[-1]] + known[row - 1]) / 2:
            edges.append(int(row))
    return [rows[first:last] for first, last in pairwise([*edges, len(rows)]) if last > first]


def looks_like_clock(column: Floats) -> bool:
    """Whether an unlabelled column rises as only a time or an index does."""
    if np.iscomplexobj(column):
        return False
    known = column[np.isfinite(column)]
    steps = np.diff(known)
    if np.count_nonzero(steps < 0) > min(len(steps) / 4, MAX_COUNT) or not np.any(steps > 0):
        return False
    rising = steps[steps > 0]
    typical = np.median(rising)
    if np.mean(np.abs(steps - typical) < JITTER * typical) > 0.7:
        return True
    # Uneven or coarsely printed, it still never falls except to start again. A logic edge rises only once.
    longest = max(_runs(known), key=len)
    steps = np.diff(known[longest])
    return bool(
        len(longest) >= min(len(known), 16)
        and steps.min() >= 0
        and np.sum(steps > 0) >= max(4, len(steps) / 50)
    )


def split_segments(times: Floats, name: str, *, trust_order: bool = False) -> list[Segment]:
    """The evenly sampled segments of a time column, in its own unit.

    With `trust_order`, rows whose times are uneven count as consecutive samples, with no step.
    """
    segments: list[Segment] = []
    check_count(int(np.sum(np.diff(times) < 0)), "segments")
    runs = _runs(times)
    check_segments(len(runs), len(times))
    for rows in runs:
        even = _even(times, rows)
        found = [even] if even else _with_jumps(times, rows)
        if found is None and trust_order:
            found = [Segment(rows, np.arange(len(rows)), float(times[rows[0]]), None)]
        if found is None:
            steps = np.diff(times[rows])
            worst = int(np.argmax(np.abs(steps - np.median(steps))))
            raise FileFormatError(
                f"column {name!r} does not rise in even steps: it goes from {times[rows[worst]]:.9g} to "
                f"{times[rows[worst + 1]]:.9g} at data row {rows[worst + 1] + 1}, where the usual step is "
                f"{np.median(steps):.6g}. If the rows are consecutive samples, give "
                f"{option('sample_rate_hz')}; if this is not the time, give {option('time_column')}"
            )
        segments += found
        check_segments(len(segments), len(times))
    return segments
