"""The estimate that the recursion returns, which costs next to nothing until more than ρ is read."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from streamqt.estimation.estimates import Covariance, LinearEstimate
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.misfit import Examination
from streamqt.kernels.recursive import to_state

_FIGURES = ("_factors", "rank", "_noise_given", "dof", "rounding", "residual", "sigma", "chi2", "_variance")


class RunningEstimate(LinearEstimate):
    """A linear estimate from the recursion. It has ρ at once, and works out the rest when that is first read.

    x: the coordinates but for the trace.
    tabled: (what gives the covariance if a table holds it, the weight, χ², Σ w y², whether σ was given).
        Without that, the figures are those of the batch solution of `evidence`.
    """

    def __init__(
        self,
        x: np.ndarray,
        evidence: Callable[[], Evidence],
        samples: int,
        labels: tuple[str, ...] | None,
        tabled: tuple[Callable[[], Covariance | None], float, float, float, bool] | None = None,
    ) -> None:
        self.dim = dim = math.isqrt(len(x))
        self.samples, self.labels, self._snapshot, self._tabled = samples, labels, evidence, tabled
        self.rho, self.coordinates = np.empty((dim, dim), complex), np.empty(len(x))
        to_state(x, self.coordinates, self.rho)

    @cached_property
    def evidence(self) -> Evidence:  # type: ignore[override]
        return self._snapshot()

    @cached_property
    def batch(self) -> LinearEstimate:
        return LinearEstimate(self.evidence)

    @property
    def examination(self) -> Examination:  # type: ignore[override]
        return self.batch.examination

    @property
    def figures_read(self) -> bool:
        return "rank" in self.__dict__

    def __getattr__(self, name: str) -> Any:
        if name not in _FIGURES:
            raise AttributeError(name)
        if self._tabled is not None and (factors := self._tabled[0]()) is not None:
            self._judge(factors, self.samples - factors.rank, *self._tabled[1:])
        else:
            self.__dict__.update((figure, getattr(self.batch, figure)) for figure in _FIGURES)
        return self.__dict__[name]

    def __reduce_ex__(self, protocol: Any) -> Any:
        # A copy, or one that goes to another process, must not drag the recursion's tables along.
        return _restored, (
            {**self.batch.__dict__, **{key: self.__dict__[key] for key in ("rho", "coordinates")}},
        )


def _restored(fields: dict[str, Any]) -> LinearEstimate:
    estimate = LinearEstimate.__new__(LinearEstimate)
    estimate.__dict__.update(fields)
    return estimate
