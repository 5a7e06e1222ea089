"""Puts results into docs/performance.md, its picture and the README.

The latest rows of every group are kept in results.json, so that one group can be measured again alone.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

from tools.benchmarks.chart import draw
from tools.benchmarks.rows import HEADER, Row, digits, figure
from tools.pages import DOCS, fill, table

_RESULTS = Path(__file__).with_name("results.json")


def _stored(row: Row) -> dict[str, object]:
    def quartiles(values: Sequence[float] | float | None) -> list[float] | float | None:
        if values is None or np.size(values) < 3:
            return None if values is None else float(f"{np.median(values):.5g}")
        # These five have the same median and quartiles as all of them.
        return [float(f"{value:.5g}") for value in np.percentile(values, [0, 25, 50, 75, 100])]

    return {**asdict(row), "ours": quartiles(row.ours), "theirs": quartiles(row.theirs)}


def _headline(row: Row) -> list[str]:
    beside = ""
    if row.theirs is not None:
        how = "the time of" if row.at_most else "the speed of"
        beside = f"{digits(row.ratio)}× {how} {row.peer}"
    return [
        row.headline,
        figure(float(np.median(row.ours)), row.unit),
        beside + " (target missed)" * (not row.met),
    ]


def publish(results: Mapping[str, Sequence[Row]], groups: Sequence[str], machine: str) -> None:
    stored = json.loads(_RESULTS.read_text(encoding="utf-8")) if _RESULTS.exists() else {}
    stored |= {group: [_stored(row) for row in rows] for group, rows in results.items()}
    lines = (
        f'"{group}": [\n' + ",\n".join(json.dumps(row, ensure_ascii=False) for row in stored[group]) + "\n]"
        for group in groups
        if group in stored
    )
    _RESULTS.write_text("{" + ",\n".join(lines) + "}\n", encoding="utf-8", newline="\n")
    for group in results:
        fill("performance.md", group, table(HEADER, [Row(**row).cells() for row in stored[group]]))
    fill("performance.md", "machine", machine)
    rows = [Row(**row) for group in groups for row in stored.get(group, ())]
    if headlines := [_headline(row) for row in rows if row.headline]:
        fill("../README.md", "speed", table(("Work", "streamqt", "Beside"), headlines))
    if drawn := [row for row in rows if row.label]:
        draw(drawn, DOCS / "images" / "performance.png")
