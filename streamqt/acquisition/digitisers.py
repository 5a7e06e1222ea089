"""Digitisers as a source: their samples go out as they come, or else once a shot is whole."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from itertools import pairwise
from pathlib import Path

import numpy as np

from daq_adapters.devices import NiDaq, Source
from daq_adapters.trace import Trace
from streamqt.acquisition.feeder import Feeder
from streamqt.errors import InputError, naming
from streamqt.records.aligner import Aligner
from streamqt.records.metadata import Metadata
from streamqt.sampling import TOLERANCE, Grid, Record

# Short, since Ctrl-C is not noticed inside a driver's read.
_READ_TIMEOUT_S = 0.2


def own_source(name: str, sample_rate_hz: float, samples: int) -> Source:
    """The Source that MODULE:NAME makes."""
    module, _, attribute = name.partition(":")
    if not attribute.isidentifier() or not all(part.isidentifier() for part in module.split(".")):
        raise InputError(f"--source must be MODULE:NAME, such as my_card:MyCard, got {name!r}")
    sys.path.append(os.getcwd())
    try:
        make = getattr(import_module(module.removesuffix(".py")), attribute)
    except (ImportError, AttributeError) as error:
        raise InputError(f"--source {name}: {error}") from None
    source = make(sample_rate_hz=sample_rate_hz, samples=samples)
    if not isinstance(source, Source):
        raise InputError(f"--source {name} gave a {type(source).__name__}, not a daq_adapters.devices.Source")
    return source


def _as_it_comes(trace: Trace, grid: Grid) -> Record | None:
    """Part of a shot, if the card's clock is the plan's: it can then go out while the shot runs."""
    first = (trace.start_time_s or 0.0) * grid.sample_rate_hz
    drift = ((trace.sample_interval_s or math.inf) * grid.sample_rate_hz - 1) * grid.samples
    if abs(first - round(first)) > TOLERANCE or abs(drift) > TOLERANCE:
        return None
    start = round(first)
    values = trace.values[max(0, -start) : max(0, grid.samples - start)]
    return Record(values, max(0, start))


def _whole(pieces: list[Trace], aligner: Aligner) -> Record:
    """A finished shot on the plan's grid."""
    trace = replace(pieces[0], values=np.concatenate([piece.values for piece in pieces]))
    interval_s = trace.sample_interval_s or 1 / aligner.grid.sample_rate_hz
    for before, after in pairwise(pieces):
        step_s = (after.start_time_s or 0.0) - (before.start_time_s or 0.0)
        if abs(step_s / interval_s - len(before.values)) > 0.01:
            raise InputError("its chunks do not follow on from each other")
    return aligner.align([trace]).record


def acquire(feeder: Feeder, opened: Callable[[float, float], Source], *, clocked: bool) -> None:
    """Send shots until the feeder is done.

    opened: gives the source, for the plan's sample rate and the seconds to record after each trigger.
    clocked: whether its samples can be the plan's. An oscilloscope's fall differently against each trigger.
    """
    options, metadata = feeder.options, feeder.described(Metadata(), {}, Path())
    if isinstance(options.trigger, str):
        raise InputError("for a digitiser, --trigger is the time in seconds from its trigger to the controls")
    options = replace(options, resample=options.resample or not clocked)
    aligner = replace(feeder.aligner(metadata.plan), options=options)
    grid, delay_s = aligner.grid, float(options.trigger or 0)
    duration_s, feeder.chunk = delay_s + grid.samples / grid.sample_rate_hz, grid.samples
    with opened(grid.sample_rate_hz, duration_s) as source:
        if isinstance(source, NiDaq):
            blank = np.zeros(math.ceil(duration_s * source.sample_rate_hz))
            with naming("the card does not match the service's plan"):
                _whole([Trace(blank, 1 / source.sample_rate_hz, -delay_s)], aligner)
        feeder.log(f"Armed for {grid}; Ctrl-C stops")
        held: list[Trace] = []
        sent, ended = 0, -1
        while not feeder.done:
            feeder.check_service()
            if (chunk := source.read(_READ_TIMEOUT_S)) is None:
                continue
            trace = replace(chunk.trace, start_time_s=(chunk.trace.start_time_s or 0.0) - delay_s)
            shot, origin, loss = trace.segment, trace.channel, chunk.loss
            if shot <= ended:
                raise InputError(
                    f"the source gave shot {shot} after ending shot {ended}; `segment` must count up"
                )
            if not (record := clocked and not held and _as_it_comes(trace, grid)):
                held.append(trace)
            try:
                record = _whole(held, aligner) if chunk.last and held else record
            except InputError as error:
                loss = loss or f"{origin}: {error}"
            sent += feeder.send(shot, record, metadata, origin) if record else 0
            if chunk.last:
                feeder.end(shot, sent, origin, loss, grid.samples)
                held, sent, ended = [], 0, shot
