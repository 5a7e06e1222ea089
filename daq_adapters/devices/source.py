"""What every digitiser offers: chunks of triggered shots."""

from __future__ import annotations

import math
import time
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from daq_adapters.errors import AdapterError, AdapterWarning
from daq_adapters.trace import Trace

POLL_INTERVAL_S = 0.002


class DeviceError(AdapterError, RuntimeError):
    """An instrument cannot be reached, refuses a setting or answers wrongly."""


@dataclass(frozen=True)
class Chunk:
    """Consecutive samples of one shot.

    `trace` holds volts, NaN where the input was out of range. Its `start_time_s` is the time of its
    first sample since the trigger, and its `segment` is the shot's number. `last` closes the shot.
    `loss`, if not empty, says why the rest of the shot will never come.
    """

    trace: Trace
    last: bool = True
    loss: str = ""


class Source(ABC):
    """A digitiser, armed from the moment it is made until it is closed."""

    @abstractmethod
    def read(self, timeout_s: float) -> Chunk | None:
        """Return the next chunk, or None if there is none within `timeout_s`."""

    def close(self) -> None:  # noqa: B027 - a source with nothing to release need not define it
        """Release the instrument."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class SingleShotSource(Source):
    """An instrument that is armed, fills its memory on a trigger, and is then read out."""

    _shot = 0
    _previous: np.ndarray | None = None

    @abstractmethod
    def _arm(self) -> None:
        """Return once a trigger would be accepted."""

    @abstractmethod
    def _finished(self) -> bool:
        """Whether the memory holds a whole new record."""

    @abstractmethod
    def _fetch(self) -> Trace:
        """Transfer the record."""

    def read(self, timeout_s: float) -> Chunk | None:
        deadline = time.monotonic() + timeout_s
        while not self._finished():
            if time.monotonic() >= deadline:
                return None
            time.sleep(POLL_INTERVAL_S)
        trace = self._fetch()
        # Armed before the shot is handed on, so that whoever waits for its result may fire the next at once.
        self._arm()
        previous, self._previous = self._previous, trace.values
        if previous is not None and np.array_equal(previous, trace.values, equal_nan=True):
            # Noise never repeats. Stop on the front panel leaves the old record in memory.
            warnings.warn(
                "the instrument gave the same record twice (stopped by hand, or no signal?); it is left out",
                AdapterWarning,
                stacklevel=2,
            )
            return None
        self._shot += 1
        return Chunk(replace(trace, segment=self._shot - 1))


def blank_overrange(volts: np.ndarray, overrange: np.ndarray, channel: str) -> np.ndarray:
    """Replace samples at the converter's limits by NaN, with a warning: they bound the signal and no more."""
    if not overrange.any():
        return volts
    warnings.warn(
        f"{channel} reaches the end of its input range; those samples are left out. Widen the range.",
        AdapterWarning,
        stacklevel=2,
    )
    return np.where(overrange, np.nan, volts)


def check_positive(**numbers: float) -> None:
    for name, value in numbers.items():
        if not 0 < value < math.inf:
            raise DeviceError(f"{name} must be a number above zero, got {value!r}")
