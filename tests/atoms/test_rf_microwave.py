from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from streamqt import Estimator, fidelity
from streamqt.basis import from_coordinates, to_coordinates
from streamqt.cesium import RfMicrowave, experiment_from_dict
from streamqt.errors import StreamqtWarning
from streamqt.states import random_pure_state
from tests.atoms.unaveraged import distance, unaveraged_states, zeeman_levels
from tools.benchmarks.qutip_plan import qutip_operators

REFERENCE = np.load(Path(__file__).parents[1] / "data" / "rf_microwave.npz")
PHASES = {key: REFERENCE[key] for key in ("phi_x", "phi_y", "phi_mw")}
RHO = random_pure_state(16, 3)


def errors(plan):
    return [
        distance(plan.signal(r), s) for r, s in zip(REFERENCE["states"], REFERENCE["signals"], strict=True)
    ]


def test_signals_match_the_reference(rf_plan):
    assert RfMicrowave(seed=1) == RfMicrowave(**PHASES)
    assert max(errors(rf_plan)) < 3e-3


@pytest.mark.parametrize("index", [0, 1])
def test_pure_states_come_back_from_the_reference_signals(rf_plan, index):
    signal, rng = REFERENCE["signals"][index], np.random.default_rng(index)
    sigma = np.sqrt(np.mean(signal**2)) / 100
    estimator, fidelities = Estimator(rf_plan, sigma), []
    for _ in range(10):
        estimator.reset()
        estimator.update(signal + sigma * rng.standard_normal(len(signal)))
        fidelities.append(fidelity(REFERENCE["states"][index], estimator.physical().rho))
    assert np.mean(fidelities) >= 0.997


def test_the_papers_hamiltonian_is_a_few_percent_off():
    assert all(
        0.03 < error < 0.08 for error in errors(RfMicrowave(averaging="second-order", **PHASES).plan())
    )


def test_second_order_is_the_main_texts_hamiltonian():
    model = RfMicrowave(averaging="second-order", rf_x_hz=11e3, rf_y_hz=17e3, scattering_rate_hz=0)
    atom = model.species
    (x4, y4, z4), (x3, y3, z3), g = atom.spin(4), atom.spin(3), model.g_ratio
    px, py, pm = 0.4, -1.9, 2.3
    # The paper's quadratic Zeeman term is the first of Breit and Rabi's series.
    levels = zeeman_levels(atom, 1e6) - 1e6 * np.diag(z4 - z3).real
    expected = np.diag(levels - (levels[0] - levels[9]) * (atom.is_upper - 0.5)).astype(complex)
    a, b = (1 + g) * g / 2, (3 - g) * g / 2
    expected += 5.5e3 * (np.cos(px) * (x4 - a * x3) - np.sin(px) * (y4 + b * y3))
    expected += 8.5e3 * (np.cos(py) * (y4 - a * y3) + np.sin(py) * (x4 + b * x3))
    for amplitude, phase in ((11e3, px), (17e3, py)):
        expected += amplitude**2 / 16e6 * (1 - 2 * np.cos(2 * phase)) * (z4 - g**2 * z3)
    expected += 11e3 * 17e3 / 8e6 * np.sin(px - py) * (z4 + g**2 * z3)
    expected[0, 9], expected[9, 0] = 16.5e3 * np.exp(1j * pm), 16.5e3 * np.exp(-1j * pm)
    for m in range(-3, 3):
        shift = 33e3**2 / 8e6 * (4 + m) * (5 + m) / 56 / (3 - m)
        expected[12 - m, 12 - m] += shift
        expected[3 - m, 3 - m] -= shift
    ours = model.averaged(phases=np.array([[px, py, pm]])).hamiltonians[0]
    np.testing.assert_allclose(ours / (2 * np.pi), expected, atol=1e-5)


@pytest.mark.parametrize("share_steps", [False, True])
def test_operators_agree_with_qutip(share_steps):
    model = RfMicrowave(duration_s=70e-6, mw_detuning_hz=4e3, rf_detuning_hz=-2e3, bias_hz=1.002e6, seed=5)
    assert distance(model.plan().operators, qutip_operators(model, share_steps)) < 1e-6


@pytest.mark.parametrize(
    "settings",
    [
        {"sample_rate_hz": 1.37e6, "time_origin_s": 0.31e-6, "rf_hold_s": 13.3e-6, "mw_hold_s": 7.9e-6},
        {"mw_hold_s": 0.17e-6, "sample_rate_hz": 2e5},
        {"rf_detuning_hz": 7.3e3, "mw_detuning_hz": -21e3, "time_origin_s": -2.6e-6, "rf_y_hz": 9e3},
        {"sample_rate_hz": 4e4, "time_origin_s": 9.13e-6, "bias_hz": 0.77e6, "probe_detuning_hz": 642.78e6},
    ],
)
@pytest.mark.long
def test_timing_off_whole_periods_keeps_the_micromotion(settings):
    model = RfMicrowave(duration_s=50e-6, **settings)
    plan, states = model.plan(), unaveraged_states(model, RHO)
    assert distance(plan.signal(RHO), np.einsum("ab,iba->i", model.observable(), states).real) < 2e-4
    assert distance(model.signal(RHO), plan.signal(RHO)) < 1e-8
    for sample, moved in zip(*plan.evolution, strict=True):
        assert distance(from_coordinates(moved @ to_coordinates(RHO)), states[sample]) < 2e-4


def test_a_bias_offset_detunes_both_drives():
    model = RfMicrowave(duration_s=40e-6, bias_offset_hz=900)
    ours = model.plan().evolution.maps[-1] @ to_coordinates(RHO)
    assert distance(from_coordinates(ours), unaveraged_states(model, RHO)[-1]) < 2e-4


@pytest.mark.parametrize(("key", "step"), [("time_origin_s", 1e-10), ("rf_detuning_hz", 0.1)])
def test_the_signal_is_smooth_where_the_timing_leaves_the_grid(key, step):
    model = RfMicrowave(duration_s=70e-6, time_origin_s=1e-6)
    low, middle, high = (
        replace(model, **{key: getattr(model, key) + k * step}).signal(RHO) for k in (-1, 0, 1)
    )
    # The slope of the signal itself jumps where a phase does.
    smooth = np.arange(1, 71) % 10 != 0
    assert np.linalg.norm((low - 2 * middle + high)[smooth]) < 3e-3 * np.linalg.norm(high - low)


def test_snapshots_are_trace_preserving_and_give_the_signal(rf_plan):
    assert list(rf_plan.evolution.samples) == list(range(49, 2000, 50))
    assert rf_plan.evolution.maps.nbytes < 24e6
    observable = RfMicrowave().observable()
    for sample in (49, 1049, 1999):
        np.testing.assert_allclose(
            rf_plan.heisenberg(observable, sample)[0], rf_plan.operators[sample], atol=1e-9
        )
        total = rf_plan.observables["P3"] + rf_plan.observables["P4"]
        np.testing.assert_allclose(rf_plan.heisenberg(total, sample)[0], np.eye(16), atol=1e-9)
    assert (rf_plan.labels[0], rf_plan.labels[-1]) == ("|4,4⟩", "|3,-3⟩")
    assert experiment_from_dict(rf_plan.experiment) == RfMicrowave()


def test_a_record_that_starts_early_or_late_is_the_same_record():
    model = RfMicrowave(duration_s=60e-6)
    whole = model.signal(RHO)
    early, late = (replace(model, time_origin_s=shift).signal(RHO) for shift in (-7e-6, 47e-6))
    np.testing.assert_allclose(early, np.append(np.zeros(7), whole[:-7]), atol=1e-10)
    np.testing.assert_allclose(late[:13], whole[47:], atol=1e-10)


def test_replacing_the_seed_draws_again_but_keeps_given_phases():
    model = replace(RfMicrowave(phi_mw=np.zeros(100)), seed=2)
    assert model.phi_x == RfMicrowave(seed=2).phi_x != RfMicrowave().phi_x
    assert not any(model.phi_mw)


def test_strong_drive_warns():
    with pytest.warns(StreamqtWarning, match="rf_x_hz"):
        RfMicrowave(bias_hz=150e3)


def test_phases_that_look_like_degrees_warn():
    with pytest.warns(StreamqtWarning, match="phi_x.*radians"):
        RfMicrowave(phi_x=np.degrees(PHASES["phi_x"]))


def test_progress_rises_to_one():
    seen = []
    RfMicrowave(duration_s=40e-6, intensity_spread=0.05).plan(progress=seen.append)
    assert len(seen) > 2
    assert seen == sorted(seen)
    assert seen[-1] == pytest.approx(1)
