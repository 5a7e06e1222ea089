"""How to choose and time the records in a file. The commands' flags and Python's keywords both end here."""

from __future__ import annotations

import difflib
import math
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any

from streamqt.errors import InputError

# The keywords of `read_traces`.
READING = (
    "sample_rate_hz",
    "time_column",
    "time_unit",
    "unit",
    "decimal",
    "delimiter",
    "encoding",
    "array_rows",
)


def _finite(value: Any) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


@dataclass(frozen=True)
class RecordOptions:
    """Each is the command's flag of that name. `reading` holds the keywords of `read_traces`."""

    channel: str | None = None
    segment: int | None = None
    split: int | None = None
    trigger: float | str | None = None
    trigger_global: str | None = None
    trigger_channel: str | None = None
    trigger_level: float | None = None
    trigger_edge: str = "rising"
    resample: bool = False
    reading: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_keywords(cls, **keywords: Any) -> RecordOptions:
        """Check the options once, so that a bad one is not reported against every file."""
        from daq_adapters.files.options import ReadOptions  # It loads NumPy, which --help does without.

        given = {name: value for name, value in keywords.items() if value is not None}
        if "sample_rate" in given:
            given["sample_rate_hz"] = given.pop("sample_rate")
        for name in given.keys() - KEYWORDS:
            nearest = difflib.get_close_matches(name, KEYWORDS, 1)
            raise InputError(
                f"there is no option {name!r}" + "".join(f"; did you mean {n!r}?" for n in nearest)
            )
        for name, valid, expected in (
            ("segment", lambda value: isinstance(value, Integral), "a whole number"),
            (
                "split",
                lambda value: isinstance(value, Integral) and int(value) > 0,
                "a whole number above zero",
            ),
            ("trigger", lambda value: _finite(value) or value == "start", "a time in seconds or 'start'"),
            ("trigger_level", _finite, "a number"),
            ("trigger_edge", lambda value: value in ("rising", "falling"), "'rising' or 'falling'"),
            ("sample_rate_hz", _finite, "a number"),
        ):
            if name in given and not valid(given[name]):
                raise InputError(f"{name} must be {expected}, got {given[name]!r:.60}")
        if (given.get("trigger") == "start") + ("trigger_channel" in given) + ("trigger_global" in given) > 1:
            raise InputError("give only one of --trigger start, --trigger-global and --trigger-channel")
        given |= {name: str(given[name]) for name in ("channel", "trigger_channel") if name in given}
        reading = {name: given.pop(name) for name in READING if name in given}
        ReadOptions(**reading)
        return cls(**given, reading=reading)


KEYWORDS = (*(each.name for each in fields(RecordOptions) if each.name != "reading"), *READING)
