"""Measure streamqt beside its peers. Close other programs first. The exit code is 1 if a target is missed."""

from __future__ import annotations

import argparse
import os
import platform
import sys
import time
import traceback
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

for _variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")

GROUPS = (
    "recursion",
    "update",
    "physical",
    "course",
    "drifting",
    "runs",
    "gates",
    "latency",
    "sustained",
    "commands",
    "slow",
)
PACKAGES = ("numpy", "scipy", "numba", "pyzmq", "cvxpy", "scs", "clarabel", "qutip", "qiskit-experiments")


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text(encoding="ascii").splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    packages = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    processor = names[0] if names else platform.processor()
    system = f"{platform.system()}, Python {platform.python_version()}"
    return f"{processor}, {os.cpu_count()} cores, {system}, {packages}."


def main() -> int:
    from streamqt.estimation.warmup import compile_kernels
    from tools.benchmarks.publish import publish
    from tools.benchmarks.rows import HEADER
    from tools.pages import table

    parser = argparse.ArgumentParser(prog="python tools/dev.py bench", description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=GROUPS, default=GROUPS[:-1], help="the groups; by default all but slow"
    )
    parser.add_argument("--write", action="store_true", help="put the results into the docs and the README")
    args = parser.parse_args()
    sys.stdout.reconfigure(errors="backslashreplace")
    print(machine())
    compile_kernels()
    good = True
    for group in args.only:
        print(f"\n{table(HEADER, [])}")
        rows, start = [], time.monotonic()
        try:
            for row in import_module(f"tools.benchmarks.{group}").measure():
                rows.append(row)
                print(f"| {' | '.join(row.cells())} |", flush=True)
        except Exception:  # The other groups are still worth their minutes.
            traceback.print_exc()
            good = False
            continue
        print(f"{group} took {time.monotonic() - start:.0f} s")
        good = good and all(row.met for row in rows)
        if args.write:
            publish({group: rows}, GROUPS, machine())
    return 0 if good else 1


if __name__ == "__main__":
    sys.exit(main())
