"""A waveform on a uniform time grid, as a waveform generator plays it."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from streamqt.atoms.light_shift import LightShift
from streamqt.atoms.rf_microwave import PHASE_HOLDS, RfMicrowave
from streamqt.checks import real_number
from streamqt.errors import InputError

_MAX_ROWS = 5_000_000


def _grid(model: RfMicrowave | LightShift, rate_hz: float) -> np.ndarray:
    rows = math.ceil((model.duration_s + max(model.time_origin_s, 0)) * rate_hz - 1e-6)
    if rows > _MAX_ROWS:
        raise InputError(
            f"a table at {rate_hz:g} Hz has {rows:,} rows, past the limit of {_MAX_ROWS:,}: lower its rate"
        )
    return np.arange(max(rows, 1))


def _rf_table(model: RfMicrowave, rate_hz: float | None) -> dict[str, np.ndarray]:
    ratio = Fraction(model.rf_hold_s / model.mw_hold_s).limit_denominator(100_000)
    slowest = ratio.denominator / model.mw_hold_s
    rate_hz = rate_hz or slowest
    rows = _grid(model, rate_hz)
    table = {"time_s": rows / rate_hz}
    for key, hold in PHASE_HOLDS.items():
        repeats = getattr(model, hold) * rate_hz
        if abs(repeats - round(repeats)) > 1e-6 * min(repeats, 1):
            raise InputError(
                f"at a table rate of {rate_hz:g} Hz, {hold} = {getattr(model, hold):g} is {repeats:.9g} "
                f"rows, which is not a whole number: use a multiple of {slowest:.9g} Hz, or other holds"
            )
        table[f"{key}_rad"] = np.take(getattr(model, key), rows // round(repeats), mode="clip")
    return table


def phase_table(model: RfMicrowave | LightShift, rate_hz: float | None = None) -> dict[str, np.ndarray]:
    """Named columns with one row per tick of a generator's clock, from model time 0.

    RfMicrowave: time_s, phi_x_rad, phi_y_rad, phi_mw_rad, each held until the next row. The default rate is
    the lowest that hits every switch.
    LightShift: time_s, phi_rad, cos_phi, sin_phi, samples of the spline; by default at the sample rate.
    """
    if rate_hz is not None:
        rate_hz = real_number(rate_hz, "rate_hz", positive=True)
    if isinstance(model, RfMicrowave):
        return _rf_table(model, rate_hz)
    rate_hz = rate_hz or model.sample_rate_hz
    times = _grid(model, rate_hz) / rate_hz
    angle = model.angle(times)
    return {"time_s": times, "phi_rad": angle, "cos_phi": np.cos(angle), "sin_phi": np.sin(angle)}
