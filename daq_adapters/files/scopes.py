"""The binary files that oscilloscopes save by default, through RigolWFM.

For formats that can hold segments, only its parsers of the raw layout are used. Its own reading joins, drops
or refuses segments, and loses the unit.
"""

from __future__ import annotations

import gc
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from daq_adapters.errors import FileFormatError, require
from daq_adapters.files.limits import MAX_VALUES, Budget, check_count, whole_file
from daq_adapters.files.names import companion
from daq_adapters.files.options import warn
from daq_adapters.files.peaks import midpoints
from daq_adapters.files.tree import Node, waveform

_KEYSIGHT_UNITS = {0: "", 1: "V", 2: "s", 3: "", 4: "A", 5: "dB", 6: "Hz"}
_UNITS = {"v": "V", "a": "A", "w": "W"}
_TEKTRONIX_TYPES = ("i2", "i4", "u4", "u8", "f4", "f8", "u1", "i1")

# Rigol does not document .wfm. These are RigolWFM's families whose reading is known to be incomplete.
_DOUBTS = {
    "4": "volts from a DS4000 .wfm file can be offset by a few counts",
    "6": "the reading of DS6000 .wfm files has not been compared with a scope's own export",
    "DHO": "the trigger is taken to be at the middle of a DHO .wfm record, whatever the horizontal position",
}


def _parser(module: str) -> Any:
    """The class that RigolWFM generates for a layout, which is named after its module."""
    return getattr(require(f"RigolWFM.{module}", "files"), module.title().replace("_", ""))


def _text(field: bytes) -> str:
    return field.partition(b"\0")[0].decode("latin-1").strip()


def open_lecroy(path: Path) -> Node:
    data = whole_file(path)
    data = data[data.index(b"WAVEDESC") :]
    old, little = _text(data[16:32]) == "LECROY_1_0", data[34] == 1
    file = _parser(f"lecroy_{'1_0' if old else '2_3'}_{'le' if little else 'be'}_trc").from_bytes(data)
    head = file.wavedesc
    Budget().spend(head.wave_array_count)
    check_count(max(head.subarray_count, head.trigtime_array_len // 16), "segments")
    if int(head.record_type) not in (0, 1, 7, 8) or head.wave_array_2_len:
        raise FileFormatError("it holds peak-detect extremes, a spectrum or a histogram, and not samples")
    if not old and (head.sparsing_factor > 1 or head.first_point > 0):
        warn("it holds a thinned or shortened copy of the record; check its time base against the scope's")
    dtype = ("<" if little else ">") + ("i2" if head.is_16bit else "i1")
    volts = np.frombuffer(file.wave_array_1, dtype, head.wave_array_count) * head.vertical_gain
    volts -= head.vertical_offset
    starts = [entry.trigger_offset for entry in file.trigtime_array or ()]
    if head.subarray_count <= 1:
        starts = [head.horiz_offset]
        if 0 <= head.first_valid_pnt < head.last_valid_pnt:
            volts[: head.first_valid_pnt] = np.nan
            volts = volts[: head.last_valid_pnt + 1]
    elif len(starts) < head.subarray_count:
        warn("it gives no trigger offset for each segment; the first one's is used for all")
        starts = [head.horiz_offset] * head.subarray_count
    source = int(head.wave_source) + (not old)
    name = f"C{source}" if 1 <= source <= 8 else _text(head.trace_label) or "1"
    units = _text(head.vert_unit), _text(head.hor_unit)
    segments = zip(np.split(volts, max(1, head.subarray_count)), starts, strict=False)
    return Node("", children=[waveform(name, part, head.horiz_interval, t, *units) for part, t in segments])


def open_keysight(path: Path) -> Node:
    root, budget = Node(""), Budget()
    for record in _parser("agilent_agxx_bin").from_bytes(whole_file(path)).waveforms:
        head = record.wfm_header
        name = head.waveform_label.strip() or str(len(root.children) + 1)
        kinds = [int(buffer.data_header.buffer_type) for buffer in record.buffers]
        budget.add_variables()
        budget.spend(head.n_pts)
        if kinds not in ([1], [2, 3], [3, 2], [6]):
            warn(f"{name!r} holds no samples of a kind known here, and is left out")
            continue
        # A digital input, such as EXT, may serve as the trigger channel.
        arrays = [
            np.frombuffer(b.data_raw, "u1" if kinds == [6] else "<f4", head.n_pts) for b in record.buffers
        ]
        values = arrays[0] if len(arrays) == 1 else midpoints(np.column_stack(arrays).ravel(), name)
        units = (_KEYSIGHT_UNITS.get(int(code), "?") for code in (head.y_units, head.x_units))
        root.children.append(waveform(name, values, head.x_increment, head.x_origin, *units))
    return root


def open_rigol(path: Path) -> Node:
    """Rigol's .bin is Keysight's with other sizes, and with the time before the trigger counted positive."""
    data, root, budget = whole_file(path), Node(""), Budget()
    if data[:4] == b"RG03":
        check_count(len(data) // 4, "values", MAX_VALUES // 4)  # Its parser makes a Python float of each.
    layout = "dho800_1000" if data[:4] == b"RG03" else "7000_8000" if data[12:14] == b"\x80\0" else "mso5000"
    file = _parser(f"rigol_{layout}_bin").from_bytes(data)
    if data[file._io.pos() :].strip(b"\0"):
        raise FileFormatError("its samples do not end where its header says; export the record as CSV")
    for record in file.waveforms:
        head, buffer = record.wfm_header, record.data_header
        name = (head.channel_name if layout == "dho800_1000" else head.waveform_label).strip()
        name = name or f"CH{len(root.children) + 1}"
        budget.add_variables()
        budget.spend(head.n_pts)
        if int(buffer.buffer_type) in (2, 3):
            raise FileFormatError("it holds the minima and maxima of peak-detect mode, and not samples")
        if int(buffer.buffer_type) != 1 or int(head.waveform_type) == 6 or name.startswith("LA"):
            warn(f"{name!r} holds no analog samples, and is left out")
            continue
        values = (
            np.array(record.samples.values)
            if layout == "dho800_1000"
            else np.frombuffer(record.data_raw, "<f4")
        )
        if len(values) != head.n_pts:
            raise FileFormatError(f"{name!r} announces {head.n_pts:,} points, and holds {len(values):,}")
        unit = _KEYSIGHT_UNITS.get(int(head.y_units), "?")
        root.children.append(waveform(name, values, head.x_increment, -head.x_origin, unit))
    return root


def open_tektronix(path: Path) -> Node:
    data = whole_file(path)
    little = data[0] == 0x0F
    layout = f"tektronix_wfm_{'001' if data[7:10] == b'001' else '002'}_{'le' if little else 'be'}_wfm"
    file = _parser(layout).from_bytes(data)
    head, frames = file.wfm_header, file.static_file_info.n_fast_frames_minus_1 + 1
    y, x = head.exp_dim1, head.imp_dim1
    if int(head.data_type) != 2 or int(y.storage_type) not in (0, 1) or head.curve_ref_count != 1:
        raise FileFormatError(
            "it holds digital lines, a histogram or a persistence map, and no analog record"
        )
    dtype = np.dtype(("<" if little else ">") + _TEKTRONIX_TYPES[int(y.format)])
    stride = head.curve.end_of_curve_buffer_offset
    check_count(frames, "segments")
    Budget().spend(frames * stride // dtype.itemsize)
    specs = [head.update_spec, *(file.frame_update_specs if frames > 1 else ())]
    if frames > 1 and int(getattr(head, "summary_frame_type", 0)):
        warn("the last frame is the scope's summary of the others, and is left out")
        specs.pop()
    name = _text(file.static_file_info.waveform_label) or "CH1"
    is_iq = b"IQ_" in data[file.static_file_info.byte_offset_to_curve_buffer + frames * stride :]
    curves = np.frombuffer(data, "u1", frames * stride, file.static_file_info.byte_offset_to_curve_buffer)
    # Each frame is padded at both ends, for the display's interpolation.
    codes = curves.reshape(frames, stride)[
        :, head.curve.data_start_offset : head.curve.postcharge_start_offset
    ]
    root = Node("")
    for frame, spec in zip(codes, specs, strict=False):
        values, step = frame.view(dtype).astype(float) * y.dim_scale + y.dim_offset, x.dim_scale
        # The first sample comes a fraction of a step late, as in the scope's own CSV export.
        start = x.dim_offset + spec.tt_offset * step
        if is_iq:
            values, step = values.view(complex), 2 * step
        root.children.append(waveform(name, values, step, start, _text(y.units), _text(x.units)))
    return root


def open_isf(path: Path) -> Node:
    """A Tektronix scope's answer to WAVFrm?. RigolWFM reads only those in signed binary."""
    data, root, budget = whole_file(path), Node(""), Budget()
    position = 0
    while curve := re.compile(rb":CURVE? +(?:#([1-9]))?", re.I).search(data, position):
        preamble = data[position : curve.start()][-8192:].decode("latin-1")
        # Keys may be cut down to their capitals in the manual, which differ within their first three letters.
        pairs = re.findall(r'((?:[A-Z]+_[A-Z]|[A-Z]{3}))[A-Z]* +("[^"]*"|[^;]*)', preamble, re.I)
        keys = {key.upper(): value.strip(' "\r\n') for key, value in pairs}
        if lacking := {"XIN", "YMU", "NR_P"} - keys.keys():
            raise FileFormatError(f"its preamble lacks {', '.join(sorted(lacking))}")
        count = int(keys["NR_P"])
        budget.add_variables()
        budget.spend(count)
        if curve[1]:
            first = curve.end() + int(curve[1])
            position = first + int(data[curve.end() : first])
            kind = {"RI": "i", "RP": "u", "FP": "f"}[keys["BN_F"].upper()]
            order = "<" if keys.get("BYT_O", "").upper() == "LSB" else ">"
            codes = np.frombuffer(data[first:position], order + kind + keys["BYT_N"]).astype(float)
        else:
            text = re.compile(rb"[^;:]*").match(data, curve.end())
            assert text is not None
            codes, position = np.array(text[0].replace(b",", b" ").split(), float), text.end()
        envelope = keys.get("PT_F", "Y").upper() == "ENV"
        if len(codes) not in (count, count * (1 + envelope)):
            raise FileFormatError(f"its preamble announces {count:,} points, and it holds {len(codes):,}")
        zero, offset, x_zero, trigger = (float(keys.get(key, 0)) for key in ("YZE", "YOF", "XZE", "PT_O"))
        values, step = (codes - offset) * float(keys["YMU"]) + zero, float(keys["XIN"])
        name, start = keys.get("WFI", "").partition(",")[0].strip() or "CH1", x_zero - trigger * step
        if envelope and any(node.name == name for node in root.children):
            continue  # Some models add the envelope of the same acquisition.
        if envelope:
            values, step = midpoints(values, name), step * 2 * count / len(codes)
        root.children.append(waveform(name, values, step, start, keys.get("YUN", ""), keys.get("XUN", "")))
    return root


@contextmanager
def _closing_files() -> Iterator[None]:
    """The library leaves its files open until they are collected, and Windows cannot then delete them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResourceWarning)
        try:
            yield
        finally:
            gc.collect()


def open_by_model(path: Path) -> Node:
    """Rigol's many .wfm formats, Rohde & Schwarz's pair of files, and the Tektronix TDS 500 to 700."""
    library = require("RigolWFM", "files")
    # The library loads a file whole, and a sample may take a single byte.
    check_count((companion(path) or path).stat().st_size, "bytes", MAX_VALUES)
    model = library.detect_model(str(path))
    if model == "Z":
        # Against these scopes' own CSV exports, no one formula gives the volts of two different scopes.
        raise FileFormatError(
            "the volts and the trigger time of a Rigol DS1000Z .wfm file cannot be recovered from it; save "
            "the record as CSV, with the scope's memory as the source"
        )
    with _closing_files():
        channels = [
            (c.channel_number, c.volts, c.seconds_per_point, c.times[0], c.unit.name)
            for c in library.Wfm.from_file(str(path), model).channels
            if c.volts is not None
        ]
    if model in _DOUBTS:
        warn(f"{_DOUBTS[model]}; prefer the scope's CSV or .bin export")
    return Node(
        "", children=[waveform(f"CH{n}", v, dt, t, _UNITS.get(unit, "")) for n, v, dt, t, unit in channels]
    )


def open_siglent(path: Path) -> Node:
    """Siglent's .bin, whose revisions have no common mark. None says where on the screen the trigger was."""
    siglent = require("RigolWFM.siglent", "files")
    check_count(path.stat().st_size, "bytes", MAX_VALUES)
    with _closing_files():
        revision, raw = siglent.parse_low_level(str(path))
        if revision == "old":
            raise FileFormatError("it does not state its scale, as from an SDS1000X or SDS2000X; save CSV")
        head = siglent.from_file(str(path)).header
        shifted = revision != "v6" and (raw.time_delay.value != 0 or getattr(raw, "zoom_switch", 0))
        if revision == "v4" and any(raw.ch_on_5_8.entries):
            warn("channels 5 to 8 are left out")
        del raw
    if revision != "v4":
        warn(f"the offset and probe factor of Siglent's format {head.revision} are unchecked; prefer CSV")
    # The maker's manual and the scopes disagree on the sign of a delay. Where the screen's width is not
    # stated the library takes 14 divisions, which holds only if that puts the trigger in the record's middle.
    centred = abs(head.x_origin / head.x_increment + head.n_pts / 2) <= 1
    known = not shifted and (centred or revision in ("v3", "v4", "v6"))
    if not known:
        warn(
            "the trigger's place cannot be read, so times count from the first sample; give it with --trigger"
        )
    elif revision != "v6":
        warn("the trigger is taken to be at the middle of the screen, since a Siglent .bin file does not say")
    channels = zip(head.ch, head.channel_data, head.x_increments, head.x_origins, strict=True)
    return Node(
        "",
        children=[
            waveform(channel.name, volts, step, start if known else 0.0, _UNITS.get(channel.unit.name, ""))
            for channel, volts, step, start in channels
            if volts is not None
        ],
    )
