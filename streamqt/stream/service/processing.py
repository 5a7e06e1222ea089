"""The tasks behind the topic `process`: a gate's fidelity after every shot, and its physical estimate."""

from __future__ import annotations

import math
import time
from functools import partial

import numpy as np

from streamqt.process import ProcessEstimator
from streamqt.stream.engine.engine import Engine
from streamqt.stream.engine.reports import Report
from streamqt.stream.engine.tasks import PROCESS, PROCESS_SOLVES, Task
from streamqt.stream.service.outlet import Outlet
from streamqt.stream.service.scheduler import Lane
from streamqt.stream.wire.messages import Fields

_ABOUT = ("source", "shot", "number", "epoch", "tags", "plan")


def _linear(process: ProcessEstimator, gate: np.ndarray, confidence: float) -> Fields:
    fields: Fields = {"inputs": process.inputs, "shots": process.shots, "dim": process.dim}
    fields["inputs_needed"] = process.dim**2
    if not process.shots:
        unknown = {"fidelity_linear": math.nan, "fidelity_stderr": math.inf}
        return fields | unknown | {"warnings": ["incomplete"]}
    linear = process.linear()
    fidelity, average = linear.fidelity(gate), linear.average_gate_fidelity(gate)
    return fields | {
        "fidelity_linear": fidelity.value,
        "fidelity_stderr": fidelity.stderr,
        "fidelity_interval": fidelity.interval(confidence),
        "fidelity_budget": fidelity.budget,
        "confidence": confidence,
        "average_gate_fidelity": average.value,
        "average_gate_stderr": average.stderr,
        "warnings": linear.running_warnings,
    }


def _physical(process: ProcessEstimator, gate: np.ndarray) -> Fields:
    physical, error = process.physical(), process.linear().error(gate)
    hamiltonian, moved = physical.picture(gate)
    return {
        "physical_shots": process.shots,
        "fidelity": physical.fidelity(gate),
        "converged": bool(physical.converged),
        "physical_warnings": physical.assessment.warnings,
        "doubts": physical.warnings,
        "error_hamiltonian": hamiltonian,
        "error_moved": moved,
        "error_terms": {
            name: {"value": term.value, "stderr": term.stderr} for name, term in error.terms.items()
        },
        "coherent": error.coherent,
        "incoherent": error.incoherent.value,
        "incoherent_stderr": error.incoherent.stderr,
    }


class Processing:
    """Call it with the service's lock held. Each message has the newest linear and physical estimate."""

    def __init__(self, engine: Engine, outlet: Outlet) -> None:
        self._engine, self._outlet = engine, outlet
        self._linear: Fields = {}
        self._physical: Fields = {}
        self._unsolved: tuple[ProcessEstimator, np.ndarray] | None = None

    def submit(self, process: ProcessEstimator, gate: np.ndarray, shot: Fields) -> None:
        """`process` is a snapshot from just after the shot with these fields."""
        about = {name: shot[name] for name in _ABOUT if name in shot}
        work = partial(_linear, process, gate, self._engine.epoch.settings.confidence)

        def done(fields: Fields) -> None:
            if self._linear.get("epoch") != about["epoch"]:
                self._physical = {}
            self._linear = about | fields
            self._publish("shot")
            self._unsolved = (process, gate) if process.shots else None

        # Snapshots share all but their lists of the inputs.
        nbytes = 4096 + (8 * process.dim**2 + 100) * process.inputs
        task = Task(PROCESS, "the gate's fidelity", work, done, self._engine.fault, nbytes=nbytes)
        self._engine.schedule(task)

    def _publish(self, update: str) -> None:
        self._outlet.publish(Report("process", {**self._linear, **self._physical, "update": update}))

    def tick(self, lane: Lane, interval_s: float) -> None:
        """Solve the newest snapshot, once the lane has rested for as long as its last solve took."""
        if (
            self._unsolved
            and lane.idle
            and time.perf_counter() > lane.ended_at + max(interval_s, lane.took_s)
        ):
            work, epoch, self._unsolved = partial(_physical, *self._unsolved), self._linear["epoch"], None

            def done(physical: Fields) -> None:
                if self._linear["epoch"] == epoch:
                    self._physical = physical
                    self._publish("physical")

            self._engine.schedule(
                Task(PROCESS_SOLVES, "the gate's physical solve", work, done, self._engine.fault)
            )
