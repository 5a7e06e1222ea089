"""Inputs beside their outputs, with the error budget and the test of fit that every estimate shares.

To first order any figure of any estimate is Σ a·y over the outputs y. Given those duals a, one function gives
its noise, scatter and calibration, whatever weights the estimate used.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpocon, dpotrf, dtrtri

from streamqt.estimation.budget import UNLUCKY
from streamqt.estimation.expectation import Expectation
from streamqt.estimation.goodness.misfit import Finding
from streamqt.estimation.goodness.quality import Assessment, Doubt
from streamqt.estimation.tails import chi_squared_tail, ratio_tail
from streamqt.formatting import p_text
from streamqt.process.least_squares import RCOND
from streamqt.process.outputs import Output, Tally, by_gram, excess_p

# The level of each test of a whole process.
FLAGGED_P = 1e-3
# Scatter enters a budget once noise alone would show as much this rarely.
_SCATTER_P = 0.1


def regression(inputs: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, int]:
    """(D, the rank of the inputs), where yᵀD is the least-squares slope of y."""
    roots = np.sqrt(weights)[:, None]
    rows, few = roots * inputs, len(inputs) < inputs.shape[1]
    gram = rows @ rows.T if few else rows.T @ rows
    # A Cholesky factor is several times quicker than eigenvectors, where it will do.
    lower, failed = dpotrf(gram, lower=1)
    if not failed and dpocon(lower, np.abs(gram).sum(axis=0).max(), uplo="L")[0] > 1e3 * RCOND:
        root = dtrtri(lower, lower=1)[0]
    else:
        values, vectors = np.linalg.eigh(gram)
        kept = values > RCOND * values[-1]
        root = (vectors[:, kept] / np.sqrt(values[kept])).T
    return roots * (root.T @ root @ rows if few else rows @ (root.T @ root)), len(root)


def _variances(outputs: Sequence[Output], duals: np.ndarray) -> np.ndarray:
    """aᵀJ⁺a for each output."""
    found = np.empty(len(outputs))
    for gram, indices, weights in by_gram([output.evidence for output in outputs]):
        seen = duals[indices] @ gram.factors.root.T
        found[indices] = np.einsum("ij,ij->i", seen, seen) / weights
    return found


def _floor(pairs: Sequence[tuple[Output, np.ndarray]], spreads: np.ndarray) -> float:
    """The variance from what a model lacks. That is linear in the state, so like outputs are off alike."""
    if not any(output.evidence.shared and output.evidence.shared.floor for output, _ in pairs):
        return 0.0
    each = [o.evidence.floor_variances(a, spread) for (o, a), spread in zip(pairs, spreads, strict=True)]
    duals, states = np.array([dual for _, dual in pairs]), np.array([output.state for output, _ in pairs])
    states[:, -1] = states.shape[1] ** -0.25
    sizes = np.linalg.norm(duals, axis=1) * np.linalg.norm(states, axis=1)
    return float(np.square(duals.T * (np.sqrt(each) / np.where(sizes, sizes, 1)) @ states).sum())


def _excess(seen: float, variances: np.ndarray, spare: np.ndarray) -> tuple[float, float]:
    """(by how much of itself the variance is too low, the dof of that), from residuals with `spare` dof."""
    if not 0 < (expected := float(spare @ variances)) < math.inf or spare.sum() < 0.5:
        return 0.0, math.inf
    dof = max(expected**2 / float(spare @ variances**2), 1.0)
    beyond = chi_squared_tail(dof * seen / expected, dof) < _SCATTER_P
    return (seen / expected - 1, dof) if beyond else (0.0, math.inf)


class Data:
    """What the estimates are made from.

    stated: (K, d²), the inputs as they were named. references: the outputs with no gate, by index.
    prepared: the inputs as the references show them. inputs: what the estimates are fitted to.
    variance, dof: of a weighted sample. They are 1 and infinite where σ was given.
    """

    def __init__(
        self,
        stated: np.ndarray,
        outputs: Sequence[Output],
        references: Mapping[int, Output],
        tally: Tally,
        shots: int,
        preparation_error: float,
        observables: Mapping[str, np.ndarray],
    ) -> None:
        self.outputs, self.references, self.tally, self.shots = outputs, references, tally, shots
        self.observables, self.dim = observables, outputs[0].evidence.gram.dim
        self.evidences = [output.evidence for output in outputs]
        self.states = np.array([output.state for output in outputs])
        self.unbiased = np.array([output.unbiased for output in outputs])
        self.weights = np.array([1 / output.spread for output in outputs])
        self.ranks = sum(evidence.gram.factors.rank for evidence in self.evidences)
        self.noise_given = self.evidences[0].noise_given
        self.variance, self.dof = 1.0, math.inf
        if not self.noise_given:
            self.dof = tally.dof
            self.variance = max(tally.residual, tally.allowed) / tally.dof if tally.dof >= 1 else math.inf
        self.doubted = np.full(len(outputs), preparation_error)
        self.stated = stated
        self.inputs = self.prepared = stated.copy()
        for index, reference in references.items():
            null = reference.evidence.gram.factors.null
            self.prepared[index, :-1] = (reference.unbiased + null @ stated[index] @ null)[:-1]
            self.doubted[index] *= bool(len(null))
        if references:
            # Noise in a regressor shrinks the slope. The stated inputs have none, and serve as instruments.
            self.inputs = stated @ (regression(stated, self.weights)[0].T @ self.prepared)

    @cached_property
    def assessment(self) -> Assessment:
        """The doubts of the shots themselves."""
        found = self.tally.assessment(self.noise_given)
        whole = sum(reference.evidence.gram.factors.complete for reference in self.references.values())
        if self.references and (left := len(self.outputs) - whole):
            detail = f"{left} of {len(self.outputs)} inputs have no complete reference"
            return with_doubt(found, Doubt("untested", detail, "they are taken to be as stated"))
        return found

    def _impurity(self, transfer: np.ndarray) -> np.ndarray:
        """How the outputs move if the declared share of every input is in its other states."""
        moved = self.inputs[:, :-1] @ transfer[:, :-1].T
        return moved * (self.doubted * self.dim / (1 - self.dim))[:, None]

    def figure(
        self,
        value: float,
        duals: np.ndarray,
        transfer: np.ndarray,
        spare: np.ndarray | None = None,
        widening: float = 1.0,
    ) -> Expectation:
        """A figure of the process `transfer` that moves by Σ duals·δy, with its budget.

        spare: the share of its variance that each output keeps in its residual, if that is known.
        widening: the least factor on the noise, to match a misfit between the outputs.
        """
        if self.variance == math.inf:
            return Expectation(value, math.inf)
        own = _variances(self.outputs, duals) * self.variance
        # An input that is off by δx looks like an output that is off by Rδx.
        back = (
            np.pad(-duals @ transfer[:, :-1], ((0, 0), (0, 1)))
            if self.references or self.doubted.any()
            else 0 * duals
        )
        each, referred = own.copy(), list(self.references)
        each[referred] += _variances(list(self.references.values()), back[referred]) * self.variance
        # The declared error is both an impurity common to the inputs, and each one's own, in any direction.
        declared = np.square(back).sum(axis=1) * self.doubted**2 / (self.dim**2 - 1)
        calibration = declared.sum() + (
            np.vdot(duals, self._impurity(transfer)) ** 2 if declared.any() else 0
        )

        noise, scatter, seen = float(each.sum()), 0.0, 0.0
        shared: dict[str, float] = defaultdict(float)
        pairs = [*zip(self.outputs, duals, strict=True), *((self.references[k], back[k]) for k in referred)]
        for output, dual in pairs:
            evidence = output.evidence
            if evidence.shared:
                moves = output.shifts @ dual
                for name, move in zip(evidence.shared.names, moves.tolist(), strict=True):
                    shared[name] += move
            if evidence.scatter:
                root = evidence.gram.factors.root / math.sqrt(evidence.weight)
                spread = np.square(root @ dual).sum(keepdims=True)
                total = evidence.scatter.along((root @ dual @ root)[None], spread)[0]
                scatter += max((total - spread * self.variance).item(), 0.0)
            if len(output.steps):
                seen += output.spread * float(np.square(output.steps @ dual).sum())
        calibration += sum(move**2 for move in shared.values())
        variances = np.append(own, (each - own)[referred])
        calibration += _floor(pairs, variances / self.variance)

        # Scatter shows between the repeats of an input, and between the inputs. The greater counts.
        repeats = np.array([len(output.steps) for output, _ in pairs], float)
        excesses = [
            _excess(seen, variances, repeats),
            (widening**2 - 1, math.inf),
        ]
        if spare is not None:
            residuals = np.einsum("ij,ij->i", duals, self.states - self.prepared @ transfer.T)
            excesses.append(_excess(float(residuals @ residuals), each + declared, spare))
        (excess, dof), wide = max(excesses), self.assessment.widening**2
        scatter += max(excess + 1 - wide, 0.0) * noise
        random = noise * wide + scatter
        # Welch and Satterthwaite's degrees of freedom, for a sum of variances.
        dof = min(dof, self.dof) * (1 + calibration * wide / random) ** 2 if random else math.inf
        return Expectation.from_variances(value, noise * wide, scatter, float(calibration) * wide, float(dof))

    def _weighed(self, rows: np.ndarray) -> float:
        """Σ yᵀJy over rows y, one for each output, whose trace's coordinate is ignored."""
        return sum(
            float(np.vdot(rows[indices, :-1] * weights[:, None], rows[indices, :-1] @ gram.matrix[:-1, :-1]))
            for gram, indices, weights in by_gram(self.evidences)
        )

    def chi2(self, transfer: np.ndarray) -> float:
        """How far the outputs lie from those of this process, in the units of the evidence."""
        return self._weighed(self.states - self.prepared @ transfer.T)

    def allowed(self, transfer: np.ndarray, share: float, constrained: bool) -> float:
        """What errors of inputs, calibration and tracking may add to χ², of which this share is residual.

        constrained: whether errors that all inputs share can show. Any linear map absorbs them.
        """
        sizes = np.array([evidence.weight * evidence.gram.size for evidence in self.evidences])
        off = self.doubted**2
        off[list(self.references)] += [each.spread * self.variance for each in self.references.values()]
        # The inputs' errors are taken to lie evenly over the directions, and doubled since they do not.
        allowed = 2 * share * float(sizes @ off) / (self.dim**2 - 1) + 1e-14 * float(sizes.sum())
        for evidence in self.evidences:
            if second := evidence.raw.second_order:
                allowed += 2 * share * second.excess * evidence.gram.factors.rank * self.variance
        if constrained:
            allowed += UNLUCKY * self._weighed(self._impurity(transfer))
            for output in self.outputs:
                if shared := output.evidence.shared:
                    allowed += UNLUCKY * float(np.vdot(output.shifts, shared.pulls))
                    allowed += 2 * shared.floor * output.evidence.gram.factors.rank
        return allowed

    def test(
        self, transfer: np.ndarray, dof: float, detail: str, cause: str, constrained: bool
    ) -> Finding | None:
        """The finding, if this process does not explain the outputs."""
        if dof < 1 or self.variance == math.inf:
            return None
        chi2 = self.chi2(transfer) / self.variance
        allowed = self.allowed(transfer, dof / self.ranks, constrained) / self.variance
        p = excess_p(chi2, dof, allowed)
        if not self.noise_given:
            p = max(p, ratio_tail(chi2 / (dof + allowed), dof, self.dof))
        ratio = chi2 / (dof + allowed)
        return (
            Finding(p, f"{detail}: chi2/dof is {chi2 / dof:.3g}", cause, math.sqrt(ratio))
            if p < FLAGGED_P
            else None
        )


def with_doubt(assessment: Assessment, doubt: Doubt | Finding | None) -> Assessment:
    if isinstance(doubt, Finding):
        doubt = Doubt("misfit", f"{doubt.detail} ({p_text(doubt.p)})", doubt.cause)
    return assessment if doubt is None else replace(assessment, doubts=(*assessment.doubts, doubt))
