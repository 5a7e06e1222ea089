"""The value and error of any smooth function of the state, such as a squeezing parameter.

f of the linear estimate is off by ½ Tr(H C) on average, for the Hessian H of f and the covariance C. That and
the gradient come from central differences along the principal axes of C, so f is called about 2d² times.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from streamqt.basis import from_coordinates
from streamqt.errors import InputError, StreamqtWarning
from streamqt.estimation.expectation import Expectation

if TYPE_CHECKING:
    from streamqt.estimation.estimates import LinearEstimate

# Draws of the whole noise, on which the gradient's prediction is checked.
_DRAWS = 24
# How far an unmeasured direction is tried, and the change of f, beside its size, that counts as none.
_BLIND_STEP, _NO_CHANGE = 0.01, 1e-6


def _values(f: Callable[[np.ndarray], Any], points: np.ndarray) -> np.ndarray:
    found = np.empty(len(points))
    for index, rho in enumerate(map(from_coordinates, points)):
        value = np.asarray(f(rho))
        if value.size != 1 or value.dtype.kind not in "iufc":
            raise InputError(f"the function must return one real number, got {value!r:.80}")
        number = complex(value.item())
        if not math.isfinite(abs(number)) or abs(number.imag) > 1e-9 * (1 + abs(number.real)):
            raise InputError(
                f"the function must be real and finite near the linear estimate, but gave {value.item()}; "
                "that matrix is Hermitian with unit trace, and can have negative eigenvalues"
            )
        found[index] = number.real
    return found


def _axes(linear: LinearEstimate, unit: float) -> tuple[np.ndarray, np.ndarray]:
    """(the variance along each principal axis, the axes), where the noise alone has unit covariance."""
    evidence = linear.evidence
    root = evidence.gram.factors.root
    if not (evidence.shared or evidence.scatter):
        return np.full(len(root), evidence.leverage), np.eye(len(root))
    root, covariance = root / (evidence.weight * unit), evidence.leverage * np.eye(len(root))
    if scatter := evidence.scatter:
        share = float(np.vdot(root @ scatter.expected, root)) * evidence.weight * unit**2 / len(root)
        covariance = root @ scatter.seen @ root.T / share if share > 1e-6 else covariance
    if evidence.shared:
        shifts = evidence.shared.pulls @ root.T
        covariance += shifts.T @ shifts
    variances, axes = np.linalg.eigh(covariance)
    return variances, axes.T


def function_of(linear: LinearEstimate, f: Callable[[np.ndarray], Any]) -> Expectation:
    if not callable(f):
        raise InputError(f"function needs a function of the density matrix, got {type(f).__name__}")
    x, gram = linear.coordinates, linear.evidence.gram
    value, unit = _values(f, x[None]).item(), math.sqrt(linear.error_model[1]) / linear.widening

    def differences(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The odd and the even part of f's change."""
        up, down = _values(f, x + steps), _values(f, x - steps)
        return (up - down) / 2, (up + down) / 2 - value

    if not (linear.rank and unit < math.inf):
        return Expectation(value, math.inf)
    blind = np.abs(differences(_BLIND_STEP * gram.factors.null)).max(initial=0.0)
    variances, axes = _axes(linear, unit)
    steps = unit * axes @ gram.factors.root
    slopes, bends = differences(steps)
    if blind > _NO_CHANGE * max(abs(value), np.abs(slopes).max() * _BLIND_STEP / np.abs(steps).max()):
        return Expectation(value, math.inf)
    draws = np.random.default_rng(0).normal(size=(_DRAWS, len(steps)))
    odd, even = differences(draws @ steps)
    # A kink shows in either part. Of the even one only the mean is predicted, and not the cross terms.
    even -= draws**2 @ bends
    unforeseen = max(abs(even.mean()) - 3 * even.std() / math.sqrt(_DRAWS), 0.0)
    noise, rough = float(slopes @ slopes), float(np.square(odd - draws @ slopes).mean() + unforeseen**2)
    if rough > noise / 4 + (1e-12 * value) ** 2:
        message = (
            "the function is not smooth over the errors of this estimate, so its value may be biased by more "
            "than its error; pool more shots, or use a polynomial in ρ"
        )
        warnings.warn(message, StreamqtWarning, stacklevel=3)
    gradient = gram.matrix @ (slopes @ steps) / unit**2
    return linear.budgeted(value - float(variances @ bends), gradient, (noise + rough) * linear.widening**2)
