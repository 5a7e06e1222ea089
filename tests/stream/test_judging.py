"""Misfit alarms and verdicts."""

from dataclasses import replace

import numpy as np
import pytest

from streamqt.cesium import RfMicrowave
from streamqt.estimation.sequential import sequential_margin
from streamqt.simulation import noise_sigma, simulate_record
from streamqt.states import named_state, random_pure_state
from streamqt.stream.engine.settings import Settings
from tests.stream.desk import Desk
from tests.stream.rig import random_plan
from tools.verdict_rates import misfit_rate, simulated, verdict_rates

PLAN, RHO = random_plan(), random_pure_state(3, 1)
VALUES = simulate_record(PLAN, RHO, 0.02, seed=0)
PAPER = named_state("paper", 16)


def verdicts(desk):
    return [event["verdict"] for event in desk.events("verdict")]


@pytest.mark.parametrize("fault", ["rf amplitude", "trigger"])
def test_small_model_errors_raise_a_misfit_which_is_the_last_verdict(rf_plan, fault):
    sigma, model = noise_sigma(rf_plan, PAPER, 100), RfMicrowave(seed=1)
    if fault == "trigger":
        signal = np.append(rf_plan.signal(PAPER)[2:], [0, 0])
    else:
        signal = (
            replace(model, rf_x_hz=1.01 * model.rf_x_hz, rf_y_hz=1.01 * model.rf_y_hz).plan().signal(PAPER)
        )
    for stated in (sigma, None):
        desk = Desk(rf_plan, sigma=stated, target=PAPER, threshold=0.5)
        desk.chunks((signal + sigma * np.random.default_rng(0).normal(size=2000))[:1900], chunk=100)
        desk.send("end", count=1900)
        assert len(desk.events("misfit")) == desk.counters["misfits"] == 1
        assert verdicts(desk)[-1] == desk.finals[0]["verdict"] == "misfit"
        assert desk.physical()["warnings"] == ["misfit"]


def test_good_shots_seldom_raise_a_misfit(rf_plan):
    sigma = noise_sigma(rf_plan, PAPER, 100)
    assert misfit_rate(rf_plan, sigma, simulated(rf_plan, PAPER, sigma, 0), 1000) < 0.01


def test_where_no_test_has_power_the_shots_are_untested_and_that_is_said_once(rf_plan):
    """With σ estimated, a wrong model shows only if its operators, unlike these random ones, are smooth."""
    smooth = simulate_record(rf_plan, PAPER, 0.003, seed=0)
    for plan, values, sigma, expected in (
        (PLAN, VALUES, None, ["untested"]),
        (PLAN, VALUES, 0.02, []),
        (rf_plan, smooth, None, []),
    ):
        desk = Desk(plan, sigma=sigma)
        for shot in range(2):
            desk.chunks(values, shot=shot, chunk=2000)
        assert [final["warnings"] for final in desk.finals] == [expected] * 2
        assert [event["kind"] for event in desk.events()] == expected


@pytest.mark.parametrize(("target", "expected"), [(RHO, "pass"), (random_pure_state(3, 2), "fail")])
def test_a_verdict_comes_once_and_early_in_the_shot(target, expected):
    desk = Desk(PLAN, sigma=0.02, target=target, threshold=0.95)
    desk.chunks(VALUES, chunk=5)
    (event,) = desk.events()
    assert (event["verdict"], desk.finals[0]["verdict"]) == (expected, expected)
    assert event["samples"] <= 50
    assert event["bounds"][0] < np.vdot(target, RHO).real < event["bounds"][1]
    assert desk.linears[0]["verdict"] == "undecided"


def test_a_pass_is_withdrawn_when_the_rest_of_the_shot_does_not_fit():
    desk = Desk(PLAN, sigma=0.02, target=RHO, threshold=0.9)
    desk.chunks(VALUES * np.where(np.arange(200) < 120, 1, 1.3))
    assert (verdicts(desk), desk.finals[0]["verdict"]) == (["pass", "misfit"], "misfit")


def test_a_new_threshold_asks_the_question_afresh():
    desk = Desk(PLAN, sigma=0.02, target=RHO, threshold=0.5, mode="accumulate")
    desk.chunks(VALUES)
    desk.engine.configure(PLAN, replace(desk.engine.epoch.settings, threshold=0.99999))
    desk.chunks(simulate_record(PLAN, RHO, 0.02, seed=1), shot=1)
    assert [final["verdict"] for final in desk.finals] == ["pass", "undecided"]


@pytest.mark.parametrize("target", [RHO, None], ids=["half-interval", "expected error"])
def test_precision_is_announced_at_the_first_look_that_reaches_it(target):
    desk = Desk(PLAN, sigma=0.02, target=target, precision=0.005)
    desk.chunks(VALUES, chunk=5)
    errors = [f["expected_error"] if target is None else 1.96 * f["fidelity_stderr"] for f in desk.linears]
    (event,) = desk.events()
    assert (event["verdict"], event["samples"]) == ("precise", 5 + 5 * np.argmax(np.array(errors) <= 0.005))


@pytest.mark.parametrize("sigma", [0.05, None])
@pytest.mark.long
def test_false_passes_stay_rare_under_repeated_looks_where_plain_intervals_fail(sigma):
    settings = Settings(dim=3, sigma=sigma, target=RHO, threshold=0.9, mode="accumulate")
    rates = verdict_rates(PLAN, settings, 0.9, 0.05, 200, shots=2, chunk=10)
    assert max(rates["pass"], rates["fail"]) < 0.05
    assert rates["naive"] > 0.12


@pytest.mark.parametrize("confidence", [0.8, 0.95])
def test_brownian_motion_crosses_the_boundary_no_more_often_than_stated(confidence):
    """2,000 looks, over which the standard error falls from 1 to 1e-5."""
    times = np.geomspace(1, 1e10, 2000)
    steps = np.random.default_rng(0).normal(size=(2000, 2000)) * np.sqrt(np.diff(times, prepend=0))
    margins = [sequential_margin(time**-0.5, confidence) for time in times]
    crossed = (steps.cumsum(axis=1) / times > margins).any(axis=1).mean()
    assert 0.3 * (1 - confidence) < crossed < 1 - confidence
