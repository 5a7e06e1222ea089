import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from streamqt import fidelity
from streamqt.cesium import RfMicrowave, load_experiment
from streamqt.cli.main import main
from streamqt.cli.runs import given_runs
from streamqt.records.aligner import Aligner
from streamqt.records.options import RecordOptions
from streamqt.states import named_state
from tests.calibration.apparatus import detuned, noisy

# Simulated by a model that shares no code with streamqt.
REFERENCE = Path(__file__).parents[1] / "data" / "calibration"
TRUTH = json.loads((REFERENCE / "truth.json").read_text(encoding="utf-8"))
RUNS = "--faraday faraday.csv --birefringence birefringence.csv"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copytree(
        REFERENCE, tmp_path, ignore=shutil.ignore_patterns("truth*", "state*"), dirs_exist_ok=True
    )
    monkeypatch.chdir(tmp_path)


def assert_calibrated(path):
    model = load_experiment(path)
    assert model.larmor_x_hz == pytest.approx(TRUTH["larmor_hz"], abs=5)
    assert model.time_origin_s == pytest.approx(TRUTH["time_origin_s"], abs=1e-7)
    assert model.birefringence == pytest.approx(TRUTH["birefringence"], rel=0.01)
    assert model.faraday == pytest.approx(TRUTH["faraday"], rel=0.01)


@pytest.mark.long
def test_the_reference_set_from_nominal_values_to_states(capsys):
    assert main(f"calibrate nominal.toml {RUNS} --out calibrated.toml".split()) == 0
    assert_calibrated("calibrated.toml")
    out, err = capsys.readouterr()
    assert "std. error" in out and "reduced chi-squared" in out
    assert "Calibrating: 100%" in err and "warning" not in err
    assert Path("calibrated.report.png").read_bytes().startswith(b"\x89PNG")

    records = "tomography_coherent.csv tomography_random.csv"
    assert main(f"reconstruct calibrated.toml {records} --refit --out states.npz --json".split()) == 0
    shots = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    with np.load("states.npz") as saved:
        for rho, shot, name in zip(saved["rho"], shots, ("coherent", "random"), strict=True):
            assert fidelity(rho, np.load(REFERENCE / f"state_{name}.npy")) >= 0.99
            assert not shot["warnings"]
            for key, value in TRUTH["tomography"].items():
                assert abs(shot["parameters"][key]["value"] - value) < 4 * shot["parameters"][key]["stderr"]


def test_other_formats_units_and_clocks(capsys):
    faraday, birefringence = (
        np.loadtxt(f"{n}.csv", delimiter=",", skiprows=1) for n in ("faraday", "birefringence")
    )
    np.save("faraday.npy", faraday[:, 1])
    # Every other sample from the second on, which is a grid of its own.
    rows = "".join(f"{1e6 * time:.3f};{1e3 * volts:.4f}\n" for time, volts in birefringence[1::2])
    Path("scope.csv").write_text("Time (us);CH1 (mV)\n" + rows.replace(".", ","), encoding="utf-16")
    runs = "--faraday faraday.npy --birefringence scope.csv"
    assert main(f"calibrate nominal.toml {runs} --out c.toml --json --no-plot".split()) == 0
    assert_calibrated("c.toml")
    report = json.loads(capsys.readouterr().out)
    assert [record["samples"] for record in report["records"]] == [3990, 1995]
    assert report["parameters"]["faraday"]["stderr"] == load_experiment("c.toml").uncertainty["faraday"]
    assert not list(Path().glob("*.png"))


def test_swapped_records_write_no_calibration_and_keep_the_last(capsys):
    Path("c.toml").write_text("earlier", encoding="utf-8")
    runs = "--faraday birefringence.csv --birefringence faraday.csv"
    assert main(f"calibrate nominal.toml {runs} --out c.toml --plot attempt.svg".split()) == 2
    assert "swapped" in capsys.readouterr().err
    assert Path("c.toml").read_text(encoding="utf-8") == "earlier"
    assert "The calibration failed" in Path("attempt.svg").read_text(encoding="utf-8")


def test_known_states_by_name_and_from_a_file(capsys):
    nominal, rng = RfMicrowave(duration_s=1e-3), np.random.default_rng(1)
    nominal.save("rf.toml")
    truth, states = detuned(nominal, -1), np.array([named_state(name, 16) for name in ("basis:9", "paper")])
    np.save("state.npy", states[1])
    for name, signal in zip("ab", truth.signal(states), strict=True):
        np.save(f"{name}.npy", noisy(-0.7 * signal, rng))
    known = "--known basis:9 a.npy --known state.npy b.npy"
    assert main(f"calibrate rf.toml {known} --out c.toml --no-plot".split()) == 0
    model = load_experiment("c.toml")
    assert model.detector.gain == pytest.approx(-0.7, rel=0.002)
    assert len(model.uncertainty) == 10 and "detector.gain" in model.uncertainty
    found = model.settings | {"detector.gain": model.detector.gain, "detector.offset": model.detector.offset}
    true = truth.settings | {"detector.gain": -0.7, "detector.offset": 0.0}
    assert all(abs(found[key] - true[key]) < 4 * error for key, error in model.uncertainty.items())


def test_folders_and_patterns_stand_for_records_and_none_counts_twice():
    model = RfMicrowave(atom="Rb87", duration_s=1e-4)
    Path("run").mkdir()
    np.save("run/state.npy", named_state("basis:0", 8))
    for name in ("up_1", "up_2", "other"):
        np.save(f"run/{name}.npy", model.signal(named_state("basis:0", 8)))
    known, unknown = given_runs([["run/state.npy", "run/up_*"]], ["run"], Aligner.of(model, RecordOptions()))
    assert [run.name for _, run in known] == ["up_1.npy", "up_2.npy"]
    assert [run.name for run in unknown] == ["other.npy"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("nominal.toml --faraday faraday.csv --out c.toml", "give --faraday and --birefringence"),
        (f"nominal.toml {RUNS} --known cat faraday.csv --out c.toml", "not --known"),
        (f"rf.toml {RUNS} --out c.toml", "give --known STATE RECORD"),
        ("rf.toml --known dog faraday.csv --out c.toml", "unknown state"),
        (f"nominal.toml {RUNS} --out nominal.toml", "would overwrite"),
        (f"nominal.toml {RUNS} --out tomography_random.csv", "named like a data file"),
        (f"nominal.toml {RUNS} --out missing/c.toml", "does not exist"),
        (f"nominal.toml {RUNS} --out c.toml --plot c.jpg", ".png, .pdf or .svg"),
        ("nominal.toml --faraday absent.csv --birefringence faraday.csv --out c.toml", "absent.csv"),
        ("nominal.toml --faraday shots.npy --birefringence faraday.csv --out c.toml", "holds 3 records"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause, capsys):
    RfMicrowave().save("rf.toml")
    np.save("shots.npy", np.random.default_rng(1).standard_normal((3, 3990)))
    assert main(["calibrate", *arguments.split()]) == 2
    assert cause in capsys.readouterr().err
    assert not Path("c.toml").exists()
