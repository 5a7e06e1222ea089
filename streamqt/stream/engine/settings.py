"""What a service estimates, and what it judges the estimates by."""

from __future__ import annotations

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

MODES = ("single", "accumulate", "forget")


def plan_observable(plan: Plan | None, name: str) -> np.ndarray:
    known = {} if plan is None else plan.observables
    if name not in known:
        raise InputError(f"no observable {brief(name)} in the plan, which has: {', '.join(known) or 'none'}")
    return known[name]


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """Checked once and never changed, so that the solver's thread can hold them.

    dim: the dimension, if it is fixed beforehand.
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

    def __post_init__(self) -> None:
        for name, choices in (("mode", MODES), ("method", METHODS), ("solver", SOLVERS)):
            if not isinstance(value := getattr(self, name), str) or value not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, got {brief(value)}")
        if self.dim is not None:
            check_dim(self.dim)
        if self.sigma is not None and not 1e-40 <= real_number(self.sigma, "sigma", positive=True) <= 1e40:
            raise InputError(f"sigma must be between 1e-40 and 1e40, got {self.sigma}")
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
            if self.pure_target is None:
                raise InputError("a threshold needs a pure target, since only that fidelity has an error bar")

    @cached_property
    def asks(self) -> bool:
        """Whether there is a question for a verdict to answer."""
        return self.threshold is not None or self.precision is not None

    @cached_property
    def pure_target(self) -> np.ndarray | None:
        return self.target if self.target is not None and is_pure(self.target) else None

    @cached_property
    def required_dim(self) -> int | None:
        """The only dimension that these settings fit, if there is one."""
        matrix = self.target if self.target is not None else next(iter(self.watch.values()), None)
        return self.dim or (len(matrix) if matrix is not None and matrix.ndim else None)

    def to_dict(self) -> dict[str, Any]:
        """Without `tracking` where it is off, so that the first release can read such a journal."""
        found = {item.name: getattr(self, item.name) for item in fields(self)}
        return {name: value for name, value in found.items() if name != "tracking" or value}

    def differences(self, other: Settings) -> list[str]:
        """The names of the fields that differ."""
        names = [item.name for item in fields(self)]
        return [n for n in names if pack({n: getattr(self, n)}) != pack({n: getattr(other, n)})]
