"""The dashboard's plots as data: for each named Bokeh model, the attributes that the page sets on it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import count
from typing import Any

import numpy as np

from streamqt.formatting import time_unit
from streamqt.labels import basis_labels, manifolds
from streamqt.views.live import readings
from streamqt.views.live.dashboard.sheet import Sheet, round_up
from streamqt.views.live.dashboard.traces import draw_record, draw_settings
from streamqt.views.live.history import Point, Shot, number
from streamqt.views.live.run import RunState

PARTS: dict[str, Any] = {"abs": np.abs, "real": np.real, "imag": np.imag}
_MOST_TICKS = 18
_SHOT_TICKS = 5


class Panels(Sheet):
    """Every plot, for one shot of a run."""

    def __init__(self, run: RunState, shot: Shot | None, part: str, whole_run: bool, close: bool) -> None:
        super().__init__()
        self._run, self._status = run, run.status
        self._name = "Fidelity" if run.targeted or not run.status else "Purity"
        for panel in ("shot", "information", "matrix", "populations"):
            self.texts[f"{panel}-empty"] = "" if shot else "No estimate yet"
        self.texts |= {"shot-title": f"{self._name} within the shot", "run-title": f"{self._name} by shot"}
        if shot:
            self._within_shot(shot, close)
            self._state(shot, part)
        else:
            self.texts |= {"shot-axis": "", "shot-note": "", "information-axis": ""}
        self._by_shot(whole_run)
        draw_record(self, run)
        draw_settings(self, run, whole_run)

    def _fidelity(self, name: str, xs: Sequence[float], points: Sequence[Point]) -> None:
        """The physical estimate's marks and the threshold, with the key to them."""
        good = [math.nan if point.flagged else point.physical for point in points]
        bad = [(x, point) for x, point in zip(xs, points, strict=True) if point.flagged]
        threshold = number(self._status, "threshold") if self._run.targeted else math.nan
        self.data(f"{name}_physical", x=xs, y=good, shot=[point.shot for point in points])
        self.data(
            f"{name}_flagged",
            x=[x for x, _ in bad],
            y=[p.physical for _, p in bad],
            shot=[p.shot for _, p in bad],
        )
        self.data(f"{name}_threshold", y=[threshold] * math.isfinite(threshold))
        self.texts[f"{name}-physical"] = "physical"
        self.texts[f"{name}-threshold"] = f"threshold {threshold:g}" if math.isfinite(threshold) else ""
        self.texts[f"{name}-flagged"] = "untrusted" if bad else ""

    def _linear(self, name: str, points: Sequence[Point], scale: float = 1.0) -> list[Point]:
        kept = [point for point in points if math.isfinite(point.linear) and not point.flagged]
        self.data(
            f"{name}_linear",
            x=[point.x * scale for point in kept],
            y=[point.linear for point in kept],
            low=[point.low for point in kept],
            high=[point.high for point in kept],
            shot=[point.shot for point in kept],
        )
        bars = f", {readings.percent(self._status)}" if self._run.targeted else " ± 1 s.e."
        self.texts[f"{name}-linear"] = "linear" + bars * (name == "run") if kept else ""
        return kept

    def _fit_range(self, name: str, physical: Sequence[Point], linear: Sequence[Point]) -> None:
        """Put a fidelity plot's y axis on round numbers about these points and the threshold."""
        values = [point.physical for point in physical]
        values += self.plots[f"{name}_threshold"]["data"]["y"]
        values += [
            min(max(end, -0.2), 1.2) for point in linear for end in (point.linear, point.low, point.high)
        ]
        values = [value for value in values if math.isfinite(value)] or [0.0, 1.0]
        step = round_up(max(max(values) - min(values), 1e-3) / 6)
        low, high = math.floor(min(values) / step - 0.3), math.ceil(max(values) / step + 0.3)
        self.range(f"{name}_y", step * low, step * high)

    def _within_shot(self, shot: Shot, close: bool) -> None:
        physical, linear, number_shown = self._run.course(shot)
        self.texts["shot-note"] = "" if number_shown is None else f"convergence of shot {number_shown}"
        if number_shown is not None and self._status.get("tracked"):
            self.texts["shot-note"] += "; only its end allows for the settings' errors"
        length = max(1.0, number(self._run.plan, "samples"), *(point.x for point in (*physical, *linear)))
        scale, unit = 1.0, "samples"
        if (rate := readings.sample_rate_hz(self._run.plan)) > 0:
            per_second, symbol = time_unit(length / rate)
            scale, unit = per_second / rate, f"time in {symbol}"
        for panel in ("shot", "information"):
            self.range(f"{panel}_x", 0, 1.02 * length * scale)
            self.texts[f"{panel}-axis"] = unit
        self._fidelity("shot", [point.x * scale for point in physical], physical)
        # Before it is fairly well known, the linear figure swings far off the scale.
        telling = [point for point in linear if point.spread < 0.25]
        measured = self._linear("shot", telling, scale)
        bounded = [point for point in linear if math.isfinite(point.least) and not point.flagged]
        self.data(
            "shot_bounds",
            x=[point.x * scale for point in bounded],
            low=[point.least for point in bounded],
            high=[point.most for point in bounded],
        )
        self.plots["shot_last"] = {"data": {k: v[-1:] for k, v in self.plots["shot_bounds"]["data"].items()}}
        self.texts["shot-bounds"] = f"{readings.percent(self._status)} bounds" if bounded else ""
        since = 0.5 * max(point.x for point in (*physical, *linear)) if close else 0.0
        late = [point for point in physical if point.x >= since]
        if late and (close or min(point.physical for point in late) > 0.8):
            ends = [Point(point.x, low=point.least, high=point.most) for point in bounded[-1:]]
            self._fit_range(
                "shot", late, [*ends, *(Point(p.x, linear=p.linear) for p in measured if p.x >= since)]
            )
        else:
            self.range("shot_y", -0.04, 1.2 if self._run.targeted else 1.06)

        errors = [point.error if point.error > 0 else math.nan for point in linear]
        self.data("information", x=[p.x * scale for p in linear], rank=[p.rank for p in linear], error=errors)
        floor = 10.0 ** math.floor(math.log10(min((e for e in errors if e > 0), default=0.01)))
        self.range("information_y", 0.8 * floor, 1300 * floor)
        full = len(shot.estimate["rho"]) ** 2 - 1
        self.range("rank_y", -0.03 * full, 1.04 * full)
        self.plots["rank_ticks"] = {"ticks": [0, full]}

    def _by_shot(self, whole_run: bool) -> None:
        history = self._run.history
        points = linear = sorted(history.recent)
        if whole_run:
            points, linear = [], []
            for group in history.groups:
                x = group.first
                for score, flagged in ((group.lowest, False), (group.lowest_flagged, True)):
                    if score < math.inf:
                        points.append(Point(x, score, flagged=flagged, shot=group.shot))
                if group.linear_count:
                    mean = group.linear_sum / group.linear_count
                    linear.append(
                        Point(x, linear=mean, low=group.linear_low, high=group.linear_high, shot=group.shot)
                    )
        self.texts["run-empty"] = "" if points else "No finished shot yet"
        if not points:
            return
        self._fidelity("run", [point.x for point in points], points)
        measured = self._linear("run", linear)
        if whole_run:
            size = history.group_size
            self.texts["run-physical"] = f"lowest of {size:,}" if size > 1 else "physical"
            self.texts["run-linear"] = ("linear range" if size > 1 else "linear") if measured else ""
        first, last = min(point.x for point in points), max(point.x for point in points)
        span = max(last - first, 10)
        self.range("run_x", first - 0.03 * span, first + 1.03 * span)
        # One wild shot would flatten all the others, so a cross that is off the scale sits at its edge.
        self._fit_range("run", [point for point in points if not point.flagged] or points, measured)
        low, high = self.plots["run_y"].values()
        crosses, margin = self.plots["run_flagged"]["data"], 0.03 * (high - low)
        crosses["at"] = [min(max(y, low + margin), high - margin) for y in crosses["y"]]
        self._name_shots(points, span)

    def _name_shots(self, points: Sequence[Point], span: float) -> None:
        """Shots stand in the order of finishing, under the producer's numbers, which may jump or restart."""
        step = next(k * 10**n for n in count() for k in (1, 2, 5) if k * 10**n >= span / _SHOT_TICKS)
        rounded = [point for point in points if point.shot % step == 0]
        # Long numbers need more room.
        gap = max(0.8 * step, span * len(f"{max(point.shot for point in points):.0f}") / 30)
        ticks: list[Point] = []
        for point in rounded if len(rounded) > 1 else points:
            if not ticks or point.x - ticks[-1].x >= gap:
                ticks.append(point)
        self.ticks("run", {point.x: readings.figure(point.shot, ".0f") for point in ticks})

    def _name_ticks(self, name: str, labels: list[str]) -> None:
        self.ticks(name, dict(list(enumerate(labels))[:: -(-len(labels) // _MOST_TICKS)]))
        upright = len(labels) * max(map(len, labels)) > 24
        self.plots[f"{name}_axis"] = {"major_label_orientation": math.pi / 2 if upright else "horizontal"}

    def _matrix(self, name: str, values: np.ndarray, labels: list[str], low: float, high: float) -> None:
        rows, columns = np.indices(values.shape).reshape(2, -1).tolist()
        elements = [f"{labels[j]}, {labels[k]}" for j, k in zip(rows, columns, strict=True)]
        self.data(name, j=rows, k=columns, value=values.ravel().tolist(), element=elements)
        self.data(f"{name}_edges", at=[block.rows.start - 0.5 for block in manifolds(labels)[1:]])
        self._name_ticks(name, labels)
        self.range(f"{name}_x", -0.5, len(values) - 0.5)
        self.range(f"{name}_y", len(values) - 0.5, -0.5)
        self.plots[f"{name}_colours"] = {"low": -high, "high": high}
        self.plots[f"{name}_bar"] = {"display_low": low, "display_high": high}

    def _state(self, shot: Shot, part: str) -> None:
        estimate = shot.physical.latest
        if estimate is None:
            self.texts["matrix-empty"] = self.texts["populations-empty"] = "No physical estimate yet"
            return
        rho, target = np.asarray(estimate["rho"]), self._status.get("target")
        dim = len(rho)
        target = target if np.shape(target) == rho.shape else None  # type: ignore[arg-type]
        names = self._run.plan.get("labels")
        labels = basis_labels(names if names and len(names) == dim else None, dim)
        top = round_up(float(np.abs(rho if target is None else [rho, target]).max()))
        if target is not None:
            panes = [("physical estimate", part, rho), ("target", part, target)]
        elif part == "abs":
            panes = [("physical estimate, |ρ|", "abs", rho), ("imaginary part", "imag", rho)]
        else:
            panes = [("physical estimate, real part", "real", rho), ("imaginary part", "imag", rho)]
        for name, (title, shown, matrix) in zip(("estimate", "target"), panes, strict=True):
            self.texts[f"{name}-title"] = title
            self._matrix(name, PARTS[shown](matrix), labels, 0.0 if shown == "abs" else -top, top)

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
