"""Tags, a target, a plan's name and the prepared state, from `feed` to a service with two plans."""

import h5py
import numpy as np
import pytest

from daq_adapters import Trace
from streamqt.acquisition.feeder import Feeder
from streamqt.records.metadata import Metadata
from streamqt.records.options import RecordOptions
from streamqt.simulation import simulate_record
from streamqt.states import coherent_state
from streamqt.stream import Client, Producer, Server
from tests.stream.rig import random_plan, run

PLANS = {"a": random_plan(), "b": random_plan(samples=120, seed=1, sample_rate_hz=2e6)}
STATE = coherent_state(1, 1.0, 0.4)


@pytest.fixture(scope="module")
def server():
    with Server(PLANS, sigma=0.01, mode="average", group_by="pulse") as running:
        yield running


@pytest.fixture
def feed(server, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("state.npy", STATE)
    for name, plan in PLANS.items():
        np.save(name, simulate_record(plan, STATE, 0.01, seed=0))
    return lambda *words: run(capsys, "feed", *words, "--input", server.input, "--control", server.control)


def test_a_table_and_flags(feed, tmp_path):
    (tmp_path / "t.csv").write_text("file;plan;pulse;target\na.npy;a;0,5;state.npy\nb.npy;b;0,5;\n")
    code, lines, _ = feed("--table", "t.csv", "--target", "basis:0", "--tag", "who=me", "--json")
    assert code == 0 and [(line["plan"], line["shots"]) for line in lines] == [("a", 1), ("b", 2)]
    assert lines[1]["tags"] == {"pulse": 0.5, "who": "me"} and lines[1]["target_name"] == "basis:0"
    assert [line["fidelity_linear"] for line in lines] == pytest.approx([1, np.cos(0.5) ** 4], abs=0.004)
    out = feed("a.npy", "--plan", "a", "--target", "state.npy", "--tag", "pulse=9")[1]
    assert out.split("samples")[1].split()[:3:2] == ["fidelity", "±"]


def test_labscripts_globals(feed):
    with h5py.File("shot.h5", "w") as file:
        file["data/traces/probe"] = np.rec.fromarrays(
            [5e-7 * np.arange(120), np.load("b.npy")], names="t,values"
        )
        many = {f"g{k}": k for k in range(300)}
        file.create_group("globals").attrs.update(many, pulse=7.0, waveform="b", goal=STATE)
    code, (line,), log = feed("shot.h5", "--plan", "tag:waveform", "--target", "tag:goal", "--json")
    assert code == 0 and line["tags"]["pulse"] == 7 and "limits on tags" in log
    assert line["plan"] == "b" and line["fidelity_linear"] == pytest.approx(1, abs=0.004)


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ([], "the plans a, b: name one"),
        (["--plan", "c"], "none is called 'c'"),
        (["--plan", "a", "--target", "kat"], "kat"),
        (["--plan", "a", "--prepared", "tag:x"], "no tag 'x' for its prepared"),
    ],
)
def test_what_the_service_would_drop_is_never_sent(feed, server, words, reason):
    with Client(server.control) as client:
        before = client.status()["received"]
        code, _, log = feed("a.npy", *words)
        assert code and reason in log and client.status()["received"] == before


def test_all_goes_with_the_first_samples_alone(server, monkeypatch, tmp_path):
    sent = []
    with Client(server.control) as client, Producer(server.input) as producer:
        monkeypatch.setattr(producer, "send", lambda values, **fields: sent.append(fields))
        feeder = Feeder(producer, client, RecordOptions(), metadata=Metadata({"x": 1}, None, "a", "basis:1"))
        record = feeder.aligner("a").align([Trace(np.ones(200), 1e-6, 0.0)]).record
        feeder.send(0, record, feeder.described(Metadata(), {}, tmp_path), "")
    assert [(each.get("prepared"), each.get("tags")) for each in sent] == [
        ("basis:1", {"x": 1}),
        (None, None),
    ]
