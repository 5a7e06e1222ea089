"""Records that pass through a filter or have a baseline fitted, reduced to equivalent white evidence.

Samples and operators are filtered alike and fitted by least squares, as in the paper. The filtered noise is
coloured, so the covariance of that fit is the sandwich J⁺ (Oᵀ Σ O) J⁺, and its residual sum of squares is
only close to a scaled chi-squared. A `Reduction` gives the white record that has the same estimate, the same
covariance and the same first two moments of the residual, so that nothing downstream knows about filters.
"""

from __future__ import annotations

import numpy as np

from streamqt.detector import Detector
from streamqt.estimation.gram import Gram

# Directions that the filter all but removes are given this fraction of the passband's noise at least,
# because a real record has other noise there.
_NOISE_FLOOR = 1e-3
_PROBES = 32


def _as_fitted(samples: np.ndarray, weights: np.ndarray, detector: Detector, rate_hz: float) -> np.ndarray:
    """Weight (n, k) columns and run the software filter over them, with zeros in place of missing samples."""
    samples = samples * np.sqrt(weights)[:, None]
    if detector.filtered and detector.filter_in == "software":
        samples = detector.filter(samples, rate_hz)
        samples[weights == 0] = 0
    return samples


def filtered_columns(
    rows: np.ndarray, first: int, weights: np.ndarray, detector: Detector, rate_hz: float, lead: int = 0
) -> np.ndarray:
    """The operators' d² coordinates and then the baseline's shapes, as the fit sees them.

    A hardware filter still rings with the `lead` samples between model time 0 and the start of the record.
    The plan does not know them, so that ringing is fitted as part of the baseline.
    """
    length = len(rows)
    rows = rows[: len(weights)].copy()
    rows[:first] = 0
    if detector.filter_in == "hardware":
        # The ringing of a recursive filter has no more shapes than the filter has poles.
        lead = min(lead, len(detector.filter_taps) - 1 if detector.filter_taps else 64)
        response = detector.filter(np.eye(1, len(rows) + lead)[0], rate_hz)
        ringing = [response[age : age + len(rows)] for age in range(1, lead + 1)]
        rows = np.column_stack([detector.filter(rows, rate_hz), *ringing])
    if detector.baseline_order is not None:
        times = np.arange(len(weights)) * 2 / length - 1
        rows = np.hstack([rows, np.polynomial.legendre.legvander(times, detector.baseline_order)])
    return np.ascontiguousarray(_as_fitted(rows, weights, detector, rate_hz))


class _ColouredNoise:
    """The matrix A that turns unit white noise into the noise of the fitted samples, whose Σ is A Aᵀ."""

    def __init__(self, present: np.ndarray, detector: Detector, rate_hz: float) -> None:
        from scipy.signal import convolve

        self._detector, self._rate_hz = detector, rate_hz
        self._outputs = present[:, None].astype(float)
        if detector.filter_in == "hardware":
            # The filter was running before the record began, and σ is the rms at its output.
            response = detector.impulse_response(rate_hz)
            self._inputs = np.full((len(response) + len(present), 1), 1 / np.linalg.norm(response))
            self.trace = float(present.sum())
        else:
            response = detector.filter(np.eye(1, len(present))[0], rate_hz)
            self._inputs = self._outputs
            self.trace = float(convolve(response**2, self._outputs[:, 0])[: len(present)] @ present)
        self.width = len(self._inputs)
        self.peak = float(np.abs(np.fft.rfft(response, 4 * len(response))).max() * self._inputs.max()) ** 2

    def forward(self, columns: np.ndarray) -> np.ndarray:
        return (
            self._detector.filter(columns * self._inputs, self._rate_hz)[-len(self._outputs) :]
            * self._outputs
        )

    def backward(self, columns: np.ndarray) -> np.ndarray:
        padded = np.zeros((self.width, columns.shape[1]))
        padded[: len(columns)] = (columns * self._outputs)[::-1]
        return self._detector.filter(padded, self._rate_hz)[::-1] * self._inputs


class Reduction:
    """The part of the reduction that is the same for all data. `gram` and `count` are the white record's."""

    def __init__(
        self,
        columns: np.ndarray,
        size: int,
        weights: np.ndarray,
        detector: Detector,
        rate_hz: float,
        rcond: float,
    ) -> None:
        self._weights, self._detector, self._rate_hz = weights.copy(), detector, rate_hz
        self._rows = rows = columns[:, :size]
        self._baseline = np.empty((len(rows), 0))
        # Removing the baseline can remove everything, and what rounding leaves must not pass for information.
        floor = 1e-22 * float(np.einsum("ij,ij->", rows, rows))
        if size < columns.shape[1]:
            vectors, values, _ = np.linalg.svd(columns[:, size:], full_matrices=False)
            self._baseline = vectors[:, values > 1e-9 * values[0]]
            rows = rows - self._baseline @ (self._baseline.T @ rows)
        self.gram = Gram(rows.T @ rows, rcond, floor)
        self.count = float(np.count_nonzero(weights) - self._baseline.shape[1])
        self.coloured = detector.filtered and detector.noise_filtered
        if self.coloured:
            self._whiten(rows, _ColouredNoise(weights > 0, detector, rate_hz))

    def _whiten(self, rows: np.ndarray, noise: _ColouredNoise) -> None:
        self._root = root = self.gram.factors.root
        cutoff = self.gram.factors.cutoff
        fitted = np.hstack([rows @ root.T, self._baseline])
        sources = noise.backward(fitted)
        covariance = sources.T @ sources
        values, vectors = np.linalg.eigh(covariance[: len(root), : len(root)])
        self._whitener = vectors.T / np.sqrt(np.maximum(values, _NOISE_FLOOR * noise.peak))[:, None]
        self._design = self._whitener @ (root @ self.gram.matrix)
        self.gram = Gram(self._design.T @ self._design, self.gram.rcond)

        # Satterthwaite's match. With R the residual covariance, Tr R is exact, and Tr R² comes from fixed
        # random probes, since it would take the whole N × N matrix.
        mean = noise.trace - float(covariance.trace())
        self._per_residual = 0.0
        if mean > 2 * noise.peak:
            probes = noise.forward(np.random.default_rng(0).choice([-1.0, 1.0], (noise.width, _PROBES)))
            probes -= fitted @ (fitted.T @ probes)
            self._per_residual = float(np.square(probes).sum() / np.square(noise.backward(probes)).sum())
        self.count = len(root) + mean * self._per_residual
        self.gram.inherited = cutoff * self._per_residual

    def reduce(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        """(b, the sum of squares) of the white record, from y = M − Tr(O)/d with zeros where none came."""
        y = _as_fitted(values[:, None], self._weights, self._detector, self._rate_hz)[:, 0]
        y -= self._baseline @ (y @ self._baseline)
        b, square_sum = y @ self._rows, float(y @ y)
        if not self.coloured:
            return b, square_sum
        along = self._root @ b
        white = self._whitener @ along
        residual = max(square_sum - float(along @ along), 0.0)
        return white @ self._design, residual * self._per_residual + float(white @ white)
