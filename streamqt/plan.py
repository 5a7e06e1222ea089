"""The Heisenberg operators of one shot."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from streamqt.archive import read_archive, write_archive
from streamqt.basis import from_coordinates, to_coordinates
from streamqt.checks import MAX_DIM, as_array, check_dim, check_finite, hermitian, real_number
from streamqt.detector import Detector
from streamqt.errors import InputError
from streamqt.formatting import Rows, rows_html, rows_text, with_prefix
from streamqt.labels import basis_labels, printable
from streamqt.states import density_matrix

__all__ = ["MAX_DIM", "Evolution", "Plan", "check_plan_size"]

FORMAT_VERSION = 1
MAX_PLAN_BYTES = 2**30


class Evolution(NamedTuple):
    """Snapshots of the dynamics: `maps[k]` (d², d²) takes the coordinates of ρ0 to those at `samples[k]`."""

    samples: np.ndarray
    maps: np.ndarray


def check_plan_size(samples: int, dim: int) -> None:
    """Refuse a plan whose operators would take more than 1 GiB."""
    if (size := 8 * samples * dim * dim) > MAX_PLAN_BYTES:
        raise InputError(
            f"a plan of {samples:,} samples at dimension {dim} needs {size / 2**30:,.1f} GiB, past the limit "
            f"of 1 GiB ({MAX_PLAN_BYTES // (8 * dim * dim):,} samples): lower duration_s or sample_rate_hz"
        )


def _frozen(value: Any, name: str) -> np.ndarray:
    array = as_array(value, name)
    if array.dtype.kind == "c":
        raise InputError(f"{name} must be real")
    check_finite(array, name)
    array = np.array(array, dtype=float, order="C")
    array.flags.writeable = False
    return array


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

    operators: (N, d, d) Hermitian, the O_i.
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
            check_plan_size(len(array), array.shape[-1])
        self._set(to_coordinates(hermitian(array, "operators", stack=True)), sample_rate_hz, **details)

    @classmethod
    def from_coordinates(cls, coordinates: Any, sample_rate_hz: float = 1e6, **details: Any) -> Plan:
        """A plan from the (N, d²) real coordinates of its operators."""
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
    ) -> None:
        if coordinates.ndim != 2 or math.isqrt(coordinates.shape[1]) ** 2 != coordinates.shape[1]:
            raise InputError(f"coordinates must have shape (N, d²), got {coordinates.shape}")
        self.dim = check_dim(math.isqrt(coordinates.shape[1]))
        check_plan_size(len(coordinates), self.dim)
        self.coordinates = _frozen(coordinates, "operators")
        self.sample_rate_hz = real_number(sample_rate_hz, "sample_rate_hz", positive=True)
        self.time_origin_s = real_number(time_origin_s, "time_origin_s")
        if not len(self):
            raise InputError("a plan needs at least one operator")
        # The margin keeps a sample that falls on model time 0 but for rounding.
        lead = max(-self.time_origin_s * self.sample_rate_hz - 1e-6, 0.0)
        if lead > len(self) - 1:
            raise InputError(f"time_origin_s = {time_origin_s:g} puts every sample before the controls start")
        self.first_sample = math.ceil(lead)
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

    def __len__(self) -> int:
        return len(self.coordinates)

    @cached_property
    def operators(self) -> np.ndarray:
        """The (N, d, d) operators O_i, before any detector filter."""
        operators = from_coordinates(self.coordinates)
        operators.flags.writeable = False
        return operators

    @property
    def times_s(self) -> np.ndarray:
        """The model time of each sample."""
        return self.time_origin_s + np.arange(len(self)) / self.sample_rate_hz

    @cached_property
    def fingerprint(self) -> str:
        """A digest of all that decides an estimate: operators, timing and detector."""
        settings = [self.dim, self.sample_rate_hz, self.time_origin_s, self.detector.to_dict()]
        digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
        digest.update(self.coordinates.data)
        return digest.hexdigest()[:16]

    def signal(self, rho: Any) -> np.ndarray:
        """The noiseless record Tr(O_i ρ) of a state, or of any Hermitian matrix, in model units."""
        array = as_array(rho, "the state")
        square = array.ndim == 2 and array.shape[0] == array.shape[1]
        matrix = hermitian(array, "the state", self.dim) if square else density_matrix(array, self.dim)
        return self.coordinates @ to_coordinates(matrix)

    def readout(self, rho: Any) -> np.ndarray:
        """The noiseless record in volts, as the digitiser sees it: after gain, hardware filter and offset."""
        signal = self.signal(rho)
        signal[: self.first_sample] = 0
        if self.detector.filter_in == "hardware":
            signal = self.detector.filter(signal, self.sample_rate_hz)
        return self.detector.gain * signal + self.detector.offset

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

    def with_detector(self, detector: Detector) -> Plan:
        """The same operators behind another detector."""
        experiment = self.experiment
        if experiment and isinstance(detector, Detector):
            experiment = {**experiment, "detector": detector.to_dict()}
        return Plan.from_coordinates(
            self.coordinates,
            self.sample_rate_hz,
            time_origin_s=self.time_origin_s,
            labels=self.labels,
            detector=detector,
            experiment=experiment,
            observables=self.observables,
            evolution=self.evolution,
        )

    def save(self, path: str | Path | BinaryIO) -> None:
        """Write a versioned .npz file, whole or not at all."""
        header = {
            "sample_rate_hz": self.sample_rate_hz,
            "time_origin_s": self.time_origin_s,
            "labels": self.labels,
            "detector": self.detector.to_dict(),
            "experiment": self.experiment,
            "observables": list(self.observables),
        }
        arrays = {"coordinates": self.coordinates, "observables": np.array(list(self.observables.values()))}
        if self.evolution is not None:
            arrays |= {"evolution_samples": self.evolution.samples, "evolution_maps": self.evolution.maps}
        write_archive(path, "plan", FORMAT_VERSION, header, arrays)

    @classmethod
    def load(cls, path: str | Path | BinaryIO) -> Plan:
        """Open a file that `save` wrote."""
        name, header, arrays = read_archive(path, "plan", FORMAT_VERSION, 2 * MAX_PLAN_BYTES)
        try:
            moving = "evolution_maps" in arrays
            return cls.from_coordinates(
                arrays["coordinates"],
                header["sample_rate_hz"],
                time_origin_s=header["time_origin_s"],
                labels=header["labels"],
                detector=Detector.from_dict(header["detector"]),
                experiment=header["experiment"],
                observables=dict(zip(header["observables"], arrays["observables"], strict=True)),
                evolution=Evolution(arrays["evolution_samples"], arrays["evolution_maps"])
                if moving
                else None,
            )
        except KeyError as error:
            raise InputError(f"{name} is a damaged plan: it lacks {error}") from None
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} is a damaged plan: {error}") from None

    def __repr__(self) -> str:
        return rows_text(f"Plan, d = {self.dim}", _plan_rows(self))

    def _repr_html_(self) -> str:
        return rows_html(f"Plan, d = {self.dim}", _plan_rows(self))


def _setting(value: Any) -> str:
    if isinstance(value, list | tuple | np.ndarray):
        flat = np.ravel(value)
        return f"[{', '.join(f'{x:g}' for x in flat)}]" if len(flat) <= 2 else f"[{len(flat)} values]"
    return f"{value:g}" if isinstance(value, float) else printable(value, 40)


def _plan_rows(plan: Plan) -> Rows:
    rate = plan.sample_rate_hz
    rows = [("samples", f"{len(plan):,} at {with_prefix(rate, 'S/s')}, {with_prefix(len(plan) / rate, 's')}")]
    if plan.time_origin_s:
        rows.append(("time origin", with_prefix(plan.time_origin_s, "s")))
    if plan.labels:
        names = [name.replace("⟩", ">") for name in basis_labels(plan.labels, plan.dim)]
        rows.append(("basis", " ".join(names if plan.dim <= 7 else [*names[:3], "...", *names[-2:]])))
    if plan.experiment:
        rows.append(("protocol", printable(plan.experiment.get("protocol", "not named"), 60)))
    if settings := plan.detector.to_dict():
        rows.append(("detector", ", ".join(f"{key} = {_setting(value)}" for key, value in settings.items())))
    if plan.observables:
        rows.append(("observables", printable(", ".join(plan.observables), 80)))
    return [*rows, ("fingerprint", plan.fingerprint)]
