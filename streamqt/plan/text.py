"""How a plan prints."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from streamqt.formatting import Rows, with_prefix
from streamqt.labels import basis_labels, printable

if TYPE_CHECKING:
    from streamqt.plan.plan import Plan


def _setting(value: Any) -> str:
    if isinstance(value, list | tuple | np.ndarray):
        flat = np.ravel(value)
        return f"[{', '.join(f'{x:g}' for x in flat)}]" if len(flat) <= 2 else f"[{len(flat)} values]"
    return f"{value:g}" if isinstance(value, float) else printable(value, 40)


def _extent(part: Plan) -> str:
    rate = part.sample_rate_hz
    count = f"{len(part):,}{' complex' * part.iq}"
    return f"{count} at {with_prefix(rate, 'S/s')}, {with_prefix(len(part) / rate, 's')}"


def _chain(part: Plan) -> str:
    return ", ".join(f"{key} = {_setting(value)}" for key, value in part.detector.to_dict().items())


def plan_rows(plan: Plan) -> Rows:
    joined = len(plan.parts) > 1
    rows = [("samples", f"{len(plan):,} in {len(plan.parts)} parts" if joined else _extent(plan))]
    if joined:
        for index, part in enumerate(plan.parts[:4]):
            rows.append((f"part {index}", "; ".join(filter(None, [_extent(part), _chain(part)]))))
    elif plan.time_origin_s:
        rows.append(("time origin", with_prefix(plan.time_origin_s, "s")))
    if plan.labels:
        names = [name.replace("⟩", ">") for name in basis_labels(plan.labels, plan.dim)]
        rows.append(("basis", " ".join(names if plan.dim <= 7 else [*names[:3], "...", *names[-2:]])))
    if plan.experiment:
        rows.append(("protocol", printable(plan.experiment.get("protocol", "not named"), 60)))
    if not joined and _chain(plan):
        rows.append(("detector", _chain(plan)))
    if count := sum(part.nuisance.shape[1] for part in plan.parts if part.nuisance is not None):
        rows.append(("nuisances", str(count)))
    if plan.observables:
        rows.append(("observables", printable(", ".join(plan.observables), 80)))
    return [*rows, ("fingerprint", plan.fingerprint)]
