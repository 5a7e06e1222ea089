import asyncio
import os

import pytest
import zmq.auth

from streamqt import InputError
from streamqt.stream import Client, Producer, Server, ServiceTimeout, Subscriber
from streamqt.stream.service.binding import check_exposure
from streamqt.stream.wire.keys import generate_keys, read_keys
from tests.stream.rig import Service, random_plan, receive, run


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "eth0", "192.0.2.1", "127.0.0.1.example"])
def test_beyond_loopback_needs_keys_or_the_flag(host):
    endpoints = ["tcp://127.0.0.1:*", f"tcp://{host}:*"]
    with pytest.raises(InputError, match="--keys DIR"):
        check_exposure(endpoints, None, False)
    check_exposure(endpoints, "keys", False)
    check_exposure(endpoints, None, True)


@pytest.mark.parametrize("endpoint", ["ipc://file", "5601", "tcp://127.0.0.1:70000", "tcp://127.0.0.1:1;x:2"])
def test_only_plain_tcp_endpoints_are_taken(endpoint):
    with pytest.raises(InputError, match="must look like"):
        check_exposure([endpoint], None, True)


def test_only_listed_clients_reach_any_socket(tmp_path, capsys):
    _, (made,), _ = run(capsys, "keys", tmp_path, "--client", "rack", "--client", "former", "--json")
    (tmp_path / "clients" / "former.key").unlink()
    plan = random_plan()
    with Service(plan, "--sigma", 0.1, "--keys", tmp_path, key=made["clients"]["rack"]) as service:
        subscriber, producer = service.subscriber(), service.producer()
        producer.send_shot(plan.signal([1, 0, 0]))
        assert receive(subscriber, "physical", final=True)["samples"] == 200
        for key in (None, made["clients"]["former"]):
            with (
                Subscriber(service.output, key=key) as stranger,
                Client(service.control, 0.3, key=key) as client,
            ):
                with pytest.raises(ServiceTimeout, match="key"):
                    client.stop()
                with pytest.raises(ServiceTimeout):
                    Producer(service.input, timeout_s=0.3, key=key)
                assert stranger.receive(0) is None
        service.client.stop()
        assert service.process.wait() == 0


def test_keys_need_no_event_loop_which_on_windows_would_need_tornado(tmp_path, monkeypatch):
    monkeypatch.setattr(asyncio, "new_event_loop", None)
    (key,) = generate_keys(tmp_path, ["rack"])
    with Server(random_plan(), keys=tmp_path) as server, Client(server.control, 30, key=key) as client:
        assert client.ping()["state"] == "ready"


def test_key_files_are_zeromq_certificates_kept_private_and_never_overwritten(tmp_path):
    (file,) = generate_keys(tmp_path, ["rack"])
    assert list(zmq.auth.load_certificate(file)) == read_keys(file, "public", "secret")
    assert os.name == "nt" or file.stat().st_mode & 0o77 == 0
    (later,) = generate_keys(tmp_path, ["desk"])
    assert read_keys(later, "server") == read_keys(file, "server")
    for name in ("rack", "server", "../up", ""):
        with pytest.raises(InputError):
            generate_keys(tmp_path, [name])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_key_file_that_went_through_notepad(tmp_path, encoding):
    (file,) = generate_keys(tmp_path, ["rack"])
    (copy := tmp_path / "copy").write_text(file.read_text("ascii"), encoding, newline="\r\n")
    assert read_keys(copy, "secret", "server") == read_keys(file, "secret", "server")
