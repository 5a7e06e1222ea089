"""`diagnose`: what a model lacks, from records that it does not fit.

Each possible cause is a few more columns in the one fit. Causes are added, dropped and exchanged by how much
likelier they make the records, and the fit is then taken again, since large causes are not linear.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sized
from itertools import count, product
from typing import Any, NamedTuple

import numpy as np

from streamqt.calibration import search
from streamqt.calibration.calibrating import first_solution, on_the_fringe, weighed_fits
from streamqt.calibration.candidates import IMPURITY
from streamqt.calibration.fit import Fit, Linearised, Solution, Step, Unknown, eliminated
from streamqt.calibration.likelihood import GAIN, OFFSET, KnownState, Observed
from streamqt.calibration.results import HOPELESS, CalibrationError
from streamqt.calibration.runs import check_model, checked_sigma, observed_records
from streamqt.calibration.suspects import Diagnosis, Suspect, lines_for
from streamqt.calibration.verdicts import judged
from streamqt.checks import as_array
from streamqt.errors import InputError
from streamqt.models.evaluator import Evaluator
from streamqt.models.model import Model

# In twice the log of the records' probability. Chance gives the first to one cause in 50,000. Within the
# second, two causes cannot be told apart, and the third then favours a setting that is known to drift.
_DEMANDED, _ALIKE, _USUAL = 14.0, 9.0, 3.0
# What is left unexplained lends a little to every cause. So each must also gain this share of that.
_SHARE = 0.08
# In widths squared, the variance of a parameter that is free.
_FREE = 1e4
# The most rounds of choosing and fitting, and the χ² that a fit may leave to its last, linear step.
_ROUNDS, _NEAR = 8, 2.0
# A record that misses by this share of its power may be on a wrong fringe.
_LOST = 0.01
# More drift than the model expects is no suspect. It is allowed for on less evidence, lest it pass for one.
_DRIFTS, _PLAUSIBLE = "drifts", 3.0
# Priors to try: their variances in widths squared, whether common or own, and their fall with each order.
_WAYS: dict[str, tuple[Any, Any, Any]] = {
    "varies": (10.0 ** np.arange(-4, 5), [[1, 0], [0, 1], [1, 1]], [1.0, 0.1]),
    _DRIFTS: (10.0 ** np.arange(-9, 2, 0.5), [[0, 1]], [1.0]),
}

# A setting and the kind of its fault.
Cause = tuple[str, str]


class _Option(NamedTuple):
    """One way to fit a cause: the (2, k) variances that it adds, common and own, and what they gain."""

    variances: np.ndarray
    chi2_gain: float = 0.0
    score: float = -math.inf


def _probabilities(
    curvature: np.ndarray, pull: np.ndarray, ways: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each of n sets of variances (n, 2, k): the fall in χ², the priors' price, and the common parts.

    The fall less the price is twice the log of the records' probability.
    """
    used = np.flatnonzero(ways.any(axis=(0, 1)))
    curvature, pull = curvature[None, :, used][..., used], pull[None, :, used, None]
    fall, price, common = np.zeros(len(ways)), np.zeros(len(ways)), np.zeros(ways[:, 0].shape)
    # Each record's own parts are marginalised, and then the common ones of the records' sum.
    for variances in ways[:, 1, used], ways[:, 0, used]:
        live = np.flatnonzero(variances.any(axis=0))
        sizes = np.sqrt(variances[:, None, live, None])
        across, pulled = curvature[:, :, live] * sizes, pull[:, :, live] * sizes
        inner = across[..., live] * sizes.swapaxes(2, 3) + np.eye(len(live))
        solved = np.linalg.solve(inner, np.concatenate([across, pulled], axis=3))
        fall += np.sum(solved[..., -1:] * pulled, axis=(1, 2, 3))
        price += np.linalg.slogdet(inner)[1].sum(axis=1)
        taken = across.swapaxes(2, 3) @ solved
        curvature, pull = (
            each.sum(1, keepdims=True) for each in (curvature - taken[..., :-1], pull - taken[..., -1:])
        )
    common[:, used[live]] = (sizes * solved[..., -1:])[:, 0, :, 0]
    return fall, price, common


class _Causes:
    """The choice among all causes, in the records' linearisation where χ² has this `excess`."""

    def __init__(
        self, model: Model, unknowns: Mapping[str, Unknown], local: Linearised, excess: float
    ) -> None:
        self._excess = excess
        self._names, table = list(unknowns), np.array(list(unknowns.values())).T
        self._limits = (table[2:4] - table[0]) / table[1]
        self._curvature = local.curvature
        self._pull = local.pull + (local.curvature @ local.offsets[..., None])[..., 0]
        # What the model expects is no fault: its drifts, and the errors of its calibration.
        expected = [[each.get(name, 0.0) for name in unknowns] for each in (model.uncertainty, model.drifts)]
        self.expected, self._usual = (expected / table[1]) ** 2, model.fitted_by_default
        self.members: dict[Cause, list[str]] = {}
        for name in unknowns:
            if (term := model.terms.get(name)) and term.pair:
                continue
            self.members.setdefault((term.setting, term.kind) if term else (name, "offset"), []).append(name)
        for name in (*model.fitted_by_default, GAIN) if len(local.pull) > 1 else ():
            if name in unknowns and name not in model.terms and unknowns[name].scatter:
                self.members[name, _DRIFTS] = [name]
        self._tried = {cause: self._ways(cause) for cause in self.members}

    def _ways(self, cause: Cause) -> np.ndarray:
        """A field may vary alike in all shots, differently in each, or both; and smoothly or less so."""
        at = [self._names.index(name) for name in self.members[cause]]
        tried = list(product(*_WAYS.get(cause[1], ([_FREE], [[1, 0]], [1.0]))))
        ways = np.zeros((len(tried), *self.expected.shape))
        ways[..., at] = [
            scale * np.outer(parts, falling ** np.arange(len(at))) for scale, parts, falling in tried
        ]
        return ways

    def options(self, causes: Iterable[Cause], others: Mapping[Cause, _Option]) -> dict[Cause, _Option]:
        """The best way to fit each of these causes alone, beside the others."""
        base = self.expected + sum(option.variances for option in others.values())
        left, base[1] = eliminated(self._curvature, self._pull, base[1]), 0
        (fall, price, _), found = _probabilities(*left, base[None]), {}
        for cause in causes:
            ways = self._tried[cause]
            more, cost, common = _probabilities(*left, base + ways)
            if cause[1] in _WAYS:
                best = int(np.argmax(scores := more - fall - (cost - price)))
                found[cause] = _Option(ways[best], float(more[best] - fall[0]), float(scores[best]))
                continue
            index = self._names.index(self.members[cause][0])
            possible = self._limits[0, index] < 0 if common[0, index] < 0 else self._limits[1, index] > 0
            gain = max(float(more[0] - fall[0]) * possible, 1.0)
            # That is its probability under the likeliest width of prior.
            found[cause] = _Option(ways[0], gain, gain - 1 - math.log(gain))
        return found

    def _demanded(self, cause: Cause, option: _Option) -> bool:
        return option.score > (_PLAUSIBLE if cause[1] == _DRIFTS else _DEMANDED) + _SHARE * self._excess

    def _merit(self, cause: Cause, option: _Option) -> float:
        return option.score + _USUAL * (cause[0] in self._usual)

    def chosen(self, start: Mapping[Cause, _Option]) -> dict[Cause, tuple[_Option, list[Cause]]]:
        """The causes that the records demand, each with those that would do nearly as well in its place."""
        chosen, alike = dict(start), dict[Cause, list[Cause]]()
        for _ in range(len(self.members)):
            before, free = set(chosen), [cause for cause in self.members if cause not in chosen]
            for cause in sorted(chosen, key=lambda each: chosen[each].score):
                del chosen[cause]
                rivals = self.options([cause, *(each for each in free if each not in chosen)], chosen)
                able = [each for each in rivals if self._demanded(each, rivals[each])] or [cause]
                best = max(able, key=lambda each: self._merit(each, rivals[each]) + (each == cause))
                if self._demanded(best, rivals[best]):
                    chosen[best], least = rivals[best], rivals[best].score - _ALIKE - _SHARE * self._excess
                    alike[best] = [each for each in rivals if each != best and rivals[each].score > least]
            rivals = self.options([cause for cause in self.members if cause not in chosen], chosen)
            demanded = [cause for cause in rivals if self._demanded(cause, rivals[cause])]
            if demanded:
                best = max(demanded, key=lambda each: self._merit(each, rivals[each]))
                chosen[best], alike[best] = rivals[best], []
            if set(chosen) == before:
                break
        return {cause: (option, alike[cause]) for cause, option in chosen.items()}


def _is_one_state(states: Any, dim: int) -> bool:
    """As opposed to d kets, which have the shape of a density matrix."""
    try:
        array = as_array(states, "states")
    except InputError:
        return False
    square = array.shape == (dim, dim) and np.allclose(array, array.conj().T) and np.isclose(array.trace(), 1)
    return bool(square or array.shape in ((dim,), (dim, 1)))


def _pairs(records: Any, states: Any, dim: int) -> tuple[list[Any], list[Any]]:
    """The (state, record) pairs, and the records of unknown states."""
    records = list(records) if isinstance(records, Iterable) else [records]
    records = [np.array(records)] if records and np.isscalar(records[0]) else records
    if states is None or _is_one_state(states, dim):
        states = [states] * len(records)
    if not isinstance(states, Sized) or len(states) != len(records):
        raise InputError(f"states must be one state, or one for each of the {len(records)} records")
    pairs = list(zip(states, records, strict=True))  # type: ignore[call-overload]
    return [pair for pair in pairs if pair[0] is not None], [r for state, r in pairs if state is None]


def _start(
    evaluator: Evaluator, records: list[Observed], tick: Callable[[], None]
) -> tuple[dict[str, Unknown], Solution]:
    """Every parameter that may be at fault, and the records with the usual settings on the right fringe."""
    model, own = evaluator.model, evaluator.own
    free = [name for name in model.fitted_by_default if name not in model.terms]
    candidates, values, *_ = on_the_fringe(evaluator, records, free, True, 0.0)
    unknowns = dict(candidates.unknowns)
    for name in model.widths.keys() & set(evaluator.expensive) - unknowns.keys():
        unknowns[name] = Unknown(own[name], model.widths[name], *model.limits.get(name, ()))
    if GAIN in unknowns:
        unknowns[OFFSET] = Unknown(evaluator.layout({}).detector.offset, records[0].spread)
        if not isinstance(records[0], KnownState):
            del unknowns[GAIN]  # It looks like the purity of an unknown state.
    values = {name: unknown.start for name, unknown in unknowns.items()} | dict(values)
    return unknowns, first_solution(evaluator, Fit(records, candidates.always, tick), values)


def _rescued(fit: Fit[Observed], here: Solution, unknowns: Mapping[str, Unknown]) -> Solution:
    """Search again, alone and from its start, each record that may have drifted onto another fringe."""
    drifting = {name: u.scatter for name, u in fit.unknowns.items() if u.scatter and name != GAIN}
    alone = {n: unknowns[n]._replace(start=here.values[n], prior=math.inf, scatter=0.0) for n in drifting}
    points = list(here.points)
    for index, (record, point) in enumerate(zip(fit.records, here.points, strict=True)):
        if alone and point.cost > max(_LOST * point.power, 2 * point.dof * (record.sigma or 0.0) ** 2):
            values = search.grown(Fit([record], alone), here.values, 0.02).values
            record.select(1.0, values, drifting, True)
            tried = map(record.evaluate, (point.values, values))
            points[index] = min(tried, key=lambda each: each.cost / each.dof)
    return fit.summed(here.values, points)


def _suspect(
    model: Model,
    cause: Cause,
    option: _Option,
    alike: list[Cause],
    members: list[str],
    fit: Fit[Observed],
    step: Step,
) -> Suspect:
    setting, kind = cause
    common, errors = fit.values(step.common, {}), fit.errors(step)
    values = {name: common[name] for name in members if name in common and fit.unknowns[name].prior}
    drift = {}
    if kind == "varies":
        at = [fit.names.index(name) for name in members if name in fit.names]
        orders = np.array([model.terms[fit.names[index]].order for index in at])
        size = math.sqrt(np.mean((step.offsets * fit.widths)[:, at] ** 2, axis=0) @ (1 / (2 * orders + 1)))
        stderr = size / math.sqrt(option.chi2_gain)
        own = np.sqrt(np.mean(((step.offsets - step.common) * fit.widths) ** 2, axis=0))
        drift = {
            name: float(own[index])
            for index, name in enumerate(fit.names)
            if name in (setting, *members)
            and fit.unknowns[name].scatter > 1.001 * model.drifts.get(name, 0.0)
        }
        # The highest orders of a smooth variation are too small to be worth fitting.
        values, drift = ({n: x for n, x in each.items() if abs(x) > 0.01 * size} for each in (values, drift))
    elif kind == "spread":
        size = math.sqrt(common[members[0]])
        stderr = math.sqrt(size**2 + errors[members[0]]) - size
    else:
        size, stderr = common[setting] - fit.unknowns[setting].start, errors[setting]
    lines = () if setting.startswith(IMPURITY) else lines_for(model, values, drift)
    return Suspect(setting, kind, size, stderr, option.chi2_gain, tuple(alike), values, drift, lines)


def diagnose(
    model: Model,
    records: Any,
    sigma: float | None = None,
    states: Any = None,
    *,
    progress: Callable[[float], None] | None = None,
) -> Diagnosis:
    """What the model lacks, as a list of `Suspect`s with the likeliest first. It is empty for a right model.

    records: shots in volts, as `calibrate` takes them. sigma: the noise per sample, measured if not given.
    states: the state of every record, or one for each, with None where it is unknown.

    A suspect is a setting that is off, that is spread over the atoms, or that varies within a shot. The last
    needs the operators, and so an experiment or `Model.from_master_equation`. Drifts that the model expects
    are no fault. Raises CalibrationError if the model's signal is not found in the records at all.

    >>> from streamqt import Model, Plan
    >>> def flop(hz):
    ...     return Plan(np.multiply.outer(np.cos(2 * np.pi * hz * np.arange(99) / 99), np.diag([1, -1])), 99)
    >>> record = (flop(4.9).signal([1, 0]) + flop(5.1).signal([1, 0])) / 2
    >>> first = diagnose(Model(flop, hz=(5, 0)), [record], sigma=0.01, states=[1, 0])[0]
    >>> first.setting, first.kind, round(first.size, 2)
    ('hz', 'spread', 0.1)
    """
    check_model(model, "diagnose")
    evaluator, report = model.evaluator(), progress or (lambda done: None)
    if not model.settings:
        raise InputError("this model has no settings, so nothing in it can be suspected")
    pairs = _pairs(records, states, evaluator.dim)
    observed, ticks = observed_records(evaluator, *pairs, checked_sigma(sigma), len(model.settings)), count(1)

    def tick() -> None:
        report(1 - 0.9 ** (next(ticks) / len(observed)))

    with np.errstate(all="ignore"):
        unknowns, here = _start(evaluator, observed, tick)
        chosen: dict[Cause, tuple[_Option, list[Cause]]] = {}
        spent = np.zeros(len(observed))
        for round_ in range(_ROUNDS):
            noises, excess = np.array([record.noise for record in observed]), 0.0
            for record, point, less in zip(observed, here.points, spent, strict=True):
                floor = record.sigma or (1e-4 if evaluator.exact else 1e-3) * record.spread
                record.noise = max(math.sqrt(point.cost / max(point.dof - less, 1)), floor)
                record.weighed, found = True, judged(record, point, less)[0]
                beyond = found.misfit * found.snr * found.sigma / record.noise
                excess += found.imperfect * min(found.samples * beyond**2, point.dof)
            steady = round_ and np.allclose([record.noise for record in observed], noises, 0.02, 0)
            local = Fit(observed, unknowns, tick).linearise(here)
            causes, before = _Causes(model, unknowns, local, excess), chosen.keys()
            chosen = causes.chosen({cause: option for cause, (option, _) in chosen.items()})
            sizes = np.sqrt(causes.expected + sum(option.variances for option, _ in chosen.values())).T
            priors = {
                name: u._replace(prior=a * u.width, scatter=b * u.width)
                for (name, u), (a, b) in zip(unknowns.items(), sizes.tolist(), strict=True)
            }
            whole = Fit(observed, priors, tick)
            here = whole.taken(whole.summed(here.values, here.points), local, 1.0)
            fit = Fit(
                observed, {name: u for name, u in priors.items() if u.prior or u.scatter} or priors, tick
            )
            here = _rescued(fit, here, unknowns) if round_ in (0, 2) else here
            here, local, step = fit.converge(here, lambda here, local, step: step.fall < _NEAR, 4)
            spent = fit.spent(local, step)
            if steady and before == chosen.keys():
                break
        fits = weighed_fits(fit, here, spent)[0]
        if any(each.imperfect for each in fits):  # The records now weigh less, which widens the errors.
            step = fit.step(fit.summed(here.values, here.points), fit.linearise(here), noise=1.0)
    if min(each.misfit for each in fits) > HOPELESS:
        raise CalibrationError(
            "the model's signal is not in these records, so no cause can be named: check the waveforms, the "
            "timing and the states",
            fits,
        )
    blamed = [cause for cause in chosen if cause[1] != _DRIFTS]
    suspects = [_suspect(model, cause, *chosen[cause], causes.members[cause], fit, step) for cause in blamed]
    scatter = dict(
        zip(fit.names, np.sqrt(np.mean((step.offsets - step.common) ** 2, axis=0)) * fit.widths, strict=True)
    )
    drifts = {
        n: float(scatter[n])
        for (n, kind), (option, _) in chosen.items()
        if kind == _DRIFTS and option.score > _DEMANDED
    }
    report(1.0)
    slow = any(term.kind == "varies" for term in model.terms.values())
    return Diagnosis(sorted(suspects, key=lambda each: -each.chi2_gain), fits, drifts, slow)
