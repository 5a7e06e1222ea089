"""How often the errors of tracked and calibrated settings cover the truth, on simulated systems.

python tools/dev.py run -m tools.tracking [--shots N] [--only NAME...] [--write]
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm

from streamqt import Detector, Model, Plan, fidelity
from streamqt.atoms import LightShift, RfMicrowave
from streamqt.calibration import Tracker
from streamqt.models.drifting import drifting_settings, simulated_plan
from streamqt.simulation import noise_sigma, simulate_record
from streamqt.states import random_pure_state, spin_matrices
from tools.pages import fill, table

_X, _Y, _Z = spin_matrices(0.5)
_ONE = np.eye(2)
_RATE_HZ = 1000.0
# The axis of each spin's pulse before each part; 0 is no pulse.
_PULSES = ((0 * _X, 0 * _X), (_X, 0 * _X), (_Y, _X), (0 * _X, _Y), (_X, _X), (_Y, _Y))


def two_spins(*detectors: Detector, samples: int = 150) -> Model:
    """Two coupled spins, read after six pairs of pulses: the last part in one channel, the others as IQ.

    The parts take the detectors in turn. The first also holds a stray line of unknown amplitude.
    """
    times = np.arange(samples) / _RATE_HZ
    raising = np.kron(_X + 1j * _Y, _ONE) + np.kron(_ONE, _X + 1j * _Y)

    def build(offset_hz: float, coupling_hz: float, decay: float, angle: float) -> Plan:
        shifts = (offset_hz + 90) * np.kron(_Z, _ONE) + (offset_hz - 120) * np.kron(_ONE, _Z)
        energies = (shifts + coupling_hz * np.kron(_Z, _Z)).diagonal().real
        read = raising * np.exp(times[:, None, None] * (2j * np.pi * (energies[:, None] - energies) - decay))
        parts = []
        for index, axes in enumerate(_PULSES):
            pulse = np.kron(*(expm(-1j * angle * axis) for axis in axes))
            operators, iq = pulse.conj().T @ read @ pulse, index < len(_PULSES) - 1
            stray = None if index else np.exp(2j * np.pi * 300 * times)
            operators = operators if iq else (operators + operators.conj().swapaxes(1, 2)) / 2
            detector = detectors[index % len(detectors)] if detectors else None
            parts.append(Plan(operators, _RATE_HZ, iq=iq, nuisance=stray, detector=detector))
        return Plan.join(parts)

    return Model(build, offset_hz=(0, 2), coupling_hz=(40, 1), decay=(8, 1), angle=(np.pi / 2, 0.05))


class Case(NamedTuple):
    """`cost` divides the number of shots. `jitter` is in units of the model's drifts."""

    model: Callable[[], Model]
    snr: float
    sigma_given: bool = True
    gaps: bool = False
    cost: int = 1
    jitter: float = 1.0


_MIXED = Detector(baseline_order=1, interference_hz=[50]), Detector(gain=-2, offset=0.3, noise_ar=[0.5])
_BAND = Detector(bandpass_hz=(2e3, 120e3), filter_in="hardware")
CASES = {
    "Two spins": Case(two_spins, 5),
    "Two spins, σ unknown": Case(two_spins, 5, sigma_given=False),
    "Two spins; baseline, hum, coloured noise, gaps": Case(lambda: two_spins(*_MIXED), 5, gaps=True),
    "Two spins, gain_spread 0.05": Case(lambda: two_spins(Detector(gain_spread=0.05)), 5),
    "Caesium": Case(RfMicrowave, 100, cost=4, jitter=0.6),
    "Caesium, hardware band-pass, gaps": Case(
        lambda: RfMicrowave(detector=_BAND), 100, gaps=True, cost=10, jitter=0.6
    ),
    "Caesium, 6 ms, gain_spread 0.05": Case(
        lambda: RfMicrowave(duration_s=6e-3, detector=Detector(gain_spread=0.05)), 100, cost=10, jitter=0.6
    ),
    "Caesium, light shift": Case(LightShift, 100, cost=4, jitter=0.6),
    "Rubidium-87": Case(lambda: RfMicrowave(atom="Rb87"), 100, cost=2, jitter=0.6),
}


class Shot(NamedTuple):
    """`pulls` are the errors of the settings, and of any gain, over their standard errors."""

    pulls: dict[str, float]
    covered: bool
    stderr: float
    fidelity: float
    flagged: bool


def shots(case: Case, count: int, seed: int = 0) -> Iterator[Shot]:
    """Track shots of fresh random pure states, whose records come from the full model."""
    model, rng = case.model(), np.random.default_rng(seed)
    plan, evaluator = model.plan(), model.evaluator()
    sigma = noise_sigma(plan, random_pure_state(plan.dim, rng), case.snr)
    tracker = Tracker(model, sigma if case.sigma_given else None)
    for settings in islice(drifting_settings(model, case.jitter, 2 / count, rng), count):
        rho, gain = random_pure_state(plan.dim, rng), 1 + plan.detector.gain_spread * rng.standard_normal()
        volts = simulate_record(
            simulated_plan(evaluator, settings, rho), rho, sigma, seed=rng, gain=gain, nuisance=10 * sigma
        )
        if case.gaps:
            volts[(start := rng.integers(len(volts))) : start + len(volts) // 30] = np.nan
        fit, truth = tracker.fit(volts), settings | {"gain": gain}
        fitted = {name: entry for name, entry in fit.parameters.items() if name in truth}
        overlap = fit.estimate.linear.expectation(rho)
        low, high = overlap.interval()
        pulls = {name: (entry.value - truth[name]) / entry.stderr for name, entry in fitted.items()}
        yield Shot(pulls, low <= 1 <= high, overlap.stderr, fidelity(fit.rho, rho), fit.assessment.misfit)


def row(name: str, found: list[Shot]) -> list[Any]:
    pulls = np.array([list(shot.pulls.values()) for shot in found])
    return [
        name,
        str(len(found)),
        f"{100 * np.mean(np.abs(pulls) < 1.96):.1f} %",
        f"{100 * np.mean([shot.covered for shot in found]):.1f} %",
        f"{np.median([shot.stderr for shot in found]):.2g}",
        f"{np.mean([shot.fidelity for shot in found]):.4f}",
        str(sum(shot.flagged for shot in found)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--shots", type=int, default=1000, help="of the cheapest cases (1000)")
    parser.add_argument("--only", nargs="+", default=[""], help="just the cases whose names start so")
    parser.add_argument("--write", action="store_true", help="put the table into docs/tracking.md")
    args = parser.parse_args()
    rows = []
    for seed, (name, case) in enumerate(CASES.items()):
        if name.startswith(tuple(args.only)):
            rows.append(row(name, list(shots(case, max(args.shots // case.cost, 1), seed))))
            print(" | ".join(rows[-1]), flush=True)
    if args.write:
        header = (
            "System",
            "Shots",
            "Settings covered",
            "Fidelity covered",
            "Its error",
            "Mean fidelity",
            "Flagged",
        )
        fill("tracking.md", "coverage", table(header, rows))


if __name__ == "__main__":
    main()
