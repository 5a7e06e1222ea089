"""Compiled walks through a record, one small unitary at a time.

A record takes thousands of products of matrices so small that a BLAS call costs more than its arithmetic.
So matrices are *packed* for explicit vectors: with P the dimension rounded up to whole vectors, a matrix is
2P² doubles, and each of its P rows is P real parts and then P imaginary parts, padded with zeros.

Every walk takes the same route: `steps[kinds[n]]` is the adjoint W† of the unitary from node n to node n+1,
and sample i is read at node `nodes[i]`, in rising order, by the operator `readouts[which[i]]`.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from streamqt.basis import upper_triangle
from streamqt.kernels.dense import add_scaled, dot, four_dots
from streamqt.kernels.jit import kernel
from streamqt.kernels.lanes import DOUBLES, aligned_zeros, load, splat, store, total

# Rows of a product that are summed side by side. More would not fit the 16 registers of AVX2.
ROWS = 2
# Options of a product: read a transposed; conjugate the result; leave out blocks below the diagonal.
# They are NumPy integers so that numba compiles one product, not one for each literal.
_PLAIN, _TRANSPOSED, _CONJUGATED, _UPPER = (np.int64(bit) for bit in (0, 1, 2, 4))


def pack(matrices: np.ndarray) -> np.ndarray:
    """(n, rows, d) complex to (n, 2P²)."""
    count, rows, dim = matrices.shape
    side = -(-dim // DOUBLES) * DOUBLES
    result = aligned_zeros(count, 2 * side * side)
    parts = result.reshape(count, side, 2, side)
    parts[:, :rows, 0, :dim], parts[:, :rows, 1, :dim] = matrices.real, matrices.imag
    return result


def unpack(packed: np.ndarray, dim: int) -> np.ndarray:
    """(n, 2P²) to (n, d, d) complex."""
    side = math.isqrt(packed.shape[1] // 2)
    parts = packed.reshape(-1, side, 2, side)
    return parts[:, :dim, 0, :dim] + 1j * parts[:, :dim, 1, :dim]


@cache
def elements(dim: int) -> np.ndarray:
    """(2, d²): where a packed Hermitian matrix keeps its independent numbers, and their mirror images.

    The order is that of the coordinates: real and imaginary parts above the diagonal, then the diagonal.
    """
    side, levels = -(-dim // DOUBLES) * DOUBLES, np.arange(dim)
    places = [
        np.append(np.add.outer(2 * side * rows + columns, [0, side]), (2 * side + 1) * levels)
        for rows, columns in (upper_triangle(dim), upper_triangle(dim)[::-1])
    ]
    return np.array(places, np.uint32)


@kernel
def _product(a: np.ndarray, b: np.ndarray, out: np.ndarray, rows: int, dim: int, options: np.int64) -> None:
    """The leading rows of out = a·b. No option costs anything in the inner loop."""
    side = (dim + DOUBLES - 1) // DOUBLES * DOUBLES
    pitch, imaginary = np.uint64(2 * side), np.uint64(side)
    down, along = (np.uint64(1), pitch) if options & _TRANSPOSED else (pitch, np.uint64(1))
    sign = splat(-1.0 if options & _CONJUGATED else 1.0)
    for i in range(0, rows, ROWS):
        for j in range(i // DOUBLES * DOUBLES if options & _UPPER else 0, side, DOUBLES):
            r0 = i0 = r1 = i1 = splat(0.0)
            at = np.uint64(i) * down
            for k in range(dim):
                re, im = load(b, 2 * side * k + j), load(b, 2 * side * k + side + j)
                x, y = splat(a[at]), splat(a[at + imaginary])
                r0, i0 = r0 + x * re - y * im, i0 + x * im + y * re
                x, y = splat(a[at + down]), splat(a[at + down + imaginary])
                r1, i1 = r1 + x * re - y * im, i1 + x * im + y * re
                at += along
            to = 2 * side * i + j
            store(out, to, r0)
            store(out, to + side, sign * i0)
            store(out, to + 2 * side, r1)
            store(out, to + 3 * side, sign * i1)


@kernel
def _mix(out: np.ndarray, x: float, a: np.ndarray, y: float, b: np.ndarray) -> None:
    """out = x·a + y·b."""
    for at in range(0, len(out), DOUBLES):
        store(out, at, splat(x) * load(a, at) + splat(y) * load(b, at))


@kernel
def _exponential(x: np.ndarray, out: np.ndarray, halvings: int, dim: int, work: np.ndarray) -> None:
    """out = exp(x), by seven Taylor terms of x/2^halvings, whose norm must be below about 0.2."""
    unit, first, second, third, tail = work[0], work[1], work[2], work[3], work[4]
    _mix(first, 0.5**halvings, x, 0.0, x)
    _product(first, first, second, dim, dim, _PLAIN)
    _product(first, second, third, dim, dim, _PLAIN)
    _mix(tail, 1 / 6, unit, 1 / 24, first)
    _mix(tail, 1.0, tail, 1 / 120, second)
    _mix(tail, 1.0, tail, 1 / 720, third)
    _product(third, tail, out, dim, dim, _PLAIN)
    _mix(tail, 1.0, first, 0.5, second)
    _mix(tail, 1.0, tail, 1.0, unit)
    _mix(out, 1.0, out, 1.0, tail)
    for _ in range(halvings):
        _product(out, out, tail, dim, dim, _PLAIN)
        _mix(out, 1.0, tail, 0.0, tail)


@kernel
def _workspace(count: int, dim: int) -> np.ndarray:
    """Packed matrices: the identity, then zeros."""
    side = (dim + DOUBLES - 1) // DOUBLES * DOUBLES
    work = aligned_zeros(count, 2 * side * side)
    for k in range(dim):
        work[0, (2 * side + 1) * k] = 1.0
    return work


@kernel
def exponentiate(exponents: np.ndarray, halvings: int, dim: int) -> None:
    """Replace each of a stack by its exponential."""
    work = _workspace(5, dim)
    for n in range(len(exponents)):
        _exponential(exponents[n], exponents[n], halvings, dim, work)


@kernel
def add_multiple(stack: np.ndarray, amounts: np.ndarray, change: np.ndarray) -> None:
    """stack[n] += amounts[n]·change[n], over as many matrices as `stack` has."""
    for n in range(len(stack)):
        _mix(stack[n], 1.0, stack[n], amounts[n], change[n])


@kernel
def carry_back(adjoints: np.ndarray, observable: np.ndarray, dim: int) -> None:
    """Replace each W† by W†OW."""
    work = _workspace(3, dim)
    half, unitary = work[1], work[2]
    for n in range(len(adjoints)):
        _product(adjoints[n], work[0], unitary, dim, dim, _TRANSPOSED | _CONJUGATED)
        _product(adjoints[n], observable, half, dim, dim, _PLAIN)
        _product(half, unitary, adjoints[n], dim, dim, _PLAIN)


@kernel
def integrate(
    places: np.ndarray,
    entries: np.ndarray,
    coefficients: np.ndarray,
    lengths: np.ndarray,
    halvings: int,
    dim: int,
) -> np.ndarray:
    """W† over each interval, by fourth-order Magnus steps of `lengths` (intervals, steps).

    H = Σ_g c_g G_g + h.c., where `entries[n]` is the element of G_g at (g, row, column) = `places[n]`, and
    `coefficients` (intervals, steps, 2, g) holds c at the two Gauss points.
    """
    work, side = _workspace(10, dim), (dim + DOUBLES - 1) // DOUBLES * DOUBLES
    early, late, exponent, other, turn = work[5], work[6], work[7], work[8], work[9]
    result = aligned_zeros(len(lengths), work.shape[1])
    for interval in range(len(lengths)):
        whole = result[interval]
        _mix(whole, 1.0, work[0], 0.0, work[0])
        for step in range(lengths.shape[1]):
            if lengths[interval, step] == 0:
                continue
            for point in range(2):
                # i·h·H, which is anti-Hermitian.
                matrix = work[5 + point]
                _mix(matrix, 0.0, work[0], 0.0, work[0])
                for n in range(len(entries)):
                    value = entries[n] * coefficients[interval, step, point, places[n, 0]]
                    re, im = lengths[interval, step] * value.real, lengths[interval, step] * value.imag
                    here, mirror = (
                        2 * side * places[n, 1] + places[n, 2],
                        2 * side * places[n, 2] + places[n, 1],
                    )
                    matrix[here] -= im
                    matrix[here + side] += re
                    matrix[mirror] += im
                    matrix[mirror + side] += re
            _product(early, late, exponent, dim, dim, _PLAIN)
            _product(late, early, other, dim, dim, _PLAIN)
            _mix(exponent, math.sqrt(3) / 12, exponent, -math.sqrt(3) / 12, other)
            _mix(other, 0.5, early, 0.5, late)
            _mix(exponent, 1.0, exponent, 1.0, other)
            _exponential(exponent, turn, halvings, dim, work)
            _product(whole, turn, other, dim, dim, _PLAIN)
            _mix(whole, 1.0, other, 0.0, other)
    return result


@kernel
def _sparse_product(
    widths: np.ndarray, links: np.ndarray, rates: np.ndarray, vector: np.ndarray, out: np.ndarray
) -> None:
    """Rows come in fours, so that no sum waits for another. Each four has `widths` columns of entries."""
    at, one, two, three = np.uint64(0), np.uint64(1), np.uint64(2), np.uint64(3)
    for four in range(len(widths)):
        a = b = c = d = 0.0
        for _ in range(widths[four]):
            a += rates[at] * vector[links[at]]
            b += rates[at + one] * vector[links[at + one]]
            c += rates[at + two] * vector[links[at + two]]
            d += rates[at + three] * vector[links[at + three]]
            at += np.uint64(4)
        row = np.uint64(4 * four)
        out[row], out[row + one], out[row + two], out[row + three] = a, b, c, d


def sparse_rows(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A square matrix as `evolve` takes it, without entries that are mere rounding."""
    padded = np.pad(matrix, [(0, -len(matrix) % 4), (0, 0)])
    used = np.abs(padded) > 1e-7 * np.abs(padded).max()
    widths = used.sum(axis=1).reshape(-1, 4).max(axis=1)
    columns = np.argsort(~used, axis=1, kind="stable")
    wanted = np.arange(len(matrix)) < widths[:, None]
    links, rates = (
        each.reshape(len(widths), 4, -1).swapaxes(1, 2)[wanted].ravel()
        for each in (columns, np.take_along_axis(padded, columns, axis=1))
    )
    return widths, links.astype(np.uint32), rates


@kernel
def evolve(
    steps: np.ndarray,
    kinds: np.ndarray,
    nodes: np.ndarray,
    readouts: np.ndarray,
    which: np.ndarray,
    spans: np.ndarray,
    leads: np.ndarray,
    widths: np.ndarray,
    links: np.ndarray,
    rates: np.ndarray,
    places: np.ndarray,
    start: np.ndarray,
    kept: np.ndarray,
    states: np.ndarray,
    dim: int,
) -> np.ndarray:
    """(m, n): m signals of one Hermitian matrix under the unitaries and a dissipator D (Strang splitting).

    `start`, `readouts` (m, kinds, d²) and D, as `sparse_rows`, are in terms of the `elements` at `places`.
    Node n applies D for `spans[n]` seconds, of which `leads[i]` come before sample i. `states` receives the
    elements at the samples `kept`.
    """
    work, size = _workspace(3, dim), len(start)
    rho, half, signals = work[1], work[2], np.zeros((len(readouts), len(nodes)))
    now, seen, slope, bend = start.copy(), np.zeros(size), np.zeros(size + 3), np.zeros(size + 3)
    here, mirror = places[0], places[1]
    sample = stored = 0
    for node in range(nodes[-1] + 1):
        _sparse_product(widths, links, rates, now, slope)
        _sparse_product(widths, links, rates, slope, bend)
        while sample < len(nodes) and nodes[sample] == node:
            lead = leads[sample]
            for n in range(size):
                seen[n] = now[n] + lead * (slope[n] + lead / 2 * bend[n])
            for m in range(len(readouts)):
                signals[m, sample] = dot(seen, readouts[m, which[sample]])
            if stored < len(kept) and kept[stored] == sample:
                for n in range(size):
                    states[stored, n] = seen[n]
                stored += 1
            sample += 1
        if sample == len(nodes):
            break
        span = spans[node]
        for n in range(size):
            now[n] += span * (slope[n] + span / 2 * bend[n])
        for pair in range((size - dim) // 2):
            re, im = np.uint64(2 * pair), np.uint64(2 * pair + 1)
            rho[here[re]] = rho[mirror[re]] = now[re]
            rho[here[im]], rho[mirror[im]] = now[im], -now[im]
        for n in range(size - dim, size):
            rho[here[n]] = now[n]
        step = steps[kinds[node]]
        # WρW† is the conjugate of (W†)ᵀ times the conjugate of ρW†.
        _product(rho, step, half, dim, dim, _CONJUGATED)
        _product(step, half, rho, dim, dim, _TRANSPOSED | _CONJUGATED | _UPPER)
        for n in range(size):
            now[n] = rho[here[n]]
    return signals


@kernel
def operators(
    steps: np.ndarray,
    kinds: np.ndarray,
    nodes: np.ndarray,
    readouts: np.ndarray,
    which: np.ndarray,
    rest: np.ndarray,
    envelope: np.ndarray,
    weights: np.ndarray,
    bounds: np.ndarray,
    places: np.ndarray,
    out: np.ndarray,
    dim: int,
) -> np.ndarray:
    """out[i] = weights[i] × the elements of U†ÕU, where Õ = rest[i] + envelope[i]·readout.

    Returns the conjugate of U at each of the nodes `bounds` that it passes.
    """
    work, node, passed, here = _workspace(4, dim), 0, 0, places[0]
    frames = aligned_zeros(len(bounds), work.shape[1])
    # `unitary` holds the conjugate of U, which takes only transposed products to carry and to apply.
    unitary, spare, local, half = work[0], work[1], work[2], work[3]
    for i in range(len(nodes)):
        while True:
            if passed < len(bounds) and bounds[passed] == node:
                _mix(frames[passed], 1.0, unitary, 0.0, unitary)
                passed += 1
            if node >= nodes[i]:
                break
            _product(steps[kinds[node]], unitary, spare, dim, dim, _TRANSPOSED)
            unitary, spare, node = spare, unitary, node + 1
        _mix(local, weights[i], rest[i], weights[i] * envelope[i], readouts[which[i]])
        _product(local, unitary, half, dim, dim, _TRANSPOSED | _CONJUGATED)
        _product(unitary, half, local, dim, dim, _TRANSPOSED | _UPPER)
        row = out[i]
        for n in range(len(row)):
            row[n] = local[here[n]]
    return frames[:passed]


@kernel
def slopes(
    frames: np.ndarray,
    conjugate: np.ndarray,
    generators: np.ndarray,
    fields: np.ndarray,
    owners: np.ndarray,
    shapes: np.ndarray,
    rows: np.ndarray,
    stretches: np.ndarray,
    shares: np.ndarray,
    places: np.ndarray,
    diagonals: np.ndarray,
    dim: int,
) -> np.ndarray:
    """(n, k): Tr(O_i (−i)[K_k(t_i), ρ]), where K_k gains shapes[k, s]·U†GU over stretch s.

    G is `generators[fields[owners[k]], s]`, `frames` is the conjugate of U where each stretch begins, and
    `conjugate` that of ρ. Sample i, whose operator has the coordinates `rows[i]`, lies `shares[i]` of the way
    through `stretches[i]`. All the slopes share one pass over the rows, which is most of the cost.
    """
    work, size, side = _workspace(4, dim), rows.shape[1], (dim + DOUBLES - 1) // DOUBLES * DOUBLES
    carried, half, product, here, mirror = work[1], work[2], work[3], places[0], places[1]
    # The coordinates of −i[K, ρ] so far for each slope, and then of what each field adds in this stretch.
    count, turns = len(shapes), aligned_zeros((len(shapes) + len(fields) + 3) // 4 * 4, size)
    result, seen, i, root = np.zeros((len(rows), count)), np.zeros(len(turns)), 0, math.sqrt(2)
    for s in range(len(frames)):
        _product(frames[s], conjugate, carried, dim, dim, _CONJUGATED)
        for f in range(len(fields)):
            _product(generators[fields[f], s], carried, half, dim, dim, _PLAIN)
            _product(frames[s], half, product, dim, dim, _TRANSPOSED)
            gained = turns[count + f]
            for pair in range((size - dim) // 2):
                re, im = np.uint64(2 * pair), np.uint64(2 * pair + 1)
                gained[re] = root * (product[here[im]] + product[mirror[im]])
                gained[im] = root * (product[mirror[re]] - product[here[re]])
            for n in range(dim):
                half[n] = 2 * product[(2 * side + 1) * n + side]
            for n in range(dim):
                gained[size - dim + n] = dot(diagonals[n], half)
        while i < len(rows) and stretches[i] == s:
            for k in range(0, len(turns), 4):
                seen[k], seen[k + 1], seen[k + 2], seen[k + 3] = four_dots(turns, k, 1, rows[i], size)
            for k in range(count):
                result[i, k] = seen[k] + shapes[k, s] * shares[i] * seen[count + owners[k]]
            i += 1
        for k in range(count):
            add_scaled(turns[k], shapes[k, s], turns[count + owners[k]])
    return result


@kernel
def rates_of_change(
    steps: np.ndarray,
    kinds: np.ndarray,
    nodes: np.ndarray,
    readouts: np.ndarray,
    which: np.ndarray,
    fields: np.ndarray,
    sizes: np.ndarray,
    moment: np.ndarray,
    bras: np.ndarray,
    weights: np.ndarray,
    dim: int,
) -> np.ndarray:
    """Σ_j weights[j] ⟨ψ_j|U† i[H, O] U|ψ_j⟩ at each sample, whose readout is O.

    ⟨ψ_j| are the packed rows of `bras`, and H at sample i is Σ_g sizes[moment[i], g]·fields[g].
    """
    work, side, node = _workspace(6, dim), (dim + DOUBLES - 1) // DOUBLES * DOUBLES, 0
    now, spare, hamiltonian, pushed, pulled = work[1], work[2], work[3], work[4], work[5]
    rows, result = len(weights), np.zeros(len(nodes))
    _mix(now, 1.0, bras, 0.0, bras)
    for i in range(len(nodes)):
        while node < nodes[i]:
            _product(now, steps[kinds[node]], spare, rows, dim, _PLAIN)
            now, spare, node = spare, now, node + 1
        if i == 0 or moment[i] != moment[i - 1]:
            for g in range(len(fields)):
                _mix(hamiltonian, 1.0 if g else 0.0, hamiltonian, sizes[moment[i], g], fields[g])
        _product(now, hamiltonian, pushed, rows, dim, _PLAIN)
        _product(now, readouts[which[i]], pulled, rows, dim, _PLAIN)
        # −2 Im ⟨ψ|HO|ψ⟩.
        summed = splat(0.0)
        for j in range(rows):
            for re in range(2 * side * j, 2 * side * j + side, DOUBLES):
                cross = load(pushed, re) * load(pulled, re + side) - load(pushed, re + side) * load(
                    pulled, re
                )
                summed += splat(2 * weights[j]) * cross
        result[i] = total(summed)
    return result


@kernel
def follow(steps: np.ndarray, kinds: np.ndarray, nodes: np.ndarray, dim: int) -> np.ndarray:
    """U† at each of the nodes."""
    work, node = _workspace(2, dim), 0
    now, spare, result = work[0], work[1], aligned_zeros(len(nodes), work.shape[1])
    for i in range(len(nodes)):
        while node < nodes[i]:
            _product(now, steps[kinds[node]], spare, dim, dim, _PLAIN)
            now, spare, node = spare, now, node + 1
        _mix(result[i], 1.0, now, 0.0, now)
    return result
