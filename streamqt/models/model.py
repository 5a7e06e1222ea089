"""Settings in, Plan out: all that calibration, tracking and design need to know of an apparatus."""

from __future__ import annotations

import copy
import difflib
import inspect
import json
import os
import traceback
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np
import tomli_w

from streamqt.archive import replacing
from streamqt.checks import real_number
from streamqt.detector import Detector
from streamqt.errors import InputError, StreamqtError
from streamqt.labels import printable
from streamqt.plan import Plan
from streamqt.sampling import Grid

MAX_SETTINGS = 256
# These are keywords of `plan` and `changed`, so no setting can have their names.
_RESERVED = ("progress", "uncertainty")


class ModelError(InputError):
    """A user's function raised, returned no Plan, or returned one of another shape."""


class StandIn(Protocol):
    """What a model measures at trial settings, sooner than a new plan could say.

    `values` overrides settings by name. Results are on the model's own grid and in model units, before the
    detector. With `stop`, only that many leading samples are needed, and the rest may be anything finite.
    """

    def operators(self, values: Mapping[str, float], stop: int | None = None) -> np.ndarray:
        """(N, d²): nearly `plan(**values).coordinates`."""

    def signals(
        self, values: Mapping[str, float], states: np.ndarray, stop: int | None = None, exact: bool = True
    ) -> np.ndarray:
        """(k, N): `plan(**values).signal` of Hermitian matrices (k, d, d); to about 1 % unless `exact`."""

    def slopes(
        self, values: Mapping[str, float], rho: np.ndarray, names: Sequence[str], stop: int | None = None
    ) -> np.ndarray:
        """(N, len(names)): the derivative of the signal of ρ by each named setting, to a few per cent."""


class Sampled(Protocol):
    """What a fit asks of a model that has a stand-in, so that it need never build the model's plan."""

    @property
    def grid(self) -> Grid: ...
    @property
    def detector(self) -> Detector: ...
    @property
    def labels(self) -> Sequence[str]: ...
    @property
    def ripple_s(self) -> float:
        """The period of any small, fast part of the signal, or else 0."""

    @property
    def rippling(self) -> Sequence[str]:
        """Settings besides the time origin whose effect nearly repeats with that period."""

    def signal(self, rho: Any) -> np.ndarray:
        """(k, N): the full model's signals of states (k, d, d)."""


class Model:
    """A function from settings to a Plan, with each setting's value and rms drift.

    `Model(build, offset_hz=(-71, 3), decay=(3.5, 0.5))` calls `build(offset_hz=..., decay=...)`, which must
    return a Plan of one length and dimension whatever the settings. A drift is how far the setting moves
    from shot to shot, in its own unit. A setting with no drift is fitted by `calibrate` alone.

    The built-in experiments are Models too.

    uncertainty: standard errors of calibrated settings, by name.
    """

    uncertainty: Mapping[str, float]

    def __init__(self, build: Callable[..., Plan], /, **settings: tuple[float, float]) -> None:
        if not callable(build):
            raise InputError(f"a Model needs a function that returns a Plan, got {type(build).__name__}")
        if len(settings) > MAX_SETTINGS:
            raise InputError(f"a Model can have {MAX_SETTINGS} settings at most, got {len(settings)}")
        pairs = {name: _value_and_drift(name, pair) for name, pair in settings.items()}
        _check_signature(build, pairs)
        self._build = build
        self._values = {name: value for name, (value, _) in pairs.items()}
        self._drifts = {name: drift for name, (_, drift) in pairs.items()}
        self._shape: str | None = None
        # The file and the name in it, when `models.loading` found this model there.
        self._source: tuple[Path, str] | None = None
        self.uncertainty = {}

    @property
    def settings(self) -> Mapping[str, float]:
        """The value of every setting that can be fitted."""
        return dict(self._values)

    @property
    def drifts(self) -> Mapping[str, float]:
        """The rms drift of settings from shot to shot. Those above zero are tracked."""
        return dict(self._drifts)

    @property
    def limits(self) -> Mapping[str, tuple[float, float]]:
        """The (low, high) of settings that have hard bounds."""
        return {}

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
        return tuple(self.settings)

    @property
    def spare(self) -> Mapping[str, str]:
        """Settings that should not drift, each with one that nearly mimics it. A misfit tries each."""
        return {}

    @property
    def scales(self) -> Mapping[str, float]:
        """What is known to set the size of the signal, which a record of an unknown state cannot give."""
        return {}

    def stand_in(self) -> StandIn | None:
        """A quicker way to trial settings than `plan`. A model that has one is also `Sampled`."""
        return None

    def check_names(self, names: Iterable[str]) -> None:
        """Refuse a name that is not a setting of this model."""
        known = list(self.settings)
        for name in names:
            if name not in known:
                nearest = difflib.get_close_matches(str(name)[:80], known, 1, 0)
                advice = f"did you mean {nearest[0]!r}?" if nearest else "it has none"
                raise InputError(f"the model has no setting {name!r:.80}; {advice}")

    def plan(self, progress: Callable[[float], None] | None = None, **settings: float) -> Plan:
        """The plan at the model's values, or with some replaced. `progress` gets the fraction done."""
        self.check_names(settings)
        values = self._values | {name: real_number(value, name) for name, value in settings.items()}
        if self._shape is None and values != self._values:
            self.plan()
        try:
            plan = self._build(**values)
        except (Exception, SystemExit) as error:
            raise self._fault(values, f"raised {describe(error, _file_of(self._build))}") from error
        if not isinstance(plan, Plan):
            raise self._fault(values, f"must return a Plan, but returned {type(plan).__name__}")
        shape = _shape(plan)
        if shape != (self._shape or shape):
            raise self._fault(
                values, f"changes shape with its settings: its plan has {shape}, but had {self._shape}"
            )
        self._shape = shape
        if progress:
            progress(1.0)
        return plan

    def _fault(self, values: Mapping[str, float], what: str) -> ModelError:
        file = self._source[0] if self._source else _file_of(self._build)
        moved = {name: value for name, value in values.items() if value != self._values[name]}
        arguments = ", ".join(f"{name}={value:.6g}" for name, value in (moved or values).items())
        call = f"{getattr(self._build, '__name__', 'build')}({printable(arguments, 200)})"
        return ModelError(f"{file or 'the model'}: {call} {what}")

    def changed(self, **settings: Any) -> Self:
        """The same model with other values, and perhaps another table of `uncertainty`."""
        errors = dict(settings.pop("uncertainty", self.uncertainty))
        self.check_names([*settings, *errors])
        other = copy.copy(self)
        other._values = self._values | {name: real_number(value, name) for name, value in settings.items()}
        other.uncertainty = {name: real_number(e, f"uncertainty.{name}") for name, e in errors.items()}
        return other

    def found_in(self, file: Path, name: str) -> None:
        """Note where a user's model was loaded from, for its errors and for `save`."""
        if type(self).plan is Model.plan:
            self._source = file, name

    def to_dict(self) -> dict[str, Any]:
        """The settings, their drifts and any standard errors, as plain data."""
        tables = {"settings": self.settings, "drift": self.drifts, "uncertainty": self.uncertainty}
        return {key: dict(table) for key, table in tables.items() if table}

    def save(self, path: str | Path) -> None:
        """Write the model at its present values, whole or not at all.

        A .py file takes the function from the model's own file, and commands open it as `FILE.py:model`.
        A .npz file is the plan. Any other holds the numbers alone, as JSON (.json) or TOML.
        """
        path = Path(path)
        suffix = path.suffix.lower()
        if suffix == ".npz":
            self.plan().save(path)
            return
        if suffix == ".py":
            text = self._as_python(path)
        else:
            text = (
                json.dumps(self.to_dict(), indent=2) if suffix == ".json" else tomli_w.dumps(self.to_dict())
            )
        with replacing(path) as file:
            file.write(text.encode())

    def _as_python(self, path: Path) -> str:
        if self._source is None:
            raise InputError(f"{path}: only a model loaded from FILE.py:NAME can be saved as .py; use .json")
        file, name = self._source
        if file.resolve() == path.resolve():
            raise InputError(f"{path} holds the model's own function: choose another file")
        try:
            place = Path(os.path.relpath(file.resolve(), path.resolve().parent))
        except ValueError:  # It is on another drive.
            place = file.resolve()
        entries = "".join(f"    {key!r}: {value!r},\n" for key, value in self._values.items())
        return (
            "from pathlib import Path\n\nfrom streamqt.models.loading import load_model\n\n"
            f"settings = {{\n{entries}}}\nuncertainty = {dict(self.uncertainty)!r}\n"
            f"source = Path(__file__).parent / {f'{place.as_posix()}:{name}'!r}\n"
            "model = load_model(source).changed(**settings, uncertainty=uncertainty)\n"
        )

    def __repr__(self) -> str:
        pairs = (f"{name}=({value:.7g}, {self._drifts[name]:g})" for name, value in self._values.items())
        return f"Model({', '.join([getattr(self._build, '__name__', 'build'), *pairs])})"


def describe(error: BaseException, file: str | None) -> str:
    """An exception from a user's code in one line, with the last line of `file` that it passed through."""
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    text = " ".join(str(error).split())
    kind = "an error" if isinstance(error, StreamqtError) else type(error).__name__
    return printable(f"{kind}{f' at line {lines[-1]}' if lines else ''}{f': {text}' if text else ''}", 500)


def _file_of(build: Callable[..., Any]) -> str | None:
    code = getattr(getattr(build, "func", build), "__code__", None)
    return code.co_filename if code else None


def _shape(plan: Plan) -> str:
    kind = "complex samples" if np.iscomplexobj(plan.coordinates) else "samples"
    lengths = " + ".join(str(len(part)) for part in getattr(plan, "parts", None) or [plan])
    return f"{lengths} {kind} at dimension {plan.dim}"


def _value_and_drift(name: str, pair: Any) -> tuple[float, float]:
    if name in _RESERVED:
        raise InputError(f"a setting cannot be called {name!r}: choose another name")
    if not isinstance(pair, tuple | list | np.ndarray) or np.shape(np.array(pair, dtype=object)) != (2,):
        raise InputError(f"{name} must be a pair (value, rms drift), got {pair!r:.60}")
    value, drift = real_number(pair[0], f"the value of {name}"), real_number(pair[1], f"the drift of {name}")
    if drift < 0:
        raise InputError(f"the drift of {name} must be zero or more, got {drift:g}")
    return value, drift


def _check_signature(build: Callable[..., Any], settings: Mapping[str, Any]) -> None:
    try:
        signature = inspect.signature(build)
    except (TypeError, ValueError):  # Some compiled functions have none.
        return
    try:
        signature.bind(**settings)
    except TypeError as error:
        name = getattr(build, "__name__", "the function")
        raise InputError(f"the Model's settings do not suit {name}{signature!s:.200}: {error}") from None
