import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from streamqt.atoms import LightShift, RfMicrowave
from streamqt.cli.main import main
from streamqt.design import phase_table
from streamqt.errors import InputError, StreamqtWarning
from streamqt.models.experiment_file import load_experiment

ARRAYS = Path(__file__).parents[1] / "data" / "arrays"
PHASES = (0.1, 1.2, -2.5, 3.0)


def write(path, table, form="%.12g"):
    np.savetxt(path, np.transpose(list(table.values())), form, ",", header=",".join(table), comments="")
    return str(path)


def test_a_file_of_phases_lies_beside_its_experiment():
    assert load_experiment(ARRAYS / "phases_from_file.toml").phi_x == PHASES


@pytest.mark.parametrize("shape", [(4,), (1, 4), (4, 1)])
def test_rows_and_columns_of_every_format(tmp_path, monkeypatch, shape):
    monkeypatch.chdir(tmp_path)
    array = np.reshape(PHASES, shape)
    np.save("a.npy", array)
    np.savetxt("a.txt", array)
    np.savetxt("two.txt", np.column_stack([np.arange(4), PHASES]))
    savemat("a.mat", {"phi_x": array, "other": -array, "hold": 3e-5})
    write("degrees.csv", {"t (us)": 30 * np.arange(4), "phase (deg)": np.degrees(PHASES)})
    for source in (
        array,
        array.tolist(),
        "a.npy",
        Path("a.txt"),
        "two.txt:2",
        "a.mat",
        "a.mat:phi_x",
        "degrees.csv",
    ):
        assert RfMicrowave(duration_s=1.2e-4, phi_x=source).phi_x == pytest.approx(PHASES)
    for source in ("a.mat", "two.txt", "a.mat:phi", "none.csv"):
        with pytest.raises(InputError, match=r"phi_y: .*(holds|No such file)"):
            RfMicrowave(duration_s=1.2e-4, phi_y=source)


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("phi_y,Phi X,remark\nrad,deg,", "0,{deg},as before"),
        ("Sequence 3\n\nZeit\tphi_x\n[µs]\t[°]", "{us}\t{deg}"),
        ("step,phi_x/pi", "hold,{pi}"),
        ("time_ms,phase_mrad,", "{ms},{mrad},"),
    ],
)
def test_a_table_as_a_spreadsheet_holds_it(tmp_path, heading, row):
    rows = (
        row.format(deg=np.degrees(phase), pi=phase / np.pi, mrad=1e3 * phase, us=30 * k, ms=0.03 * k)
        for k, phase in enumerate(PHASES)
    )
    (tmp_path / "a.csv").write_text("\n".join([heading, *rows]), encoding="utf-8")
    assert RfMicrowave(duration_s=1.2e-4, phi_x=tmp_path / "a.csv").phi_x == pytest.approx(PHASES)


@pytest.mark.parametrize(
    ("heading", "row", "reason"),
    [
        ("phi_x,phi_y", "{},", "'phi_y' is empty"),
        ("phase,phi_y,phi_mw", "{},,", "'phi_y' is empty"),
        ("phi_y,phase", "as x,{}", "holds no numbers"),
        ("phi_y (V)", "{}", "unit of 'phi_y"),
    ],
)
def test_no_other_column_stands_in_for_the_keys_own(tmp_path, heading, row, reason):
    (tmp_path / "a.csv").write_text("\n".join([heading, *map(row.format, PHASES)]))
    with pytest.raises(InputError, match=reason):
        RfMicrowave(duration_s=1.2e-4, phi_y=tmp_path / "a.csv")


@pytest.mark.parametrize("rate", [None, 3e6])
def test_the_table_of_a_design_gives_back_its_phases(tmp_path, rate):
    model = RfMicrowave(seed=4)
    table = phase_table(model, rate)
    path = write(tmp_path / "table.csv", table)
    with warnings.catch_warnings(action="error"):
        again = RfMicrowave(phi_x=path, phi_y=f"{path}:phi_y_rad", phi_mw=f"{path}:4")
    for key in model.PHASE_STEPS:
        assert getattr(again, key) == pytest.approx(getattr(model, key))
    with pytest.raises(InputError, match="does not suit rf_hold_s = 4e-05"):
        RfMicrowave(phi_x=path, rf_hold_s=40e-6)
    with pytest.warns(StreamqtWarning, match="phi_mw has .* phases, but the record lasts only 100"):
        RfMicrowave(phi_mw=table["phi_mw_rad"])


@pytest.mark.parametrize("duration", [4e-3, 1e-3, 0.97e-3, 0.962e-3])
@pytest.mark.parametrize(("form", "error"), [("%.12g", 1e-6), ("%.6f", 1e-4)])
def test_a_sampled_spline_gives_back_its_waveform(tmp_path, duration, form, error):
    model = LightShift(duration_s=4e-3, seed=3).changed(duration_s=duration)
    path = write(tmp_path / "table.csv", phase_table(model), form)
    with warnings.catch_warnings(action="error"):
        again = LightShift(duration_s=duration, phi=path)
    np.testing.assert_allclose(again.angle(model.times_s), model.angle(model.times_s), atol=error)
    assert again.system().step_s > 0.8 * model.system().step_s
    with pytest.raises(InputError, match="does not suit knot_interval_s"):
        LightShift(duration_s=duration, phi=path, knot_interval_s=100e-6)


def test_slips_of_the_unit_are_named():
    with pytest.warns(StreamqtWarning, match="rf_x_hz, rf_y_hz, mw_hz, detector.bandpass_hz.*not kHz"):
        load_experiment(ARRAYS / "khz_for_hz.toml")
    with pytest.warns(StreamqtWarning, match="larmor_y_hz, scattering_rate_hz"):
        LightShift(larmor_y_hz=-17.5, scattering_rate_hz=0.0814)
    with pytest.raises(InputError, match="write 15e3, with no quotes or unit"):
        load_experiment(ARRAYS / "unit_in_value.toml")


def test_plan_says_that_drawn_phases_move_and_writes_them_out(tmp_path, capsys):
    source, fixed, out = (str(tmp_path / name) for name in ("drawn.toml", "fixed.toml", "plan.npz"))
    Path(source).write_text('protocol = "rf-microwave"\natom = "K39"\nduration_s = 1e-4\n')
    assert main(["plan", source, "--out", out, "--json"]) == 0
    first = capsys.readouterr()
    assert all(words in first.err for words in ("duration_s", "--write-phases", "field_mixing"))
    assert main(["plan", source, "--write-phases", source]) == 2
    assert main(["plan", source, "--write-phases", fixed]) == 0
    capsys.readouterr()
    assert main(["plan", fixed, "--out", out, "--json"]) == 0
    second = capsys.readouterr()
    assert "seed" not in second.err
    assert json.loads(second.out)["fingerprint"] == json.loads(first.out)["fingerprint"]
