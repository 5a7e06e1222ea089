"""The service with its journal on, against the sample clock."""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np

from streamqt.errors import require
from streamqt.stream import Client, Producer, Subscriber
from tools.benchmarks.cases import case
from tools.benchmarks.processes import service
from tools.benchmarks.rows import Row

_CLOCK_HZ = 1e6


def _run(name: str, chunk: int, duration_s: float, *, headline: bool = False) -> Iterator[Row]:
    """Shots follow each other without a pause, each sent when the clock says that it has been taken."""
    data, psutil = case(name), require("psutil", "bench")
    period_s = len(data.plan) / _CLOCK_HZ
    shots = round(duration_s / period_s)
    solved, peak, delays = set(), 0, []
    with (
        service(data, "--chunk", str(chunk), journal=True) as running,
        Subscriber(running.endpoints["output"], ["physical", "status"]) as results,
        Producer(running.endpoints["input"]) as producer,
        Client(running.endpoints["control"]) as client,
    ):
        process = psutil.Process(running.pid)
        results.receive(30)

        def collect(wait_s: float) -> None:
            nonlocal peak
            while message := results.receive(wait_s):
                topic, fields = message
                if topic == "status":
                    peak = max(peak, process.memory_info().rss)
                    if wait_s and fields["shots"] == shots and not fields["solves_queued"]:
                        return
                elif fields["final"] and fields["converged"]:
                    solved.add(fields["shot"])
                    delays.append(fields["time"] - start - (fields["shot"] + 1) * period_s)

        psutil.cpu_times_percent()
        start = time.time()
        for shot in range(shots):
            time.sleep(max(start + (shot + 1) * period_s - time.time(), 0))
            producer.send_shot(data.records[shot % len(data.records)], shot=shot, chunk=chunk)
            collect(0)
        while (status := client.status())["received"] < shots * len(data.plan):
            collect(0)
            time.sleep(0.01)
        taken_s, stolen = time.time() - start, getattr(psutil.cpu_times_percent(), "steal", 0)
        collect(30)
        status = client.status()
    assert status["journal"] == "ok"
    run = f"{name}, chunks of {chunk:,}, {duration_s:g} s"
    sent = shots * len(data.plan)
    # The last shot cannot be taken in before it is sent, so a tenth of a second's grace is allowed.
    pace = _CLOCK_HZ * duration_s / (duration_s + 0.1) if headline else None
    first_page = f"Sustained, with the journal on: {len(solved):,} of {shots:,} shots solved" * headline
    yield Row(f"{run}: samples taken in", status["used"] / taken_s, "S/s", target=pace, headline=first_page)
    if headline:
        yield Row("… samples lost", sent - status["used"], "", target=0, at_most=True)
        yield Row("… final physical estimates a second", len(solved) / taken_s, "", target=100)
    yield Row(f"… shots without one, of {shots:,}", shots - len(solved), "", target=0, at_most=True)
    if headline:
        yield Row("… from a shot's last sample to its final estimate", delays, "s")
        yield Row("… the same, 99th percentile", float(np.percentile(delays, 99)), "s")
        yield Row("… processor time withheld by the virtual machine's host", stolen, "%")
    limit = 500 if data.plan.dim == 16 else None
    yield Row("… peak memory of the service", peak / 1e6, "MB", target=limit, at_most=True)


def measure() -> Iterator[Row]:
    yield from _run("d=16", 100, 60, headline=True)
    yield from _run("d=16, 20 ms", 1000, 5)
    yield from _run("d=7", 100, 5)
