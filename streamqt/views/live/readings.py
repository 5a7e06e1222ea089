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
# Chance alone flags about one shot in 200, and a tile lit by that would be ignored. It seldom adds up to
# this many shots and this share of the rest, however short or long the run.
_CHANCE_MISFITS, _CHANCE_SHARE = 2, 0.02
_CAUTIONS = {"untested": "Fit not tested: σ is unknown", "sigma-too-large": "σ is too large: errors too wide"}


@dataclass
class Headline:
    """The main figure, which is the physical estimate's, and beside it the linear estimate's."""

    name: str
    value: str = BLANK
    note: str = ""
    second: str = ""
    interval: str = ""
    second_note: str = ""
    bounds: str = ""
    verdict: str = ""  #: pass, fail, precise, undecided or empty
    verdict_text: str = ""
    trust: str = "partial"  #: good, partial (not yet measured, provisional or superseded) or bad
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


def size_text(estimate: Fields) -> str:
    size = number(estimate, "misfit_size")
    return f"{float(f'{100 * size:.2g}'):g} % of the signal" if 0 <= size < math.inf else ""


def _caution(estimate: Fields, kind: str) -> str:
    """One of the service's `warnings`, in a few words."""
    if kind == "misfit":
        what = size_text(estimate) if number(estimate, "misfit_size") > 0 else "do not trust the figures"
        widening = number(estimate, "widening")
        return f"MISFIT: {what}" + (f", errors widened ×{widening:.3g}" if widening >= 1.005 else "")
    if kind == "unconverged":
        return "NOT CONVERGED: the solver stopped early"
    if kind == "incomplete":
        return f"Not fully measured: rank {rank_text(estimate)}"
    if kind == "pinned":
        return f"Pinned: {printable(', '.join(map(str, estimate.get('pinned', ()))), 80)}"
    if kind in ("missing", "clipped"):
        return f"{estimate[kind]:,} samples {kind}" if number(estimate, kind) > 0 else f"Samples {kind}"
    return _CAUTIONS.get(kind) or printable(kind, 40)


def _trust(shot: Shot, status: Fields) -> tuple[str, str]:
    estimate = shot.estimate
    kinds = list(estimate.get("warnings", ()))
    if not estimate.get("final") and (shot.linear.latest or {}).get("misfit"):
        kinds.append("misfit")
    grave = [kind for kind in ("misfit", "unconverged") if kind in kinds]
    notes = [_caution(estimate, kind) for kind in dict.fromkeys(grave + kinds)]
    if grave:
        return "bad", " · ".join(notes)
    if number(estimate, "epoch") < number(status, "epoch"):
        return "partial", "From before the last reset or change of settings"
    if estimate.get("provisional"):
        notes.insert(0, "Provisional: errors leave out the drift")
    return "partial" if "incomplete" in kinds or estimate.get("provisional") else "good", " · ".join(notes)


def doubts(shot: Shot | None) -> list[str]:
    """The service's own sentences on a final estimate, with their likely causes."""
    return [printable(text, 400) for text in shot.estimate.get("doubts", ())] if shot else []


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


def _unbiased(line: Headline, estimate: Fields, point: Point, targeted: bool) -> None:
    """The linear estimate's figure. Nothing but its own error may stand beside it."""
    stderr = number(estimate, "fidelity_stderr" if targeted else "purity_stderr")
    places = max(4, decimals_for(stderr, 6))
    line.second, line.second_note = figure(point.linear, f".{places}f"), "linear estimate, unbiased"
    if targeted and "fidelity" in estimate and "fidelity_stderr" not in estimate:
        line.second, line.second_note = "", "a mixed target has no unbiased fidelity, and no error bar"
    elif math.isnan(point.linear):
        line.second_note = "linear estimate and its error: not measured yet"
    elif not targeted:
        line.interval = f"± {stderr:.{places}f}"
        line.second_note += ", with its standard error"
    elif math.isfinite(point.low):
        line.interval = f"[{point.low:.{places}f}, {point.high:.{places}f}]"
        line.second_note += f", with its {percent(estimate)} interval"
    if math.isfinite(point.least):
        # Rounded outwards, so that they claim no more than the service does.
        least, most = math.floor(1e4 * point.least) / 1e4, math.ceil(1e4 * point.most) / 1e4
        line.bounds = f"{percent(estimate)} bounds {least:.4f} to {most:.4f}"


def headline(shot: Shot | None, status: Fields, live: bool = True) -> Headline:
    """The fidelity with its interval, bounds and verdict; without a target, the purity with its error."""
    targeted = status.get("target") is not None
    line = Headline("Fidelity" if targeted or not status else "Purity")
    if shot is None:
        return line
    estimate = shot.estimate
    point = Point.of(estimate, 0, targeted)
    line.trust, line.warning = _trust(shot, status)
    if shot.physical.latest is None:
        line.note = "physical estimate: not solved yet"
    elif math.isnan(point.physical):
        line.note = "the target has changed: waiting for the next estimate"
    else:
        line.value = f"{point.physical:.4f}"
        bias = bias_text(printable(estimate.get("method"), 24), point.physical if targeted else math.nan)
        line.note = f"physical estimate, {bias}" + ("" if targeted else "; no target is set")
    _unbiased(line, estimate, point, targeted)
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


def purity_text(estimate: Fields) -> str:
    return with_error(number(estimate, "purity_linear"), number(estimate, "purity_stderr"), "±")


def spectrum_rows(shot: Shot | None) -> list[list[str]]:
    """Both purities, the largest eigenvalues of the physical estimate, and the size of the misfit."""
    if shot is None or (estimate := shot.physical.latest) is None:
        return []
    largest = np.linalg.eigvalsh(estimate["rho"])[::-1][:3].clip(0) + 0.0
    return [
        ["purity, physical", figure(number(estimate, "purity"), ".4f")],
        ["purity, unbiased", purity_text(estimate)],
        ["eigenvalues", ", ".join(f"{value:.4f}" for value in largest)],
        ["misfit size", size_text(estimate) or BLANK],
    ]


def sample_rate_hz(plan: Fields) -> float:
    """NaN where positions in a shot are not times: without a plan, or with one of several parts."""
    return number(plan, "sample_rate_hz") if len(plan.get("parts", ())) < 2 else math.nan


def clock_text(seconds: float) -> str:
    return time.strftime("%H:%M:%S", time.localtime(seconds)) if 0 < seconds < 2**33 else ""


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
    samples, shots = (math.nan, math.nan) if gone else run.pace.rates()
    lag = math.nan if gone else max(number(status, "lag_s"), number(status, "solve_lag_s"))

    def count(name: str, *keys: str) -> Tile:
        total = sum(number(status, key) for key in keys if key in status or key == keys[0])
        return Tile(name, figure(total, ",.0f" if total < 1e7 else ".2e"), total > 0)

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
            "lag", f"{lag:.1f} s" if lag >= 1 else f"{lag * 1e3:.0f} ms" if lag >= 0 else BLANK, lag > _SLOW_S
        ),
        Tile("χ²/dof", chi2_text(shot), bool(shot and shot.estimate.get("misfit"))),
        count("missing", "missing"),
        count("rejected", "rejected"),
        count("misfits", "misfits")._replace(alarm=number(status, "misfits") > chance),
        last,
    ]


def event_rows(run: RunState) -> list[list[str]]:
    """Time, kind and message of the latest event of each kind, newest first."""
    return [
        [
            clock_text(event.time),
            event.kind + (f" ×{event.count:,}" if event.count > 1 else ""),
            event.message,
        ]
        for event in run.events
    ]
