"""Fidelity bounds, their sequential form, and the unbiased purity."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

from streamqt import Detector, Estimator, InputError, Plan
from streamqt.basis import basis_matrices, from_coordinates
from streamqt.estimation import bounds
from streamqt.estimation.bounds import design, fidelity_bounds
from streamqt.estimation.estimates import Direction
from streamqt.estimation.purity import unbiased_purity
from streamqt.estimation.sequential import FidelityWitnesses, sequential_margin
from streamqt.simulation import noise_sigma, simulate_record
from streamqt.states import named_state, random_mixed_state, random_pure_state
from streamqt.stream.engine.settings import Settings
from streamqt.stream.engine.verdict import find
from tests.estimation import naive

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

PAPER = named_state("paper", 16)
TARGET = random_pure_state(4, 1)
# Some directions are measured far better than others, which is where positivity helps.
_RNG = np.random.default_rng(0)
_MIXING = np.geomspace(0.05, 8, 16)[:, None] * np.linalg.qr(_RNG.standard_normal((16, 16)))[0]
PLAN = Plan.from_coordinates(_RNG.standard_normal((60, 16)) @ _MIXING)


def linear(plan, values, sigma):
    estimator = Estimator(plan, sigma)
    estimator.update(values)
    return estimator.linear()


def overlap(a, b):
    return np.vdot(a, b).real


def blend(target, other, share):
    return (1 - share) * target + share * other


def adverse(evidence, target, share):
    """The target mixed with the state on which its first witness has the least slack."""
    witness = from_coordinates(design(evidence.gram, evidence.weight, target).below[0].coordinates)
    ket = np.linalg.eigh(target - witness)[1][:, 1]
    return blend(target, np.outer(ket, ket.conj()), share)


@pytest.mark.parametrize("seed", range(24))
def test_witnesses_lie_on_their_side_of_the_target_and_are_measured(seed):
    rng = np.random.default_rng(seed)
    dim = 2 + seed % 5
    plan = Plan(naive.random_operators(rng, int(rng.integers(dim, 2 * dim * dim)), dim))
    target = random_pure_state(dim, rng)
    estimate = linear(plan, plan.signal(target), 10 ** rng.uniform(-5, 0))
    witnesses = design(estimate.evidence.gram, estimate.evidence.weight, target)
    for sign, side in zip((1, -1), witnesses, strict=True):
        for witness in side:
            gaps = np.linalg.eigvalsh(sign * (target - from_coordinates(witness.coordinates)))
            assert gaps[0] == pytest.approx(0, abs=1e-9)
            assert estimate.expectation(witness).stderr < np.inf
    for rho in (target, random_mixed_state(dim, rng), random_pure_state(dim, rng)):
        low, high = fidelity_bounds(linear(plan, plan.signal(rho), 1e-3), target)
        assert 0 <= low <= overlap(rho, target) + 1e-12 and overlap(rho, target) - 1e-12 <= high <= 1


@pytest.mark.parametrize("stop", [10, 60])
def test_the_lower_bound_is_near_the_least_fidelity_that_cvxpy_finds_within_the_noise(stop):
    values, sigma = PLAN.signal(TARGET)[:stop], 0.02
    rho, residuals = naive._residuals(PLAN.operators[:stop], values, sigma)
    constraints = [rho >> 0, cp.real(cp.trace(rho)) == 1, cp.norm(residuals) <= stats.norm.ppf(1 - 0.025 / 2)]
    least = cp.Problem(cp.Minimize(cp.real(cp.trace(TARGET @ rho))), constraints).solve(solver="CLARABEL")
    low, _ = fidelity_bounds(linear(PLAN, values, sigma), TARGET)
    assert 1 - least <= 1.001 * (1 - low) <= 1.15 * (1 - least)


@pytest.mark.parametrize(
    ("stop", "sigma", "detector"),
    [(10, 0.03, None), (60, 0.03, None), (18, None, None), (60, 0.03, Detector(baseline_order=1))],
)
def test_bounds_cover_good_poor_and_adverse_states(stop, sigma, detector):
    plan, rng = PLAN.with_detector(detector or Detector()), np.random.default_rng(stop)
    evidence = linear(plan, plan.signal(TARGET)[:stop], 0.03).evidence
    for rho in (TARGET, blend(TARGET, np.eye(4) / 4, 0.3), adverse(evidence, TARGET, 0.03)):
        records = plan.signal(rho)[:stop] + 0.03 * rng.standard_normal((500, stop))
        low, high = np.transpose(
            [fidelity_bounds(linear(plan, each, sigma), TARGET, 0.8) for each in records]
        )
        truth, allowed = overlap(rho, TARGET), stats.binom.ppf(0.999, 500, 0.1)
        assert np.sum(low > truth + 1e-12) <= allowed and np.sum(high < truth - 1e-12) <= allowed
        assert np.median(low) > 0.2


@pytest.mark.parametrize(("stop", "shots"), [(13, 1), (16, 1), (60, 3)])
def test_bounds_cover_when_the_gain_varies_from_shot_to_shot(stop, shots):
    plan, rng = PLAN.with_detector(Detector(gain_spread=0.05)), np.random.default_rng(stop)
    rho, kept = blend(TARGET, np.eye(4) / 4, 0.05), FidelityWitnesses(plan, TARGET, 0.03)
    found = []
    for _ in range(300):
        estimator = Estimator(plan, 0.03)
        for _ in range(shots):
            estimator.next_shot()
            estimator.update(simulate_record(plan, rho, 0.03, seed=rng, gain=rng.normal(1, 0.05))[:stop])
        found.append([estimator.fidelity_bounds(TARGET, 0.8), kept.bounds(estimator.linear(), 0.8)])
    for low, high in np.transpose(found, (1, 2, 0)):
        truth, allowed = overlap(rho, TARGET), stats.binom.ppf(0.999, 300, 0.1)
        assert np.sum(low > truth) <= allowed and np.sum(high < truth) <= allowed
        assert np.median(low) > 0.5


@pytest.mark.parametrize("sigma", [0.1, None])
def test_with_nothing_to_gain_from_positivity_the_bounds_are_the_linear_interval(sigma):
    values = np.array([0.1, 0.3, 0.15, 0.25])
    estimate = linear(Plan([np.diag([1.0, -1.0])] * 4), values, sigma)
    quantile = stats.norm.ppf(0.95) if sigma else stats.t.ppf(0.95, 3)
    half = quantile * (sigma or values.std(ddof=1)) / 4
    assert fidelity_bounds(estimate, [1, 0], 0.9) == pytest.approx((0.6 - half, 0.6 + half))


def test_every_witness_takes_its_share_of_the_error_rate():
    estimate = linear(PLAN, PLAN.signal(blend(TARGET, np.eye(4) / 4, 0.5)), 0.02)
    witnesses = FidelityWitnesses(PLAN, TARGET, 0.02)
    # So far from the target, the linear interval is the tightest under repeated looks.
    value, stderr, _ = estimate.expectation(TARGET)
    assert witnesses.sequential_bounds(estimate)[0] == pytest.approx(value - sequential_margin(stderr, 0.975))
    alone = FidelityWitnesses(None, TARGET).sequential_bounds(estimate)
    assert alone == pytest.approx(value + np.array([-1, 1]) * sequential_margin(stderr, 0.95))

    estimate = linear(PLAN, PLAN.signal(TARGET)[:12], 0.02)
    found = [estimate.expectation(each) for each in witnesses._current(estimate).below]
    once = max(value - stats.norm.ppf(1 - 0.025 / len(found)) * stderr for value, stderr, _ in found)
    level = 1 - 0.025 / sum(len(stage.below) for stage in witnesses._witnesses)
    always = max(value - sequential_margin(stderr, level) for value, stderr, _ in found)
    assert witnesses.bounds(estimate)[0] == pytest.approx(once)
    assert witnesses.sequential_bounds(estimate)[0] == pytest.approx(always)


def test_kept_margins_never_serve_another_record_sigma_or_confidence():
    kept, values = FidelityWitnesses(PLAN, TARGET, 0.02), simulate_record(PLAN, TARGET, 0.02, seed=0)
    estimates = [linear(PLAN, values, sigma) for sigma in (0.02, 0.04, None)]
    for start in (0, 5):
        estimator = Estimator(PLAN, 0.02)
        estimator.update(values[start : start + 12], start=start)
        estimates += [estimator.linear(), estimator.linear().widened(2)]
    for estimate in estimates:
        for confidence in (0.9, 0.99, 0.9):
            fresh = FidelityWitnesses(PLAN, TARGET, 0.02)
            assert kept.bounds(estimate, confidence) == fresh.bounds(estimate, confidence)
            assert kept.sequential_bounds(estimate, confidence) == fresh.sequential_bounds(
                estimate, confidence
            )


def test_a_missing_sample_does_not_cost_the_last_witnesses(rf_plan):
    sigma = noise_sigma(rf_plan, PAPER, 10)
    witnesses = FidelityWitnesses(rf_plan, PAPER, sigma)
    short, whole = (witnesses.bounds(linear(rf_plan, rf_plan.signal(PAPER)[:n], sigma)) for n in (1999, 2000))
    assert short == pytest.approx(whole, abs=1e-4)


def test_the_samples_have_no_say_in_the_witnesses_when_the_gain_varies(monkeypatch):
    designed = []
    monkeypatch.setattr(
        bounds, "design", lambda gram, *rest: designed.append(gram.matrix) or design(gram, *rest)
    )
    for seed in range(2):
        plan = PLAN.with_detector(Detector(gain_spread=0.05))  # A new one keeps no witnesses.
        values = simulate_record(plan, random_pure_state(4, seed), 0.03, seed=0)
        fidelity_bounds(linear(plan, values, 0.03), TARGET)
    np.testing.assert_array_equal(*designed)


def test_limits_that_cross_are_both_kept_within_the_bounds():
    estimate, target = linear(PLAN, PLAN.signal(np.eye(4) / 4), 0.02), Direction(TARGET, 4)
    limits = bounds.Limits(estimate, target, [[(target, -0.1)], [(target, -0.05)]], 0.95)
    assert limits.at(estimate.coordinates) == pytest.approx((0.25, 0.2, 0.35))


def verdict_of(witnesses, estimate, threshold, confidence=0.95):
    """By the service's own rule."""
    limits = witnesses.sequential_bounds(estimate, confidence)
    settings = Settings(target=TARGET, threshold=threshold, confidence=confidence)
    return find(settings, limits, np.inf).verdict


def test_the_paper_state_is_bounded_tightly_and_passes_early(rf_plan):
    sigma = noise_sigma(rf_plan, PAPER, 10)
    witnesses = FidelityWitnesses(rf_plan, PAPER, sigma)
    records = [simulate_record(rf_plan, PAPER, sigma, seed=seed) for seed in range(21)]
    for bound in (witnesses.bounds, lambda estimate: fidelity_bounds(estimate, PAPER)):
        for stop in (1990, 2000):
            assert np.median([bound(linear(rf_plan, each[:stop], sigma))[0] for each in records]) >= 0.975

    sigma = noise_sigma(rf_plan, PAPER, 100)
    for stated in (sigma, None):
        witnesses = FidelityWitnesses(rf_plan, PAPER, stated)
        for rho, verdict in ((PAPER, "pass"), (blend(PAPER, np.eye(16) / 16, 0.1), "fail")):
            for seed in range(10):
                values = simulate_record(rf_plan, rho, sigma, seed=seed)[:1000]
                assert verdict_of(witnesses, linear(rf_plan, values, stated), 0.98) == verdict


def test_a_state_on_the_threshold_seldom_gets_a_verdict_at_any_of_many_looks():
    witnesses, rng = FidelityWitnesses(PLAN, TARGET, 0.03), np.random.default_rng(0)
    rho = adverse(linear(PLAN, PLAN.signal(TARGET), 0.03).evidence, TARGET, 0.02)
    wrong = naively = 0
    for _ in range(150):
        estimator, verdicts, lows = Estimator(PLAN, 0.03), set(), []
        for _ in range(4):
            for chunk in np.split(simulate_record(PLAN, rho, 0.03, seed=rng), 12):
                estimator.update(chunk)
                verdicts.add(verdict_of(witnesses, estimate := estimator.linear(), overlap(rho, TARGET), 0.8))
                lows.append(witnesses.bounds(estimate, 0.6)[0])
            estimator.next_shot()
        wrong += "pass" in verdicts
        naively += max(lows) > overlap(rho, TARGET)
    assert wrong <= 0.2 * 150 < naively


@pytest.mark.parametrize("stderr", [0.5, 0.01, 1e-4])
def test_the_sequential_margin_is_where_the_mixture_martingale_reaches_its_bound(stderr):
    time, level = stderr**-2, sequential_margin(stderr, 0.95) / stderr**2

    def martingale(scale):
        spread = time + scale**-2
        return 2 * np.exp(level**2 / (2 * spread)) * stats.norm.cdf(level / spread**0.5) / scale / spread**0.5

    assert 4 / 0.05 <= max(map(martingale, (3e-1, 3e-2, 3e-3, 3e-4))) <= 1.2 * 4 / 0.05


@pytest.mark.parametrize("dof", [10, 30, 1000])
def test_an_estimated_sigma_widens_the_sequential_margin_to_students(dof):
    student = stats.t.isf(stats.norm.sf(sequential_margin(0.01, 0.95) / 0.01), dof)
    assert student <= sequential_margin(0.01, 0.95, dof) / 0.01 <= 1.04 * student
    assert sequential_margin(0.01, 0.95, 9) == np.inf


def test_verdicts_allow_for_an_estimated_sigma():
    estimate = linear(PLAN, simulate_record(PLAN, np.eye(4) / 4, 0.001, seed=0)[:27], None)
    value, stderr, dof = estimate.expectation(TARGET)
    low, _ = FidelityWitnesses(None, TARGET).sequential_bounds(estimate)
    assert (dof, low) == (12, pytest.approx(value - sequential_margin(stderr, 0.95, 12)))
    known, student = (sequential_margin(stderr, 0.95, each) for each in (np.inf, 12))
    thresholds = value + np.array([-1.01 * student, -1.01 * known, 1.01 * known, 1.01 * student])
    verdicts = [verdict_of(FidelityWitnesses(None, TARGET), estimate, each) for each in thresholds]
    assert verdicts == ["pass", "undecided", "undecided", "fail"]


def test_no_data_bound_nothing_and_bad_requests_are_refused():
    empty = Estimator(PLAN).linear()
    assert fidelity_bounds(empty, TARGET) == FidelityWitnesses(PLAN, TARGET).bounds(empty) == (0, 1)
    assert fidelity_bounds(linear(PLAN, PLAN.signal(TARGET)[:12], None), TARGET) == (0, 1)
    assert fidelity_bounds(linear(PLAN, PLAN.signal(TARGET), None), TARGET) == pytest.approx((1, 1), abs=1e-5)
    with pytest.raises(InputError, match="pure target"):
        fidelity_bounds(empty, np.eye(4) / 4)
    with pytest.raises(InputError, match="confidence"):
        fidelity_bounds(empty, TARGET, 95)


@pytest.mark.parametrize(
    ("rank", "sigma", "stop", "forgetting"),
    [(1, 0.5, 60, 0), (4, 0.5, 60, 0), (2, None, 25, 0), (2, 0.5, 60, 0.5)],
)
def test_the_purity_is_unbiased_and_its_error_is_its_scatter(rank, sigma, stop, forgetting):
    rho, rng, found = random_mixed_state(4, 3, rank), np.random.default_rng(rank), []
    plan = Plan(naive.random_operators(np.random.default_rng(0), 60, 4))
    for _ in range(1500):
        estimator = Estimator(plan, sigma)
        for _ in range(2 if forgetting else 1):
            estimator.next_shot(forgetting)
            estimator.update(plan.signal(rho)[:stop] + 0.5 * rng.standard_normal(stop))
        found.append(unbiased_purity(estimator.linear())[:2])
    values, errors = np.transpose(found)
    assert abs(values.mean() - overlap(rho, rho)) < 3.3 * values.std() / np.sqrt(len(values))
    # Like all errors under forgetting, these are too wide by a known factor.
    share = (1 + forgetting**2) / (1 + forgetting)
    assert np.sqrt(share * np.mean(errors**2)) == pytest.approx(values.std(), rel=0.12)


def test_the_purity_of_an_incomplete_record_is_unknown_and_widening_does_not_move_it():
    values = simulate_record(PLAN, TARGET, 1e-4, seed=0)
    assert unbiased_purity(linear(PLAN, values[:14], 0.01)).stderr == np.inf
    estimate = linear(PLAN, values, 1e-4)
    plain, wide = unbiased_purity(estimate), unbiased_purity(estimate.widened(3))
    assert (wide.value, wide.stderr) == (
        pytest.approx(plain.value),
        pytest.approx(3 * plain.stderr, rel=1e-3),
    )


@pytest.mark.parametrize("given", [True, False])
def test_the_purity_of_a_mixed_qubit_has_the_error_of_a_chi_squared(given):
    # Each coordinate is measured twice, as ±0.1, so its variance is 0.01 with σ² = 0.02, given or estimated.
    plan = Plan(np.repeat(basis_matrices(2)[:3], 2, axis=0))
    found = unbiased_purity(linear(plan, np.tile([0.1, -0.1], 3), 0.02**0.5 if given else None))
    variance = stats.chi2(3, scale=0.01).var() * (1 if given else 2)
    assert found[:2] == pytest.approx((0.5 - 0.03, variance**0.5))
