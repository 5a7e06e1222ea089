"""How often the interval of a mean holds the truth, over repeated calibrations, for accuracy.md.

python -m tools.pools [CALIBRATIONS]    with fewer than the default, the table is only printed
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable

import numpy as np
from scipy.stats import unitary_group

from streamqt import Estimator, Model, Plan, combine
from streamqt.calibration import Tracker, calibrate
from streamqt.errors import StreamqtWarning
from streamqt.process import ProcessEstimator, standard_inputs
from streamqt.states import spin_matrices
from tools.pages import fill, table

CALIBRATIONS, SIGMA, SAMPLES = 300, 0.05, 240
X, Y, Z = spin_matrices(1)
TARGET = np.array([0.5, 0.5**0.5, 0.5])
TIMES = np.arange(SAMPLES) / SAMPLES
_RAW = np.random.default_rng(0).normal(size=(6, 3, 3, 2)) @ [1, 1j] / 8
PROBES = np.tensordot(np.cos(2 * np.pi * np.outer(TIMES, np.arange(6) * 1.7)), _RAW + _RAW.conj().mT, 1)
# The field's drift, the state's jitter in radians, and the share of the calibrations that each pool gets.
CASES = {
    "steady": (0.0, 0.0, {1: 1, 30: 1, 1000: 1}),
    "the state jitters": (0.0, 0.2, {1: 1, 30: 1, 1000: 1}),
    "the field drifts, and is tracked": (0.02, 0.0, {1: 1, 30: 0.5}),
}


def operators(field_hz: float, gain: float) -> np.ndarray:
    turns = np.exp(2j * np.pi * field_hz * np.outer(TIMES, Z.diagonal().real))
    return gain * turns[:, :, None] * PROBES * turns[:, None, :].conj()


def states(angles: np.ndarray) -> np.ndarray:
    """The target with 6 % of I/3, turned about z."""
    kets = TARGET * np.exp(-1j * np.outer(angles, Z.diagonal().real))
    return 0.94 * kets[:, :, None] * kets[:, None, :].conj() + 0.02 * np.eye(3)


def apparatus(rng: np.random.Generator, drift_hz: float) -> tuple[Callable[[np.ndarray], np.ndarray], Model]:
    """What a new apparatus records of a state, and its model as calibrated from two records."""
    field_hz, gain = 11 + 0.05 * rng.normal(), 1 + 0.05 * rng.normal()

    steady = operators(field_hz, gain)

    def record(rho: np.ndarray) -> np.ndarray:
        measured = operators(field_hz + drift_hz * rng.normal(), gain) if drift_hz else steady
        signal = (measured.reshape(SAMPLES, -1) @ rho.T.ravel()).real
        return signal + SIGMA * rng.normal(size=SAMPLES)

    nominal = Model(
        lambda field_hz, gain: Plan(operators(field_hz, gain), SAMPLES), field_hz=(11, drift_hz), gain=(1, 0)
    )
    known = [np.outer(ket, ket.conj()) for ket in (np.ones(3) / 3**0.5, np.array([0.6, 0.8j, 0]))]
    return record, calibrate(nominal, [(rho, record(rho)) for rho in known], sigma=SIGMA).model


def gate_trial(seed: int) -> tuple[bool, bool, float]:
    """(covered, flagged, the error) for a random gate that depolarises by 2 %, with the field tracked."""
    rng = np.random.default_rng(seed)
    record, model = apparatus(rng, 0.02)
    gate, tracker, process = (
        unitary_group.rvs(3, random_state=rng),
        Tracker(model, SIGMA),
        ProcessEstimator(3),
    )
    for ket in standard_inputs(3):
        output = 0.98 * np.outer(gate @ ket, (gate @ ket).conj()) + 0.02 * np.eye(3) / 3
        process.add(ket, tracker.fit(record(output)))
    fidelity = process.linear().fidelity(gate)
    low, high = fidelity.interval()
    return low < 0.98 + 0.02 / 9 < high, bool(process.linear().warnings), fidelity.stderr


def trial(seed: int, drift_hz: float, jitter: float, pools: list[int]) -> list[tuple[bool, bool, float]]:
    """For each pool: (covered, flagged, the error)."""
    rng = np.random.default_rng(seed)
    record, model = apparatus(rng, drift_hz)
    shots = states(jitter * rng.normal(size=max(pools)))
    if drift_hz:
        tracker = Tracker(model, SIGMA)
        results = [tracker.fit(record(rho)) for rho in shots]
    else:
        plan = model.plan()
        results = [Estimator(plan, SIGMA) for _ in shots]
        for estimator, rho in zip(results, shots, strict=True):
            estimator.update(record(rho))
    # One shot's state is its own; many shots' is the mean of all that the apparatus could make.
    mean = states(np.zeros(1))[0] * np.exp(-((jitter * np.subtract.outer(range(3), range(3))) ** 2) / 2)
    found = []
    for count in pools:
        run, truth = (
            combine(results[:count]),
            np.vdot(TARGET, (shots[0] if count == 1 else mean) @ TARGET).real,
        )
        fidelity = run.expectation(TARGET)
        low, high = fidelity.interval()
        found.append((low < truth < high, bool(run.warnings), fidelity.stderr))
    return found


def row(name: str, shots: int, outcomes: list[tuple[bool, bool, float]]) -> list[str]:
    covered, flagged, error = np.mean(outcomes, axis=0)
    cells = [name, f"{shots:,}", str(len(outcomes)), f"{error:.4f}", f"{covered:.1%}", f"{flagged:.1%}"]
    print(*cells, sep="  ", flush=True)
    return cells


def gate_row(calibrations: int) -> list[str]:
    outcomes = [gate_trial(10**7 + seed) for seed in range(calibrations)]
    return row("the same, for a gate's fidelity", len(standard_inputs(3)), outcomes)


def main(calibrations: int) -> None:
    warnings.simplefilter("ignore", StreamqtWarning)
    rows = []
    for case, (name, (drift_hz, jitter, shares)) in enumerate(CASES.items()):
        outcomes: dict[int, list[tuple[bool, bool, float]]] = {count: [] for count in shares}
        for seed in range(calibrations):
            pools = [count for count, share in shares.items() if seed < share * calibrations]
            for count, found in zip(pools, trial(10**6 * case + seed, drift_hz, jitter, pools), strict=True):
                outcomes[count].append(found)
        rows += [row(name, count, found) for count, found in outcomes.items()]
    rows.append(gate_row(calibrations))
    if calibrations == CALIBRATIONS:
        header = "Apparatus", "Shots", "Calibrations", "Mean error", "Covered", "Flagged"
        fill("accuracy.md", "pools", table(header, rows).replace("%", " %"))


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else CALIBRATIONS)
