"""Peak detection: a scope that stores the least and the greatest value of each interval, in turn.

Taken for samples, the pairs give twice the rate and a ripple that was never there.
"""

from __future__ import annotations

import re

import numpy as np

from daq_adapters.errors import FileFormatError
from daq_adapters.files.options import ReadOptions, option, warn

_SURE = 24  # pairs in one order. Noise does that once in ten million records.


def midpoints(pairs: np.ndarray, name: str) -> np.ndarray:
    warn(
        f"channel {name!r} holds the minima and maxima of peak-detect mode, whose midpoints are taken as "
        "samples; record in normal or high-resolution mode"
    )
    return pairs.reshape(-1, 2).mean(axis=1)


def _ordered(values: np.ndarray) -> int:
    """The signed number of unequal pairs, if all are in one order; otherwise 0."""
    rises = values[1::2] - values[:-1:2]
    up, down = np.count_nonzero(rises > 0), np.count_nonzero(rises < 0)
    return 0 if up and down else int(up - down)


def are_pairs(times: np.ndarray, values: np.ndarray, options: ReadOptions) -> bool:
    """Whether each time stands twice, over a low and a high value."""
    twice = len(times) > 3 and np.array_equal(times[::2], times[1::2], equal_nan=True)
    if not (twice and np.all(np.diff(times[::2]))):
        return False
    if values.dtype.kind == "f" and (_ordered(values) or np.array_equal(values[::2], values[1::2])):
        return True
    if options.sample_rate_hz is None:
        raise FileFormatError(
            "each time stands twice, as for two channels in turn or the extremes of peak-detect mode; if the "
            f"rows are consecutive samples with coarsely printed times, give {option('sample_rate_hz')}"
        )
    return False


def warn_of_pairs(values: np.ndarray, name: str, stated_mode: str) -> None:
    """Pairs that no repeated time gives away. A rising signal is ordered too, but never steps back."""
    if re.match(r"(?i)env|peak|pk|pdet", stated_mode):
        warn(
            f"channel {name!r} was recorded in peak-detect mode ({stated_mode!r}), and its minima and maxima "
            "are read as plain samples; record in normal or high-resolution mode"
        )
    elif values.dtype.kind == "f" and abs(order := _ordered(values)) >= _SURE:
        back = np.count_nonzero(order * (values[2::2] - values[1:-1:2]) < 0)
        if back > abs(order) / 4 and abs(order) > len(values) / 8:
            warn(
                f"channel {name!r} goes low and high in turn throughout, as the minima and maxima of "
                "peak-detect mode do, or two interleaved channels; it is read as plain samples"
            )
