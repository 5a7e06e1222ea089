"""What a user can say to settle a file that could be read in more than one way."""

from __future__ import annotations

import codecs
import math
import warnings
from dataclasses import dataclass

from daq_adapters.errors import AdapterWarning, FileFormatError
from daq_adapters.files.units import seconds_per

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `read_traces`, checked."""

    sample_rate_hz: float | None = None
    time_column: str | int | None = None
    time_unit: str | None = None
    unit: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    array_rows: str | None = None
    iq: bool = False

    def __post_init__(self) -> None:
        if self.delimiter in _DELIMITER_NAMES:
            object.__setattr__(self, "delimiter", _DELIMITER_NAMES[self.delimiter])
        rate = self.sample_rate_hz
        for name, valid, expected in (
            ("sample_rate_hz", rate is None or 0 < rate < math.inf, "a number above zero"),
            ("time_unit", self.time_unit is None or seconds_per(self.time_unit), "s, ms, us, ns or ps"),
            ("decimal", self.decimal in (None, ".", ","), "'.' or ','"),
            ("delimiter", self.delimiter is None or len(self.delimiter) == 1, "one character, tab or space"),
            ("encoding", self.encoding is None or _is_encoding(self.encoding), "a name such as cp1252"),
            ("array_rows", self.array_rows in (None, "shots", "samples"), "'shots' or 'samples'"),
        ):
            if not valid:
                raise FileFormatError(f"{option(name)} must be {expected}, got {getattr(self, name)!r}")


def _is_encoding(name: str) -> bool:
    try:
        return isinstance(codecs.decode(b"", name), str)
    except (LookupError, TypeError, ValueError):
        return False


def option(name: str) -> str:
    """An option as messages spell it, for the command line and for Python."""
    return f"--{name.removesuffix('_hz').replace('_', '-')} ({name}=)"


def warn(message: str) -> None:
    warnings.warn(message, AdapterWarning, stacklevel=2)
