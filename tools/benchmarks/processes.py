"""Services and commands in processes of their own."""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tools.benchmarks.cases import Case

STREAMQT = (sys.executable, "-m", "streamqt")


class Running(NamedTuple):
    endpoints: dict[str, str]
    pid: int
    ready_s: float


@contextmanager
def started(*words: object) -> Iterator[Running]:
    """A process that prints its endpoints as a line of JSON when it is ready."""
    start = time.perf_counter()
    with subprocess.Popen(list(map(str, words)), stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
        try:
            yield Running(json.loads(child.stdout.readline()), child.pid, time.perf_counter() - start)
        finally:
            child.kill()


@contextmanager
def service(data: Case, *options: str, journal: bool = False) -> Iterator[Running]:
    """`streamqt serve` with the case's first state as its target."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        plan, target = Path(name, "plan.npz"), Path(name, "target.npy")
        data.plan.save(plan)
        np.save(target, data.states[0])
        words = ["serve", plan, "--sigma", data.sigma, "--target", target, "--json", *options]
        words += [f"--{socket}=tcp://127.0.0.1:*" for socket in ("input", "output", "control")]
        with started(
            *STREAMQT, *words, *(["--journal", Path(name, "journal")] if journal else [])
        ) as running:
            yield running
