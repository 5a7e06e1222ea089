"""What the integrations share: waiting for a new shot, and its estimate as flat columns."""

from __future__ import annotations

import json
import math
import time
import warnings
from collections.abc import Iterable, Mapping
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

_BUDGET = ("noise", "scatter", "calibration")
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
        deadline = time.perf_counter() + timeout_s
        while True:
            estimate = self._client.latest(final=True)
            if estimate and self._is_new(estimate):
                return estimate
            if time.perf_counter() >= deadline:
                raise ServiceTimeout(
                    f"no new shot finished within {timeout_s:g} s; is `streamqt feed` running?"
                )
            time.sleep(_POLL_INTERVAL_S)


def columns(estimate: Mapping[str, Any], tags: Iterable[str] = ()) -> dict[str, Any]:
    """The scalars of a final physical estimate, with NaN for what is not defined. Warns if it is in doubt.

    tags: those that get a column of numbers. All are in the column "tags", as JSON.
    """
    doubts = ", ".join(estimate["warnings"])
    if doubts:
        warnings.warn(f"shot {estimate['shot']} is flagged: {doubts}", StreamqtWarning, stacklevel=2)
    row: dict[str, Any] = {name: int(estimate[name]) for name in COUNTS}
    row |= {name: real(estimate.get(name)) for name in FIGURES}
    row |= {"flagged": bool(doubts), "warnings": doubts, "verdict": estimate.get("verdict") or ""}
    for name, expectation in (estimate.get("observables") or {}).items():
        row[f"mean_{name}"] = real(expectation.get("value"))
        row[f"stderr_{name}"] = real(expectation.get("stderr"))
    own, budget = estimate.get("tags") or {}, estimate.get("fidelity_budget") or {}
    row |= fit_columns(estimate) | {f"fidelity_{part}": real(budget.get(part)) for part in _BUDGET}
    row |= {
        f"tag_{name}": math.nan if isinstance(own.get(name), str) else real(own.get(name)) for name in tags
    }
    names = {"plan_name": estimate.get("plan") or "", "shot_target": estimate.get("target_name") or ""}
    return row | names | {"tags": json.dumps(own)}


def recorded_tags(status: Mapping[str, Any], tags: Iterable[str] | None) -> list[str]:
    """Those asked for, or else the one that the service groups by."""
    return (
        [tags] if isinstance(tags, str) else [name for name in tags or [status.get("group_by", "")] if name]
    )


def blank_columns(status: Mapping[str, Any], tags: Iterable[str]) -> dict[str, Any]:
    """The columns that a shot of this service will have, each with a value of its type."""
    named = {"observables": status["watch"], "parameters": status.get("tracked", ())}
    fields: dict[str, Any] = {field: {name: {} for name in names} for field, names in named.items()}
    return columns({**dict.fromkeys(COUNTS, 0), "warnings": [], **fields}, tags)
