"""A single-shot routine for labscript's lyse.

Importing this does not import h5py, which labscript insists on importing first.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from daq_adapters import AdapterError, Trace, iq_trace
from daq_adapters.files.labscript import instrument_traces, read_settings, timed_trace, trace_time
from streamqt.acquisition.feeder import Feeder
from streamqt.checks import real_number
from streamqt.errors import InputError
from streamqt.integrations.results import columns
from streamqt.records.metadata import Metadata
from streamqt.records.options import RecordOptions
from streamqt.sampling import Grid
from streamqt.stream import Client, Producer
from streamqt.stream.wire.sockets import CONTROL, INPUT
from streamqt.tags import checked_tags

__all__ = ["analyse_shot"]

Channel = str | tuple[str, str]


def analyse_shot(
    run: Any,
    trace: Channel | list[Channel],
    *,
    start_s: float | str | list[float | str],
    input: str = INPUT,
    control: str = CONTROL,
    sigma: float | None = None,
    timeout_s: float = 30.0,
    key: str | Path | None = None,
    resample: bool = False,
    tags: Mapping[str, Any] | None = None,
    target: Any = None,
    plan: str | None = None,
    prepared: Any = None,
) -> dict[str, Any]:
    """Send a trace of a `lyse.Run` to the service, save the estimate under /results, and return it.

    The figures become columns of lyse's dataframe; `rho` and `rho_stderr` are arrays.

    trace: the name of an analogue input's trace, or DEVICE/CHANNEL of a TekScope or an AlazarTech board. For
        an `iq` plan it is a pair of names (I, Q). For a joined plan it is a list with an entry for each
        part, and `start_s` may be too.
    start_s: when the controls began, or the name of a global that holds that. For an analogue input it is the
        script's time, to which the measured lengths of earlier waits are added. For the two instruments it
        counts from their own trigger.
    resample: interpolate a trace whose samples miss the plan's.
    tags: besides the shot's globals. target, plan, prepared: as in `Producer.send`, or "tag:GLOBAL".
    """
    channels = trace if isinstance(trace, list) else [trace]
    starts = start_s if isinstance(start_s, list) else [start_s] * len(channels)
    own, settings = Metadata(checked_tags(tags or {}), target, plan, prepared), read_settings(run.h5_path)
    with Client(control, key=key) as client, Producer(input, key=key) as producer:
        options = RecordOptions(resample=resample)
        feeder = Feeder(producer, client, options, metadata=own, sigma=sigma, timeout_s=timeout_s)
        metadata = feeder.described(own, settings, Path(run.h5_path))
        aligner = feeder.aligner(metadata.plan)
        if not len(channels) == len(starts) == len(aligner.parts):
            raise InputError(
                f"the service's plan has {len(aligner.parts)} parts, each of which needs a trace and a "
                f"start_s; got {len(channels)} and {len(starts)}"
            )
        if aligner.iq == all(isinstance(channel, str) for channel in channels):
            raise InputError("trace must be a tuple of two names, (I, Q), for an iq plan, and only for one")
        if unknown := [start for start in starts if isinstance(start, str) and start not in settings]:
            raise InputError(f"{run.h5_path} has no global {unknown[0]!r}")
        times_s = [real_number(settings[t] if isinstance(t, str) else t, "start_s") for t in starts]
        shot = [_from_start(run, *each) for each in zip(channels, times_s, aligner.parts, strict=True)]
        try:
            record = aligner.align(shot).record
        except InputError as error:
            reason = str(error).replace("--trigger", "start_s").replace("--resample", "resample=True")
            reason = reason.partition(", --time-unit")[0]
            raise InputError(f"{trace!r} does not cover the plan's sample times: {reason}") from None
        estimate = feeder.send_whole(record, metadata, str(run.h5_path))
    # The service's shot number is always 0 here, and the globals are columns already.
    row = {name: value for name, value in columns(estimate).items() if name not in ("shot", "tags")}
    served = feeder.status.get("plans", {}).get(metadata.plan, feeder.status["plan"])
    with run.open("r+"):
        for name, value in (row | {"plan": served["fingerprint"]}).items():
            run.save_result(name, value)
        run.save_result_array("rho", estimate["rho"])
        run.save_result_array("rho_stderr", estimate["stderr"])
    return estimate


def _from_start(run: Any, channel: Channel, start_s: float, grid: Grid) -> Trace:
    """One part's trace, timed from the start of the controls."""
    if not isinstance(channel, str):
        if len(channel) != 2:
            raise InputError(f"trace must be a name or a pair (I, Q), got {channel!r}")
        return iq_trace(*(_from_start(run, name, start_s, grid) for name in channel))
    device, _, name = channel.partition("/")
    if device not in run.trace_names():
        raise InputError(f"{run.h5_path} has no trace {channel!r}; it has {run.trace_names()}")
    columns = None
    with suppress(KeyError, ValueError):  # lyse itself can read only an analogue input's layout.
        columns = None if name else run.get_trace(device)
    if columns is not None:
        try:
            found = timed_trace(channel, *columns)
        except AdapterError as error:
            raise InputError(f"{channel!r} is empty or unevenly sampled: {error}") from None
        start_s = trace_time(run.h5_path, start_s, grid.samples / grid.sample_rate_hz)
    else:
        # An AlazarTech board also saves its counts.
        known = {
            t.channel: t for t in instrument_traces(run.h5_path, device) if not t.channel.startswith("raw")
        }
        if name not in known and (name or len(known) != 1):
            raise InputError(
                f"{run.h5_path} has no trace {channel!r}; it has {[f'{device}/{n}' for n in known]}"
            )
        found = known[name or next(iter(known))]
    return replace(found, start_time_s=(found.start_time_s or 0.0) - start_s, channel=channel)
