"""Names of basis states, and the spin manifolds that they spell out."""

from __future__ import annotations

import re
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from streamqt.errors import InputError

_HALF_INTEGER = r"\s*([+-]?\d{1,3}(?:/2|\.5)?)\s*"
_SPIN_LABEL = re.compile(rf"\|{_HALF_INTEGER},{_HALF_INTEGER}[⟩>]")


class Manifold(NamedTuple):
    """The rows of a density matrix that hold |F,F⟩ … |F,−F⟩."""

    spin: Fraction
    rows: slice


def printable(text: object, limit: int = 300) -> str:
    """One line of at most `limit` characters, with control characters spelled out."""
    line = str(text)
    line = line if len(line) <= limit else line[: limit - 3] + "..."
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode("ascii") for c in line)


def spin_name(spin: float) -> str:
    """3 or 9/2."""
    return str(Fraction(spin))


def basis_labels(labels: Sequence[str] | None, dim: int) -> list[str]:
    """The given labels made safe to show, or |0⟩ … |d−1⟩."""
    if labels is None:
        return [f"|{index}⟩" for index in range(dim)]
    if isinstance(labels, str) or len(labels) != dim:
        raise InputError(f"labels: expected {dim}, one for each basis state, got {printable(labels, 60)}")
    return [printable(label, 24) for label in labels]


def manifolds(labels: Sequence[str]) -> list[Manifold]:
    """Split labels like |4,-3⟩ into whole manifolds, each with m = F … −F. Empty if they are not that."""
    matches = [_SPIN_LABEL.fullmatch(label.replace("−", "-")) for label in labels]
    states = [(Fraction(match[1]), Fraction(match[2])) for match in matches if match]
    if len(states) != len(labels):
        return []
    found = []
    start = 0
    while start < len(states):
        spin = states[start][0]
        size = int(2 * spin) + 1
        if size < 1 or states[start : start + size] != [(spin, spin - step) for step in range(size)]:
            return []
        found.append(Manifold(spin, slice(start, start + size)))
        start += size
    return found
