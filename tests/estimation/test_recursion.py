"""The running estimate and `follow`, against the batch solution of the same samples."""

import copy
import pickle

import numpy as np
import pytest

from streamqt import Detector, Estimator, InputError, Plan
from streamqt.basis import to_coordinates
from streamqt.estimation.updates import recursive
from streamqt.states import random_mixed_state, random_pure_state
from tests.estimation import naive

SIGMA = 0.003
ROUTES = ("plan", "gap", "unequal", "pooled", "live")


class Shot:
    """One record, sent by one of the routes, with its own sums for a reference."""

    def __init__(self, plan, route, sigma=SIGMA, given=True):
        rng = np.random.default_rng(0)
        self.plan, self.route, self.state = plan, route, random_pure_state(plan.dim, rng)
        self.sigmas = sigma * (rng.uniform(0.5, 2, len(plan)) if route == "unequal" else np.ones(len(plan)))
        self.values = plan.signal(self.state) + self.sigmas * rng.standard_normal(len(plan))
        self.estimator = Estimator(None if route == "live" else plan, sigma if given else None, dim=plan.dim)
        self.used = list(range(150)) * (route == "pooled")
        if self.used:
            self.estimator.update(self.values[:150])
            self.estimator.next_shot()
        self.at = 7 * (route == "gap")

    def next(self, count):
        part = slice(self.at, min(self.at + count, len(self.plan)))
        self.at = part.stop
        self.used += range(part.start, part.stop)
        return {
            "values": self.values[part],
            "operators": self.plan.operators[part] if self.route == "live" else None,
            "sigma": self.sigmas[part] if self.route == "unequal" else None,
            "start": part.start,
        }

    def deviations(self, rho):
        """How far ρ is from the batch solution along each direction that must agree, in its errors."""
        rows = self.plan.coordinates[self.used] / self.sigmas[self.used, None]
        y = self.values[self.used] / self.sigmas[self.used] - rows[:, -1] / np.sqrt(self.plan.dim)
        left, singular, right = np.linalg.svd(rows[:, :-1], full_matrices=False)
        full = len(singular) == self.plan.dim**2 - 1 and singular[-1] > 1e-5 * singular[0]
        kept = full | (singular > 1e-4 * singular[0])
        return np.abs(singular * (right @ to_coordinates(rho)[:-1]) - y @ left)[kept]


@pytest.mark.parametrize(("route", "chunk"), [*((route, 13) for route in ROUTES), ("gap", 97), ("live", 97)])
def test_running_estimates_are_the_batch_solution_to_a_hundredth_of_their_errors(rf_plan, route, chunk):
    shot, checks = Shot(rf_plan, route), [20, 150, 400, 650, 720, 800, 1100]
    while checks:
        shot.estimator.update(**shot.next(chunk))
        running = shot.estimator.linear()
        if shot.at >= checks[0]:
            checks.pop(0)
            assert shot.deviations(running.rho).max() < 0.01
    batch = shot.estimator.evidence().linear()
    np.testing.assert_allclose(running.rho, batch.rho, atol=1e-4 * batch.expected_error)


def test_the_table_claims_full_rank_no_sooner_than_the_batch_solution(rf_plan):
    shot, ranks = Shot(rf_plan, "plan"), []
    for count in (625, *[7] * 30):
        shot.estimator.update(**shot.next(count))
        ranks.append(shot.estimator.linear().rank)
        assert ranks[-1] == shot.estimator.evidence().linear().rank
    assert ranks[1] < 255 == ranks[-1]


def test_a_faint_noise_is_not_swamped_by_the_ridge(rf_plan):
    for given in (True, False):
        shot = Shot(rf_plan, "plan", sigma=1e-6, given=given)
        for count in (390, 3, 3):
            shot.estimator.update(**shot.next(count))
            rho = shot.estimator.linear().rho
        assert shot.deviations(rho).max() < 0.01


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize("route", ["plan", "live"])
def test_a_running_estimate_has_the_figures_of_its_moment_whenever_they_are_read(rf_plan, route, given):
    shot, pairs = Shot(rf_plan, route, given=given), []
    for count in (1, 300, 11, 1003, 11):
        shot.estimator.update(**shot.next(count))
        twin = Shot(rf_plan, route, given=given)
        twin.estimator.update(**twin.next(shot.at))
        pairs.append((shot.estimator.linear(), twin.estimator.evidence().linear()))
    shot.estimator.update(**shot.next(500))
    for running, batch in pairs[1:]:
        assert (running.rank, running.dof, running.samples) == (batch.rank, batch.dof, batch.samples)
        for name in ("chi2", "sigma", "expected_error", "information", "p_value"):
            assert (getattr(running, name) or 0) == pytest.approx(getattr(batch, name) or 0, rel=1e-4), name
        np.testing.assert_allclose(running.stderr.view(float), batch.stderr.view(float), rtol=1e-5)
        wide = running.widened(2.0).expectation(shot.state).stderr
        assert wide == pytest.approx(2 * batch.expectation(shot.state).stderr, rel=1e-5)
    assert running.expectation(shot.state) == pytest.approx(batch.expectation(shot.state), rel=1e-6)
    for twin in (copy.deepcopy(running), pickle.loads(pickle.dumps(running))):
        assert twin.expectation(shot.state) == pytest.approx(batch.expectation(shot.state), rel=1e-6)


@pytest.mark.parametrize("route", ROUTES)
def test_a_final_estimate_does_not_depend_on_chunks_or_looks(route):
    plan = Plan(naive.random_operators(np.random.default_rng(1), 200, 7))
    finals = []
    for chunk in (200, 3):
        shot = Shot(plan, route)
        while shot.at < len(plan):
            shot.estimator.update(**shot.next(chunk))
            shot.estimator.linear()
        finals.append(shot.estimator.evidence())
    np.testing.assert_array_equal(finals[0].gram.matrix, finals[1].gram.matrix)
    np.testing.assert_array_equal(finals[0].b, finals[1].b)


@pytest.mark.parametrize("route", ROUTES)
def test_follow_agrees_with_batch_on_the_caesium_plan(rf_plan, route):
    shot, twin = Shot(rf_plan, route), Shot(rf_plan, route)
    parts = [
        shot.estimator.follow(observable=shot.state, **shot.next(count)) for count in (1, 40, 900, 1, 358)
    ]
    value, stderr, _ = np.hstack(parts)
    assert np.isinf(stderr[:500]).all()
    taken = 0
    for stop in (800, 942, 1300):
        twin.estimator.update(**twin.next(stop - taken))
        batch, taken = twin.estimator.evidence().linear().expectation(shot.state), stop
        assert stderr[stop - 1] == pytest.approx(batch.stderr, rel=1e-3)
        assert value[stop - 1] == pytest.approx(batch.value, abs=1e-3 * batch.stderr)


def _every_sample(make, values, observable, **each):
    estimator, found = make(), []
    for i in range(len(values)):
        estimator.update(values[i : i + 1], **{name: array[i : i + 1] for name, array in each.items()})
        found.append(estimator.evidence().linear().expectation(observable))
    return np.transpose(found)


@pytest.mark.parametrize("sigma", [0.05, None])
@pytest.mark.parametrize(
    "case", ["plan", "live", "forgetting", "late", "nan", "clip", "baseline", "subspace"]
)
def test_follow_gives_the_batch_expectation_after_every_sample(case, sigma):
    rng = np.random.default_rng(2)
    operators, observable = naive.random_operators(rng, 40, 3), naive.random_operators(rng, 1, 3)[0]
    if case == "subspace":
        operators, observable = operators.real, observable.real
    values = naive.signal(operators, random_mixed_state(3, rng)) + 0.05 * rng.standard_normal(40)
    values[[0, 17, 18]] = np.nan if case == "nan" else values[[0, 17, 18]]
    detector = {"clip": Detector(clip=(-9, np.sort(values)[-5])), "baseline": Detector(baseline_order=0)}
    plan = Plan(operators, detector=detector.get(case), time_origin_s=-3e-6 * (case == "late"))
    each = {"operators": operators} if case == "live" else {}

    def make():
        estimator = Estimator(None if each else plan, sigma, dim=3, skip_nan=True)
        if case == "forgetting":
            estimator.update(values[::-1])
            estimator.next_shot(0.6)
        return estimator

    value, stderr, dof = _every_sample(make, values, observable, **each)
    estimator = make()
    parts = [
        estimator.follow(values[part], observable, **{name: array[part] for name, array in each.items()})
        for part in (slice(0, 2), slice(2, 2), slice(2, 25), slice(25, 40))
    ]
    found = np.hstack(parts)
    assert np.isfinite(stderr[-20:]).all()
    np.testing.assert_allclose(found[0], value, atol=1e-5)
    np.testing.assert_allclose(found[1:], [stderr, dof], rtol=1e-3)
    assert estimator.position == 40


def test_follow_holds_its_value_over_repeats_and_refuses_a_bad_chunk_whole():
    rng = np.random.default_rng(3)
    operators, values = naive.random_operators(rng, 12, 2), rng.normal(size=12)
    for plan in (Plan(operators), Plan(operators, detector=Detector(baseline_order=0))):
        estimator = Estimator(plan, 0.1)
        first = estimator.follow(values[:8], [1, 0])
        again = estimator.follow(values[6:10], [1, 0], start=6)
        assert again.value[:2] == pytest.approx([first.value[-1]] * 2)
        assert again.stderr[2] < again.stderr[1]
        with pytest.raises(InputError, match="finite"):
            estimator.follow([0.1, np.inf], [1, 0])
        with pytest.raises(InputError, match="observable"):
            estimator.follow([0.1], np.eye(3))
        assert estimator.samples == 10


def test_the_recursion_is_still_the_batch_solution_after_a_million_samples():
    rng = np.random.default_rng(4)
    operators, state = naive.random_operators(rng, 1000, 3), random_pure_state(3, rng)
    operators = np.tile(operators, (100, 1, 1))
    signal, estimator, total = naive.signal(operators, state), Estimator(dim=3, sigma=0.01), 0.0
    for _ in range(10):
        values = signal + 0.01 * rng.standard_normal(len(signal))
        course, total = (
            estimator.follow(values, state, operators),
            total + values.reshape(-1, 1000).sum(axis=0),
        )
    rho, _, _ = naive.batch(operators[:1000], total / 1000, 1.0)
    assert course.value[-1] == pytest.approx(np.vdot(state, rho).real, abs=1e-4 * course.stderr[-1])
    assert course.stderr[-1] == pytest.approx(estimator.evidence().linear().expectation(state).stderr)
    np.testing.assert_allclose(estimator.linear().rho, rho, atol=1e-10)


def test_a_late_sample_is_used_after_any_number_of_gaps():
    estimator, operator = Estimator(dim=2, sigma=0.1), np.diag([1.0, -1.0])
    for index in range(0, 10_000, 2):
        estimator.update(0.0, operator, start=index)
    estimator.update([1.0] * 4, [operator] * 4, start=0)
    assert (estimator.samples, estimator.duplicates) == (5002, 2)
    assert estimator.linear().expectation(operator).value == pytest.approx(2 / 5002)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("dim", [3, 4, 7])
def test_follow_leaves_the_evidence_that_update_would(dim, route):
    plan = Plan(naive.random_operators(np.random.default_rng(1), 200, dim))
    shot, twin = Shot(plan, route), Shot(plan, route)
    for step, count in enumerate((1, 2, 60, 30, 1, 90, 16)):
        chunk = shot.next(count)
        shot.estimator.update(**chunk) if step == 3 else shot.estimator.follow(observable=shot.state, **chunk)
        twin.estimator.update(**twin.next(count))
        wanted = twin.estimator.evidence().b
        np.testing.assert_allclose(shot.estimator.evidence().b, wanted, atol=1e-13 * np.abs(wanted).max())


def test_an_interrupted_follow_keeps_its_samples_whole(rf_plan, monkeypatch):
    shot, calls, real = Shot(rf_plan, "plan"), [], recursive.advance_and_tell

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(recursive, "advance_and_tell", interrupted)
    with pytest.raises(KeyboardInterrupt):
        shot.estimator.follow(observable=shot.state, **shot.next(1000))
    shot.estimator.update(**shot.next(110))
    assert shot.deviations(shot.estimator.evidence().linear().rho).max() < 1e-4
    assert shot.deviations(shot.estimator.linear().rho).max() < 0.01


@pytest.mark.parametrize("route", ["plan", "live"])
@pytest.mark.parametrize("sigma", [1e-7, 1e-6, 1e-5, 1e-3])
def test_a_faint_noise_that_is_known_early_from_slow_operators_is_not_swamped_either(route, sigma):
    rng = np.random.default_rng(0)
    rows = np.cos(np.linspace(0, 1, 243)[:, None] * rng.uniform(0, 300, 81) + rng.uniform(0, 6, 81))
    shot = Shot(Plan.from_coordinates(rows), route, sigma, given=False)
    while shot.at < 90:
        shot.estimator.update(**shot.next(3))
        running, batch = shot.estimator.linear().rho, shot.estimator.evidence().linear()
        if batch.sigma:
            assert shot.deviations(running).max() * sigma < 0.01 * max(batch.sigma, sigma)
