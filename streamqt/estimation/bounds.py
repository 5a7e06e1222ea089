"""Bounds on the fidelity to a pure target P that use positivity, and so hold at any record length.

A witness is an observable W ⪯ P that the record measures. Every state has Tr(Pρ) ≥ Tr(Wρ), and the linear
estimate of Tr(Wρ) is unbiased with a known error, so its lower confidence limit bounds the fidelity too.
W ⪰ P gives an upper bound. This holds for any W that was chosen without seeing the data, and with whatever
the linear estimate allows for: filters, nuisances, gain, fitted settings and pools. The choice of W decides
only how tight the bound is, and P itself is always among the witnesses.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from streamqt.basis import from_coordinates, to_coordinates
from streamqt.checks import real_number
from streamqt.errors import InputError
from streamqt.estimation.estimates import Direction, LinearEstimate
from streamqt.estimation.gain import with_gain
from streamqt.estimation.gram import Gram
from streamqt.estimation.methods.least_squares import solve_native
from streamqt.estimation.solvers.problem import Problem
from streamqt.kernels.dense import row_dot
from streamqt.kernels.jit import brief_kernel
from streamqt.states import density_matrix, is_pure

# Past this dimension a witness takes minutes to design, and the linear interval stands alone.
LARGEST_DIM = 32
# Witnesses are made tightest for a limit this many errors from the estimate. It matters little.
DESIGN_ERRORS = 3.0
# A witness is loose for states unlike the one it was made for. These are the depolarised shares of those
# states, in units of what the record leaves open of the target itself.
_LOWER_SHARES, _UPPER_SHARES = (0.1, 3.0), (3.0, 30.0)
_MOST_DEPOLARISED = 0.7
# The chi-squared to which a design is solved. It loosens a bound by about 1 % of its distance from the truth.
_TOLERANCE = 0.2


class Witnesses(NamedTuple):
    """Observables that lie below a target, and ones that lie above it."""

    below: tuple[Direction, ...] = ()
    above: tuple[Direction, ...] = ()


def pure_target(target: Any, dim: int | None) -> np.ndarray:
    """The projector of a ket or a pure density matrix. Any other target is refused."""
    projector = density_matrix(target, dim)
    if not is_pure(projector):
        raise InputError("fidelity bounds need a pure target: the fidelity to a mixed one is not linear in ρ")
    return projector


def _witness(
    gram: Gram, weight: float, target: np.ndarray, truth: np.ndarray, pull: float
) -> tuple[np.ndarray, float, float]:
    """(the best W ⪯ `target` for the state `truth`, the bound that it typically gives, the pull it took).

    By duality that bound is the least ⟨target⟩ of the states within a few errors of the truth. They minimise
    χ² + pull · ⟨target⟩ for a noiseless record, which is a least-squares problem like any other. At its
    solution ρ, target − 2J(truth − ρ)/pull is the multiplier Z ⪰ 0 over the pull, plus a multiple of I.
    """
    factors, identity = gram.factors, to_coordinates(np.eye(gram.dim))
    noiseless = weight * (gram.matrix[:, :-1] @ truth[:-1])
    best, solution = (0 * target, -math.inf, pull), None
    for _ in range(6):
        problem = Problem(gram, weight, noiseless - pull / 2 * target, 0.0)
        problem.tolerance = max(_TOLERANCE, problem.resolution)
        solution = solve_native(problem, solution)
        witness = target - solution.dual / pull
        witness -= factors.null.T @ (factors.null @ witness)
        # This step alone makes it a witness, however well the solver did.
        witness += np.linalg.eigvalsh(from_coordinates(target - witness))[0] * identity
        error = float(np.linalg.norm(factors.root @ witness)) / math.sqrt(weight)
        if (bound := float(witness @ truth) - DESIGN_ERRORS * error) > best[1]:
            best = witness, bound, pull
        distance = pull * error / 2  # From the truth to ρ, in errors.
        if not abs(distance / DESIGN_ERRORS - 1) > 0.15:
            break
        pull *= min(DESIGN_ERRORS / max(distance, 1e-9), 10.0) ** 1.3
    return best


def design(gram: Gram, weight: float, projector: np.ndarray) -> Witnesses:
    """The witnesses for an inverse covariance of `weight` times `gram`. Idle ones are left out."""
    if gram.dim > LARGEST_DIM or not gram.factors.rank:
        return Witnesses()
    target, mixed = to_coordinates(np.array([projector, np.eye(gram.dim) / gram.dim]))
    pull = 2 * DESIGN_ERRORS * math.sqrt(weight * gram.factors.typical)
    _, reached, pull = _witness(gram, weight, target, target, pull)
    spread, leak = gram.factors.spread(target.tobytes(), target)
    plain_error, sides = math.sqrt(spread / weight + leak), []
    for sign, shares, trivial in ((1, _LOWER_SHARES, 0.0), (-1, _UPPER_SHARES, -1.0)):
        side = []
        for share in sorted({min(share * max(1 - reached, 0), _MOST_DEPOLARISED) for share in shares}):
            truth = (1 - share) * target + share * mixed
            witness, bound, pull = _witness(gram, weight, sign * target, truth, pull)
            # One that does little better than P itself is not worth its share of the error rate.
            if bound > max(trivial + 1e-9, sign * target @ truth - 0.9 * DESIGN_ERRORS * plain_error):
                side.append(Direction(from_coordinates(sign * witness), gram.dim))
        sides.append(tuple(side))
    return Witnesses(*sides)


@lru_cache(maxsize=64)
def _stacked(observables: tuple[Direction, ...]) -> np.ndarray:
    """One matrix for all the Limits that have these observables."""
    return np.array([each.coordinates for each in observables])


@brief_kernel
def _tightest(rows: np.ndarray, margins: np.ndarray, below: int, x: np.ndarray) -> tuple[float, float, float]:
    low, high = 0.0, 1.0
    for i in range(len(margins)):
        value = row_dot(rows, i + 1, x, len(x))
        if i < below and value - margins[i] > low:
            low = value - margins[i]
        if i >= below and value + margins[i] < high:
            high = value + margins[i]
    low, high = min(low, 1.0), max(high, 0.0)
    # They cross only if one of them is wrong, and there is no telling which.
    return row_dot(rows, 0, x, len(x)), min(low, high), max(low, high)


class Limits:
    """All that J and σ alone say of a fidelity: the margin of each witness, and the target's own error.

    reach: of the linear interval at this confidence, below and above the estimate.
    """

    def __init__(
        self,
        linear: LinearEstimate,
        target: Direction,
        sides: Sequence[Sequence[tuple[Direction, float]]],
        confidence: float,
    ) -> None:
        self._rows = _stacked((target, *(each for side in sides for each, _ in side)))
        self._margins = np.array([margin for side in sides for _, margin in side], float)
        self._below = len(sides[0])
        found = linear.expectation(target)
        self.stderr, self.reach = found.stderr, found.reach(found.errors_for(confidence))
        self.half = max(self.reach)

    def at(self, coordinates: np.ndarray) -> tuple[float, float, float]:
        """A linear estimate's fidelity, and the tightest limit on each side of it, within 0 and 1."""
        return _tightest(self._rows, self._margins, self._below, coordinates)


def check_confidence(confidence: Any) -> float:
    if not 0 < (number := real_number(confidence, "confidence")) < 1:
        raise InputError(f"confidence must lie between 0 and 1, got {confidence!r}")
    return number


def single_look(linear: LinearEstimate, target: Direction, witnesses: Witnesses, confidence: float) -> Limits:
    """Limits that hold together with the given confidence. The measured ones share a side's chance."""
    chance, sides = 1 - check_confidence(confidence), []
    for index, side in enumerate(witnesses):
        found = [(each, linear.expectation(each)) for each in (target, *side)]
        usable = [(each, estimate) for each, estimate in found if estimate.stderr < math.inf]
        share = 1 - chance / max(len(usable), 1)
        sides.append([(each, estimate.reach(estimate.errors_for(share))[index]) for each, estimate in usable])
    return Limits(linear, target, sides, confidence)


def fidelity_bounds(linear: LinearEstimate, target: Any, confidence: float = 0.95) -> tuple[float, float]:
    """(low, high), which hold the true fidelity to a pure target with at least this confidence.

    The witnesses are made for the estimate's own J, and kept for other shots that share it.
    """
    projector = pure_target(target, linear.dim)
    direction, witnesses, varying = Direction(projector, linear.dim), Witnesses(), linear.evidence.varying
    # With a varying gain J depends on the estimate, and witnesses made for it would be made for its noise.
    evidence = varying.raw if varying else linear.evidence
    # An estimated σ may steer the design, since it is independent of the estimate of ρ.
    if linear.rank and (sigma := 1.0 if evidence.noise_given else linear.sigma):
        gram, precision = evidence.gram, varying.precision if varying else math.inf
        octave = min(round(math.log2(evidence.weight * gram.size / sigma**2)), 60)
        known: dict[tuple[bytes, int, float], Witnesses] = gram.derived("witnesses", dict)
        key = direction.key, octave, precision
        if (found := known.get(key)) is None:
            if len(known) >= 32:
                known.clear()
            weight, r = 2.0**octave / gram.size, direction.coordinates[:-1]
            b = weight * (gram.matrix[:, :-1] @ r)
            ideal = evidence._replace(weight=weight, b=b, square_sum=float(b[:-1] @ r), noise_given=True)
            ideal = with_gain(ideal, precision)
            found = known[key] = design(ideal.gram, ideal.weight, projector)
        witnesses = found
    return single_look(linear, direction, witnesses, confidence).at(linear.coordinates)[1:]
