"""What takes a minute at a time: the first start after an installation, and a design of waveforms."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest import mock

from streamqt.cesium import RfMicrowave
from tools.benchmarks.commands import ready_s, run
from tools.benchmarks.rows import Row, seconds


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        with mock.patch.dict(
            os.environ, NUMBA_CACHE_DIR=folder, NUMBA_CACHE_LOCATOR_CLASSES="UserProvidedCacheLocator"
        ):
            yield Row("`serve` ready, d=16, with no kernel compiled yet", ready_s("d=16"), "s")
        RfMicrowave(seed=1).save(Path(folder, "rf.toml"))
        taken = seconds(partial(run, "design", "rf.toml", "--out", "designed.toml", folder=folder))
        yield Row("`design`, d=16, one run", taken, "s", target=300, at_most=True)
