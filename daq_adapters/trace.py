"""One channel of one triggered acquisition."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daq_adapters.errors import AdapterError


@dataclass(frozen=True, eq=False)
class Trace:
    """Evenly spaced samples: `values[k]` was taken at `start_time_s + k * sample_interval_s`.

    values: (n,) float64 in `unit`, or complex128 for I + iQ; NaN marks a missing or over-range sample, and
        the masked entries of a masked array become NaN.
    sample_interval_s, start_time_s: None where the source has no time base.
    unit: "V" for every multiple of the volt, "" where none is stated, otherwise as the source has it.
    segment: which of the source's triggered acquisitions this is, from 0.
    """

    values: NDArray[Any]
    sample_interval_s: float | None = None
    start_time_s: float | None = None
    channel: str = ""
    unit: str = ""
    segment: int = 0

    def __post_init__(self) -> None:
        values = np.asarray(self.values)
        if values.ndim != 1 or values.dtype.kind not in "biufc":
            raise AdapterError(f"values must be numbers with shape (n,), got {values.dtype} {values.shape}")
        dtype = np.complex128 if values.dtype.kind == "c" else np.float64
        if np.ma.is_masked(self.values):
            values = np.where(np.ma.getmaskarray(self.values), np.nan, values)
        object.__setattr__(self, "values", np.ascontiguousarray(values, dtype=dtype))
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


def iq_trace(i: Trace, q: Trace) -> Trace:
    """The complex trace I + iQ of two real channels that were sampled together.

    A sample that is missing from either is missing from the result.
    """
    pair = f"I ({i.channel!r}) and Q ({q.channel!r})"
    if i.channel == q.channel or np.iscomplexobj(i.values) or np.iscomplexobj(q.values):
        raise AdapterError(f"{pair} must be two different, real channels")
    if i.unit != q.unit:
        raise AdapterError(f"{pair} are in different units, {i.unit!r} and {q.unit!r}")
    together = len(i.values) == len(q.values) and bool(i.sample_interval_s) == bool(q.sample_interval_s)
    if together and i.sample_interval_s:
        together = np.allclose(i.times_s, q.times_s, rtol=0, atol=0.01 * i.sample_interval_s)
    if not together:
        raise AdapterError(f"{pair} were not sampled at the same times: {i!r} and {q!r}")
    return replace(i, values=i.values + 1j * q.values, channel=f"{i.channel},{q.channel}")
