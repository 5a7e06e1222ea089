"""No computation, and no slow start, silences a service."""

import json
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import zmq
from numpy.testing import assert_allclose

from streamqt.stream import Client
from streamqt.stream.engine import engine, question
from streamqt.stream.engine.settings import Settings
from streamqt.stream.engine.tasks import run_now
from streamqt.stream.service.changes import carry_out
from streamqt.stream.wire.messages import encode
from tests.stream.desk import Desk, random_operators
from tests.stream.drifting import NOMINAL, RHO, ToyTracker, benched, record_at
from tests.stream.rig import PATIENCE_S, Service, random_plan, receive

# Runs the command, with the function that HELD names waiting for as long as the file named in HOLD exists.
HOLDING = """
import os, pkgutil, signal, sys, time
signal.signal(signal.SIGINT, signal.SIG_IGN)  # As in a shell's background job.
from streamqt.cli.main import main
owner, name = os.environ["HELD"].rsplit(".", 1)
real = getattr(pkgutil.resolve_name(owner), name)
def held(*args, **keywords):
    while os.path.exists(os.environ["HOLD"]):
        open(os.environ["HOLD"] + ".reached", "w").close()
        time.sleep(0.01)
    return real(*args, **keywords)
setattr(pkgutil.resolve_name(owner), name, held)
sys.exit(main())
"""


@pytest.fixture
def hold(tmp_path, monkeypatch):
    monkeypatch.setenv("HOLD", str(tmp_path / "hold"))
    return tmp_path / "hold"


def reached(hold):
    deadline = time.perf_counter() + PATIENCE_S
    while not hold.with_suffix(".reached").exists():
        assert time.perf_counter() < deadline
        time.sleep(0.01)


def test_a_factorisation_at_a_large_dimension_holds_up_neither_input_nor_stop(hold, monkeypatch):
    monkeypatch.setenv("HELD", "streamqt.estimation.gram.Factors.__init__")
    with Service(None, "--sigma", 0.01, command=(sys.executable, "-c", HOLDING)) as service:
        beats, producer = service.subscriber([]), service.producer()
        hold.touch()
        producer.send_operators(random_operators(20, 32))
        producer.send(np.zeros(10))
        reached(hold)
        producer.send(np.zeros(10), start=10)
        receive(beats, "status", used=20)
        service.client.stop()
        assert service.process.wait(PATIENCE_S) == 0


def test_the_heartbeat_and_the_control_socket_outlast_even_a_stalled_engine(hold, monkeypatch):
    monkeypatch.setenv("HELD", "streamqt.stream.engine.shots.Shot.linear")
    command = sys.executable, "-c", HOLDING
    with Service(NOMINAL, "--sigma", 0.02, command=command) as service, ThreadPoolExecutor() as pool:
        hold.touch()
        service.producer().send(np.zeros(10))
        reached(hold)
        with Client(service.control, PATIENCE_S) as other:
            change = pool.submit(other.set_sigma, 0.03)
            beats = service.subscriber([])
            uptimes = [receive(beats, "status")["uptime_s"] for _ in range(3)]
            assert uptimes[0] < uptimes[2] <= service.status()["uptime_s"]
            assert (service.client.latest(), change.done()) == (None, False)
            hold.unlink()
            change.result()
        assert service.status()["sigma"] == 0.03


@pytest.mark.parametrize("stopped", [False, True])
def test_a_service_that_is_still_compiling_says_so_and_answers(hold, monkeypatch, stopped):
    monkeypatch.setenv("HELD", "streamqt.stream.service.service.warm_up")
    hold.touch()
    with zmq.Context() as context, context.socket(zmq.ROUTER) as spare:
        spare.bind("tcp://127.0.0.1:*")
        control = spare.last_endpoint.decode()
    words = [
        "serve",
        "--json",
        "--control",
        control,
        "--input=tcp://127.0.0.1:*",
        "--output=tcp://127.0.0.1:*",
    ]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with (
        subprocess.Popen([sys.executable, "-c", HOLDING, *words], **pipes) as process,
        Client(control, PATIENCE_S) as client,
    ):
        try:
            first = client.ping(wait=False)
            assert first["state"] == client._request("status", at_once=True)["state"] == "starting"
            if stopped:
                reached(hold)
                client.stop()
                assert process.wait(PATIENCE_S) == 0 and "Traceback" not in process.stderr.read()
                return
            assert "starting" in process.stderr.readline()
            hold.unlink()
            client.set_sigma(0.5)
            assert client.ping() == first | {"state": "ready"}
            assert json.loads(process.stdout.readline())["control"] == control
        finally:
            process.kill()


def test_final_estimates_are_the_same_from_another_thread_and_input_waits_for_them(monkeypatch):
    monkeypatch.setattr(engine, "QUICK_DIM", 2)
    settings = {"target": RHO, "threshold": 0.995, "mode": "forget"}
    records, desk = [record_at(0.0, seed) for seed in range(4)], Desk(NOMINAL, sigma=0.02, **settings)
    go, here, real = threading.Event(), threading.current_thread(), engine.evaluate
    monkeypatch.setattr(
        engine,
        "evaluate",
        lambda *all: (threading.current_thread() is here or go.wait(PATIENCE_S)) and real(*all),
    )
    with benched(options={"solve_queue": 3}, **settings) as bench:
        for shot, values in enumerate(records):
            assert not bench.service.full
            bench.send(values, shot, chunk=50)
            desk.chunks(values, shot=shot)
        assert bench.service.full and not bench.published("linear")
        go.set()
    finals = bench.published("linear", final=True)
    assert [final["verdict"] for final in finals] == [final["verdict"] for final in desk.finals]
    assert_allclose([final["rho"] for final in finals], [final["rho"] for final in desk.finals], atol=1e-12)


def test_witnesses_for_a_new_target_hold_up_no_sample_and_final_estimates_wait_for_them(monkeypatch):
    go, real = threading.Event(), question.FidelityWitnesses
    monkeypatch.setattr(
        question,
        "FidelityWitnesses",
        lambda plan, *rest: (plan is None or go.wait(PATIENCE_S)) and real(plan, *rest),
    )
    with benched() as bench:
        carry_out(bench.service, {"command": "set_target", "target": "basis:0"})
        carry_out(bench.service, {"command": "set_threshold", "threshold": 0.9})
        bench.send(values := record_at(0.0), chunk=100)
        assert [fields["verdict"] for fields in bench.published("linear")] == ["undecided"]
        assert (bench.status()["used"], bench.status()["shots_waiting"]) == (200, 1)
        go.set()
        final = bench.final(0)
    desk = Desk(NOMINAL, sigma=0.02, target=np.diag([1.0, 0, 0]), threshold=0.9)
    desk.chunks(values)
    assert final["fidelity_bounds"] == pytest.approx(desk.finals[0]["fidelity_bounds"], abs=1e-12)


def test_an_engine_does_nothing_expensive_itself_and_drops_what_events_have_overtaken():
    desk, tasks = Desk(NOMINAL, sigma=0.02, tracking=True), []
    driven, values = desk.engine, record_at(0.0)
    driven.schedule = tasks.append
    driven.receive(encode("samples", {"source": "a", "shot": 0, "start": 0, "values": values[:20]}), 5.0)
    driven.evaluate(4.9)
    assert not tasks, "the shot is too young"
    driven.evaluate(5.0)
    driven.configure(NOMINAL, replace(driven.epoch.settings, confidence=0.9))
    run_now(tasks.pop())
    assert (desk.linears, desk.counters["coalesced"]) == ([], 1), "the settings had changed in the meantime"
    desk.chunks(values, range(20, 200, 20))
    run_now(tasks.pop())
    assert desk.linears == tasks == [], "the shot had ended in the meantime"
    driven.fitted(("a", 0), ToyTracker().track(values, 0.02))
    assert desk.linears == []
    tasks.pop().failed(ZeroDivisionError("by zero"))
    assert desk.events("error")[0]["no_estimate"] and not driven.waiting
    assert driven.epoch.channels[""].parameters
    driven.configure(random_plan(2), Settings(sigma=0.02, tracking=True))
    assert not driven.epoch.channels[""].parameters, "they are another model's"


def test_a_change_of_dimension_leaves_no_distance_from_the_last_estimate():
    desk = Desk(NOMINAL, sigma=0.02)
    desk.chunks(np.zeros(20))
    desk.engine.configure(random_plan(2), Settings(sigma=0.02))
    desk.chunks(np.zeros(40), shot=1)
    assert [fields["change"] is None for fields in desk.linears] == [True, True, False]
