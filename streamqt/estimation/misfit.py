"""A test of the model that needs no σ: a wrong model leaves residuals that vary smoothly."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

if TYPE_CHECKING:
    from streamqt.estimation.estimates import LinearEstimate
    from streamqt.estimation.gram import Gram

# The level at which a finished shot is flagged, by any test of the model.
MISFIT_P_VALUE = 4e-3
_LEAST_DOF = 30
_FITTED_LAG: WeakKeyDictionary[Gram, float] = WeakKeyDictionary()


class Record(NamedTuple):
    """One unfiltered shot: the operators' coordinates, y = M − Tr(O)/d, and which samples are in use."""

    rows: np.ndarray
    values: np.ndarray
    used: np.ndarray
    baseline_order: int | None


def serial_p_value(record: Record, gram: Gram, linear: LinearEstimate) -> float:
    """One-sided p of the lag-one correlation of the residuals (the Durbin–Watson test), or NaN."""
    if linear.dof < _LEAST_DOF or linear.sigma is None:
        return math.nan
    _, values, used, baseline_order = record
    stop = len(values)
    rows = record.rows[:stop, :-1]
    residuals = (values - rows @ linear.coordinates[:-1]) * used
    terms = 0 if baseline_order is None else baseline_order + 1
    baseline = np.zeros((stop, 0))
    if terms:
        polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, stop), terms - 1)
        baseline = np.linalg.qr(polynomials * used[:, None])[0]
        residuals -= baseline @ (residuals @ baseline)
    total = float(residuals @ residuals)
    # Directions too faint to count as measured leave their signal in the residuals, and it is smooth.
    faint = gram.factors.cutoff
    if total <= max(1e-12 * float(values @ values), faint):
        return math.nan  # Noiseless data: the residuals are that, or rounding.

    # The fit takes its own directions out of the noise, which correlates what is left by a known amount.
    if gram not in _FITTED_LAG:
        fitted = rows @ gram.factors.root[:, :-1].T * used[:, None]
        fitted = np.hstack([fitted - baseline @ (baseline.T @ fitted), baseline])
        _FITTED_LAG[gram] = float(np.vdot(fitted[1:], fitted[:-1]))
    excess = (float(residuals[1:] @ residuals[:-1]) - faint) / total + _FITTED_LAG[gram] / linear.dof
    # Its variance is at most about N/(2 dof²) + 1/(2 dof), which is 1/N with nothing fitted.
    spread = math.sqrt((linear.samples / linear.dof + 1) / (2 * linear.dof))
    return math.erfc(excess / spread / math.sqrt(2)) / 2
