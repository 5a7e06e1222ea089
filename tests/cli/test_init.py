import re
import shlex
import warnings

import pytest

from streamqt import Plan
from streamqt.atoms import LightShift, RfMicrowave
from streamqt.cli.main import _parser, main
from streamqt.models.experiment_file import load_experiment


@pytest.mark.parametrize("protocol", [RfMicrowave, LightShift])
@pytest.mark.parametrize("atom", ["Cs133", "Rb85"])
def test_init_writes_the_defaults_with_their_phases(tmp_path, capsys, protocol, atom):
    path = tmp_path / "my lab.toml"
    assert main(["init", str(path), "--atom", atom, "--protocol", protocol.protocol]) == 0
    with warnings.catch_warnings(action="error"):
        model, expected = load_experiment(path), protocol(atom=atom)
    assert not model.drawn
    assert (model.settings, model.samples) == (pytest.approx(expected.settings), expected.samples)
    for key in model.PHASE_STEPS:
        assert getattr(model, key) == pytest.approx(getattr(expected, key), abs=1e-6)
    commands = re.findall(r"^  streamqt (.*)", capsys.readouterr().out, re.MULTILINE)
    assert len(commands) == 6
    for words in map(shlex.split, commands):
        _parser(words[0]).parse_args(words)
    # Every key that is commented out can be switched on.
    path.write_text(re.sub(r"(?m)^# (\w+ = )", r"\1", path.read_text(encoding="ascii")))
    assert load_experiment(path).drift == pytest.approx(expected.drifts)


def test_init_overwrites_nothing_unasked(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["init", "--atom", "Xe"]) == 2
    assert "Rb87" in capsys.readouterr().err
    (tmp_path / "experiment.toml").write_text("mine")
    assert main(["init"]) == 2
    assert (tmp_path / "experiment.toml").read_text() == "mine"
    assert main(["init", "--force", "--duration", "1e-3"]) == 0
    assert load_experiment("experiment.toml").samples == 1000


def test_plan_and_design_take_a_python_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lab.py").write_text(
        "import numpy as np\nfrom streamqt import Model, Plan\nfrom streamqt.states import spin_matrices\n"
        "x, y, z = spin_matrices(0.5)\n"
        "model = Model(lambda tilt: Plan([z, y, np.cos(tilt) * z + np.sin(tilt) * x]), tilt=(0.3, 0))\n"
    )
    assert main(["design", "lab.py:model", "--out", "best.py"]) == 2
    assert main(["design", "lab.py:model", "--out", "best.py", "--vary", "tilt=0.1:3"]) == 0
    assert main(["plan", "best.py:model", "--out", "plan.npz"]) == 0
    assert abs(Plan.load("plan.npz").operators[2, 0, 1]) == pytest.approx(0.5)
