"""Vector approximate message passing (Rangan, Schniter and Fletcher) between the samples and the spectrum.

One side fits the samples under a Gaussian prior. The other takes that fit for a state plus white noise, and
denoises its eigenvalues. Each hands on only what it did not hear from the other, which keeps the noise white.
J comes as its measured eigenvectors `axes` (k, d²) and eigenvalues `strengths`, and the linear estimate as
its components `along` them.
"""

from __future__ import annotations

import math

import numpy as np

from streamqt.estimation.solvers.projection import project, with_spectrum
from streamqt.estimation.solvers.spectrum import denoise, passed_share, sharpen
from streamqt.kernels.dense import add_row, row_dot
from streamqt.kernels.eigen import VALUES, decompose, workspace
from streamqt.kernels.jit import kernel
from streamqt.kernels.lanes import aligned_zeros

# The estimate has settled when an undamped step would move it by less than this share of its own rms error.
SETTLED = 0.1
MAX_STEPS = 150
# Steps go this share of the way, and less after one that turned back, or the two sides could circle for ever.
_DAMPING, _LEAST_DAMPING = 0.85, 0.02
# Outside these shares of the noise, what the denoiser hands on would swing too far.
_LEAST_SHARE, _MOST_SHARE = 0.05, 0.9
_ROUNDING = 1e-13
_MAX_MOVES = 60


@kernel
def _correct(axes: np.ndarray, gains: np.ndarray, along: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out += Σ gain · (along − axis·x) · axis. Four axes at a time, each read from memory once."""
    size, whole = len(x), len(axes) - len(axes) % 4
    for k in range(0, whole, 4):
        p = q = r = s = 0.0
        for i in range(size):
            p, q = p + axes[k, i] * x[i], q + axes[k + 1, i] * x[i]
            r, s = r + axes[k + 2, i] * x[i], s + axes[k + 3, i] * x[i]
        p, q = gains[k] * (along[k] - p), gains[k + 1] * (along[k + 1] - q)
        r, s = gains[k + 2] * (along[k + 2] - r), gains[k + 3] * (along[k + 3] - s)
        for i in range(size):
            out[i] += p * axes[k, i] + q * axes[k + 1, i] + r * axes[k + 2, i] + s * axes[k + 3, i]
    for k in range(whole, len(axes)):
        add_row(out, gains[k] * (along[k] - row_dot(axes, k, x, size)), axes, k, size)


@kernel
def pass_messages(
    axes: np.ndarray, strengths: np.ndarray, along: np.ndarray, x: np.ndarray
) -> tuple[int, float]:
    """Fill `x` with the estimate. Returns the steps, negative unless it settled, and `passed_share`."""
    size, rank = len(x), len(axes)
    dim = round(math.sqrt(size))
    work, vectors, small = workspace(dim), aligned_zeros(5, size), np.zeros((3, dim))
    mean, seen, last, gains, heading = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    levels, spectrum, sharp = small[0], small[1], small[2]
    mean[-1] = 1 / math.sqrt(dim)
    precision = broadest = dim * (dim + 1.0)  # Of a coordinate of a random pure state.
    steps, tau, share, damping = -MAX_STEPS, 0.0, 0.0, 1.0
    for step in range(1, MAX_STEPS + 1):
        learnt, unlearnt = 0.0, size - 1.0 - rank
        for k in range(rank):
            learnt += strengths[k] / (strengths[k] + precision)
            unlearnt += precision / (strengths[k] + precision)
        for i in range(size):
            seen[i], last[i] = mean[i], x[i]
        for k in range(rank):
            gains[k] = strengths[k] / (strengths[k] + precision) * (size - 1) / learnt
        _correct(axes, gains, along, mean, seen)
        tau = max(math.sqrt(unlearnt / (precision * learnt)), _ROUNDING)

        decompose(seen, work)
        for i in range(dim):
            levels[i] = work[VALUES, dim - 1 - i]
        denoise(levels, tau, spectrum)
        with_spectrum(spectrum, work, x)
        share = min(max(passed_share(levels, spectrum, tau), _LEAST_SHARE), _MOST_SHARE)

        moved = turned = 0.0
        for i in range(size):
            change = x[i] - last[i]
            moved, turned, heading[i] = moved + change * change, turned + change * heading[i], change
        if step > 2 and moved <= (SETTLED * damping * tau) ** 2 * share * (size - 1):
            steps = step
            break
        if step > 1:
            damping = (
                max(0.6 * damping, _LEAST_DAMPING)
                if turned < 0 and step > 2
                else min(1.1 * damping, _DAMPING)
            )
        for i in range(size - 1):
            mean[i] += damping * ((x[i] - share * seen[i]) / (1 - share) - mean[i])
        precision = max(precision * ((1 / share - 1) / (tau * tau * precision)) ** damping, broadest / 2)
    sharpen(levels, spectrum, tau, sharp)
    with_spectrum(sharp, work, x)
    return steps, share


@kernel
def fit_the_samples(
    axes: np.ndarray, strengths: np.ndarray, along: np.ndarray, limit: float, x: np.ndarray
) -> bool:
    """Move the state `x` until its χ² is at most `limit` above the linear estimate's. False if it cannot be.

    Messages treat the noise as white, so they leave errors that the best-measured directions expose. This
    projects in turn, with momentum, on the states and on the ellipsoid where χ² is that of a typical truth.
    """
    size, rank = len(x), len(axes)
    work, vectors = workspace(round(math.sqrt(size))), aligned_zeros(4, size)
    point, last, misses, ahead = vectors[0], vectors[1], vectors[2], vectors[3]
    for move in range(_MAX_MOVES):
        momentum, excess = move / (move + 3), 0.0
        for k in range(rank):
            miss = along[k] - row_dot(axes, k, x, size)
            misses[k], ahead[k] = miss, miss + momentum * (miss - misses[k])
            excess += strengths[k] * max(abs(miss) - _ROUNDING, 0.0) ** 2
        if excess <= limit:
            return True
        multiplier = 0.0
        for _ in range(50):  # Newton's method on 1/√χ², which is nearly linear in the multiplier.
            excess = slope = 0.0
            for k in range(rank):
                left = 1 / (1 + multiplier * strengths[k])
                part = strengths[k] * (ahead[k] * left) ** 2
                excess, slope = excess + part, slope + part * strengths[k] * left
            if not excess > 1.01 * rank:
                break
            multiplier += excess * (math.sqrt(excess / rank) - 1) / slope
        for i in range(size):
            point[i], last[i] = x[i] + momentum * (x[i] - last[i]), x[i]
        for k in range(rank):
            add_row(point, ahead[k] * (1 - 1 / (1 + multiplier * strengths[k])), axes, k, size)
        project(point, x, work)
    return False
