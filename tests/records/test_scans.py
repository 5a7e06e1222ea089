"""Tags, targets and groups through `reconstruct`: its table, picture, provenance and executors."""

import csv
import json
import os
import pickle
import socket
import tracemalloc
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.io import savemat

from streamqt import InputError, Model, Plan, combine, reconstruct
from streamqt.errors import SolverError, StreamqtWarning
from streamqt.records import groups, workers
from streamqt.simulation import simulate_record
from streamqt.states import coherent_state, spin_matrices
from streamqt.views import plot_scan
from tests.stream.rig import random_plan, run

FZ, SIGMA, EACH = spin_matrices(1)[2], 0.01, 8
PLAN = random_plan(observables={"Fz": FZ})
# A pulse that jitters, scanned out of order.
PULSES = np.tile([1.0, 0.5, 1.5], EACH)
ANGLES = PULSES + 0.05 * np.random.default_rng(0).normal(size=len(PULSES))
RECORDS = [simulate_record(PLAN, coherent_state(1, x), SIGMA, seed=k) for k, x in enumerate(ANGLES)]
SCRIPT = """
from streamqt import Model, Plan
from tests.stream.rig import random_plan
one, other = random_plan().operators, random_plan(seed=1).operators
model = Model(lambda x: Plan(one + x * other), x=(0.0, 0.01)).changed(uncertainty={"x": 0.001})
"""


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """A folder with the plan, and in run/ the records and their table."""
    monkeypatch.chdir(tmp_path)
    PLAN.save("plan.npz")
    Path("model.py").write_text(SCRIPT)
    Path("run").mkdir()
    np.save("run/up.npy", coherent_state(1, 0))
    for k, record in enumerate(RECORDS):
        np.save(f"run/s{k}.npy", record)
    rows = [f"s{k}.npy,{pulse},=1+1,up.npy\n" for k, pulse in enumerate(PULSES)]
    Path("run/shots.csv").write_text("file,pulse,remark,target\n" + "".join(rows))
    return tmp_path


def rows_of(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_a_scan_from_a_table_to_its_table_and_picture(lab, capsys):
    words = ["--table", "run/shots.csv", "--sigma", SIGMA, "--group-by", "Pulse", "--watch", "Fz"]
    outputs = ["--csv", "scan.csv", "--scan", "scan.png", "--out", "scan.npz", "--methods"]
    code, out, _ = run(capsys, "reconstruct", "plan.npz", *words, *outputs)
    rows = rows_of("scan.csv")
    assert code == 0 and [(row["tag_Pulse"], row["shots"]) for row in rows] == [
        (p, "8") for p in ("0.5", "1.0", "1.5")
    ]
    for row in rows:
        angles = ANGLES[float(row["tag_Pulse"]) == PULSES]
        for column, value, truths in [
            ("fidelity", "linear", np.cos(angles / 2) ** 4),
            ("watch_Fz", "value", np.cos(angles)),
        ]:
            error, *parts = (
                float(row[f"{column}_{p}"]) for p in ("stderr", "noise", "scatter", "calibration")
            )
            assert float(row[f"{column}_{value}"]) == pytest.approx(truths.mean(), abs=4 * parts[0])
            assert error == pytest.approx(truths.std(ddof=1) / EACH**0.5, rel=0.1)
            assert error == pytest.approx(np.linalg.norm(parts)) and row["warnings"] == ""
    assert "24 continuous measurement records" in out and "calibration was taken as exact" in " ".join(
        out.split()
    )
    assert out.splitlines()[0].partition(": ")[2].split()[:3:2] == ["fidelity", "±"] and "8 directions" in out
    assert Path("scan.png").read_bytes().startswith(b"\x89PNG")
    with np.load("scan.npz") as saved:
        np.testing.assert_array_equal(saved["tag_pulse"], PULSES)
        assert saved["group_fidelity_linear"].tolist() == [float(row["fidelity_linear"]) for row in rows]
        assert saved["group_rho"].shape == (3, 3, 3)
    # Its own table is replaced, and is no record.
    assert run(capsys, "reconstruct", "plan.npz", "--table", "run/shots.csv", "--csv", "scan.csv")[0] == 0
    assert [row["tag_remark"] for row in rows_of("scan.csv")] == ["'=1+1"] * len(PULSES)


def test_a_group_is_what_combine_gives_and_targets_are_never_mixed(monkeypatch):
    targets = [coherent_state(1, pulse) for pulse in PULSES]
    table = {"target": targets, "day": [0.1 + 0.2, 0.3] * 12}
    results = reconstruct(PLAN, RECORDS, sigma=SIGMA, table=table, group_by="day")
    assert [(group.tags, group.shots) for group in results.groups] == [({"day": 0.3}, EACH)] * 3
    monkeypatch.setattr(groups, "_WAITING_BYTES", 0)
    piecemeal = reconstruct(PLAN, RECORDS, sigma=SIGMA, table=table, group_by="target").groups
    for first, group in enumerate(results.groups):
        found = combine(results[first::3]).expectation(targets[first])
        assert (group.fidelity_linear, group.fidelity_stderr) == found[:2]
        assert (piecemeal[first].fidelity_linear, piecemeal[first].fidelity_stderr) == pytest.approx(
            found[:2], rel=1e-6
        )
    assert pickle.loads(pickle.dumps(results)).table() == results.table()


def test_the_picture_has_the_tables_numbers_and_rings_a_doubt():
    records = [*RECORDS[:5], RECORDS[5] + 0.1 * np.sin(np.arange(200))]
    table = {"pulse": PULSES[:6], "kind": ["$^$"] * 3 + ["b"] * 3}
    with pytest.warns(StreamqtWarning, match="1 of 6"):
        results = reconstruct(PLAN, records, sigma=SIGMA, table=table, group_by="pulse,kind", watch="Fz")
    ax = plot_scan(results, ax=Figure().add_subplot())
    ax.figure.draw_without_rendering()
    for bars, shown in zip(ax.containers, (results.groups[::2], results.groups[1::2]), strict=True):
        found = [(group.tags["pulse"], *group.observables["Fz"][:2]) for group in shown]
        ends = [[[x, y - error], [x, y + error]] for x, y, error in found]
        np.testing.assert_allclose(bars.lines[2][0].get_segments(), ends)
    assert (
        ax.collections[-1].get_label() == "warning: misfit" and ax.collections[-1].get_offsets()[0, 0] == 1.5
    )
    assert "misfit in 1" in results.methods


def test_tags_and_targets_from_the_shot_files(lab):
    with h5py.File("a.h5", "w") as file:
        file["data/traces/probe"] = np.rec.fromarrays([1e-6 * np.arange(200), RECORDS[0]], names="t,values")
        settings = {f"g{k:03}": k for k in range(300)} | {"pulse": 1.0, "ramp": [1, 2], "target": 3}
        file.create_group("globals").attrs.update(settings | {"goal": coherent_state(1, 1.0)})
    np.savez("run/b.npz", volts=RECORDS[1], pulse=0.5, goal="up.npy")
    savemat("c.mat", {"volts": RECORDS[2], "pulse": 1.5, "goal": "basis:2"})
    files, options = ["a.h5", "run/b.npz", "c.mat", "run/s0.npy"], {"group_by": "pulse", "sigma": SIGMA}
    with pytest.warns(StreamqtWarning, match="s0.npy: the shot has no tag 'goal'"):
        results = reconstruct(PLAN, files, target="tag:goal", skip_failures=True, **options)
    truths = np.cos((ANGLES[:3] - [1, 0, np.pi]) / 2) ** 4
    np.testing.assert_allclose([shot.fidelity_linear for shot in results], truths, atol=0.004)
    assert [group.tags["pulse"] for group in results.groups] == [0.5, 1, 1.5]
    assert len(results[0].tags) == 256 and "limits on tags" in results[0].notes[-1]


def test_segments_and_shots_with_no_target(lab):
    np.save("many.npy", RECORDS[:4])
    table = [
        {"file": "many.npy", "segment": 3, "x": "a/b"},
        {"file": "many.npy", "segment": 1, "target": "basis:0"},
    ]
    reconstruct(PLAN, table=table, sigma=SIGMA, out="out.npz", csv="out.csv")
    with np.load("out.npz") as saved:
        assert saved["segment"].tolist() == [1, 3] and saved["tag_x"].tolist() == ["", "a/b"]
        np.testing.assert_allclose(saved["fidelity_linear"], [np.cos(ANGLES[1] / 2) ** 4, np.nan], atol=0.004)
    assert [row["target_name"] for row in rows_of("out.csv")] == ["basis:0", ""]
    with pytest.raises(InputError, match="segment 7"):
        reconstruct(PLAN, table=[{"file": "many.npy", "segment": 7}])


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"csv": "run/shots.csv"}, "would overwrite"),
        ({"csv": "notes.csv"}, "not a table of results"),
        ({"scan": "scan.png"}, "needs --group-by"),
        ({"group_by": "puls"}, "no tag 'puls' to group by: it has pulse, remark"),
        ({"watch": "Fx"}, "no observable 'Fx'"),
        ({"watch": FZ}, "one or more names"),
        ({"target": "kat"}, "kat"),
        ({"executor": 3}, "must be an Executor"),
        ({"table": {"file": ["a", "b"], "plan": ["p", "q"]}}, "2 plans"),
        ({"traces": RECORDS, "table": {"x": [1, 2]}}, "2 rows, for 24 shots"),
        ({"table": None}, "give the records"),
    ],
)
def test_refusals(lab, options, reason):
    Path("notes.csv").write_text("mine")
    with pytest.raises(InputError, match=reason):
        reconstruct(PLAN, **{"table": "run/shots.csv"} | options)
    assert Path("notes.csv").read_text() == "mine"


def test_results_record_their_model_with_and_without_refit(lab):
    headers = []
    for refit in (False, True):
        results = reconstruct(
            "model.py:model", "run/s0.npy", sigma=SIGMA, refit=refit, out="out.npz", target="basis:0"
        )
        headers.append(header := json.loads(str(np.load("out.npz")["header"])))
        assert header["model"] == {"settings": {"x": 0}, "drift": {"x": 0.01}, "uncertainty": {"x": 0.001}}
        assert header["fingerprint"] in results.methods and ("x was fitted" in header["methods"]) == refit
        assert ("errors of the calibration" in results.methods) == (
            results[0].fidelity_budget["calibration"] > 0
        )
        assert refit or results[0].fidelity_budget["calibration"] > 0
    assert headers[0]["fingerprint"] == headers[1]["fingerprint"]


def test_results_keep_no_operators():
    one, other = (random_plan(7, 2000, seed).operators for seed in range(2))
    model = Model(lambda x: Plan(one + x * other), x=(0.0, 0.01))
    records = [simulate_record(model.plan(), coherent_state(3, 1), SIGMA, seed=k) for k in range(6)]
    reconstruct(model, records[:1], sigma=SIGMA, refit=True)
    tracemalloc.start()
    try:
        results = reconstruct(model, records, sigma=SIGMA, refit=True)
        before = tracemalloc.get_traced_memory()[0]
        del results[1:]
        held = (before - tracemalloc.get_traced_memory()[0]) / 5
    finally:
        tracemalloc.stop()
    assert 0 < held < 0.4 * model.plan().coordinates.nbytes
    assert results[0].estimate.warnings == [] and results[0].estimate.linear.p_value == results[0].p_value


def test_threads_take_a_model_that_cannot_be_pickled():
    model = Model(
        lambda x: Plan(PLAN.operators * (1 + x * np.linspace(-1, 1, 200))[:, None, None]), x=(0.0, 0.01)
    )
    options = {"sigma": SIGMA, "refit": True, "table": {"pulse": PULSES[:6]}, "group_by": "pulse"}
    with ThreadPoolExecutor(2) as executor:
        shared = reconstruct(model, RECORDS[:6], executor=executor, **options)
    assert shared.table() == reconstruct(model, RECORDS[:6], **options).table()


dask_runs = pytest.mark.skipif(
    "WINEPREFIX" in os.environ, reason="Dask waits for Windows' coarse clock, which Wine lacks"
)


@dask_runs
def test_a_dask_cluster_gives_the_same_table(lab, capsys):
    distributed = pytest.importorskip("distributed")
    words = ["--table", "run/shots.csv", "--sigma", SIGMA, "--group-by", "pulse", "--refit"]
    Path("run/s3.npy").write_bytes(b"\0\1\2\3" * 50)
    assert run(capsys, "reconstruct", "model.py:model", *words, "--csv", "here.csv")[0] == 1
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster:
        address = cluster.scheduler_address
        with distributed.Client(address, set_as_default=False) as client:
            client.run(os.chdir, str(lab.parent))
            results = reconstruct(PLAN, "run/s[012].npy", sigma=SIGMA, executor=client.get_executor())
        assert len({id(shot.member.evidence.gram) for shot in results}) == 1 and combine(results).shots == 3
        code, _, log = run(
            capsys, "reconstruct", "model.py:model", *words, "--csv", "there.csv", "--executor", address
        )
    assert code == 1 and "s3.npy: it is binary" in log
    for here, there in zip(rows_of("here.csv"), rows_of("there.csv"), strict=True):
        for column in ("shots", "fidelity_linear", "fidelity_stderr"):
            assert float(there[column]) == pytest.approx(float(here[column]), rel=1e-7)


@dask_runs
def test_a_scheduler_that_is_not_there(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "_CONNECT_TIMEOUT_S", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            reconstruct(PLAN, RECORDS, executor=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")


class Stuck(Executor):
    """It does the first task, and no other."""

    def __init__(self):
        self.futures = []

    def submit(self, work, *arguments):
        self.futures.append(future := Future())
        if len(self.futures) == 1:
            future.set_result(work(*arguments))
        return future


def test_every_wait_is_short_so_that_windows_notices_ctrl_c(lab, monkeypatch):
    def wait(futures, timeout=None):
        assert timeout < 1
        raise KeyboardInterrupt

    monkeypatch.setattr(workers, "wait", wait)
    with pytest.raises(KeyboardInterrupt):
        reconstruct(PLAN, table="run/shots.csv", csv="out.csv", executor=(executor := Stuck()))
    assert len(rows_of("out.partial.csv")) == 1 and all(future.cancelled() for future in executor.futures[1:])
    monkeypatch.setattr(workers, "wait", lambda futures, timeout: futures[0].cancel())
    with pytest.raises(SolverError, match="shut down"):
        reconstruct(PLAN, table="run/shots.csv", executor=Stuck())
