"""A held phase as it reaches the atoms: late, and through a first-order lag."""

from __future__ import annotations

from itertools import accumulate

import numpy as np

# In time constants after a switch: where an integrator should cut, so that each stretch is nearly a cubic.
_SETTLING = np.array([0, 0.7, 1.6, 2.8, 4.5, 7, 11])


class Envelope:
    """τ du/dt = e^{iφ(t − delay)} − u, from u = 0, where each of `phases` is held and the last one stays."""

    def __init__(self, phases: np.ndarray, hold_s: float, rise_s: float, delay_s: float) -> None:
        self._hold_s, self._rise_s, self._delay_s = hold_s, rise_s, delay_s
        self._targets = np.exp(1j * np.asarray(phases))
        kept = float(np.exp(-hold_s / rise_s)) if rise_s else 0.0
        # How far u is from its target as each hold begins.
        reached = accumulate(self._targets[:-1].tolist(), lambda u, aim: aim + kept * (u - aim), initial=0j)
        self._lags = np.array(list(reached)) - self._targets

    def __call__(self, times: np.ndarray) -> np.ndarray:
        since = times - self._delay_s
        index = (since // self._hold_s).clip(0, len(self._targets) - 1).astype(int)
        values = self._targets[index]
        if self._rise_s:
            elapsed = (since - index * self._hold_s).clip(0, 700 * self._rise_s)
            values = values + self._lags[index] * np.exp(-elapsed / self._rise_s)
        return np.where(since < 0, 0, values)

    def edges(self, fine_s: float) -> np.ndarray:
        """The times at which u jumps, or changes faster than steps of `fine_s` can follow."""
        after = self._rise_s * _SETTLING if 0 < self._rise_s < 2 * fine_s else np.zeros(1)
        return np.add.outer(self._delay_s + self._hold_s * np.arange(len(self._targets)), after).ravel()
