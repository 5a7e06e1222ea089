"""Measured tables inside the pages of docs/, between `<!-- name -->` and `<!-- end -->`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def fill(page: str, name: str, text: str) -> None:
    path = DOCS / page
    start, end = f"<!-- {name} -->", "<!-- end -->"
    before, rest = path.read_text(encoding="utf-8").split(start)
    path.write_text(f"{before}{start}\n{text}\n{rest[rest.index(end) :]}", encoding="utf-8", newline="\n")
