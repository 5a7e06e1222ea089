"""The dashboard's plots as data: for each named Bokeh model, the attributes that the page sets on it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from streamqt.formatting import directions_text, time_unit, with_error
from streamqt.labels import basis_labels, manifolds
from streamqt.views.live import readings
from streamqt.views.live.dashboard.sheet import Sheet, round_up
from streamqt.views.live.dashboard.traces import draw_record, draw_settings
from streamqt.views.live.history import Fields, Plotted, ShotEstimates, number
from streamqt.views.live.run import RunState
from streamqt.views.live.scan import Bar, error_terms, span_of

PARTS: dict[str, Any] = {"abs": np.abs, "real": np.real, "imag": np.imag}
_PART_NAMES = {"abs": "magnitude", "real": "real part", "imag": "imaginary part"}
_MOST_TERMS = 12


class Choices(NamedTuple):
    """What the page's buttons and lists are set to."""

    view: str
    tag: str
    quantity: str
    slot: str
    part: str
    span: str
    zoom: str


def _with_errors(points: Sequence[Plotted]) -> list[tuple[Plotted, float, float]]:
    kept = [point for point in points if math.isfinite(point.linear) and not point.flagged]
    return [(point, point.linear - point.stderr, point.linear + point.stderr) for point in kept]


class Panels(Sheet):
    """Every plot, for one shot of a run. `targeted` is whether the run's figure is a fidelity."""

    def __init__(self, run: RunState, shot: ShotEstimates | None, targeted: bool, chosen: Choices) -> None:
        super().__init__()
        self._run, self._status = run, run.status
        for panel in ("shot", "information", "matrix", "populations"):
            self.texts[f"{panel}-empty"] = "" if shot else "No estimate yet"
        self.texts |= dict.fromkeys(("shot-axis", "information-axis", "matrix-note", "run-axis"), "")
        self.texts["matrix-title"] = "Density matrix"
        if shot:
            self._within_shot(shot, chosen.zoom == "end")
            self._state(shot, chosen.part)
        if chosen.view == "gate":
            self._gate(run.gate, chosen.part)
        elif chosen.view == "scan":
            scan = run.scan.view(run.status, chosen.tag, chosen.quantity)
            self.texts |= {"scan-title": "Scan", "scan-note": scan.note * bool(scan.bars)}
            self._error_bars(scan.bars, scan.numeric, scan.note)
        else:
            self._by_shot(targeted, chosen.span == "all")
        draw_record(self, run)
        draw_settings(self, run, chosen.span == "all")
        self.texts["slot-title"] = "Fitted settings" if chosen.slot == "drift" else "Populations"

    def _fidelity(self, name: str, xs: Sequence[float], points: Sequence[Plotted], judged: bool) -> None:
        """The physical estimate's marks and the threshold, with the key to them."""
        good = [math.nan if point.flagged else point.physical for point in points]
        bad = [(x, point) for x, point in zip(xs, points, strict=True) if point.flagged]
        threshold = number(self._status, "threshold") if judged else math.nan
        self.data(f"{name}_physical", x=xs, y=good, shot=[point.shot for point in points])
        self.data(
            f"{name}_flagged",
            x=[x for x, _ in bad],
            y=[p.best if math.isnan(p.physical) else p.physical for _, p in bad],
            shot=[p.shot for _, p in bad],
        )
        self.data(f"{name}_threshold", y=[threshold] * math.isfinite(threshold))
        self.texts[f"{name}-physical"] = "physical" * any(map(math.isfinite, good))
        self.texts[f"{name}-threshold"] = f"threshold {threshold:g}" if math.isfinite(threshold) else ""
        self.texts[f"{name}-flagged"] = "untrusted" if bad else ""

    def _linear(self, name: str, bars: Sequence[tuple[Plotted, float, float]], scale: float = 1.0) -> None:
        """The linear estimate's marks, each with the two ends of its bar."""
        self.data(
            f"{name}_linear",
            x=[point.x * scale for point, _, _ in bars],
            y=[point.linear for point, _, _ in bars],
            low=[low for _, low, _ in bars],
            high=[high for _, _, high in bars],
            shot=[point.shot for point, _, _ in bars],
        )
        self.texts[f"{name}-linear"] = "linear" + " ± 1 s.e." * (name == "run") if bars else ""

    def _fit_range(self, name: str, values: Sequence[float]) -> None:
        """Put a fidelity plot's y axis on round numbers about these values and the threshold."""
        values = [*values, *self.plots[f"{name}_threshold"]["data"]["y"]]
        values = [min(max(value, -0.2), 1.2) for value in values if math.isfinite(value)] or [0.0, 1.0]
        step = round_up(max(max(values) - min(values), 1e-4) / 6)
        low, high = math.floor(min(values) / step - 0.3), math.ceil(max(values) / step + 0.3)
        self.range(f"{name}_y", step * low, step * high)

    def _within_shot(self, shot: ShotEstimates, close: bool) -> None:
        physical, linear, about, afterwards = self._run.trace(shot)
        plan, targeted = self._run.plan(about), self._run.targeted(about)
        self.texts["shot-title"] = f"{'Fidelity' if targeted else 'Purity'} within the shot"
        caveat = afterwards and self._status.get("tracked")
        self.texts["shot-note"] = "only its end allows for the settings' errors" if caveat else ""
        length = max(1.0, number(plan, "samples"), *(point.x for point in (*physical, *linear)))
        scale, unit = 1.0, "samples"
        if (rate := readings.sample_rate_hz(plan)) > 0:
            per_second, symbol = time_unit(length / rate)
            scale, unit = per_second / rate, f"time in {symbol}"
        for panel in ("shot", "information"):
            self.range(f"{panel}_x", 0, 1.02 * length * scale)
            self.texts[f"{panel}-axis"] = f"{readings.shot_name(about)} · {unit}"
        self._fidelity("shot", [point.x * scale for point in physical], physical, targeted)
        # Before it is fairly well known, the linear figure swings far off the scale.
        telling = [point for point in linear if point.stderr < 0.25]
        self._linear("shot", _with_errors(telling), scale)
        bounded = [point for point in linear if math.isfinite(point.least) and not point.flagged]
        self.data(
            "shot_bounds",
            x=[point.x * scale for point in bounded],
            low=[point.least for point in bounded],
            high=[point.most for point in bounded],
        )
        self.plots["shot_last"] = {"data": {k: v[-1:] for k, v in self.plots["shot_bounds"]["data"].items()}}
        self.texts["shot-bounds"] = (
            f"{100 * number(self._status, 'confidence'):g} % bounds" if bounded else ""
        )
        since = 0.5 * max(point.x for point in (*physical, *linear)) if close else 0.0
        late = [point for point in physical if point.x >= since]
        if late and (close or min(point.physical for point in late) > 0.8):
            ends = [end for point in bounded[-1:] for end in (point.least, point.most)]
            ends += [point.linear for point in telling if point.x >= since and not point.flagged]
            self._fit_range("shot", [*ends, *(point.physical for point in late)])
        else:
            self.range("shot_y", -0.04, 1.2 if targeted else 1.06)

        errors = [point.error if point.error > 0 else math.nan for point in linear]
        self.data("information", x=[p.x * scale for p in linear], rank=[p.rank for p in linear], error=errors)
        floor = 10.0 ** math.floor(math.log10(min((e for e in errors if e > 0), default=0.01)))
        self.range("information_y", 0.8 * floor, 1300 * floor)
        # The key gives the ends of the curves that are drawn, which may be another shot's than the result's.
        dim = plan.get("dim") or len(shot.estimate["rho"])
        self.texts |= {
            "error": readings.error_text(linear[-1].error),
            "rank": directions_text(linear[-1].rank, dim),
        }
        full = dim**2 - 1
        self.range("rank_y", -0.03 * full, 1.04 * full)
        self.plots["rank_ticks"] = {"ticks": [0, full]}

    def _by_shot(self, targeted: bool, whole_run: bool) -> None:
        history = self._run.histories[targeted]
        points = sorted(history.recent)
        bars = _with_errors(points)
        if grouped := whole_run and len(history.groups) * history.group_size > len(points):
            points, bars = [], []
        for group in history.groups if grouped else ():
            for score, flagged in ((group.lowest, False), (group.lowest_flagged, True)):
                if score < math.inf:
                    points.append(Plotted(group.first, score, flagged=flagged, shot=group.shot))
            if group.linear_count:
                mean = Plotted(group.first, linear=group.linear_sum / group.linear_count, shot=group.shot)
                bars.append((mean, group.linear_low, group.linear_high))
        # Shots stand under the producer's numbers only while those make an axis: they may jump or restart.
        steps = [(b.x - a.x, b.shot - a.shot) for a, b in pairwise(points) if b.x > a.x]
        counts, numbers = (sum(step[at] for step in steps) for at in (0, 1))
        if own := all(rise > 0 for _, rise in steps) and numbers <= 2 * counts:
            points = [point._replace(x=point.shot) for point in points]
            bars = [(point._replace(x=point.shot), low, high) for point, low, high in bars]
        self._series(points, bars, targeted)
        self.texts["run-title"] = f"{'Fidelity' if targeted else 'Purity'} by shot"
        self.texts["run-axis"] = "" if own else "counted as they finish"
        self.texts["run-empty"] = "" if points else "No finished shot yet"
        if grouped:
            size = history.group_size
            self.texts["run-physical"] = f"lowest of {size:,}" if size > 1 else "physical"
            self.texts["run-linear"] = ("linear range" if size > 1 else "linear") if bars else ""

    def _series(
        self, points: Sequence[Plotted], bars: Sequence[tuple[Plotted, float, float]], judged: bool
    ) -> None:
        """Fill the plot against shots."""
        places = [point.x for point in points] or [0]
        self._fidelity("run", [point.x for point in points], points, judged)
        self._linear("run", bars)
        span = max(max(places) - min(places), 10)
        self.range("run_x", min(places) - 0.03 * span, min(places) + 1.03 * span)
        # One wild shot would flatten all the others, so a cross that is off the scale sits at its edge.
        values = [point.physical for point in points if not point.flagged] + [
            end for bar in bars for end in bar[1:]
        ]
        self._fit_range("run", values or self.plots["run_flagged"]["data"]["y"])
        low, high = self.plots["run_y"].values()
        crosses, margin = self.plots["run_flagged"]["data"], 0.03 * (high - low)
        crosses["at"] = [min(max(y, low + margin), high - margin) for y in crosses["y"]]

    def _error_bars(self, bars: Sequence[Bar], numeric: bool, empty: str) -> None:
        """The plot of a scan or of a gate's error. Bars that are not `numeric` stand over their labels."""
        measured = [bar for bar in bars if bar.measured]
        self.texts["scan-empty"] = "" if measured else "Not measured yet" if bars else empty
        self.texts["scan-flagged"] = "untrusted" * any(bar.flagged for bar in measured)
        if len(measured) < len(bars):
            self.texts["scan-note"] += f" · {len(bars) - len(measured)} of {len(bars)} have no value"
        low, high = span_of(measured)
        margin = 0.06 * (high - low)
        self.range("scan_y", low - 2 * margin, high + 2 * margin)
        for name, flagged in (("scan", False), ("scan_flagged", True)):
            kept = [bar for bar in measured if bar.flagged == flagged]
            self.data(
                name,
                y=[min(max(bar.value, low - margin), high + margin) for bar in kept],
                low=[bar.value - bar.stderr for bar in kept],
                high=[bar.value + bar.stderr for bar in kept],
                label=[
                    readings.joined([f"{bar.label}: {with_error(bar.value, bar.stderr, '±')}", bar.about])
                    for bar in kept
                ],
            )
            # Not rounded, since a scan may move only the last digits of a frequency.
            self.plots[name]["data"]["x"] = [bar.x for bar in kept]
        first, last = (end([bar.x for bar in bars] or [0]) for end in (min, max))
        room = (0.04 * (last - first) or 0.1 * abs(first) or 1.0) if numeric else 0.6
        self.range("scan_x", first - room, last + room)
        self.ticks("scan", {} if numeric else {bar.x: bar.label for bar in bars})
        self.plots["scan_axis"], self.plots["scan_numbers"] = {"visible": not numeric}, {"visible": numeric}

    def _gate(self, process: Fields, part: str) -> None:
        """A gate's fidelity against its shots, and its error in named terms and as two matrices."""
        points = [point._replace(shot=point.x) for point in self._run.gate_curve.points(True)]
        measured = [point._replace(physical=math.nan) for point in points if math.isfinite(point.linear)]
        self._series(measured, _with_errors(measured), False)
        self.texts |= {
            "run-title": "Process fidelity",
            "run-axis": "against shots",
            "run-empty": "" if measured else "Too few inputs so far",
            "scan-title": "Coherent error",
            "scan-note": "the clearest terms of H, in rad ± 1 s.e.",
            "matrix-title": "The gate's error",
            "matrix-note": "exp(−iH) follows the gate, then noise",
        }
        error = process.get("error_hamiltonian")
        waiting = "Not worked out yet" if error is None else ""
        self._error_bars(error_terms(process, _MOST_TERMS), False, waiting or "No named term is measured")
        self.texts["matrix-empty"] = waiting
        if error is not None:
            labels = self._labels(process, len(error))
            self._matrix("estimate", "H in rad", error, part, labels)
            self._matrix("target", "", process["error_moved"], "abs", labels)
            self.texts["target-title"] = "population that noise moves, column to row"

    def _name_ticks(self, name: str, labels: list[str]) -> None:
        self.ticks(name, dict(enumerate(labels)))
        upright = len(labels) * max(map(len, labels)) > 24
        self.plots[f"{name}_axis"] = {"major_label_orientation": math.pi / 2 if upright else "horizontal"}

    def _labels(self, about: Fields, dim: int) -> list[str]:
        names = self._run.plan(about).get("labels")
        return basis_labels(names if names and len(names) == dim else None, dim)

    def _matrix(
        self, name: str, title: str, matrix: np.ndarray, part: str, labels: list[str], top: float = 0.0
    ) -> None:
        """One part of a matrix. Its scale reaches `top` or its largest magnitude, whatever the part."""
        values, high = PARTS[part](matrix), round_up(max(top, float(np.abs(matrix).max())))
        low = 0.0 if part == "abs" else -high
        self.texts[f"{name}-title"] = f"{title}, {_PART_NAMES[part]}"
        rows, columns = np.indices(values.shape).reshape(2, -1).tolist()
        elements = [f"{labels[j]}, {labels[k]}" for j, k in zip(rows, columns, strict=True)]
        self.data(name, j=rows, k=columns, value=values.ravel().tolist(), element=elements)
        self.data(f"{name}_edges", at=[block.rows.start - 0.5 for block in manifolds(labels)[1:]])
        self._name_ticks(name, labels)
        self.range(f"{name}_x", -0.5, len(values) - 0.5)
        self.range(f"{name}_y", len(values) - 0.5, -0.5)
        self.plots[f"{name}_colours"] = {"low": -high, "high": high}
        self.plots[f"{name}_bar"] = {"display_low": low, "display_high": high}

    def _state(self, shot: ShotEstimates, part: str) -> None:
        estimate = shot.physical.latest
        if estimate is None:
            self.texts["matrix-empty"] = self.texts["populations-empty"] = "No physical estimate yet"
            return
        rho = np.asarray(estimate["rho"])
        dim, labels = len(rho), self._labels(estimate, len(rho))
        # Only a final estimate carries a target of its own.
        target = (estimate if estimate.get("own_target") else self._status).get("target")
        target = target if np.shape(target) == rho.shape else None  # type: ignore[arg-type]
        self.texts["matrix-note"] = (
            f"{readings.shot_name(estimate)}{', running' * (not estimate.get('final'))}"
        )
        top = float(np.abs(rho if target is None else [rho, target]).max())
        self._matrix("estimate", "physical estimate", rho, part, labels, top)
        if target is None:
            self._matrix("target", "physical estimate", rho, "real" if part == "imag" else "imag", labels)
        else:
            self._matrix("target", "target", target, part, labels, top)

        populations, places = rho.diagonal().real, np.arange(dim)
        goal = np.diagonal(target).real if target is not None else np.empty(0)
        at = places[: len(goal)]
        self.data("populations", x=places, y=populations, label=labels)
        self.data("populations_target", left=at - 0.45, right=at + 0.45, y=goal)
        self.texts["populations-target"] = "target" if len(goal) else ""
        # The error bars belong to the linear estimate, and are drawn about it only if it has the same data.
        linear = shot.linear.latest or {}
        centres = errors = np.empty(0)
        if (
            linear.get("samples") == estimate.get("samples")
            and "stderr" in estimate
            and not estimate["misfit"]
        ):
            centres, errors = np.diagonal(linear["rho"]).real, np.diagonal(estimate["stderr"]).real
        known = np.flatnonzero(np.isfinite(errors))
        self.data(
            "populations_linear", x=known, low=(centres - errors)[known], high=(centres + errors)[known]
        )
        self.texts["populations-linear"] = "linear ± 1 s.e." if len(known) else ""
        self._name_ticks("populations", labels)
        self.range("populations_x", -0.6, dim - 0.4)
        height = min(1.05, round_up(1.08 * max([*populations, *goal])))
        self.range("populations_y", -0.06 * height, 1.03 * height)
