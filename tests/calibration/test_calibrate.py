"""`calibrate` on a user's model, against SciPy's least squares."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import least_squares

from streamqt import Estimator, Model, Plan
from streamqt.calibration import CalibrationError, calibrate
from streamqt.cli.main import main
from streamqt.models.loading import load_model
from streamqt.states import spin_matrices
from tests.calibration.apparatus import pull

X, Y, Z = (2 * each for each in spin_matrices(0.5))
TIMES = np.arange(200) / 1e7
UP, DOWN = np.diag([1.0, 0]), np.diag([0, 1.0])
TRUTH = {"rabi_hz": 6e5, "decay": 5e4, "contrast": 0.3, "floor": 0.7}


def rabi(rabi_hz, decay, contrast, floor, axis=Y):
    turned = np.multiply.outer(np.cos(2 * np.pi * rabi_hz * TIMES), Z)
    turned = turned + np.multiply.outer(np.sin(2 * np.pi * rabi_hz * TIMES), axis)
    return Plan(floor * np.eye(2) + contrast * np.exp(-decay * TIMES)[:, None, None] * turned, 1e7)


def noisy(seed, state=UP, **changes):
    signal = rabi(**TRUTH | changes).signal(state)
    return signal + signal.std() / 5 * np.random.default_rng(seed).standard_normal(200)


def model(factors=(1, 1, 1, 1), drift=0.0):
    starts = {name: value * factor for (name, value), factor in zip(TRUTH.items(), factors, strict=True)}
    return Model(rabi, **{name: (value, drift * value) for name, value in starts.items()})


@pytest.mark.parametrize(
    ("factors", "drift"),
    [
        ((1.02, 2, 0.7, 1), 0.01),
        ((0.45, 0.3, 2, 1.2), 0.0),
        ((1.9, 4, 0.5, 0.5), 1e-4),
        ((1.3, 0, 1, 0), 0.0),
    ],
)
def test_finds_the_least_squares_settings_from_a_poor_start(factors, drift):
    volts, scale = noisy(0), np.array(list(TRUTH.values()))
    best = least_squares(lambda p: rabi(*p * scale).signal(UP) - volts, np.ones(4))
    errors = scale * np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal() * 2 * best.cost / 196)
    result = calibrate(model(factors, drift), [([1, 0], volts)])
    found = list(result.parameters.values())
    assert list(result.parameters) == list(TRUTH) and not result.warnings
    assert np.abs((np.array([each.value for each in found]) - scale * best.x) / errors).max() < 0.05
    assert [each.stderr for each in found] == pytest.approx(errors, rel=0.02)
    assert result.model.uncertainty["decay"] == result.parameters["decay"].stderr


def test_parts_that_were_calibrated_apart_join_to_give_a_state():
    state, plans, records = (np.eye(2) + 0.5 * X - 0.4 * Y + 0.6 * Z) / 2, [], []
    for seed, axis in enumerate((X, Y)):
        start = {name: (1.1 * value, 0) for name, value in TRUTH.items()}
        part = Model(lambda axis=axis, **settings: rabi(**settings, axis=axis), **start)
        plans.append(calibrate(part, [(UP, noisy(seed)), (DOWN, noisy(seed + 2, DOWN))]).model.plan())
        records.append(noisy(seed + 4, state, axis=axis))
    estimator = Estimator(Plan.join(plans))
    estimator.update(np.concatenate(records))
    assert estimator.linear().rho == pytest.approx(state, abs=0.03)


def test_a_misfit_warns_and_widens_and_past_the_limit_fails():
    clean = calibrate(model(), [(UP, noisy(0))])
    volts = noisy(0) + 0.05 * np.cos(2 * np.pi * 7e5 * TIMES)
    result = calibrate(model(), [(UP, volts)])
    assert "not noise" in result.warnings[0] and 0.02 < result.fits[0].misfit < 0.06
    assert result.parameters["rabi_hz"].stderr > 2 * clean.parameters["rabi_hz"].stderr
    with pytest.raises(CalibrationError, match="does not follow the model"):
        calibrate(model(), [(UP, volts)], max_misfit=0.01)


def test_records_that_disagree_are_named_and_the_errors_reach_both():
    result = calibrate(model(), [(UP, noisy(0, rabi_hz=5.95e5)), (DOWN, noisy(1, DOWN, rabi_hz=6.05e5))])
    assert result.warnings and abs(pull(result.parameters["rabi_hz"], 6.05e5)) < 4


def test_only_the_free_settings_move_and_an_idle_one_is_said_to_be():
    start = Model(
        lambda rabi_hz, idle, decay: rabi(rabi_hz, decay, 0.3, 0.7),
        rabi_hz=(5.9e5, 0),
        idle=(2, 0),
        decay=(5e4, 0),
    )
    result = calibrate(start, [(UP, noisy(0))], free=["rabi_hz", "idle"])
    assert result.model.settings["decay"] == 5e4 and result.model.settings["idle"] == 2
    assert result.parameters["idle"].note == "hardly measured" and "idle" in result.warnings[0]


def test_noise_is_refused():
    start = Model(
        lambda rabi_hz, contrast: rabi(rabi_hz, 5e4, contrast, 0), rabi_hz=(6e5, 0), contrast=(0.3, 0)
    )
    with pytest.raises(CalibrationError, match="holds noise"):
        calibrate(start, [(UP, np.random.default_rng(0).normal(0, 0.1, 200))])


def test_the_command_on_a_model_of_iq_samples(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("spin.py").write_text(
        "import numpy as np\nfrom streamqt import Model, Plan\n"
        "def build(hz):\n"
        "    waves = np.exp(2j * np.pi * hz * np.arange(300) / 1e3)\n"
        "    return Plan(np.multiply.outer(waves, [[0, 2], [0, 0]]), 1e3, iq=True)\n"
        "model = Model(build, hz=(50, 1))\n",
        encoding="utf-8",
    )
    noise = np.random.default_rng(0).normal(0, 0.1, 600).view(complex)
    np.save("plus.npy", np.exp(2j * np.pi * 58 * np.arange(300) / 1e3) + noise)
    np.save("state.npy", np.array([1, 1]) / np.sqrt(2))
    assert (
        main(
            ["calibrate", "spin.py:model", "--known", "state.npy", "plus.npy", "--out", "fitted.py", "--json"]
        )
        == 0
    )
    fitted = json.loads(capsys.readouterr().out)["parameters"]["hz"]
    assert abs(fitted["value"] - 58) < 4 * fitted["stderr"] < 0.05
    assert load_model("fitted.py:model").settings == {"hz": fitted["value"]}
    assert Path("fitted.report.png").exists()
    assert main(["calibrate", "spin.py:model", "--known", "state.npy", "plus.npy", "--out", "spin.py"]) == 2
    assert "overwrite" in capsys.readouterr().err
