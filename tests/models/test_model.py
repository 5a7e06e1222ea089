import sys
from itertools import islice

import numpy as np
import pytest

from streamqt import InputError, Model, Plan
from streamqt.cli.inputs import load_plan
from streamqt.models.drifting import drifting_settings
from streamqt.models.loading import load_model

HEAD = "import numpy as np\nfrom streamqt import Model, Plan\n"
Z = np.diag([1.0, -1.0])


def scaled(gain, idle=0.0):
    return Plan([gain * Z] * 3)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())


def test_a_plan_at_the_models_values_or_at_others():
    model = Model(scaled, gain=(2, 0.1))
    assert model.plan().signal([1, 0]) == pytest.approx([2] * 3)
    assert model.plan(gain=-1).signal([1, 0]) == pytest.approx([-1] * 3)
    assert (model.changed(gain=5).settings, model.settings) == ({"gain": 5}, {"gain": 2})


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"gain": 2}, "pair"),
        ({"gain": (2, -1)}, "zero or more"),
        ({"gain": (np.nan, 1)}, "finite"),
        ({}, "do not suit"),
    ],
)
def test_bad_settings_are_named(settings, cause):
    with pytest.raises(InputError, match=cause):
        Model(scaled, **settings)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 / 0", "loading it raised ZeroDivisionError at line 3"),
        ("model = (", "SyntaxError"),
        ("raise SystemExit(0)", "SystemExit"),
        ("other = Model(lambda: None)", "nothing called 'model'; it has other"),
        ("model = 3", "not a Model"),
        ("model = Model(lambda x: None, x=(1, 1))", "must return a Plan"),
        ("model = Model(lambda x: [][0], x=(1, 1))", "raised IndexError at line 3"),
    ],
)
def test_a_faulty_file_gets_one_line_that_names_it(tmp_path, text, cause):
    (tmp_path / "lab.py").write_text(HEAD + text, encoding="utf-8")
    with pytest.raises(InputError, match=rf"lab\.py.*{cause}") as caught:
        load_plan("lab.py:model")
    assert "\n" not in str(caught.value)


def test_a_saved_model_keeps_its_function_values_and_errors(tmp_path):
    text = HEAD + "model = Model(lambda x: Plan([x * np.eye(2)]), x=(1, 0.1))"
    (tmp_path / "lab.py").write_text(text, encoding="utf-8")
    (tmp_path / "out").mkdir()
    load_model("lab.py:model").changed(x=1.5, uncertainty={"x": 0.01}).save("out/fitted.py")
    model = load_model("out/fitted.py:model")
    assert (model.drifts, model.uncertainty) == ({"x": 0.1}, {"x": 0.01})
    assert model.plan().signal([1, 0]) == pytest.approx([1.5])


def test_settings_jitter_and_ramp_in_units_of_their_drift():
    model = Model(scaled, gain=(2, 0.1), idle=(1, 0))
    shots = list(islice(drifting_settings(model, jitter=0.5, ramp=0.01, seed=0), 2000))
    gains = [shot.pop("gain") for shot in shots]
    slope, start = np.polyfit(np.arange(2000), gains, 1)
    assert not any(shots) and (abs(slope), start) == pytest.approx((1e-3, 2), rel=0.01)
    assert np.std(gains - slope * np.arange(2000)) == pytest.approx(0.05, rel=0.06)
