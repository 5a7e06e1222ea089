"""A plan's readout as a causal transform, after which its record is white and holds only the state.

IQ samples are two real rows, and parts are rows end to end. Autoregressive noise is undone by a few taps, and
a baseline, lines and nuisances are turned out (see `kernels.turns`). None of that depends on the data, so the
operators go through it once for all shots, and a sample's own share costs next to nothing.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from streamqt.estimation.goodness.colour import innovations
from streamqt.estimation.goodness.residuals import Whitened
from streamqt.estimation.samples import testable
from streamqt.estimation.whitening import Whitener
from streamqt.kernels.lanes import aligned_zeros
from streamqt.kernels.turns import find_turns, turn_rows
from streamqt.plan import Plan, Readout

# Of the largest entry: a shape's remainder that is only rounding. It may leave 100 times that of an operator.
_ROUNDING = 1e-12
_MOST_BYTES = 2**28


def row_starts(readout: Readout) -> np.ndarray:
    """(N + 1,) the first real row of each sample, and then the number of rows."""
    return np.append(0, np.cumsum(1 + readout.paired))


def fits_a_table(readout: Readout) -> bool:
    """Whether the turns of its shapes take an acceptable amount of memory."""
    widest = max(shapes.shape[1] for shapes in readout.unknown_shapes)
    return 16 * widest * len(readout) * (1 + readout.iq) ** 2 <= _MOST_BYTES


def turned(whitener: Whitener, mapped: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(mapped rows with the whitener's shapes turned out, the table of those turns)."""
    rows = aligned_zeros(*mapped.shape)
    rows[:] = mapped
    turns = np.zeros((len(rows), 2 * max(basis.shape[1] for basis in whitener.bases) + 1))
    turns[:, :-1:2], turns[:, -1], start = 1.0, whitener.present, 0
    for basis in whitener.bases:
        own = turns[start : (start := start + len(basis))]
        # The basis of nearly dependent shapes has much rounding in the rows that are absent.
        shapes = np.array(basis * own[:, -1:], order="C")
        find_turns(shapes, _ROUNDING * float(np.abs(basis).max(initial=0)), own)
    turn_rows(rows, turns)
    return rows, turns


def without_rounding(rows: np.ndarray, mapped: np.ndarray) -> None:
    """Zero what the turns have left of operators that the shapes imitate, lest it pass for information."""
    floor, state = (100 * _ROUNDING) ** 2 * float(np.einsum("ij,ij->", mapped, mapped)), rows[:, :-1]
    rows[:, np.einsum("ij,ij->j", rows, rows) < floor / 100] = 0
    state[np.einsum("ij,ij->i", state, state) < floor / len(rows)] = 0


def _taps(readout: Readout, starts: np.ndarray) -> np.ndarray:
    """(rows, lags): the factors on each row and those before it that whiten it, in a record with no gap."""
    lags = max(len(part.detector.noise_ar or ()) * (1 + part.iq) for part in readout.parts)
    taps = np.zeros((starts[-1], lags + 1))
    for part, place in zip(readout.parts, readout.slices, strict=True):
        terms, stride = part.detector.noise_ar or (), 1 + part.iq
        lower = np.eye(len(terms) + 1)
        if terms:
            lower = innovations(lower, np.ones(len(lower), bool), terms)
        # The first few samples have a shorter past.
        for age, factors in enumerate(lower):
            first = starts[min(place.start + part.first_sample + age, place.stop)]
            taps[first : starts[place.stop], : age * stride + 1 : stride] = factors[age::-1]
    return taps


class Transform:
    """That of a plan's samples, when they come in order with one σ. It is in the first part's model units.

    rows: the operators, transformed. taps, turns: what `turn_values` needs to do the same to samples.
    counts: (rows + 1,) how many independent numbers the first rows hold.
    """

    def __init__(self, plan: Plan) -> None:
        whitener = Whitener(plan, plan.active.astype(float))
        mapped = whitener.mapped(plan.recorded(plan.coordinates) / plan.detector.gain)
        self.rows, self.turns = turned(whitener, mapped)
        without_rounding(self.rows, mapped)
        self.rows.flags.writeable = False  # As a plan's, or the kernels would compile again.
        self.taps, self.counts = _taps(plan, row_starts(plan)), np.append(0.0, np.cumsum(self.turns[:, -1]))
        self._stride, self._indexed = whitener.stride, len(self.rows) == whitener.stride * len(plan)
        self._whole = (whitener.present, whitener.basis()) if testable(plan, len(plan)) else None

    def record(self, values: np.ndarray, weight: float) -> Whitened:
        """The first rows for the tests of the residuals, given their turned values.

        The residuals of a whole shot are turned back to its samples. Until then they are tested as they are.
        """
        layout: dict[str, Any] = {"stride": self._stride, "indexed": self._indexed}
        if len(values) < len(self.rows) or self._whole is None:
            return Whitened(self.rows, values, weight * self.turns[: len(values), -1], **layout)
        present, basis = self._whole
        turns = self.turns if basis.size else None
        return Whitened(self.rows, values, weight * present, basis, turns=turns, **layout)


def trace_rows(plan: Plan) -> np.ndarray:
    """What I/d gives in each real row, in the first part's model units."""
    traces = plan.recorded(plan.coordinates[:, -1]) / (plan.detector.gain * math.sqrt(plan.dim))
    return np.column_stack([traces.real, traces.imag])[np.column_stack([plan.paired | True, plan.paired])]
