"""Taking samples in, with no estimate, beside the bare arithmetic that this cannot do without."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from numba import njit
from scipy.linalg.blas import dsyrk

from streamqt import Estimator
from tools.benchmarks.cases import Case, case
from tools.benchmarks.rows import Row, rates, side_by_side


@njit(fastmath=True)
def _bare_loop(rows: np.ndarray, values: np.ndarray, b: np.ndarray) -> None:
    for i in range(len(values)):
        for j in range(len(b)):
            b[j] += rows[i, j] * values[i]


def _shot(data: Case, chunk: int, *, live: bool = False) -> Callable[[], None]:
    """A whole shot through the public interface, its `reset` and its sums included."""
    plan, values = data.plan, data.records[0]
    estimator = Estimator(None if live else plan, data.sigma, dim=plan.dim)
    parts = [slice(start, start + chunk) for start in range(0, len(plan), chunk)]
    chunks = [(values[part], plan.operators[part] if live else None) for part in parts]

    def run() -> None:
        estimator.reset()
        for samples, operators in chunks:
            estimator.update(samples, operators)
        estimator.evidence()

    return run


def _planned(name: str, chunk: int, target: float | None = None, label: str = "") -> Row:
    data = case(name)
    rows, values, b = data.plan.coordinates, data.records[0], np.zeros(data.plan.dim**2)
    chunks = [(rows[at : at + chunk], values[at : at + chunk]) for at in range(0, len(rows), chunk)]

    def bare() -> None:
        for block, samples in chunks:
            _bare_loop(block, samples, b)

    ours, theirs = (rates(len(rows), t) for t in side_by_side(_shot(data, chunk), bare, rounds=20, burst=5))
    work = f"`update` with a plan, {name}, chunks of {chunk:,}"
    return Row(work, ours, "S/s", "bare loop", theirs, target, label=label)


def _live(name: str, target: float | None = None, label: str = "") -> Row:
    data = case(name)
    rows = data.plan.coordinates
    blocks = [rows[start : start + 100].T for start in range(0, len(rows), 100)]
    matrix = np.zeros((rows.shape[1],) * 2, order="F")

    def bare() -> None:
        for block in blocks:
            dsyrk(1.0, block, beta=1.0, c=matrix, overwrite_c=True)

    times = side_by_side(_shot(data, 100, live=True), bare, rounds=5, burst=2)
    ours, theirs = (rates(len(rows), each) for each in times)
    work = f"`update` with live operators, {name}, chunks of 100"
    return Row(work, ours, "S/s", "bare `dsyrk`", theirs, target, label=label)


def measure() -> Iterator[Row]:
    yield _planned("d=16", 500, 0.6, "update, plan\nbare loop")
    yield _live("d=16", 0.5, "update, live operators\nbare dsyrk")
    for chunk in (1, 10):
        yield _planned("d=16", chunk)
    for name in ("d=7", "d=32", "d=16, 20 ms"):
        yield _planned(name, 500)
    for name in ("d=7", "d=32"):
        yield _live(name)
