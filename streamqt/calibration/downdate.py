"""`fit_record` for a plain plan whose Gram matrix is at hand, in a tenth of the time.

Marginalising k slopes takes a matrix of rank k from the Gram matrix, so no pass over the operators is needed
but for a few products with vectors.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from streamqt.estimation.evidence import Evidence
from streamqt.estimation.goodness.residuals import Whitened
from streamqt.estimation.gram import Gram
from streamqt.estimation.whitening import span
from streamqt.plan import Plan


class Downdated(NamedTuple):
    """As `fit_record` gives them."""

    evidence: Evidence
    amplitudes: np.ndarray
    covariance: np.ndarray
    curve: np.ndarray


def downdated(
    plan: Plan,
    volts: np.ndarray,
    sigma: float | None,
    shapes: np.ndarray,
    priors: np.ndarray,
    design: np.ndarray,
    gram: Gram,
) -> Downdated:
    """`design` is the recorded operators up to the last finite sample, zero where `volts` is NaN.

    gram: that of `design`. priors: the square root of each amplitude's precision, times σ; 0 if it is free.
    """
    used, root = np.isfinite(volts[: len(design)]), gram.factors.root
    values = np.where(used, (volts - plan.offsets)[: len(used)] - design[:, -1] / math.sqrt(plan.dim), 0.0)
    own, rows = shapes[: len(used)] * used[:, None], np.diag(priors)[priors > 0]
    basis = span(np.vstack([own, rows]))[0][: len(used)]
    taken, along = (basis.T @ design), values @ basis
    weight, samples = 1 / (sigma or 1.0) ** 2, int(used.sum())
    evidence = Evidence(
        Gram(gram.matrix - taken.T @ taken, gram.rcond, 1e-14 * gram.size),
        weight,
        weight * (values @ design - along @ taken),
        weight * float(values @ values - along @ along),
        samples,
        samples + len(rows) - basis.shape[1],
        sigma is not None,
        plan.labels,
        record=partial(Whitened, design, values, weight * used, basis),
    )
    linear = evidence.linear()
    distinct = own - design @ (root.T @ (root @ (own.T @ design).T))
    vectors, mixing = span(np.vstack([distinct, rows]))
    amplitudes = mixing @ (values @ vectors[: len(used)])
    curve = plan.offsets + plan.recorded(plan.coordinates @ linear.coordinates) + shapes @ amplitudes
    return Downdated(
        evidence, amplitudes, (sigma or linear.sigma or math.inf) ** 2 * mixing @ mixing.T, curve
    )
