"""The streaming estimator."""

from __future__ import annotations

from typing import Any

import numpy as np

from streamqt.checks import as_array, check_dim, check_finite, hermitian, real_number, whole_number
from streamqt.detector import Detector
from streamqt.errors import InputError
from streamqt.estimation.bounds import fidelity_bounds
from streamqt.estimation.estimates import LinearEstimate, PhysicalEstimate
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.updates.general import GeneralShot
from streamqt.estimation.updates.interface import Counts, PlanUpdate
from streamqt.estimation.updates.live import LiveShot, acceptable
from streamqt.estimation.updates.planned import PlannedShot
from streamqt.estimation.warmup import compile_kernels
from streamqt.plan import Plan

__all__ = ["Estimator"]

_UNIT_WEIGHT = np.ones(1)
_FLOAT, _COMPLEX = np.dtype(float), np.dtype(complex)
_NO_COUNTS = Counts()


def _vector(value: Any, name: str, dtype: np.dtype = _FLOAT) -> np.ndarray:
    array = as_array(value, name)
    if array.dtype.kind == "c" and dtype == _FLOAT:
        known = array[~np.isnan(array)]
        if np.abs(known.imag).max(initial=0) > 1e-9 * np.abs(known.real).max(initial=0):
            advice = "; IQ samples need a plan with iq=True" * (name == "values")
            raise InputError(f"{name} must be real, got complex numbers{advice}")
        array = np.where(np.isfinite(array), array.real, np.abs(array))
    if array.ndim > 1:
        raise InputError(f"{name} must be one number or a flat list of them, got shape {array.shape}")
    return np.array(array, dtype=dtype if array.dtype.kind == "c" else _FLOAT, ndmin=1)


def _check_values(values: np.ndarray, skip_nan: bool) -> None:
    try:
        check_finite(np.where(np.isnan(values), 0, values) if skip_nan else values, "values")
    except InputError as error:
        advice = " (skip_nan=True takes NaN as a missing sample)" * str(error).endswith(("nan", "j)"))
        raise InputError(f"{error}{advice}") from None


def _plan_update(plan: Plan, rcond: float) -> PlanUpdate:
    return PlannedShot(plan, rcond) if plan.plain else GeneralShot(plan, rcond)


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
    skip_nan: take NaN as a missing sample, instead of refusing its chunk.

    An Estimator is for one thread at a time; hand `evidence()` to others.
    """

    def __init__(
        self,
        plan: Plan | None = None,
        sigma: float | None = None,
        *,
        dim: int | None = None,
        rcond: float = 1e-10,
        skip_nan: bool = False,
    ) -> None:
        if not isinstance(plan, Plan | None):
            raise InputError(f"plan must be a Plan, got {type(plan).__name__}; without one, give dim=")
        if plan is None and dim is None:
            raise InputError("an Estimator needs a plan, or dim= if the operators arrive with the data")
        if plan is not None and dim not in (None, plan.dim):
            raise InputError(f"dim is {dim}, but the plan has dimension {plan.dim}")
        if not 1e-15 <= real_number(rcond, "rcond") < 1:
            raise InputError(f"rcond must lie between 1e-15 and 1, got {rcond}")
        self._plan, self._rcond, self._skip_nan = plan, float(rcond), bool(skip_nan)
        self._dim = check_dim(dim) if plan is None else plan.dim
        self._length = 0 if plan is None else len(plan)
        self._dtype = _COMPLEX if plan is not None and plan.iq else _FLOAT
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
        self._planned = None if self._plan is None else _plan_update(self._plan, self._rcond)
        self._live = LiveShot(self._dim, self._rcond) if self._plan is None else None
        self._position = 0

    def next_shot(self, forgetting: float = 1.0, *, plan: Plan | None = None) -> None:
        """Start another shot of the same state, keeping what is known so far, weighted by `forgetting`.

        plan: that of the coming shots, if the controls or the apparatus have changed.
        """
        if plan is not None and not (isinstance(plan, Plan) and plan.dim == self._dim):
            raise InputError(f"the next shot's plan must be a Plan of dimension {self._dim}")
        self._earlier = self.evidence().discounted(forgetting)
        if plan is not None:
            self._plan, self._length, self._dtype = plan, len(plan), _COMPLEX if plan.iq else _FLOAT
        self._start_shot()

    @property
    def earlier(self) -> Evidence | None:
        """What this shot is pooled with. Set it to pool evidence from elsewhere, such as tracked shots."""
        return self._earlier

    @earlier.setter
    def earlier(self, evidence: Evidence | None) -> None:
        if evidence is not None and not (isinstance(evidence, Evidence) and evidence.gram.dim == self._dim):
            raise InputError(f"earlier must be None or an Evidence of dimension {self._dim}")
        self._earlier = evidence

    def update(
        self,
        values: Any,
        operators: Any = None,
        sigma: Any = None,
        start: int | None = None,
        *,
        skip_nan: bool | None = None,
    ) -> None:
        """Take in the next samples, which are complex for an `iq` plan. A refused chunk changes nothing.

        operators: (n, d, d), one for each value, where there is no plan.
        sigma: the noise of these samples, one number or one for each, in place of the estimator's.
        start: the index of the first of them in the shot; by default they follow the last chunk.
            Chunks may come in any order, and an index that comes twice is counted once.
        skip_nan: for this chunk, in place of the estimator's.
        """
        if type(values) is not np.ndarray or values.dtype != self._dtype or values.ndim != 1:
            values = _vector(values, "values", self._dtype)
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
        skip_nan = self._skip_nan if skip_nan is None else bool(skip_nan)
        if operators is not None:
            self._update_live(values, operators, weights, start, skip_nan)
        elif self._planned is None:
            raise InputError("this estimator has no plan, so update needs operators=")
        elif start + count > self._length:
            raise InputError(
                f"samples {start} to {start + count - 1} run past the plan's {self._length} samples; "
                "for another shot call reset() or next_shot()"
            )
        elif not self._planned.add(values, weights, start, skip_nan):
            _check_values(values, skip_nan)
        if count:
            self._position, self._noise_given = start + count, given

    def _update_live(
        self, values: np.ndarray, operators: Any, weights: np.ndarray, start: int, skip_nan: bool
    ) -> None:
        if self._plan is not None and not (self._plan.plain and self._plan.detector == Detector()):
            raise InputError(
                "operators= cannot be mixed with a plan that has a detector, nuisances, parts or IQ samples; "
                "use Estimator(dim=)"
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
            _check_values(values, skip_nan)
            hermitian(array, "operators", stack=True)
        if self._live is None:
            self._live = LiveShot(self._dim, self._rcond)
        if len(values):
            self._live.add(values, array, weights, start)

    def shot_evidence(self) -> Evidence:
        """A snapshot of this shot alone."""
        given = bool(self._noise_given)
        if self._planned is None:
            assert self._live is not None
            return self._live.evidence(given)
        evidence = self._planned.evidence(given)
        return evidence if self._live is None else evidence + self._live.evidence(given)

    def evidence(self) -> Evidence:
        """A snapshot of all that is known, earlier shots included."""
        shot = self.shot_evidence()
        return shot if self._earlier is None else self._earlier + shot

    def linear(self) -> LinearEstimate:
        """The pseudo-inverse estimate from the samples so far, with its error bars."""
        return LinearEstimate(self.evidence())

    def physical(self, method: str = "least-squares", solver: str = "native") -> PhysicalEstimate:
        """The physical estimate, a density matrix, warm-started from the last one.

        method: "least-squares", the paper's; "shrinkage", which loses less to noise;
            "compressed-sensing" or "low-rank", for nearly pure states.
        solver: "native"; "interior", its interior-point method alone; or "cvxpy", the slower reference.
        """
        self._warm = self.evidence().physical(method, solver, self._warm)
        return self._warm

    def fidelity_bounds(self, target: Any, confidence: float = 0.95) -> tuple[float, float]:
        """(low, high) for the fidelity to a pure target, valid for any state and at any record length."""
        return fidelity_bounds(self.evidence().linear(), target, confidence)

    def fit_p_value(self) -> float:
        """`linear().p_value` for this shot alone, whatever came before `next_shot`."""
        return self.shot_evidence().linear().p_value

    def record(self) -> np.ndarray:
        """This shot's samples on the plan's grid, NaN where one is missing or was left out."""
        if self._planned is None:
            raise InputError("only an estimator with a plan keeps its record")
        return self._planned.record()

    def prepare(self, chunk: int = 100) -> None:
        """Compile the kernels and do the work that all shots share, so that the first is fast.

        chunk: after how many samples estimates will be asked for.
        """
        compile_kernels()
        if self._planned is not None:
            self._planned.prepare(max(whole_number(chunk, "chunk"), 1))

    def anticipate(self, count: int) -> None:
        """Use a pause to fetch from memory what the next `count` samples will need."""
        if isinstance(self._planned, PlannedShot):
            self._planned.prefixes.anticipate(self._position % self._length, count)

    def counts(self) -> Counts:
        """What became of this shot's samples: `samples`, `duplicates`, `clipped`, `skipped` and `missing`."""
        planned = _NO_COUNTS if self._planned is None else self._planned.counts()
        if self._live is None:
            return planned
        return Counts(*(a + b for a, b in zip(planned, self._live.counts(), strict=True)))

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
        return self.counts().used

    @property
    def duplicates(self) -> int:
        """Samples of this shot whose index had come before."""
        return self.counts().duplicates

    @property
    def clipped(self) -> int:
        """Samples of this shot left out because they reached the detector's limits."""
        return self.counts().clipped

    @property
    def skipped(self) -> int:
        """Samples of this shot left out because they precede model time 0."""
        return self.counts().skipped

    @property
    def missing(self) -> int:
        """Samples of this shot that came as NaN."""
        return self.counts().missing

    @property
    def received(self) -> int:
        """Distinct indices of this shot: used, clipped, skipped or NaN."""
        counts = self.counts()
        return sum(counts) - counts.duplicates

    @property
    def complete(self) -> bool:
        """Whether every sample of the plan has come."""
        counts = _NO_COUNTS if self._planned is None else self._planned.counts()
        return 0 < self._length <= sum(counts) - counts.duplicates
