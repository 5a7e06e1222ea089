"""From a finished fit to a Calibration: its parameters, its warnings, and the model that keeps both."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from streamqt.calibration.candidates import IMPURITY
from streamqt.calibration.fit import Fit, Solution
from streamqt.calibration.likelihood import GAIN, OFFSET, SIGNAL, KnownState, Observed
from streamqt.calibration.results import Calibration, Parameter, RecordFit, with_spares
from streamqt.calibration.search import FAR
from streamqt.calibration.verdicts import unseen_share
from streamqt.models.evaluator import Evaluator
from streamqt.models.model import Model

# In standard errors: a change of the offset that is made, and a pull against a limit that is reported.
_SIGNIFICANT = 4.0
# With fewer records than this, what repeats cannot be told from what does not.
_FEW = 4
_MOST_WARNINGS = 12


def offset_line(start: float, value: float, stderr: float) -> tuple[float, Parameter]:
    """(the detector's offset, corrected only if that is significant; the line for the report)."""
    significant = abs(value - start) > _SIGNIFICANT * stderr
    line = Parameter(value, stderr, start, "" if significant else "agrees with the start, which is kept")
    return value if significant else start, line


def rooted(square: Parameter) -> Parameter:
    """The rms, from its square."""
    value = max(square.value, 0.0)
    error = math.sqrt(value + square.stderr) - math.sqrt(value)
    return Parameter(math.sqrt(value), error, math.sqrt(square.start), square.note)


def _drift_warning(model: Model, name: str, entry: Parameter) -> str | None:
    if name == OFFSET:
        return f"the offset varies by {entry.scatter:.2g} between records: set detector.baseline_order = 0"
    if name == GAIN:
        share = entry.scatter / abs(entry.value)
        return f"the gain varies by {share:.2%} between records: set detector.gain_spread = {share:.2g}"
    if name in model.terms or entry.scatter < 3 * model.drifts.get(name, 0.0):
        return None
    return (
        f"{name} varies by {entry.scatter:.2g} rms between records, more than its drift allowed: that is "
        "now its drift, so track it (--track, --refit)"
    )


def calibration_of(
    evaluator: Evaluator,
    fit: Fit[Observed],
    here: Solution,
    free: Collection[str],
    fits: Sequence[RecordFit],
    warnings: list[str],
) -> Calibration:
    model, records = evaluator.model, fit.records
    if len(warnings) > _MOST_WARNINGS:
        warnings = [*warnings[:_MOST_WARNINGS], f"and {len(warnings) - _MOST_WARNINGS} more of that kind"]
    here = fit.summed(here.values, here.points)
    local = fit.linearise(here, sandwich=True)
    step = fit.step(here, local, noise=1.0)
    covariance, pressed = fit.covariance(step), fit.pressed(here, local, step)
    detector = evaluator.layout({}).detector
    start = {name: unknown.start for name, unknown in fit.unknowns.items()} | {GAIN: detector.gain}
    table, values, drifts = {}, {}, {}
    for (name, unknown), error in zip(
        fit.unknowns.items(), np.sqrt(covariance.diagonal()).tolist(), strict=True
    ):
        entry = Parameter(
            here.values[name], error, start[name], "" if name in free else "learnt", unknown.scatter
        )
        root = name.replace(".variance", ".spread")
        if name in free and name != IMPURITY and error > 0.3 * unknown.prior:
            entry = replace(entry, note="hardly measured")
            warnings.append(
                f"these records hardly measure {root}, or cannot tell it from the others: add other states"
            )
        elif name in pressed and name in model.settings:
            entry = replace(entry, note="at a limit of the model")
            if pressed[name] > _SIGNIFICANT:
                warnings.append(
                    f"{name} is held at {entry.value:.6g} by a limit of the model, and the records would "
                    f"take it {pressed[name]:.0f} errors further: check it, since the others make up for it"
                )
        elif (drift := model.presumed.get(name, model.drifts.get(name))) and abs(
            entry.value - entry.start
        ) > FAR * math.hypot(drift, error):
            entry = replace(entry, note=f"{abs(entry.value - entry.start) / drift:.0f} drifts from its start")
        if entry.scatter:
            warnings += filter(None, [_drift_warning(model, name, entry)])
            if name in evaluator.own:
                # A size that was measured on few records may well be too small.
                drifts[name] = max(
                    entry.scatter * math.sqrt(1 + 2 / len(records)), model.drifts.get(name, 0.0)
                )
        if root != name and entry.value < 2 * error and not entry.start:
            entry = replace(entry, value=0.0, note=entry.note or "no spread is seen")
        values[name] = entry.value
        if root != name:
            entry = rooted(entry)
        elif name == OFFSET:
            values[name], entry = offset_line(entry.start, entry.value, error)
        table[root] = entry

    shares = [
        sum(values.get(name, 0.0) for name in record.impurities)
        for record in records
        if isinstance(record, KnownState)
    ]
    impure = float(np.mean(shares or [0.0]))
    if impure and IMPURITY not in free:
        warnings.append(
            f"{impure:.2%} of the atoms were not in the stated states. That is allowed for, but any that "
            "were spread evenly look like a lower gain: give preparation_error, so that the errors cover them"
        )
    if len(records) < _FEW and any(
        model.terms[name].kind == "varies" for name in table.keys() & model.terms.keys()
    ):
        warnings.append(
            f"fields vary within a shot, and {len(records)} records cannot tell what of that repeats: "
            "take 8 or more"
        )
    kept = [k for k, n in enumerate(fit.names) if not n.startswith(IMPURITY) and covariance[k, k] > 0]
    names, covariance = [fit.names[k] for k in kept], covariance[np.ix_(kept, kept)]
    terms = sum(name in model.terms and name not in free for name in names)
    if share := unseen_share(records, here.points, fits, fit.spent(local, step), terms and len(names)):
        table[SIGNAL] = Parameter(
            0.0, share, 0.0, note="the share that the model still misses, which pools carry"
        )
        names, covariance = [*names, SIGNAL], block_diag(covariance, share**2)
    calibrated = model.calibrated(
        {name: value for name, value in values.items() if not name.startswith(IMPURITY)},
        names=names,
        covariance=covariance,
        drift=drifts,
        preparation_error=impure,
        warnings=warnings,
    )
    spares = with_spares(model, table) if GAIN in free else table
    return Calibration(calibrated, spares, tuple(fits), tuple(warnings))
