"""What a pool does with a shot that does not belong in it."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from streamqt.basis import to_coordinates
from streamqt.simulation import simulate_record
from streamqt.states import named_state, random_pure_state
from tests.stream.desk import Desk
from tests.stream.drifting import benched
from tests.stream.rig import random_plan

PLAN, RHO, PAPER = random_plan(), random_pure_state(3, 1), named_state("paper", 16)
RECORDS = [simulate_record(PLAN, RHO, 0.02, seed=seed) for seed in range(6)]
SNR_100 = 0.00277


def depolarised(target, fidelity):
    share = (1 - fidelity) * len(target) / (len(target) - 1)
    return (1 - share) * target + share * np.eye(len(target)) / len(target)


def pooled(plan, records, chunk=2000, **settings):
    desk = Desk(plan, **settings)
    for shot, values in enumerate(records):
        desk.chunks(values, shot=shot, chunk=chunk)
    return desk


@pytest.mark.parametrize(
    ("mode", "sigma"), [("accumulate", None), ("accumulate", SNR_100), ("forget", SNR_100)]
)
@pytest.mark.parametrize(
    "odd", [random_pure_state(16, 1), depolarised(PAPER, 0.7)], ids=["another", "poorer"]
)
def test_each_shot_is_tested_against_the_pool(rf_plan, mode, sigma, odd):
    states = [depolarised(PAPER, 0.99)] * 10 + [odd]
    records = [simulate_record(rf_plan, state, SNR_100, seed=seed) for seed, state in enumerate(states)]
    desk = pooled(rf_plan, records, sigma=sigma, mode=mode, target=PAPER, threshold=0.95)
    assert [final["verdict"] for final in desk.finals] == ["pass"] * 10 + ["misfit"]
    assert desk.finals[-1]["warnings"] == desk.physical()["warnings"] == ["misfit"]
    (event,) = desk.events("misfit")
    assert event["shot"] == 10 and "earlier ones" in event["message"]


def test_under_forgetting_a_shot_earns_no_early_pass_from_the_ones_before():
    poor = simulate_record(PLAN, depolarised(RHO, 0.7), 0.02, seed=9)
    desk = pooled(PLAN, [*RECORDS[:2], poor], 2, sigma=0.02, mode="forget", target=RHO, threshold=0.9)
    events = desk.events("verdict")
    assert [(event["shot"], event["verdict"]) for event in events] == [
        (0, "pass"),
        (1, "pass"),
        (2, "misfit"),
    ]
    assert 8 <= events[1]["position"] < 60


@pytest.mark.parametrize("sigma", [0.02, None])
@pytest.mark.parametrize("place", [0, 3])
@pytest.mark.parametrize(
    ("mode", "wild"), [("accumulate", 5.0), ("forget", 5.0), ("forget", 1e4), ("forget", 9.9e37)]
)
def test_one_wild_sample_never_leaves_a_wrong_pooled_figure_unflagged(mode, wild, place, sigma):
    records = [simulate_record(PLAN, RHO, 0.02, seed=seed) for seed in range(250 if wild > 1e9 else 60)]
    records[place][77] = wild
    desk = pooled(PLAN, records, 100, sigma=sigma, mode=mode, forgetting=0.3, target=RHO)
    assert desk.finals[place]["misfit"]
    trusted = [fields for fields in desk.linears if not fields["misfit"]]
    assert all(abs(fields["fidelity"] - 1) < 4.5 * fields["fidelity_stderr"] for fields in trusted)
    # It stays in an accumulation for good, and a pool that forgets is as good as new in the end.
    assert all(fields["misfit"] for fields in desk.linears[-6:]) == (mode == "accumulate")
    assert mode == "accumulate" or desk.finals[-1]["fidelity_stderr"] < 0.0015


def test_a_shot_that_misfits_only_by_chance_leaves_no_taint():
    unlucky = PLAN.signal(RHO) + 1.2 * 0.02 * np.random.default_rng(0).normal(size=200) / 0.96
    desk = pooled(PLAN, [RECORDS[1], unlucky, RECORDS[2]], sigma=0.02, mode="accumulate")
    assert 1e-9 < desk.finals[1]["fit_p"] < 1e-3
    assert [final["misfit"] for final in desk.finals] == [False, True, False]


def test_a_checkpoint_keeps_the_taint_and_what_was_announced(tmp_path):
    settings = {"mode": "accumulate", "target": RHO, "threshold": 0.5, "options": {"journal": tmp_path}}
    # Too small for the pool's own chi-squared to see, so that only the taint tells of it.
    records = [RECORDS[0], RECORDS[1], RECORDS[2] + 0.2 * (np.arange(200) == 50), RECORDS[3]]
    heard = []
    for shot, values in enumerate(records):
        # The second start begins a segment, so that the next has nothing but its checkpoint.
        with benched(**settings):
            pass
        with benched(**settings) as bench:
            bench.send(values, shot)
            heard.append((bench.final(shot)["verdict"], [verdict for verdict, _ in bench.verdicts()]))
    assert heard == [("pass", ["pass"]), ("pass", []), ("misfit", ["misfit"]), ("misfit", [])]


def test_a_restart_knows_from_the_journal_that_the_solver_had_withdrawn_the_verdict(tmp_path):
    settings = {"mode": "accumulate", "target": np.diag([1.0, 0, 0]), "threshold": 0.9}
    with benched(options={"journal": tmp_path / "first"}, **settings) as bench:
        bench.send(PLAN.signal(np.diag([1.005, -0.005, 0])))
        assert bench.final(0)["unphysical"]
    with benched(
        options={"journal": shutil.copytree(tmp_path / "first", tmp_path / "then")}, **settings
    ) as bench:
        bench.send(PLAN.signal(np.diag([1.0, 0, 0])), 1)
        assert not bench.final(1)["misfit"]
        assert bench.until(bench.verdicts) == [("pass", 200)]


def test_a_change_along_the_target_alone_is_seen_where_the_whole_state_hides_it(rf_plan):
    rows = rf_plan.coordinates[:, :-1]
    shift = rows @ np.linalg.solve(rows.T @ rows, to_coordinates(PAPER)[:-1])
    records = [simulate_record(rf_plan, PAPER, SNR_100, seed=seed) for seed in range(4)]
    records[3] = records[3] - 7 * SNR_100 * shift / np.linalg.norm(shift)
    aimed, blind = (pooled(rf_plan, records, sigma=SNR_100, mode="forget", target=t) for t in (PAPER, None))
    assert "this shot's fidelity" in aimed.finals[3]["doubts"][0] and not blind.finals[3]["misfit"]


def test_an_accumulation_decides_on_its_pool_however_little_the_shot_adds():
    desk = pooled(PLAN, RECORDS[:2], sigma=0.02, mode="accumulate", target=RHO)
    desk.engine.configure(PLAN, replace(desk.engine.epoch.settings, threshold=0.9))
    desk.chunks(RECORDS[2][:2], shot=2)
    assert [(event["verdict"], event["position"]) for event in desk.events()] == [("pass", 2)]


def test_a_bad_shot_in_a_tainted_pool_is_warned_of_once():
    desk = pooled(PLAN, [RECORDS[0] + 1, RECORDS[1] + 1], 100, sigma=0.02, mode="accumulate")
    assert [fields["warnings"] for fields in desk.linears] == [["misfit"]] * 4
    assert [event["shot"] for event in desk.events()] == [0, 1]


@pytest.mark.parametrize(
    ("change", "afresh"),
    [
        ({"sigma": 0.021}, True),
        ({"mode": "accumulate"}, True),
        ({"forgetting": 0.5}, True),
        ({"confidence": 0.9}, False),
    ],
)
def test_a_pool_starts_afresh_when_its_shots_would_be_weighed_otherwise(change, afresh):
    desk = pooled(PLAN, RECORDS[:1], sigma=0.02, mode="forget")
    desk.engine.configure(PLAN, replace(desk.engine.epoch.settings, **change))
    desk.chunks(RECORDS[1], shot=1)
    assert (desk.finals[1]["epoch"], desk.finals[1]["shots"]) == ((1, 1) if afresh else (0, 2))
