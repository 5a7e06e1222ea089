"""A real service, as clients that know only the protocol meet it."""

import re
import subprocess
import sys
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq
from numpy.testing import assert_allclose

from streamqt import Estimator
from streamqt.stream.wire import limits
from tests.stream.desk import batch, random_operators
from tests.stream.rig import PATIENCE_S, Service, receive, unaccounted
from tools.bell import measurements

PAGE = (Path(__file__).parents[2] / "docs" / "protocol.md").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def service():
    with Service(None, "--sigma", 0.01) as service:
        yield service


def ask(socket, **request):
    socket.send(msgpack.packb(request))
    return msgpack.unpackb(socket.recv())


def test_the_client_on_the_protocol_page_gives_what_it_says(service):
    code = re.search(r"```python\n(.*?)```", PAGE, re.S)[1]
    assert len(code.splitlines()) <= 20 and "streamqt" not in code
    code = code.replace("tcp://127.0.0.1:5601", service.input).replace("tcp://127.0.0.1:5602", service.output)
    assert ":560" not in code.replace(service.input, "").replace(service.output, "")
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=PATIENCE_S, check=True)
    parts = np.array(out.stdout.decode().strip("()\r\n").split(","), float)
    assert_allclose(parts.view(complex), [0.9, 0.3, 0.3, 0.1], atol=1e-3)


def test_the_measured_bell_state(service, shared):
    values, operators, errors = measurements(shared / "real" / "bell-state-tomography.csv")
    service.client.set_target(np.array([1, 0, 0, 1]) / np.sqrt(2))
    try:
        producer = service.producer()
        producer.send_shot(values, sigma=errors, chunk=4)
        producer.send_operators(operators)
        physical = service.client.wait(0, producer.source)
        linear = service.client.latest("linear")
    finally:
        service.client.set_target(None)
    assert linear["fidelity"] == physical["fidelity_linear"] == pytest.approx(0.9935, abs=5e-5)
    assert np.linalg.eigvalsh(linear["rho"])[0] == pytest.approx(-0.0202, abs=5e-5)
    assert linear["fidelity_stderr"] == pytest.approx(np.linalg.norm(errors[[4, 9, 14]]) / 4)
    reference = Estimator(dim=4)
    reference.update(values, operators=np.array(operators), sigma=errors)
    reference = reference.physical(solver="cvxpy")
    assert_allclose(physical["rho"], reference.rho, atol=3e-4)
    assert physical["chi2"] == pytest.approx(reference.chi2, abs=0.05)
    # No state explains these 15 figures within their stated errors.
    assert reference.chi2 > 60 and physical["misfit"]


def test_plain_sockets_and_lists_get_every_field_and_all_are_on_the_page(service):
    results, data = service.raw(zmq.SUB, service.output), service.raw(zmq.XPUB, service.input)
    results.subscribe(b"")
    results.recv(), data.recv()
    operators = random_operators(9, 2).real
    values = (operators[:, 0, 0] * 0.7 + operators[:, 1, 1] * 0.3).tolist()
    for topic, fields in (
        (b"samples", {"start": 0, "values": values[:5]}),
        (b"samples", {"start": 6, "values": values[6:]}),
        (b"operators", {"start": 0, "operators": operators.tolist()}),
        (b"end", {"count": 9}),
    ):
        data.send(topic + b" " + msgpack.packb({"v": 1, "source": 17, "shot": 4, "extra": None, **fields}))
    seen = {}
    while not ({b"physical", b"status"} <= set(seen) and seen[b"physical"]["final"]):
        (frame,) = results.recv_multipart()
        topic, body = frame.split(b" ", 1)
        if (fields := msgpack.unpackb(body)).get("source", 17) == 17:
            seen[topic] = fields
    for topic in (b"linear", b"physical"):
        fields = seen[topic]
        assert [fields[name] for name in ("v", "shot", "samples", "missing", "rank")] == [1, 4, 8, 1, 2]
        rho = np.frombuffer(fields["rho"]["data"], fields["rho"]["dtype"]).reshape(fields["rho"]["shape"])
        assert_allclose(rho, np.diag([0.7, 0.3]), atol=1e-3)
    assert seen[b"event"]["kind"] == "gap"
    assert [name for fields in seen.values() for name in fields if f"`{name}" not in PAGE] == []


def test_bad_frames_are_rejected_with_their_cause_and_harm_nothing(service):
    subscriber, data = service.subscriber(["event"]), service.raw(zmq.XPUB, service.input)
    data.recv()
    nan = msgpack.packb({"v": 1, "source": "x", "shot": 0, "start": 0, "values": [float("nan")]})
    for frame, cause in (
        (b"", "one frame"),
        (b"samples \xc1", "MessagePack"),
        (b"samples " + nan, "finite"),
        (b"samples " + bytes(limits.MESSAGE_BYTES), "too large"),
    ):
        data.send(frame)
        assert cause in receive(subscriber, "event", kind="rejected")["message"]
    operators, producer = random_operators(20, 3), service.producer()
    producer.send_operators(operators)
    producer.send_shot(values := operators[:, 0, 0].real)
    assert_allclose(service.client.wait(0, producer.source)["rho"], batch(operators, values), atol=1e-3)
    assert unaccounted(service.status()) == 0


def test_the_control_socket_answers_whatever_it_is_sent(service):
    control = service.raw(zmq.REQ, service.control)
    for body in (b"", b"\xc1", b"\x90", msgpack.packb({"command": "ping"})):
        control.send(body)
        assert msgpack.unpackb(control.recv())["ok"] is False
    assert "ping, status" in ask(control, v=1, command="pong")["error"]
    names = ("target", "mode", "threshold", "method", "sigma", "watch", "plan", "shot", "topic")
    commands = [f"set_{name}" for name in names[:-2]] + ["wait", "latest"]
    for command, name in zip(commands, names, strict=True):
        for value in ("nonsense", -1, [], [[1, 2]], {"a": 1}, b"x", float("nan"), True):
            reply = ask(control, v=1, command=command, **{name: value})
            assert not reply["ok"] and "fault" not in reply["error"], (command, value, reply)
    assert ask(control, v=1, command="ping")["ok"]
    assert ask(control, v=1, command="status")["sigma"] == 0.01


def test_no_request_makes_the_service_open_a_path(service, tmp_path):
    np.save(path := tmp_path / "state.npy", [1.0, 0.0])
    control = service.raw(zmq.REQ, service.control)
    assert not ask(control, v=1, command="set_target", target=str(path))["ok"]
    assert "opens no path" in ask(control, v=1, command="set_plan", plan=str(path))["error"]
