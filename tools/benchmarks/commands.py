"""Building a plan beside QuTiP, and the time that whole commands take."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from streamqt.cesium import RfMicrowave
from tools.benchmarks.cases import case
from tools.benchmarks.processes import STREAMQT, service
from tools.benchmarks.rows import Row, side_by_side

RECORDS = Path(__file__).parents[2] / "tests" / "data" / "calibration"


def run(*words: object, folder: str | None = None) -> None:
    subprocess.run([*STREAMQT, *map(str, words)], cwd=folder, check=True, capture_output=True)


def ready_s(name: str) -> float:
    with service(case(name)) as running:
        return running.ready_s


def _fits(folder: str) -> Iterator[Row]:
    shutil.copytree(RECORDS, folder, dirs_exist_ok=True)
    larmor = "--faraday faraday.csv --birefringence birefringence.csv"
    for work, command, limit_s in (
        ("`calibrate`, d=7", f"calibrate nominal.toml {larmor} --out calibrated.toml", 30),
        ("`reconstruct --refit`, d=7", "reconstruct calibrated.toml tomography_random.csv --refit", 60),
    ):
        (times,) = side_by_side(partial(run, *command.split(), folder=folder), rounds=1)
        yield Row(work, times, "s", target=limit_s, at_most=True)


def measure() -> Iterator[Row]:
    from tools.benchmarks.qutip_plan import qutip_operators

    operators = case().plan.operators
    others = qutip_operators(RfMicrowave(seed=1), share_steps=True)
    difference = np.linalg.norm(others - operators) / np.linalg.norm(operators)
    assert difference < 1e-4, f"QuTiP's operators differ from ours by {difference:.1e}"
    ours, theirs = side_by_side(
        lambda: RfMicrowave(seed=1).plan(),
        lambda: qutip_operators(RfMicrowave(seed=1), share_steps=True),
        rounds=3,
    )
    yield Row("Building the 2 ms plan, d=16", ours, "s", "QuTiP", theirs, 4, label="building the plan\nQuTiP")
    (times,) = side_by_side(partial(run, "--help"), rounds=9)
    yield Row("`streamqt --help`", times, "s", target=0.3, at_most=True)
    for name in ("d=16", "d=7", "d=16, 20 ms", "d=32"):
        times = [ready_s(name) for _ in range(3 if name == "d=16" else 1)]
        yield Row(f"`serve` ready, {name}", times, "s", target=3 if name == "d=16" else None, at_most=True)
    with tempfile.TemporaryDirectory() as folder:
        yield from _fits(folder)
