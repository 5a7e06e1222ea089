"""Quadrature over an inhomogeneous ensemble.

An atom's signal depends on its local intensity or field x as a sum of waves exp(ikx), where |k| is at most
the phase that x can build up over the record. The rules here are the shortest Gauss rules that integrate
every such wave, so a longer record or a wider spread gets more nodes by itself.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.special import roots_legendre

from streamqt.dynamics.propagation import Propagated
from streamqt.errors import InputError

MAX_NODES = 400
TOLERANCE = 1e-4
_GAUSSIAN_REACH = 5.0


class Rule(NamedTuple):
    """∫ g(x) f(x) dx ≈ Σ weights · g(nodes)."""

    nodes: np.ndarray
    weights: np.ndarray


def discretise(nodes: np.ndarray, density: np.ndarray, points: int) -> Rule:
    """Gauss–Legendre points on each interval of a piecewise-linear density; not normalised."""
    roots, weights = roots_legendre(points)
    half = np.diff(nodes)[:, None] / 2
    fine = (nodes[:-1, None] + half * (1 + roots)).ravel()
    return Rule(fine, (half * weights).ravel() * np.interp(fine, nodes, density))


def _too_wide(key: str) -> InputError:
    return InputError(
        f"{key} dephases the ensemble so far that more than {MAX_NODES} classes of atoms would be needed: "
        "narrow it, or shorten duration_s"
    )


def _gauss_rule(fine: Rule, phase: float, tolerance: float, key: str) -> Rule:
    """Lanczos on the fine rule gives its Gauss rules one after another; stop at the first good one."""
    used = fine.weights > 0
    points, weights = fine.nodes[used], fine.weights[used] / fine.weights.sum()
    mean, width = weights @ points, np.ptp(points)
    points = points - mean
    waves = np.linspace(0, phase, 16 + math.ceil(phase * width))
    exact = np.exp(1j * np.outer(waves, points)) @ weights
    vectors = np.sqrt(weights)[None]
    diagonal: list[float] = []
    beside: list[float] = []
    for _ in range(MAX_NODES):
        following = points * vectors[-1]
        diagonal.append(vectors[-1] @ following)
        nodes, modes = eigh_tridiagonal(np.array(diagonal), np.array(beside))
        if np.abs(np.exp(1j * np.outer(waves, nodes)) @ modes[0] ** 2 - exact).max() <= tolerance:
            return Rule(nodes + mean, modes[0] ** 2)
        for _ in range(2):
            following -= (vectors @ following) @ vectors
        beside.append(float(np.linalg.norm(following)))
        vectors = np.vstack([vectors, following / beside[-1]])
    raise _too_wide(key)


def _points_needed(phase: float, width: float, key: str) -> int:
    if not phase * width < 4 * MAX_NODES:
        raise _too_wide(key)
    return 8 + math.ceil(phase * width / 2)


def gaussian_rule(
    mean: float, rms: float, phase: float, key: str, lowest: float = -math.inf, tolerance: float = TOLERANCE
) -> Rule:
    """For a Gaussian cut off below `lowest`. `phase` is the largest |k|; `key` names the cause in errors."""
    if rms * phase < 1e-9:
        return Rule(np.array([mean]), np.ones(1))
    edges = np.array([max((lowest - mean) / rms, -_GAUSSIAN_REACH), _GAUSSIAN_REACH])
    points, weights = discretise(edges, np.ones(2), 32 + _points_needed(phase * rms, np.ptp(edges), key))
    nodes, weights = _gauss_rule(
        Rule(points, weights * np.exp(-(points**2) / 2)), phase * rms, tolerance, key
    )
    return Rule(mean + rms * nodes, weights)


def tabulated_rule(
    nodes: np.ndarray, density: np.ndarray, phase: float, key: str, tolerance: float = TOLERANCE
) -> Rule:
    """For a density that is linear between its nodes and zero outside them."""
    _points_needed(phase, np.ptp(nodes), key)
    points = _points_needed(phase, np.diff(nodes).max(), key)
    return _gauss_rule(discretise(nodes, density / density.max(), points), phase, tolerance, key)


def weighted_sum(parts: Iterable[tuple[float, Propagated]]) -> Propagated:
    """Σ weight × record, with only two records in memory at a time. It overwrites them."""
    total = None
    for weight, record in parts:
        for index, array in enumerate(record):
            array *= weight
            if total is not None:
                array += total[index]
        total = record
    assert total is not None
    return total
