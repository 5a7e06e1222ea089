"""Feedback on a drifting state preparation: python tools/dev.py run -m tools.closed_loop

The apparatus tips the F=4 spin from +z towards +x. Its pulse turns the spin too far, by an error that drifts.
The controller knows neither: it reads the watched spin from the service's messages, and corrects the pulse.
"""

from __future__ import annotations

import argparse
import json
import math
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from streamqt import Plan, fidelity
from streamqt.cesium import RfMicrowave
from streamqt.simulation import noise_sigma, simulate_record
from streamqt.states import coherent_state
from streamqt.stream import Client, Producer

GOAL = math.pi / 2


def tipped(angle: float) -> np.ndarray:
    """The 16-level ket of the F=4 spin at this angle from +z."""
    return np.pad(coherent_state(4, angle, 0), (0, 7))


class Apparatus:
    """Prepares and measures one shot at a time."""

    def __init__(self, plan: Plan, sigma: float, producer: Producer, seed: int) -> None:
        self._plan, self._sigma, self._producer = plan, sigma, producer
        self._rng = np.random.default_rng(seed)

    def run_shot(self, shot: int, pulse_angle: float) -> np.ndarray:
        """Send a record to the service. Returns the true state, which the controller never sees."""
        state = tipped(pulse_angle * (1.25 + 0.004 * shot))
        volts = simulate_record(self._plan, state, self._sigma, seed=self._rng)
        self._producer.send_shot(volts, shot=shot)
        return state


class Controller:
    """An integrator on the angle between the measured spin and the goal."""

    def __init__(self, gain: float = 0.6) -> None:
        self.pulse_angle, self._gain = GOAL, gain

    def update(self, estimate: dict[str, Any]) -> None:
        if estimate["warnings"]:
            return  # Never steer by a shot that is incomplete or does not fit.
        spin = estimate["observables"]
        self.pulse_angle -= self._gain * (math.atan2(spin["Fx4"]["value"], spin["Fz4"]["value"]) - GOAL)


def closed_loop(
    plan: Plan, input: str, control: str, shots: int, seed: int = 0, gain: float = 0.6
) -> Iterator[tuple[dict[str, Any], float]]:
    """For each shot, the service's final estimate and the true fidelity."""
    sigma = noise_sigma(plan, tipped(GOAL), snr=100)
    with Client(control, timeout_s=60) as client, Producer(input) as producer:
        client.set_sigma(sigma)
        client.set_target(tipped(GOAL))
        client.set_threshold(0.98)
        client.set_watch(["Fx4", "Fz4"])
        apparatus, controller = Apparatus(plan, sigma, producer, seed), Controller(gain)
        for shot in range(shots):
            state = apparatus.run_shot(shot, controller.pulse_angle)
            estimate = client.wait(shot, producer.source)
            controller.update(estimate)
            yield estimate, fidelity(state, tipped(GOAL))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--shots", type=int, default=60)
    parser.add_argument("--gain", type=float, default=0.6, help="0 leaves the loop open")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    plan = RfMicrowave(seed=1).plan()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        plan.save(path := Path(folder, "plan.npz"))
        ports = [f"--{name}=tcp://127.0.0.1:*" for name in ("input", "output", "control")]
        command = [sys.executable, "-m", "streamqt", "serve", str(path), "--json", *ports]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as service:
            try:
                assert service.stdout is not None
                endpoints = json.loads(service.stdout.readline())
                print("shot  true fidelity  measured         verdict")
                loop = closed_loop(
                    plan, endpoints["input"], endpoints["control"], args.shots, args.seed, args.gain
                )
                for estimate, truth in loop:
                    measured = f"{estimate['fidelity_linear']:.4f} +/- {estimate['fidelity_stderr']:.4f}"
                    print(f"{estimate['shot']:4}  {truth:13.4f}  {measured}  {estimate['verdict']}")
            finally:
                service.terminate()


if __name__ == "__main__":
    main()
