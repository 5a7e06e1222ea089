"""One shot's settings and state together: from a minimum of the fit to evidence that allows for it.

To first order the record is that of the state plus slopes · δ. The changes δ of the settings are marginalised
like a baseline, so every estimator applies, and the state's errors include what fitting them costs.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, compress

import numpy as np
from scipy.linalg import block_diag

from streamqt.calibration import search
from streamqt.calibration.fit import Fit, Linearised, Solution, Step, Unknown, inverse
from streamqt.calibration.likelihood import SIGNAL, UnknownState, Values, signal_threshold
from streamqt.calibration.pooling import SharedErrors, second_order
from streamqt.calibration.results import RecordFit
from streamqt.calibration.verdicts import record_fit
from streamqt.estimation.gain import with_gain
from streamqt.estimation.record_fit import fit_record
from streamqt.estimation.result import ShotResult, shot_result
from streamqt.estimation.tracked import Fitted
from streamqt.plan import Plan

# The share by which slopes are off, for the state's own error or the evaluator's.
_SLOPE_ERROR = 0.03
# In standard errors: a step that is short enough to be linear in any one setting.
_SHORT_STEP = 4.0
# A misfit above this share of the signal may be a wrong fringe, and is worth a wider search. Scans follow
# only while it disturbs the fitted signal itself by the second share.
_LOST, _DISTURBED = 0.01, 0.015
# Real records can misfit by a third of their signal, with coloured noise or stray lines, and still give the
# settings well. A fit has failed if it misses by this much, or if by the second in what it takes for signal.
_MOST_MISFIT, _MOST_DISTURBANCE = 0.5, 0.05
# In drifts: the size of a jump that the wider search expects, where the model gives no advice.
_JUMP = 6.0
# If a change of state mimics all but this share of a setting's effect, what is left is no larger than the
# errors of a real model, and a fit to it would be precise but wrong.
_LEAST_DISTINCT = 0.02
# A setting is pinned if its error would be this many times what is known of it beforehand.
_VAGUEST = 2.0
# From an error of this many drifts, the state is fitted with the setting under a prior of `_VAGUEST` drifts.
# Shots on either side of being pinned then weigh alike, so noise cannot choose which count more in a pool.
_LOOSE = 0.4
_MIMICKED = "the record cannot separate it from the state"
_IDLE = "the record hardly depends on it"


@dataclass(frozen=True, eq=False)
class ShotFit:
    """A shot at its best settings. The errors in `fitted` are not yet widened for a misfit.

    plan: at the last point of the search, from which `fitted` is one short step.
    pinned, jumped: what to say of each setting that kept its value, or that is far from where it should be.
    dark: whether the record holds no signal.
    """

    plan: Plan
    volts: np.ndarray
    sigma: float | None
    result: ShotResult
    fitted: Mapping[str, Fitted]
    curve: np.ndarray
    pinned: Mapping[str, str] = field(default_factory=dict)
    jumped: Mapping[str, str] = field(default_factory=dict)
    dark: bool = False

    @property
    def settings(self) -> dict[str, float]:
        return {name: entry.value for name, entry in self.fitted.items()}

    @cached_property
    def report(self) -> RecordFit:
        signal = self.plan.recorded(self.plan.coordinates @ self.result.own.coordinates)
        return record_fit("the record", self.plan, self.volts, self.curve, signal, self.result, self.sigma)

    @property
    def misfit(self) -> float:
        """The rms that is surely neither signal nor white noise, as a share of the signal's."""
        return self.report.misfit if self.result.assessment.misfit else 0.0

    @property
    def disturbance(self) -> float:
        """How far a misfit has moved the fitted signal, as a share of it. The widening measures that."""
        if not self.misfit:
            return 0.0
        report, fitted = self.report, self.result.own.rank + len(self.fitted)
        beyond = self.result.assessment.widening**2 * (1.0 if self.sigma else report.reduced_chi2) - 1
        return min(math.sqrt(max(beyond, 0) * fitted / report.samples) / (report.snr + 1e-100), self.misfit)

    @property
    def failure(self) -> str | None:
        """Why the fit may have found something else than the model's signal."""
        if self.dark and self.result.assessment.misfit:
            return "the record holds none of the model's signal; check that there were atoms, and the trigger"
        if self.misfit <= _MOST_MISFIT and self.disturbance <= _MOST_DISTURBANCE:
            return None
        miss = f"{self.misfit:.0%} of" if self.misfit < 1 else "more than"
        return (
            f"the refit failed. Beyond noise it misses by {miss} the signal, so neither the state nor the "
            "settings can be trusted; check the waveform and the trigger, and calibrate"
        )

    @property
    def lost(self) -> float:
        """The misfit against only the part of the signal that varies, which a wrong fringe would spoil."""
        if self.result.assessment.misfit:
            return self.report.lost
        # Where nothing could be tested, a wrong fringe would pass for loud noise.
        return 0.2 / (self.report.snr + 1e-9) if "untested" in self.result.assessment.warnings else 0.0


def unfitted(plan: Plan, volts: np.ndarray, sigma: float | None, known: Mapping[str, Fitted]) -> ShotFit:
    """A shot at settings that were not fitted to it."""
    fit = fit_record(plan, volts, sigma)
    return ShotFit(plan, volts, sigma, shot_result(fit.evidence), known, fit.curve)


def fit_shot(
    record: UnknownState, unknowns: Mapping[str, Unknown], first: Values, usual_misfit: float = 0.0
) -> ShotFit:
    """Descend from `first`, and search more widely if that leaves a misfit or ends far from the start.

    unknowns: each with the value that is expected, and as its width the rms error of that.
    """
    evaluator, fit = record.evaluator, Fit([record], unknowns)
    own, tolerance = evaluator.own, 0.003 if evaluator.exact else 0.25
    best = _concluded(record, unknowns, search.approached(fit, first, tolerance, home=True))
    settings = [name for name, unknown in unknowns.items() if unknown.prior == math.inf]
    expected, advised = {**first, **{n: u.start for n, u in unknowns.items()}}, evaluator.model.widths

    def away(values: Values, anchor: Values) -> np.ndarray:
        return np.array([abs(values[name] - anchor[name]) / unknowns[name].width for name in settings])

    def distances(values: Values) -> np.ndarray:
        # A tracker may itself have followed an alias, so the model's own values come first.
        return np.minimum(away(values, own), away(values, expected) + search.FAR)

    def widened(name: str) -> Unknown:
        width = unknowns[name].width
        return unknowns[name]._replace(
            width=max(width, advised[name] / 4) if name in advised else _JUMP * width
        )

    enough = max(_LOST, 1.5 * usual_misfit)
    found = best.lost < enough and not best.failure
    if not settings or (found and distances(best.settings).max() < search.FAR):
        return _annotated(record, unknowns, expected, best, "")
    wide = Fit([record], {name: widened(name) for name in settings})
    wide.select(1.0, first)
    # The slow terms are left out of the wider search, or they would make up for a wrong fringe.
    minima, doubt = [wide.at(expected | {name: best.settings[name] for name in settings})], ""
    kept = minima[0]

    def consider(start: Values, share: float | None) -> None:
        nonlocal best, kept, doubt
        minima.append(search.grown(wide, start, tolerance, share))
        before, (kept, doubt) = kept, search.preferred(minima, distances)
        if kept is not before and (away(kept.values, before.values).max() > 0.1 or best.lost > enough):
            best = _concluded(record, unknowns, search.approached(fit, kept.values, tolerance))

    near = [(start, None) for start in (first, *[own] * (expected != own))]
    for tried, (start, share) in enumerate(chain(near, search.starts(wide, first, thorough=False))):
        if not best.failure and (
            best.lost < enough or (tried >= len(near) and best.disturbance < _DISTURBED)
        ):
            break
        consider(start, share)
    if (far := away(kept.values, own) > search.FAR).any():
        # An alias fits as well as the truth. The likeliest are near the model's own values, or mirror images.
        jumped = away(kept.values, expected).max() > search.FAR
        mirrors = [{**kept.values, n: -kept.values[n]} for n, out in zip(settings, far, strict=True) if out]
        nearer = [each for each in mirrors if away(each, own).sum() < away(kept.values, own).sum()]
        for start in [own, *nearer]:
            wide.select(1.0, kept.values)
            there = wide.tried(kept, wide.offsets(start))
            if there and (jumped or there.cost < kept.cost + kept.power / 2):
                consider(there.values, 1.0)
    return _annotated(record, unknowns, expected, best, doubt)


def _annotated(
    record: UnknownState, unknowns: Mapping[str, Unknown], expected: Values, best: ShotFit, doubt: str
) -> ShotFit:
    """Pin everything if no signal was found, and otherwise say what has jumped."""
    if best.dark:
        plan = record.evaluator.plan(expected, record.evaluator.rows(expected))
        known = {name: Fitted(*unknown[:2]) for name, unknown in unknowns.items()}
        # Some states give no signal. If none does in this model, there were no atoms.
        empty = replace(unfitted(plan, record.volts, record.sigma, known), dark=True)
        return empty if empty.failure else replace(_concluded(record, unknowns, expected, True), dark=False)
    jumped = {doubt.partition(" = ")[0]: doubt} if doubt else {}
    for name, (value, error) in best.fitted.items():
        start, width = unknowns[name][:2]
        if (drifts := abs(value - start) / math.hypot(width, error)) > search.FAR and not best.failure:
            jumped[name] = (
                f"{name} is {value:.6g}, {drifts:.0f} drifts from the {start:.6g} that was expected"
            )
    return replace(best, jumped=jumped)


def _unmeasured(fit: Fit[UnknownState], local: Linearised, step: Step) -> dict[str, str]:
    """The settings that the record cannot give, each with the reason. The worst goes first."""
    sizes, left = (
        np.sqrt(each[0].diagonal().clip(0) / step.noise) for each in (local.motion, local.curvature)
    )
    priors = np.array([unknown.prior for unknown in fit.unknowns.values()])
    kept, found = np.flatnonzero(priors).tolist(), {}
    while kept:
        errors, free = (
            np.sqrt(inverse(step.precision[np.ix_(kept, kept)]).diagonal()),
            priors[kept] == math.inf,
        )
        mimicked = (left[kept] < _LEAST_DISTINCT * sizes[kept]) & free
        # However vague, a setting that has plainly jumped must be followed.
        vague = np.where(np.abs(step.common[kept]) > 4 * errors, 0.0, errors) * free
        worst = int(np.where(mimicked, np.inf, vague).argmax())
        if not mimicked[worst] and vague[worst] <= _VAGUEST:
            break
        index = kept.pop(worst)
        if sizes[index] < 1 / _VAGUEST:
            reason = _IDLE
        elif mimicked[worst]:
            reason = _MIMICKED
        elif left[index] < 1 / _VAGUEST:
            reason = "the state mimics most of its effect"
        else:
            reason = f"{_MIMICKED} and the other settings"
        found[fit.names[index]] = reason
    return found


def _concluded(
    record: UnknownState, unknowns: Mapping[str, Unknown], values: Values, dark: bool = False
) -> ShotFit:
    """Pin what the record cannot give, and step with the exact model until the rest are near enough."""
    exact, decided = record.evaluator.exact, dark
    pinned = {name: _IDLE for name, unknown in unknowns.items() if dark and unknown.prior == math.inf}

    def vague(step: Step) -> list[str]:
        """The settings that the record gives only loosely, unless they have plainly jumped."""
        errors = np.sqrt(fit.covariance(step).diagonal()) / fit.widths
        loose = (errors > _LOOSE) & (np.abs(step.common) < _SHORT_STEP * errors)
        return [name for name in compress(fit.names, loose) if unknowns[name].prior == math.inf]

    def near(here: Solution, local: Linearised, step: Step) -> bool:
        if not decided and (vague(step) or _unmeasured(fit, local, step)):
            return True
        if exact:
            return step.fall < 1e-4
        # What a long step leaves out spreads over all that is fitted, and must be small in each.
        share = math.sqrt(step.motion * step.noise / (here.power + 1e-300))
        small = math.sqrt(step.motion) * (_SLOPE_ERROR + share) < 0.15 * record.evaluator.dim
        moves = np.abs(step.common - fit.offsets(here.values)) * fit.widths
        short = (moves <= _SHORT_STEP * np.sqrt(fit.covariance(step).diagonal())).all()
        hopeless = step.fall * step.noise < 0.5 * here.cost and share > 0.3
        return hopeless or bool(small and short)

    errors = {name: unknown.width for name, unknown in unknowns.items()}
    loose: list[str] = []
    while True:
        fixed = [name for name, reason in pinned.items() if reason in (_IDLE, _MIMICKED) or name not in loose]
        priors = {name: _VAGUEST * unknowns[name].width for name in loose} | dict.fromkeys(fixed, 0.0)
        fit = Fit([record], {n: u._replace(prior=priors.get(n, u.prior)) for n, u in unknowns.items()})
        values = {**values, **{name: unknowns[name].start for name in fixed}}
        fit.select(1.0, values, errors)
        here, local, step = fit.converge(fit.at(values), near, 15 if exact else 6)
        if decided or not ((loose := vague(step)) or _unmeasured(fit, local, step)):
            alone = {n: u._replace(prior=0.0) if n in fixed else u for n, u in unknowns.items()}
            return _marginalised(fit, here, Fit([record], alone), local, pinned)
        # This is decided at the expected values. At the fitted ones a decay that noise has raised would be
        # pinned and one that it has lowered would not, which biases the state.
        values = {**here.values, **{name: unknowns[name].start for name in loose}}
        if values != here.values and (there := fit.tried(here, fit.offsets(values))):
            step = fit.step(there, local := fit.linearise(there))
        pinned, decided, values = _unmeasured(fit, local, step), True, here.values


def _marginalised(
    fit: Fit[UnknownState],
    here: Solution,
    alone: Fit[UnknownState],
    local: Linearised,
    pinned: Mapping[str, str],
) -> ShotFit:
    """The state under the priors of `fit`, and the settings as this shot `alone` gives them."""
    (record,), (point,), alone.limits = fit.records, here.points, fit.limits
    step, fixed = alone.step(here, local), [name for name in pinned if not fit.unknowns[name].prior]
    model, noise = record.evaluator.model, record.noise * math.sqrt(step.noise)
    slopes = record.slopes(point, fit.names)
    # A setting that the records press hard against its limit stays there, and leaves a misfit.
    pressed = alone.pressed(here, local, step)
    widths = {n: u.prior for n, u in fit.unknowns.items() if pressed.get(n, 0.0) < _SHORT_STEP}
    # The rest of a pinned setting's error is the same in every shot.
    lasting = {n: model.uncertainty.get(n, model.presumed.get(n, 0.0)) for n in fixed}
    widths |= {n: math.sqrt(max(fit.unknowns[n].width ** 2 - size**2, 0.0)) for n, size in lasting.items()}
    columns = dict(zip(fit.names, slopes.T, strict=True))
    shared = SharedErrors(record, point, columns, fixed)
    widths = {name: width for name, width in (shared.measured(noise) | widths).items() if width}
    shapes = np.column_stack([slopes[:, :0], *(shared.columns[name] for name in widths)])
    # A prior is about the start, not about the point that the search has reached.
    held = [name for name, width in widths.items() if width < math.inf and name in fit.unknowns]
    rest = sum((columns[name] * (fit.unknowns[name].start - point.values[name]) for name in held), 0.0)
    priors = list(widths.values())
    # A setting that the state mimics must widen the state's errors, whatever its remainder shows.
    for name in (name for name in held if pinned.get(name) == _MIMICKED):
        shapes = np.column_stack([shapes, mimicked := record.mimicry(point, columns[name])])
        shapes[:, list(widths).index(name)] -= mimicked
        priors.append(widths[name])
    rings, (plan, defect) = block_diag(*record.ringing), record.remainder(point)
    shapes, priors = np.hstack([shapes, rings]), priors + [math.inf] * rings.shape[1]
    used = np.where(record.after, record.volts, math.nan)
    volts = np.where(plan.clipped(used), used, used - defect - rest)
    gram = record.operators(point.values).gram if (plan.usable(used) == record.used).all() else None
    found = fit_record(plan, volts, record.sigma, shapes, priors, gram=None if rings.size else gram)

    errors, values = alone.errors(step), alone.values(step.common, point.values)
    if fit.unknowns == alone.unknowns:
        errors |= zip(widths, np.sqrt(found.covariance.diagonal()).tolist(), strict=False)
    if fit.unknowns == alone.unknowns and not pressed and len(plan.parts) > 1:
        # Only this last fit weighs each part by its own noise.
        moves = dict(zip(widths, found.amplitudes.tolist(), strict=False))
        moved = {
            n: (u.start if n in held else point.values[n]) + moves.get(n, 0.0)
            for n, u in fit.unknowns.items()
        }
        values = fit.values(fit.offsets(moved), values)
    if record.evaluator.exact and not fit.tried(here, fit.offsets(values)):
        values = dict(point.values)
    fitted = {name: Fitted(values[name], errors[name]) for name in fit.names}
    fitted |= {name: Fitted(*fit.unknowns[name][:2]) for name in pinned}

    free = {name: width for name, width in widths.items() if name in fit.unknowns and name not in fixed}
    varying = found.evidence.varying
    raw = varying.raw._replace(record=found.evidence.record) if varying else found.evidence
    raw = raw._replace(
        shared=shared.of(found, shapes, np.array(priors) / noise),
        second_order=second_order(record, point, free, noise) if free else None,
    )
    if lacking := model.uncertainty.get(SIGNAL):
        # That is a share of the whole signal, much of which the slopes have taken out of this evidence.
        kept = float(point.amounts @ raw.gram.matrix @ point.amounts)
        raw = raw.with_floor(lacking * math.sqrt(point.power / kept) if kept > 0 else 0.0)
    result = shot_result(with_gain(raw, varying.precision) if varying else raw)
    data = record.data(plan, point.values)
    dark = data @ data - point.residual @ point.residual < signal_threshold(result.own.rank) * noise**2
    return ShotFit(
        plan, used, record.sigma, result, fitted, found.curve + defect + rest, pinned, dark=bool(dark)
    )
