"""Files that real instruments wrote, against the readings in their manifest."""

import json

import pytest

from daq_adapters import FileFormatError, read_traces


def test_every_file_reads_as_the_manifest_says(shared):
    folder = shared / "waveforms"
    entries = json.loads((folder / "manifest.json").read_text(encoding="utf-8"))["files"]
    assert entries
    for entry in entries:
        name, reading = entry["file"], entry["reading"]
        if "complex" in reading["first_channel_unit"]:
            with pytest.raises(FileFormatError, match="complex"):
                read_traces(folder / name)
            (trace,) = read_traces(folder / name, iq=True)
            assert len(trace.values) == reading["n_samples"]
            assert trace.sample_interval_s == pytest.approx(reading["sample_interval_s"], 1e-6, 0)
            continue
        traces = read_traces(folder / name)
        assert [trace.channel for trace in traces] == reading["channels"], name
        for trace in traces:
            assert len(trace.values) == reading["n_samples"], name
            for key in ("sample_interval_s", "start_time_s"):
                assert getattr(trace, key) == (reading[key] and pytest.approx(reading[key], 1e-6, 0)), name
        assert (traces[0].unit or "unstated") == reading["first_channel_unit"], name
        first = reading["first_three_volts"] or reading["first_three_native"]
        assert traces[0].values[:3] == pytest.approx(first), name
