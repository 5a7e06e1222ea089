"""`streamqt feed` for digitisers."""

from __future__ import annotations

import argparse
import math
import os
import sys
from dataclasses import replace
from importlib import import_module
from itertools import pairwise

import numpy as np

from daq_adapters.devices import NiDaq, RedPitaya, Source, open_scope
from daq_adapters.trace import Trace
from streamqt.cli.console import log
from streamqt.cli.feeder import Feeder
from streamqt.errors import InputError
from streamqt.records.aligner import Aligner
from streamqt.sampling import TOLERANCE, Grid, Record

# Short, since Ctrl-C is not noticed inside a driver's read.
_READ_TIMEOUT_S = 0.2


def _channel_number(name: str | None) -> int:
    digits = (name or "1").upper().removeprefix("CH").removeprefix("IN")
    if not digits.isdecimal():
        raise InputError(f"--channel must be a number such as 2 or CH2 for a digitiser, got {name!r}")
    return int(digits)


def _own_source(name: str, sample_rate_hz: float, samples: int) -> Source:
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


def _open(args: argparse.Namespace, grid: Grid, delay_s: float) -> Source:
    duration_s = delay_s + grid.samples / grid.sample_rate_hz
    if args.source:
        return _own_source(
            args.source, grid.sample_rate_hz, math.ceil(duration_s * grid.sample_rate_hz - 1e-6)
        )
    if args.scope:
        return open_scope(args.scope, _channel_number(args.channel), visa_library=args.visa_library or "")
    if args.red_pitaya:
        return RedPitaya(
            args.red_pitaya,
            _channel_number(args.channel),
            duration_s=duration_s,
            multiple_of_hz=grid.sample_rate_hz,
            trigger=args.trigger_channel or "EXT",
            edge=args.trigger_edge,
            level_v=args.trigger_level or 0.0,
            range_v=args.range or 1.0,
            trigger_range_v=args.trigger_range,
        )
    if not args.trigger_channel:
        raise InputError(
            "--ni needs the terminal that starts each shot, such as --trigger-channel /Dev1/PFI0"
        )
    rate_hz = args.sample_rate_hz or grid.sample_rate_hz
    return NiDaq(
        args.ni,
        trigger=args.trigger_channel,
        sample_rate_hz=rate_hz,
        samples=math.ceil(duration_s * rate_hz - 1e-6),
        range_v=args.range or 10.0,
        edge=args.trigger_edge,
        terminal=args.terminal or "default",
    )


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


def acquire(feeder: Feeder, args: argparse.Namespace) -> None:
    options = feeder.aligner.options
    if isinstance(options.trigger, str):
        raise InputError("for a digitiser, --trigger is the time in seconds from its trigger to the controls")
    grid, delay_s = feeder.grid, options.trigger or 0.0
    # An oscilloscope's samples fall differently against each trigger, so no plan could match them.
    clocked = bool(args.ni or args.source)
    aligner = replace(feeder.aligner, options=replace(options, resample=options.resample or not clocked))
    with _open(args, grid, delay_s) as source:
        if isinstance(source, NiDaq):
            samples = math.ceil((delay_s + grid.samples / grid.sample_rate_hz) * source.sample_rate_hz)
            try:
                _whole([Trace(np.zeros(samples), 1 / source.sample_rate_hz, -delay_s)], aligner)
            except InputError as error:
                raise InputError(f"{args.ni} does not match the service's plan: {error}") from None
        log(f"Armed for {grid}; Ctrl-C stops")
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
            if clocked and not held and (record := _as_it_comes(trace, grid)):
                sent += feeder.send(shot, record, origin, chunk=grid.samples)
            else:
                held.append(trace)
            if not chunk.last:
                continue
            if held:
                try:
                    record = _whole(held, aligner)
                except InputError as error:
                    loss = loss or f"{origin}: {error}"
                else:
                    sent += feeder.send(shot, record, origin, chunk=grid.samples)
            feeder.end(shot, sent, origin, loss=loss)
            held, sent, ended = [], 0, shot
