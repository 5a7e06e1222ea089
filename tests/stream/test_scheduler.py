"""Slow work: one budget, and nothing that a model or a callback does stops the service."""

import gc
import shutil
import threading
import time
import weakref

import pytest
from numpy.testing import assert_allclose

from streamqt.stream.engine.jobs import Job
from streamqt.stream.journal import recorder, segments, writer
from streamqt.stream.service import scheduler
from streamqt.stream.service.changes import carry_out
from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import encode
from tests.stream.drifting import RHO, ToyTracker, benched, record_at
from tests.stream.rig import PATIENCE_S, run

RECORDS = [record_at(0.01 * seed, seed) for seed in range(8)]


class Stepped(ToyTracker):
    """Each fit takes one permit."""

    def __init__(self):
        super().__init__()
        self.permits = threading.Semaphore(0)

    def track(self, values, sigma=None):
        assert self.permits.acquire(timeout=PATIENCE_S)
        return super().track(values, sigma)


def test_a_backlog_of_fits_keeps_no_plan_alive_and_shows_as_lag():
    tracker, plans = Stepped(), []
    with benched(tracker) as bench:
        bench.send(RECORDS[0], 0)
        for shot in range(1, 6):
            # Each shot arrives under another plan, and waits behind more and more others.
            for each in (2 * shot - 1, 2 * shot):
                bench.send(RECORDS[shot], each)
            tracker.permits.release()
            bench.final(shot - 1)
            plans.append(weakref.ref(tracker.plan))
        since = time.perf_counter()
        bench.until(lambda: gc.collect() is not None and not any(plan() for plan in plans[:3]))
        waited_s = time.perf_counter() - since
        assert bench.status()["shots_waiting"] == 6 and bench.status()["lag_s"] > waited_s
        tracker.permits.release(6)
        bench.final(10)
        bench.until(lambda: bench.status()["lag_s"] == bench.status()["backlog_bytes"] == 0)


@pytest.mark.parametrize("overload", ["skip", "wait"])
def test_fits_and_solves_wait_within_one_budget(monkeypatch, overload):
    go, solve, tracker = threading.Event(), Job.solve, Stepped()
    monkeypatch.setattr(Job, "solve", lambda *all: go.wait(PATIENCE_S) and solve(*all))
    monkeypatch.setattr(limits, "BACKLOG_BYTES", budget := 500_000)
    with benched(tracker, options={"overload": overload, "physical_interval_s": 1e9}) as bench:
        tracker.permits.release(4)
        for shot in range(4):
            bench.send(RECORDS[shot], shot)
            bench.wait("linear", shot=shot, final=True)
        sent = 4
        while sent < 60 and not bench.service.full:
            bench.send(RECORDS[0], sent)
            sent += 1
            assert bench.status()["backlog_bytes"] < 1.05 * budget
        status = bench.status()
        if overload == "skip":
            assert status["fits_skipped"] > 30 and status["solves_skipped"] == 1
        else:
            assert sent < 20 and status["fits_skipped"] == status["solves_skipped"] == 0
        go.set()
        tracker.permits.release(60)
        bench.final(sent - 1)


@pytest.mark.parametrize("error", [SystemExit(3), KeyboardInterrupt(), MemoryError(), StopIteration()])
def test_a_model_that_raises_anything_costs_one_flagged_shot(error):
    tracker = ToyTracker()
    track, errors = tracker.track, [error]

    def faulty(*shot):
        if errors:
            raise errors.pop()
        return track(*shot)

    tracker.track = faulty
    with benched(tracker, mode="accumulate") as bench:
        for shot in range(2):
            bench.send(RECORDS[shot], shot)
        assert (bench.final(1)["warnings"], bench.final(1)["shots"]) == ([], 1)
        assert type(error).__name__ in bench.wait("event", kind="misfit", shot=0)["message"]


@pytest.mark.parametrize("spins", [True, False], ids=["spins", "blocks"])
def test_a_model_that_hangs_is_reported_and_broken_off_and_never_goes_on(monkeypatch, spins):
    tracker, hanging, release, left, went_on = ToyTracker(), *(threading.Event() for _ in range(3)), []
    track = tracker.track

    def hang(*shot):
        tracker.track = track
        try:
            hanging.set()
            while not release.wait(0 if spins else PATIENCE_S):
                pass
            went_on.append(True)
        finally:
            left.set()

    tracker.track = hang
    with benched(tracker) as bench:
        for shot in range(2):
            bench.send(RECORDS[shot], shot)
        assert hanging.wait(PATIENCE_S)
        lane = bench.service.scheduler.lanes["finals"]
        lane.started_at -= 2 * scheduler.STALL_S
        assert "fit of shot 0" in bench.wait("event", kind="stalled")["message"]
        assert not bench.published("linear", final=True)
        lane.started_at -= 12 * scheduler.STALL_S
        assert "TimeoutError" in bench.final(0)["doubts"][0]
        assert bench.final(1)["warnings"] == []
        if not spins:
            release.set()
        assert left.wait(PATIENCE_S) and not went_on


@pytest.mark.parametrize("raised", [KeyError, SystemExit])
def test_a_callback_that_raises_is_reported_and_stops_nothing(raised):
    def callback(event):
        heard.append(event.pop("kind"))
        raise raised("mine")

    heard = []
    with pytest.raises(AssertionError, match="on_event callback raised"), benched(on_event=callback) as bench:
        bench.send(RECORDS[0][:100])
        bench.frame(encode("end", {"source": "a", "shot": 0, "count": 200}))
        bench.send(RECORDS[0], 1)
        finals = [bench.final(shot)["warnings"] for shot in range(2)]
        kinds = [event["kind"] for event in bench.published("event")]
    assert (finals, kinds, heard) == ([["missing"], []], ["gap", "error"], ["gap", "stopping"])


@pytest.mark.parametrize("change", [None, "set_target", "reset"])
def test_the_journal_rolls_during_a_backlog_and_its_last_segment_is_enough(
    tmp_path, monkeypatch, capsys, change
):
    monkeypatch.setattr(segments, "SEGMENT_RECORDS", 0)
    tracker, settings = Stepped(), {"target": RHO, "threshold": 0.9, "mode": "accumulate"}
    with benched(tracker, options={"journal": tmp_path / "run"}, **settings) as bench:
        for shot in range(5):
            bench.send(RECORDS[shot], shot, tags={"n": shot})
            if change and shot == 2:
                carry_out(bench.service, {"command": change, "target": "basis:0"})
        bench.send(RECORDS[5][:100], 5)
        tracker.permits.release()
        bench.final(0)
        with bench.service.lock:
            bench.service.tick(time.perf_counter(), False)
            crashed = shutil.copytree(
                tmp_path / "run", tmp_path / "copy", ignore=shutil.ignore_patterns("lock")
            )
        tracker.permits.release(5)
        bench.send(RECORDS[5], 5, first=100)
        live = [bench.final(shot) for shot in range(1, 6)]
    *older, _ = segments.segment_paths(crashed)
    assert older
    for path in older:
        path.unlink()
    with benched(ToyTracker(), options={"journal": crashed}, **settings) as bench:
        bench.send(RECORDS[5], 5, first=100)
        again = [bench.final(shot) for shot in range(1, 6)]
    for name in ("number", "epoch", "shots", "target_id", "tags", "verdict", "warnings"):
        assert [each.get(name) for each in again] == [each.get(name) for each in live], name
    assert_allclose([each["rho"] for each in again], [each["rho"] for each in live], atol=1e-7)
    code, lines, _ = run(capsys, "journal", "replay", tmp_path / "run", "--json")
    assert (code, lines[-1]["shots"], lines[-1]["compared"], lines[-1]["largest_difference"]) == (0, 6, 6, 0)


def test_shots_that_wait_for_their_bounds_at_a_checkpoint_replay_once(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(segments, "SEGMENT_RECORDS", 0)
    go = threading.Event()
    with benched(options={"journal": tmp_path}, mode="accumulate") as bench:
        monkeypatch.setattr("streamqt.stream.engine.question.Question.prepare", lambda _: go.wait(PATIENCE_S))
        for shot in range(3):
            bench.send(record_at(0.0, shot), shot, target="basis:0")
            with bench.service.lock:
                bench.service.tick(time.perf_counter(), False)
        assert bench.status()["shots_waiting"] == 3 and len(segments.segment_paths(tmp_path)) > 3
        go.set()
        assert bench.final(2)["shots"] == 3
    code, lines, _ = run(capsys, "journal", "replay", tmp_path, "--json")
    assert (code, [line["shots"] for line in lines], lines[-1]["compared"]) == (0, [1, 2, 3, 3], 3)


def test_a_journal_that_failed_is_tried_again_during_a_backlog(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "_RETRY_S", 0.0)
    tracker = Stepped()
    with benched(tracker, options={"journal": tmp_path}) as bench:
        with monkeypatch.context() as full:
            full.setattr(writer.JournalWriter, "_write", lambda *_: open(tmp_path / "no" / "room"))  # noqa: SIM115
            bench.send(RECORDS[0])
            bench.wait("event", kind="journal", ok=False)
        bench.wait("event", kind="journal", ok=True)
        assert bench.status()["shots_waiting"] == 1
        tracker.permits.release()


@pytest.mark.parametrize("action", ["check", "replay", "export"])
def test_shots_that_were_given_up_are_named_by_every_journal_command(tmp_path, capsys, action):
    tracker = Stepped()
    with benched(tracker, options={"journal": tmp_path / "run", "solve_queue": 2}) as bench:
        for shot in range(5):
            bench.send(RECORDS[shot], shot)
        tracker.permits.release(2)
    out = ["--out", tmp_path / "run.csv"] * (action == "export")
    code, lines, err = run(capsys, "journal", action, tmp_path / "run", *out, "--json")
    assert (code, lines[-1]["shots"], lines[-1]["given_up"]) == (0, 2, 3)
    assert lines[-1]["given_up_shots"] == [["a", 1], ["a", 2], ["a", 3]] and "gave up 3 shots" in err
