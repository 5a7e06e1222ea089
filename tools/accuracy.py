"""Regenerate the tables of docs/accuracy.md: `python tools/dev.py run -m tools.accuracy`."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Iterator

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from streamqt import Detector, Estimator, Plan, fidelity
from streamqt.cesium import RfMicrowave
from streamqt.simulation import noise_sigma, simulate_record
from streamqt.states import named_state, random_mixed_state
from tools.imperfect import imperfect
from tools.pages import fill, table

MODEL = RfMicrowave(seed=1)
BAND = (6e3, 80e3)
STATES, SHOTS = 50, 4000


def fitted(plan: Plan, values: np.ndarray, sigma: float | None) -> Estimator:
    estimator = Estimator(plan, sigma)
    estimator.update(values)
    return estimator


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
    makers = {maker.__name__: maker for maker in (coverage, imperfect, baselines)}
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
