"""The figure that leads both live views: the one to quote, with what qualifies it and how far to trust it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from streamqt.formatting import bias_text, bounds_text, with_error
from streamqt.labels import printable
from streamqt.views.live import readings
from streamqt.views.live.history import Fields, Plotted, ShotEstimates, number, untrusted
from streamqt.views.live.run import RunState

_GRAVE = ("misfit", "unconverged")
_CAUTIONS = {
    "unconverged": "NOT CONVERGED: the solver stopped early",
    "untested": "Fit not tested: σ is unknown",
    "sigma-too-large": "σ is too large: errors too wide",
}


@dataclass
class Headline:
    """`value` is the linear estimate's figure with its error. Where there is none, `note` says what it is."""

    name: str
    value: str = readings.BLANK
    note: str = ""
    about: str = ""  #: the data that it is from
    biased: bool = False  #: `value` is the physical estimate's, as it must be for a mixed target
    physical: str = ""
    bias: str = "biased"
    bounds: str = ""
    details: list[str] = field(default_factory=list)
    verdict: str = ""  #: pass, fail, precise, undecided or empty
    verdict_text: str = ""
    trust: str = "partial"  #: good, partial (not yet measured, provisional or superseded) or bad
    warning: str = ""
    doubts: list[str] = field(default_factory=list)

    @property
    def seconds(self) -> list[str]:
        """The figures that come second, each with what it is for."""
        physical = self.physical and f"physical {self.physical}: for display, {self.bias}"
        return [text for text in (physical, self.bounds and f"{self.bounds}: for pass or fail") if text]


def _caution(estimate: Fields, kind: str) -> str:
    """One of the service's `warnings`, in a few words."""
    if kind == "misfit":
        sized, widening = number(estimate, "misfit_size") > 0, number(estimate, "widening")
        what = (sized and readings.size_text(estimate)) or "do not trust the figures"
        return f"MISFIT: {what}" + (f", errors widened ×{widening:.3g}" if widening >= 1.005 else "")
    if kind == "incomplete":
        return "Not fully measured" + (f": {readings.directions(estimate)}" if "rho" in estimate else "")
    if kind == "pinned" and estimate.get("pinned"):
        return f"Pinned: {printable(', '.join(map(str, estimate['pinned'])), 80)}"
    if kind in ("missing", "clipped"):
        return f"{estimate[kind]:,} samples {kind}" if number(estimate, kind) > 0 else f"Samples {kind}"
    return _CAUTIONS.get(kind) or printable(kind, 40).capitalize()


def _judge(line: Headline, estimate: Fields, superseded: bool = False) -> None:
    kinds, provisional = estimate.get("warnings", ()), estimate.get("provisional")
    notes = [_caution(estimate, kind) for kind in sorted(kinds, key=lambda kind: kind not in _GRAVE)]
    line.trust = "partial" if "incomplete" in kinds or provisional or superseded else "good"
    if untrusted(estimate):
        line.trust = "bad"
    elif superseded:
        notes = ["From before the last reset or change of settings"]
    elif provisional:
        notes.insert(0, "Provisional: errors leave out the drift")
    line.warning, line.doubts = readings.joined(notes), readings.doubts(estimate)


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


def _quote(line: Headline, estimate: Fields, point: Plotted) -> None:
    line.value = with_error(point.linear, point.stderr, "±")
    # Only a running estimate says that it is not final.
    advice = ": the one to quote" if estimate.get("final", True) and line.trust == "good" else ""
    line.note = f"linear estimate ± standard error{': do not quote it' if line.trust == 'bad' else advice}"
    if budget := estimate.get("fidelity_budget"):
        parts = [f"{printable(name, 16)} {number(budget, name):.2g}" for name in budget if budget[name]]
        if len(parts) > 1:
            line.details.append(f"error from {', '.join(parts)}")


def headline(run: RunState, estimate: Fields, live: bool = True, tag: str | None = None) -> Headline:
    """The fidelity with its error, bounds and verdict; without a target, the purity with its error."""
    status, targeted = run.status, run.targeted(estimate)
    line = Headline("Fidelity" if targeted else "Purity", about=readings.shot_text(run, estimate, tag))
    if not estimate:
        return line
    point = Plotted.of(estimate, 0, targeted)
    # A shot that was under way when the target changed may still be scored against the old one.
    retargeted = not estimate.get("own_target") and estimate.get("target_id") != status.get("target_id")
    superseded = number(estimate, "epoch") < number(status, "epoch") or retargeted
    _judge(line, estimate, superseded)
    # Only a message on the topic `physical` names a method.
    if "method" in estimate and math.isfinite(point.physical):
        line.physical = readings.figure(point.physical)
        line.bias = bias_text(printable(estimate["method"], 24), point.physical if targeted else math.nan)
    if math.isfinite(point.least + point.most):
        line.bounds = bounds_text(point.least, point.most, number(estimate, "confidence"))
    if math.isfinite(point.linear):
        _quote(line, estimate, point)
    elif targeted and "fidelity" not in estimate:
        line.note = "the target has changed: waiting for the next estimate"
    elif targeted and "fidelity_stderr" not in estimate:
        line.value, line.physical, line.biased = line.physical or line.value, "", True
        line.note = f"physical estimate, {line.bias}: a mixed target has no error bar"
    elif point.least > 0:
        line.value = f"≥ {math.floor(1e4 * point.least) / 1e4:.4f}"
        line.note = "lower bound: too little is measured for an error bar"
    else:
        line.note = "too little is measured for an unbiased figure"
    if line.trust != "bad" and not superseded:
        line.verdict, line.verdict_text = _verdict(estimate, status)
    if line.verdict and not live:
        line.verdict, line.verdict_text = "", f"old\nwas {line.verdict}"
    return line


def running_text(run: RunState, shot: ShotEstimates | None, result: ShotEstimates | None) -> str:
    """A line on the shot under way, while an earlier one's result leads."""
    if shot is None or shot is result or shot.estimate.get("final"):
        return ""
    # The newest linear estimate is the first to know of a misfit.
    newest = shot.linear.latest or {}
    line = headline(run, newest if newest.get("misfit") else shot.estimate)
    verdict = line.verdict_text.replace("\n", " ") if line.verdict != "undecided" else ""
    words = [line.value, verdict, line.warning.partition(":")[0]]
    return f"{readings.shot_name(shot.estimate)}, running: {readings.joined(words)}"


def gate_headline(process: Fields) -> Headline:
    """The process fidelity of the gate, from a message on the topic `process`."""
    inputs, needed, shots = (number(process, key) for key in ("inputs", "inputs_needed", "shots"))
    line = Headline("Process fidelity", about=f"{shots:,.0f} shots of {inputs:,.0f} inputs")
    if not process:
        return Headline(line.name, note="no shot has said yet what was prepared")
    point = Plotted.of(process, 0, True)
    # The slowest test of fit runs only with the physical estimate.
    kinds = [
        *process.get("warnings", ()),
        *(kind for kind in process.get("physical_warnings", ()) if kind == "misfit"),
    ]
    _judge(line, {**process, "warnings": list(dict.fromkeys(kinds))})
    if math.isfinite(point.linear):
        average = with_error(
            number(process, "average_gate_fidelity"), number(process, "average_gate_stderr"), "±"
        )
        line.details.append(f"average gate fidelity {average}")
        _quote(line, process, point)
    else:
        line.note = f"not measured yet: it takes {needed:,.0f} independent inputs"
    if math.isfinite(point.physical):
        line.physical = f"{readings.figure(point.physical)} at {number(process, 'physical_shots'):,.0f} shots"
        line.bias = "biased" if process.get("converged", True) else "NOT CONVERGED"
    if math.isfinite(stderr := number(process, "incoherent_stderr")):
        rest = with_error(number(process, "incoherent"), stderr, "±")
        line.details.append(f"infidelity: coherent {number(process, 'coherent'):.2g}, incoherent {rest}")
    return line
