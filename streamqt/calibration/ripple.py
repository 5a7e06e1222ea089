"""The first step of a fit whose signal carries a fast ripple, such as the micromotion of an RF drive.

The ripple gives the time origin to nanoseconds, but only modulo its period, so Gauss–Newton can settle a
period away with hardly any misfit. The origin is therefore scanned, with the other settings linear.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from streamqt.calibration.trials import ORIGIN, Values
from streamqt.calibration.unknown_state import StatePoint, UnknownState

# The share of the signal up to which a linear step finds the right period.
_LINEAR = 0.5


class Leap(NamedTuple):
    """`sure`: the step is short, and the slow part of the signal agrees on the period that was chosen."""

    settings: Values
    sure: bool


def leap(objective: UnknownState, point: StatePoint, doubts: Values) -> Leap:
    """From a point where the trials dwell, to the best settings within a period of its origin."""
    rho, names = objective.steering_state(point), list(doubts)
    delays_s, changes = objective.observed.trials.delayed(rho)
    others = [name for name in names if name != ORIGIN]
    slopes = np.delete(objective.slopes(point, rho, names) * list(doubts.values()), names.index(ORIGIN), 1)
    # The ends of the scan are whole periods away, so their difference is the slow part alone.
    slow = (changes[:, -1:] - changes[:, :1]) / 2
    curvature, pull, motion = objective.quadratic(point, np.hstack([slopes, slow, changes]))
    curvature = curvature + np.diag(np.arange(len(pull)) <= len(others)) * point.cost / point.samples / 16

    fine_s = np.linspace(delays_s[0], delays_s[-1], 201)
    mixes = np.zeros((len(pull), len(fine_s)))
    mixes[len(others) + 1 :] = CubicSpline(delays_s, np.eye(len(delays_s)))(fine_s).T
    left, linear = pull[:, None] - curvature @ mixes, slice(len(others))
    mixes[linear] = np.linalg.solve(curvature[linear, linear], left[linear])
    best = int(np.argmax(np.einsum("ij,ij->j", mixes, 2 * pull[:, None] - curvature @ mixes)))
    step, wider = mixes[:, best], slice(len(others) + 1)
    periods = float(np.linalg.solve(curvature[wider, wider], left[wider, best])[-1])
    moves = {name: move * doubts[name] for name, move in zip(others, step.tolist(), strict=False)}
    moves[ORIGIN] = float(fine_s[best] + round(periods) * delays_s[-1])
    sure = (
        abs(periods) < 0.5 and 0 < best < len(fine_s) - 1 and step @ motion @ step < _LINEAR**2 * point.power
    )
    return Leap({name: value + moves.get(name, 0.0) for name, value in point.settings.items()}, bool(sure))
