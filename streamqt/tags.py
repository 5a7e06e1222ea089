"""Tags: the few named numbers and words that say what a shot was, such as its pulse length.

Files, producers and the service all hold them to the same limits, so a tag that one takes the others take.
"""

from __future__ import annotations

import math
import reprlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from streamqt.errors import InputError

Tag = bool | int | float | str

# Of a tag or a plan.
NAME_CHARACTERS = 64
# For one shot: how many tags, the length of one that is text, and that of all names and values together.
TAGS, TAG_CHARACTERS, TAGS_CHARACTERS = 256, 256, 8192
# How the text begins that a spreadsheet would run.
FORMULA = ("=", "+", "-", "@")


def checked_name(name: Any, what: str) -> str:
    if not isinstance(name, str) or not 0 < len(name) <= NAME_CHARACTERS or not name.isprintable():
        got = reprlib.repr(name)[:80]
        raise InputError(f"{what} must be text of 1 to {NAME_CHARACTERS} printable characters, got {got}")
    return str(name)


def _tag(name: str, value: Any) -> Tag:
    value = value.item() if isinstance(value, np.generic | np.ndarray) and value.ndim == 0 else value
    if isinstance(value, str) and len(value) <= TAG_CHARACTERS:
        return value
    if isinstance(value, int) and -(2**63) <= value < 2**63:
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    raise InputError(
        f"the tag {name!r} must be a finite number, true or false, or text of up to the limit of "
        f"{TAG_CHARACTERS} characters, got {reprlib.repr(value)[:80]}"
    )


def _size(name: str, value: Tag) -> int:
    return len(name) + (len(value) if isinstance(value, str) else 8)


def checked_tags(tags: Any) -> dict[str, Tag]:
    """A shot's tags as plain Python values.

    >>> checked_tags({"pulse_us": np.float32(2.5), "state": "cat"})
    {'pulse_us': 2.5, 'state': 'cat'}
    """
    if not isinstance(tags, Mapping):
        raise InputError(f"tags must be a map from names to numbers or text, got {reprlib.repr(tags)[:80]}")
    if len(tags) > TAGS:
        raise InputError(f"the shot has {len(tags):,} tags, past the limit of {TAGS}")
    found = {checked_name(name, "a tag's name"): _tag(name, value) for name, value in tags.items()}
    if (size := sum(map(_size, found, found.values()))) > TAGS_CHARACTERS:
        raise InputError(f"the tags have {size:,} characters, past the limit of {TAGS_CHARACTERS:,}")
    return found


def fitting_tags(settings: Mapping[str, Any], first: Iterable[str]) -> tuple[dict[str, Tag], list[str]]:
    """(those of a file's settings that can be tags, those of them for which the limits left no room).

    first: the names that matter most.
    """
    tags: dict[str, Tag] = {}
    left, room = [], TAGS_CHARACTERS
    for name in dict.fromkeys([*(name for name in first if name in settings), *settings]):
        with suppress(InputError):  # An array, say, was never meant as a tag.
            value = _tag(checked_name(name, ""), settings[name])
            if len(tags) < TAGS and _size(name, value) <= room:
                tags[name], room = value, room - _size(name, value)
            else:
                left.append(name)
    return tags, left


def cell(value: Any) -> Any:
    """A value for a CSV file. Text that begins like a formula gets the apostrophe that keeps it text."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(FORMULA) else value
