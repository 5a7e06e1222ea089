"""What a service estimates, and what it judges the estimates by."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from streamqt.checks import check_dim, hermitian, real_number
from streamqt.errors import InputError
from streamqt.estimation.methods import DEFAULT_METHOD, METHODS, SOLVERS
from streamqt.plan import Plan
from streamqt.states import is_pure
from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import brief, pack
from streamqt.tags import checked_name

MODES = ("single", "accumulate", "forget", "average")
# Settings that the first release does not know.
_NEWER = ("tracking", "sigmas", "group_by", "gate")


@dataclass(frozen=True)
class Target:
    """A density matrix to compare with. `id` is a digest of it, which rounding hardly ever changes."""

    rho: np.ndarray = field(compare=False)
    name: str | None
    id: str
    pure: bool

    @classmethod
    def of(cls, rho: np.ndarray, name: str | None = None) -> Target:
        rounded = np.round(np.asarray(rho, "<c16"), 9) + 0.0
        return cls(rho, name, hashlib.sha256(rounded.tobytes()).hexdigest()[:12], is_pure(rho))


def _is_set(value: Any) -> bool:
    return isinstance(value, np.ndarray) or bool(value)


def plan_observable(plan: Plan | None, name: str) -> np.ndarray:
    known = {} if plan is None else plan.observables
    if name not in known:
        raise InputError(f"no observable {brief(name)} in the plan, which has: {', '.join(known) or 'none'}")
    return known[name]


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """Checked once and never changed, so that other threads can hold them.

    dim: the dimension, if it is fixed beforehand.
    sigmas: for named plans whose noise is not `sigma`.
    group_by: the tag for each of whose values there is a pool.
    gate: the unitary with which the process is compared, of shots that say what was prepared.
    forgetting: in the mode "forget", the factor on the weight of all earlier shots at each new one.
    target: a density matrix.
    tracking: whether final estimates wait for a fit of each shot's own settings.
    """

    dim: int | None = None
    sigma: float | None = None
    mode: str = "single"
    forgetting: float = 0.9
    method: str = DEFAULT_METHOD
    solver: str = "native"
    target: np.ndarray | None = None
    target_name: str | None = None
    threshold: float | None = None
    precision: float | None = None
    confidence: float = 0.95
    watch: Mapping[str, np.ndarray] = field(default_factory=dict)
    tracking: bool = False
    sigmas: Mapping[str, float] = field(default_factory=dict)
    group_by: str | None = None
    gate: np.ndarray | None = None

    def __post_init__(self) -> None:
        for name, choices in (("mode", MODES), ("method", METHODS), ("solver", SOLVERS)):
            if not isinstance(value := getattr(self, name), str) or value not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, got {brief(value)}")
        if self.dim is not None:
            check_dim(self.dim)
        if self.sigma is not None and not 1e-40 <= real_number(self.sigma, "sigma", positive=True) <= 1e40:
            raise InputError(f"sigma must be between 1e-40 and 1e40, got {self.sigma}")
        if self.group_by is not None:
            checked_name(self.group_by, "group_by, the name of a tag,")
        if self.gate is not None and len(self.gate) != self.dim:
            raise InputError(f"the gate has dimension {len(self.gate)}, and so must every plan")
        if self.precision is not None:
            real_number(self.precision, "precision", positive=True)
        if not 0 < real_number(self.forgetting, "forgetting") <= 1:
            raise InputError(f"forgetting must be above 0 and at most 1, got {self.forgetting}")
        if not 0.5 <= real_number(self.confidence, "confidence") < 1:
            raise InputError(f"confidence must be at least 0.5 and below 1, got {self.confidence}")
        if len(self.watch) > limits.WATCHED:
            raise InputError(f"at most {limits.WATCHED} observables can be watched, got {len(self.watch)}")
        if self.target is not None:
            hermitian(self.target, "the target", self.dim)
        for name, matrix in self.watch.items():
            if not isinstance(name, str) or not 0 < len(name) <= 64:
                raise InputError(f"an observable's name must be 1 to 64 characters, got {brief(name)}")
            hermitian(matrix, f"the observable {name!r}", self.required_dim)
        if self.threshold is not None:
            if not 0 < real_number(self.threshold, "threshold") < 1:
                raise InputError(f"threshold must be a fidelity between 0 and 1, got {self.threshold}")
            if not (self.default_target and self.default_target.pure):
                raise InputError("a threshold needs a pure target, since only that fidelity has an error bar")

    @cached_property
    def asks(self) -> bool:
        """Whether there is a question for a verdict to answer."""
        return self.threshold is not None or self.precision is not None

    @cached_property
    def pooled(self) -> bool:
        return self.mode != "single"

    @cached_property
    def accumulates(self) -> bool:
        """Whether a question is asked of a whole pool. Under forgetting the state is expected to move."""
        return self.mode in ("accumulate", "average")

    @cached_property
    def default_target(self) -> Target | None:
        """For shots that bring none of their own."""
        return None if self.target is None else Target.of(self.target, self.target_name)

    @cached_property
    def required_dim(self) -> int | None:
        """The only dimension that these settings fit, if there is one."""
        matrix = self.target if self.target is not None else next(iter(self.watch.values()), None)
        return self.dim or (len(matrix) if matrix is not None and matrix.ndim else None)

    @property
    def version(self) -> int:
        """Of the first journal format whose readers would not misread a service with these."""
        return 3 if self.mode == "average" or any(name in _NEWER for name in self.to_dict()) else 1

    def to_dict(self) -> dict[str, Any]:
        """Without the newer settings where they are off, so that earlier releases can read such a journal."""
        found = {item.name: getattr(self, item.name) for item in fields(self)}
        return {name: value for name, value in found.items() if name not in _NEWER or _is_set(value)}

    def differences(self, other: Settings) -> list[str]:
        """The names of the fields that differ."""
        names = [item.name for item in fields(self)]
        return [n for n in names if pack({n: getattr(self, n)}) != pack({n: getattr(other, n)})]
