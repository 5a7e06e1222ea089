"""The chance of a statistic beyond a value, for one number at a time.

Every shot needs several. SciPy's ufuncs take far longer to be called than to calculate.
"""

from __future__ import annotations

import math

from scipy.special import cython_special


def normal_tail(z: float) -> float:
    return math.erfc(z / math.sqrt(2)) / 2


def two_sided(z: float, dof: float) -> float:
    """Of Student's t, which is normal with infinite `dof`."""
    if dof == math.inf:
        return 2 * normal_tail(abs(z))
    return 2 * float(cython_special.stdtr(float(dof), -abs(float(z))))


def chi_squared_tail(value: float, dof: float) -> float:
    return float(cython_special.chdtrc(float(dof), float(value)))


def ratio_tail(ratio: float, dof_above: float, dof_below: float) -> float:
    """Of Fisher's F."""
    return float(cython_special.fdtrc(float(dof_above), float(dof_below), float(ratio)))
