"""What each sample of a shot measures, and how it reaches the digitiser: all that an estimator is told."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import accumulate, pairwise, starmap
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from streamqt.basis import from_coordinates, to_coordinates
from streamqt.checks import MAX_DIM, as_array, check_dim, check_finite, hermitian, real_number, square
from streamqt.detector import Detector
from streamqt.errors import InputError
from streamqt.formatting import Rows, rows_html, rows_text, with_prefix
from streamqt.labels import basis_labels, printable
from streamqt.plan_file import read_plan, write_plan
from streamqt.sampling import Grid
from streamqt.states import density_matrix

__all__ = ["MAX_DIM", "Evolution", "Plan", "check_plan_size"]

MAX_PLAN_BYTES = 2**30
MAX_PARTS = 4096
MAX_NUISANCES = 1024


class Evolution(NamedTuple):
    """Snapshots of the dynamics: `maps[k]` (d², d²) takes the coordinates of ρ0 to those at `samples[k]`."""

    samples: np.ndarray
    maps: np.ndarray


def check_plan_size(samples: int, dim: int, iq: bool = False) -> None:
    """Refuse a plan whose operators would take more than 1 GiB."""
    each = 8 * (1 + iq) * dim * dim
    if (size := samples * each) > MAX_PLAN_BYTES:
        raise InputError(
            f"a plan of {samples:,} samples at dimension {dim} needs {size / 2**30:,.1f} GiB, past the limit "
            f"of 1 GiB ({MAX_PLAN_BYTES // each:,} samples): lower duration_s or sample_rate_hz"
        )


def _read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def _frozen(value: Any, name: str, iq: bool = False) -> np.ndarray:
    array = as_array(value, name)
    if array.dtype.kind == "c" and not iq:
        raise InputError(f"{name} must be real")
    check_finite(array, name)
    # It starts on a cache line, since a vector that straddles two takes twice as long to load.
    spare = np.empty(array.size * (1 + iq) + 8)
    start = -spare.ctypes.data % 64 // 8
    copy = spare[start : start + len(spare) - 8].view(complex if iq else float).reshape(array.shape)
    copy[...] = array
    return _read_only(copy)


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
    return _frozen(shapes, "nuisance", iq) if shapes.size else None


def _checked_evolution(evolution: Evolution, length: int, dim: int) -> Evolution:
    samples, maps = as_array(evolution[0], "evolution samples"), _frozen(evolution[1], "evolution maps")
    if samples.ndim != 1 or not len(samples) or maps.shape != (len(samples), dim * dim, dim * dim):
        raise InputError(f"evolution needs k samples and (k, {dim**2}, {dim**2}) maps, got {maps.shape}")
    if samples.dtype.kind not in "iu" or (samples[1:] <= samples[:-1]).any() or samples[0] < 0:
        raise InputError("evolution samples must be increasing sample indices")
    if samples[-1] >= length:
        raise InputError(f"evolution samples reach {samples[-1]}, past the plan's {length} samples")
    return Evolution(samples.astype(np.int64), maps)


class Plan:
    """What each sample of a shot measures: M_i = Tr(O_i ρ0) + noise. A Plan does not change once made.

    operators: (N, d, d) Hermitian, the O_i. `dim` is d, from 2 to 64, and `len(plan)` is N. They take 8 N d²
        bytes, of at most 1 GiB.
    iq: the samples are complex, and the operators need not be Hermitian. σ is that of each quadrature.
    nuisance: (N, k) signals of unknown amplitude, as they reach the digitiser, fitted along with each shot.
        They may be nearly dependent. With `iq` they and their amplitudes are complex.
    time_origin_s: the model time of sample 0. Samples before model time 0 carry no weight.
    labels: a name for each of the d basis states.
    detector: gain, offset, filter and baseline; by default the samples are in the units of the operators.
    experiment: the settings that made the plan, as plain data.
    observables: named (d, d) operators that a service can watch.
    evolution: snapshots of the dynamics, for expectation values at times after 0.
    """

    def __init__(self, operators: Any, sample_rate_hz: float = 1e6, **details: Any) -> None:
        array = as_array(operators, "operators")
        if array.ndim == 3:
            check_plan_size(len(array), array.shape[-1], bool(details.get("iq")))
        if details.get("iq"):
            # O = A + iB with A and B Hermitian, and the two quadratures measure those.
            array = square(array, "operators", stack=True)
            adjoint = array.conj().swapaxes(1, 2)
            rows = to_coordinates((array + adjoint) / 2) + 1j * to_coordinates((array - adjoint) / 2j)
        else:
            rows = to_coordinates(hermitian(array, "operators", stack=True))
        self._set(rows, sample_rate_hz, **details)

    @classmethod
    def from_coordinates(cls, coordinates: Any, sample_rate_hz: float = 1e6, **details: Any) -> Plan:
        """A plan from the (N, d²) coordinates of its operators, which are real unless `iq`."""
        plan = cls.__new__(cls)
        plan._set(as_array(coordinates, "coordinates"), sample_rate_hz, **details)
        return plan

    def _set(
        self,
        coordinates: np.ndarray,
        sample_rate_hz: float,
        *,
        time_origin_s: float = 0.0,
        labels: Sequence[str] | None = None,
        detector: Detector | None = None,
        experiment: Mapping[str, Any] | None = None,
        observables: Mapping[str, Any] | None = None,
        evolution: Evolution | None = None,
        iq: bool = False,
        nuisance: Any = None,
    ) -> None:
        if not isinstance(iq, bool | np.bool_):
            raise InputError(f"iq must be True or False, got {iq!r:.60}")
        self.iq = bool(iq)
        self._parts: tuple[Plan, ...] = ()
        if coordinates.ndim != 2 or math.isqrt(coordinates.shape[1]) ** 2 != coordinates.shape[1]:
            raise InputError(f"coordinates must have shape (N, d²), got {coordinates.shape}")
        self.dim = check_dim(math.isqrt(coordinates.shape[1]))
        check_plan_size(len(coordinates), self.dim, self.iq)
        self.coordinates = _frozen(coordinates, "operators", self.iq)
        self.sample_rate_hz = real_number(sample_rate_hz, "sample_rate_hz", positive=True)
        self.time_origin_s = real_number(time_origin_s, "time_origin_s")
        if not len(self):
            raise InputError("a plan needs at least one operator")
        self._grid = Grid(len(self), self.sample_rate_hz, self.time_origin_s)
        self.first_sample = self._grid.first
        if self.first_sample == len(self):
            raise InputError(f"time_origin_s = {time_origin_s:g} puts every sample before the controls start")
        self.nuisance = None if nuisance is None else _checked_nuisance(nuisance, len(self), self.iq)
        if labels is not None and (len(labels) != self.dim or not all(isinstance(s, str) for s in labels)):
            raise InputError(f"labels must be {self.dim} strings, one for each basis state")
        self.labels = None if labels is None else tuple(labels)
        if not isinstance(detector, Detector | None):
            raise InputError(f"detector must be a Detector, got {type(detector).__name__}")
        self.detector = detector or Detector()
        self.detector.check(self.sample_rate_hz)
        try:
            text = json.dumps(None if experiment is None else dict(experiment))
        except (TypeError, ValueError) as error:
            raise InputError(f"experiment must hold only numbers, text, lists and tables ({error})") from None
        self.experiment: dict[str, Any] | None = json.loads(text)
        self.observables = {
            str(name): hermitian(matrix, f"observable {name!r}", self.dim).copy()
            for name, matrix in (observables or {}).items()
        }
        self.evolution = None if evolution is None else _checked_evolution(evolution, len(self), self.dim)

    @classmethod
    def join(cls, plans: Iterable[Plan]) -> Plan:
        """One state, seen by several channels or pulse settings. The record is theirs end to end.

        Each part keeps its own time axis, detector and nuisances. The joined plan's own `detector`,
        `sample_rate_hz`, `time_origin_s` and `first_sample` are those of the first part.
        """
        given = list(plans) if isinstance(plans, Iterable) else []
        if not given or not all(isinstance(plan, Plan) for plan in given):
            kinds = ", ".join(sorted({type(plan).__name__ for plan in given})) or type(plans).__name__
            raise InputError(f"Plan.join needs a list of one or more plans, got {kinds}")
        parts = tuple(part for plan in given for part in plan.parts)
        first, iq = parts[0], any(part.iq for part in parts)
        if len(parts) == 1:
            return first
        if len(parts) > MAX_PARTS:
            raise InputError(f"a plan can have {MAX_PARTS:,} parts at most, got {len(parts):,}")
        if len(dims := sorted({part.dim for part in parts})) > 1:
            raise InputError(f"joined plans measure one state, but these have dimensions {dims}")
        if len(labels := {part.labels for part in parts} - {None}) > 1:
            raise InputError("joined plans must use one basis, but these have different labels")
        check_plan_size(sum(map(len, parts)), first.dim, iq)
        plan = cls.from_coordinates(
            np.concatenate([part.coordinates for part in parts]),
            first.sample_rate_hz,
            iq=iq,
            time_origin_s=first.time_origin_s,
            labels=next(iter(labels), None),
            detector=first.detector,
            observables={name: matrix for part in parts[::-1] for name, matrix in part.observables.items()},
        )
        plan._parts = parts
        return plan

    def __len__(self) -> int:
        return len(self.coordinates)

    @property
    def parts(self) -> tuple[Plan, ...]:
        """The plans that were joined, or this one alone."""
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
    def operators(self) -> np.ndarray:
        """The (N, d, d) operators O_i, before any detector filter."""
        operators = from_coordinates(self.coordinates.real)
        if self.iq:
            operators += 1j * from_coordinates(self.coordinates.imag)
        return _read_only(operators)

    @property
    def times_s(self) -> np.ndarray:
        """The model time of each sample, which starts again with each part."""
        return np.concatenate([part._grid.times_s for part in self.parts])

    @cached_property
    def active(self) -> np.ndarray:
        """(N,) whether each sample is taken at or after model time 0, and so carries weight."""
        return _read_only(np.concatenate([np.arange(len(part)) >= part.first_sample for part in self.parts]))

    @cached_property
    def offsets(self) -> np.ndarray:
        """(N,) the known offset of each sample, in volts."""
        return _read_only(np.concatenate([np.full(len(part), part.detector.offset) for part in self.parts]))

    @cached_property
    def gain_spreads(self) -> np.ndarray:
        """(N,) the `gain_spread` of each sample. Parts that have the same one share a gain in each shot."""
        return _read_only(np.concatenate([np.full(len(p), p.detector.gain_spread) for p in self.parts]))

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
        return _read_only(np.repeat(np.transpose(ends), [len(part) for part in self.parts], axis=1))

    @cached_property
    def unknown_shapes(self) -> tuple[np.ndarray, ...]:
        """For each part, the (n, k) signals of unknown amplitude: its detector's, and then its nuisances."""
        if self._parts:
            return tuple(part.unknown_shapes[0] for part in self._parts)
        shapes = self.detector.unknown_shapes(self._grid)
        return (_read_only(shapes if self.nuisance is None else np.hstack([shapes, self.nuisance])),)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of all that decides an estimate: operators, timing, detector and nuisances."""
        if self._parts:
            return hashlib.sha256(" ".join(part.fingerprint for part in self._parts).encode()).hexdigest()[
                :16
            ]
        settings = [self.dim, self.sample_rate_hz, self.time_origin_s, self.detector.to_dict()]
        if self.iq or self.nuisance is not None:
            settings += [self.iq, len(self)]
        digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
        digest.update(self.coordinates.data)
        if self.nuisance is not None:
            digest.update(self.nuisance.data)
        return digest.hexdigest()[:16]

    def signal(self, rho: Any) -> np.ndarray:
        """The noiseless record Tr(O_i ρ) of a state, or of any Hermitian matrix, in model units."""
        array = as_array(rho, "the state")
        is_matrix = array.ndim == 2 and array.shape[0] == array.shape[1]
        matrix = hermitian(array, "the state", self.dim) if is_matrix else density_matrix(array, self.dim)
        return self.coordinates @ to_coordinates(matrix)

    def readout(self, rho: Any) -> np.ndarray:
        """The noiseless record in volts, as the digitiser sees it: after gain, hardware filter and offset."""
        return self.recorded(self.signal(rho)) + self.offsets

    def _by_part(self, columns: np.ndarray, change: Callable[[Plan, np.ndarray], np.ndarray]) -> np.ndarray:
        if len(columns) != len(self):
            raise InputError(f"the plan has {len(self):,} samples, but the record has {len(columns):,}")
        pieces = [change(part, columns[place]) for part, place in zip(self.parts, self.slices, strict=True)]
        return np.concatenate(pieces) if self._parts else pieces[0]

    def recorded(self, signal: np.ndarray) -> np.ndarray:
        """What (N,) or (N, k) signals in model units add to the record, in volts and without the offset."""

        def record(part: Plan, columns: np.ndarray) -> np.ndarray:
            volts = part.detector.gain * columns
            volts[: part.first_sample] = 0
            hardware = part.detector.filter_in == "hardware"
            return part.detector.filter(volts, part.sample_rate_hz) if hardware else volts

        return self._by_part(signal, record)

    def filtered(self, volts: np.ndarray) -> np.ndarray:
        """(N,) or (N, k) finite volts after the software filter of each part that has one."""

        def run(part: Plan, columns: np.ndarray) -> np.ndarray:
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
        return _read_only(np.concatenate([np.full(len(part), part.iq) for part in self.parts]))

    def usable(self, volts: np.ndarray) -> np.ndarray:
        """Which samples of a record, or of its start, are present, active and not clipped."""
        return np.isfinite(volts) & self.active[: len(volts)] & ~self.clipped(volts)

    def heisenberg(self, observable: Any, sample: int) -> tuple[np.ndarray, int]:
        """(A_t, index), where Tr(A_t ρ0) is ⟨A⟩ at sample `index`, the latest snapshot up to `sample`.

        Before the first snapshot this is A itself, with the index of the first sample after model time 0.
        """
        matrix = hermitian(observable, "the observable", self.dim)
        if self.evolution is None:
            raise InputError(
                "this plan holds no snapshots of its dynamics, so it knows only the initial state"
            )
        latest = int(np.searchsorted(self.evolution.samples, sample, side="right")) - 1
        if latest < 0:
            return matrix, self.first_sample
        moved = to_coordinates(matrix) @ self.evolution.maps[latest]
        return from_coordinates(moved), int(self.evolution.samples[latest])

    def _details(self) -> dict[str, Any]:
        names = "sample_rate_hz time_origin_s labels detector experiment observables evolution iq nuisance"
        return {name: getattr(self, name) for name in names.split()}

    def with_detector(self, detector: Detector) -> Plan:
        """The same operators behind another detector."""
        if self._parts:
            if any(part.detector != self.detector for part in self._parts):
                raise InputError(
                    "the parts of this plan have different detectors: change a part and join them again, "
                    "or use with_detector_settings"
                )
            return Plan.join([part.with_detector(detector) for part in self._parts])
        details: dict[str, Any] = self._details() | {"detector": detector}
        if self.experiment and isinstance(detector, Detector):
            details["experiment"] = {**self.experiment, "detector": detector.to_dict()}
        return Plan.from_coordinates(self.coordinates, **details)

    def with_detector_settings(self, **settings: Any) -> Plan:
        """The same plan with these keys changed in the detector of every part."""
        return Plan.join(
            [
                part.with_detector(Detector.from_dict(part.detector.to_dict() | settings))
                for part in self.parts
            ]
        )

    def with_coordinates(self, coordinates: Any, time_origin_s: float | None = None) -> Plan:
        """Other operators, as (N, d²) coordinates, behind the same detectors.

        A new `time_origin_s` moves every part by as much as the first. What described the old operators
        (`experiment` and `evolution`) is dropped.
        """
        rows = as_array(coordinates, "coordinates")
        if rows.shape != self.coordinates.shape:
            raise InputError(f"coordinates must have shape {self.coordinates.shape}, got {rows.shape}")
        parts = []
        for part, place in zip(self.parts, self.slices, strict=True):
            details: dict[str, Any] = part._details() | {"experiment": None, "evolution": None}
            if time_origin_s is not None:
                details["time_origin_s"] = time_origin_s + (part.time_origin_s - self.time_origin_s)
            own = rows[place].real if self.iq and not part.iq else rows[place]
            parts.append(Plan.from_coordinates(own, **details))
        return Plan.join(parts)

    def save(self, path: str | Path | BinaryIO) -> None:
        """Write a versioned .npz file, whole or not at all. It holds no pickle."""
        write_plan(path, [(part.coordinates, part._details()) for part in self.parts])

    @classmethod
    def load(cls, path: str | Path | BinaryIO) -> Plan:
        """Open a file that `save` wrote."""
        with read_plan(path, 2 * MAX_PLAN_BYTES) as parts:
            return cls.join([cls.from_coordinates(rows, **details) for rows, details in parts])

    def __repr__(self) -> str:
        return rows_text(f"Plan, d = {self.dim}", _plan_rows(self))

    def _repr_html_(self) -> str:
        return rows_html(f"Plan, d = {self.dim}", _plan_rows(self))


def _setting(value: Any) -> str:
    if isinstance(value, list | tuple | np.ndarray):
        flat = np.ravel(value)
        return f"[{', '.join(f'{x:g}' for x in flat)}]" if len(flat) <= 2 else f"[{len(flat)} values]"
    return f"{value:g}" if isinstance(value, float) else printable(value, 40)


def _extent(part: Plan) -> str:
    rate = part.sample_rate_hz
    count = f"{len(part):,}{' complex' * part.iq}"
    return f"{count} at {with_prefix(rate, 'S/s')}, {with_prefix(len(part) / rate, 's')}"


def _chain(part: Plan) -> str:
    return ", ".join(f"{key} = {_setting(value)}" for key, value in part.detector.to_dict().items())


def _plan_rows(plan: Plan) -> Rows:
    joined = len(plan.parts) > 1
    rows = [("samples", f"{len(plan):,} in {len(plan.parts)} parts" if joined else _extent(plan))]
    if joined:
        for index, part in enumerate(plan.parts[:4]):
            rows.append((f"part {index}", "; ".join(filter(None, [_extent(part), _chain(part)]))))
    elif plan.time_origin_s:
        rows.append(("time origin", with_prefix(plan.time_origin_s, "s")))
    if plan.labels:
        names = [name.replace("⟩", ">") for name in basis_labels(plan.labels, plan.dim)]
        rows.append(("basis", " ".join(names if plan.dim <= 7 else [*names[:3], "...", *names[-2:]])))
    if plan.experiment:
        rows.append(("protocol", printable(plan.experiment.get("protocol", "not named"), 60)))
    if not joined and _chain(plan):
        rows.append(("detector", _chain(plan)))
    if count := sum(part.nuisance.shape[1] for part in plan.parts if part.nuisance is not None):
        rows.append(("nuisances", str(count)))
    if plan.observables:
        rows.append(("observables", printable(", ".join(plan.observables), 80)))
    return [*rows, ("fingerprint", plan.fingerprint)]
