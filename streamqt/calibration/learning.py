"""Which of many possible terms some records demand, and how much each varies from record to record.

Every candidate has a Gaussian prior on its common part, on each record's own part, or on both. The variances
of those priors are fitted too, by maximising the probability of the records (MacKay's update). That drives
the variances of useless terms to nothing; those that are left must then earn their place.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Mapping

import numpy as np

from streamqt.calibration.fit import Linearised, Unknown, eliminated, inverse

# What priors must gain in twice the log of the records' probability: a family of them together, which chance
# gives to about one calibration in five hundred, and each member. A field that droops at all is unlikely to
# do so in one order alone. An own part needs less: one too many costs little, one too few flags shots.
_FAMILY, _MEMBER = 15.0, np.array([[3.0], [1.0]])
# A prior of which the records resolve less than this share, and which is still shrinking, is dropped.
_UNRESOLVED = 0.01


class _Posterior:
    """Under priors of (2, k) `variances`: row 0 for the common parts, and row 1 for own parts.

    factors: MacKay's factor on each variance. shares: how much of each the records resolve, from 0 to 1.
    """

    def __init__(self, curvature: np.ndarray, pull: np.ndarray, variances: np.ndarray) -> None:
        self._variances, self._live, own = variances, *(variances > 0)
        self._curvature, pull = eliminated(curvature, pull, variances[1])
        live = self._live
        total, self._priors = self._curvature.sum(axis=0)[live][:, live], 1 / variances[0, live]
        self._covariance = covariance = inverse(total + np.diag(self._priors))
        self.common, (self.factors, self.shares) = np.zeros(len(live)), np.zeros((2, *variances.shape))
        self.common[live] = covariance @ pull.sum(axis=0)[live]
        self._left = pull - self._curvature @ self.common
        self.shares[0, live] = np.einsum("ij,ji->i", covariance, total).clip(1e-12)
        self.factors[0, live] = self._priors * self.common[live] ** 2 / self.shares[0, live]
        across = self._curvature[:, own][:, :, live]
        resolved = self._curvature.diagonal(axis1=1, axis2=2)[:, own] - np.sum(
            across @ covariance * across, 2
        )
        self.shares[1, own] = (resolved * variances[1, own]).clip(1e-12, 1).mean(axis=0)
        self.factors[1, own] = (
            np.mean(self._left[:, own] ** 2, axis=0) * variances[1, own] / self.shares[1, own]
        )

    def gains(self) -> np.ndarray:
        """(2, k): twice the log probability that the records would lose without each prior.

        That is mᵀΣ⁻¹m + ln det(Σ/v), for a prior variance v and a posterior of mean m and covariance Σ.
        """
        live, covariance, gains = self._live, self._covariance, np.zeros(self._variances.shape)
        left = (self._priors * covariance.diagonal()).clip(1e-300, 1)
        gains[0, live] = self._priors * self.common[live] ** 2 / left + np.log(left)
        for index in np.flatnonzero(self._variances[1]):
            variance, column = self._variances[1, index], self._curvature[:, index]
            left = (1 - variance * column[:, index]).clip(1e-14)
            sizes = np.sqrt(variance / left)
            across, means = column[:, live] * sizes[:, None], self._left[:, index] * sizes
            inner, shared = np.eye(len(covariance)) + covariance @ (across.T @ across), means @ across
            form = means @ means - shared @ np.linalg.solve(inner, covariance @ shared)
            gains[1, index] = form + np.log(left).sum() + np.linalg.slogdet(inner)[1]
        return gains


def _settled(
    curvature: np.ndarray, pull: np.ndarray, variances: np.ndarray, learning: np.ndarray, steps: int
) -> _Posterior:
    """Update in place those of the `variances` that are `learning`."""
    for _ in range(steps):
        found, fitted = _Posterior(curvature, pull, variances), learning & (variances > 0)
        variances[fitted] *= found.factors[fitted].clip(1e-3, 1e3)
        variances[fitted & (found.shares < _UNRESOLVED) & (found.factors < 1)] = 0
        if np.abs((found.factors - 1) * found.shares)[fitted].max(initial=0) < 0.02:
            break
    return _Posterior(curvature, pull, variances)


def learnt(
    candidates: Mapping[str, Unknown],
    local: Linearised,
    free: Collection[str],
    families: Mapping[str, Hashable],
    least: Mapping[str, float],
) -> dict[str, Unknown]:
    """The candidates with the `prior` and `scatter` that the records demand, which for most are 0.

    candidates: with plausible sizes to start from. `local` is by them, with each record weighed by its noise.
    free: those whose `prior` stays as it is.
    least: the least values that are worth keeping, where that is more than `low`.
    families: a key that related candidates share. One that has none is a family by itself.
    """
    table = np.array(list(candidates.values())).T
    variances, lows = (
        (table[4:] / table[1]) ** 2,
        (np.array([least.get(n, u.low) for n, u in candidates.items()]) - table[0]) / table[1],
    )
    keys = [families.get(name, name) for name in candidates]
    related = np.array([[first == second for second in keys] for first in keys])
    learning = np.array([[name not in free, True] for name in candidates]).T
    pull = local.pull + (local.curvature @ local.offsets[..., None])[..., 0]
    curvature, kept, steps = local.curvature, np.arange(len(keys)), 60
    while True:
        if not (alive := variances[:, kept].any(axis=0)).all():
            curvature, pull, kept = curvature[:, alive][:, :, alive], pull[:, alive], kept[alive]
        own = variances[:, kept]
        found = _settled(curvature, pull, own, learning[:, kept], steps)
        gains, fitted = found.gains(), learning[:, kept] & (own > 0)
        gains[0, found.common < lows[kept]] = -math.inf
        families_gain = np.where(fitted, gains - 1, 0).clip(0) @ related[kept][:, kept]
        failing = fitted & ((gains < _MEMBER) | (families_gain < _FAMILY))
        if failing.any():
            # One at a time, since of two terms that are alike neither is needed while the other is there.
            own.flat[np.where(failing, gains, math.inf).argmin()] = 0
            own[failing & (found.shares < 0.1)] = 0
        variances[:, kept], steps = own, 4
        if not failing.any():
            break
    sizes = (np.sqrt(variances) * table[1]).T.tolist()
    return {
        n: u._replace(prior=a, scatter=b) for (n, u), (a, b) in zip(candidates.items(), sizes, strict=True)
    }
