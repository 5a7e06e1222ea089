import json
import warnings
from pathlib import Path

import numpy as np
import pytest

from streamqt import Detector, Plan
from streamqt.cesium import LightShift, RfMicrowave, experiment_from_dict, load_experiment
from streamqt.cli.main import main
from streamqt.errors import InputError, StreamqtWarning

FIXTURE = Path(__file__).parents[1] / "data" / "experiment_v1.toml"
EXPECTED = RfMicrowave(
    duration_s=60e-6,
    rf_x_hz=14.5e3,
    phi_x=[0.5, -1.25],
    phi_y=np.array([2, 3]),
    phi_mw=(0, 1, -2),
    detector=Detector(gain=0.25, bandpass_hz=(6e3, 80e3)),
    uncertainty={"rf_x_hz": 12},
)
RF, LIGHT = 'protocol = "rf-microwave"\n', 'protocol = "light-shift"\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_version_one_reads_however_it_was_saved(tmp_path, encoding, newline):
    path = tmp_path / "experiment.toml"
    path.write_bytes(FIXTURE.read_text(encoding="utf-8").replace("\n", newline).encode(encoding))
    assert load_experiment(path) == EXPECTED


@pytest.mark.parametrize(
    "model", [EXPECTED, RfMicrowave(seed=9), LightShift(intensity_nodes=[0.8, 1], intensity_weights=[0, 1])]
)
def test_saving_loses_nothing_and_fixes_the_phases(tmp_path, model):
    model.save(tmp_path / "saved.toml")
    assert load_experiment(tmp_path / "saved.toml") == model
    reseeded = experiment_from_dict({**json.loads(json.dumps(model.to_dict())), "seed": 77})
    assert reseeded.to_dict() == {**model.to_dict(), "seed": 77}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "'protocol' is missing"),
        ('protocl = "light-shift"', "'protocl' a misspelling"),
        ('protocol = "rf"', "protocol must be"),
        ("protocol = [1]", "protocol must be"),
        (RF + "format_version = 3", "format_version is 3"),
        (RF + "sample_rate = 1e6", "did you mean 'sample_rate_hz'"),
        (RF + "larmor_x_hz = 1e4", "protocol 'light-shift'"),
        (RF + "gain = 2", r"belongs in the \[detector\] table"),
        (RF + "[detector]\nbias_hz = 1e6", "move it above"),
        (RF + "[detector]\ngian = 2", "did you mean 'gain'"),
        (RF + "[detector]\nbandpass_hz = [6e3, 6e5]", "bandpass_hz.*Nyquist"),
        (RF + "detector = 3", "detector must be a table"),
        (RF + "[uncertainty]\nbias = 1", "did you mean 'bias_hz'"),
        (RF + "sample_rate_hz = -1e6", "sample_rate_hz must be above zero"),
        (RF + 'sample_rate_hz = "1 MHz"', "sample_rate_hz must be a finite number"),
        (RF + "sample_rate_hz = 1e300", "sample_rate_hz"),
        (RF + "sample_rate_hz = 1" + "0" * 400, "sample_rate_hz"),
        (RF + "scattering_rate_hz = -1", "scattering_rate_hz must be zero or more"),
        (RF + "duration_s = nan", "duration_s must be a finite"),
        (RF + "duration_s = 1e-9", "duration_s"),
        (RF + "duration_s = 2", "GiB.*duration_s"),
        (RF + "duration_s = 1,5", "line 2.*duration_s = 1,5"),
        (RF + "time_origin_s = -1", "time_origin_s"),
        (RF + "time_origin_s = 1e6", "time_origin_s"),
        (RF + "mw_hold_s = 1e-12", "mw_hold_s"),
        (RF + "rf_hold_s = 30", "rf_hold_s"),
        (RF + "phi_mw = [1, 2]", "phi_mw has 2 phases.*needs 100"),
        (RF + "phi_x = [1, true]", r"phi_x\[1\]"),
        (RF + "phi_x = 0.5", "phi_x must be a list"),
        (RF + "seed = 1.5", "seed"),
        (RF + 'averaging = "rwa"', "averaging must be"),
        (RF + "bias_hz = 1", "bias_hz"),
        (RF + "rf_detuning_hz = -1e6", "rf_detuning_hz"),
        (RF + "probe_detuning_hz = 291.89", "probe_detuning_hz.*the unit is Hz"),
        (RF + "bias_spread_hz = 5e3", "bias_spread_hz"),
        (RF + "intensity_spread = 5", "intensity_spread is a fraction"),
        (LIGHT + f"phi = {[0] * 50}", "phi has 50 phases.*needs 51"),
        (LIGHT + "larmor_x_hz = 17.5e12", "larmor_x_hz"),
        (LIGHT + "faraday = 0\nbirefringence = 0", "both zero"),
        (LIGHT + "intensity_nodes = [0.9, 1.1]", "together"),
        (LIGHT + "intensity_nodes = [1, 0.9]\nintensity_weights = [1, 1]", "intensity_nodes must be"),
        (LIGHT + "intensity_nodes = [0.9, 1]\nintensity_weights = [1]", "intensity_weights has 1"),
        (LIGHT + "intensity_nodes = [0.9, 1]\nintensity_weights = [0, 0]", "not all zero"),
        (LIGHT + "intensity_nodes = [50, 150]\nintensity_weights = [1, 1]", "intensity_nodes dephases"),
        ("\x89PNG\0\0", "binary"),
    ],
)
def test_impossible_files_are_refused_by_key(tmp_path, text, message):
    path = tmp_path / "bad.toml"
    path.write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=rf"bad\.toml: .*{message}"):
        load_experiment(path)


def test_a_forgotten_list_of_phases_is_not_drawn_in_silence():
    settings = {"protocol": "rf-microwave", "duration_s": 1e-5, "phi_x": [0], "phi_y": [1]}
    with pytest.warns(StreamqtWarning, match="but not phi_mw"):
        experiment_from_dict(settings)
    with warnings.catch_warnings(action="error"):
        experiment_from_dict({**settings, "seed": 3})
        experiment_from_dict({**settings, "phi_mw": [2]})


def test_the_plan_command(tmp_path, capsys):
    assert main(["plan", str(FIXTURE), "--out", str(tmp_path / "plan.npz"), "--json"]) == 0
    output, plan = capsys.readouterr(), Plan.load(tmp_path / "plan.npz")
    assert json.loads(output.out)["fingerprint"] == plan.fingerprint
    assert "100%" in output.err
    assert experiment_from_dict(plan.experiment) == EXPECTED
    assert plan.detector == EXPECTED.detector
    np.testing.assert_allclose(plan.operators, EXPECTED.plan().operators, atol=1e-12)


@pytest.mark.parametrize("out", ["mine.txt", "other.toml", "missing/plan.npz", "."])
def test_the_plan_command_refuses_a_bad_output(tmp_path, capsys, out):
    source = tmp_path / "mine.txt"
    source.write_text(RF, encoding="utf-8")
    assert main(["plan", str(source), "--out", str(tmp_path / out)]) == 2
    assert "--out" in capsys.readouterr().err
    assert [path.read_text(encoding="utf-8") for path in tmp_path.iterdir()] == [RF]
