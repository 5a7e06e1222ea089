import struct
import subprocess
import sys
import warnings
import zipfile

import h5py
import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter
from scipy.io import savemat

from daq_adapters import AdapterWarning, FileFormatError, read_traces

pytestmark = pytest.mark.filterwarnings("error::daq_adapters.AdapterWarning")

N = 40
T = -4e-6 + 2e-6 * np.arange(N)
A, B = np.random.default_rng(0).normal(size=(2, N))
TIMED, UNTIMED = (2e-6, -4e-6), (None, None)


def check(traces, expected, clock=TIMED):
    """`expected` lists (channel, segment, values)."""
    assert [(trace.channel, trace.segment) for trace in traces] == [entry[:2] for entry in expected]
    for trace, (*_, values) in zip(traces, expected, strict=True):
        np.testing.assert_allclose(trace.values, values, rtol=1e-6)
        assert (trace.sample_interval_s, trace.start_time_s) == (
            clock if clock is UNTIMED else pytest.approx(clock, rel=1e-6, abs=0)
        )


@pytest.mark.parametrize(
    ("array", "expected", "clock"),
    [
        (A, [("1", 0, A)], UNTIMED),
        (A.astype(">f4")[:, None], [("1", 0, A)], UNTIMED),
        (np.c_[T, A, B], [("1", 0, A), ("2", 0, B)], TIMED),
        (np.array([T, A]), [("1", 0, A)], TIMED),
        (np.array([A, B]), [("1", 0, A), ("1", 1, B)], UNTIMED),
        (np.c_[A, B], [("1", 0, A), ("2", 0, B)], UNTIMED),
        (np.rec.fromarrays([T * 1e6, A * 1e3], names="time_us,probe_mV"), [("probe", 0, A)], TIMED),
    ],
)
def test_npy(tmp_path, array, expected, clock):
    np.save(tmp_path / "a.npy", array)
    check(read_traces(tmp_path / "a.npy"), expected, clock)


def save_npz(path, variables):
    with open(path, "wb") as file:
        np.savez(file, **variables)


def save_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            text = isinstance(value, str)
            file[name] = np.atleast_2d(np.array([*map(ord, value)], "u2") if text else value).T
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if text else "double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


WRITERS = [
    save_npz,
    save_hdf5,
    save_v73,
    savemat,
    lambda path, variables: savemat(path, variables, format="4"),
]


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize(
    ("variables", "expected", "clock"),
    [
        ({"a": A, "b": B, "time": T, "dt": 1.0}, [("a", 0, A), ("b", 0, B)], TIMED),
        ({"t_ms": T * 1e3, "y": A * 1e3, "verticalUnits": "mV"}, [("y", 0, A)], TIMED),
        ({"t": T, "shots": np.array([A, B])}, [("shots", 0, A), ("shots", 1, B)], TIMED),
        ({"t": T, "shots": np.c_[A, B]}, [("shots", 0, A), ("shots", 1, B)], TIMED),
        ({"A": A, "Tstart": -4e-6, "Tinterval": 2e-6, "Length": 9.0}, [("A", 0, A)], TIMED),
        ({"values": A, "sample_rate_hz": 5e5, "start_time_s": -4e-6}, [("values", 0, A)], TIMED),
        ({"t": T * 1e6, "v": A * 1e3, "t_unit": "us", "v_unit": "mV"}, [("v", 0, A)], TIMED),
        ({"v": A * 1e3, "unit": "mV", "dt": 2.0, "dt_unit": "us", "t0": -4e-6}, [("v", 0, A)], TIMED),
        ({"arr_0": T, "arr_1": A}, [("arr_1", 0, A)], TIMED),
        ({"x": T, "y": A}, [("y", 0, A)], TIMED),
        ({"data": np.c_[T, A]}, [("data", 0, A)], TIMED),
        ({"v": A}, [("v", 0, A)], UNTIMED),
    ],
)
def test_named_variables(tmp_path, write, variables, expected, clock):
    write(tmp_path / "a.mat", variables)
    check(read_traces(tmp_path / "a.mat"), expected, clock)


@pytest.mark.parametrize("write", WRITERS)
def test_complex_data_is_refused_with_the_reason(tmp_path, write):
    write(tmp_path / "a.mat", {"t": T, "iq": A + 1j * B})
    with pytest.raises(FileFormatError, match="'iq' is complex"):
        read_traces(tmp_path / "a.mat")


def test_iq_whose_settings_count_i_and_q_apart(tmp_path):
    savemat(
        tmp_path / "a.mat",
        {"IQData": A + 1j * B, "sampleInterval": 1e-6, "sampleRate": 5e5, "zeroIndex": 4.0},
    )
    check(read_traces(tmp_path / "a.mat", iq=True), [("IQData", 0, A + 1j * B)])


def test_an_object_in_a_v73_file_is_left_out(tmp_path):
    save_v73(tmp_path / "a.mat", {"t": T, "probe": A, "saved": np.arange(6)})
    with h5py.File(tmp_path / "a.mat", "a") as file:
        file["saved"].attrs.update({"MATLAB_class": "datetime", "MATLAB_object_decode": 3})
    with pytest.warns(AdapterWarning, match="'saved' is a MATLAB object"):
        check(read_traces(tmp_path / "a.mat"), [("probe", 0, A)])


def test_lists_of_names_and_units_describe_the_columns(tmp_path):
    table = np.c_[T * 1e3, A * 1e3]
    np.savez(tmp_path / "a.npz", data=table, columns=["time", "probe"], units=["ms", "mV"])
    check(read_traces(tmp_path / "a.npz"), [("probe", 0, A)])
    savemat(
        tmp_path / "a.mat", {"data": table, "legend": np.array(["Time (ms)", "probe (mV)"], dtype=object)}
    )
    check(read_traces(tmp_path / "a.mat"), [("probe", 0, A)])


def test_durations_and_time_stamps_are_clocks(tmp_path):
    elapsed = np.rint(T * 1e9).astype("m8[ns]")
    np.savez(tmp_path / "a.npz", t=elapsed, y=A)
    check(read_traces(tmp_path / "a.npz"), [("y", 0, A)])
    np.savez(tmp_path / "a.npz", stamp=np.datetime64("2024-01-02") + elapsed, y=A)
    check(read_traces(tmp_path / "a.npz"), [("y", 0, A)], (2e-6, 0))


def test_time_of_another_length_is_refused(tmp_path):
    np.savez(tmp_path / "a.npz", t=T[1:], y=A)
    with pytest.raises(FileFormatError, match="--time-column"):
        read_traces(tmp_path / "a.npz")
    check(read_traces(tmp_path / "a.npz", time_column="none"), [("y", 0, A)], UNTIMED)


def test_a_square_array_needs_to_be_explained(tmp_path):
    array = np.random.default_rng(1).normal(size=(30, 40))
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(FileFormatError, match="--array-rows"):
        read_traces(tmp_path / "a.npy")
    np.testing.assert_array_equal(read_traces(tmp_path / "a.npy", array_rows="shots")[3].values, array[3])
    np.testing.assert_array_equal(
        read_traces(tmp_path / "a.npy", array_rows="samples")[3].values, array[:, 3]
    )


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}, {}]))
    with pytest.raises(FileFormatError, match="pickle"):
        read_traces(tmp_path / "a.npy")
    np.savez(tmp_path / "a.npz", settings=np.array({}), t=T, y=A)
    with pytest.warns(AdapterWarning, match="pickled"):
        check(read_traces(tmp_path / "a.npz"), [("y", 0, A)])


def test_counts_are_scaled_and_segments_ordered(tmp_path):
    counts = np.random.default_rng(2).integers(-3000, 3000, (11, N)).astype("i2")
    scaling = {"XInc": 2e-6, "XOrg": -4e-6, "YInc": 1e-4, "YOrg": 0.25, "YUnits": "Volt"}
    with h5py.File(tmp_path / "a.h5", "w") as file:
        group = file.create_group("Waveforms/Channel 2")
        group.attrs.update(scaling)
        group.update({f"Channel 2 Seg{k + 1}Data": row for k, row in enumerate(counts)})
    check(
        read_traces(tmp_path / "a.h5"), [("Channel 2", k, row * 1e-4 + 0.25) for k, row in enumerate(counts)]
    )
    np.savez(tmp_path / "a.npz", v=counts[0], **scaling)
    check(read_traces(tmp_path / "a.npz"), [("v", 0, counts[0] * 1e-4 + 0.25)])
    savemat(tmp_path / "a.mat", {"Channel_2": {"Data": counts[0], **scaling}})
    check(read_traces(tmp_path / "a.mat"), [("Channel_2", 0, counts[0] * 1e-4 + 0.25)])


def test_hdf5_attributes_and_repeated_names(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["time"] = T * 1e6
        file["time"].attrs["units"] = "us"
        for name, values in (("raw/probe", A), ("smooth/probe", B)):
            file[name] = values * 1e3
            file[name].attrs["units"] = "mV"
        file["raw/loop"] = h5py.SoftLink("/")
    check(read_traces(tmp_path / "a.h5"), [("raw/probe", 0, A), ("smooth/probe", 0, B)])


def test_labscript(tmp_path):
    with h5py.File(tmp_path / "shot.h5", "w") as file:
        file.create_group("globals")
        file["devices/ni/AI"] = np.array([(b"probe", b"Volts")], [("label", "S256"), ("units", "S256")])
        file["devices/ni/AO"] = B
    with pytest.raises(FileFormatError, match="not run yet"):
        read_traces(tmp_path / "shot.h5")
    with h5py.File(tmp_path / "shot.h5", "a") as file:
        for label, values in (("probe", A), ("monitor", B)):
            file[f"data/traces/{label}"] = np.rec.fromarrays(
                [T + 12.5, values], [("t", "f8"), ("values", "f4")]
            )
    traces = read_traces(tmp_path / "shot.h5")
    check(traces, [("monitor", 0, B), ("probe", 0, A)], (2e-6, 12.5 - 4e-6))
    assert [trace.unit for trace in traces] == ["", "V"]


WAVEFORM = {"wf_increment": 2e-6, "wf_start_offset": -4e-6}


def test_tdms(tmp_path):
    with TdmsWriter(tmp_path / "a.tdms") as writer:
        for part in np.split(A * 1e3, 2):
            writer.write_segment([ChannelObject("task", "ai0", part, {**WAVEFORM, "unit_string": "mV"})])
        writer.write_segment([ChannelObject("log", "Time", T), ChannelObject("log", "probe", B)])
    check(read_traces(tmp_path / "a.tdms"), [("ai0", 0, A), ("probe", 0, B)])


def big_endian_tdms():
    def text(string):
        return struct.pack(">I", len(string)) + string.encode()

    properties = b"".join(text(key) + struct.pack(">Id", 10, value) for key, value in WAVEFORM.items())
    meta = struct.pack(">I", 1) + text("/'g'/'ai0'") + struct.pack(">IIIQI", 20, 10, 1, N, 2) + properties
    data = A.astype(">f8").tobytes()
    return (
        b"TDSm"
        + struct.pack("<I", 0x4E)
        + struct.pack(">IQQ", 4713, len(meta + data), len(meta))
        + meta
        + data
    )


def test_tdms_counts_are_scaled(tmp_path):
    linear = {"Scale_Type": "Linear", "Linear_Slope": 1e-3, "Linear_Y_Intercept": 0.5}
    properties = {f"NI_Scale[0]_{key}": value for key, value in linear.items()} | {"NI_Number_Of_Scales": 1}
    counts = np.rint(A * 1000).astype("i2")
    with TdmsWriter(tmp_path / "a.tdms") as writer:
        writer.write_segment([ChannelObject("_unnamedTask<0>", "ai0", counts, properties)])
    check(read_traces(tmp_path / "a.tdms"), [("ai0", 0, counts / 1000 + 0.5)], UNTIMED)


def test_big_endian_tdms_whole_and_cut(tmp_path):
    (tmp_path / "a.tdms").write_bytes(big_endian_tdms())
    check(read_traces(tmp_path / "a.tdms"), [("ai0", 0, A)])
    (tmp_path / "a.tdms").write_bytes(big_endian_tdms()[:-20])
    with pytest.warns(AdapterWarning, match="stops in the middle"):
        check(read_traces(tmp_path / "a.tdms"), [("ai0", 0, A[:-3])])


@pytest.mark.parametrize("write", WRITERS)
def test_half_written_files_are_refused(tmp_path, write):
    path = tmp_path / "a.mat"
    write(path, {"y": A})
    whole = path.read_bytes()
    for size in (5, len(whole) // 2, len(whole) - 9):
        path.write_bytes(whole[:size])
        with pytest.raises(FileFormatError, match=r"a\.mat"), warnings.catch_warnings(action="ignore"):
            read_traces(path)


def test_workbooks_get_advice(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as archive:
        archive.writestr("[Content_Types].xml", "")
    with pytest.raises(FileFormatError, match="as CSV"):
        read_traces(tmp_path / "a.xlsx")


def test_imports_are_lazy_and_free_of_streamqt(tmp_path):
    (tmp_path / "a.csv").write_text("0,1.5\n1e-6,2.5\n", encoding="utf-8")
    script = (
        "import sys, daq_adapters; assert 'numpy' not in sys.modules; daq_adapters.read_traces(sys.argv[1]);"
        "assert not {'h5py', 'nptdms', 'scipy', 'streamqt'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "a.csv"], check=True)
