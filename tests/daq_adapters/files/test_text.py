"""Text layouts, each holding the same short record. The fixtures are our own, after the vendors' layouts."""

# ruff: noqa: E501

import warnings

import numpy as np
import pytest

from daq_adapters import AdapterWarning, FileFormatError, read_traces

pytestmark = pytest.mark.filterwarnings("error::daq_adapters.AdapterWarning")

N, STEP, START = 24, 2e-6, -6e-6
T = START + STEP * np.arange(N)
A = np.round(np.random.default_rng(0).normal(size=N), 3)
B = np.round(np.random.default_rng(1).normal(size=N), 3)


def rows(form, first=0, last=N, comma=False):
    text = "".join(
        form.format(k=k, k1=k + 1, k22=k + 22, t=t, ms=t * 1e3, us=t * 1e6, a=a, b=b, ma=a * 1e3, mb=b * 1e3)
        + "\n"
        for k, t, a, b in list(zip(range(N), T, A, B, strict=True))[first:last]
    )
    return text.replace(".", ",") if comma else text


def beside(settings, form, filler):
    lines = rows(form).splitlines()
    return "".join(f"{left}{line}\n" for left, line in zip(settings + [filler] * N, lines, strict=False))


MILLI = "{ms:.4f},{ma:.1f}"
TA, TAB = "{t:.6e},{a}", "{t:.6e},{a},{b}"
LVM = (
    "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nDecimal_Separator\t.\n***End_of_Header***\t\n"
)


def lvm_header(x0, count):
    return (
        f"\t\nChannels\t1\t\nSamples\t{count}\t\nDate\t2024/01/02\t\nTime\t09:51:40.72\t\nY_Unit_Label\tmV\t\n"
        f"X_Dimension\tTime\t\nX0\t{x0:.8E}\t\nDelta_X\t2.000000E-6\t\n***End_of_Header***\t\t\nX_Value\tai0\tComment\n"
    )


# name: (text, channel names, unit)
LAYOUTS = {
    "bare": (rows(TAB), ["1", "2"], ""),
    "bare-spaces": (rows("  {t: .6e}   {a: .3f}"), ["1"], ""),
    "bare-time-last": (rows("{a},{t:.6e}"), ["1"], ""),
    "savetxt": ("# time_us signal_mV\n" + rows("{us:g},{ma:g}"), ["signal"], "V"),
    "spaces-with-units": ("Time (ms) Probe (mV)\n" + rows("{ms:.3f} {ma:.1f}"), ["Probe"], "V"),
    "pandas": (",time_s,volts\n" + rows("{k},{t:.6e},{a}"), ["volts"], "V"),
    "named-time-last": ("U/mV;t/µs\n" + rows("{ma:.1f};{us:.1f}"), ["U"], "V"),
    "quoted-decimal-comma": ('"t (s)","U (V)"\n' + rows('"{t:.6f}"|"{a}"', comma=True).replace("|", ","), ["U"], "V"),
    "units-in-cells": ("Time,CH1\n" + rows("{us:.2f}us,{ma:.1f} mV"), ["CH1"], "V"),
    "thousands": ("Zeit [ns];U [µV]\n" + "".join(f"{t * 1e9:_.1f};{a * 1e6:_.1f}\n" for t, a in zip(T, A, strict=True)).replace(".", ",").replace("_", "."), ["U"], "V"),
    "mixed-marks": ("t;a\n" + rows("{t:.6e};{a}").replace(";0.", ";0,"), ["a"], ""),
    "full-width": ("t,a\n" + rows(TA).replace("0.126", "０．１２６"), ["a"], ""),
    "ruled": ("Time (us) | U (mV)\n--------- | ------\n" + rows("{us:g} | {ma:g}"), ["U"], "V"),
    "prose-above": ("% Span 1.0 ms, offset 0 s\nAmser, Input (V)\n" + rows(TA), ["Input"], "V"),
    "remark-column": ("Time (s),CH1 (V),Note\n" + rows(TA + ",fine"), ["CH1"], "V"),
    "label-column": ("Run,Time (s),CH1 (V)\n" + rows("alpha," + TA), ["CH1"], "V"),
    "long-header": ("".join(f"Setting {k},{k}\n" for k in range(300)) + "t,y\n" + rows(TA) + "\nMean,0.1\n", ["y"], ""),
    "repeated-heading": ("t (us),U (V)\n" + rows("{us:g},{a}", 0, 10) + "t (us),U (V)\n" + rows("{us:g},{a}", 10), ["U"], "V"),
    "origin": ("Time\tSignal\nms\tmV\nscope\tbalanced\n" + rows("{ms:.3f}\t{ma:.1f}"), ["Signal"], "V"),
    "keyed-units": ("Horizontal Units,us\nVertical Units,mV\n\nTIME,CH1\n" + rows("{us:g},{ma:g}"), ["CH1"], "V"),
    "pico": ("Time,Channel A,Channel B\n(us),(V),(mV)\n\n" + rows("{us:.8f},{a},{mb:.3f}"), ["Channel A", "Channel B"], "V"),
    "pico-german": ("Zeit;Kanal A\n(ms);(mV)\n\n" + rows("{ms:.8f};{ma:.4f}", comma=True), ["Kanal A"], "V"),
    "french": ("Temps (µs)\tTension (mV)\n" + rows("{us:.1f}\t{ma:.2f}", comma=True), ["Tension"], "V"),
    "finnish": ("Aika;Jännite\nms;mV\n" + rows("{ms:.4f};{ma:.2f}", comma=True), ["Jännite"], "V"),
    "unknown-language": ("Amser,Foltedd\n" + rows(TA), ["Foltedd"], ""),
    "chinese": ("时间（毫秒）,通道1（毫伏）\n" + rows("{ms:.3f},{ma:.1f}"), ["通道1"], "V"),
    "russian": ("Время, мкс;Сигнал, мВ\n" + rows("{us:.1f};{ma:.1f}", comma=True), ["Сигнал"], "V"),
    "rohde": ("in s,C1 in V,C2 in V\n" + rows(TAB), ["C1", "C2"], "V"),
    "hameg": ("[s],CH1[V]\n" + rows(TA), ["CH1"], "V"),
    "keysight": ("x-axis,1,3\nsecond,Volt,Volt\n" + rows("{t:+.5E},{a:+.5E},{b:+.5E}"), ["1", "3"], "V"),
    "infiniium": (
        "Revision:,0\nType:,raw\nStart:,0\nPoints:,99\nXInc:,2E-06\nXOrg:,-6E-06\nXUnits:,second\nYInc:,1E-4\n"
        "YOrg:,0.5\nYUnits:,Volt\nDate:,3 JAN 2024\nTime:,10:00:00\nData:,\n" + rows("{a:.5E}"),
        None,
        "V",
    ),
    "lecroy": (
        "LECROYWR8254,1234,Waveform\nSegments,1,SegmentSize,5002\nSegment,TrigTime,TimeSinceSegment1\n"
        "#1,02-Jan-2024 10:00:00,0      \nTime,Ampl\n" + rows(TA),
        ["Ampl"],
        "",
    ),
    "lecroy-spaces": ("LECROYWR 1 Waveform\nSegments 1 SegmentSize 24\n#1 02-Jan-2024 10:00:00 0\nTime Ampl\n" + rows("{t:.6e} {a}"), ["Ampl"], ""),
    "siglent": (
        "Record Length,Analog:14000\nSample Interval,CH2:1E-09\nVertical Units,CH2:V\nVertical Scale,CH2:0.5\n"
        "Software Version,6.1.33\nSource,CH2\nSecond,Value\n" + rows("{t:.11f},{a}"),
        ["CH2"],
        "V",
    ),
    "siglent-short": ("Sample Rate,1000.0\nHorizontal Scale, 0.00001\nSecond,Volt\n" + rows("{t:.11f},{a}"), None, "V"),
    "siglent-beside": (
        "Record Length,Analog:700,,Source,CH1,CH2\nSample Interval,CH1:1e-9,,Second,Volt,Volt\n"
        + beside(["Vertical Units,CH1:V,,", "Horizontal Scale,0.00005,,", "Model Number,SDS1102,,"], TAB, ",,,"),
        ["CH1", "CH2"],
        "V",
    ),
    "tek-beside": (
        beside(["Record Length,2.5e+03,,", "Sample Interval,1e-9,,", ",,,", "Source,CH3,,", "Vertical Units,V,,"], TA + ",", ",,,"),
        ["CH3"],
        "V",
    ),
    "close-beside": (beside(["Record Length,2500,", "Source,CH3,", "Vertical Units,V,"], TA, ",,"), ["CH3"], "V"),
    "rigol-translated": ("X;CH1;Start;Inkrement\nSequenz;Volt;-6e-06;2e-06\n" + rows("{k};{a}"), ["CH1"], "V"),
    "tek-dpo": (
        beside(['"Record Length",500,"Points",', '"Sample Interval",4e-10,s,', '"Trigger Point",25,"Samples",', '"",,,'], TA, ",,,"),
        ["1"],
        "",
    ),
    "tek-pairs": (
        "Model,MDO4104,,Model,MDO4104\nVertical Units,V,,Vertical Units,mV\nLabel,,,Label,\nTIME,CH1,,TIME,CH2\n"
        + rows("{t:.4e},{a},,{t:.4e},{mb:.1f}"),
        ["CH1", "CH2"],
        "V",
    ),
    "rigol": ("X,CH1,Start,Increment,\nSequence,Volt,-6.0e-06,2.0e-06\n" + rows("{k},{a},"), ["CH1"], "V"),
    "rigol-offset-index": ("X,CH1,CH2,Start,Increment,\nSequence,Volt,mV,-5.0e-05,2.0e-06,\n" + rows("{k22},{a},{mb:.1f},"), ["CH1", "CH2"], "V"),
    "rigol-german": ("X;CH1;Start;Increment;\nSequence;Volt;-6,0e-06;2,0e-06\n" + rows("{k};{a};", comma=True), ["CH1"], "V"),
    "rigol-seconds": ("X,CH1,\nSecond,Volt,\n" + "".join(f"{np.float32(t):e},{a},\n" for t, a in zip(T, A, strict=True)), ["CH1"], "V"),
    "tek-mso": ("Model,MSO64\nHorizontal Units,s\nSample Interval,2e-06\nRecord Length,50000\nZero Index,3.0\nVertical Units,V\n\nLabels,\nTIME,REF7\n" + rows(TA), ["REF7"], "V"),
    "rigol-new": ("Time(s),CH1V,CH2V\n" + rows(TAB), ["CH1", "CH2"], "V"),
    "rigol-t0": ("CH1V,t0 = -6e-06, tInc = 2e-06,\n" + rows("{a},,"), ["CH1"], "V"),
    "yokogawa": (
        '"Header Size",15\n"Model Name","DLM2000"\n"TraceName","CH1","CH2"\n"BlockSize",12500,12500\n'
        '"VUnit","V","mV"\n"SampleRate",5.0E+05,5.0E+05\n"HResolution",2.0E-06,2.0E-06\n"HOffset",-6E-06,-6E-06\n'
        '"HUnit","s","s"\n"Date","2024/01/02","2024/01/02"\n"Time","10:00:00.1","10:00:00.1"\n\n' + rows(",{a},{mb:.1f}"),
        ["CH1", "CH2"],
        "V",
    ),
    "digilent": (
        "#Digilent WaveForms Oscilloscope Acquisition\n#Sample rate: 1e+06Hz\n#Channel 1: Range: 500 mV/div\n\n"
        "Time (s),Channel 1 (V),Channel 2 (V)\n" + rows(TAB),
        ["Channel 1", "Channel 2"],
        "V",
    ),
    "hantek": ("#timebase=2000000(ps)\n,#voltbase=500000(mv/100)\n#size=4064\n" + rows(TA), ["1"], ""),
    "instek": ("Memory Length,4000,\nSource,CH1,\nVertical Units,V,\nSampling Period,1e-8,\nWaveform Data,\n" + rows(TA + ","), ["CH1"], "V"),
    "moku": ("% Moku:Lab\n% Span 1.0 ms, offset 0 s\n% Time (s), Input 1 (V)\n" + rows("{t:.6e}, {a}"), ["Input 1"], "V"),
    "rate-in-comment": ("# Sample rate: 500 kS/s\n# t0 = -6 us\n# unit: mV\n" + rows("{ma:.1f}"), None, "V"),
    "units-listed": ("# units: ms, mV\nTime,CH1\n" + rows(MILLI), ["CH1"], "V"),
    "units-keyed": ("Name,Time,CH1\nUnit,ms,mV\n" + rows("," + MILLI), None, "V"),
    "units-by-channel": ("Unit CH1,mV\nUnit CH2,V\nTime base unit,ms\nBy,me\nTime,CH1,CH2\n" + rows(MILLI + ",{b}"), ["CH1", "CH2"], "V"),
    "units-by-axis": ("Einheit X;ms\nEinheit Y;mV\nZeit;Kanal 1\n" + rows("{ms:.4f};{ma:.1f}", comma=True), ["Kanal 1"], "V"),
    "units-in-columns": ("Time,Unit,Value,Unit\n" + rows("{ms:.4f},ms,{ma:.1f},mV"), ["Value"], "V"),
    "units-after-a-dash": ("Nr;Zeit;U\n-;ms;mV\n" + rows("{k22};{ms:.4f};{ma:.1f}", comma=True), ["U"], "V"),
    "units-within-names": ("ms_time,probe_mV_raw\n" + rows(MILLI), ["probe_raw"], "V"),
    "units-as-powers": ("Time (10^-6 s),U (x1e-3 V)\n" + rows("{us:g},{ma:g}"), ["U"], "V"),
    "units-garbled": ("Time (Âµs),U (mVpk)\n" + rows("{us:g},{ma:g}"), ["U"], "V"),
    "units-of-settings": ("Timebase (us/div),100\nDelay (ms),3\nLevel,100,mV\nRun of 0.8 ms\nTime,CH1\n" + rows(TA), ["CH1"], ""),
    "setting-ends-in-a-unit": ("Trigger Level: 120 mV\nSample,Time (ms),CH1 (V)\n" + rows("{k},{ms:.4f},{a}"), ["CH1"], "V"),
    "units-above-names": ("ms,mV\nTime,CH1\n" + rows(MILLI), ["CH1"], "V"),
    "three-decimals": ("Zeit (us);U (mV)\n" + rows("{us:.0f};{ma:.3f}", comma=True), ["U"], "V"),
    "pandas-unnamed": (",0,1\n" + rows("{k}," + TA), ["1"], ""),
    "count-first": ("24,2\n" + rows(TA), ["1"], ""),
    "sums-beside": ("Time (ms),U (mV),,Gain\n" + rows(MILLI + ",,5", 0, 1) + rows(MILLI + ",,", 1), ["U"], "V"),
    "quoted-lines": ('"Time (ms),U (mV)"\n' + rows(f'"{MILLI}"'), ["U"], "V"),
    "spice": ("time\tV(out)\n" + rows("{t:.6e}\t{a}"), ["V(out)"], ""),
    "s-is-a-signal": ("Time (s),S,R\n" + rows(TAB), ["S", "R"], ""),
    "channels-interleaved": ("Time (s),Channel,Volts\n" + rows("{t:.6e},1,{a}\n{t:.6e},2,{b}"), ["CH1", "CH2"], "V"),
    "channels-labelled": ("Input,Time (s),V\n" + rows("CH1," + TA) + rows("CH2,{t:.6e},{b}"), ["CH1", "CH2"], "V"),
    "channels-stacked": ("Source,CH1\nt (ms),U (mV)\n" + rows(MILLI) + "Source,CH2\nt (us),U (V)\n" + rows("{us:g},{b}"), ["CH1", "CH2"], "V"),
    "lvm": (LVM + lvm_header(START, 7) + rows("\t{ma:.3f}"), ["ai0"], "V"),
    "lvm-in-pieces": (LVM + lvm_header(START, 12) + rows("\t{ma:.3f}", 0, 12) + lvm_header(T[12], 12) + rows("\t{ma:.3f}", 12), ["ai0"], "V"),
    "lvm-one-x": (LVM + lvm_header(0, N) + rows("{t:.6f}\t{ma:.3f}", 0, 1)[:-1] + "\tfirst shot\n" + rows("{t:.6f}\t{ma:.3f}", 1), ["ai0"], "V"),
    "lvm-commas": ((LVM + lvm_header(START, N) + rows("\t{ma:.3f}")).replace("\t", ",").replace("Tab", "Comma"), ["ai0"], "V"),
}  # fmt: skip


@pytest.fixture
def read(tmp_path):
    def read(text, encoded="utf-8", **options):
        path = tmp_path / "scope.csv"
        path.write_bytes(text.encode(encoded))
        return read_traces(path, **options)

    return read


def check(traces, expected, step=STEP, start=START):
    assert len(traces) == len(expected)
    for trace, values in zip(traces, expected, strict=True):
        np.testing.assert_allclose(trace.values, values, rtol=1e-9, atol=1e-12)
        assert trace.sample_interval_s == (step and pytest.approx(step, rel=1e-9))
        assert trace.start_time_s == (step and pytest.approx(start, rel=1e-9, abs=1e-15))


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize(("encoded", "line_end"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_layout(read, name, encoded, line_end):
    text, channels, unit = LAYOUTS[name]
    traces = read(text.replace("\n", line_end), encoded)
    check(traces, [A, B][: len(channels or "1")])
    assert {trace.unit for trace in traces} == {unit}
    assert channels in (None, [trace.channel for trace in traces])


@pytest.mark.parametrize(
    ("name", "encoded"),
    [
        ("french", "cp1252"),
        ("french", "cp850"),
        ("french", "utf-16-be"),
        ("french", "utf-16-le"),
        ("french", "utf-8-sig"),
        ("chinese", "gbk"),
        ("russian", "cp1251"),
    ],
)
def test_units_survive_unmarked_encodings(read, name, encoded):
    check(read(LAYOUTS[name][0], encoded), [A])


@pytest.mark.parametrize("name", ["T_room", "T_ambient", "T-1", "T cell", "t_cell", "t_1", "T_Cs"])
def test_a_channel_whose_name_begins_with_t_keeps_it(read, name):
    traces = read(f"Time (s),{name}\n" + rows(TA))
    check(traces, [A])
    assert (traces[0].channel, traces[0].unit) == (name, "")


@pytest.mark.parametrize("name", ["t_h", "T/h", "T in h", "time_h"])
def test_an_unknown_unit_of_time_is_still_seen(read, name):
    with pytest.raises(FileFormatError, match="no unit of time"):
        read(f"{name},U\n" + rows(TA))


def test_complex_samples_stand_in_a_table_like_any_others(read):
    text = "Run 3\nt;z\nus;mV\n" + "".join(f"{2 * k};{k},5 - 2i\n" for k in range(9))
    check(read(text, iq=True), [1e-3 * (np.arange(9) + 0.5 - 2j)], 2e-6, 0)
    with pytest.raises(FileFormatError, match="complex"):
        read(text)


def test_counts_from_one_start_at_zero(read):
    traces = read("Time interval:,2.00000uS\n\nindex,CH1_Voltage(mV)\n" + rows("{k1},{ma:.2f}"))
    check(traces, [A], start=0)


TB = "{t:.6e},{b}"
SEGMENTED = {
    "clock-restarts": "Segments,2,SegmentSize,24\n#1,2-Jan-2024 10:00:00,0\n#2,2-Jan-2024 10:00:01,1.0\nTime,Ampl\n" + rows(TA) + rows(TB),
    "blank-line": "t,y\n" + rows(TA) + "\n" + rows(TB),
    "own-headers": "Segment 1\nTime (us),U (V)\n" + rows("{us:g},{a}") + "\nSegment 2\nTime (us),U (V)\n" + rows("{us:g},{b}"),
    "one-header": "Time (us),U (V)\nFrame 1\n" + rows("{us:g},{a}") + "Frame 2\n" + rows("{us:g},{b}"),
    "remark-between": "Time (ms),U (mV)\n" + rows(MILLI) + "Segment 2,at 1.5 s\n" + rows("{ms:.4f},{mb:.1f}"),
    "units-said-once": "Time,CH1\nms,mV\n" + rows(MILLI) + "\nTime,CH1\n" + rows("{ms:.4f},{mb:.1f}"),
    "segment-column": "Segment,Time,U\n" + rows("1," + TA) + rows("2," + TB),
    "index-restarts": "X,CH1,Start,Increment\nSequence,Volt,-6e-6,2e-6\n" + rows("{k},{a}") + rows("{k},{b}"),
    "counted": "Segments,2,SegmentSize,24\nXInc,2e-6\nXOrg,-6e-6\nAmpl\n" + rows("{a}") + rows("{b}"),
    "lvm": LVM + lvm_header(START, N) + rows("\t{ma:.3f}") + lvm_header(START, N) + rows("\t{mb:.3f}"),
}  # fmt: skip


@pytest.mark.parametrize("name", SEGMENTED)
def test_segments(read, name):
    traces = read(SEGMENTED[name])
    check(traces, [A, B])
    assert [(trace.channel, trace.segment) for trace in traces] == [(traces[0].channel, k) for k in (0, 1)]


def test_segments_on_a_running_clock(read):
    first, second = read(
        "t,y\n" + rows(TA) + "".join(f"{t + 0.5:.9f},{b}\n" for t, b in zip(T, B, strict=True))
    )
    check([first], [A])
    check([second], [B], start=START + 0.5)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (rows("{a}"), [A]),
        ("Spannung\n" + rows("{a:.3f}", comma=True), [A]),
        (rows("{a},{b}"), [A, B]),
        (rows("{k},{a}"), [A]),
        (rows("{a}") + "\n" + rows("{b}"), [A, B]),
        (rows("{a}\n"), [A]),
        ("\n".join("\t".join(map(str, np.tile(row, 3))) for row in (A, B)), [np.tile(A, 3), np.tile(B, 3)]),
    ],
)
def test_no_time_base(read, text, expected):
    check(read(text), expected, step=None)


@pytest.mark.parametrize("heading", ["0", "24"])
def test_a_number_as_heading_does_not_shift_the_samples(read, heading):
    with pytest.warns(AdapterWarning, match="read as a heading"):
        check(read(f"{heading}\n" + rows("{a}")), [A], step=None)


def test_a_first_row_of_whole_numbers_on_the_clock_is_a_sample(read):
    check(read("0,1\n" + "".join(f"{k * STEP:g},{a}\n" for k, a in enumerate(A, 1))), [[1, *A]], start=0)


def test_a_logic_edge_is_not_a_clock(read):
    edge = 5.0 * (np.arange(N) > 9)
    check(read("".join(f"{e},{a}\n" for e, a in zip(edge, A, strict=True))), [edge, A], step=None)


def without(values, index):
    return np.where(np.arange(N) == index, np.nan, values)


@pytest.mark.parametrize(
    "cell", ["", "NaN", "9.9E+37", "-9.91e37", "∞", "-Infinity", "#N/A", "1.#INF", "---"]
)
@pytest.mark.parametrize("index", [0, 9, N - 1])
def test_missing_cells_keep_their_place(read, cell, index):
    text = (
        "t,a,b\n"
        + rows(TAB, 0, index)
        + rows("{t:.6e}," + cell + ",{b}", index, index + 1)
        + rows(TAB, index + 1)
    )
    with pytest.warns(AdapterWarning, match="1 samples are empty or over range"):
        check(read(text), [without(A, index), B])


@pytest.mark.parametrize("index", [1, N // 2, N - 2])
@pytest.mark.parametrize("form", [TA, "{t:.6f},{a}"])
def test_lost_rows_do_not_shift_later_samples(read, index, form):
    with pytest.warns(AdapterWarning, match="skips 1 samples"):
        check(read("t,a\n" + rows(form, 0, index) + rows(form, index + 1)), [without(A, index)])


@pytest.mark.parametrize(("first", "form"), [("-6e-6,ca. 0.1", TA), ("ca. 0.1", "{a}")])
def test_a_damaged_first_row_is_not_lost_in_silence(read, first, form):
    with pytest.warns(AdapterWarning, match="ca. 0.1"):
        read(f"{first}\n" + rows(form, 1))


def test_no_cut_of_the_last_line_gives_a_wrong_value(read):
    text = "t,a\n" + rows("{t:.6e},{a:.6e}")
    for cut in range(1, len(text.splitlines()[-1]) + 2):
        with warnings.catch_warnings(action="ignore"):
            (trace,) = read(text[:-cut])
        check([trace], [A if cut == 1 else A[:-1]])


@pytest.mark.parametrize(
    ("step", "start", "form"),
    [
        (4e-7, 0, ".6f"),
        (1.25e-6, -1e-4, ".6f"),
        (1e-6 / 3, 0, ".3e"),
        (8e-9, -2e-6, ".4e"),
        (1e-6, 3e-7, ".2e"),
    ],
)
def test_rounded_times_give_the_true_grid(read, step, start, form):
    with warnings.catch_warnings(action="ignore"):
        (trace,) = read("t,a\n" + "".join(f"{start + k * step:{form}},{k % 7}.5\n" for k in range(3000)))
    np.testing.assert_allclose(trace.times_s, start + step * np.arange(3000), rtol=0, atol=0.1 * step)
    assert trace.sample_interval_s == pytest.approx(step, rel=1e-5)


UNEVEN = "".join(f"{t},{a}\n" for t, a in zip(np.cumsum(1e-6 + 1e-6 * abs(B)), A, strict=True))


@pytest.mark.parametrize(
    ("text", "message", "options", "first"),
    [
        ("12,345\n17,250\n11,875\n15,125\n", "--decimal", {"decimal": ","}, 12.345),
        ("0\t1,250\n1\t999\n2\t1,125\n", "--decimal", {"decimal": "."}, 1250),
        ("time,volts\n" + rows("{k},{a}"), "--time-unit", {"time_unit": "us"}, A[0]),
        ("Time (ticks),U\n" + rows("{us:g},{a}"), "--time-unit", {"time_unit": "us"}, A[0]),
        ("the first column is in ms\n" + rows("{ms:.3f},{a}"), "--time-unit", {"time_unit": "ms"}, A[0]),
        (
            "# signal in mV\n" + "# remark\n" * 20 + "t,y\n" + rows("{t:.6e},{ma:g}"),
            "--unit",
            {"unit": "mV"},
            A[0],
        ),
        ("t,a\n" + UNEVEN, "--sample-rate", {"sample_rate_hz": 1e6}, A[0]),
        (UNEVEN, "--time-column", {"time_column": "none"}, 1e-6 + 1e-6 * abs(B[0])),
        (
            "Sample Rate,1e6\nSample Interval,2e-6\n" + rows("{a}"),
            "--sample-rate",
            {"sample_rate_hz": 1e6},
            A[0],
        ),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, text, message, options, first):
    with pytest.raises(FileFormatError, match=message):
        read(text)
    assert read(text, **options)[0].values[0] == pytest.approx(first)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("just,words\nand,more\n", "no table"),
        ("Time,CH1\n", "no table"),
        ('{"values": [\n1,\n2,\n3]}', "JSON"),
        ("\0\1\2\3" * 50, "binary"),
        ("t,a\n" + rows(TA, 0, 9) + "1.2e-5,oops\n" + rows(TA, 10), "line 11"),
        ("t,a\n" + rows(TA, 0, 9) + "1.2e-5,1,2\n" + rows(TA, 10), "line 11"),
        ("t,a\n" + rows(TA, 0, 9) + rows(TA, 8), "even steps"),
        ("t,a\n" + "".join(reversed(rows(TA).splitlines(keepends=True))), "even steps"),
        (rows("{a}", 0, 9) + "oops\n" + rows("{a}", 10), "line 10"),
        (rows("{a}", 0, 9) + "\n" + rows("{a}", 10), "line 10"),
        (rows("{t:.6f},{a}", comma=True), "both delimiter and decimal"),
        ("t,a\n" + rows(TA).replace(",-", ",minus "), "'minus "),
        ("Time (ns),U\n" + rows("{us:g},"), "no channel"),
        ("Horizontal Units,Hz\nX,Math\n" + rows("{us:g},{a}"), "Hz"),
        ("Frequency (Hz),Level (dB)\n" + rows("{us:g},{a}"), "Hz"),
    ],
)
def test_refusals_name_the_file_and_the_cause(read, text, message):
    with pytest.raises(FileFormatError, match=rf"scope\.csv: .*{message}"):
        read(text)


def test_raw_counts_are_not_called_volts(read):
    with pytest.warns(AdapterWarning, match="counts"):
        (trace,) = read(
            "Vertical Units,V,\nVertical Scale,0.5,\nSampling Period,1e-6,\nWaveform Data,\n"
            + rows("{ma:.0f},")
        )
    assert trace.unit == "counts"


@pytest.mark.parametrize(
    "options", [{"decimal": ";"}, {"time_unit": "V"}, {"encoding": "hex"}, {"sample_rate_hz": 0}]
)
def test_bad_options(read, options):
    with pytest.raises(FileFormatError, match="must be"):
        read(rows(TA), **options)


def test_damage_gives_a_reading_or_a_refusal_and_never_a_crash(read):
    rng = np.random.default_rng(0)
    texts = [layout[0] for name, layout in LAYOUTS.items() if name != "long-header"] + list(
        SEGMENTED.values()
    )
    refused = 0
    for text in texts * 3:
        characters = list(text[: rng.integers(len(text) // 8, len(text) * 2)])
        for position in rng.integers(len(characters), size=3):
            characters[position] = rng.choice([*',;\t\n" -.e9#', "", "e999"])
        try:
            with warnings.catch_warnings(action="ignore", category=AdapterWarning):
                assert read("".join(characters))
        except FileFormatError:
            refused += 1
    assert 0 < refused < len(texts) * 3


def microvolts(count):
    """A record in which only one value, on an odd line, is below 1,000."""
    values = np.round(1e5 * np.sin(np.arange(count) / 7 + 0.5))
    values[np.abs(values) < 1000] = 1234
    values[101] = 900
    return 1000 * np.arange(count) - 20_000, values


@pytest.mark.parametrize(("thousands", "decimal"), [(",", "."), (".", ",")])
@pytest.mark.parametrize("label", ["", "run\t"])
def test_thousands_are_not_taken_for_decimals_in_a_long_file(tmp_path, thousands, decimal, label):
    times, values = microvolts(400)
    table = "".join(f"{label}{t:_}\t{value:_.0f}\n" for t, value in zip(times, values, strict=True))
    path = tmp_path / "sheet.txt"
    path.write_text(f"{label}Time (ns)\tCH1 (uV)\n" + table.replace("_", thousands))
    with pytest.raises(FileFormatError, match="decimals or thousands; give --decimal"):
        read_traces(path)
    (trace,) = read_traces(path, decimal=decimal)
    np.testing.assert_allclose(trace.values, values * 1e-6)
    assert trace.sample_interval_s == pytest.approx(1e-6)


@pytest.mark.parametrize("decimal", [",", "."])
def test_one_small_value_anywhere_shows_the_decimal_mark(tmp_path, decimal):
    values = np.abs(microvolts(400)[1]) / 1000
    path = tmp_path / "sheet.txt"
    path.write_text(
        "N;CH1 (mV)\n" + "".join(f"{k};{v:.3f}\n" for k, v in enumerate(values)).replace(".", decimal)
    )
    np.testing.assert_allclose(read_traces(path)[0].values, values * 1e-3)


@pytest.mark.parametrize("setting", ["Trigger Position,3", "Time Offset,-6 us", "Pre-trigger,10 %"])
@pytest.mark.parametrize(("heading", "form"), [("CH1", "{a}"), ("Index,CH1", "{k},{a}")])
def test_a_trigger_position_that_is_not_applied_is_announced(tmp_path, setting, heading, form):
    path = tmp_path / "scope.csv"
    path.write_text(f"Sample Rate,500 kSa/s\n{setting}\n{heading}\n" + rows(form))
    with pytest.warns(AdapterWarning, match="not applied.*--trigger"):
        (trace,) = read_traces(path)
    assert (trace.start_time_s, trace.sample_interval_s) == (0, pytest.approx(STEP))
    np.testing.assert_allclose(trace.values, A)

    path.write_text(f"Sample Rate,500 kSa/s\n{setting}\nTime,CH1\n" + rows(TA))
    assert read_traces(path)[0].start_time_s == pytest.approx(START)
