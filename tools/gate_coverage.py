"""How often the 95 % intervals of a gate's linear fidelity hold the truth, on simulated caesium.

A run sends `standard_inputs` through a random gate that depolarises by 2 %. Under `--drift` the settings move
from shot to shot by their stated drifts, and a tracker fits them.
"""

from __future__ import annotations

import argparse
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scipy.stats import unitary_group

from streamqt import Estimator
from streamqt.atoms import LightShift, RfMicrowave
from streamqt.calibration import Tracker
from streamqt.models.drifting import drifting_settings, simulated_plan
from streamqt.process import ProcessEstimator, standard_inputs
from streamqt.simulation import noise_sigma, simulate_record

DEPOLARISED = 0.02


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python tools/dev.py run -m tools.gate_coverage", description=__doc__
    )
    parser.add_argument("--protocol", choices=("rf-microwave", "light-shift"), default="rf-microwave")
    parser.add_argument("--atom", default="Cs133")
    parser.add_argument("--snr", type=float, default=100.0)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument(
        "--drift", type=float, default=0.0, help="in units of the model's drifts, such as 0.6"
    )
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    model = (RfMicrowave if args.protocol == "rf-microwave" else LightShift)(seed=1, atom=args.atom)
    plan, dim, rng = model.plan(), model.dim, np.random.default_rng(args.seed)
    inputs, truth = standard_inputs(dim), 1 - DEPOLARISED + DEPOLARISED / dim**2
    sigma = float(np.mean([noise_sigma(plan, ket, args.snr) for ket in inputs]))
    scores, errors, held, flagged, evaluator = [], [], 0, 0, model.evaluator()
    for run in range(1, args.runs + 1):
        gate, process = unitary_group.rvs(dim, random_state=rng), ProcessEstimator(dim)
        tracker = Tracker(model, sigma) if args.drift else None
        for ket, settings in zip(inputs, drifting_settings(model, args.drift, 0.0, rng), strict=False):
            rho = (1 - DEPOLARISED) * np.outer(gate @ ket, (gate @ ket).conj()) + DEPOLARISED * np.eye(
                dim
            ) / dim
            actual = simulated_plan(evaluator, settings, rho) if tracker else plan
            values = simulate_record(actual, rho, sigma, seed=rng)
            if not tracker:
                (shot := Estimator(plan, sigma)).update(values)
            process.add(ket, tracker.fit(values) if tracker else shot)
        found = process.linear().fidelity(gate)
        low, high = found.interval()
        held, flagged = held + (low < truth < high), flagged + process.linear().assessment.misfit
        scores.append((found.value - truth) / found.stderr)
        errors.append(found.stderr)
        if tracker or run == args.runs:
            print(
                f"d={dim}: {held} of {run} hold the truth, {flagged} flagged; error {np.mean(errors):.2g}; "
                f"off by {np.mean(scores):+.2f} errors on average, with a deviation of {np.std(scores):.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
