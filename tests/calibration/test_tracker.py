"""Tracking a user's model: two spins in joined parts with IQ samples, and a qubit in closed form."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import least_squares

from streamqt import Detector, InputError, Model, Plan
from streamqt.calibration import Tracker, refit
from streamqt.estimation.tracked import TrackedShot
from streamqt.models.model import ModelError
from streamqt.simulation import simulate_record
from streamqt.states import spin_matrices
from tests.calibration.apparatus import pull
from tools import nmr
from tools.tracking import CASES, shots

X, Y, Z = (2 * each for each in spin_matrices(0.5))
TIMES = np.arange(400) / 400
STATE = (np.eye(2) + 0.6 * X + 0.5 * Y + 0.3 * Z) / 2
SIGMA = 0.05
MEASURED = Path(__file__).parents[3] / "shared" / "real" / "nmr-chloroform.npz"


def precession(hz=20.0, decay=2.0, phase=0.0, idle=0.0, stray_hz=None, **details):
    """⟨σ₊⟩ as IQ samples. Its phase looks like a turned state, and σ_z is not measured."""
    if decay < 0:
        raise ValueError("a decay is not negative")
    waves = np.exp((2j * np.pi * hz - decay) * TIMES + 1j * phase)
    stray = None if stray_hz is None else np.exp(2j * np.pi * stray_hz * TIMES)
    return Plan(waves[:, None, None] * (X + 1j * Y), 400, iq=True, nuisance=stray, **details)


MODEL = Model(precession, hz=(20, 0.5), decay=(2, 0.3))


def record(seed, state=STATE, **settings):
    return simulate_record(precession(**settings), state, SIGMA, seed=seed)


def test_values_and_errors_are_those_of_the_joint_least_squares_problem():
    volts = record(0, hz=20.7, decay=2.4)

    def residuals(p):
        return (((p[2] + 1j * p[3]) * np.exp((2j * np.pi * p[0] - p[1]) * TIMES) - volts) / SIGMA).view(float)

    best = least_squares(residuals, [20.7, 2.4, 0.6, 0.5])
    errors = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal())
    fit = refit(MODEL, volts, sigma=SIGMA)
    found = [*fit.parameters.values(), *(fit.estimate.linear.expectation(each) for each in (X, Y))]
    assert np.abs((np.array([each.value for each in found]) - best.x) / errors).max() < 0.02
    assert [each.stderr for each in found] == pytest.approx(errors, rel=0.02)
    assert fit.assessment.warnings == ["incomplete"]
    assert fit.plan.signal(STATE) == pytest.approx(precession(*best.x[:2]).signal(STATE), abs=1e-3)


@pytest.mark.parametrize("name", [name for name in CASES if name.startswith("Two spins")])
def test_errors_match_the_scatter_with_joined_parts_and_iq(name):
    found = list(shots(CASES[name], 12))
    assert 0.7 < np.sqrt(np.mean(np.square([list(shot.pulls.values()) for shot in found]))) < 1.3
    assert sum(shot.covered for shot in found) >= 9
    assert sum(shot.flagged for shot in found) <= 1


@pytest.mark.parametrize("sigma", [SIGMA, None])
def test_follows_a_ramp_and_a_jump_of_twenty_drifts_on_that_very_shot(sigma):
    tracker = Tracker(MODEL, sigma)
    for seed, hz in enumerate([20.4, 20.9, 21.5, 31.5, 31.2, 19.0]):
        fit = tracker.fit(record(seed, hz=hz))
        assert abs(pull(fit.parameters["hz"], hz)) < 4 and not fit.assessment.misfit
        assert tracker.settings["hz"] == fit.parameters["hz"].value


def bad_shots():
    glitch = record(1, hz=21)
    glitch[50] = 1e9
    return {
        "another signal": record(1, hz=-70) + record(2, hz=110),
        "a glitch": glitch,
        "nothing": np.full(400, np.nan, complex),
        "a dead channel": np.full(400, 1 + 1j),
    }


@pytest.mark.parametrize("kind", bad_shots())
def test_a_shot_that_cannot_be_fitted_is_flagged_and_not_followed(kind):
    tracker = Tracker(MODEL, SIGMA)
    tracker.fit(record(0, hz=21))
    before, plan = tracker.settings, tracker.plan
    fit = tracker.fit(bad_shots()[kind])
    assert fit.assessment.misfit and "could not be fitted" in fit.warnings[0]
    assert tracker.settings == before and tracker.plan is plan
    assert abs(pull(tracker.fit(record(3, hz=21.2)).parameters["hz"], 21.2)) < 4


def test_noise_alone_shows_no_setting():
    tracker = Tracker(MODEL, SIGMA)
    for seed in range(4):
        fit = tracker.fit(record(seed, np.eye(2) / 2))
        assert set(fit.pinned) == {"hz", "decay"} and not fit.assessment.misfit
    assert tracker.settings == MODEL.settings


def test_what_a_record_cannot_give_is_pinned_and_widens_the_state():
    model = Model(precession, hz=(20, 0.5), phase=(0, 0.1), idle=(3, 1))
    fit = refit(model, record(0, 0.5 * (np.eye(2) + X), hz=20.3, phase=0.1), sigma=SIGMA)
    assert fit.pinned == ("phase", "idle") and "pinned" in fit.assessment.warnings
    assert "separate it from the state" in fit.parameters["phase"].note
    assert "hardly depends" in fit.parameters["idle"].note
    assert (fit.parameters["phase"].value, fit.parameters["idle"].value) == (0, 3)
    assert fit.estimate.linear.expectation(Y).stderr == pytest.approx(0.1, rel=0.05)


def test_settings_may_act_through_the_detector_and_the_nuisances():
    def build(hz, stray_hz, offset):
        return precession(hz, stray_hz=stray_hz, detector=Detector(offset=offset))

    truth = {"hz": 20.2, "stray_hz": 60.1, "offset": 0.25}
    volts = simulate_record(build(**truth), STATE, SIGMA, seed=0) + 0.5 * np.exp(2j * np.pi * 60.1 * TIMES)
    fit = refit(Model(build, hz=(20, 0.5), stray_hz=(60, 0.2), offset=(0.2, 0.05)), volts, sigma=SIGMA)
    assert not (fit.pinned or fit.assessment.misfit)
    assert all(abs(pull(fit.parameters[name], value)) < 4 for name, value in truth.items())


def test_values_that_the_function_refuses_are_stepped_around():
    fit = refit(Model(precession, hz=(20, 0.5), decay=(0.3, 0.5)), record(0, decay=0.02), sigma=SIGMA)
    assert abs(pull(fit.parameters["decay"], 0.02)) < 4 and not fit.assessment.misfit


def test_shots_of_different_settings_pool_and_are_stored_whole():
    tracker = Tracker(MODEL, SIGMA)
    found = [tracker.track(record(seed, hz=20 + 0.4 * (-1) ** seed)) for seed in range(4)]
    stored = [TrackedShot.from_arrays(shot.to_arrays()) for shot in pickle.loads(pickle.dumps(found))]
    pool = sum((shot.evidence for shot in stored[1:]), stored[0].evidence).linear().expectation(X)
    assert pool.stderr == pytest.approx(found[0].evidence.linear().expectation(X).stderr / 2, rel=0.05)
    assert abs(pool.value - 0.6) < 4 * pool.stderr


def test_a_restart_goes_on_from_the_settings_reached():
    tracker = Tracker(MODEL, SIGMA)
    tracker.resume({"hz": 150.0, "gain": 1.0})
    assert tracker.plan.signal(STATE) == pytest.approx(precession(150).signal(STATE))
    change = precession(151.5).signal(STATE) - precession(150).signal(STATE)
    assert tracker.drift_shapes(STATE)[:, 0] == pytest.approx(change)
    assert abs(pull(tracker.fit(record(0, hz=150.3)).parameters["hz"], 150.3)) < 4


@pytest.mark.parametrize(
    ("make", "error", "cause"),
    [
        (lambda: Tracker(precession()), InputError, "another Model"),
        (lambda: Tracker(Model(precession, hz=(20, 0))), InputError, "has a drift"),
        (lambda: Tracker(MODEL, -1), InputError, "sigma"),
        (lambda: Tracker(MODEL).fit(np.arange(400.0)), InputError, "is real"),
        (lambda: Tracker(Model(lambda n: Plan([Z] * int(n)), n=(50.5, 2))), ModelError, "changes shape"),
    ],
)
def test_bad_input_names_its_cause(make, error, cause):
    with pytest.raises(error, match=cause):
        make()


@pytest.mark.skipif(not MEASURED.exists(), reason="the measured NMR records are not in ../shared")
def test_measured_nmr_records_through_real_sockets():
    with np.load(MEASURED) as stored:
        finals = nmr.through_the_service(list(stored["fid"]))
        offsets = [final["parameters"]["offset_hz"]["value"] for final in finals]
        differences = [[each["value"] for each in final["observables"].values()] for final in finals]
        assert offsets == pytest.approx(stored["offset_hz"], abs=0.15)
        assert differences == pytest.approx(stored["differences"], abs=0.04)
