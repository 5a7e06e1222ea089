"""How often verdicts and misfit alarms are wrong, on simulated shots.

    python tools/dev.py run -m tools.verdict_rates

For false verdicts the true fidelity lies exactly on the threshold, which is the worst case. "Naive" is what
the same looks would give if a pass were called whenever the one-sided 95 % bound cleared the threshold.
"""

from __future__ import annotations

import argparse
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from streamqt import Detector, Plan
from streamqt.cesium import RfMicrowave
from streamqt.simulation import noise_sigma, simulate_record
from streamqt.states import named_state
from streamqt.stream.engine.engine import Engine
from streamqt.stream.engine.settings import Settings
from streamqt.stream.wire.messages import Fields, encode

ONE_SIDED_95 = 1.6449


def trials(
    plan: Plan, settings: Settings, records: Iterator[np.ndarray], count: int, shots: int, chunk: int
) -> Iterator[list[Fields]]:
    """The messages of each trial: a fresh engine takes `shots` records, and looks after every chunk."""
    for _ in range(count):
        engine = Engine(plan, settings)
        for shot in range(shots):
            volts = next(records)
            for start in range(0, len(plan), chunk):
                fields = {"source": 0, "shot": shot, "start": start, "values": volts[start : start + chunk]}
                engine.receive(encode("samples", fields))
                engine.evaluate()
        yield [report.fields for report in engine.outbox]


def simulated(plan: Plan, rho: np.ndarray, sigma: float, seed: int) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(seed)
    while True:
        yield simulate_record(plan, rho, sigma, seed=rng)


def verdict_rates(
    plan: Plan,
    settings: Settings,
    fidelity: float,
    sigma: float,
    count: int,
    *,
    shots: int = 1,
    chunk: int = 100,
    seed: int = 0,
) -> dict[str, float]:
    """The share of trials with a `pass`, with a `fail` and with a `naive` pass, at any look at all."""
    assert settings.target is not None
    rest = (np.eye(plan.dim) - settings.target) / (plan.dim - 1)
    records = simulated(plan, fidelity * settings.target + (1 - fidelity) * rest, sigma, seed)
    tally: Counter[str] = Counter()
    for messages in trials(plan, settings, records, count, shots, chunk):
        tally.update({fields["verdict"] for fields in messages if fields.get("kind") == "verdict"})
        tally["naive"] += any(
            fields["fidelity"] - ONE_SIDED_95 * fields["fidelity_stderr"] > settings.threshold
            for fields in messages
            if "rho" in fields
        )
    return {name: tally[name] / count for name in ("pass", "fail", "naive")}


def samples_to_pass(plan: Plan, settings: Settings, sigma: float, count: int) -> np.ndarray:
    """How many samples of the target itself each trial took to its first `pass`, if any."""
    assert settings.target is not None
    found = trials(plan, settings, simulated(plan, settings.target, sigma, 0), count, 1, 100)
    passes = ([each["samples"] for each in messages if each.get("verdict") == "pass"] for messages in found)
    return np.array([min(samples, default=np.inf) for samples in passes])


def misfit_rate(plan: Plan, sigma: float | None, records: Iterator[np.ndarray], count: int) -> float:
    """The share of shots that raise a `misfit` event."""
    found = trials(plan, Settings(dim=plan.dim, sigma=sigma), records, count, 1, 100)
    return sum(any(fields.get("kind") == "misfit" for fields in messages) for messages in found) / count


def _percent(share: float) -> str:
    return f"{100 * share:.2f} %"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--trials", type=int, default=2000)
    count = parser.parse_args().trials
    model, target = RfMicrowave(seed=1), named_state("paper", 16)
    plan, bandpass = model.plan(), Detector(bandpass_hz=(6e3, 80e3))
    filtered, sigma = plan.with_detector(bandpass), noise_sigma(plan, target, 100)
    given = Settings(dim=16, sigma=sigma, target=target, threshold=0.95)
    print("| Case | True fidelity | Tests | Pass | Fail | Naive pass |\n" + "| --- " * 6 + "|")
    cases = [
        ("one shot", plan, given, 0.95, 1, 100),
        ("one shot", plan, given, 0.95, 1, 20),
        ("sigma estimated", plan, replace(given, sigma=None), 0.95, 1, 100),
        ("band-pass", filtered, given, 0.95, 1, 100),
        ("30 shots accumulated", plan, replace(given, mode="accumulate"), 0.95, 30, len(plan)),
        ("one shot", plan, given, 0.96, 1, 100),
    ]
    for seed, (name, used, settings, truth, shots, chunk) in enumerate(cases):
        rates = verdict_rates(used, settings, truth, sigma, count, shots=shots, chunk=chunk, seed=seed)
        shares = " | ".join(map(_percent, rates.values()))
        print(f"| {name} | {truth} | {shots * len(plan) // chunk} | {shares} |", flush=True)

    print("\n| Pass at 0.98 | Median samples | By 1,000 samples |\n" + "| --- " * 3 + "|")
    for name, stated in (("sigma given", sigma), ("sigma estimated", None)):
        needed = samples_to_pass(
            plan, replace(given, sigma=stated, threshold=0.98), sigma, max(count // 10, 1)
        )
        print(f"| {name} | {np.median(needed):,.0f} | {_percent(np.mean(needed <= 1000))} |", flush=True)

    print("\n| Apparatus | Sigma given | Sigma estimated | Band-pass, sigma given |\n" + "| --- " * 4 + "|")
    stronger = replace(model, rf_x_hz=1.01 * model.rf_x_hz, rf_y_hz=1.01 * model.rf_y_hz)
    apparatus = {
        "as modelled": plan,
        "RF amplitude 1 % high": stronger.plan(),
        "trigger 2 us late": replace(model, time_origin_s=2e-6).plan(),
    }
    for name, actual in apparatus.items():
        records = simulated(actual, target, sigma, len(cases))
        shots = count if actual is plan else max(count // 10, 1)
        shares = " | ".join(
            _percent(misfit_rate(used, stated, records, shots))
            for used, stated in ((plan, sigma), (plan, None), (filtered, sigma))
        )
        print(f"| {name} | {shares} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
