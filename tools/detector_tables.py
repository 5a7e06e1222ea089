"""Makes the tables of docs/detector.md from simulated caesium shots."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from functools import reduce
from operator import add

import numpy as np

from streamqt import Estimator, Plan, fidelity
from streamqt.cesium import RfMicrowave
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.gain import gain_resolution
from streamqt.simulation import noise_sigma, simulate_record
from streamqt.states import density_matrix, named_state

TARGET = density_matrix(named_state("paper", 16))
_SOLVED = 100


def _evidence(plan: Plan, volts: np.ndarray, sigma: float) -> Evidence:
    estimator = Estimator(plan, sigma, skip_nan=True)
    estimator.update(volts)
    return estimator.evidence()


def _records(plan: Plan, rho: np.ndarray, sigma: float, shots: int) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(0)
    return (simulate_record(plan, rho, sigma, seed=rng) for _ in range(shots))


def atom_number(shots: int) -> None:
    print(
        "| Record | Gain, from the record alone | Fidelity's error | Covered | Flagged | Physical fidelity |"
    )
    print("| --- " * 6 + "|")
    for duration_s in (2e-3, 4e-3, 6e-3):
        plan = RfMicrowave(seed=1, duration_s=duration_s).plan().with_detector_settings(gain_spread=0.05)
        sigma, found, fidelities = noise_sigma(plan, TARGET, 100), [], []
        for shot, volts in enumerate(_records(plan, TARGET, sigma, shots)):
            evidence = _evidence(plan, volts, sigma)
            linear = evidence.linear()
            low, high = (estimate := linear.expectation(TARGET)).interval()
            found.append([gain_resolution(evidence), estimate.stderr, low < 1 < high, bool(linear.warnings)])
            if shot < _SOLVED:
                fidelities.append(fidelity(TARGET, evidence.physical().rho))
        gain, stderr, covered, flagged = np.mean(found, axis=0)
        cells = f"{gain:.1%} | {stderr:.3f} | {covered:.1%} | {flagged:.1%} | {np.mean(fidelities):.3f}"
        print(f"| {duration_s * 1e3:g} ms | {cells.replace('%', ' %')} |")


def clipping(shots: int) -> None:
    print("| Clipped | `snr` | One shot | Pool | One shot, if just left out | Pool, if just left out |")
    print("| --- " * 6 + "|")
    plan = RfMicrowave(seed=1).plan()
    for share, snr in ((0.1, 100), (0.1, 10), (0.3, 10)):
        limit = float(np.quantile(np.abs(plan.readout(TARGET)), 1 - share))
        clipped, sigma = plan.with_detector_settings(clip=(-limit, limit)), noise_sigma(plan, TARGET, snr)
        records, cells = list(_records(clipped, TARGET, sigma, shots)), []
        left_out = [np.where(np.abs(volts) < limit, volts, np.nan) for volts in records]
        for own, inputs in ((clipped, records), (plan, left_out)):
            each = [_evidence(own, volts, sigma) for volts in inputs]
            found = [evidence.linear().expectation(TARGET) for evidence in (*each, reduce(add, each))]
            scores = [(estimate.value - 1) / estimate.stderr for estimate in found]
            cells += [f"{np.mean(scores[:-1]):+.1f}", f"{scores[-1]:+.1f}"]
        print(f"| {100 * share:g} % | {snr} | {' | '.join(cells)} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shots", type=int, default=1000, help="for each row; clipping takes a tenth")
    count = parser.parse_args().shots
    atom_number(count)
    print()
    clipping(max(count // 10, 1))
