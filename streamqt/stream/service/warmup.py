"""Work done before a plan's first shot, so that it is as fast as the hundredth."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streamqt.basis import basis_matrices
from streamqt.estimation.estimator import Estimator
from streamqt.estimation.methods import DEFAULT_METHOD
from streamqt.plan import Plan
from streamqt.process import ProcessEstimator, standard_inputs
from streamqt.simulation import simulate_record
from streamqt.stream.engine.engine import Engine
from streamqt.stream.engine.question import Question
from streamqt.stream.engine.settings import Settings
from streamqt.stream.wire.messages import encode


def _qubit_shot() -> None:
    engine, place = Engine(None, Settings(sigma=1.0)), {"source": 0, "shot": 0, "start": 0}
    engine.receive(encode("operators", {**place, "operators": np.tile(basis_matrices(2), (25, 1, 1))}))
    engine.receive(encode("samples", {**place, "values": np.random.default_rng(0).normal(size=100)}))
    engine.evaluate()
    engine.receive(encode("end", {**place, "count": 100}))


def _qubit_gate() -> None:
    plan, process = Plan(basis_matrices(2)), ProcessEstimator(2)
    for index, ket in enumerate(standard_inputs(2)):
        (shot := Estimator(plan)).update(plan.signal(ket), sigma=np.arange(1.0, 5) + index)
        process.add(ket, shot)
    process.physical()


def warm_up(question: Question, chunk: int) -> None:
    """Compile, factorise the plan, design the witnesses, and run a shot through a spare engine."""
    plan, settings = question.plan, question.settings
    Estimator(plan, settings.sigma, dim=None if plan else 2).prepare(chunk)
    if settings.gate is not None:
        _qubit_gate()
    if plan is None:
        return _qubit_shot()
    engine = Engine(plan, replace(settings, tracking=False))
    question.prepare()
    # What the witnesses work out for each length of record then serves the real shots too.
    spare = engine.epoch.question(engine.epoch.channels[""])
    spare.witnesses, spare.ready = question.witnesses, True
    sigma = settings.sigma or 1e-3 * abs(plan.detector.gain)
    volts = simulate_record(plan, np.eye(plan.dim) / plan.dim, sigma, seed=0)
    for index, start in enumerate(range(0, len(plan), chunk)):
        fields = {"source": 0, "shot": 0, "start": start, "values": volts[start : start + chunk]}
        engine.receive(encode("samples", fields))
        # Error bars are cached for each prefix, and the first few hundred are worth the time.
        if index < 400 and plan.dim <= 16:
            engine.evaluate()
    if settings.solver != "native" or settings.method != DEFAULT_METHOD:
        for job in engine.jobs:
            job.solve()
