"""The recursive update, beside the bare arithmetic that it cannot do without and beside RLS libraries."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from numba import njit
from scipy.linalg.blas import dsyrk

from streamqt import Estimator
from streamqt.errors import require
from tools.benchmarks.cases import Case, case
from tools.benchmarks.rows import Row, rates, side_by_side

# The libraries take milliseconds a sample, whatever its index.
_LIBRARY_SAMPLES = 100
_PRIOR = 1e4


@njit(fastmath=True)
def _bare_loop(rows: np.ndarray, values: np.ndarray, b: np.ndarray) -> None:
    for i in range(len(values)):
        for j in range(len(b)):
            b[j] += rows[i, j] * values[i]


def _shot(data: Case, chunk: int, *, live: bool = False, estimates: bool = False) -> Callable[[], None]:
    """A whole shot through the public interface, its `reset` included."""
    plan, values = data.plan, data.records[0]
    estimator = Estimator(None if live else plan, data.sigma, dim=plan.dim)
    parts = [slice(start, start + chunk) for start in range(0, len(plan), chunk)]
    chunks = [(values[part], plan.operators[part] if live else None) for part in parts]

    def run() -> None:
        estimator.reset()
        for samples, operators in chunks:
            estimator.update(samples, operators)
            if estimates:
                estimator.linear()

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

    times = side_by_side(_shot(data, 100, live=True), bare, rounds=7, burst=3)
    ours, theirs = (rates(len(rows), each) for each in times)
    work = f"`update` with live operators, {name}, chunks of 100"
    return Row(work, ours, "S/s", "bare `dsyrk`", theirs, target, label=label)


def _libraries() -> Iterator[Row]:
    data = case()
    rows = np.array(data.plan.coordinates[:_LIBRARY_SAMPLES, :-1])
    values, size = data.records[0][:_LIBRARY_SAMPLES], rows.shape[1]

    def plain() -> np.ndarray:
        x, covariance = np.zeros(size), _PRIOR * np.eye(size)
        for row, value in zip(rows, values, strict=True):
            along = covariance @ row
            gain = along / (1 + row @ along)
            x += gain * (value - row @ x)
            covariance -= np.outer(gain, along)
        return x

    def filterpy() -> np.ndarray:
        # Its Kalman filter with no prediction step is recursive least squares.
        kalman = require("filterpy.kalman", "bench").KalmanFilter(size, 1)
        kalman.P *= _PRIOR
        for row, value in zip(rows, values, strict=True):
            kalman.update(value, H=row[None])
        return kalman.x[:, 0]

    def padasip() -> np.ndarray:
        rls = require("padasip", "bench").filters.FilterRLS(size, mu=1.0, eps=1 / _PRIOR, w="zeros")
        rls.run(values, rows)
        return rls.w

    batch = np.linalg.solve(rows.T @ rows + np.eye(size) / _PRIOR, values @ rows)
    for name, peer in (("plain NumPy RLS", plain), ("filterpy", filterpy), ("padasip", padasip)):
        np.testing.assert_allclose(peer(), batch, atol=1e-4 * np.abs(batch).max())
        # Apart, since a peer's turn is long enough to empty the processor's caches.
        (ours,), (theirs,) = side_by_side(_shot(data, 500), rounds=100), side_by_side(peer, rounds=7)
        work = "`update` with a plan, d=16, chunks of 500"
        yield Row(
            work, rates(len(data.plan), ours), "S/s", name, rates(len(rows), theirs), label=f"update\n{name}"
        )


def measure() -> Iterator[Row]:
    yield _planned("d=16", 500, 0.6, "update, plan\nbare loop")
    yield from _libraries()
    yield _live("d=16", 0.5, "update, live operators\nbare dsyrk")
    for chunk in (1, 10, 1000):
        yield _planned("d=16", chunk)
    for name in ("d=7", "d=32", "d=16, 20 ms"):
        yield _planned(name, 500)
    for name in ("d=7", "d=32"):
        yield _live(name)
    for chunk in (1, 10, 100, 1000):
        (times,) = side_by_side(_shot(case(), chunk, estimates=True), rounds=1 if chunk == 1 else 5)
        work = f"`update` and `linear` after every chunk of {chunk:,}, d=16"
        yield Row(work, rates(len(case().plan), times), "S/s")
