import numpy as np
import pytest

from streamqt import Detector, Estimator, Plan
from streamqt.cesium import RfMicrowave
from streamqt.simulation import noise_sigma, simulate_record
from streamqt.states import named_state, random_mixed_state
from tests.estimation import naive

BAND = (6e3, 80e3)
CHAINS = {
    "plain": Detector(),
    "band-pass": Detector(bandpass_hz=BAND, baseline_order=1),
    "hardware": Detector(bandpass_hz=BAND, filter_in="hardware"),
}


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("chain", CHAINS)
@pytest.mark.long
def test_intervals_cover_93_to_97_percent_and_good_shots_rarely_misfit(rf_plan, chain, known):
    plan, rho = rf_plan.with_detector(CHAINS[chain]), named_state("paper", 16)
    sigma, rng = noise_sigma(plan, rho, 100), np.random.default_rng(0)
    observable = naive.random_operators(rng, 1, 16)[0]
    covered, alarms = [], []
    for _ in range(1000):
        estimator = Estimator(plan, sigma if known else None)
        estimator.update(simulate_record(plan, rho, sigma, seed=rng))
        estimate = estimator.linear()
        pairs = [(estimate.expectation(a).interval(), np.vdot(a, rho).real) for a in (rho, observable)]
        elements = np.mean(np.abs((estimate.rho - rho).real) < 1.96 * estimate.stderr.real)
        covered.append([*(low <= truth <= high for (low, high), truth in pairs), elements])
        alarms.append(estimator.fit_p_value() < 1e-3)
    assert np.mean(covered, axis=0) == pytest.approx([0.95] * 3, abs=0.02)
    assert np.mean(alarms) < 0.01


def test_few_residuals_widen_the_interval_by_students_t():
    rng = np.random.default_rng(1)
    plan, rho = Plan(naive.random_operators(rng, 6, 2)), random_mixed_state(2, rng)
    covered = 0
    for _ in range(3000):
        estimator = Estimator(plan)
        estimator.update(simulate_record(plan, rho, 0.1, seed=rng))
        low, high = estimator.linear().expectation(np.diag([1, 0])).interval()
        covered += low <= rho[0, 0].real <= high
    assert covered / 3000 == pytest.approx(0.95, abs=0.02)


def test_without_residuals_an_unknown_sigma_gives_no_error_bar():
    estimator = Estimator(dim=2)
    estimator.update([0.2], [np.diag([1, -1])])
    estimate = estimator.linear()
    assert estimate.expectation(np.diag([1, -1])).interval() == (-np.inf, np.inf)
    assert estimate.sigma is None
    assert np.isnan(estimate.chi2)
    np.testing.assert_allclose(estimator.physical().rho, np.diag([0.6, 0.4]))


def test_a_direction_that_is_partly_measured_has_no_error_bar(rf_plan):
    estimator = Estimator(rf_plan, 0.01)
    estimator.update(np.zeros(300))
    estimate = estimator.linear()
    assert estimate.expectation(named_state("paper", 16)).stderr == np.inf
    assert 0 < estimate.expectation(rf_plan.operators[150]).stderr < 0.01


@pytest.mark.parametrize(("chain", "known"), [("plain", True), ("plain", False), ("band-pass", True)])
@pytest.mark.parametrize("fault", [{"rf_x_hz": 15150, "rf_y_hz": 15150}, {"time_origin_s": 2e-6}])
def test_a_wrong_model_is_caught(rf_plan, fault, chain, known):
    rho = named_state("paper", 16)
    sigma = noise_sigma(rf_plan, rho, 100)
    estimator = Estimator(rf_plan.with_detector(CHAINS[chain]), sigma if known else None)
    estimator.update(
        RfMicrowave(seed=1, **fault).signal(rho) + sigma * np.random.default_rng(0).normal(size=2000)
    )
    assert estimator.fit_p_value() < 1e-6
    assert "misfit" in repr(estimator.physical())


@pytest.mark.parametrize(("chain", "known"), [("plain", True), ("plain", False), ("band-pass", True)])
@pytest.mark.parametrize("snr", [1e5, 1e6, 1e9])
def test_signal_in_directions_too_faint_to_measure_is_no_misfit(rf_plan, snr, chain, known):
    plan, rho = rf_plan.with_detector(CHAINS[chain]), named_state("paper", 16)
    sigma = noise_sigma(plan, rho, snr)
    estimator = Estimator(plan, sigma if known else None)
    for chunk in simulate_record(plan, rho, sigma, seed=0)[:600].reshape(-1, 150):
        estimator.update(chunk)
        assert estimator.linear().rank < 255
        assert not estimator.fit_p_value() < 4e-3


def test_a_short_quiet_record_still_shows_an_error_of_a_thousandth(rf_plan):
    rho = named_state("paper", 16)
    estimator = Estimator(rf_plan, noise_sigma(rf_plan, rho, 1e6))
    estimator.update(simulate_record(rf_plan, rho, noise_sigma(rf_plan, rho, 1e3), seed=0)[:300])
    assert estimator.fit_p_value() < 1e-10
