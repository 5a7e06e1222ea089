"""What the recursion asks of a shot, whether its operators are a plan's or came with its samples."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from streamqt.estimation.evidence import Evidence
from streamqt.estimation.updates.gains import GainTable


class Counts(NamedTuple):
    """What became of the samples. Each index is counted once, and its repeats under `duplicates`."""

    used: int = 0
    duplicates: int = 0
    clipped: int = 0
    skipped: int = 0
    missing: int = 0


class Snapshot:
    """Evidence that is worked out when it is first wanted, which for a running estimate may be never."""

    __slots__ = ("_made", "_make")

    def __init__(self, make: Callable[[], Evidence]) -> None:
        self._make = make
        self._made: Evidence | None = None

    def __call__(self) -> Evidence:
        if self._made is None:
            self._made = self._make()
        return self._made


class AdditiveShot(Protocol):
    """A shot as real rows, each of which adds its own term to J and b, so that the estimate can be recursive.

    used: the samples in use. taken: their rows. count: the independent numbers that those hold.
    """

    used: int
    labels: tuple[str, ...] | None

    @property
    def taken(self) -> int: ...

    @property
    def count(self) -> float: ...

    @property
    def square_sum(self) -> float: ...

    def snapshot(self, noise_given: bool) -> Callable[[], Evidence]:
        """The evidence as it is now, whatever comes before it is read."""

    def sums(self) -> tuple[np.ndarray, np.ndarray] | None:
        """(J in the lower triangle alone, b), where that is quicker than the evidence. Use them at once."""

    def since(self, taken: int) -> tuple[np.ndarray, np.ndarray] | None:
        """(o/σ, y/σ) of the rows after the first `taken`, in order of arrival; None if they are not kept."""

    def reached(self, taken: int, indices: range) -> tuple[np.ndarray, np.ndarray]:
        """(`taken`, `count`) after each sample of the last chunk, which followed `taken` rows."""

    def tabled(self) -> tuple[GainTable, np.ndarray, float] | None:
        """(the gains, y of the rows taken and more, their one weight), while they are a plan's first."""
