"""The streaming estimator as its callers see it: what it accepts, and what can be asked of it."""

from __future__ import annotations

from typing import Any

import numpy as np

from streamqt.checks import check_dim, is_vector, noise_level, real_number, whole_number
from streamqt.detector import Detector
from streamqt.errors import InputError
from streamqt.estimation.bounds import fidelity_bounds
from streamqt.estimation.estimates import ExpectationSeries, LinearEstimate, PhysicalEstimate, direction_of
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.sensitivity import tables_of
from streamqt.estimation.updates.chunks import Chunk, as_operators, as_vector, as_weights, check_values
from streamqt.estimation.updates.interface import Counts
from streamqt.estimation.updates.planned import PlannedShot
from streamqt.estimation.updates.shot import PooledShot
from streamqt.estimation.warmup import compile_kernels
from streamqt.plan import Plan

__all__ = ["Estimator"]

_UNIT_WEIGHT = np.ones(1)
_COMPLEX = np.dtype(complex)


class Estimator:
    """Recursive least squares for the initial state, from samples M_i = Tr(O_i ρ0) + noise.

    Give a `plan` if the operators are known beforehand, or `dim` if they arrive with the data.
    sigma: the rms noise of a sample, in the units of the samples; None estimates it from the residuals.
    rcond: eigenvalues of the inverse covariance below this times the largest count as unmeasured.
    skip_nan: take NaN as a missing sample, instead of refusing its chunk. A masked entry always is one.

    An Estimator is for one thread at a time; hand `evidence()` to others.

    >>> paulis = [[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]
    >>> estimator = Estimator(Plan(paulis), sigma=0.1)
    >>> estimator.update([0.0, 0.0, 0.8])
    >>> value, stderr, _ = estimator.linear().expectation([1, 0])
    >>> round(value, 3), round(stderr, 3)
    (0.9, 0.05)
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
        if plan is not None and not isinstance(plan, Plan):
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
        self._iq = plan is not None and plan.iq
        self._sigma = None if sigma is None else noise_level(sigma)
        self._weight = _UNIT_WEIGHT if sigma is None else as_weights(self._sigma, 1)
        self._warm: PhysicalEstimate | None = None
        self._shot = PooledShot(plan, self._dim, self._rcond, None, sigma is not None or None)

    def reset(self) -> None:
        """Forget all samples."""
        self._warm = None
        self._start_shot(None, self._sigma is not None or None)

    def _start_shot(self, earlier: Evidence | None, given: bool | None) -> None:
        last, self._shot = self._shot, PooledShot(self._plan, self._dim, self._rcond, earlier, given)
        self._shot.watched = last.evaluations > 1

    def next_shot(self, forgetting: float = 1.0, *, plan: Plan | None = None) -> None:
        """Start another shot of the same state, keeping what is known so far, weighted by `forgetting`.

        plan: that of the coming shots, if the controls or the apparatus have changed.
        """
        if plan is not None and not (isinstance(plan, Plan) and plan.dim == self._dim):
            raise InputError(f"the next shot's plan must be a Plan of dimension {self._dim}")
        earlier = self.evidence().discounted(forgetting)
        if plan is not None:
            self._plan, self._length, self._iq = plan, len(plan), plan.iq
        self._start_shot(earlier, self._shot.given)

    @property
    def earlier(self) -> Evidence | None:
        """What this shot is pooled with. Set it to pool evidence from elsewhere, such as tracked shots."""
        return self._shot.earlier

    @earlier.setter
    def earlier(self, evidence: Evidence | None) -> None:
        if evidence is not None and not (isinstance(evidence, Evidence) and evidence.gram.dim == self._dim):
            raise InputError(f"earlier must be None or an Evidence of dimension {self._dim}")
        self._shot.pool_with(evidence)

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
        shot = self._shot
        start = shot.position if start is None else start
        # The usual chunk needs no conversion. Any other, and one that is refused, takes the long way.
        if (
            operators is None
            and sigma is None
            and type(start) is int
            and (is_vector(values) or (self._iq and is_vector(values, _COMPLEX)))
            and 0 <= start < (stop := start + len(values)) <= self._length
            and shot.given is (self._sigma is not None)
            and shot.planned is not None
            and shot.planned.add(values, self._weight, start, False)
        ):
            shot.position, shot.news = stop, True
        else:
            shot.take(self._checked(values, operators, sigma, start, skip_nan))

    def _checked(
        self, values: Any, operators: Any, sigma: Any, start: int | None, skip_nan: bool | None
    ) -> Chunk:
        skip_nan = self._skip_nan if skip_nan is None else bool(skip_nan)
        if isinstance(values, np.ma.MaskedArray):
            check_values(as_vector(values.filled(0), "values", self._iq), skip_nan)
            skip_nan = True
        values = as_vector(values, "values", self._iq)
        if start is None:
            start = self._shot.position
        elif type(start) is not int or start < 0:
            start = whole_number(start, "start")
        weights = self._weight if sigma is None else as_weights(sigma, len(values))
        given = sigma is not None or self._sigma is not None
        if given is not self._shot.given and self._shot.given is not None:
            raise InputError(
                "sigma must come with all samples or with none, unless the estimator has its own"
            )
        if operators is not None:
            if self._plan is not None and not (self._plan.plain and self._plan.detector == Detector()):
                raise InputError(
                    "operators= cannot be mixed with a plan that has a detector, nuisances, parts or IQ "
                    "samples; use Estimator(dim=)"
                )
            operators = as_operators(operators, values, self._dim, skip_nan)
        elif self._shot.planned is None:
            raise InputError("this estimator has no plan, so update needs operators=")
        elif start + len(values) > self._length:
            raise InputError(
                f"samples {start} to {start + len(values) - 1} run past the plan's {self._length} samples; "
                "for another shot call reset() or next_shot()"
            )
        return values, operators, weights, start, given, skip_nan

    def follow(
        self,
        values: Any,
        observable: Any,
        operators: Any = None,
        sigma: Any = None,
        start: int | None = None,
        *,
        skip_nan: bool | None = None,
    ) -> ExpectationSeries:
        """`update`, and return the linear estimate's ⟨A⟩ after every sample, as arrays `value` and `stderr`.

        observable: a Hermitian (d, d) A; for a ket or a projector, the result is the fidelity to it.
        The error is infinite while A is not measured. A sample that is left out repeats the entry before it.
        In a shot that has clipped, the fit at the chunk's end decides which samples count. Behind a filter,
        the errors within a chunk are interpolated between exact ones, to a few percent. Errors other than the
        noise's, such as a calibration's, are taken from the chunk's end.
        """
        direction = direction_of(observable, self._dim)
        return self._shot.follow(self._checked(values, operators, sigma, start, skip_nan), direction)

    def shot_evidence(self) -> Evidence:
        """A snapshot of this shot alone."""
        return self._shot.own_evidence()

    def evidence(self) -> Evidence:
        """A snapshot of all that is known, earlier shots included."""
        return self._shot.evidence()

    def linear(self) -> LinearEstimate:
        """The pseudo-inverse estimate from the samples so far, with its error bars.

        Asked for again and again during a shot, it comes from the recursion. Below full rank that shrinks
        the directions near the cut-off instead of cutting them; `evidence().linear()` always cuts.
        """
        return self._shot.linear()

    @property
    def planned(self) -> PlannedShot | None:
        """This shot's samples, if they are those of a plan and no others."""
        return self._shot.planned if self._shot.live is None else None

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
        if self._shot.planned is None:
            raise InputError("only an estimator with a plan keeps its record")
        return self._shot.planned.record()

    def prepare(self, chunk: int = 100) -> None:
        """Compile the kernels and do the work that all shots share, so that the first is fast.

        chunk: after how many samples estimates will be asked for.
        """
        compile_kernels()
        if self._shot.planned is not None:
            self._shot.planned.prepare(max(whole_number(chunk, "chunk"), 1))
        if self._plan is not None and self._plan.calibrated:
            tables_of(self._plan)

    def anticipate(self, count: int) -> None:
        """Use a pause to sum b, and to fetch from memory what the next `count` samples will need."""
        if (shot := self._shot.planned) is not None:
            if shot.prefix and shot.tables.fixed:
                shot.b(shot.taken)
            shot.tables.anticipate(self._shot.position % self._length, count)

    def counts(self) -> Counts:
        """What became of this shot's samples: `samples`, `duplicates`, `clipped`, `skipped` and `missing`."""
        return self._shot.counts()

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
        return self._shot.position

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
        counts = Counts() if self._shot.planned is None else self._shot.planned.counts()
        return 0 < self._length <= sum(counts) - counts.duplicates
