"""What callers hand to a fit: records, each perhaps with a time base of its own, and the options."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamqt.calibration.likelihood import MIN_SAMPLES, ORIGIN, KnownState, Memory, Observed, UnknownState
from streamqt.checks import noise_level, real_number, samples, whole_number
from streamqt.errors import InputError
from streamqt.models.evaluator import Evaluator
from streamqt.models.model import Model
from streamqt.plan import Readout
from streamqt.sampling import Grid, Record
from streamqt.states import density_matrix

MAX_RECORDS = 2000
MAX_SAMPLES = 200_000
# In widths of the time origin: how much of a run before model time 0 is kept.
_EARLIEST = 40


@dataclass(frozen=True, eq=False)
class Run:
    """One record in volts, NaN where a sample is missing.

    Sample k is taken at model time `time_origin_s + start_time_s + k / sample_rate_hz`, where the time origin
    is the model's. Without `sample_rate_hz` the model's is taken. `name` appears in reports.
    `noise_scale` is the noise of these samples over the `sigma` of the fit: below 1 if they are averages.
    """

    values: Any = field(repr=False)
    sample_rate_hz: float | None = None
    start_time_s: float = 0.0
    name: str = ""
    noise_scale: float = 1.0


def as_run(record: Any, name: str, sample_rate_hz: float, iq: bool = False) -> Run:
    """Check an array, a Run or a daq_adapters Trace, and return a Run with every field filled in."""
    if hasattr(record, "sample_interval_s"):
        rate = 1 / record.sample_interval_s if record.sample_interval_s else None
        record = Run(record.values, rate, record.start_time_s or 0.0)
    elif not isinstance(record, Run):
        record = Run(record)
    name = record.name or name
    if np.ndim(record.values) != 1:
        raise InputError(f"{name} must be one row of samples, got shape {np.shape(record.values)}")
    values = samples(record.values, name, iq)
    if iq and not np.iscomplexobj(record.values):
        raise InputError(f"{name} is real, but the model's samples are complex (iq=True)")
    if (huge := np.abs(values) > 1e30).any():
        raise InputError(
            f"{name}: sample {huge.argmax()} is {values[huge.argmax()]:g}; use NaN to leave it out"
        )
    if record.sample_rate_hz is not None:
        sample_rate_hz = real_number(record.sample_rate_hz, "sample_rate_hz", positive=True)
    scale = real_number(record.noise_scale, "noise_scale", positive=True)
    return Run(values, sample_rate_hz, real_number(record.start_time_s, "start_time_s"), name, scale)


def on_grid(run: Run, layout: Readout, start: int = 0) -> np.ndarray:
    """(N,) a checked run on a plan's samples, NaN where it has none. `start` delays it by whole samples."""
    grid, start = Grid(len(layout), layout.sample_rate_hz), whole_number(start, "start")
    if run.sample_rate_hz == grid.sample_rate_hz and not run.start_time_s:
        if len(layout.parts) > 1 and start + len(run.values) > len(layout):
            raise InputError(
                f"{run.name} has {len(run.values)} samples, but the joined parts have {len(layout)}"
            )
        return Record(run.values, min(start, grid.samples)).on(grid.samples)
    start_s, interval_s = run.start_time_s + start / grid.sample_rate_hz, 1 / (run.sample_rate_hz or 1.0)
    picked = None if interval_s * grid.sample_rate_hz < 0.99 else grid.pick(run.values, start_s, interval_s)
    if picked is None:
        raise InputError(
            f"the samples of {run.name}, at {run.sample_rate_hz:.9g} Hz from {run.start_time_s:g} s, are not "
            "on the experiment's grid: give the model their sample_rate_hz and time_origin_s"
        )
    return picked.on(grid.samples)


def shortage(layout: Readout, volts: np.ndarray, settings: int) -> str | None:
    """Why no fit of this many settings can be made to these samples."""
    used = volts[layout.usable(volts)]
    if len(used) < (least := MIN_SAMPLES + settings):
        return (
            f"has {len(used)} usable samples, and a fit needs at least {least}: check its timing and the clip"
        )
    return f"holds no signal: every sample is {used[0]:g}" if (used == used[0]).all() else None


def checked_sigma(sigma: float | None) -> float | None:
    return None if sigma is None else noise_level(sigma)


def checked_impurity(preparation_error: float) -> float:
    if not 0 <= (share := real_number(preparation_error, "preparation_error")) <= 0.5:
        raise InputError(f"preparation_error is a share of the atoms (1 % is 0.01) up to 0.5, got {share:g}")
    return share


def chosen(model: Model, free: Iterable[str] | None, default: Iterable[str]) -> list[str]:
    """The settings to fit, in the model's order."""
    if free is None:
        return list(default)
    names = [free] if isinstance(free, str) else list(free)
    if not names or any(name not in model.settings for name in names):
        raise InputError(f"free must name one or more of {', '.join(model.settings)}, got {names!r:.200}")
    return [name for name in model.settings if name in names]


def check_model(model: Model, purpose: str) -> None:
    if not isinstance(model, Model):
        raise InputError(
            f"{purpose} needs a LightShift or RfMicrowave experiment, or another Model, "
            f"got {type(model).__name__}"
        )


def check_protocol(experiment: object, protocol: type) -> None:
    if not isinstance(experiment, protocol):
        raise InputError(
            f"this calibration needs a {protocol.__name__} experiment, got {type(experiment).__name__}"
        )


def _own_grid(evaluator: Evaluator, run: Run) -> tuple[dict[str, float], Run]:
    """The changes by which a model with a `duration_s` is sampled as the run was, cut to that duration."""
    layout, rate = evaluator.layout({}), run.sample_rate_hz or 1.0
    if not hasattr(evaluator.model, "duration_s") or (rate == layout.sample_rate_hz and not run.start_time_s):
        return {}, run
    ends = (
        -layout.time_origin_s - _EARLIEST * evaluator.model.widths[ORIGIN],
        len(layout) / layout.sample_rate_hz,
    )
    first, stop = (max(math.ceil((end - run.start_time_s) * rate - 1e-6), 0) for end in ends)
    values = run.values[first:stop]
    if not 1 <= len(values) <= MAX_SAMPLES:
        raise InputError(
            f"{run.name} has {len(values):,} samples to fit, and the limit is {MAX_SAMPLES:,}: "
            + ("average it down to a lower sample rate" if len(values) else "check its time base")
        )
    origin_s = layout.time_origin_s + run.start_time_s + first / rate
    changes = {"sample_rate_hz": rate, ORIGIN: origin_s, "duration_s": len(values) / rate}
    return changes, Run(values, rate, 0.0, run.name, run.noise_scale)


def observed_records(
    evaluator: Evaluator, known: Any, unknown: Any, sigma: float | None, settings: int
) -> list[Observed]:
    """Check (state, record) pairs and records of unknown states, for a fit of this many settings."""
    pairs: list[Any] = list(known) if isinstance(known, Iterable) else [None]
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise InputError("known must hold pairs (state, record)")
    if not isinstance(unknown, Iterable):
        raise InputError(f"unknown must be a list of records, got {type(unknown).__name__}")
    entries: list[Any] = [
        (f"record {k}", density_matrix(s, evaluator.dim), r) for k, (s, r) in enumerate(pairs, 1)
    ]
    entries += [(f"unknown record {k}", None, record) for k, record in enumerate(unknown, 1)]
    if not 1 <= len(entries) <= MAX_RECORDS:
        raise InputError(
            f"a calibration takes 1 to {MAX_RECORDS:,} records, as known pairs (state, record) or as unknown "
            f"ones, and {len(entries):,} were given; 1 to 16 pairs are usual"
        )
    layout, records = evaluator.layout({}), list[Observed]()
    evaluators: dict[tuple[float, ...], Evaluator] = {(): evaluator}
    memory = Memory(2)
    for name, rho, values in entries:
        changes, run = _own_grid(evaluator, as_run(values, name, layout.sample_rate_hz, layout.iq))
        if (own := evaluators.get(key := tuple(changes.values()))) is None:
            own = evaluators[key] = evaluator.model.changed(**changes).evaluator()
        volts = on_grid(run, own.layout({}))
        if problem := shortage(own.layout({}), volts, settings):
            raise InputError(f"{run.name} {problem}")
        shift = {ORIGIN: own.own[ORIGIN] - evaluator.own[ORIGIN]} if changes else {}
        details = own, volts, sigma and sigma * run.noise_scale, run.name, shift
        records.append(UnknownState(memory, *details) if rho is None else KnownState(rho, *details))
    return records
