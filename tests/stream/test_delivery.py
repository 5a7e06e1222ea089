"""Whatever a Producer was given reaches a service, or is named in an error."""

import gc
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import msgpack
import numpy as np
import pytest
import zmq
from numpy.testing import assert_allclose

from streamqt.simulation import simulate_record
from streamqt.states import random_pure_state
from streamqt.stream import Client, Producer, Server, ServiceError, ServiceTimeout, Subscriber
from streamqt.stream.engine.jobs import Job
from streamqt.stream.engine.settings import Settings
from streamqt.stream.journal import segments
from streamqt.stream.service.listener import Listener
from streamqt.stream.service.service import Options
from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import encode
from tests.stream.cable import Cable
from tests.stream.desk import batch
from tests.stream.rig import PATIENCE_S, random_plan, unaccounted

PLAN, RHO = random_plan(), random_pure_state(3, 1)
RECORDS = [simulate_record(PLAN, RHO, 0.02, seed=seed) for seed in range(6)]


def until(condition):
    deadline = time.perf_counter() + PATIENCE_S
    while not condition():
        assert time.perf_counter() < deadline
        time.sleep(0.005)


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def serve(stack, monkeypatch):
    # However long a test is held up, no clock ends a shot or a stop.
    monkeypatch.setattr("streamqt.stream.engine.intake.OVERTAKEN_S", 1e9)
    monkeypatch.setattr("streamqt.stream.service.listener._CLOSING_S", PATIENCE_S)
    monkeypatch.setattr("streamqt.stream.service.service.Service._shot_timeout_s", lambda _: 1e9)

    def start(plan=PLAN, **options):
        events = []
        server = stack.enter_context(Server(plan, 0.02, on_event=events.append, **options))
        server.events, server.client = events, stack.enter_context(Client(server.control, PATIENCE_S))
        return server

    return start


@pytest.fixture
def solving(monkeypatch):
    """Solves wait while this event is clear."""
    go, solve = threading.Event(), Job.solve
    monkeypatch.setattr(Job, "solve", lambda *args, **kw: go.wait(PATIENCE_S) and solve(*args, **kw))
    go.set()
    yield go
    go.set()


def kept(producer):
    with producer._sender._lock:
        return {entry[1] for entry in producer._sender._kept}


def test_shots_lost_in_flight_are_sent_again_unasked_each_with_its_own_operators(serve, stack):
    first, second = serve(None), serve(None)
    cable = stack.enter_context(Cable(first.input))
    plans = [random_plan(seed=seed) for seed in range(3)]
    with Producer(cable.endpoint, timeout_s=PATIENCE_S) as producer:
        producer.send_operators(plans[0].operators)
        # A shorter block at the same index leaves the rest of the longer one in force.
        producer.send_operators(plans[0].operators[:10])
        producer.send_shot(plans[0].signal(RHO), shot=0)
        until(lambda: not kept(producer))
        cable.swallowing = True
        producer.send_shot(plans[0].signal(RHO), shot=1)
        producer.send_operators(plans[1].operators)
        producer.send_shot(plans[1].signal(RHO), shot=2)
        until(lambda: cable.swallowed)
        cable.plug(None)
        producer.send_operators(plans[2].operators)
        producer.send_shot(plans[2].signal(RHO), shot=3)
        cable.plug(second.input)
        for shot in (1, 2, 3):
            found = second.client.wait(shot, producer.source)
            assert found["samples"] == 200
            assert_allclose(found["rho"], RHO, atol=2e-3)
    assert second.client.status()["shots"] == 3


@pytest.mark.parametrize("records", [2, 1000], ids=["from a checkpoint", "from the input"])
def test_with_a_journal_each_sample_counts_once(serve, stack, tmp_path, monkeypatch, records):
    monkeypatch.setattr(segments, "SEGMENT_RECORDS", records)
    first = serve(journal=tmp_path / "first", mode="accumulate")
    cable = stack.enter_context(Cable(first.input))
    with Producer(cable.endpoint, timeout_s=PATIENCE_S) as producer:
        producer.send(RECORDS[0][:50], shot=0)
        producer.send_shot(RECORDS[1], shot=1)
        first.client.wait(1, producer.source)
        cable.swallowing = True
        producer.send(RECORDS[0][50:], shot=0, start=50)
        producer.send_shot(RECORDS[2], shot=2)
        until(lambda: cable.swallowed)
        shutil.copytree(tmp_path / "first", tmp_path / "second", ignore=shutil.ignore_patterns("lock"))
        second = serve(journal=tmp_path / "second", mode="accumulate")
        cable.plug(second.input)
    assert second.client.wait(2, producer.source)["samples"] == 600
    assert_allclose(
        second.client.latest("linear")["rho"], batch(PLAN.operators, np.mean(RECORDS[:3], axis=0))
    )
    status = second.client.status()
    assert (status["duplicate"], status["rejected"], unaccounted(status)) == (0, 0, 0)


def test_a_cut_connection_to_the_same_service_loses_and_repeats_nothing(serve, stack):
    server = serve()
    cable, rng = stack.enter_context(Cable(server.input)), np.random.default_rng(0)
    with Producer(cable.endpoint, timeout_s=PATIENCE_S) as producer:
        for shot in range(120):
            producer.send_shot(RECORDS[shot % 6], shot=shot, chunk=50)
            time.sleep(0.004)
            if rng.random() < 0.1:
                cable.plug(server.input)
    status = server.client.status()
    assert [status[name] for name in ("shots", "used", "received")] == [120, 24_000, 24_000]


def test_shots_that_a_service_without_a_journal_died_with_are_sent_again(serve, stack, solving, caplog):
    first, second = serve(), serve()
    cable = stack.enter_context(Cable(first.input))
    with Producer(cable.endpoint, timeout_s=PATIENCE_S) as producer:
        producer.send_shot(RECORDS[0], shot=0)
        until(lambda: not kept(producer))
        solving.clear()
        producer.send_shot(RECORDS[1], shot=1)
        until(lambda: producer._sender._receipt.taken == 6)
        cable.plug(second.input)
        until(lambda: second.client.status()["shots"])
        producer.send_shot(RECORDS[2], shot=2)
        until(lambda: producer._sender._receipt.taken == 9)
        cable.plug(None)
        until(lambda: not producer._sender._listening)
    solving.set()
    assert second.client.status()["shots"] == 2
    assert second.client.wait(1, producer.source)["samples"] == 200
    assert "may not have finished shots 1 to 2" in caplog.text


def test_close_names_the_shots_that_nobody_took(serve, stack):
    cable = stack.enter_context(Cable(serve().input))
    producer = Producer(cable.endpoint, timeout_s=PATIENCE_S)
    producer.send_shot(RECORDS[0])
    until(lambda: not kept(producer))
    cable.swallowing, producer.timeout_s = True, 0.2
    for shot in (1, 2, 3, 7):
        producer.send_shot(RECORDS[0], shot=shot)
    with pytest.raises(ServiceTimeout, match="shots 1 to 3, 7 may be lost"):
        producer.close()
    producer.close()
    with pytest.raises(ServiceError, match="closed"):
        producer.send(RECORDS[0])


def test_what_is_kept_is_bounded_and_a_shot_too_long_to_repeat_is_named(serve, stack, monkeypatch, caplog):
    monkeypatch.setattr(limits, "RESEND_BYTES", 4000)
    server = serve(random_plan(samples=2000))
    cable = stack.enter_context(Cable(server.input))
    producer = Producer(cable.endpoint, timeout_s=PATIENCE_S)
    for start in range(0, 1500, 100):
        producer.send(np.zeros(100), shot=5, start=start)
        assert producer._sender._kept_bytes < 5200
    cable.plug(None)
    until(lambda: "beginning of shot 5" in caplog.text)
    producer.timeout_s = 0.1
    with pytest.raises(ServiceTimeout, match="shot 5"):
        for start in range(1500, 2000, 100):
            producer.send(np.zeros(100), shot=5, start=start)
    cable.plug(server.input)
    producer.timeout_s = PATIENCE_S
    producer.close()


def test_a_stopping_service_reports_late_input_and_the_next_one_gets_it(serve, stack, solving):
    first, second = serve(), serve()
    cable = stack.enter_context(Cable(first.input))
    plain = stack.enter_context(stack.enter_context(zmq.Context()).socket(zmq.XPUB))
    plain.connect(first.input)
    plain.recv()
    with Producer(cable.endpoint, timeout_s=PATIENCE_S) as producer, ThreadPoolExecutor() as pool:
        solving.clear()
        producer.send_shot(RECORDS[0])
        until(lambda: first.client.status()["shots"])
        past_last_call, turn_away = threading.Event(), first._listener._turn_away
        first._listener._turn_away = lambda: past_last_call.set() or turn_away()
        closed = pool.submit(first.close)
        assert past_last_call.wait(PATIENCE_S)
        producer.send_shot(RECORDS[1], shot=1)
        plain.send(encode("samples", {"source": "plain", "shot": 0, "start": 0, "values": [1.0, 2.0]}))
        until(lambda: first.client.status()["rejected"] == 203)
        assert unaccounted(first.client.status()) == 0
        solving.set()
        closed.result()
        late = {event["source"] for event in first.events if "takes no more input" in event["message"]}
        assert late == {"plain", producer.source}
        until(lambda: kept(producer) == {1})
        cable.plug(second.input)
    assert second.client.wait(1, producer.source)["number"] == 0


SCRIPT = """
import multiprocessing, sys, numpy as np
from streamqt.stream import Producer

def send():
    global producer
    producer = Producer(sys.argv[1], timeout_s=float(sys.argv[2]))
    for shot in range(40):
        producer.send_shot(np.zeros(200), shot=shot)
    print(flush=True)

if __name__ == "__main__":
    multiprocessing.Process(target=send).start() if sys.argv[3] == "worker" else send()
"""


@pytest.mark.parametrize(("where", "answered"), [("main", True), ("worker", True), ("main", False)])
def test_a_script_that_never_closes_its_producer(serve, tmp_path, where, answered):
    server = serve()
    service = server._listener.service
    (script := tmp_path / "script.py").write_text(SCRIPT)
    words = [sys.executable, script, server.input, str(PATIENCE_S if answered else 1), where]
    take, service.take = service.take, lambda *args: go.wait(PATIENCE_S) and take(*args)
    go = threading.Event()
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        process.stdout.readline()
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(0.3)
        if answered:
            go.set()
        said = process.communicate(timeout=PATIENCE_S)[1]
    go.set()
    assert process.returncode == (0 if answered else 120)
    if answered:
        assert (said, server.client.status()["shots"]) == ("", 40)
    else:
        assert "shots 0 to 39 may be lost" in said and "Traceback" not in said


def test_a_producer_that_is_dropped_delivers_and_leaves_no_thread(serve):
    server = serve()
    before = threading.active_count()
    Producer(server.input, source="dropped").send_shot(RECORDS[0])
    gc.collect()
    assert server.client.wait(0, "dropped")["samples"] == 200
    until(lambda: threading.active_count() <= before)


def test_a_plain_pub_socket_works_beside_a_producer(serve, stack):
    server = serve()
    plain = stack.enter_context(stack.enter_context(zmq.Context()).socket(zmq.PUB))
    plain.connect(server.input)
    with Producer(server.input, timeout_s=PATIENCE_S) as producer:
        until(lambda: plain.send(b"?") or server.client.status()["rejected"])
        for shot, values in enumerate(RECORDS):
            producer.send_shot(values, shot=shot)
            plain.send(encode("samples", {"source": "plain", "shot": shot, "start": 0, "values": values}))
            ours, theirs = (server.client.wait(shot, source) for source in (producer.source, "plain"))
            assert_allclose(ours["rho"], theirs["rho"], atol=1e-9)


def test_a_service_that_gives_no_receipts_gets_all_in_order_and_its_loss_is_told(stack, caplog):
    old = stack.enter_context(stack.enter_context(zmq.Context()).socket(zmq.SUB))
    old.rcvtimeo = 1000 * PATIENCE_S
    old.subscribe(b"")
    old.bind("tcp://127.0.0.1:*")
    cable = stack.enter_context(Cable(endpoint := old.last_endpoint.decode()))
    with ThreadPoolExecutor() as pool:
        frames = pool.submit(lambda: [old.recv() for _ in range(3000)])
        with Producer(cable.endpoint, timeout_s=PATIENCE_S) as producer:
            producer.send(np.zeros(1), shot=0)
            until(lambda: not kept(producer))
            cable.plug(endpoint)
            until(lambda: "too old to give receipts" in caplog.text)
            for shot in range(1, 3000):
                producer.send(np.zeros(1), shot=shot)
        assert [msgpack.unpackb(frame[8:])["shot"] for frame in frames.result()] == list(range(3000))


def test_a_wait_is_made_again_after_a_crash_but_a_reset_is_not(serve, stack):
    first, second = serve(), serve()
    cable = stack.enter_context(Cable(first.control))
    with Client(cable.endpoint, PATIENCE_S) as client, ThreadPoolExecutor() as pool:
        waiting = pool.submit(client.wait, 0, "a")
        until(lambda: first._listener._requests.expecting)
        with Producer(second.input, source="a") as producer:
            producer.send_shot(RECORDS[0])
        cable.plug(second.control)
        assert waiting.result(PATIENCE_S / 2)["service"] == second.client.ping()["service"]
        cable.swallowing = True
        resetting = pool.submit(client.reset)
        until(lambda: cable.swallowed)
        cable.plug(second.control)
        assert "went away" in str(resetting.exception(PATIENCE_S / 2))
        assert client.status()["epoch"] == 0


def test_clients_outwait_their_time_outs_for_a_service_that_is_starting(stack, caplog):
    listener = stack.enter_context(
        Listener(dict.fromkeys(("input", "output", "control"), "tcp://127.0.0.1:*"))
    )
    at = listener.endpoints
    with (
        Client(at["control"], 0.8) as client,
        Subscriber(at["output"]) as subscriber,
        ThreadPoolExecutor() as pool,
    ):
        assert client.ping(wait=False)["state"] == "starting"
        producer, status = pool.submit(Producer, at["input"], timeout_s=0.8), pool.submit(client.status)
        message = pool.submit(subscriber.receive, PATIENCE_S)
        until(lambda: all(f"{endpoint}, which is starting" in caplog.text for endpoint in at.values()))
        listener.start(PLAN, Settings(dim=3), Options())
        running = pool.submit(listener.run)
        try:
            assert status.result()["plan"]["samples"] == 200
            assert message.result()[1]["state"] == "ready" and not subscriber.starting
            producer.result().close()
        finally:
            listener.stop()
        running.result()
