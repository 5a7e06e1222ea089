"""Runs every kernel of an estimate once on a qubit, so that none is compiled in the middle of a shot.

As a program, it does so in another order, beside a process that is compiling: see `kernels.compiling`.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from streamqt.basis import basis_matrices
from streamqt.estimation.bounds import Witnesses, single_look
from streamqt.estimation.estimates import Direction
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.goodness.quality import undeclared_clipping
from streamqt.estimation.purity import unbiased_purity
from streamqt.estimation.updates.chunks import as_operators
from streamqt.estimation.updates.interface import AdditiveShot
from streamqt.estimation.updates.live import LiveShot
from streamqt.estimation.updates.planned import PlannedShot
from streamqt.estimation.updates.recursive import Recursion
from streamqt.kernels.cholesky import solve
from streamqt.kernels.compiling import COMPILATION
from streamqt.kernels.dense import separation, squared_distance
from streamqt.plan import Plan

_OPERATORS = np.tile(basis_matrices(2), (25, 1, 1))
# A record that no state fits, with some scatter.
_VALUES = np.tile([1.0, 0.5, 0.2, 0.7], 25) + 0.1 * np.cos(np.arange(100.0) ** 2)
_WEIGHT, _RCOND = np.full(1, 100.0), 1e-10


def _evidence(count: int) -> Evidence:
    shot = PlannedShot(Plan(_OPERATORS), _RCOND)
    shot.add(_VALUES[:count], _WEIGHT, 0, False)
    shot.tables.anticipate(0, 4)
    return shot.evidence(True)


def _complete_record() -> None:
    linear = _evidence(4).physical().linear
    separation(linear.rho, linear.stderr)
    unbiased_purity(linear)
    undeclared_clipping(_VALUES)
    single_look(linear, Direction([1, 0], 2), Witnesses(), 0.95).at(linear.coordinates)


def _follow(shot: AdditiveShot, direction: Direction, take: Callable[[], object]) -> None:
    recursion, taken, before = Recursion(shot, None, 2, _RCOND), shot.taken, shot.snapshot(True)
    take()
    recursion.follow(direction, taken, before, range(50, 100), True)
    recursion.linear(True)


def _recursion() -> None:
    live, planned = LiveShot(2, _RCOND), PlannedShot(Plan(_OPERATORS), _RCOND)
    operators, direction = as_operators(_OPERATORS, _VALUES, 2, False), Direction(_OPERATORS[0], 2)
    live.add(_VALUES[:50], operators[:50], _WEIGHT, 0)
    planned.add(_VALUES[:50], _WEIGHT, 0, False)
    _follow(live, direction, partial(live.add, _VALUES[50:], operators[50:], _WEIGHT, 50))
    _follow(planned, direction, partial(planned.add, _VALUES[50:], _WEIGHT, 50, False))
    planned.tables.anticipate(0, 4)
    (live.evidence(True) + planned.evidence(True)).linear()
    solve(np.eye(1), np.ones(1), 1)


def _tests_and_short_record() -> None:
    # Residuals with a line in them go through every test.
    live, values = LiveShot(2, _RCOND), _VALUES + 0.3 * np.cos(np.arange(100.0))
    live.add(values, as_operators(_OPERATORS, values, 2, False), _WEIGHT, 0)
    gapped = PlannedShot(Plan(_OPERATORS), _RCOND)
    gapped.add(values[1:], _WEIGHT, 1, False)
    for evidence in (gapped.evidence(True), live.evidence(True)):
        _ = evidence.linear().p_value
    _evidence(1).physical()
    squared_distance(_VALUES, _VALUES)


_GROUPS = (_recursion, _tests_and_short_record, _complete_record)


@cache
def compile_kernels() -> None:
    """Compile the kernels, or load them from the cache."""
    with COMPILATION.shared():
        for group in reversed(_GROUPS):
            group()


if __name__ == "__main__":
    for _group in _GROUPS[int(sys.argv[1]) :] + _GROUPS:
        _group()
