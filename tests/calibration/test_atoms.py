"""Tracking the built-in models, whose fits use a stand-in. The records come from the full master equation."""

import numpy as np
import pytest

from streamqt import Detector, fidelity
from streamqt.atoms import RfMicrowave
from streamqt.calibration import Tracker, calibrate
from streamqt.states import named_state, random_pure_state
from tests.calibration.apparatus import noisy, pull
from tools.benchmarks.drifting import reference

RUBIDIUM = RfMicrowave(atom="Rb87")


def test_the_reference_set_of_drifting_caesium():
    shots = reference()
    sigma, records = shots.noisy()
    tracker = Tracker(shots.model, sigma)
    fits = [tracker.fit(record) for record in records]
    assert np.mean([fidelity(fit.rho, rho) for fit, rho in zip(fits, shots.states, strict=True)]) >= 0.997
    assert sum(bool(fit.warnings) for fit in fits) <= 1
    pairs = zip(fits, shots.settings, strict=True)
    pulls = [pull(fit.parameters[name], value) for fit, truth in pairs for name, value in truth.items()]
    assert 0.8 < np.sqrt(np.mean(np.square(pulls))) < 1.2 and np.abs(pulls).max() < 4.5


@pytest.fixture(scope="module")
def tracker():
    return Tracker(RUBIDIUM)


@pytest.mark.parametrize(
    "change",
    [
        {"bias_offset_hz": 150.0},
        {"time_origin_s": 0.27e-6},
        {"time_origin_s": -0.55e-6},
        {"time_origin_s": 1.3e-6},
    ],
    ids=str,
)
def test_a_jump_is_right_at_once_and_on_the_right_period_of_the_ripple(tracker, change):
    rng = np.random.default_rng(0)
    state = random_pure_state(8, rng)
    tracker.resume({})
    fit = tracker.fit(noisy(RUBIDIUM.changed(**change).signal(state), rng))
    assert fidelity(fit.rho, state) > 0.997 and not fit.warnings
    assert all(abs(pull(fit.parameters[name], value)) < 4 for name, value in change.items())


def test_other_waveforms_are_not_followed(tracker):
    rng = np.random.default_rng(1)
    tracker.resume({})
    shot = tracker.track(noisy(RfMicrowave(atom="Rb87", seed=2).signal(random_pure_state(8, rng)), rng))
    assert shot.failure and tracker.settings["bias_offset_hz"] == 0


def test_an_ensemble_with_a_varying_gain_behind_a_filter_with_a_gap():
    detector = Detector(gain=2, gain_spread=0.05, bandpass_hz=(1e3, 2e5), filter_in="hardware")
    model, rng = RUBIDIUM.changed(intensity_spread=0.05, detector=detector), np.random.default_rng(2)
    truth, state = {"bias_offset_hz": 40.0, "rf_x_hz": model.rf_x_hz + 50}, random_pure_state(8, rng)
    volts = detector.filter(noisy(2 * 0.93 * model.changed(**truth).signal(state), rng), model.sample_rate_hz)
    volts[300:340] = np.nan
    fit = Tracker(model).fit(volts)
    assert all(abs(pull(fit.parameters[name], value)) < 4 for name, value in (truth | {"gain": 0.93}).items())
    overlap = fit.estimate.linear.expectation(state)
    assert abs(overlap.value - 1) < 4 * overlap.stderr and fit.assessment.warnings == ["missing"]


@pytest.mark.long
def test_calibrate_fits_a_rise_time_a_delay_and_the_phase_error():
    start = RUBIDIUM.changed(duration_s=3e-4, mw_rise_s=2e-7, mw_delay_s=1e-7, rf_phase_error_rad=0.01)
    truth = {"mw_rise_s": 8e-7, "mw_delay_s": 3e-7, "rf_phase_error_rad": 0.04, "bias_offset_hz": 60.0}
    states, rng = np.array([named_state(f"basis:{k}", 8) for k in (0, 5)]), np.random.default_rng(3)
    records = [noisy(signal, rng, 1000) for signal in start.changed(**truth).signal(states)]
    result = calibrate(start, list(zip(states, records, strict=True)))
    assert not result.warnings
    for name, value in truth.items():
        entry = result.parameters[name]
        assert abs(pull(entry, value)) < 4 and entry.stderr < abs(value - entry.start) / 2
