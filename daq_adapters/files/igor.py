"""Igor Pro waves, binary (.ibw, through igor2) and as text (.itx). A wave carries its own scaling."""

from __future__ import annotations

import io
import re
import struct
from pathlib import Path

import numpy as np

from daq_adapters.errors import FileFormatError, require
from daq_adapters.files.limits import Budget, check_count, whole_file
from daq_adapters.files.options import warn
from daq_adapters.files.tree import Node, waveform

# By version: where the sizes of a file's sections stand in its header, and how many there are.
_SIZES = {1: (2, 1), 2: (2, 2), 3: (2, 3), 5: (4, 14), 7: (4, 14)}
_NAME = r"'[^']*'|[^\s,']+"
_WAVES = re.compile(r"^WAVES((?:\s*/\w(?:\s*=\s*(?:\([^)]*\)|\w+))?)*)([^\n]*)\s*^BEGIN", re.M | re.I)
_SCALE = re.compile(r'SetScale\s*(/[PI])?\s+([xyd])[\s,]+([^,]+),([^,]+),(?:\s*"([^"]*)"\s*,)?(.*)', re.I)


def _wave(name: str, values: np.ndarray, step: float, start: float, unit: str, x_unit: str) -> list[Node]:
    if (step, x_unit) == (1, ""):  # never scaled: it counts its points
        return [Node(name, values, {"units": unit})]
    if values.ndim == 2:
        check_count(values.shape[1], "traces")
        return [
            waveform(f"{name}:{k}", line, step, start, unit, x_unit) for k, line in enumerate(values.T, 1)
        ]
    return [waveform(name, values, step, start, unit, x_unit)]


def _text(characters: np.ndarray | bytes) -> str:
    data = characters if isinstance(characters, bytes) else characters.tobytes()
    data = data.partition(b"\0")[0]
    try:
        return data.decode()
    except UnicodeError:
        return data.decode("latin-1")


def open_binary_wave(path: Path) -> Node:
    data = whole_file(path)
    order = "<" if data[0] else ">"
    offset, count = _SIZES[data[0] or data[1]]
    if max(struct.unpack_from(f"{order}{count}I", data, offset)) > len(data):
        raise FileFormatError("it is shorter than its header says")
    Budget().spend(len(data) // 4)
    wave = require("igor2.binarywave", "files").load(io.BytesIO(data))["wave"]
    head = wave["wave_header"]
    if "sfA" in head:
        step, start = head["sfA"][0], head["sfB"][0]
        long_x_unit = wave["dimension_units"][: wave["bin_header"]["dimEUnitsSize"][0]]
        units = _text(wave["data_units"] or head["dataUnits"]), _text(long_x_unit or head["dimUnits"][0])
    else:
        step, start, units = head["hsA"], head["hsB"], (_text(head["dataUnits"]), _text(head["xUnits"]))
    if wave["wData"].dtype.kind not in "iufc":
        raise FileFormatError("it is a wave of text or of complex integers")
    return Node("", children=_wave(_text(head["bname"]), wave["wData"], step, start, *units))


def _text_waves(text: str) -> dict[str, np.ndarray]:
    waves: dict[str, np.ndarray] = {}
    for part in re.split(r"(?mi)^END\b", text):
        if not (match := _WAVES.search(part)):
            continue
        flags, names = match[1].upper(), [name.strip("'") for name in re.findall(_NAME, match[2])]
        if "/T" in flags:
            continue
        if text.endswith(part):
            raise FileFormatError(f"it stops before the END of {names[0]!r}")
        if waves.keys() & names:
            raise FileFormatError(f"it holds more than one wave called {names[0]!r}")
        numbers = np.array(part[match.end() :].replace(",", " ").split(), float)
        numbers = numbers.view(complex) if "/C" in flags else numbers
        stated = re.search(r"/N\s*=\s*\(([^)]*)\)", flags)
        shape = [int(size) for size in stated[1].split(",")] if stated else []
        if len(shape) > 1:  # Layers follow one another, each row by row.
            layers = numbers.reshape(*shape[:1:-1], *shape[:2])
            waves[names[0]] = layers.transpose(-2, -1, *range(len(shape) - 3, -1, -1))
        else:
            waves.update(zip(names, numbers.reshape(-1, len(names)).T, strict=True))
    return waves


def read_text_waves(text: str) -> Node:
    waves = _text_waves(text)
    scales = dict.fromkeys(waves, (1.0, 0.0, ""))
    units = dict.fromkeys(waves, "")
    for line in re.findall(r"(?m)^X (.*)", text):
        for command in re.findall(r'(?:"[^"]*"|[^;"])+', line):
            if not (match := _SCALE.fullmatch(command.strip())):
                if re.match(r"\s*(?:SetScale\s*(?:/\w)?\s+x|[\w']+\s*[-+*/]?=)", command, re.I):
                    warn(f"the command {command.strip()[:60]!r} is not carried out")
                continue
            flag, axis, unit = (match[1] or "").upper(), match[2].lower(), match[5] or ""
            for given in re.findall(_NAME, match[6]):
                name = next((name for name in waves if name.lower() == given.strip("'").lower()), None)
                if name and axis == "x":
                    # The second number is the step (/P), the last point (/I), or one step past the last.
                    start, second = float(match[3]), float(match[4])
                    step = second if flag == "/P" else (second - start) / (len(waves[name]) - (flag == "/I"))
                    scales[name] = step, start, unit
                elif name and (axis == "d" or waves[name].ndim == 1):
                    units[name] = unit or units[name]
    root = Node("")
    for name, values in waves.items():
        step, start, x_unit = scales[name]
        root.children += _wave(name, values, step, start, units[name], x_unit)
    return root
