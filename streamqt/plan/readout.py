"""How signals become a record: its sample grid, detector and nuisances, with no operators.

To a fit, a readout is a transform of rows and some extra columns. `recorded` is the physical part of that
transform and `unknown_shapes` are the columns; `estimation.whitening` does the rest.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import accumulate, pairwise, starmap
from typing import Any, Self

import numpy as np

from streamqt.checks import as_array, check_finite, real_number
from streamqt.detector import Detector
from streamqt.errors import InputError
from streamqt.sampling import Grid

MAX_PLAN_BYTES = 2**30
MAX_PARTS = 4096
MAX_NUISANCES = 1024


def read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def frozen(value: Any, name: str, iq: bool = False) -> np.ndarray:
    """A checked copy that cannot be changed, of real numbers unless `iq`."""
    array = as_array(value, name)
    if array.dtype.kind == "c" and not iq:
        raise InputError(f"{name} must be real")
    check_finite(array, name)
    # It starts on a cache line, since a vector that straddles two takes twice as long to load.
    spare = np.empty(array.size * (1 + iq) + 8)
    start = -spare.ctypes.data % 64 // 8
    copy = spare[start : start + len(spare) - 8].view(complex if iq else float).reshape(array.shape)
    copy[...] = array
    return read_only(copy)


def _checked_nuisance(nuisance: Any, length: int, iq: bool) -> np.ndarray | None:
    shapes = as_array(nuisance, "nuisance")
    shapes = shapes[:, None] if shapes.ndim == 1 else shapes
    if shapes.ndim != 2 or len(shapes) != length:
        raise InputError(
            f"nuisance must have shape ({length}, k), a column for each signal, got {shapes.shape}"
        )
    if shapes.shape[1] > MAX_NUISANCES or 16 * shapes.size > MAX_PLAN_BYTES:
        raise InputError(
            f"nuisance has shape {shapes.shape}, past the limit of {MAX_NUISANCES} signals or 1 GiB"
        )
    if shapes.dtype.kind == "c" and not iq:
        raise InputError(
            "nuisance must be real unless iq=True: give its real and imaginary parts as two columns"
        )
    return frozen(shapes, "nuisance", iq) if shapes.size else None


def checked_iq(iq: Any) -> bool:
    if not isinstance(iq, bool | np.bool_):
        raise InputError(f"iq must be True or False, got {iq!r:.60}")
    return bool(iq)


class Readout:
    """The `len(readout)` samples of a record. It does not change once made. A `Plan` is one with operators.

    `Plan` says what the arguments mean.

    >>> readout = Readout(Grid(3, 1e6, time_origin_s=-1e-6), Detector(gain=2, baseline_order=0))
    >>> readout.recorded(np.ones(3)).tolist(), readout.shape_count
    ([0.0, 2.0, 2.0], 1)
    """

    def __init__(
        self, grid: Grid, detector: Detector | None = None, iq: bool = False, nuisance: Any = None
    ) -> None:
        self.iq = checked_iq(iq)
        self._parts: tuple[Self, ...] = ()
        self._length = grid.samples
        self.sample_rate_hz = real_number(grid.sample_rate_hz, "sample_rate_hz", positive=True)
        self.time_origin_s = origin_s = real_number(grid.time_origin_s, "time_origin_s")
        if not len(self):
            raise InputError("a plan needs at least one operator")
        self.grid = Grid(len(self), self.sample_rate_hz, origin_s)
        self.first_sample = self.grid.first
        if self.first_sample == len(self):
            raise InputError(f"time_origin_s = {origin_s:g} puts every sample before the controls start")
        self.nuisance = None if nuisance is None else _checked_nuisance(nuisance, len(self), self.iq)
        if not isinstance(detector, Detector | None):
            raise InputError(f"detector must be a Detector, got {type(detector).__name__}")
        self.detector = detector or Detector()
        self.detector.check(self.sample_rate_hz)

    @classmethod
    def join(cls, plans: Iterable[Self]) -> Self:
        """One state, seen by several channels or pulse settings. The record is theirs end to end.

        Each part keeps its own time axis, detector and nuisances. The joined plan's own `detector`,
        `sample_rate_hz`, `time_origin_s` and `first_sample` are those of the first part.
        """
        given = list(plans) if isinstance(plans, Iterable) else []
        if not given or not all(isinstance(plan, cls) for plan in given):
            kinds = ", ".join(sorted({type(plan).__name__ for plan in given})) or type(plans).__name__
            raise InputError(f"{cls.__name__}.join needs a list of one or more plans, got {kinds}")
        parts = tuple(part for plan in given for part in plan.parts)
        if len(parts) == 1:
            return parts[0]
        if len(parts) > MAX_PARTS:
            raise InputError(f"a plan can have {MAX_PARTS:,} parts at most, got {len(parts):,}")
        whole, grid = cls.__new__(cls), parts[0].grid._replace(samples=sum(map(len, parts)))
        Readout.__init__(whole, grid, parts[0].detector, any(part.iq for part in parts))
        whole._take_parts(parts)
        return whole

    def _take_parts(self, parts: tuple[Self, ...]) -> None:
        self._parts = parts

    def with_nuisances(self, more: Sequence[np.ndarray] = ()) -> Readout:
        """This readout alone, without any operators, and with (n, k) `more` nuisances for each part."""
        parts = []
        for index, part in enumerate(self.parts):
            shapes = [each for each in (part.nuisance, *more[index : index + 1]) if each is not None]
            parts.append(Readout(part.grid, part.detector, part.iq, np.hstack(shapes) if shapes else None))
        return Readout.join(parts)

    def with_origin(self, time_origin_s: float) -> Readout:
        """This readout alone, with every part moved in time by as much as the first."""
        origins = (time_origin_s + (part.time_origin_s - self.time_origin_s) for part in self.parts)
        return Readout.join(
            Readout(part.grid._replace(time_origin_s=origin_s), part.detector, part.iq, part.nuisance)
            for part, origin_s in zip(self.parts, origins, strict=True)
        )

    def __len__(self) -> int:
        return self._length

    @property
    def parts(self) -> tuple[Self, ...]:
        """Those that were joined, or this one alone."""
        return self._parts or (self,)

    @cached_property
    def slices(self) -> tuple[slice, ...]:
        """Where each part lies in the record."""
        return tuple(starmap(slice, pairwise(accumulate(map(len, self.parts), initial=0))))

    @cached_property
    def plain(self) -> bool:
        """Whether the samples are real, with white noise, and hold nothing unknown but the state."""
        others = self.detector.to_dict().keys() - {"gain", "offset", "clip", "filter_order"}
        return not (self._parts or self.iq or others) and self.nuisance is None

    @cached_property
    def coloured(self) -> bool:
        """Whether the noise of any part goes through its filter, which no transform of the rows undoes."""
        return any(part.detector.filtered and part.detector.noise_filtered for part in self.parts)

    @property
    def times_s(self) -> np.ndarray:
        """The model time of each sample, which starts again with each part."""
        return np.concatenate([part.grid.times_s for part in self.parts])

    @cached_property
    def active(self) -> np.ndarray:
        """(N,) whether each sample is taken at or after model time 0, and so carries weight."""
        return read_only(np.concatenate([np.arange(len(part)) >= part.first_sample for part in self.parts]))

    @cached_property
    def offsets(self) -> np.ndarray:
        """(N,) the known offset of each sample, in volts."""
        return read_only(np.concatenate([np.full(len(part), part.detector.offset) for part in self.parts]))

    @cached_property
    def gain_spreads(self) -> np.ndarray:
        """(N,) the `gain_spread` of each sample. Parts that have the same one share a gain in each shot."""
        return read_only(np.concatenate([np.full(len(p), p.detector.gain_spread) for p in self.parts]))

    @cached_property
    def distinct_spreads(self) -> tuple[float, ...]:
        return tuple(sorted({part.detector.gain_spread for part in self.parts}))

    @cached_property
    def clips(self) -> bool:
        """Whether any part has limits."""
        return any(part.detector.clip for part in self.parts)

    @cached_property
    def shape_count(self) -> int:
        """How many signals of unknown amplitude the parts have in all."""
        return sum(shapes.shape[1] for shapes in self.unknown_shapes)

    @cached_property
    def limits(self) -> np.ndarray:
        """(2, N) the low and high volts at which each sample clips; infinite where none were given."""
        ends = [part.detector.clip or (-math.inf, math.inf) for part in self.parts]
        return read_only(np.repeat(np.transpose(ends), [len(part) for part in self.parts], axis=1))

    @cached_property
    def unknown_shapes(self) -> tuple[np.ndarray, ...]:
        """For each part, the (n, k) signals of unknown amplitude: its detector's, and then its nuisances."""
        if self._parts:
            return tuple(part.unknown_shapes[0] for part in self._parts)
        shapes = self.detector.unknown_shapes(self.grid)
        return (read_only(shapes if self.nuisance is None else np.hstack([shapes, self.nuisance])),)

    def _by_part(
        self, columns: np.ndarray, change: Callable[[Readout, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        if len(columns) != len(self):
            raise InputError(f"the plan has {len(self):,} samples, but the record has {len(columns):,}")
        pieces = [change(part, columns[place]) for part, place in zip(self.parts, self.slices, strict=True)]
        return np.concatenate(pieces) if self._parts else pieces[0]

    def recorded(self, signal: np.ndarray) -> np.ndarray:
        """What (N,) or (N, k) signals in model units add to the record, in volts and without the offset."""

        def record(part: Readout, columns: np.ndarray) -> np.ndarray:
            volts = part.detector.gain * columns
            volts[: part.first_sample] = 0
            hardware = part.detector.filter_in == "hardware"
            return part.detector.filter(volts, part.sample_rate_hz) if hardware else volts

        return self._by_part(signal, record)

    def filtered(self, volts: np.ndarray) -> np.ndarray:
        """(N,) or (N, k) finite volts after the software filter of each part that has one."""

        def run(part: Readout, columns: np.ndarray) -> np.ndarray:
            software = part.detector.filter_in == "software"
            return part.detector.filter(columns, part.sample_rate_hz) if software else columns

        return self._by_part(volts, run)

    def clipped(self, volts: np.ndarray, start: int = 0) -> np.ndarray:
        """Which samples from `start` on have reached the detector's limits, in either quadrature."""
        if not self.clips:
            return np.zeros(len(volts), bool)
        low, high = self.limits[:, start : start + len(volts)]
        reached = (volts.real <= low) | (volts.real >= high)
        if self.iq:
            paired = self.paired[start : start + len(volts)]
            reached |= paired & ((volts.imag <= low) | (volts.imag >= high))
        return reached & self.active[start : start + len(volts)] & np.isfinite(volts)

    @cached_property
    def paired(self) -> np.ndarray:
        """(N,) whether each sample has two quadratures. Real and IQ parts can be joined."""
        return read_only(np.concatenate([np.full(len(part), part.iq) for part in self.parts]))

    def usable(self, volts: np.ndarray) -> np.ndarray:
        """Which samples of a record, or of its start, are present, active and not clipped."""
        return np.isfinite(volts) & self.active[: len(volts)] & ~self.clipped(volts)
