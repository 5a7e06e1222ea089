"""What the two protocols share: sampling, the probe, the ensemble, and the way from a model to a Plan."""

from __future__ import annotations

import difflib
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import tomli_w

from streamqt.archive import replacing
from streamqt.atoms import probe
from streamqt.basis import to_coordinates
from streamqt.checks import as_array, check_finite, hermitian, real_number, whole_number
from streamqt.detector import Detector
from streamqt.dynamics import ensemble
from streamqt.dynamics.ensemble import Rule
from streamqt.dynamics.propagation import Progress, Propagated, share, snapshot_samples
from streamqt.dynamics.superoperators import bandwidth
from streamqt.errors import InputError
from streamqt.plan import Evolution, Plan, check_plan_size
from streamqt.sampling import Grid
from streamqt.states import density_matrix

FORMAT_VERSION = 1
MAX_CONTROL_STEPS = 100_000
MAX_TABLE_NODES = 1000

Numbers = Sequence[float] | np.ndarray


class Drawn(tuple):
    """Phases that came from the seed, so that `replace(model, seed=2)` knows to draw them again."""


def nearest_key(key: object, known: Iterable[str]) -> str:
    return difflib.get_close_matches(str(key)[:80].lower(), list(known), 1, 0)[0]


def number_list(value: Any, key: str) -> tuple[float, ...]:
    if isinstance(value, list | tuple):
        for index, item in enumerate(value):
            if isinstance(item, bool) or not isinstance(item, numbers.Real):
                raise InputError(f"{key} must be a list of numbers, but {key}[{index}] is {item!r:.60}")
    array = as_array(value, key)
    if array.ndim != 1 or array.dtype.kind == "c":
        raise InputError(f"{key} must be a list of real numbers, got {value!r:.60}")
    check_finite(array, key)
    return tuple(array.astype(float).tolist())


@dataclass(frozen=True, kw_only=True, repr=False)
class Experiment(ABC):
    """The settings that both protocols have. Frequencies are in Hz (not rad/s) and times in seconds.

    time_origin_s: the model time of sample 0; the controls and the probe start at model time 0.
    probe_detuning_hz: laser minus F=3 → F'=3 on the D1 line.
    scattering_rate_hz: γ_sc/2π at the nominal intensity, ξ = 1.
    intensity_spread: rms of a Gaussian distribution of ξ over the atoms, cut off at ξ = 0.
    intensity_nodes, intensity_weights: instead, a density of ξ that is linear between the nodes and zero
        outside them. Its scale does not matter.
    seed: draws the phases that are not given.
    uncertainty: standard errors of calibrated settings, by name. The model itself does not use them.
    """

    protocol: ClassVar[str]
    dim: ClassVar[int]
    labels: ClassVar[list[str]]
    _POSITIVE: ClassVar[tuple[str, ...]] = ("sample_rate_hz", "duration_s")
    _NOT_NEGATIVE: ClassVar[tuple[str, ...]] = ("scattering_rate_hz", "intensity_spread")

    sample_rate_hz: float = 1e6
    duration_s: float
    time_origin_s: float = 0.0
    probe_detuning_hz: float
    scattering_rate_hz: float
    intensity_spread: float = 0.0
    intensity_nodes: Numbers | None = None
    intensity_weights: Numbers | None = None
    seed: int = 1
    detector: Detector = field(default_factory=Detector)
    uncertainty: Mapping[str, float] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        for each in fields(self):
            if each.type == "float":
                self._check_number(each.name)
        self._set("seed", whole_number(self.seed, "seed"))
        if self.seed >= 2**63:
            raise InputError(f"seed must be below 2**63, got {self.seed}")
        if self.samples < 1:
            raise InputError(f"duration_s = {self.duration_s:g} holds no sample at this sample_rate_hz")
        check_plan_size(self.samples, self.dim)
        if self.grid.first >= self.samples:
            raise InputError(
                f"time_origin_s = {self.time_origin_s:g} puts every sample before the controls start"
            )
        probe.check_detuning(self.probe_detuning_hz)
        if not isinstance(self.detector, Detector):
            self._set("detector", Detector.from_dict({} if self.detector is None else self.detector))
        self.detector.check(self.sample_rate_hz)
        self._check_intensity()
        self._check_uncertainty()

    def _set(self, key: str, value: Any) -> None:
        object.__setattr__(self, key, value)

    def _check_number(self, key: str) -> None:
        given, positive = getattr(self, key), key in self._POSITIVE
        if isinstance(given, int | float) and 1e30 < abs(given) < math.inf:
            raise InputError(f"{key} must be below 1e30 in size")
        value = real_number(given, key, positive=positive)
        if positive and value < 1e-30:
            raise InputError(f"{key} must be above 1e-30, got {value:g}")
        if key in self._NOT_NEGATIVE and value < 0:
            raise InputError(f"{key} must be zero or more, got {value:g}")
        self._set(key, value)

    def _check_intensity(self) -> None:
        if self.intensity_spread > 1:
            raise InputError(
                f"intensity_spread is a fraction (5 % is 0.05) of at most 1, got {self.intensity_spread:g}"
            )
        if self.intensity_nodes is None and self.intensity_weights is None:
            return
        if self.intensity_nodes is None or self.intensity_weights is None:
            raise InputError("intensity_nodes and intensity_weights must be given together")
        if self.intensity_spread:
            raise InputError("give either intensity_spread or intensity_nodes and intensity_weights")
        nodes = number_list(self.intensity_nodes, "intensity_nodes")
        weights = number_list(self.intensity_weights, "intensity_weights")
        if not 2 <= len(nodes) <= MAX_TABLE_NODES or nodes[0] < 0 or np.diff(nodes).min() < 1e-9:
            raise InputError(f"intensity_nodes must be 2 to {MAX_TABLE_NODES} increasing values, from 0 up")
        if len(weights) != len(nodes):
            raise InputError(f"intensity_weights has {len(weights)} values for {len(nodes)} intensity_nodes")
        if min(weights) < 0 or max(weights) == 0:
            raise InputError("intensity_weights must be zero or more, and not all zero")
        self._set("intensity_nodes", nodes)
        self._set("intensity_weights", weights)

    def _check_uncertainty(self) -> None:
        if not isinstance(self.uncertainty, Mapping):
            raise InputError(f"uncertainty must be a table of standard errors, got {self.uncertainty!r:.60}")
        known, errors = [each.name for each in fields(self) if each.type == "float"], {}
        for key, value in self.uncertainty.items():
            if key not in known:
                raise InputError(
                    f"unknown key {key!r} in uncertainty; did you mean {nearest_key(key, known)!r}?"
                )
            errors[key] = real_number(value, f"uncertainty.{key}")
            if errors[key] < 0:
                raise InputError(f"uncertainty.{key} must be zero or more, got {value}")
        self._set("uncertainty", errors)

    def _control_steps(self, key: str) -> tuple[int, int]:
        """How many intervals of this key's length cover `duration_s`, and how many the record needs.

        A record that starts late may overrun the controls by up to one interval, so that fitting
        time_origin_s does not invalidate a waveform.
        """
        step = getattr(self, key)
        if step >= 1:
            raise InputError(f"{key} must be below one second (write 30 µs as 30e-6), got {step:g}")
        end = self.duration_s + self.time_origin_s
        if max(end, self.duration_s) / step > MAX_CONTROL_STEPS:
            raise InputError(
                f"{key} = {step:g} cuts duration_s and time_origin_s into more than "
                f"{MAX_CONTROL_STEPS:,} control steps"
            )
        needed = max(min(self.duration_s, self.grid.end_s), self.grid.end_s - step)
        return max(1, math.ceil(self.duration_s / step - 1e-9)), max(1, math.ceil(needed / step - 1e-9))

    def _resolve_phases(self, key: str, drawn: np.ndarray, needed: int, step_key: str) -> None:
        given = getattr(self, key)
        if given is None or isinstance(given, Drawn):
            self._set(key, Drawn(drawn.tolist()))
            return
        phases = number_list(given, key)
        if len(phases) < needed:
            raise InputError(
                f"{key} has {len(phases)} phases, but a record that ends at {self.grid.end_s:g} s needs "
                f"{needed} at {step_key} = {getattr(self, step_key):g}: add phases or shorten duration_s"
            )
        self._set(key, phases)

    @property
    def samples(self) -> int:
        return round(self.duration_s * self.sample_rate_hz)

    @property
    def grid(self) -> Grid:
        return Grid(self.samples, self.sample_rate_hz, self.time_origin_s)

    @property
    def times_s(self) -> np.ndarray:
        """The model time of each sample."""
        return self.grid.times_s

    @property
    def _brightest(self) -> float:
        """The largest ξ that the quadrature can reach."""
        return 1 + 5 * self.intensity_spread if self.intensity_nodes is None else self.intensity_nodes[-1]

    def _probe_rate(self) -> float:
        """A bound on the probe's generator, in units of γ_sc, over the manifolds that this model keeps."""
        kept = slice(-self.dim, None)
        hamiltonian = probe.effective_hamiltonian(self.probe_detuning_hz)[kept, kept]
        shift, loss = (hamiltonian + hamiltonian.conj().T) / 2, 1j * (hamiltonian - hamiltonian.conj().T)
        return float(bandwidth(shift) + 2 * np.linalg.eigvalsh(loss)[-1])

    def intensity_quadrature(self, tolerance: float = ensemble.TOLERANCE) -> Rule:
        """The intensities ξ at which the model is solved, and their weights, which sum to 1."""
        phase = 2 * np.pi * self.scattering_rate_hz * self._probe_rate() * max(self.grid.end_s, 0)
        if self.intensity_nodes is None:
            return ensemble.gaussian_rule(1.0, self.intensity_spread, phase, "intensity_spread", 0, tolerance)
        nodes, density = np.array(self.intensity_nodes), np.array(self.intensity_weights)
        return ensemble.tabulated_rule(nodes, density, phase, "intensity_nodes", tolerance)

    @abstractmethod
    def observable(self) -> np.ndarray:
        """The (d, d) operator that the polarimeter reads."""

    @abstractmethod
    def observables(self) -> dict[str, np.ndarray]:
        """The named operators that the plan carries."""

    @abstractmethod
    def _members(self) -> list[tuple[float, tuple[float, ...]]]:
        """Each class of atoms in the ensemble: its weight, and its local conditions."""

    @abstractmethod
    def _propagate(
        self, local: tuple[float, ...], columns: np.ndarray, snapshots: np.ndarray, progress: Progress | None
    ) -> Propagated:
        """Solve the master equation for one class of atoms."""

    def _average(self, columns: np.ndarray, snapshots: np.ndarray, progress: Progress | None) -> Propagated:
        members = self._members()
        total = None
        for index, (weight, local) in enumerate(members):
            record = self._propagate(local, columns, snapshots, share(progress, index, len(members)))
            for part, array in enumerate(record):
                array *= weight
                if total is not None:
                    array += total[part]
            total = record
        assert total is not None
        return total

    def plan(self, progress: Progress | None = None) -> Plan:
        """Work out the Heisenberg operator of every sample. `progress` is called with the fraction done."""
        snapshots = snapshot_samples(self.grid, self.dim)
        rows, maps = self._average(np.eye(self.dim**2), snapshots, progress)
        return Plan.from_coordinates(
            rows,
            self.sample_rate_hz,
            time_origin_s=self.time_origin_s,
            labels=self.labels,
            detector=self.detector,
            experiment=self.to_dict(),
            observables=self.observables(),
            evolution=Evolution(snapshots, maps),
        )

    def signal(self, rho: Any) -> np.ndarray:
        """`plan().signal(rho)`, (N,), without building the plan. A stack (k, d, d) gives (k, N)."""
        array = as_array(rho, "the state")
        if array.ndim >= 2 and array.shape[-1] == array.shape[-2]:
            states = hermitian(array, "the state", self.dim, stack=array.ndim > 2)
        else:
            states = density_matrix(array, self.dim)
        columns = np.atleast_2d(to_coordinates(states)).T
        rows = self._average(columns, np.empty(0, int), None).rows
        return rows.T if states.ndim == 3 else rows[:, 0]

    def to_dict(self) -> dict[str, Any]:
        """The keys of an experiment file. Drawn phases are written out, so it depends on no generator."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        tables = {
            "detector": values.pop("detector").to_dict(),
            "uncertainty": dict(values.pop("uncertainty")),
        }
        return {
            "format_version": FORMAT_VERSION,
            "protocol": self.protocol,
            **{key: value for key, value in values.items() if not isinstance(value, tuple | None)},
            **{key: list(value) for key, value in values.items() if isinstance(value, tuple)},
            **{key: table for key, table in tables.items() if table},
        }

    def save(self, path: str | Path) -> None:
        """Write an experiment file, whole or not at all."""
        with replacing(path) as file:
            tomli_w.dump(self.to_dict(), file)

    def __repr__(self) -> str:
        settings = self.to_dict()
        shown = (
            f"{key}=<{len(value)} values>" if isinstance(value, list) else f"{key}={value!r}"
            for key, value in settings.items()
            if key not in ("format_version", "protocol")
        )
        return f"{type(self).__name__}({', '.join(shown)})"
