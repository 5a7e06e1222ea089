"""Which states to put into a gate."""

from __future__ import annotations

import itertools
import math

import numpy as np

from streamqt.process.channel import check_process_dim


def standard_inputs(dim: int, unitary: bool = False) -> np.ndarray:
    """(n, d) kets that determine any process, or with `unitary` the d that determine a unitary.

    Where d is a prime or a power of two they are the d + 1 mutually unbiased bases, than which no inputs give
    a smaller error. Other dimensions take those of the next prime, cut short. A unitary needs only d − 1
    basis states and the even sum of all d (Baldwin, Kalev and Deutsch, 2014).

    >>> standard_inputs(2).shape, standard_inputs(16).shape, standard_inputs(16, unitary=True).shape
    ((6, 2), (272, 16), (16, 16))
    """
    dim = check_process_dim(dim)
    basis = np.eye(dim, dtype=complex)
    if unitary:
        return np.vstack([basis[:-1], np.full(dim, 1 / math.sqrt(dim))])
    phases = _qubit_phases(dim) if dim.bit_count() == 1 else _prime_phases(dim)
    return np.vstack([basis, phases / math.sqrt(dim)])


def _prime_phases(dim: int) -> np.ndarray:
    prime = next(p for p in itertools.count(dim) if all(p % factor for factor in range(2, p)))
    a, b, level = np.ogrid[:prime, :prime, :dim]
    return np.exp(2j * np.pi * ((a * level**2 + b * level) % prime) / prime).reshape(-1, dim)


def _qubit_phases(dim: int) -> np.ndarray:
    """i^(xᵀSx) (−1)^(b·x) over the bits x. Two bases are unbiased if their S differ by a regular matrix.

    The Hankel matrices of the sequences that obey an irreducible recurrence do, and for up to four bits
    tⁿ + t + 1 is irreducible.
    """
    qubits = dim.bit_length() - 1
    bits = np.array(list(itertools.product((0, 1), repeat=qubits)))
    sequences = bits
    for start in range(qubits - 1):
        sequences = np.column_stack([sequences, sequences[:, start] ^ sequences[:, start + 1]])
    hankel = sequences[:, np.add.outer(range(qubits), range(qubits))]
    powers = np.einsum("xi,aij,xj->ax", bits, hankel, bits)[:, None] + 2 * bits @ bits.T
    return np.array([1, 1j, -1, -1j])[powers % 4].reshape(-1, dim)
