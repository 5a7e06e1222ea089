import threading

import numpy as np
import pytest
from scipy.stats import chi2 as chi_squared

from streamqt import Estimator, InputError, Plan, fidelity
from streamqt.basis import from_coordinates, to_coordinates
from streamqt.errors import SolverError, StreamqtWarning
from streamqt.estimation.methods import METHODS
from streamqt.estimation.methods import least_squares as convex
from streamqt.estimation.solvers import interior, splitting
from streamqt.estimation.solvers.cancel import Cancelled, cancellable
from streamqt.estimation.solvers.problem import Problem
from streamqt.simulation import noise_sigma, simulate_record
from streamqt.states import random_mixed_state, random_pure_state
from tests.estimation import naive

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def fed(plan, values, sigma):
    estimator = Estimator(plan, sigma)
    estimator.update(values)
    return estimator


def shot(plan, rho, snr, seed):
    sigma = noise_sigma(plan, rho, snr)
    return simulate_record(plan, rho, sigma, seed=seed), sigma


def small_problem(seed):
    """Rank deficient or not, with singular values over up to five decades."""
    rng = np.random.default_rng(seed)
    dim = 2 + seed % 4
    count = int(rng.integers(1, 3 * dim * dim))
    rows = rng.standard_normal((count, dim * dim)) * 10 ** (-(seed % 3) * 2.5 * rng.random(dim * dim))
    operators = from_coordinates(rows @ np.linalg.qr(rng.standard_normal((dim * dim,) * 2))[0])
    sigma = 10 ** rng.uniform(-3, -1)
    values = naive.signal(operators, random_mixed_state(dim, rng, 1 + seed % 2))
    return operators, values + sigma * rng.standard_normal(count), sigma


def assert_physical(rho):
    np.testing.assert_array_equal(rho, rho.conj().T)
    assert rho.trace().real == pytest.approx(1, abs=1e-13)
    assert np.linalg.eigvalsh(rho)[0] > -1e-13


@pytest.mark.parametrize("seed", range(36))
def test_chi_squared_is_within_the_certified_gap_of_an_independent_solver(seed):
    operators, values, sigma = small_problem(seed)
    estimate = fed(Plan(operators), values, sigma).physical()
    assert_physical(estimate.rho)
    assert (estimate.converged, estimate.solver) == (True, "native")
    reached = naive.chi2(operators, values, sigma, estimate.rho)
    assert estimate.chi2 == pytest.approx(reached, abs=1e-5)
    optimum = naive.chi2(operators, values, sigma, naive.best_state(operators, values, sigma))
    assert reached - optimum <= estimate.gap + 1e-3 <= 0.05


@pytest.mark.parametrize("seed", range(0, 36, 5))
def test_the_certificate_never_understates_the_gap_of_a_wrong_state(seed):
    operators, values, sigma = small_problem(seed)
    evidence = fed(Plan(operators), values, sigma).evidence()
    problem = Problem(evidence.gram, evidence.weight, evidence.b, evidence.square_sum)
    best = evidence.physical()
    for share in (1e-4, 1e-2, 1):
        rho = (1 - share) * best.rho + share * random_mixed_state(best.dim, seed)
        wrong = problem.solution(to_coordinates(rho), best.warm_start.dual.copy(), 0, "native")
        assert wrong.gap >= naive.chi2(operators, values, sigma, rho) - best.chi2 - 1e-6
    outside = to_coordinates(np.diag([1.1, -0.1, 0, 0, 0][: best.dim]))
    assert problem.solution(outside, np.zeros_like(outside), 0, "native").gap == np.inf


@pytest.mark.parametrize(("stop", "snr"), [(50, 100), (400, 10), (2000, 100)])
def test_caesium_records_agree_with_cvxpy(rf_plan, stop, snr):
    values, sigma = shot(rf_plan, random_pure_state(16, 3), snr, 4)
    estimator = fed(rf_plan, values[:stop], sigma)
    ours, theirs = estimator.physical(), estimator.physical(solver="cvxpy")
    assert (ours.solver, theirs.solver) == ("native", "cvxpy")
    reached = [naive.chi2(rf_plan.operators[:stop], values[:stop], sigma, e.rho) for e in (ours, theirs)]
    assert reached[0] == pytest.approx(reached[1], abs=0.05)
    assert_physical(theirs.rho)


@pytest.mark.parametrize(("rank", "snr"), [(1, 1), (1, 100), (2, 10), (16, 100), (1, 1e4)])
def test_every_prefix_converges_warm_without_the_fallback(rf_plan, rank, snr):
    values, sigma = shot(rf_plan, random_mixed_state(16, 5, rank), snr, 6)
    estimator = Estimator(rf_plan, sigma)
    for stop in [1, 2, 10, 50, *range(100, 2001, 100)]:
        estimator.update(values[estimator.position : stop])
        estimate = estimator.physical()
        assert (estimate.converged, estimate.solver) == (True, "native")
        assert estimate.gap <= 0.05
        assert_physical(estimate.rho)
    assert estimate.chi2 == pytest.approx(estimator.evidence().physical().chi2, abs=0.05)


@pytest.mark.parametrize("snr", [10, 1e4])
@pytest.mark.parametrize("rank", [1, 3, 16])
def test_splitting_alone_solves_a_complete_record_of_any_rank(rf_plan, monkeypatch, rank, snr):
    values, sigma = shot(rf_plan, random_mixed_state(16, 11, rank), snr, 12)
    evidence = fed(rf_plan, values[:1200], sigma).evidence()
    with monkeypatch.context() as patch:
        patch.setattr(convex, "interior_point", None)
        split = evidence.physical()
    monkeypatch.setattr(convex, "_SPLITTING_SPREAD", 0)
    reached = [
        naive.chi2(rf_plan.operators[:1200], values[:1200], sigma, each.rho)
        for each in (split, evidence.physical())
    ]
    assert reached[0] == pytest.approx(reached[1], abs=0.02)


@pytest.mark.parametrize("stop", [100, 300, 600])
@pytest.mark.parametrize(("rank", "snr"), [(1, 2), (1, 100), (3, 10), (16, 10)])
def test_splitting_alone_solves_a_short_record_as_the_interior_method_does(
    rf_plan, monkeypatch, stop, rank, snr
):
    values, sigma = shot(rf_plan, random_mixed_state(16, 11, rank), snr, 12)
    evidence = fed(rf_plan, values[:stop], sigma).evidence()
    slow = evidence.physical(solver="interior")
    monkeypatch.setattr(convex, "interior_point", None)
    split = evidence.physical()
    reached = [naive.chi2(rf_plan.operators[:stop], values[:stop], sigma, each.rho) for each in (split, slow)]
    assert split.converged and -0.02 <= reached[0] - reached[1] <= split.gap + 1e-6
    assert_physical(split.rho)


def test_where_many_states_fit_a_large_system_gets_the_most_mixed():
    plan = Plan(naive.random_operators(np.random.default_rng(0), 40, 12))
    evidence = fed(plan, *shot(plan, random_mixed_state(12, 0, 2), 100, 0)).evidence()
    assert np.linalg.eigvalsh(evidence.linear().rho)[0] < 0
    np.testing.assert_array_equal(evidence.physical().rho, evidence.physical(solver="interior").rho)
    assert evidence.physical().state_rank == 12


@pytest.mark.parametrize("method", METHODS)
def test_a_solve_is_cancelled_on_request_and_only_within_the_block(rf_plan, method):
    evidence = fed(rf_plan, *shot(rf_plan, random_pure_state(16, 0), 10, 0)).evidence()
    with cancellable(stop := threading.Event()):
        expected = evidence.physical(method).rho
        stop.set()
        with pytest.raises(Cancelled):
            evidence.physical(method)
    np.testing.assert_array_equal(evidence.physical(method).rho, expected)


def test_a_large_interior_solve_goes_step_by_step_and_stops_at_the_next(rf_plan, monkeypatch):
    values, sigma = shot(rf_plan, random_pure_state(16, 0), 10, 0)
    evidence, stop, calls = fed(rf_plan, values[:300], sigma).evidence(), threading.Event(), []
    unbroken = evidence.physical(solver="interior")
    monkeypatch.setattr(interior, "_LARGEST_UNBROKEN", 0)
    stepwise = evidence.physical(solver="interior")
    np.testing.assert_allclose(stepwise.rho, unbroken.rho, atol=1e-12)
    assert stepwise.iterations == unbroken.iterations

    def advance(*arguments, real=interior.advance):
        calls.append(stop.set())
        return real(*arguments)

    monkeypatch.setattr(interior, "advance", advance)
    with cancellable(stop), pytest.raises(Cancelled):
        evidence.physical(solver="interior")
    assert len(calls) == 1


@pytest.mark.parametrize("stop", [300, 2000])
@pytest.mark.parametrize("known", [True, False])
def test_volts_and_microvolts_give_the_same_state(rf_plan, stop, known):
    values, sigma = shot(rf_plan, random_pure_state(16, 7), 100, 8)
    volts = fed(rf_plan, values[:stop], sigma if known else None).physical()
    scaled = Plan.from_coordinates(rf_plan.coordinates * 1e6)
    micro = fed(scaled, values[:stop] * 1e6, sigma * 1e6 if known else None).physical()
    np.testing.assert_allclose(micro.rho, volts.rho, atol=1e-6)
    assert micro.chi2 == pytest.approx(volts.chi2, abs=1e-3)


def test_what_is_not_measured_leans_to_the_mixed_state():
    estimator = Estimator(dim=3, sigma=0.01)
    np.testing.assert_allclose(estimator.physical().rho, np.eye(3) / 3, atol=1e-15)
    estimator.update([-0.05], [np.diag([1, 0, 0])])
    np.testing.assert_allclose(estimator.physical().rho, np.diag([0, 0.5, 0.5]), atol=1e-6)


def test_a_short_record_does_not_depend_on_earlier_solves(rf_plan):
    values, sigma = shot(rf_plan, random_pure_state(16, 9), 100, 10)
    stepwise = fed(rf_plan, values[:100], sigma)
    stepwise.physical()
    stepwise.update(values[100:200])
    np.testing.assert_allclose(
        stepwise.physical().rho, fed(rf_plan, values[:200], sigma).physical().rho, atol=1e-8
    )


def test_the_covariance_decides_which_component_gives_way():
    estimator = Estimator(dim=2)
    estimator.update([0.8, 1.0], [[[1, 0], [0, -1]], [[0, 1], [1, 0]]], sigma=[1e-4, 0.1])
    np.testing.assert_allclose(estimator.physical().rho, [[0.9, 0.3], [0.3, 0.1]], atol=1e-5)


def test_cvxpy_steps_in_and_a_failure_of_both_is_announced(monkeypatch):
    plan = Plan(naive.random_operators(np.random.default_rng(0), 12, 4))
    values, sigma = shot(plan, random_pure_state(4, 0), 30, 0)
    good = fed(plan, values, sigma).physical()
    monkeypatch.setattr(convex, "interior_point", lambda *_: 0)
    rescued = fed(plan, values, sigma).physical()
    assert (rescued.solver, rescued.converged) == ("cvxpy", True)
    assert rescued.chi2 == pytest.approx(good.chi2, abs=0.05)

    def fail(_):
        raise SolverError("no solution")

    monkeypatch.setattr(convex, "solve_with_cvxpy", fail)
    with pytest.warns(StreamqtWarning, match="did not converge"):
        failed = fed(plan, values, sigma).physical()
    assert not failed.converged
    assert_physical(failed.rho)


@pytest.mark.filterwarnings("ignore::streamqt.errors.StreamqtWarning")
def test_a_gap_that_is_owed_to_rounding_is_not_handed_to_cvxpy(monkeypatch):
    monkeypatch.setattr(convex, "solve_with_cvxpy", None)
    monkeypatch.setattr(Problem, "judged", lambda *a, real=Problem.judged: real(*a)._replace(converged=False))
    plan = Plan(naive.random_operators(np.random.default_rng(0), 12, 4))
    estimate = fed(plan, *shot(plan, random_pure_state(4, 0), 1e6, 0)).physical()
    assert (estimate.solver, estimate.converged) == ("native", False)
    assert_physical(estimate.rho)


@pytest.mark.parametrize("given", [True, False])
def test_the_positivity_test_spares_true_states_and_catches_too_high_a_gain(given):
    plan = Plan(naive.random_operators(np.random.default_rng(0), 80, 4))
    chances = []
    for seed in range(200):
        rho = random_pure_state(4, seed)
        values, sigma = shot(plan, rho, 10.0 ** (seed % 10), seed)
        chances.append(fed(plan, values, sigma if given else None).physical().positivity_p_value)
    assert min(chances) > 1e-4 and np.mean(np.array(chances) < 0.05) <= 0.05

    values, sigma = shot(plan, rho, 100, 0)
    values += 0.1 * plan.signal(rho - np.eye(4) / 4)
    estimate = fed(plan, values, sigma if given else None).physical()
    assert estimate.positivity_p_value < 1e-10
    misses = [
        naive.chi2(plan.operators, values, estimate.linear.sigma or sigma, each.rho)
        for each in (estimate, estimate.linear)
    ]
    assert estimate.excess == pytest.approx(misses[0] - misses[1], abs=0.05)


def test_the_solvers_release_the_gil_and_can_run_side_by_side(rf_plan):
    assert splitting.iterate.targetoptions["nogil"]
    assert interior.advance.targetoptions["nogil"]
    values, sigma = shot(rf_plan, random_pure_state(16, 1), 10, 2)
    evidence, results = fed(rf_plan, values[:1357], sigma).evidence(), []
    threads = [threading.Thread(target=lambda: results.append(evidence.physical().rho)) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    np.testing.assert_array_equal(results, [evidence.physical().rho] * 4)


@pytest.mark.parametrize("count", [10, 60])
def test_compressed_sensing_is_the_least_trace_program(count):
    operators = naive.random_operators(np.random.default_rng(count), count, 4)
    plan = Plan(operators)
    values, sigma = shot(plan, random_mixed_state(4, 1, 2), 20, 2)
    estimate = fed(plan, values, sigma).physical("compressed-sensing")
    _, rank, least = naive.batch(operators, values, sigma)
    expected = naive.least_trace(operators, values, sigma, least + chi_squared.ppf(0.95, rank))
    assert estimate.converged
    assert_physical(estimate.rho)
    np.testing.assert_allclose(estimate.rho, expected, atol=1e-3)


def test_low_rank_reaches_three_nines_on_pure_states_at_snr_10(rf_plan):
    scores = []
    for seed in range(20):
        rho = random_pure_state(16, seed)
        estimator = fed(rf_plan, *shot(rf_plan, rho, 10, 100 + seed))
        estimate = estimator.physical("low-rank")
        assert estimate.converged
        assert_physical(estimate.rho)
        scores.append([fidelity(rho, estimator.physical().rho), fidelity(rho, estimate.rho)])
    plain, low_rank = np.mean(scores, axis=0)
    assert 0.977 < plain < 0.999 <= low_rank


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_low_rank_finds_the_rank(rf_plan, rank):
    values, sigma = shot(rf_plan, random_mixed_state(16, 0, rank), 100, 1)
    estimate = fed(rf_plan, values, sigma).physical("low-rank")
    assert estimate.state_rank == rank
    assert estimate.chi2 == pytest.approx(
        naive.chi2(rf_plan.operators, values, sigma, estimate.rho), abs=1e-4
    )


def test_unknown_methods_and_solvers_are_refused():
    with pytest.raises(InputError, match="low-rank"):
        Estimator(dim=2).physical(method="lowrank")
    with pytest.raises(InputError, match="cvxpy"):
        Estimator(dim=2).physical(solver="scs")
