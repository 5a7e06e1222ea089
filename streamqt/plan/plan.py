"""A plan: the operator that each sample of a shot measures, behind a readout."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO, Self, TypeVar, cast

import numpy as np

from streamqt.basis import from_coordinates, to_coordinates
from streamqt.checks import as_array, check_dim, hermitian, square
from streamqt.detector import Detector
from streamqt.errors import InputError
from streamqt.formatting import rows_html, rows_text
from streamqt.plan.evolution import Evolution, checked_evolution, joined_evolution
from streamqt.plan.file import read_plan, write_plan
from streamqt.plan.readout import MAX_PLAN_BYTES, Readout, checked_iq, frozen, read_only
from streamqt.plan.sensitivity import Sensitivity
from streamqt.plan.text import plan_rows
from streamqt.sampling import Grid
from streamqt.states import density_matrix

Derived = TypeVar("Derived")
_READOUT = "sample_rate_hz", "time_origin_s", "detector", "iq", "nuisance"


def check_plan_size(samples: int, dim: int, iq: bool = False) -> None:
    """Refuse a plan whose operators would take more than 1 GiB."""
    each = 8 * (1 + iq) * dim * dim
    if (size := samples * each) > MAX_PLAN_BYTES:
        raise InputError(
            f"a plan of {samples:,} samples at dimension {dim} needs {size / 2**30:,.1f} GiB, past the limit "
            f"of 1 GiB ({MAX_PLAN_BYTES // each:,} samples): lower duration_s or sample_rate_hz"
        )


class Plan(Readout):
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

    >>> plan = Plan([[[1, 0], [0, -1]]] * 2, detector=Detector(gain=0.5, offset=0.1))
    >>> plan.readout([1, 0]).round(3).tolist()
    [0.6, 0.6]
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

    @classmethod
    def behind(cls, readout: Readout, coordinates: Any, **details: Any) -> Plan:
        """The plan of (N, d²) coordinates and a readout. `details`, such as `labels`, go to every part."""
        rows = as_array(coordinates, "coordinates")
        if rows.ndim != 2 or len(rows) != len(readout):
            raise InputError(f"coordinates must have shape ({len(readout)}, d²), got {rows.shape}")
        parts = []
        for part, place in zip(readout.parts, readout.slices, strict=True):
            own = rows[place].real if readout.iq and not part.iq else rows[place]
            parts.append(
                cls.from_coordinates(own, **{name: getattr(part, name) for name in _READOUT}, **details)
            )
        return cls.join(parts)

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
        sensitivity: Sensitivity | None = None,
    ) -> None:
        if coordinates.ndim != 2 or math.isqrt(coordinates.shape[1]) ** 2 != coordinates.shape[1]:
            raise InputError(f"coordinates must have shape (N, d²), got {coordinates.shape}")
        self.dim = check_dim(math.isqrt(coordinates.shape[1]))
        check_plan_size(len(coordinates), self.dim, checked_iq(iq))
        self.coordinates = frozen(coordinates, "operators", bool(iq))
        super().__init__(Grid(len(coordinates), sample_rate_hz, time_origin_s), detector, iq, nuisance)
        if labels is not None and (len(labels) != self.dim or not all(isinstance(s, str) for s in labels)):
            raise InputError(f"labels must be {self.dim} strings, one for each basis state")
        self.labels = None if labels is None else tuple(labels)
        try:
            text = json.dumps(None if experiment is None else dict(experiment))
        except (TypeError, ValueError) as error:
            raise InputError(f"experiment must hold only numbers, text, lists and tables ({error})") from None
        self.experiment: dict[str, Any] | None = json.loads(text)
        self.observables = {
            str(name): hermitian(matrix, f"observable {name!r}", self.dim).copy()
            for name, matrix in (observables or {}).items()
        }
        self.evolution = None if evolution is None else checked_evolution(evolution, len(self), self.dim)
        self.sensitivity, self.calibrated = sensitivity, sensitivity is not None

    def _take_parts(self, parts: tuple[Self, ...]) -> None:
        if len(dims := sorted({part.dim for part in parts})) > 1:
            raise InputError(f"joined plans measure one state, but these have dimensions {dims}")
        if len(labels := {part.labels for part in parts} - {None}) > 1:
            raise InputError("joined plans must use one basis, but these have different labels")
        check_plan_size(len(self), dims[0], self.iq)
        self._parts, self.dim, self.labels, self.experiment = parts, dims[0], next(iter(labels), None), None
        self.coordinates = frozen(np.concatenate([part.coordinates for part in parts]), "operators", self.iq)
        self.observables = {name: matrix for part in parts[::-1] for name, matrix in part.observables.items()}
        self.evolution = joined_evolution(parts, self.slices)
        self.sensitivity, self.calibrated = None, any(part.calibrated for part in parts)

    def derived(self, key: Hashable, make: Callable[[], Derived]) -> Derived:
        """What `make` gave for this key, which lives as long as the plan and is left out of its copies.

        It should hold no reference to the plan, or only the garbage collector can free the two.
        """
        known = self.__dict__.setdefault("_derived", {})
        return known[key] if key in known else known.setdefault(key, make())  # type: ignore[no-any-return]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_derived"}

    @cached_property
    def operators(self) -> np.ndarray:
        """The (N, d, d) operators O_i, before any detector filter."""
        operators = from_coordinates(self.coordinates.real)
        if self.iq:
            operators += 1j * from_coordinates(self.coordinates.imag)
        return read_only(operators)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of all that decides an estimate: operators, timing, detector and nuisances."""
        if self._parts:
            names = " ".join(part.fingerprint for part in self._parts)
            return hashlib.sha256(names.encode()).hexdigest()[:16]
        settings = [self.dim, self.sample_rate_hz, self.time_origin_s, self.detector.to_dict()]
        if self.iq or self.nuisance is not None:
            settings += [self.iq, len(self)]
        if self.sensitivity:
            settings += [self.sensitivity.names]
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
        names = *_READOUT, "labels", "experiment", "observables", "evolution", "sensitivity"
        return {name: getattr(self, name) for name in names}

    def with_sensitivity(self, parts: Sequence[Sensitivity]) -> Plan:
        """The same plan, with the errors of its calibration for each part."""
        changed = [
            (part.coordinates, part._details() | {"sensitivity": own})
            for part, own in zip(self.parts, parts, strict=True)
        ]
        return Plan.join(Plan.from_coordinates(rows, **cast(Any, details)) for rows, details in changed)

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
        readout = self if time_origin_s is None else self.with_origin(time_origin_s)
        return Plan.behind(readout, rows, labels=self.labels, observables=self.observables)

    def save(self, path: str | Path | BinaryIO) -> None:
        """Write a versioned .npz file, whole or not at all. It holds no pickle."""
        write_plan(path, [(part.coordinates, part._details()) for part in self.parts])

    @classmethod
    def load(cls, path: str | Path | BinaryIO) -> Plan:
        """Open a file that `save` wrote."""
        with read_plan(path, 2 * MAX_PLAN_BYTES) as parts:
            return cls.join([cls.from_coordinates(rows, **details) for rows, details in parts])

    def __repr__(self) -> str:
        return rows_text(f"Plan, d = {self.dim}", plan_rows(self))

    def _repr_html_(self) -> str:
        return rows_html(f"Plan, d = {self.dim}", plan_rows(self))
