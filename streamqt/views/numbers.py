"""Numbers as people read them."""

from __future__ import annotations

import math


def decimals_for(error: float, most: int = 8) -> int:
    """Decimal places that show two significant digits of an error."""
    if not 0 < error < math.inf:
        return 4
    return min(most, max(0, 1 - math.floor(math.log10(error))))


def with_error(value: float, error: float, sign: str = "+/-") -> str:
    """A value to the precision of its standard error; no value at all where the error is not finite."""
    if not (math.isfinite(value) and math.isfinite(error)):
        return "not measured"
    if error >= 1e5 or 0 < max(abs(value), error) < 1e-5:
        return f"{value:.4g} {sign} {error:.2g}"
    places = decimals_for(error)
    return f"{round(value, places) + 0.0:.{places}f} {sign} {error:.{places}f}"


def bias_text(method: str, fidelity: float) -> str:
    """Which way a positive estimate's fidelity errs. That is known only of least squares near the target."""
    if method != "least-squares":
        return f"{method}, biased"
    return "biased low" if fidelity > 0.9 else "biased"


def with_prefix(value: float, unit: str) -> str:
    """Three significant digits and an SI prefix: 2 ms, 1.25 MS/s."""
    rounded = float(f"{value:.3g}")
    for scale, prefix in (
        (1e9, "G"),
        (1e6, "M"),
        (1e3, "k"),
        (1.0, ""),
        (1e-3, "m"),
        (1e-6, "u"),
        (1e-9, "n"),
    ):
        if abs(rounded) >= scale:
            return f"{rounded / scale:g} {prefix}{unit}"
    return f"{rounded:g} {unit}"


def elapsed(seconds: float) -> str:
    """A coarse age: 12 s, 5 min, 3 h."""
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds // 60:.0f} min" if seconds < 7200 else f"{seconds // 3600:.0f} h"


def time_unit(duration_s: float) -> tuple[float, str]:
    """(count in a second, name) of the unit that suits a time axis of this length."""
    units = ((1.0, "s"), (1e3, "ms"), (1e6, "µs"))
    return next((unit for unit in units if duration_s * unit[0] >= 1), (1e9, "ns"))
