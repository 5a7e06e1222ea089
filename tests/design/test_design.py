import json
from dataclasses import replace

import numpy as np
import pytest

from streamqt import Detector, Estimator, Model, Plan
from streamqt.cesium import LightShift, RfMicrowave, load_experiment
from streamqt.cesium.design import design_waveform, phase_table
from streamqt.cli.main import main
from streamqt.design.merit import Judge
from streamqt.errors import InputError, StreamqtWarning
from streamqt.states import random_pure_state, spin_matrices

SHORT = LightShift(duration_s=1e-3, scattering_rate_hz=300)
BEFORE_NOISE = Detector(bandpass_hz=(6e3, 80e3), filter_in="hardware", noise_filtered=False)
RED = replace(SHORT, detector=Detector(noise_ar=[0.9], baseline_order=1))
COUNTED = RfMicrowave(
    atom="Rb87",
    probe_detuning_hz=3e8,
    scattering_rate_hz=400,
    duration_s=1e-3,
    detector=Detector(gain_spread=0.05),
)


def trace_of_covariance(plan):
    return (np.linalg.svd(plan.coordinates[:, :-1], compute_uv=False) ** -2).sum()


@pytest.mark.parametrize("criterion", ["trace", "entropy"])
@pytest.mark.parametrize(
    "model",
    [None, replace(SHORT, time_origin_s=-20.5e-6), replace(SHORT, detector=BEFORE_NOISE), RED, COUNTED],
)
def test_the_gradient_agrees_with_finite_differences(rf_plan, model, criterion):
    model, plan = (model, model.plan()) if model else (RfMicrowave(), rf_plan)
    judge, vector = Judge(plan, criterion, 100), model.waveform().vector(model)
    cost = judge.quick_cost(model.waveform(), vector, plan)
    step = 1e-5 * np.random.default_rng(0).normal(size=len(vector))
    value, gradient = cost(vector)
    assert gradient @ step == pytest.approx((cost(vector + step)[0] - cost(vector - step)[0]) / 2, rel=1e-4)
    if model.dim == 16 and criterion == "trace":
        assert np.exp(value) == pytest.approx(trace_of_covariance(plan), rel=0.05)
    if (model is COUNTED or model is RED) and criterion == "trace":
        assert np.exp(value) == pytest.approx(judge(plan).cost, rel=0.15)


def test_the_atom_number_is_counted_and_designed_for():
    plan, snr = COUNTED.plan(), 100
    # Independently: the gain as a parameter beside the state, linearised at I/d, with its prior as one more
    # row.
    states = [random_pure_state(8, seed) for seed in range(400)]
    sigma = np.sqrt(np.mean([plan.signal(rho) ** 2 for rho in states])) / snr
    rows = np.column_stack([plan.coordinates[:, :-1], plan.signal(np.eye(8) / 8)])
    rows = np.vstack([rows, sigma / 0.05 * np.eye(64)[-1]])
    variances = np.linalg.inv(rows.T @ rows).diagonal()
    judged = Judge(plan, "trace", snr)(plan)
    assert judged.gain_stderr == pytest.approx(sigma * np.sqrt(variances[-1]), rel=0.02)
    assert judged.merit.trace == pytest.approx(variances[:-1].sum() + 7 / 8 * variances[-1], rel=0.02)
    counted = design_waveform(COUNTED, draws=1, iterations=30)
    blind = design_waveform(replace(COUNTED, detector=Detector()), draws=1, iterations=30)
    assert blind.gain_stderr is None
    assert counted.gain_stderr < 0.7 * Judge(plan, "trace", snr)(blind.experiment.plan()).gain_stderr


def test_a_plan_is_judged_as_the_estimator_would_find_it():
    rng = np.random.default_rng(0)
    parts = [
        Plan.from_coordinates(rng.normal(size=(40, 4)), detector=Detector(**settings))
        for settings in ({"gain": 2e-3}, {"gain": -2, "noise_ar": [0.9], "baseline_order": 0})
    ]
    for plan in (Plan.join(parts), Plan.join([parts[0].with_detector(Detector(gain=2)), parts[1]])):
        estimator = Estimator(plan, sigma=2)
        estimator.update(np.zeros(80))
        assert Judge(plan, "trace", 100)(plan).merit.trace == pytest.approx(
            estimator.linear().expected_error ** 2
        )


def test_any_model_is_designed_by_its_settings():
    """Three axes, of which two are free: Tr C is least, 3/2, when they are at right angles."""
    x, y, z = 2 * np.array(spin_matrices(0.5))

    def build(tilt, turn):
        return Plan([z, np.cos(tilt) * z + np.sin(tilt) * x, np.cos(turn) * x + np.sin(turn) * y])

    model = Model(build, tilt=(0.3, 0), turn=(0.3, 0))
    design = design_waveform(model, draws=2, vary={"tilt": (0.1, 3), "turn": (0.1, 3)})
    assert list(design.experiment.settings.values()) == pytest.approx([np.pi / 2] * 2, abs=1e-3)
    assert design.merit.trace == pytest.approx(1.5)
    with pytest.raises(InputError, match="settings to vary"):
        design_waveform(model)


@pytest.mark.long
def test_a_few_steps_at_sixteen_levels_beat_random_on_the_full_model():
    design = design_waveform(RfMicrowave(), draws=1, iterations=25)
    # Random waveforms lie within about 10 % of their median. tools/paper.py runs the whole search.
    assert design.merit.trace < 0.8 * design.median.trace
    assert (design.iterations, design.merit.rank) == (25, 255)


def test_knots_are_optimised_within_the_slew_limit():
    design = design_waveform(SHORT, draws=3, iterations=20)
    assert 48 * (min(draw.entropy for draw in design.draws) - design.merit.entropy) > 1
    assert design.merit.trace == pytest.approx(trace_of_covariance(design.experiment.plan()), rel=1e-6)
    assert np.abs(np.diff(design.experiment.phi)).max() <= np.pi + 1e-12
    again = design_waveform(design.experiment, draws=1, iterations=0)
    assert again.experiment == design.experiment


def test_without_iterations_it_is_the_best_draw():
    design = design_waveform(replace(SHORT, phi=np.zeros(14)), criterion="trace", draws=4, iterations=0)
    assert design.merit == min(design.draws)


def test_the_time_limit_stops_both_stages():
    design = design_waveform(SHORT, time_limit_s=1e-6)
    assert (design.timed_out, len(design.draws), design.iterations) == (True, 1, 1)


def test_hopeless_experiments_are_reported():
    with pytest.raises(InputError, match="duration_s"):
        design_waveform(RfMicrowave(duration_s=1e-4))
    with pytest.warns(StreamqtWarning, match="only 8 of 48"):
        design_waveform(replace(SHORT, scattering_rate_hz=0), draws=1, iterations=2)


def test_the_rf_table_hits_every_switch():
    model = RfMicrowave(duration_s=70e-6)
    table = phase_table(model)
    np.testing.assert_allclose(table["time_s"], 10e-6 * np.arange(7))
    assert list(table["phi_y_rad"]) == [model.phi_y[k] for k in (0, 0, 0, 1, 1, 1, 2)]
    assert list(table["phi_mw_rad"]) == [model.phi_mw[k] for k in (0, 0, 1, 1, 2, 2, 3)]
    assert list(phase_table(model, 1e6)["phi_x_rad"]) == list(table["phi_x_rad"].repeat(10))
    with pytest.raises(InputError, match="multiple of 100000 Hz"):
        phase_table(model, 1.5e5)


def test_the_design_command(tmp_path, capsys):
    source, out = tmp_path / "short.toml", tmp_path / "designed.toml"
    replace(SHORT, detector=Detector(gain=2)).save(source)
    words = ["design", str(source), "--out", str(out), "--draws", "2", "--iterations", "5"]
    assert main([*words, "--json"]) == 0
    report, designed = json.loads(capsys.readouterr().out), load_experiment(out)
    assert designed == replace(load_experiment(source), phi=designed.phi)
    assert report["designed"]["trace"] == pytest.approx(trace_of_covariance(designed.plan()), rel=1e-6)
    table = np.genfromtxt(tmp_path / "designed.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["phi_rad"][::80], designed.phi[:13], atol=1e-10)

    again = ["design", str(out), "--out", str(tmp_path / "again.toml"), "--method", "random", "--draws", "1"]
    assert main(again) == 0
    assert "phases are unchanged" in capsys.readouterr().err
    assert main(["design", str(source), "--out", str(tmp_path / "plan.npz")]) == 2
    assert main(["design", "light_shift", "--out", str(out)]) == 2
    assert "rf-microwave or light-shift" in capsys.readouterr().err

    (tmp_path / "designed.csv").write_text("time_s,volts\n0,1\n", encoding="utf-8")
    assert main(words) == 2
    assert "--table" in capsys.readouterr().err
    assert main(["design", str(source), "--out", str(source)]) == 2
