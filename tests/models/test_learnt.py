"""The terms of a real apparatus: against an independent simulator, and in every saved form."""

import sys
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from numpy.polynomial.legendre import legfit

from streamqt import InputError, Plan
from streamqt.atoms import LightShift, RfMicrowave
from streamqt.basis import to_coordinates
from streamqt.calibration.figure import field_shapes
from streamqt.cli.inputs import load_plan
from streamqt.errors import StreamqtWarning
from streamqt.models.drifting import rough_settings
from streamqt.models.experiment_file import experiment_from_dict, load_experiment
from streamqt.models.loading import load_model
from streamqt.states import random_mixed_state
from tests.atoms.unaveraged import distance
from tests.rough import Apparatus, Flaws

FIXTURE = Path(__file__).parents[1] / "data" / "experiment_v2.toml"
SHORT = {"atom": "Rb87", "duration_s": 1e-4}
LATE = np.linspace(0, 1, 200)


def orders(setting, curve, top):
    found = legfit(2 * LATE - 1, curve, top)
    return {f"{setting}.t{order}" if order else setting: found[order] for order in range(top + 1)}


@pytest.mark.parametrize("protocol", [RfMicrowave, LightShift])
def test_terms_reproduce_an_independent_rough_apparatus(protocol):
    model, rf = protocol(atom="Rb87", duration_s=6e-4), protocol is RfMicrowave
    sizes = {
        "settling_hz": 300,
        "settling_s": 3e-4,
        "rf_droop": 0.01,
        "quadratic_hz": 30,
        "bias_spread_hz": 50,
    }
    rho, bias = random_mixed_state(model.dim, 0, 2), "bias_offset_hz" if rf else "stray_z_hz"
    true = Apparatus(model, Flaws().only("falling", **sizes)).signal(rho, np.random.default_rng(0))
    values = orders(bias, 300 * np.exp(-2 * LATE), 5) | {f"{bias}.variance": 50**2, "quadratic_zeeman_hz": 30}
    for key in model.DRIVES[:2]:
        values |= orders(key, model.settings[key] * (1 - 0.01 * (1 - np.exp(-2 * LATE))), 2)
    gain = orders("gain", 1 - 0.035 * LATE**2, 2)
    mean = gain.pop("gain")
    values |= {name: value / mean for name, value in gain.items()}
    assert distance(model.signal(rho), true) > 0.1
    assert distance(mean * model.evaluator().signals(values, rho[None])[0], true) < 0.003
    assert distance(mean * model.plan(**values).signal(rho), true) < 0.003


@pytest.mark.parametrize("protocol", [RfMicrowave, LightShift])
def test_every_term_has_its_slope_on_a_rough_apparatus(protocol):
    model = protocol(atom="Rb87", duration_s=4e-4)
    evaluator, rho = model.evaluator(), random_mixed_state(model.dim, 0, 3)
    values = evaluator.own | next(rough_settings(model, seed=0))
    here = evaluator.signals(values, rho[None])[0]
    assert distance(evaluator.rows(values) @ to_coordinates(rho), here) < 0.003
    for (name, term), slope in zip(
        model.terms.items(), evaluator.slopes(values, rho, list(model.terms)).T, strict=True
    ):
        there = evaluator.signals(values | {name: values[name] + term.width / 100}, rho[None])[0]
        assert distance(slope, (there - here) / (term.width / 100)) < 0.08, name


@pytest.mark.parametrize("sign", [1, -1])
def test_fields_that_vary_together_over_the_cloud(sign):
    model = LightShift(duration_s=1e-3)
    lab, rho = Apparatus(model, Flaws().only()), random_mixed_state(model.dim, 0, 1)
    # Two classes of atoms: the bias, the coils, the microwaves and the probe that each sees.
    lab.cloud = np.outer([0, 0.001, 0, sign * 0.04], [1, -1])
    true = lab.signal(rho, np.random.default_rng(0))
    coils, probe = 0.001 * model.larmor_x_hz, 0.04 * model.scattering_rate_hz
    apart = {"larmor_hz.variance": coils**2, "scattering_rate_hz.variance": probe**2}
    together = apart | {"larmor_hz*scattering_rate_hz.covariance": sign * coils * probe}
    assert (
        distance(model.plan(**together).signal(rho), true)
        < distance(model.plan(**apart).signal(rho), true) / 10
    )
    learnt = model.changed(**together)
    assert experiment_from_dict(learnt.to_dict()).learnt.terms == pytest.approx(together)


def test_a_rough_apparatus_repeats_but_its_ripple_does_not():
    first, second = (list(islice(rough_settings(RfMicrowave(**SHORT), seed=seed), 2)) for seed in (0, 1))
    for name in ("level_2_hz", "rf_x_hz.t1", "bias_offset_hz.variance"):
        assert first[0][name] == first[1][name] == second[0][name]
    assert first[0]["bias_offset_hz.t1"] != first[1]["bias_offset_hz.t1"]


def test_version_2_opens_whole_and_repeats_its_warnings(tmp_path):
    with pytest.warns(StreamqtWarning, match="calibrated with a warning: record 2 is clipped"):
        model = load_experiment(FIXTURE)
    assert model.learnt.terms == {
        "level_3_hz": 4,
        "bias_offset_hz.t1": -12.5,
        "bias_offset_hz.variance": 400,
        "gain.t1": -0.015,
    }
    assert (model.drifts["bias_offset_hz.t2"], model.settings["bias_offset_hz.t2"]) == (3, 0)
    assert (model.span_s, model.learnt.preparation_error) == (2e-4, 0.01)
    assert model.covariance()[0] == ["bias_offset_hz", "bias_offset_hz.t1", "detector.gain"]
    assert model.covariance()[1] == pytest.approx(np.array([[4, -1.5, 0], [-1.5, 2.25, 0], [0, 0, 1e-6]]))
    assert experiment_from_dict(model.to_dict()) == model
    model.save(tmp_path / "plan.npz")
    with pytest.warns(StreamqtWarning, match="record 2 is clipped"):
        assert load_model(tmp_path / "plan.npz") == model
    assert Plan.load(tmp_path / "plan.npz").fingerprint == model.plan().fingerprint


def test_only_a_file_that_needs_it_has_the_new_version():
    model = RfMicrowave(**SHORT, uncertainty={"mw_hz": 3}, drift={"mw_hz": 5})
    assert model.to_dict()["format_version"] == 1
    for more in ({"gain.t1": 0.01}, {"uncertainty": {"detector.gain": 1}}, {"drift": {"mw_hz.t1": 1}}):
        assert model.changed(**more).to_dict()["format_version"] == 2


def test_terms_keep_their_times_when_the_record_is_cut():
    model, rho = (
        LightShift(**SHORT, learnt={"stray_z_hz.t1": 2e3, "gain.t2": 0.1}),
        random_mixed_state(3, 0, 1),
    )
    assert distance(model.changed(duration_s=5e-5).signal(rho), model.signal(rho)[:50]) < 1e-4


def test_a_second_calibration_keeps_the_errors_that_it_does_not_measure():
    names, covariance = ["mw_hz", "gain.t1", "detector.gain"], np.array([[4, 1, 0], [1, 1, 0.5], [0, 0.5, 1]])
    model = RfMicrowave(**SHORT).calibrated(
        {"detector.gain": 3, "gain.t1": 0.1}, names=names, covariance=covariance
    )
    assert (model.detector.gain, model.covariance()[0]) == (3, names)
    assert model.covariance()[1] == pytest.approx(covariance)
    again = model.calibrated({}, names=["detector.gain"], covariance=[[9]])
    assert again.covariance()[1] == pytest.approx(np.array([[4, 1, 0], [1, 1, 0], [0, 0, 9]]))
    assert model.changed(uncertainty={}).learnt.correlated == ()


def test_a_users_model_keeps_what_was_learnt(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "lab.py").write_text(
        "from streamqt import Model\nx, z = [[0, 1], [1, 0]], [[1, 0], [0, -1]]\n"
        "model = Model.from_master_equation(z, [], z, duration_s=1e-4, terms={'w': (x, 1e5, 1e3)})\n"
    )
    errors = {"names": ["w", "w.t1"], "covariance": [[4, 1], [1, 1]], "warnings": ['it\'s "odd"']}
    model = load_model(f"{tmp_path}/lab.py:model")
    learnt = model.calibrated({"w": 9e4, "w.t1": 2e3, "w.variance": 9e6}, drift={"w.t2": 7}, **errors)
    learnt.save(tmp_path / "learnt.py")
    with pytest.warns(StreamqtWarning, match="odd"):
        assert load_model(f"{tmp_path}/learnt.py:model").to_dict() == learnt.to_dict()
        assert load_plan(f"{tmp_path}/learnt.py:model").fingerprint == learnt.plan().fingerprint
    assert learnt.plan().fingerprint != model.plan(w=9e4).fingerprint


def test_a_fields_shape_has_its_error_and_scatter():
    values, names = {"mw_hz.t1": -100, "gain.t1": -0.01}, ["mw_hz", "mw_hz.t1"]
    model = RfMicrowave(**SHORT, drift={"mw_hz": 3, "mw_hz.t2": 4})
    model = model.calibrated(values, names=names, covariance=[[4, 2], [2, 1]])
    shapes = field_shapes(model, np.array([0, 1e-4]))
    assert np.array(shapes["mw_hz"]) == pytest.approx(np.array([[33100, 32900], [1, 1], [4, 4]]))
    assert shapes["gain"].mean == pytest.approx([1.01, 0.99])


def test_rewriting_a_file_keeps_its_comments(tmp_path):
    path = tmp_path / "lab.toml"
    text = '# Our µs table\nprotocol = "rf-microwave"\nmw_hz = 33e3  # by Rabi flop\n\n'
    text += "[drift]\n# Monday\nmw_hz = 9\n"
    path.write_text(text, encoding="utf-16")
    model = load_experiment(path).calibrated({"mw_hz": 33.1e3, "gain.t1": 0.01}, drift={"mw_hz.t1": 2})
    model.save(path)
    assert load_experiment(path) == model
    for comment in ("# Our µs table", "mw_hz = 33100.0  # by Rabi flop", "# Monday"):
        assert comment in path.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"learnt": {"bias_ofset_hz.t1": 1}}, "did you mean 'bias_offset_hz.t1'"),
        ({"learnt": {"mw_hz": {"spread": -1}}}, "not negative"),
        ({"learnt": {"gain.t1": 3}}, "2 % is 0.02"),
        ({"learnt": {"mw_hz.t1": "3 Hz"}}, "learnt.mw_hz.t1 must be a finite number"),
        ({"learnt": {"preparation_error": 2}}, "1 % is 0.01"),
        ({"learnt": {"warnings": "none"}}, "list of texts"),
        ({"learnt": 3}, "must be a table"),
        ({"learnt": {"correlated": ["mw_hz"], "correlation": [[1]]}}, "needs an uncertainty"),
        (
            {"learnt": {"correlated": ["mw_hz", "seed"], "correlation": [[1, 2], [2, 1]]}},
            "symmetric and positive",
        ),
        ({"learnt": {"mw_hz.spread": 1e9}}, "check its unit"),
        ({"learnt": {"mw_hz.t1": 1e9}}, "check its unit"),
        ({"drift": {"mw_hz.variance": 1}}, "unknown key"),
    ],
)
def test_a_bad_table_is_refused_by_key(keys, cause):
    with pytest.raises(InputError, match=cause):
        experiment_from_dict({"protocol": "rf-microwave", **SHORT, **keys}).plan()


def test_a_tolerance_shortens_the_way_to_a_signal_with_spreads():
    model = RfMicrowave(
        atom="Rb87", duration_s=1e-3, learnt={"bias_offset_hz.spread": 60, "mw_hz.spread": 400}
    )
    evaluator, rho = model.evaluator(), random_mixed_state(8, 0, 1)[None]
    values = {key: model.settings[key] + drift for key, drift in model.drifts.items()}
    true, errors = evaluator.signals(values, rho), []
    for evaluator.tolerance in (1e-5, 3e-3):
        errors.append(distance(evaluator.signals(values, rho), true))
    assert errors[0] == 0 < errors[1] < 1e-3
    assert distance(model.changed(learnt={}).evaluator().signals(values, rho), true) > 5e-3
