"""A service that is handed a tracker."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamqt import InputError, Plan
from streamqt.estimation.tracked import Fitted
from streamqt.models.loading import load_model
from streamqt.simulation import simulate_record
from streamqt.stream import ServiceError
from streamqt.stream.service.changes import carry_out
from streamqt.stream.wire.messages import encode
from tests.stream.desk import batch
from tests.stream.drifting import NOMINAL, RHO, ToyTracker, benched, plan_at, record_at
from tests.stream.rig import Service, run, unaccounted

DRIFTS = (0.08, -0.05, 0.02)
RECORDS = [record_at(x, seed) for seed, x in enumerate(DRIFTS)]

# A precessing qubit that is seen in both quadratures, and then along z. Loading the file leaves a mark.
MODEL = """
import numpy as np
from streamqt import Model, Plan
open(__file__ + ".loaded", "w").close()
def build(offset_hz):
    turning = np.exp(2j * np.pi * offset_hz * np.arange(200) / 1e3)[:, None, None] * [[0, 2], [0, 0]]
    return Plan.join([Plan(turning, 1e3, iq=True), Plan(np.tile(np.diag([1.0, -1]), (50, 1, 1)))])
model = Model(build, offset_hz=(50, 1))
"""


def test_serve_tracks_a_users_model_and_no_message_makes_it_load_another(tmp_path):
    for name in ("served.py", "other.py"):
        (tmp_path / name).write_text(MODEL)
    model, other = load_model(f"{tmp_path}/other.py:model"), f"{tmp_path}/other.py:model"
    (tmp_path / "other.py.loaded").unlink()
    rho = np.array([[0.7, 0.4], [0.4, 0.3]])
    with Service(f"{tmp_path}/served.py:model", "--track", "--sigma", 0.05) as service:
        producer = service.producer()
        for shot, offset_hz in enumerate((51.0, 48.5)):
            producer.send_shot(
                simulate_record(model.plan(offset_hz=offset_hz), rho, 0.05, seed=shot), shot=shot
            )
            final = service.client.wait(shot, producer.source)
            fitted = final["parameters"]["offset_hz"]
            assert abs(fitted["value"] - offset_hz) < 3 * fitted["stderr"] < 0.1
            assert (final["warnings"], np.abs(final["rho"] - rho).max() < 0.02) == ([], True)
        assert service.status()["tracking"] and "as exact" not in service.log
    with Service(NOMINAL) as service:
        for request in ({"command": "set_plan", "plan": other}, {"command": "set_target", "target": other}):
            with pytest.raises(ServiceError):
                service.client._request(**request)
        service.client.set_plan(Plan(NOMINAL.operators, experiment={"protocol": other, "model": other}))
    assert not (tmp_path / "other.py.loaded").exists()


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("raise KeyError('coil')", "coil"),
        (MODEL.replace("return Plan.join(", "return list("), "Plan"),
        (MODEL.replace("arange(200)", "arange(int(400 * offset_hz) // 100)"), "shape"),
        (MODEL + "model = model.plan()", "no settings"),
    ],
    ids=["raises", "no plan", "changes shape", "no model"],
)
def test_a_faulty_model_stops_serve_with_one_line(tmp_path, capsys, source, cause):
    (tmp_path / "lab.py").write_text(source)
    ports = [f"--{name}=tcp://127.0.0.1:*" for name in ("input", "output", "control")]
    code, _, err = run(capsys, "serve", f"{tmp_path}/lab.py:model", "--track", *ports)
    (line,) = [line for line in err.splitlines() if not line.startswith("starting: ")]
    assert code == 2 and "lab.py" in line and cause in line


def test_final_estimates_rest_on_the_shots_own_settings_and_running_ones_on_the_latest():
    with benched(ToyTracker(), subscribed=["record"], target=RHO, threshold=0.95) as bench:
        bench.send(RECORDS[0])
        final = bench.final(0)
        x = final["parameters"]["x"]
        assert abs(x["value"] - DRIFTS[0]) < 3 * x["stderr"] < 0.01
        own = batch(plan_at(x["value"]).operators, RECORDS[0])
        assert_allclose(bench.wait("linear", final=True)["rho"], own, atol=1e-5)
        assert (final["verdict"], final["warnings"], "provisional" in final) == ("pass", [], False)
        assert np.std(bench.wait("record")["fit"] - RECORDS[0]) < 0.022

        bench.send(RECORDS[1][:150], shot=1)
        running = bench.wait("linear", shot=1)
        assert_allclose(
            running["rho"], batch(plan_at(x["value"]).operators[:150], RECORDS[1][:150]), atol=1e-6
        )
        assert running["chi2"] > 10 * running["dof"], "the drift shows, and is no misfit"
        for fields in (running, bench.wait("physical", shot=1)):
            assert (fields["provisional"], fields["warnings"], fields["verdict"]) == (True, [], "undecided")
    with benched(target=RHO) as exact:
        exact.send(record_at(0.0))
        assert final["fidelity_stderr"] > 1.1 * exact.final(0)["fidelity_stderr"]


@pytest.mark.parametrize(("drift", "early"), [(0.001, [("fail", 100)]), (0.05, [])])
def test_no_early_verdict_claims_more_than_the_drift_allows(drift, early):
    """A setting 0.1 off makes the first half of this perfect state's record look like a fidelity of 0.93."""
    with benched(ToyTracker(drift), target=RHO, threshold=0.97) as bench:
        values = record_at(0.1)
        bench.send(values[:100])
        assert bench.wait("linear")["fidelity_bounds"][1] < 0.95
        assert bench.verdicts() == early
        bench.send(values, first=100)
        assert bench.final(0)["verdict"] == "pass"
        assert bench.verdicts() == [*early, ("pass", 200)]


def test_an_early_verdict_that_no_drift_could_overturn_is_given_for_a_new_target_too():
    with benched(ToyTracker()) as bench:
        carry_out(bench.service, {"command": "set_target", "target": "basis:0"})
        carry_out(bench.service, {"command": "set_threshold", "threshold": 0.99, "precision": 0.01})
        bench.until(
            lambda: (
                bench.service.engine.epoch.channels[""].drift and bench.service.scheduler.lanes["finals"].idle
            )
        )
        bench.send(record_at(0.0, rho=np.diag([0.0, 1, 0]))[:100])
        running = bench.wait("linear")
        assert 2 * running["fidelity_stderr"] < 0.01
        assert (running["verdict"], running["precise"]) == ("fail", False)


def test_the_drift_is_measured_again_after_a_fit_only_for_a_shot_that_lasts():
    with benched(ToyTracker(0.001), target=RHO, threshold=0.9) as bench:
        bench.send(record_at(0.0))
        bench.final(0)
        assert bench.service.engine.epoch.channels[""].drift is None
        bench.send(record_at(0.0, 1)[:100], 1)
        assert bench.wait("event", shot=1, verdict="pass")["position"] == 100


@pytest.mark.parametrize(("mode", "keep"), [("accumulate", 1.0), ("forget", 0.5)])
def test_shots_with_different_settings_pool(mode, keep):
    with benched(ToyTracker(), target=RHO, mode=mode, forgetting=0.5) as bench:
        for shot, values in enumerate(RECORDS):
            bench.send(values, shot)
        first, last = bench.final(0), bench.final(2)
    assert (last["shots"], last["warnings"]) == (3, [])
    assert (first["fidelity_stderr"] / last["fidelity_stderr"]) ** 2 == pytest.approx(
        1 + keep + keep**2, rel=0.2
    )
    assert abs(last["fidelity_linear"] - 1) < 3 * last["fidelity_stderr"]


@pytest.mark.parametrize(("bad", "why"), [(record_at(0.8), "out of range"), (np.zeros(200), "no signal")])
def test_a_shot_that_cannot_be_fitted_is_flagged_and_stays_out_of_the_pool(bad, why):
    with benched(ToyTracker(), target=RHO, threshold=0.9, mode="accumulate") as bench:
        for shot, values in enumerate((RECORDS[0], bad)):
            bench.send(values, shot)
        failed = bench.final(1)
        assert (failed["verdict"], why in failed["doubts"][0]) == ("misfit", True)
        assert bench.service.engine.epoch.channels[""].parameters["x"] == pytest.approx(DRIFTS[0], abs=0.01)
        bench.send(RECORDS[1], 2)
        assert [bench.final(2)[name] for name in ("shots", "warnings", "verdict")] == [2, [], "pass"]
        assert [bench.status()[name] for name in ("fits", "fits_failed", "misfits")] == [2, 1, 1]


def test_a_pinned_setting_and_missing_samples_are_named():
    with benched(ToyTracker()) as bench:
        bench.send(np.where(np.arange(200) % 50, RECORDS[0], np.nan), chunk=30, skip_nan=True)
        final = bench.final(0)
    assert (final["pinned"], final["warnings"], final["missing"]) == (["blind"], ["missing", "pinned"], 4)


@pytest.mark.parametrize("overload", ["skip", "wait"])
def test_a_slow_fit_holds_up_no_sample_and_its_queue_is_bounded(overload, tmp_path, capsys):
    tracker = ToyTracker()
    tracker.go.clear()
    with benched(tracker, options={"solve_queue": 3, "overload": overload, "journal": tmp_path}) as bench:
        for shot in range(6):
            assert bench.service.full == (overload == "wait" and shot > 3)
            bench.send(RECORDS[0], shot)
        bench.send(RECORDS[0][:50], 6)
        assert bench.wait("linear")["shot"] == 6
        status = bench.status()
        assert (status["used"], unaccounted(status)) == (1250, 0)
        tracker.go.set()
        bench.final(5)
    kept = [0, 4, 5] if overload == "skip" else list(range(6))
    assert (status["shots_waiting"], status["fits_skipped"]) == (len(kept), 6 - len(kept))
    finals = bench.published("linear", final=True)
    assert [(final["number"], final["shot"]) for final in finals] == list(enumerate(kept))
    assert {event["shot"] for event in bench.published("event", no_estimate=True)} == {*range(6)} - {*kept}
    code, lines, _ = run(capsys, "journal", "replay", tmp_path, "--json")
    assert (code, [line["shot"] for line in lines[:-1]], lines[-1]["unfinished"]) == (0, kept, 1)


def test_fits_replay_without_the_model_and_a_restart_goes_on_from_them(tmp_path, capsys):
    settings, tracker = {"target": RHO, "mode": "accumulate"}, ToyTracker()
    # Chi-squared hardly sees this glitch, and a replay has no residuals in which to look for it.
    records = [RECORDS[0], RECORDS[1] + 0.13 * (np.arange(200) == 150), RECORDS[2]]
    with benched(tracker, options={"journal": tmp_path / "run"}, **settings) as bench:
        for shot in range(2):
            bench.send(records[shot], shot)
        bench.final(1)
        tracker.go.clear()
        bench.send(records[2], 2)
        with bench.service.lock:
            bench.service.tick(0.0, False)
        for name in ("crashed", "untracked"):
            shutil.copytree(tmp_path / "run", tmp_path / name, ignore=shutil.ignore_patterns("lock"))
        tracker.go.set()
        live = [bench.final(shot) for shot in range(3)]
    assert "sample 150" in live[1]["doubts"][0]

    for again in range(2):
        with benched(tracker := ToyTracker(), options={"journal": tmp_path / "crashed"}, **settings) as bench:
            assert tracker.resumed["x"] == live[1 + again]["parameters"]["x"]["value"]
            if not again:
                assert_allclose(bench.final(2)["rho"], live[2]["rho"], atol=1e-9)
    code, lines, _ = run(capsys, "journal", "replay", tmp_path / "crashed", "--json")
    assert (code, lines.pop()["compared"]) == (0, 3)
    for name in ("parameters", "warnings", "doubts"):
        assert [line[name] for line in lines] == [final[name] for final in live]
    assert all(path.read_bytes()[:6] == b"SQTJ\3\0" for path in (tmp_path / "crashed").glob("*.sqtj"))

    with benched(options={"journal": tmp_path / "untracked"}, **settings) as bench:
        bench.send(record_at(0.0), 3)
        assert (bench.final(3)["shots"], "parameters" in bench.final(3)) == (1, False)
        assert "without its model" in bench.wait("event", shot=2, no_estimate=True)["message"]


def test_a_tracking_service_keeps_its_model_and_takes_one_sigma_for_a_shot():
    with benched(ToyTracker(), sigma=None) as bench:
        with pytest.raises(InputError, match="tracks a model"):
            carry_out(bench.service, {"command": "set_plan", "operators": NOMINAL.operators.real.tolist()})
        bench.send(RECORDS[0][:100], sigma=0.02)
        bench.send(RECORDS[0], first=100, sigma=0.03)
        bench.send(RECORDS[0], first=100, sigma=np.linspace(0.02, 0.03, 100))
        bench.send(RECORDS[0] + 1, chunk=300, first=0, sigma=0.02, shot=1)
        assert ["one sigma" in event["message"] for event in bench.published("event", kind="rejected")] == [
            True
        ] * 2
        bench.send(np.r_[np.ones(100), RECORDS[0][100:]], sigma=0.02)
        final = bench.final(0)
        assert (final["sigma"], final["warnings"]) == (None, []), "a repeated sample counts as it first came"


def test_a_reset_keeps_the_latest_settings_and_a_waiting_shot_its_question():
    tracker = ToyTracker()
    with benched(tracker, target=RHO, threshold=0.9) as bench:
        tracker.go.clear()
        bench.send(RECORDS[0])
        with bench.service.lock:
            changed = replace(bench.service.engine.epoch.settings, threshold=0.99999)
            bench.service.configure(NOMINAL, changed)
        tracker.go.set()
        assert bench.final(0)["verdict"] == "pass"
        carry_out(bench.service, {"command": "reset"})
        bench.frame(encode("samples", {"source": "a", "shot": 1, "start": 0, "values": RECORDS[0][:199]}))
        assert bench.wait("linear", shot=1)["chi2"] < 250


@pytest.mark.parametrize(("mode", "verdict"), [("accumulate", "pass"), ("forget", "undecided")])
def test_a_pool_of_fitted_shots_dilutes_the_drift_but_only_for_the_accumulations_verdict(mode, verdict):
    """Three drifts would move this shot's own fidelity by 0.1, and that of the pool by less than 0.01."""
    with benched(ToyTracker(), target=RHO, mode=mode, forgetting=1.0) as bench:
        for shot in range(5):
            bench.send(record_at(0.0, shot), shot)
        bench.final(4)
        carry_out(bench.service, {"command": "set_threshold", "threshold": 0.95})
        bench.until(
            lambda: (
                bench.service.engine.epoch.channels[""].drift and bench.service.scheduler.lanes["finals"].idle
            )
        )
        bench.send(record_at(0.0, 5)[:50], 5)
        assert bench.wait("linear", shot=5)["verdict"] == verdict


def test_the_gain_the_curve_and_a_jump_are_the_trackers_own():
    tracker = ToyTracker()
    track = tracker.track
    tracker.track = lambda *shot: replace(
        track(*shot), parameters={"gain": Fitted(0.9, 0.01)}, curve=np.ones(200), jumped={"x": "x leapt"}
    )
    with benched(tracker, subscribed=["record"]) as bench:
        bench.send(RECORDS[0])
        assert (bench.wait("record")["fit"] == 1).all()
        assert (bench.final(0)["gain"], bench.final(0)["gain_stderr"]) == (0.9, 0.01)
        assert bench.final(0)["warnings"] == ["jumped"]
