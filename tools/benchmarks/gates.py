"""Gate tomography: beside qiskit-experiments on its kind of counts, and at d=16 beside a state in cvxpy."""

from __future__ import annotations

import tracemalloc
from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
from scipy.stats import unitary_group

from streamqt import Estimator, Plan
from streamqt.errors import require
from streamqt.process import ProcessEstimator, standard_inputs
from streamqt.simulation import simulate_record
from streamqt.states import density_matrix, random_pure_state
from tools.benchmarks.cases import Case, case
from tools.benchmarks.cvxpy_peer import Plain, quickest
from tools.benchmarks.rows import Row, side_by_side

SHOTS, DEPOLARISED = 1000, 0.02


def _output(gate: np.ndarray, state: np.ndarray, share: float = DEPOLARISED) -> np.ndarray:
    return (1 - share) * gate @ density_matrix(state) @ gate.conj().T + share * np.eye(len(gate)) / len(gate)


def _gather(
    plan: Plan, inputs: list[np.ndarray], records: list[np.ndarray], sigmas: list
) -> ProcessEstimator:
    process = ProcessEstimator(plan.dim)
    for state, values, sigma in zip(inputs, records, sigmas, strict=True):
        shot = Estimator(plan)
        shot.update(values, sigma=sigma)
        process.add(state, shot)
    return process


def qiskit(qubits: int, constrained: bool, target: float | None) -> Iterator[Row]:
    """Its four inputs and three bases for each qubit. Both sides start from the counts and their bases."""
    tomography, dim = require("qiskit_experiments.library.tomography", "bench"), 2**qubits
    bases = {
        "measurement_basis": tomography.basis.PauliMeasurementBasis(),
        "preparation_basis": tomography.basis.PauliPreparationBasis(),
    }
    (measuring, preparing), wires = bases.values(), tuple(range(qubits))
    settings, preparations = (np.array(list(product(range(n), repeat=qubits))) for n in (3, 4))
    projectors = np.array(
        [measuring.matrix(row, outcome, wires) for row in settings for outcome in range(dim)]
    )
    inputs, plan = [preparing.matrix(row, wires) for row in preparations], Plan(projectors)
    rng, gate = np.random.default_rng(0), unitary_group.rvs(dim, random_state=0)
    counts = rng.multinomial(
        SHOTS, np.array([plan.signal(_output(gate, rho)) for rho in inputs]).reshape(-1, dim)
    )
    arguments = (
        counts[None],
        np.full(len(counts), SHOTS),
        np.tile(settings, (len(inputs), 1)),
        preparations.repeat(len(settings), axis=0),
    )
    # Its constrained fit weighs each share by its binomial variance, with half a count added.
    shares = counts.reshape(len(inputs), -1) / SHOTS
    hedged = (shares * SHOTS + 0.5) / (SHOTS + 0.5 * dim)
    binomial = np.sqrt(hedged * (1 - hedged) / (SHOTS + 0.5 * dim + 1))
    sigmas = list(binomial) if constrained else [(SHOTS * dim) ** -0.5] * len(inputs)

    def fit(process: ProcessEstimator) -> np.ndarray:
        snapshot = process.snapshot()
        return (snapshot.physical() if constrained else snapshot.linear()).choi

    def theirs() -> np.ndarray:
        fitters = tomography.fitters
        return (fitters.cvxpy_gaussian_lstsq if constrained else fitters.linear_inversion)(
            *arguments, **bases
        )[0]

    gather = partial(_gather, plan, inputs, list(shares), sigmas)
    gathered = gather()
    # Its constrained fit misses trace preservation by 0.006 here, and is that much nearer to the counts.
    off = np.abs(fit(gathered) - theirs()).max()
    assert off < (5e-3 if constrained else 1e-9), f"the two fits differ by {off}"
    whole, alone, others = side_by_side(lambda: fit(gather()), partial(fit, gathered), theirs, rounds=5)
    work = f"Pauli counts to a {'physical' if constrained else 'linear'} process, d={dim}"
    yield Row(work, whole, "s", "qiskit-experiments", others, target)
    yield Row(
        "The same, once each input's counts are tested and added", alone, "s", "qiskit-experiments", others
    )


def caesium(data: Case, shots: int) -> Iterator[Row]:
    """From the records on, at snr=10, which takes the solver longer than snr=100."""
    plan, rng = data.plan, np.random.default_rng(0)
    gate = unitary_group.rvs(plan.dim, random_state=0)

    def gatherer(inputs: list[np.ndarray], share: float) -> partial[ProcessEstimator]:
        records = [
            simulate_record(plan, _output(gate, state, share), data.sigma, seed=rng) for state in inputs
        ]
        return partial(_gather, plan, inputs, records, [data.sigma] * len(inputs))

    many = gatherer([random_pure_state(plan.dim, rng) for _ in range(shots)], DEPOLARISED)
    few = gatherer(list(standard_inputs(plan.dim, unitary=True)), 0.0)
    one = Estimator(plan, data.sigma)
    one.update(data.records[0])
    state = one.evidence()
    peer = quickest(Plain, [state], [state.physical().rho], [])[0]

    def channel() -> None:
        assert many().physical().converged

    ours, unitary, theirs = side_by_side(
        channel, lambda: few().unitary().warnings, partial(peer.solve, state), rounds=3
    )
    name, size = "one state in plain cvxpy", f"d={plan.dim}"
    yield Row(f"{shots} records to a physical process, {size}", ours, "s", name, theirs, 25, at_most=True)
    yield Row(f"{plan.dim} records to a unitary, {size}", unitary, "s", name, theirs, 2, at_most=True)
    tracemalloc.start()
    channel()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    yield Row("The most that the physical process allocates", peak / 1e6, "MB", target=1000, at_most=True)


def measure() -> Iterator[Row]:
    yield from qiskit(2, True, 50)
    yield from qiskit(3, False, 100)
    yield from caesium(case(), 400)
