"""Many tracked shots at d=16: the time to combine them, a pool's memory, and the journal's bytes."""

from __future__ import annotations

import gc
import tempfile
import tracemalloc
from collections.abc import Iterator
from itertools import cycle, islice
from pathlib import Path

import numpy as np

from streamqt import Model, combine
from streamqt.atoms import RfMicrowave
from streamqt.calibration import Tracker
from streamqt.estimation.pool import Pool
from streamqt.estimation.result import ShotResult, shot_result
from streamqt.stream import Client, Producer, Server
from tools.benchmarks.drifting import SNR, simulated
from tools.benchmarks.rows import Row, side_by_side


def _records(model: RfMicrowave, count: int) -> tuple[float, np.ndarray]:
    """Of one state, under ten sets of drifted settings, each with noise of its own."""
    shots = simulated(model, 10)
    signals = np.array([model.changed(**each).signal(shots.states[0]) for each in shots.settings])
    sigma, signals = float(np.sqrt(np.mean(signals**2))) / SNR, signals[np.arange(count) % len(signals)]
    return sigma, signals + sigma * np.random.default_rng(0).standard_normal(signals.shape)


def _pool_megabytes(results: list[ShotResult], shots: int) -> float:
    """All that is freed with the pool of a service in the mode `average`."""
    tracemalloc.start()
    pool: Pool | None = Pool(fluctuating=True)
    for result in islice(cycle(results), shots):
        pool = shot_result(result.own, result.record, pool=pool).pool
    gc.collect()
    held, pool = tracemalloc.get_traced_memory()[0], None
    gc.collect()
    held -= tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return held / 1e6


def _journal_bytes(model: Model, sigma: float, records: np.ndarray) -> int:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        with (
            Server(tracker=Tracker(model, sigma), journal=Path(folder)) as server,
            Producer(server.input) as producer,
            Client(server.control) as client,
        ):
            for shot, record in enumerate(records):
                producer.send_shot(record, shot=shot)
                client.wait(shot, timeout_s=120)
        return sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())


def measure(
    model: RfMicrowave | None = None, many: int = 1000, few: int = 20, own: int = 140
) -> Iterator[Row]:
    """own: how many distinct shots are repeated to make up the many. `combine` sees fewer at a time."""
    model = model or RfMicrowave(seed=1)
    sigma, records = _records(model, own)
    tracker = Tracker(model, sigma)
    fits = [tracker.fit(record) for record in records]
    ours, theirs = side_by_side(
        lambda: combine(islice(cycle(fits), many)),
        lambda: [tracker.fit(record) for record in records[:few]],
        rounds=3,
    )
    yield Row(f"`combine` of {many:,} tracked shots", ours, "s", f"fitting {few}", theirs, 1, at_most=True)
    late, early = (_pool_megabytes([fit.result for fit in fits], shots) for shots in (many, few))
    yield Row(f"A pool's memory after {many:,} shots", late, "MB", f"after {few}", early, 1.05, at_most=True)
    first, whole = (_journal_bytes(model, sigma, records[:shots]) for shots in (2, 2 + few))
    yield Row("Journal for each tracked shot", (whole - first) / few / 1e6, "MB", target=0.15, at_most=True)
