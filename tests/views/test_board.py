import dataclasses
import json
import math
import re

import numpy as np
import pytest

from streamqt import Detector, fidelity
from streamqt.formatting import with_error
from streamqt.states import random_mixed_state
from streamqt.stream.engine.reports import event
from streamqt.views.live.history import RECENT_SHOTS, RUN_GROUPS, SHOT_POINTS, Curve, Plotted
from tests.stream import drifting
from tests.views.bench import PLAN, Bench, tracked
from tests.views.systems import LABELS, SIGMA, STATE, estimator, iq_plan, record, small_plan


def link(bench):
    return bench.page()["flags"]["link"]


def column(page, source, name):
    return page["plots"][source]["data"][name]


def quoted(estimate, name="fidelity"):
    return with_error(estimate[f"{name}_linear"], estimate[f"{name}_stderr"], "±")


def tiles(page):
    return {name: (value, alarm) for name, value, alarm in page["health"]}


def test_the_link_goes_through_every_state_and_back():
    bench = Bench(threshold=0.9)
    assert link(bench) == "connecting"
    bench.board.run.starting = True
    assert link(bench) == "starting"
    bench.heartbeat()
    assert link(bench) == "waiting"
    bench.shot(0)
    assert (link(bench), bench.page()["texts"]["verdict"]) == ("live", "PASS\nabove 0.9")
    bench.heartbeat(after_s=31)
    assert (link(bench), bench.page()["texts"]["verdict"]) == ("stale", "old\nwas pass")
    bench.now += 4
    assert link(bench) == "gone"
    assert tiles(bench.page())["sample rate"][0] == "–"
    bench.shot(1)
    assert link(bench) == "live"
    bench.heartbeat(lag_s=30.0)
    assert bench.page()["texts"]["link-title"] == "Behind"
    bench.report(event("stopping", "bye"))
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
    assert column(bench.page(), "run_physical", "y") == [pytest.approx(earlier.last["physical"]["fidelity"])]
    assert link(bench) == "stale"
    assert "2 h" in bench.page()["texts"]["link-detail"]


def test_figures_and_plots_are_those_of_the_messages():
    bench = Bench(watch=PLAN.observables, confidence=0.9)
    bench.shot(0)
    bench.shot(1, after_s=2)
    wire, page = bench.last["physical"], bench.page(part="imag")
    texts = page["texts"]
    value, stderr = map(float, texts["headline"].split(" ± "))
    assert value == pytest.approx(wire["fidelity_linear"], abs=5e-5)
    assert stderr == pytest.approx(wire["fidelity_stderr"], rel=0.05)
    assert page["title"] == f"{texts['headline']} · streamqt"
    assert texts["seconds"].startswith(f"physical {wire['fidelity']:.4f}: for display")
    assert column(page, "run_physical", "y")[1] == pytest.approx(wire["fidelity"], abs=1e-6)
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
    assert tiles(page)["sample rate"][0] == "200 S/s"
    low, high = map(float, re.search(r"90 % bounds (.*) to (.*): for", texts["seconds"]).groups())
    assert 0 <= wire["fidelity_bounds"][0] - low < 1e-4
    assert 0 <= high - wire["fidelity_bounds"][1] < 1e-4
    assert "positive" not in json.dumps(page) + bench.frame()


def test_what_is_not_measured_yet_has_no_number():
    bench = Bench(watch=PLAN.observables, threshold=0.9)
    bench.heartbeat()
    bench.send(record(PLAN)[:10])
    page = bench.page()
    json.dumps(page, allow_nan=False)
    assert page["flags"]["trust"] == "partial"
    assert "10 of 24 directions" in page["texts"]["warning"]
    assert "±" not in page["texts"]["headline"]
    assert f"{bench.last['physical']['fidelity']:.4f}" not in page["texts"]["headline"]
    assert page["texts"]["error"] == "–"
    assert page["tables"]["observables"][1] == ["P1", "not measured"]
    assert column(page, "shot_linear", "y") == []


def test_a_misfit_has_no_verdict_and_is_marked_in_the_history():
    bench = Bench(threshold=0.9)
    bench.shot(0)
    bench.shot(1, after_s=1, sigma=3 * SIGMA)
    page = bench.page()
    assert (page["flags"]["trust"], page["texts"]["verdict"]) == ("bad", "")
    wire = bench.last["physical"]
    size, widening = f"{100 * wire['misfit_size']:.2g} % of the signal", f"widened ×{wire['widening']:.3g}"
    for text in (page["texts"]["warning"], bench.frame()):
        assert size in text
        assert widening in text
    assert page["texts"]["doubts"] == wire["doubts"][0]
    assert column(page, "run_flagged", "x") == [1]
    assert column(page, "run_physical", "y")[1] is None
    assert column(page, "run_linear", "x") == [0]


def test_one_chance_misfit_in_42_shots_lights_no_alarm_but_a_run_of_them_does():
    bench = Bench()
    for number in range(42):
        bench.shot(number, after_s=1, sigma=SIGMA * (3 if number == 1 else 1))
        assert not tiles(bench.page())["misfits"][1]
    assert tiles(bench.page())["misfits"] == ("1", False)
    for number in (42, 43):
        bench.shot(number, after_s=1, sigma=3 * SIGMA)
    assert tiles(bench.page())["misfits"] == ("3", True)


@pytest.mark.parametrize(
    ("cycle_s", "shots", "samples"),
    [(1, "1.00 /s", "400 S/s"), (0.2, "5.00 /s", "2 kS/s"), (8, "0.12 /s", "50 S/s")],
)
def test_a_steady_run_reads_a_steady_rate_until_it_stops(cycle_s, shots, samples):
    bench = Bench()
    # Heartbeats are a little late, so they slide past the shots.
    moments = sorted(
        [(0.513 * beat, -1) for beat in range(24 * math.ceil(cycle_s))]
        + [(0.1 + cycle_s * n, n) for n in range(int(12 * math.ceil(cycle_s) / cycle_s))]
    )
    for bench.now, shot in moments:
        bench.heartbeat() if shot < 0 else bench.send(record(PLAN), shot)
        if bench.now > 2 * cycle_s + 1:
            shown = tiles(bench.page())
            assert (shown["shot rate"][0], shown["sample rate"][0]) == (shots, samples)
    assert shots in bench.frame()
    for _ in range(60):
        bench.heartbeat(after_s=0.5)
    assert tiles(bench.page())["shot rate"][0] == "0.00 /s"


@pytest.mark.parametrize("span", ["recent", "all"])
def test_shots_stand_under_the_producer_s_numbers_until_it_restarts_them(span):
    bench, numbers = Bench(), [*range(101, 109), *range(1, 7)]
    for number in numbers:
        bench.source = "first" if number > 100 else "second"
        bench.shot(number, after_s=1)
        if number == 108:
            assert column(bench.page(span=span), "run_linear", "x") == numbers[:8]
    page = bench.page(span=span)
    assert page["texts"]["shot-name"].startswith("shot 6,")
    assert (column(page, "run_linear", "x"), column(page, "run_linear", "shot")) == ([*range(14)], numbers)


def test_a_misfit_of_a_shot_s_start_is_taken_back_if_the_whole_fits():
    bench = Bench()
    bench.heartbeat()
    bench.send(record(PLAN)[:100])
    bench.publish("event", kind="misfit", message="shot 0: too weak", source="s", shot=0)
    assert bench.page()["tables"]["events"][0][2] == "after 100 samples of shot 0: too weak"
    bench.send(record(PLAN)[100:], start=100)
    assert bench.page()["tables"]["events"][0][2].endswith("the whole fits")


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
    assert (page["texts"]["headline"], page["texts"]["seconds"]) == ("–", "")
    assert column(page, "shot_physical", "y") == [None]
    assert len(column(page, "run_linear", "y")) == 1, "the history stays"
    bench.shot(1)
    bench.engine.configure(PLAN, bench.engine.epoch.settings, reset=True)
    bench.heartbeat()
    assert "before the last reset" in bench.page()["texts"]["warning"]


def test_without_a_target_the_purity_has_its_own_error_and_not_the_expected_one():
    bench = Bench(target=None)
    bench.shot(0)
    wire, page = bench.last["physical"], bench.page()
    texts = page["texts"]
    assert (texts["headline-name"], texts["headline"]) == ("Purity", quoted(wire, "purity"))
    assert texts["seconds"].startswith(f"physical {wire['purity']:.4f}")
    assert column(page, "run_linear", "low") == [
        pytest.approx(wire["purity_linear"] - wire["purity_stderr"], abs=1e-5)
    ]
    assert [name for name, text in texts.items() if texts["error"] in text] == ["error"]
    (line,) = (line for line in bench.frame().splitlines() if texts["error"] in line)
    assert f"expected error of ρ {texts['error']}" in line


def test_a_mixed_target_is_given_no_error_bar():
    bench = Bench(target=random_mixed_state(5, 1))
    bench.shot(0)
    texts = bench.page()["texts"]
    assert texts["headline"] == f"{bench.last['physical']['fidelity']:.4f}"
    assert texts["seconds"] == ""
    assert texts["headline-note"].startswith("physical estimate, biased")


def test_a_result_stays_up_while_the_next_shot_runs_and_not_while_solving_stalls():
    bench = Bench(threshold=0.9)
    bench.shot(0)
    finished = quoted(bench.last["physical"])
    bench.heartbeat(after_s=1.5)
    bench.send(record(PLAN)[:50], shot=1)
    texts, running = bench.page()["texts"], f"shot 1, running: {quoted(bench.last['physical'])}"
    assert (texts["shot-name"][:13], texts["headline"]) == ("shot 0, final", finished)
    assert texts["running"].startswith(running)
    assert texts["matrix-note"] == "shot 1, running"
    assert bench.frame().index(finished) < bench.frame().index(running)
    for shot in range(2, 6):
        bench.heartbeat(after_s=1)
        bench.send(record(PLAN, seed=shot), shot, solve=False)
    texts = bench.page()["texts"]
    assert (texts["shot-name"][:6], texts["headline"]) == ("shot 5", quoted(bench.last["linear"]))
    assert "physical" not in texts["seconds"]


def test_a_backlog_shows_in_both_views_but_one_slow_fit_is_none():
    bench = Bench()
    bench.shot(0)
    bench.heartbeat(after_s=7, lag_s=7.0, shots_waiting=1)
    assert (link(bench), tiles(bench.page())["lag"]) == ("live", ("7.0 s", False))
    bench.heartbeat(lag_s=3.0, shots_waiting=4)
    assert (link(bench), bench.page()["texts"]["link-detail"]) == ("live", "3 s behind, 4 shots waiting")
    bench.heartbeat(after_s=40, lag_s=25.0, shots_waiting=40, solves_queued=1)
    page = bench.page()
    assert (page["title"], tiles(page)["lag"]) == ("Behind · streamqt", ("25.0 s", True))
    for text in (page["texts"]["link-detail"], bench.frame()):
        assert "25 s behind, 41 shots waiting" in text


def test_a_fast_shot_s_convergence_is_drawn_until_its_figures_are_outdated():
    bench = Bench(confidence=0.9)
    bench.shot(0, convergence=True)
    page = bench.page()
    assert page["texts"]["shot-axis"].startswith("shot 0 ·")
    assert "convergence of shot 0" in bench.frame()
    half = estimator(PLAN, record(PLAN, seed=0)[:200])
    assert column(page, "shot_physical", "x")[9] == 2.0
    assert column(page, "shot_physical", "y")[9] == pytest.approx(
        fidelity(half.physical().rho, STATE), abs=1e-4
    )
    assert column(page, "shot_bounds", "low") == pytest.approx(
        bench.last["convergence"]["fidelity_low"], abs=1e-5
    )
    assert column(page, "information", "rank")[:2] == [20, 24]
    bench.engine.configure(PLAN, dataclasses.replace(bench.engine.epoch.settings, confidence=0.99))
    bench.heartbeat()
    assert "bounds" not in bench.page()["texts"]["seconds"]
    assert column(bench.page(), "shot_bounds", "low") == []
    settings = dataclasses.replace(bench.engine.epoch.settings, target=np.diag([1.0, 0, 0, 0, 0]))
    bench.engine.configure(PLAN, settings)
    bench.heartbeat()
    assert column(bench.page(), "shot_physical", "y") == [None] * 20


def test_a_shot_without_a_convergence_shows_the_last_one_by_name_but_none_from_before_a_reset():
    bench = Bench(mode="accumulate")
    bench.shot(0)
    bench.shot(1, convergence=True)
    bench.shot(2)
    texts = bench.page()["texts"]
    assert (texts["shot-name"][:6], texts["shot-axis"][:6]) == ("shot 2", "shot 1")
    bench.engine.configure(PLAN, bench.engine.epoch.settings, reset=True)
    bench.shot(3)
    assert column(bench.page(), "shot_physical", "y") == [pytest.approx(bench.last["physical"]["fidelity"])]


def test_fitted_settings_are_drawn_against_time_with_pinned_and_failed_shots():
    at = drifting.record_at
    bench = tracked([at(0.0), at(0.05, 1), at(0.9, 2), at(0.1, 3)[:190], at(0.08, 4)])
    page = bench.page()
    json.dumps(page, allow_nan=False)
    assert page["flags"]["slot"] == "drift"
    (name, last), _ = page["tables"]["drift-names"]
    assert (name, float(last.split("±")[0])) == ("x", pytest.approx(0.08, abs=0.01))
    fitted = page["plots"]["drift_fitted"]["data"]
    assert fitted["x"][:4] == [0, 1, 3, 4]
    heights = np.array(fitted["y"][:4])
    np.testing.assert_allclose((heights - heights[0]) / (heights[2] - heights[0]), [0, 0.5, 1, 0.8], atol=0.1)
    assert np.ptp(heights) > 0.4, "the failed shot has no say in the scale"
    assert (column(page, "drift_failed", "x"), column(page, "drift_pinned", "x")) == ([2, 2], [3])
    rows = {line.split()[1]: line.split()[-2] for line in bench.frame().splitlines() if "±" in line}
    assert (rows["x"][2], rows["blind"][2:4]) == ("x", "xo")

    bench.now += 5
    bench.publish("linear", **bench.running)
    bench.now += 2.5
    assert bench.page()["texts"]["running"].endswith("Provisional")
    assert (bench.page()["flags"]["trust"], bench.page()["flags"]["drawn"]) == ("good", "partial")
    assert "Provisional" in bench.frame()


def test_a_pinned_setting_is_named():
    bench = tracked([drifting.record_at(0.0)[:190]])
    assert "Pinned: blind" in bench.page()["texts"]["warning"]
    assert "Pinned: blind" in bench.frame()


def test_the_atom_number_is_drawn_without_tracking():
    plan = small_plan(detector=Detector(gain_spread=0.1))
    bench = Bench(plan)
    for shot, gain in enumerate((0.9, 1.1)):
        bench.shot(shot, after_s=1, gain=gain)
    ((name, last),) = bench.page()["tables"]["drift-names"]
    assert (name, float(last.split("±")[0])) == ("atom number", pytest.approx(1.1, abs=0.03))
    assert f"atom number {last}" in bench.frame()


def test_an_iq_record_of_two_parts_is_drawn_end_to_end_in_both_quadratures():
    plan = iq_plan()
    bench = Bench(plan)
    bench.shot(0, convergence=True)
    page, values = bench.page(), record(plan, seed=0)
    assert column(page, "record", "x") == list(range(len(plan)))
    assert column(page, "record_edges", "at") == [149.5]
    for name, part in (("", np.real), ("_q", np.imag)):
        np.testing.assert_allclose(column(page, f"record{name}", "value"), part(values), atol=1e-4)
        assert np.std(column(page, f"residuals{name}", "y")) == pytest.approx(1, abs=0.15)
    assert page["texts"]["shot-axis"] == "shot 0 · samples"


@pytest.mark.parametrize(
    ("settings", "element", "words"),
    [
        ({"sigma": None}, "warning", "Fit not tested"),
        ({"sigma": 3 * SIGMA}, "warning", "σ is too large"),
        ({"method": "shrinkage"}, "seconds", "for display, shrinkage"),
    ],
)
def test_both_views_word_what_the_service_found(settings, element, words):
    bench = Bench(**settings)
    bench.shot(0)
    assert words in bench.page()["texts"][element]
    assert words in bench.frame()


def test_the_close_view_resolves_the_end_of_a_shot():
    bench = Bench()
    bench.heartbeat()
    bench.send(record(PLAN)[:2])
    bench.send(record(PLAN)[2:], start=2)
    assert bench.page()["plots"]["shot_y"]["start"] < 0
    close = bench.page(zoom="end")["plots"]["shot_y"]
    assert 0.95 < close["start"] < bench.last["physical"]["fidelity"] < close["end"] < 1.05


def test_bias_has_a_sign_only_near_the_target():
    for target, words in ((STATE, "biased low"), (np.diag([1.0, 0, 0, 0, 0]), "biased")):
        bench = Bench(target=target)
        bench.shot(0)
        assert bench.page()["texts"]["seconds"].splitlines()[0].endswith(words)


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
    bench.report(event("journal", "the disk is full"))
    for _ in range(100):
        bench.report(event("rejected", "bad"))
    assert [row[1] for row in bench.page()["tables"]["events"]] == ["rejected ×100", "journal"]


def test_a_long_run_is_bounded_and_keeps_its_worst_shots():
    bench = Bench()
    bench.heartbeat()
    history = bench.board.run.histories[True]
    for number in range(10_000):
        score = {1234: 0.5, 4321: 0.2}.get(number, 0.99)
        history.add(Plotted(number, score, score, 0.01, flagged=number == 4321, shot=number))
    assert len(history.recent) == RECENT_SHOTS
    assert RUN_GROUPS / 2 <= len(history.groups) <= RUN_GROUPS
    assert sum(group.count for group in history.groups) == 10_000
    page = bench.page(span="all")
    assert (
        min(filter(None, column(page, "run_physical", "y"))) == min(column(page, "run_linear", "low")) == 0.5
    )
    assert column(page, "run_flagged", "y") == [0.2]
    assert 0.2 < page["plots"]["run_y"]["start"] < column(page, "run_flagged", "at")[0] < 0.5


def test_a_long_shot_is_thinned_evenly_and_ends_at_its_newest_estimate():
    curve = Curve()
    for position in range(5000):
        curve.add({"position": position})
        assert len(curve.entries) <= SHOT_POINTS
        assert curve.entries[-1]["position"] == position
    assert len(set(np.diff([point.x for point in curve.points(True)[:-1]]))) == 1
