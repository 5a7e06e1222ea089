"""The chain between the atoms' signal and the volts that a digitiser records."""

from __future__ import annotations

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import lru_cache
from typing import Any

import numpy as np

from streamqt.checks import as_array, check_finite, real_number, whole_number
from streamqt.errors import InputError

MAX_TAPS = 4096
MAX_BASELINE_ORDER = 8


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


@lru_cache(maxsize=16)
def _bessel(order: int, edges_hz: tuple[float, float], sample_rate_hz: float) -> np.ndarray:
    from scipy.signal import bessel

    return bessel(order, edges_hz, "bandpass", norm="mag", fs=sample_rate_hz, output="sos")


@dataclass(frozen=True, kw_only=True)
class Detector:
    """volts = gain · Tr(O_i ρ) + offset + noise, and what is done to them before the fit.

    gain, offset: volts per model unit, and volts.
    clip: the digitiser's (low, high) limits in volts. Samples at or past them are counted and left out.
    bandpass_hz: the −3 dB edges of a Bessel band-pass with `filter_order` poles at each edge.
    filter_sos, filter_taps: a filter of your own at the sample rate, as second-order sections or FIR taps.
    filter_in: "software" filters samples and operators alike; "hardware" says that the samples arrive
        filtered, so that only the operators are.
    noise_filtered: for a hardware filter, whether the noise arises before it (shot noise) or after it.
    baseline_order: fit an unknown offset (0), drift (1) or higher polynomial along with each shot's state.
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

    @property
    def filtered(self) -> bool:
        return bool(self.bandpass_hz or self.filter_sos or self.filter_taps)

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
        impulse = np.zeros(4 * MAX_TAPS)
        impulse[0] = 1
        response = self.filter(impulse, sample_rate_hz)
        remaining = np.cumsum(response[::-1] ** 2)[::-1]
        return response[remaining > 1e-8 * remaining[0]]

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
                nearest = difflib.get_close_matches(str(key), known, 1, 0)[0]
                raise InputError(f"unknown key {key!r} in detector; did you mean {nearest!r}?")
        return cls(**table)
