"""The bias of a pool of tracked shots, beside the error that its budget keeps for that.

Each shot is pooled with its twin of the opposite noise. That cancels the noise to first order, so a few
hundred shots show what would be left in a pool of any size.
"""

from __future__ import annotations

import argparse
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from streamqt import combine
from streamqt.atoms import LightShift, RfMicrowave
from streamqt.calibration import Tracker
from streamqt.models.drifting import drifting_settings, simulated_plan
from streamqt.simulation import noise_sigma, simulate_record
from streamqt.states import random_pure_state
from tools.pages import fill, table

MODELS = {
    "Cs": lambda: RfMicrowave(seed=1),
    "Rb87": lambda: RfMicrowave(seed=1, atom="Rb87"),
    "light-shift": lambda: LightShift(seed=1),
}
# The system, the snr of a pure state, the share that is depolarised, and the drift.
CASES = (
    ("Cs", 100, 0.02, 0.6),
    ("Cs", 100, 0.02, 0.0),
    ("Cs", 30, 0.02, 0.6),
    ("Cs", 10, 0.02, 0.6),
    ("Cs", 10, 0.02, 0.0),
    ("Cs", 30, 0.5, 0.6),
    ("Cs", 30, 0.5, 0.0),
    ("Rb87", 10, 0.02, 0.6),
    ("Rb87", 10, 0.5, 0.0),
    ("light-shift", 10, 0.02, 0.6),
)
GROUPS = 5


def row(system: str, snr: float, share: float, drift: float, pairs: int, seed: int) -> list[str]:
    model, rng = MODELS[system](), np.random.default_rng(seed)
    target, evaluator = random_pure_state(model.dim, rng), model.evaluator()
    rho, truth = (1 - share) * target + share * np.eye(model.dim) / model.dim, 1 - share + share / model.dim
    sigma = noise_sigma(model.plan(), target, snr)
    trackers, shots = [Tracker(model, sigma), Tracker(model, sigma)], []
    for _, settings in zip(range(pairs), drifting_settings(model, drift, 0.0, rng), strict=False):
        signal = simulate_record(simulated_plan(evaluator, settings, rho), rho, 0.0)
        noise = sigma * rng.standard_normal(len(signal))
        for tracker, values in zip(trackers, (signal + noise, signal - noise), strict=True):
            shots.append(tracker.track(values).evidence._replace(record=None))
    size, found = 2 * (pairs // GROUPS), combine(shots).expectation(target)
    groups = [combine(shots[k * size : (k + 1) * size]).expectation(target).value for k in range(GROUPS)]
    bias = f"{1e4 * (found.value - truth):.2f} ± {1e4 * np.std(groups, ddof=1) / GROUPS**0.5:.2f}"
    errors = found.budget["calibration"], found.budget["noise"] * (len(shots) / 1000) ** 0.5
    return [system, f"{snr:g}", f"{truth:.2f}", f"{drift:g}", bias, *(f"{1e4 * e:.2f}" for e in errors)]


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python tools/dev.py run -m tools.tracked_pools", description=__doc__
    )
    parser.add_argument("--pairs", type=int, default=150)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--write", action="store_true", help="put the table in docs/accuracy.md")
    args, rows = parser.parse_args(), []
    for index, case in enumerate(CASES):
        rows.append(row(*case, args.pairs, 100 * args.seed + index))
        print(*rows[-1], sep="  ", flush=True)
    if args.write:
        header = "System", "`snr`", "Fidelity", "Drift", "Bias", "Allowed", "Noise of 1,000 shots"
        fill("accuracy.md", "tracked-pools", table(header, rows))


if __name__ == "__main__":
    main()
