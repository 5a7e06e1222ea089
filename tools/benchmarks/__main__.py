"""Measure streamqt beside its peers. Close other programs first. The exit code is 1 if a target is missed."""

from __future__ import annotations

import argparse
import os
import platform
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

for _variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")

GROUPS = ("update", "physical", "latency", "sustained", "commands")
PACKAGES = ("numpy", "scipy", "numba", "pyzmq", "cvxpy", "scs", "clarabel", "qutip", "qiskit-experiments")
HEADER = ("Work", "streamqt", "Peer", "Ratio", "Target")


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text(encoding="ascii").splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    packages = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    processor = names[0] if names else platform.processor()
    system = f"{platform.system()}, Python {platform.python_version()}"
    return f"{processor}, {os.cpu_count()} cores, {system}, {packages}."


def main() -> int:
    from tools.benchmarks.chart import draw
    from tools.pages import DOCS, fill, table

    parser = argparse.ArgumentParser(prog="python tools/dev.py bench", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=GROUPS, help="measure just these")
    parser.add_argument("--write", action="store_true", help="put the results into docs/performance.md")
    args = parser.parse_args()
    sys.stdout.reconfigure(errors="backslashreplace")
    print(machine())
    results = {}
    for group in args.only:
        print(f"\n{table(HEADER, [])}")
        results[group] = []
        for row in import_module(f"tools.benchmarks.{group}").measure():
            results[group].append(row)
            print(f"| {' | '.join(row.cells())} |", flush=True)
    rows = [row for group in results.values() for row in group]
    if args.write:
        for group, found in results.items():
            fill("performance.md", group, table(HEADER, [row.cells() for row in found]))
        if len(results) == len(GROUPS):
            fill("performance.md", "machine", machine())
            draw([row for row in rows if row.label], DOCS / "images" / "performance.png")
    return 0 if all(row.met for row in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
