"""The errors of an estimate besides its noise: what shots share, the state's scatter, and tracking's bias.

Noise falls as shots are pooled. An error of the calibration moves every shot alike and does not, so evidence
carries how each such error would move its b, and those add as b does.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# A shared error can be this many times its variance, about once in a thousand calibrations. Tests allow it.
UNLUCKY = 11.0


def independent_errors(names: Sequence[str], covariance: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
    """Correlated errors of named settings as independent ones: (their names, L with L Lᵀ = covariance).

    The new names hold a digest of the covariance. Shots of one calibration therefore share their errors,
    whatever route they took, and those of two calibrations do not.
    """
    order = np.argsort(np.array(names, str))
    covariance = np.asarray(covariance, float)[np.ix_(order, order)]
    sizes = np.sqrt(covariance.diagonal())
    unit = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    # The symmetric root, unlike the eigenvectors, has no signs that rounding could turn.
    values, vectors = np.linalg.eigh(covariance * np.outer(unit, unit))
    root = np.empty_like(covariance)
    root[order] = sizes[:, None] * ((vectors * np.sqrt(values.clip(0))) @ vectors.T)
    kept = [(names[index], size) for index, size in zip(order, sizes, strict=True) if size > 0]
    digest = hashlib.sha256(" ".join(f"{name} {size:.5e}" for name, size in kept).encode()).hexdigest()[:8]
    return tuple(f"{digest} {name}" for name, _ in kept), root[:, sizes > 0]


def most_leftover(information: np.ndarray) -> float:
    """The most that unit errors with this (k, k) information in the residuals add to their sum of squares."""
    # Laurent and Massart's bound on a weighted sum of squares, which is UNLUCKY times the mean for one error.
    each = np.linalg.eigvalsh(information).clip(0)
    return float(each.sum() + 3.6 * np.linalg.norm(each) + 6.4 * each.max())


class Shared(NamedTuple):
    """Errors that other shots have too, each independent and of unit variance. One name is one error.

    pulls: (k, d²), how far each moves the evidence's b.
    leftover: the most that they may add to the residual sum of squares, in the units of the evidence.
    floor: what the model lacks of the signal, where that looks like a state: its mean square in each measured
        direction, in the units of the evidence. It acts as noise that repeats in every shot.
    """

    names: tuple[str, ...]
    pulls: np.ndarray
    leftover: float = 0.0
    floor: float = 0.0

    @classmethod
    def of(
        cls, names: Sequence[str], covariance: np.ndarray, pulls: np.ndarray, information: np.ndarray
    ) -> Shared | None:
        """From errors of settings with this covariance, for one shot.

        With the whitened rows A and the whitened slopes S of the record by those settings:
        pulls: (k, d²), SᵀA.
        information: (k, k), SᵀS less what the state can imitate.
        """
        independent, root = independent_errors(names, covariance)
        if not independent:
            return None
        return cls(independent, root.T @ pulls, most_leftover(root.T @ information @ root))

    def scaled(self, factor: float) -> Shared:
        """For evidence whose weight was multiplied by `factor`."""
        return Shared(self.names, self.pulls * factor, self.leftover * factor, self.floor * factor)


def both_shared(first: Shared | None, second: Shared | None) -> Shared | None:
    if first is None or second is None:
        return first or second
    if first.names == second.names:
        names, pulls = first.names, first.pulls + second.pulls
    else:
        names = tuple(dict.fromkeys(first.names + second.names))
        pulls = np.zeros((len(names), first.pulls.shape[1]))
        pulls[: len(first.names)] = first.pulls
        pulls[[names.index(name) for name in second.names]] += second.pulls
    return Shared(names, pulls, first.leftover + second.leftover, first.floor + second.floor)


class Scatter(NamedTuple):
    """How far shots lie from their mean, beside how far noise alone would put them.

    seen: Σ s sᵀ of the shots' pulls on the mean, s = b − J x. expected: its mean for a state that is steady.
    Along any direction their ratio is the factor by which the variance of the mean exceeds the noise's.
    """

    seen: np.ndarray
    expected: np.ndarray

    def along(self, duals: np.ndarray, spreads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(the variance of the mean, or 0 if unknown; its dof) for rows J⁺a, whose aᵀJ⁺a are `spreads`."""
        seen, expected = (np.einsum("ij,ij->i", duals @ matrix, duals) for matrix in self)
        tested = expected > 1e-6 * spreads
        with np.errstate(all="ignore"):
            # Of n shots alike, n − 1 are to spare, and `expected` is that share of J.
            share = np.minimum(expected / spreads, 1 - 1e-9)
            return np.where(tested, seen / share, 0.0), np.fmax(share / (1 - share), 1.0)


def both_scatters(first: Scatter | None, second: Scatter | None) -> Scatter | None:
    if first is None or second is None:
        return first or second
    return Scatter(first.seen + second.seen, first.expected + second.expected)


class SecondOrder(NamedTuple):
    """What noise does through fitted settings. It is far below one shot's error, but not below a sum's.

    bias: the mean of b − Jx, since J depends on the shot's own noise. None once pooling has taken it off.
    own_bias: J times the bias of the linear estimate. Both are rough, and right only on average.
    excess: roughly the share that the error of the slopes adds to the variance of b − Jx.
    """

    bias: np.ndarray | None
    own_bias: np.ndarray
    excess: float

    def scaled(self, factor: float) -> SecondOrder:
        """For evidence whose b was multiplied by `factor`, and that has no `bias`."""
        return SecondOrder(None, self.own_bias * factor, self.excess)


def both_orders(first: SecondOrder | None, second: SecondOrder | None, share: float) -> SecondOrder | None:
    """For a sum in which the first has this share of the information, and neither a `bias`.

    The sum's own bias comes of each J varying with the sum's error, of which a shot makes only its share.
    """
    parts = [(each, part) for each, part in ((first, share), (second, 1 - share)) if each]
    if not parts:
        return None
    own_bias = np.sum([each.own_bias * part for each, part in parts], axis=0)
    return SecondOrder(None, own_bias, sum(each.excess * part for each, part in parts))
