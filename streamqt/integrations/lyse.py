"""A single-shot routine for labscript's lyse.

Importing this does not import h5py, which labscript insists on importing first.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from daq_adapters.files.labscript import trace_time
from streamqt.checks import real_number
from streamqt.errors import InputError
from streamqt.integrations.results import columns
from streamqt.sampling import TOLERANCE, Grid, Record
from streamqt.stream import Client, Producer

__all__ = ["analyse_shot"]

Channel = str | tuple[str, str]


def analyse_shot(
    run: Any,
    trace: Channel | list[Channel],
    *,
    start_s: float | str | list[float | str],
    input: str = "tcp://127.0.0.1:5601",
    control: str = "tcp://127.0.0.1:5603",
    sigma: float | None = None,
    timeout_s: float = 30.0,
    key: str | Path | None = None,
) -> dict[str, Any]:
    """Send a trace of a `lyse.Run` to the service, save the estimate under /results, and return it.

    `start_s` is the script's time at which the controls began, or the name of a global that holds it. The
    measured lengths of earlier waits are added. The figures become columns of lyse's dataframe;
    `rho` and `rho_stderr` are arrays.

    For an `iq` plan, `trace` is a pair of names (I, Q). For a joined plan it is a list with an entry for each
    part, and `start_s` may be too.
    """
    channels = trace if isinstance(trace, list) else [trace]
    starts = start_s if isinstance(start_s, list) else [start_s] * len(channels)
    with Client(control, key=key) as client:
        plan = client.status()["plan"]
        if plan is None:
            raise InputError("the service has no plan, so a trace would mean nothing to it")
        grids = [Grid(part["samples"], part["sample_rate_hz"]) for part in plan.get("parts") or [plan]]
        if not len(channels) == len(starts) == len(grids):
            raise InputError(
                f"the service's plan has {len(grids)} parts, each of which needs a trace and a start_s; "
                f"got {len(channels)} and {len(starts)}"
            )
        if bool(plan.get("iq")) == all(isinstance(channel, str) for channel in channels):
            raise InputError("trace must be a tuple of two names, (I, Q), for an iq plan, and only for one")
        parts = [_part(run, *each) for each in zip(channels, starts, grids, strict=True)]
        record = Record(np.concatenate(parts))
        with Producer(input, key=key) as producer:
            for start, values in record.runs():
                producer.send(values, shot=0, start=start, sigma=sigma)
            producer.end(0, int(np.isfinite(record.values).sum()))
            estimate = client.wait(0, producer.source, timeout_s)
    # The service's shot number is always 0 here: the file is what identifies the shot.
    row = {name: value for name, value in columns(estimate).items() if name != "shot"}
    with run.open("r+"):
        for name, value in (row | {"plan": plan["fingerprint"]}).items():
            run.save_result(name, value)
        run.save_result_array("rho", estimate["rho"])
        run.save_result_array("rho_stderr", estimate["stderr"])
    return estimate


def _part(run: Any, channel: Channel, start_s: float | str, grid: Grid) -> np.ndarray:
    """The volts on one part's grid, NaN where there are none."""
    if not isinstance(channel, str):
        if len(channel) != 2:
            raise InputError(f"trace must be a name or a pair (I, Q), got {channel!r}")
        return _part(run, channel[0], start_s, grid) + 1j * _part(run, channel[1], start_s, grid)
    if channel not in run.trace_names():
        raise InputError(f"{run.h5_path} has no trace {channel!r}; it has {run.trace_names()}")
    if isinstance(start_s, str):
        known = run.get_globals()
        if start_s not in known:
            raise InputError(f"{run.h5_path} has no global {start_s!r}")
        start_s = known[start_s]
    began_s = trace_time(run.h5_path, real_number(start_s, "start_s"), grid.samples / grid.sample_rate_hz)
    times_s, volts = run.get_trace(channel)
    return _on_grid(times_s, volts, began_s, grid).on(grid.samples)


def _on_grid(times_s: np.ndarray, volts: np.ndarray, start_s: float, grid: Grid) -> Record:
    """The samples that fall within the plan. A card that labscript drives can run at the plan's own rate."""
    positions = (times_s - start_s) * grid.sample_rate_hz
    inside = np.flatnonzero((positions >= -0.5) & (positions < grid.samples - 0.5))
    if len(inside) < 2:
        span = f"runs from {times_s[0]:.9g} to {times_s[-1]:.9g} s" if len(times_s) else "is empty"
        raise InputError(f"the trace {span}, and does not cover the controls at start_s = {start_s:.9g} s")
    first_s, interval_s = times_s[inside[0]] - start_s, np.ptp(times_s[inside]) / (len(inside) - 1)
    if np.ptp(positions[inside] - np.arange(len(inside))) > TOLERANCE:
        raise InputError(
            f"the trace is sampled at {1 / interval_s:.9g} Hz, or unevenly, and the plan at "
            f"{grid.sample_rate_hz:.9g} Hz; set the plan's sample_rate_hz to the card's acquisition_rate"
        )
    if (record := grid.pick(volts[inside], first_s, interval_s)) is None:
        mismatch = grid.mismatch(first_s, 1 / grid.sample_rate_hz)
        raise InputError(f"{mismatch}; add that to both start_s and the experiment's time_origin_s")
    return record
