"""The dashboard's plots as data: for each named Bokeh model, the attributes that the page sets on it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from streamqt.formatting import time_unit
from streamqt.labels import basis_labels, manifolds
from streamqt.views.live import readings
from streamqt.views.live.dashboard.retrace import Retraced
from streamqt.views.live.history import Fields, Point, Shot, number
from streamqt.views.live.run import RunState

PARTS: dict[str, Any] = {"abs": np.abs, "real": np.real, "imag": np.imag}
_MOST_TICKS = 16


def _entry(value: Any) -> str | float | None:
    """A number cut to six significant digits or to its whole part, and null for what JSON cannot hold."""
    if isinstance(value, str):
        return value
    if not math.isfinite(value):
        return None
    return float(f"{value:.6g}" if abs(value) < 1e5 else value)


def _round_up(value: float) -> float:
    """The next round number, so that an axis does not twitch with every shot."""
    if not 0 < value < math.inf:
        return 1.0
    decade = 10.0 ** math.floor(math.log10(value))
    return next(step * decade for step in (1, 1.5, 2, 3, 4, 5, 7, 10, 15) if step * decade >= value)


class Panels:
    """`plots` (model name → attributes) and `texts` (element id → text) for one shot of a run."""

    def __init__(
        self,
        run: RunState,
        shot: Shot | None,
        retraced: Retraced | None,
        part: str,
        whole_run: bool,
        close: bool,
    ) -> None:
        self.plots: dict[str, dict[str, Any]] = {}
        self.texts: dict[str, str] = {}
        self._run, self._status = run, run.status
        self._name = "Fidelity" if run.targeted or not run.status else "Purity"
        for panel in ("shot", "information", "matrix", "populations"):
            self.texts[f"{panel}-empty"] = "" if shot else "No estimate yet"
        self.texts |= {"shot-title": f"{self._name} within the shot", "run-title": f"{self._name} by shot"}
        if shot:
            self._within_shot(shot, retraced, close)
            self._state(shot, part)
        else:
            self.texts |= {"shot-axis": "", "shot-note": "", "information-axis": ""}
        self._by_shot(whole_run)
        self._record(run.record)

    def _data(self, name: str, **columns: Iterable[Any]) -> None:
        self.plots[name] = {"data": {key: list(map(_entry, values)) for key, values in columns.items()}}

    def _range(self, name: str, start: float, end: float) -> None:
        self.plots[name] = {"start": float(start), "end": float(end)}

    def _fidelity(self, name: str, xs: Sequence[float], points: Sequence[Point]) -> None:
        """The positive estimate's marks and the threshold, with the key to them."""
        scores = [point.score(self._run.targeted) for point in points]
        good = [math.nan if point.flagged else score for point, score in zip(points, scores, strict=True)]
        bad = [(x, score) for x, score, point in zip(xs, scores, points, strict=True) if point.flagged]
        threshold = number(self._status, "threshold") if self._run.targeted else math.nan
        self._data(f"{name}_positive", x=xs, y=good)
        self._data(f"{name}_flagged", x=[x for x, _ in bad], y=[y for _, y in bad])
        self._data(f"{name}_threshold", y=[threshold] * math.isfinite(threshold))
        self.texts[f"{name}-positive"] = "positive"
        self.texts[f"{name}-threshold"] = f"threshold {threshold:g}" if math.isfinite(threshold) else ""
        self.texts[f"{name}-flagged"] = "untrusted" if bad else ""

    def _linear(self, name: str, points: Sequence[Point], scale: float = 1.0) -> list[Point]:
        kept = [point for point in points if math.isfinite(point.linear) and not point.flagged]
        self._data(
            f"{name}_linear",
            x=[point.x * scale for point in kept],
            y=[point.linear for point in kept],
            low=[point.low for point in kept],
            high=[point.high for point in kept],
        )
        self.texts[f"{name}-linear"] = f"linear, {readings.percent(self._status)}" if kept else ""
        return kept

    def _fit_range(self, name: str, positive: Sequence[Point], linear: Sequence[Point]) -> None:
        """Put a fidelity plot's y axis on round numbers about these points and the threshold."""
        values = [point.score(self._run.targeted) for point in positive]
        values += self.plots[f"{name}_threshold"]["data"]["y"]
        values += [min(max(end, -0.2), 1.2) for point in linear for end in (point.low, point.high)]
        values = [value for value in values if math.isfinite(value)] or [0.0, 1.0]
        step = _round_up(max(max(values) - min(values), 1e-3) / 6)
        low, high = math.floor(min(values) / step - 0.3), math.ceil(max(values) / step + 0.3)
        self._range(f"{name}_y", step * low, step * high)

    def _within_shot(self, shot: Shot, retraced: Retraced | None, close: bool) -> None:
        positive, linear = shot.physical.points, shot.linear.points or shot.physical.points
        self.texts["shot-note"] = retraced.note if retraced else ""
        if retraced and retraced.points:
            positive = linear = retraced.points
        length = max(1.0, number(self._run.plan, "samples"), *(point.x for point in (*positive, *linear)))
        scale, unit = 1.0, "samples"
        if (rate := number(self._run.plan, "sample_rate_hz")) > 0:
            per_second, symbol = time_unit(length / rate)
            scale, unit = per_second / rate, f"time in {symbol}"
        for panel in ("shot", "information"):
            self._range(f"{panel}_x", 0, 1.02 * length * scale)
            self.texts[f"{panel}-axis"] = unit
        self._fidelity("shot", [point.x * scale for point in positive], positive)
        measured = self._linear("shot", [point for point in linear if point.high - point.low < 1], scale)
        self.plots["shot_last"] = {
            "data": {key: column[-1:] for key, column in self.plots["shot_linear"]["data"].items()}
        }
        since = 0.5 * max(point.x for point in (*positive, *linear)) if close else 0.0
        late = [point for point in positive if point.x >= since]
        if late and (close or min(point.score(self._run.targeted) for point in late) > 0.8):
            self._fit_range("shot", late, measured[-1:] if close else measured)
        else:
            self._range("shot_y", -0.04, 1.2 if self._run.targeted else 1.06)

        errors = [point.error if point.error > 0 else math.nan for point in linear]
        self._data(
            "information", x=[p.x * scale for p in linear], rank=[p.rank for p in linear], error=errors
        )
        floor = 10.0 ** math.floor(math.log10(min((e for e in errors if e > 0), default=0.01)))
        self._range("information_y", 0.8 * floor, 1300 * floor)
        full = len(shot.estimate["rho"]) ** 2 - 1
        self._range("rank_y", -0.03 * full, 1.04 * full)
        self.plots["rank_ticks"] = {"ticks": [0, full]}

    def _by_shot(self, whole_run: bool) -> None:
        history = self._run.history
        points = linear = sorted(history.recent)
        if whole_run:
            points, linear = [], []
            for group in history.groups:
                x = (group.first + group.last) / 2
                for score, flagged in ((group.lowest, False), (group.lowest_flagged, True)):
                    if score < math.inf:
                        points.append(Point(x, fidelity=score, purity=score, flagged=flagged))
                if group.linear_count:
                    mean = group.linear_sum / group.linear_count
                    linear.append(Point(x, linear=mean, low=group.linear_low, high=group.linear_high))
        self.texts["run-empty"] = "" if points else "No finished shot yet"
        self.texts["run-axis"] = "as finished" if points else ""
        if not points:
            return
        self._fidelity("run", [point.x for point in points], points)
        measured = self._linear("run", linear)
        if whole_run:
            size = history.group_size
            self.texts["run-positive"] = f"lowest of {size:,}" if size > 1 else "positive"
            self.texts["run-linear"] = ("linear range" if size > 1 else "linear") if measured else ""
        first, last = min(point.x for point in points), max(point.x for point in points)
        span = max(last - first, 10)
        self._range("run_x", first - 0.03 * span, first + 1.03 * span)
        self._fit_range("run", points, measured)

    def _name_ticks(self, name: str, labels: list[str]) -> None:
        self._data(f"{name}_labels", label=labels)
        self.plots[f"{name}_ticks"] = {"ticks": list(range(0, len(labels), -(-len(labels) // _MOST_TICKS)))}
        upright = len(labels) * max(map(len, labels)) > 24
        self.plots[f"{name}_axis"] = {"major_label_orientation": math.pi / 2 if upright else "horizontal"}

    def _matrix(self, name: str, values: np.ndarray, labels: list[str], low: float, high: float) -> None:
        rows, columns = np.indices(values.shape).reshape(2, -1).tolist()
        elements = [f"{labels[j]}, {labels[k]}" for j, k in zip(rows, columns, strict=True)]
        self._data(name, j=rows, k=columns, value=values.ravel().tolist(), element=elements)
        self._data(f"{name}_edges", at=[block.rows.start - 0.5 for block in manifolds(labels)[1:]])
        self._name_ticks(name, labels)
        self._range(f"{name}_x", -0.5, len(values) - 0.5)
        self._range(f"{name}_y", len(values) - 0.5, -0.5)
        self.plots[f"{name}_colours"] = {"low": -high, "high": high}
        self.plots[f"{name}_bar"] = {"display_low": low, "display_high": high}

    def _state(self, shot: Shot, part: str) -> None:
        estimate = shot.physical.latest
        if estimate is None:
            self.texts["matrix-empty"] = self.texts["populations-empty"] = "No positive estimate yet"
            return
        rho, target = np.asarray(estimate["rho"]), self._status.get("target")
        dim = len(rho)
        target = target if np.shape(target) == rho.shape else None  # type: ignore[arg-type]
        names = self._run.plan.get("labels")
        labels = basis_labels(names if names and len(names) == dim else None, dim)
        top = _round_up(float(np.abs(rho if target is None else [rho, target]).max()))
        if target is not None:
            panes = [("positive estimate", part, rho), ("target", part, target)]
        elif part == "abs":
            panes = [("positive estimate, |ρ|", "abs", rho), ("imaginary part", "imag", rho)]
        else:
            panes = [("positive estimate, real part", "real", rho), ("imaginary part", "imag", rho)]
        for name, (title, shown, matrix) in zip(("estimate", "target"), panes, strict=True):
            self.texts[f"{name}-title"] = title
            self._matrix(name, PARTS[shown](matrix), labels, 0.0 if shown == "abs" else -top, top)

        populations, places = rho.diagonal().real, np.arange(dim)
        goal = np.diagonal(target).real if target is not None else np.empty(0)
        at = places[: len(goal)]
        self._data("populations", x=places, y=populations, label=labels)
        self._data("populations_target", left=at - 0.45, right=at + 0.45, y=goal)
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
        self._data(
            "populations_linear", x=known, low=(centres - errors)[known], high=(centres + errors)[known]
        )
        self.texts["populations-linear"] = "linear ± 1 s.e." if len(known) else ""
        self._name_ticks("populations", labels)
        self._range("populations_x", -0.6, dim - 0.4)
        height = min(1.05, _round_up(1.08 * max([*populations, *goal])))
        self._range("populations_y", -0.06 * height, 1.03 * height)

    def _record(self, record: Fields | None) -> None:
        used = np.isfinite(record["values"]) if record else np.zeros(0, bool)
        if record is None or not used.any():
            planless = self._status and not self._run.plan
            self.texts["record-empty"] = "Shown for a service with a plan" if planless else "No record yet"
            self.texts["record-axis"] = ""
            return
        scale, unit = time_unit(float(np.abs(record["times_s"]).max()))
        times, values, fit = record["times_s"] * scale, record["values"], record["fit"]
        sigma = number(record, "sigma")
        residuals = (values - fit) / (sigma if sigma > 0 else 1.0)
        # Past the last sample the fit is a prediction, and from an unfinished estimate a poor one.
        fit = np.where(np.arange(len(fit)) <= np.flatnonzero(used)[-1], fit, np.nan)
        self._data("record", x=times, value=values, fit=fit)
        self._data("residuals", x=times[used], y=residuals[used])
        for name in ("record", "residuals"):
            self._range(f"{name}_x", times[0], times[0] + 1.01 * (np.ptp(times) or 1.0))
        low, high = np.nanmin([values, fit]), np.nanmax([values, fit])
        step = _round_up((high - low) / 8)
        self._range("record_y", step * math.floor(low / step - 0.1), step * math.ceil(high / step + 0.1))
        reach = _round_up(max(np.abs(residuals[used]).max(), 5.0 if sigma > 0 else 0.0))
        self._range("residuals_y", -1.15 * reach, 1.15 * reach)
        self.plots["residuals_ticks"] = {"ticks": [-reach, 0, reach]}
        self.texts |= {
            "record-empty": "",
            "record-axis": f"shot {record.get('shot')} · time in {unit}",
            "record-fit": "fit of the positive estimate",
            "residual-name": "residual in units of σ, below" if sigma > 0 else "residual, below",
        }
