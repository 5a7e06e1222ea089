"""From volts to the real rows that are fitted by least squares: the one way through a plan's detectors.

Samples, operators and slopes all go the same way. Each part's columns are weighted, freed of autoregressive
noise, filtered, and split into quadratures; then what its baseline, lines and nuisances can imitate is
projected out. All but that last step are causal, so the start of a result is the result of the start.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from typing import Literal

import numpy as np
from scipy.linalg import block_diag

from streamqt.estimation.goodness.colour import FilteredNoise, innovations, passband
from streamqt.plan import Readout

# Shapes that are this near to dependent count as one. What is left out of them is far below any noise.
_DEPENDENT = 1e-9

# "fitted": as the estimator sees the record. "raw": with no software filter. "passband": see `passband`.
View = Literal["fitted", "raw", "passband"]


def span(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(Q, T): orthonormal columns Q = columns @ T, that span the given ones whatever their sizes."""
    if not columns.size:
        return np.zeros((len(columns), 0)), np.zeros((columns.shape[1], 0))
    sizes = np.abs(columns).max(axis=0)
    sizes[sizes < 1e-290] = np.inf
    vectors, values, mixing = np.linalg.svd(columns / sizes, full_matrices=False)
    kept = values > _DEPENDENT * values[0]
    return vectors[:, kept], mixing[kept].conj().T / values[kept] / sizes[:, None]


class _Channel:
    """One part of a plan. It keeps no reference to the plan, so that a cache cannot keep that alive."""

    def __init__(self, part: Readout, weights: np.ndarray, view: View) -> None:
        self._detector, self._rate_hz = detector, rate_hz = part.detector, part.sample_rate_hz
        self.stride, self._present = 1 + part.iq, weights > 0
        self._scale = None if (weights == 1).all() else np.sqrt(weights)[:, None]
        coloured = detector.filtered and detector.noise_filtered
        self._passband = coloured and view == "passband"
        self.noise = (
            FilteredNoise(self._present, detector, rate_hz) if coloured and view == "fitted" else None
        )
        self._shapes = part.unknown_shapes[0]
        shapes = self.mapped(self._shapes[: len(weights)])
        self.present = np.ones(len(shapes), bool) if self._passband else self._present.repeat(self.stride)
        if part.iq:
            # Both quadratures are treated alike, so a complex shape stands for two real ones: s and i·s.
            vectors, self._mixing = span(shapes[::2] + 1j * shapes[1::2])
            self.basis = self._split(np.hstack([vectors, 1j * vectors]))
        else:
            self.basis, self._mixing = span(shapes)

    def _split(self, columns: np.ndarray) -> np.ndarray:
        if self.stride == 1:
            return columns.real
        return np.stack([columns.real, columns.imag], axis=1).reshape(2 * len(columns), columns.shape[1])

    def each_quadrature(self, change: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
        width = rows.shape[1]
        changed = change(rows.reshape(len(rows) // self.stride, self.stride * width))
        return changed.reshape(len(changed) * self.stride, width)

    def _conditioned(self, columns: np.ndarray) -> np.ndarray:
        detector = self._detector
        if self._scale is not None:
            columns = columns * self._scale
        if detector.noise_ar and not detector.noise_behind_filter:
            columns = innovations(columns, self._present, detector.noise_ar)
        if self._passband:
            return passband(columns, self._present, detector, self._rate_hz)
        if self.noise is None:
            return columns
        if detector.filter_in == "software":
            # A missing sample goes in as zero and its output is left out, in the operators as in the record.
            columns = detector.filter(columns, self._rate_hz) * self._present[:, None]
        return columns * self.noise.scale

    def mapped(self, columns: np.ndarray) -> np.ndarray:
        if not columns.shape[1]:
            return self.mapped(np.zeros((len(columns), 1)))[:, :0]
        return self.each_quadrature(self._conditioned, self._split(columns))

    def imitation(self, residuals: np.ndarray) -> np.ndarray:
        along = self.mapped(residuals[:, None])[:, 0] @ self.basis
        if self.stride == 2:
            along = along[: len(along) // 2] + 1j * along[len(along) // 2 :]
        return self._shapes @ (self._mixing @ along)


class Whitener:
    """The map from volts to fitted rows, for one pattern of weights.

    weights: (n,) 1/σ² of the first n samples, and 0 for those that are not to be used.
    count: how many independent numbers the rows hold. `present` says which rows are not just zero.
    coloured: whether a filter leaves their noise correlated. Otherwise it is white, of unit variance.
    """

    def __init__(self, plan: Readout, weights: np.ndarray, view: View = "fitted") -> None:
        self._length, self._iq = len(weights), plan.iq
        begun = [
            (part, at) for part, at in zip(plan.parts, plan.slices, strict=True) if at.start < len(weights)
        ]
        self._places = [place for _, place in begun]
        self._channels = [_Channel(part, weights[place], view) for part, place in begun]
        self.stride = min(channel.stride for channel in self._channels)
        self.present = np.concatenate([channel.present for channel in self._channels])
        self.coloured = any(channel.noise for channel in self._channels)
        self.shape_count = sum(channel.basis.shape[1] for channel in self._channels)
        self.count = int(self.present.sum()) - self.shape_count
        self._priors = 0
        self._extra = np.zeros((len(self.present), 0))

    def allowing(self, shapes: np.ndarray, widths: np.ndarray) -> Whitener:
        """The same, with (n, k) more signals of unknown real amplitude, each with a prior rms about 0.

        A prior is one more sample, which reads 0, so every finite width adds a row at the end.
        """
        wider = copy.copy(self)
        priors = np.diag(1 / widths)[np.isfinite(widths)]
        own = self.mapped(shapes)
        columns = self.projected(own)
        # What rounding leaves of a shape that is there already must not take up a direction of its own.
        columns = columns * (np.abs(columns).max(axis=0) > _DEPENDENT * np.abs(own).max(axis=0))
        wider._extra, wider._priors = span(np.vstack([columns, priors]))[0], len(priors)
        wider.shape_count += wider._extra.shape[1]
        wider.count += len(priors) - wider._extra.shape[1]
        return wider

    def mapped(self, columns: np.ndarray) -> np.ndarray:
        """(n or more, k) finite volts as rows, before anything is projected out. It may return its input."""
        columns = columns[: self._length]
        blocks = [
            channel.mapped(columns[at]) for channel, at in zip(self._channels, self._places, strict=True)
        ]
        return np.concatenate(blocks) if len(blocks) > 1 else blocks[0]

    def _blocks(self, rows: np.ndarray) -> Iterator[tuple[_Channel, np.ndarray]]:
        start = 0
        for channel in self._channels:
            yield channel, rows[start : (start := start + len(channel.present))]

    def by_part(self, numbers: np.ndarray) -> np.ndarray:
        """The sum over each part that has begun, of one number for each row."""
        return np.array([block.sum() for _, block in self._blocks(numbers)], float)

    @property
    def part_counts(self) -> np.ndarray:
        return np.array([channel.present.sum() - channel.basis.shape[1] for channel in self._channels])

    def projected(self, rows: np.ndarray) -> np.ndarray:
        """Mapped rows less all that the signals of unknown amplitude can imitate."""
        if not (self.shape_count or self._priors):
            return rows
        rows = np.concatenate([rows, np.zeros((self._priors, rows.shape[1]))])
        for channel, block in self._blocks(rows):
            if channel.basis.size:
                block -= channel.basis @ (channel.basis.T @ block)
        if self._extra.size:
            rows -= self._extra @ (self._extra.T @ rows)
        return rows

    def apply(self, columns: np.ndarray) -> np.ndarray:
        """(n,) or (n, k) finite volts, with no offset, as the real rows that are fitted."""
        rows = self.projected(self.mapped(columns.reshape(len(columns), -1)))
        return rows if columns.ndim > 1 else rows[:, 0]

    def taken_by_allowing(self, rows: np.ndarray) -> np.ndarray:
        """T for mapped rows, such that `allowing` has taken TᵀT from their Gram matrix."""
        return self._extra[: len(rows)].T @ rows

    @property
    def bases(self) -> list[np.ndarray]:
        """For each part that has begun, orthonormal columns that span its signals of unknown amplitude."""
        return [channel.basis for channel in self._channels]

    def basis(self) -> np.ndarray:
        """Orthonormal columns that span what `projected` takes out."""
        own = block_diag(*self.bases)
        return np.hstack([np.pad(own, ((0, self._priors), (0, 0))), self._extra])

    def imitation(self, residuals: np.ndarray, length: int) -> np.ndarray:
        """(length,) volts: the mix of the plan's own unknown signals that best fits (n,) finite residuals."""
        curve = np.zeros(length, complex if self._iq else float)
        for channel, place in zip(self._channels, self._places, strict=True):
            curve[place] = channel.imitation(residuals[: self._length][place])
        return curve

    # The rows' noise is A·w for unit white w. These give Aᵀ, A and Tr AAᵀ.

    def sources(self, rows: np.ndarray) -> np.ndarray:
        blocks = [
            channel.each_quadrature(channel.noise.backward, block) if channel.noise else block
            for channel, block in self._blocks(rows)
        ]
        return np.concatenate([*blocks, rows[len(self.present) :]])

    def noise_like(self, draw: Callable[[int], np.ndarray]) -> np.ndarray:
        """Rows of noise, made from the (width, k) white noise that `draw(width)` gives."""
        blocks = [
            channel.each_quadrature(channel.noise.forward, draw(channel.noise.width * channel.stride))
            if channel.noise
            else draw(len(channel.present)) * channel.present[:, None]
            for channel in self._channels
        ]
        return np.concatenate([*blocks, draw(self._priors)])

    @property
    def noise_trace(self) -> float:
        each = (c.noise.trace * c.stride if c.noise else c.present.sum() for c in self._channels)
        return float(sum(each)) + self._priors

    @property
    def noise_peak(self) -> float:
        """A bound on the largest eigenvalue of AAᵀ."""
        return max(channel.noise.peak if channel.noise else 1.0 for channel in self._channels)

    def covariance(self, rows: np.ndarray) -> np.ndarray:
        """The covariance of rowsᵀ · noise, for (m, k) rows as `apply` gives them."""
        sources = self.sources(rows) if self.coloured else rows
        return sources.T @ sources
