import numpy as np
import pytest
from scipy.optimize import isotonic_regression
from scipy.stats import chi2 as chi_squared

from streamqt import Detector, Estimator, Plan, fidelity
from streamqt.errors import StreamqtWarning
from streamqt.estimation.methods import least_squares, shrinkage
from streamqt.estimation.solvers import spectrum
from streamqt.simulation import noise_sigma, simulate_record
from streamqt.states import random_mixed_state, random_pure_state
from tests.estimation import naive
from tests.estimation.test_physical import assert_physical, fed, shot
from tools.estimators import FAMILIES, infidelities, system


@pytest.mark.parametrize(
    ("family", "stop", "snr", "least"),
    [("pure", 2000, 10, 0.998), ("pure", 400, 100, 0.995), ("3 % of full rank", 2000, 10, 0.99)],
)
def test_nearly_pure_states_come_out_far_better_than_by_least_squares(rf_plan, family, stop, snr, least):
    plain, shrunk = infidelities(rf_plan, stop, snr, family, 20)
    assert shrunk <= 1 - least and shrunk < 0.35 * plain


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("dim", "snr"), [(7, 3), (16, 10)])
def test_no_family_loses_much_to_least_squares(rf_plan, dim, snr, family):
    plan = rf_plan if dim == 16 else system(dim)
    plain, shrunk = infidelities(plan, len(plan), snr, family, 25)
    assert shrunk <= 1.15 * plain


@pytest.mark.filterwarnings("ignore::streamqt.errors.StreamqtWarning")
@pytest.mark.parametrize("seed", range(60))
def test_any_record_gives_a_state_that_fits_it_as_well_as_the_truth_would(seed):
    rng = np.random.default_rng(seed)
    dim = (2, 3, 5, 8, 13)[seed % 5]
    operators = naive.random_operators(rng, int(rng.integers(1, 3 * dim * dim)), dim)
    operators *= 10 ** rng.uniform(-2, 0, (len(operators), 1, 1))
    sigma, rho = 10 ** rng.uniform(-6, 3), random_mixed_state(dim, rng, int(rng.integers(1, dim + 1)))
    values = naive.signal(operators, rho) + sigma * rng.standard_normal(len(operators))
    estimator = fed(Plan(operators), values, sigma)
    estimate = estimator.physical("shrinkage")
    assert_physical(estimate.rho)
    reached = naive.chi2(operators, values, sigma, estimate.rho)
    assert estimate.chi2 == pytest.approx(reached, rel=1e-3, abs=0.1)
    allowed = naive.batch(operators, values, sigma)[2] + chi_squared.isf(1e-3, estimate.rank)
    assert reached <= max(allowed, estimator.physical().chi2 + 0.1)
    assert_physical(fed(Plan(operators), values, None).physical("shrinkage").rho)


@pytest.mark.parametrize("stop", [400, 2000])
def test_it_needs_no_best_fit_and_depends_on_neither_history_nor_units(rf_plan, monkeypatch, stop):
    values, sigma = shot(rf_plan, random_mixed_state(16, 2, 16), 100, 3)
    stepwise = fed(rf_plan, values[:200], sigma)
    stepwise.physical("shrinkage")
    stepwise.update(values[200:stop])
    monkeypatch.setattr(least_squares, "solve_convex", None)
    estimate = stepwise.physical("shrinkage")
    assert (estimate.method, estimate.converged, np.isnan(estimate.gap)) == ("shrinkage", True, True)
    scaled = fed(Plan.from_coordinates(rf_plan.coordinates * 1e6), values[:stop] * 1e6, sigma * 1e6)
    np.testing.assert_allclose(scaled.physical("shrinkage").rho, estimate.rho, atol=1e-6)


@pytest.mark.parametrize("detector", [Detector(), Detector(bandpass_hz=(6e3, 80e3))])
def test_it_works_with_sigma_estimated_and_without_noise(rf_plan, detector):
    plan, rho = rf_plan.with_detector(detector), random_pure_state(16, 4)
    for sigma, least in ((noise_sigma(plan, rho, 10), 0.998), (0.0, 1 - 1e-5)):
        estimate = fed(plan, simulate_record(plan, rho, sigma, seed=0), None).physical("shrinkage")
        assert estimate.converged and fidelity(rho, estimate.rho) > least


def test_a_record_that_no_state_fits_is_still_seen_as_such(rf_plan):
    rho = random_pure_state(16, 5)
    values, sigma = shot(rf_plan, rho, 100, 0)
    estimator = fed(rf_plan, values + 0.1 * rf_plan.signal(rho - np.eye(16) / 16), sigma)
    estimate = estimator.physical("shrinkage")
    assert estimate.positivity_p_value < 1e-10
    np.testing.assert_allclose(estimate.rho, estimator.evidence().physical().rho, atol=1e-12)


def test_it_says_when_it_has_not_settled(rf_plan, monkeypatch):
    monkeypatch.setattr(shrinkage, "pass_messages", shrinkage.pass_messages.py_func)
    monkeypatch.setattr("streamqt.estimation.solvers.passing.MAX_STEPS", 3)
    values, sigma = shot(rf_plan, random_pure_state(16, 6), 100, 0)
    with pytest.warns(StreamqtWarning, match="shrinkage estimate did not converge"):
        estimate = fed(rf_plan, values[:400], sigma).physical("shrinkage")
    assert (estimate.converged, estimate.iterations) == (False, 3)
    assert_physical(estimate.rho)


def test_no_samples_give_the_mixed_state():
    np.testing.assert_allclose(Estimator(dim=3).physical("shrinkage").rho, np.eye(3) / 3, atol=1e-15)


@pytest.mark.parametrize("seed", range(10))
def test_the_nearest_rising_spectrum_is_scipys_isotonic_fit_cut_to_unit_sum(seed):
    raw = np.random.default_rng(seed).normal(0.1, 0.3, 2 + seed)
    rising = isotonic_regression(raw).x
    level = ((np.cumsum(rising[::-1]) - 1) / np.arange(1, len(raw) + 1)).max()
    spectrum._make_state(raw)
    np.testing.assert_allclose(raw, (rising - level).clip(0), atol=1e-14)


def test_denoised_levels_are_the_true_populations_on_average():
    rng, tau, truth = np.random.default_rng(0), 0.01, np.diag([0.1, 0.2, 0.3, 0.4])
    errors, found = [], np.empty(4)
    for noise in tau * naive.random_operators(rng, 4000, 4):
        levels, vectors = np.linalg.eigh(truth + noise - noise.trace() * np.eye(4) / 4)
        spectrum.denoise(levels, tau, found)
        errors.append([found, levels] - np.diag(vectors.conj().T @ truth @ vectors).real)
    denoised, raw = np.abs(np.mean(errors, axis=0)).max(axis=1)
    assert denoised < 0.3 * raw


def test_sharpening_a_qubit_follows_the_state_of_the_highest_mean_fidelity():
    # F = (1 + r·s + √(1 − r²) √(1 − s²))/2, so the best s is E r over √(|E r|² + (E √(1 − r²))²).
    rng, tau, length = np.random.default_rng(0), 0.01, 0.6
    noise = np.sqrt(2) * tau * rng.standard_normal((100_000, 3))
    squares = np.square(np.concatenate([noise, -noise]) + np.array([0, 0, length])).sum(axis=1)
    best = length / np.hypot(length, np.sqrt(1 - squares).mean())
    levels, sharp = np.array([1 - length, 1 + length]) / 2, np.empty(2)
    spectrum.sharpen(levels, levels, tau, sharp)
    assert sharp[1] - sharp[0] - length == pytest.approx(spectrum._SHARPNESS * (best - length), rel=0.02)
