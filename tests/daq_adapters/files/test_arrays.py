import h5py
import numpy as np
import pytest
from scipy.io import savemat
from scipy.sparse import csc_array

from daq_adapters import AdapterWarning, FileFormatError, read_array, read_arrays

KET = np.array([0.8, -0.6j])
MATRIX = np.array([[0.5, 0.25 - 0.125j], [-1.5 + 2j, 3e-3j]])
STACK = np.arange(12).reshape(3, 2, 2) * (1 - 0.5j)
LONG = np.arange(37) / 8 - 2


def written(tmp_path, text, encoding="utf-8"):
    (tmp_path / "a.txt").write_text(text, encoding=encoding)
    return tmp_path / "a.txt"


@pytest.mark.parametrize("show", [str, repr, lambda array: str(array.tolist())])
@pytest.mark.parametrize("array", [KET, MATRIX, MATRIX.real, STACK, LONG, LONG * (1 + 1j), KET[:, None]])
def test_what_numpy_prints(tmp_path, show, array):
    np.testing.assert_array_equal(read_array(written(tmp_path, show(array))), array.squeeze())


@pytest.mark.parametrize("delimiter", [" ", ",", "\t", ";"])
@pytest.mark.parametrize("array", [KET, MATRIX, MATRIX.real, LONG, LONG[None]])
def test_what_numpy_saves(tmp_path, delimiter, array):
    np.savetxt(tmp_path / "a.txt", array, delimiter=delimiter, header="made on day 3, by us")
    np.testing.assert_array_equal(read_array(tmp_path / "a.txt"), array.squeeze())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("psi =\n\n   0.8000 + 0.0000i\n   0.0000 - 0.6000i\n", KET),
        ("0.8+0i,0-0.6i\n", KET),
        ("0.8 -0.6i", KET),
        ("0,8;-0,6i\n", KET),
        ("0,8 + 0,0i\n0,0 - 0,6i\n", KET),
        ("psi = [0.8; -0.6i];", KET),
        ("[0 -1i; 1i 0]", [[0, -1j], [1j, 0]]),
        ("0 -1j\n1j 0\n", [[0, -1j], [1j, 0]]),
        ("0,1\n1,0\n", [[0, 1], [1, 0]]),
        (
            "A =\n\n   1.0e-03 *\n\n  Columns 1 through 2\n\n 1 2\n 4 5\n\n  Column 3\n\n 3\n 6\n",
            [[1e-3, 2e-3, 3e-3], [4e-3, 5e-3, 6e-3]],
        ),
        (",0,1\n0,0.5,0.25\n1,0.25,0.5\n", [[0.5, 0.25], [0.25, 0.5]]),
    ],
)
def test_what_matlab_and_people_write(tmp_path, text, expected):
    np.testing.assert_allclose(read_array(written(tmp_path, text, "utf-16")), expected)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("1 2\n3\n", "from 1 to 2 entries"),
        ("0.5\npi/2\n0.25\n", "line 2: 'pi/2'"),
        ("1/2\n0.5\n0.25\n", "line 1: '1/2'"),
        (str(np.arange(2000.0)), "shortened"),
        ("[1 1i]/sqrt(2)", "expression"),
        ("[1 1i]'", "expression"),
        ("0.5\n0.25\n-pi\n", "line 3: '-pi'"),
        ("0.5\n0.25\n0.7x\n", "line 3: '0.7x'"),
        ("a,b\nx,0.5\n0.1,0.2\n0.3,0.4\n", "line 2: 'x'"),
        ("0.5\n0.25\nsame again\n0.1\n", "line 3: 'same again'"),
        ("# nothing\n", "no numbers"),
    ],
)
def test_text_that_is_not_an_array(tmp_path, text, reason):
    with pytest.raises(FileFormatError, match=rf"a\.txt: .*{reason}"):
        read_array(written(tmp_path, text))


def test_columns_by_heading_or_number(tmp_path):
    path = written(tmp_path, "phases\nphi_x (rad);phi_mw\n0,5;1,5\n-0,25;2,5\n;3,5\n")
    assert read_array(path, "phi_x").tolist() == read_array(path, 1).tolist() == [0.5, -0.25]
    assert read_arrays(path)["phi_mw"].tolist() == [1.5, 2.5, 3.5]
    for name in ("phi_y", 0, 3):
        with pytest.raises(FileFormatError, match=r"no variable or column .* phi_mw"):
            read_array(path, name)


@pytest.mark.parametrize(
    "text",
    [
        "a,b\nrad,deg\n0.5,10\n1.5,20\n2.5,30\n",
        "2024-03-01 run 3\n\na;b\n[rad];[deg]\n0,5;10\n;\n1,5;20\n# a remark\n2,5;30\nEnd of data\n",
        "a,b (deg)\n-,-\n0.5,10\n1.5,20\n2.5,30\n",
        "a (rad),b (deg),remark\n0.5,10,first\n1.5,20,\n2.5,30,3rd try\n",
        ",step,a (rad),b (deg)\n,one,0.5,10\n,two,1.5,20\n,three,2.5,30\n",
    ],
)
def test_what_stands_around_a_table_is_read_as_for_a_record(tmp_path, text):
    path = written(tmp_path, text)
    assert read_array(path).tolist() == [[0.5, 10], [1.5, 20], [2.5, 30]]
    assert read_arrays(path)["b (deg)"].tolist() == read_array(path, "b").tolist() == [10, 20, 30]


@pytest.mark.parametrize("heading", ["", "a,b,c\n"])
@pytest.mark.parametrize("cell", ["", "text"])
def test_a_column_without_numbers_keeps_its_place(tmp_path, heading, cell):
    path = written(tmp_path, f"{heading}0.5,{cell},1.5\n0.25,{cell},2.5\n")
    assert read_array(path, 3).tolist() == [1.5, 2.5]
    with pytest.raises(FileFormatError, match="column 2 is empty"):
        read_array(path, 2)


def test_what_may_have_been_meant_is_named(tmp_path):
    with pytest.warns(AdapterWarning, match="mentions degrees"):
        read_array(written(tmp_path, "# all in degrees\na,b\n0.5,10\n1.5,20\n"))
    with pytest.warns(AdapterWarning, match="column 2, which holds 'pi/2'"):
        read_array(written(tmp_path, "0.5,pi/2\n1.5,pi\n"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_text_too_short_to_show_its_encoding(tmp_path, encoding):
    path = written(tmp_path, "imag,real\n0.0,0.6\n0.48,0.0\n0.0,−0.64\n", encoding)
    assert read_array(path, "real").tolist() == [0.6, 0, -0.64]


def test_variables(tmp_path):
    np.savez(tmp_path / "a.npz", psi=KET, dim=2)
    np.testing.assert_array_equal(read_array(tmp_path / "a.npz"), KET)
    cell = np.empty(3, object)
    cell[:] = list(STACK)
    savemat(tmp_path / "a.mat", {"run": {"psi": KET}, "O": STACK.T, "cell": cell, "thin": csc_array(MATRIX)})
    for name, expected in {"run.psi": KET, "psi": KET, "O": STACK.T, "cell": STACK, "thin": MATRIX}.items():
        np.testing.assert_array_equal(read_array(tmp_path / "a.mat", name), expected)
    with pytest.raises(FileFormatError, match=r"O \(2, 2, 3\).*name one"):
        read_array(tmp_path / "a.mat")


def test_matlab_v73_is_neither_transposed_nor_conjugated(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["rho"] = np.rec.fromarrays([MATRIX.T.real, MATRIX.T.imag], names="real,imag")
        file["rho"].attrs["MATLAB_class"] = np.bytes_("double")
        sparse = csc_array(MATRIX.real)
        file.create_group("thin").update(data=sparse.data, ir=sparse.indices, jc=sparse.indptr)
        file["thin"].attrs["MATLAB_sparse"] = 2
    np.testing.assert_array_equal(read_array(tmp_path / "a.mat", "rho"), MATRIX)
    np.testing.assert_array_equal(read_array(tmp_path / "a.mat", "thin"), MATRIX.real)
