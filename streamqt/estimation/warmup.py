"""Work done before the first shot, so that it is as fast as the hundredth."""

from __future__ import annotations

from functools import cache

import numpy as np

from streamqt.basis import basis_matrices
from streamqt.estimation.solvers.splitting import GEARS, proximal_map
from streamqt.estimation.updates.live import LiveShot, acceptable
from streamqt.estimation.updates.planned import PlannedShot
from streamqt.estimation.updates.prefixes import Prefixes
from streamqt.kernels.dense import separation
from streamqt.plan import Plan


@cache
def compile_kernels() -> None:
    """Run every kernel once on a qubit, which compiles it or loads it from the cache."""
    operators, values, weight = basis_matrices(2), np.array([1.0, 0.5, 0.2, 0.7]), np.full(1, 100.0)
    acceptable(values, operators)
    LiveShot(2, 1e-10).add(values, operators, weight, 0)
    for count in (1, 4):
        shot = PlannedShot(Plan(operators), 1e-10)
        shot.add(values[:count], weight, 0)
        linear = shot.evidence(True).physical().linear
    separation(linear.rho, linear.rho)
    shot.prefixes.anticipate(0, 4)
    linear.expectation(operators[0]).interval()


def factorise_prefixes(prefixes: Prefixes, chunk: int) -> None:
    """Factorise J at the checkpoints, and at as many multiples of `chunk` as the cache holds."""
    length = len(prefixes.rows)
    between = [stop for stop in range(chunk, length, chunk) if not prefixes.is_checkpoint(stop)]
    # The earliest come first: they are rank deficient, and cost the most.
    for stop in sorted({*range(0, length, prefixes.spacing), *between[: prefixes.capacity], length}):
        if stop > prefixes.first:
            gram = prefixes.gram(stop) if prefixes.plain else prefixes.reduction(stop).gram
            gram.factors.element_spreads()
            gram.factors.eigenvalues()
            if gram.factors.complete:
                for gear in range(len(GEARS) if stop == length else 1):
                    proximal_map(gram, gear)
