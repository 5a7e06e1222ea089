"""The normal equations of a process, whose matrix is not formed: at d = 16 it would take 34 GB.

The unknown is Δ = R − e eᵀ, where e is the trace's coordinate, so that Δx is an output as evidence sees it.
χ² is Σ (Δx)ᵀ J (Δx) − 2 b·Δx over the inputs x. With one plan its Hessian is J ⊗ Σ x xᵀ, which two small
eigenbases invert. Where each output has its own J, that product preconditions conjugate gradients.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from streamqt.estimation.evidence import Evidence
from streamqt.estimation.solvers.cancel import check_cancelled
from streamqt.kernels.cholesky import factorise, solve
from streamqt.kernels.lanes import aligned_zeros, padded
from streamqt.process.outputs import by_gram

Operator = Callable[[np.ndarray], np.ndarray]
RCOND = 1e-11
# So many numbers of J are gone through in about a millisecond.
SMALL = 2**20
# Up to this d², the normal equations are small enough to form after all.
_DENSE = 16


def conjugate_gradients(
    apply: Operator, precondition: Operator, right: np.ndarray, tolerance: float = 1e-10, steps: int = 3000
) -> np.ndarray:
    """Solve apply(x) = right. The operator may be singular, if `right` is in its range."""
    found, residual = np.zeros_like(right), right
    direction = precondition(residual)
    size = first = np.vdot(residual, direction).real
    for _ in range(steps):
        check_cancelled()
        if size <= tolerance**2 * first:
            break
        image = apply(direction)
        if (curvature := np.vdot(direction, image).real) <= 0:
            break
        found, residual = found + size / curvature * direction, residual - size / curvature * image
        turned = precondition(residual)
        before, size = size, np.vdot(residual, turned).real
        direction = turned + size / before * direction
    return found


def unmeasured(apply: Operator, solve: Operator, probe: np.ndarray) -> np.ndarray:
    """What the data do not restore of a random probe. A figure is measured if it is blind to that."""
    return probe - solve(apply(probe))


class Normal:
    """The weighted least squares of outputs on their inputs.

    inputs: (K, d²). loss: whether the trace's row of Δ is free. It then counts twice in `solve`'s penalty.
    """

    def __init__(self, inputs: np.ndarray, evidences: Sequence[Evidence], loss: bool = False) -> None:
        self.inputs, self.loss, self._groups = inputs, loss, list(by_gram(evidences))
        # Many small J are quicker in one stack. Large ones are left where they are, which saves the copy.
        stacked = len(inputs) * inputs.shape[1] ** 2 <= SMALL and len(self._groups) > 1
        self._stack = np.array([each.weight * each.gram.matrix for each in evidences]) if stacked else None
        self.right = self._kept(np.array([evidence.b for evidence in evidences])).T @ inputs

    def _kept(self, rows: np.ndarray) -> np.ndarray:
        if not self.loss:
            rows[:, -1] = 0
        return rows

    def weigh(self, outputs: np.ndarray) -> np.ndarray:
        """Each row times its own J."""
        if self._stack is not None:
            return self._kept((self._stack @ outputs[:, :, None])[:, :, 0])
        weighed = np.empty_like(outputs)
        for gram, indices, weights in self._groups:
            weighed[indices] = outputs[indices] @ gram.matrix * weights[:, None]
        return self._kept(weighed)

    def apply(self, change: np.ndarray) -> np.ndarray:
        return self.weigh(self.inputs @ change.T).T @ self.inputs

    @cached_property
    def product(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nearest product's (eigenvectors of outputs, eigenvalues, eigenvectors of inputs)."""
        size = self.inputs.shape[1]
        mean, sizes = np.zeros((size, size)), np.empty(len(self.inputs))
        for gram, indices, weights in self._groups:
            mean += weights.sum() * gram.matrix
            sizes[indices] = weights * gram.size
        scale = np.append(np.ones(size - 1), self.loss * 0.5**0.5)
        outer, left = np.linalg.eigh(mean * np.outer(scale, scale) / sizes.sum())
        inner, right = np.linalg.eigh(self.inputs.T * sizes @ self.inputs)
        outer[outer < RCOND * outer[-1]], inner[inner < RCOND * inner[-1]] = 0, 0
        return scale[:, None] * left, np.outer(outer, inner), right

    def precondition(self, residual: np.ndarray, penalty: float = 0.0) -> np.ndarray:
        left, values, right = self.product
        values = values + penalty if penalty else np.where(values > 0, values, np.inf)
        return left @ (left.T @ residual @ right / values) @ right.T

    @cached_property
    def _hessian(self) -> np.ndarray:
        assert self._stack is not None
        size, free = self.inputs.shape[1], self.inputs.shape[1] - (not self.loss)
        pairs = np.tensordot(
            self._stack[:, :free, :free], self.inputs[:, :, None] * self.inputs[:, None], (0, 0)
        )
        return pairs.transpose(0, 2, 1, 3).reshape(free * size, -1)

    def proximal(self, penalty: float) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """Gives the Δ of least χ² + penalty·|Δ − centre|², from (the centre, a guess)."""
        size = self.inputs.shape[1]
        if len(self._groups) == 1:
            return lambda centre, guess: self.precondition(self.right + penalty * centre, penalty)
        penalties = penalty * np.append(np.ones(size - 1), 2.0 * self.loss)[:, None]
        if self._stack is not None and size <= _DENSE:
            count = len(self._hessian)
            lower, diagonal = aligned_zeros(padded(count), padded(count)), np.ones(padded(count))
            lower[:count, :count] = self._hessian
            diagonal[:count] = penalties.repeat(size)[:count]
            lower.flat[:: len(lower) + 1] += diagonal
            factorise(lower)

            def exact(centre: np.ndarray, guess: np.ndarray) -> np.ndarray:
                found = self.right + penalty * centre
                solve(lower, found.ravel(), count)
                found[count // size :] = 0
                return found

            return exact

        def apply(change: np.ndarray) -> np.ndarray:
            return self.apply(change) + penalties * change

        def step(centre: np.ndarray, guess: np.ndarray) -> np.ndarray:
            residual = self.right + penalty * centre - apply(guess)
            return guess + conjugate_gradients(apply, lambda r: self.precondition(r, penalty), residual, 1e-2)

        return step

    def solve(self, right: np.ndarray, tolerance: float = 1e-10) -> np.ndarray:
        return conjugate_gradients(self.apply, self.precondition, right, tolerance)
