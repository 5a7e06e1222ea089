"""Real services that are killed, or whose disk fills."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamqt.simulation import simulate_record
from streamqt.states import random_pure_state
from streamqt.stream.journal.replay import JournalReader
from tests.stream.desk import batch
from tests.stream.rig import Service, random_plan, receive, run

PLAN, RHO = random_plan(), random_pure_state(3, 1)
RECORDS = [simulate_record(PLAN, RHO, 0.02, seed=seed) for seed in range(5)]


def test_a_killed_service_resumes_under_a_live_producer_despite_a_torn_tail(tmp_path, capsys):
    with Service(PLAN, "--sigma", 0.02, "--mode", "accumulate", "--journal", tmp_path) as service:
        service.client.set_target(RHO)
        producer = service.producer()
        producer.send(RECORDS[3][:120], shot=3)
        for shot in range(3):
            producer.send_shot(RECORDS[shot], shot=shot)
        last = service.client.wait(2, producer.source)
        service.kill()
        with open(max(tmp_path.glob("*.sqtj")), "ab") as segment:
            segment.write(b"\xff\x00\x00\x00 half a record")
        service.restart()

        offered = receive(service.subscriber(["physical"]), "physical")
        assert offered["replay"] and np.array_equal(offered["rho"], last["rho"])
        assert "torn tail" in receive(service.subscriber(["event"]), "event", kind="journal")["message"]
        producer.send(RECORDS[3][120:], shot=3, start=120)
        producer.send_shot(RECORDS[2], shot=2)
        producer.send_shot(RECORDS[4], shot=4)
        final = service.client.wait(4, producer.source)
        assert (final["shots"], final["samples"], final["number"]) == (5, 1000, 4)
        expected = batch(PLAN.operators, np.mean(RECORDS, axis=0))
        assert final["fidelity_linear"] == pytest.approx(np.vdot(RHO, expected).real, abs=1e-12)
        assert "torn tail" in service.log

        ports = [f"--{name}=tcp://127.0.0.1:*" for name in ("input", "output", "control")]
        code, _, err = run(capsys, "serve", "--journal", tmp_path, *ports)
        assert code == 2 and "another service is using it" in err
    code, lines, err = run(capsys, "journal", "replay", tmp_path, "--json")
    assert (code, lines[-1]["compared"], lines[-1]["largest_difference"]) == (0, 5, 0) and "torn tail" in err


def test_every_published_estimate_survives_a_kill_in_mid_stream(tmp_path):
    with Service(PLAN, "--sigma", 0.02, "--journal", tmp_path) as service:
        subscriber, producer = service.subscriber(["physical"]), service.producer()
        for shot in range(300):
            producer.send_shot(RECORDS[shot % 5], shot=shot)
        published = [receive(subscriber, "physical", final=True) for _ in range(20)]
        service.kill()
        while message := subscriber.receive(0.2):
            published += [message[1]] if message[1].get("final") else []
    recorded = {f["shot"]: f["rho"] for topic, f in JournalReader(tmp_path).results() if topic == "physical"}
    assert all(np.array_equal(recorded[fields["shot"]], fields["rho"]) for fields in published)


def test_a_producer_outlives_a_service_that_had_no_journal():
    with Service(None, "--sigma", 0.02) as service:
        producer = service.producer()
        producer.send_operators(PLAN.operators)
        producer.send(RECORDS[0][:100])
        service.status(lambda status: status["used"] == 100)
        service.restart()
        producer.send(RECORDS[0][100:], start=100)
        producer.end(0, 200)
        producer.send_shot(RECORDS[1], shot=1)
        whole = service.client.wait(0, producer.source)
        assert (whole["samples"], whole["missing"]) == (200, 0)
        assert service.client.wait(1, producer.source)["samples"] == 200


@pytest.mark.skipif(sys.platform != "linux", reason="a limit on file size stands in for the full disk")
def test_a_full_disk_is_reported_while_estimation_goes_on(tmp_path, capsys):
    import resource

    with Service(PLAN, "--sigma", 0.02, "--mode", "accumulate", "--journal", tmp_path) as service:
        subscriber, producer = service.subscriber(["event"]), service.producer()
        producer.send_shot(RECORDS[0])
        service.client.wait(0, producer.source)
        before = resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (100, before[1]))
        producer.send_shot(RECORDS[1], shot=1)
        assert "cannot be written" in receive(subscriber, "event", kind="journal", ok=False)["message"]
        assert service.client.wait(1, producer.source)["shots"] == 2
        assert service.status()["journal"] == "failing"
        resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, before)
        receive(subscriber, "event", kind="journal", ok=True)
        producer.send_shot(RECORDS[2], shot=2)
        service.client.wait(2, producer.source)
    code, lines, err = run(capsys, "journal", "replay", tmp_path, "--json")
    assert (code, [line["shots"] for line in lines[:-1]], lines[-1]["different"]) == (1, [1, 3], 0)
    assert "not recorded" in err
    linear = [fields for topic, fields in JournalReader(tmp_path).results() if topic == "linear"][-1]
    assert_allclose(linear["rho"], batch(PLAN.operators, np.mean(RECORDS[:3], axis=0)), atol=1e-12)
