"""The service inside a script."""

import threading

import numpy as np
import pytest

from streamqt import Estimator, InputError, Model
from streamqt.calibration import Tracker
from streamqt.simulation import simulate_record
from streamqt.stream import Client, Producer, Server, ServiceError
from streamqt.stream.journal.replay import JournalReader
from tests.stream.drifting import RHO, SIGMA, plan_at, record_at
from tests.stream.rig import PATIENCE_S, random_plan

PLAN = random_plan()
RECORD = simulate_record(PLAN, RHO, SIGMA, seed=0)


def final(server, values, shot=0):
    with (
        Producer(server.input, timeout_s=PATIENCE_S) as producer,
        Client(server.control, PATIENCE_S) as client,
    ):
        producer.send_shot(values, shot=shot)
        return client.wait(shot, producer.source)


def test_it_gives_the_estimators_answer_and_leaves_nothing_behind():
    estimator, before = Estimator(PLAN, SIGMA), set(threading.enumerate())
    estimator.update(RECORD)
    spin = np.diag([1.0, 0, -1])
    with Server(PLAN, sigma=SIGMA, target=RHO, watch={"Fz": spin}) as server, Server(PLAN) as second:
        assert len({server.input, server.output, server.control, second.input}) == 4
        found = final(server, RECORD)
        with pytest.raises(ServiceError, match="in use"):
            Server(PLAN, input=server.input)
    assert np.allclose(found["rho"], estimator.physical().rho, atol=1e-6)
    assert found["fidelity"] > 0.99
    assert found["observables"]["Fz"]["value"] == pytest.approx(np.trace(spin @ RHO).real, abs=0.02)
    for thread in set(threading.enumerate()) - before:
        thread.join(PATIENCE_S)
        assert not thread.is_alive()
    Server(PLAN, input=server.input, output=server.output, control=server.control).close()


def test_closing_finishes_what_was_sent_and_a_clients_stop_frees_the_journal(tmp_path):
    with Server(PLAN, SIGMA, journal=tmp_path) as server:
        producer = Producer(server.input, timeout_s=PATIENCE_S)
        for shot in range(20):
            producer.send_shot(RECORD, shot=shot)
    producer.close()
    assert sum(topic == "physical" for topic, _ in JournalReader(tmp_path).results()) == 20
    events = []
    with Server(PLAN, SIGMA, journal=tmp_path, on_event=events.append) as server:
        with Client(server.control, PATIENCE_S) as client:
            client.stop()
        server._thread.join(PATIENCE_S)
        assert "stopped" in repr(server)
    assert "after 20 shots" in events[0]["message"]


def test_a_model_is_served_as_it_is_or_tracked():
    model = Model(plan_at, x=(0.0, 0.05))
    with Server(model, SIGMA) as server:
        assert final(server, record_at(0.08))["misfit"]
    with Server(model, tracker=Tracker(model, SIGMA)) as server:
        found = final(server, record_at(0.08))
    assert not found["misfit"]
    assert found["parameters"]["x"]["value"] == pytest.approx(0.08, abs=0.01)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"plan": np.eye(2)}, "needs a Plan"),
        ({"sigma": -1}, "sigma"),
        ({"dim": 4}, "^dim is 4"),
        ({"forgetting": 0.5}, "only with mode forget"),
        ({"chunk": 0}, "chunk"),
        ({"overload": "drop"}, "overload"),
        ({"shot_timeout": 0}, "shot_timeout"),
        ({"tracker": True}, "Tracker"),
        ({"target": np.eye(2) / 2}, "dimension"),
        ({"watch": "Fq"}, "no observable"),
        ({"input": "5601"}, "endpoint"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(InputError, match=words):
        Server(**{"plan": PLAN, **options})
