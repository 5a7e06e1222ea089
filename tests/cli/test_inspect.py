import json

import numpy as np
import pytest
from scipy.stats import unitary_group

from streamqt import Plan
from streamqt.basis import basis_matrices
from streamqt.cli.main import main
from streamqt.states import spin_matrices


def inspect(plan, tmp_path, capsys, *options):
    plan.save(tmp_path / "plan.npz")
    assert main(["inspect", str(tmp_path / "plan.npz"), *options]) == 0
    return capsys.readouterr().out


@pytest.mark.parametrize("dim", [3, 4, 7])
def test_repeating_one_unitary_reaches_d2_minus_d_plus_1_directions(dim, tmp_path, capsys):
    unitary, operators = unitary_group.rvs(dim, random_state=0), [spin_matrices((dim - 1) / 2)[2]]
    for _ in range(1000):
        operators.append(unitary.conj().T @ operators[-1] @ unitary)
    found = json.loads(inspect(Plan(operators), tmp_path, capsys, "--json", "--trials", "1"))
    assert (found["rank"], found["complete"], found["complete_samples"]) == (dim * dim - dim + 1, False, None)
    assert "NOT informationally complete" in inspect(Plan(operators), tmp_path, capsys, "--trials", "1")


def test_an_orthonormal_basis_is_complete_with_its_last_element(tmp_path, capsys):
    plan = Plan(np.repeat(basis_matrices(3)[:-1], 4, axis=0))
    found = json.loads(inspect(plan, tmp_path, capsys, "--json", "--sigma", "0.01"))
    assert (found["complete_samples"], found["complete_time_s"]) == (29, pytest.approx(28e-6))
    assert found["stages"][-1]["condition"] == pytest.approx(1)
    assert found["stages"][-1]["expected_error"] == pytest.approx(0.01 * np.sqrt(8 / 4))
    assert found["stages"][-1]["pure_fidelity"] > 0.99 > found["stages"][0]["pure_fidelity"]


def test_the_trace_of_joined_iq_operators_measures_the_atom_number(tmp_path, capsys):
    x, y, z = 2 * np.array(spin_matrices(0.5))
    parts = [Plan([x + 1j * y] * 10, 1e3, iq=True), Plan([z] * 5 + [np.eye(2)] * 25, 1e4)]
    plan = Plan.join(parts).with_detector_settings(gain_spread=0.05, gain=2)
    found = json.loads(inspect(plan, tmp_path, capsys, "--json", "--sigma", "0.1", "--trials", "1"))
    assert (found["complete_samples"], found["complete_time_s"]) == (11, pytest.approx(10.1e-3))
    assert found["stages"][0]["gain_stderr"] is None
    assert found["stages"][-1]["gain_stderr"] == pytest.approx(0.1 / 2 / 5)
    assert "40 complex samples in 2 parts" in inspect(plan, tmp_path, capsys, "--trials", "1")


MODEL = """
import numpy as np
from streamqt import Model, Plan

def build(offset, phase):
    pauli = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    c, s = np.cos(phase), np.sin(phase)
    turned = c * pauli[0] + s * pauli[1], c * pauli[1] - s * pauli[0]
    return Plan([*turned, pauli[2], *[offset * np.eye(2)] * 4])

model = Model(build, offset=(1, 0.5), phase=(0, 0.2))
"""


def test_a_model_says_which_of_its_settings_one_record_gives(tmp_path, capsys):
    (tmp_path / "model.py").write_text(MODEL)
    arguments = ["inspect", f"{tmp_path / 'model.py'}:model", "--sigma", "0.01", "--trials", "1"]
    assert main([*arguments, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["setting_stderrs"] == {"offset": pytest.approx(0.005), "phase": None}
    assert found["tracked_error"] > 2 * found["stages"][-1]["expected_error"]
    assert main(arguments) == 0
    assert "not at all" in capsys.readouterr().out
