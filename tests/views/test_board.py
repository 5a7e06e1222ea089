import dataclasses
import json

import numpy as np
import pytest

from streamqt import Plan, fidelity
from streamqt.states import random_mixed_state
from streamqt.views.live.history import RECENT_SHOTS, RUN_GROUPS, SHOT_POINTS, Curve, Point, RunHistory
from tests.views.bench import PLAN, Bench
from tests.views.systems import LABELS, SIGMA, STATE, estimator, record, small_plan


def link(bench):
    return bench.page()["flags"]["link"]


def column(page, source, name):
    return page["plots"][source]["data"][name]


def tiles(page):
    return {name: (value, alarm) for name, value, alarm in page["health"]}


def test_the_link_goes_through_every_state_and_back():
    bench = Bench(threshold=0.9)
    assert link(bench) == "connecting"
    bench.heartbeat()
    assert link(bench) == "waiting"
    bench.shot(0)
    assert (link(bench), bench.page()["texts"]["verdict"]) == ("live", "PASS\nabove 0.9")
    bench.heartbeat(after_s=6)
    assert (link(bench), bench.page()["texts"]["verdict"]) == ("stale", "old\nwas pass")
    bench.now += 4
    assert link(bench) == "gone"
    assert tiles(bench.page())["sample rate"][0] == "–"
    bench.shot(1)
    assert link(bench) == "live"
    bench.heartbeat(lag_s=30.0)
    assert bench.page()["texts"]["link-title"] == "Behind"
    bench.publish("event", kind="stopping", message="bye")
    assert bench.page()["texts"]["link-title"] == "Service stopped"
    bench.restart("second")
    bench.heartbeat()
    page = bench.page()
    assert (link(bench), page["texts"]["headline"]) == ("waiting", "–")
    assert page["texts"]["run-empty"]


def test_a_slow_experiment_is_not_stale_between_its_shots():
    bench = Bench()
    for number in range(4):
        bench.shot(number, after_s=20)
    bench.heartbeat(after_s=30)
    assert link(bench) == "live"
    bench.heartbeat(after_s=30)
    assert link(bench) == "stale"


@pytest.mark.parametrize("status_first", [True, False])
def test_an_old_estimate_replayed_to_a_newcomer_is_stale_at_once(status_first):
    earlier, bench = Bench(), Bench()
    earlier.shot(0)
    if status_first:
        bench.heartbeat()
    bench.now = 7200
    bench.publish("physical", **earlier.last["physical"], replay=True)
    bench.heartbeat()
    assert column(bench.page(), "run_positive", "y") == [pytest.approx(earlier.last["physical"]["fidelity"])]
    assert link(bench) == "stale"
    assert "2 h" in bench.page()["texts"]["link-detail"]


def test_figures_and_plots_are_those_of_the_messages():
    bench = Bench(watch=PLAN.observables, confidence=0.9)
    bench.shot(0)
    bench.shot(1, after_s=2)
    wire, page = bench.last["physical"], bench.page(part="imag")
    texts = page["texts"]
    assert texts["headline"] == f"{wire['fidelity']:.4f}"
    assert float(texts["second"]) == pytest.approx(wire["fidelity_linear"], abs=5e-5)
    assert json.loads(texts["interval"]) == pytest.approx(wire["fidelity_interval"], abs=5e-5)
    assert "90 %" in texts["second-note"]
    assert column(page, "run_positive", "y")[1] == pytest.approx(wire["fidelity"], abs=1e-6)
    for name, matrix in (("estimate", wire["rho"]), ("target", STATE)):
        cells = page["plots"][name]["data"]
        expected = matrix.imag[np.array(cells["j"], int), np.array(cells["k"], int)]
        np.testing.assert_allclose(cells["value"], expected, atol=1e-6)
    assert column(page, "estimate_labels", "label") == LABELS
    np.testing.assert_allclose(column(page, "populations", "y"), wire["rho"].diagonal().real, atol=1e-6)
    residuals = (record(PLAN, seed=1) - PLAN.signal(wire["rho"])) / SIGMA
    np.testing.assert_allclose(column(page, "residuals", "y"), residuals, atol=1e-4)
    name, reading = page["tables"]["observables"][1]
    assert (name, float(reading.split("±")[0])) == (
        "P1",
        pytest.approx(wire["observables"]["P1"]["value"], abs=1e-4),
    )
    assert tiles(page)["sample rate"][0] == "400 S/s"


def test_what_is_not_measured_yet_has_no_number():
    bench = Bench(watch=PLAN.observables, threshold=0.9)
    bench.heartbeat()
    bench.send(record(PLAN)[:10])
    page = bench.page()
    json.dumps(page, allow_nan=False)
    assert page["flags"]["trust"] == "partial"
    assert "rank 10 of 24" in page["texts"]["warning"]
    assert (page["texts"]["second"], page["texts"]["interval"], page["texts"]["error"]) == ("–", "", "–")
    assert page["tables"]["observables"][1] == ["P1", "not measured"]
    assert column(page, "shot_linear", "y") == []


def test_a_misfit_has_no_verdict_and_is_marked_in_the_history():
    bench = Bench(threshold=0.9)
    bench.shot(0)
    bench.shot(1, after_s=1, sigma=3 * SIGMA)
    page = bench.page()
    assert (page["flags"]["trust"], page["texts"]["verdict"]) == ("bad", "")
    assert tiles(page)["misfits"] == ("1", True)
    assert column(page, "run_flagged", "x") == [1]
    assert column(page, "run_positive", "y")[1] is None
    assert column(page, "run_linear", "x") == [0]
    bench.heartbeat(shots=200)
    assert tiles(bench.page())["misfits"] == ("1", False)


def test_an_unconverged_estimate_is_bad():
    bench = Bench()
    bench.shot(0)
    bench.publish("physical", **bench.last["physical"] | {"converged": False, "warnings": ["unconverged"]})
    assert bench.page()["texts"]["warning"].startswith("NOT CONVERGED")


def test_figures_of_an_earlier_target_or_epoch_are_withdrawn():
    bench = Bench(threshold=0.9)
    bench.shot(0)
    settings = bench.engine.epoch.settings
    bench.engine.configure(PLAN, dataclasses.replace(settings, threshold=0.99999))
    bench.heartbeat()
    assert bench.page()["texts"]["verdict"] == ""
    assert bench.page()["texts"]["headline"] != "–"
    bench.engine.configure(PLAN, dataclasses.replace(settings, target=np.diag([1.0, 0, 0, 0, 0])))
    bench.heartbeat()
    page = bench.page()
    assert (page["texts"]["headline"], page["texts"]["interval"]) == ("–", "")
    assert column(page, "shot_positive", "y") == [None]
    assert page["texts"]["run-empty"]
    bench.shot(1)
    bench.engine.configure(PLAN, bench.engine.epoch.settings, reset=True)
    bench.heartbeat()
    assert "before the last reset" in bench.page()["texts"]["warning"]


@pytest.mark.parametrize("target", [None, random_mixed_state(5, 1)])
def test_without_a_pure_target_the_expected_error_stands_in_for_the_interval(target):
    bench = Bench(target=target)
    bench.shot(0)
    wire, texts = bench.last["physical"], bench.page()["texts"]
    name = "purity" if target is None else "fidelity"
    assert (texts["headline-name"].lower(), texts["headline"]) == (name, f"{wire[name]:.4f}")
    assert float(texts["second"]) == pytest.approx(wire["expected_error"], rel=0.01)


def test_a_result_stays_up_briefly_and_not_while_solving_stalls():
    bench = Bench()
    bench.shot(0)
    bench.send(record(PLAN)[:50], shot=1)
    assert bench.page()["texts"]["shot-name"].startswith("shot 0, final")
    bench.heartbeat(after_s=1.5)
    assert bench.page()["texts"]["shot-name"].startswith("shot 1, running")
    for shot in range(2, 6):
        bench.heartbeat(after_s=1)
        bench.send(record(PLAN), shot, solve=False)
    texts = bench.page()["texts"]
    assert (texts["shot-name"][:6], texts["headline"]) == ("shot 5", "–")


def test_a_fast_shot_is_retraced_from_its_record_until_the_target_changes():
    bench = Bench(own_plan=PLAN, confidence=0.9)
    bench.shot(0)
    bench.board.retrace()
    page = bench.page()
    assert page["texts"]["shot-note"].startswith("shot 0, retraced")
    half = estimator(PLAN, record(PLAN, seed=0)[:200]).physical()
    assert column(page, "shot_positive", "x")[9] == 2.0
    assert column(page, "shot_positive", "y")[9] == pytest.approx(fidelity(half.rho, STATE), abs=1e-4)
    overlap = half.linear.expectation(STATE)
    at = column(page, "shot_linear", "x").index(2.0)
    assert column(page, "shot_linear", "high")[at] == pytest.approx(
        overlap.value + 1.644854 * overlap.stderr, abs=1e-5
    )
    settings = dataclasses.replace(bench.engine.epoch.settings, target=np.diag([1.0, 0, 0, 0, 0]))
    bench.engine.configure(PLAN, settings)
    bench.heartbeat()
    assert column(bench.page(), "shot_positive", "y") == [None]


@pytest.mark.parametrize(
    ("own_plan", "mode", "note"),
    [
        (None, "single", "--plan retraces"),
        (small_plan(300), "single", "not the service's plan"),
        (Plan(1.01 * PLAN.operators, 1e5), "single", "another result"),
        (PLAN, "accumulate", ""),
    ],
    ids=["none", "shorter", "other gain", "pooled"],
)
def test_a_shot_that_is_not_retraced_shows_only_the_wire(own_plan, mode, note):
    bench = Bench(own_plan=own_plan, mode=mode)
    bench.shot(0)
    bench.shot(1)
    bench.board.retrace()
    page = bench.page()
    assert note in page["texts"]["shot-note"] if note else not page["texts"]["shot-note"]
    assert column(page, "shot_positive", "y") == [pytest.approx(bench.last["physical"]["fidelity"], abs=1e-6)]


def test_the_close_view_resolves_the_end_of_a_shot():
    bench = Bench()
    bench.heartbeat()
    bench.send(record(PLAN)[:2])
    bench.send(record(PLAN)[2:], start=2)
    assert bench.page()["plots"]["shot_y"]["start"] < 0
    close = bench.page(zoom="end")["plots"]["shot_y"]
    assert 0.95 < close["start"] < bench.last["physical"]["fidelity"] < close["end"] < 1.05


def test_an_untested_fit_is_named_and_bias_has_a_sign_only_near_the_target():
    bench = Bench()
    bench.shot(0)
    assert bench.page()["texts"]["headline-note"].endswith("biased low")
    bench.publish("physical", **bench.last["physical"] | {"warnings": ["untested"], "fidelity": 0.01})
    texts = bench.page()["texts"]
    assert texts["warning"].startswith("Fit not tested")
    assert texts["headline-note"].endswith("biased")


def test_plots_are_sent_only_when_they_may_have_changed():
    bench = Bench()
    bench.shot(0)
    revision = bench.page()["revision"]
    assert not bench.page(revision=revision)["plots"]
    assert bench.page(revision=revision, part="real")["plots"]
    bench.shot(1)
    assert bench.page(revision=revision)["plots"]


def test_a_flood_of_one_event_hides_no_other():
    bench = Bench()
    bench.publish("event", kind="journal", message="the disk is full")
    for _ in range(100):
        bench.publish("event", kind="rejected", message="bad")
    assert [row[1] for row in bench.page()["tables"]["events"]] == ["rejected ×100", "journal"]


def test_a_long_run_is_bounded_and_keeps_its_worst_shots():
    bench = Bench()
    bench.heartbeat()
    history = bench.board.run.history = RunHistory()
    for number in range(10_000):
        score = {1234: 0.5, 4321: 0.2}.get(number, 0.99)
        history.add(
            Point(number, fidelity=score, linear=score, low=0.9, high=1, flagged=number == 4321), True
        )
    assert len(history.recent) == RECENT_SHOTS
    assert RUN_GROUPS / 2 <= len(history.groups) <= RUN_GROUPS
    assert sum(group.count for group in history.groups) == 10_000
    page = bench.page(span="all")
    assert (
        min(filter(None, column(page, "run_positive", "y"))) == min(column(page, "run_linear", "low")) == 0.5
    )
    assert column(page, "run_flagged", "y") == [0.2]


def test_a_long_shot_is_thinned_evenly_and_ends_at_its_newest_estimate():
    curve = Curve()
    for position in range(5000):
        curve.add({"position": position})
        assert len(curve.points) <= SHOT_POINTS
        assert curve.points[-1].x == position
    assert len(set(np.diff([point.x for point in curve.points[:-1]]))) == 1
