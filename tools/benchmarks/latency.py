"""From sending a chunk to receiving its linear estimate, beside a bare ZeroMQ echo."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import zmq

from streamqt.stream import Client
from streamqt.stream.wire.messages import encode
from tools.benchmarks.cases import Case, case
from tools.benchmarks.processes import Running, service, started
from tools.benchmarks.rows import Row

Trips = Callable[[list[bytes]], tuple[list[float], int]]
_ROUNDS = 11
_PAUSE_S = 0.3


@contextmanager
def _connected(running: Running) -> Iterator[Trips]:
    with zmq.Context() as context, context.socket(zmq.XPUB) as out, context.socket(zmq.SUB) as back:
        for socket in (out, back):
            socket.rcvtimeo, socket.linger = 30_000, 0
        back.subscribe(b"linear")
        back.connect(running.endpoints["output"])
        out.connect(running.endpoints["input"])
        out.recv()
        time.sleep(_PAUSE_S)

        def trips(frames: list[bytes]) -> tuple[list[float], int]:
            """Each frame goes out when the last is answered. Returns the times and an answer's size."""
            times, sizes = [], []
            for frame in frames:
                start = time.perf_counter()
                out.send(frame)
                answer = back.recv()
                times.append(time.perf_counter() - start)
                sizes.append(len(answer))
            return times, int(np.median(sizes))

        yield trips


def _frames(data: Case, shots: range, chunk: int) -> list[bytes]:
    values = data.records[0]
    return [
        encode("samples", {"source": "bench", "shot": shot, "start": at, "values": values[at : at + chunk]})
        for shot in shots
        for at in range(0, len(values), chunk)
    ]


def _compare(
    name: str, chunk: int, target: float | None = None, *, headline: bool = False, polls: bool = False
) -> Iterator[Row]:
    data = case(name)
    shots = max(1000 * chunk // len(data.plan), 1)
    ours, theirs = [], []
    with service(data, "--chunk", str(chunk)) as running, _connected(running) as to_service:
        first, size = to_service(_frames(data, range(1), chunk))
        with (
            started(sys.executable, Path(__file__).with_name("echo.py"), size, polls) as echo,
            _connected(echo) as to_echo,
        ):
            for index in range(_ROUNDS if target or polls else 3):
                frames = _frames(data, range(1 + index * shots, 1 + (index + 1) * shots), chunk)
                ours.append(to_service(frames)[0])
                time.sleep(0.05)
                theirs.append(to_echo(frames)[0])
        # The first shot finds the processor's caches cold from waiting, so the one beside it must too.
        last = 1 + len(ours) * shots
        time.sleep(_PAUSE_S)
        later = to_service(_frames(data, range(last, last + 1), chunk))[0]
        with Client(running.endpoints["control"]) as client:
            assert client.wait(last, timeout_s=120)["converged"]
            assert client.status()["solves"] == last + 1
    for statistic, percentile, most in (("median", 50, target), ("99th percentile", 99, 5))[: 1 + headline]:
        mine, bare = (np.percentile(times, percentile, axis=1).tolist() for times in (ours, theirs))
        work = f"Chunk of {chunk:,} to its linear estimate, {name}, {statistic}"
        label = f"latency, chunks of {chunk}, {statistic}\nbare echo" if most else ""
        first_page = f"A chunk of {chunk} sent, and its estimate received" * (headline and percentile == 50)
        peer = "an echo that polls" if polls else "a bare ZeroMQ echo"
        yield Row(work, mine, "s", peer, bare, most, True, label, first_page)
    if headline:
        peer = f"of shot {last}, after the same pause"
        yield Row("The chunks of the first shot", first, "s", peer, later, at_most=True)


def measure() -> Iterator[Row]:
    yield from _compare("d=16", 100, 2, headline=True)
    yield from _compare("d=16", 10, 2)
    yield from _compare("d=16", 10, polls=True)
    for name, chunk in (("d=16", 1000), ("d=7", 100)):
        yield from _compare(name, chunk)
