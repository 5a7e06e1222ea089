"""Print the tables of docs/experiments.md, docs/atoms.md and docs/design.md.

    python tools/dev.py run -m tools.atom_tables TABLE

Every record is simulated, from fixed seeds.
"""

from __future__ import annotations

import argparse
import os
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from streamqt import Estimator, Plan, fidelity
from streamqt.atoms import ATOMS, LightShift, RfMicrowave
from streamqt.atoms.atom import LINES
from streamqt.atoms.probe import Probe
from streamqt.errors import InputError, StreamqtWarning
from streamqt.models.experiment_file import load_experiment
from streamqt.simulation import noise_sigma, simulate_record
from streamqt.states import random_mixed_state, random_pure_state
from tests.atoms.unaveraged import distance, hyperfine_signal, unaveraged_states

REFERENCE = Path(__file__).resolve().parents[1] / "tests" / "data" / "rf_microwave.npz"
AVERAGES = ("floquet", "second-order")
OFF_GRID = {
    "sample_rate_hz": 1.37e6,
    "time_origin_s": 0.31e-6,
    "rf_hold_s": 29.3e-6,
    "mw_hold_s": 19.9e-6,
    "rf_detuning_hz": 730,
}
SIGMA = 0.01

Table = Iterator[list[str]]


def percent(ours: np.ndarray, theirs: np.ndarray) -> str:
    return f"{100 * distance(ours, theirs):#.2g}".rstrip(".") + " %"


def reference() -> Table:
    yield ["`averaging`", "Worst of two pure states and a mixed one", "Maximally mixed state"]
    stored = np.load(REFERENCE)
    for name in AVERAGES:
        model = RfMicrowave(averaging=name, **{key: stored[key] for key in ("phi_x", "phi_y", "phi_mw")})
        *pairs, mixed = zip(model.signal(stored["states"]), stored["signals"], strict=True)
        yield [f'`"{name}"`', percent(*max(pairs, key=lambda pair: distance(*pair))), percent(*mixed)]


def averaging() -> Table:
    yield ["Default settings, except", *(f'`"{name}"`' for name in AVERAGES)]
    rho = random_pure_state(16, 3)
    cases: dict[str, dict[str, Any]] = {
        "nothing": {},
        "1.37 MS/s, origin 0.31 µs, holds of 29.3 and 19.9 µs, RF detuned by 730 Hz": OFF_GRID,
        **{f"`bias_hz = {bias}`": {"bias_hz": float(bias)} for bias in ("5e5", "2e5", "1e5")},
    }
    warnings.simplefilter("ignore", StreamqtWarning)
    for name, settings in cases.items():
        model = RfMicrowave(duration_s=0.5e-3, **settings)
        exact = np.einsum("ab,iba->i", model.observable(), unaveraged_states(model, rho)).real
        yield [name, *(percent(replace(model, averaging=each).signal(rho), exact) for each in AVERAGES)]


def sensitivity() -> Table:
    yield ["Change from the default RF settings", "Change of the signal"]
    model, rho = RfMicrowave(), random_pure_state(16, 3)
    signal = model.signal(rho)
    # Fifteen points to a period of the ripple, centred on each sample; the first has no whole period.
    fine = replace(model, sample_rate_hz=30e6, time_origin_s=1e-6 - 7 / 30e6, duration_s=1999e-6).signal(rho)
    slow = fine.reshape(-1, 30)[:, :15].mean(axis=1)
    yield ["the polarimeter averages over each 0.5 µs period of the micromotion", percent(slow, signal[1:])]
    changes: dict[str, Any] = {
        "g_ratio": 1.0032,
        "rf_detuning_hz": 10,
        "mw_detuning_hz": 100,
        "rf_x_hz": 15015,
        "time_origin_s": 1e-7,
    }
    for key, value in changes.items():
        yield [f"`{key} = {value:g}`", percent(replace(model, **{key: value}).signal(rho), signal)]


def classes() -> Table:
    yield ["Default settings, except", "Classes"]
    light, rf = LightShift(intensity_spread=0.05), RfMicrowave(intensity_spread=0.05)
    for name, model in (
        ("light shift, `intensity_spread = 0.05`", light),
        ("RF, `intensity_spread = 0.05`", rf),
        ("the same at `probe_detuning_hz = 642.78e6`", replace(rf, probe_detuning_hz=642.78e6)),
        ("RF, `intensity_spread = 0.05` and `bias_spread_hz = 50`", replace(rf, bias_spread_hz=50)),
    ):
        yield [name, str(len(model.classes()))]


def mean_fidelity(plan: Plan, draw: Any) -> float:
    rng, estimator, values = np.random.default_rng(0), Estimator(plan, SIGMA), []
    for _ in range(50):
        rho = draw(plan.dim, rng)
        estimator.reset()
        estimator.update(simulate_record(plan, rho, SIGMA, seed=rng))
        values.append(fidelity(rho, estimator.physical().rho))
    return float(np.mean(values))


def gains(paths: list[Path]) -> Table:
    yield ["Protocol", "Waveform", "Tr C/σ²", "Hilbert–Schmidt states", "Pure states"]
    for designed in map(load_experiment, paths):
        for name, model in (("default", type(designed)()), ("designed", designed)):
            plan = model.plan()
            trace = (np.linalg.svd(plan.coordinates[:, :-1], compute_uv=False) ** -2).sum()
            means = (mean_fidelity(plan, draw) for draw in (random_mixed_state, random_pure_state))
            yield [f"`{model.protocol}`", name, f"{trace:.3g}", *(f"{mean:.4f}" for mean in means)]


def pure_fidelity(plan: Plan, seeds: range) -> float:
    """The mean over random pure states, each at snr=100."""
    estimator, values = Estimator(plan), []
    for rng in map(np.random.default_rng, seeds):
        rho = random_pure_state(plan.dim, rng)
        estimator.reset()
        estimator.update(simulate_record(plan, rho, noise_sigma(plan, rho, snr=100), seed=rng))
        values.append(fidelity(rho, estimator.physical().rho))
    return float(np.mean(values))


def rank(plan: Plan) -> int:
    values = np.linalg.svd(plan.coordinates[:, :-1], compute_uv=False) ** 2
    return int((values > 1e-10 * values[0]).sum())


def defaults() -> Table:
    yield [
        "Protocol",
        "Atom",
        "Line",
        "d",
        "Detuning (MHz)",
        "γ_sc/2π (Hz)",
        "Duration (ms)",
        "Rank",
        "Fidelity",
    ]
    for protocol, atom, line in product((RfMicrowave, LightShift), ATOMS, LINES):
        model = protocol(atom=atom, line=line)
        plan = model.plan()
        numbers = model.dim, model.probe_detuning_hz / 1e6, model.scattering_rate_hz, model.duration_s * 1e3
        mean = pure_fidelity(plan, range(100))
        yield [model.protocol, atom, line, *(f"{x:g}" for x in (*numbers, rank(plan))), f"{mean:.4f}"]


def mixing() -> Table:
    yield ["Atom", "x", "`field_mixing` changes the signal by", "RF alone: error without it", "and with it"]
    for atom in ATOMS:
        model = RfMicrowave(atom=atom)
        rho = random_pure_state(model.dim, 3)
        change = percent(model.signal(rho), model.changed(field_mixing=True).signal(rho))
        alone = model.changed(mw_hz=0, scattering_rate_hz=0, phi_x=np.zeros(67), phi_y=np.ones(67))
        exact = hyperfine_signal(alone, rho)
        errors = (percent(alone.changed(field_mixing=mixed).signal(rho), exact) for mixed in (False, True))
        yield [atom, f"{100 * model.species.field_parameter(model.bias_hz):.2f} %", change, *errors]


def photons(model: Any) -> float:
    """How many an atom of the lower manifold would scatter during the record."""
    losses = -2 * model.probe.effective_hamiltonian.diagonal()[~model.species.is_upper].imag
    return float(2 * np.pi * model.scattering_rate_hz * model.duration_s * losses.mean())


def candidates(paper: Any, atom: str, line: str, brightness: float) -> list[Any]:
    """Probes between and beside the lower manifold's lines, which scatter this multiple of the paper's."""
    species, found = ATOMS[atom], []
    lines = np.unique(-Probe(species, line, 0.0).detunings_hz[:, species.block(species.lower)])
    lines, away = lines[np.isfinite(lines)], np.array([70e6, 120e6, 200e6, 350e6, 600e6, 1000e6])
    inside = lines[-2] + np.array([0.2, 0.35, 0.5, 0.65]) * (lines[-1] - lines[-2])
    for detuning in np.round([*(lines[0] - away), *inside, *(lines[-1] + away)], -7):
        with suppress(InputError, StreamqtWarning), warnings.catch_warnings(action="error"):
            model = replace(paper, atom=atom, line=line, probe_detuning_hz=detuning)
            rate = brightness * model.scattering_rate_hz * photons(paper) / photons(model)
            found.append(replace(model, scattering_rate_hz=float(f"{rate:.2g}")))
    return found


def search() -> Table:
    """The candidate of least Tr C at a given snr, brightened until it is complete and reaches 0.998."""
    yield ["Protocol", "Atom", "Line", "Settings", "Photons", "Fidelity"]

    def error(model: Any) -> float:
        values = np.linalg.svd(model.plan().coordinates[:, :-1], compute_uv=False) ** 2
        return float(values.sum() * (1 / values.clip(1e-10 * values[0])).sum())

    for paper, atom, line in product((LightShift(), RfMicrowave()), reversed(ATOMS), LINES):
        if (atom, line) == (paper.atom, paper.line):
            continue
        for brightness in (1, 2, 4):
            best = min(candidates(paper, atom, line, brightness), key=error)
            if (mean := pure_fidelity(plan := best.plan(), range(1000, 1020))) >= 0.998 and rank(
                plan
            ) == plan.dim**2 - 1:
                break
        settings = (
            f"{best.probe_detuning_hz / 1e6:g}e6, {best.scattering_rate_hz:g}, {best.duration_s * 1e3:g}e-3"
        )
        yield [best.protocol, atom, line, settings, f"{photons(best):.2f}", f"{mean:.4f}"]


def main() -> None:
    tables = {
        table.__name__: table
        for table in (reference, averaging, sensitivity, classes, defaults, search, mixing)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=[*tables, "gains"])
    parser.add_argument("designed", nargs="*", type=Path, help="for gains: designs for the default settings")
    args = parser.parse_args()
    if bool(args.designed) != (args.table == "gains"):
        parser.error("gains, and no other table, needs designed experiment files")
    for index, row in enumerate(gains(args.designed) if args.designed else tables[args.table]()):
        print("|", " | ".join(row), "|", flush=True)
        if index == 0:
            print("| --- " * len(row) + "|")


if __name__ == "__main__":
    main()
