"""The estimates that the recursion returns, which cost next to nothing until more than they know is read."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np

from streamqt.estimation.estimates import Covariance, LinearEstimate
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.goodness.misfit import Examination

_FIGURES = ("_factors", "rank", "_noise_given", "dof", "rounding", "residual", "sigma", "chi2", "_variance")


class RecursiveEstimate(LinearEstimate):
    """It is given ρ. Its evidence, and the batch solution of that, are worked out if they are wanted."""

    def __init__(
        self,
        coordinates: np.ndarray,
        rho: np.ndarray,
        evidence: Callable[[], Evidence],
        samples: int,
        labels: tuple[str, ...] | None,
    ) -> None:
        self.coordinates, self.rho, self.dim = coordinates, rho, len(rho)
        self.samples, self.labels, self._snapshot = samples, labels, evidence

    @cached_property
    def evidence(self) -> Evidence:  # type: ignore[override]
        return self._snapshot()

    @cached_property
    def batch(self) -> LinearEstimate:
        return LinearEstimate(self.evidence)

    @property
    def examination(self) -> Examination:  # type: ignore[override]
        return self.batch.examination

    def with_budget(self, evidence: Callable[[], Evidence]) -> Self:
        """Take its errors from this evidence, which has others besides the noise."""
        self._budgeted, self._snapshot = True, evidence
        return self

    def __reduce_ex__(self, protocol: Any) -> Any:
        # A copy, or one that goes to another process, must not drag the recursion's tables along.
        return _restored, (
            {**self.batch.__dict__, **{key: self.__dict__[key] for key in ("rho", "coordinates")}},
        )


class TabledEstimate(RecursiveEstimate):
    """One whose covariance is in a table of gains, and whose χ² the recursion has summed."""

    def judged(
        self,
        factors: Covariance,
        count: float,
        weight: float,
        residual: float,
        square_sum: float,
        given: bool,
    ) -> TabledEstimate:
        self._judge(factors, count - factors.rank, weight, residual, square_sum, given)
        return self


class RunningEstimate(RecursiveEstimate):
    """Any other. It takes the figures of the batch solution, when one of them is first read."""

    @property
    def figures_read(self) -> bool:
        return "rank" in self.__dict__

    def __getattr__(self, name: str) -> Any:
        if name not in _FIGURES:
            raise AttributeError(name)
        self.__dict__.update((figure, getattr(self.batch, figure)) for figure in _FIGURES)
        return self.__dict__[name]


def _restored(fields: dict[str, Any]) -> LinearEstimate:
    estimate = LinearEstimate.__new__(LinearEstimate)
    estimate.__dict__.update(fields)
    return estimate
