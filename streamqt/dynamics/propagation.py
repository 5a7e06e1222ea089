"""What a propagator is asked for and what it returns."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamqt.sampling import Grid

Progress = Callable[[float], None]

NO_SNAPSHOTS = np.empty(0, int)
_SNAPSHOT_STRIDE = 50
_SNAPSHOT_BYTES = 24e6


class Propagated(NamedTuple):
    """`rows[i]` = (O| V(t_i) X for the initial columns X, zero before time 0; `states[k]` = V(t) X."""

    rows: np.ndarray
    states: np.ndarray


def share(progress: Progress | None, index: int, count: int) -> Progress | None:
    """Report the progress of one of `count` equal parts."""
    return None if progress is None else lambda done: progress((index + done) / count)


def snapshot_samples(grid: Grid, dim: int) -> np.ndarray:
    """The samples at which a plan keeps the whole map: ends of round chunks, and the last."""
    room = max(1, int(_SNAPSHOT_BYTES / (8 * dim**4)))
    scale = 1
    while True:
        for factor in (1, 2, 4):
            stride = _SNAPSHOT_STRIDE * scale * factor
            if grid.samples <= stride * room:
                ends = np.append(np.arange(stride - 1, grid.samples - 1, stride), grid.samples - 1)
                return ends[ends >= grid.first]
        scale *= 10
