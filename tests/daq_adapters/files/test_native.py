"""Instruments' and programs' own formats. Each file is written here, byte by byte, after its layout."""

# ruff: noqa: E501

import struct
import warnings

import numpy as np
import openpyxl
import pytest
from scipy.io import wavfile

from daq_adapters import AdapterWarning, FileFormatError, Trace, read_array, read_traces
from daq_adapters.devices.folder import FolderWatcher
from streamqt.records.paths import record_paths

pytestmark = pytest.mark.filterwarnings("error::daq_adapters.AdapterWarning")

N, STEP, START = 40, 2e-6, -6e-6
CODES = np.random.default_rng(0).integers(-100, 100, (2, N))
VOLTS = CODES * 0.01 + 0.25


def packed(size, order="<", **fields):
    """`size` zero bytes with fields such as at16=("i", 3) filled in."""
    data = bytearray(size)
    for place, (form, *values) in fields.items():
        struct.pack_into(order + form, data, int(place[2:]), *values)
    return bytes(data)


def lecroy(order="<", segments=2):
    head = packed(
        346, order, at0=("16s16s", b"WAVEDESC", b"LECROY_2_3"), at32=("hhi", 1, order == "<", 346),
        at48=("i", 16 * segments), at60=("i", 2 * N * segments), at116=("i", N * segments), at136=("i", 1),
        at144=("i", segments), at156=("ff", 0.01, -0.25), at176=("fd", STEP, START), at196=("48s48s", b"V", b"S"),
        at344=("h", 1),
    )  # fmt: skip
    times = b"".join(struct.pack(order + "dd", k, START + k * 1e-7) for k in range(segments))
    return b"#9000000000" + head + times + CODES[:segments].astype(order + "i2").tobytes()


def keysight_like(cookie, labels, origin, kinds=(1,)):
    body, wide = b"", cookie == b"RG03"
    for label, volts in zip(labels, VOLTS, strict=True):
        body += packed(
            140, at0=("5i", 140, 1, len(kinds), N, 1), at32=("ddii", STEP, origin, 2, 1), at112=("16s", label)
        )
        for kind in kinds:
            body += struct.pack("<ihhq" if wide else "<ihhi", 16 if wide else 12, kind, 4, 4 * N)
            body += (volts + {1: 0, 2: 0.1, 3: -0.1}[kind]).astype("<f4").tobytes()
    return cookie + struct.pack("<qi" if wide else "<ii", len(body) + (16 if wide else 12), 2) + body


def tektronix():
    """FastFrame, with 16 samples of padding at both ends of a frame."""
    end = 2 * (N + 32)
    curve = struct.pack("<IihIIIII", 0, 0, 0, 0, 32, end - 32, end, end)
    head = packed(
        808, at0=("2s8s", b"\x0f\x0f", b":WFM#003"), at15=("Bi", 2, 838 + 54), at72=("I", 1),
        at114=("III", 1, 1, 2), at142=("I", 1), at168=("ddI20s", 0.01, 0.25, 0, b"V"),
        at488=("ddI20s", STEP, START, N + 32, b"s"),
    )  # fmt: skip
    second = struct.pack("<Iddi", 0, 0.05, 0, 0)
    return (
        head + curve + second + curve + np.pad(CODES, ((0, 0), (16, 16))).astype("<i2").tobytes() + bytes(8)
    )


def isf(form="RI", order="MSB", dtype=">i2", shift=0):
    return b"".join(
        f':WFMP:BYT_N {dtype[-1]};BN_F {form};BYT_O {order};WFI "Ch{k}, DC";NR_P {N};PT_F Y;XUN "s";XIN {STEP};'
        f'XZE 0;PT_O 3;YUN "V";YMU 0.01;YOF {shift};YZE 0.25;:CURV #3{N * int(dtype[-1]):03}'.encode()
        + (codes + shift).astype(dtype).tobytes()
        for k, codes in enumerate(CODES, 1)
    )


def rigol_wfm():
    """DS1000E: 25 counts to a division, falling from 125, with the trigger in the middle."""
    channel = packed(24, at2=("ih", 250_000, -25), at10=("fBB", 1, 0, 1), at18=("ih", 250_000, -25))
    clock = struct.pack("<qqfqq", 10**7, 0, 1 / STEP, 10**7, 34 * 10**6)
    head = packed(
        276,
        at0=("2s", b"\xa5\xa5"),
        at28=("IB", N, 1),
        at34=("24s24s", channel, channel),
        at84=("36s", clock),
    )
    return head + (125 - CODES).astype("u1").tobytes()


def igor():
    wave = packed(
        320,
        at12=("ih", 2 * N, 4),
        at28=("32s", b"w"),
        at68=("ii", N, 2),
        at84=("d", STEP),
        at116=("d", START),
        at148=("4s4s", b"V", b"s"),
    )
    head = packed(64, at0=("hhi", 5, 0, 320 + 16 * N))
    checksum = -int(np.frombuffer(head + wave, "<i2").sum()) & 0xFFFF
    return head[:2] + struct.pack("<H", checksum) + head[4:] + wave + VOLTS.astype("<f8").tobytes()


SEGMENTS = [START, START + 1e-7]
# name: (contents, channels, start times)
NATIVE = {
    "sequence.trc": (lecroy(), ["C2", "C2"], SEGMENTS),
    "big-endian.trc": (lecroy(">"), ["C2", "C2"], SEGMENTS),
    "keysight.bin": (keysight_like(b"AG10", [b"1", b"3"], START), ["1", "3"], [START] * 2),
    "keysight-segments.bin": (keysight_like(b"AG10", [b"1", b"1"], START), ["1", "1"], [START] * 2),
    "mso5000.bin": (keysight_like(b"RG01", [b"CH1", b"CH4"], -START), ["CH1", "CH4"], [START] * 2),
    "dho-frames.bin": (keysight_like(b"RG03", [b"CH2", b"CH2"], -START), ["CH2", "CH2"], [START] * 2),
    "fastframe.wfm": (tektronix(), ["CH1", "CH1"], SEGMENTS),
    "signed.isf": (isf(), ["Ch1", "Ch2"], [START] * 2),
    "unsigned.isf": (isf("RP", "LSB", "<u2", 300), ["Ch1", "Ch2"], [START] * 2),
    "with-envelopes.isf": (isf() + isf().replace(b"PT_F Y", b"PT_F ENV"), ["Ch1", "Ch2"], [START] * 2),
    "bytes.isf": (isf(dtype="i1"), ["Ch1", "Ch2"], [START] * 2),
    "ds1000e.wfm": (rigol_wfm(), ["CH1", "CH2"], [START] * 2),
    "wave.ibw": (igor(), ["w:1", "w:2"], [START] * 2),
}


def check(traces, channels, starts=(START, START), unit="V"):
    assert [(trace.channel, trace.unit) for trace in traces] == [(channel, unit) for channel in channels]
    assert [trace.segment for trace in traces] == [0, channels[0] == channels[1]]
    np.testing.assert_allclose([trace.values for trace in traces], VOLTS, atol=1e-6)
    assert [trace.sample_interval_s for trace in traces] == pytest.approx([STEP] * 2, 1e-12)
    assert [trace.start_time_s for trace in traces] == pytest.approx(starts, abs=1e-11)


@pytest.mark.parametrize("name", NATIVE)
def test_channels_and_segments(tmp_path, name):
    (tmp_path / name).write_bytes(NATIVE[name][0])
    check(read_traces(tmp_path / name), *NATIVE[name][1:])


@pytest.mark.parametrize("name", NATIVE)
def test_a_cut_file_is_refused_and_a_damaged_one_never_crashes(tmp_path, name):
    data, path, rng = NATIVE[name][0], tmp_path / name, np.random.default_rng(0)
    path.write_bytes(data[:-30])
    with pytest.raises(FileFormatError):
        read_traces(path)
    for _ in range(4 if "ds1000" in name else 60):
        damaged = np.frombuffer(data, "u1").copy()
        damaged[rng.integers(len(data), size=3)] = rng.integers(256, size=3)
        path.write_bytes(damaged.tobytes())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AdapterWarning)
            try:
                assert read_traces(path)
            except FileFormatError as error:
                assert name in str(error)


def siglent(revision=4, delay=0.0):
    """Channels 1 and 3 at 25 mV a division behind a 10× probe. A number is followed by its power of 1000, plus 8."""
    shift = 4 if revision == 4 else 0  # the later revision inserts where its samples begin
    scale, offset, volt = (0.025, 8), (-0.025, 8), (0, 1, 1, 0, 1, 0, 1)
    fields = {
        4: ("4i", 1, 0, 1, 0),
        0x198: ("dI", N * STEP / 10, 8),
        0x1C0: ("dI", delay, 8),
        0x1E8: ("I", N),
    }
    fields |= {0x1EC: ("dI", 500, 9), 0x240: ("4d", *[10] * 4), 0x268: ("5i", 10, *[25] * 4)}
    for k in range(4):
        fields |= {0x14 + 40 * k: ("d8I", *scale, *volt), 0xB4 + 40 * k: ("d8I", *offset, *volt)}
    size = 0x1000 if revision == 4 else 0x800
    fields = {"at0": ("II", revision, size)} | {f"at{at + shift}": field for at, field in fields.items()}
    return packed(size, **fields) + (CODES + 128).astype("u1").tobytes()


def test_siglent_says_what_it_assumes(tmp_path):
    path = tmp_path / "a.bin"
    path.write_bytes(siglent())
    with pytest.warns(AdapterWarning, match="middle of the screen"):
        check(read_traces(path), ["CH1", "CH3"], [-N * STEP / 2] * 2)
    path.write_bytes(siglent(delay=1e-5))
    with pytest.warns(AdapterWarning, match="count from the first sample"):
        check(read_traces(path), ["CH1", "CH3"], [0, 0])
    path.write_bytes(siglent(revision=2))  # of ten divisions, where the library takes fourteen
    with pytest.warns(AdapterWarning, match="first sample"), pytest.warns(AdapterWarning, match="unchecked"):
        assert read_traces(path)[0].start_time_s == 0
    path.write_bytes(siglent()[:-30])
    with pytest.raises(FileFormatError, match="Siglent"):
        read_traces(path)


def test_a_ds1000z_file_gives_no_wrong_volts(tmp_path):
    (tmp_path / "a.wfm").write_bytes(
        packed(4000, at0=("4sHH20s", b"\x01\xff\xff\xff", 0xA5A5, 0x38, b"DS1054Z"))
    )
    with pytest.raises(FileFormatError, match=r"DS1000Z.*CSV"):
        read_traces(tmp_path / "a.wfm")


def test_masked_samples_are_missing():
    trace = Trace(np.ma.array([1, 2, 3], mask=[False, True, False]))
    np.testing.assert_array_equal(trace.values, [1, np.nan, 3])


def test_peak_detect_buffers(tmp_path):
    (tmp_path / "a.bin").write_bytes(keysight_like(b"AG10", [b"1", b"2"], START, kinds=(2, 3)))
    with pytest.warns(AdapterWarning, match="peak-detect"):
        check(read_traces(tmp_path / "a.bin"), ["1", "2"])
    (tmp_path / "a.bin").write_bytes(keysight_like(b"RG01", [b"CH1", b"CH2"], START, kinds=(2,)))
    with pytest.raises(FileFormatError, match="peak-detect"):
        read_traces(tmp_path / "a.bin")


def test_rohde_and_schwarz_keep_a_header_beside_the_samples(tmp_path):
    settings = {
        "SignalFormat": "eRS_SIGNAL_FORMAT_FLOAT", "TraceType": "eRS_TRACE_TYPE_NORMAL", "NumberOfAcquisitions": 1,
        "MultiChannelExport": "eRS_ONOFF_OFF", "Source": "eRS_SIGNAL_SOURCE_CH2_TR1", "RecordLength": N,
        "SignalHardwareRecordLength": N + 6, "LeadingSettlingSamples": 3, "XStart": START,
        "XStop": START + N * STEP, "VerticalScale": 1, "VerticalOffset": 0, "VerticalPosition": 0,
        "TimeScale": N * STEP / 10,
    }  # fmt: skip
    properties = "".join(f'<Prop Name="{name}" Value="{value}"/>' for name, value in settings.items())
    header, samples = tmp_path / "shot.bin", tmp_path / "shot.Wfm.bin"
    header.write_text(f'<?xml version="1.0"?><Database SaveItemType="Data">{properties}</Database>')
    samples.write_bytes(struct.pack("<II", 4, N + 6) + np.pad(VOLTS[0], 3).astype("<f4").tobytes())
    (trace,) = read_traces(header)
    assert (trace.channel, trace.unit, trace.start_time_s, trace.sample_interval_s) == (
        "CH2",
        "V",
        START,
        STEP,
    )
    np.testing.assert_allclose(trace.values, VOLTS[0], atol=1e-6)
    with pytest.raises(FileFormatError, match=r"give shot\.bin"):
        read_traces(samples)
    assert record_paths([str(tmp_path)]) == [header]
    watcher = FolderWatcher(tmp_path, lambda _: True, settle_s=0, existing=True)
    assert watcher.poll() + watcher.poll() == [header]
    with watcher.snapshot(header) as copy:
        np.testing.assert_array_equal(read_traces(copy)[0].values, trace.values)


def test_a_shot_that_was_saved_twice_is_picked_once(tmp_path):
    for name in ("1.wfm", "1.csv", "2.trc", "setup.stp"):
        (tmp_path / name).write_text("0")
    assert [path.name for path in record_paths([str(tmp_path)])] == ["1.csv", "2.trc"]


def test_wav_counts_are_fractions_of_full_scale(tmp_path):
    wavfile.write(tmp_path / "a.wav", 500_000, (CODES.T * 256).astype("i2"))
    with pytest.warns(AdapterWarning, match="full scale"):
        traces = read_traces(tmp_path / "a.wav")
    np.testing.assert_array_equal([trace.values for trace in traces], CODES / 128)
    assert [(trace.channel, trace.sample_interval_s) for trace in traces] == [("1", STEP), ("2", STEP)]


def test_igor_text_with_two_waves(tmp_path):
    rows = "".join(f"\t{a}\t{b}\n" for a, b in (1e3 * VOLTS).T)
    scales = (
        f"X SetScale/I x {START},{START + (N - 1) * STEP},\"s\", a, 'b 2'; SetScale d 0,0,\"mV\", a, 'b 2'"
    )
    (tmp_path / "a.itx").write_text(f"IGOR\nWAVES/D\ta\t'b 2'\nBEGIN\n{rows}END\n{scales}\n")
    check(read_traces(tmp_path / "a.itx"), ["a", "b 2"])


def test_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    for row in [["Run of Tuesday"], [], ["Time (µs)", "probe (mV)", "monitor (V)"]]:
        book.active.append(row)
    for k, (a, b) in enumerate(VOLTS.T):
        book.active.append([2 * k - 6, 1e3 * a, b])
    book.create_sheet("Notes").append(["nothing here"])
    book.save(path)
    check(read_traces(path), ["probe", "monitor"])
    np.testing.assert_allclose(read_array(path, "monitor"), VOLTS[1])
    book.active["B5"] = "=C5*2"
    book.save(path)
    with pytest.raises(FileFormatError, match="never been computed"):
        read_traces(path)
