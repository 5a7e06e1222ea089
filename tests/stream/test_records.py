"""What real records hold: IQ samples, joined parts, unknown signals, a varying gain, and NaN for missing."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamqt import Detector, Plan
from streamqt.simulation import simulate_record
from streamqt.states import random_pure_state
from tests.stream.desk import Desk, batch, received
from tests.stream.drifting import benched
from tests.stream.rig import Service, random_plan, run

PLAN, RHO = random_plan(), random_pure_state(3, 1)
VALUES = simulate_record(PLAN, RHO, 0.02, seed=0)
HOLED = np.where(np.isin(np.arange(200), [0, 7, 8, *range(40, 60), 199]), np.nan, VALUES)
THERE = np.isfinite(HOLED)


def test_a_joined_iq_plan_is_served_and_replayed(tmp_path, capsys):
    cosine, sine = PLAN.operators[:100], PLAN.operators[100:]
    plan = Plan.join([Plan(cosine + 1j * sine, 1e3, iq=True), other := random_plan(samples=50, seed=1)])
    rest = simulate_record(other, RHO, 0.02, seed=1)
    values = np.r_[HOLED[:100] + 1j * HOLED[100:], rest]
    kept = np.r_[np.tile(np.isfinite(values[:100]), 2), np.ones(50, bool)]
    with Service(plan, "--sigma", 0.02, "--journal", tmp_path) as service:
        producer = service.producer()
        producer.send_shot(values, chunk=30, skip_nan=True)
        final, status = service.client.wait(0, producer.source), service.status()
        linear = service.client.latest("linear", final=True)
        assert service.log.count("take the settings as steady") == 1
    expected = batch(np.r_[PLAN.operators, other.operators][kept], np.r_[VALUES, rest][kept])
    assert_allclose(linear["rho"], expected, atol=1e-10)
    assert (final["ended"], final["missing"], final["warnings"]) == ("complete", 24, ["missing"])
    assert status["plan"]["iq"] and [tuple(part.values())[:3] for part in status["plan"]["parts"]] == [
        (100, 1e3, 0),
        (50, 1e6, 0),
    ]
    code, lines, _ = run(capsys, "journal", "replay", tmp_path, "--json")
    assert (code, lines[-1]["compared"]) == (0, 1)


@pytest.mark.parametrize("plan", [PLAN, None], ids=["plan", "live operators"])
def test_nan_is_a_missing_sample_only_on_request_and_complex_values_need_iq(plan):
    desk = Desk(plan, sigma=0.02)
    if plan is None:
        desk.send("operators", start=0, operators=PLAN.operators)
    desk.chunks(HOLED, [0])
    desk.chunks(np.where(THERE, np.inf, np.nan), [0], skip_nan=True)
    desk.chunks(VALUES + 1j, [0])
    assert [event["message"].split()[3].strip(",:") for event in desk.events()] == [
        "finite",
        "finite",
        "real",
    ]
    desk.send("end", count=200)
    desk.chunks(HOLED, [0, *range(0, 200, 20)], skip_nan=True)
    (final,) = desk.finals
    assert_allclose(final["rho"], batch(PLAN.operators[THERE], VALUES[THERE]), atol=1e-10)
    assert final["missing"] == 24
    assert [desk.counters[name] for name in ("used", "missing", "duplicate")] == [176, 24, 17]


def test_a_journal_takes_a_new_version_only_once_the_first_release_would_misread_it(tmp_path):
    with benched(options={"journal": tmp_path}) as bench:
        for shot, values in enumerate((VALUES, HOLED)):
            bench.send(values, shot, skip_nan=True)
            bench.final(shot)
            assert [path.read_bytes()[4] for path in sorted(tmp_path.glob("*.sqtj"))] == [1, 2][: shot + 1]


def test_the_record_topic_has_the_baseline_in_its_fit():
    plan = PLAN.with_detector(Detector(gain=2.0, offset=0.3, baseline_order=1))
    clean = plan.readout(RHO) + np.linspace(-1, 3, 200)
    desk = Desk(plan, sigma=1e-4)
    desk.chunks(np.where(THERE, clean, np.nan), skip_nan=True)
    record = received(desk.engine.jobs[0].record(desk.physical()["rho"]))
    assert_allclose(record["fit"][:199], clean[:199], atol=1e-3)
    assert (record["sigma"], np.isfinite(record["values"]).tolist()) == (1e-4, THERE.tolist())


def test_with_gain_spread_each_shots_own_gain_is_reported():
    plan = PLAN.with_detector(Detector(gain_spread=0.1))
    desk = Desk(plan, sigma=0.02, mode="accumulate", target=RHO)
    for shot, gain in enumerate(gains := (0.9, 1.1)):
        desk.chunks(
            gain * PLAN.signal(RHO) + np.random.default_rng(shot).normal(0, 0.02, len(PLAN)),
            shot=shot,
            chunk=100,
        )
    for final, gain in zip(desk.finals, gains, strict=True):
        assert abs(final["gain"] - gain) < 3 * final["gain_stderr"] < 0.03
        assert final["warnings"] == []


def test_a_released_journal_replays_though_short_and_clipped_records_are_now_solved_otherwise(capsys):
    """The first release wrote this at d = 12: a shot of 40 samples, and one of 200 with some clipped."""
    code, lines, _ = run(
        capsys, "journal", "replay", Path(__file__).parents[1] / "data/journal_v1_short", "--json"
    )
    short, clipped, summary = lines
    assert (short["rank"], short["clipped"], clipped["clipped"] > 0) == (40, 0, True)
    assert (code, summary["different"], summary["compared"] + summary["revised"]) == (0, 0, 2)


def test_clipping_that_nobody_declared_is_warned_of():
    desk = Desk(PLAN, sigma=0.02)
    desk.chunks(VALUES.clip(max=np.sort(VALUES)[-12]))
    assert "clipped" in desk.finals[0]["warnings"] and desk.finals[0]["clipped"] == 0
