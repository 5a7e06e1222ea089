import json
import socket
import subprocess
import threading
from http.client import HTTPConnection

import numpy as np
import pytest
import zmq

from streamqt.cli.main import main
from streamqt.stream import Subscriber
from streamqt.stream.wire.messages import encode
from streamqt.views.live.dashboard.board import Board
from streamqt.views.live.dashboard.server import PageServer
from streamqt.views.live.follow import follow
from tests.stream.rig import PATIENCE_S, STREAMQT, Service
from tests.views.systems import SIGMA, STATE, record, small_plan


@pytest.fixture
def publisher():
    """A socket where a service would publish, with none behind it."""
    with zmq.Context() as context, context.socket(zmq.XPUB) as output:
        output.linger = 0
        output.bind("tcp://127.0.0.1:*")
        yield output


def test_watch_prints_the_service_s_results_and_stops_after_so_many_shots():
    plan = small_plan()
    with Service(plan, "--sigma", SIGMA) as service:
        service.client.set_target(STATE)
        producer = service.producer()
        producer.send(record(plan), shot=0, start=0)
        service.client.wait(0, producer.source)
        words = [
            *STREAMQT,
            "watch",
            "--output",
            service.output,
            "--shots",
            "1",
            "--duration",
            str(PATIENCE_S),
        ]
        with (
            subprocess.Popen(words, stdout=subprocess.PIPE, encoding="ascii") as plain,
            subprocess.Popen([*words, "--json"], stdout=subprocess.PIPE, encoding="ascii") as lines,
        ):
            # Each has joined once it prints the earlier shot, which does not count towards --shots.
            assert any("replayed" in line for line in plain.stdout)
            assert any(json.loads(line)["topic"] == "physical" for line in lines.stdout)
            producer.send(record(plan, seed=2), shot=1, start=0)
            wire = service.client.wait(1, producer.source)
            text, last = plain.stdout.read(), json.loads(lines.stdout.readlines()[-1])
    assert (plain.returncode, lines.returncode) == (0, 0)
    assert f"shot 1, final | 400 samples | fidelity {wire['fidelity_linear']:.4f} +/-" in text
    assert f"{wire['fidelity']:.4f} at 400 samples" in text.splitlines()[-1]
    assert (last["topic"], last["shot"], last["fidelity"]) == ("physical", 1, wire["fidelity"])
    assert "rho" not in last


def test_watch_fails_if_nothing_ever_answers(publisher, capsys):
    assert main(["watch", "--output", publisher.last_endpoint.decode(), "--duration", "0.1", "--json"]) == 1
    printed = capsys.readouterr()
    assert not printed.out
    assert "nothing answered" in printed.err


@pytest.mark.parametrize(
    "frame",
    [
        b"status \xc1",
        encode("physical", {"shot": 0}),
        encode("linear", {"rho": np.ones((2, 3))}),
        encode("physical", {"rho": np.full((2, 2), np.nan)}),
        encode("record", {"times_s": np.ones(3), "values": np.ones(3), "fit": np.ones(2)}),
        encode("convergence", {"position": np.ones(3), "fidelity": np.ones(2)}),
        encode("process", {"dim": 2, "error_hamiltonian": np.eye(2)}),
    ],
    ids=["garbage", "no rho", "oblong", "not finite", "ragged", "ragged convergence", "half a picture"],
)
def test_an_unreadable_message_becomes_an_event(publisher, frame):
    with Subscriber(publisher.last_endpoint.decode(), frame.split()[0].decode()) as subscriber:
        publisher.recv()
        publisher.send(frame)
        topic, fields = next(filter(None, follow(subscriber)))
    assert (topic, fields["kind"]) == ("event", "unreadable")


def test_a_port_in_use_is_named(publisher, capsys):
    pytest.importorskip("bokeh")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        assert main(["dashboard", "--output", publisher.last_endpoint.decode(), "--port", port]) == 2
    assert f"port {port}" in capsys.readouterr().err


def test_the_server_gives_only_its_own_files_and_only_under_a_local_name():
    pytest.importorskip("bokeh")

    def status(path, **headers):
        connection = HTTPConnection(*server.server_address, timeout=PATIENCE_S)
        connection.request("GET", path, headers=headers)
        with connection.getresponse() as response:
            response.read()
        connection.close()
        return response.status

    with PageServer(Board().state, "127.0.0.1", 0) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            assert status("/") == status("/state?part=nonsense", Host="localhost:1") == 200
            assert status("/server.py") == status("/../__init__.py") == 404
            assert status("/state", Host="elsewhere.invalid") == 403
        finally:
            server.shutdown()
