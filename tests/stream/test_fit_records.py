"""What a journal keeps of a tracker's fit, and the fixtures of version 3."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamqt import Detector, Estimator, Plan
from streamqt.estimation.tracked import Fitted, TrackedShot
from streamqt.simulation import simulate_record
from streamqt.states import random_pure_state
from streamqt.stream.journal import fits, segments
from streamqt.stream.wire.messages import unpack_arrays
from tests.stream.drifting import ToyTracker, benched
from tests.stream.rig import random_plan, run

DATA = Path(__file__).parents[1] / "data"


def fit_of(plan, values, sigma):
    estimator = Estimator(plan, sigma)
    estimator.update(values)
    evidence = estimator.evidence()
    return TrackedShot(evidence, {"x": Fitted(1.0, 0.1)}, (), None, values, evidence.linear().examination)


@pytest.mark.parametrize("kind", ["plain", "sigma unknown", "gain", "tiny units", "short"])
def test_a_rounded_fit_keeps_its_estimate_and_chi_squared_and_nearly_its_errors(kind):
    detector = {"gain": Detector(gain_spread=0.1), "tiny units": Detector(gain=1e-20)}.get(kind, Detector())
    plan, sigma = random_plan(12, 400).with_detector(detector), 0.01 * detector.gain
    values = simulate_record(plan, random_pure_state(12, 0), sigma, seed=0)[
        : 100 if kind == "short" else None
    ]
    fit = fit_of(plan, values, None if kind == "sigma unknown" else sigma)
    record = fits.to_record(("a", 0), fit)
    kept = fits.from_record(unpack_arrays(record))
    before, after = fit.evidence.linear(), kept.evidence.linear()
    assert len(record) < 35_000 or kind == "short"
    assert_allclose(after.rho, before.rho, atol=1e-9)
    assert (after.rank, after.residual) == (before.rank, pytest.approx(before.residual, rel=1e-6, abs=1e-5))
    assert_allclose(after.stderr.real, before.stderr.real, rtol=1e-4)
    assert_allclose(kept.evidence.gain or 0, fit.evidence.gain or 0, rtol=1e-4)
    assert kept.examination.finding[1:] == fit.examination.finding[1:] and kept.parameters == fit.parameters
    if kind != "short":
        assert_allclose(kept.examination.spectrum, fit.examination.spectrum, rtol=2e-4)


def test_a_tracked_caesium_shot_takes_under_150_kb_of_journal_and_replays_exactly(rf_plan, tmp_path, capsys):
    tracker, rho = ToyTracker(), random_pure_state(16, 0)
    tracker.plan, tracker.track = rf_plan, lambda values, sigma: fit_of(rf_plan, values, sigma)
    with benched(tracker, rf_plan, {"journal": tmp_path}, sigma=0.003, mode="accumulate") as bench:
        for shot in range(3):
            bench.send(simulate_record(rf_plan, rho, 0.003, seed=shot), shot, chunk=100)
        assert bench.final(2)["warnings"] == []
    assert sum(path.stat().st_size for path in segments.segment_paths(tmp_path)) < 3 * 150_000
    _, lines, _ = run(capsys, "journal", "replay", tmp_path, "--json")
    assert (lines[-1]["compared"], lines[-1]["largest_difference"]) == (3, 0)


def test_the_stored_rounded_fit_still_reads():
    """The noiseless record of a basis state under `random_plan(12, 200)`, with σ = 0.01."""
    linear = fits.from_record(unpack_arrays((DATA / "fit_record_v3").read_bytes())).evidence.linear()
    rows = random_plan(12, 200).coordinates[:, :-1]
    assert_allclose(linear.rho, np.diag(np.eye(12)[0]), atol=1e-9)
    assert linear.expected_error == pytest.approx(0.01 * np.linalg.norm(np.linalg.pinv(rows)), rel=1e-4)


def test_the_version_3_fixture_replays_and_goes_on_from_a_checkpoint_amid_a_backlog(tmp_path, capsys):
    """Trackers a and b, and a gate. Shots 0 to 2 had their estimates, and shot 3 was waiting for its fit."""
    folder = shutil.copytree(DATA / "journal_v3", tmp_path / "copy")
    code, (*shots, summary), _ = run(capsys, "journal", "replay", folder, "--json")
    assert (code, summary["compared"], summary["unfinished"]) == (0, 3, 1)
    assert [(s["plan"], s["group"], s["shots"], s["target_name"]) for s in shots] == [
        ("a", 0, 1, "basis:0"),
        ("b", 1, 1, "basis:1"),
        ("a", 0, 2, "basis:0"),
    ]
    segments.segment_paths(folder)[0].unlink()
    trackers, settings = (
        {"a": ToyTracker(), "b": ToyTracker()},
        {"mode": "average", "group_by": "level", "dim": 3},
    )
    # Another NumPy can round the same plan differently, and it would then count as a new one.
    plan = trackers["a"].plan = trackers["b"].plan = Plan.load(*folder.glob("plan-*"))
    with benched(
        trackers, dict.fromkeys("ab", plan), {"journal": folder}, gate=np.eye(3), **settings
    ) as bench:
        final, process = bench.final(3), bench.wait("process", shot=3)
    assert (final["shots"], final["tags"], process["shots"], process["inputs"]) == (2, {"level": 1}, 4, 2)
    assert final["fidelity_linear"] == pytest.approx(1, abs=0.005)
