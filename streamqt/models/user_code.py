"""How errors speak of a user's own function: where it is, how it was called, and what came of that."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from streamqt.errors import StreamqtError
from streamqt.labels import printable
from streamqt.plan import Plan


def describe(error: BaseException, file: str | None) -> str:
    """An exception from a user's code in one line, with the last line of `file` that it passed through."""
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    text = " ".join(str(error).split())
    kind = "an error" if isinstance(error, StreamqtError) else type(error).__name__
    return printable(f"{kind}{f' at line {lines[-1]}' if lines else ''}{f': {text}' if text else ''}", 500)


def file_of(build: Callable[..., Any]) -> str | None:
    code = getattr(getattr(build, "func", build), "__code__", None)
    return code.co_filename if code else None


def call_text(build: Callable[..., Any], values: Mapping[str, float]) -> str:
    arguments = ", ".join(f"{name}={value:.6g}" for name, value in values.items())
    return f"{getattr(build, '__name__', 'build')}({printable(arguments, 200)})"


def shape_text(plan: Plan) -> str:
    """All that must stay the same whatever the settings."""
    kind = "complex samples" if np.iscomplexobj(plan.coordinates) else "samples"
    lengths = " + ".join(str(len(part)) for part in plan.parts)
    return f"{lengths} {kind} at dimension {plan.dim}"
