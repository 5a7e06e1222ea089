import json
from pathlib import Path

import numpy as np
import pytest

from streamqt.atoms import LightShift
from streamqt.calibration import Tracker
from streamqt.cli.main import main
from streamqt.models.loading import load_model
from streamqt.stream import Client, Server, Subscriber

SPIN = """
import numpy as np
from streamqt import Model, Plan

def build(hz):
    waves = np.exp(2j * np.pi * hz * np.arange(400) / 1e6)
    return Plan(np.multiply.outer(waves, [[0, 2], [0, 0]]), iq=True)

model = Model(build, hz=(5e4, 500))
"""


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("spin.py").write_text(SPIN, encoding="utf-8")
    with Server(tracker=Tracker(load_model("spin.py:model"), 0.05)) as running:
        yield running


def simulate(server, options):
    return main(
        f"simulate spin.py:model --state coherent --sigma 0.05 --input {server.input} {options}".split()
    )


def test_the_service_finds_the_settings_that_were_simulated(server, capsys):
    assert simulate(server, "--shots 4 --seed 1 --jitter 0.5 --ramp 2 --set hz=51e3 --json") == 0
    lines = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    true = [line["settings"]["hz"] for line in lines[1:-1]]
    assert abs(true[0] - 51e3) < 1000 and 2000 < abs(true[3] - 51e3) < 4000
    with Client(server.control) as client:
        for shot, hz in enumerate(true):
            fitted = client.wait(shot)["parameters"]["hz"]
            assert abs(fitted["value"] - hz) < 4 * fitted["stderr"] < 20


def test_a_shot_is_slow_enough_by_default_to_be_seen_converging(server):
    with Subscriber(server.output) as subscriber:
        assert simulate(server, "") == 0
        running = []
        while (message := subscriber.receive(20)) and not message[1].get("final"):
            running += [message[1]["samples"]] if message[0] == "linear" else []
    assert message and len(set(running)) >= 2


def test_a_setting_that_the_model_lacks_is_named(server, capsys):
    assert simulate(server, "--set hertz=3") == 2
    assert "did you mean 'hz'" in capsys.readouterr().err


def test_the_demo_shows_drifting_rubidium_with_and_without_tracking(capsys):
    assert main(["demo", "--drift", "--atom", "Rb87", "--shots", "3", "--json"]) == 0
    summary = json.loads(capsys.readouterr().out.splitlines()[-1])
    assert summary["flagged"] == {"untracked": 3, "tracked": 0}
    assert summary["fidelity"]["untracked"] < 0.995 and summary["fidelity"]["tracked"] > 0.997


@pytest.mark.long
def test_the_demo_shows_the_gain_from_learning_a_rough_apparatus(capsys):
    assert main(["demo", "--rough", "--atom", "Rb87", "--shots", "3", "--json"]) == 0
    summary = json.loads(capsys.readouterr().out.splitlines()[-1])
    assert summary["flagged"]["learnt"] <= 1 and summary["flagged"]["tracked"] == 3
    assert 1 - summary["fidelity"]["learnt"] < (1 - summary["fidelity"]["tracked"]) / 2


def test_rough_records_can_be_saved(server, capsys):
    model = LightShift(atom="Rb87", duration_s=3e-4)
    model.save("lab.toml")
    np.save("state.npy", [1, 0, 0])
    assert (
        main(
            [
                "simulate",
                "lab.toml",
                "--rough",
                "--state",
                "state.npy",
                "--sigma",
                "1e-6",
                "--shots",
                "2",
                "--save",
                "a.npy",
            ]
        )
        == 0
    )
    first, second = np.load("a.npy") - model.signal([1, 0, 0])
    assert np.std(first - second) > 1e-4 and np.std(first) < 0.2 * np.std(model.signal([1, 0, 0]))
    assert simulate(server, "--rough") == 2
    assert "can be rough" in capsys.readouterr().err
