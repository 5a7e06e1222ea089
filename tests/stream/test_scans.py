"""What travels with a shot, several plans in one service, and a pool for each value of a tag."""

import csv
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamqt import InputError, Plan
from streamqt.simulation import simulate_record
from streamqt.states import random_pure_state
from streamqt.stream import Client, Producer, Server, ServiceError
from streamqt.stream.journal import segments
from streamqt.stream.service.changes import carry_out
from streamqt.stream.wire import limits
from tests.stream.desk import Desk, batch
from tests.stream.drifting import NOMINAL, RHO, ToyTracker, benched, record_at
from tests.stream.rig import PATIENCE_S, Service, random_plan, run

PLANS = {"a": NOMINAL, "b": random_plan(samples=120, seed=5)}
STATES = [random_pure_state(3, seed) for seed in range(3)]


def record(state=0, seed=0, plan="a"):
    return simulate_record(PLANS[plan], STATES[state], 0.02, seed=seed)


def test_each_estimate_names_its_target_and_a_shots_own_outlasts_set_target():
    with benched(target=STATES[0], threshold=0.9) as bench:
        bench.send(record(0), 0)
        first = bench.final(0)
        bench.send(record(1)[:100], 1, target=STATES[1], tags={"x": 1.5})
        carry_out(bench.service, {"command": "set_target", "target": "basis:2"})
        bench.send(record(1), 1, first=100, target="basis:0", tags={"x": 7})
        bench.send(record(1), 2)
        own, later = bench.final(1), bench.final(2)
        assert bench.status()["target_id"] == later["target_id"]
        history = bench.service.outlet.results.catch_up("history")[0]["shots"]
    assert (own["tags"], own["own_target"], own["verdict"]) == ({"x": 1.5}, True, "pass")
    assert bench.published("linear", shot=1)[0]["target_id"] == own["target_id"] != first["target_id"]
    assert_allclose(own["target"], STATES[1], atol=1e-12)
    assert own["fidelity_linear"] == pytest.approx(
        np.vdot(STATES[1], batch(NOMINAL.operators, record(1))).real
    )
    assert (later["target_name"], "own_target" in later, "tags" in later) == ("basis:2", False, False)
    for name in ("fidelity_linear", "target_id"):
        assert [entry[name] for entry in history] == [each[name] for each in (first, own, later)]


@pytest.mark.parametrize("late", [False, True], ids=["named first", "named last"])
def test_groups_pool_the_shots_of_all_plans_and_nothing_else(late):
    desk, sent = Desk(PLANS, sigma=0.02, mode="accumulate", group_by="x"), {}
    for shot in range(12):
        state, name = shot % 3, "ab"[shot % 2]
        values = record(state, shot, name)
        sent.setdefault(state, []).append((PLANS[name].operators, values))
        about = {
            "plan": name,
            "target": STATES[state],
            "tags": {"x": (2, "2", None)[state]} if state < 2 else {},
        }
        desk.chunks(values[:100], shot=shot, **({} if late else about))
        assert desk.counters["queued"] == 100 * late
        desk.send("samples", shot=shot, start=100, values=values[100:], **(about if late else {}))
    for state, final in enumerate(desk.finals[-3:]):
        operators, values = map(np.concatenate, zip(*sent[state], strict=True))
        assert_allclose(final["rho"], batch(operators, values), atol=1e-10)
        assert (final["group"], final["shots"], final["warnings"]) == ((2, "2", None)[state], 4, [])
        assert abs(final["fidelity_linear"] - 1) < 4 * final["fidelity_stderr"]
    assert [final["plan"] for final in desk.finals[:2]] == ["a", "b"] and not desk.events()
    assert desk.engine.intake.usage.nbytes == 0


def test_a_late_joiner_gets_the_last_estimate_of_every_group_since_the_reset(monkeypatch):
    monkeypatch.setattr(limits, "HISTORY_SHOTS", 2)
    with benched(mode="accumulate", group_by="x") as bench:
        for shot, x in enumerate((9, 1, 2, 3, 3, 3)):
            bench.send(record(0, shot), shot, tags={"x": x})
            bench.final(shot)
            if not shot:
                carry_out(bench.service, {"command": "reset"})
        (history,) = bench.service.outlet.results.catch_up("history")
    assert [(entry["group"], entry["shots"]) for entry in history["groups"]] == [(1, 1), (2, 1), (3, 3)]


def test_shots_can_be_grouped_by_their_own_targets():
    desk = Desk(NOMINAL, sigma=0.02, mode="accumulate", group_by="target")
    for shot in range(4):
        # A ket with any phase is the same target as its projector.
        ket = 1j**shot * np.linalg.eigh(STATES[shot % 2])[1][:, -1]
        desk.chunks(record(shot % 2, shot), shot=shot, target=ket if shot else STATES[0])
    assert [(final["shots"], final["warnings"]) for final in desk.finals] == [(1, [])] * 2 + [(2, [])] * 2


def test_plans_of_two_dimensions_or_grouped_by_plan_stay_apart():
    qubit = random_plan(2, 50)
    for plans, group_by in (({"a": NOMINAL, "b": qubit}, None), (PLANS, "plan")):
        desk = Desk(plans, sigma=0.02, mode="accumulate", group_by=group_by, target=STATES[0])
        for shot, name in enumerate("abab"):
            rho = STATES[0] if plans[name].dim == 3 else np.eye(2) / 2
            desk.chunks(simulate_record(plans[name], rho, 0.02, seed=shot), shot=shot, plan=name)
        assert [(final["shots"], final["warnings"]) for final in desk.finals] == [(1, [])] * 2 + [(2, [])] * 2
        assert ("fidelity" in desk.finals[-1]) == (group_by is not None)


@pytest.mark.parametrize(
    ("about", "cause"),
    [
        ({"tags": [1]}, "must be a map"),
        ({"tags": {"x": math.nan}}, "finite number"),
        ({"tags": {"x": [1]}}, "finite number"),
        ({"tags": {"x": "y" * 257}}, "limit of 256"),
        ({"tags": {"x" * 65: 1}}, "1 to 64"),
        ({"tags": {f"x{i}": 1 for i in range(257)}}, "limit of 256"),
        ({"tags": {f"x{i}": "y" * 200 for i in range(50)}}, "limit of 8,192"),
        ({"tags": {"x": "one too many"}}, "limit of 2"),
        ({"target": [1, 0]}, "target: "),
        ({"target": "no such state"}, "target: "),
        ({"target": np.diag([2.0, -1, 0])}, "not positive"),
        ({"prepared": 3}, "prepared: "),
        ({"plan": "c"}, "no plan 'c'"),
        ({"plan": 1}, "must be text"),
    ],
)
@pytest.mark.parametrize("at", [0, 100])
def test_a_shot_whose_metadata_is_refused_gets_no_estimate_until_it_comes_right(
    monkeypatch, about, cause, at
):
    monkeypatch.setattr(limits, "groups", lambda _: 2)
    desk = Desk(NOMINAL, sigma=0.02, mode="accumulate", group_by="x")
    for shot in range(2):
        desk.chunks(record(), chunk=200, shot=shot, tags={"x": shot})
    for start in (0, 50, 100, 150):
        desk.send(
            "samples", shot=2, start=start, values=record()[start:][:50], **(about if start == at else {})
        )
    desk.send("end", shot=2, count=200)
    desk.expire(1e9)
    first, *_, last = desk.events("rejected")
    assert first["no_estimate"] and cause in first["message"] and cause in last["message"]
    assert (len(desk.finals), desk.counters["rejected"]) == (2, 200)
    desk.chunks(record(0, 1), shot=2, tags={"x": 1.0})
    assert [desk.finals[-1][name] for name in ("shot", "shots", "missing")] == [2, 2, 0]


def test_a_bad_chunk_costs_the_whole_shot_only_if_its_target_is_lost_with_it():
    desk, about = Desk(NOMINAL, sigma=0.02, target=STATES[1]), {"target": STATES[0], "tags": {"x": 1}}
    for shot, bad in enumerate((0, 100)):
        values = np.where(np.arange(200) == bad, np.nan, record())
        desk.chunks(values, [0], 100, shot=shot, **about)
        desk.chunks(values, [100], 100, shot=shot, **(about if bad else {}))
    desk.expire(1e9)
    assert [(final["shot"], final["missing"], final["own_target"]) for final in desk.finals] == [
        (1, 100, True)
    ]


def test_a_shot_that_never_names_one_of_several_plans_is_refused():
    desk = Desk(PLANS, sigma=0.02)
    desk.chunks(record())
    desk.send("end", count=200)
    desk.expire(1.0)
    (event,) = desk.events("rejected")
    assert "named their plan" in event["message"] and event["no_estimate"] and not desk.linears
    assert (desk.counters["rejected"], desk.engine.intake.usage.nbytes) == (200, 0)


def test_the_average_of_a_jittering_state_has_the_standard_error_of_its_shots():
    rng, pooled = np.random.default_rng(0), {}
    angles = 0.3 + 0.1 * rng.normal(size=30)
    kets = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    records = [simulate_record(NOMINAL, ket, 0.02, seed=rng) for ket in kets]
    for mode in ("average", "accumulate"):
        desk = pooled[mode] = Desk(NOMINAL, sigma=0.02, mode=mode, target=np.diag([1.0, 0, 0]), threshold=0.5)
        for shot, values in enumerate(records):
            desk.chunks(values, chunk=100, shot=shot)
    singles = [batch(NOMINAL.operators, values)[0, 0].real for values in records]
    finals = pooled["average"].finals
    last, budget = finals[-1], finals[-1]["fidelity_budget"]
    assert not any(final["misfit"] for final in finals) and pooled["accumulate"].finals[-1]["misfit"]
    assert last["fidelity_linear"] == pytest.approx(np.mean(singles))
    assert last["fidelity_stderr"] == pytest.approx(np.std(singles, ddof=1) / 30**0.5, rel=0.02)
    assert math.hypot(*budget.values()) == pytest.approx(last["fidelity_stderr"])
    assert budget["scatter"] > 5 * budget["noise"] > budget["calibration"] == 0
    assert (finals[0]["verdict"], last["verdict"]) == ("undecided", "pass"), "one shot shows no scatter"
    running = pooled["average"].linears[-2]
    assert running["fidelity_stderr"] == pytest.approx(last["fidelity_stderr"], rel=0.2)


@pytest.mark.parametrize("mode", ["accumulate", "forget", "average"])
@pytest.mark.parametrize("tracked", [False, True])
def test_groups_and_plans_come_back_from_the_journal(tmp_path, monkeypatch, capsys, mode, tracked):
    monkeypatch.setattr(segments, "SEGMENT_RECORDS", 3)
    plans = dict.fromkeys("ab", NOMINAL) if tracked else PLANS

    def serve(shots, **options):
        trackers = {name: ToyTracker() for name in plans} if tracked else None
        with benched(trackers, plans, options, mode=mode, group_by="x", threshold=0.9, target=RHO) as bench:
            for shot in shots:
                state, name = STATES[shot % 3], "ab"[shot % 2]
                values = (
                    record_at(0.05 * (shot % 2), shot, state) if tracked else record(shot % 3, shot, name)
                )
                bench.send(values, shot, plan=name, tags={"x": shot % 3}, target=state)
                final = bench.final(shot)
        return final, trackers

    unbroken, _ = serve(range(9))
    for shots in (range(4), range(4, 7), range(7, 9)):
        resumed, trackers = serve(shots, journal=tmp_path)
    for name in ("shots", "group", "plan", "verdict", "warnings", "number"):
        assert resumed[name] == unbroken[name]
    for name in ("rho", "fidelity_stderr", "chi2", "dof"):
        assert_allclose(resumed[name], unbroken[name], rtol=1e-6, atol=1e-8)
    if tracked:
        assert [trackers[name].resumed["x"] for name in "ab"] == pytest.approx([0, 0.05], abs=0.01)
    assert all(path.read_bytes()[:6] == b"SQTJ\3\0" for path in segments.segment_paths(tmp_path))
    code, lines, _ = run(capsys, "journal", "replay", tmp_path, "--json")
    assert (code, lines[-1]["compared"], run(capsys, "journal", "check", tmp_path)[0]) == (0, 9, 0)
    assert lines[-1]["largest_difference"] < 1e-12


def test_an_iq_pool_restarts_from_its_journal(tmp_path):
    plan = Plan([np.array([[0, 2], [0, 0]]), np.diag([1, -1])] * 100, iq=True)
    for start in range(3):
        with benched(plan=plan, options={"journal": tmp_path}, mode="accumulate") as bench:
            bench.send(simulate_record(plan, [0.8, 0.6], 0.02, seed=start), start)
            assert bench.final(start)["shots"] == start + 1


def test_a_journal_takes_the_newer_version_only_from_the_first_shot_that_needs_it(tmp_path):
    with benched(options={"journal": tmp_path}, mode="accumulate") as bench:
        for shot, about in enumerate(({}, {"target": "basis:0"})):
            bench.send(record(0, shot), shot, **about)
            bench.final(shot)
            assert segments.segment_paths(tmp_path)[-1].read_bytes()[4] == 1 + 2 * shot


@pytest.mark.parametrize("suffix", ["csv", "npz", "h5"])
def test_exports_keep_tags_as_text_and_give_every_name_a_column(tmp_path, capsys, suffix):
    z, out = np.diag([1.0, 0, -1]), tmp_path / f"a.{suffix}"
    with benched(options={"journal": tmp_path / "run"}, watch={"x/y": z, "x_y": 2 * z, "u/v": z}) as bench:
        bench.send(
            record(), 0, tags={"us": 2.5, "note": "=1+1", "a/b": 1, "a_b": 2, "mixed": 3}, target="basis:0"
        )
        bench.send(record(), 1, tags={"mixed": "007"})
    assert run(capsys, "journal", "export", tmp_path / "run", "--out", out)[0] == 0
    if suffix == "csv":
        rows = list(csv.DictReader(out.read_text(encoding="utf-8").splitlines()))
        table = {name: [row[name] for row in rows] for name in rows[0]}
    else:
        with (np.load if suffix == "npz" else pytest.importorskip("h5py").File)(out) as file:
            table = {name: file[name][()] for name in file}
    text = {
        name: [each.decode() if isinstance(each, bytes) else each for each in table[name]]
        for name in ("tag_note", "tag_mixed", "target_name")
    }
    note = "'=1+1" if suffix == "csv" else "=1+1"
    assert text == {"tag_note": [note, ""], "tag_mixed": ["3", "007"], "target_name": ["basis:0", ""]}
    assert [float(table[name][0]) for name in ("tag_us", "tag_a%2Fb", "tag_a_b")] == [2.5, 1, 2]
    values = [float(table[f"watch_{name}_value"][0]) for name in ("x%2Fy", "x_y", "u_v")]
    assert values == pytest.approx(np.array([1, 2, 1]) * np.vdot(z, batch(NOMINAL.operators, record())).real)


def test_a_server_of_several_trackers_keeps_each_ones_sigma():
    trackers = {name: ToyTracker() for name in "ab"}
    trackers["a"].sigma, trackers["b"].sigma = 0.02, 0.04
    server = Server(tracker=trackers, mode="accumulate")
    with (
        server,
        Producer(server.input, timeout_s=PATIENCE_S) as producer,
        Client(server.control, PATIENCE_S) as client,
    ):
        producer.send_shot(record_at(0.0), shot=0, plan="a", target=RHO)
        producer.send_shot(simulate_record(NOMINAL, RHO, 0.04, seed=1), shot=1, plan="b", target=RHO)
        producer.send_shot(record_at(0.0), shot=2, plan="c")
        first, second = (client.wait(shot, producer.source) for shot in range(2))
        with pytest.raises(ServiceError, match="no plan 'c': it has a, b"):
            client.wait(2, producer.source)
        with pytest.raises(InputError, match="finite number"):
            producer.send_shot(record_at(0.0), shot=3, tags={"x": None})
    assert (first["fidelity_stderr"] / second["fidelity_stderr"]) ** 2 == pytest.approx(1.25, rel=0.05)
    assert second["warnings"] == []


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"plan": {}}, "1 to 32 plans"),
        ({"plan": {f"p{i}": NOMINAL for i in range(33)}}, "1 to 32 plans"),
        ({"plan": {"": NOMINAL}}, "a plan's name"),
        ({"plan": {"a": None}}, "needs its plan"),
        ({"plan": PLANS, "tracker": ToyTracker()}, "same names"),
        ({"plan": NOMINAL, "group_by": 3}, "name of a tag"),
    ],
)
def test_a_server_refuses_plans_that_it_cannot_tell_apart(given, cause):
    with pytest.raises(InputError, match=cause):
        Server(**given)


def test_serve_takes_named_plans_and_a_model_that_prints(tmp_path, capsys):
    NOMINAL.save(tmp_path / "a.npz")
    (tmp_path / "b.py").write_text(
        "from streamqt import Model, Plan\n"
        f"def build(x):\n    print('building')\n    return Plan.load({str(tmp_path / 'a.npz')!r})\n"
        "model = Model(build, x=(0, 1))\n"
    )
    named = f"a={tmp_path / 'a.npz'}", f"b={tmp_path / 'b.py'}:model"
    with Service(*named, "--sigma", 0.02, "--mode", "average", "--group-by", "x") as service:
        with pytest.raises(ServiceError, match="name of the plan to replace: a, b"):
            service.client.set_plan(PLANS["b"])
        service.client.set_plan(PLANS["b"], "b")
        producer = service.producer()
        for shot, name in enumerate("ab"):
            producer.send_shot(
                np.ma.masked_array(values := record(0, shot, name), np.arange(len(values)) == 3),
                shot=shot,
                plan=name,
                tags={"x": 1},
            )
        assert [service.client.wait(1, producer.source)[name] for name in ("shots", "missing")] == [2, 1]
        assert (
            run(capsys, "ctl", "set-mode", "forget", "--group-by", "none", "--control", service.control)[0]
            == 0
        )
        status = service.status()
        assert ([plan["samples"] for plan in status["plans"].values()], status["group_by"]) == (
            [200, 120],
            None,
        )
        assert "building" in service.log
    ports = [f"--{name}=tcp://127.0.0.1:*" for name in ("input", "output", "control")]
    code, _, err = run(capsys, "serve", named[0], tmp_path / "a.npz", *ports)
    assert code == 2 and "a name of its own" in err
