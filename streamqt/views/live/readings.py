"""The words and figures that the terminal and the browser both show, so that they cannot disagree."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from streamqt.estimation.methods import DEFAULT_METHOD
from streamqt.formatting import directions_text, with_error, with_prefix
from streamqt.labels import printable
from streamqt.views.live.history import Fields, ShotEstimates, number
from streamqt.views.live.run import RunState
from streamqt.views.live.scan import tag_text

BLANK = "–"
# Chance alone flags about one shot in 200, and a tile lit by that would be ignored. It seldom adds up to
# this many shots and this share of the rest, however short or long the run.
_CHANCE_MISFITS, _CHANCE_SHARE = 2, 0.02
_MODES = {"single": "each shot alone", "accumulate": "shots accumulated", "average": "shots averaged"}


class Tile(NamedTuple):
    name: str
    value: str
    alarm: bool = False


def figure(value: float, places: int = 4) -> str:
    """To so many decimals, or with an exponent where samples in a wrong unit have made it huge."""
    if not math.isfinite(value):
        return BLANK
    return f"{value:.{places}f}" if abs(value) < 1e4 else f"{value:.3g}"


def joined(parts: Iterable[object]) -> str:
    return " · ".join(str(part) for part in parts if part)


def error_text(error: float) -> str:
    return f"{error:#.3g}" if math.isfinite(error) else BLANK


def directions(estimate: Fields) -> str:
    return directions_text(number(estimate, "rank"), len(estimate["rho"]))


def shot_name(about: Fields) -> str:
    plan = f" of plan {printable(about['plan'], 64)}" if about.get("plan") else ""
    return f"shot {printable(about.get('shot'), 20)}{plan}"


def shot_text(run: RunState, estimate: Fields, tag: str | None = None) -> str:
    """Which data an estimate is from, with its value of the scanned tag."""
    if not estimate:
        return ""
    tag = run.scan.chosen_tag(run.status, tag)
    value = (estimate.get("tags") or {}).get(tag)
    return joined(
        [
            f"{shot_name(estimate)}, {'final' if estimate.get('final') else 'running'}",
            value is not None and f"{printable(tag, 64)} = {tag_text(value)}",
            f"{number(estimate, 'samples'):,.0f} samples",
            number(estimate, "shots") > 1 and f"{estimate['shots']:,} shots pooled",
        ]
    )


def target_text(run: RunState, estimate: Fields) -> str:
    if estimate.get("own_target"):
        return f"the shot's own target {estimate.get('target_name') or ''}".strip()
    return f"target {run.status.get('target_name') or 'given'}" if run.targeted(estimate) else "no target"


def settings_text(run: RunState, estimate: Fields) -> str:
    if not (status := run.status):
        return ""
    plan, plans = run.plan(estimate), status.get("plans") or ()
    mode = _MODES.get(status.get("mode", "")) or f"forgetting {number(status, 'forgetting'):g}"
    parts = [
        f"{len(plans)} plans" if len(plans) > 1 else plan.get("protocol"),
        (dim := plan.get("dim") or status.get("dim")) and f"d = {dim}",
        target_text(run, estimate),
        mode + (f" by {status['group_by']}" if status.get("group_by") and status["mode"] != "single" else ""),
        status.get("method") != DEFAULT_METHOD and status.get("method"),
    ]
    return joined(printable(part, 90) for part in parts if part)


def size_text(estimate: Fields) -> str:
    size = number(estimate, "misfit_size")
    return f"{float(f'{100 * size:.2g}'):g} % of the signal" if 0 <= size < math.inf else ""


def doubts(estimate: Fields) -> list[str]:
    """The service's own sentences on a final estimate, with their likely causes."""
    return [printable(text, 600) for text in estimate.get("doubts", ())]


def observable_rows(estimate: Fields, plan: Fields) -> list[list[str]]:
    """A heading and one row for each watched observable; empty if none is watched."""
    watched = estimate.get("observables") or {}
    columns = [("initial state", "value", "stderr")]
    sample = number(next(iter(watched.values()), None), "now_sample")
    if math.isfinite(time_s := sample / number(plan, "sample_rate_hz")):
        columns.append((f"at {with_prefix(time_s, 's').replace('us', 'µs')}", "now", "now_stderr"))
    rows = [
        [printable(name, 64), *(with_error(number(entry, v), number(entry, e), "±") for _, v, e in columns)]
        for name, entry in watched.items()
    ]
    return [["", *(title for title, _, _ in columns)], *rows] if rows else []


def purity_text(estimate: Fields) -> str:
    return with_error(number(estimate, "purity_linear"), number(estimate, "purity_stderr"), "±")


def spectrum_rows(shot: ShotEstimates | None) -> list[list[str]]:
    """The unbiased purity, the largest eigenvalues of the physical estimate, and the size of the misfit."""
    if shot is None or (estimate := shot.physical.latest) is None:
        return []
    largest = np.linalg.eigvalsh(estimate["rho"])[::-1][:3].clip(0) + 0.0
    return [
        ["purity", purity_text(estimate)],
        ["eigenvalues", ", ".join(f"{value:.4f}" for value in largest)],
        ["misfit size", size_text(estimate) or BLANK],
    ]


def sample_rate_hz(plan: Fields) -> float:
    """NaN where positions in a shot are not times: without a plan, or with one of several parts."""
    return number(plan, "sample_rate_hz") if len(plan.get("parts", ())) < 2 else math.nan


def clock_text(seconds: float) -> str:
    return time.strftime("%H:%M:%S", time.localtime(seconds)) if 0 < seconds < 2**33 else ""


def chi2_tile(shot: ShotEstimates | None) -> Tile:
    """Of the linear estimate, as the test of fit takes it; the physical one's can be far larger."""
    linear, shown = (shot.linear.latest, shot.estimate) if shot else (None, {})
    name, estimate = "χ²/dof, physical" if shown and not linear else "χ²/dof", linear or shown
    chi2, dof = number(estimate, "chi2"), number(estimate, "dof")
    if math.isfinite(number(estimate, "sigma")):
        text = "σ fitted"
    elif dof >= 30:
        text = figure(chi2 / dof, 3) if chi2 < 10 * dof else f"{chi2 / dof:.3g}"
    else:
        # With few degrees of freedom the ratio scatters widely, and alone would look like a misfit.
        text = f"{chi2:.3g}/{dof:.3g}" if dof > 0 else BLANK
    return Tile(name, text, bool(shown.get("misfit")))


def health(run: RunState, shot: ShotEstimates | None, gone: bool = False) -> list[Tile]:
    """Rates, lag, fit and the service's counts of trouble since its start."""
    status = run.status
    samples, shots = (math.nan, math.nan) if gone else run.pace.rates()
    lag = math.nan if gone else run.lag_s

    def count(name: str, *keys: str) -> Tile:
        total = sum(number(status, key) for key in keys if key in status or key == keys[0])
        return Tile(name, f"{total:,.0f}" if total < 1e7 else figure(total), total > 0)

    pace = (
        f"{shots:,.{0 if shots >= 100 else 1 if shots >= 10 else 2 if shots >= 0.1 or not shots else 4}f} /s"
    )
    chance = _CHANCE_MISFITS + _CHANCE_SHARE * number(status, "shots")
    last = count("unsolved", "solves_skipped", "solves_failed", "fits_skipped")
    if status.get("journal") == "failing":
        last = Tile("journal", "failing", True)
    return [
        Tile("sample rate", with_prefix(samples, "S/s") if math.isfinite(samples) else BLANK),
        Tile("shot rate", pace if math.isfinite(shots) else BLANK),
        Tile(
            "lag",
            f"{lag:.1f} s" if lag >= 1 else f"{lag * 1e3:.0f} ms" if lag >= 0 else BLANK,
            bool(run.backlog) and not gone,
        ),
        chi2_tile(shot),
        count("missing", "missing"),
        count("rejected", "rejected"),
        count("misfits", "misfits")._replace(alarm=number(status, "misfits") > chance),
        last,
    ]


def event_rows(run: RunState, shown: Fields) -> list[list[str]]:
    """Time, kind and message of the latest event of each kind, newest first.

    shown: the estimate whose doubts stand above the list, and need not be said again.
    """
    said = (
        ("misfit", (shown.get("source"), shown.get("shot")))
        if shown.get("misfit") and shown.get("doubts")
        else None
    )
    return [
        [clock_text(event.time), event.kind + f" ×{event.count:,}" * (event.count > 1), event.message]
        for event in run.events
        if (event.kind, event.shot) != said
    ]
