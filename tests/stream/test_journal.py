"""Journals, written by a service in this process. A copy of the folder stands for what a crash leaves."""

import csv
import gc
import shutil
import struct
import sys
import time
import zlib
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import zmq
from numpy.testing import assert_allclose

from streamqt import InputError
from streamqt.simulation import simulate_record
from streamqt.states import random_pure_state
from streamqt.stream.engine.settings import Settings
from streamqt.stream.journal import segments
from streamqt.stream.journal.replay import JournalReader
from streamqt.stream.service.outlet import Outlet
from streamqt.stream.service.publisher import Publisher
from streamqt.stream.service.service import Options, Service
from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import encode
from tests.stream.desk import batch
from tests.stream.rig import random_plan, run, unaccounted

FIXTURE = Path(__file__).parents[1] / "data" / "journal_v1"
PLAN, RHO = random_plan(2, 30), random_pure_state(2, 1)
RECORDS = [simulate_record(PLAN, RHO, 0.02, seed=seed) for seed in range(12)]
SETTINGS = Settings(dim=2, sigma=0.02, mode="accumulate", target=RHO)


@contextmanager
def serving(folder, plan=PLAN, settings=SETTINGS):
    with ExitStack() as stack:
        socket, events = stack.enter_context(stack.enter_context(zmq.Context()).socket(zmq.XPUB)), []
        service = Service(plan, settings, Options(journal=folder), Outlet(Publisher(socket), events.append))
        service.events = events
        stack.callback(service.close, 60)
        yield service
    assert not [event for event in events if event["kind"] == "error"]


def send(service, topic, later_s=0.0, **fields):
    with service.lock:
        service.take(encode(topic, {"source": "a", **fields}), time.perf_counter())
        service.evaluate()
        service.tick(time.perf_counter() + later_s, False)


def shot(service, number, starts=(0, 10, 20), **fields):
    for start in starts:
        send(
            service, "samples", shot=number, start=start, values=RECORDS[number][start : start + 10], **fields
        )


def configure(service, plan=PLAN, reset=False, **changes):
    with service.lock:
        service.configure(plan, replace(service.engine.epoch.settings, **changes), reset=reset)


def crashed(folder, name="copy"):
    return shutil.copytree(folder, folder.parent / name, ignore=shutil.ignore_patterns("lock"))


def finals(folder, topic="physical"):
    return [fields for kind, fields in JournalReader(folder).results() if kind == topic]


@pytest.mark.parametrize("records", [4, 1000], ids=["many segments", "one segment"])
def test_a_replay_gives_the_same_bits_through_every_kind_of_change(tmp_path, monkeypatch, capsys, records):
    monkeypatch.setattr(segments, "SEGMENT_RECORDS", records)
    with serving(tmp_path) as service:
        shot(service, 0, (20, 0, 0, 10))
        send(service, "samples", shot=1, start=0, values=[np.nan])
        shot(service, 1, (0, 20))
        send(service, "end", 1.0, shot=1, count=30)
        shot(service, 2)
        shot(service, 3, (0,))
        configure(service, mode="forget", forgetting=0.5, method="low-rank")
        shot(service, 4, source="b", sigma=0.03)
        shot(service, 3, (10, 20))
        shot(service, 5)
        configure(service, other := random_plan(2, 30, seed=1), sigma=None, method="compressed-sensing")
        shot(service, 6)
        configure(service, other, reset=True)
        shot(service, 7)
        shot(service, 8, (0,))
    code, lines, _ = run(capsys, "journal", "replay", tmp_path, "--json")
    summary = lines.pop()
    assert (code, summary["compared"], summary["largest_difference"], summary["unfinished"]) == (0, 8, 0, 1)
    assert [line["fidelity"] for line in lines] == [fields["fidelity"] for fields in finals(tmp_path)]
    assert (len(segments.segment_paths(tmp_path)) > 3) == (records == 4)


@pytest.mark.parametrize("plan", [PLAN, None], ids=["plan", "live operators"])
@pytest.mark.parametrize("records", [3, 1000])
def test_a_crash_after_any_message_loses_nothing(tmp_path, monkeypatch, plan, records):
    monkeypatch.setattr(segments, "SEGMENT_RECORDS", records)
    messages = [
        ("samples", {"shot": number, "start": start, "values": RECORDS[number][start : start + 15]})
        for number, start in ((0, 0), (1, 15), (0, 15), (2, 0), (1, 0), (2, 15))
    ]
    if plan is None:
        messages.insert(2, ("operators", {"start": 0, "operators": PLAN.operators}))
        messages[4:4] = [("end", {"shot": number, "count": 30}) for number in range(3)]
    folder = tmp_path / "first"
    for step, (topic, fields) in enumerate(messages):
        with serving(folder, plan) as service:
            send(service, topic, **fields)
            with service.lock:
                assert unaccounted(service.status().fields) == 0
                folder = crashed(folder, str(step))
    with serving(folder, plan):
        pass
    assert [fields["number"] for fields in finals(folder)] == [0, 1, 2]
    expected = batch(PLAN.operators, np.mean(RECORDS[:3], axis=0))
    assert_allclose(finals(folder, "linear")[-1]["rho"], expected, atol=1e-12)


def test_a_segment_cut_anywhere_resumes_with_each_shot_once(tmp_path):
    with serving(folder := tmp_path / "whole") as service:
        for number in range(2):
            shot(service, number)
    (path,) = segments.segment_paths(folder)
    for size in [0, 3, *range(6, path.stat().st_size, 97)]:
        copy = crashed(folder, str(size))
        (copy / path.name).write_bytes(path.read_bytes()[:size])
        with serving(copy) as service:
            for number in range(3):
                shot(service, number)
        assert [fields["shot"] for fields in finals(copy)] == [0, 1, 2], size
        assert [fields["shots"] for fields in finals(copy, "linear")] == [1, 2, 3], size
        assert (copy / path.name).read_bytes() == path.read_bytes()[:size]


def test_a_restart_keeps_what_commands_set_unless_its_own_options_are_new(tmp_path):
    with serving(tmp_path) as service:
        configure(service, threshold=0.9, method="low-rank")
        shot(service, 0)
    with serving(tmp_path, settings=replace(SETTINGS, method="compressed-sensing")) as service:
        epoch = service.engine.epoch
        assert (epoch.settings.threshold, epoch.settings.method, epoch.groups[2, None].pool.shots) == (
            0.9,
            "compressed-sensing",
            1,
        )
        assert "threshold" in service.events[0]["message"]
    with serving(tmp_path, random_plan(3), Settings(dim=3, mode="accumulate")) as service:
        assert (service.engine.epoch.groups, service.engine.intake.dim) == ({}, 3)
        assert "afresh" in service.events[0]["message"]


def test_memory_stops_growing_once_the_bounded_stores_are_full(tmp_path, monkeypatch):
    for name in ("KEPT_RESULTS", "HISTORY_SHOTS", "SOURCES"):
        monkeypatch.setattr(limits, name, 10)
    with serving(tmp_path) as service:
        blocks = []
        for source in range(1500):
            shot(service, source % 12, source=source)
            if source in (499, 1499):
                while not service.solves.idle:
                    time.sleep(0.01)
                service.events.clear()
                gc.collect()
                blocks.append(sys.getallocatedblocks())
    # Less than one object for every two shots.
    assert blocks[1] - blocks[0] < 500


def test_damage_is_reported_and_a_newer_format_is_refused(tmp_path, capsys):
    with serving(tmp_path) as service:
        shot(service, 0)
    (path,) = segments.segment_paths(tmp_path)
    data = bytearray(path.read_bytes())
    data[-20] ^= 1
    path.write_bytes(data)
    code, _, err = run(capsys, "journal", "check", tmp_path)
    assert code == 1 and "corrupt" in err
    path.write_bytes(b"SQTJ\x04\x00")
    with pytest.raises(InputError, match="version 4"), serving(tmp_path):
        pass
    (empty := tmp_path / "empty").mkdir()
    assert "holds no journal" in run(capsys, "journal", "check", empty)[2]


def test_the_version_1_fixture_replays_resumes_and_has_the_documented_layout(tmp_path, capsys):
    """Two accumulated shots of a qubit, at Bloch vectors (0.6, 0, 0.4) and (0.2, 0, 0.8), over a restart."""
    code, lines, _ = run(capsys, "journal", "replay", FIXTURE, "--json")
    assert (code, lines[-1]["compared"], lines[-2]["fidelity_linear"]) == (0, 2, pytest.approx(0.8))
    data, offset, kinds = (FIXTURE / "0000000002.sqtj").read_bytes(), 6, ""
    assert data[:6] == b"SQTJ\x01\x00"
    while offset < len(data):
        length, checksum, kind = struct.unpack_from("<IIB", data, offset)
        assert zlib.crc32(data[offset + 9 : offset + 9 + length], kind) == checksum
        offset, kinds = offset + 9 + length, kinds + chr(kind)
    assert kinds == "CSIIFRR"
    with serving(shutil.copytree(FIXTURE, tmp_path / "copy"), None, Settings()) as service:
        assert_allclose(service.outlet.results.newest["physical"]["rho"], [[0.8, 0.2], [0.2, 0.2]], atol=1e-3)


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    with serving(folder := tmp_path_factory.mktemp("journal")) as service:
        shot(service, 0, source="=1+1")
        configure(service, watch={"Z": np.diag([1.0, -1.0])})
        shot(service, 1, source="μ")
    return folder


@pytest.mark.parametrize("action", ["export", "replay"])
@pytest.mark.parametrize("suffix", ["npz", "h5"])
def test_exports_hold_the_published_estimates(recorded, tmp_path, capsys, action, suffix):
    reader = np.load if suffix == "npz" else pytest.importorskip("h5py").File
    out = tmp_path / f"results.{suffix}"
    assert run(capsys, "journal", action, recorded, "--out", out)[0] == 0
    with reader(out) as table:
        for name in ("rho", "stderr", "fidelity", "fidelity_linear", "chi2", "shot", "time"):
            assert np.array_equal(table[name][:], [fields[name] for fields in finals(recorded)]), name
        assert_allclose(table["rho_linear"][0], batch(PLAN.operators, RECORDS[0]), atol=1e-12)
        assert np.isnan(table["watch_Z_value"][:]).tolist() == [True, False]
        assert table["source"][1] in ("μ", "μ".encode())


def test_a_csv_export_is_exact_holds_no_formula_and_clobbers_nothing(recorded, tmp_path, capsys):
    (out := tmp_path / "results.csv").write_text("mine")
    assert "exists" in run(capsys, "journal", "export", recorded, "--out", out)[2]
    assert run(capsys, "journal", "export", recorded, "--out", out, "--overwrite", "--dim", 5)[0] == 2
    assert out.read_text() == "mine"
    assert run(capsys, "journal", "export", recorded, "--out", out, "--overwrite")[0] == 0
    rows = list(csv.DictReader(out.read_text(encoding="utf-8").splitlines()))
    assert [row["source"] for row in rows] == ["'=1+1", "μ"]
    assert [float(row["rho_0_1_im"]) for row in rows] == [f["rho"][0, 1].imag for f in finals(recorded)]


@pytest.mark.parametrize("action", ["export", "replay"])
@pytest.mark.parametrize("suffix", ["npz", "h5", "csv"])
def test_the_version_2_fixture_exports_its_fitted_settings(tmp_path, capsys, action, suffix):
    """A qubit at Bloch vector (0.6, 0, 0.4), in complex samples at 51 and 48.5 Hz; the second has two NaN."""
    folder, out = FIXTURE.with_name("journal_v2"), tmp_path / f"results.{suffix}"
    assert (folder / "0000000001.sqtj").read_bytes()[:6] == b"SQTJ\2\0"
    assert run(capsys, "journal", action, folder, "--out", out)[0] == 0
    if suffix == "csv":
        table = np.genfromtxt(out, delimiter=",", names=True)
    else:
        with (np.load if suffix == "npz" else pytest.importorskip("h5py").File)(out) as file:
            table = {name: file[name][()] for name in file}
    errors = table["parameter_offset_hz_stderr"]
    assert (abs(table["parameter_offset_hz_value"] - [51, 48.5]) < 4 * errors).all() and errors.max() < 0.1
    assert (table["fidelity_bound_low"] < 0.7).all() and (table["fidelity_bound_high"] > 0.7).all()
    assert_allclose(table["fidelity_linear"], 0.7, atol=0.005)
    assert (table["missing"].tolist(), table["widening"].tolist()) == ([0, 2], [1, 1])
