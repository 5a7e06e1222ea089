"""One shot's settings and state together: from the search's minimum to evidence that allows for the fit.

To first order the record is that of the state plus slopes · δ. The changes δ of the settings are marginalised
like a baseline, so every estimator applies, and the state's errors include what fitting them costs.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import chain, compress
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from streamqt.basis import from_coordinates, to_coordinates
from streamqt.calibration.downdate import Downdated, downdated
from streamqt.calibration.linear import covariance
from streamqt.calibration.observed import Observed, onset
from streamqt.calibration.pinning import MIMICKED, unmeasured
from streamqt.calibration.ripple import leap
from streamqt.calibration.search import Search, better
from streamqt.calibration.shot_fit import JointFit
from streamqt.calibration.trials import ORIGIN, Trials, Values
from streamqt.calibration.unknown_state import StatePoint, UnknownState
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.gram import Gram
from streamqt.estimation.record_fit import FittedRecord, fit_record
from streamqt.estimation.tracked import Fitted

_RCOND = 1e-10
# The share by which slopes are off, for the state's own error or a stand-in's.
_SLOPE_ERROR = 0.03
# A misfit above this share of the signal may be a wrong fringe, and is worth a wider search.
_LOST = 0.01
# Scans follow only while the misfit disturbs the fitted signal itself by this share.
_DISTURBED = 0.015
# In standard errors: a step that is short enough to be linear in any one setting.
_SHORT_STEP = 4.0
_PASSES = 6
# In drifts: the size of a jump that the wider search expects, where the model gives no advice.
_JUMP = 6.0


class _Local(NamedTuple):
    """A point with the slopes there, in volts for one doubt of each setting.

    seen: the slopes as they are fitted, over σ. mimicry: the changes of state that best imitate those.
    distinct: what is left of them.
    """

    point: StatePoint
    gram: Gram
    noise: float
    rho: np.ndarray
    slopes: np.ndarray
    seen: np.ndarray
    mimicry: np.ndarray
    distinct: np.ndarray


class Joint:
    """The fit of one record.

    start: the value of every setting beforehand. doubts: the rms error of that, for each to be fitted.
    held: the same for settings that are not fitted, whose errors still reach the state's.
    """

    def __init__(
        self,
        trials: Trials,
        volts: np.ndarray,
        sigma: float | None,
        start: Values,
        doubts: Values,
        held: Values,
    ) -> None:
        self._trials, self._volts, self._sigma = trials, volts, sigma
        self._start, self._doubts, self._held = dict(start), dict(doubts), dict(held)
        self._names, self._sizes = [*doubts, *held], np.array([*doubts.values(), *held.values()])
        self._observed = Observed(trials, volts, sigma)
        self._objective = UnknownState(self._observed)
        self._scans = trials.rippled and ORIGIN in doubts
        self._mixed_signal: np.ndarray | None = None
        # A stand-in's last steps are taken with its defect known.
        self._tolerance = 0.003 if trials.exact else 0.25

    def _search(self, widths: Values) -> Search[StatePoint]:
        return Search(self._objective, self._start, widths, self._trials.model.limits)

    def fit(self, first: Values, others: Sequence[Values] = (), usual: float = 0.0) -> JointFit:
        """Descend from `first`, and search more widely while that leaves a misfit well above the `usual`."""
        point = self._approached(first)
        best, enough = self._concluded(point), max(_LOST, 1.5 * usual)
        if best.lost < enough and not best.failed:
            return best
        advised = self._trials.model.widths
        widths = {
            n: max(size, advised[n] / 4) if n in advised else _JUMP * size for n, size in self._doubts.items()
        }
        search = self._search(widths)
        near = [(start, None) for start in (first, *others)]
        for tried, (start, share) in enumerate(chain(near, search.starts(first, thorough=False)), 1):
            self._objective.defect = 0.0
            if better(found := search.grown(start, self._tolerance, share), point):
                point = self._approached(found.settings) if self._scans else found
                best = self._concluded(point)
            if not best.failed and (
                best.lost < enough or (tried >= len(near) and best.disturbance < _DISTURBED)
            ):
                break
        return best

    def _approached(self, settings: Values) -> StatePoint:
        """The nearest minimum on the whole record, but on the right period of any ripple."""
        objective, search = self._objective, self._search(self._doubts)
        for _ in range(3 if self._scans else 0):
            self._trials.dwell(settings, list(self._doubts))
            objective.select(1.0, settings, self._doubts)
            here = objective.evaluate(settings)
            there, sure = leap(objective, here, self._doubts)
            point = objective.evaluate(self._trials.within_limits(there))
            if sure and point.cost < 1.1 * here.cost:
                return point
            settings = search.descend(
                min(point, here, key=lambda each: each.cost), self._tolerance / 2
            ).settings
        return search.direct(settings, self._tolerance)

    def _local(self, point: StatePoint) -> _Local:
        gram = Gram(point.gram, _RCOND)
        noise = self._noise(point, gram)
        rho = self._state(point, gram, noise)
        slopes = self._objective.slopes(point, rho, self._names) * self._sizes
        seen, root = self._observed.whitener(point.layout).apply(slopes), gram.factors.root
        mimicry = root.T @ (root @ (seen.T @ point.design).T)
        distinct = seen - point.design @ mimicry
        return _Local(point, gram, noise, rho, slopes, seen / noise, mimicry, distinct / noise)

    def _pinned(self, point: StatePoint) -> tuple[_Local, dict[str, str]]:
        """Return to its start each setting that the record cannot give, and fit the others again."""
        pinned: dict[str, str] = {}
        while True:
            local, free = (
                self._local(point),
                np.array([n in self._doubts and n not in pinned for n in self._names]),
            )
            moved = np.array([point.settings[name] - self._start[name] for name in self._names]) / self._sizes
            found = unmeasured(
                list(compress(self._names, free)), local.seen[:, free], local.distinct[:, free], moved[free]
            )
            pinned |= found
            if all(point.settings[name] == self._start[name] for name in found):
                return local, pinned
            search = self._search({name: size for name, size in self._doubts.items() if name not in pinned})
            point = search.direct({**point.settings, **{n: self._start[n] for n in pinned}}, self._tolerance)

    def _concluded(self, point: StatePoint) -> JointFit:
        """Pin what the record cannot give, and step until the rest are near enough to be linear."""
        self._objective.defect, self._mixed_signal = 0.0, None
        (local, pinned), trials = self._pinned(point), self._trials
        free = np.array([name in self._doubts and name not in pinned for name in self._names])
        names, steps, errors = list(compress(self._names, free)), np.zeros(len(free)), np.ones(len(free))
        for left in range(1 if trials.exact else _PASSES, -1, -1):
            point, residual = local.point, local.point.residual
            if not trials.exact:
                residual = residual - self._observed.whitener(point.layout).apply(self._corrected(local))
            if not names:
                break
            spread = covariance(local.distinct[:, free])
            steps[free] = spread @ (residual @ local.distinct[:, free]) / local.noise
            errors[free] = np.sqrt(spread.diagonal())
            motion = float(np.linalg.norm(local.seen @ steps))
            share = motion * local.noise / math.sqrt(point.power + 1e-300)
            # What a long step leaves out spreads over all that is fitted, and must be small in each.
            near = motion * (_SLOPE_ERROR + share) < 0.15 * math.sqrt(local.gram.factors.rank + len(free))
            if (near and (np.abs(steps) < _SHORT_STEP * errors).all()) or not left or share > 0.5:
                break
            moved = zip(names, (steps * self._sizes)[free].tolist(), strict=True)
            settings = trials.within_limits({name: point.settings[name] + step for name, step in moved})
            if trials.exact:
                point = self._search({name: self._doubts[name] for name in names}).descend(
                    point, 1e-5, held=False
                )
            else:
                point = self._objective.evaluate({**point.settings, **settings})
            local = self._local(point)
        return self._marginalised(local, pinned, dict(zip(self._names, errors * self._sizes, strict=True)))

    def _corrected(self, local: _Local) -> np.ndarray:
        """Measure on one state how far a stand-in's rows are off, and return the change in that defect."""
        point, dim = local.point, self._trials.dim
        varies = bool(point.layout.gain_spreads.any())
        exact = self._trials.signals(
            point.settings, np.array([local.rho, np.eye(dim) / dim][: 1 + varies]), None, True
        )
        before = self._objective.defect
        self._objective.defect = point.layout.recorded(exact[0] - point.rows @ to_coordinates(local.rho))
        # The gain is read from the small signal of I/d, so that must be exact as well.
        self._mixed_signal = exact[1] if varies else None
        return self._objective.defect - before

    def _noise(self, point: StatePoint, gram: Gram) -> float:
        """σ, or else the scatter. Below the floor, the trials' own errors would pass for noise."""
        scatter = math.sqrt(point.residual @ point.residual / max(point.samples - gram.factors.rank, 1))
        floor = (1e-6 if self._trials.exact else 1e-3) * math.sqrt(point.power / max(point.samples, 1))
        return max(self._sigma or scatter, floor, 1e-100)

    def _state(self, point: StatePoint, gram: Gram, noise: float) -> np.ndarray:
        """Gain × the state whose slopes count. What may be only noise must not seem to show settings."""
        dim, rank, trace = self._trials.dim, gram.factors.rank, point.state[-1]
        gain, traceless = trace * math.sqrt(dim), np.append(point.state[:-1], 0.0)
        if traceless @ point.gram @ traceless < (rank + 5 * math.sqrt(2 * rank) + 30) * noise**2 or gain <= 0:
            return np.eye(dim, dtype=complex) / dim
        if self._trials.exact:
            return from_coordinates(point.state)
        data, weight = (point.data - trace * point.design[:, -1]) / gain, (gain / noise) ** 2
        sums = weight * data @ point.design, weight * float(data @ data), point.samples, point.samples
        return gain * Evidence(gram, weight, *sums, True).physical().rho

    def _marginalised(self, local: _Local, pinned: Mapping[str, str], errors: Values) -> JointFit:
        trials, point, defect = self._trials, local.point, self._objective.defect
        layout, rows = point.layout, point.rows
        if self._mixed_signal is not None:
            change = self._mixed_signal * math.sqrt(trials.dim) - rows[:, -1]
            rows = np.column_stack([rows[:, :-1], rows[:, -1] + change])
            defect = defect - layout.recorded(change) * to_coordinates(local.rho)[-1]
        # A setting that the state mimics must widen the state's errors, whatever its remainder shows.
        split = [self._names.index(name) for name, reason in pinned.items() if reason == MIMICKED]
        slopes, mimicked = local.slopes.copy(), layout.recorded(rows @ local.mimicry[:, split])
        slopes[:, split] -= mimicked
        after, ringing = onset(layout, trials.timing(point.settings, errors))
        rings, plan = block_diag(*ringing), trials.plan(point.settings, rows)
        priors = [math.inf if name in self._doubts and name not in pinned else 1.0 for name in self._names]
        priors += [1.0] * len(split) + [math.inf] * rings.shape[1]
        used = np.where(after, self._volts, math.nan)
        volts = np.where(layout.clipped(used), used, used - defect)
        shapes = np.hstack([slopes, mimicked, rings])
        fit: Downdated | FittedRecord
        searched = self._observed.used
        if plan.plain and not (
            trials.exact or pinned or plan.clipped(used).any() or (searched > after).any()
        ):
            used[~searched] = volts[~searched] = math.nan
            precisions = local.noise / np.array(priors)
            fit = downdated(plan, volts, self._sigma, shapes, precisions, point.design, local.gram)
        else:
            fit = fit_record(plan, volts, self._sigma, shapes, priors)
        steps, spreads = fit.amplitudes.tolist(), np.sqrt(fit.covariance.diagonal()).tolist()
        fitted = {
            name: Fitted(point.settings[name] + doubt * step, doubt * spread)
            for (name, doubt), step, spread in zip(self._doubts.items(), steps, spreads, strict=False)
        }
        fitted |= {name: Fitted(self._start[name], self._doubts[name]) for name in pinned}
        return JointFit(
            plan, used, self._sigma, fit.evidence, fitted, pinned, fit.curve + defect, not trials.exact
        )
