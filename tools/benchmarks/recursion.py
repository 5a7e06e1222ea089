"""An estimate after every sample or chunk, beside recursive least squares in NumPy and in two libraries."""

from __future__ import annotations

import gc
import tracemalloc
from collections.abc import Callable, Iterator

import numpy as np

from streamqt import Estimator
from streamqt.errors import require
from tools.benchmarks.cases import KINDS, Case, case, kind
from tools.benchmarks.rows import Row, rates, side_by_side

# A peer takes the same time for every sample, so it is spared most of the record.
_PEER_SAMPLES = 100
_PRIOR = 1e4
_PEER = "NumPy RLS"
_ROUTES = {"plan": "with a plan", "gap": "after a gap", "pooled": "pooled", "live": "live operators"}


def _peers(data: Case) -> dict[str, Callable[[], np.ndarray]]:
    """Each has the estimate after every sample, and is checked against the batch solution."""
    rows = np.array(data.plan.coordinates[:_PEER_SAMPLES, :-1])
    values, size = data.records[0][:_PEER_SAMPLES], rows.shape[1]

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

    peers = {_PEER: plain, "filterpy": filterpy, "padasip": padasip}
    batch = np.linalg.solve(rows.T @ rows + np.eye(size) / _PRIOR, values @ rows)
    for peer in peers.values():
        np.testing.assert_allclose(peer(), batch, atol=1e-4 * np.abs(batch).max())
    return peers


def _follow(data: Case, route: str) -> Callable[[], object]:
    """A whole shot. On the route "fresh" its plan has never been used, so the gains are worked out too."""
    plan, values, target = data.plan, data.records[0], data.states[0]
    operators = plan.operators if route == "live" else None

    def run() -> float:
        own = plan.with_coordinates(plan.coordinates) if route == "fresh" else plan
        return (
            Estimator(None if route == "live" else own, data.sigma, dim=plan.dim)
            .follow(values, target, operators)
            .value[-1]
        )

    batch = Estimator(plan, data.sigma)
    batch.update(values)
    value, stderr, _ = batch.linear().expectation(target)
    assert abs(run() - value) < 1e-3 * stderr
    return run


def _looks(data: Case, route: str, chunk: int) -> Callable[[], object]:
    """A whole shot through the public interface, with `linear().rho` after every chunk."""
    # A plan of its own has none of the factors that other rows have left in the cache.
    plan, values = data.plan.with_coordinates(data.plan.coordinates), data.records[0]
    estimator = Estimator(None if route == "live" else plan, data.sigma, dim=plan.dim)
    chunks = [
        (values[at : at + chunk], plan.operators[at : at + chunk] if route == "live" else None, None, at)
        for at in range(0, len(plan), chunk)
    ]
    if route == "gap":
        chunks[0] = values[: chunk - 5], None, None, 0
    pool = Estimator(plan, data.sigma)
    pool.update(data.records[0])
    earlier = pool.evidence() if route == "pooled" else None

    def run() -> np.ndarray:
        estimator.reset()
        estimator.earlier = earlier
        for arguments in chunks:
            estimator.update(*arguments)
            rho = estimator.linear().rho
        return rho

    last, batch = run(), estimator.evidence().linear()
    assert np.linalg.norm(last - batch.rho) < 1e-3 * batch.expected_error
    return run


def _table_bytes(data: Case) -> int:
    """What a new plan holds beyond its operators, after shots by `follow` and in chunks with an estimate."""
    plan, values = data.plan.with_coordinates(data.plan.coordinates), data.records[0]
    tracemalloc.start()
    estimator = Estimator(plan, data.sigma)
    estimator.follow(values, data.states[0])
    estimator.reset()
    for at in range(0, len(plan), 100):
        estimator.update(values[at : at + 100])
        estimator.linear()
    estimator.fit_p_value()
    del estimator
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return held


def _kinds(row: Callable[..., Row]) -> Iterator[Row]:
    """Each kind of record, with the plain plan's operators."""
    for name in KINDS:
        data = kind(name)
        if name in ("a band-pass", "clipping", "`gain_spread`"):
            yield row(f"`follow`, with {name}", _follow(data, "plan"), rounds=3, target=1)
            continue
        label = f"follow, every kind at once\n{_PEER}" * name.startswith("all")
        yield row(f"`follow`, with {name}", _follow(data, "plan"), target=100, label=label)
        times = side_by_side(_looks(data, "plan", 100), _looks(case(), "plan", 100), rounds=15, burst=3)
        work = "… in chunks of 100, with an estimate each"
        yield Row(work, times[0], "s", "a plain plan", times[1], 2, at_most=True)
        held, own = _table_bytes(data) / 1e6, data.plan.coordinates.nbytes / 1e6
        yield Row("… its tables", held, "MB", "its operators", own, 4, at_most=True)


def measure() -> Iterator[Row]:
    data = case()
    peers = _peers(data)

    def row(
        work: str, ours: Callable[[], object], peer: str = _PEER, rounds: int = 7, **details: object
    ) -> Row:
        mine, theirs = side_by_side(ours, peers[peer], rounds=rounds, burst=3)
        return Row(work, rates(len(data.plan), mine), "S/s", peer, rates(_PEER_SAMPLES, theirs), **details)

    work, headline = "`follow`, with a plan", "Fidelity and its error after every sample"
    yield row(work, _follow(data, "plan"), rounds=20, target=300, label=f"follow\n{_PEER}", headline=headline)
    for library in ("filterpy", "padasip"):
        yield row(work, _follow(data, "plan"), library, rounds=3, label=f"follow\n{library}")
    yield row("… on a plan's first shot, which works out the gains", _follow(data, "fresh"))
    yield row("`follow`, live operators", _follow(data, "live"))
    for route, chunk, target, headline in (
        ("plan", 1, 3, "ρ after every sample, one Python call each"),
        ("live", 1, 1.5, ""),
        ("plan", 7, None, ""),
        ("plan", 100, None, ""),
        ("gap", 100, 12, ""),
        ("pooled", 100, 12, ""),
        ("live", 100, 12, ""),
    ):
        size = "one sample" if chunk == 1 else f"{chunk} samples"
        label = f"ρ after {size}, {_ROUTES[route]}\n{_PEER}" if target else ""
        work = f"`update` of {size}, then `linear().rho`: {_ROUTES[route]}"
        yield row(work, _looks(data, route, chunk), target=target, label=label, headline=headline)
    yield from _kinds(row)
