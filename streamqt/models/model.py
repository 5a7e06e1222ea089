"""Settings in, Plan out: all that calibration, tracking and design need to know of an apparatus."""

from __future__ import annotations

import copy
import difflib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from streamqt.checks import real_number
from streamqt.errors import InputError
from streamqt.models.evaluator import Evaluator, ModelError
from streamqt.models.joined import joined, tracing
from streamqt.models.saving import Source, write_tables
from streamqt.models.settings import UNLIMITED, check_limits, check_signature, checked_drift, checked_setting
from streamqt.models.terms import (
    ERROR_KEYS,
    Learnt,
    Term,
    Values,
    check_keys,
    flattened,
    gain_terms,
    slow_terms,
    spread_term,
)
from streamqt.models.uncertainty import with_errors
from streamqt.models.user_code import call_text, describe, file_of, shape_text
from streamqt.plan import Plan, Readout
from streamqt.sampling import Grid

if TYPE_CHECKING:
    from streamqt.dynamics.tables import Driven

__all__ = ["Model", "ModelError"]

MAX_SETTINGS = 256


class Model:
    """A function from settings to a Plan, with each setting's value and rms drift.

    `Model(build, offset_hz=(-71, 3), decay=(3.5, 0.5))` calls `build(offset_hz=..., decay=...)`, which must
    return a Plan of one length and dimension whatever the settings. A drift is how far the setting moves
    from shot to shot, in its own unit. A setting with no drift is fitted by `calibrate` alone.

    `decay=(3.5, 0.5, 0, None)` also gives the lowest and highest value that any fit may try.

    The built-in experiments are Models too.

    uncertainty: standard errors of calibrated settings, by name. learnt: what else a calibration found.

    >>> model = Model(lambda gain: Plan(gain * np.array([np.diag([1, -1])])), gain=(2, 0.1, 0, 5))
    >>> model.plan(gain=3).signal([1, 0]).round(6).tolist(), model.limits
    ([3.0], {'gain': (0.0, 5.0)})
    """

    uncertainty: Mapping[str, float]
    learnt: Learnt = Learnt()
    movable: ClassVar[bool] = False
    _driven: Driven | None = None
    _catalogue: Mapping[str, Term] = {}

    def __init__(self, build: Callable[..., Plan], /, **settings: Sequence[float | None]) -> None:
        if not callable(build):
            raise InputError(f"a Model needs a function that returns a Plan, got {type(build).__name__}")
        if len(settings) > MAX_SETTINGS:
            raise InputError(f"a Model can have {MAX_SETTINGS} settings at most, got {len(settings)}")
        given = {name: checked_setting(name, numbers) for name, numbers in settings.items()}
        check_signature(build, given)
        self._build = build
        self._values = {name: each[0] for name, each in given.items()}
        self._drifts = {name: each[1] for name, each in given.items()}
        self._limits = {name: each[2:] for name, each in given.items() if each[2:] != UNLIMITED}
        self._catalogue = {
            key: term
            for name, drift in self._drifts.items()
            for key, term in spread_term(name, drift).items()
        }
        self._shape: str | None = None
        self._source: Source | None = None
        self.uncertainty = {}

    @staticmethod
    def from_master_equation(
        hamiltonian: Any,
        jump_operators: Any,
        observable: Any,
        *,
        terms: Mapping[str, Sequence[Any]] | None = None,
        **keywords: Any,
    ) -> Model:
        """A system of your own, with the quick signals and slopes that the built-in atoms have.

        It takes all that `streamqt.dynamics.plan_from_master_equation` does, and
        terms: `{name: (operator, value, rms drift)}`, perhaps with low and high as well. H gains value ×
            operator, which is in rad/s per unit and in any form that the Hamiltonian can take.

        >>> x, z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
        >>> terms = {"hz": (np.pi * x, 1e5, 50)}
        >>> model = Model.from_master_equation(0 * z, [], z, duration_s=2e-6, terms=terms)
        >>> model.plan(hz=5e5).signal([1, 0]).round(6).tolist()
        [1.0, -1.0]
        """
        from streamqt.dynamics.equation import Equation

        if not isinstance(terms, Mapping | None):
            raise InputError(f"terms must be a dict, got {type(terms).__name__}")
        terms = terms or {}
        for name, term in terms.items():
            if not (isinstance(name, str) and isinstance(term, list | tuple) and len(term) in (3, 5)):
                raise InputError(
                    f"terms[{name!r:.80}] must be (operator, value, rms drift), or with low and high"
                )
            if "." in name or name == "gain":
                raise InputError(f"a term cannot be called {name!r:.80}: choose another name, with no dot")
        settings = {name: checked_setting(name, term[1:]) for name, term in terms.items()}
        reach = {name: abs(value) + 3 * drift for name, (value, drift, _, _) in settings.items()}
        operators = {name: term[0] for name, term in terms.items()}
        equation = Equation((hamiltonian, jump_operators, observable), keywords, operators, reach)
        model = Model(equation.build, **settings)
        if equation.alone:
            catalogue = {name: Term(name, "offset", width=0.3) for name in equation.spreads} | gain_terms()
            for name, drift in model.drifts.items():
                size = drift or 1 / (equation.phase(name) or 1.0)
                catalogue |= slow_terms(name, size, 5, bool(drift)) | spread_term(name, size)
            model._driven, model._catalogue = equation, catalogue
        return model

    @property
    def settings(self) -> Mapping[str, float]:
        """The value of every setting that can be fitted, and of each term that is in use."""
        return self._values | self._terms_in_use(self._drifts)

    def _terms_in_use(self, drifts: Values) -> dict[str, float]:
        used = [*self.learnt.terms, *(name for name, size in drifts.items() if size and name in self.terms)]
        return {name: self.learnt.terms.get(name, 0.0) for name in used}

    @property
    def terms(self) -> Mapping[str, Term]:
        """What a real apparatus may add to this model, by name. Each is zero unless it is in `learnt`."""
        return self._catalogue

    @property
    def span_s(self) -> float:
        """The time over which the polynomials of slow terms run."""
        grid = self._driven.grid if self._driven else None
        return self.learnt.span_s or (grid.end_s + 1 / grid.sample_rate_hz if grid else 0.0)

    @property
    def drifts(self) -> Mapping[str, float]:
        """The rms drift of settings from shot to shot. Those above zero are tracked."""
        return dict(self._drifts)

    @property
    def limits(self) -> Mapping[str, tuple[float, float]]:
        """The (low, high) of settings that have hard bounds."""
        return self._limits | self._limits_of_terms()

    def _limits_of_terms(self) -> dict[str, tuple[float, float]]:
        return {name: (0.0, math.inf) for name in self.learnt.terms if self.terms[name].low == 0}

    @property
    def widths(self) -> Mapping[str, float]:
        """How far a search may have to look for each setting. A fit measures its own for any left out."""
        return {}

    @property
    def presumed(self) -> Mapping[str, float]:
        """The error to assume for a setting that was never calibrated, where that is more than its drift."""
        return {}

    @property
    def fitted_by_default(self) -> tuple[str, ...]:
        """The settings that `calibrate` fits unless it is told which."""
        return tuple(name for name in self.settings if name not in self.terms)

    @property
    def spare(self) -> Mapping[str, str]:
        """Settings that should not drift, each with one that nearly mimics it. A misfit tries each."""
        return {}

    @property
    def scales(self) -> Mapping[str, float]:
        """What is known to set the size of the signal, which a record of an unknown state cannot give."""
        return {}

    @property
    def layout(self) -> Readout:
        """The timing, detectors and nuisances of its plan, which is built only if there is no other way."""
        driven = self.driven()
        return Readout(driven.grid, driven.details()["detector"]) if driven else self.plan().with_nuisances()

    def on_grid(self, grid: Grid) -> Self:
        """The same model sampled at other times, if it is `movable`."""
        raise InputError("the plan cannot be rebuilt here")

    def driven(self) -> Driven | None:
        """The model's master equation, if that is known."""
        return self._driven

    def evaluator(self) -> Evaluator:
        """The quickest way to its signals, operators and slopes at trial values. Make one, and keep it."""
        if driven := self.driven():
            from streamqt.models.stepped import Stepped, steppable

            return Stepped(self, driven) if steppable(driven, self.settings) else Evaluator(self)
        plain = (type(self).plan, type(self)._plan) == (Model.plan, Model._plan)
        return (joined(self) if plain else None) or Evaluator(self)

    def check_names(self, names: Iterable[str]) -> None:
        """Refuse a name that is not a setting of this model."""
        known = [*self.settings, *self.terms]
        for name in names:
            if name not in known:
                nearest = difflib.get_close_matches(str(name)[:80], known, 1, 0)
                advice = f"did you mean {nearest[0]!r}?" if nearest else "it has none"
                raise InputError(f"the model has no setting {name!r:.80}; {advice}")

    def plan(self, progress: Callable[[float], None] | None = None, **settings: float) -> Plan:
        """The plan at the model's values, or with some replaced. `progress` gets the fraction done.

        At the model's own values it carries the errors in `uncertainty`, for the estimates made with it.
        """
        plan = self._plan(progress, settings)
        return plan if settings or tracing() else with_errors(self, plan)

    def _plan(self, progress: Callable[[float], None] | None, settings: Values) -> Plan:
        model = self.changed(**settings) if settings else self
        if model.learnt.terms and (driven := self.driven()):
            from streamqt.models.solving import solved_plan

            return solved_plan(model, driven, progress)
        if tracing():
            return self.built(model._values)
        if self._shape is None and model._values != self._values:
            self._shape = shape_text(self.built(self._values))
        if model.learnt.terms:
            evaluator = Evaluator(model)
            plan = evaluator.plan({}, evaluator.rows({}))
        else:
            plan = self.built(model._values)
        shape = shape_text(plan)
        if shape != (self._shape or shape):
            raise self._fault(
                model._values, f"changes shape with its settings: its plan has {shape}, but had {self._shape}"
            )
        self._shape = shape
        if progress:
            progress(1.0)
        return plan

    def built(self, values: Values) -> Plan:
        """What the user's function returns for all of its settings."""
        try:
            plan = self._build(**values)
        except (Exception, SystemExit) as error:
            raise self._fault(values, f"raised {describe(error, file_of(self._build))}") from error
        if not isinstance(plan, Plan):
            raise self._fault(values, f"must return a Plan, but returned {type(plan).__name__}")
        return plan

    def evolve(self, rho: Any, times_s: Any) -> np.ndarray:
        """(n, d, d): the state that starts as ρ, at n model times within the record, averaged over the atoms.

        Its trace falls where the model loses atoms. A model that is only a function knows just the times of
        its plan's snapshots.

        >>> x, z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
        >>> model = Model.from_master_equation(np.pi * 1e4 * x, [], z, duration_s=1e-4)
        >>> model.evolve([1, 0], [0, 25e-6, 50e-6])[:, 1, 1].real.round(6).tolist()
        [0.0, 0.5, 1.0]
        """
        from streamqt.models.solving import evolved

        return evolved(self, rho, times_s)

    def _fault(self, values: Values, what: str) -> ModelError:
        moved = {name: value for name, value in values.items() if value != self._values[name]}
        file = self._source[0] if self._source else file_of(self._build)
        return ModelError(f"{file or 'the model'}: {call_text(self._build, moved or values)} {what}")

    def changed(self, **settings: Any) -> Self:
        """The same model with other values, and perhaps another table of `uncertainty`."""
        errors = settings.pop("uncertainty", self.uncertainty)
        return self._revised(settings, self._drifts, errors, self.learnt)

    def _revised(self, values: Values, drifts: Values, uncertainty: Values, learnt: Any) -> Self:
        """A checked copy. The values and drifts go over the model's own, and the two tables replace its."""
        self.check_names([*values, *drifts, *(set(uncertainty) - set(ERROR_KEYS))])
        other = copy.copy(self)
        other._values = self._values | {
            n: real_number(x, n) for n, x in values.items() if n not in self.terms
        }
        for name, (low, high) in self._limits.items():
            check_limits(name, other._values[name], low, high)
        other._drifts = self._drifts | {name: checked_drift(name, size) for name, size in drifts.items()}
        other.uncertainty = {name: real_number(e, f"uncertainty.{name}") for name, e in uncertainty.items()}
        other.learnt = self._checked(learnt, values, other.uncertainty)
        return other

    def _checked(self, learnt: Any, values: Values, uncertainty: Values) -> Learnt:
        """`learnt`, as one or as a table, with any terms among the values."""
        if not isinstance(learnt, Learnt):
            learnt = Learnt.from_dict(learnt, self.terms, self.span_s)
            check_keys(learnt.correlated, "learnt.correlated (each needs an uncertainty)", [*uncertainty, ""])
        terms = {name: value for name, value in values.items() if name in self.terms}
        learnt = learnt.without(set(learnt.correlated) - set(uncertainty))
        return Learnt.from_dict(replace(learnt, terms={**learnt.terms, **terms}), self.terms, self.span_s)

    def calibrated(
        self,
        values: Values,
        *,
        names: Sequence[str] = (),
        covariance: Any = (),
        drift: Values | None = None,
        preparation_error: float = 0.0,
        warnings: Sequence[str] = (),
    ) -> Self:
        """The model with what a calibration found.

        values: settings, terms and, in a built-in experiment, "detector.gain" and "detector.offset".
        names, covariance: errors of any of those, or of "preparation_error". Earlier errors of others stay.
        drift: rms sizes from shot to shot, by name.
        """
        old_names, old = self.covariance()
        kept = [k for k, name in enumerate(old_names) if name not in names]
        every = [*(old_names[k] for k in kept), *names]
        matrix = np.zeros((len(every), len(every)))
        matrix[: len(kept), : len(kept)] = old[np.ix_(kept, kept)]
        matrix[len(kept) :, len(kept) :] = np.reshape(covariance, (len(names), len(names)))
        errors = np.sqrt(matrix.diagonal())
        learnt = replace(self.learnt, preparation_error=preparation_error, warnings=tuple(warnings))
        uncertainty = dict(zip(every, errors.tolist(), strict=True))
        return self._revised(values, drift or {}, uncertainty, learnt.correlating(every, matrix))

    def covariance(self) -> tuple[list[str], np.ndarray]:
        """The names in `uncertainty`, and the covariance of their errors, which all shots share."""
        names, errors = list(self.uncertainty), np.array(list(self.uncertainty.values()))
        correlation, at = np.eye(len(names)), [names.index(name) for name in self.learnt.correlated]
        correlation[np.ix_(at, at)] = np.reshape(self.learnt.correlation, (len(at), len(at)))
        return names, correlation * np.outer(errors, errors)

    def found_in(self, file: Path, name: str) -> None:
        """Note where a user's model was loaded from, for its errors and for `save`."""
        if type(self).plan is Model.plan:
            self._source = file, name

    def to_dict(self) -> dict[str, Any]:
        """The settings, their drifts and whatever a calibration found, as plain data."""
        tables = {"settings": self._values, "drift": self._drifts, "uncertainty": self.uncertainty}
        return {
            key: dict(table) for key, table in (tables | {"learnt": self.learnt.to_dict()}).items() if table
        }

    def restored(self, tables: Mapping[str, Any]) -> Self:
        """The model with the numbers that `to_dict` gave, or that `save` wrote as JSON or TOML."""
        keys = ("settings", "drift", "uncertainty", "learnt")
        check_keys(tables, "the model's tables", keys)
        return self._revised(*(flattened(tables.get(key, {}), key) for key in keys))

    def save(self, path: str | Path) -> None:
        """Write the model at its present values, whole or not at all.

        A .py file takes the function from the model's own file, and commands open it as `FILE.py:model`.
        A .npz file is the plan. Any other holds the numbers alone, as JSON (.json) or TOML.
        """
        if Path(path).suffix.lower() == ".npz":
            self.plan().save(path)
        else:
            write_tables(Path(path), self.to_dict(), self._source)

    def __repr__(self) -> str:
        pairs = (f"{name}=({value:.7g}, {self._drifts[name]:g})" for name, value in self._values.items())
        return f"Model({', '.join([getattr(self._build, '__name__', 'build'), *pairs])})"
