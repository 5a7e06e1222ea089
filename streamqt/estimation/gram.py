"""The inverse covariance J = Σ o oᵀ and its factorisation, neither of which depends on the data."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from streamqt.basis import diagonal_basis, upper_triangle
from streamqt.kernels.cholesky import inverse_root, traceless_factor

Derived = TypeVar("Derived")

# Below this, what forgetting has left of the information would overflow when inverted.
NEGLIGIBLE = 1e-200
# An operator counts as measured when no more than this fraction of it lies in unmeasured directions.
_LEAK = 1e-4
# Weights that differ by more than this factor may have to be `tempered`.
UNEVEN = 1e5


def allowed_leak(direction: np.ndarray) -> float:
    """How large the squared unmeasured part of these coordinates may be, for them to count as measured."""
    return float(_LEAK**2 * (direction[:-1] @ direction[:-1]) + 1e-28 * direction[-1] ** 2)


def information(known: np.ndarray, scale: float) -> float:
    """½ ln det(I + scale · J), from J or from its eigenvalues."""
    if known.ndim == 1:
        return float(np.log1p(scale * known).sum() / 2)
    return float(np.log(traceless_factor(known, scale, 1.0)[0].diagonal()).sum())


def tempered(weights: np.ndarray, matrix: Callable[[np.ndarray], np.ndarray], rcond: float) -> np.ndarray:
    """The weights 1/σ², capped if some are so great that the cut-off would hide what the others measure.

    Sums in double precision cannot hold both. The cap is the highest that leaves the most directions with an
    error below 1, so it can only overstate the error of a sample that is far better than the rest.
    matrix: gives J for some weights.
    """
    best, most, cap, least = weights, -1, float(weights.max()), float(weights[weights > 0].min())
    while cap >= least:
        values = np.linalg.eigvalsh(matrix(capped := np.minimum(weights, cap))[:-1, :-1])
        if (measured := int((values > max(rcond * values[-1], 1)).sum())) > most:
            best, most = capped, measured
        if rcond * values[-1] <= 1 or measured == len(values):
            break
        cap /= 10
    return best


class Factors:
    """The pseudo-inverse of J as J⁺ = rootᵀ root, and orthonormal rows `null` that span what is unmeasured.

    Rows have d² entries and the last, the trace, is zero. A well-conditioned J takes a Cholesky factor, which
    is several times quicker than the eigenvectors that the others need.
    `cutoff` bounds the eigenvalues that were dropped, and so Σ (o·r)² of what any state hides along them.
    `identity` stands for this J in the keys of caches, which must not keep its matrices alive.
    """

    def __init__(self, matrix: np.ndarray, rcond: float, floor: float) -> None:
        self._matrix = matrix
        self._eigenvalues: np.ndarray | None = None
        self._element_spreads: np.ndarray | None = None
        self._spreads: dict[bytes, tuple[float, float]] = {}
        self._information = (0.0, 0.0)
        self.cutoff, self.identity = 0.0, object()
        self.triangular = self._try_cholesky(rcond, floor)
        if not self.triangular:
            self._diagonalise(rcond, floor)
        self.rank = len(self.root)
        self.complete = not len(self.null)

    def _try_cholesky(self, rcond: float, floor: float) -> bool:
        size = len(self._matrix) - 1
        lower, positive = traceless_factor(self._matrix, 1.0, 0.0)
        if not positive:
            return False
        pivots = lower.diagonal()[:size] ** 2
        least = max(rcond * float(np.linalg.norm(self._matrix[:size, :size])), floor)
        if pivots.min() <= least:
            return False
        self.root = inverse_root(lower, size)
        self.null = np.empty((0, size + 1))
        self.trace = float(np.vdot(self.root, self.root))
        self.typical = float(np.exp(np.log(pivots).mean()))
        # 1/Tr J⁻¹ bounds the lowest eigenvalue from below, and the norm bounds the highest from above.
        return self.trace * least < 1

    def _diagonalise(self, rcond: float, floor: float) -> None:
        values, vectors = np.linalg.eigh(self._matrix[:-1, :-1])
        rows = np.zeros((len(values), len(values) + 1))
        rows[:, :-1] = vectors.T
        kept = values > max(rcond * values[-1], floor)
        self.cutoff = 0.0 if kept.all() else rcond * max(float(values[-1]), 0.0)
        self._eigenvalues = values[kept]
        self.root, self.null = rows[kept] / np.sqrt(values[kept, None]), rows[~kept]
        self.trace = float((1 / values[kept]).sum())
        self.typical = float(np.exp(np.log(values[kept]).mean())) if kept.any() else 0.0

    def eigenvalues(self) -> np.ndarray:
        """The eigenvalues of J that count as measured, rising."""
        if self._eigenvalues is None:
            self._eigenvalues = np.linalg.eigvalsh(self._matrix[:-1, :-1])
        return self._eigenvalues

    def information(self, scale: float) -> float:
        """½ ln det(I + scale · J)."""
        known, value = self._information
        if scale != known:
            value = information(self._matrix if self._eigenvalues is None else self._eigenvalues, scale)
            self._information = scale, value
        return value

    def spread(self, key: bytes, direction: np.ndarray) -> tuple[float, float]:
        """(aᵀJ⁺a, the squared unmeasured part of a) for coordinates a; the latter is infinite unless tiny."""
        found = self._spreads.get(key)
        if found is None:
            leak = float(np.square(self.null @ direction).sum())
            unmeasured = leak if leak <= allowed_leak(direction) else math.inf
            found = float(np.square(self.root @ direction).sum()), unmeasured
            if len(self._spreads) >= 128:
                self._spreads = {}
            self._spreads[key] = found
        return found

    def element_spreads(self) -> np.ndarray:
        """`spread` of every matrix element, (2, d, d, 2): the last axis is the real and imaginary part."""
        if self._element_spreads is None:
            dim = math.isqrt(len(self._matrix))
            j, k = upper_triangle(dim)
            spreads = np.zeros((2, dim, dim, 2))
            for out, rows in zip(spreads, (self.root, self.null), strict=True):
                off = rows[:, :-dim]
                out[j, k] = out[k, j] = np.einsum("ij,ij->j", off, off).reshape(-1, 2) / 2
                out[range(dim), range(dim), 0] = np.square(rows[:, -dim:] @ diagonal_basis(dim)).sum(axis=0)
            spreads[1][spreads[1] > _LEAK**2 / 2] = math.inf
            self._element_spreads = spreads
        return self._element_spreads


class Gram:
    """Σ o oᵀ over all d² coordinates, shared by every estimate that used the same operators.

    Eigenvalues below `rcond` times the largest, or below `floor`, count as unmeasured. The lazy parts take no
    lock: two threads may both work one out, but neither ever waits for the other.
    `inherited` is the `cutoff` of directions that were dropped before this matrix was made, on its scale.
    """

    def __init__(self, matrix: np.ndarray, rcond: float, floor: float = 0.0) -> None:
        self.matrix = matrix
        self.rcond = rcond
        self.dim = math.isqrt(len(matrix))
        self.size = float(matrix.diagonal()[:-1].sum())
        # A multiple of the identity leaves rounding in the traceless coordinates, which measures nothing.
        self.floor = max(floor, 1e-26 * matrix[-1, -1], NEGLIGIBLE)
        self.inherited = 0.0
        self.known_factors: Factors | None = None
        self._derived: dict[Hashable, Any] = {}

    def derived(self, key: Hashable, make: Callable[[], Derived]) -> Derived:
        """What `make` gave for this key. It lives as long as this matrix, and is left out of its copies."""
        known = self._derived
        return known[key] if key in known else known.setdefault(key, make())  # type: ignore[no-any-return]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_derived": {}}

    def trace_alone(self) -> float:
        """Σ o_d² less what the measured directions can imitate of it, which is all that shows a gain."""
        row = self.matrix[-1]
        own = float(row[-1] - np.square(self.factors.root @ row).sum())
        return own if own > max(1e-9 * row[-1], 1e-20 * self.size, self.floor) else 0.0

    @property
    def factors(self) -> Factors:
        if self.known_factors is None:
            self.known_factors = Factors(self.matrix, self.rcond, self.floor)
        return self.known_factors
