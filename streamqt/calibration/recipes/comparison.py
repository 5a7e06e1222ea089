"""A Larmor run, and how signals in closed form are held against it through the detector."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from streamqt.calibration.calibrating import MAX_SAMPLES
from streamqt.calibration.observed import Run, judged
from streamqt.calibration.results import RecordFit
from streamqt.detector import Detector
from streamqt.errors import InputError
from streamqt.estimation.goodness.quality import Assessment
from streamqt.plan import Plan
from streamqt.sampling import Grid

MIN_SAMPLES = 200


class Comparison:
    """A run between two times after the trigger, on a grid that model signals are evaluated on.

    `condition` takes signals on `times_s` to what is compared with `data`; `baseline` holds the offset, drift
    and lines. Every fit is then least squares: data ≈ condition(signal) + baseline @ coefficients.
    """

    def __init__(self, run: Run, detector: Detector, span_s: tuple[float, float]) -> None:
        assert run.sample_rate_hz is not None
        self.name, self.rate_hz, self.detector = run.name, run.sample_rate_hz, detector
        self._noise_scale = run.noise_scale
        self._unknown = replace(detector, baseline_order=detector.baseline_order or 0)
        detector.check(self.rate_hz)
        first, stop = (math.ceil((edge - run.start_time_s) * self.rate_hz - 1e-6) for edge in span_s)
        # A hardware filter remembers the signal from before the record, so the grid then starts earlier.
        first = first if detector.filter_in == "hardware" else max(first, 0)
        stop = min(stop, len(run.values))
        if stop - first > MAX_SAMPLES:
            raise InputError(
                f"{self.name} has {stop - first:,} samples to fit, past the limit of {MAX_SAMPLES:,}: "
                "average it down to a lower sample rate"
            )
        indices = np.arange(first, max(stop, first))
        self.times_s = run.start_time_s + indices / self.rate_hz
        volts = np.full(len(indices), np.nan)
        volts[indices >= 0] = run.values[indices[indices >= 0]]
        low, high = detector.clip or (-math.inf, math.inf)
        self._valid = (volts > low) & (volts < high)
        self.clipped = int(np.isfinite(volts).sum() - self._valid.sum())
        self.volts = volts
        self._select(self._valid)
        if self.samples < MIN_SAMPLES:
            raise InputError(
                f"{self.name} has {self.samples} usable samples in the {span_s[1]:g} s after the trigger, "
                f"and a fit needs at least {MIN_SAMPLES}: check its time base and the detector's clip"
            )
        if np.ptp(volts[self._valid]) == 0:
            raise InputError(f"{self.name} holds no signal: every sample is {volts[self._valid][0]:g}")

    def use(self, after_s: float, before_s: float = math.inf) -> None:
        """Give weight only to the samples between these times after the trigger."""
        self._select(self._valid & (self.times_s >= after_s) & (self.times_s < before_s))

    def _select(self, used: np.ndarray) -> None:
        self.used, self.samples = used, int(used.sum())
        self.data = self._received(self.volts - self.detector.offset)
        self.baseline = self._received(self._unknown.unknown_shapes(Grid(len(used), self.rate_hz)))

    def _received(self, columns: np.ndarray) -> np.ndarray:
        columns = np.where(self.used.reshape(-1, *[1] * (columns.ndim - 1)), columns, 0.0)
        return (
            self.detector.filter(columns, self.rate_hz) if self.detector.filter_in == "software" else columns
        )

    def condition(self, signals: np.ndarray) -> np.ndarray:
        """Pass signals (samples along axis 0, zero before model time 0) through the filter and the gaps."""
        if self.detector.filter_in == "hardware":
            signals = self.detector.filter(signals, self.rate_hz)
        return self._received(signals)

    def _noise_spectrum(self) -> np.ndarray:
        """The power of the conditioned noise in each bin, where the digitiser's samples have an rms of 1."""
        response = np.eye(1, len(self.data))[0]
        if self.detector.noise_filtered:
            response = self.detector.filter(response, self.rate_hz)
        return np.abs(np.fft.rfft(response)) ** 2 / (
            response @ response if self.detector.filter_in == "hardware" else 1
        )

    @property
    def independent(self) -> float:
        """How many samples of white noise the conditioned noise is worth."""
        spectrum = self._noise_spectrum()
        return self.samples * float(spectrum.mean() / spectrum.max())

    def assess(
        self, signal: np.ndarray, slopes: np.ndarray, sigma: float | None
    ) -> tuple[RecordFit, Assessment]:
        """Judge a signal on `times_s`, in volts, with (n, k) shapes that stand for what was fitted."""
        detector = replace(self._unknown, gain=1.0)
        layout = Plan.from_coordinates(np.zeros((len(signal), 4)), self.rate_hz, detector=detector)
        volts, noise = np.where(self.used, self.volts, math.nan), sigma and sigma * self._noise_scale
        fit, assessment = judged(
            self.name, layout, volts, layout.recorded(signal), 0.0, layout.recorded(slopes), noise
        )
        return replace(fit, times_s=self.times_s), assessment

    def variance(self, fit: RecordFit) -> float:
        """The variance per conditioned sample that white noise would need to disturb a fit as much."""
        return fit.sigma**2 * float(self._noise_spectrum().max()) * fit.variance
