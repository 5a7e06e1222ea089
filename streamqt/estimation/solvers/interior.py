"""A primal–dual interior-point method, whose step count hardly depends on the conditioning of J.

It follows ρZ = μI with Mehrotra's predictor and corrector along the HKM direction. It always starts from I/d,
and where many states fit equally well it ends near the one of largest determinant.
"""

from __future__ import annotations

import math

import numpy as np

from streamqt.estimation.solvers.cancel import check_cancelled
from streamqt.estimation.solvers.certificate import gradient
from streamqt.kernels.cholesky import factorise, solve
from streamqt.kernels.dense import add_row, add_scaled, dot, pack, unpack
from streamqt.kernels.eigen import lowest_eigenvalue, workspace
from streamqt.kernels.jit import kernel
from streamqt.kernels.lanes import DOUBLES, aligned_zeros, load, padded, splat, store

_MAX_STEPS = 80
# With more coordinates than this a step is slow enough to check for cancellation after each.
_LARGEST_UNBROKEN = 512


@kernel
def _inverse_root(matrix: np.ndarray, out: np.ndarray, adjoint: np.ndarray) -> bool:
    """Fill `out` with the W for which W matrix W† = I, and `adjoint` with W†. False unless it is positive."""
    dim = len(matrix)
    lower = adjoint
    for i in range(dim):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= lower[i, k] * lower[j, k].conjugate()
            if i == j and not total.real > 0:
                return False
            lower[i, j] = total * (1 / lower[j, j].real) if j < i else math.sqrt(total.real)
        for j in range(dim):
            total = 1.0 + 0j if i == j else 0j
            for k in range(j, i):
                total -= lower[i, k] * out[k, j]
            out[i, j] = total * (1 / lower[i, i].real)
    for i in range(dim):
        for j in range(dim):
            adjoint[i, j] = out[j, i].conjugate()
    return True


@kernel
def _sandwich(
    left: np.ndarray, middle: np.ndarray, right: np.ndarray, out: np.ndarray, work: np.ndarray
) -> None:
    np.dot(left, middle, work)
    np.dot(work, right, out)


@kernel
def _newton_matrix(
    matrix: np.ndarray, weight: float, a: np.ndarray, z: np.ndarray, work: np.ndarray, out: np.ndarray
) -> None:
    """The lower triangle of 2J + H, where H_αβ = Re Tr(E_α A E_β Z). From the trace on, it is I."""
    dim, size = len(a), len(matrix)
    # Rows of A, iA, Z and iZ, halved, with real and imaginary parts side by side as in the coordinates.
    width = 2 * dim + DOUBLES
    parts, turned = np.zeros((2 * dim, width)), np.zeros((2 * dim, width))
    for j in range(2 * dim):
        for n in range(dim):
            half = 0.5 * (a[j, n] if j < dim else z[j - dim, n])
            parts[j, 2 * n], parts[j, 2 * n + 1] = half.real, half.imag
            turned[j, 2 * n], turned[j, 2 * n + 1] = -half.imag, half.real
    row = 0
    for j in range(dim):
        for k in range(j + 1, dim):
            to = row * len(out)
            for m in range(j + 1):
                # Elements (m, n > m) of the Hermitian parts of A|j⟩⟨k|Z and A|k⟩⟨j|Z, paired as E pairs them.
                # A vector that runs past the last n is overwritten by the next m, or lies above the diagonal.
                p, q, r, s = (
                    splat(a[m, j].real),
                    splat(a[m, j].imag),
                    splat(z[m, j].real),
                    splat(z[m, j].imag),
                )
                t, u, v, w = (
                    splat(a[m, k].real),
                    splat(a[m, k].imag),
                    splat(z[m, k].real),
                    splat(z[m, k].imag),
                )
                for n in range(2 * m + 2, 2 * dim, DOUBLES):
                    aj, ak, zj, zk = (
                        j * width + n,
                        k * width + n,
                        (dim + j) * width + n,
                        (dim + k) * width + n,
                    )
                    ar, ai, zr, zi = load(parts, ak), load(turned, ak), load(parts, zk), load(turned, zk)
                    same, same_turned = p * zr + q * zi + r * ar + s * ai, p * zi - q * zr + r * ai - s * ar
                    ar, ai, zr, zi = load(parts, aj), load(turned, aj), load(parts, zj), load(turned, zj)
                    crossed, crossed_turned = (
                        t * zr + u * zi + v * ar + w * ai,
                        t * zi - u * zr + v * ai - w * ar,
                    )
                    store(out, to + n - 2 * m - 2, same + crossed)
                    store(out, to + n - 2 * m - 2 + len(out), same_turned - crossed_turned)
                to += 2 * (dim - 1 - m)
            row += 2
    # A diagonal basis element is the sum of the levels before its own, less a multiple of that.
    running, level_row = np.zeros(size), np.empty(size)
    for level in range(dim):
        for m in range(dim):
            for n in range(dim):
                work[m, n] = a[m, level] * z[level, n]
        pack(work, level_row)
        if level:
            scale = 1 / math.sqrt(level * (level + 1))
            for column in range(size):
                out[row + level - 1, column] = (running[column] - level * level_row[column]) * scale
        add_scaled(running, 1.0, level_row)
    for row in range(size - 1):
        add_row(out[row], 2 * weight, matrix, row, row + 1)
    for row in range(size - 1, len(out)):
        for column in range(row + 1):
            out[row, column] = row == column


def interior_point(
    matrix: np.ndarray, weight: float, b: np.ndarray, tolerance: float, x: np.ndarray, dual: np.ndarray
) -> int:
    """Fill `x` and `dual` with the best point found. Returns the steps taken."""
    stride = _MAX_STEPS if len(x) <= _LARGEST_UNBROKEN else 1
    vectors, best = np.zeros((7, len(x))), np.full(1, math.inf)
    for first in range(0, _MAX_STEPS, stride):
        check_cancelled()
        taken = advance(matrix, weight, b, tolerance, first, first + stride, vectors, best, x, dual)
        if taken < first + stride:
            break
    return taken


@kernel
def advance(
    matrix: np.ndarray,
    weight: float,
    b: np.ndarray,
    tolerance: float,
    first: int,
    stop: int,
    v: np.ndarray,
    best: np.ndarray,
    x: np.ndarray,
    dual: np.ndarray,
) -> int:
    """Take steps from `first` to `stop`, or fewer if that ends the solve. `v` and `best` carry it on."""
    size = len(x)
    dim = round(math.sqrt(size))
    m = np.empty((11, dim, dim), np.complex128)
    inverse, z, primal_move, dual_move, product, work = m[0], m[1], m[2], m[3], m[4], m[5]
    rho_root, rho_adjoint, z_root, z_adjoint = m[6], m[7], m[8], m[9]
    point, multiplier, slope, move, change, aim, scratch = v[0], v[1], v[2], v[3], v[4], v[5], v[6]
    side = padded(max(size, size - dim + DOUBLES))
    newton, eigen = aligned_zeros(side, side), workspace(dim)

    if not first:
        # Z is the gradient plus a multiple of I, so the start is feasible, and so is every later point.
        point[-1] = 1 / math.sqrt(dim)
        gradient(matrix, weight, b, point, multiplier)
        multiplier[-1] = (tolerance - 2 * lowest_eigenvalue(multiplier, eigen)) * math.sqrt(dim)
    for taken in range(first, stop):
        unpack(point, work)
        unpack(multiplier, z)
        if not (_inverse_root(work, rho_root, rho_adjoint) and _inverse_root(z, z_root, z_adjoint)):
            return taken
        gradient(matrix, weight, b, point, slope)
        gap = dot(slope, point) - lowest_eigenvalue(slope, eigen)
        if gap < best[0]:
            best[0] = gap
            for i in range(size):
                x[i], dual[i] = point[i], multiplier[i]
        slack = dot(point, multiplier)
        if gap <= tolerance or not slack > 1e-3 * tolerance:
            return taken

        np.dot(rho_adjoint, rho_root, inverse)
        ridge = 0.0
        while True:
            _newton_matrix(matrix, weight, inverse, z, work, newton)
            for i in range(size - 1):
                newton[i, i] *= 1 + ridge
            if factorise(newton):
                break
            ridge = max(100 * ridge, 1e-14)
            if ridge > 1e-5:
                return taken

        length = 0.0
        for i in range(size):
            aim[i] = 0.0
        for corrector in range(2):
            for i in range(size):
                move[i] = aim[i] - slope[i]
            solve(newton, move, size - 1)
            move[-1] = 0.0
            unpack(move, primal_move)
            _sandwich(inverse, primal_move, z, product, work)
            pack(product, scratch)
            for i in range(size):
                change[i] = aim[i] - multiplier[i] - scratch[i]
            unpack(change, dual_move)
            _sandwich(rho_root, primal_move, rho_adjoint, product, work)
            pack(product, scratch)
            lowest = lowest_eigenvalue(scratch, eigen)
            _sandwich(z_root, dual_move, z_adjoint, product, work)
            pack(product, scratch)
            lowest = min(lowest, lowest_eigenvalue(scratch, eigen))
            if corrector:
                length = 1 / max(1.0, -lowest / (0.9 + 0.08 * length))
            else:
                length = 1 / max(1.0, -lowest)
                reached = slack + length * (
                    dot(move, multiplier) + dot(point, change) + length * dot(move, change)
                )
                target = max(slack * min(reached / slack, 1.0) ** 2, 0.3 * tolerance) / dim
                _sandwich(inverse, primal_move, dual_move, product, work)
                pack(product, scratch)
                pack(inverse, aim)
                for i in range(size):
                    aim[i] = target * aim[i] - scratch[i]
        add_scaled(point, length, move)
        add_scaled(multiplier, length, change)
    return stop
