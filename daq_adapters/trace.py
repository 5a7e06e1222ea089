"""One channel of one triggered acquisition."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from daq_adapters.errors import AdapterError


@dataclass(frozen=True, eq=False)
class Trace:
    """Evenly spaced samples: `values[k]` was taken at `start_time_s + k * sample_interval_s`.

    values: (n,) float64 in `unit`; NaN marks a sample that is missing or over range.
    sample_interval_s, start_time_s: None where the source has no time base.
    unit: "V" for every multiple of the volt, "" where none is stated, otherwise as the source has it.
    segment: which of the source's triggered acquisitions this is, from 0.
    """

    values: NDArray[np.float64]
    sample_interval_s: float | None = None
    start_time_s: float | None = None
    channel: str = ""
    unit: str = ""
    segment: int = 0

    def __post_init__(self) -> None:
        values = np.asarray(self.values)
        if values.ndim != 1 or values.dtype.kind not in "biuf":
            raise AdapterError(f"values must be real with shape (n,), got {values.dtype} {values.shape}")
        object.__setattr__(self, "values", np.ascontiguousarray(values, dtype=np.float64))
        if self.sample_interval_s is not None and not 0 < self.sample_interval_s < math.inf:
            raise AdapterError(f"sample_interval_s must be above zero, got {self.sample_interval_s}")
        if self.start_time_s is not None and not math.isfinite(self.start_time_s):
            raise AdapterError(f"start_time_s must be finite, got {self.start_time_s}")

    @property
    def times_s(self) -> NDArray[np.float64]:
        """The time of each sample, (n,)."""
        if self.sample_interval_s is None:
            raise AdapterError(f"channel {self.channel!r} has no time base")
        return (self.start_time_s or 0.0) + np.arange(len(self.values)) * self.sample_interval_s

    def __repr__(self) -> str:
        clock = "no time base"
        if self.sample_interval_s is not None:
            clock = f"every {self.sample_interval_s:.9g} s from {self.start_time_s or 0:.9g} s"
        size = f"{len(self.values)} samples" + (f" in {self.unit!r}" if self.unit else "")
        return f"<Trace {self.channel!r}, segment {self.segment}: {size}, {clock}>"
