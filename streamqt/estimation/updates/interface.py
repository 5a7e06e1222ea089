"""What an Estimator asks of an update, which holds the samples of one shot."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from streamqt.estimation.evidence import Evidence
from streamqt.estimation.updates.gains import GainTable

NO_SUMS = np.empty(0)


class Counts(NamedTuple):
    """What became of the samples. Each index is counted once, and its repeats under `duplicates`."""

    used: int = 0
    duplicates: int = 0
    clipped: int = 0
    skipped: int = 0
    missing: int = 0


class Taken(NamedTuple):
    """Samples in the order in which they were taken in: o/σ, y/σ with y = M − Tr(O)/d, and their indices."""

    rows: np.ndarray
    values: np.ndarray
    indices: np.ndarray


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


class AdditiveUpdate(Protocol):
    """A shot in which each sample adds its own term to J and b, so that the estimate can be recursive."""

    @property
    def used(self) -> int: ...

    @property
    def square_sum(self) -> float: ...

    @property
    def labels(self) -> tuple[str, ...] | None: ...

    def snapshot(self, noise_given: bool) -> Callable[[], Evidence]:
        """The evidence as it is now, whatever comes before it is read."""

    def sums(self) -> tuple[np.ndarray, np.ndarray] | None:
        """(J in the lower triangle alone, b), where that is quicker than the evidence. Use them at once."""

    def since(self, used: int) -> Taken | None:
        """The samples in use after the first `used` of them; None if those are no longer kept."""

    def tabled(self) -> tuple[GainTable, np.ndarray, float] | None:
        """(the gains, y of the `used` and more, their one weight), while they are a plan's in its order."""

    def defer(self) -> None:
        """New samples may be left out of b until it is wanted, or until `settle`."""

    def settle(self, sums: np.ndarray) -> None:
        """Make b whole again. `sums` is Σ y o of those samples if they were `tabled`, or else NO_SUMS."""


class PlanUpdate(Protocol):
    """One shot of a plan. Its evidence must depend on the samples alone, not on their chunks or order."""

    def add(self, volts: np.ndarray, weights: np.ndarray, start: int, skip_nan: bool) -> bool:
        """Take in a chunk that lies inside the plan. False, with nothing changed, if a value is not finite.

        volts: C-contiguous float64, or complex128 for an `iq` plan. The caller may reuse the array.
        weights: 1/σ² in volts, one number for all or one for each.
        """

    def counts(self) -> Counts: ...

    def evidence(self, noise_given: bool) -> Evidence:
        """A snapshot that later samples do not change."""

    def record(self) -> np.ndarray:
        """A copy of the volts on the plan's grid, NaN where a sample is not in use."""

    def prepare(self, chunk: int) -> None:
        """Work out beforehand whatever all shots share, for estimates after every `chunk` samples."""
