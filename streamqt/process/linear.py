"""The linear estimate of a process: unbiased, with error bars, but not always physical."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from streamqt.basis import to_coordinates
from streamqt.estimation.expectation import Expectation
from streamqt.estimation.goodness.misfit import Finding
from streamqt.estimation.goodness.quality import Assessment, Doubt
from streamqt.process.channel import Channel, checked_gate, flat_basis, from_choi, transfer_of
from streamqt.process.data import Data, regression, with_doubt
from streamqt.process.error import GateError, gate_error
from streamqt.process.least_squares import SMALL, Normal, unmeasured

# A figure counts as measured when no more than this share of its gradient is not.
_LEAK = 1e-5


def _scaled(figure: Expectation, scale: float, offset: float) -> Expectation:
    noise, scatter, calibration = ((scale * part) ** 2 for part in figure.budget.values())
    return Expectation.from_variances(scale * figure.value + offset, noise, scatter, calibration, figure.dof)


class LinearProcess(Channel):
    """The least-squares process that preserves the trace. What is not measured is left fully depolarised.

    complete: whether all d⁴ − d² directions are measured.

    Complete outputs can each be weighed by one number, which is unbiased and, with one plan, also the best.
    That is done too where J depends on a shot's own noise, as with tracking: weights that did would bias it.
    Otherwise each is weighed by its J.
    """

    title = "linear estimate of a process"
    _fidelity: tuple[np.ndarray, Expectation] | None = None

    def __init__(self, data: Data) -> None:
        self.data, size = data, data.dim**2
        grams = {evidence.gram for evidence in data.evidences}
        tracked = any(output.bias is not None for output in data.outputs)
        noisy = tracked or any(evidence.varying for evidence in data.evidences)
        whole = np.array([evidence.gram.factors.complete for evidence in data.evidences])
        large, self._alike = len(whole) * size**2 > SMALL, len(grams) == 1
        self._scalar = self._alike or bool(whole.all() and (noisy or large or data.references))
        if self._scalar or (large and whole.any()):
            self._duals, self._spanned = regression(data.inputs, data.weights * (whole | self._alike))
            # A few records that were cut short are not worth seconds, if the rest do or nothing would.
            self._scalar |= self._spanned == size or data.ranks < size * (size - 1)
        if self._scalar:
            transfer, self._null = (
                data.states.T @ self._duals,
                data.evidences[whole.argmax()].gram.factors.null,
            )
            self._rank = (size - 1 - len(self._null)) * self._spanned
            self.complete = self._rank == size * (size - 1)
        else:
            transfer, probe = self._normal.solve(self._normal.right), np.zeros((size, size))
            probe[:-1] = np.random.default_rng(0).standard_normal((size - 1, size))
            self._blind = unmeasured(self._normal.apply, self._normal.solve, probe)
            self.complete = bool(np.abs(self._blind).max() < 10 * _LEAK)
            # Where it is not complete, this is too low, which only makes the test of fit milder.
            missing = float(np.vdot(probe, self._blind))
            self._rank = size * (size - 1) - (
                0 if self.complete else missing + 5 * np.linalg.norm(self._blind)
            )
        transfer[-1] = np.eye(size)[-1]
        self._best = transfer
        super().__init__(transfer - self._bias() if tracked else transfer, len(data.outputs), data.shots)
        if data.variance == math.inf and (dof := data.ranks - self._rank) >= 1:
            # No shot has a sample to spare, so σ comes from the inputs that are.
            data.variance, data.dof = max(data.chi2(transfer) / dof, 1e-28), dof

    @cached_property
    def _normal(self) -> Normal:
        return Normal(self.data.inputs, self.data.evidences)

    def _bias(self) -> np.ndarray:
        """What tracking adds to the least-squares R."""
        data = self.data
        if self._scalar:
            return (data.states - data.unbiased).T @ self._duals
        # Weighed by its J, an output has its own bias as far as the fit follows it, and else that of a pool.
        followed = self._rank / data.ranks
        pulls = followed * self._normal.weigh(data.states - data.unbiased)
        for pull, evidence in zip(pulls, data.evidences, strict=True):
            if evidence.bias is not None:
                pull[:-1] += (1 - followed) * evidence.bias[:-1]
        return self._normal.solve(pulls.T @ data.inputs, 1e-4)

    @cached_property
    def _finding(self) -> Finding | None:
        dof, best = self.data.ranks - self._rank, self._best
        if dof >= 1 and self._scalar and not self._alike and not self.data.references:
            best = best.copy()
            best[-1] = 0
            best += self._normal.solve(self._normal.right - self._normal.apply(best), 3e-3)
        cause = "check which input each shot had, how well they are prepared, and whether the gate drifts"
        return self.data.test(best, dof, "the outputs are not those of one process", cause, False)

    @cached_property
    def _quick_finding(self) -> Finding | None:
        slow = self._scalar and not self._alike and self.inputs * self.dim**4 > SMALL
        return None if slow else self._finding

    def _assessed(self, finding: Finding | None) -> Assessment:
        found = with_doubt(self.data.assessment, finding)
        if self.complete:
            return found
        size = self.dim**2
        detail = f"these {self.inputs} inputs and their records do not determine the process"
        cause = f"it takes {size} independent inputs, and a plan that measures all {size - 1} directions"
        return with_doubt(found, Doubt("incomplete", detail, cause))

    @cached_property
    def assessment(self) -> Assessment:  # type: ignore[override]
        return self._assessed(self._finding)

    @property
    def running_warnings(self) -> list[str]:
        """The kinds of doubt, without the test that takes a second for many tracked shots of a large d."""
        return self._assessed(self._quick_finding).warnings

    def _figure(self, value: float, gradient: np.ndarray) -> Expectation:
        """A figure with this gradient by R."""
        data, spare = self.data, None
        gradient = np.vstack([gradient[:-1], np.zeros(len(gradient))])
        if self._scalar:
            duals = self._duals @ gradient.T
            spare = (1 - np.einsum("ij,ij->i", self._duals, data.inputs)).clip(0)
            leak = float(np.linalg.norm(self._null @ gradient))
            if self._spanned < len(gradient):
                leak += float(np.linalg.norm(gradient - duals.T @ data.inputs))
        else:
            leak = 0.0 if self.complete else abs(float(np.vdot(gradient, self._blind)))
        if leak > _LEAK * np.linalg.norm(gradient):
            return Expectation(value, math.inf)
        if not self._scalar:
            duals = self._normal.weigh(data.inputs @ self._normal.solve(gradient, 1e-7).T)
        widening = self._quick_finding.widening if self._quick_finding else 1.0
        return data.figure(value, duals, self._transfer, spare, widening)

    def fidelity(self, gate: Any) -> Expectation:
        """The process (entanglement) fidelity to a (d, d) unitary. It is unbiased, so it can exceed 1."""
        unitary, known = checked_gate(gate, self.dim), self._fidelity
        if known is None or not np.array_equal(known[0], unitary):
            gradient = transfer_of(unitary) / self.dim**2
            known = self._fidelity = unitary, self._figure(float(np.vdot(gradient, self._transfer)), gradient)
        return known[1]

    def average_gate_fidelity(self, gate: Any) -> Expectation:
        """The mean fidelity of the outputs over all pure inputs: (d F + 1)/(d + 1)."""
        return _scaled(self.fidelity(gate), self.dim / (self.dim + 1), 1 / (self.dim + 1))

    def error(self, gate: Any, observables: Mapping[str, Any] | None = None) -> GateError:
        """The error's coherent part in named observables, by default the plan's, and the incoherent rest."""
        gate, dim, unitary = checked_gate(gate, self.dim), self.dim, self._unitary_part
        # The nearest unitary is where the fidelity's slope vanishes, so it moves by slope over curvature.
        ket, basis = unitary.T.ravel(), flat_basis(dim)[:-1].reshape(-1, dim, dim)
        tangents = (-1j * basis @ unitary).swapaxes(1, 2).reshape(len(basis), -1)
        pulled = (self.choi @ ket).reshape(dim, dim).T @ unitary.conj().T
        curvature = flat_basis(dim)[:-1].conj() @ (basis @ pulled).reshape(len(basis), -1).T
        inverse = np.linalg.pinv((curvature - tangents.conj() @ self.choi @ tangents.T).real, hermitian=True)

        def figure(value: float, slope: np.ndarray) -> Expectation:
            moved = inverse @ to_coordinates(slope)[:-1] @ tangents
            found = self._figure(value, from_choi(np.outer(moved, ket.conj()), dim))
            return found if self.complete else Expectation(value, math.inf)

        named = self.data.observables if observables is None else observables
        rest = _scaled(self.fidelity(unitary), -1.0, 1.0)
        return gate_error(unitary @ gate.conj().T, named, figure, rest, self.warnings)
