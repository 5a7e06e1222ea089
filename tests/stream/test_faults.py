"""Real processes, and what goes wrong between them."""

import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zmq
from numpy.testing import assert_allclose

from streamqt.simulation import simulate_record
from streamqt.states import random_pure_state
from streamqt.stream import Client, Producer, ServiceError, ServiceTimeout, Subscriber
from streamqt.stream.wire.messages import decode
from tests.stream.desk import batch
from tests.stream.drifting import benched
from tests.stream.rig import PATIENCE_S, Service, random_plan, receive, run, unaccounted

PLAN, RHO = random_plan(), random_pure_state(3, 1)
VALUES = simulate_record(PLAN, RHO, 0.02, seed=0)
# The solver fails on shot 13, and waits while the file named in HOLD exists.
FAULTY_SOLVER = """
import os, sys, time
from streamqt.cli.main import main
from streamqt.stream.engine.jobs import Job
def solve(job, warm=None, real=Job.solve):
    while os.path.exists(os.environ["HOLD"]):
        time.sleep(0.01)
    return 1 / 0 if job.key[1] == 13 else real(job, warm)
Job.solve = solve
sys.exit(main())
"""
# The usual queues hold tens of thousands of events.
SHORT_QUEUES = """
import sys, zmq
from streamqt.cli.main import main
from streamqt.stream.service.publisher import Publisher
from streamqt.stream.wire import limits
def opened(publisher, socket, real=Publisher.__init__):
    socket.sndbuf = 4096
    real(publisher, socket)
limits.SUBSCRIBER_MESSAGES, Publisher.__init__ = 100, opened
sys.exit(main())
"""


@pytest.fixture(scope="module")
def service():
    with Service(PLAN, "--sigma", 0.02, "--shot-timeout", 1e9) as service:
        yield service


def test_late_repeated_reordered_and_missing_chunks(service):
    subscriber, producer, before = service.subscriber(), service.producer(), service.status()
    for start in (180, 0, 40, 20, 40, 100, 120, 160, 140, 60):
        producer.send(VALUES[start : start + 20], start=start)
    producer.end(0, 200)
    assert receive(subscriber, "event", kind="gap", source=producer.source)["missing"] == 20
    came = np.r_[:80, 100:200]
    final = receive(subscriber, "linear", source=producer.source, final=True)
    assert_allclose(final["rho"], batch(PLAN.operators[came], VALUES[came]), atol=1e-10)
    producer.send(VALUES[80:100], start=80)
    assert "too late" in receive(subscriber, "event", kind="rejected")["message"]
    status = service.status()
    names = ("received", "used", "duplicate", "missing", "rejected")
    assert [status[name] - before[name] for name in names] == [220, 180, 20, 20, 20]


def test_a_shot_that_never_ends_has_running_estimates_and_times_out():
    with benched(options={"shot_timeout_s": 1000}) as bench:
        bench.send(VALUES[:50])
        assert (bench.wait("linear")["final"], bench.wait("physical")["samples"]) == (False, 50)
        with bench.service.lock:
            bench.service.tick(time.perf_counter() + 1000, False)
        final = bench.final(0)
    assert (final["ended"], final["missing"], final["warnings"]) == ("timeout", 150, ["missing"])


def test_two_producers_and_one_that_restarts_its_numbering(service):
    states = [random_pure_state(3, seed) for seed in range(3)]
    producers = [service.producer() for _ in states]
    for start in range(0, 200, 50):
        for producer, state in zip(producers[:2], states, strict=False):
            producer.send(PLAN.signal(state)[start : start + 50], start=start)
    producers[2].send_shot(PLAN.signal(states[2]))
    for producer, state in zip(producers, states, strict=True):
        assert_allclose(service.client.wait(0, producer.source)["rho"], state, atol=1e-3)
    subscriber = service.subscriber(["event"])
    service.producer(source=producers[0].source).send_shot(VALUES)
    assert "needs a new source" in receive(subscriber, "event", kind="duplicate")["message"]


def test_only_a_late_joiner_gets_the_latest_estimates_again(service):
    early, producer = service.subscriber(["physical"]), service.producer()
    producer.send_shot(VALUES)
    live = receive(early, "physical", source=producer.source, final=True)
    for _ in range(20):
        Subscriber(service.output).close()
    late = service.subscriber(["linear", "physical", "history", "record"])
    caught_up = receive(late, "physical")
    assert caught_up["replay"] and np.array_equal(caught_up["rho"], live["rho"])
    assert_allclose(receive(service.subscriber(["record"]), "record")["values"], VALUES)
    assert receive(service.subscriber(["history"]), "history")["shots"][-1]["number"] == live["number"]
    producer.send_shot(VALUES, shot=1)
    assert receive(early, "physical")["shot"] == 1


def test_a_stalled_subscriber_holds_up_nobody_and_can_tell_what_it_lost():
    with (
        Service(PLAN, "--sigma", 0.02, command=(sys.executable, "-c", SHORT_QUEUES)) as service,
        zmq.Context() as context,
        context.socket(zmq.SUB) as stalled,
    ):
        stalled.rcvhwm, stalled.rcvbuf, stalled.rcvtimeo = 1, 4096, 1000 * PATIENCE_S
        stalled.connect(service.output)
        stalled.subscribe(b"event")
        stalled.subscribe(b"status")
        stalled.recv()
        before, data = service.status(), service.raw(zmq.XPUB, service.input)
        data.setsockopt(zmq.XPUB_NODROP, 1)
        data.recv()
        for _ in range(2000):
            data.send(b"?" * 40)
        service.status(lambda status: status["rejected"] == before["rejected"] + 2000)
        producer = service.producer()
        producer.send_shot(VALUES)
        assert service.client.wait(0, producer.source)["samples"] == 200
        numbers = []
        while len(numbers) < 2 or numbers[-1] == numbers[-2] + 1:
            topic, fields = decode(stalled.recv())
            if topic == "event":
                numbers.append(fields["seq"])
            else:
                data.send(b"?")
        assert len(numbers) < 2000


def test_a_plan_swap_between_shots(service):
    other, state = random_plan(dim=2, samples=50), random_pure_state(2, 0)
    producer = service.producer()
    producer.send(VALUES[:100])
    service.status(lambda status: status["open_shots"])
    service.client.set_plan(other)
    try:
        producer.send(VALUES[100:], start=100)
        producer.send_shot(other.signal(state), shot=1)
        assert service.client.wait(0, producer.source)["rho"].shape == (3, 3)
        assert_allclose(service.client.wait(1, producer.source)["rho"], state, atol=1e-3)
        assert service.status()["plan"]["fingerprint"] == other.fingerprint
    finally:
        service.client.set_plan(PLAN)


def test_a_wait_blocks_no_other_client_and_says_why_it_timed_out(service):
    producer = service.producer()
    with Client(service.control, PATIENCE_S) as client, ThreadPoolExecutor() as pool:
        waiting = pool.submit(client.wait, 7, producer.source)
        with pytest.raises(ServiceTimeout, match="has not begun"):
            service.client.wait(7, producer.source, timeout_s=0.05)
        producer.send_shot(VALUES, shot=7)
        assert waiting.result()["shot"] == 7


def test_clients_time_out_where_nothing_answers():
    with zmq.Context() as context, context.socket(zmq.ROUTER) as mute:
        mute.bind("tcp://127.0.0.1:*")
        endpoint = mute.last_endpoint.decode()
        with Client(endpoint, 0.05) as client:
            for _ in range(2):
                with pytest.raises(ServiceTimeout, match="streamqt serve"):
                    client.ping()
        with pytest.raises(ServiceTimeout, match="no service listened"):
            Producer(endpoint, timeout_s=0.05)


def test_a_port_in_use_is_one_line_and_leaves_the_other_service_alone(service, capsys):
    ports = ("--input", "tcp://127.0.0.1:*", "--output", service.output, "--control", "tcp://127.0.0.1:*")
    code, _, err = run(capsys, "serve", *ports)
    assert (code, err.count("\n")) == (2, 1) and "in use" in err and service.output in err
    assert service.client.ping()


@pytest.mark.parametrize("overload", ["skip", "wait"])
def test_a_failing_and_overloaded_solver(tmp_path, monkeypatch, overload):
    monkeypatch.setenv("HOLD", str(hold := tmp_path / "hold"))
    options = ("--sigma", 0.02, "--solve-queue", 4, "--overload", overload, "--physical-interval", 1000)
    with Service(PLAN, *options, command=(sys.executable, "-c", FAULTY_SOLVER)) as service:
        subscriber, producer = service.subscriber(["event"]), service.producer()
        producer.send_shot(VALUES, shot=13)
        assert "ZeroDivisionError" in receive(subscriber, "event", kind="solver", failed=True)["message"]
        with pytest.raises(ServiceError, match="solve of shot 13 failed"):
            service.client.wait(13, producer.source)
        hold.touch()
        for shot in range(20, 50):
            producer.send_shot(VALUES, shot=shot)
        if overload == "skip":
            status = service.status(lambda status: status["shots"] == 31)
            assert receive(subscriber, "event", kind="overload")["no_estimate"]
        else:
            status = service.status(lambda status: status["solves_queued"] >= 4 and status["lag_s"] > 0)
            assert status["shots"] <= 6
        assert status["solves_queued"] <= 5
        hold.unlink()
        assert service.client.wait(49, producer.source)["converged"]
        status = service.status()
        assert (status["used"], unaccounted(status), status["solves_failed"]) == (6200, 0, 1)
        assert status["solves"] + status["solves_skipped"] == 30
        assert (status["solves_skipped"] > 0) == (overload == "skip")


def test_stopping_finishes_a_shot_that_has_ended_with_a_gap(tmp_path, capsys):
    patient = "import streamqt.stream.engine.intake as e; e.END_GRACE_S = e.OVERTAKEN_S = 1e9\n"
    patient += "from streamqt.cli.main import main; main()"
    options = "--sigma", 0.02, "--shot-timeout", 1e9, "--journal", tmp_path
    with Service(PLAN, *options, command=(sys.executable, "-c", patient)) as service:
        subscriber, producer = service.subscriber(), service.producer()
        producer.send(VALUES[:150])
        producer.end(0, 200)
        producer.send_shot(VALUES, shot=1)
        receive(subscriber, "physical", shot=1, final=True)
        run(capsys, "ctl", "stop", "--control", service.control)
        final = receive(subscriber, "linear", shot=0, final=True)
        assert_allclose(final["rho"], batch(PLAN.operators[:150], VALUES[:150]), atol=1e-10)
        assert receive(subscriber, "physical", shot=0, final=True)["missing"] == 50
        assert service.process.wait(PATIENCE_S) == 0
    code, (summary,), _ = run(capsys, "journal", "check", tmp_path, "--json")
    assert (code, summary["shots"], summary["physical_estimates"]) == (0, 2, 2)


def test_a_gain_that_leaves_no_residual_is_a_misfit_and_withdraws_the_verdict():
    with Service(PLAN, "--sigma", 0.02, "--target", "basis:0", "--threshold", 0.99) as service:
        subscriber, producer = service.subscriber(), service.producer()
        noise = 0.02 * np.random.default_rng(0).normal(size=len(PLAN))
        producer.send(PLAN.signal(1.2 * np.diag([0.95, 0.05, 0]) - 0.2 * np.eye(3) / 3) + noise)
        linear = receive(subscriber, "linear", final=True)
        assert (linear["misfit"], linear["verdict"]) == (False, "pass")
        final = receive(subscriber, "physical", final=True)
        assert (final["misfit"], final["warnings"], final["verdict"]) == (True, ["misfit"], "misfit")
        assert "gain" in receive(subscriber, "event", kind="misfit")["message"]
        event = receive(subscriber, "event", kind="verdict")
        assert (event["verdict"], event["fidelity"]) == ("misfit", linear["fidelity"])
        assert event["bounds"][0] < linear["fidelity_interval"][0]
        assert service.status()["misfits"] == 1


def test_an_accumulation_that_fits_a_state_again_gets_its_verdict_back():
    options = "--sigma", 0.02, "--target", "basis:0", "--threshold", 0.9, "--precision", 0.1
    with Service(PLAN, *options, "--mode", "accumulate") as service:
        subscriber, producer = service.subscriber(["event"]), service.producer()
        # The first shot lies just outside the states, and the second pulls the mean back.
        for shot, beyond in enumerate((0.005, 0.0)):
            producer.send(PLAN.signal(np.diag([1 + beyond, -beyond, 0])), shot=shot)
            assert service.client.wait(shot, producer.source)["misfit"] == (shot == 0)
        service.client.reset()
        verdicts = []
        while (event := receive(subscriber, "event"))["kind"] != "settings":
            verdicts += [(event["shot"], event["verdict"])] if event["kind"] == "verdict" else []
        assert verdicts == [(0, "pass"), (0, "precise"), (0, "misfit"), (1, "pass"), (1, "precise")]


def test_stopping_takes_in_the_input_that_a_full_queue_was_holding_back(tmp_path, monkeypatch):
    monkeypatch.setenv("HOLD", str(hold := tmp_path / "hold"))
    options = ("--sigma", 0.02, "--solve-queue", 2, "--overload", "wait", "--physical-interval", 1000)
    with Service(PLAN, *options, command=(sys.executable, "-c", FAULTY_SOLVER)) as service:
        subscriber, producer = service.subscriber(["linear", "physical"]), service.producer()
        hold.touch()
        for shot in range(10):
            producer.send(VALUES, shot=shot)
        service.status(lambda status: status["solves_queued"] >= 2 and status["lag_s"] > 0)
        service.client.stop()
        receive(subscriber, "linear", shot=9, final=True)
        hold.unlink()
        assert [receive(subscriber, "physical")["shot"] for _ in range(10)] == list(range(10))
        assert service.process.wait(PATIENCE_S) == 0


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send Ctrl-C to one process")
def test_ctrl_c_finishes_the_queued_solves_and_exits_cleanly(tmp_path, capsys):
    with Service(PLAN, "--sigma", 0.02, "--journal", tmp_path) as service:
        subscriber, producer = service.subscriber(["event"]), service.producer()
        for shot in range(50):
            producer.send_shot(VALUES, shot=shot)
        producer.send(VALUES[:10], shot=50)
        service.status(lambda status: status["received"] == 10_010)
        service.process.send_signal(signal.SIGINT)
        assert "1 shots unfinished" in receive(subscriber, "event", kind="stopping")["message"]
        assert service.process.wait(PATIENCE_S) == 0 and "Traceback" not in service.log
    code, (summary,), _ = run(capsys, "journal", "check", tmp_path, "--json")
    assert (code, summary["physical_estimates"]) == (0, 50)
