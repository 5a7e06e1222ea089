"""Numbers and tables as people read them. The text is ASCII, so any console or log file can hold it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from html import escape
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np

Rows = list[tuple[str, str]]


def decimals_for(error: float) -> int:
    """Decimal places that show two significant digits of an error."""
    if not 0 < error < math.inf:
        return 4
    return min(8, max(0, 1 - math.floor(math.log10(error))))


def with_error(value: float, error: float, sign: str = "+/-") -> str:
    """A value to the precision of its standard error; no value at all where the error is not finite."""
    if not (math.isfinite(value) and math.isfinite(error)):
        return "not measured"
    places = decimals_for(error)
    fixed = f"{round(value, places) + 0.0:.{places}f}"
    if error >= 1e5 or len(fixed) > 13 or 0 < max(abs(value), error) < 1e-5:
        return f"{value:.4g} {sign} {error:.2g}"
    return f"{fixed} {sign} {error:.{places}f}"


def quoted_fidelity(final: Mapping[str, Any]) -> str:
    """The fidelity to publish, of a final estimate on the wire. A mixed state has no unbiased one."""
    if math.isfinite(final.get("fidelity_stderr", math.inf)):
        return with_error(final["fidelity_linear"], final["fidelity_stderr"])
    return f"{final['fidelity']:.4f} (physical, biased)"


def directions_text(measured: float, dim: int) -> str:
    """How much of a state is measured. The code calls it `rank`, which readers would take for the state's."""
    return f"{measured:.0f} of {dim**2 - 1} directions"


def bounds_text(low: float, high: float, confidence: float) -> str:
    """Rounded outwards, so that they claim no more than was found."""
    ends = math.floor(1e4 * low) / 1e4, math.ceil(1e4 * high) / 1e4
    return "{:g} % bounds {:.4f} to {:.4f}".format(100 * confidence, *ends)


def bias_text(method: str, fidelity: float) -> str:
    """Which way a physical estimate's fidelity errs. That is known only of least squares near the target."""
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


def p_text(p_value: float) -> str:
    return "p < 1e-12" if p_value < 1e-12 else f"p = {p_value:.2g}"


def rows_text(title: str, rows: Rows) -> str:
    width = max(len(name) for name, _ in rows)
    return "\n".join([title, *(f"  {name:<{width}}  {value}" for name, value in rows)])


def rows_html(title: str, rows: Rows, picture: str = "") -> str:
    cell = 'style="text-align:left;padding:1px 8px;{}"'
    lines = []
    for name, value in rows:
        style = cell.format("color:#D55E00;font-weight:bold" if name == "WARNING" else "")
        lines.append(f"<tr><th {style}>{escape(name)}</th><td {style}>{escape(value)}</td></tr>")
    return (
        f'<div><b>{escape(title)}</b><div style="display:flex;flex-wrap:wrap;gap:16px;align-items:center">'
        f"<table>{''.join(lines)}</table>{picture}</div></div>"
    )


def matrix_svg(rho: np.ndarray, names: list[str]) -> str:
    """|ρ_jk| as shaded squares, each naming its element under the pointer."""
    dim, top = len(rho), abs(rho).max()
    squares = [
        f'<rect x="{k}" y="{j}" width="1" height="1" fill-opacity="{abs(value) / top:.2f}">'
        f"<title>{escape(names[j])}, {escape(names[k])}: {value:.4f}</title></rect>"
        for j, row in enumerate(rho)
        for k, value in enumerate(row)
        if abs(value) >= 0.01 * top
    ]
    return (
        f'<svg viewBox="0 0 {dim} {dim}" width="176" height="176" fill="#0072B2" role="img" '
        'aria-label="magnitudes of the density matrix" shape-rendering="crispEdges" style="border:1px solid">'
        f"{''.join(squares)}</svg>"
    )
