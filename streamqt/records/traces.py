"""From recorded files to samples on a plan's grid: shared by reconstruct, feed and calibrate.

Record time is τ = file time − trigger. Sample i of a plan is at τ = i / sample_rate_hz, which is model time
time_origin_s + τ. The trigger belongs to the file and time_origin_s to the model, so each is applied once.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamqt.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from daq_adapters.trace import Trace
    from streamqt.atoms.experiment import Experiment
    from streamqt.plan import Plan

_CACHED_PLANS = 4
_NUMBERED = re.compile(r"(?:c|ch|chan|channel)?[ _]?(\d+)", re.I)


@dataclass(frozen=True)
class RecordOptions:
    """The options that `add_record_options` adds. `reading` holds the keywords of `read_traces`."""

    channel: str | None = None
    segment: int | None = None
    split: int | None = None
    trigger: float | str | None = None
    trigger_global: str | None = None
    trigger_channel: str | None = None
    trigger_level: float | None = None
    trigger_edge: str = "rising"
    resample: bool = False
    reading: dict[str, Any] = field(default_factory=dict)


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:12])) + (", …" if len(names) > 12 else "")


def _matching(names: list[str], wanted: str, option: str) -> list[str]:
    """The channels that a name, a pattern or a position means, in that order of preference."""
    found = (
        [name for name in names if name == wanted]
        or [name for name in names if name.lower() == wanted.lower()]
        or [name for name in names if fnmatchcase(name.lower(), wanted.lower())]
    )
    if not found and wanted.isdecimal():
        # Of CH2 and CH4, "2" is CH2, as on the scope's panel, and "1" is nothing.
        numbered = [match for name in names if (match := _NUMBERED.fullmatch(name))]
        found = [match[0] for match in numbered if match[1] == wanted]
        if not numbered and int(wanted) >= 1:
            found = names[int(wanted) - 1 : int(wanted)]
    if not found:
        raise InputError(f"{option} is {wanted!r}, but the channels are {_listed(names)}")
    return found


def _split(traces: list[Trace], size: int) -> list[Trace]:
    """Back-to-back shots as segments, each timed like the first."""
    pieces: list[Trace] = []
    made: Counter[str] = Counter()
    for trace in traces:
        if len(trace.values) % size:
            raise InputError(f"--split is {size}, which does not divide its {len(trace.values)} samples")
        for values in trace.values.reshape(-1, size):
            pieces.append(replace(trace, values=values, segment=made[trace.channel]))
            made[trace.channel] += 1
    return pieces


def choose_traces(traces: list[Trace], options: RecordOptions, grid: Any = None) -> list[Trace]:
    """The wanted channel's segments, each with `start_time_s` counted from its trigger.

    `grid` is a Plan or an experiment. It lends its rate to a file with no time base, and its time origin
    to the checks that keep a time column from being misread.
    """
    from streamqt.records.trigger import from_trigger

    traces = _split(traces, options.split) if options.split else traces
    names = list(dict.fromkeys(trace.channel for trace in traces))
    edges: dict[int, Trace] = {}
    if options.trigger_channel is not None:
        source = _matching(names, options.trigger_channel, "--trigger-channel")[0]
        edges = {trace.segment: trace for trace in traces if trace.channel == source}
        if options.channel is None and len(names) > 1:
            names.remove(source)
    if options.channel is not None:
        names = _matching(names, options.channel, "--channel")
    elif len(names) > 1:
        raise InputError(
            f'it has the channels {_listed(names)}; pick one with --channel, or all with --channel "*"'
        )
    chosen = [trace for trace in traces if trace.channel in names]
    if options.segment is not None:
        last = chosen[-1].segment
        if not (chosen := [trace for trace in chosen if trace.segment == options.segment]):
            raise InputError(f"--segment is {options.segment}, but the segments are 0 to {last}")
    if edges and (lone := [trace for trace in chosen if trace.segment not in edges]):
        raise InputError(f"the trigger channel has no segment {lone[0].segment}")
    return [from_trigger(trace, edges.get(trace.segment), options, grid) for trace in chosen]


def _rows_by_length(path: str | Path, samples: int | None) -> dict[str, str]:
    """The way that time runs in a bare 2-D array of which just one side is the plan's length."""
    import numpy as np

    if Path(path).suffix.lower() != ".npy":
        return {}
    try:
        shape = np.load(path, mmap_mode="r").shape
    except Exception:  # The reader says what is wrong with it.
        return {}
    if len(shape) != 2 or shape.count(samples) != 1 or min(shape) <= 2:
        return {}
    return {"array_rows": "shots" if shape[1] == samples else "samples"}


def load_traces(path: str | Path, options: RecordOptions, grid: Any = None) -> list[Trace]:
    """`choose_traces` of a file. Errors name it."""
    from daq_adapters import read_traces
    from daq_adapters.files.labscript import read_global

    reading: dict[str, Any] = _rows_by_length(path, getattr(grid, "samples", None)) | options.reading
    traces = read_traces(path, **reading)
    if options.trigger_global is not None:
        began = read_global(path, options.trigger_global)
        options = replace(options, trigger=began + float(options.trigger or 0))
    try:
        return choose_traces(traces, options, grid)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


@dataclass(frozen=True, eq=False)
class Record:
    """One shot: `values[k]` is sample `start + k` of `plan`, in volts, and NaN where it is missing.

    notes: what was done to the trace, or assumed about it.
    noise_scale: σ of these values over σ of the file's samples; below 1 where samples were averaged.
    """

    values: np.ndarray
    start: int
    plan: Plan
    segment: int = 0
    notes: tuple[str, ...] = ()
    noise_scale: float = 1.0

    def runs(self) -> Iterator[tuple[int, np.ndarray]]:
        """(start, values) of each unbroken stretch."""
        import numpy as np

        edges = np.flatnonzero(np.diff(np.isfinite(self.values), prepend=False, append=False))
        for first, last in edges.reshape(-1, 2).tolist():
            yield self.start + first, self.values[first:last]


class Aligner:
    """Puts traces on a plan's grid, or with `rebuild` remakes the plan on theirs.

    Without `rebuild`, all it asks of `plan` is its length, `sample_rate_hz` and `time_origin_s`.
    """

    def __init__(self, plan: Plan, options: RecordOptions | None = None, *, rebuild: bool = True) -> None:
        from streamqt.sampling import Grid

        self.plan = plan
        self.options = options or RecordOptions()
        self._grid = Grid(len(plan), plan.sample_rate_hz, plan.time_origin_s)
        self._experiment = experiment_of(plan) if rebuild else None
        self._plan_of = lru_cache(_CACHED_PLANS)(lambda experiment: experiment.plan())

    def align(self, trace: Trace) -> Record:
        """Place a trace whose `start_time_s` counts from the trigger."""
        from streamqt.records.alignment import place

        placed = place(trace, self._grid, self._experiment, resample=self.options.resample)
        plan = self.plan if placed.experiment is None else self._plan_of(placed.experiment)
        return Record(placed.values, placed.start, plan, trace.segment, placed.notes, placed.noise_scale)

    def read(self, path: str | Path) -> list[Record]:
        traces = load_traces(path, self.options, self._grid)
        try:
            return [self.align(trace) for trace in traces]
        except InputError as error:
            raise InputError(f"{path}: {error}") from None


def experiment_of(plan: Plan) -> Experiment | None:
    """The caesium model that made a plan, if one did."""
    if not plan.experiment or plan.experiment.get("protocol") not in ("rf-microwave", "light-shift"):
        return None
    from streamqt.models.experiment_file import experiment_from_dict

    return replace(experiment_from_dict(plan.experiment), detector=plan.detector)
