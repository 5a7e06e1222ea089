"""Averaging and interpolation must not hide a clipped sample, in `reconstruct` or in `feed`."""

import numpy as np
import pytest

from streamqt import Plan, reconstruct
from streamqt.basis import from_coordinates
from streamqt.detector import Detector
from streamqt.states import random_pure_state
from streamqt.stream import Server
from tests.stream.rig import run

RHO, SIGMA, SAMPLES = random_pure_state(2, 0), 0.003, 400
LIMITS = [(-0.9, 0.8), (-0.7, 1.0)]


def operators(times_s, part):
    """Slow enough to interpolate."""
    turns = np.outer(times_s, [5e3, 8e3, 11e3]) + part / 3
    return from_coordinates(np.pad(np.sin(2 * np.pi * turns), ((0, 0), (0, 1))) * 1.5)


def saved(path, parts, rate_hz, start_s):
    times_s = np.arange(start_s, 420e-6, 1 / rate_hz)
    noise = np.random.default_rng(0).normal(0, SIGMA, (parts, len(times_s)))
    volts = [np.einsum("nij,ji->n", operators(times_s, k), RHO).real + noise[k] for k in range(parts)]
    np.savez(path, t=times_s, **{f"CH{k + 1}": volts[k].clip(*LIMITS[k]) for k in range(parts)})
    each = [
        Plan(operators(1e-6 * np.arange(SAMPLES), k), detector=Detector(clip=LIMITS[k])) for k in range(parts)
    ]
    signals = [plan.signal(RHO) for plan in each]
    beyond = sum(
        ((x < low - 4 * SIGMA) | (x > high + 4 * SIGMA)).sum()
        for x, (low, high) in zip(signals, LIMITS, strict=False)
    )
    return Plan.join(each), beyond


@pytest.mark.parametrize("parts", [1, 2])
@pytest.mark.parametrize(("rate_hz", "start_s"), [(1.3e6, -20.2e-6), (1e8, -20.045e-6), (7.3e7, -20e-6)])
def test_clipped_samples_are_left_out_however_they_are_resampled(tmp_path, capsys, parts, rate_hz, start_s):
    plan, beyond = saved(tmp_path / "a.npz", parts, rate_hz, start_s)
    (shot,) = reconstruct(plan, tmp_path / "a.npz", channel="*", resample=True, sigma=SIGMA, target=RHO)
    assert shot.clipped >= beyond > 30 and shot.kinds == ["clipped"]
    assert abs(shot.fidelity_linear - 1) < 4 * shot.fidelity_stderr < 0.002
    with Server(plan, target=RHO) as server:
        at = ["--input", server.input, "--control", server.control, "--sigma", SIGMA, "--json"]
        _, (fed,), _ = run(capsys, "feed", tmp_path / "a.npz", "--channel", "*", "--resample", *at)
    assert fed["warnings"] == ["clipped"]
    assert fed["fidelity_linear"] == pytest.approx(shot.fidelity_linear, abs=1e-9)
