"""Caesium-133 on the D1 line: constants, the ground-state basis and the dipole operators.

The basis is F=4 with m = 4…−4, then F=3 with m = 3…−3, with Condon–Shortley phases.
"""

from __future__ import annotations

from functools import cache
from math import factorial, sqrt

import numpy as np
from scipy.linalg import block_diag

from streamqt.states import spin_matrices

LINEWIDTH_HZ = 4.575e6
EXCITED_SPLITTING_HZ = 1167.680e6
GROUND_SPLITTING_HZ = 9192.631770e6
G_J = 2.00254032
G_I = -0.00039885395
G_4 = (G_J + 7 * G_I) / 8
G_3 = (-G_J + 9 * G_I) / 8
NUCLEAR_SPIN = 3.5

LEVELS = [(f, m) for f in (4, 3) for m in range(f, -f - 1, -1)]
LABELS = [f"|{f},{m}⟩" for f, m in LEVELS]
F, M = np.array(LEVELS).T
BLOCK = {4: slice(0, 9), 3: slice(9, 16)}


def clebsch_gordan(j1: float, m1: float, j2: float, m2: float, j: float, m: float) -> float:
    """⟨j m | j1 m1; j2 m2⟩, by Racah's formula."""
    if m1 + m2 != m or abs(m) > j or abs(m1) > j1 or abs(m2) > j2 or not abs(j1 - j2) <= j <= j1 + j2:
        return 0.0

    def product(*values: float) -> int:
        result = 1
        for value in values:
            result *= factorial(round(value))
        return result

    triangle = product(j + j1 - j2, j - j1 + j2, j1 + j2 - j) / product(j1 + j2 + j + 1)
    norm = sqrt((2 * j + 1) * triangle * product(j + m, j - m, j1 - m1, j1 + m1, j2 - m2, j2 + m2))
    first = round(max(0, j2 - j - m1, j1 - j + m2))
    last = round(min(j1 + j2 - j, j1 - m1, j2 + m2))
    return norm * sum(
        (-1) ** k / product(k, j1 + j2 - j - k, j1 - m1 - k, j2 + m2 - k, j - j2 + m1 + k, j - j1 - m2 + k)
        for k in range(first, last + 1)
    )


def projector(f: int) -> np.ndarray:
    """P_F, (16, 16)."""
    return np.diag(np.where(f == F, 1.0, 0.0))


def spin(f: int) -> np.ndarray:
    """(F_x, F_y, F_z) of one manifold, zero on the other: (3, 16, 16)."""
    blocks = [np.array(spin_matrices(each)) * (each == f) for each in (4, 3)]
    return np.array([block_diag(upper, lower) for upper, lower in zip(*blocks, strict=True)], dtype=complex)


@cache
def dipole_raising() -> np.ndarray:
    """e_q·D† for q = −1, 0, +1: (3, 16 excited, 16 ground), with Σ_q D†_q D_q = 1.

    Light acts on the electron alone, so this is J=1/2 → J'=1/2 carried to the coupled basis, which 6S and
    6P share. It equals the usual product of a Clebsch–Gordan coefficient and a 6j symbol.
    """
    electron = (0.5, -0.5)
    nucleus = np.arange(NUCLEAR_SPIN, -NUCLEAR_SPIN - 1, -1)
    coupling = np.array(
        [
            [clebsch_gordan(0.5, mj, NUCLEAR_SPIN, mi, f, m) for mj in electron for mi in nucleus]
            for f, m in LEVELS
        ]
    )
    raising = [
        [[clebsch_gordan(0.5, ground, 1, q, 0.5, excited) for ground in electron] for excited in electron]
        for q in (-1, 0, 1)
    ]
    result = np.array([coupling @ np.kron(each, np.eye(len(nucleus))) @ coupling.T for each in raising])
    result.setflags(write=False)
    return result
