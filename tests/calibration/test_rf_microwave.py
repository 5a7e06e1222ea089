from dataclasses import replace

import numpy as np
import pytest

from streamqt import Estimator, InputError, fidelity
from streamqt.calibration import CalibrationError, calibrate_rf_microwave, refit
from streamqt.cesium import RfMicrowave
from streamqt.states import named_state, random_pure_state
from tests.calibration.apparatus import detuned, noisy, pull

STATES = [named_state(name, 16) for name in ("basis:0", "basis:9")]
SHORT = RfMicrowave(duration_s=6e-4)


def reconstructed(plan, volts):
    estimator = Estimator(plan)
    estimator.update(volts)
    return estimator.physical().rho


@pytest.mark.long
def test_calibration_restores_the_fidelity_of_unknown_states(rf_plan):
    nominal, gain, rng, done = RfMicrowave(seed=1), 1.1, np.random.default_rng(1), []
    truth = replace(detuned(nominal, 1), scattering_rate_hz=370, intensity_spread=0.025)
    unknown = [named_state("paper", 16), random_pure_state(16, rng)]
    records = [noisy(gain * signal, rng) for signal in truth.signal(np.array(STATES + unknown))]
    result = calibrate_rf_microwave(nominal, list(zip(STATES, records, strict=False)), progress=done.append)

    assert not result.warnings and done == sorted(done) and done[-1] == 1
    expected = {**truth.to_dict(), "detector.gain": gain, "detector.offset": 0.0}
    pulls = np.array([pull(entry, expected[name]) for name, entry in result.parameters.items()])
    assert len(pulls) == 10 and np.abs(pulls).max() < 4 and np.sqrt(np.mean(pulls**2)) > 0.3
    plan = result.experiment.plan()
    for state, record in zip(unknown, records[2:], strict=True):
        assert fidelity(reconstructed(rf_plan, record), state) < 0.9
        assert fidelity(reconstructed(plan, record), state) >= 0.99


@pytest.mark.long
def test_refit_finds_the_fields_along_with_an_unknown_state():
    nominal, rng = RfMicrowave(seed=2), np.random.default_rng(2)
    truth, state = detuned(nominal, -1), random_pure_state(16, rng)
    result = refit(nominal, noisy(truth.signal(state), rng))
    assert fidelity(result.rho, state) >= 0.99
    assert result.pinned == ("detector.gain",) and not result.warnings
    assert result.fit.reduced_chi2 == pytest.approx(1, abs=0.1)
    for name, entry in result.parameters.items():
        assert name in result.pinned or abs(pull(entry, getattr(truth, name))) < 4


def test_swapped_records_are_named():
    rng = np.random.default_rng(3)
    records = [noisy(signal, rng) for signal in detuned(SHORT, 1).signal(np.array(STATES))]
    with pytest.raises(CalibrationError, match=r"swapped.*\[2, 1\]"):
        calibrate_rf_microwave(SHORT, list(zip(STATES, records[::-1], strict=True)))


def test_a_record_of_other_waveforms_fails():
    record = noisy(replace(SHORT, seed=2).signal(STATES[1]), np.random.default_rng(4))
    with pytest.raises(CalibrationError, match="the fit failed"):
        calibrate_rf_microwave(SHORT, [(STATES[1], record)])


@pytest.mark.parametrize(
    ("known", "cause"),
    [
        ([], "1 to 16 pairs"),
        ([np.arange(600.0)], "pairs"),
        ([(np.eye(7) / 7, np.arange(600.0))], "dimension"),
    ],
)
def test_bad_input_names_its_cause(known, cause):
    with pytest.raises(InputError, match=cause):
        calibrate_rf_microwave(SHORT, known)
