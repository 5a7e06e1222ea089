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
