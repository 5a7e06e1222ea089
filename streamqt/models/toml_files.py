"""TOML as editors save it, and written back so that a file keeps its comments."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Mapping, MutableMapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomli_w

from daq_adapters.encoding import decode
from streamqt.archive import replacing
from streamqt.errors import InputError

# Parsing with comments is slow, and a larger file is a generator's table of phases.
_MAX_KEPT_BYTES = 2**20
# A row of a matrix, which would otherwise take a line for each number.
_ROW = re.compile(r"^    \[\n((?: {8}[-+.e\d]+,\n)+)    \],", re.MULTILINE)


def _decode(data: bytes) -> str:
    return decode(data).replace("\N{NO-BREAK SPACE}", " ")


def parse_toml(data: bytes) -> dict[str, Any]:
    text = _decode(data)
    if "\0" in text or (b"\0" in data and "=" not in text):
        raise InputError("this is a binary file, not an experiment file in TOML")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place, lines = re.search(r"at line (\d+)", str(error)), text.split("\n")
        quoted = f": {lines[int(place[1]) - 1].strip()!r:.80}" if place else ""
        raise InputError(f"not valid TOML: {error}{quoted}") from None


def _update(document: MutableMapping[str, Any], old: Mapping[str, Any], new: Mapping[str, Any]) -> None:
    for key in old.keys() - new.keys():
        del document[key]
    for key, value in new.items():
        if isinstance(value, Mapping) and isinstance(old.get(key), Mapping):
            _update(document[key], old[key], value)
        elif key not in old or old[key] != value:
            document[key] = value
            if isinstance(value, list):
                document[key].multiline(len(value) > 4)


def write_toml(path: str | Path, table: Mapping[str, Any]) -> None:
    """Write a file, whole or not at all. One that is there keeps its comments."""
    text = _ROW.sub(lambda row: f"    [{' '.join(row[1].split())[:-1]}],", tomli_w.dumps(table))
    with suppress(OSError, ValueError):
        if Path(path).stat().st_size <= _MAX_KEPT_BYTES and b"#" in (data := Path(path).read_bytes()):
            import tomlkit

            document = tomlkit.parse(_decode(data))
            _update(document, parse_toml(data), table)
            if tomllib.loads(edited := tomlkit.dumps(document)) == tomllib.loads(text):
                text = edited
    with replacing(path) as file:
        file.write(text.encode())
