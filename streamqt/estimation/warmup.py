"""Runs every kernel of an estimate once on a qubit, so that none is compiled in the middle of a shot.

As a program, it does so in another order, beside a process that is compiling: see `kernels.compiling`.
"""

from __future__ import annotations

import sys
from functools import cache

import numpy as np

from streamqt.basis import basis_matrices
from streamqt.estimation.bounds import Witnesses, single_look
from streamqt.estimation.estimates import Direction
from streamqt.estimation.goodness.quality import undeclared_clipping
from streamqt.estimation.purity import unbiased_purity
from streamqt.estimation.updates.chunks import as_operators
from streamqt.estimation.updates.shot import PooledShot
from streamqt.kernels.cholesky import solve
from streamqt.kernels.compiling import COMPILATION
from streamqt.kernels.dense import separation, squared_distance, touch
from streamqt.plan import Plan

_OPERATORS = np.tile(basis_matrices(2), (25, 1, 1))
# A record that no state fits, with some scatter.
_VALUES = np.tile([1.0, 0.5, 0.2, 0.7], 25) + 0.1 * np.cos(np.arange(100.0) ** 2)
_WEIGHT, _RCOND = np.full(1, 100.0), 1e-10


def _shot(live: bool, values: np.ndarray, start: int = 0) -> PooledShot:
    shot = PooledShot(None if live else Plan(_OPERATORS), 2, _RCOND, None, True)
    operators = as_operators(_OPERATORS[: len(values)], values, 2, False) if live else None
    shot.take((values, operators, _WEIGHT, start, True, False))
    return shot


def _complete_record() -> None:
    linear = _shot(False, _VALUES[:4]).evidence().physical().linear
    separation(linear.rho, linear.stderr)
    unbiased_purity(linear)
    undeclared_clipping(_VALUES)
    single_look(linear, Direction([1, 0], 2), Witnesses(), 0.95).at(linear.coordinates)


def _recursion() -> None:
    shots = _shot(False, _VALUES[:50]), _shot(True, _VALUES[:50])
    for shot, operators in zip(
        shots, (None, as_operators(_OPERATORS[50:], _VALUES[50:], 2, False)), strict=True
    ):
        shot.follow((_VALUES[50:99], operators, _WEIGHT, 50, True, False), Direction(_OPERATORS[0], 2))
        shot.watched = True
        shot.linear()
    (shots[0].evidence() + shots[1].evidence()).linear()
    for rows in (np.eye(1), Plan(_OPERATORS).coordinates):
        touch(rows, 0, 1, False)
    solve(np.eye(1), np.ones(1), 1)


def _tests_and_short_record() -> None:
    # Residuals with a line in them go through every test.
    values = _VALUES + 0.3 * np.cos(np.arange(100.0))
    for shot in (_shot(False, values[1:], 1), _shot(True, values)):
        _ = shot.linear().p_value
    _shot(False, _VALUES[:1]).evidence().physical()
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
