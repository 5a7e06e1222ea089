"""The chain between the atoms' signal and the volts that a digitiser records."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import lru_cache
from typing import Any

import numpy as np

from streamqt.checks import as_array, check_finite, nearest_key, real_number, whole_number
from streamqt.errors import InputError
from streamqt.sampling import Grid

MAX_TAPS = 4096
MAX_BASELINE_ORDER = 8
MAX_LINES = 64
MAX_NOISE_ORDER = 32
# Beyond this a gain near zero is no longer rare, and such a shot says nothing of its state.
MAX_GAIN_SPREAD = 0.5


def _numbers(value: Any, key: str) -> np.ndarray:
    array = as_array(value, f"detector.{key}")
    if array.dtype.kind == "c":
        raise InputError(f"detector.{key} must be real")
    check_finite(array, f"detector.{key}")
    return array.astype(float)


def _interval(value: Any, key: str) -> tuple[float, float]:
    ends = _numbers(value, key)
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise InputError(f"detector.{key} must be [low, high] with low < high, got {value!r}")
    return float(ends[0]), float(ends[1])


def _sections(value: Any) -> tuple[tuple[float, ...], ...]:
    sections = np.atleast_2d(_numbers(value, "filter_sos"))
    if sections.shape[1:] != (6,) or not 1 <= len(sections) <= 32 or not sections[:, 3].all():
        raise InputError("detector.filter_sos must be 1 to 32 rows of [b0, b1, b2, a0, a1, a2] with a0 ≠ 0")
    for index, section in enumerate(sections):
        if np.abs(np.roots(section[3:])).max() >= 1 or not section[:3].any():
            raise InputError(f"detector.filter_sos row {index} is unstable or passes nothing")
    return tuple(map(tuple, (sections / sections[:, 3:4]).tolist()))


def _taps(value: Any) -> tuple[float, ...]:
    taps = _numbers(value, "filter_taps")
    if taps.ndim != 1 or len(taps) > MAX_TAPS or not taps.any():
        raise InputError(f"detector.filter_taps must be a list of 1 to {MAX_TAPS} numbers, not all zero")
    return tuple(taps.tolist())


def _list(value: Any, key: str, most: int) -> np.ndarray:
    numbers = np.atleast_1d(_numbers(value, key))
    if numbers.ndim != 1 or len(numbers) > most:
        raise InputError(
            f"detector.{key} must be a list of at most {most} numbers, got shape {numbers.shape}"
        )
    return numbers


def _lines(value: Any) -> tuple[float, ...] | None:
    lines = _list(value, "interference_hz", MAX_LINES)
    if not lines.all():
        raise InputError(
            "detector.interference_hz cannot hold 0: for an unknown offset set baseline_order = 0"
        )
    return tuple(lines.tolist()) or None


def _autoregression(value: Any) -> tuple[float, ...] | None:
    terms = np.trim_zeros(_list(value, "noise_ar", MAX_NOISE_ORDER), "b")
    if (pole := np.abs(np.roots([1, *-terms])).max(initial=0)) > 1 - 1e-6:
        raise InputError(
            f"detector.noise_ar describes noise that never settles: it has a pole of size {pole:.7g}, "
            "and all must be below 1"
        )
    return tuple(terms.tolist()) or None


@lru_cache(maxsize=16)
def _bessel(order: int, edges_hz: tuple[float, float], sample_rate_hz: float) -> np.ndarray:
    from scipy.signal import bessel

    return bessel(order, edges_hz, "bandpass", norm="mag", fs=sample_rate_hz, output="sos")


def _cut(response: np.ndarray) -> np.ndarray:
    remaining = np.cumsum(response[::-1] ** 2)[::-1]
    return response[remaining > 1e-8 * remaining[0]]


@dataclass(frozen=True, kw_only=True)
class Detector:
    """volts = gain · Tr(O_i ρ) + offset + noise, and what is done to them before the fit.

    gain, offset: volts per model unit, and volts.
    clip: the digitiser's (low, high) limits in volts. Samples at or past them count as clipped.
    bandpass_hz: the −3 dB edges of a Bessel band-pass with `filter_order` poles at each edge.
    filter_sos, filter_taps: a filter of your own at the sample rate, as second-order sections or FIR taps.
    filter_in: "software" filters samples and operators alike; "hardware" says that the samples arrive
        filtered, so that only the operators are.
    noise_filtered: for a hardware filter, whether the noise arises before it (shot noise) or after it.
    baseline_order: fit an unknown offset (0), drift (1) or higher polynomial along with each shot's state.
    interference_hz: lines, such as mains hum, whose amplitude and phase are fitted in each shot.
    gain_spread: the rms of the gain (the atom number) from shot to shot, as a fraction of `gain`.
    noise_ar: the a_k of coloured noise n_i = Σ a_k n_(i−k) + white. σ stays the rms of a sample.

    >>> Detector(gain=0.25, baseline_order=1).to_dict()
    {'gain': 0.25, 'baseline_order': 1}
    """

    gain: float = 1.0
    offset: float = 0.0
    clip: tuple[float, float] | None = None
    bandpass_hz: tuple[float, float] | None = None
    filter_order: int = 2
    filter_sos: tuple[tuple[float, ...], ...] | None = None
    filter_taps: tuple[float, ...] | None = None
    filter_in: str = "software"
    noise_filtered: bool = True
    baseline_order: int | None = None
    interference_hz: tuple[float, ...] | None = None
    gain_spread: float = 0.0
    noise_ar: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        converters = {
            "gain": lambda value: real_number(value, "detector.gain"),
            "offset": lambda value: real_number(value, "detector.offset"),
            "clip": lambda value: _interval(value, "clip"),
            "bandpass_hz": lambda value: _interval(value, "bandpass_hz"),
            "filter_order": lambda value: whole_number(value, "detector.filter_order"),
            "filter_sos": _sections,
            "filter_taps": _taps,
            "baseline_order": lambda value: whole_number(value, "detector.baseline_order"),
            "interference_hz": _lines,
            "gain_spread": lambda value: real_number(value, "detector.gain_spread"),
            "noise_ar": _autoregression,
        }
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name in converters and not (value is None and field.default is None):
                object.__setattr__(self, field.name, converters[field.name](value))
        if not 1e-30 <= abs(self.gain) <= 1e30:
            raise InputError(f"detector.gain must be between 1e-30 and 1e30 in size, got {self.gain}")
        if self.bandpass_hz and self.bandpass_hz[0] <= 0:
            raise InputError(f"detector.bandpass_hz must be above zero, got {self.bandpass_hz[0]}")
        if not 1 <= self.filter_order <= 8:
            raise InputError(f"detector.filter_order must be between 1 and 8, got {self.filter_order}")
        if sum(map(bool, (self.bandpass_hz, self.filter_sos, self.filter_taps))) > 1:
            raise InputError("give only one of detector.bandpass_hz, filter_sos and filter_taps")
        if self.filter_in not in ("software", "hardware"):
            raise InputError(f'detector.filter_in must be "software" or "hardware", got {self.filter_in!r}')
        if self.filter_in == "hardware" and not self.filtered:
            raise InputError('detector.filter_in = "hardware" needs bandpass_hz, filter_sos or filter_taps')
        if not isinstance(self.noise_filtered, bool):
            raise InputError(f"detector.noise_filtered must be true or false, got {self.noise_filtered!r}")
        if not self.noise_filtered and self.filter_in != "hardware":
            raise InputError('detector.noise_filtered = false needs filter_in = "hardware"')
        if (self.baseline_order or 0) > MAX_BASELINE_ORDER:
            raise InputError(
                f"detector.baseline_order must be at most {MAX_BASELINE_ORDER}, got {self.baseline_order}"
            )
        if not 0 <= self.gain_spread <= MAX_GAIN_SPREAD:
            raise InputError(
                f"detector.gain_spread is a fraction of the gain, from 0 to {MAX_GAIN_SPREAD} "
                f"(0.05 for 5 %), got {self.gain_spread:g}"
            )

    @property
    def filtered(self) -> bool:
        return bool(self.bandpass_hz or self.filter_sos or self.filter_taps)

    @property
    def noise_behind_filter(self) -> bool:
        """Whether the noise has been through a hardware filter by the time it is recorded."""
        return self.filter_in == "hardware" and self.noise_filtered

    def check(self, sample_rate_hz: float) -> None:
        """Refuse a filter that cannot work on this sample grid."""
        if self.bandpass_hz and self.bandpass_hz[1] >= sample_rate_hz / 2:
            raise InputError(
                f"detector.bandpass_hz reaches {self.bandpass_hz[1]:g} Hz, but must stay below the Nyquist "
                f"frequency, {sample_rate_hz / 2:g} Hz at this sample_rate_hz"
            )

    def filter(self, samples: np.ndarray, sample_rate_hz: float) -> np.ndarray:
        """Apply the filter causally along axis 0, starting from rest."""
        if not self.filtered or not len(samples):
            return samples
        from scipy.signal import lfilter, sosfilt

        if self.filter_taps:
            return lfilter(self.filter_taps, [1.0, 0.0], samples, axis=0)
        if self.bandpass_hz:
            return sosfilt(_bessel(self.filter_order, self.bandpass_hz, sample_rate_hz), samples, axis=0)
        return sosfilt(np.array(self.filter_sos), samples, axis=0)

    def impulse_response(self, sample_rate_hz: float) -> np.ndarray:
        """The response to one unit sample, cut where less than 1e-8 of its energy remains."""
        return _cut(self.filter(np.eye(1, 4 * MAX_TAPS)[0], sample_rate_hz))

    def colour(self, white: np.ndarray, sample_rate_hz: float) -> np.ndarray:
        """White noise along axis 0 as it would be recorded, starting from rest and not scaled to any rms."""
        if self.noise_ar:
            from scipy.signal import lfilter

            white = lfilter([1.0], [1.0, *(-a for a in self.noise_ar)], white, axis=0)
        return self.filter(white, sample_rate_hz) if self.noise_behind_filter else white

    def noise_response(self, sample_rate_hz: float) -> np.ndarray:
        """The impulse response of `colour`. Its length is the noise's memory, and its norm the rms."""
        pole = np.abs(np.roots([1, *(-a for a in self.noise_ar or ())])).max(initial=0)
        length = max(4 * MAX_TAPS if self.noise_behind_filter else 1024, int(12 / (1 - pole)))
        return _cut(self.colour(np.eye(1, length)[0], sample_rate_hz))

    def baseline_shapes(self, samples: int) -> np.ndarray:
        """(samples, baseline_order + 1) Legendre polynomials over a record; no columns without a baseline."""
        if self.baseline_order is None:
            return np.empty((samples, 0))
        return np.polynomial.legendre.legvander(np.linspace(-1, 1, samples), self.baseline_order)

    def unknown_shapes(self, grid: Grid) -> np.ndarray:
        """(samples, k): all that this detector adds to a record with an amplitude that is not known.

        Besides the baseline and the lines, a hardware filter still rings with the signal between model time 0
        and the start of a late record, which the plan does not know.
        """
        phases = 2 * np.pi * np.outer(grid.times_s, self.interference_hz or ())
        # A line at a multiple of the Nyquist frequency has one quadrature; the other is rounding.
        waves = np.hstack([np.cos(phases), np.sin(phases)])
        shapes = [self.baseline_shapes(grid.samples), waves[:, np.abs(waves).max(axis=0) > 1e-9]]
        if self.filter_in == "hardware":
            # The ringing of a recursive filter has no more shapes than the filter has poles.
            lead = min(grid.lead, len(self.filter_taps) - 1 if self.filter_taps else 64)
            response = self.filter(np.eye(1, grid.samples + lead)[0], grid.sample_rate_hz)
            shapes += [response[age : age + grid.samples, None] for age in range(1, lead + 1)]
        return np.hstack(shapes)

    def to_dict(self) -> dict[str, Any]:
        """The fields that differ from their defaults, as numbers, text and lists."""
        changed = {f.name: value for f in fields(self) if (value := getattr(self, f.name)) != f.default}
        return {k: np.array(v).tolist() if isinstance(v, tuple) else v for k, v in changed.items()}

    @classmethod
    def from_dict(cls, table: Mapping[str, Any]) -> Detector:
        if not isinstance(table, Mapping):
            raise InputError(f"detector must be a table of settings, got {table!r}")
        known = [field.name for field in fields(cls)]
        for key in table:
            if key not in known:
                raise InputError(
                    f"unknown key {key!r} in detector; did you mean {nearest_key(key, known)!r}?"
                )
        return cls(**table)
