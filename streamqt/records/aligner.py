"""From a file or a list of traces to shots on a plan's grid: shared by reconstruct, feed and calibrate."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from daq_adapters.trace import Trace
from streamqt.errors import InputError, naming
from streamqt.models.loading import model_of
from streamqt.models.model import Model
from streamqt.plan import Plan
from streamqt.records.alignment import Placement, place
from streamqt.records.options import RecordOptions
from streamqt.records.traces import choose_traces, load_traces
from streamqt.sampling import Grid, Record
from streamqt.states import density_matrix, load_state

# One trace, or one for each part of a joined plan.
Shot = tuple[Trace, ...]


@dataclass(frozen=True)
class Aligner:
    """All that reading a record needs to know of a plan.

    parts, clips: the grid of each part of the plan, and its detector's limits.
    model: one to move to a trace's clock, where the trace is not on the plan's.
    """

    parts: tuple[Grid, ...]
    clips: tuple[tuple[float, float] | None, ...]
    options: RecordOptions
    iq: bool
    dim: int
    labels: Sequence[str] | None
    model: Model | None = None

    @classmethod
    def of(cls, source: Plan | Model, options: RecordOptions, *, rebuild: bool = True) -> Aligner:
        # A user's function may wrap a movable model, but then only the function can make its plans.
        basis: Any = source if isinstance(source, Plan) or source.movable else source.plan()
        layout = basis if isinstance(basis, Plan) else basis.layout
        model = (model_of(source) if isinstance(source, Plan) else source) if rebuild else None
        parts, clips = zip(*((part.grid, part.detector.clip) for part in layout.parts), strict=True)
        movable = model if model and model.movable and layout.nuisance is None else None
        return cls(parts, clips, options, layout.iq, basis.dim, basis.labels, movable)

    @classmethod
    def of_status(cls, status: Mapping[str, Any], name: str | None, options: RecordOptions) -> Aligner:
        """From what a service says of its plan of that name, or of its only one."""
        plans = status.get("plans") or {}
        if name not in plans if name is not None else len(plans) > 1:
            wanted = "name one, as with --plan" if name is None else f"none is called {name!r:.80}"
            served = f"the plans {', '.join(plans)}" if plans else "no named plans"
            raise InputError(f"the service has {served}: {wanted}")
        if (plan := plans.get(name, status["plan"])) is None:
            raise InputError("the service has no plan, so recorded samples would mean nothing to it")
        parts = plan.get("parts") or [plan]
        grids = tuple(Grid(part["samples"], part["sample_rate_hz"], part["time_origin_s"]) for part in parts)
        clips = tuple(part.get("clip") and tuple(part["clip"]) for part in parts)
        return cls(grids, clips, options, bool(plan.get("iq")), plan["dim"], plan["labels"])

    def state(self, state: Any) -> np.ndarray | None:
        """The density matrix, in the plan's basis, of a state's name, file or array."""
        if isinstance(state, str | os.PathLike):
            return load_state(os.fspath(state), self.dim, self.labels)
        return None if state is None else density_matrix(state, self.dim)

    @property
    def grid(self) -> Grid:
        """The parts end to end, at the first one's rate."""
        return self.parts[0]._replace(samples=sum(part.samples for part in self.parts))

    def read(self, path: str | Path) -> list[Shot]:
        """The shots of a file. Errors name it."""
        traces = load_traces(path, self.options, self.grid, iq=self.iq)
        with naming(path):
            return self._grouped(traces)

    def choose(self, traces: list[Trace]) -> list[Shot]:
        """The shots among traces that are already in memory."""
        return self._grouped(choose_traces(traces, self.options, self.grid))

    def _grouped(self, traces: list[Trace]) -> list[Shot]:
        count, samples = len(self.parts), self.grid.samples
        if count == 1 or all(len(trace.values) == samples for trace in traces):
            return [(trace,) for trace in traces]
        channels = len({trace.channel for trace in traces})
        if channels not in (1, count) or len(traces) % count:
            raise InputError(
                f"the plan joins {count} parts, so a shot is {samples} samples end to end, {count} channels "
                f"or {count} segments; this has {len(traces)} traces in {channels} channels, the first of "
                f"{len(traces[0].values)} samples"
            )
        ordered = sorted(traces, key=lambda trace: trace.segment)
        return [tuple(ordered[first : first + count]) for first in range(0, len(ordered), count)]

    def align(self, shot: Sequence[Trace]) -> Placement:
        """Place traces whose `start_time_s` counts from the trigger."""
        if any(np.iscomplexobj(trace.values) for trace in shot) != self.iq:
            raise InputError(
                "the plan's samples are complex, and these are real: name both channels, as --channel I,Q"
                if self.iq
                else "its samples are complex, but the plan was not made with iq=True"
            )
        resample = self.options.resample
        if len(self.parts) == 1:
            return place(shot[0], self.grid, self.model, resample=resample, clip=self.clips[0])
        if len(shot) == 1:
            values = shot[0].values
            note = f"the record is taken as the plan's {len(self.parts)} parts, end to end"
            return Placement(replace(self.grid.record(np.arange(len(values)), values), notes=(note,)))
        each = zip(shot, self.parts, self.clips, strict=True)
        records = [place(trace, part, resample=resample, clip=clip).record for trace, part, clip in each]
        if len({record.noise_scale for record in records}) > 1:
            raise InputError("its parts would be averaged by different factors, and so have different noise")
        order = (
            f"the plan's parts are taken from {', '.join(dict.fromkeys(t.channel for t in shot))}, in order"
        )
        notes = dict.fromkeys([order, *(note for record in records for note in record.notes)])
        values = np.concatenate(
            [record.on(part.samples) for record, part in zip(records, self.parts, strict=True)]
        )
        return Placement(Record(values, 0, tuple(notes), records[0].noise_scale))
