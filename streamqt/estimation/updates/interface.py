"""What an Estimator asks of an update, which holds the samples of one shot."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from streamqt.estimation.evidence import Evidence


class Counts(NamedTuple):
    """What became of the samples. Each index is counted once, and its repeats under `duplicates`."""

    used: int = 0
    duplicates: int = 0
    clipped: int = 0
    skipped: int = 0
    missing: int = 0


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
