"""One shot's settings and state together: from the search's minimum to evidence that allows for the fit.

To first order the record is that of the state plus slopes · δ. The changes δ of the settings are marginalised
like a baseline, so every estimator applies, and the state's errors include what fitting them costs.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
from scipy.linalg import block_diag

from streamqt.basis import from_coordinates, to_coordinates
from streamqt.calibration.linear import covariance
from streamqt.calibration.observed import Observed, onset, record_fit
from streamqt.calibration.results import RecordFit
from streamqt.calibration.search import Search, better
from streamqt.calibration.trials import Trials, Values
from streamqt.calibration.unknown_state import StatePoint, UnknownState
from streamqt.estimation.estimates import LinearEstimate
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.gram import Gram
from streamqt.estimation.quality import Assessment, assess
from streamqt.estimation.record_fit import fit_record
from streamqt.estimation.tracked import Fitted
from streamqt.plan import Plan

_RCOND = 1e-10
# If a change of state mimics all but this share of a setting's effect, what is left is no larger than the
# errors of a real model, and a fit to it would be precise but wrong.
_LEAST_DISTINCT = 0.02
# A setting is pinned if its error would be this many times what is known of it beforehand.
_VAGUEST = 2.0
# The share by which slopes are off, for the state's own error or a stand-in's.
_SLOPE_ERROR = 0.03
# A misfit above this share of the signal may be a wrong fringe, and is worth a wider search.
_LOST = 0.03
# Real records can misfit by a third of their signal, with coloured noise or stray lines, and still give the
# settings well. A fit has failed if it misses by this much, or if by the second in what it takes for signal.
_MOST_MISFIT, _MOST_DISTURBANCE = 0.5, 0.05
_MIMICKED = "the record cannot separate it from the state"


@dataclass(frozen=True, eq=False)
class JointFit:
    """A shot at its best settings. The errors in `fitted` are not yet widened for a misfit.

    plan: at the last point of the search, from which `fitted` is one short step.
    pinned: the reason for each setting that kept its value. approximate: whether a stand-in was used.
    """

    plan: Plan
    volts: np.ndarray
    sigma: float | None
    evidence: Evidence
    fitted: Mapping[str, Fitted]
    pinned: Mapping[str, str]
    curve: np.ndarray
    approximate: bool = False

    @cached_property
    def linear(self) -> LinearEstimate:
        return self.evidence.linear()

    @cached_property
    def assessment(self) -> Assessment:
        return assess(self.linear)

    @cached_property
    def report(self) -> RecordFit:
        signal = self.plan.recorded(self.plan.coordinates @ self.linear.coordinates)
        judged = self.linear, self.assessment, self.sigma
        return record_fit("the record", self.plan, self.volts, self.curve, signal, *judged)

    @property
    def misfit(self) -> float:
        """The rms that is surely neither signal nor white noise, as a share of the signal's."""
        return self.report.misfit if self.assessment.misfit else 0.0

    @property
    def disturbance(self) -> float:
        """How far a misfit has moved the fitted signal, as a share of it. The widening measures that."""
        if not self.misfit:
            return 0.0
        report, fitted = self.report, self.linear.rank + len(self.fitted)
        beyond = self.assessment.widening**2 * (1.0 if self.sigma else report.reduced_chi2) - 1
        return min(math.sqrt(max(beyond, 0) * fitted / report.samples) / (report.snr + 1e-100), self.misfit)

    @property
    def failed(self) -> bool:
        """Whether the misfit is such that the fit may have found something else than the model's signal."""
        return self.misfit > _MOST_MISFIT or self.disturbance > _MOST_DISTURBANCE

    @property
    def lost(self) -> float:
        """The misfit against only the part of the signal that varies, which a wrong fringe would spoil."""
        if self.assessment.misfit:
            return self.report.lost
        # Where nothing could be tested, a wrong fringe would pass for loud noise.
        return 0.2 / (self.report.snr + 1e-9) if "untested" in self.assessment.warnings else 0.0


def unfitted(plan: Plan, volts: np.ndarray, sigma: float | None, known: Mapping[str, Fitted]) -> JointFit:
    """A shot at settings that were not fitted to it."""
    fit = fit_record(plan, volts, sigma)
    return JointFit(plan, volts, sigma, fit.evidence, known, {}, fit.curve)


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
        self._observed = Observed(trials, volts, sigma)
        self._objective = UnknownState(self._observed)
        # A stand-in's last steps are taken with its defect known.
        self._tolerance = 0.003 if trials.exact else 0.25

    def _search(self, widths: Values) -> Search[StatePoint]:
        return Search(self._objective, self._start, widths, self._trials.model.limits)

    def fit(self, first: Values, others: Sequence[Values] = (), usual: float = 0.0) -> JointFit:
        """Descend from `first`, and search more widely while that leaves a misfit well above the `usual`."""
        point = self._search(self._doubts).direct(first, self._tolerance)
        best, enough = self._concluded(point), max(_LOST, 1.5 * usual)
        if best.lost < enough and not best.failed:
            return best
        advised = self._trials.model.widths
        search = self._search(
            {name: max(size, advised.get(name, 0) / 4) for name, size in self._doubts.items()}
        )
        near = [(start, None) for start in (first, *others)]
        for tried, (start, share) in enumerate(chain(near, search.starts(first, thorough=False)), 1):
            self._objective.defect = 0.0
            if better(found := search.grown(start, self._tolerance, share), point):
                point, best = found, self._concluded(found)
            if not best.failed and (
                best.lost < enough or (tried >= len(near) and best.disturbance < _LOST / 2)
            ):
                break
        return best

    def _concluded(self, point: StatePoint) -> JointFit:
        """Pin what the record cannot give, and step until the rest are near enough to be linear."""
        objective, trials, limits = self._objective, self._trials, self._trials.model.limits
        objective.defect, pinned = 0.0, dict[str, str]()
        names, doubts = [*self._doubts, *self._held], self._doubts | self._held
        for left in range(5, -1, -1):
            gram = Gram(point.gram, _RCOND)
            noise = self._noise(point, gram)
            rho = self._state(point, gram, noise)
            slopes = objective.slopes(point, rho, names) * [doubts[name] for name in names]
            seen = self._observed.whitener(point.layout).apply(slopes)
            mimicry = gram.factors.root.T @ (gram.factors.root @ (seen.T @ point.design).T)
            distinct = (seen - point.design @ mimicry) / noise
            found = self._unmeasured(point, seen / noise, distinct, pinned)
            pinned |= found
            free = {name: doubt for name, doubt in self._doubts.items() if name not in pinned}
            if left and any(point.settings[name] != self._start[name] for name in found):
                settings = {**point.settings, **{name: self._start[name] for name in pinned}}
                point = self._search(free).direct(settings, self._tolerance)
                continue
            # A setting that the state mimics must widen the state's errors, whatever its remainder shows.
            split = [names.index(name) for name, reason in pinned.items() if reason == _MIMICKED]
            mimicked = point.layout.recorded(point.rows @ mimicry[:, split])
            slopes[:, split] -= mimicked
            errors = np.sqrt(covariance(np.vstack([distinct, np.eye(len(names)) / 100])).diagonal())
            errors = {
                name: doubts[name] * (e if name in free else 1) for name, e in zip(names, errors, strict=True)
            }
            widths = [math.inf if name in free else 1.0 for name in names] + [1.0] * len(split)
            fit, steps = self._marginalised(point, rho, np.hstack([slopes, mimicked]), widths, errors, pinned)
            steps *= [name in free for name in names]
            moved = float(np.linalg.norm(seen @ steps)) / noise
            blur = moved * (_SLOPE_ERROR + moved * noise / math.sqrt(point.power + 1e-300))
            # What a long step leaves out spreads over all that is fitted, and must be small in each.
            near = blur < 0.15 * math.sqrt(gram.factors.rank + len(names))
            if near or not left or np.abs(steps).max() > 3 or fit.failed:
                break
            settings = {
                name: float(np.clip(fit.fitted[name].value, *limits.get(name, (-math.inf, math.inf))))
                for name in free
            }
            point = objective.evaluate({**point.settings, **settings})
            if trials.exact:
                point = self._search(free).descend(point, self._tolerance / 10)
        return fit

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

    def _unmeasured(
        self, point: StatePoint, slopes: np.ndarray, distinct: np.ndarray, pinned: Mapping[str, str]
    ) -> dict[str, str]:
        """The settings to pin. Slopes are in σ for each doubt, and `distinct` is what no state mimics."""
        names, found = list(self._doubts), {}
        sizes, left = np.linalg.norm(slopes, axis=0), np.linalg.norm(distinct, axis=0)
        kept = [index for index, name in enumerate(names) if name not in pinned]
        moved = np.array([(point.settings[name] - self._start[name]) / self._doubts[name] for name in names])
        while kept:
            errors = np.sqrt(covariance(distinct[:, kept]).diagonal())
            mimicked = left[kept] < _LEAST_DISTINCT * sizes[kept]
            # However vague, a setting that has plainly jumped must be followed.
            vague = np.where(np.abs(moved[kept]) > 4 * errors, 0.0, errors)
            worst = int(np.where(mimicked, np.inf, vague).argmax())
            if not mimicked[worst] and vague[worst] <= _VAGUEST:
                break
            index = kept.pop(worst)
            if sizes[index] < 1 / _VAGUEST:
                found[names[index]] = "the record hardly depends on it"
            elif mimicked[worst]:
                found[names[index]] = _MIMICKED
            elif left[index] < 1 / _VAGUEST:
                found[names[index]] = "the record says less of it than its drift does, with the state unknown"
            else:
                found[names[index]] = f"{_MIMICKED} and the other settings"
        return found

    def _marginalised(
        self,
        point: StatePoint,
        rho: np.ndarray,
        shapes: np.ndarray,
        widths: list[float],
        errors: Values,
        pinned: Mapping[str, str],
    ) -> tuple[JointFit, np.ndarray]:
        """The fit, and the step that it takes in each setting, in doubts."""
        trials, layout, rows, volts = self._trials, point.layout, point.rows, self._volts
        if not trials.exact:
            # The rows are a little off, but on one state that can be measured and taken out of the record.
            # The gain is read from the small signal of I/d, so that must be exact as well.
            dim, varies = trials.dim, bool(layout.gain_spreads.any())
            exact = trials.signals(
                point.settings, np.array([rho, np.eye(dim) / dim][: 1 + varies]), None, True
            )
            if varies:
                rows = np.column_stack([rows[:, :-1], exact[1] * math.sqrt(dim)])
            self._objective.defect = layout.recorded(exact[0] - rows @ to_coordinates(rho))
            volts = np.where(layout.clipped(volts), volts, volts - self._objective.defect)
        after, ringing = onset(layout, trials.timing(point.settings, errors))
        rings, plan = block_diag(*ringing), trials.plan(point.settings, rows)
        priors = widths + [math.inf] * rings.shape[1]
        fit = fit_record(
            plan, np.where(after, volts, math.nan), self._sigma, np.hstack([shapes, rings]), priors
        )
        steps, spreads = fit.amplitudes[: len(errors)].copy(), np.sqrt(fit.covariance.diagonal())
        fitted = {
            name: Fitted(self._start[name], doubt)
            if name in pinned
            else Fitted(point.settings[name] + doubt * float(steps[index]), doubt * float(spreads[index]))
            for index, (name, doubt) in enumerate(self._doubts.items())
        }
        curve = fit.curve + self._objective.defect
        used = np.where(after, self._volts, math.nan)
        return JointFit(
            plan, used, self._sigma, fit.evidence, fitted, dict(pinned), curve, not trials.exact
        ), steps
