"""Numbers in text, under either decimal mark."""

from __future__ import annotations

import math
import re
import unicodedata
from functools import cache

from daq_adapters.files.units import seconds_per, volts_per

# What instruments and spreadsheets write in place of a sample.
_MISSING = re.compile(
    r"[-+]?(?:nan|inf|infinity|∞|1[.,]#\w+)|n/?a|null|none|-+|\?+|\*+|#[a-z/0]+[!?]|#n/?[av]|"
    r"[-+]?(?:over|under)(?:[ _]?(?:range|load|flow))?|ovl?d|ol",
    re.I,
)
_PLAIN = re.compile(r"[-+]?[0-9]+(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?")
_REAL = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_COMPLEX = re.compile(rf"\(?((?:[-+]?{_REAL}(?=[-+]))?(?:\+?-|\+)?{_REAL})\*?[ijIJ]\)?")


@cache
def _pattern(decimal: str) -> re.Pattern[str]:
    """`decimal` holds the decimal marks in use; a mark that is not among them may set off thousands."""
    group = "[" + ".,".strip(decimal) + "'’ ]"
    whole = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+(?!\d)|\d+"
    bare = r"|\." if "." in decimal else ""
    return re.compile(rf"([-+]?)(?=[\d{decimal}])({whole})?(?:[{decimal}](\d+){bare})?(?:[eEdD]([-+]?\d+))?")


def leading_number(text: str, decimal: str) -> tuple[float, str] | None:
    """The number that `text` starts with, and what follows it."""
    text = unicodedata.normalize("NFKC", text).strip().replace("−", "-").replace("–", "-")
    match = _pattern(decimal).match(text)
    if match is None or not (match[2] or match[3]):
        return None
    sign, whole, fraction, exponent = match.groups()
    digits = re.sub(r"\D", "", whole or "0")
    return float(f"{sign}{digits}.{fraction or 0}e{exponent or 0}"), text[match.end() :].strip()


def parse_cell(text: str, decimal: str) -> tuple[complex, str] | None:
    """A table cell as (number, unit), the unit being "s", "V" or ""; NaN for a marker of a missing sample.

    None where the cell is text or empty.
    """
    if "." in decimal and _PLAIN.fullmatch(text):
        return float(text), ""
    text = text.strip().removeprefix("'")
    if _MISSING.fullmatch(text):
        return math.nan, ""
    if match := _COMPLEX.fullmatch(text.replace(",", ".") if "," in decimal else text):
        return complex(match[1].replace("+-", "-") + "j"), ""
    found = leading_number(text, decimal)
    if found is None or not found[1]:
        return found
    value, rest = found
    if rest.isalpha():
        if scale := seconds_per(rest):
            return value * scale, "s"
        if scale := volts_per(rest):
            return value * scale, "V"
    return None
