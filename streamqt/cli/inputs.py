"""Arguments that several commands share."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING

from streamqt.cli.console import progress

if TYPE_CHECKING:
    from streamqt.plan import Plan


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


def load_plan(path: str | Path) -> Plan:
    """Open a saved plan, or build that of an experiment file or of `FILE.py:NAME`."""
    from streamqt.models.loading import load_source
    from streamqt.plan import Plan

    found = load_source(path)
    if isinstance(found, Plan):
        return found
    with progress("Building the plan") as report:
        return found.plan(progress=report)
