"""The streaming estimator: it hands each chunk to the right update, and makes estimates of what they hold."""

from __future__ import annotations

from typing import Any

import numpy as np

from streamqt.checks import check_dim, is_vector, noise_level, real_number, whole_number
from streamqt.detector import Detector
from streamqt.errors import InputError
from streamqt.estimation.bounds import fidelity_bounds
from streamqt.estimation.estimates import (
    ExpectationSeries,
    LinearEstimate,
    PhysicalEstimate,
    Sketch,
    direction_of,
    resolved,
)
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.sensitivity import tables_of, with_calibration
from streamqt.estimation.updates.chunks import as_operators, as_vector, as_weights, check_values
from streamqt.estimation.updates.gains import LEAST_RCOND
from streamqt.estimation.updates.interface import Counts
from streamqt.estimation.updates.live import LiveShot
from streamqt.estimation.updates.planned import PlannedShot
from streamqt.estimation.updates.recursive import Recursion
from streamqt.estimation.updates.replay import replay
from streamqt.estimation.warmup import compile_kernels
from streamqt.kernels.dense import least_squares
from streamqt.plan import Plan

__all__ = ["Estimator"]

_UNIT_WEIGHT = np.ones(1)
_NO_COUNTS = Counts()
_COMPLEX = np.dtype(complex)


# A checked chunk: its values, operators, weights, start, whether σ was given, and `skip_nan`.
_Chunk = tuple[np.ndarray, np.ndarray | None, np.ndarray, int, bool, bool]


class Estimator:
    """Recursive least squares for the initial state, from samples M_i = Tr(O_i ρ0) + noise.

    Give a `plan` if the operators are known beforehand, or `dim` if they arrive with the data.
    sigma: the rms noise of a sample, in the units of the samples; None estimates it from the residuals.
    rcond: eigenvalues of the inverse covariance below this times the largest count as unmeasured.
    skip_nan: take NaN as a missing sample, instead of refusing its chunk. A masked entry always is one.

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
        self._looks = 0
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
        # Whether the last shot was watched as it grew, and how often this one has been.
        self._watched, self._looks = self._looks > 1, 0
        self._recursion: Recursion | None = None
        self._news = False

    def next_shot(self, forgetting: float = 1.0, *, plan: Plan | None = None) -> None:
        """Start another shot of the same state, keeping what is known so far, weighted by `forgetting`.

        plan: that of the coming shots, if the controls or the apparatus have changed.
        """
        if plan is not None and not (isinstance(plan, Plan) and plan.dim == self._dim):
            raise InputError(f"the next shot's plan must be a Plan of dimension {self._dim}")
        self._earlier = self.evidence().discounted(forgetting)
        if plan is not None:
            self._plan, self._length, self._iq = plan, len(plan), plan.iq
        self._start_shot()

    @property
    def earlier(self) -> Evidence | None:
        """What this shot is pooled with. Set it to pool evidence from elsewhere, such as tracked shots."""
        return self._earlier

    @earlier.setter
    def earlier(self, evidence: Evidence | None) -> None:
        if evidence is not None and not (isinstance(evidence, Evidence) and evidence.gram.dim == self._dim):
            raise InputError(f"earlier must be None or an Evidence of dimension {self._dim}")
        if evidence is not self._earlier:
            self._earlier, self._recursion = evidence, None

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
        start = self._position if start is None else start
        # The usual chunk needs no conversion. Any other, and one that is refused, takes the long way.
        if (
            operators is None
            and sigma is None
            and type(start) is int
            and (is_vector(values) or (self._iq and is_vector(values, _COMPLEX)))
            and 0 <= start < (stop := start + len(values)) <= self._length
            and self._noise_given is (self._sigma is not None)
            and self._planned is not None
            and self._planned.add(values, self._weight, start, False)
        ):
            self._position, self._news = stop, True
        else:
            self._take(*self._checked(values, operators, sigma, start, skip_nan))

    def _checked(
        self, values: Any, operators: Any, sigma: Any, start: int | None, skip_nan: bool | None
    ) -> _Chunk:
        skip_nan = self._skip_nan if skip_nan is None else bool(skip_nan)
        if isinstance(values, np.ma.MaskedArray):
            check_values(as_vector(values.filled(0), "values", self._iq), skip_nan)
            skip_nan = True
        values = as_vector(values, "values", self._iq)
        if start is None:
            start = self._position
        elif type(start) is not int or start < 0:
            start = whole_number(start, "start")
        weights = self._weight if sigma is None else as_weights(sigma, len(values))
        given = sigma is not None or self._sigma is not None
        if given is not self._noise_given and self._noise_given is not None:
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
        elif self._planned is None:
            raise InputError("this estimator has no plan, so update needs operators=")
        elif start + len(values) > self._length:
            raise InputError(
                f"samples {start} to {start + len(values) - 1} run past the plan's {self._length} samples; "
                "for another shot call reset() or next_shot()"
            )
        return values, operators, weights, start, given, skip_nan

    def _take(
        self,
        values: np.ndarray,
        operators: np.ndarray | None,
        weights: np.ndarray,
        start: int,
        given: bool,
        skip_nan: bool,
    ) -> None:
        if not len(values):
            return
        if operators is not None:
            self._live = self._live or LiveShot(self._dim, self._rcond)
            self._live.add(values, operators, weights, start)
        elif self._planned is not None and not self._planned.add(values, weights, start, skip_nan):
            check_values(values, skip_nan)
        self._position, self._noise_given, self._news = start + len(values), given, True

    def _recursive(self, given: bool) -> Recursion | None:
        """The recursion, if this shot's samples simply add to J and b."""
        shot = self._live or self._planned
        if shot is None or (self._live and self._planned) or not shot.additive(given):
            self._recursion = None
        elif self._recursion is None and self._rcond >= LEAST_RCOND:
            earlier = self._earlier
            if earlier is None or (not earlier.varying and earlier.noise_given == given):
                self._recursion = Recursion(shot, earlier, self._dim, self._rcond)
        return self._recursion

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
        the errors within a chunk are interpolated between exact ones, to a few percent.
        """
        direction = direction_of(observable, self._dim)
        chunk = values, operators, weights, first, given, skip_nan = self._checked(
            values, operators, sigma, start, skip_nan
        )
        planned, shot, indices = self._planned, self._live or self._planned, range(first, first + len(values))
        alone = planned is None or (operators is None and self._live is None)
        # The recursion knows only the noise's share of the errors.
        alone &= not (self._earlier and (self._earlier.shared or self._earlier.scatter))
        appends = planned is not None and first >= planned.reach
        if (
            shot
            and indices
            and alone
            and (appends or (self._recursive(given) and shot.admits(values, weights, first)))
        ):
            if isinstance(shot, LiveShot):
                shot.reserve(len(values))
            taken, before = shot.taken, shot.snapshot(given)
            self._take(*chunk)
            if recursion := self._recursive(given):
                return recursion.follow(direction, taken, before, indices, given)
            assert planned is not None
            return replay(planned, self._earlier, direction, indices, given)
        # Whatever is wrong with the chunk must be found before any of it has been taken in.
        check_values(values, skip_nan)
        if planned is not None and self._iq:
            planned.check_kind(values, first)
        found = np.empty((3, len(values)))
        for i in range(len(values)):
            one = slice(i, i + 1)
            own = None if operators is None else operators[one], weights[one] if len(weights) > 1 else weights
            self._take(values[one], *own, first + i, given, skip_nan)
            found[:, i] = self.evidence().linear().expectation(direction)
        return ExpectationSeries(*found)

    def shot_evidence(self) -> Evidence:
        """A snapshot of this shot alone."""
        given = bool(self._noise_given)
        if self._planned is None:
            assert self._live is not None
            return self._live.evidence(given)
        evidence = self._planned.evidence(given)
        # A short record's errors are its noise, and the plan's tables are for a whole one.
        if (
            self._plan is not None
            and self._plan.calibrated
            and 2 * evidence.samples >= self._plan.active.sum()
        ):
            evidence = with_calibration(evidence, self._plan)
        return evidence if self._live is None else evidence + self._live.evidence(given)

    def evidence(self) -> Evidence:
        """A snapshot of all that is known, earlier shots included."""
        shot = self.shot_evidence()
        return shot if self._earlier is None else self._earlier + shot

    def linear(self) -> LinearEstimate:
        """The pseudo-inverse estimate from the samples so far, with its error bars.

        Asked for again and again during a shot, it comes from the recursion. Below full rank that shrinks
        the directions near the cut-off instead of cutting them; `evidence().linear()` always cuts.
        """
        self._looks, self._news = self._looks + self._news, False
        given = bool(self._noise_given)
        recursion = self._recursive(given) if self._looks > 1 or self._watched else None
        if recursion is None or (self._planned is not None and self._planned.settled()):
            return self.evidence().linear()
        return recursion.linear(given)

    @property
    def planned(self) -> PlannedShot | None:
        """This shot's samples, if they are those of a plan and no others."""
        return self._planned if self._live is None else None

    def sketch(self) -> Sketch | None:
        """What `linear` would give, without the figures that every shot of the plan has at this point.

        None unless σ is given, the samples are the plan's first in order and all there is, and J's factors
        are at hand.
        """
        shot = self.planned
        if shot is None or not (shot.plan.plain and shot.prefix and self._noise_given) or self._earlier:
            return None
        prefixes, weight, dim = shot.tables, shot.weight, self._dim
        x, rho = np.empty(dim * dim), np.empty((dim, dim), complex)
        if known := prefixes.grams.known_factors(shot.prefix):
            identity = known.identity
            residual = shot.square_sum - least_squares(
                known.root, known.triangular, shot.b(shot.taken), weight, x, rho
            )
        elif (table := prefixes.gains) and (factors := table.factors(shot.used)):
            recursion = self._recursion or self._recursive(True)
            if recursion is None or recursion.rooted:
                return None
            identity, residual = (
                factors.identity,
                weight * recursion.step_to(factors, table, shot.values, x, rho),
            )
        else:
            return None
        self._watched = True
        return (identity, 1 / weight), x, rho, resolved(residual, shot.square_sum)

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
        if self._plan is not None and self._plan.calibrated:
            tables_of(self._plan)

    def anticipate(self, count: int) -> None:
        """Use a pause to sum b, and to fetch from memory what the next `count` samples will need."""
        if (shot := self._planned) is not None:
            if shot.prefix and shot.tables.fixed:
                shot.b(shot.taken)
            shot.tables.anticipate(self._position % self._length, count)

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
