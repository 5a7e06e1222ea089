"""The residuals of one shot, in time and in frequency, with the tests of their pattern that `misfit` runs.

A fit takes part of the noise for signal, so even a right model leaves residuals that are not quite white.
That footprint depends on the operators alone, and is worked out once for all the shots that share them.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import fft

from streamqt.estimation.tails import ratio_tail
from streamqt.kernels.residuals import sum_beside, sums_in_frequency, sums_in_time, weighted_residuals
from streamqt.kernels.turns import turn_back, turn_rows

if TYPE_CHECKING:
    from streamqt.estimation.estimates import LinearEstimate
    from streamqt.estimation.evidence import Evidence

# With fewer samples to spare than this, residuals cannot be told from noise of unknown size.
LEAST_DOF = 30
_PROBES = 32
_EXACT_OPERATIONS = 1e9
_BANDS = 32
# Forty times the p-value at which a line fails a shot.
_NO_LINE = 0.01


class Whitened(NamedTuple):
    """One shot as a linear model with independent noise: values ≈ rows[:, :-1] @ r + shapes @ amplitudes.

    rows: (n or more, d²) coordinates of the operators; those past the end of `values` are ignored.
    values: (n,) M − Tr(O)/d, finite everywhere.
    weights: (n,) as in the evidence, so that J = Σ w o oᵀ before the shapes are taken out; 0 where missing.
    shapes: (n, k) columns U such that U Uᵀ takes the signals of unknown amplitude out of weighted values:
        orthonormal, or shortened by their priors.
    stride: 2 where the rows are the two quadratures of each sample in turn.
    evidence: that of these very rows, where the estimate's own differs by a filter or a fitted gain.
    indexed: False where the rows are not the record's samples, as for a filter's passband.
    residuals: some coordinates of a state, and its weighted residuals, if those are known already.
    turns: the table of `kernels.turns`, if `rows` and `values` come with the shapes turned out.
    """

    rows: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    shapes: np.ndarray | None = None
    stride: int = 1
    evidence: Evidence | None = None
    indexed: bool = True
    residuals: tuple[np.ndarray, np.ndarray] | None = None
    turns: np.ndarray | None = None


@lru_cache(maxsize=4)
def _probes(length: int) -> np.ndarray:
    return np.random.default_rng(0).choice([-1.0, 1.0], (length, _PROBES))


def _transform(columns: np.ndarray, stride: int) -> np.ndarray:
    if stride == 2:
        return np.fft.fftshift(np.fft.fft(columns[::2] + 1j * columns[1::2], axis=0), 0)
    return fft.rfft(columns, axis=0)  # type: ignore[no-any-return]  # Unlike NumPy, it keeps its tables.


def _power(columns: np.ndarray, stride: int) -> np.ndarray:
    """Σ over columns of the power at each frequency, scaled so that the frequencies sum to Σ columns²."""
    return (
        np.square(np.abs(_transform(columns, stride))).sum(1) * _bin_dof(len(columns), stride) / len(columns)
    )


def _bin_dof(length: int, stride: int) -> np.ndarray:
    """A cosine and a sine at each frequency, but for zero and the Nyquist frequency of a real record."""
    if stride == 2:
        return np.full(length // 2, 2.0)
    dof = np.full(length // 2 + 1, 2.0)
    dof[0], dof[-1] = 1, 1 + length % 2
    return dof


class Footprint:
    """What the fit takes out of white noise, from its projector H by frequency, `spectrum`.

    lag: Tr(H L) for the lag L.
    spared: I − H by frequency. Unlike a difference, it stays accurate where H takes nearly all.
    left: the degrees of freedom that gaps and the fit leave to the residuals at each frequency.
    band: the sums of `left` inside and outside the signal's band; None if the signal has no band.
    weights: of each frequency near the signal, inside the band, outside it, and for a hidden line.
    waves: for the frequencies that have needed it, the inverse of I − H on their cosine and sine.
    """

    def __init__(self, lag: float, spectrum: np.ndarray, spared: np.ndarray | None, record: Whitened) -> None:
        self.lag, self.rank, self.used = lag, float(spectrum.sum()), int(np.count_nonzero(record.weights))
        self.bins = _bin_dof(len(record.values), record.stride)
        self.scale = self.bins / len(record.values)
        unfitted = self.scale * self.used - spectrum
        spared = unfitted if spared is None else np.where(unfitted > self.bins / 2, unfitted, spared)
        self.left, spared = np.maximum(unfitted, 0), np.maximum(spared, 1e-3)
        self.waves: dict[int, np.ndarray] = {}
        kernel = np.ones(2 * (len(spectrum) // (2 * _BANDS)) + 1)
        smooth = np.convolve(spectrum, kernel, "same") / np.convolve(np.ones(len(spectrum)), kernel, "same")
        inside = smooth > smooth.mean()
        self.weights = np.array([smooth, inside, ~inside, (spared < 0.7 * self.bins) / spared])
        self.near, *dof = (self.weights[:3] @ self.left).tolist()
        contrast = min(dof) >= LEAST_DOF / 2 and spectrum[inside].mean() > 4 * spectrum[~inside].mean()
        self.band = dof if contrast else None


class Residuals:
    """The weighted residuals of a shot, zero where a sample is missing, with the tests that read them.

    largest: the square of the largest. spectrum: their Fourier transform.
    """

    def __init__(self, linear: LinearEstimate, record: Whitened) -> None:
        self._linear, self._record, self._stride, self.indexed = linear, record, record.stride, record.indexed
        self._rows = np.ascontiguousarray(record.rows[: len(record.values)])
        self._shapes = np.zeros((len(record.values), 0)) if record.shapes is None else record.shapes
        self.fit = fit = linear.evidence.gram.derived("footprint", self._footprint)
        if record.residuals and record.residuals[0].tobytes() == linear.coordinates.tobytes():
            values = record.residuals[1]
        else:
            values = np.empty(len(record.values))
            given = linear.coordinates[None], record.values[None], record.weights[None]
            weighted_residuals(self._rows, *given, values[None])
        self.values = self._as_samples(values)
        self.total, self._product, self._at, self._count = sums_in_time(self.values, self._stride)
        self.variance, self.largest = self.total / linear.dof, self.values.item(self._at) ** 2
        self._power = np.empty(len(fit.bins))
        self.spectrum = _transform(self.values, self._stride)
        sums = sums_in_frequency(self.spectrum, fit.scale, fit.weights, self._power)
        self._near, self._inside, self._outside, self._line_at, self._hidden_at, self._lines = sums

    def _without_shapes(self, columns: np.ndarray) -> np.ndarray:
        return columns - self._shapes @ (self._shapes.T @ columns) if self._shapes.size else columns

    def _as_samples(self, columns: np.ndarray) -> np.ndarray:
        """Weighted columns like those of the rows, as samples without the shapes. It may overwrite them."""
        if self._record.turns is None:
            return self._without_shapes(columns)
        turn_back(columns.reshape(len(columns), -1), self._record.turns)
        return columns

    def _split(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(what the state's fit takes of weighted columns, what it and the shapes leave)."""
        evidence, scale = self._linear.evidence, np.sqrt(self._record.weights)[:, None]
        root, free = evidence.gram.factors.root, self._without_shapes(columns * (scale > 0))
        weighted = np.multiply(scale, free, order="C")
        if self._record.turns is not None:
            turn_rows(weighted, self._record.turns)
        along = root.T @ (root @ (self._rows.T @ weighted)) / evidence.weight
        fitted = self._as_samples(scale * (self._rows @ along))
        return fitted, free - fitted

    def _footprint(self) -> Footprint:
        evidence, scale, stride = self._linear.evidence, np.sqrt(self._record.weights)[:, None], self._stride
        root = evidence.gram.factors.root / math.sqrt(evidence.weight)
        affordable = not evidence.noise_given and self._rows.size * len(root) < _EXACT_OPERATIONS
        if len(root) <= _PROBES or affordable:
            fitted, spared = self._as_samples(scale * (self._rows @ root.T)), None
        else:
            # H z for a few fixed random z has the same spectrum as H, at a fraction of the cost.
            fitted, rest = self._split(_probes(len(scale)))
            fitted *= math.sqrt(len(root)) / np.linalg.norm(fitted)
            spared = _power(rest, stride) / _PROBES
        fitted = np.hstack([fitted, self._shapes])
        lag = float(np.vdot(fitted[stride:], fitted[:-stride]))
        return Footprint(lag, _power(fitted, stride), spared, self._record)

    def near_signal(self) -> float:
        """The residual variance at the frequencies that the fit uses, which is what the errors depend on."""
        return self._near / self.fit.near if self.fit.near > 0 else self.variance

    def white_floor(self) -> float:
        """The variance of the white part of the residuals, from the median over frequency."""
        left = self.fit.left
        free = left > 0.5 * left.max()
        return min(float(np.median(self._power[free] / left[free])) / math.log(2), self.variance)

    def correlation(self, faint: float) -> tuple[float, float]:
        """(the lag-one correlation beyond what the fit causes, the same in standard errors)."""
        dof, product = self._linear.dof, self._product
        excess = (product - min(faint, max(product, 0))) / self.total + self.fit.lag / dof
        # Its variance is at most about N/(2 dof²) + 1/(2 dof), which is 1/N with nothing fitted.
        return excess, excess / math.sqrt((self.fit.used / dof + 1) / (2 * dof))

    def band(self, faint: float) -> tuple[float, float] | None:
        """(p, the ratio of power inside the signal's band to outside); None if the signal has no band."""
        if self.fit.band is None or self._outside <= 0:
            return None
        dof_in, dof_out = self.fit.band
        ratio = max(self._inside - faint, 0) / dof_in / (self._outside / dof_out)
        return ratio_tail(ratio, dof_in, dof_out), ratio

    def _outlier(self, power: float, dof: float, faint: float) -> tuple[float, float]:
        """(p, height in σ) of one sum of squares against all the rest."""
        power, rest = max(power - faint, 0), self._linear.dof - dof
        variance = self._variance_without(power, dof)
        return ratio_tail(power / dof / variance, dof, rest), math.sqrt(power / variance)

    def _variance_without(self, power: float, dof: float) -> float:
        variance = max(self.total - power, 1e-16 * self.total) / (self._linear.dof - dof)
        return max(variance, 1.0) if self._linear.evidence.noise_given else variance

    def _cycles(self, at: int) -> float:
        samples = len(self.values) // self._stride
        return (at - samples // 2 if self._stride == 2 else at) / samples

    def hidden_line(self, faint: float) -> tuple[float, float, float]:
        """(p, cycles per sample, widening) of a line that the fit mostly takes for signal.

        Little of such a line is left, but as little of the noise is. A likely frequency is found from the
        spectrum, and then tested exactly, as two more terms of the fit. That takes two passes over the
        operators, and noise alone offers a frequency in one shot of eight, so a test in between needs none.
        """
        at = self._hidden_at
        if self._power.item(at) * self.fit.weights.item(3, at) < 8 * self.variance:
            return 1.0, 0.0, 1.0
        wave = np.exp(2j * np.pi * self._cycles(at) * np.arange(len(self.values) // self._stride))
        waves = np.array([wave, 1j * wave])
        waves = (waves.view(float) if self._stride == 2 else waves.real).T
        if (inverse := self.fit.waves.get(at)) is None:
            left = self._split(waves)[1]
            inverse = self.fit.waves[at] = np.linalg.pinv(left.T @ left, 1e-12, True)
        along = self.values @ waves
        if self._outlier(float(along @ inverse @ along), 2, faint)[0] * len(self._power) > _NO_LINE:
            return 1.0, 0.0, 1.0
        taken, left = self._split(waves)
        amplitudes = np.linalg.lstsq(left, self.values, rcond=1e-6)[0]
        power = float(np.square(left @ amplitudes).sum())
        variance = self._variance_without(max(power - faint, 0), 2)
        # What went into the state is shared among the directions that it has near that frequency.
        shift = float(np.square(taken @ amplitudes).sum()) / variance / self.fit.rank
        return self._outlier(power, 2, faint)[0] * len(self._power), self._cycles(at), math.sqrt(1 + shift)

    def line(self, faint: float) -> tuple[float, float, float]:
        """(p, cycles per sample, widening) of the strongest line."""
        at = self._line_at
        power, dof = self._power.item(at) * len(self.values) / self.fit.used, self.fit.bins.item(at)
        p = self._outlier(power, dof, faint)[0] * self._lines
        # A line must also stand out from the frequencies beside it, or it is just part of coloured noise.
        left, beside = sum_beside(self.fit.left, at, 3, 128), sum_beside(self._power, at, 3, 128)
        if left >= LEAST_DOF and beside:
            p = max(p, ratio_tail(power / dof / (beside / left), dof, left) * len(self._power))
        return min((p, self._cycles(at), 1.0), self.hidden_line(faint))

    def wild(self, faint: float) -> tuple[float, int, float]:
        """(p, index, height in σ) of the sample that is farthest from the fit."""
        p, height = self._outlier(self.largest, 1.0, faint)
        return p * self._count, self._at // self._stride, height
