"""Linear least squares on columns whose units differ by many orders of magnitude."""

from __future__ import annotations

import numpy as np


def solve(columns: np.ndarray, data: np.ndarray) -> np.ndarray:
    """The x that minimises ‖columns x − data‖."""
    norms = np.linalg.norm(columns, axis=0) + 1e-300
    return np.linalg.lstsq(columns / norms, data)[0] / norms.reshape(-1, *[1] * (data.ndim - 1))


def covariance(jacobian: np.ndarray) -> np.ndarray:
    """(JᵀJ)⁻¹ for residuals of unit variance. A direction that J does not see comes out huge, never zero."""
    norms = np.linalg.norm(jacobian, axis=0) + 1e-100
    _, singular, right = np.linalg.svd(np.linalg.qr(jacobian / norms, mode="r"))
    root = right.T / singular.clip(1e-12) / norms[:, None]
    return root @ root.T
