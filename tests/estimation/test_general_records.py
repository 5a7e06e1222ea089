"""IQ samples, joined parts, nuisances and coloured noise, alone and in every mix, against a dense twin."""

import gc
import pickle
import weakref

import numpy as np
import pytest

from streamqt import Detector, Estimator, InputError, Plan
from streamqt.basis import basis_matrices, to_coordinates
from streamqt.estimation.curve import compared, fitted_curve
from streamqt.estimation.record_fit import fit_record
from streamqt.simulation import simulate_record
from streamqt.states import random_mixed_state
from tests.estimation import dense, naive

RHO = random_mixed_state(3, 1)
BASIS = basis_matrices(3)


def random_part(rng, filters=True):
    count, iq = int(rng.integers(60, 120)), bool(rng.integers(2))
    operators = naive.random_operators(rng, count, 3) + 1j * iq * naive.random_operators(rng, count, 3)
    rate = rng.choice([1e3, 2.5e3])
    options = [
        {"gain": -2.5, "offset": 0.3},
        {"baseline_order": int(rng.integers(3))},
        {"interference_hz": [50, 150]},
        {"noise_ar": [[0.8], [0.5, -0.3, 0.2]][rng.integers(2)]},
    ]
    if filters:
        hardware = {"filter_in": "hardware", "noise_filtered": bool(rng.integers(2))}
        options.append({"filter_taps": [0.5, 0.3, -0.2]} | (hardware if rng.integers(2) else {}))
    settings = {key: value for option in options if rng.integers(2) for key, value in option.items()}
    shapes = rng.normal(size=(count, 3)) + (1j * rng.normal(size=(count, 3)) if iq else 0)
    return Plan(
        operators,
        rate,
        iq=iq,
        detector=Detector(**settings),
        nuisance=shapes if rng.integers(2) else None,
        time_origin_s=-rng.integers(2) * 5 / rate,
    )


def random_shot(rng, plan):
    sigmas = rng.uniform(0.03, 0.1, len(plan)) if rng.integers(2) else np.full(len(plan), 0.05)
    volts = simulate_record(plan, RHO, sigmas, seed=rng, nuisance=3)
    volts[rng.random(len(plan)) < rng.choice([0, 0.1])] = np.nan
    return volts, sigmas


def errors_of(linear):
    return [linear.expectation(element).stderr for element in BASIS[:-1]]


@pytest.mark.parametrize("seed", range(60))
def test_any_mix_in_any_order_equals_the_dense_fit(seed):
    rng = np.random.default_rng(seed)
    plan = Plan.join([random_part(rng) for _ in range(rng.integers(1, 4))])
    filtered = any(part.detector.filtered and part.detector.noise_filtered for part in plan.parts)
    estimator, systems = Estimator(plan, skip_nan=True), []
    # Filtered shots pool by their full covariances, which is not the twin's one least-squares fit.
    for _ in range(1 if filtered else 2):
        estimator.next_shot()
        volts, sigmas = random_shot(rng, plan)
        chunks = np.split(
            np.arange(len(plan)), np.sort(rng.choice(np.arange(1, len(plan)), 12, replace=False))
        )
        for index in rng.permutation(13)[: rng.choice([12, 13])]:
            estimator.update(volts[chunks[index]], sigma=sigmas[chunks[index]], start=chunks[index][0])
            estimator.linear()
        systems.append(dense.system(plan, estimator.record(), sigmas))
    solution, covariance, chi2, dof = dense.solved(dense.together(systems))
    linear = estimator.evidence().linear()
    close = 1e-3 if filtered else 1e-8
    errors = np.sqrt(covariance.diagonal()[:8])
    np.testing.assert_array_less(np.abs(linear.coordinates[:8] - solution[:8]), close * errors)
    np.testing.assert_allclose(errors_of(linear), errors, rtol=close)
    assert linear.dof == pytest.approx(dof, rel=0.1 if filtered else 1e-8)
    assert linear.chi2 / linear.dof == pytest.approx(chi2 / dof, rel=close)
    assert linear.p_value > 1e-5


@pytest.mark.parametrize("seed", range(12))
def test_shapes_of_the_callers_own_with_priors_equal_the_dense_fit(seed):
    rng = np.random.default_rng(100 + seed)
    plan = Plan.join([random_part(rng, filters=seed % 2) for _ in range(1 if seed % 2 else 2)])
    volts, sigmas = random_shot(rng, plan)
    shapes = rng.normal(size=(len(plan), 3)) + (1j * rng.normal(size=(len(plan), 3)) if plan.iq else 0)
    widths = np.array([0.004, np.inf, 0.01])
    fit = fit_record(plan, volts, sigmas, shapes, widths)

    model = dense.system(plan, volts, sigmas)
    own = np.column_stack(
        [dense.system(plan, volts + each, sigmas).values - model.values for each in shapes.T]
    )
    prior = dense.System(np.zeros((2, 9)), np.zeros(2), np.zeros((2, 0)), np.eye(2))
    model = dense.together([model, prior])
    model = model._replace(shapes=np.hstack([np.vstack([own, np.diag(1 / widths)[::2]]), model.shapes]))
    solution, covariance, chi2, dof = dense.solved(model)
    linear, errors = fit.evidence.linear(), np.sqrt(covariance.diagonal()[:11])
    close = 1e-3 if plan.detector.filtered else 1e-7
    found = np.concatenate([linear.coordinates[:8], fit.amplitudes])
    np.testing.assert_array_less(np.abs(found - solution[:11]), close * errors)
    np.testing.assert_allclose([*errors_of(linear), *np.sqrt(fit.covariance.diagonal())], errors, rtol=close)
    assert linear.chi2 / linear.dof == pytest.approx(chi2 / dof, rel=close)


def test_a_shape_that_the_state_can_imitate_has_no_known_amplitude():
    plan = Plan(naive.random_operators(np.random.default_rng(0), 50, 2))
    shapes = np.column_stack([plan.coordinates[:, 0], np.ones(50)])
    fit = fit_record(plan, simulate_record(plan, np.eye(2) / 2, 0.1, seed=0), 0.1, shapes)
    assert fit.evidence.linear().rank == 2
    assert np.isfinite(fit.covariance.diagonal()).tolist() == [False, True]


@pytest.mark.parametrize("sigma", [0.05, None])
def test_intervals_cover_and_good_shots_pass_with_everything_at_once(sigma):
    rng = np.random.default_rng(5)
    plan = Plan.join([random_part(rng, filters=False) for _ in range(3)])
    truth, covered, flagged = to_coordinates(RHO), [], 0
    for _ in range(300):
        estimator = Estimator(plan, sigma)
        estimator.update(simulate_record(plan, RHO, 0.05, seed=rng, nuisance=3))
        linear = estimator.evidence().linear()
        covered += list(np.abs(linear.coordinates - truth)[:8] < 1.96 * np.array(errors_of(linear)))
        flagged += linear.p_value < 4e-3
    assert 0.93 < np.mean(covered) < 0.97
    assert flagged <= 6


@pytest.mark.parametrize("settings", [{}, {"gain_spread": 0.001, "filter_taps": [1, 0.5]}])
def test_parts_of_unequal_and_unknown_noise_each_get_their_own(settings):
    rng = np.random.default_rng(0)
    coordinates = to_coordinates(naive.random_operators(rng, 450, 3)).reshape(3, 150, 9)
    coordinates[1:, :, :4] = 0
    plan = Plan.join([Plan.from_coordinates(rows, detector=Detector(**settings)) for rows in coordinates])
    sigmas, scores = np.repeat([0.3, 0.003, 0.01], 150), []
    for _ in range(100):
        linear = fit_record(plan, simulate_record(plan, RHO, sigmas, seed=rng)).evidence.linear()
        scores.append((linear.coordinates - to_coordinates(RHO))[:8] / errors_of(linear))
    assert np.std(np.reshape(scores, (-1, 2, 4)), axis=(0, 2)) == pytest.approx([1, 1], abs=0.15)
    given = fit_record(plan, plan.readout(RHO), sigmas).evidence.linear()
    np.testing.assert_allclose(errors_of(linear), errors_of(given), rtol=0.25)
    assert linear.sigma == pytest.approx(0.3 / np.sqrt(3), rel=0.2)


def test_a_wrong_model_in_one_part_of_many_does_not_pass_for_its_noise():
    rng = np.random.default_rng(0)
    plan = Plan.join([Plan(naive.random_operators(rng, 60, 3)) for _ in range(40)])
    volts = simulate_record(plan, RHO, 0.01, seed=rng)
    volts[:60] += 0.2 * np.sin(np.linspace(0, 9, 60))
    assert fit_record(plan, volts).evidence.linear().p_value < 1e-10


@pytest.mark.parametrize("gain_spread", [0, 0.05])
def test_samples_that_only_fix_the_nuisances_show_no_state_and_no_gain(gain_spread):
    rng = np.random.default_rng(0)
    detector = Detector(gain_spread=gain_spread)
    plan = Plan(naive.random_operators(rng, 6, 3), nuisance=rng.normal(size=(6, 6)), detector=detector)
    first, second = (fit_record(plan, rng.normal(size=count), 0.01).evidence for count in (5, 6))
    for linear in (first.linear(), (first + second).linear()):
        assert linear.rank == 0
        assert [text.split(":")[0] for text in linear.warnings] == ["incomplete"]


def test_nearly_dependent_lines_take_up_any_line_between_them():
    times = np.arange(2000) / 5e3
    lowering = np.array([[0, 1], [0, 0]])
    plan = Plan(
        lowering * np.exp((2j * np.pi * -70 - 3.5) * times)[:, None, None],
        5e3,
        iq=True,
        nuisance=np.exp(np.outer(times, 2j * np.pi * np.arange(285, 322) - 8)),
    )
    rho = np.array([[0.5, 0.2 - 0.3j], [0.2 + 0.3j, 0.5]])
    volts, found = simulate_record(plan, rho, 1e-3, seed=0), []
    for solvent in (0, 50):
        estimator = Estimator(plan, 1e-3)
        estimator.update(volts + solvent * np.exp((2j * np.pi * 303.4 - 9) * times))
        found.append(estimator.evidence().linear())
    assert found[1].rank == 2
    assert found[1].chi2 == pytest.approx(found[0].chi2, abs=0.1)
    np.testing.assert_allclose(found[1].rho, found[0].rho, atol=1e-6)
    assert abs(found[1].rho[0, 1] - rho[0, 1]) < 3 * abs(found[1].stderr[0, 1])


@pytest.mark.parametrize("seed", range(8))
def test_the_fitted_curve_holds_all_that_the_plan_leaves_unknown(seed):
    rng = np.random.default_rng(seed)
    plan = Plan.join([random_part(rng), random_part(rng)])
    plan = plan.with_detector_settings(baseline_order=1, gain_spread=0.1)
    clean = simulate_record(plan, RHO, 0, seed=rng, nuisance=3, offset=2, drift=-1)
    volts = clean.copy()
    volts[20:30] = np.nan
    np.testing.assert_allclose(fitted_curve(plan, volts, RHO)[plan.active], clean[plan.active], atol=1e-9)
    record, fit = compared(plan, volts, RHO)
    assert np.isnan(record).tolist() == (np.isnan(volts) | ~plan.active).tolist()
    assert np.nanmax(np.abs(record - fit)) < 1e-9


@pytest.mark.parametrize("where", ["software", "hardware"])
def test_whiteness_is_tested_within_a_filters_passband_alone(rf_plan, where):
    plan = rf_plan.with_detector(Detector(bandpass_hz=(6e3, 80e3), filter_in=where))
    rho, times = random_mixed_state(16, 0), plan.times_s

    def warnings(volts):
        estimator = Estimator(plan)
        estimator.update(volts)
        return " ".join(estimator.evidence().linear().warnings)

    good = [simulate_record(plan, rho, 3e-3, seed=seed) for seed in range(10)]
    assert not any(map(warnings, good))
    assert "misfit" not in warnings(good[0] + 3e-3 * np.sin(2 * np.pi * 4e5 * times))
    assert "misfit" in warnings(good[0] + 6e-3 * np.sin(2 * np.pi * 7e4 * times))


def test_the_wrong_kind_of_samples_is_refused_and_changes_nothing():
    operators = naive.random_operators(np.random.default_rng(0), 4, 2)
    estimator = Estimator(Plan.join([Plan(operators), Plan(operators, iq=True)]), 1.0)
    for values, cause in (
        (np.ones(8), "must be complex"),
        (np.full(8, 1j), "without iq must be real"),
        (np.full(8, np.nan + 0j), "finite"),
    ):
        with pytest.raises(InputError, match=cause):
            estimator.update(values)
    assert estimator.received == 0
    estimator.update(np.ones(4))
    estimator.update([1j, np.nan, 1, 2], skip_nan=True)
    assert (estimator.samples, estimator.missing, estimator.complete) == (7, 1, True)


def test_an_estimate_is_still_tested_after_pickling():
    plan = random_part(np.random.default_rng(0)).with_detector_settings(gain_spread=0.1)
    linear = fit_record(plan, simulate_record(plan, RHO, 0.1, seed=0)).evidence.linear()
    assert pickle.loads(pickle.dumps(linear)).p_value == linear.p_value


def test_what_shots_share_does_not_keep_a_plan_alive():
    plan = random_part(np.random.default_rng(0)).with_detector_settings(baseline_order=0)
    fit_record(plan, simulate_record(plan, RHO, 0.1), 0.1).evidence.linear().p_value  # noqa: B018
    plan = weakref.ref(plan)
    gc.collect()
    assert plan() is None
