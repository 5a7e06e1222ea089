from dataclasses import replace

import numpy as np
import pytest

from daq_adapters import Trace
from streamqt import Detector, InputError
from streamqt.calibration import CalibrationError, Run, calibrate_light_shift
from streamqt.cesium import LightShift, RfMicrowave
from streamqt.states import named_state
from tests.calibration.apparatus import larmor_signals, light_shift, noisy, pull, skewed

FITTED = ("larmor_x_hz", "time_origin_s", "birefringence", "faraday")
NOMINAL = LightShift(duration_s=2e-3)
TRUTH = light_shift(
    17.7e3, duration_s=2e-3, time_origin_s=-3.3e-6, scattering_rate_hz=90, faraday=0.14, **skewed(0.08, 0.04)
)


@pytest.fixture(scope="module")
def signals():
    return larmor_signals(TRUTH)


@pytest.fixture
def runs(signals):
    rng = np.random.default_rng(1)
    return [noisy(signal, rng) for signal in signals]


def assert_recovered(result, truth):
    model = result.experiment
    assert model.larmor_x_hz == pytest.approx(truth.larmor_x_hz, abs=5)
    assert model.time_origin_s == pytest.approx(truth.time_origin_s, abs=1e-7)
    assert model.birefringence == pytest.approx(truth.birefringence, rel=0.01)
    assert model.faraday == pytest.approx(truth.faraday, rel=0.01)


@pytest.mark.parametrize(
    ("field", "rate", "origin", "widths", "gain"),
    [(1, -1, 1, (0.1, 0.04), 0.5), (-1, 1, -1, (0.04, 0.07), -2.0), (1, 1, -1, (0.06, 0.03), 1.0)],
)
def test_recovers_the_truth_from_the_edge_of_the_promised_range(field, rate, origin, widths, gain):
    truth = light_shift(
        17.5e3 * (1 + 0.02 * field),
        scattering_rate_hz=81.4 * (1 + 0.2 * rate),
        time_origin_s=10e-6 * origin,
        birefringence=0.16 + 0.02 * rate,
        faraday=0.16 * field,
        **skewed(*widths),
    )
    rng, done = np.random.default_rng(2), []
    runs = [noisy(signal, rng) for signal in larmor_signals(truth, gain)]
    result = calibrate_light_shift(LightShift(), *runs, progress=done.append)
    assert_recovered(result, truth)
    assert not result.warnings
    assert done == sorted(done) and done[-1] == 1
    assert [fit.reduced_chi2 for fit in result.fits] == pytest.approx([1, 1], abs=0.1)

    model = result.experiment
    nodes, density = np.array(model.intensity_nodes), np.array(model.intensity_weights)
    assert len(nodes) == 17 and density.min() >= 0
    assert abs(nodes[density.argmax()] - 1) <= (nodes[1] - nodes[0]) / 2
    assert model.scattering_rate_hz == pytest.approx(truth.scattering_rate_hz, rel=0.03)
    rates = (
        truth.scattering_rate_hz * truth.intensity_nodes[0],
        truth.scattering_rate_hz * truth.intensity_nodes[-1],
    )
    rates = np.linspace(*rates, 200)
    true, fitted = (
        np.interp(rates / each.scattering_rate_hz, each.intensity_nodes, each.intensity_weights, 0, 0)
        for each in (truth, model)
    )
    assert np.abs(true.cumsum() / true.sum() - fitted.cumsum() / fitted.sum()).max() < 0.02


@pytest.mark.parametrize(("atom", "line"), [("Rb87", "D1"), ("Rb85", "D2"), ("K39", "D1")])
@pytest.mark.long
def test_other_atoms(atom, line):
    nominal = LightShift(atom=atom, line=line)
    moved = {
        "larmor_x_hz": 1.01 * nominal.larmor_x_hz,
        "scattering_rate_hz": 1.1 * nominal.scattering_rate_hz,
    }
    truth = nominal.changed(**moved, time_origin_s=3e-6, faraday=0.14, intensity_spread=0.04)
    rng = np.random.default_rng(7)
    result = calibrate_light_shift(nominal, *(noisy(signal, rng) for signal in larmor_signals(truth)))
    assert_recovered(result, truth)
    assert not result.warnings


@pytest.mark.long
def test_standard_errors_match_the_scatter(signals):
    rng = np.random.default_rng(3)
    results = [calibrate_light_shift(NOMINAL, *(noisy(s, rng) for s in signals)) for _ in range(10)]
    pulls = np.array([[pull(r.parameters[name], getattr(TRUTH, name)) for name in FITTED] for r in results])
    assert 0.65 < np.sqrt(np.mean(pulls**2)) < 1.4
    assert np.abs(pulls).max() < 4.5


def test_one_intensity_for_all_atoms_and_records_shorter_than_a_revival():
    truth = light_shift(17.7e3, duration_s=1e-3, time_origin_s=4e-6, scattering_rate_hz=90)
    rng = np.random.default_rng(4)
    result = calibrate_light_shift(NOMINAL, *(noisy(signal, rng) for signal in larmor_signals(truth)))
    assert_recovered(result, truth)
    assert result.experiment.scattering_rate_hz == pytest.approx(90, rel=0.01)


@pytest.mark.parametrize("place", ["software", "hardware"])
def test_a_declared_filter_and_an_offset_do_not_shift_the_fit(runs, place):
    detector = Detector(bandpass_hz=(6e3, 80e3), filter_in=place)
    volts = [(detector.filter(run, 1e6) if place == "hardware" else run) + 0.1 for run in runs]
    result = calibrate_light_shift(replace(NOMINAL, detector=detector), *volts)
    assert_recovered(result, TRUTH)
    assert result.experiment.detector.offset == pytest.approx(0.1, abs=0.005)
    assert len(result.experiment.intensity_nodes) == 17 and not result.warnings


def test_gaps_clipping_spikes_and_other_grids(runs):
    faraday, birefringence = runs[0].clip(-1, 1), runs[1].copy()
    faraday[500:700], birefringence[1200] = np.nan, 0.9
    nominal = replace(NOMINAL, detector=Detector(clip=(-1, 1)))
    trace = Trace(birefringence[10::2], sample_interval_s=2e-6, start_time_s=10e-6)
    result = calibrate_light_shift(nominal, Run(faraday, name="first"), trace)
    assert_recovered(result, TRUTH)
    assert "first: " in result.warnings[0] and "clipped" in result.warnings[0]
    assert "the worst 0.0012 s" in result.warnings[1]


def test_drift_between_the_runs_is_reported(runs):
    later = replace(TRUTH, larmor_x_hz=17.73e3, scattering_rate_hz=93)
    second = noisy(larmor_signals(later)[1], np.random.default_rng(5))
    result = calibrate_light_shift(NOMINAL, runs[0], second)
    assert_recovered(result, later)
    assert result.parameters["larmor_x_hz"].stderr == pytest.approx(30, abs=1)
    assert abs(pull(result.parameters["faraday_run_power"], 90 / 93)) < 4
    assert [fit.reduced_chi2 for fit in result.fits] == pytest.approx([1, 1], abs=0.1)
    assert len(result.warnings) == 2 and all("drifts" in text for text in result.warnings)


def test_a_field_that_droops_and_varies_over_the_cloud_is_learnt():
    terms = {"larmor_x_hz.t1": -30.0, "larmor_hz.variance": 30.0**2}
    truth, rng = LightShift(duration_s=2e-3, intensity_spread=0.04).changed(**terms), np.random.default_rng(8)
    result = calibrate_light_shift(NOMINAL, *(noisy(signal, rng) for signal in larmor_signals(truth)))
    assert_recovered(result, truth)
    assert not result.warnings and result.model.settings["larmor_y_hz.t1"] == pytest.approx(-30, abs=1)
    for name, value in terms.items():
        assert abs(result.model.settings[name] - value) < 4 * result.model.uncertainty[name] < abs(value)


def test_coloured_noise_is_allowed_for_in_the_weights(signals):
    """At the precession's frequency this noise has nine times the power of white noise of its rms."""
    nominal, rng, errors = replace(NOMINAL, detector=Detector(noise_ar=[0.9])), np.random.default_rng(9), []
    for each in (nominal, NOMINAL):
        noises = each.detector.colour(rng.normal(size=(4000, 2)), 1e6)[2000:].T
        result = calibrate_light_shift(
            each, *(s + 0.003 * n / n.std() for s, n in zip(signals, noises, strict=True))
        )
        assert not result.warnings and all(
            abs(pull(result.parameters[n], getattr(TRUTH, n))) < 4 for n in FITTED
        )
        errors.append(result.parameters["birefringence"].stderr)
    assert errors[0] == pytest.approx(3 * errors[1], rel=0.2)


@pytest.mark.long
def test_a_sigma_that_is_too_small_shows_in_chi_squared_and_narrows_no_error(signals, runs):
    sigma = np.sqrt(np.mean(signals[1] ** 2)) / 100
    result = calibrate_light_shift(NOMINAL, *runs, sigma=sigma / 2)
    assert result.fits[1].reduced_chi2 == pytest.approx(4, rel=0.15)
    assert result.warnings
    assert all(abs(pull(result.parameters[name], getattr(TRUTH, name))) < 4 for name in FITTED)


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (1, 0, "swapped"),
        (0, 0, "second Faraday run"),
        (1, 1, "not in Faraday analysis"),
        (2, 1, "Faraday run holds noise"),
        (0, 3, "birefringence run (does not follow|holds noise)"),
    ],
)
@pytest.mark.long
def test_wrong_records_are_refused(runs, first, second, cause):
    tomography = NOMINAL.signal(named_state("coherent", 7))
    records = [*runs, np.random.default_rng(6).standard_normal(2000), tomography]
    with pytest.raises(CalibrationError, match=cause):
        calibrate_light_shift(NOMINAL, records[first], records[second])


@pytest.mark.long
def test_a_start_beyond_reach_fails_instead_of_settling_on_a_fringe(runs):
    with pytest.raises(CalibrationError, match="the fit failed"):
        calibrate_light_shift(light_shift(21e3, duration_s=2e-3), *runs)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"experiment": RfMicrowave()}, "needs a LightShift"),
        ({"experiment": LightShift(scattering_rate_hz=0)}, "starting values"),
        ({"faraday": np.ones(2000)}, "no signal"),
        ({"faraday": np.arange(50.0)}, "at least 200"),
        ({"faraday": np.arange(400.0)}, "10 Larmor periods"),
        ({"faraday": np.ones((2, 2000))}, "one row"),
        ({"faraday": Run(np.arange(3e5), 1e9)}, "past the limit"),
        ({"sigma": -1}, "sigma"),
    ],
)
def test_bad_input_names_its_cause(runs, change, cause):
    with pytest.raises(InputError, match=cause):
        calibrate_light_shift(
            **{"experiment": NOMINAL, "faraday": runs[0], "birefringence": runs[1], **change}
        )
