"""The half of the recursion that does not depend on the data: a root of the covariance, and the gains.

Below full rank there is no covariance, so J is given a ridge ε a little under the cut-off of `Gram`. That
shrinks the directions near the cut-off, which the batch solution cuts, and leaves the others as they are.
The ridge is renewed as J grows, and dropped as soon as J can stand without it.
"""

from __future__ import annotations

import math
import threading
from bisect import bisect_left
from collections.abc import Callable, Iterator

import numpy as np

from streamqt.estimation.gram import NEGLIGIBLE, Gram, allowed_leak, information
from streamqt.kernels.cholesky import inverse_root, traceless_factor
from streamqt.kernels.dense import mirror, touch
from streamqt.kernels.jit import add_outer_products
from streamqt.kernels.lanes import aligned_zeros
from streamqt.kernels.recursive import ENOUGH, ROOM, ROUNDING, TRACE, find_gains, leading_eigenvalue, retrace

# Tr J may grow by this factor before the root is made afresh, so that the ridge keeps up with the cut-off.
_GROWTH = 6.0
# The ridge goes when Σ ε/(λ + ε) over the eigenvalues of J falls below this. No λ is then under ε/3.
_SHRUNK = 0.75
# With a smaller cut-off the ridge would be lost in the rounding of J, and there is no recursion.
LEAST_RCOND = 1e-12
_STRETCH = 2048
_KEPT_FACTORS = 4096

# The old ridge less the new, a root of the covariance at that moment, and whether it is triangular.
Shift = tuple[float, np.ndarray, bool]


def ridge_for(matrix: np.ndarray, rcond: float, upcoming: float = 0.0) -> tuple[float, float]:
    """(ε, Tr J), both 0 if J is empty. `upcoming` is |o|² of the sample that comes next."""
    leading, trace = leading_eigenvalue(matrix)
    if trace <= max(ROUNDING * matrix.item(-1), NEGLIGIBLE):
        leading = trace = 0.0
    return rcond * max(leading, upcoming) / 2, trace


def _copied(matrix: np.ndarray) -> np.ndarray:
    copy = aligned_zeros(*matrix.shape)
    copy[:] = matrix
    return copy


class Root:
    """The covariance (J + ridge)⁻¹ = rootᵀ root, which samples update in place within its `limits`."""

    def __init__(self, matrix: np.ndarray, rcond: float, upcoming: np.ndarray) -> None:
        """`upcoming` is the next row, which is sure to be taken."""
        size, strength = len(matrix) - 1, float(upcoming[:-1] @ upcoming[:-1])
        strength *= strength > ROUNDING * upcoming[-1] ** 2
        wanted, trace = ridge_for(matrix, rcond, strength)
        self.ridge = 0.0
        lower, positive = traceless_factor(matrix, 1.0, 0.0)
        self.root = inverse_root(lower, size) if positive and trace else lower
        if self.root is lower or not wanted * np.vdot(self.root, self.root) < _SHRUNK / (1 - _SHRUNK):
            self.ridge = wanted or 1.0
            # Taking nuisances out of a pooled J can leave it negative by more than the ridge.
            while not (found := traceless_factor(matrix, 1.0, self.ridge))[1] and self.ridge < math.inf:
                self.ridge *= 10
            self.root = inverse_root(found[0], size)
        self.ceiling = _GROWTH * (trace + strength)
        enough = _SHRUNK / self.ridge if self.ridge else -math.inf
        self.limits = np.array([self.ceiling - trace, np.vdot(self.root, self.root), enough])

    def trace(self) -> float:
        """Tr P."""
        return self.limits.item(TRACE)

    @property
    def due(self) -> bool:
        """Whether J no longer needs the ridge."""
        return self.limits.item(TRACE) < self.limits.item(ENOUGH)


class Stretch:
    """The gains of a run of samples under one ridge, and the errors after each of them.

    shift: where the ridge has just changed, how to follow that.
    largest: Tr J at the end, which no eigenvalue passes. stop: the number of the row after its last.
    """

    def __init__(self, root: Root, rows: np.ndarray, shift: Shift | None, earlier: np.ndarray | None) -> None:
        """`earlier` are the rows from the first on, if this is part of a table."""
        keep, self._earlier = earlier is not None, earlier
        gains, variances = aligned_zeros(*rows.shape), np.empty(len(rows))
        count = find_gains(root.root, rows, root.limits, gains, variances)
        self.spent = count < len(rows)
        self.rows, self.variances = rows[:count], variances[:count]
        self.gains = _copied(gains[:count]) if keep and self.spent else gains[:count]
        self.ridge, self.shift, self.largest = root.ridge, shift, root.ceiling - root.limits.item(ROOM)
        self._trace = float(np.vdot(root.root, root.root))
        # A table has many stretches with a ridge, and their roots would take more memory than its gains.
        self._end = root.root if not keep else None if self.ridge else _copied(root.root)
        self.stop = count
        self._known: dict[bytes, np.ndarray] = {}

    def _root_at_end(self, a: np.ndarray) -> np.ndarray:
        if self._end is not None or self._earlier is None or not a.any():
            return a[None] if self._end is None else self._end
        rows = self._earlier[: self.stop]
        return inverse_root(traceless_factor(rows.T @ rows, 1.0, self.ridge)[0], len(a) - 1)

    def errors(self, key: bytes, a: np.ndarray) -> np.ndarray:
        """(4, n) after each sample: a·K, then the two parts of `Factors.spread`, then Tr P."""
        if (found := self._known.get(key)) is None:
            found = np.empty((4, len(self.variances)))
            end = self._root_at_end(a)
            along = end @ a
            found[1, -1], found[3, -1] = along @ along, self._trace
            retrace(self.gains, self.variances, a, along @ end, found)
            # What the ridge holds back of a is εPa.
            found[2] *= self.ridge**2
            found[2, found[2] > allowed_leak(a)] = math.inf
            if len(self._known) >= 128:
                self._known = {}
            self._known[key] = found
        return found


class Stretches:
    """Cuts rows into stretches, making the root afresh between them where it is spent.

    before: gives J from before the rows. It is asked only if a new root is needed.
    keep: the stretches make a table, so they start from nothing and each outlives the next.
    """

    def __init__(
        self, root: Root | None, before: Callable[[], np.ndarray], rows: np.ndarray, rcond: float, keep: bool
    ) -> None:
        self.root, self._before, self._rows, self._rcond, self._keep = root, before, rows, rcond, keep
        self._matrix: np.ndarray | None = None
        self._summed = self.taken = 0
        self._spent = root is None

    def _renew(self) -> Shift | None:
        if self._matrix is None:
            self._matrix = self._before().copy()
        add_outer_products(self._matrix, self._rows[self._summed : self.taken])
        mirror(self._matrix)
        old, self._summed = self.root, self.taken
        self.root = Root(self._matrix, self._rcond, self._rows[self.taken])
        if old is None or old.ridge == self.root.ridge:
            return None
        root = self.root.root
        before = self._rows[: self.taken, :-1]
        if self._keep and len(before := before[before.any(axis=1)]) < len(root) // 3:
            # A table's estimate lies in the span of its few rows so far, where a far smaller root will do.
            if not len(before):
                return None
            basis = np.zeros((root.shape[1], len(before)))
            basis[:-1] = np.linalg.qr(before.T)[0]
            return old.ridge - self.root.ridge, _copied(np.linalg.qr(root @ basis, "r") @ basis.T), False
        return old.ridge - self.root.ridge, _copied(root), True

    def __iter__(self) -> Iterator[Stretch]:
        while self.taken < len(self._rows):
            shift = self._renew() if self._spent else None
            assert self.root is not None
            rows = self._rows[self.taken : self.taken + _STRETCH]
            stretch = Stretch(self.root, rows, shift, self._rows if self._keep else None)
            stretch.stop += self.taken
            self.taken, self._spent = self.taken + len(stretch.variances), stretch.spent
            if len(stretch.variances):
                yield stretch


class GainTable:
    """The gains of a plan's samples, taken in order with equal weights. All its shots share them.

    It is filled as far as it is needed. Counts are of rows, from the plan's first in use.
    gram: gives J after such a count.
    """

    def __init__(self, rows: np.ndarray, rcond: float, gram: Callable[[int], Gram]) -> None:
        self._rows, self._rcond, self.gram = rows, rcond, gram
        self._restart()
        self._lock = threading.Lock()
        self._nothing = np.zeros(rows.shape[1])
        self._factors: dict[int, TabledFactors] = {}
        self._norms: dict[int, float] = {}

    def _restart(self) -> None:
        size = self._rows.shape[1]
        self._source: Iterator[Stretch] = iter(
            Stretches(None, lambda: np.zeros((size, size)), self._rows, self._rcond, True)
        )
        self._found: tuple[list[Stretch], list[int]] = [], [0]

    def find(self, count: int) -> tuple[Stretch, int]:
        """The stretch that holds the last of `count` samples, and the count at which it starts."""
        stretches, starts = self._found
        while starts[-1] < count:
            with self._lock:
                stretches, starts = self._found
                try:
                    if starts[-1] < count:
                        stretches.append(next(self._source))
                        starts.append(stretches[-1].stop)
                    if starts[-1] == len(self._rows):
                        self._source = iter(())  # It holds J and a root.
                except BaseException:  # Such as Ctrl-C, after which the root is half updated.
                    self._restart()
                    raise
        at = bisect_left(starts, count) - 1
        return stretches[at], starts[at]

    def trace(self, count: int) -> float:
        """Tr P after `count` samples."""
        stretch, start = self.find(count)
        return stretch.errors(b"", self._nothing).item(3, count - start - 1)

    def _cutoff(self, stretch: Stretch, start: int) -> float:
        """A closer bound on the cut-off within a stretch than its trace gives, from the norm of J."""
        if start not in self._norms:
            matrix = self.gram(start + len(stretch.variances)).matrix
            self._norms[start] = float(np.linalg.norm(matrix[:-1, :-1]))
        return self._rcond * self._norms[start]

    def factors(self, count: int) -> TabledFactors | None:
        """Those after `count` samples, if the rank is surely full by then."""
        if (found := self._factors.get(count)) is None:
            stretch, start = self.find(count)
            if stretch.ridge:
                return None
            trace = self.trace(count)
            # 1/Tr J⁻¹ bounds the lowest eigenvalue from below.
            if not (trace * self._rcond * stretch.largest < 1 or trace * self._cutoff(stretch, start) < 1):
                return None
            if len(self._factors) >= _KEPT_FACTORS:
                self._factors = {}
            found = self._factors[count] = TabledFactors(stretch, start, count, trace, self.gram)
        return found

    def anticipate(self, start: int, stop: int) -> None:
        """Bring these gains into the processor's cache, as far as they have been worked out."""
        if 0 <= start < self._found[1][-1]:
            stretch, first = self.find(start + 1)
            touch(stretch.gains, start - first, stop - first, False)


class TabledFactors:
    """What `Factors` would say of a J of full rank, read from the stretch after `start` samples."""

    complete = True

    def __init__(
        self, stretch: Stretch, start: int, count: int, trace: float, gram: Callable[[int], Gram]
    ) -> None:
        self.stretch, self.start, self.count, self._gram = stretch, start, count, gram
        self.trace, self.rank, self.identity = trace, stretch.rows.shape[1] - 1, object()
        self._information: tuple[float | None, float] = None, 0.0
        self._eigenvalues: np.ndarray | None = None

    def spread(self, key: bytes, direction: np.ndarray) -> tuple[float, float]:
        return self.stretch.errors(key, direction).item(1, self.count - self.start - 1), 0.0

    def element_spreads(self) -> np.ndarray:
        return self._gram(self.count).factors.element_spreads()

    def information(self, scale: float) -> float:
        known, value = self._information
        if scale != known:
            if known is not None and self._eigenvalues is None:
                # The scale moves from shot to shot, as with an estimated σ, and these serve for any.
                self._eigenvalues = np.linalg.eigvalsh(self._gram(self.count).matrix[:-1, :-1])
            of_j = self._gram(self.count).matrix if self._eigenvalues is None else self._eigenvalues
            value = information(of_j, scale)
            self._information = scale, value
        return value
