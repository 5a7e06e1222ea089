"""A service with a gate, and the topic `process`."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from streamqt import InputError, Plan
from streamqt.process import ProcessEstimator, standard_inputs
from streamqt.simulation import simulate_record
from streamqt.stream import Client, Server, ServiceError
from streamqt.stream.journal import segments
from streamqt.stream.service.changes import carry_out
from tests.stream.desk import batch
from tests.stream.drifting import NOMINAL, ToyTracker, benched, record_at
from tests.stream.rig import PATIENCE_S, Service, random_plan, receive, run

X, Y, Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
PLAN = Plan(random_plan(2, 60).operators, observables={"X": X, "Y": Y, "Z": Z})
GATE = expm(-0.4j * X - 0.7j * Y)
# The real gate turns 0.1 rad too far about z, so its process fidelity is cos²(0.05).
REAL, KETS = expm(-0.05j * Z) @ GATE, np.array([[1, 0], [0, 1], [0.6, 0.8], [0.8, 0.6j]])
RECORDS = [simulate_record(PLAN, REAL @ KETS[shot % 4], 0.02, seed=shot) for shot in range(8)]


def process_fidelity(records):
    """Σ Tr[(U P U†) E(P)] / d³ over the Pauli matrices P, with E from each shot's least-squares state."""
    inputs = np.array([np.outer(ket, ket.conj()).ravel() for ket in (*KETS, *KETS)[: len(records)]])
    outputs = np.array([batch(PLAN.operators, values).ravel() for values in records])
    process = np.linalg.lstsq(inputs, outputs)[0]
    return sum(np.vdot(GATE @ p @ GATE.conj().T, p.ravel() @ process).real for p in (np.eye(2), X, Y, Z)) / 8


def test_serve_gives_the_fidelity_after_each_prepared_shot_and_then_a_physical_estimate(tmp_path, capsys):
    np.save(tmp_path / "gate.npy", GATE)
    with Service(PLAN, "--sigma", 0.02, "--gate", tmp_path / "gate.npy") as service:
        subscriber, producer = service.subscriber(), service.producer()
        producer.send_shot(RECORDS[0], shot=100)
        for shot, values in enumerate(RECORDS):
            producer.send_shot(values, shot=shot, prepared=KETS[shot % 4])
        last = service.client.wait(7, producer.source, topic="process")
        each = [receive(subscriber, "process", update="shot") for _ in RECORDS]
        while (physical := receive(subscriber, "process", update="physical"))["physical_shots"] < 8:
            pass
        assert receive(service.subscriber(["process"]), "process")["replay"]
        history = receive(service.subscriber(["history"]), "history")["process"]
        assert {entry["shots"] for entry in history} == set(range(1, 9))
        _, (shown,), _ = run(capsys, "ctl", "latest", "--process", "--json", "--control", service.control)
        service.client.reset()
        assert service.client.latest("process") is None
        producer.send_shot(RECORDS[0], shot=8, prepared=KETS[0])
        assert service.client.wait(8, producer.source, topic="process")["shots"] == 1
    assert [(m["shot"], m["shots"], m["inputs"]) for m in each] == [
        (n, n + 1, min(n + 1, 4)) for n in range(8)
    ]
    assert [(m["warnings"], m["fidelity_stderr"] == np.inf) for m in each[2:4]] == [
        (["incomplete"], True),
        ([], False),
    ]
    assert last["fidelity_linear"] == shown["fidelity_linear"] == pytest.approx(process_fidelity(RECORDS))
    assert abs(last["fidelity_linear"] - np.cos(0.05) ** 2) < 3 * last["fidelity_stderr"] < 0.005
    assert last["average_gate_fidelity"] == pytest.approx((2 * last["fidelity_linear"] + 1) / 3)
    assert physical["converged"] and physical["fidelity"] == pytest.approx(np.cos(0.05) ** 2, abs=0.003)
    assert_allclose(physical["error_hamiltonian"], 0.05 * Z, atol=0.005)
    assert abs(physical["error_terms"]["Z"]["value"] - 0.05) < 3 * physical["error_terms"]["Z"]["stderr"]


@pytest.mark.parametrize("mode", ["single", "accumulate"])
def test_the_journal_restores_a_process_whose_shots_count_alone_whatever_their_pools(
    tmp_path, monkeypatch, mode
):
    monkeypatch.setattr(segments, "SEGMENT_RECORDS", 4)
    for shots in (range(3), range(3, 7), range(7, 8)):
        with benched(plan=PLAN, options={"journal": tmp_path}, gate=GATE, mode=mode) as bench:
            if shots[0]:
                assert bench.wait("process")["shots"] == shots[0]
            for shot in shots:
                bench.send(RECORDS[shot], shot, prepared=KETS[shot % 4])
                last = bench.wait("process", shot=shot)
    assert (last["shots"], last["warnings"]) == (8, [])
    assert last["fidelity_linear"] == pytest.approx(process_fidelity(RECORDS))


def test_tracked_shots_feed_a_process_whose_solve_holds_up_nothing(monkeypatch):
    go, solving, real = threading.Event(), threading.Event(), ProcessEstimator.physical
    monkeypatch.setattr(
        ProcessEstimator, "physical", lambda self: (solving.set(), go.wait(PATIENCE_S)) and real(self)
    )
    with benched(ToyTracker(), gate=np.eye(3)) as bench:
        bench.send(np.zeros(200), 100, prepared="basis:0")
        assert bench.wait("process")["shots"] == 0, "it could not be fitted"
        for shot, ket in enumerate(standard_inputs(3)):
            bench.send(record_at(0.01 * shot, shot, ket), shot, prepared=ket)
            last = bench.wait("process", shot=shot)
            bench.until(solving.is_set)
        assert (
            "fidelity" not in last and abs(last["fidelity_linear"] - 1) < 3 * last["fidelity_stderr"] < 0.01
        )
        carry_out(bench.service, {"command": "reset"})
        bench.send(record_at(0.0), 50, prepared="basis:0")
        bench.wait("process", shot=50)
        go.set()
        solved = bench.wait("process", update="physical")
    assert (solved["epoch"], solved["physical_shots"]) == (1, 1), "the solve from before the reset is dropped"


@pytest.mark.parametrize(
    ("plan", "gate", "cause"),
    [
        (PLAN, 2 * GATE, "not unitary"),
        (PLAN, np.eye(3), "the gate"),
        (None, np.eye(17), "16"),
        (None, 1.0, "the gate"),
        ({"a": PLAN, "b": NOMINAL}, GATE, "every plan"),
    ],
)
def test_a_gate_that_cannot_be_served_is_refused_at_the_start(plan, gate, cause):
    with pytest.raises(InputError, match=cause):
        Server(plan, gate=gate)


def test_a_service_keeps_its_gates_dimension_and_one_without_a_gate_says_so():
    with benched(plan=PLAN, gate=GATE) as bench, pytest.raises(InputError, match="every plan"):
        carry_out(bench.service, {"command": "set_plan", "operators": [np.eye(3).tolist()]})
    with (
        Server(PLAN) as server,
        Client(server.control, PATIENCE_S) as client,
        pytest.raises(ServiceError, match="no gate"),
    ):
        client.latest("process")
