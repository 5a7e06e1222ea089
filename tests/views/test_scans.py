"""Scans, several plans, a target for each shot, and gates, in both live views."""

import json
import math
import re

import numpy as np
import pytest

from streamqt import Detector
from streamqt.formatting import with_error
from streamqt.simulation import simulate_record
from streamqt.states import random_pure_state
from streamqt.stream.engine.settings import Settings
from streamqt.stream.wire.results import RecentOutput
from streamqt.views.live.scan import SCAN_SHOTS, Scan
from streamqt.views.live.terminal import Monitor
from tests.stream.rig import random_plan
from tests.views.bench import KET, PLAN, Bench, Screen, gated
from tests.views.systems import SIGMA, STATE, record, small_plan

ANGLES = [1.2, 0.0, 0.4, 0.8]
UPPER = {"upper": np.diag([0.0, 1, 0, 0, 0])}


def bars(bench, **query):
    page = bench.page(**query)
    json.dumps(page, allow_nan=False)
    found = page["plots"]["scan"]["data"]
    return found["x"], np.array(found["y"]), np.subtract(found["high"], found["low"]) / 2


@pytest.mark.parametrize("mode", ["accumulate", "average"])
def test_each_pool_is_one_point_with_the_service_s_own_error(mode):
    bench = Bench(target=KET, mode=mode, group_by="angle", watch=UPPER)
    bench.scan(ANGLES, repeats=3)
    last = bench.last["physical"]
    x, y, errors = bars(bench)
    assert x == sorted(ANGLES)
    assert (np.abs(y - np.cos(x) ** 2) < 4 * errors).all()
    assert (y[2], errors[2]) == pytest.approx((last["fidelity_linear"], last["fidelity_stderr"]), abs=2e-6)
    _, y, errors = bars(bench, quantity="upper")
    assert (np.abs(y - np.sin(x) ** 2) < 4 * errors).all()
    assert "angle = 0.8 · 1,200 samples · 3 shots pooled" in bench.page()["texts"]["shot-name"]
    rows = [line.split() for line in bench.frame().splitlines() if re.search(r"± \S+ +-*o-* ", line)]
    assert [float(row[1]) for row in rows] == x
    assert f"0.8  {with_error(last['fidelity_linear'], last['fidelity_stderr'], '±')}" in bench.frame()

    bench.engine.configure(PLAN, bench.engine.epoch.settings, reset=True)
    bench.heartbeat()
    assert bars(bench)[0] == []


def test_single_shots_are_scanned_against_the_tag_that_varies_and_a_misfit_is_a_cross():
    bench = Bench(target=KET)
    bench.scan([0.4], repeats=2)
    assert bench.page()["flags"]["view"] == "shots"
    bench.scan(ANGLES)
    bench.send(30 * record(PLAN), 99, tags={"angle": 2.0})
    page = bench.page()
    assert page["choices"]["tag"] == ["angle", ["angle"]]
    assert bars(bench)[0] == sorted([0.4, 0.4, *ANGLES])
    assert page["plots"]["scan_flagged"]["data"]["x"] == [2.0]
    assert page["plots"]["scan_y"]["end"] < 1.2


def test_values_that_differ_in_their_last_digits_or_in_type_stay_apart():
    bench = Bench(mode="accumulate", group_by="f")
    bench.heartbeat()
    for shot, value in enumerate(close := [0.0123456781, 0.0123456789]):
        bench.send(record(PLAN, seed=shot), shot, tags={"f": value})
    assert bars(bench)[0] == close
    bench.send(record(PLAN, seed=2), 2, tags={"f": "off"})
    assert bench.page()["plots"]["scan_labels"]["data"]["label"] == ["0.0123456781", "0.0123456789", "off"]


def test_a_view_that_joins_in_mid_scan_gets_every_pool():
    bench, results = Bench(target=KET, mode="accumulate", group_by="angle"), RecentOutput()
    for angle in ANGLES * 2:
        bench.scan([angle])
        results.add("physical", bench.last["physical"])
    late = Bench()
    late.relay("status", bench.last["status"])
    history = results.catch_up("history")[0]
    late.publish("history", **history | {"shots": history["shots"][-1:]})
    np.testing.assert_array_equal(bars(late), bars(bench))


def test_a_scan_leaves_out_fidelities_to_an_earlier_target():
    bench = Bench(target=KET)
    bench.scan(ANGLES)
    bench.engine.configure(PLAN, Settings(sigma=SIGMA, target=STATE))
    bench.scan([2.0])
    assert bars(bench)[0] == [2.0]
    assert "4 of 5 have no value" in bench.page()["texts"]["scan-note"]


def test_a_scan_of_single_shots_is_bounded():
    scan = Scan()
    for number in range(3 * SCAN_SHOTS):
        scan.add({"epoch": 0, "number": number, "tags": {"n": number, f"new{number // 2}": number}}, 2)
    assert len(scan.view({"mode": "single"}).bars) == SCAN_SHOTS
    assert len(scan.tags({})) <= 256


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"observable": "upper"}, "upper against angle"),
        ({"observable": "Fz"}, "There is no Fz to scan: only fidelity, upper, purity"),
        ({"tag": "pulse"}, "No finished shot has the tag pulse"),
    ],
)
def test_watch_scans_what_it_is_asked_for_or_says_why_not(asked, words):
    bench = Bench(target=KET, watch=UPPER)
    bench.monitor = Monitor(console=bench.console, clock=lambda: bench.now, **asked)
    bench.scan(np.linspace(0, 1.5, 30).tolist())
    assert words in bench.frame()
    assert len(bench.frame().splitlines()) <= 24


@pytest.mark.parametrize("terminal", [True, False])
def test_tags_stay_text_in_a_terminal_and_a_pipe(terminal):
    bench = Bench(
        screen=Screen("utf-8" if terminal else "ascii", terminal), group_by="angle", mode="accumulate"
    )
    with bench.monitor:
        bench.scan(["[red]x\x1b[2J", "θ"])
    assert r"[red]x\x1b[2J" in bench.screen.text()


def test_each_shot_is_shown_with_its_own_plan_and_target():
    plans = {"big": small_plan(detector=Detector(gain_spread=0.1)), "small": random_plan(labels=list("abc"))}
    bench, ket = Bench(plans, target=None), random_pure_state(3, 2)
    bench.heartbeat()
    bench.send(record(plans["big"]), 0, plan="big", target=STATE)
    assert bench.page()["plots"]["estimate_labels"]["data"]["label"] == list(PLAN.labels)
    bench.send(
        simulate_record(plans["small"], ket, SIGMA, seed=1), 1, convergence=True, plan="small", target=ket
    )
    bench.engine.configure(plans, Settings(sigma=SIGMA, target=KET))
    bench.heartbeat()
    page, wire = bench.page(part="real"), bench.last["physical"]
    texts = page["texts"]
    assert texts["headline"] == with_error(wire["fidelity_linear"], wire["fidelity_stderr"], "±")
    assert (page["flags"]["trust"], texts["rank"]) == ("good", "8 of 8 directions")
    assert texts["settings"].startswith("2 plans · d = 3 · the shot's own target")
    assert page["plots"]["estimate_labels"]["data"]["label"] == list("abc")
    assert page["plots"]["target"]["data"]["value"] == pytest.approx(wire["target"].real.ravel(), abs=1e-6)
    assert page["plots"]["run_linear"]["data"]["y"] == pytest.approx([1, 1], abs=0.02)
    assert page["plots"]["shot_physical"]["data"]["y"][-1] == pytest.approx(wire["fidelity"], abs=1e-5)
    ((name, last),) = page["tables"]["drift-names"]
    assert (name, "±" in last) == ("big: atom number", True)
    assert "shot 1 of plan small" in bench.frame()


def test_a_gate_converges_to_its_fidelity_and_shows_its_over_rotation():
    bench = gated(0.1)
    page, frame = bench.page(), bench.frame()
    curve = page["plots"]["run_linear"]["data"]
    errors = np.subtract(curve["high"], curve["low"]) / 2
    assert curve["x"] == list(range(5, 19))
    assert errors[-1] < 0.7 * errors[0]
    assert curve["y"][-1] == pytest.approx(math.cos(0.05) ** 2, abs=4 * errors[-1])
    _, terms, errors = bars(bench)
    assert (np.abs(terms - [0.05, 0, 0]) < 4 * errors).all()
    assert f"Process fidelity {page['texts']['headline']}" in frame
    assert with_error(terms[0], errors[0], "±") in frame
    assert len(frame.splitlines()) <= 24

    bench.relay("process", bench.last["process"] | {"physical_warnings": ["misfit"]})
    assert bench.page()["flags"]["trust"] == "bad"
    bench.relay("status", bench.last["status"] | {"epoch": 1})
    assert (bench.page()["texts"]["headline"], bench.page()["texts"]["run-empty"] != "") == ("–", True)
