"""Small files that claim far more memory or time than they hold. All are read in one capped process."""

import io
import json
import struct
import subprocess
import sys
import zipfile
import zlib

import h5py
import numpy as np
import openpyxl
import pytest
from nptdms import ChannelObject, TdmsWriter
from scipy.io import savemat
from scipy.sparse import csc_array

pytest.importorskip("resource", reason="this system cannot cap a process's memory")

RECORD = np.random.default_rng(0).normal(size=50)
CASES = {}
CAPPED = """
import json, resource, signal, sys, warnings
import h5py, nptdms, openpyxl, scipy.io
from daq_adapters import FileFormatError, read_traces

def too_slow(*_):
    raise SystemExit("still busy")

resource.setrlimit(resource.RLIMIT_AS, (2**29 + 2**28,) * 2) if sys.platform == "linux" else None
resource.setrlimit(resource.RLIMIT_CPU, (100, 100))
signal.signal(signal.SIGPROF, too_slow)
for path in sys.argv[1:]:
    signal.setitimer(signal.ITIMER_PROF, 10)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            outcome = f"read {sum(len(trace.values) for trace in read_traces(path))} values"
        except (FileFormatError, SystemExit) as error:
            outcome = str(error).removeprefix(path)
    print(json.dumps("; ".join([outcome, *(str(each.message) for each in caught[:3])])), flush=True)
"""


def case(suffix, expected):
    def register(write):
        def in_hdf5(path):
            with h5py.File(path, "w") as file:
                write(file)

        CASES[f"{write.__name__}.{suffix}"] = in_hdf5 if suffix == "h5" else write, expected

    return register


@case("h5", "values, and files are read up to")
def fill_value(file):
    file.create_dataset("v", (10**10,), "f8", chunks=(10**5,))[0] = 1


@case("h5", "read 50 values; '/spare' was never written")
def never_written(file):
    file["v"] = RECORD
    file.create_dataset("spare", (9 * 10**7,), "i1", chunks=True)


@case("h5", "values, and files are read up to")
def many_within_the_limit(file):
    for k in range(40):
        file.create_dataset(f"v{k}", (9 * 10**7,), "f8", chunks=(1000,))[0] = 1


@case("h5", "values, and files are read up to")
def wide_elements(file):
    file.create_dataset("v", (10**6,), np.dtype(("f8", (1000,))), chunks=(1,))[0] = np.ones(1000)


@case("h5", "values, and files are read up to")
def long_strings(file):
    file.create_dataset("v", (10**6,), "S10000", chunks=(1,))[0] = b"a"


@case("h5", "chunks")
def tiny_chunks(file):
    file.create_dataset("v", (5 * 10**7,), "i1", chunks=(1,))[0] = 1


@case("h5", "variables and cells")
def strings_of_any_length(file):
    file.create_dataset("v", (5 * 10**7,), h5py.string_dtype(), chunks=(100,))[0] = "a"


@case("h5", "read 50 values")
def groups_that_double_and_loop(file):
    file["v"], group = RECORD, file
    for _ in range(25):
        group["b"] = group.create_group("a")
        group = group["a"]
    group["back"], file["soft"] = file, h5py.SoftLink("/soft")


@case("h5", "read 50 values")
def a_cell_within_itself(file):
    file["v"] = RECORD
    cell = file.create_dataset("cell", (2,), h5py.ref_dtype)
    cell[:], cell.attrs["MATLAB_class"] = [cell.ref] * 2, "cell"


@case("h5", "traces")
def short_shots(file):
    file["time"] = [0, 1e-6, 2e-6]
    for k in range(5):
        file.create_dataset(f"v{k}", (90_000, 3), "i1", compression="gzip")[0] = 1


def npy_header(shape, descr="<f8"):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"shape": shape, "fortran_order": False, "descr": descr})
    return header.getvalue()


@case("npy", "values, and files are read up to")
def bare_header(path):
    path.write_bytes(npy_header((10**11,)))


@case("npy", "values, and files are read up to")
def elements_of_no_size(path):
    path.write_bytes(npy_header((10**12,), "|S0"))


@case("npz", "values, and files are read up to")
def one_byte_each(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("v.npy", npy_header((3 * 10**8,), "|i1"))


@case("npz", "values, and files are read up to")
def bytes_that_add_up(path):
    with zipfile.ZipFile(path, "w") as archive:
        for k in range(3):
            archive.writestr(f"v{k}.npy", npy_header((6 * 10**7,), "|i1"))


@case("npz", "segments")
def a_clock_that_keeps_restarting(path):
    times = np.tile(np.float32([0, 1e-6, 2e-6]), 10**6)
    np.savez_compressed(path, time=times, v=np.zeros(len(times), "i1"))


@case("npz", "segments")
def a_clock_that_keeps_jumping(path):
    times = (np.arange(200_000)[:, None] * 100 + np.arange(3)).ravel()
    np.savez_compressed(path, time_us=times.astype("i4"), v=np.zeros(len(times), "i1"))


@case("npz", "read 18000 values")
def thousands_of_small_arrays(path):
    arrays = {f"v{k}": np.eye(2, 6) / 2 for k in range(1500)} | {f"v{k}_unit": "V" for k in range(1500)}
    np.savez_compressed(path, **arrays)


@case("npz", "read 4500 values")
def thousands_of_clocks(path):
    np.savez_compressed(
        path, **{f"{name}{k}": np.arange(3) / 2 for name in ("time_", "v") for k in range(1500)}
    )


def reshaped_mat(path, value, old, new):
    """A compressed MATLAB file in which one shape has been overwritten."""
    savemat(path, {"v": value})
    data, tag = path.read_bytes(), struct.pack("<II", 5, 8)
    assert tag + struct.pack("<ii", *old) in data
    packed = zlib.compress(data[128:].replace(tag + struct.pack("<ii", *old), tag + struct.pack("<ii", *new)))
    path.write_bytes(data[:128] + struct.pack("<II", 15, len(packed)) + packed)


@case("mat", "values, and files are read up to")
def within_a_struct(path):
    reshaped_mat(path, {"inner": {"v": RECORD}}, (1, 50), (50_000, 50_000))


@case("mat", "variables and cells")
def empty_cells(path):
    reshaped_mat(path, np.array([[1.0, "a", 2.0]], object), (1, 3), (9000, 9000))


@case("mat", "values, and files are read up to")
def sparse(path):
    savemat(path, {"v": csc_array((10**7, 1000))})


@case("mat", "values, and files are read up to")
def level_four(path):
    path.write_bytes(struct.pack("<5i", 0, 12_000, 12_000, 0, 2) + b"v\0")


@case("mat", "values, and files are read up to")
def level_four_sparse(path):
    savemat(path, {"v": csc_array((10**7, 1000))}, format="4")


@case("mat", "nesting")
def deep(path):
    value = {"v": RECORD}
    for _ in range(40):
        value = {"inner": value}
    savemat(path, value)


def tdms(path, properties):
    with TdmsWriter(path) as writer:
        writer.write_segment([ChannelObject("g", "v", RECORD, properties)])


@case("tdms", "scales")
def endless_scales(path):
    tdms(path, {"NI_Number_Of_Scales": 2 * 10**9, "NI_Scaling_Status": "unscaled"})


@case("tdms", "cannot be read as TDMS")
def endless_polynomial(path):
    scale = {"NI_Scale[0]_Scale_Type": "Polynomial", "NI_Scale[0]_Polynomial_Coefficients_Size": 2 * 10**9}
    tdms(path, {"NI_Number_Of_Scales": 1} | scale)


@case("tdms", "scales")
def scales_that_double(path):
    properties = {"NI_Number_Of_Scales": 60}
    for k in range(60):
        properties[f"NI_Scale[{k}]_Scale_Type"] = "Add"
        for side in ("Left", "Right"):
            properties[f"NI_Scale[{k}]_Add_{side}_Operand_Input_Source"] = k - 1 if k else 0xFFFFFFFF
    tdms(path, properties)


@case("tdms", "over all blocks")
def empty_blocks_of_many_channels(path):
    with TdmsWriter(path) as writer:
        writer.write_segment([ChannelObject("g", f"v{k}", RECORD[:2]) for k in range(2000)])
    path.write_bytes(path.read_bytes() + (b"TDSm" + struct.pack("<IIQQ", 0, 4712, 0, 0)) * 50_000)


@case("tdms", "read 50 values")
def claims_more_than_it_holds(path):
    tdms(path, {})
    path.write_bytes(path.read_bytes().replace(struct.pack("<IQ", 1, 50), struct.pack("<IQ", 1, 10**12)))


def workbook(path, member, change):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.active.append([1.5])
    book.save(saved)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if member in name else old.read(name))


@case("xlsx", "cells")
def a_far_row(path):
    workbook(path, "sheet1", lambda xml: xml.replace(b'<row r="1"', b'<row r="99999999999"'))


@case("xlsx", "cells")
def far_columns(path):
    rows = b"".join(b'<row r="%d"><c r="XFD%d"><v>1</v></c></row>' % (k, k) for k in range(2, 20_000))
    workbook(path, "sheet1", lambda xml: xml.replace(b"</sheetData>", rows + b"</sheetData>"))


@case("xlsx", "once unpacked")
def padding(path):
    workbook(path, "sheet1", lambda xml: xml + b" " * 2**26)


@case("xlsx", "styles and settings")
def endless_styles(path):
    workbook(path, "styles", lambda xml: xml.replace(b"</cellXfs>", b"<xf/>" * 10**7 + b"</cellXfs>"))


@case("xlsx", "cells")
def one_endless_row(path):
    workbook(path, "sheet1", lambda xml: xml.replace(b"</row>", b"<c/>" * 10**7 + b"</row>"))


@case("xlsx", "same sheet")
def one_sheet_many_times(path):
    sheet = b'<sheet name="s" sheetId="1" xmlns:r="http://schemas.openxmlformats.org/officeDocument/2006/relationships" r:id="rId1"/>'  # noqa: E501
    workbook(path, "xl/workbook.xml", lambda xml: xml.replace(b"</sheets>", sheet * 3000 + b"</sheets>"))


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    paths = [tmp_path_factory.mktemp("file") / name for name in CASES]
    for path in paths:
        CASES[path.name][0](path)
        assert path.stat().st_size < 4 * 2**20
    run = subprocess.run([sys.executable, "-c", CAPPED, *paths], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return dict(zip(CASES, map(json.loads, run.stdout.splitlines()), strict=True))


@pytest.mark.parametrize("name", CASES)
def test_a_small_file_cannot_claim_the_machine(outcomes, name):
    assert CASES[name][1] in outcomes[name]
