"""The eigenvalues of a state, from those of that state plus white noise of rms τ in each coordinate.

Noise pushes eigenvalues apart, and smears a background of small ones into a band. Each guess at how many
levels form that background gives a spectrum, with the background either empty or shrunk towards flat. The
guesses are averaged by how well they explain the levels. All spectra here are in rising order.
"""

from __future__ import annotations

import math

import numpy as np

from streamqt.kernels.jit import kernel

# These were chosen on simulated states of many families; tools/estimators.py measures the result on others.
# Guesses are weighted by exp(−score/this), where a score is Akaike's: χ² plus twice the parameters.
_TEMPERATURE = 6.0
# What an empty background gains in score.
_EMPTY_BONUS = 6.0
# How far `sharpen` goes, where 1 is the second-order theory.
_SHARPNESS = 1.25


@kernel
def _make_state(spectrum: np.ndarray) -> None:
    """Move to the nearest spectrum that rises, is not negative and sums to 1."""
    dim = len(spectrum)
    for stop in range(
        1, dim
    ):  # Pool each level with the ones before it that are higher than the pool's mean.
        start, total = stop, spectrum[stop]
        while start and spectrum[start - 1] * (stop - start + 1) > total:
            start -= 1
            total += spectrum[start]
        for i in range(start, stop + 1):
            spectrum[i] = total / (stop - start + 1)
    top, total, level = spectrum[dim - 1], 0.0, 0.0
    for count in range(1, dim + 1):
        total += spectrum[dim - count] - top
        if spectrum[dim - count] - top > (total - 1) / count:
            level = (total - 1) / count
    for i in range(dim):
        spectrum[i] = max(spectrum[i] - top - level, 0.0)


@kernel
def _repulsion(gap: float, tau: float) -> float:
    """How far a level seems raised by one `gap` below it: by the noise, and by its turned eigenvector."""
    return 2 * tau * tau * gap / (gap * gap + tau * tau)


@kernel
def denoise(levels: np.ndarray, tau: float, spectrum: np.ndarray) -> None:
    """Fill `spectrum` with the true state's expected populations in the eigenvectors of the noisy one."""
    dim = len(levels)
    table = np.zeros((2 * dim + 1, dim + 1))  # A row for each guess, ending with its score; then the pushes.
    pushes, least = table[2 * dim], math.inf
    for i in range(dim):
        for j in range(dim):
            pushes[i] += _repulsion(levels[i] - levels[j], tau)
    for m in range(1, dim + 1):
        # The lowest m levels are the background, within which shrinking takes the place of the repulsion.
        for j in range(m - 1):
            push = _repulsion(levels[m - 1] - levels[j], tau)
            pushes[j] += push
            pushes[m - 1] -= push
        height, floor, scatter = 0.0, 0.0, 0.0
        for i in range(m):
            height += (levels[i] - pushes[i] / 2) / m
            floor += (levels[i] - pushes[i]) / m
        for i in range(m):
            scatter += ((levels[i] - pushes[i] / 2 - height) / tau) ** 2
        # James and Stein's factor, but no state holds more structure than a purity of 1.
        free = m * m - 1
        kept = min(1 - free / scatter, 1 / (1 + free * tau * tau)) if scatter > free > 0 else 0.0
        lifted = m * dim * (height / tau) ** 2 / (dim - m) if m < dim else math.inf
        shrunk, empty, cost = table[2 * m - 2], table[2 * m - 1], 2.0 * (dim * dim - m * m)
        shrunk[dim] = cost + scatter * (1 - kept) + free * kept + (lifted if height < 0 and m < dim else 0.0)
        empty[dim] = cost + scatter + lifted - _EMPTY_BONUS
        least = min(least, min(shrunk[dim], empty[dim]))
        for i in range(m):
            shrunk[i], empty[i] = floor + kept * (levels[i] - pushes[i] / 2 - height), floor - height
        for i in range(m, dim):
            shrunk[i] = levels[i] - pushes[i]
            empty[i] = shrunk[i] + m * height / (dim - m)
    total = 0.0
    for i in range(dim):
        spectrum[i] = 0.0
    for guess in range(2 * dim):
        weight = math.exp((least - table[guess, dim]) / _TEMPERATURE)
        if weight > 1e-9:
            total += weight
            for i in range(dim):
                spectrum[i] += weight * table[guess, i]
    for i in range(dim):
        spectrum[i] /= total
    _make_state(spectrum)


@kernel
def _slope(levels: np.ndarray, spectrum: np.ndarray, tau: float, i: int, j: int) -> float:
    """The share of the noise in element (i, j) that gets through the denoiser. It is 0 for i = j."""
    return abs(spectrum[i] - spectrum[j]) / (abs(levels[i] - levels[j]) + 1e-6 * tau)


@kernel
def passed_share(levels: np.ndarray, spectrum: np.ndarray, tau: float) -> float:
    """The share of all the noise that gets through. Each distinct eigenvalue passes its own."""
    dim, total = len(levels), 0.0
    for i in range(1, dim):
        total += min((spectrum[i] - spectrum[i - 1]) / (0.1 * tau), 1.0)
        for j in range(i):
            total += 2 * _slope(levels, spectrum, tau, i, j)
    return total / (dim * dim - 1)


@kernel
def sharpen(levels: np.ndarray, spectrum: np.ndarray, tau: float, out: np.ndarray) -> None:
    """From the mean of the likely states to the one of the highest mean fidelity to them, which is purer.

    To second order that lowers ξ_i by Σ_j V_ij ξ_j/(ξ_i + ξ_j)², with V_ij the variance of element (i, j).
    """
    dim, total = len(levels), 0.0
    for i in range(dim):
        below = _slope(levels, spectrum, tau, i, max(i - 1, 0))
        loss = max(below, _slope(levels, spectrum, tau, i, min(i + 1, dim - 1))) / (4 * spectrum[i] + 1e-30)
        loss *= 1 - 1 / dim  # The trace has no noise.
        for j in range(dim):
            loss += (
                _slope(levels, spectrum, tau, i, j) * spectrum[j] / (spectrum[i] + spectrum[j] + 1e-30) ** 2
            )
        # A factor that agrees with the subtraction where the loss is small, and stays positive elsewhere.
        out[i] = spectrum[i] / (1 + _SHARPNESS * tau * tau * loss / (4 * spectrum[i] + 1e-30)) ** 4
        total += out[i]
    for i in range(dim):
        out[i] = out[i] / total if total > 0 else spectrum[i]
    _make_state(out)
