"""`streamqt process`, from files as a lab would have them."""

import json

import numpy as np
import pytest
from scipy.linalg import expm

from streamqt import Plan
from streamqt.cli.main import main
from streamqt.process import standard_inputs
from streamqt.simulation import simulate_record
from streamqt.states import density_matrix, spin_matrices

X, _, Z = spin_matrices(1)
GATE = expm(-0.7j * X)
ACTUAL = expm(-0.05j * Z) @ GATE
FIDELITY = 0.96 * abs(np.trace(expm(-0.05j * Z)) / 3) ** 2 + 0.04 / 9


def mixed(rho, share):
    return (1 - share) * density_matrix(rho) + share * np.eye(3) / 3


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """Writes a folder of shots, with its table."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    plan = Plan.from_coordinates(rng.normal(size=(60, 9)), observables={"Fx": X, "Fz": Z})
    plan.save("plan.npz")
    np.save("gate.npy", GATE)

    def write(folder, inputs, output):
        (tmp_path / folder).mkdir()
        rows = ["file,prepared"]
        for index, ket in enumerate(inputs):
            np.save(f"in{index}.npy", ket)
            table = np.column_stack([plan.times_s, simulate_record(plan, output(ket), 0.002, seed=rng)])
            np.savetxt(f"{folder}/{index}.csv", table, delimiter=",", header="time (s),volts", comments="")
            rows.append(f"{folder}/{index}.csv,in{index}.npy")
        (tmp_path / f"{folder}.csv").write_text("\n".join(rows), encoding="utf-8")

    return write


def figures(capsys, *words, code=0):
    assert main(["process", "plan.npz", "--gate", "gate.npy", "--sigma", "0.002", "--json", *words]) == code
    return json.loads(capsys.readouterr().out)


def test_a_table_or_the_order_of_the_shots_gives_the_fidelity_and_the_error(lab, capsys, tmp_path):
    lab("run", standard_inputs(3), lambda ket: mixed(ACTUAL @ ket, 0.04))
    found = figures(capsys, "--table", "run.csv", "--out", "found.npz", "--plot", "found.png")
    assert found["fidelity_linear"] == pytest.approx(FIDELITY, abs=4 * found["fidelity_stderr"])
    assert found["terms"]["Fz"]["value"] == pytest.approx(0.05, abs=1e-3) and not found["warnings"]
    assert figures(capsys, "run", "--inputs", "standard")["fidelity"] == pytest.approx(found["fidelity"])
    saved = np.load("found.npz")
    assert (saved["format"], saved["format_version"], saved["estimate"]) == (
        "streamqt-process",
        1,
        "physical",
    )
    assert np.sum(abs(np.einsum("ij,kij->k", GATE.conj(), saved["kraus"])) ** 2) / 9 == pytest.approx(
        saved["fidelity"]
    )
    assert (tmp_path / "found.png").read_bytes().startswith(b"\x89PNG")
    (tmp_path / "run" / "5.csv").write_text("no samples", encoding="utf-8")
    assert figures(capsys, "--table", "run.csv", "--out", "found.npz", code=1)["shots"] == 11
    assert main(["process", "plan.npz", "run", "--inputs", "standard"]) == 2
    assert "would get the wrong inputs" in capsys.readouterr().err


def test_references_take_out_the_preparation(lab, capsys):
    lab("run", standard_inputs(3), lambda ket: mixed(ACTUAL @ mixed(ket, 0.1) @ ACTUAL.conj().T, 0.04))
    lab("bare", standard_inputs(3), lambda ket: mixed(ket, 0.1))
    found = figures(capsys, "--table", "run.csv", "--reference", "bare.csv")
    assert found["fidelity_linear"] == pytest.approx(FIDELITY, abs=0.001)
    assert (
        figures(capsys, "--table", "run.csv", "--preparation-error", "0.07")["fidelity_budget"]["calibration"]
        > 0.06
    )


def test_few_inputs_give_a_unitary_and_no_process_fidelity(lab, capsys):
    lab("run", standard_inputs(3, unitary=True), lambda ket: ACTUAL @ ket)
    assert main(["process", "plan.npz", "run", "--gate", "gate.npy", "--inputs", "unitary"]) == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert "process fidelity not measured" in lines
    assert any(line.startswith("unitary fidelity 0.998") for line in lines)
    assert any(line.startswith("WARNING incomplete") for line in lines)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run", "either --table or --inputs"),
        ("run --inputs standard", "not whole rounds"),
        ("run --inputs in0.npy", "must have shape (n, 3)"),
        ("--table run.csv --gate in0.npy", "the gate must have shape (3, 3)"),
        ("--table run.csv --gate ones.npy", "not unitary"),
        ("--table run.csv --out plan.npz", "would overwrite"),
        ("--table run.csv --out other.npz", "is not a result of process"),
        ("--table run.csv --plot report.txt", "must end in .png"),
        ("--table bare.csv", "does not say what went in"),
    ],
)
def test_slips_get_one_line(lab, capsys, tmp_path, words, message):
    lab("run", np.eye(3), lambda ket: ket)
    np.save("ones.npy", np.ones((3, 3)))
    np.savez("other.npz", a=1)
    (tmp_path / "bare.csv").write_text("file\nrun/0.csv\n", encoding="utf-8")
    assert main(["process", "plan.npz", *words.split()]) == 2
    assert message in capsys.readouterr().err


def test_the_demo_finds_the_flaws_that_it_hid(capsys, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    words = "demo --gate --protocol light-shift --atom Rb87 --seconds 0.01 --json"
    assert main(words.split()) == 0
    *running, final = map(json.loads, capsys.readouterr().out.splitlines())
    assert [line["shots"] for line in running] == list(range(1, 25))
    assert running[0]["fidelity_stderr"] is None
    assert running[23]["fidelity_budget"]["noise"] == pytest.approx(
        running[11]["fidelity_budget"]["noise"] / 2**0.5
    )
    assert final["fidelity_linear"] == pytest.approx(final["truth"], abs=4 * final["fidelity_stderr"])
    term = final["error_terms"]["Fx"]
    assert term["value"] == pytest.approx(0.03, abs=4 * term["stderr"]) and term["stderr"] < 0.003
