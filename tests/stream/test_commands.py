"""`ctl`, `simulate`, `serve`'s refusals, `demo` and the closed-loop example."""

import json
import subprocess
import urllib.request

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamqt import Detector, Plan
from streamqt.states import named_state
from tests.stream.rig import STREAMQT, Service, random_plan, run
from tools.closed_loop import closed_loop

PLAN = random_plan(observables={"Z": np.diag([1, 0, -1])})
ANY_PORTS = [f"--{name}=tcp://127.0.0.1:*" for name in ("input", "output", "control")]


@pytest.fixture(scope="module")
def running():
    with Service(PLAN, "--clip", -9, 9) as service:
        service.clipping = service.status()["plan"]["fingerprint"]
        yield service


@pytest.fixture
def service(running):
    running.client.set_target(None)
    running.client.set_watch([])
    running.client.set_plan(PLAN)
    running.client.set_sigma(0.01)
    running.client.set_mode("single")
    running.client.set_method("least-squares")
    running.client.set_precision(None)
    return running


@pytest.fixture
def ctl(service, capsys):
    return lambda *words: run(capsys, "ctl", *words, "--control", service.control, "--timeout", 60)


@pytest.fixture
def simulate(service, capsys):
    def shot(plan, *words):
        words = (plan, "--input", service.input, "--sigma", 0.01, "--seed", 0, "--json", *words)
        code, lines, err = run(capsys, "simulate", *words)
        assert code == 0, err
        return service.client.wait(lines[-1]["shots"] - 1, lines[0]["source"]), lines[-1]

    return shot


def test_serve_clip_sets_the_limits_of_the_detector(running):
    assert running.clipping == PLAN.with_detector(Detector(clip=(-9, 9))).fingerprint


def test_ctl_steers_and_queries(service, ctl, simulate, tmp_path):
    np.save(tmp_path / "x.npy", np.eye(3)[::-1])
    for words in (
        ["set-target", "cat"],
        ["set-threshold", 0.9, "--confidence", 0.99],
        ["set-precision", 0.1],
        ["set-mode", "forget", "--forgetting", 0.5],
        ["set-method", "low-rank"],
        ["set-watch", "Z", f"X={tmp_path / 'x.npy'}"],
        ["reset"],
    ):
        assert ctl(*words) == (0, "ok\n", "")
    _, summary = simulate(service.plan_path, "--shots", 2)
    code, (reply,), _ = ctl("wait", 1, "--source", summary["source"], "--json")
    names = ("verdict", "precise", "confidence", "shots", "method", "state_rank")
    assert (code, [reply[name] for name in names]) == (0, ["pass", True, 0.99, 2, "low-rank", 1])
    assert [round(reply["observables"][name]["value"], 2) for name in "XZ"] == [1, 0]
    assert_allclose(reply["rho"]["real"], named_state("cat", 3).real, atol=0.01)
    assert ctl("latest", "--json")[1][0]["seq"] == reply["seq"]
    assert "forgetting         0.5\n" in ctl("status")[1]
    assert ctl("ping", "--json")[1][0]["ok"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["set-target", "paper"], "dimension 16"),
        (["set-threshold", 0.9], "pure target"),
        (["set-watch", "Q"], "which has: Z"),
        (["set-mode", "forget", "--forgetting", 2], "at most 1"),
    ],
)
def test_ctl_passes_on_a_refusal(ctl, words, cause):
    code, _, err = ctl(*words)
    assert code == 2 and cause in err


@pytest.mark.parametrize(
    ("fault", "remedy"),
    [
        (["--offset", 0.5], Detector(baseline_order=0)),
        (["--drift", 0.5], Detector(baseline_order=1)),
        (["--clip", -1, 1], Detector(clip=(-1, 1))),
        (["--pink", 0.1], None),
    ],
)
def test_a_simulated_fault_is_a_misfit_until_the_detector_allows_for_it(service, simulate, fault, remedy):
    assert simulate(service.plan_path, *fault)[0]["misfit"]
    if remedy:
        service.client.set_plan(PLAN.with_detector(remedy))
        estimate, _ = simulate(service.plan_path, *fault)
        assert not estimate["misfit"]
        assert_allclose(estimate["rho"], named_state("cat", 3), atol=0.01)


def test_simulate_applies_gain_and_a_hardware_filter_and_keeps_its_pace(service, simulate, ctl, tmp_path):
    detector = Detector(gain=-2, offset=1, bandpass_hz=(6e3, 200e3), filter_in="hardware")
    PLAN.with_detector(detector).save(path := tmp_path / "filtered.npz")
    assert simulate(path)[0]["misfit"]
    ctl("set-plan", path)
    estimate, summary = simulate(path, "--speed", 0.002, "--shots", 2)
    assert_allclose(estimate["rho"], named_state("cat", 3), atol=0.01)
    assert summary["elapsed_s"] >= 0.2


def test_simulate_another_digitiser(service, simulate, capsys, tmp_path):
    experiment, saved = tmp_path / "experiment.toml", tmp_path / "digitiser.npz"
    experiment.write_text('protocol = "light-shift"\nduration_s = 4e-4\nseed = 1\n', encoding="utf-8")
    digitiser = ("--sample-rate", 2.5e6, "--pre-trigger", 2e-5)
    assert run(capsys, "simulate", experiment, *digitiser, "--save-plan", saved)[0] == 0
    service.client.set_plan(plan := Plan.load(saved))
    estimate, _ = simulate(experiment, *digitiser)
    assert (len(plan), estimate["samples"], estimate["misfit"]) == (1050, 1000, False)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["missing.npz"], "No such file"),
        (["--target", "cat"], "needs a dimension"),
        (["--dim", 65], "between 2 and 64"),
        (["--dim", 2, "--target", "mixed", "--threshold", 0.9], "pure target"),
        (["--forgetting", 0.5], "--mode forget"),
        (["--clip", 0, 1], "needs a plan"),
        (["--keys", "missing"], "No such file"),
        (["--journal", __file__], "must be a folder"),
    ],
)
def test_serve_refuses_in_one_line(capsys, words, cause):
    code, _, err = run(capsys, "serve", *words, *ANY_PORTS)
    assert (code, err.count("\n")) == (2, 1) and cause in err


def test_the_demo_climbs_past_99_percent_and_ends_by_itself():
    done = subprocess.run([*STREAMQT, "demo", "--seconds", "1"], capture_output=True, text=True, check=True)
    assert float(done.stdout.splitlines()[-1].split()[2].rstrip(",")) > 0.99


@pytest.mark.long
def test_the_light_shift_demo_with_its_dashboard():
    pytest.importorskip("bokeh")
    words = "demo --protocol light-shift --dashboard --no-open --shots 2 --seconds 0.5 --json"
    with subprocess.Popen([*STREAMQT, *words.split()], stdout=subprocess.PIPE) as demo:
        url = json.loads(demo.stdout.readline())["url"]
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as page:
            assert b"streamqt" in page.read()
        lines = [json.loads(line) for line in demo.stdout]
    fidelities = [line["fidelity"] for line in lines if line.get("topic") == "physical"]
    assert (demo.returncode, lines[-1]["rank"], fidelities[-1]) == (0, 48, lines[-1]["fidelity"])
    assert fidelities[-1] > 0.99


def test_the_closed_loop_reaches_and_holds_a_fidelity_that_the_open_loop_loses(service, rf_plan):
    service.client.set_plan(rf_plan)
    closed, opened = (
        [truth for _, truth in closed_loop(rf_plan, service.input, service.control, 60, gain=gain)]
        for gain in (0.6, 0.0)
    )
    assert closed[0] < 0.8 and min(closed[5:]) >= 0.99
    assert opened[-1] < 0.5
