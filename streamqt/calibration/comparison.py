"""A record, and how model signals are held against it through the detector."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from streamqt.calibration.results import RecordFit
from streamqt.checks import as_array, real_number
from streamqt.detector import Detector
from streamqt.errors import InputError

MIN_SAMPLES = 200
MAX_SAMPLES = 200_000


@dataclass(frozen=True, eq=False)
class Run:
    """One record in volts, NaN where a sample is missing.

    Sample k is taken at model time `time_origin_s + start_time_s + k / sample_rate_hz`, where the time origin
    is the experiment's. Without `sample_rate_hz` the experiment's is taken. `name` appears in reports.
    `noise_scale` is the noise of these samples over the `sigma` of the fit: below 1 if they are averages.
    """

    values: Any = field(repr=False)
    sample_rate_hz: float | None = None
    start_time_s: float = 0.0
    name: str = ""
    noise_scale: float = 1.0


def as_run(record: Any, name: str, sample_rate_hz: float) -> Run:
    """Check an array, a Run or a daq_adapters Trace, and return a Run with every field filled in."""
    if hasattr(record, "sample_interval_s"):
        rate = 1 / record.sample_interval_s if record.sample_interval_s else None
        record = Run(record.values, rate, record.start_time_s or 0.0)
    elif not isinstance(record, Run):
        record = Run(record)
    name = record.name or name
    values = as_array(record.values, name)
    if values.ndim != 1 or values.dtype.kind == "c":
        raise InputError(
            f"{name} must be one row of real samples, got {values.dtype} of shape {values.shape}"
        )
    values = values.astype(float)
    if (huge := np.abs(values) > 1e30).any():
        raise InputError(
            f"{name}: sample {huge.argmax()} is {values[huge.argmax()]:g}; use NaN to leave it out"
        )
    if record.sample_rate_hz is not None:
        sample_rate_hz = real_number(record.sample_rate_hz, "sample_rate_hz", positive=True)
    scale = real_number(record.noise_scale, "noise_scale", positive=True)
    return Run(values, sample_rate_hz, real_number(record.start_time_s, "start_time_s"), name, scale)


class Comparison:
    """A run between two times after the trigger, on a grid that model signals are evaluated on.

    `condition` takes signals on `times_s` to what is compared with `data`; `baseline` holds the columns of
    the offset and drift. Every fit is then least squares: data ≈ condition(signal) + baseline @ coefficients.
    """

    def __init__(self, run: Run, detector: Detector, span_s: tuple[float, float]) -> None:
        assert run.sample_rate_hz is not None
        self.name, self.rate_hz, self.detector = run.name, run.sample_rate_hz, detector
        self._noise_scale = run.noise_scale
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
        order = self.detector.baseline_order or 0
        self.baseline = self._received(np.polynomial.legendre.legvander(np.linspace(-1, 1, len(used)), order))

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
        return power_spectrum(response) / (
            response @ response if self.detector.filter_in == "hardware" else 1
        )

    @property
    def independent(self) -> float:
        """How many samples of white noise the conditioned noise is worth."""
        spectrum = self._noise_spectrum()
        return self.samples * float(spectrum.mean() / spectrum.max())

    def assess(self, signal: np.ndarray, sigma: float | None, parameters: int) -> RecordFit:
        """Judge a conditioned signal against the data, once the baseline is fitted."""
        offset = self.baseline @ np.linalg.lstsq(self.baseline, self.data - signal)[0]
        residual = self.data - signal - offset
        shape = self._noise_spectrum()
        # The taper keeps the ends of the record from leaking into the bins where a filter leaves little.
        taper = _taper(self.used)
        power = power_spectrum(residual * taper) / np.sum(taper[self.used] ** 2)
        passed = shape > 0.01 * shape.max()
        floor = _noise_floor(power[passed] / shape[passed])
        # Where the signal is strong, a fit takes noise away and a misfit adds to it.
        band = uniform_filter1d(power_spectrum(signal * taper), 9).clip(0)
        quiet = passed & (band < 10 * self.samples * floor**2 * shape)
        if quiet.sum() > 0.3 * passed.sum():
            floor = _noise_floor(power[quiet] / shape[quiet])
        size = math.sqrt(signal @ signal / self.samples)
        noise = max(floor if sigma is None else sigma * self._noise_scale, 1e-9 * size, 1e-300)

        weights = np.sqrt(band * passed + 1e-300)
        weights /= weights.sum()
        excess = float(weights[passed] @ (power[passed] / shape[passed])) / noise**2
        bins = self.samples / len(residual) / np.sum(weights**2)
        if excess < 1.25 + 6 / math.sqrt(bins):
            excess = 1.0

        mean_square = float(residual @ residual) / max(self.samples - parameters, 1)
        allowance = shape.mean() * max(noise, floor) ** 2 * (1 + 5 / math.sqrt(passed.sum()))
        hidden = np.where(self.used, 0.0, np.nan)
        return RecordFit(
            name=self.name,
            times_s=self.times_s,
            data=self.data + hidden,
            fit=signal + offset + hidden,
            samples=self.samples,
            sigma=noise,
            sigma_given=sigma is not None,
            reduced_chi2=mean_square / (noise**2 * float(shape.mean())),
            snr=size / noise,
            misfit=math.sqrt(max(mean_square - allowance, 0.0)) / max(size, 1e-300),
            excess=excess,
        )

    def variance(self, fit: RecordFit) -> float:
        """The variance per conditioned sample that white noise would need to disturb a fit as much."""
        peak = float(self._noise_spectrum().max())
        return fit.sigma**2 * peak * max(fit.excess, fit.reduced_chi2, 1.0 if fit.sigma_given else 0.0)


def power_spectrum(samples: np.ndarray) -> np.ndarray:
    return np.abs(np.fft.rfft(samples)) ** 2


def _noise_floor(power: np.ndarray) -> float:
    """The rms of the noise, which fills every bin with an exponential spread, while a misfit fills a few."""
    kept = power[power <= 4 * np.median(power) / math.log(2)]
    return math.sqrt(kept.mean() / (1 - 4 / math.expm1(4)))


def _taper(used: np.ndarray) -> np.ndarray:
    """One, but for a smooth rise and fall over 1 % of the stretch in use."""
    first, last = np.flatnonzero(used)[[0, -1]] if used.any() else (0, 0)
    edge = np.minimum(np.arange(len(used)) - first, last - np.arange(len(used))) + 0.5
    return np.sin(np.pi / 2 * np.clip(edge / (0.01 * (last - first + 1)), 0, 1)) ** 2
