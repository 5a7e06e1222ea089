"""Shots alone, accumulated and forgotten."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamqt.simulation import simulate_record
from streamqt.states import random_pure_state
from tests.stream.desk import Desk, batch
from tests.stream.rig import random_plan

PLAN, RHO, OTHER = random_plan(), random_pure_state(3, 1), random_pure_state(3, 2)
RECORDS = [simulate_record(PLAN, RHO, 0.05, seed=seed) for seed in range(4)]


@pytest.mark.parametrize(("mode", "keep"), [("single", 1e-30), ("accumulate", 1.0), ("forget", 0.6)])
def test_each_mode_is_a_weighted_batch_fit(mode, keep):
    desk = Desk(PLAN, sigma=0.05, mode=mode, forgetting=0.6)
    for shot, values in enumerate(RECORDS):
        desk.chunks(values[: 140 if shot == 1 else 200], shot=shot)
        desk.send("end", shot=shot, count=140 if shot == 1 else 200)
    came = np.r_[:340, 400:800]
    sigma = np.repeat(keep ** (np.arange(-3, 1) / 2), 200)
    expected = batch(np.tile(PLAN.operators, (4, 1, 1))[came], np.concatenate(RECORDS)[came], sigma[came])
    assert_allclose(desk.finals[-1]["rho"], expected, atol=1e-10)
    assert desk.finals[-1]["shots"] == (1 if mode == "single" else 4)


def test_errors_shrink_as_shots_accumulate_until_a_reset():
    desk = Desk(PLAN, sigma=0.05, mode="accumulate")
    for shot, values in enumerate(RECORDS):
        desk.chunks(values, shot=shot)
    desk.chunks(RECORDS[0], [0], shot=4)
    desk.engine.configure(PLAN, desk.engine.epoch.settings, reset=True)
    desk.chunks(RECORDS[0], range(20, 200, 20), shot=4)
    desk.chunks(RECORDS[0], shot=5)
    errors = np.array([final["expected_error"] for final in desk.finals])
    assert_allclose((errors[0] / errors) ** 2, [1, 2, 3, 4, 5, 1])


def test_forgetting_follows_a_jump_at_which_accumulation_reports_a_misfit():
    desks = [
        Desk(PLAN, sigma=0.05, target=OTHER, mode=mode, forgetting=0.5) for mode in ("forget", "accumulate")
    ]
    for shot in range(20):
        for desk in desks:
            desk.chunks(
                simulate_record(PLAN, RHO if shot < 10 else OTHER, 0.05, seed=shot), chunk=200, shot=shot
            )
    assert desks[0].finals[-1]["fidelity"] == pytest.approx(1, abs=0.01)
    assert [final["misfit"] for final in desks[1].finals[10:]] == [True] * 10
    assert "do not fit one state" in desks[1].events("misfit")[-1]["message"]


def test_forgetting_stays_finite_through_a_million_uninformative_samples():
    desk = Desk(sigma=0.05, mode="forget", forgetting=0.3, target=RHO, threshold=0.5)

    def informative(shot):
        desk.send("operators", shot=shot, start=0, operators=PLAN.operators)
        desk.chunks(RECORDS[0], chunk=200, shot=shot)
        desk.send("end", shot=shot, count=200)

    informative(0)
    desk.send("operators", shot=None, start=0, operators=np.tile(np.eye(3), (1000, 1, 1)))
    rng = np.random.default_rng(0)
    for shot in range(1, 1001):
        desk.engine.outbox.clear()
        desk.send("end", shot=shot, count=1000)
        desk.send("samples", shot=shot, start=0, values=1 + 0.05 * rng.normal(size=1000))
        assert np.abs(desk.finals[0]["rho"]).max() < 1.01
    assert_allclose(desk.physical()["rho"], np.eye(3) / 3, atol=1e-9)
    assert (desk.finals[0]["fidelity_stderr"], desk.finals[0]["verdict"]) == (np.inf, "undecided")
    informative(1001)
    assert_allclose(desk.finals[-1]["rho"], batch(PLAN.operators, RECORDS[0]), atol=1e-10)
