"""The physical estimate in cvxpy, in two forms, each with the quickest settings that are accurate enough.

`Plain` is the paper's program as one would type it, built for each solve. `Tuned` is the fastest form that we
found: compiled once with the data as a parameter, with J as a quadratic term, and with a search over its
scale. Both are handed J and b ready made.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from streamqt.basis import basis_matrices, from_coordinates, to_coordinates
from streamqt.estimation.evidence import Evidence
from tools.benchmarks.rows import seconds

ACCURACY = 0.05


class Setting(NamedTuple):
    solver: str
    options: dict[str, Any]
    scale: float


def excess(evidence: Evidence, rho: np.ndarray, best: np.ndarray) -> float:
    """How far chi-squared is above that of `best`, once ρ is moved to the nearest state."""
    values, vectors = np.linalg.eigh(rho)
    level = ((np.cumsum(values[::-1]) - 1) / np.arange(1, len(values) + 1)).max()
    state = (vectors * (values - level).clip(0)) @ vectors.conj().T
    r, s = to_coordinates(np.array([state, best]))[:, :-1]
    return float((r - s) @ (evidence.weight * evidence.gram.matrix[:-1, :-1] @ (r + s) - 2 * evidence.b[:-1]))


class Plain:
    name = "cvxpy, plain"
    scales: tuple[float, ...] = (1.0,)

    def __init__(self, evidence: Evidence, setting: Setting) -> None:
        self._setting, self._dim = setting, evidence.gram.dim
        self._basis = sparse.csr_array(basis_matrices(self._dim)[:-1].reshape(self._dim**2 - 1, -1))
        matrix = evidence.weight * evidence.gram.matrix[:-1, :-1]
        self._scale = setting.scale * matrix.diagonal().mean()
        self._prepare(matrix / self._scale)

    def _prepare(self, matrix: np.ndarray) -> None:
        values, vectors = np.linalg.eigh(matrix)
        kept = values > 1e-14 * values[-1]
        self._values, self._design = values[kept], vectors[:, kept].T * np.sqrt(values[kept, None])

    def _positive(self, r: cp.Variable) -> cp.Constraint:
        return cp.reshape(self._basis.T @ r, (self._dim,) * 2, order="C") + np.eye(self._dim) / self._dim >> 0

    def _program(self, b: np.ndarray) -> tuple[cp.Problem, cp.Variable]:
        r = cp.Variable(len(b))
        residuals = self._design @ r - self._design @ b / self._values
        return cp.Problem(cp.Minimize(cp.sum_squares(residuals)), [self._positive(r)]), r

    def solve(self, evidence: Evidence, warm: Any = None) -> np.ndarray:
        """`warm` is an earlier solve's `state`."""
        program, r = self._program(evidence.b[:-1] / self._scale)
        # cvxpy keeps its warm start inside a program, and a longer record is another program.
        program._solver_cache = dict(warm or {})
        with warnings.catch_warnings(action="ignore"):
            program.solve(solver=self._setting.solver, warm_start=bool(warm), **self._setting.options)
        self.state = {"SCS": program._solver_cache["SCS"]} if "SCS" in program._solver_cache else None
        return from_coordinates(np.append(r.value, self._dim**-0.5))


class Tuned(Plain):
    name = "cvxpy, tuned"
    scales = (1.0, 1 / 30, 1 / 1000)

    def _prepare(self, matrix: np.ndarray) -> None:
        self._r, self._b = cp.Variable(len(matrix)), cp.Parameter(len(matrix))
        objective = cp.quad_form(self._r, cp.psd_wrap(matrix)) - 2 * self._b @ self._r
        self._compiled = cp.Problem(cp.Minimize(objective), [self._positive(self._r)])

    def _program(self, b: np.ndarray) -> tuple[cp.Problem, cp.Variable]:
        self._b.value = b
        return self._compiled, self._r


def _ladders(form: type[Plain], dim: int) -> Iterator[list[Setting]]:
    """Settings in rising accuracy, of which only the first that passes can be the quickest."""
    for scale in form.scales:
        yield [Setting("SCS", {"eps": 10.0**-n, "max_iters": 3000}, scale) for n in range(3, 10)]
    # Clarabel's dense step grows as d⁶, and is far behind by d = 32.
    if dim <= 16:
        tolerances = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
        yield [Setting("CLARABEL", dict.fromkeys(tolerances, 10.0**-n), form.scales[-1]) for n in (6, 8, 10)]


def quickest(
    form: type[Plain],
    problems: Sequence[Evidence],
    answers: Sequence[np.ndarray],
    earlier: Sequence[Evidence],
) -> tuple[Plain, list[Any]]:
    """The quickest solver that comes within ACCURACY on all `problems`, which share one J, and its starts.

    With `earlier` problems, starting from their solutions is tried as well as starting cold.
    """
    found = []
    for ladder in _ladders(form, problems[0].gram.dim):
        for warm in [False, True] if earlier and ladder[0].solver == "SCS" else [False]:
            for setting in ladder:
                try:
                    peer, starts = form(problems[0], setting), [None] * len(problems)
                    if warm:
                        before = form(earlier[0], setting)
                        starts = [(before.solve(problem), before.state)[1] for problem in earlier]
                    trials = zip(problems, starts, answers, strict=True)
                    if all(excess(p, peer.solve(p, start), best) <= ACCURACY for p, start, best in trials):
                        pairs = list(zip(problems, starts, strict=True))[:3]
                        taken = np.median([seconds(lambda a=a, peer=peer: peer.solve(*a)) for a in pairs])
                        found.append((taken, peer, starts))
                        break
                except cp.SolverError:
                    break
    if not found:
        raise RuntimeError(f"no setting of {form.name} came within {ACCURACY} of the optimum")
    return min(found, key=lambda entry: entry[0])[1:]
