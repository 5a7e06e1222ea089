"""The dashboard's plots of the apparatus: the record with its fit, and the fitted settings against time."""

from __future__ import annotations

import math

import numpy as np

from streamqt.formatting import decimals_for, time_unit
from streamqt.views.live import readings
from streamqt.views.live.dashboard.sheet import Sheet, round_up
from streamqt.views.live.drift import SettingLane, lanes
from streamqt.views.live.history import Fields, number
from streamqt.views.live.run import RunState

# The share of a lane's height that its scale takes.
_FILL = 0.56


def _record_axis(sheet: Sheet, plan: Fields, times_s: np.ndarray) -> tuple[np.ndarray, str]:
    """Where each sample stands. Each part of a joined plan has its own times, so those go by sample."""
    ends = np.cumsum([part["samples"] for part in plan.get("parts", ())])
    sheet.data("record_edges", at=ends[:-1] - 0.5)
    if len(ends) > 1:
        return np.arange(len(times_s)) * math.ceil(ends[-1] / len(times_s)), f"samples of {len(ends)} parts"
    scale, unit = time_unit(float(np.abs(times_s).max()))
    return times_s * scale, f"time in {unit}"


def draw_record(sheet: Sheet, run: RunState) -> None:
    record = run.record
    used = np.isfinite(record["values"]) if record else np.zeros(0, bool)
    if record is None or not used.any():
        planless = run.status and not run.plan({})
        sheet.texts["record-empty"] = "Shown for a service with a plan" if planless else "No record yet"
        sheet.texts["record-axis"] = ""
        return
    x, axis = _record_axis(sheet, run.plan(record), record["times_s"])
    sigma, iq = number(record, "sigma"), np.iscomplexobj(record["values"])
    # Past the last sample the fit is a prediction, and from an unfinished estimate a poor one.
    reached = np.arange(len(x)) <= np.flatnonzero(used)[-1]
    values, fit = (
        np.where(kept, [record[name].real, record[name].imag][: 1 + iq], np.nan)
        for name, kept in (("values", used), ("fit", reached))
    )
    residuals = (values - fit)[:, used] / (sigma if sigma > 0 else 1.0)
    sheet.data("record", x=x, value=values[0], fit=fit[0])
    sheet.data("residuals", x=x[used], y=residuals[0])
    sheet.data("record_q", x=x if iq else (), value=values[1] if iq else (), fit=fit[1] if iq else ())
    sheet.data("residuals_q", x=x[used] if iq else (), y=residuals[1] if iq else ())
    for name in ("record", "residuals"):
        sheet.range(f"{name}_x", x[0], x[0] + 1.01 * (np.ptp(x) or 1.0))
    low, high = np.nanmin([values, fit]), np.nanmax([values, fit])
    step = round_up((high - low) / 8)
    sheet.range("record_y", step * math.floor(low / step - 0.1), step * math.ceil(high / step + 0.1))
    reach = round_up(max(np.abs(residuals).max(), 5.0 if sigma > 0 else 0.0))
    sheet.range("residuals_y", -1.15 * reach, 1.15 * reach)
    sheet.plots["residuals_ticks"] = {"ticks": [-reach, 0, reach]}
    sheet.texts |= {
        "record-empty": "",
        "record-axis": f"{readings.shot_name(record)} · {axis}",
        "record-fit": "fit of I" if iq else "fit of the physical estimate",
        "record-q": "fit of Q" if iq else "",
        "residual-name": "residual in units of σ, below" if sigma > 0 else "residual, below",
    }


def _scale(lane: SettingLane) -> dict[float, str]:
    """The labels of a lane's two ends, by height."""
    if not lane.high > lane.low:
        return {}
    places = decimals_for(lane.high - lane.low)
    plain = 1e-4 <= max(abs(lane.low), abs(lane.high)) < 1e11
    return {at: format(end, f".{places}f" if plain else ".2g") for at, end in ((0, lane.low), (1, lane.high))}


def draw_settings(sheet: Sheet, run: RunState, whole_run: bool) -> None:
    """All settings share one plot, in lanes of unit height from the top down."""
    found = lanes(run.drift.whole.entries if whole_run else run.drift.recent)
    sheet.texts["drift-empty"] = "" if found else "No shot is fitted yet"
    sheet.tables["drift-names"] = [[lane.name, lane.readings[-1].text] for lane in found]
    if not found:
        return
    first, last = (end(each.time for lane in found for each in lane.readings) for end in (min, max))
    marks: dict[str, list[tuple[float | str, ...]]] = {"fitted": [], "pinned": [], "failed": []}
    labels: dict[float, str] = {}
    for index, lane in enumerate(found):
        floor = -index - (1 + _FILL) / 2
        labels |= {floor + _FILL * height: text for height, text in _scale(lane).items()}
        for each in lane.readings:
            heights = [floor + _FILL * lane.height(each.value + k * each.stderr) for k in (-1, 1)]
            place = each.time - first, floor + _FILL * lane.height(each.value)
            marks[each.state].append((*place, *heights, f"shot {each.shot}: {each.text}"))
    for state, rows in marks.items():
        names = ("x", "y", "low", "high", "label")
        sheet.data(f"drift_{state}", **{name: [row[at] for row in rows] for at, name in enumerate(names)})
    sheet.texts["drift-pinned"] = "pinned" if marks["pinned"] else ""
    sheet.texts["drift-failed"] = "untrusted" if marks["failed"] else ""
    span = last - first or 1.0
    sheet.range("drift_x", -0.03 * span, 1.03 * span)
    sheet.range("drift_y", -len(found), 0)
    sheet.data("drift_edges", at=range(-1, -len(found), -1))
    sheet.ticks("drift", labels)
    sheet.texts["drift-axis"] = f"{readings.clock_text(first)} to {readings.clock_text(last)}"
