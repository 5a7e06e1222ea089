import json
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import h5py
import numpy as np
import pytest

from streamqt.simulation import simulate_record
from tests.integrations.lab import PLAN, SIGMA, overlap, running_lab, state


@pytest.mark.skipif(find_spec("lyse") is None, reason="lyse is not installed")
def test_a_routine_stores_the_estimate_in_the_shot_file(tmp_path):
    shot = tmp_path / "shot.h5"
    volts = np.pad(simulate_record(PLAN, state(1.0), SIGMA, seed=0), (30, 50), constant_values=5)
    steps = np.arange(len(volts)) - 30
    with h5py.File(shot, "w") as file:
        file.attrs["sequence_id"] = "20250101T000000_tip"
        file.create_group("globals").attrs["t_controls"] = 1.5
        # The traces' clock ran on for 37 samples in two waits before the controls. The third is after.
        waits, waited_s = (
            [(b"mot", 0.2, 1, 30e-6, 0), (b"line", 1.0, 1, 7e-6, 0), (b"late", 2.0, 1, 0.5, 0)],
            37e-6,
        )
        kinds = [("label", "S256"), ("time", "f8"), ("timeout", "f8"), ("duration", "f8"), ("timed_out", "?")]
        file["data/waits"] = np.array(waits, kinds)
        for name, interval_s in [("polarimeter", 1e-6), ("other", 1.25e-6)]:
            columns = [1.5 + waited_s + interval_s * steps, volts]
            file[f"data/traces/{name}"] = np.rec.fromarrays(columns, dtype=[("t", "f8"), ("values", "f4")])
        file["data/traces/scope"] = np.rec.fromarrays([1e-6 * steps, volts], names="t,CH1")
        file["data/traces/board/channelA"] = volts
        file.create_group("devices/board").attrs["acquisition_rate"] = 1e6
    with running_lab() as lab:
        script = Path(__file__).with_name("lyse_routine.py")
        words = [sys.executable, "-P", script, tmp_path, lab.service.input, lab.service.control, shot]
        done = subprocess.run(words, capture_output=True, encoding="utf-8", check=False)
    assert done.returncode == 0, done.stderr
    printed = json.loads(done.stdout.splitlines()[-1])
    assert printed["fidelity"] == pytest.approx(overlap(1.0), abs=0.01)
    reasons = ["no trace 'photodiode'", "no global", "does not cover", "+2.5e-07 s", "800000 Hz"]
    for reason, refusal in zip(reasons, printed["refusals"], strict=True):
        assert reason in refusal
    with h5py.File(shot) as file:
        results = file["results/lyse_routine"]
        np.testing.assert_allclose(results["rho"], state(1.0), atol=0.01)
        assert (results.attrs["samples"], results.attrs["flagged"]) == (200, False)
