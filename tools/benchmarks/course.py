"""A shot's trace, as the `convergence` topic gives it, beside one solve of its record by cvxpy."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from streamqt import Estimator
from streamqt.estimation.convergence import convergence_trace
from streamqt.estimation.sequential import FidelityWitnesses
from streamqt.simulation import simulate_record
from tools.benchmarks.cases import SNR, case
from tools.benchmarks.cvxpy_peer import Plain, quickest
from tools.benchmarks.rows import Row, side_by_side

_RECORDS = 3


def _whole(*arguments: object, **options: object) -> None:
    points = list(convergence_trace(*arguments, **options))
    assert len(points) == 20
    assert all(point.converged for point in points)


def _row(snr: float, target: float | None) -> Row:
    data = case()
    plan, sigma = data.plan, data.sigma * SNR / snr
    records = [
        simulate_record(plan, rho, sigma, seed=seed) for seed, rho in enumerate(data.states[:_RECORDS])
    ]
    problems = []
    for values in records:
        estimator = Estimator(plan, sigma)
        estimator.update(values)
        problems.append(estimator.evidence())
    peer, _ = quickest(Plain, problems, [problem.physical().rho for problem in problems], [])
    ours, theirs = [], []
    for values, state, problem in zip(records, data.states, problems, strict=False):
        whole = partial(
            _whole, plan, values, sigma, target=state, witnesses=FidelityWitnesses(plan, state, sigma)
        )
        mine, others = side_by_side(whole, partial(peer.solve, problem), rounds=2, burst=2)
        ours, theirs = [*ours, float(np.median(mine))], [*theirs, float(np.median(others))]
    work = f"A trace of 20 physical estimates with their bounds, `snr={snr:g}`"
    label = "a trace of 20 estimates\none plain cvxpy solve" if target else ""
    return Row(work, ours, "s", "one plain cvxpy solve", theirs, target, at_most=True, label=label)


def measure() -> Iterator[Row]:
    yield _row(SNR, 0.1)
    yield _row(100, None)
