"""Arguments that several commands share."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING

from streamqt.cli.console import progress

if TYPE_CHECKING:
    import numpy as np

    from streamqt.models.model import Model
    from streamqt.plan import Plan

WATCH_HELP = "an observable of the plan, or NAME=FILE[:VARIABLE] (NumPy, MATLAB or text)"


def positive(text: str) -> float:
    """An argparse type: a finite number above zero."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"expected a number above zero, got {text!r}")
    return value


def count(text: str) -> int:
    """An argparse type: a whole number above zero."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number above zero, got {text!r}")
    return int(text)


def built(source: Model | Plan) -> Plan:
    """A plan as it is, or a model's, with a progress bar."""
    from streamqt.plan import Plan

    if isinstance(source, Plan):
        return source
    with progress("Building the plan") as report:
        return source.plan(report)


def load_plan(path: str | Path) -> Plan:
    """Open a saved plan, or build that of an experiment file or of `FILE.py:NAME`."""
    from streamqt.models.loading import load_source

    return built(load_source(path))


def read_watch(words: list[str]) -> dict[str, np.ndarray | None]:
    """{name: the matrix of NAME=FILE, or None for a bare NAME}."""
    from streamqt.array_files import load_array
    from streamqt.checks import hermitian

    watch: dict[str, np.ndarray | None] = {}
    for word in words:
        name, equals, path = word.partition("=")
        if not equals:
            watch |= dict.fromkeys(name.split(","))
            continue
        watch[name] = hermitian(load_array(path), path)
    return watch
