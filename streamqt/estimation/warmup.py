"""Work done before the first shot, so that it is as fast as the hundredth."""

from __future__ import annotations

from functools import cache

import numpy as np

from streamqt.basis import basis_matrices
from streamqt.estimation.updates.chunks import as_operators
from streamqt.estimation.updates.live import LiveShot
from streamqt.estimation.updates.planned import PlannedShot
from streamqt.kernels.dense import separation
from streamqt.plan import Plan


@cache
def compile_kernels() -> None:
    """Run every kernel once on a qubit, which compiles it or loads it from the cache."""
    operators, values, weight = basis_matrices(2), np.array([1.0, 0.5, 0.2, 0.7]), np.full(1, 100.0)
    LiveShot(2, 1e-10).add(values, as_operators(operators, values, 2, False), weight, 0)
    for count in (1, 4):
        shot = PlannedShot(Plan(operators), 1e-10)
        shot.add(values[:count], weight, 0, False)
        linear = shot.evidence(True).physical().linear
    separation(linear.rho, linear.rho)
    shot.prefixes.anticipate(0, 4)
    linear.expectation(operators[0]).interval()
