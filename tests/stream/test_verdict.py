"""The state machine of the verdict, and what the engine lets into it."""

from dataclasses import replace

import numpy as np
import pytest

from streamqt.simulation import simulate_record
from streamqt.states import named_state, random_pure_state
from streamqt.stream.engine.verdict import Answer, Verdict
from streamqt.stream.wire.messages import encode
from tests.stream.desk import Desk
from tests.stream.rig import random_plan

PLAN, RHO, PAPER = random_plan(), random_pure_state(3, 1), named_state("paper", 16)
VALUES = simulate_record(PLAN, RHO, 0.02, seed=0)


@pytest.mark.parametrize(
    "script",
    [
        "early undecided undecided, early pass pass pass, early undecided pass, final pass pass",
        "early pass pass pass, final undecided undecided, early pass pass",
        "early fail fail fail, early undecided fail, early pass pass pass, early fail fail fail",
        "early pass pass pass, early misfit misfit misfit, early misfit misfit, final pass pass pass",
        "final fail fail fail, early misfit misfit misfit, early fail fail fail",
        "final misfit misfit misfit, early undecided undecided, early misfit misfit misfit",
        "final misfit misfit misfit, early pass pass pass",
        "final pass pass pass, unphysical pass pass misfit, final pass pass, physical pass pass pass",
        "final pass pass pass, unphysical pass pass misfit, unphysical pass pass",
        "final pass pass pass, final fail fail fail, unphysical pass fail misfit, "
        "physical pass fail, early fail fail fail",
        "final misfit misfit misfit, final pass pass pass, unphysical misfit pass",
    ],
)
def test_each_input_gives_what_stands_and_what_is_announced(script):
    """Each step is the kind of input, what it finds, what stands after it, and any words."""
    verdict = Verdict()
    for step in script.split(", "):
        kind, found, standing, *words = step.split()
        if kind in ("early", "final"):
            said = verdict.evaluated(Answer(found), final=kind == "final")
        else:
            said = verdict.solved(Answer(found), unphysical=kind == "unphysical")
        assert (verdict.standing.verdict, said) == (standing, words), step
        verdict = Verdict.from_list(verdict.to_list())


def test_a_precision_is_announced_once_until_a_misfit_withdraws_it():
    verdict, reached, not_yet = Verdict(), Answer(precise=True), Answer()
    steps = [
        (reached, False),
        (not_yet, False),
        (not_yet, True),
        (reached, False),
        (not_yet.withdrawn(), False),
        (reached, False),
    ]
    heard = []
    for found, final in steps:
        heard.append((verdict.evaluated(found, final=final), verdict.standing.precise))
        verdict = Verdict.from_list(verdict.to_list())
    assert heard == [
        (["precise"], True),
        ([], True),
        ([], False),
        ([], True),
        (["misfit"], False),
        (["precise"], True),
    ]


def residuals(*stretches):
    """Noise that moves no estimate: for each (length, chi-squared), of just that size and beyond any fit."""
    rng, parts, start = np.random.default_rng(0), [], 0
    for length, chi2 in stretches:
        basis = np.linalg.qr(PLAN.coordinates[start : start + length])[0]
        noise = rng.normal(size=length)
        noise -= basis @ (basis.T @ noise)
        parts.append(0.02 * chi2**0.5 * noise / np.linalg.norm(noise))
        start += length
    return np.concatenate(parts)


def finals_of(plan, values, chunk, look, **settings):
    desk = Desk(plan, **settings)
    for start in range(0, len(values), chunk):
        fields = {"source": "a", "shot": 0, "start": start, "values": values[start : start + chunk]}
        desk.engine.receive(encode("samples", fields))
        if look:
            desk.engine.evaluate()
    names = "misfit", "warnings", "verdict", "precise", "doubts"
    return desk, [[final[name] for name in names] for final in (desk.finals[0], desk.physical())]


@pytest.mark.parametrize("sigma", [0.00277, None])
def test_a_ten_sigma_glitch_ends_the_same_however_it_is_sent(rf_plan, sigma):
    values = simulate_record(rf_plan, PAPER, 0.00277, seed=0)
    values[300] += 10 * 0.00277
    settings = {"sigma": sigma, "target": PAPER, "threshold": 0.95, "precision": 0.1}
    found = [
        finals_of(rf_plan, values, *way, **settings)[1] for way in ((50, True), (50, False), (2000, False))
    ]
    assert found[0] == found[1] == found[2]
    assert found[0][0][:4] == [True, ["misfit"], "misfit", False]


def test_an_early_misfit_that_the_whole_record_does_not_bear_out_is_dropped():
    values = PLAN.signal(RHO) + residuals((30, 75), (170, 120))
    settings = {"sigma": 0.02, "target": RHO, "threshold": 0.9, "precision": 0.1}
    (slow, slowly), (_, at_once) = (finals_of(PLAN, values, chunk, True, **settings) for chunk in (30, 200))
    assert [fields["warnings"] for fields in slow.linears] == [["misfit"]] * 6 + [[]]
    assert slowly == at_once == [[False, [], "pass", True, []]] * 2
    assert [event["verdict"] for event in slow.events("verdict")] == ["misfit", "pass", "precise"]
    assert (len(slow.events("misfit")), slow.counters["misfits"]) == (1, 0)


def test_an_early_pass_does_not_decide_the_final_verdict():
    # Within the noise, the first samples look better than the threshold and the rest look worse.
    fidelity = np.where(np.arange(200) < 60, 1.0, 0.9865)
    values = fidelity * PLAN.signal(RHO) + (1 - fidelity) * PLAN.signal((np.eye(3) - RHO) / 2)
    values += residuals((60, 52), (140, 130))
    settings = {"sigma": 0.02, "target": RHO, "threshold": 0.99, "precision": 1.0}
    (slow, slowly), (_, at_once) = (finals_of(PLAN, values, chunk, True, **settings) for chunk in (20, 200))
    assert slow.linears[-2]["verdict"] == "pass"
    assert slowly == at_once and slowly[0][:3] == [False, [], "undecided"]


def test_an_early_verdict_is_held_back_while_the_fit_is_doubtful():
    desk = Desk(PLAN, sigma=0.02, target=RHO, threshold=0.5, precision=0.5)
    desk.chunks(PLAN.signal(RHO) + residuals((40, 64), (40, 25), (120, 110)), chunk=40)
    first = desk.linears[0]
    assert 1e-5 < first["fit_p"] < 4e-3 and first["fidelity_bounds"][0] > 0.9
    assert (first["verdict"], first["precise"], first["warnings"]) == ("undecided", False, [])
    assert [(event["verdict"], 40 < event["position"] < 200) for event in desk.events()] == [
        ("pass", True),
        ("precise", True),
    ]


def test_an_early_precision_is_held_back_too():
    desk = Desk(PLAN, sigma=0.02, precision=0.5)
    desk.chunks((PLAN.signal(RHO) + residuals((40, 64), (160, 150)))[:40], chunk=40)
    assert (desk.linears[0]["precise"], desk.events()) == (False, [])


def test_with_sigma_estimated_a_verdict_waits_for_enough_samples_to_test_the_model():
    desk = Desk(PLAN, target=RHO, threshold=0.5)
    desk.chunks(VALUES, chunk=2)
    assert 38 <= desk.events("verdict")[0]["position"] < 70


def test_a_glitch_in_mid_shot_is_flagged_at_once_even_just_after_a_test():
    desk = Desk(PLAN, sigma=0.02, target=RHO, threshold=0.5)
    desk.chunks(VALUES + 5 * (np.arange(200) == 101), [0], chunk=100)
    desk.chunks(VALUES + 5 * (np.arange(200) == 101), [100], chunk=2)
    assert [fields["verdict"] for fields in desk.linears] == ["pass", "misfit"]
    assert desk.linears[1]["fidelity_stderr"] > 10 * desk.linears[0]["fidelity_stderr"]
    assert desk.engine.running_job(0.0).solve().fields["warnings"] == ["misfit"]


def test_witnesses_give_a_verdict_before_the_record_is_complete(rf_plan):
    desk = Desk(rf_plan, sigma=0.00277, target=PAPER, threshold=0.98)
    desk.chunks(simulate_record(rf_plan, PAPER, 0.00277, seed=0), chunk=100)
    (event,) = desk.events()
    assert event["verdict"] == "pass" and event["position"] <= 1000 and event["bounds"][0] > 0.98
    at = desk.linears[event["position"] // 100 - 1]
    assert at["fidelity_interval"][0] < 0.95 and event["bounds"][0] < at["fidelity_bounds"][0] < 1


def test_a_flagged_shot_says_how_large_its_misfit_is_and_has_errors_to_match():
    extra = 0.06 * np.random.default_rng(1).normal(size=200)
    desks = [Desk(PLAN, sigma=0.02, target=RHO, watch={"target": RHO}) for _ in range(2)]
    for desk, values in zip(desks, (VALUES, VALUES + extra), strict=True):
        desk.chunks(values, chunk=200)
    good, bad = (desk.physical() for desk in desks)
    assert (good["widening"], good["doubts"], bad["widening"]) == (1, [], pytest.approx(10**0.5, rel=0.2))
    assert bad["misfit_size"] == pytest.approx(0.06 / np.std(PLAN.signal(RHO)), rel=0.2)
    assert desks[1].events("misfit")[0]["misfit_size"] == bad["misfit_size"]
    for figure in (
        lambda fields: fields["stderr"].real,
        lambda fields: fields["fidelity_stderr"],
        lambda fields: fields["expected_error"],
        lambda fields: fields["observables"]["target"]["stderr"],
    ):
        assert figure(bad) == pytest.approx(bad["widening"] * figure(good))
    assert abs(good["purity_linear"] - 1) < 3 * good["purity_stderr"] < bad["purity_stderr"] * 1.5


def test_during_a_shot_the_model_is_tested_only_on_fresh_suspicion_or_for_a_new_claim():
    def tests(values, **settings):
        desk = Desk(PLAN, sigma=0.02, **settings)
        desk.chunks(values[:190], chunk=10)
        p_values = np.nan_to_num([fields["fit_p"] for fields in desk.linears], nan=-1)
        return (10 + 10 * np.flatnonzero(np.diff(p_values, prepend=-1))).tolist(), desk.linears[-1]["misfit"]

    assert tests(VALUES) == ([], False)
    assert len(tests(VALUES, target=RHO, threshold=0.5)[0]) == 1
    # Chi-squared stays between 4.1 and 4.6 of its errors too high, which is suspect and no more.
    stretches = [(60, 97), *((10, 13.7 - step / 6) for step in range(14))]
    at, misfit = tests(PLAN.signal(RHO) + residuals(*stretches))
    assert len(at) > 3 and not misfit
    assert at[1:] == [10 * (12 * before // 100 + 1) for before in at[:-1]], (
        "each time it has grown by a fifth"
    )
    assert tests(PLAN.signal(RHO) + residuals((20, 200), (180, 2000))) == ([10, 20], True), (
        "and not once it is flagged"
    )


@pytest.mark.parametrize("mode", ["single", "accumulate"])
def test_a_new_question_is_answered_afresh_in_mid_shot_and_an_old_one_is_not(mode):
    desk = Desk(PLAN, sigma=0.02, target=RHO, threshold=0.5, mode=mode)
    for start, change in ((0, {}), (50, {"method": "low-rank"}), (100, {"threshold": 0.6})):
        desk.engine.configure(PLAN, replace(desk.engine.epoch.settings, **change))
        desk.chunks(VALUES, [start], chunk=50)
    assert [(event["position"], event["threshold"]) for event in desk.events()] == [(50, 0.5), (150, 0.6)]


BEYOND = PLAN.signal(1.2 * RHO - 0.2 * np.eye(3) / 3)


def test_the_solver_adds_its_findings_to_final_estimates_alone():
    desk = Desk(PLAN, sigma=0.02, target=RHO, threshold=0.9, precision=0.1)
    desk.chunks(BEYOND + VALUES - PLAN.signal(RHO), [0], chunk=100)
    running = desk.engine.running_job(0.0)
    assert desk.engine.solved(running, running.solve()).fields["verdict"] == "misfit"
    desk.chunks(BEYOND + VALUES - PLAN.signal(RHO), [100], chunk=100)
    assert [event["verdict"] for event in desk.events()] == ["pass", "precise"]
    (job,) = desk.engine.jobs
    (stalled := job.solve()).fields["converged"] = False
    final = desk.engine.solved(job, stalled).fields
    assert (final["verdict"], final["precise"], final["unphysical"]) == ("misfit", False, True)
    assert final["change"] == pytest.approx(np.linalg.norm(final["rho"] - running.solve().estimate.rho))
    assert [event.get("verdict", event["kind"]) for event in desk.events()[2:]] == [
        "misfit",
        "misfit",
        "solver",
    ]
    assert desk.counters["misfits"] == 1


@pytest.mark.parametrize(
    ("mode", "change", "reset", "withdrawn"),
    [
        ("accumulate", {}, False, True),
        ("accumulate", {"threshold": 0.8}, False, False),
        ("accumulate", {}, True, False),
        ("forget", {}, False, False),
    ],
)
def test_a_late_solve_bears_only_on_the_question_that_it_was_for(mode, change, reset, withdrawn):
    """The job comes from another engine, as it does from before a journal's last checkpoint."""
    before, after = (Desk(PLAN, sigma=0.02, target=RHO, threshold=0.9, mode=mode) for _ in range(2))
    before.chunks(BEYOND)
    after.chunks(BEYOND[:20])
    after.engine.configure(PLAN, replace(after.engine.epoch.settings, **change), reset=reset)
    after.engine.review(before.engine.jobs[0], unphysical=True)
    assert any(group.verdict.unphysical for group in after.engine.epoch.groups.values()) == withdrawn
