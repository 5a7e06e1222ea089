"""The unitary of least χ², which d inputs determine."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from streamqt.basis import from_coordinates, to_coordinates
from streamqt.estimation.expectation import Expectation
from streamqt.estimation.goodness.misfit import Finding
from streamqt.estimation.goodness.quality import Assessment, Doubt
from streamqt.estimation.tails import normal_tail
from streamqt.formatting import with_error
from streamqt.process.channel import Channel, checked_gate, nearest_unitary, transfer_of
from streamqt.process.data import FLAGGED_P, Data, with_doubt
from streamqt.process.error import GateError, gate_error
from streamqt.process.least_squares import Normal, conjugate_gradients, unmeasured

_MOST_STEPS = 200


def _start(inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Near the matrix that best solves Uρ = σU, once each output σ has the spectrum of its input ρ."""
    dim, vectors = inputs.shape[1], np.linalg.eigh(outputs)[1]
    outputs = (vectors * np.linalg.eigvalsh(inputs)[:, None]) @ vectors.conj().swapaxes(1, 2)
    crossed = np.tensordot(outputs, inputs.conj(), (0, 0)).transpose(0, 2, 1, 3).reshape(dim * dim, -1)
    before, after = (inputs @ inputs).sum(axis=0), (outputs @ outputs).sum(axis=0)
    cost = np.kron(after, np.eye(dim)) + np.kron(np.eye(dim), before.T) - 2 * crossed
    unitary = nearest_unitary(np.linalg.eigh(cost)[1][:, 0].reshape(dim, dim))
    for _ in range(20):
        unitary = nearest_unitary((crossed @ unitary.ravel()).reshape(dim, dim) + 1e-9 * unitary)
    return unitary


class _Linearised:
    """χ² about one unitary, by the coordinates of K, where exp(−iK) follows it."""

    def __init__(self, normal: Normal, inputs: np.ndarray, pulls: np.ndarray, unitary: np.ndarray) -> None:
        self.unitary, self._normal = unitary, normal
        self._outputs = unitary @ inputs @ unitary.conj().T
        self.states = to_coordinates(self._outputs)
        self.states[:, -1] = 0
        weighed = normal.weigh(self.states)
        self.cost = float(np.vdot(self.states, weighed - 2 * pulls))
        self.descent = self._gathered(pulls - weighed)

    def duals(self, turn: np.ndarray) -> np.ndarray:
        """J times how each output moves, which is by −i[K, σ]."""
        half = 1j * self._outputs @ from_coordinates(turn)
        return self._normal.weigh(to_coordinates(half + half.conj().swapaxes(1, 2)))

    def _gathered(self, rows: np.ndarray) -> np.ndarray:
        half = 1j * np.tensordot(from_coordinates(rows), self._outputs, ((0, 2), (0, 1)))
        return to_coordinates(half + half.conj().T)

    def apply(self, turn: np.ndarray) -> np.ndarray:
        return self._gathered(self.duals(turn))

    def solve(self, right: np.ndarray, tolerance: float = 1e-9) -> np.ndarray:
        return conjugate_gradients(self.apply, lambda residual: residual, right, tolerance)


class UnitaryProcess(Channel):
    """The unitary that best explains the outputs. It holds only if `warnings` finds them those of a unitary.

    matrix: (d, d). No measurement shows its global phase, which is set so that its trace is not negative.
    complete: whether the inputs and their records determine it.
    """

    title = "unitary estimate of a process"

    def __init__(self, data: Data) -> None:
        self._data, evidences = data, [evidence.summable() for evidence in data.evidences]
        normal, inputs = Normal(data.inputs, evidences), from_coordinates(data.inputs)
        pulls = np.array([np.append(evidence.b[:-1], 0) for evidence in evidences])
        fit = _Linearised(normal, inputs, pulls, _start(inputs, from_coordinates(data.states)))
        self.converged, rounding = False, 1e-14 * abs(fit.cost)
        for _ in range(_MOST_STEPS):
            turn = fit.solve(fit.descent, 1e-2)
            angles, vectors = np.linalg.eigh(from_coordinates(turn))
            self.converged = np.abs(angles).max() < 1e-7 or turn @ fit.descent < rounding
            for share in 0.5 ** np.arange(30):
                step = (vectors * np.exp(-1j * share * angles)) @ vectors.conj().T
                if (
                    trial := _Linearised(normal, inputs, pulls, step @ fit.unitary)
                ).cost <= fit.cost + rounding:
                    fit = trial
                    break
            if self.converged:
                break
        self._fit, self.matrix = fit, fit.unitary * np.exp(-1j * np.angle(np.trace(fit.unitary)))
        super().__init__(transfer_of(self.matrix), len(inputs), data.shots)

    @cached_property
    def complete(self) -> bool:
        probe = np.append(np.random.default_rng(0).standard_normal(self.dim**2 - 1), 0)
        # Inputs that commute leave phases free. Their references do not quite commute, but that is noise.
        pulls = np.zeros_like(self._data.stated)
        stated = _Linearised(self._fit._normal, from_coordinates(self._data.stated), pulls, self.matrix)
        return bool(np.abs(unmeasured(stated.apply, stated.solve, probe)).max() < 1e-3)

    @property
    def kraus(self) -> list[np.ndarray]:
        return [self.matrix]

    def fidelity(self, gate: Any) -> float:
        """|Tr(gate† U)|²/d². It leaves out any incoherent error, so it flatters a real gate."""
        return min(self._overlap(gate), 1.0)

    def average_gate_fidelity(self, gate: Any) -> float:
        return (self.dim * self.fidelity(gate) + 1) / (self.dim + 1)

    @cached_property
    def _finding(self) -> Finding | None:
        """The test of χ², or else the far keener one of whether the outputs are as pure as the inputs."""
        data, states = self._data, self._fit.states
        detail, cause = "the outputs are not those of a unitary", "use physical(), with d^2 inputs or more"
        if finding := data.test(self._transfer, data.ranks - self.dim**2 + 1, detail, cause, True):
            return finding
        nulls = [evidence.gram.factors.null for evidence in data.evidences]
        duals = np.array([state - null @ state @ null for state, null in zip(states, nulls, strict=True)])
        duals *= data.weights[:, None] / (data.weights @ np.square(duals).sum(axis=1) or 1.0)
        lack = float(np.vdot(duals, data.prepared @ self._transfer.T - data.unbiased))
        found = data.figure(lack, duals, self._transfer)
        if not lack > max(found.errors_for(1 - 2 * FLAGGED_P) * found.stderr, 1e-7):
            return None
        detail += f": they are depolarised by {with_error(lack, found.stderr)}"
        return Finding(normal_tail(lack / found.stderr), detail, cause)

    @cached_property
    def assessment(self) -> Assessment:  # type: ignore[override]
        found = with_doubt(self._data.assessment, self._finding)
        if not self.complete:
            detail = f"these {self.inputs} inputs and their records do not determine a unitary"
            found = with_doubt(found, Doubt("incomplete", detail, "use standard_inputs(d, unitary=True)"))
        elif not any(evidence.gram.factors.complete for evidence in self._data.evidences):
            detail = "no output is measured in every direction, so a quite different unitary may fit as well"
            found = with_doubt(found, Doubt("incomplete", detail))
        return found.with_physical(math.nan, self.converged)

    def error(self, gate: Any, observables: Mapping[str, Any] | None = None) -> GateError:
        """The coherent error in named observables, by default the plan's. The rest is not measured."""
        widening = self._finding.widening if self._finding else 1.0

        def figure(value: float, slope: np.ndarray) -> Expectation:
            if not self.complete:
                return Expectation(value, math.inf)
            duals = self._fit.duals(self._fit.solve(to_coordinates(slope), 1e-6))
            return self._data.figure(value, duals, self._transfer, widening=widening)

        error = self.matrix @ checked_gate(gate, self.dim).conj().T
        named = self._data.observables if observables is None else observables
        return gate_error(error, named, figure, Expectation(0.0, math.inf), self.warnings)
