"""Whether the residuals of many shots repeat.

A misfit too faint for one shot is the same in each, so it grows in their sum while the noise does not. And it
moves the pooled state by more errors with every shot. The sum is tested against the shots' own power at the
same frequencies, so the test needs no σ, and takes coloured noise and the fit's footprint as they come.
"""

from __future__ import annotations

import math
import operator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from streamqt.estimation.goodness.misfit import Finding

# The spectrum is tested whole, and cut into this many bands, since a wrong model fills only the signal's.
_CUTS = (1, 4, 16, 64)


class SummedResiduals(NamedTuple):
    """Sums over shots of one length, with weights w that forgetting lowers.

    spectrum, power: Σ w R and Σ w² |R|² of the residuals' transforms R.
    weight, dof: Σ w², and Σ w² times the degrees of freedom.
    excused: Σ w √(the sum of squares that a shot may have without fault).
    """

    spectrum: np.ndarray
    power: np.ndarray
    weight: float
    dof: float
    excused: float

    @classmethod
    def of(cls, spectrum: np.ndarray, dof: float, excused: float) -> SummedResiduals:
        spectrum = spectrum / math.sqrt(len(spectrum))
        return cls(spectrum, spectrum.real**2 + spectrum.imag**2, 1.0, dof, math.sqrt(excused))

    def after(self, earlier: SummedResiduals | None) -> SummedResiduals:
        return self if earlier is None else SummedResiduals(*map(operator.add, self, earlier))

    def discounted(self, factor: float) -> SummedResiduals:
        square = factor**2
        scaled = self.power * square, self.weight * square, self.dof * square
        return SummedResiduals(self.spectrum * factor, *scaled, self.excused * factor)

    def finding(self) -> Finding:
        bins = len(self.power)
        edges = [np.linspace(0, bins, cuts + 1).astype(int) for cuts in _CUTS if cuts <= bins]
        low, high = (
            np.concatenate([each[:-1] for each in edges]),
            np.concatenate([each[1:] for each in edges]),
        )
        sums = np.zeros((2, bins + 1))
        np.cumsum([self.spectrum.real**2 + self.spectrum.imag**2, self.power], axis=1, out=sums[:, 1:])
        summed, own = sums[:, high] - sums[:, low]
        if not min(own[0], self.weight) > 1e-200:
            return Finding(math.nan, "", "")
        # A band has the share of the degrees of freedom that it has of the power, up to two a frequency.
        dof = np.minimum(own / own[0] * self.dof / self.weight, 2 * (high - low) - 1).clip(1e-3)
        ratio = np.maximum(summed - self.excused**2, 0) / np.maximum(own, 1e-12 * own[0])
        shares = len(edges) * np.concatenate([np.full(len(each) - 1, len(each) - 1) for each in edges])
        p = chdtrc(dof, dof * ratio) * shares
        failing = ratio[p < 1e-3]
        detail = (
            f"the shots' residuals repeat: their sum has {ratio[p.argmin()]:.3g} times the power of noise"
        )
        cause = "the model lacks something too faint for one shot to show; `streamqt diagnose` looks for it"
        return Finding(min(float(p.min()), 1.0), detail, cause, math.sqrt(failing.max(initial=1.0)))
