import numpy as np
import pytest
from scipy import linalg, signal

from streamqt import Detector, Estimator, InputError, Plan, fidelity
from streamqt.simulation import noise_sigma, simulate_record
from streamqt.states import random_mixed_state, random_pure_state
from tests.estimation import naive

BAND = (6e3, 80e3)
COUNT = 400
OPERATORS = naive.random_operators(np.random.default_rng(0), COUNT, 3)
RHO = random_mixed_state(3, 1)
FILTERS = {
    "bessel": ({"bandpass_hz": BAND}, signal.bessel(2, BAND, "bandpass", norm="mag", fs=1e6)),
    "sections": ({"filter_sos": signal.butter(3, 0.3, output="sos")}, signal.butter(3, 0.3)),
    "taps": ({"filter_taps": [0.5, 0.3, -0.2]}, ([0.5, 0.3, -0.2], [1])),
}


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("where", ["software", "hardware"])
@pytest.mark.parametrize("kind", FILTERS)
def test_streaming_equals_the_filtered_batch_fit_and_its_sandwich_covariance(kind, where, gaps):
    settings, (numerator, denominator) = FILTERS[kind]
    plan = Plan(OPERATORS, detector=Detector(gain=-2.5, offset=0.3, filter_in=where, **settings))
    rng = np.random.default_rng(2)
    volts = simulate_record(plan, RHO, 0.05, seed=rng)
    chunks = np.split(np.arange(COUNT), np.sort(rng.choice(np.arange(1, COUNT), 12, replace=False)))
    estimator, present = Estimator(plan, 0.05), np.zeros(COUNT, bool)
    for index in rng.permutation(13)[: 10 if gaps else 13]:
        estimator.update(volts[chunks[index]], start=chunks[index][0])
        estimator.linear()
        present[chunks[index]] = True

    response = signal.lfilter(numerator, denominator, np.eye(1, 4000)[0])
    matrix = np.tril(linalg.toeplitz(response[:COUNT]))[present]
    if where == "software":
        matrix = matrix * present
        values, noise = matrix @ (volts - 0.3) / -2.5, matrix @ matrix.T
    else:
        correlation = np.correlate(response, response, "full")[3999:][:COUNT]
        values = (volts[present] - 0.3) / -2.5
        noise = linalg.toeplitz(correlation / correlation[0])[np.ix_(present, present)]
    rows, y = naive.linear_system(np.tensordot(matrix, OPERATORS, 1), values, 1.0)
    inverse = np.linalg.pinv(rows, rcond=1e-8)
    estimate = estimator.linear()
    np.testing.assert_allclose(estimate.rho, naive.state_of(inverse @ y), atol=1e-10)
    errors = 0.02 * np.sqrt(np.abs(np.diag(inverse @ noise @ inverse.T))).reshape(2, 3, 3)
    np.testing.assert_allclose(estimate.stderr, errors[0] + 1j * errors[1], rtol=1e-4, atol=1e-12)
    residual = np.eye(len(y)) - rows @ inverse
    spectrum = np.linalg.eigvalsh(residual @ noise @ residual)
    assert estimate.dof == pytest.approx(spectrum.sum() ** 2 / np.sum(spectrum**2), rel=0.1)


@pytest.mark.parametrize("settings", [{}, {"bandpass_hz": BAND}])
def test_a_fitted_baseline_removes_any_offset_and_drift(settings):
    plan = Plan(OPERATORS, detector=Detector(baseline_order=1, **settings))
    estimates = []
    for fault in (0, 50):
        estimator = Estimator(plan, 0.05)
        estimator.update(simulate_record(plan, RHO, 0.05, seed=3, offset=fault, drift=-fault)[:333])
        estimates.append(estimator.linear())
    np.testing.assert_allclose(estimates[0].rho, estimates[1].rho, atol=1e-10)
    assert estimates[0].chi2 == pytest.approx(estimates[1].chi2)
    assert np.linalg.norm(estimates[1].rho - RHO) < 3 * estimates[1].expected_error


def test_samples_that_only_fix_the_baseline_measure_nothing():
    estimator = Estimator(Plan(OPERATORS, detector=Detector(baseline_order=1, bandpass_hz=BAND)), 0.05)
    estimator.update([0.3, 0.1])
    assert estimator.linear().rank == 0
    np.testing.assert_allclose(estimator.physical().rho, np.eye(3) / 3, atol=1e-15)


def test_offset_drift_and_pink_noise_ruin_a_plain_fit_but_not_a_filtered_one(rf_plan):
    guarded = rf_plan.with_detector(Detector(bandpass_hz=BAND, baseline_order=1))
    scores = []
    for seed in range(5):
        rho = random_pure_state(16, seed)
        sigma = noise_sigma(rf_plan, rho, 100)
        volts = simulate_record(
            rf_plan, rho, sigma, seed=50 + seed, offset=100 * sigma, drift=30 * sigma, pink=sigma
        )
        for plan in (rf_plan, guarded):
            estimator = Estimator(plan)
            estimator.update(volts)
            scores.append(fidelity(rho, estimator.physical().rho))
    assert max(scores[::2]) < 0.9
    assert min(scores[1::2]) > 0.99


def test_clipped_and_early_samples_are_counted_and_not_taken_at_their_value():
    plan = Plan(OPERATORS, time_origin_s=-20e-6, detector=Detector(clip=(-1, 1)))
    volts = simulate_record(plan, RHO, 0.05, seed=4)
    volts[:20] = 0.9
    estimator = Estimator(plan, 0.05)
    estimator.update(volts)
    good = (np.abs(volts) < 1) & (np.arange(COUNT) >= 20)
    assert estimator.skipped == 20
    assert estimator.clipped == COUNT - 20 - good.sum() > 0
    assert estimator.complete
    np.testing.assert_array_equal(np.isfinite(estimator.record()), good)
    # Allowing for the bias of clipping moves the fit of the other samples by less than its error.
    linear = estimator.linear()
    assert (
        np.linalg.norm(linear.rho - naive.batch(OPERATORS[good], volts[good], 0.05)[0])
        < linear.expected_error
    )
    volts[:20], volts[np.abs(volts) >= 1] = -0.9, 50 * volts[np.abs(volts) >= 1]
    estimator.reset()
    estimator.update(volts)
    np.testing.assert_allclose(estimator.linear().rho, linear.rho, atol=1e-12)


@pytest.mark.parametrize("kind", FILTERS)
def test_a_hardware_filter_may_have_started_before_the_record(kind):
    detector = Detector(filter_in="hardware", **FILTERS[kind][0])
    estimator = Estimator(Plan(OPERATORS[9:], time_origin_s=9e-6, detector=detector), 0.01)
    estimator.update(Plan(OPERATORS, detector=detector).readout(RHO)[9:])
    np.testing.assert_allclose(estimator.linear().rho, RHO, atol=1e-9)


def test_the_band_pass_is_3_db_down_at_its_edges():
    response = Detector(bandpass_hz=BAND).impulse_response(1e6)
    assert np.abs(signal.freqz(response, worN=BAND, fs=1e6)[1]) == pytest.approx([2**-0.5] * 2, rel=1e-2)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"gain": 0}, "gain"),
        ({"gain": "2"}, "gain"),
        ({"gian": 2}, "did you mean 'gain'"),
        ({"clip": [1, -1]}, "clip"),
        ({"bandpass_hz": [6e3, 6e5]}, "Nyquist"),
        ({"bandpass_hz": [0, 1e3]}, "bandpass_hz"),
        ({"filter_sos": [[1, 0, 0, 1, -1.5, 0]]}, "unstable"),
        ({"filter_taps": [1], "bandpass_hz": BAND}, "only one"),
        ({"filter_in": "hardware"}, "needs bandpass_hz"),
        ({"baseline_order": -1}, "baseline_order"),
    ],
)
def test_an_impossible_detector_is_refused_by_key(table, cause):
    with pytest.raises(InputError, match=cause):
        Plan(OPERATORS, detector=Detector.from_dict(table))
