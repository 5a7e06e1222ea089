"""What the integrations share: waiting for a new shot, and its estimate as flat columns."""

from __future__ import annotations

import time
import warnings
from collections.abc import Mapping
from typing import Any

from streamqt.errors import StreamqtWarning
from streamqt.stream import Client, ServiceTimeout
from streamqt.stream.wire.columns import fit_columns, real

FIGURES = (
    "fidelity",
    "fidelity_linear",
    "fidelity_stderr",
    "purity",
    "expected_error",
    "chi2",
    "dof",
    "fit_p",
)
COUNTS = ("shot", "shots", "samples")

_POLL_INTERVAL_S = 0.005


class NextShot:
    """The estimate of a shot that begins after this is made: no scan point gets the previous one's."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self.status = status = client.status()
        self._service = status["service"]
        self._under_way = status["open_shots"]
        self._number = status.get("next_number", status["shots"]) + self._under_way

    def _is_new(self, estimate: Mapping[str, Any]) -> bool:
        if estimate["service"] != self._service:
            return True
        # An abandoned shot is closed late, and so gets a number after the ones that overtook it.
        if self._under_way and estimate["ended"] in ("timeout", "evicted"):
            return False
        return bool(estimate["number"] >= self._number)

    def wait(self, timeout_s: float) -> dict[str, Any]:
        """That shot's final estimate. Raises ServiceTimeout if none comes in time."""
        deadline = time.monotonic() + timeout_s
        while True:
            estimate = self._client.latest(final=True)
            if estimate and self._is_new(estimate):
                return estimate
            if time.monotonic() >= deadline:
                raise ServiceTimeout(
                    f"no new shot finished within {timeout_s:g} s; is `streamqt feed` running?"
                )
            time.sleep(_POLL_INTERVAL_S)


def columns(estimate: Mapping[str, Any]) -> dict[str, Any]:
    """The scalars of a final physical estimate, with NaN for what is not defined. Warns if it is in doubt."""
    doubts = ", ".join(estimate["warnings"])
    if doubts:
        warnings.warn(f"shot {estimate['shot']} is flagged: {doubts}", StreamqtWarning, stacklevel=2)
    row: dict[str, Any] = {name: int(estimate[name]) for name in COUNTS}
    row |= {name: real(estimate.get(name)) for name in FIGURES}
    row |= {"flagged": bool(doubts), "warnings": doubts, "verdict": estimate.get("verdict") or ""}
    for name, expectation in (estimate.get("observables") or {}).items():
        row[f"mean_{name}"] = real(expectation.get("value"))
        row[f"stderr_{name}"] = real(expectation.get("stderr"))
    return row | fit_columns(estimate)


def blank_columns(status: Mapping[str, Any]) -> dict[str, Any]:
    """The columns that a shot of this service will have, each with a value of its type."""
    named = {"observables": status["watch"], "parameters": status.get("tracked", ())}
    fields: dict[str, Any] = {field: {name: {} for name in names} for field, names in named.items()}
    return columns({**dict.fromkeys(COUNTS, 0), "warnings": [], **fields})
