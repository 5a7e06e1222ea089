"""The engine with a plan."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamqt import Detector, Plan, fidelity
from streamqt.simulation import simulate_record
from streamqt.states import random_mixed_state, random_pure_state
from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import encode
from tests.stream.desk import Desk, batch, random_operators
from tests.stream.rig import random_plan

PLAN, RHO = random_plan(), random_pure_state(3, 1)
VALUES = simulate_record(PLAN, RHO, 0.02, seed=0)
WHOLE = batch(PLAN.operators, VALUES)


@pytest.fixture
def desk():
    return Desk(PLAN, sigma=0.02, target=RHO)


def test_every_chunk_gets_the_batch_estimate_of_the_samples_so_far(desk):
    desk.chunks(VALUES, chunk=3)
    assert [fields["samples"] for fields in desk.linears] == [*range(3, 200, 3), 200]
    for fields in desk.linears:
        count = fields["samples"]
        assert_allclose(fields["rho"], batch(PLAN.operators[:count], VALUES[:count]), atol=1e-9)
        assert fields["rank"] == min(count, 8)
        assert fields["warnings"] == ["incomplete"] * (count < 8)
        assert np.isinf(fields["fidelity_stderr"]) == (count < 8)
    (final,) = desk.finals
    assert final["chi2"] == pytest.approx(np.sum((VALUES - PLAN.signal(WHOLE)) ** 2) / 0.02**2)
    assert (final["dof"], final["ended"], final["missing"]) == (192, "complete", 0)
    assert final["change"] == pytest.approx(np.linalg.norm(WHOLE - desk.linears[-2]["rho"]))


def test_the_physical_message_sets_the_unbiased_fidelity_beside_its_own(desk):
    desk.chunks(VALUES)
    physical = desk.physical()
    assert np.linalg.eigvalsh(physical["rho"])[0] > -1e-12
    assert physical["fidelity"] == pytest.approx(fidelity(physical["rho"], RHO))
    assert physical["fidelity_linear"] == pytest.approx(np.vdot(RHO, WHOLE).real)
    half = 1.959964 * physical["fidelity_stderr"]
    assert_allclose(physical["fidelity_interval"], physical["fidelity_linear"] + np.array([-half, half]))


def test_a_mixed_target_has_a_fidelity_and_no_error_bar():
    desk = Desk(PLAN, sigma=0.02, target=(mixed := random_mixed_state(3, 0)))
    desk.chunks(VALUES)
    values, vectors = np.linalg.eigh(mixed)
    root = vectors * np.sqrt(values)
    spectrum = np.linalg.eigvalsh(root.conj().T @ desk.physical()["rho"] @ root).clip(0)
    assert desk.physical()["fidelity"] == pytest.approx(np.sqrt(spectrum).sum() ** 2, abs=1e-6)
    assert "fidelity_stderr" not in desk.physical()


@pytest.mark.parametrize("seed", range(10))
def test_any_order_overlap_and_loss_gives_the_estimate_of_what_came(desk, seed):
    rng, came, sent = np.random.default_rng(seed), np.zeros(200, bool), 0
    for start, length in zip(rng.integers(0, 199, 15).tolist(), rng.integers(1, 30, 15), strict=True):
        desk.send("samples", start=start, values=VALUES[start : start + length])
        came[start : start + length] = True
        sent += len(VALUES[start : start + length])
    desk.send("end", count=200)
    assert not desk.finals
    desk.expire(1.0)
    (final,), (gap,) = desk.finals, desk.events("gap")
    assert_allclose(final["rho"], batch(PLAN.operators[came], VALUES[came]), atol=1e-9)
    assert final["missing"] == gap["missing"] == desk.counters["missing"] == 200 - came.sum()
    assert (desk.counters["used"], desk.counters["duplicate"]) == (came.sum(), sent - came.sum())
    assert "missing" in final["warnings"]


def test_a_chunk_that_the_end_overtook_still_counts(desk):
    desk.chunks(VALUES, range(0, 80, 20))
    desk.send("end", count=100)
    desk.chunks(VALUES, [80])
    assert [(final["samples"], final["missing"], final["ended"]) for final in desk.finals] == [
        (100, 0, "end")
    ]


def test_what_comes_after_a_shot_has_ended_changes_nothing(desk):
    desk.chunks(VALUES)
    desk.send("end", count=200)
    desk.chunks(VALUES + 1)
    desk.chunks(VALUES, [0], shot=1)
    desk.send("end", shot=1, count=20)
    desk.chunks(VALUES, [20], shot=1)
    assert [event["kind"] for event in desk.events()] == ["duplicate", "rejected"]
    assert all("new source" in event["message"] for event in desk.events())
    assert [desk.counters[name] for name in ("shots", "used", "duplicate", "rejected")] == [2, 220, 200, 20]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"start": 20, "values": [1.0, np.nan]}, "finite"),
        ({"start": 20, "values": [1e200]}, "finite"),
        ({"start": 199, "values": [1.0, 1.0]}, "past the plan"),
        ({"start": 0, "values": [np.inf], "shot": 5}, "finite"),
    ],
)
def test_a_refused_chunk_harms_nothing(desk, fields, cause):
    desk.chunks(VALUES, [0])
    desk.send("samples", **fields)
    desk.chunks(VALUES, range(20, 200, 20))
    (event,) = desk.events()
    assert event["kind"] == "rejected" and cause in event["message"]
    assert_allclose(desk.finals[0]["rho"], WHOLE, atol=1e-12)
    assert (desk.counters["rejected"], desk.counters["open_shots"]) == (len(fields["values"]), 0)


def test_a_plan_leaves_no_room_for_operators(desk):
    desk.send("operators", start=0, operators=random_operators(2, 3))
    assert "has a plan" in desk.events("rejected")[0]["message"]


def test_sigma_for_each_sample_weights_the_fit(desk):
    sigma = np.linspace(0.02, 0.2, 200)
    desk.send("samples", start=0, values=VALUES, sigma=sigma)
    assert_allclose(desk.finals[0]["rho"], batch(PLAN.operators, VALUES, sigma), atol=1e-10)


def test_an_unknown_sigma_is_estimated_and_does_not_mix_with_a_stated_one():
    desk = Desk(PLAN)
    desk.chunks(VALUES, [0])
    desk.chunks(VALUES, [20], sigma=0.02)
    desk.chunks(VALUES, range(20, 200, 20))
    assert "all samples or with none" in desk.events("rejected")[0]["message"]
    assert desk.finals[0]["sigma"] == pytest.approx(np.linalg.norm(VALUES - PLAN.signal(WHOLE)) / 192**0.5)


def test_clipped_and_pretrigger_samples_are_counted_and_left_out():
    plan = Plan(PLAN.operators, time_origin_s=-10e-6, detector=Detector(clip=(-1.2, 1.2)))
    desk, kept = Desk(plan, sigma=0.02), (np.abs(VALUES) < 1.2) & (np.arange(200) >= 10)
    desk.chunks(VALUES.clip(-1.2, 1.2))
    (final,), (event,) = desk.finals, desk.events()
    # That they were past the limits is itself a little information.
    assert (
        np.linalg.norm(final["rho"] - batch(PLAN.operators[kept], VALUES[kept]))
        < 0.1 * final["expected_error"]
    )
    assert final["clipped"] == event["clipped"] == desk.counters["clipped"] == 190 - kept.sum() > 20
    assert (final["warnings"], desk.counters["skipped"]) == (["clipped"], 10)


def test_a_silent_shot_is_ended_by_the_clock_and_sooner_once_overtaken(desk):
    desk.chunks(VALUES, [0], source="slow")
    desk.chunks(VALUES, [0])
    desk.chunks(VALUES, shot=1, now=0.5)
    for now, still_open in ((1.0, 2), (3.0, 1), (11.0, 0)):
        desk.expire(now)
        assert desk.counters["open_shots"] == still_open
    assert [(event["source"], event["shot"]) for event in desk.events("timeout")] == [("a", 0), ("slow", 0)]
    assert desk.counters["missing"] == 360


def test_open_shots_and_sources_are_bounded(desk, monkeypatch):
    monkeypatch.setattr(limits, "SOURCES", 100)
    for source in range(150):
        desk.chunks(VALUES, [0], source=source)
    assert (desk.counters["open_shots"], len(desk.engine.intake.sources)) == (limits.OPEN_SHOTS, 100)
    assert [(final["source"], final["ended"]) for final in desk.finals] == [(n, "evicted") for n in range(86)]


def test_final_estimates_do_not_depend_on_how_often_anyone_looked(desk):
    desk.chunks(VALUES)
    behind = Desk(PLAN, sigma=0.02, target=RHO)
    for start in range(0, 200, 20):
        fields = {"source": "a", "shot": 0, "start": start, "values": VALUES[start : start + 20]}
        behind.engine.receive(encode("samples", fields))
    assert np.array_equal(behind.physical()["rho"], desk.physical()["rho"])
    assert len(behind.linears) + behind.counters["coalesced"] == 10


def test_a_shot_under_way_finishes_with_the_plan_that_it_began_with(desk):
    other = random_plan(seed=5)
    desk.chunks(VALUES, [0])
    desk.engine.configure(other, desk.engine.epoch.settings)
    desk.chunks(values := simulate_record(other, RHO, 0.02, seed=1), shot=1)
    desk.chunks(VALUES, range(20, 200, 20))
    assert_allclose(desk.finals[0]["rho"], batch(other.operators, values), atol=1e-10)
    assert_allclose(desk.finals[1]["rho"], WHOLE, atol=1e-10)


def test_running_solves_are_of_the_newest_shot_and_only_when_there_is_news(desk):
    desk.chunks(VALUES, [0], now=1.0)
    desk.chunks(VALUES, [0, 20], shot=1, now=2.0)
    assert desk.engine.running_job(0.5) is None
    assert [desk.engine.running_job(3.0).key[1] for _ in range(2)] == [1, 0]
    assert desk.engine.running_job(3.0) is None


def test_watched_observables_follow_the_state_through_the_shot(rf_plan):
    """The Faraday signal is the observable's value at each moment, so the two must agree."""
    rho = random_pure_state(16, 2)
    signal = rf_plan.signal(rho)
    desk = Desk(rf_plan, sigma=1e-6, watch={"Fz": rf_plan.observables["Fz"]})
    settings = replace(desk.engine.epoch.settings, watch={"signal": rf_plan.operators[0]})
    desk.chunks(signal, [0], chunk=1000)
    assert desk.linears[0]["observables"]["Fz"]["value"] == pytest.approx(
        np.vdot(rf_plan.observables["Fz"], rho).real, abs=1e-6
    )
    desk.engine.configure(rf_plan, settings)
    desk.chunks(signal, [1000, 1500], chunk=500)
    for fields, sample in zip(desk.linears[1:], (1499, 1999), strict=True):
        watched = fields["observables"]["signal"]
        assert (watched["value"], watched["now_sample"]) == (pytest.approx(signal[0], abs=1e-6), sample)
        assert watched["now"] == pytest.approx(signal[sample], abs=1e-6)


@pytest.mark.parametrize("ended", ["end", "timeout"])
def test_a_service_that_stays_behind_still_ends_a_shot_that_its_source_has_left(ended):
    plan = random_plan()
    desk, values = Desk(plan, sigma=0.02), plan.signal(np.eye(3) / 3)
    desk.send("samples", start=0, values=values[:150])
    if ended == "end":
        desk.send("end", count=200)
    desk.send("samples", now=0.1, shot=1, start=0, values=values)
    desk.send("samples", now=50.0, source="b", start=0, values=values)
    desk.expire(50.0, behind=True)
    assert desk.counters["open_shots"] == 1, "its last samples may be in the waiting input"
    desk.send("samples", now=50.0, shot=2, start=0, values=values)
    desk.expire(50.0, behind=True)
    assert [desk.finals[-1][name] for name in ("shot", "missing", "ended")] == [0, 50, ended]


def test_samples_past_the_plan_get_advice_that_a_producer_can_follow():
    desk = Desk(random_plan(), sigma=0.02)
    desk.send("samples", start=200, values=np.zeros(10))
    assert "own `shot` number" in desk.events("rejected")[0]["message"]


def test_what_was_not_asked_for_is_left_off_the_wire():
    desk = Desk(PLAN, sigma=0.02)
    desk.chunks(VALUES)
    unasked = {"verdict", "precise", "provisional", "fidelity", "parameters", "pinned", "gain", "observables"}
    assert not unasked & {name for fields in (*desk.linears, desk.physical()) for name in fields}


def test_a_fault_in_one_final_estimate_costs_that_shot_alone(desk, monkeypatch):
    with monkeypatch.context() as broken:
        broken.setattr("streamqt.stream.engine.evaluation.shot_result", lambda *_, **__: 1 / 0)
        desk.engine.receive(encode("samples", {"source": "a", "shot": 0, "start": 0, "values": VALUES}))
    (event,) = desk.events()
    assert (event["kind"], event["shot"], event["no_estimate"]) == ("error", 0, True)
    desk.engine.outbox.clear()
    desk.chunks(VALUES, shot=1)
    assert [(final["shot"], final["number"]) for final in desk.finals] == [(1, 0)]


def test_a_job_counts_the_matrices_that_it_shares_with_no_other(rf_plan):
    desk, values = Desk(rf_plan, sigma=0.01), rf_plan.signal(np.eye(16) / 16)
    for shot, missing in enumerate((None, None, 7)):
        desk.chunks(
            np.where(np.arange(2000) == missing, np.nan, values), shot=shot, chunk=2000, skip_nan=True
        )
    _, shared, own = (job.nbytes for job in desk.engine.jobs)
    assert values.nbytes < shared < 8 * 16**4 < own - shared


def test_a_target_of_another_dimension_is_not_held_against_a_shot_under_way():
    desk = Desk(sigma=0.02)
    desk.send("operators", start=0, operators=PLAN.operators)
    desk.chunks(VALUES, [0])
    qubit = {"target": np.diag([1.0, 0]), "watch": {"Z": np.diag([1.0, -1])}}
    desk.engine.configure(None, replace(desk.engine.epoch.settings, **qubit))
    desk.send("end", count=20)
    assert not {"fidelity", "observables"} & {*desk.finals[0], *desk.physical()}


def test_a_tracked_shot_is_not_evolved_by_the_dynamics_of_the_stated_settings(rf_plan):
    desk = Desk(rf_plan, sigma=0.01, tracking=True, watch={"Fz": rf_plan.observables["Fz"]})
    desk.chunks(np.zeros(1000), chunk=1000)
    assert set(desk.linears[0]["observables"]["Fz"]) == {"value", "stderr"}
