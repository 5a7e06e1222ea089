"""Learn simulated rough apparatus, and count how often the tracked shots' 95 % intervals hold the truth.

The records come from `tests/rough.py`, which shares no code with the model. Each apparatus has flaws of its
own sizes, from half to one and a half times that simulator's, and is calibrated from eight pumped shots.
"""

from __future__ import annotations

import argparse
from dataclasses import fields, replace

import numpy as np

from streamqt import fidelity
from streamqt.atoms import LightShift, RfMicrowave
from streamqt.calibration import Tracker, calibrate, calibrate_rf_microwave
from streamqt.states import named_state, random_pure_state
from tests.rough import Apparatus, Flaws

SYSTEMS = {
    "Rb87": lambda: RfMicrowave(atom="Rb87", duration_s=1e-3),
    "Cs": RfMicrowave,
    "light-shift": lambda: LightShift(duration_s=2e-3),
}
SNR, KNOWN = 100, 8
# States that meet the same shot's fields cost the simulator nothing more. Each has noise of its own.
_AT_ONCE = 4
# Earlier apparatus served to choose the shape of the error for what a model lacks, so they cannot test it.
_FIRST = 30


def shots(system: str, seed: int, count: int) -> np.ndarray:
    """(count, 5): the fidelity; pulls of the linear one and of a random projector; its error; any flag."""
    model, rng, usual = SYSTEMS[system](), np.random.default_rng(seed), Flaws()
    sizes = {f.name: np.multiply(f.default, rng.uniform(0.5, 1.5)) for f in fields(Flaws)}
    if system == "Rb87":
        # In this atom the usual share leaves 0.7 % of the signal that no term absorbs.
        sizes["other_polarisations"] /= 5
    if system == "light-shift":
        # The usual spread of the coils' field dephases far enough to show its skew, which flags every shot.
        sizes["rf_spread"] /= 4
    lab = Apparatus(model, replace(usual, **sizes | {"mains_hz": usual.mains_hz}), seed)
    sigma = float(np.std(model.signal(random_pure_state(model.dim, rng)))) / SNR

    def record(rho: np.ndarray) -> np.ndarray:
        signal = lab.signal(rho, rng)
        return signal + sigma * rng.standard_normal(signal.shape)

    driven = isinstance(model, RfMicrowave)
    names = ("basis:0", f"basis:{model.dim // 2 + 1}") if driven else ("basis:0", "coherent:y")
    pumped = [named_state(name, model.dim, model.labels) for name in names] * (KNOWN // 2)
    recipe = calibrate_rf_microwave if driven else calibrate
    tracker, rows = (
        Tracker(recipe(model, [(rho, record(rho)) for rho in pumped], sigma=sigma).model, sigma),
        [],
    )
    for _ in range(count // _AT_ONCE):
        states = np.array([random_pure_state(model.dim, rng) for _ in range(_AT_ONCE)])
        for rho, volts in zip(states, record(states), strict=True):
            fit = tracker.fit(volts)
            other = random_pure_state(model.dim, len(rows))
            found, across = (fit.estimate.linear.expectation(each) for each in (rho, other))
            pulls = (found.value - 1) / found.stderr, (across.value - fidelity(rho, other)) / across.stderr
            rows.append((fidelity(fit.rho, rho), *pulls, found.stderr, bool(fit.warnings)))
    return np.array(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("system", choices=SYSTEMS)
    parser.add_argument("--apparatus", type=int, default=6)
    parser.add_argument("--shots", type=int, default=40, help="on each apparatus")
    args, found = parser.parse_args(), np.zeros((0, 5))
    print("| System | Apparatus | Shots | Covered | Rms pull | Others | Error | Fidelity | Flagged |")
    for seed in range(args.apparatus):
        found = np.vstack([found, shots(args.system, _FIRST + seed, args.shots)])
        fidelities, pulls, others, errors, flags = found.T
        print(
            f"| {args.system} | {seed + 1} | {len(found)} | {100 * np.mean(np.abs(pulls) < 1.96):.1f} % | "
            f"{np.sqrt(np.mean(pulls**2)):.2f} | {100 * np.mean(np.abs(others) < 1.96):.1f} % | "
            f"{np.median(errors):.2g} | {fidelities.mean():.4f} | "
            f"{flags.sum():.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
