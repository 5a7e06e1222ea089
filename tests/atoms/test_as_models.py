"""The protocols as Models: their settings, their imperfect controls, and the evaluator that fits use."""

import numpy as np
import pytest

from streamqt import Model
from streamqt.atoms import LightShift, RfMicrowave
from streamqt.basis import from_coordinates, to_coordinates
from streamqt.errors import InputError
from streamqt.models.experiment_file import experiment_from_dict
from streamqt.states import random_mixed_state
from tests.atoms.unaveraged import distance, unaveraged_states

RB = {"atom": "Rb87", "duration_s": 4e-4}
SLOW = {
    "rf_rise_s": 3e-7,
    "mw_rise_s": 2e-8,
    "rf_delay_s": 2.3e-7,
    "mw_delay_s": -1.4e-6,
    "rf_phase_error_rad": 0.03,
}
MODELS = {
    "caesium": RfMicrowave(duration_s=3e-4),
    "ensemble": RfMicrowave(**RB, intensity_spread=0.1, bias_spread_hz=60),
    "slow": RfMicrowave(**RB, **SLOW, field_mixing=True),
    "second-order": RfMicrowave(**RB, averaging="second-order"),
    "off-grid": RfMicrowave(**RB, sample_rate_hz=0.37e6, time_origin_s=-4.1e-6, rf_hold_s=29.3e-6),
    "light-shift": LightShift(duration_s=6e-4, intensity_nodes=[0.7, 1, 1.1], intensity_weights=[0, 1, 0]),
    "three-level": LightShift(atom="Rb87", duration_s=6e-4, sample_rate_hz=2e5),
}


@pytest.mark.parametrize(
    "keys",
    [
        SLOW,
        {"rf_rise_s": 9e-6, "sample_rate_hz": 1.37e6, "time_origin_s": 0.31e-6, "rf_hold_s": 13.3e-6},
        {"mw_rise_s": 1e-8, "sample_rate_hz": 1e5, "time_origin_s": -12e-6},
        {"rf_phase_error_rad": -0.2},
    ],
)
def test_controls_arrive_as_in_the_unaveraged_master_equation(keys):
    model, rho = RfMicrowave(atom="Rb87", duration_s=50e-6, **keys), random_mixed_state(8, 0, 2)
    plan, states = model.plan(), unaveraged_states(model, rho)
    assert distance(plan.signal(rho), np.einsum("ab,iba->i", model.observable(), states).real) < 3e-4
    assert distance(from_coordinates(plan.evolution.maps[-1] @ to_coordinates(rho)), states[-1]) < 3e-4


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.long
def test_the_evaluator_follows_the_model_over_its_drifts(name):
    model, rng = MODELS[name], np.random.default_rng(0)
    evaluator, rho = model.evaluator(), random_mixed_state(model.dim, 1, 2)
    for _ in range(3):
        values = {key: model.settings[key] + 3 * rng.normal() * size for key, size in model.drifts.items()}
        true = model.changed(**values).signal(rho)
        assert distance(model.signal(rho), true) > 0.02
        assert distance(evaluator.signals(values, rho[None])[0], true) < 5e-4
        assert distance(evaluator.rows(values) @ to_coordinates(rho), true) < 0.01
        assert distance(evaluator.signals(values, rho[None], stop=50, exact=False)[0, :50], true[:50]) < 3e-3


@pytest.mark.parametrize("name", ["slow", "light-shift"])
def test_the_evaluator_has_the_slope_of_every_setting(name):
    model = MODELS[name].changed(time_origin_s=0.4e-6)
    rho, names = random_mixed_state(model.dim, 1, 2), [key for key in model.settings if "spread" not in key]
    for key, slope in zip(names, model.evaluator().slopes({}, rho, names).T, strict=True):
        step = 1e-3 * model.widths[key]
        low, high = (model.changed(**{key: model.settings[key] + k * step}).signal(rho) for k in (-1, 1))
        assert distance(slope, (high - low) / (2 * step)) < 0.08, key


@pytest.mark.parametrize(
    "far",
    [
        {"time_origin_s": 27.3e-6},
        {"time_origin_s": -130.6e-6},
        {"time_origin_s": 230.2e-6},
        {"bias_offset_hz": 5e3},
        {"rf_detuning_hz": 900},
        {"intensity_spread": 0.2},
        {"mw_delay_s": 1e-6},
    ],
)
def test_exact_signals_hold_far_from_the_models_settings(far):
    model, rho = RfMicrowave(**RB), random_mixed_state(8, 1, 2)
    assert distance(model.evaluator().signals(far, rho[None])[0], model.changed(**far).signal(rho)) < 5e-4


def test_an_experiment_is_a_model_with_a_drift_table():
    model = experiment_from_dict({"protocol": "rf-microwave", **RB, "drift": {"mw_hz": 0, "g_ratio": 1e-6}})
    assert isinstance(model, Model)
    assert (model.drifts["mw_hz"], model.drifts["g_ratio"], model.drifts["rf_x_hz"]) == (0, 1e-6, 75)
    assert experiment_from_dict(model.to_dict()) == model
    assert (
        model.plan(bias_offset_hz=70).fingerprint == RfMicrowave(**RB, bias_offset_hz=70).plan().fingerprint
    )
    assert model.changed(duration_s=2e-4).phi_mw == model.phi_mw
    with pytest.raises(InputError, match="did you mean 'bias_offset_hz'"):
        model.plan(bias_ofset_hz=1)
    with pytest.raises(InputError, match="unknown key 'seed' in drift"):
        RfMicrowave(drift={"seed": 1})


def test_keys_that_the_first_release_lacks_are_saved_only_when_used():
    later = {"atom", "line", "bias_offset_hz", "field_mixing", "drift", *SLOW}
    assert not later & {*RfMicrowave().to_dict(), *LightShift().to_dict()}
    assert (RfMicrowave.dim, LightShift.dim, LightShift.labels[0]) == (16, 7, "|3,3⟩")
