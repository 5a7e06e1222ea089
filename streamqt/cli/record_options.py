"""The options that choose and align records, which reconstruct, feed and calibrate share."""

from __future__ import annotations

import argparse
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from streamqt.cli.console import tell
from streamqt.cli.inputs import count, positive
from streamqt.records.options import KEYWORDS, RecordOptions

TABLE_HELP = "a CSV or .xlsx table of records: columns file, target, prepared, plan, segment, and any tags"


def _finite(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a number, got {text!r}")


def _trigger(text: str) -> float | str:
    try:
        return text if text == "start" else _finite(text)
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(f"expected a time in seconds or 'start', got {text!r}") from None


def add_record_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("choosing and aligning records").add_argument
    add("--channel", metavar="NAME", help="name, number from 1, I,Q for two, or a pattern of several")
    add(
        "--segment",
        type=int,
        metavar="N",
        help="only this triggered segment, from 0 (default: each is a shot)",
    )
    add("--split", type=count, metavar="N", help="cut a log of back-to-back shots into segments of N samples")
    add(
        "--trigger",
        type=_trigger,
        metavar="SECONDS",
        help="the file's time at which the controls began (default 0), or 'start' for its first sample; "
        "with one of the next two, a delay. Write a negative one as --trigger=-2e-6",
    )
    add("--trigger-global", metavar="NAME", help="take the trigger from this global of a labscript shot file")
    add("--trigger-channel", metavar="NAME", help="take the trigger from the first edge on this channel")
    add("--trigger-level", type=_finite, metavar="VOLTS", help="level of that edge (default: half way)")
    add("--trigger-edge", choices=("rising", "falling"), default="rising", help="(default: rising)")
    add("--resample", action="store_true", help="interpolate a record that cannot be put on the grid exactly")
    add = parser.add_argument_group("settling what a file leaves open (each overrides the file)").add_argument
    add(
        "--sample-rate", dest="sample_rate_hz", type=positive, metavar="HZ", help="rate of the file's samples"
    )
    add("--time-column", metavar="NAME", help="name or number from 1 of the time column, or 'none'")
    add("--time-unit", metavar="UNIT", help="s, ms, us, ns or ps")
    add("--unit", metavar="UNIT", help="unit of the values, such as mV")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    add("--delimiter", metavar="CHAR", help="one character, 'tab' or 'space'")
    add("--encoding", metavar="NAME", help="such as cp1252 or shift-jis")
    add("--array-rows", choices=("shots", "samples"), help="what the rows of a 2-D array are")


def record_options(args: argparse.Namespace) -> RecordOptions:
    return RecordOptions.from_keywords(**{name: getattr(args, name, None) for name in KEYWORDS})


@contextmanager
def logging_warnings(path: Path) -> Iterator[None]:
    """Log each warning under a file's name."""
    from streamqt.records.traces import caught_warnings

    with caught_warnings() as caught:
        yield
    for message in caught:
        tell("warning", f"{path}: {message}")
