"""A gain (atom number) that varies from shot to shot."""

from functools import reduce
from operator import add

import numpy as np
import pytest
from scipy.optimize import least_squares

from streamqt import Detector, Estimator, Plan, fidelity
from streamqt.basis import basis_matrices, to_coordinates
from streamqt.cesium import RfMicrowave
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.gram import Gram
from streamqt.simulation import noise_sigma, simulate_record
from streamqt.states import named_state, random_mixed_state, random_pure_state
from tests.estimation import naive

OPERATORS = naive.random_operators(np.random.default_rng(0), 150, 3)
TRACELESS = OPERATORS - np.einsum("nii,jk->njk", OPERATORS, np.eye(3)) / 3
RHO = random_mixed_state(3, 1)


def evidence_of(plan, volts, sigma):
    estimator = Estimator(plan, sigma, skip_nan=True)
    estimator.update(volts)
    return estimator.evidence()


def joint_fit(plan, records, sigma, spreads, owners):
    """SciPy's fit of the state and every gain: (coordinates, then gains; their errors; chi-squared)."""

    def residuals(x):
        signal = plan.coordinates @ np.append(x[:8], 3**-0.5)
        gains = np.append(x[8:], 1)
        each = [
            ((y - gains[own] * signal) / sigma)[np.isfinite(y)]
            for y, own in zip(records, owners, strict=True)
        ]
        if len(records) == 1:
            return np.concatenate([*each, (x[8:] - 1) / spreads])
        # The mean of the shots' gains, and their ratios to it, have independent priors.
        mean = x[8:].mean()
        return np.concatenate([*each, (x[8:] / mean - 1) / spreads, (mean - 1) / spreads])

    fit = least_squares(residuals, np.append(to_coordinates(RHO)[:8], np.ones(len(spreads))), xtol=1e-14)
    return fit.x, np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac).diagonal()), 2 * fit.cost


def assert_matches(linear, solution, errors, chi2, close):
    np.testing.assert_array_less(np.abs(linear.coordinates[:8] - solution[:8]), close * errors[:8])
    np.testing.assert_allclose(
        [linear.expectation(e).stderr for e in basis_matrices(3)[:8]], errors[:8], rtol=close
    )
    assert linear.chi2 == pytest.approx(chi2, abs=10 * close)


@pytest.mark.parametrize("operators", [OPERATORS, TRACELESS + 0.02 * np.eye(3), TRACELESS])
@pytest.mark.parametrize("shots", [1, 2, 5])
def test_shots_with_gaps_equal_the_joint_fit_of_the_state_and_every_gain(operators, shots):
    plan, rng = Plan(operators, detector=Detector(gain_spread=0.05)), np.random.default_rng(shots)
    records = [simulate_record(plan, RHO, 0.02, seed=rng) for _ in range(shots)]
    for record in records[1:]:
        record[rng.random(150) < 0.5] = np.nan
    solution, errors, chi2 = joint_fit(plan, records, 0.02, np.full(shots, 0.05), range(shots))
    pool = reduce(add, (evidence_of(plan, record, 0.02) for record in records))
    # A pool takes the gains' ratios to first order, so it is right to about their spread of an error.
    assert_matches(pool.linear(), solution, errors, chi2, 1e-4 if shots == 1 else 0.05)
    assert pool.linear().dof == np.isfinite(records).sum() - 8
    assert pool.gain[0] == pytest.approx(solution[8:].mean(), abs=0.05 * pool.gain[1])
    if shots == 1:
        assert pool.gain[1] == pytest.approx(errors[8], rel=1e-4)


@pytest.mark.parametrize(("second", "owner"), [(0.05, 0), (0.1, 1), (0.0, -1)])
def test_parts_share_a_gain_if_they_have_the_same_spread(second, owner):
    halves = zip(np.split(TRACELESS, 2), (0.05, second), strict=True)
    plan = Plan.join([Plan(half, detector=Detector(gain_spread=spread)) for half, spread in halves])
    volts = simulate_record(plan, RHO, 0.02, seed=1)
    spreads = np.array([0.05, second][: 1 + (owner == 1)])
    expected = joint_fit(plan, [volts], 0.02, spreads, [np.repeat([0, owner], 75)])
    linear = evidence_of(plan, volts, 0.02).linear()
    assert_matches(linear, *expected, 0.05)
    assert not linear.warnings


@pytest.mark.parametrize(
    ("settings", "given"),
    [
        ({}, True),
        ({}, False),
        ({"filter_taps": [1, 1, 1]}, True),
        ({"noise_ar": [0.7], "baseline_order": 1}, False),
    ],
)
def test_intervals_of_the_fidelity_and_the_gain_cover(settings, given):
    plan = Plan(TRACELESS + 0.05 * OPERATORS, detector=Detector(gain_spread=0.05, **settings))
    rng, ket, found = np.random.default_rng(3), random_pure_state(3, 0), []
    for gain in 1 + 0.05 * rng.standard_normal(1000):
        evidence = evidence_of(
            plan, simulate_record(plan, ket, 0.02, seed=rng, gain=gain), 0.02 if given else None
        )
        low, high = evidence.linear().expectation(ket).interval()
        found.append([low < 1 < high, abs(evidence.gain[0] - gain) < 1.96 * evidence.gain[1]])
    assert np.mean(found, axis=0) == pytest.approx([0.95, 0.95], abs=0.02)


@pytest.mark.parametrize("forgetting", [1.0, 0.9])
def test_a_pool_of_noisy_shots_does_not_shrink_the_state(forgetting):
    operators = naive.random_operators(np.random.default_rng(0), 150, 8)
    operators -= np.einsum("nii,jk->njk", operators, np.eye(8)) / 8
    plan, ket = Plan(operators, detector=Detector(gain_spread=0.2)), random_pure_state(8, 0)
    estimator, rng = Estimator(plan, 0.1), np.random.default_rng(0)
    for _ in range(200):
        estimator.next_shot(forgetting)
        estimator.update(simulate_record(plan, ket, 0.1, seed=rng))
    linear = estimator.evidence().linear()
    found, shots = linear.expectation(ket), 200 if forgetting == 1 else 10
    assert found.stderr == pytest.approx(0.2 * 7 / 8 / shots**0.5, rel=0.15)
    assert abs(found.value - 1) < 3 * found.stderr
    assert linear.chi2 / linear.dof == pytest.approx(1, abs=0.15)


def test_optical_pumping_measures_the_atom_number_of_a_long_record():
    plan = RfMicrowave(seed=1, duration_s=6e-3).plan().with_detector(Detector(gain_spread=0.05))
    state = named_state("paper", 16)
    sigma = noise_sigma(plan, state, 100)
    for seed, gain in enumerate((0.9, 0.95, 1.0, 1.05, 1.1)):
        evidence = evidence_of(plan, simulate_record(plan, state, sigma, seed=seed, gain=gain), sigma)
        physical = evidence.physical()
        assert evidence.gain[0] == pytest.approx(gain, abs=3 * evidence.gain[1])
        assert physical.linear.expectation(state).stderr < 0.02
        assert fidelity(state, physical.rho) > 0.98
        assert not physical.warnings


@pytest.mark.parametrize(("operators", "gain"), [(OPERATORS, 0.6), (OPERATORS, 0.0), (TRACELESS, 1.5)])
def test_a_gain_far_outside_its_spread_is_flagged(operators, gain):
    plan, ket = Plan(operators, detector=Detector(gain_spread=0.05)), random_pure_state(3, 0)
    physical = evidence_of(plan, simulate_record(plan, ket, 0.02, seed=0, gain=gain), 0.02).physical()
    assert physical.warnings[0].startswith("misfit")


def test_a_pure_state_at_a_high_gain_is_no_misfit():
    plan, ket = Plan(TRACELESS, detector=Detector(gain_spread=0.05)), random_pure_state(3, 0)
    physical = evidence_of(plan, simulate_record(plan, ket, 0.002, seed=0, gain=1.1), 0.002).physical()
    assert not physical.warnings
    assert fidelity(ket, physical.rho) > 0.995


@pytest.mark.parametrize("count", [1, 5, 150])
@pytest.mark.parametrize("sigma", [None, 1e-12])
def test_noiseless_samples_keep_their_rank_and_the_gains_error(count, sigma):
    plan = Plan(TRACELESS, detector=Detector(gain_spread=0.05))
    linear = evidence_of(plan, plan.signal(RHO)[:count], sigma).linear()
    assert linear.rank == min(count, 8)
    if count == 150:
        np.testing.assert_allclose(linear.rho, RHO, atol=1e-4)
        assert linear.expectation(RHO).stderr == pytest.approx(
            0.05 * (np.vdot(RHO, RHO).real - 1 / 3), rel=0.01
        )


def test_stored_evidence_still_pools_by_its_gain():
    plan = Plan(TRACELESS, detector=Detector(gain_spread=0.05))
    first, second = (evidence_of(plan, simulate_record(plan, RHO, 0.02, seed=k), 0.02) for k in (0, 1))
    restored = Evidence.from_arrays(first.to_arrays())
    assert restored.gain == first.gain
    np.testing.assert_allclose((restored + second).linear().rho, (first + second).linear().rho, atol=1e-10)


@pytest.mark.parametrize("count", [3, 8, 150])
def test_the_factors_of_rank_one_step_equal_fresh_ones(count):
    plan = Plan(OPERATORS, detector=Detector(gain_spread=0.05))
    gram = evidence_of(plan, simulate_record(plan, RHO, 0.02, seed=0)[:count], 0.02).gram
    quick, fresh = gram.factors, Gram(gram.matrix, gram.rcond).factors
    np.testing.assert_allclose(quick.root.T @ quick.root, fresh.root.T @ fresh.root, atol=1e-9 * fresh.trace)
    np.testing.assert_allclose(quick.eigenvalues(), fresh.eigenvalues())
    assert (quick.trace, quick.information(3.0)) == pytest.approx((fresh.trace, fresh.information(3.0)))


def test_sigma_is_not_estimated_from_the_prior_alone():
    plan = Plan(OPERATORS, detector=Detector(gain_spread=0.05))
    volts = simulate_record(plan, RHO, 0.3, seed=0)
    assert evidence_of(plan, volts[:9], None).linear().expected_error == np.inf
    assert evidence_of(plan, volts[:10], None).linear().expected_error < np.inf
