"""The bounds, gain, misfit and fitted settings of a final estimate, as flat columns.

An export, QCoDeS, Bluesky and lyse all take them from here, and so give them the same names.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

_PLAIN = ("purity_linear", "purity_stderr", "gain", "gain_stderr", "misfit_size", "widening")


def real(value: float | None) -> float:
    return math.nan if value is None else float(value)


def fit_columns(estimate: Mapping[str, Any]) -> dict[str, float | str]:
    """NaN where a figure does not apply."""
    low, high = estimate.get("fidelity_bounds") or (None, None)
    row: dict[str, float | str] = {"fidelity_bound_low": real(low), "fidelity_bound_high": real(high)}
    row |= {name: real(estimate.get(name)) for name in _PLAIN}
    row["pinned"] = " ".join(estimate.get("pinned") or ())
    for name, figures in (estimate.get("parameters") or {}).items():
        row |= {f"parameter_{name}_{part}": real(figures.get(part)) for part in ("value", "stderr")}
    return row
