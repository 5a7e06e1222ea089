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
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from streamqt.atoms import isotopes, saving, validation
from streamqt.atoms.atom import Atom
from streamqt.atoms.driven import DrivenAtoms
from streamqt.atoms.probe import Probe, probe
from streamqt.atoms.saving import added
from streamqt.atoms.validation import Drawn, Numbers
from streamqt.basis import to_coordinates
from streamqt.checks import as_array, hermitian, whole_number
from streamqt.detector import Detector
from streamqt.dynamics import ensemble
from streamqt.dynamics.ensemble import Rule
from streamqt.dynamics.propagation import NO_SNAPSHOTS, Progress, Propagated
from streamqt.dynamics.stepping import System
from streamqt.dynamics.superoperators import bandwidth
from streamqt.errors import InputError, StreamqtWarning
from streamqt.models.evaluator import Classes
from streamqt.models.joined import stub
from streamqt.models.model import Model
from streamqt.models.solving import solution, solved_plan
from streamqt.models.terms import (
    DETECTOR_KEYS,
    ERROR_KEYS,
    Learnt,
    Term,
    Values,
    covariance_terms,
    gain_terms,
    slow_terms,
    spread_term,
)
from streamqt.models.toml_files import write_toml
from streamqt.plan import Plan, Readout, check_plan_size
from streamqt.sampling import Grid
from streamqt.states import density_matrix

Value = TypeVar("Value")

# The default of a key whose value depends on the atom and the line.
BY_ATOM: Any = None
# The rms of a level's energy that the model leaves out, in Hz.
_LEVEL_HZ = 5.0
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
    learnt: what the real apparatus adds, by the names in `terms`, such as `{"rf_x_hz.t1": -20}`.
    """

    protocol: ClassVar[str]
    movable: ClassVar[bool] = True
    # Each list of phases, and the key of the time between them.
    PHASE_STEPS: ClassVar[dict[str, str]]
    # The amplitudes of the control fields.
    DRIVES: ClassVar[tuple[str, ...]]
    # The highest polynomial of time in which they may droop.
    _DRIVE_ORDERS: ClassVar[int] = 3
    _POSITIVE: ClassVar[tuple[str, ...]] = ("sample_rate_hz", "duration_s")
    _NOT_NEGATIVE: ClassVar[tuple[str, ...]] = ("scattering_rate_hz", "intensity_spread")
    # How settings act, as `dynamics.tables.Roles` defines it.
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
    learnt: Learnt = field(default_factory=Learnt)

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
        terms = self.terms if self.uncertainty or self.drift or self.learnt != Learnt() else {}
        known = [*numbers, *terms, *ERROR_KEYS]
        self._set("uncertainty", validation.sizes_by_key(self.uncertainty, "uncertainty", known))
        drifting = [*self.setting_widths(), *(name for name in terms if terms[name].kind != "spread")]
        self._set("drift", validation.sizes_by_key(self.drift, "drift", drifting))
        if terms:
            self._set("learnt", self._checked(self.learnt, {}, self.uncertainty))
        self._prepare()
        for doubt in () if _QUIET.get() else self._doubts():
            warnings.warn(doubt, StreamqtWarning, stacklevel=3)

    def _set(self, key: str, value: Any) -> None:
        object.__setattr__(self, key, value)

    def _choose_atom(self) -> None:
        species = self.species
        self._set("atom", species.name if isotopes.ATOMS.get(species.name) == species else species)
        self._set("line", isotopes.find_line(self.line))
        for key, default in isotopes.probe_defaults(self.protocol, self.atom, self.line).items():
            if getattr(self, key) is BY_ATOM:
                if default is None:
                    raise InputError(f"{key} has no default for an atom of your own: give it")
                self._set(key, default)

    @abstractmethod
    def _prepare(self) -> None:
        """Resolve the phases, and refuse what this protocol cannot do."""

    def _doubts(self) -> Iterator[str]:
        """What is allowed, but is probably a slip or strains the model."""
        return validation.doubts(self)

    def remarks(self) -> list[str]:
        """What is right for a simulation, and so no cause for a warning, but that a lab should know."""
        return []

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
        terms = {name: 10 * self.terms[name].width for name in self._terms_in_use(self.drift)}
        return self.setting_widths() | terms

    def setting_widths(self) -> dict[str, float]:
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
        return {key: getattr(self, key) for key in self.setting_widths()} | self._terms_in_use(self.drift)

    @abstractmethod
    def stray_operators(self) -> dict[str, tuple[np.ndarray, float]]:
        """Fields that no setting has: what one Hz of each adds to H/2π, and the rms Hz to expect."""

    @abstractmethod
    def _field_terms(self) -> dict[str, Term]:
        """How this protocol's own fields may vary within a shot, and over the atoms."""

    def _level_shifts(self) -> dict[str, tuple[np.ndarray, float]]:
        """Each level alone, and all of them as the quadratic Zeeman effect moves them: by ∓m²."""
        atom, levels = self.species, np.eye(self.dim)
        shifts = {f"level_{k}_hz": (np.diag(level), _LEVEL_HZ) for k, level in enumerate(levels)}
        bent = np.where(atom.is_upper, -1, 1) * atom.m**2
        return shifts | {"quadratic_zeeman_hz": (np.diag(bent[self._kept]), _LEVEL_HZ / 2)}

    @cached_property
    def terms(self) -> dict[str, Term]:
        strays = {name: Term(name, "offset", width=rms) for name, (_, rms) in self.stray_operators().items()}
        drives = {
            key: slow_terms(key, self._usual_drifts()[key], self._DRIVE_ORDERS)
            for key in self.DRIVES
            if getattr(self, key)
        }
        light = (
            spread_term("scattering_rate_hz", 0.05 * self.scattering_rate_hz)
            if self.scattering_rate_hz
            else {}
        )
        slow = {name: term for each in drives.values() for name, term in each.items()}
        terms = strays | self._field_terms() | slow | light | gain_terms()
        return terms | covariance_terms(terms)

    @property
    def span_s(self) -> float:
        return getattr(self.learnt, "span_s", None) or self.duration_s

    def _usual_drifts(self) -> dict[str, float]:
        drives = {key: 0.005 * abs(getattr(self, key)) for key in self.DRIVES}
        return drives | {"scattering_rate_hz": 0.05 * self.scattering_rate_hz, "time_origin_s": 1e-7}

    @property
    def drifts(self) -> dict[str, float]:
        return self._usual_drifts() | dict(self.drift)

    @property
    def fitted_by_default(self) -> tuple[str, ...]:
        return tuple(
            self._usual_drifts()
            | {key: size for key, size in self.drift.items() if size and key not in self.terms}
        )

    @property
    def ripple_s(self) -> float:
        return 0.0

    @property
    def presumed(self) -> dict[str, float]:
        return {"time_origin_s": 1.5e-6}

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        bounded = [key for key in self.setting_widths() if key in self._POSITIVE + self._NOT_NEGATIVE]
        limits = {key: (0.0, 1.0 if key == "intensity_spread" else math.inf) for key in bounded}
        return limits | self._limits_of_terms()

    def changed(self, **settings: Any) -> Self:
        """A copy with any keys replaced. Unlike `replace`, a new `duration_s` keeps drawn phases."""
        if unknown := settings.keys() - {each.name for each in fields(self)}:
            self.check_names(unknown)
            terms = {name: settings.pop(name) for name in unknown}
            errors = settings.get("uncertainty", self.uncertainty)
            settings["learnt"] = self._checked(settings.get("learnt", self.learnt), terms, errors)
        if "duration_s" in settings and "seed" not in settings:
            settings = {key: tuple(getattr(self, key)) for key in self.drawn} | settings
        token = _QUIET.set(True)
        try:
            return replace(self, **settings)
        finally:
            _QUIET.reset(token)

    def _revised(self, values: Values, drifts: Values, uncertainty: Values, learnt: Any) -> Self:
        chain = {key.removeprefix("detector."): values[key] for key in DETECTOR_KEYS if key in values}
        return self.changed(
            **{key: value for key, value in values.items() if key not in DETECTOR_KEYS},
            detector=replace(self.detector, **chain),  # type: ignore[arg-type]
            drift={**self.drift, **drifts},
            uncertainty=uncertainty,
            learnt=learnt,
        )

    def at(self, values: Values) -> Self:
        """A copy at trial settings, in microseconds because nothing is checked."""
        other = copy.copy(self)
        vars(other).update(values)
        return other

    def on_grid(self, grid: Grid) -> Self:
        timing = {"sample_rate_hz": grid.sample_rate_hz, "time_origin_s": grid.time_origin_s}
        return self.changed(**timing, duration_s=grid.samples / grid.sample_rate_hz, seed=self.seed)

    def driven(self) -> DrivenAtoms:
        return DrivenAtoms(self)

    @property
    def brightest(self) -> float:
        """The largest ξ that the quadrature can reach."""
        return 1 + 5 * self.intensity_spread if self.intensity_nodes is None else self.intensity_nodes[-1]

    def probe_rate(self) -> float:
        """A bound on the probe's generator, in units of γ_sc, over the manifolds that this model keeps."""
        hamiltonian = self.probe.effective_hamiltonian[self._kept, self._kept]
        shift = self.probe.light_shift[self._kept, self._kept]
        loss = 1j * (hamiltonian - hamiltonian.conj().T)
        return float(bandwidth(shift) + 2 * np.linalg.eigvalsh(loss)[-1])

    def intensity_quadrature(self, share: float = 1.0) -> Rule:
        """The intensities ξ at which the model is solved, and their weights, which sum to 1."""
        if self.intensity_nodes is None and not self.intensity_spread:
            return Rule(np.ones(1), np.ones(1))
        phase = share * 2 * np.pi * self.scattering_rate_hz * self.probe_rate() * max(self.grid.end_s, 0)
        if self.intensity_nodes is None:
            return ensemble.gaussian_rule(1.0, self.intensity_spread, phase, "intensity_spread", 0)
        nodes, density = np.array(self.intensity_nodes), np.array(self.intensity_weights)
        return ensemble.tabulated_rule(nodes, density, phase, "intensity_nodes")

    def classes(self, share: float = 1.0) -> Classes:
        """Each class of atoms in the ensemble: its weight, and the settings that it sees differently."""
        nodes, weights = self.intensity_quadrature(share)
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

    def _plan(self, progress: Progress | None, settings: Mapping[str, float]) -> Plan:
        if settings:
            return self.changed(**settings)._plan(progress, {})
        stubbed = stub(self, Readout(self.grid, self.detector))
        return solved_plan(self, self.driven(), progress) if stubbed is None else stubbed

    def signal(self, rho: Any) -> np.ndarray:
        """`plan().signal(rho)`, (N,), without building the plan. A stack (k, d, d) gives (k, N)."""
        array = as_array(rho, "the state")
        if array.ndim >= 2 and array.shape[-1] == array.shape[-2]:
            states = hermitian(array, "the state", self.dim, stack=array.ndim > 2)
        else:
            states = density_matrix(array, self.dim)
        columns = np.atleast_2d(to_coordinates(states)).T
        rows = solution(self, self.driven(), columns, NO_SNAPSHOTS, None).rows
        return rows.T if states.ndim == 3 else rows[:, 0]

    def to_dict(self) -> dict[str, Any]:
        """The keys of an experiment file. Drawn phases are written out, so it depends on no generator."""
        return saving.file_keys(self)

    def save(self, path: str | Path) -> None:
        """Write an experiment file, whole or not at all, keeping its comments. A .npz file is the plan."""
        if Path(path).suffix.lower() == ".npz":
            self.plan().save(path)
        else:
            write_toml(path, self.to_dict())

    def __repr__(self) -> str:
        return saving.summary(self)
