"""Propagation under a generator that varies smoothly: the fourth-order Magnus integrator.

For L(t) = Σ c_k(t) L_k a step is exp(Ω), Ω = h(L₁ + L₂)/2 + √3 h² [L₂, L₁]/12, with L₁ and L₂ taken at the
two Gauss points.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamqt.basis import to_coordinates
from streamqt.dynamics.propagation import Progress, Propagated
from streamqt.kernels.jit import kernel
from streamqt.sampling import Grid

GAUSS_POINTS = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
_TAYLOR_TOLERANCE = 1e-11


@dataclass(frozen=True)
class Drive:
    """L(t) = Σ_k coefficients(t)[k] generators[k], integrated in steps of at most `step_s`.

    `coefficients` takes times (n,) to (n, K). `rate` bounds the spectral norm of L(t).
    """

    generators: np.ndarray
    coefficients: Callable[[np.ndarray], np.ndarray]
    rate: float
    step_s: float


@kernel
def _integrate(
    terms: np.ndarray,
    weights: np.ndarray,
    order: int,
    observable: np.ndarray,
    columns: np.ndarray,
    rows: np.ndarray,
) -> None:
    """For each step: columns ← exp(Σ_k weights[step, k] terms[k]) columns, then read the observable."""
    size, width = columns.shape
    flat = np.empty(size * size)
    exponent = flat.reshape(size, size)
    total, product = np.empty_like(columns), np.empty_like(columns)
    start, summed, applied = columns.reshape(-1), total.reshape(-1), product.reshape(-1)
    for step in range(len(weights)):
        np.dot(weights[step], terms, flat)
        for i in range(size * width):
            summed[i] = start[i]
        for k in range(order, 0, -1):
            if width == 1:
                for i in range(size):
                    value = 0.0
                    for j in range(size):
                        value += exponent[i, j] * summed[j]
                    applied[i] = value
            else:
                np.dot(exponent, total, product)
            scale = 1.0 / k
            for i in range(size * width):
                summed[i] = start[i] + scale * applied[i]
        for i in range(size * width):
            start[i] = summed[i]
        np.dot(observable, columns, rows[step])


def _taylor_order(norm: float) -> int:
    order, term = 1, norm**2 / 2
    while term > _TAYLOR_TOLERANCE:
        order += 1
        term *= norm / (order + 1)
    return order


def propagate_drive(
    drive: Drive,
    observable: np.ndarray,
    grid: Grid,
    columns: np.ndarray,
    snapshots: np.ndarray,
    progress: Progress | None = None,
) -> Propagated:
    """Carry `columns` (d², k) of coordinates from time 0 through every sample of the grid."""
    generators, times = drive.generators, grid.times_s
    left, right = np.triu_indices(len(generators), 1)
    commutators = generators[left] @ generators[right] - generators[right] @ generators[left]
    terms = np.concatenate([generators, commutators]).reshape(-1, generators[0].size)
    row, columns = to_coordinates(observable), np.array(columns, dtype=float, order="C")
    record = Propagated(
        np.zeros((grid.samples, columns.shape[1])), np.zeros((len(snapshots), *columns.shape))
    )

    def run(start_s: float, interval_s: float, intervals: int) -> np.ndarray:
        parts = max(1, math.ceil(interval_s / drive.step_s - 1e-9))
        step = interval_s / parts
        at = start_s + step * (np.arange(intervals * parts)[:, None] + GAUSS_POINTS)
        early, late = drive.coefficients(at.ravel()).reshape(len(at), 2, -1).transpose(1, 0, 2)
        cross = late[:, left] * early[:, right] - late[:, right] * early[:, left]
        weights = np.hstack([step / 2 * (early + late), math.sqrt(3) / 12 * step**2 * cross])
        rows = np.empty((len(at), columns.shape[1]))
        _integrate(
            terms, np.ascontiguousarray(weights), _taylor_order(drive.rate * abs(step)), row, columns, rows
        )
        return rows[parts - 1 :: parts]

    # Batches end at the snapshots, and are short enough for progress and Ctrl-C.
    steps_per_sample = max(1.0, 1 / (grid.sample_rate_hz * drive.step_s))
    batch = max(1, int(min(2e9 / (columns.size * len(columns)), 2e4) / steps_per_sample))
    ends = np.union1d(np.append(np.arange(grid.first, grid.samples, batch), grid.samples - 1), snapshots)
    kept = {int(sample): k for k, sample in enumerate(snapshots)}
    last = grid.first
    for end in ends.astype(int):
        if end == grid.first:
            record.rows[end] = run(0.0, times[end], 1)[0]
        else:
            record.rows[last + 1 : end + 1] = run(times[last], 1 / grid.sample_rate_hz, end - last)
        if end in kept:
            record.states[kept[end]] = columns
        if progress is not None:
            progress((end + 1) / grid.samples)
        last = end
    return record
