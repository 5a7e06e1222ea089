"""Journals that are damaged, cut short or on a full disk: all that is left is read, and the rest is named."""

import errno
import os
import shutil
import threading
import time

import numpy as np
import pytest

from streamqt.stream.journal import segments, writer
from streamqt.stream.journal.replay import JournalReader
from tests.stream.rig import PATIENCE_S, run
from tests.stream.test_journal import crashed, finals, serving, shot


def solved(service, number):
    shot(service, number)
    deadline = time.perf_counter() + PATIENCE_S
    while ("a", number) not in service.outlet.results.outcomes:
        assert time.perf_counter() < deadline
        time.sleep(0.001)


def layout(path):
    """(first byte, end, kind, payload) of each record."""
    offset, found = 6, []
    for kind, payload in segments.read_segment(path, pytest.fail):
        found.append((offset, offset := offset + 9 + len(payload), kind, payload))
    return found


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    with serving(folder := tmp_path_factory.mktemp("losses") / "whole") as service:
        for number in range(8):
            solved(service, number)
    return folder


@pytest.fixture
def segment(whole, tmp_path):
    return segments.segment_paths(shutil.copytree(whole, tmp_path / "copy"))[0]


def test_any_damage_costs_only_the_records_that_it_touches_and_is_never_a_torn_tail(segment):
    records, data, rng = layout(segment), segment.read_bytes(), np.random.default_rng(0)
    # Each byte of the header and of two records' heads, and then stretches anywhere.
    places = [*range(4), *(records[place][0] + byte for place in (9, -1) for byte in range(9))]
    stretches = [(place, 1) for place in places]
    stretches += zip(rng.integers(6, len(data), 150), rng.choice([1, 30, 4096], 150), strict=True)
    for start, length in stretches:
        changed = np.frombuffer(data, np.uint8).copy()
        changed[start : start + length] ^= rng.integers(1, 256, length, np.uint8)[: len(data) - start]
        segment.write_bytes(changed.tobytes())
        damage = []
        kept = [record[2:] for record in records if record[1] <= start or record[0] >= start + length]
        assert list(segments.read_segment(segment, damage.append)) == kept, (start, length)
        assert [item.torn for item in damage] == [False], (start, length)


def test_a_cut_anywhere_is_a_torn_tail(segment):
    records, data = layout(segment), segment.read_bytes()
    for size in {*range(5), *range(7, len(data), 131)} - {record[1] for record in records}:
        segment.write_bytes(data[:size])
        damage = []
        assert len(list(segments.read_segment(segment, damage.append))) == sum(r[1] <= size for r in records)
        assert [item.torn for item in damage] == [True], size


def test_the_shots_in_a_damaged_stretch_are_named_and_all_others_kept(whole, segment, tmp_path, capsys):
    ends = [record[1] for record in layout(segment) if record[3].startswith(b"physical ")]
    data = bytearray(segment.read_bytes())
    # All of shots 2 and 3, and the first chunk of shot 4.
    data[ends[1] : ends[3] + 20] = b"\xff" * (ends[3] + 20 - ends[1])
    segment.write_bytes(data)
    folder, out = segment.parent, tmp_path / "out.npz"
    for words in (["check"], ["export", "--out", out], ["replay"]):
        code, lines, err = run(capsys, "journal", *words, folder, "--json")
        summary = lines[-1]
        assert (code, summary["shots"], summary["lost_shots"], summary["lost_numbers"]) == (1, 6, 2, [[2, 3]])
        assert "numbers 2 to 3, after shot 1 of source 'a'" in err and "torn" not in err
    assert [(line["number"], line["missing"]) for line in lines[2:4]] == [(4, 10), (5, 0)]
    with np.load(out) as table:
        assert np.array_equal(table["rho"], [f["rho"] for f in finals(whole) if f["shot"] not in (2, 3)])
    with serving(folder) as service:
        assert "corrupt" in service.events[0]["message"]
        solved(service, 8)
    assert [finals(folder)[-1][name] for name in ("number", "shots", "samples")] == [8, 7, 200]


@pytest.mark.parametrize("inside", [0, 5], ids=["between records", "within one"])
def test_an_earlier_segment_cut_short_is_a_loss_and_no_mere_crash(segment, tmp_path, capsys, inside):
    with serving(segment.parent):
        pass
    ends = [record[1] for record in layout(segment) if record[3].startswith(b"linear ")]
    os.truncate(segment, ends[5] + inside)
    code, (summary,), err = run(
        capsys, "journal", "export", segment.parent, "--out", tmp_path / "a.csv", "--json"
    )
    assert (code, summary["lost_numbers"]) == (1, [[6, 7]])
    assert "no physical estimate is recorded of shot number 5" in err


def test_old_segments_may_be_moved_away_but_not_a_plan_or_a_middle_one(tmp_path, capsys):
    for number in range(4):
        with serving(tmp_path) as service:
            solved(service, number)
    with serving(tmp_path) as service:
        assert [key[1] for key in service.outlet.results.outcomes] == [0, 1, 2, 3]
    paths = segments.segment_paths(tmp_path)
    paths[0].unlink()
    assert run(capsys, "journal", "check", tmp_path)[0] == 0
    (plan,) = tmp_path.glob("plan-*")
    plan.write_bytes(plan.read_bytes()[:100])
    code, _, err = run(capsys, "journal", "check", tmp_path)
    assert code == 1 and plan.name in err
    paths[2].unlink()
    code, (summary,), err = run(capsys, "journal", "check", tmp_path, "--json")
    assert (code, summary["lost_numbers"]) == (1, [[2, 2]]) and paths[2].name in err


def no_room(*_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.parametrize("ending", ["stop", "crash", "room at the last moment"])
def test_a_disk_that_stays_full(tmp_path, monkeypatch, capsys, ending):
    with serving(folder := tmp_path / "run") as service:
        solved(service, 0)
        monkeypatch.setattr(writer.JournalWriter, "_write", no_room)
        for number in range(1, 5):
            solved(service, number)
        if ending == "crash":
            folder = crashed(folder)
        elif ending != "stop":
            monkeypatch.undo()
    monkeypatch.undo()
    for restarted in (False, True):
        for words in (["check"], ["export", "--overwrite", "--out", tmp_path / "a.csv"], ["replay"]):
            code, lines, err = run(capsys, "journal", *words, folder, "--json")
            assert (code, lines[-1]["lost_numbers"]) == (1, [[1, 4]]) and "writing failed once" in err
        if not restarted:
            with serving(folder) as service:
                solved(service, 5)
    pooled = 2 if ending in ("stop", "crash") else 6
    assert [(f["number"], f["shots"]) for f in finals(folder)] == [(0, 1), (5, pooled)]
    assert not segments.notes(folder) and not (folder / "spare").exists()


def test_a_segment_that_could_be_neither_begun_nor_deleted_is_begun_again(tmp_path, monkeypatch):
    journal = writer.JournalWriter(tmp_path)
    with monkeypatch.context() as failing:
        failing.setattr(writer.JournalWriter, "_write", no_room)
        failing.setattr(type(tmp_path), "unlink", no_room)
        with pytest.raises(OSError):
            journal.begin(b"first")
    journal.begin(b"second")
    journal.close()
    (path,) = segments.segment_paths(tmp_path)
    assert list(segments.read_segment(path, pytest.fail)) == [(segments.CHECKPOINT, b"second")]


def test_writes_reach_the_disk_soon_from_another_thread_and_a_failure_there_is_told(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "SYNC_S", 0.01)
    entered, go, sizes = threading.Event(), threading.Event(), []

    def slow(descriptor):
        entered.set()
        assert go.wait(PATIENCE_S)
        sizes.append(os.fstat(descriptor).st_size)

    with serving(tmp_path) as service:
        monkeypatch.setattr(os, "fsync", slow)
        solved(service, 0)
        assert entered.wait(PATIENCE_S)
        solved(service, 1)
        go.set()
        deadline = time.perf_counter() + PATIENCE_S
        while segments.segment_paths(tmp_path)[0].stat().st_size not in sizes:
            assert time.perf_counter() < deadline
            time.sleep(0.01)
        monkeypatch.setattr(os, "fsync", no_room)
        solved(service, 2)
        while not [event for event in service.events if event["kind"] == "journal"]:
            assert time.perf_counter() < deadline
            shot(service, 2, (0,))
            time.sleep(0.01)
    reader = JournalReader(tmp_path)
    list(reader.records())
    assert reader.losses.holes


def test_forcing_a_file_to_the_disk_leaves_it_whole_whatever_its_last_byte(tmp_path):
    syncer, paths = writer.Syncer(), [tmp_path / f"{last}.sqtj" for last in range(256)]
    for last, path in enumerate(paths):
        path.write_bytes(bytes([1, last]))
    syncer.changed.update(paths)
    syncer.close()
    syncer.check()
    assert [path.read_bytes() for path in paths] == [bytes([1, last]) for last in range(256)]
