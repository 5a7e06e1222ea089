"""`streamqt noise` finds what was put into records without atoms, and nothing else."""

import json
import tomllib

import numpy as np
import pytest
from scipy.signal import lfilter

from streamqt import InputError, Plan, reconstruct
from streamqt.cesium import LightShift, load_experiment
from streamqt.cli.main import main
from streamqt.records.noise import measure_noise
from tests.estimation.test_quality import PLAN, STATE

RATE = 1e6


def dark(rng, count=8, length=2000, terms=(), lines=(), wander=0.0):
    """Noise of 1 mV rms on an offset of 20 mV."""
    noise = lfilter([1], [1, *(-a for a in terms)], rng.normal(size=(count, length + 500)))[:, 500:]
    noise *= 1e-3 / np.linalg.norm(lfilter([1], [1, *(-a for a in terms)], np.eye(1, 2000)[0]))
    time = np.arange(length) / RATE
    hum = sum(height * np.cos(2 * np.pi * f * time + rng.uniform(0, 7, (count, 1))) for f, height in lines)
    return 0.02 + noise + hum + wander * rng.normal(size=(count, 1))


@pytest.mark.parametrize("terms", [(), (0.8,), (1.2, -0.5), (-0.5,)])
@pytest.mark.parametrize("count", [1, 8])
def test_noise_alone_gives_its_colour_and_no_lines(terms, count):
    found = [measure_noise(dark(np.random.default_rng(seed), count, terms=terms), RATE) for seed in range(20)]
    assert (
        sum(bool(noise.lines or noise.warnings) or noise.baseline_order is not None for noise in found) <= 1
    )
    right = [noise.noise_ar for noise in found if len(noise.noise_ar) == len(terms)]
    assert len(right) >= 18
    np.testing.assert_allclose(np.mean(right, axis=0), terms, atol=0.015)
    assert np.mean([noise.sigma for noise in found]) == pytest.approx(1e-3, rel=0.02)
    assert np.mean([noise.offset for noise in found]) == pytest.approx(0.02, abs=5e-5)


def test_lines_strong_and_faint_and_a_wandering_offset():
    lines = [(12_345.0, 0.05), (15_000.0, 2e-3), (301_010.0, 1e-4)]
    noise = measure_noise(dark(np.random.default_rng(0), terms=[0.8], lines=lines, wander=0.01), RATE)
    np.testing.assert_allclose(list(noise.lines), [f for f, _ in lines], atol=40)
    np.testing.assert_allclose(list(noise.lines.values()), [h / 2**0.5 for _, h in lines], rtol=0.15)
    assert noise.baseline_order == 0
    assert noise.noise_ar == pytest.approx([0.8], abs=0.02)
    assert noise.sigma == pytest.approx(1e-3, rel=0.05)


def test_mains_hum_is_a_baseline_in_a_short_record():
    noise = measure_noise(dark(np.random.default_rng(0), lines=[(50, 0.005)]), RATE)
    assert not noise.lines and noise.baseline_order in (1, 2) and noise.sigma == pytest.approx(1e-3, rel=0.02)


def test_what_is_not_noise():
    records = dark(np.random.default_rng(0))
    assert "half a step" in measure_noise(np.round(records / 4e-3) * 4e-3, RATE).warnings[0]
    records[3, 100] += 0.02
    assert "glitch" in measure_noise(records, RATE).warnings[0]
    for bad, words in (
        (records[:, :50], "128 samples"),
        (0 * records + 1, "no noise"),
        (records * 1e39, "over-range"),
    ):
        with pytest.raises(InputError, match=words):
            measure_noise(bad, RATE)


def test_the_table_turns_a_misfit_into_honest_errors(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng, apparatus = np.random.default_rng(0), {"terms": [0.8], "lines": [(123e3, 0.01)]}
    np.save("dark.npy", dark(rng, 1, 30_000, **apparatus)[0])
    PLAN.save("plan.npz")
    assert main(["noise", "plan.npz", "dark.npy", "--out", "better.npz", "--json"]) == 0
    sigma = json.loads(capsys.readouterr().out)["sigma"]
    shots = PLAN.signal(STATE) + dark(rng, 100, len(PLAN), **apparatus)
    with pytest.warns(UserWarning, match="100 of 100"):
        reconstruct(PLAN, shots, sigma=sigma)
    results = reconstruct(Plan.load("better.npz"), shots, sigma=sigma)
    assert sum(result.misfit for result in results) <= 3
    pulls = [(result.rho_linear - STATE).real / result.rho_stderr.real for result in results]
    assert np.std(pulls) == pytest.approx(1, abs=0.1)


def test_an_experiment_keeps_all_else(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("dark.npy", dark(np.random.default_rng(0), 1, 20_000, terms=[0.5])[0])
    LightShift(seed=3).save("lab.toml")
    assert main(["noise", "dark.npy"]) == 2
    assert "--sample-rate" in capsys.readouterr().err
    assert main(["noise", "dark.npy", "--sample-rate", "1e6", "--out", "lab.toml"]) == 2
    assert main(["noise", "lab.toml", "dark.npy", "--out", "quiet.toml"]) == 0
    table, saved = tomllib.loads(capsys.readouterr().out)["detector"], load_experiment("quiet.toml")
    assert saved.detector.to_dict() == table and table["noise_ar"] == pytest.approx([0.5], abs=0.03)
    np.testing.assert_array_equal(saved.phi, LightShift(seed=3).phi)
