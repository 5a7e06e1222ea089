"""`streamqt reconstruct` on a small system, and on caesium records from the independent model."""

import errno
import json
import os
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from streamqt import Plan, fidelity
from streamqt.cesium import LightShift
from streamqt.cli.main import main
from streamqt.detector import Detector
from streamqt.records import shots
from streamqt.simulation import simulate_record
from streamqt.states import random_pure_state
from tests.stream.rig import random_plan

DATA = Path(__file__).parents[1] / "data"
PLAN = random_plan()
STATES = [random_pure_state(3, seed) for seed in range(4)]
SIGMA = 0.01


def volts(state=0):
    return simulate_record(PLAN, STATES[state], SIGMA, seed=state)


def export(name, *channels, start_s=0.0, interval_s=1e-6):
    table = np.column_stack([start_s + interval_s * np.arange(len(channels[0])), *channels])
    header = ",".join(["Time (s)", *(f"CH{k + 1} (V)" for k in range(len(channels)))])
    np.savetxt(name, table, "%.9e", ",", header=header, comments="")
    return name


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs in a folder that holds plan.npz, and returns the JSON lines."""
    monkeypatch.chdir(tmp_path)
    PLAN.save("plan.npz")

    def run(*words, code=0, plan="plan.npz", as_json=True):
        assert main(["reconstruct", plan, *map(str, words), *["--json"] * as_json]) == code
        out, run.log = capsys.readouterr()
        return [json.loads(line) for line in out.splitlines()] if as_json else out

    return run


def rho_of(line):
    return np.array(line["rho"]["real"]) + 1j * np.array(line["rho"]["imag"])


def assert_states(lines, states=(0,), warnings=()):
    for line, state in zip(lines, states, strict=True):
        np.testing.assert_allclose(rho_of(line), STATES[state], atol=0.005)
        # These operators are random, so without --sigma nothing can test the fit.
        assert [text for text in line["warnings"] if not text.startswith("untested:")] == list(warnings)


def test_ordinary_files_need_no_options(run):
    np.save("b.npy", volts(1))
    np.savetxt("c.txt", volts(2))
    np.savez("d.npz", values=volts(3))
    run(export("a.csv", volts(0)), "b.npy", "c.txt", "d.npz", "--out", "result.npz", as_json=False)
    with np.load("result.npz") as result:
        np.testing.assert_allclose(result["rho"], STATES, atol=0.005)
        assert result["path"].tolist() == ["a.csv", "b.npy", "c.txt", "d.npz"]
        np.testing.assert_allclose(result["sigma"], SIGMA, rtol=0.2)
    assert (
        run.log.count("warning") == run.log.count(": untested: ") == 4 and run.log.count("no time base") == 1
    )


def test_the_linear_estimate_is_plain_least_squares(run):
    run(export("a.csv", volts()), "--out", "result.npz")
    design = PLAN.operators.conj().reshape(len(PLAN), -1)
    constraint = 1e6 * np.eye(3).reshape(1, -1)
    expected = np.linalg.lstsq(np.vstack([design, constraint]), np.append(volts(), 1e6))[0].reshape(3, 3)
    np.testing.assert_allclose(np.load("result.npz")["rho_linear"][0], expected, atol=1e-7)


def test_the_result_file_keeps_to_version_1(run):
    np.save("target.npy", STATES[0])
    run(export("a.csv", volts()), "lost.csv", "--target", "target.npy", "--out", "result.npz", code=1)
    with np.load(DATA / "result_v1.npz") as stored, np.load("result.npz") as fresh:
        for key, old in stored.items():
            assert (fresh[key].dtype.kind, fresh[key].shape) == (old.dtype.kind, old.shape), key
        assert (str(fresh["format"]), int(fresh["format_version"])) == ("streamqt-result", 1)
        assert json.loads(str(fresh["header"])).keys() >= json.loads(str(stored["header"])).keys()
        for key in ("rho", "rho_linear", "rho_stderr", "fidelity", "fidelity_stderr", "sigma"):
            np.testing.assert_allclose(fresh[key], stored[key], atol=1e-5)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_bad_file_loses_no_other_and_order_is_kept(run, workers):
    Path("run").mkdir()
    for state, number in enumerate((1, 2, 10, 11)):
        export(f"run/shot{number}.csv", volts(state))
    Path("run/shot3.csv").write_bytes(b"\0\1\2\3" * 50)
    lines = run("run", "--workers", workers, "--out", "run/result.npz", code=1)
    assert "binary" in lines.pop(2)["error"]
    assert_states(lines, range(4))
    assert "4 shots reconstructed, 1 failed" in run.log and "Reconstructing: 100%" in run.log
    with np.load("run/result.npz") as result:
        assert result["rho"].shape == (4, 3, 3)
        assert result["failed_path"].tolist() == [os.path.join("run", "shot3.csv")]
    # A wildcard that the shell left alone; the result beside the records is not taken for one.
    assert_states(run("run/*[0t].*"), [2])


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        (["a.csv", "--out", "plan.npz"], "would overwrite"),
        (["a.csv", "--out", "record.npz"], "not a result"),
        (["a.csv", "--out", "result.csv"], ".npz"),
        (["a.csv", "--out", "nowhere/result.npz"], "does not exist"),
        (["lost.csv", "--out", "earlier.npz"], "lost.csv"),
        (["*.tdms"], "no record found"),
        (["earlier.npz"], "is a result"),
        (["a.csv", "--refit"], "holds only operators"),
        (["a.csv", "--time-unit", "volts"], "--time-unit"),
        (["a.csv", "--segment", "1"], "segments are 0 to 0"),
        (["a.csv", "--split", "150"], "does not divide"),
    ],
)
def test_refusals_change_no_file(run, words, reason):
    export("a.csv", volts())
    np.savez("record.npz", values=volts())
    Path("earlier.npz").write_bytes((DATA / "result_v1.npz").read_bytes())
    before = {path: path.read_bytes() for path in Path().iterdir()}
    run(*words, code=2)
    assert reason in run.log
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("cause", "code"), [(KeyboardInterrupt(), 130), (OSError(errno.EIO, "Input/output error"), 2)]
)
def test_an_interrupt_keeps_what_is_done(run, monkeypatch, cause, code):
    work = shots.Reconstructor.work

    def interrupted(self, number, *rest):
        if number == 1:
            raise cause
        return work(self, number, *rest)

    monkeypatch.setattr(shots.Reconstructor, "work", interrupted)
    run(export("a.csv", volts()), "a.csv", "--out", "result.npz", code=code)
    assert np.load("result.partial.npz")["rho"].shape == (1, 3, 3) and not Path("result.npz").exists()


def test_a_result_file_that_is_held_open_costs_no_results(run, monkeypatch):
    run(export("a.csv", volts(0)), "--out", "result.npz")
    earlier, replace_file = Path("result.npz").read_bytes(), os.replace
    Path("result.2.npz").write_bytes(b"mine")

    def as_on_windows(source, target):
        if Path(target).name == "result.npz":
            raise PermissionError(errno.EACCES, "Access is denied")
        replace_file(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    run(export("b.csv", volts(1)), "--out", "result.npz", code=2)
    assert "the results are in result.3.npz" in run.log
    assert (Path("result.npz").read_bytes(), Path("result.2.npz").read_bytes()) == (earlier, b"mine")
    with np.load("result.3.npz") as result:
        np.testing.assert_allclose(result["rho"][0], STATES[1], atol=0.005)


def test_a_flag_may_come_before_the_records(run):
    assert_states(run("--sigma", SIGMA, export("a.csv", volts())))
    assert run(code=2) == [] and "give the records" in run.log


def test_channels(run):
    export("a.csv", volts(0), volts(1))
    assert "--channel" in run("a.csv", code=2)[0]["error"]
    for channel in ("CH2", "ch2", "2"):
        assert_states(run("a.csv", "--channel", channel), [1])
    assert_states(run("a.csv", "--channel", "*"), [0, 1])
    assert "'CH1', 'CH2'" in run("a.csv", "--channel", "3", code=2)[0]["error"]


def test_several_shots_in_one_file(run):
    many = np.array([volts(state) for state in range(4)])
    np.save("rows.npy", many)
    np.save("log.npy", many.ravel())
    assert_states(run("rows.npy"), range(4))
    assert_states(run("rows.npy", "--segment", 2), [2])
    assert_states(run("log.npy", "--split", 200), range(4))
    assert len(run("log.npy")) == 1 and "--split" in run.log
    # Nearly square, so only the plan's length says which way time runs.
    np.save("square.npy", np.tile(many, (30, 1)))
    assert_states(run("square.npy", "--segment", 119), [3])


def test_the_trigger_is_time_zero_or_as_told(run):
    padded = np.pad(volts(), (30, 20), constant_values=5)
    assert_states(run(export("a.csv", padded, start_s=-30e-6)))
    assert_states(run(export("a.csv", padded), "--trigger", 30e-6))
    assert run("a.csv")[0]["misfit"]
    edge = 3.3 * (np.arange(len(padded)) >= 25)
    assert_states(run(export("a.csv", padded, edge), "--trigger-channel", "CH2", "--trigger", 5e-6))
    (line,) = run("a.csv", "--trigger-channel", "CH2", "--trigger-edge", "falling", code=2)
    assert "no falling edge" in line["error"]


def test_labscript_needs_to_be_told_when_the_controls_began(run):
    padded = np.pad(volts(), (30, 20), constant_values=5)
    times_s = 12.5 + 1e-6 * (np.arange(len(padded)) - 30)
    with h5py.File("shot.h5", "w") as file:
        file["data/traces/probe"] = np.rec.fromarrays([times_s, padded], [("t", "f8"), ("values", "f4")])
        file.create_group("globals").attrs["t_controls"] = 12.5
    assert "--trigger" in run("shot.h5", code=2)[0]["error"]
    assert_states(run("shot.h5", "--trigger", 12.5))
    assert_states(run("shot.h5", "--trigger-global", "t_controls"))
    assert_states(run("shot.h5", "--trigger-global", "t_controls", "--trigger", 0))
    assert "no global 't_control'" in run("shot.h5", "--trigger-global", "t_control", code=2)[0]["error"]


def test_rates_against_a_plan_of_bare_operators(run):
    assert_states(run(export("a.csv", np.repeat(volts(), 4), interval_s=0.25e-6)))
    assert "one sample in 4" in run.log
    (line,) = run(export("a.csv", volts()[::2], interval_s=2e-6))
    assert_states([line], warnings=["missing: 99 samples never came"])
    assert (line["samples"], line["missing"]) == (100, 100)
    (line,) = run(export("a.csv", volts(), interval_s=0.8e-6), code=2)
    assert "1250000 Hz" in line["error"] and "--resample" in line["error"]
    assert "--time-unit" in run(export("a.csv", volts(), interval_s=1e-3), code=2)[0]["error"]


@pytest.mark.parametrize(
    ("values", "options", "kind"),
    [
        (volts() + 0.2 * np.sin(np.arange(200) / 9), [], "misfit: the residuals"),
        (volts(), ["--sigma", SIGMA / 3], "misfit: the residuals"),
        (
            PLAN.signal(2 * STATES[0] - np.eye(3) / 3) + volts() - PLAN.signal(STATES[0]),
            [],
            "misfit: no phys",
        ),
        (volts()[:5], ["--sigma", SIGMA], "incomplete"),
        (volts().clip(-1.2, 1.2), [], "clipped"),
    ],
)
def test_doubts_reach_every_output(run, values, options, kind):
    (line,) = run(export("a.csv", values), *options, "--out", "result.npz")
    assert any(warning.startswith(kind) for warning in line["warnings"]) and kind in run.log
    assert kind in np.load("result.npz")["warnings"][0]
    assert kind.partition(":")[0] in run("a.csv", *options, as_json=False).partition("WARNING")[2]
    assert kind.partition(":")[0].upper() in run("a.csv", "a.csv", *options, as_json=False)


def test_known_limits_leave_clipped_samples_out(run):
    PLAN.with_detector(Detector(clip=(-1.2, 1.2))).save("plan.npz")
    (line,) = run(export("a.csv", volts().clip(-1.2, 1.2)))
    assert line["clipped"] == np.sum(np.abs(volts()) >= 1.2) > 0 and not line["misfit"]
    np.testing.assert_allclose(rho_of(line), STATES[0], atol=0.005)


def test_plots(run):
    np.save("two.npy", [volts(0), volts(1)])
    lines = run("two.npy", "--plot", "page.png")
    assert [line["plot"] for line in lines] == ["page-0000.png", "page-0001.png"]
    assert all(Path(line["plot"]).read_bytes().startswith(b"\x89PNG") for line in lines)


def test_qutip_objects_serve_as_operators_and_states():
    qutip = pytest.importorskip("qutip")
    ket = (qutip.basis(2, 0) + 1j * qutip.basis(2, 1)).unit()
    plan = Plan([qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()])
    np.testing.assert_allclose(plan.signal(ket), [0, 1, 0], atol=1e-12)
    assert fidelity(ket, qutip.qeye(2) / 2) == pytest.approx(0.5)


REFERENCE = np.load(DATA / "light_shift.npz")
CAESIUM = LightShift(phi=REFERENCE["phi"], duration_s=2e-3)
TRUTH, SIGNAL = REFERENCE["states"][1], REFERENCE["signals"][1]


@pytest.fixture(scope="module")
def caesium(tmp_path_factory):
    path = tmp_path_factory.mktemp("holds only operators") / "plan.npz"
    CAESIUM.plan().save(path)
    return str(path)


def noisy(signal):
    return signal + np.random.default_rng(0).normal(0, signal.std() / 100, len(signal))


@pytest.mark.parametrize(("interval_s", "start_s"), [(0.8e-6, -7.7e-6), (1e-6, -0.4e-6), (2e-8, -1e-6)])
def test_a_caesium_plan_is_rebuilt_on_the_files_own_times(run, caesium, interval_s, start_s):
    from scipy.interpolate import CubicSpline

    times_s = np.arange(start_s, 2e-3, interval_s)
    values = noisy(CubicSpline(1e-6 * np.arange(len(SIGNAL)), SIGNAL)(times_s.clip(0)))
    np.savez("a.npz", t=times_s, volts=values)
    (line,) = run("a.npz", plan=caesium)
    assert "rebuilt" in run.log and line["warnings"] == []
    assert fidelity(rho_of(line), TRUTH) > 0.99
    assert line["sigma"] == pytest.approx(SIGNAL[:2000].std() / 100, rel=0.05)


def test_refit_recovers_a_drifted_run(run, caesium):
    drifted = replace(CAESIUM, larmor_x_hz=CAESIUM.larmor_x_hz * 1.004, time_origin_s=1e-6)
    export("a.csv", noisy(drifted.signal(TRUTH)))
    assert run("a.csv", plan=caesium)[0]["misfit"]
    (line,) = run("a.csv", "--refit", "--out", "result.npz", plan=caesium)
    assert not line["misfit"] and fidelity(rho_of(line), TRUTH) > 0.99
    with np.load("result.npz") as result:
        for name in ("larmor_x_hz", "time_origin_s"):
            error = abs(result[f"refit_{name}"][0] - getattr(drifted, name))
            assert (
                error
                < 4 * result[f"refit_{name}_stderr"][0]
                < getattr(drifted, name) - getattr(CAESIUM, name)
            )


def test_a_labscript_wait_before_the_controls_changes_nothing(capsys):
    files, states = Path(__file__).parents[1] / "data" / "files", []
    for name, *options in (["support_shot.csv"], ["labscript_wait.h5", "--trigger-global", "t_controls"]):
        assert (
            main(["reconstruct", str(files / "support_plan.npz"), str(files / name), *options, "--json"]) == 0
        )
        states.append(json.loads(capsys.readouterr().out)["rho"]["imag"][1][0])
    np.testing.assert_allclose(states, 0.8 * 0.6, atol=0.005)
