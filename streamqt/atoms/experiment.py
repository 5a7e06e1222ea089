"""What the two protocols share: the atom, the probe, sampling, the ensemble, and the way to a Plan."""

from __future__ import annotations

import copy
import inspect
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
import tomli_w

from streamqt.archive import replacing
from streamqt.atoms import isotopes, validation
from streamqt.atoms.atom import Atom
from streamqt.atoms.phase_files import Resampler, read_phases
from streamqt.atoms.probe import Probe, probe
from streamqt.atoms.validation import Drawn, Numbers
from streamqt.basis import to_coordinates
from streamqt.checks import as_array, hermitian, whole_number
from streamqt.detector import Detector
from streamqt.dynamics import ensemble
from streamqt.dynamics.ensemble import Rule
from streamqt.dynamics.propagation import Progress, Propagated, share, snapshot_samples
from streamqt.dynamics.stand_in import DrivenStandIn
from streamqt.dynamics.stepping import System
from streamqt.dynamics.superoperators import bandwidth
from streamqt.dynamics.tables import Classes, Values
from streamqt.errors import InputError, StreamqtWarning
from streamqt.models.model import Model, StandIn
from streamqt.plan import Evolution, Plan, check_plan_size
from streamqt.sampling import Grid
from streamqt.states import density_matrix

Value = TypeVar("Value")

FORMAT_VERSION = 1
# The default of a key whose value depends on the atom and the line.
BY_ATOM: Any = None
# A stand-in keeps about 60 bytes for each of these matrix elements.
_MAX_STAND_IN_ELEMENTS = 8_000_000
# Set while a model is copied at other values, whose user has heard its doubts already.
_QUIET = ContextVar("quiet", default=False)


class _OnClassToo(Generic[Value]):
    """A property that the class has too, where it is that of the default atom: `RfMicrowave.dim`."""

    def __init__(self, getter: Callable[[Any], Value]) -> None:
        self._getter = getter

    def __get__(self, model: object, protocol: type) -> Value:
        if model is None and inspect.isabstract(protocol):
            raise AttributeError(self._getter.__name__)
        return self._getter(protocol() if model is None else model)


def added(default: Any) -> Any:
    """A field that is saved only when it is used, so that earlier releases open every file that they can."""
    return field(default=default, metadata={"sparse": True})


@dataclass(frozen=True, kw_only=True, repr=False)
class Experiment(Model, ABC):
    """The settings that both protocols have. Frequencies are in Hz (not rad/s) and times in seconds.

    atom: a name, or an `Atom` of your own. line: "D1" or "D2".
    time_origin_s: the model time of sample 0; the controls and the probe start at model time 0.
    probe_detuning_hz: laser minus the transition from the lower manifold to the F' of the same value.
    scattering_rate_hz: γ_sc/2π at the nominal intensity, ξ = 1.
    intensity_spread: rms of a Gaussian distribution of ξ over the atoms, cut off at ξ = 0.
    intensity_nodes, intensity_weights: instead, a density of ξ that is linear between the nodes and zero
        outside them. Its scale does not matter.
    seed: draws the phases that are not given.
    drift: rms drifts from shot to shot, by name, in place of the usual ones. Zero keeps a setting fixed.
    uncertainty: standard errors of calibrated settings, by name. The model itself does not use them.
    """

    protocol: ClassVar[str]
    # Each list of phases, and the key of the time between them.
    PHASE_STEPS: ClassVar[dict[str, str]]
    # The amplitudes of the control fields.
    DRIVES: ClassVar[tuple[str, ...]]
    _POSITIVE: ClassVar[tuple[str, ...]] = ("sample_rate_hz", "duration_s")
    _NOT_NEGATIVE: ClassVar[tuple[str, ...]] = ("scattering_rate_hz", "intensity_spread")
    # How settings act, as `dynamics.tables.Adjustable` defines it.
    linear: ClassVar[tuple[str, ...]] = ("scattering_rate_hz",)
    retiming: ClassVar[tuple[str, ...]] = ("probe_detuning_hz",)
    rippling: ClassVar[tuple[str, ...]] = ()

    atom: str | Atom = added(isotopes.DEFAULT_ATOM)  # noqa: RUF009
    line: str = added(isotopes.DEFAULT_LINE)
    sample_rate_hz: float = 1e6
    duration_s: float = BY_ATOM
    time_origin_s: float = 0.0
    probe_detuning_hz: float = BY_ATOM
    scattering_rate_hz: float = BY_ATOM
    intensity_spread: float = 0.0
    intensity_nodes: Numbers | None = None
    intensity_weights: Numbers | None = None
    seed: int = 1
    detector: Detector = field(default_factory=Detector)
    drift: Mapping[str, float] = field(default_factory=dict, hash=False)
    uncertainty: Mapping[str, float] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        self._choose_atom()
        numbers = [each.name for each in fields(self) if each.type == "float"]
        for key in numbers:
            signs = key in self._POSITIVE, key in self._NOT_NEGATIVE
            self._set(key, validation.number(getattr(self, key), key, *signs))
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
        self.probe.check("probe_detuning_hz")
        if not isinstance(self.detector, Detector):
            self._set("detector", Detector.from_dict({} if self.detector is None else self.detector))
        self.detector.check(self.sample_rate_hz)
        table = validation.intensity_table(
            self.intensity_spread, self.intensity_nodes, self.intensity_weights
        )
        self._set("intensity_nodes", table[0])
        self._set("intensity_weights", table[1])
        self._set("uncertainty", validation.sizes_by_key(self.uncertainty, "uncertainty", numbers))
        self._set("drift", validation.sizes_by_key(self.drift, "drift", list(self.widths)))
        self._prepare()
        for doubt in () if _QUIET.get() else self._doubts():
            warnings.warn(doubt, StreamqtWarning, stacklevel=3)

    def _set(self, key: str, value: Any) -> None:
        object.__setattr__(self, key, value)

    def _choose_atom(self) -> None:
        species = self.species
        self._set("atom", species.name if isotopes.ATOMS.get(species.name) == species else species)
        self._set("line", isotopes.find_line(self.line))
        table = isotopes.PROBE_DEFAULTS[self.protocol]
        # For an atom of the user's, any duration will do for a start, but no detuning suits every atom.
        defaults = None, None, table[isotopes.DEFAULT_ATOM, isotopes.DEFAULT_LINE][2]
        known = table.get((species.name, self.line)) if isinstance(self.atom, str) else None
        for key, default in zip(isotopes.PROBE_KEYS, known or defaults, strict=True):
            if getattr(self, key) is BY_ATOM:
                if default is None:
                    raise InputError(f"{key} has no default for an atom of your own: give it")
                self._set(key, default)

    @abstractmethod
    def _prepare(self) -> None:
        """Resolve the phases, and refuse what this protocol cannot do."""

    def _doubts(self) -> Iterator[str]:
        """What is allowed, but is probably a slip or strains the model."""
        for key, step in self.PHASE_STEPS.items():
            if not isinstance(phases := getattr(self, key), Drawn):
                yield from validation.doubts_of_phases(
                    phases, key, step, validation.control_steps(self, step)[1]
                )
        yield from validation.doubts_of_frequencies(self)

    def remarks(self) -> list[str]:
        """What is right for a simulation, and so no cause for a warning, but that a lab should know."""
        return []

    def _resolve_phases(self, key: str, drawn: np.ndarray, needed: int, resample: Resampler) -> None:
        given, step_key = getattr(self, key), self.PHASE_STEPS[key]
        if given is None or isinstance(given, Drawn):
            self._set(key, Drawn(drawn.tolist()))
            return
        if isinstance(given, str | Path):
            given = read_phases(given, key, step_key, getattr(self, step_key), resample)
        phases = validation.number_list(given, key)
        if len(phases) < needed:
            raise InputError(
                f"{key} has {len(phases)} phases, but a record that ends at {self.grid.end_s:g} s needs "
                f"{needed} at {step_key} = {getattr(self, step_key):g}: add phases or shorten duration_s"
            )
        self._set(key, phases)

    @property
    def drawn(self) -> list[str]:
        """The keys whose phases came from the seed."""
        return [key for key in self.PHASE_STEPS if isinstance(getattr(self, key), Drawn)]

    @property
    def species(self) -> Atom:
        """The constants of `atom`."""
        return isotopes.find_atom(self.atom)

    @property
    def probe(self) -> Probe:
        return probe(self.species, self.line, self.probe_detuning_hz)

    @property
    @abstractmethod
    def _kept(self) -> slice:
        """The ground states that this protocol follows."""

    @_OnClassToo
    def dim(self) -> int:
        return len(self.species.m[self._kept])

    @_OnClassToo
    def labels(self) -> list[str]:
        return self.species.labels[self._kept]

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
    def widths(self) -> dict[str, float]:
        """Every setting that can be fitted, with a change of it that is large but plausible."""
        widths = {key: 0.06 * abs(getattr(self, key)) or 100.0 for key in self.DRIVES}
        return widths | {
            "scattering_rate_hz": 0.6 * self.scattering_rate_hz or 10.0,
            "time_origin_s": 1e-6,
            "probe_detuning_hz": 0.05 * self.probe.nearest_hz,
            **({"intensity_spread": 0.05} if self.intensity_nodes is None else {}),
        }

    @property
    def settings(self) -> dict[str, float]:
        return {key: getattr(self, key) for key in self.widths}

    def _usual_drifts(self) -> dict[str, float]:
        drives = {key: 0.005 * abs(getattr(self, key)) for key in self.DRIVES}
        return drives | {"scattering_rate_hz": 0.05 * self.scattering_rate_hz, "time_origin_s": 1e-7}

    @property
    def drifts(self) -> dict[str, float]:
        return self._usual_drifts() | dict(self.drift)

    @property
    def fitted_by_default(self) -> tuple[str, ...]:
        return tuple(self._usual_drifts() | {key: size for key, size in self.drift.items() if size})

    @property
    def ripple_s(self) -> float:
        return 0.0

    @property
    def presumed(self) -> dict[str, float]:
        return {"time_origin_s": 1.5e-6}

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        bounded = [key for key in self.widths if key in self._POSITIVE + self._NOT_NEGATIVE]
        return {key: (0.0, 1.0 if key == "intensity_spread" else math.inf) for key in bounded}

    def changed(self, **settings: Any) -> Self:
        """A copy with any keys replaced. Unlike `replace`, a new `duration_s` keeps drawn phases."""
        if unknown := settings.keys() - {each.name for each in fields(self)}:
            self.check_names(unknown)
        if "duration_s" in settings and "seed" not in settings:
            settings = {key: tuple(getattr(self, key)) for key in self.drawn} | settings
        token = _QUIET.set(True)
        try:
            return replace(self, **settings)
        finally:
            _QUIET.reset(token)

    def at(self, values: Values) -> Self:
        """A copy at trial settings, in microseconds because nothing is checked."""
        other = copy.copy(self)
        vars(other).update(values)
        return other

    def stand_in(self) -> StandIn | None:
        steps = max(self.samples, self.grid.end_s / self.system().step_s)
        return DrivenStandIn(self) if steps * self.dim**2 <= _MAX_STAND_IN_ELEMENTS else None

    @property
    def brightest(self) -> float:
        """The largest ξ that the quadrature can reach."""
        return 1 + 5 * self.intensity_spread if self.intensity_nodes is None else self.intensity_nodes[-1]

    def probe_rate(self) -> float:
        """A bound on the probe's generator, in units of γ_sc, over the manifolds that this model keeps."""
        hamiltonian = self.probe.effective_hamiltonian[self._kept, self._kept]
        shift, loss = (hamiltonian + hamiltonian.conj().T) / 2, 1j * (hamiltonian - hamiltonian.conj().T)
        return float(bandwidth(shift) + 2 * np.linalg.eigvalsh(loss)[-1])

    def intensity_quadrature(self, tolerance: float = ensemble.TOLERANCE, share: float = 1.0) -> Rule:
        """The intensities ξ at which the model is solved, and their weights, which sum to 1."""
        if self.intensity_nodes is None and not self.intensity_spread:
            return Rule(np.ones(1), np.ones(1))
        phase = share * 2 * np.pi * self.scattering_rate_hz * self.probe_rate() * max(self.grid.end_s, 0)
        if self.intensity_nodes is None:
            return ensemble.gaussian_rule(1.0, self.intensity_spread, phase, "intensity_spread", 0, tolerance)
        nodes, density = np.array(self.intensity_nodes), np.array(self.intensity_weights)
        return ensemble.tabulated_rule(nodes, density, phase, "intensity_nodes", tolerance)

    def classes(self, share: float = 1.0) -> Classes:
        """Each class of atoms in the ensemble: its weight, and the settings that it sees differently."""
        nodes, weights = self.intensity_quadrature(share=share)
        rates = self.scattering_rate_hz * nodes
        return [(weight, {"scattering_rate_hz": rate}) for rate, weight in zip(rates, weights, strict=True)]

    @abstractmethod
    def observable(self) -> np.ndarray:
        """The (d, d) operator that the polarimeter reads."""

    @abstractmethod
    def observables(self) -> dict[str, np.ndarray]:
        """The named operators that the plan carries."""

    @abstractmethod
    def system(self) -> System:
        """The master equation of the atoms that see exactly these settings."""

    @abstractmethod
    def propagate(self, columns: np.ndarray, snapshots: np.ndarray, progress: Progress | None) -> Propagated:
        """Solve that master equation for coordinates (d², k)."""

    def average(self, columns: np.ndarray, snapshots: np.ndarray, progress: Progress | None) -> Propagated:
        """`propagate`, averaged over the ensemble."""
        classes = self.classes()
        return ensemble.weighted_sum(
            (weight, self.at(local).propagate(columns, snapshots, share(progress, index, len(classes))))
            for index, (weight, local) in enumerate(classes)
        )

    def plan(self, progress: Progress | None = None, **settings: float) -> Plan:
        """Work out the Heisenberg operator of every sample. `progress` is called with the fraction done."""
        if settings:
            return self.changed(**settings).plan(progress)
        snapshots = snapshot_samples(self.grid, self.dim)
        rows, maps = self.average(np.eye(self.dim**2), snapshots, progress)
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
        rows = self.average(columns, np.empty(0, int), None).rows
        return rows.T if states.ndim == 3 else rows[:, 0]

    def to_dict(self) -> dict[str, Any]:
        """The keys of an experiment file. Drawn phases are written out, so it depends on no generator."""
        values = {
            each.name: value
            for each in fields(self)
            if (value := getattr(self, each.name)) is not None
            and not (each.metadata and value == each.default)
        }
        tables = {"atom": values.pop("atom").to_dict()} if isinstance(self.atom, Atom) else {}
        tables["detector"] = values.pop("detector").to_dict()
        tables |= {key: dict(values.pop(key)) for key in ("drift", "uncertainty")}
        return {
            "format_version": FORMAT_VERSION,
            "protocol": self.protocol,
            **{key: value for key, value in values.items() if not isinstance(value, tuple)},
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
