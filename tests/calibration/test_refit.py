from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import eigh

from streamqt import Detector, InputError, fidelity
from streamqt.basis import basis_matrices
from streamqt.calibration import Run, refit
from streamqt.cesium import LightShift
from streamqt.simulation import noise_sigma, simulate_record
from streamqt.states import named_state, random_mixed_state, random_pure_state, spin_matrices
from tests.calibration.apparatus import noisy, pull

MODEL = LightShift(duration_s=2e-3, phi=list(LightShift(seed=3).phi))
DRIFT = {"larmor_x_hz": 17560.0, "larmor_y_hz": 17430.0, "time_origin_s": -1.3e-6, "scattering_rate_hz": 83.0}
PURE = random_pure_state(7, 1)
SCALE = ("birefringence", "faraday")


@pytest.fixture(scope="module")
def record():
    return noisy(replace(MODEL, **DRIFT).signal(PURE), np.random.default_rng(1))


@pytest.mark.parametrize(("x", "y", "origin"), [(1, 1, -1), (-1, 1, 1), (-1, -1, -1)])
def test_converges_from_two_per_cent_and_ten_microseconds(x, y, origin):
    rng, done = np.random.default_rng(2), []
    fields = {"larmor_x_hz": 17500 + 350 * x, "larmor_y_hz": 17500 + 350 * y, "time_origin_s": 1e-5 * origin}
    state = random_mixed_state(7, rng, rank=2 + x)
    result = refit(MODEL, noisy(replace(MODEL, **fields).signal(state), rng), progress=done.append)
    assert fidelity(result.rho, state) >= 0.99
    assert all(abs(pull(result.parameters[name], value)) < 4 for name, value in fields.items())
    assert result.experiment.larmor_x_hz == result.parameters["larmor_x_hz"].value
    assert result.pinned == SCALE and not result.warnings
    assert done == sorted(done) and done[-1] == 1


def test_errors_of_the_settings_and_of_the_state_match_the_scatter():
    rng, state = np.random.default_rng(3), random_mixed_state(7, 3) / 2 + np.eye(7) / 14
    plan = replace(MODEL, **DRIFT).plan()
    settings, distances = [], []
    for _ in range(12):
        result = refit(MODEL, noisy(plan.signal(state), rng))
        settings += [pull(result.parameters[name], value) for name, value in DRIFT.items()]
        for element in basis_matrices(7)[:-1]:
            value, stderr, _ = result.estimate.linear.expectation(element)
            distances.append((value - np.vdot(element, state).real) / stderr)
    assert 0.65 < np.sqrt(np.mean(np.square(settings))) < 1.4
    assert 0.8 < np.sqrt(np.mean(np.square(distances))) < 1.2


def test_error_bars_are_those_of_the_joint_least_squares_problem(record):
    truth = replace(MODEL, **DRIFT)
    plan = truth.plan()
    sigma = noise_sigma(plan, PURE, 100)
    steps = dict(zip(DRIFT, (0.1, 0.1, 1e-9, 0.01), strict=True))
    slopes = [
        replace(truth, **{k: DRIFT[k] + step}).signal(PURE) - plan.signal(PURE) for k, step in steps.items()
    ]
    joint = np.column_stack([plan.coordinates[:, :-1], *slopes])[plan.first_sample :]
    covariance, settled = (sigma**2 * np.linalg.inv(each.T @ each) for each in (joint, joint[:, :48]))
    # The observable that fitting the settings costs most, and then each coordinate.
    costs, directions = eigh(covariance[:48, :48], settled)
    assert costs[-1] > 4
    directions = np.vstack([directions[:, -1], np.eye(48)])
    expected = [*(each @ covariance[:48, :48] @ each for each in directions), *covariance.diagonal()[48:]]

    result = refit(MODEL, record, sigma=sigma)
    observables = np.tensordot(directions, basis_matrices(7)[:-1], axes=1)
    found = [result.estimate.linear.expectation(each).stderr for each in observables]
    found += [result.parameters[name].stderr / step for name, step in steps.items()]
    assert found == pytest.approx(np.sqrt(expected), rel=0.05)


def test_in_a_constant_field_the_time_origin_is_pinned_and_widens_the_error_bars():
    still = replace(MODEL, phi=np.zeros(27), time_origin_s=1e-6)
    volts = noisy(
        replace(still, larmor_x_hz=17560).signal(named_state("coherent", 7)), np.random.default_rng(4)
    )
    results = [refit(replace(still, uncertainty=known), volts) for known in ({"time_origin_s": 1e-7}, {})]
    for result, source, error_s in zip(
        results, ("calibration's", "uncalibrated"), (1e-7, 1.5e-6), strict=True
    ):
        assert {"time_origin_s", "larmor_y_hz"} < set(result.pinned)
        assert result.experiment.time_origin_s == 1e-6
        assert "cannot separate it from the state" in result.parameters["time_origin_s"].note
        assert any("time_origin_s" in text and source in text for text in result.warnings)
        assert result.experiment.larmor_x_hz == pytest.approx(17560, abs=1)
        # A spin of 3 along y, turned about x for that long.
        tilt = 3 * 2 * np.pi * 17560 * error_s
        assert result.estimate.linear.expectation(spin_matrices(3)[2]).stderr == pytest.approx(tilt, rel=0.1)


@pytest.mark.parametrize(
    "detector",
    [
        Detector(bandpass_hz=(6e3, 80e3), gain=-2, offset=0.3),
        Detector(bandpass_hz=(6e3, 80e3), filter_in="hardware"),
        Detector(baseline_order=1, clip=(-0.4, 0.4)),
    ],
)
def test_works_through_the_detector_chain(detector):
    model = replace(MODEL, detector=detector)
    plan = replace(model, **DRIFT).plan()
    sigma = noise_sigma(plan, PURE, 100)
    result = refit(model, simulate_record(plan, PURE, sigma, seed=5), sigma=sigma)
    assert fidelity(result.rho, PURE) >= 0.99
    assert result.p_value > 1e-3 and result.assessment.warnings == ["clipped"] * bool(detector.clip)
    assert all(abs(pull(result.parameters[name], value)) < 4 for name, value in DRIFT.items())


def test_a_late_start_gaps_and_another_method(record):
    volts = record[100:1900].copy()
    volts[400:500] = np.nan
    result = refit(MODEL, volts, start=100, method="low-rank")
    assert fidelity(result.rho, PURE) >= 0.99
    assert (result.estimate.samples, result.estimate.method) == (1700, "low-rank")
    assert "missing: 200 samples never came" in result.warnings


def test_a_noiseless_record_is_no_misfit():
    result = refit(MODEL, replace(MODEL, **DRIFT).signal(PURE))
    assert fidelity(result.rho, PURE) > 0.9999 and not result.warnings


def test_settings_that_are_not_free_stay_and_their_misfit_is_reported(record):
    result = refit(MODEL, record, free=["time_origin_s"])
    assert result.experiment.larmor_x_hz == MODEL.larmor_x_hz
    assert result.p_value < 1e-6 and result.warnings[0].startswith("misfit")


def test_a_wrong_gain_and_a_wrong_waveform_are_reported(record):
    result = refit(MODEL, 1.1 * record)
    assert result.positivity_p_value < 1e-6 and result.warnings[0].startswith("misfit")
    assert "the refit failed" in refit(LightShift(duration_s=2e-3, seed=4), record).warnings[0]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"experiment": "model.toml"}, "needs a LightShift or RfMicrowave"),
        ({"free": ["rf_x_hz"]}, "larmor_x_hz"),
        ({"method": "best"}, "low-rank"),
        ({"record": Run(np.arange(2000.0), 2e6)}, "not on the experiment's grid"),
        ({"record": np.full(2000, np.nan)}, "0 usable samples"),
        ({"start": 10**9}, "0 usable samples"),
    ],
)
def test_bad_input_names_its_cause(record, change, cause):
    with pytest.raises(InputError, match=cause):
        refit(**{"experiment": MODEL, "record": record, **change})
