"""What an estimator returns."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from scipy.sparse import csr_array

from streamqt.basis import from_coordinates, to_coordinates
from streamqt.checks import as_array, hermitian
from streamqt.estimation.budget import UNLUCKY
from streamqt.estimation.expectation import Expectation, ExpectationSeries
from streamqt.estimation.functions import function_of
from streamqt.estimation.goodness.misfit import Examination, examine, noise_variance
from streamqt.estimation.goodness.quality import assess
from streamqt.estimation.summary import estimate_html, estimate_text
from streamqt.estimation.tails import chi_squared_tail, ratio_tail
from streamqt.kernels.dense import least_squares, standard_errors
from streamqt.states import density_matrix

if TYPE_CHECKING:
    from streamqt.estimation.evidence import Evidence
    from streamqt.estimation.gain import VaryingGain
    from streamqt.estimation.solvers.problem import Solution

__all__ = ["Expectation", "ExpectationSeries", "LinearEstimate", "PhysicalEstimate"]

# Chi-squared is the difference of two large sums, and is lost in rounding below this fraction of them.
_ROUNDING = 1e-14


class Covariance(Protocol):
    """What an estimate needs to know of J⁺. `gram.Factors` says what each means."""

    rank: int
    complete: bool
    trace: float
    identity: object

    def spread(self, key: bytes, direction: np.ndarray) -> tuple[float, float]: ...

    def element_spreads(self) -> np.ndarray: ...

    def information(self, scale: float) -> float: ...


class Direction:
    """An observable made ready for many estimates. Its content keys the caches of its variance."""

    def __init__(self, observable: Any, dim: int) -> None:
        array = as_array(observable, "the observable")
        if array.shape in ((dim,), (dim, 1)):
            array = density_matrix(array)
        self.coordinates = to_coordinates(hermitian(array, "the observable", dim))
        self.key = self.coordinates.tobytes()


@lru_cache(maxsize=32)
def _known_direction(content: bytes, dtype: np.dtype, shape: tuple[int, ...], dim: int) -> Direction:
    return Direction(np.frombuffer(content, dtype).reshape(shape), dim)


def direction_of(observable: Any, dim: int) -> Direction:
    """An observable as a Direction. Checking one takes longer than using it, so the last few are kept."""
    if type(observable) is Direction:
        return observable
    if type(observable) is np.ndarray and observable.dtype.kind in "fc" and observable.size <= dim * dim:
        return _known_direction(observable.tobytes(), observable.dtype, observable.shape, dim)
    return Direction(observable, dim)


@lru_cache(maxsize=2)
def _elements(dim: int) -> Any:
    """(2d², d²): the directions of the real and imaginary part of each matrix element in turn."""
    return csr_array(from_coordinates(np.eye(dim * dim)).reshape(dim * dim, -1).view(float).T)


class _Printable:
    __slots__ = ()

    @property
    def warnings(self) -> list[str]:
        """Every reason that its own samples give to doubt this estimate, each as a sentence."""
        return assess(self).texts  # type: ignore[arg-type]

    def __repr__(self) -> str:
        return estimate_text(self)

    def _repr_html_(self) -> str:
        return estimate_html(self)


class LinearEstimate(_Printable):
    """The pseudo-inverse estimate r = J⁺b: unbiased where measured, but not always a physical state.

    rho: (d, d), Hermitian and of unit trace. Unmeasured directions stay at I/d.
    dim, labels, samples: d, the names of the basis states, and how many samples are in use.
    rank: how many of the d² − 1 directions are measured.
    chi2, dof: of the residuals. With σ estimated, chi2 equals dof by construction, and is NaN until dof ≥ 1.
    sigma: the noise estimated from the residuals; None if it was given, or cannot be estimated yet.
    widening: the factor that `widened` has put on every error, to match a misfit.
    """

    widening = 1.0
    # Whether its evidence has errors besides noise.
    _budgeted = False
    _varying: VaryingGain | None = None

    def __init__(self, evidence: Evidence) -> None:
        self.evidence, self._budgeted = evidence, bool(evidence.shared or evidence.scatter)
        self._varying = evidence.varying
        factors = evidence.gram.factors
        self.dim = dim = evidence.gram.dim
        self.labels = evidence.labels
        self.samples = evidence.samples
        self.rho = np.empty((dim, dim), complex)
        self.coordinates = np.empty(dim * dim)
        explained = least_squares(
            factors.root, factors.triangular, evidence.b, evidence.weight, self.coordinates, self.rho
        )
        dof = evidence.count - factors.rank * evidence.leverage
        residual = evidence.square_sum - explained
        self._judge(factors, dof, evidence.weight, residual, evidence.square_sum, evidence.noise_given)

    def _judge(
        self, factors: Covariance, dof: float, weight: float, residual: float, square_sum: float, given: bool
    ) -> None:
        """Set the figures of the fit, and the variance that scales J⁺."""
        self._factors, self.rank, self._noise_given = factors, factors.rank, given
        if dof < 0:
            dof = 0
        self.dof = dof if dof % 1 else int(dof)
        self.rounding = _ROUNDING * square_sum
        self.residual = residual = 0.0 if residual < 0 else residual
        self.sigma: float | None
        if given:
            self.chi2 = residual if residual > self.rounding else 0.0
            self.sigma, self._variance = None, 1 / weight
        elif dof >= 1 and self.rounding > 0:
            self.sigma = sigma = math.sqrt(max(residual, self.rounding) / dof)
            self.chi2, self._variance = float(dof), sigma**2 / weight
        else:
            self.sigma, self.chi2, self._variance = None, math.nan, math.inf

    def expectation(self, observable: Any) -> Expectation:
        """⟨A⟩ for a Hermitian (d, d) A. For a ket or a projector, this is the fidelity to that state."""
        direction = direction_of(observable, self.dim)
        spread, leak = self._factors.spread(direction.key, direction.coordinates)
        value = float(direction.coordinates.dot(self.coordinates))
        noise = spread * self._variance + leak if spread else leak
        if not (self._budgeted or self._varying):
            return Expectation(value, math.sqrt(noise), math.inf if self._noise_given else self.dof)
        found = self.budgeted(value, direction.coordinates, noise)
        if gain := self._varying:
            found._ratio = gain.stderr / gain.value, float(gain.lever @ direction.coordinates)
        return found

    def function(self, f: Callable[[np.ndarray], Any]) -> Expectation:
        """A smooth real function of the (d, d) state, less its bias of second order, with its error.

        f is given Hermitian matrices of unit trace near `rho`, which can have negative eigenvalues. If it is
        not smooth over the errors there is a StreamqtWarning, and if it needs what is not measured the error
        is infinite.
        """
        return function_of(self, f)

    @cached_property
    def _shifts(self) -> np.ndarray:
        """(k, d²): how far each shared error moves the coordinates."""
        evidence, root = self.evidence, self.evidence.gram.factors.root
        return evidence.shared.pulls @ root.T @ root / evidence.weight if evidence.shared else root[:0]

    def _variances(self, directions: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, ...]:
        """(noise, scatter, calibration, the scatter's dof) along rows whose variance by J⁺ is `noise`."""
        evidence, root = self.evidence, self.evidence.gram.factors.root
        calibration = np.square(directions @ self._shifts.T).sum(axis=1) * self.widening**2
        if evidence.shared and evidence.shared.floor:
            spreads = noise / (noise_variance(self) * self.widening**2)
            calibration += evidence.floor_variances(directions, spreads) * self.widening**2
        if not evidence.scatter:
            return noise, 0 * noise, calibration, 0 * noise + math.inf
        seen = directions @ root.T
        total, dof = evidence.scatter.along(
            seen @ root / evidence.weight, np.square(seen).sum(axis=1) / evidence.weight
        )
        return noise, np.maximum(total - noise, 0), calibration, dof

    def budgeted(self, value: float, gradient: np.ndarray, noise: float) -> Expectation:
        """A figure with this gradient by the coordinates, and this variance by J⁺, with all its errors."""
        dof = math.inf if self._noise_given else self.dof
        if not (self._budgeted and 0 < noise < math.inf):
            return Expectation(value, math.sqrt(noise), dof)
        noise, scatter, calibration, spare = map(
            float, np.ravel(self._variances(gradient[None], np.array([noise])))
        )
        # Welch and Satterthwaite's degrees of freedom, for a sum of variances.
        doubt = noise**2 / dof + scatter**2 / spare
        dof = (noise + scatter + calibration) ** 2 / doubt if doubt else math.inf
        return Expectation.from_variances(value, noise, scatter, calibration, dof)

    @property
    def stderr(self) -> np.ndarray:
        """(d, d) complex: the standard errors of Re ρ_jk and Im ρ_jk, as its real and imaginary part."""
        errors = np.empty((self.dim, self.dim), complex)
        standard_errors(self._factors.element_spreads(), self._variance, errors)
        if self._budgeted:
            flat = errors.view(float).reshape(-1)
            known = np.isfinite(flat) & (flat > 0)
            variances = self._variances(_elements(self.dim), np.where(known, flat, 0) ** 2)
            flat[known] = np.sqrt(variances[0] + variances[1] + variances[2])[known]
        return errors

    @property
    def error_model(self) -> tuple[object, float]:
        """An object that stands for J, and the variance that scales J⁺. Equal ones give equal errors."""
        return object() if self._budgeted else self._factors.identity, self._variance

    @property
    def expected_error(self) -> float:
        """√Tr C, the rms Hilbert–Schmidt distance from the true state. Infinite until the rank is full."""
        if self._budgeted and self.noise_trace < math.inf:
            return float(np.linalg.norm(self.stderr))
        return math.sqrt(self.noise_trace)

    @property
    def noise_trace(self) -> float:
        """Tr C of the noise alone."""
        return self._factors.trace * self._variance if self._factors.complete else math.inf

    @property
    def information(self) -> float:
        """Nats gained over a Gaussian prior as wide as the pure states: ½ ln det(I + J/(d(d + 1)))."""
        if self._variance == math.inf:
            return math.nan if self.rank else 0.0
        return self._factors.information(1 / (self._variance * self.dim * (self.dim + 1)))

    @property
    def p_value(self) -> float:
        """The chance of residuals this bad if the model is right; NaN if they cannot be tested.

        With σ given this is the chi-squared test, and with σ estimated that of the correlation between
        neighbouring residuals, unless one of the keener tests in `misfit` fails.
        """
        return self.examination.finding.p

    @cached_property
    def examination(self) -> Examination:
        return examine(self)

    def widened(self, factor: float) -> LinearEstimate:
        """The same estimate with every error multiplied by `factor`."""
        if factor == 1:
            return self
        variance, wide = self._variance, copy.copy(self)
        wide.widening, wide._variance = self.widening * factor, variance * factor**2
        return wide


@dataclass(frozen=True, repr=False, eq=False)
class PhysicalEstimate(_Printable):
    """A density matrix fitted to the samples. Positivity biases it, so its error bars are those of `linear`.

    rho: (d, d), with no negative eigenvalue. `state_rank` counts those above 1e-5.
    linear: the linear estimate of the same samples.
    dim, labels, samples, rank: as in `linear`.
    chi2, dof: of the residuals, with a degree of freedom spent on each parameter of a state of that rank.
    method, iterations, converged: which estimate it is, the solver's steps, and whether it met its tolerance.
    gap: a certified bound on how far chi-squared is above its optimum; NaN for a method that has none.
    solver: "native", or "cvxpy" if that was asked for or had to step in.
    excess: how far the least chi-squared of any state lies above the linear estimate's, at the least.
    """

    rho: np.ndarray
    linear: LinearEstimate
    chi2: float
    dof: float
    converged: bool
    gap: float
    iterations: int
    solver: str
    method: str
    state_rank: int
    excess: float
    warm_start: Solution | None = field(kw_only=True)

    @property
    def positivity_p_value(self) -> float:
        """At most this is the chance that noise takes the linear estimate so far from every state.

        It sees what leaves no residual, such as too high a gain. NaN while σ is unknown.
        """
        if not self.rank:
            return math.nan
        excess, evidence = self.excess, self.linear.evidence
        if evidence.shared and excess > 0:
            # The calibration's errors move the estimate too, and by more errors of noise in a larger pool.
            moved = np.square(evidence.shared.pulls @ evidence.gram.factors.root.T).sum() / evidence.weight
            moved = (UNLUCKY * moved + 2 * evidence.shared.floor * self.rank) / noise_variance(self.linear)
            excess = max(math.sqrt(excess) - math.sqrt(moved), 0.0) ** 2
        # The true state's excess is chi-squared with `rank` degrees of freedom, and the best state's is less.
        if self.linear.sigma is None:
            return chi_squared_tail(excess, self.rank)
        return ratio_tail(excess / self.rank, self.rank, self.linear.dof)

    def widened(self, factor: float) -> PhysicalEstimate:
        """The same estimate with every error of `linear` multiplied by `factor`."""
        return self if factor == 1 else replace(self, linear=self.linear.widened(factor))

    @property
    def dim(self) -> int:
        return self.linear.dim

    @property
    def rank(self) -> int:
        return self.linear.rank

    @property
    def samples(self) -> int:
        return self.linear.samples

    @property
    def labels(self) -> tuple[str, ...] | None:
        return self.linear.labels
