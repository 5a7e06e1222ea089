"""Noise that is not white: the kind that can be undone exactly, and the kind that a filter leaves."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from streamqt.detector import Detector
from streamqt.kernels.jit import kernel


@kernel
def _kalman(
    columns: np.ndarray, present: np.ndarray, terms: np.ndarray, covariance: np.ndarray, fresh: float
) -> np.ndarray:
    """Kalman's filter on the last p values of the noise, newest first. All columns share its gains."""
    order, width = len(terms), columns.shape[1]
    out, state = np.zeros(columns.shape), np.zeros((order, width))
    gains, moved = np.empty(order), np.empty(order)
    for i in range(len(columns)):
        if present[i]:
            variance = max(covariance[0, 0], fresh)
            for m in range(order):
                gains[m] = covariance[m, 0] / variance
            for j in range(width):
                surprise = columns[i, j] - state[0, j]
                out[i, j] = surprise / np.sqrt(variance)
                for m in range(order):
                    state[m, j] += gains[m] * surprise
            for m in range(order):
                for n in range(order):
                    covariance[m, n] -= gains[m] * gains[n] * variance
        for j in range(width):
            predicted = 0.0
            for m in range(order - 1, -1, -1):
                predicted += terms[m] * state[m, j]
                state[m, j] = state[m - 1, j] if m else predicted
        total = fresh
        for m in range(order):
            moved[m] = 0.0
            for n in range(order):
                moved[m] += covariance[m, n] * terms[n]
            total += terms[m] * moved[m]
        for m in range(order - 1, 0, -1):
            for n in range(order - 1, 0, -1):
                covariance[m, n] = covariance[m - 1, n - 1]
        for m in range(1, order):
            covariance[0, m] = covariance[m, 0] = moved[m - 1]
        covariance[0, 0] = total
    return out


@lru_cache(maxsize=16)
def _stationary(terms: tuple[float, ...]) -> np.ndarray:
    """The covariance of p successive values, when each takes in white noise of unit variance."""
    step, kick = np.vstack([terms, np.eye(len(terms) - 1, len(terms))]), np.eye(1, len(terms))
    return solve_discrete_lyapunov(step, kick.T @ kick)


def innovations(columns: np.ndarray, present: np.ndarray, terms: tuple[float, ...]) -> np.ndarray:
    """What each of the (n, k) samples holds that those before it do not predict, for autoregressive noise.

    Noise of unit rms comes out white and of unit rms, from the first sample on and across any gap.
    """
    covariance = _stationary(terms)
    fresh = 1 / float(covariance[0, 0])
    start = np.array(covariance * fresh, order="C")
    return _kalman(np.array(columns, float, order="C"), present, np.array(terms), start, fresh)


@lru_cache(maxsize=64)
def noise_response(detector: Detector, rate_hz: float) -> tuple[np.ndarray, float]:
    """(the impulse response that makes a filtered record's noise, its greatest gain at any frequency)."""
    hardware = detector.filter_in == "hardware"
    response = detector.noise_response(rate_hz) if hardware else detector.impulse_response(rate_hz)
    return response, _peak(response)


def _peak(response: np.ndarray) -> float:
    return float(np.abs(np.fft.rfft(response, max(4 * len(response), 4096))).max())


class FilteredNoise:
    """The matrix A that turns unit white noise into the noise of filtered samples, whose Σ is A Aᵀ.

    `scale` must be put on those samples. It gives the passband the density of unit white noise, so that they
    have their due weight beside other parts of a plan. `trace` is Tr Σ, and `peak` bounds its eigenvalues.
    """

    def __init__(self, present: np.ndarray, detector: Detector, rate_hz: float) -> None:
        from scipy.signal import convolve

        self._rate_hz, self._outputs = rate_hz, present[:, None].astype(float)
        self._run: Callable[[np.ndarray, float], np.ndarray]
        response, most = noise_response(detector, rate_hz)
        if detector.filter_in == "hardware":
            # The filter was running before the record began, and σ is the rms at its output.
            self._run, self.scale = detector.colour, float(np.linalg.norm(response)) / most
            self._inputs = np.full((len(response) + len(present), 1), 1 / most)
            self.trace, self.peak = float(present.sum()) * self.scale**2, 1.0
        else:
            self._run, self.scale = detector.filter, 1 / most
            self._inputs = self._outputs / most
            response = detector.filter(np.eye(1, len(present))[0], rate_hz) / most
            self.trace = float(convolve(response**2, self._outputs[:, 0])[: len(present)] @ present)
            self.peak = _peak(response) ** 2
        self.width = len(self._inputs)

    def forward(self, columns: np.ndarray) -> np.ndarray:
        return self._run(columns * self._inputs, self._rate_hz)[-len(self._outputs) :] * self._outputs

    def backward(self, columns: np.ndarray) -> np.ndarray:
        padded = np.zeros((self.width, columns.shape[1]))
        padded[: len(columns)] = (columns * self._outputs)[::-1]
        return self._run(padded, self._rate_hz)[::-1] * self._inputs


def passband(columns: np.ndarray, present: np.ndarray, detector: Detector, rate_hz: float) -> np.ndarray:
    """A shorter record with white noise, of only the frequencies that the filter passes within 6 dB.

    columns: before a software filter, where the noise is white, or after a hardware one. The cosine transform
    keeps white noise white, and all but diagonalises any other that is stationary. Gaps are closed up, or
    behind a hardware filter, whose noise that would break, the longest run is taken.
    """
    from scipy.fft import dct, idct
    from scipy.signal import freqz

    hardware = detector.filter_in == "hardware"
    if hardware and present.any():
        runs = np.flatnonzero(np.diff(present, prepend=False, append=False)).reshape(-1, 2)
        columns = columns[slice(*runs[np.argmax(runs[:, 1] - runs[:, 0])])]
    else:
        columns = columns[present]
    if not len(columns):
        return columns
    response = detector.impulse_response(rate_hz)
    passed = np.abs(freqz(response, worN=len(columns))[1]) > _peak(response) / 2
    cosines = dct(columns, axis=0, norm="ortho")[passed]
    if hardware:
        response = noise_response(detector, rate_hz)[0]
        cosines /= np.abs(freqz(response / np.linalg.norm(response), worN=len(columns))[1])[passed, None]
    return idct(cosines, axis=0, norm="ortho") if passed.any() else cosines
