"""Drifting atoms at snr 100 through `serve --track`: the fidelity, and the wait beside plain cvxpy."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streamqt import Estimator, combine, fidelity
from streamqt.atoms import RfMicrowave
from streamqt.calibration import Tracker, calibrate_rf_microwave
from streamqt.models.drifting import drifting_settings
from streamqt.states import random_pure_state
from streamqt.stream import Client, Producer
from tools.benchmarks.cvxpy_peer import Plain, quickest
from tools.benchmarks.processes import STREAMQT, started
from tools.benchmarks.rows import Row, seconds

REFERENCE = Path(__file__).parents[2] / "tests" / "data" / "drifting.npz"
ROUGH = REFERENCE.with_name("rough.npz")
SNR, ROUGH_SIGMA = 100, 0.003
# Between shots, as while the atoms are loaded. The service readies its next fit meanwhile.
_PAUSE_S = 0.25


class Shots(NamedTuple):
    """Noiseless signals of the full model, with each shot's state and settings."""

    model: RfMicrowave
    states: list[np.ndarray]
    signals: list[np.ndarray]
    settings: list[dict[str, float]]
    sigma: float | None = None

    def noisy(self) -> tuple[float, np.ndarray]:
        signals = np.array(self.signals)
        sigma = self.sigma or float(np.sqrt(np.mean(signals**2))) / SNR
        return sigma, signals + sigma * np.random.default_rng(0).standard_normal(signals.shape)


def reference() -> Shots:
    with np.load(REFERENCE) as file:
        model = RfMicrowave(**{key: file[key] for key in RfMicrowave.PHASE_STEPS})
        columns = {name: file[name].tolist() for name in model.settings if name in file}
        settings = [dict(zip(columns, each, strict=True)) for each in zip(*columns.values(), strict=True)]
        return Shots(model, list(file["states"]), list(file["signals"]), settings)


def simulated(model: RfMicrowave, count: int, jump_hz: float = 0.0) -> Shots:
    """Drifts like the reference's. The bias field may jump two shots before the end."""
    rng = np.random.default_rng(1)
    settings = list(islice(drifting_settings(model, 0.6, 0.05, rng), count))
    for each in settings[-2:]:
        each["bias_offset_hz"] += jump_hz
    states = [random_pure_state(model.dim, rng) for _ in settings]
    signals = [model.changed(**each).signal(rho) for each, rho in zip(settings, states, strict=True)]
    return Shots(model, states, signals, settings)


def served(shots: Shots, between: Callable[[int], object] = lambda shot: None) -> list[dict[str, Any]]:
    """Each final estimate, with its `fidelity` and the `wait_s` since its last chunk was sent."""
    (sigma, records), finals = shots.noisy(), []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        shots.model.save(path := Path(folder, "experiment.toml"))
        ports = [f"--{socket}=tcp://127.0.0.1:*" for socket in ("input", "output", "control")]
        with (
            started(*STREAMQT, "serve", path, "--track", "--sigma", sigma, "--json", *ports) as running,
            Producer(running.endpoints["input"]) as producer,
            Client(running.endpoints["control"]) as client,
        ):
            for shot, (record, rho) in enumerate(zip(records, shots.states, strict=True)):
                producer.send(record[:-100], shot=shot, start=0)
                time.sleep(_PAUSE_S)
                between(shot)
                begin = time.perf_counter()
                producer.send_shot(record[-100:], shot=shot, start=len(record) - 100)
                final = client.wait(shot, timeout_s=120)
                finals.append(final | {"wait_s": time.perf_counter() - begin})
                finals[-1]["fidelity"] = fidelity(final["rho"], rho)
    return finals


def _flagged(finals: list[dict[str, Any]]) -> int:
    return sum("misfit" in final["warnings"] for final in finals)


def _accuracy(name: str, shots: Shots, finals: list[dict[str, Any]]) -> Iterator[Row]:
    yield Row(
        f"{name}: mean fidelity", float(np.mean([final["fidelity"] for final in finals])), "", target=0.997
    )
    yield Row(f"{name}: shots flagged, of {len(finals)}", _flagged(finals), "", target=1, at_most=True)
    pulls = [
        (entry["value"] - (shots.model.settings | truth)[key]) / entry["stderr"]
        for final, truth in zip(finals, shots.settings, strict=True)
        for key, entry in final["parameters"].items()
    ]
    rms = float(np.sqrt(np.mean(np.square(pulls))))
    yield Row(f"{name}: rms error of the settings, in standard errors", rms, "", target=1.25, at_most=True)


def _peer(shots: Shots) -> Callable[[int], float]:
    """The peer solves for the state alone, from J and b ready made, of shots that have not drifted."""
    plan, sigma, rng, problems = shots.model.plan(), shots.noisy()[0], np.random.default_rng(2), []
    for rho in shots.states[:3]:
        estimator = Estimator(plan, sigma)
        estimator.update(plan.signal(rho) + sigma * rng.standard_normal(len(plan)))
        problems.append(estimator.evidence())
    peer = quickest(Plain, problems, [problem.physical().rho for problem in problems], [])[0]
    return lambda shot: seconds(lambda: peer.solve(problems[shot % 3]))


def _rough(peer: Callable[[int], float], count: int | None = None) -> Iterator[Row]:
    """An apparatus that is learnt from eight shots of pumped states, and then served."""
    with np.load(ROUGH) as file:
        stored = dict(file)
    nominal, rng = (
        RfMicrowave(**{key: stored[key] for key in RfMicrowave.PHASE_STEPS}),
        np.random.default_rng(3),
    )
    known, runs = (rng.normal(stored[key], ROUGH_SIGMA) for key in ("known_signals", "run_signals"))
    begin, pairs = time.perf_counter(), list(zip(stored["known_states"], known, strict=True))
    model = calibrate_rf_microwave(nominal, pairs, sigma=ROUGH_SIGMA).model
    learning_s, theirs = time.perf_counter() - begin, list[float]()
    assert isinstance(model, RfMicrowave)
    shots = Shots(model, list(stored["states"][:count]), list(stored["signals"][:count]), [], ROUGH_SIGMA)
    finals = served(shots, lambda shot: theirs.append(peer(shot)))
    beside: dict[str, Any] = {"peer": "one plain cvxpy solve", "theirs": theirs, "at_most": True}
    yield Row("Rough apparatus: calibration from 8 records", learning_s, "s", target=300, **beside)
    waits = [final["wait_s"] for final in finals]
    yield Row("Rough apparatus: last sample to final estimate", waits, "s", target=0.7, **beside)
    yield Row(
        "Rough apparatus: mean fidelity", float(np.mean([f["fidelity"] for f in finals])), "", target=0.995
    )
    yield Row(
        f"Rough apparatus: shots flagged, of {len(finals)}", _flagged(finals), "", target=2, at_most=True
    )
    tracker, pulls = Tracker(model, ROUGH_SIGMA), []
    for state, target, records in zip(stored["run_states"], stored["run_targets"], runs, strict=True):
        found = combine([tracker.fit(record) for record in records[:count]]).expectation(target)
        pulls.append(abs(found.value - fidelity(state, target)) / found.stderr)
    yield Row(
        "Rough apparatus: the worse of two runs' means, in errors", max(pulls), "", target=2, at_most=True
    )


def _beside_cvxpy(shots: Shots, peer: Callable[[int], float]) -> Iterator[Row]:
    theirs: list[float] = []
    finals = served(shots, lambda shot: theirs.append(peer(shot)))
    yield Row(
        "Last sample to tracked final estimate, 7 settings",
        [final["wait_s"] for final in finals],
        "s",
        "one plain cvxpy solve",
        theirs,
        0.3,
        at_most=True,
        headline="A drifting shot: 7 settings and the state",
    )
    yield from _accuracy("Reference set", shots, finals)


def measure() -> Iterator[Row]:
    peer = _peer(reference())
    yield from _beside_cvxpy(reference(), peer)
    yield from _rough(peer)
    other = simulated(RfMicrowave(seed=2), 14, jump_hz=150)
    yield from _accuracy("Other waveforms", other, finals := served(other))
    yield Row(
        "The shot in which the bias jumps by 150 Hz: fidelity", finals[-2]["fidelity"], "", target=0.995
    )
    spread = simulated(RfMicrowave(intensity_spread=0.05), 5)
    finals = served(spread)
    waits = [final["wait_s"] for final in finals]
    yield Row("Last sample to final estimate, 5 % intensity spread", waits, "s", target=1, at_most=True)
    yield next(_accuracy("5 % intensity spread", spread, finals))
    fewer = simulated(RfMicrowave(duration_s=6e-3), 3)
    finals = served(fewer._replace(signals=[0.9 * signal for signal in fewer.signals]))
    yield Row("10 % fewer atoms, undeclared, 6 ms: shots flagged, of 3", _flagged(finals), "", target=3)
    rubidium = simulated(RfMicrowave(atom="Rb87"), 10)
    yield from _accuracy("Rubidium-87", rubidium, served(rubidium))
