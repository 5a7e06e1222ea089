"""Regenerate the tables of docs/accuracy.md: `python tools/dev.py run -m tools.accuracy`."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from streamqt import Detector, Estimator, Plan, fidelity
from streamqt.cesium import RfMicrowave
from streamqt.estimation.methods import METHODS
from streamqt.simulation import noise_sigma, simulate_record
from streamqt.states import named_state, random_mixed_state
from tools.imperfect import imperfect
from tools.pages import fill, table

MODEL = RfMicrowave(seed=1)
BAND = (6e3, 80e3)
STATES, SHOTS = 50, 4000
Draw = Callable[[np.random.Generator], np.ndarray]


def fitted(plan: Plan, values: np.ndarray, sigma: float | None) -> Estimator:
    estimator = Estimator(plan, sigma)
    estimator.update(values)
    return estimator


def of_rank(rank: int) -> Draw:
    return lambda rng: random_mixed_state(16, rng, rank)


def depolarised(rng: np.random.Generator) -> np.ndarray:
    return 0.97 * random_mixed_state(16, rng, 1) + 0.03 * np.eye(16) / 16


def methods(plan: Plan) -> Iterator[list[str]]:
    yield ["States", "snr", *(f"`{method}`" for method in METHODS), "Purity: true, then by method"]
    wrong = replace(MODEL, rf_x_hz=1.002 * MODEL.rf_x_hz, rf_y_hz=1.002 * MODEL.rf_y_hz).plan()
    cases = [
        ("pure", of_rank(1), plan),
        ("rank two", of_rank(2), plan),
        ("pure, 3 % depolarised", depolarised, plan),
        ("full rank (Hilbert–Schmidt)", of_rank(16), plan),
        ("pure; RF 0.2 % off the model", of_rank(1), wrong),
        ("3 % depolarised; RF 0.2 % off", depolarised, wrong),
    ]
    for name, draw, truth in cases:
        for snr in (10, 100):
            rng, scores, purities = np.random.default_rng(0), [], []
            for _ in range(STATES):
                rho = draw(rng)
                sigma = noise_sigma(truth, rho, snr)
                estimator = fitted(plan, simulate_record(truth, rho, sigma, seed=rng), sigma)
                estimates = [estimator.physical(method).rho for method in METHODS]
                scores.append([fidelity(rho, estimate) for estimate in estimates])
                purities.append([np.vdot(each, each).real for each in (rho, *estimates)])
            true, *found = (f"{value:.3f}" for value in np.mean(purities, axis=0))
            means = (f"{value:.4f}" for value in np.mean(scores, axis=0))
            yield [name, str(snr), *means, f"{true}; {', '.join(found)}"]


def bias(plan: Plan) -> Iterator[list[str]]:
    yield ["True fidelity", "snr", "Linear", "Its stated error", "Physical"]
    target = named_state("paper", 16)
    for kept in (1.0, 0.9):
        rho = kept * target + (1 - kept) * np.eye(16) / 16
        for snr in (10, 100):
            rng, sigma, scores = np.random.default_rng(0), noise_sigma(plan, rho, snr), []
            for _ in range(SHOTS):
                estimate = fitted(plan, simulate_record(plan, rho, sigma, seed=rng), sigma).physical()
                overlap = estimate.linear.expectation(target)
                scores.append([overlap.value, fidelity(target, estimate.rho)])
            linear, physical = (f"{column.mean():.4f} ± {column.std():.4f}" for column in np.array(scores).T)
            yield [f"{fidelity(target, rho):.4f}", str(snr), linear, f"{overlap.stderr:.4f}", physical]


def coverage(plan: Plan) -> Iterator[list[str]]:
    yield ["Detector", "σ", "Fidelity", "⟨Fz⟩", "Matrix elements"]
    chains = {
        "none": Detector(),
        "band-pass in software": Detector(bandpass_hz=BAND),
        "band-pass in hardware": Detector(bandpass_hz=BAND, filter_in="hardware"),
    }
    rho = named_state("paper", 16)
    for name, detector in chains.items():
        chain = plan.with_detector(detector)
        sigma = noise_sigma(chain, rho, 10)
        for given in (sigma, None):
            rng, covered = np.random.default_rng(1), []
            for _ in range(SHOTS):
                linear = fitted(chain, simulate_record(chain, rho, sigma, seed=rng), given).linear()
                row = []
                for observable in (rho, plan.observables["Fz"]):
                    low, high = linear.expectation(observable).interval()
                    row.append(low <= np.vdot(observable, rho).real <= high)
                covered.append([*row, np.mean(np.abs((linear.rho - rho).real) < 1.96 * linear.stderr.real)])
            rates = (f"{100 * rate:.1f} %" for rate in np.mean(covered, axis=0))
            yield [name, "given" if given else "estimated", *rates]


def baselines(plan: Plan) -> Iterator[list[str]]:
    faults = {
        "White noise alone": {},
        "Offset and drift, 30 σ each": {"offset": 30, "drift": 30},
        "1/f noise, 3 σ": {"pink": 3},
        "1/f noise, 10 σ": {"pink": 10},
    }
    yield ["Detector", *faults]
    chains = {
        "none": Detector(),
        "`baseline_order = 1`": Detector(baseline_order=1),
        "band-pass": Detector(bandpass_hz=BAND),
        "both": Detector(bandpass_hz=BAND, baseline_order=1),
    }
    for name, detector in chains.items():
        chain, row = plan.with_detector(detector), [name]
        for fault in faults.values():
            rng, scores, alarms = np.random.default_rng(0), [], 0
            for _ in range(STATES):
                rho = random_mixed_state(16, rng, 1)
                sigma = noise_sigma(plan, rho, 100)
                sizes = {kind: size * sigma for kind, size in fault.items()}
                estimator = fitted(chain, simulate_record(plan, rho, sigma, seed=rng, **sizes), sigma)
                scores.append(fidelity(rho, estimator.physical().rho))
                alarms += estimator.fit_p_value() < 1e-3
            row.append(f"{np.mean(scores):.4f} ({alarms / STATES:.0%})".replace("%", " %"))
        yield row


def main() -> None:
    makers = {maker.__name__: maker for maker in (bias, coverage, imperfect, methods, baselines)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=makers, help="make just these tables")
    names = parser.parse_args().only or makers
    plan = MODEL.plan()
    for name in names:
        header, *rows = makers[name](plan)
        print(text := table(header, rows), end="\n\n", flush=True)
        fill("accuracy.md", name, text)


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="backslashreplace")
    main()
