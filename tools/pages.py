"""Parts of the pages of docs/: examples, and measured tables from `<!-- name -->` to `<!-- end -->`."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

DOCS = Path(__file__).resolve().parents[1] / "docs"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def fill(page: str, name: str, text: str) -> None:
    path = DOCS / page
    start, end = f"<!-- {name} -->", "<!-- end -->"
    before, rest = path.read_text(encoding="utf-8").split(start)
    path.write_text(f"{before}{start}\n{text}\n{rest[rest.index(end) :]}", encoding="utf-8", newline="\n")


class Block(NamedTuple):
    """A fenced block of a page. `excuse` is the reason given by a `<!-- not run: reason -->` above it."""

    language: str
    text: str
    excuse: str | None
    line: int
    span: tuple[int, int]


def blocks(page: str) -> list[Block]:
    return [
        Block(found[2], found[3], found[1], page.count("\n", 0, found.start(3)), found.span())
        for found in re.finditer(r"(?ms)^(?:<!-- not run: ([^\n]+) -->\n)?```(\w*)\n(.*?)^```$", page)
    ]


def _sections(page: str, heading: str) -> dict[str, str]:
    parts = re.split(f"(?m)^{heading}", (DOCS / page).read_text(encoding="utf-8"))
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def contents() -> dict[str, dict[str, str]]:
    """The manual's parts, each with the files and titles of its pages, as docs/index.md lists them."""
    listed = {
        part: {page: title for title, page in re.findall(r"(?m)^\| \[(.*?)\]\(([\w-]+\.md)\)", text)}
        for part, text in _sections("index.md", "## (.*)").items()
    }
    return {part: pages for part, pages in listed.items() if pages}


def public_names() -> dict[str, dict[str, list[str]]]:
    """Module, name and members, as the tables of docs/api.md list them."""
    row = r"(?m)^\| `(\w+)` \|[^|]*\|([^|\n]*)\|$"
    return {
        module: {name: re.findall(r"`(\w+)`", members) for name, members in re.findall(row, text)}
        for module, text in _sections("api.md", r"\| \*\*`(.*)`\*\*").items()
    }
