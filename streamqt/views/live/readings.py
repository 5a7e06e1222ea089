"""The words and figures that the terminal and the browser both show, so that they cannot disagree."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamqt.formatting import bias_text, decimals_for, with_error, with_prefix
from streamqt.labels import printable
from streamqt.views.live.history import Fields, Point, Shot, number
from streamqt.views.live.run import RunState

BLANK = "–"
_SLOW_S = 1.0
# Chance alone flags about one shot in 200. A tile lit by that would be lit all day, and so be ignored.
_MISFIT_SHARE = 0.02


@dataclass
class Headline:
    """The main figure, which is the positive estimate's, and beside it the linear estimate's."""

    name: str
    value: str = BLANK
    note: str = ""
    second: str = ""
    interval: str = ""
    second_note: str = ""
    verdict: str = ""  #: pass, fail, precise, undecided or empty
    verdict_text: str = ""
    trust: str = "partial"  #: good, partial (not yet measured, or superseded) or bad
    warning: str = ""


class Tile(NamedTuple):
    name: str
    value: str
    alarm: bool = False


def figure(value: float, style: str) -> str:
    return format(value, style) if math.isfinite(value) else BLANK


def percent(estimate: Fields) -> str:
    return f"{figure(100 * number(estimate, 'confidence'), 'g')} %"


def rank_text(estimate: Fields) -> str:
    return (
        f"{figure(number(estimate, 'rank'), '.0f')} of {len(estimate['rho']) ** 2 - 1}" if estimate else BLANK
    )


def error_text(estimate: Fields) -> str:
    return figure(number(estimate, "expected_error"), "#.3g")


def shot_text(estimate: Fields) -> str:
    if not estimate:
        return ""
    pooled = f" · {estimate['shots']:,} shots pooled" if number(estimate, "shots") > 1 else ""
    stage = "final" if estimate.get("final") else "running"
    samples = figure(number(estimate, "samples"), ",.0f")
    return f"shot {printable(estimate.get('shot'), 20)}, {stage} · {samples} samples{pooled}"


def settings_text(status: Fields) -> str:
    if not status:
        return ""
    mode = {"single": "each shot alone", "accumulate": "shots accumulated"}.get(status.get("mode", ""))
    parts = [
        (status.get("plan") or {}).get("protocol"),
        status.get("dim") and f"d = {status['dim']}",
        "no target" if status.get("target") is None else f"target {status.get('target_name') or 'given'}",
        mode or f"forgetting {number(status, 'forgetting'):g}",
        status.get("method"),
    ]
    return " · ".join(printable(part, 40) for part in parts if part)


def _trust(shot: Shot, status: Fields) -> tuple[str, str]:
    estimate = shot.estimate
    ahead = shot.linear.latest if not estimate.get("final") else None
    if estimate.get("misfit") or (ahead and ahead.get("misfit")):
        return "bad", "MISFIT: the model does not explain the data"
    if not estimate.get("converged", True):
        return "bad", "NOT CONVERGED: the solver stopped early"
    if number(estimate, "epoch") < number(status, "epoch"):
        return "partial", "From before the last reset or change of settings"
    notes = [f"{estimate[key]:,} {key}" for key in ("missing", "clipped") if number(estimate, key) > 0]
    if number(estimate, "rank") < len(estimate["rho"]) ** 2 - 1:
        return "partial", ", ".join([f"Not fully measured: rank {rank_text(estimate)}", *notes])
    cautions = [f"Samples left out: {', '.join(notes)}"] if notes else []
    if "untested" in estimate.get("warnings", ()):
        cautions.insert(0, "Fit not tested: σ is unknown")
    return "good", " · ".join(cautions)


def _verdict(estimate: Fields, status: Fields) -> tuple[str, str]:
    verdict, threshold = estimate.get("verdict"), number(status, "threshold")
    if verdict in ("pass", "fail"):
        side = "above" if verdict == "pass" else "below"
        return verdict, f"{verdict.upper()}\n{side} {threshold:g}"
    if estimate.get("precise"):
        undecided = f"\nundecided at {threshold:g}" if verdict == "undecided" else ""
        return "precise", f"PRECISE{undecided}"
    if verdict == "undecided":
        return verdict, f"undecided\nat {threshold:g}"
    return "", ""


def headline(shot: Shot | None, status: Fields, live: bool = True) -> Headline:
    """Fidelity with its interval and verdict; without a target, purity and expected error."""
    targeted = status.get("target") is not None
    line = Headline("Fidelity" if targeted or not status else "Purity")
    if shot is None:
        return line
    estimate = shot.estimate
    point = Point.of(estimate, 0)
    line.trust, line.warning = _trust(shot, status)
    if shot.physical.latest is None:
        line.note = "positive estimate: not solved yet"
    elif math.isnan(point.score(targeted)):
        line.note = "the target has changed: waiting for the next estimate"
    else:
        line.value = f"{point.score(targeted):.4f}"
        bias = bias_text(printable(estimate.get("method"), 24), point.fidelity)
        line.note = f"positive estimate, {bias if targeted else 'no target is set'}"
    if math.isfinite(point.linear):
        places = max(4, decimals_for(number(estimate, "fidelity_stderr"), 6))
        line.second = f"{point.linear:.{places}f}"
        line.interval = f"[{point.low:.{places}f}, {point.high:.{places}f}]"
        line.second_note = f"linear estimate, unbiased, with its {percent(estimate)} interval"
    elif "fidelity_stderr" in estimate:
        line.second, line.second_note = BLANK, "linear estimate and interval: not measured yet"
    else:
        line.second = error_text(estimate)
        line.second_note = "expected error of the linear estimate"
        if math.isnan(point.error):
            line.second_note += ": not known yet"
        if not estimate.get("final") and math.isfinite(change := number(estimate, "change")):
            line.interval = f"last change {change:.2g}"
    if line.trust != "bad" and not number(estimate, "epoch") < number(status, "epoch"):
        line.verdict, line.verdict_text = _verdict(estimate, status)
    if line.verdict and not live:
        line.verdict, line.verdict_text = "", f"old\nwas {line.verdict}"
    return line


def observable_rows(estimate: Fields, plan: Fields) -> list[list[str]]:
    """A heading and one row for each watched observable; empty if none is watched."""
    watched = estimate.get("observables") or {}
    columns = [("initial state", "value", "stderr")]
    sample = number(next(iter(watched.values()), None), "now_sample")
    if math.isfinite(time_s := sample / number(plan, "sample_rate_hz")):
        columns.append((f"at {with_prefix(time_s, 's').replace('us', 'µs')}", "now", "now_stderr"))
    rows = [
        [printable(name, 40), *(with_error(number(entry, v), number(entry, e), "±") for _, v, e in columns)]
        for name, entry in watched.items()
    ]
    return [["", *(title for title, _, _ in columns)], *rows] if rows else []


def spectrum_rows(shot: Shot | None) -> list[list[str]]:
    """The purity and the largest eigenvalues of the positive estimate."""
    if shot is None or shot.physical.latest is None:
        return []
    largest = np.linalg.eigvalsh(shot.estimate["rho"])[::-1][:3].clip(0) + 0.0
    return [
        ["purity", figure(number(shot.estimate, "purity"), ".4f")],
        ["eigenvalues", ", ".join(f"{value:.4f}" for value in largest)],
    ]


def chi2_text(shot: Shot | None) -> str:
    """Reduced chi-squared, which says nothing where σ itself comes from the residuals."""
    estimate = shot.estimate if shot else {}
    if math.isfinite(number(estimate, "sigma")):
        return "σ fitted"
    chi2, dof = number(estimate, "chi2"), number(estimate, "dof")
    if not dof > 0:
        return BLANK
    # With few degrees of freedom the ratio scatters widely, and alone would look like a misfit.
    return figure(chi2 / dof, ".3f") if dof >= 30 else f"{figure(chi2, '.3g')}/{dof:.3g}"


def health(run: RunState, shot: Shot | None, gone: bool = False) -> list[Tile]:
    """Rates, lag, fit and the service's counts of trouble since its start."""
    status = run.status
    samples, shots = (math.nan, math.nan) if gone else run.rates()
    lag = math.nan if gone else max(number(status, "lag_s"), number(status, "solve_lag_s"))

    def count(name: str, *keys: str) -> Tile:
        total = sum(number(status, key) for key in keys)
        return Tile(name, figure(total, ",.0f" if total < 1e7 else ".2e"), total > 0)

    last = count("unsolved", "solves_skipped", "solves_failed")
    if status.get("journal") == "failing":
        last = Tile("journal", "failing", True)
    return [
        Tile("sample rate", with_prefix(samples, "S/s") if math.isfinite(samples) else BLANK),
        Tile("shot rate", f"{float(f'{shots:.3g}'):g} /s" if math.isfinite(shots) else BLANK),
        Tile(
            "lag", f"{lag:.1f} s" if lag >= 1 else f"{lag * 1e3:.0f} ms" if lag >= 0 else BLANK, lag > _SLOW_S
        ),
        Tile("χ²/dof", chi2_text(shot), bool(shot and shot.estimate.get("misfit"))),
        count("missing", "missing"),
        count("rejected", "rejected"),
        count("misfits", "misfits")._replace(
            alarm=number(status, "misfits") > _MISFIT_SHARE * number(status, "shots")
        ),
        last,
    ]


def event_rows(run: RunState) -> list[list[str]]:
    """Time, kind and message of the latest event of each kind, newest first."""
    return [
        [
            time.strftime("%H:%M:%S", time.localtime(event.time)) if 0 < event.time < 2**33 else "",
            event.kind + (f" ×{event.count:,}" if event.count > 1 else ""),
            event.message,
        ]
        for event in run.events
    ]
