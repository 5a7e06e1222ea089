"""Layouts that invite a wrong reading. Each is read rightly, or with a warning, or refused."""

import warnings
from pathlib import Path

import numpy as np
import pytest

from daq_adapters import AdapterWarning, FileFormatError, read_traces

FILES = Path(__file__).parents[2] / "data" / "files"
# Every file there holds this record.
RECORD = np.loadtxt(FILES / "support_shot.csv", delimiter=",", skiprows=1)[:, 1]
OTHER = np.round(np.random.default_rng(0).normal(size=60), 4)
COUNTS = np.rint(RECORD * 1e4).astype(int)


def read(path, warning=None, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        traces = read_traces(path, **options)
    caught = [each for each in caught if each.category is AdapterWarning]
    assert [warning in str(each.message) for each in caught[:1] if warning] == [True] * bool(
        caught or warning
    )
    return traces


@pytest.mark.parametrize(
    ("name", "channels", "interval_s", "start_s", "warning"),
    [
        ("yokogawa_two_channels.csv", ["CH1", "CH2"], 1e-6, 0, None),
        ("same_heading_two_channels.csv", ["CH 1", "CH 2"], 1e-6, 0, None),
        ("gwinstek_two_channels.csv", ["CH1", "CH2"], 1e-6, 0, None),
        ("rs_peak_detect_short.csv", ["C1"], 1e-6, 0, "peak-detect"),
        ("rs_peak_detect.csv", ["C1"], 1.2e-6, -0.006, "peak-detect"),
        ("tek_ascii.isf", ["Ch1"], 1e-6, 0, None),
        ("tek_binary.isf", ["Ch1"], 1e-6, 0, None),
        ("tek_binary_long.isf", ["Ch1"], 1e-6, 0, None),
        ("igor_text.itx", ["faraday"], 5e-7, -4e-6, None),
        ("hantek_clock.txt", ["CH1"], 5e-7, 0, None),
        ("record.wav", ["1"], 1e-6, 0, None),
        ("keysight.bin", ["1"], 1e-6, 0, None),
        ("lecroy.trc", ["C1"], 1e-6, 0, None),
        ("with_object.mat", ["volts"], 1e-6, 0, "'saved' is a MATLAB object"),
    ],
)
def test_files(name, channels, interval_s, start_s, warning):
    traces = read(FILES / name, warning)
    assert [(trace.channel, trace.segment) for trace in traces] == [(channel, 0) for channel in channels]
    expected = np.tile(RECORD, 40 if "long" in name else 1)
    np.testing.assert_allclose(traces[0].values, expected.round(1 if "tek_b" in name else 4), atol=1e-6)
    for trace in traces:
        assert (trace.sample_interval_s, trace.start_time_s) == pytest.approx(
            (interval_s, start_s), 1e-9, 1e-15
        )


def test_an_edited_isf_file_does_not_pass_for_a_table(tmp_path):
    (tmp_path / "a.isf").write_text((FILES / "tek_ascii.isf").read_text(), "utf-16")
    with pytest.raises(FileFormatError, match="Tektronix"):
        read_traces(tmp_path / "a.isf")


def test_chunks_on_a_clock_of_unknown_rate():
    with pytest.raises(FileFormatError, match=r"ticks of a clock.*--sample-rate"):
        read_traces(FILES / "labone_chunks.csv")
    traces = read(FILES / "labone_chunks.csv", sample_rate_hz=1e6)
    assert [(t.channel, t.segment, t.start_time_s, t.sample_interval_s, len(t.values)) for t in traces] == [
        ("value", segment, 0, 1e-6, 60) for segment in (0, 1)
    ]
    np.testing.assert_array_equal(traces[0].values, RECORD)


@pytest.fixture
def table(tmp_path):
    def write(header, row, footer=""):
        lines = [
            row.format(
                t=k * 1e-6,
                t2=k * 2e-6,
                half=k // 2 * 1e-6,
                a=a,
                b=b,
                n=n,
                pair=RECORD[k // 2] + (-1) ** k / 100,
            )
            for k, (a, b, n) in enumerate(zip(RECORD, OTHER, COUNTS, strict=True))
        ]
        (tmp_path / "shot.csv").write_text(header + "\n".join(lines) + "\n" + footer)
        return tmp_path / "shot.csv"

    return write


@pytest.mark.parametrize(
    ("header", "row", "footer", "intervals_s"),
    [
        ("t (s),U (V),U (V)\n", "{t:e},{a},{b}", "", {"U:1": 1e-6, "U:2": 1e-6}),
        ("X1,Y1,X2,Y2\n", "{t:e},{a},{t2:e},{b}", "", {"Y1": 1e-6, "Y2": 2e-6}),
        ("time,probe,copy\n", "{t:e},{a},{t:e}", "", {"probe": 1e-6}),
        ("", "{a}", "# sample rate: 2 MHz\n", {"1": 5e-7}),
        (":WFMOUTPRE:XINCR 2.0E-6;YMULT 1E-4;YOFF 0\n", "{n}", "", {"1": 2e-6}),
        ("YMULT,1e-4\nTime (s),CH1 [counts]\n", "{t:e},{n}", "", {"CH1": 1e-6}),
    ],
)
def test_understood(table, header, row, footer, intervals_s):
    traces = read(table(header, row, footer))
    assert {trace.channel: trace.sample_interval_s for trace in traces} == pytest.approx(intervals_s, 1e-9)
    for trace, values in zip(traces, (RECORD, OTHER), strict=False):
        np.testing.assert_allclose(trace.values, values)


@pytest.mark.parametrize(
    ("header", "row", "warning"),
    [
        ("", "{t:e},{a},{t2:e},{b}", "as evenly as a time"),
        ("t,U\n", "{t:e},{pair:.4f}", "low and high in turn"),
        ("Pt Fmt,ENV\nSample Interval,1e-6\n", "{a}", "peak-detect"),
        ("# Time per point: 2 us\n", "{a}", "may be the time base"),
        ("#CLOCK=125MHz\n", "{a}", "may be the time base"),
        ("# V/count: 0.01\n", "{n}", "left as counts"),
        (
            "Vertical Scale,5.0E-01,Vertical Scale,1.0,\nVertical Units,V,Vertical Units,V,\n",
            "{n}, ,{n}, ,",
            "left as counts",
        ),
        ("# Multiplier: 1e-3\n", "{a}", "applied already"),
        ("YMULT,1e-4\nt (s),U (V)\n", "{t:e},{n}", "applied already"),
    ],
)
def test_doubtful(table, header, row, warning):
    assert read(table(header, row), warning)


def test_times_that_stand_twice_over_unordered_values(table):
    with pytest.raises(FileFormatError, match="each time stands twice"):
        read_traces(table("t,U\n", "{half:e},{b}"))


def test_i_and_q_in_turn(table):
    path = table("IQ_centerFrequency,1e6\n\nTIME,CH1\n", "{t:e},{b}")
    with pytest.raises(FileFormatError, match="complex"):
        read_traces(path)
    (trace,) = read(path, iq=True)
    np.testing.assert_array_equal(trace.values, OTHER[::2] + 1j * OTHER[1::2])
    assert trace.sample_interval_s == 2e-6


def test_numbers_that_describe_a_row_are_no_samples(tmp_path):
    rows = (f"{k};48000{k};60;value;{';'.join(map(str, RECORD))}\n" for k in range(3))
    (tmp_path / "shots.csv").write_text("".join(rows))
    np.testing.assert_array_equal([t.values for t in read(tmp_path / "shots.csv", "3 numbers")], [RECORD] * 3)


def test_a_jump_on_a_clock_far_from_zero_is_not_taken_for_rounding(tmp_path):
    ticks = 4_800_000_000_000 + np.r_[0:30, 10**5 : 10**5 + 30] * 60
    np.savez(tmp_path / "shots.npz", time_ns=ticks, v=RECORD)
    assert [trace.sample_interval_s for trace in read(tmp_path / "shots.npz")] == pytest.approx([6e-8] * 2)
