from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from streamqt import InputError, Plan, fidelity
from streamqt.array_files import load_operators
from streamqt.cli.inputs import read_watch
from streamqt.cli.main import main
from streamqt.errors import StreamqtWarning
from streamqt.states import density_matrix, is_pure, load_state, random_mixed_state, spin_matrices

ARRAYS = Path(__file__).parent / "data" / "arrays"


@pytest.mark.parametrize("name", ["target.mat", "target.npz", "target.txt"])
def test_a_ket_comes_from_any_format(name):
    np.testing.assert_allclose(load_state(ARRAYS / name, 2), [[0.64, -0.48j], [0.48j, 0.36]], atol=1e-12)


def test_variables_are_picked_by_name(tmp_path):
    rho, fy, path = random_mixed_state(3, 0), spin_matrices(1)[1], tmp_path / "lab.mat"
    savemat(path, {"rho": rho, "Fy": fy})
    np.testing.assert_allclose(load_state(f"{path}:rho", None), rho)
    np.testing.assert_allclose(read_watch([f"spin={path}:Fy"])["spin"], fy)
    with pytest.raises(InputError, match=r"name one of them, as in lab\.mat:NAME"):
        load_state(path, 3)
    np.savetxt(tmp_path / "parts.csv", [[0.6, 0], [0, 0], [0, 0.8]], delimiter=",")
    assert load_state(tmp_path / "parts.csv", 3)[2, 0] == pytest.approx(0.48j)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("heading", "rows"),
    [
        ("imag,real", ["0,0.6", "0.8,0", "0,0"]),
        ("Re(psi);Im(psi);remark", ["0,6;0;top", "0;0,8;", "0;0;empty"]),
        ("index,Imaginary part,Real part", ["1,0,0.6", "2,0.8,0", "3,0,0"]),
        ("m,amplitude,phase\n,,deg", ["1,0.6,0", "0,0.8,90", "-1,0,0"]),
        ("state,psi", ["up,0.6", "middle,0.8i", "down,0"]),
        ("index,psi", ["0,0.6+0j", "1,0.8j", "2,0j"]),
    ],
)
def test_the_headings_say_what_the_columns_of_a_ket_are(tmp_path, heading, rows, dim):
    (tmp_path / "a.csv").write_text("\n".join([heading, *rows[:dim]]))
    ket = np.array([0.6, 0.8j, 0])[:dim]
    np.testing.assert_allclose(load_state(tmp_path / "a.csv", None), np.outer(ket, ket.conj()), atol=1e-12)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("imag,other\n0,0.6\n0.8,0\n0,0", "head its columns real and imag"),
        ("m,re,im\n-1,0.6,0\n0,0,0.8\n1,0,0", "not in the order of the basis"),
        ("index,re,im\n0,0.6,0\n2,0,0.8\n1,0,0", "not in the order of the basis"),
        ("abs,phase (gon)\n0.6,0\n0.8,100\n0,0", "unit of 'phase"),
    ],
)
def test_columns_that_do_not_fix_a_ket(tmp_path, text, reason):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=reason):
        load_state(tmp_path / "a.csv", 3)


@pytest.mark.parametrize("form", ["%.3f", "%.4f", "%.6f", "%.4g"])
@pytest.mark.parametrize(("dim", "rank"), [(2, 1), (3, 1), (7, 2), (16, 1)])
def test_a_state_rounded_for_print_is_restored(tmp_path, form, dim, rank):
    for seed in range(10):
        rho = random_mixed_state(dim, seed, rank)
        np.savetxt(tmp_path / "rho.txt", rho, form)
        found = load_state(tmp_path / "rho.txt", dim)
        assert fidelity(found, rho) > 1 - 1e-4
        assert is_pure(found) == (rank == 1)


def test_rounding_excuses_no_more_than_it_can_explain():
    assert is_pure(load_state(ARRAYS / "target_rounded.npy", 2))
    assert is_pure(density_matrix(np.round(np.full(15, 15**-0.5), 3)))
    with pytest.warns(StreamqtWarning, match="two decimals"):
        density_matrix(np.round(random_mixed_state(5, 1, 1), 2))
    for matrix in ([[0.5001, 0.5012], [0.5012, 0.4999]], np.diag([1.001, -0.001]), np.diag([0.5123, 0.4])):
        with pytest.raises(InputError, match=r"not positive|not normalised"):
            density_matrix(matrix)


def test_stacks_of_operators_become_plans(tmp_path, capsys):
    operators, out = np.load(ARRAYS / "operators.npy"), str(tmp_path / "plan.npz")
    np.savetxt(tmp_path / "operators.txt", operators.reshape(-1, 2))
    np.savez(tmp_path / "operators.npz", ops=operators, rate=1e5)
    for path in (ARRAYS / "operators.npy", ARRAYS / "operators.mat", *tmp_path.glob("operators.*")):
        assert main(["plan", str(path), "--out", out]) == 2
        assert "--rate HZ" in capsys.readouterr().err
        assert main(["plan", str(path), "--rate", "1e5", "--out", out]) == 0
        assert Plan.load(out).fingerprint == Plan(operators, 1e5).fingerprint
    # With as many samples as levels, only being Hermitian tells the layouts apart.
    cube = np.array([random_mixed_state(3, seed) for seed in range(3)])
    savemat(tmp_path / "cube.mat", {"O": cube.transpose(1, 2, 0)})
    np.testing.assert_array_equal(load_operators(tmp_path / "cube.mat"), cube)
