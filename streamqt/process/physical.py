"""The completely positive, trace-preserving process of least χ².

Douglas–Rachford splitting alternates between χ², whose step keeps the trace's row of R fixed, and
positivity, which is one eigendecomposition of the Choi matrix. With loss that row is free, and a second copy
of it is held below the identity. Anderson's extrapolation shortens the way.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from streamqt.basis import from_coordinates, to_coordinates
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.goodness.misfit import Finding
from streamqt.estimation.goodness.quality import Assessment, Doubt
from streamqt.estimation.solvers.cancel import check_cancelled
from streamqt.kernels.anderson import advance, history
from streamqt.kernels.dense import dot
from streamqt.process.channel import Channel, from_choi, to_choi
from streamqt.process.data import FLAGGED_P, Data, with_doubt
from streamqt.process.least_squares import Normal
from streamqt.process.linear import LinearProcess
from streamqt.process.outputs import Output, excess_p
from streamqt.process.positivity import positivity

_RETUNED = (6, 15, 40)
_MOST_STEPS = 1500


def _weights(output: Output, loss: bool) -> Evidence:
    """Evidence that can be summed over inputs.

    A fitted gain leaves each output free along its own noisy estimate, and a sum would gain by shrinking them
    all. So the record is weighed as if its gain were known; with loss, the gain is part of what is sought.
    """
    if not (varying := output.evidence.varying):
        return output.evidence.summable()
    raw = varying.raw.summable()
    if loss:
        return raw
    return raw._replace(
        weight=output.evidence.weight, b=output.evidence.weight * raw.gram.matrix @ output.state
    )


def _split(normal: Normal, dim: int, variance: float) -> tuple[np.ndarray, int, bool]:
    """(a positive Choi matrix at the optimum, the steps taken, whether they sufficed)."""
    size, curvatures = dim * dim, normal.product[1]
    penalty = typical = math.exp(np.log(curvatures[curvatures > 0]).mean())
    # A step this small is far inside the statistical error. Where χ² is flat, steps shrink slowly.
    tolerance = min(max(1e-4 * size * math.sqrt(variance / typical), 1e-10), 1e-6 * dim)
    tolerance *= 1 if np.count_nonzero(curvatures) >= size * (size - 1) else 30
    change = normal.precondition(normal.right, 1e-3 * penalty)
    point = np.vstack([change, change[-1:]]) if normal.loss else change.copy()
    step, earlier, make_positive = normal.proximal(penalty), history(point.size), positivity(dim)
    for count in range(1, _MOST_STEPS + 1):
        check_cancelled()
        allowed = point.copy()
        allowed[size - 1, -1] += 1
        rank = make_positive(allowed[:size])
        allowed[size - 1, -1] -= 1
        if normal.loss:
            values, vectors = np.linalg.eigh(from_coordinates(point[-1]))
            allowed[-1] = to_coordinates((vectors * values.clip(None, 0)) @ vectors.conj().T)
        if count in _RETUNED:
            # The more eigenvalues positivity holds at zero, the stiffer it is and the higher the penalty.
            best = typical * min(max((size - rank) / max(rank, 1), 0.2), 8.0)
            if not 0.4 < best / penalty < 2.5:
                point, penalty = allowed + (point - allowed) * (penalty / best), best
                step, earlier = normal.proximal(penalty), history(point.size)
        mirrored = 2 * allowed - point
        if normal.loss:
            mirrored[size - 1] += mirrored[-1]
        change = step(mirrored[:size], change)
        move = ((np.vstack([change, change[-1:]]) if normal.loss else change) - allowed).ravel()
        if (norm := dot(move, move)) < tolerance**2:
            break
        advance(point.ravel(), move, norm, *earlier)
    allowed[size - 1, -1] += 1
    return to_choi(allowed[:size], dim), count, norm < tolerance**2


class PhysicalProcess(Channel):
    """The completely positive process of least χ². Positivity biases it, so quote the errors of `linear`.

    linear: the linear estimate of the same shots.
    loss: whether it may lose population. Otherwise it preserves the trace, to rounding.
    survival: the share that comes out, on average over the inputs.
    iterations, converged: the solver's steps, and whether it met its tolerance.
    """

    title = "physical estimate of a process"

    def __init__(self, data: Data, loss: bool) -> None:
        self.loss, self._data, dim = loss, data, data.dim
        self._normal = Normal(data.inputs, [_weights(output, loss) for output in data.outputs], loss)
        choi, self.iterations, self.converged = _split(self._normal, dim, data.variance)
        # A congruence keeps it positive, and takes out what little is left of the error in the trace.
        values, vectors = np.linalg.eigh(np.einsum("iaja->ij", choi.reshape((dim,) * 4)))
        mend = np.kron(vectors / np.sqrt(values.clip(1 if loss else 1e-12)) @ vectors.conj().T, np.eye(dim))
        self.choi = mend @ choi @ mend
        super().__init__(from_choi(self.choi, dim), len(data.outputs), data.shots)
        self.survival = float(self._transfer[-1, -1])

    @cached_property
    def linear(self) -> LinearProcess:
        return LinearProcess(self._data)

    @cached_property
    def kraus(self) -> list[np.ndarray]:
        """The (d, d) K of Λ(ρ) = Σ KρK†, orthogonal and the largest first."""
        values, vectors = np.linalg.eigh(self.choi)
        kept = np.flatnonzero(values > 1e-10)[::-1]
        return [math.sqrt(values[k]) * vectors[:, k].reshape(self.dim, -1).T for k in kept]

    def fidelity(self, gate: Any) -> float:
        """The process (entanglement) fidelity to a (d, d) unitary. Near 1 it is biased low."""
        return min(self._overlap(gate), 1.0)

    def average_gate_fidelity(self, gate: Any) -> float:
        """The mean fidelity of the outputs over all pure inputs. What is lost counts as wrong."""
        return (self.dim * self.fidelity(gate) + self.survival) / (self.dim + 1)

    @cached_property
    def assessment(self) -> Assessment:  # type: ignore[override]
        found = self._assessed_with_loss() if self.loss else self.linear.assessment
        # The true process has a degree of freedom in every measured direction, and the best one's χ² is less.
        if not (self.loss or found.misfit or any(evidence.varying for evidence in self._data.evidences)):
            cause = "check the inputs, the detector's gain and the calibration; if atoms are lost, allow loss"
            detail = "no physical process fits the outputs"
            found = with_doubt(found, self._data.test(self._transfer, self._data.ranks, detail, cause, True))
        return found.with_physical(math.nan, self.converged)

    def _assessed_with_loss(self) -> Assessment:
        """Each shot was tested as if its trace were 1, so the records are tested afresh."""
        data, doubts = self._data, self.linear.assessment.doubts
        found = Assessment(tuple(doubt for doubt in doubts if doubt.kind != "misfit"))
        evidences = [_weights(output, True) for output in data.outputs]
        if not all(evidence.gram.trace_alone() for evidence in evidences):
            detail = "these records cannot tell a loss from a more mixed state"
            found = with_doubt(found, Doubt("incomplete", detail, "measure the total population too"))
        if not data.noise_given or data.references or any(each.varying for each in data.evidences):
            detail = (
                "with loss, the fit is tested only if sigma is given, the gain fixed and the inputs known"
            )
            return with_doubt(found, Doubt("untested", detail))
        change = self._transfer.copy()
        change[-1, -1] -= 1
        total, dof = sum(each.square_sum for each in evidences), sum(each.count for each in evidences)
        chi2 = total + float(np.vdot(change, self._normal.apply(change) - 2 * self._normal.right))
        if (
            p := excess_p(chi2, dof, data.tally.allowed + data.allowed(self._transfer, 1, True))
        ) >= FLAGGED_P:
            return found
        detail = f"no process fits the records, even with loss: chi2/dof is {chi2 / dof:.3g}"
        return with_doubt(found, Finding(p, detail, "check the inputs, sigma and the calibration"))
