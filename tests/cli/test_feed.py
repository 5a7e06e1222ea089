import json
import os
import subprocess
from contextlib import contextmanager

import numpy as np
import pytest

from streamqt import fidelity
from streamqt.acquisition import feeder
from streamqt.cli.main import main
from streamqt.simulation import simulate_record
from streamqt.states import random_pure_state
from tests.stream.rig import STREAMQT, Service, random_plan

PLAN = random_plan()
STATES = [random_pure_state(3, seed) for seed in range(4)]


@pytest.fixture(scope="module")
def service():
    with Service(PLAN, "--sigma", "0.01", "--target", "basis:0") as running:
        yield running


def volts(state):
    return simulate_record(PLAN, STATES[state], 0.01, seed=state)


def export(state):
    return "Time (s),CH1 (V)\n" + "".join(f"{i * 1e-6:.6e},{v:.6f}\n" for i, v in enumerate(volts(state)))


def write(path, text):
    path.write_text(text, encoding="utf-8")
    return path


def endpoints(service):
    return ["--input", service.input, "--control", service.control]


def state_of(service, line):
    shot = json.loads(line)
    estimate = service.client.wait(shot["shot"], shot["source"])
    (state,) = (k for k, rho in enumerate(STATES) if fidelity(estimate["rho"], rho) > 0.99)
    return state


@pytest.fixture
def feed(service, capsys):
    def run(*words, code=0, connect=None):
        assert main(["feed", *map(str, words), *(endpoints(service) if connect is None else connect)]) == code
        out, run.log = capsys.readouterr()
        return out.splitlines()

    return run


def test_a_folder_is_replayed_in_order_and_a_bad_file_loses_no_other(feed, service, tmp_path):
    for name, text in [("s1", export(0)), ("s2", export(1)), ("s3", "nothing\n"), ("s10", export(2))]:
        write(tmp_path / f"{name}.csv", text)
    PLAN.save(tmp_path / "plan.npz")
    lines = feed(tmp_path, "--json", code=1)
    assert [state_of(service, line) for line in lines] == [0, 1, 2]
    assert json.loads(lines[2])["fidelity"] == pytest.approx(STATES[2][0, 0].real, abs=0.01)
    assert "s3.csv" in feed.log and "failures: 1" in feed.log
    assert len(feed(tmp_path / "s*.csv", "--shots", "2", "--speed", "0.1", "--interval", "0.001")) == 2
    assert len(feed(tmp_path, "--pattern", "S1*")) == 2


def test_missing_samples_keep_their_places_and_a_misfit_is_shown(feed, service, tmp_path):
    holed = volts(0)
    holed[50:60] = np.nan
    np.save(tmp_path / "a.npy", holed)
    (line,) = feed(tmp_path / "a.npy", "--json", "--chunk", "7")
    assert (state_of(service, line), json.loads(line)["warnings"]) == (0, ["missing"])
    (line,) = feed(write(tmp_path / "b.csv", export(0)), "--sigma", "0.001")
    assert "WARNING: misfit" in line


def test_a_readers_warning_is_given_for_each_file_by_name(feed, service, tmp_path):
    for state in (0, 1):
        lines = export(state).splitlines(keepends=True)
        write(tmp_path / f"s{state}.csv", "".join(lines[:50] + lines[53:]))
    assert [state_of(service, line) for line in feed(tmp_path, "--json")] == [0, 1]
    for name in ("s0.csv", "s1.csv"):
        assert f"{name}: the time column skips 3 samples" in feed.log


def test_a_plan_may_come_first_and_then_the_input_socket_is_enough(feed, service, tmp_path):
    record = write(tmp_path / "a.csv", export(1))
    (line,) = feed(service.plan_path, record, "--json", connect=["--input", service.input])
    assert state_of(service, line) == 1
    feed(record, code=2, connect=["--input", service.input])
    assert "--control" in feed.log
    random_plan(sample_rate_hz=2e6).save(tmp_path / "other.npz")
    assert feed(tmp_path / "other.npz", record, code=2) == []
    assert "2000000 Hz" in feed.log and "service's plan" in feed.log


def test_a_plan_swapped_under_a_running_feed_stops_it(feed, service, tmp_path, monkeypatch):
    monkeypatch.setattr(feeder, "_CHECK_INTERVAL_S", 0)
    monkeypatch.setattr(
        "streamqt.cli.feed.print_json", lambda _: service.client.set_plan(random_plan(samples=300))
    )
    record = write(tmp_path / "a.csv", export(0))
    try:
        feed(record, record, "--json", code=2)
    finally:
        service.client.set_plan(PLAN)
    assert "has changed" in feed.log and "Shots sent: 1" in feed.log


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ([], "give one source"),
        (["a.csv", "--ni", "Dev1/ai0"], "not FILE and --ni"),
        (["--ni", "Dev1/ai0", "--channel", "2"], "--channel goes with"),
        (["--follow", ".", "--range", "2"], "--range goes with --ni or --red-pitaya"),
        (["--ni", "Dev1/ai0"], "--trigger-channel"),
        (["--ni", "Dev1/ai0", "--trigger", "start"], "time in seconds"),
        (["--scope", "nonsense", "--channel", "probe"], "must be a number"),
        (["--follow", "no-such-folder"], "no-such-folder"),
        (["a.csv", "experiment.toml"], "goes before the records"),
        (["no-such-*.csv"], "no-such-*.csv"),
    ],
)
def test_refusals(feed, words, reason):
    assert feed(*words, code=2) == []
    assert reason in feed.log


@contextmanager
def following(service, folder, *options):
    words = [*STREAMQT, "feed", "--follow", str(folder), "--settle", "0.05", "--json", *options]
    with subprocess.Popen(
        words + endpoints(service), stdout=subprocess.PIPE, stderr=subprocess.PIPE, encoding="utf-8"
    ) as process:

        def logged(text):
            assert any(text in line for line in process.stderr), text

        try:
            logged("Following")
            yield process, logged
        finally:
            process.kill()


def test_following_waits_out_a_slow_writer_and_sends_each_shot_once(service, tmp_path):
    write(tmp_path / "old.csv", export(3))
    path, text = tmp_path / "a.csv", export(0)
    with following(service, tmp_path, "--shots", "4") as (process, logged):
        write(path, text[: text.index("1.990000e-04")])
        logged("a.csv: it ends at sample 199 of the plan's 200")
        write(path, text)
        assert state_of(service, process.stdout.readline()) == 0

        os.utime(path, (1e9, 1e9))
        laid_out = volts(1)
        laid_out[100:] = 0
        np.save(tmp_path / "b.npy", laid_out)
        logged("ends in zeros")
        np.save(tmp_path / "b.npy", volts(1))
        assert state_of(service, process.stdout.readline()) == 1

        write(path, export(2))
        assert state_of(service, process.stdout.readline()) == 2
        np.save(tmp_path / "b.npy", [volts(1), volts(0)])
        assert state_of(service, process.stdout.readline()) == 0
        assert process.wait(60) == 0


def test_following_labscript_files_which_exist_before_their_shots_run(service, tmp_path):
    h5py = pytest.importorskip("h5py")
    path = tmp_path / "2025" / "shot_0.h5"
    path.parent.mkdir()
    with h5py.File(path, "w") as file:
        file.create_group("globals")
    with following(service, tmp_path, "--existing", "--trigger", "1.5") as (process, logged):
        logged(f"waiting for a change: {path}")
        with h5py.File(path, "r+") as file:
            times = 1.5 + 1e-6 * np.arange(200)
            file["data/traces/polarimeter"] = np.rec.fromarrays([times, volts(2)], names="t,values")
        assert state_of(service, process.stdout.readline()) == 2


def test_short_records_on_request(feed, service, tmp_path):
    np.save(tmp_path / "a.npy", volts(1)[:150])
    options = ["--existing", "--allow-short", "--settle", "0.01", "--shots", "1", "--json"]
    (line,) = feed("--follow", tmp_path, *options)
    assert (state_of(service, line), json.loads(line)["sent"]) == (1, 150)
