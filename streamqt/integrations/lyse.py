"""A single-shot routine for labscript's lyse.

Nothing here imports h5py, which labscript insists on importing first: files are reached through `lyse.Run`.
"""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from streamqt.checks import real_number
from streamqt.errors import InputError
from streamqt.integrations.results import columns
from streamqt.stream import Client, Producer

__all__ = ["analyse_shot"]

_TOLERANCE = 0.002  # of a sample


def analyse_shot(
    run: Any,
    trace: str,
    *,
    start_s: float | str,
    input: str = "tcp://127.0.0.1:5601",
    control: str = "tcp://127.0.0.1:5603",
    sigma: float | None = None,
    timeout_s: float = 30.0,
    key: str | Path | None = None,
) -> dict[str, Any]:
    """Send a trace of a `lyse.Run` to the service, save the estimate under /results, and return it.

    `start_s` is when the controls began, in seconds from the start of the sequence, or the name of a global
    that holds it. The figures become columns of lyse's dataframe; `rho` and `rho_stderr` are arrays.
    """
    if trace not in run.trace_names():
        raise InputError(f"{run.h5_path} has no trace {trace!r}; it has {run.trace_names()}")
    if isinstance(start_s, str):
        known = run.get_globals()
        if start_s not in known:
            raise InputError(f"{run.h5_path} has no global {start_s!r}")
        start_s = known[start_s]
    times_s, volts = run.get_trace(trace)
    with Client(control, key=key) as client:
        plan = client.status()["plan"]
        if plan is None:
            raise InputError("the service has no plan, so a trace would mean nothing to it")
        start, values = _on_grid(times_s, volts, real_number(start_s, "start_s"), plan)
        with Producer(input, key=key) as producer:
            producer.send_shot(values, start=start, sigma=sigma)
            estimate = client.wait(0, producer.source, timeout_s)
    # The service's shot number is always 0 here: the file is what identifies the shot.
    row = {name: value for name, value in columns(estimate).items() if name != "shot"}
    with run.open("r+"):
        for name, value in (row | {"plan": plan["fingerprint"]}).items():
            run.save_result(name, value)
        run.save_result_array("rho", estimate["rho"])
        run.save_result_array("rho_stderr", estimate["stderr"])
    return estimate


def _on_grid(
    times_s: np.ndarray, volts: np.ndarray, start_s: float, plan: Mapping[str, Any]
) -> tuple[int, np.ndarray]:
    """The index of the first sample that falls within the plan, and the samples from there on."""
    rate_hz = plan["sample_rate_hz"]
    positions = (times_s - start_s) * rate_hz
    inside = (positions >= -0.5) & (positions < plan["samples"] - 0.5)
    if inside.sum() < 2:
        span = f"runs from {times_s[0]:.9g} to {times_s[-1]:.9g} s" if len(times_s) else "is empty"
        raise InputError(f"the trace {span}, and does not cover the controls at start_s = {start_s:.9g} s")
    positions = positions[inside]
    if np.ptp(positions - np.arange(len(positions))) > _TOLERANCE:
        actual_hz = rate_hz * (len(positions) - 1) / np.ptp(positions)
        raise InputError(
            f"the trace is sampled at {actual_hz:.9g} Hz, or unevenly, and the plan at {rate_hz:.9g} Hz; "
            "set the experiment's sample_rate_hz to the card's acquisition_rate"
        )
    start = round(positions[0])
    if abs(positions[0] - start) > _TOLERANCE:
        late_s = (positions[0] - start) / rate_hz
        raise InputError(
            f"the samples fall {late_s:+.4g} s from the plan's; add that to both start_s and the "
            "experiment's time_origin_s"
        )
    return start, volts[inside]
