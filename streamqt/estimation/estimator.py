"""The streaming estimator."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from streamqt.checks import as_array, check_dim, check_finite, hermitian, real_number, whole_number
from streamqt.detector import Detector
from streamqt.errors import InputError
from streamqt.estimation.estimates import LinearEstimate, PhysicalEstimate
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.updates import planned
from streamqt.estimation.updates.live import LiveShot, acceptable
from streamqt.estimation.updates.planned import PlannedShot
from streamqt.estimation.warmup import compile_kernels, factorise_prefixes
from streamqt.plan import Plan

__all__ = ["Estimator"]

_UNIT_WEIGHT = np.ones(1)
_FLOAT = np.dtype(float)


def _vector(value: Any, name: str) -> np.ndarray:
    array = as_array(value, name)
    if array.dtype.kind == "c":
        if np.abs(array.imag).max(initial=0) > 1e-9 * np.abs(array.real).max(initial=0):
            raise InputError(f"{name} must be real, got complex numbers")
        check_finite(array, name)
        array = array.real
    if array.ndim > 1:
        raise InputError(f"{name} must be one number or a flat list of them, got shape {array.shape}")
    return np.array(array, dtype=float, ndmin=1)


def _weights(sigma: Any, count: int) -> np.ndarray:
    """1/σ², as one number for all samples or one for each."""
    if type(sigma) is float and 1e-40 <= sigma <= 1e40:
        return np.array([1 / (sigma * sigma)])
    sigmas = _vector(sigma, "sigma")
    if len(sigmas) not in (1, count):
        raise InputError(f"sigma must be one number or one for each of the {count} values, got {len(sigmas)}")
    if not (good := (sigmas >= 1e-40) & (sigmas <= 1e40)).all():
        raise InputError(
            f"sigma must be finite and above zero (1e-40 to 1e40), got {sigmas[np.argmin(good)]}"
        )
    return 1 / (sigmas * sigmas)


class Estimator:
    """Recursive least squares for the initial state, from samples M_i = Tr(O_i ρ0) + noise.

    Give a `plan` if the operators are known beforehand, or `dim` if they arrive with the data.
    sigma: the rms noise of a sample, in the units of the samples; None estimates it from the residuals.
    rcond: eigenvalues of the inverse covariance below this times the largest count as unmeasured.

    An Estimator is for one thread at a time; hand `evidence()` to others.
    """

    def __init__(
        self,
        plan: Plan | None = None,
        sigma: float | None = None,
        *,
        dim: int | None = None,
        rcond: float = 1e-10,
    ) -> None:
        if not isinstance(plan, Plan | None):
            raise InputError(f"plan must be a Plan, got {type(plan).__name__}; without one, give dim=")
        if plan is None and dim is None:
            raise InputError("an Estimator needs a plan, or dim= if the operators arrive with the data")
        if plan is not None and dim not in (None, plan.dim):
            raise InputError(f"dim is {dim}, but the plan has dimension {plan.dim}")
        if not 1e-15 <= real_number(rcond, "rcond") < 1:
            raise InputError(f"rcond must lie between 1e-15 and 1, got {rcond}")
        self._plan, self._rcond = plan, float(rcond)
        self._dim = check_dim(dim) if plan is None else plan.dim
        self._length = 0 if plan is None else len(plan)
        self._sigma = None if sigma is None else real_number(sigma, "sigma", positive=True)
        self._weight = _UNIT_WEIGHT if sigma is None else _weights(self._sigma, 1)
        self.reset()

    def reset(self) -> None:
        """Forget all samples."""
        self._earlier: Evidence | None = None
        self._warm: PhysicalEstimate | None = None
        self._noise_given = None if self._sigma is None else True
        self._start_shot()

    def _start_shot(self) -> None:
        self._planned = None if self._plan is None else PlannedShot(self._plan, self._rcond)
        self._live = LiveShot(self._dim, self._rcond) if self._plan is None else None
        self._position = 0

    def next_shot(self, forgetting: float = 1.0) -> None:
        """Start another shot of the same state, keeping what is known so far, weighted by `forgetting`."""
        self._earlier = self.evidence().discounted(forgetting)
        self._start_shot()

    def update(self, values: Any, operators: Any = None, sigma: Any = None, start: int | None = None) -> None:
        """Take in the next samples. A refused chunk changes nothing.

        operators: (n, d, d), one for each value, where there is no plan.
        sigma: the noise of these samples, one number or one for each, in place of the estimator's.
        start: the index of the first of them in the shot; by default they follow the last chunk.
            Chunks may come in any order, and an index that comes twice is counted once.
        """
        if type(values) is not np.ndarray or values.dtype != _FLOAT or values.ndim != 1:
            values = _vector(values, "values")
        elif not values.flags.carray:
            values = values.copy()  # Any other layout would compile the kernels again, in mid-stream.
        count = len(values)
        if start is None:
            start = self._position
        elif type(start) is not int or start < 0:
            start = whole_number(start, "start")
        weights = self._weight if sigma is None else _weights(sigma, count)
        given = sigma is not None or self._sigma is not None
        if given is not self._noise_given and self._noise_given is not None:
            raise InputError(
                "sigma must come with all samples or with none, unless the estimator has its own"
            )
        if operators is not None:
            self._update_live(values, operators, weights, start)
        elif self._planned is None:
            raise InputError("this estimator has no plan, so update needs operators=")
        elif start + count > self._length:
            raise InputError(
                f"samples {start} to {start + count - 1} run past the plan's {self._length} samples; "
                "for another shot call reset() or next_shot()"
            )
        elif not self._planned.add(values, weights, start):
            check_finite(values, "values")
        if count:
            self._position, self._noise_given = start + count, given

    def _update_live(self, values: np.ndarray, operators: Any, weights: np.ndarray, start: int) -> None:
        if self._plan is not None and self._plan.detector != Detector():
            raise InputError(
                "operators= cannot be mixed with a plan that has a detector; use Estimator(dim=)"
            )
        array = as_array(operators, "operators")
        array = array[None] if array.ndim == 2 else array
        if array.shape != (len(values), self._dim, self._dim):
            raise InputError(
                f"operators must have shape ({len(values)}, {self._dim}, {self._dim}), one for each value, "
                f"got {array.shape}"
            )
        if array.dtype != complex or not array.flags.carray:
            array = np.array(array, complex, order="C")
        if not acceptable(values, array):
            check_finite(values, "values")
            hermitian(array, "operators", stack=True)
        if self._live is None:
            self._live = LiveShot(self._dim, self._rcond)
        if len(values):
            self._live.add(values, array, weights, start)

    def _shot_evidence(self) -> Evidence:
        given = bool(self._noise_given)
        if self._planned is None:
            assert self._live is not None
            return self._live.evidence(given)
        evidence = self._planned.evidence(given)
        return evidence if self._live is None else evidence + self._live.evidence(given)

    def evidence(self) -> Evidence:
        """A snapshot of all that is known, earlier shots included."""
        shot = self._shot_evidence()
        return shot if self._earlier is None else self._earlier + shot

    def linear(self) -> LinearEstimate:
        """The pseudo-inverse estimate from the samples so far, with its error bars."""
        return LinearEstimate(self.evidence())

    def physical(self, method: str = "least-squares", solver: str = "native") -> PhysicalEstimate:
        """The positive estimate of unit trace, warm-started from the last one.

        method: "least-squares", the paper's; "compressed-sensing" or "low-rank", for nearly pure states.
        solver: "native", or "cvxpy", the slower reference.
        """
        self._warm = self.evidence().physical(method, solver, self._warm)
        return self._warm

    def fit_p_value(self) -> float:
        """`linear().p_value` for this shot alone, whatever came before `next_shot`."""
        return self._shot_evidence().linear().p_value

    def record(self) -> np.ndarray:
        """This shot's samples on the plan's grid, NaN where one is missing or was left out."""
        if self._planned is None:
            raise InputError("only an estimator with a plan keeps its record")
        samples = self._planned.samples
        return np.where(samples[planned.WEIGHT] > 0, samples[planned.VOLTS], math.nan)

    def prepare(self, chunk: int = 100) -> None:
        """Compile the kernels and factorise J after every `chunk` samples, so that the first shot is fast."""
        compile_kernels()
        if self._planned is not None:
            factorise_prefixes(self._planned.prefixes, max(whole_number(chunk, "chunk"), 1))

    def anticipate(self, count: int) -> None:
        """Use a pause to fetch from memory what the next `count` samples will need."""
        if self._planned is not None:
            self._planned.prefixes.anticipate(self._position % self._length, count)

    def _total(self, index: int) -> int:
        return 0 if self._planned is None else int(self._planned.totals.item(index))

    @property
    def plan(self) -> Plan | None:
        return self._plan

    @property
    def dim(self) -> int:
        return self._dim

    @property
    def sigma(self) -> float | None:
        """The σ that was given; an estimated one is `linear().sigma`."""
        return self._sigma

    @property
    def position(self) -> int:
        """The index that follows the last chunk."""
        return self._position

    @property
    def samples(self) -> int:
        """Samples of this shot that are in use."""
        return self._total(planned.USED) + (self._live.used if self._live else 0)

    @property
    def duplicates(self) -> int:
        """Samples of this shot whose index had come before."""
        return self._total(planned.DUPLICATES) + (self._live.duplicates if self._live else 0)

    @property
    def clipped(self) -> int:
        """Samples of this shot left out because they reached the detector's limits."""
        return self._total(planned.CLIPPED)

    @property
    def skipped(self) -> int:
        """Samples of this shot left out because they precede model time 0."""
        return self._total(planned.SKIPPED)

    @property
    def received(self) -> int:
        """Distinct indices of this shot: used, clipped or skipped."""
        return self.samples + self.clipped + self.skipped

    @property
    def complete(self) -> bool:
        """Whether every sample of the plan has come."""
        return 0 < self._length <= self.received - (self._live.used if self._live else 0)
