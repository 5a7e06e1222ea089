"""A figure of the state with its error: what users quote."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from streamqt.errors import InputError

BUDGET = ("noise", "scatter", "calibration")


@lru_cache(maxsize=4096)
def _quantile(confidence: float, dof: float) -> float:
    return float(ndtri((1 + confidence) / 2) if dof == math.inf else stdtrit(dof, (1 + confidence) / 2))


class _Figure(NamedTuple):
    value: float
    stderr: float
    dof: float = math.inf


class Expectation(_Figure):
    """Tr(Aρ), or another figure of the state, with its standard error. That is infinite until it is measured.

    dof: the degrees of freedom of the error; infinite unless σ or a scatter had to be estimated.
    """

    _parts: Mapping[str, float] | None = None
    # With a fitted gain the figure is a ratio: (that gain's relative error, the figure's slope by −ln gain).
    _ratio: tuple[float, float] | None = None

    @classmethod
    def from_variances(
        cls, value: float, noise: float, scatter: float, calibration: float, dof: float
    ) -> Expectation:
        found = cls(value, math.sqrt(noise + scatter + calibration), dof)
        found._parts = dict(zip(BUDGET, map(math.sqrt, (noise, scatter, calibration)), strict=True))
        return found

    @property
    def budget(self) -> dict[str, float]:
        """The parts of `stderr`, which add in quadrature.

        noise: of the samples, with what it leaves open of each shot's own settings.
        scatter: of the state from shot to shot, in a mean.
        calibration: errors that all shots share, which no number of them reduces.
        """
        return dict(self._parts or zip(BUDGET, (self.stderr, 0.0, 0.0), strict=True))

    def reach(self, errors: float) -> tuple[float, float]:
        """How far below and above the value a limit lies that is so many errors away.

        A ratio has Fieller's limits: a figure that is read at too low a gain also has too small an error.
        """
        if self._ratio is None or not (0 < self.stderr < math.inf and errors < math.inf):
            half = self.stderr * errors if 0 < self.stderr < math.inf else self.stderr
            return half, half
        spread, slope = self._ratio
        skew = errors * spread**2 * slope
        square = self.stderr**2 * (1 - (errors * spread) ** 2) + skew**2
        sides = [math.sqrt(square) + skew, math.sqrt(square) - skew] if square > 0 else [0.0, 0.0]
        below, above = (errors * self.stderr**2 / side if side > 0 else math.inf for side in sides)
        return below, above

    def errors_for(self, confidence: float) -> float:
        """How many errors a two-sided interval reaches."""
        if not 0 < confidence < 1:
            raise InputError(f"confidence must lie between 0 and 1, got {confidence!r}")
        return _quantile(confidence, self.dof)

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """A two-sided confidence interval, from Student's t when σ was estimated."""
        below, above = self.reach(self.errors_for(confidence))
        return self.value - below, self.value + above


class ExpectationSeries(NamedTuple):
    """The fields of an `Expectation` after each sample of a chunk, as arrays of the chunk's length."""

    value: np.ndarray
    stderr: np.ndarray
    dof: np.ndarray
