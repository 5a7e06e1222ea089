"""The physical estimate, beside cvxpy and beside the fitter of qiskit-experiments."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np

from streamqt import Estimator
from streamqt.errors import require
from streamqt.estimation.evidence import Evidence
from streamqt.states import random_pure_state
from tools.benchmarks.cases import Case, case
from tools.benchmarks.cvxpy_peer import ACCURACY, Plain, Tuned, excess, quickest
from tools.benchmarks.rows import Row, seconds, side_by_side

FORMS = (Tuned, Plain)
PREFIXES = (50, 100, 200, 300, 400, 500, 600, 700)
Times = dict[str, list[float]]


def _evidence(data: Case, stop: int, records: int | None) -> list[Evidence]:
    found = []
    for values in data.records[:records]:
        estimator = Estimator(data.plan, data.sigma)
        estimator.update(values[:stop])
        found.append(estimator.evidence())
    return found


def _race(data: Case, stop: int, *, warm: bool = False, records: int | None = None) -> Times:
    """Seconds for each record's first `stop` samples; if `warm`, from the solution 100 samples before."""
    problems = _evidence(data, stop, records)
    earlier = _evidence(data, stop - 100, records) if warm else []
    starts = [problem.physical() for problem in earlier] or [None] * len(problems)
    answers = [problem.physical(warm=start) for problem, start in zip(problems, starts, strict=True)]
    assert all(answer.converged and answer.solver == "native" for answer in answers)
    # Past d = 16, finding the plain form's quickest setting takes minutes.
    forms = FORMS if data.plan.dim <= 16 else (Tuned,)
    peers = [quickest(form, problems, [answer.rho for answer in answers], earlier) for form in forms]
    times: Times = {name: [] for name in ("ours", *(form.name for form in forms))}
    for index, (problem, start) in enumerate(zip(problems, starts, strict=True)):
        (ours,) = side_by_side(partial(problem.physical, warm=start), rounds=9)
        times["ours"].append(float(np.median(ours)))
        for peer, states in peers:
            times[peer.name].append(seconds(partial(peer.solve, problem, states[index])))
    return times


def _rows(
    work: str, times: Times, target: float | None = None, label: str = "", headline: str = ""
) -> Iterator[Row]:
    for form in (form for form in FORMS if form.name in times):
        names = {"label": label and f"{label}\n{form.name}", "headline": headline if form is Tuned else ""}
        yield Row(work, times["ours"], "s", form.name, times[form.name], target, **names)


def _qiskit(qubits: int) -> Row:
    """Its own kind of data, counts in all Pauli bases, from which both sides build all else."""
    tomography = require("qiskit_experiments.library.tomography", "bench")
    basis, dim, shots = tomography.basis.PauliMeasurementBasis(), 2**qubits, 1000
    settings, wires = np.array(list(product(range(3), repeat=qubits))), tuple(range(qubits))
    projectors = np.array([basis.matrix(row, outcome, wires) for row in settings for outcome in range(dim)])
    rng = np.random.default_rng(0)
    chances = np.einsum("nij,ji->n", projectors, random_pure_state(dim, rng)).real.reshape(-1, dim)
    counts = rng.multinomial(shots, chances / chances.sum(axis=1, keepdims=True))

    def ours() -> Estimator:
        estimator = Estimator(dim=dim, sigma=(shots * dim) ** -0.5)
        estimator.update(counts.ravel() / shots, projectors)
        estimator.physical()
        return estimator

    def theirs(eps: float) -> np.ndarray:
        arguments = counts[None], np.full(len(settings), shots), settings, np.zeros((len(settings), 0), int)
        return tomography.fitters.cvxpy_linear_lstsq(*arguments, measurement_basis=basis, trace=1, eps=eps)[0]

    solved = ours()
    ladder = (10.0**-n for n in range(3, 10))
    eps = next(e for e in ladder if excess(solved.evidence(), theirs(e), solved.physical().rho) <= ACCURACY)
    mine, others = side_by_side(ours, partial(theirs, eps), rounds=3, burst=3)
    work = f"Pauli counts to a physical estimate, d={dim}"
    return Row(
        work, mine, "s", "qiskit-experiments", others, label=f"Pauli counts, d={dim}\nqiskit-experiments"
    )


def _shrinkage(data: Case) -> Row:
    """At the length where it is slowest, beside our own cold least-squares solve of the full record."""
    whole, rows = _evidence(data, len(data.plan), None), []
    for stop in (*PREFIXES, 1000, 1500, len(data.plan)):
        pairs = [
            np.median(
                side_by_side(partial(part.physical, "shrinkage"), full.physical, rounds=5, burst=3), axis=1
            )
            for part, full in zip(_evidence(data, stop, None), whole, strict=True)
        ]
        ours, plain = np.transpose(pairs).tolist()
        work = f"Shrinkage at its slowest length ({stop:,} samples)"
        rows.append(Row(work, ours, "s", "our least squares, full record, cold", plain, 5, at_most=True))
    return max(rows, key=lambda row: row.ratio)


def measure() -> Iterator[Row]:
    data = case()
    cold = _race(data, len(data.plan))
    yield from _rows("Full record, cold, d=16", cold, 80, "physical, cold", "The physical estimate")
    races = [_race(data, stop, warm=True, records=3) for stop in range(1000, len(data.plan) + 1, 200)]
    pooled = {name: [each for race in races for each in race[name]] for name in races[0]}
    yield from _rows("Warm from 100 samples before, at 1,000 to 2,000", pooled, 150, "physical, warm")
    short = "The physical estimate of a short record, at worst"
    prefixes = [
        list(_rows(f"The worst prefix ({stop} samples), cold", times, 14, "physical, worst prefix", short))
        for stop, times in ((stop, _race(data, stop, records=3)) for stop in PREFIXES)
    ]
    for against_one_peer in zip(*prefixes, strict=True):
        yield min(against_one_peer, key=lambda row: row.ratio)
    yield _shrinkage(data)
    yield from map(_qiskit, (3, 4))
    for name in ("d=7", "d=16, 20 ms", "d=32"):
        other = case(name)
        yield from _rows(f"Full record, cold, {name}", _race(other, len(other.plan), records=3))
