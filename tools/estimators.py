"""The estimators and the fidelity bounds on simulated records: the tables of docs/estimators.md.

    python tools/dev.py run -m tools.estimators

It takes a few minutes, and exits with 1 if a target is missed.
"""

from __future__ import annotations

import argparse
import sys
import warnings
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.stats import unitary_group
from threadpoolctl import threadpool_limits

from streamqt import Estimator, Plan, fidelity
from streamqt.basis import from_coordinates
from streamqt.cesium import LightShift, RfMicrowave
from streamqt.errors import StreamqtWarning
from streamqt.estimation.bounds import design, fidelity_bounds
from streamqt.estimation.evidence import Evidence
from streamqt.estimation.methods import METHODS
from streamqt.simulation import noise_sigma, simulate_record
from streamqt.states import named_state, random_mixed_state, random_pure_state
from tools.benchmarks.cases import driven_top
from tools.pages import fill, table

Draw = Callable[[int, np.random.Generator], np.ndarray]


def _of_rank(rank: Callable[[int], float]) -> Draw:
    return lambda dim, rng: random_mixed_state(dim, rng, min(max(round(rank(dim)), 1), dim))


def _tainted(share: float, rank: int) -> Draw:
    other = _of_rank(lambda _: rank)
    return lambda dim, rng: (1 - share) * random_pure_state(dim, rng) + share * other(dim, rng)


def _thermal(dim: int, rng: np.random.Generator) -> np.ndarray:
    basis, levels = unitary_group.rvs(dim, random_state=rng), 0.5 ** np.arange(dim)
    return (basis * levels / levels.sum()) @ basis.conj().T


FAMILIES: dict[str, Draw] = {
    "pure": _of_rank(lambda _: 1),
    "a basis state": lambda dim, rng: np.diag(np.eye(dim)[rng.integers(dim)]),
    "3 % depolarised": lambda dim, rng: 0.97 * random_pure_state(dim, rng) + 0.03 * np.eye(dim) / dim,
    "3 % of full rank": _tainted(0.03, 64),
    "5 % of rank 3": _tainted(0.05, 3),
    "rank 2": _of_rank(lambda _: 2),
    "rank d/2": _of_rank(lambda dim: dim / 2),
    "rank 3d/4": _of_rank(lambda dim: 3 * dim / 4),
    "in d/2 + 1 levels": lambda dim, rng: np.pad(random_mixed_state(dim // 2 + 1, rng), (0, (dim - 1) // 2)),
    "thermal": _thermal,
    "diagonal": lambda dim, rng: np.diag(rng.dirichlet(np.ones(dim))),
    "full rank": _of_rank(lambda dim: dim),
}
# (d, samples, snr)
CAESIUM = ((16, 2000, 3), (16, 2000, 10), (16, 2000, 100), (16, 400, 100), (16, 200, 100), (16, 400, 1000))
CAESIUM += ((7, 4000, 3), (7, 4000, 10), (7, 4000, 100), (7, 500, 30))
SPINS = tuple((dim, 8 * dim * dim + 200, 10) for dim in (2, 3, 4, 5, 8, 12, 24, 32))


@cache
def system(dim: int) -> Plan:
    models = {16: RfMicrowave, 7: LightShift}
    return models[dim](seed=1).plan() if dim in models else driven_top(dim, 8 * dim * dim + 210)


def _evidence(plan: Plan, values: np.ndarray, sigma: float | None) -> Evidence:
    estimator = Estimator(plan, sigma)
    estimator.update(values)
    return estimator.evidence()


def infidelities(
    plan: Plan, stop: int, snr: float, family: str, count: int, settled: list[bool] | None = None
) -> tuple[float, float]:
    """The means for least squares and for shrinkage, on the same records."""
    rng, found = np.random.default_rng(zlib.crc32(f"{plan.dim} {stop} {snr} {family}".encode())), []
    for _ in range(count):
        rho = FAMILIES[family](plan.dim, rng)
        sigma = noise_sigma(plan, rho, snr)
        evidence = _evidence(plan, simulate_record(plan, rho, sigma, seed=rng)[:stop], sigma)
        with warnings.catch_warnings(action="ignore", category=StreamqtWarning):
            estimates = evidence.physical(), evidence.physical("shrinkage")
        found.append([1 - fidelity(rho, each.rho) for each in estimates])
        if settled is not None:
            settled.append(estimates[1].converged)
    plain, shrunk = np.mean(found, axis=0)
    return plain, shrunk


def ratio_rows(cases: tuple[tuple[int, int, int], ...], count: int, missed: list[str]) -> Iterator[list[str]]:
    settled: dict[tuple[int, int, int], list[bool]] = {case: [] for case in cases}
    for family in FAMILIES:
        row = [family]
        for case in cases:
            dim, stop, snr = case
            states = count * 4 if dim < 12 else count if dim <= 16 else count // 4
            plain, shrunk = infidelities(system(dim), stop, snr, family, max(states, 2), settled[case])
            ratio = shrunk / plain
            row.append(f"**{ratio:.2f}**" if ratio > 1.05 else f"{ratio:.2f}")
            if ratio > 1.15 and dim in (7, 16):
                missed.append(f"{family} at {case}: {ratio:.2f} times the infidelity of least squares")
        yield row
    yield ["*not settled*", *(f"{100 - 100 * np.mean(each):.1f} %" for each in settled.values())]


def headline_rows(count: int, missed: list[str]) -> Iterator[list[str]]:
    for family, stop, snr, least in (
        ("pure", 2000, 10, 0.998),
        ("pure", 400, 100, 0.995),
        ("3 % of full rank", 2000, 10, 0.99),
    ):
        plain, shrunk = infidelities(system(16), stop, snr, family, 4 * count)
        if 1 - shrunk < least:
            missed.append(f"{family}, {stop} samples: a fidelity of {1 - shrunk:.4f}, below {least}")
        yield [family, f"{stop:,}", str(snr), f"{1 - plain:.4f}", f"{1 - shrunk:.4f}"]


def method_rows(count: int) -> Iterator[list[str]]:
    plan, model = system(16), RfMicrowave(seed=1)
    wrong = replace(model, rf_x_hz=1.002 * model.rf_x_hz, rf_y_hz=1.002 * model.rf_y_hz).plan()
    cases = [(family, plan) for family in ("pure", "rank 2", "3 % depolarised", "full rank")]
    for family, truth in [*cases, ("pure", wrong), ("3 % depolarised", wrong)]:
        for snr in (10, 100):
            rng, scores, purities = np.random.default_rng(0), [], []
            for _ in range(count):
                rho = FAMILIES[family](16, rng)
                sigma = noise_sigma(truth, rho, snr)
                evidence = _evidence(plan, simulate_record(truth, rho, sigma, seed=rng), sigma)
                estimates = [evidence.physical(method).rho for method in METHODS]
                scores.append([fidelity(rho, estimate) for estimate in estimates])
                purities.append([np.vdot(each, each).real for each in (rho, *estimates)])
            true, *found = (f"{value:.3f}" for value in np.mean(purities, axis=0))
            means = (f"{value:.4f}" for value in np.mean(scores, axis=0))
            name = family if truth is plan else f"{family}; RF 0.2 % off the model"
            yield [name, str(snr), *means, f"{true}; {', '.join(found)}"]


def bias_rows(shots: int) -> Iterator[list[str]]:
    plan, target = system(16), named_state("paper", 16)
    for kept in (1.0, 0.99, 0.9):
        rho = kept * target + (1 - kept) * np.eye(16) / 16
        for snr in (10, 100):
            rng, sigma, scores = np.random.default_rng(0), noise_sigma(plan, rho, snr), []
            for _ in range(shots):
                evidence = _evidence(plan, simulate_record(plan, rho, sigma, seed=rng), sigma)
                overlap = evidence.linear().expectation(target)
                states = evidence.physical().rho, evidence.physical("shrinkage").rho
                scores.append([overlap.value, *(np.vdot(target, each).real for each in states)])
            linear, *physical = (f"{each.mean():.4f} ± {each.std():.4f}" for each in np.transpose(scores))
            yield [f"{fidelity(target, rho):.4f}", str(snr), linear, f"{overlap.stderr:.4f}", *physical]


def bound_rows(shots: int, missed: list[str]) -> Iterator[list[str]]:
    plan, target, rng = system(16), named_state("paper", 16), np.random.default_rng(0)
    for snr in (10, 100):
        sigma = noise_sigma(plan, target, snr)
        for stop in (500, 1000, 2000):
            ideal = _evidence(plan, plan.signal(target)[:stop], sigma)
            witness = from_coordinates(design(ideal.gram, ideal.weight, target).below[0].coordinates)
            tight = np.linalg.eigh(target - witness)[1][:, 0]
            states = (target, np.outer(tight, tight.conj()), 0.5 * target + 0.5 * random_mixed_state(16, 0))
            covered, lows = [], []
            for rho in states:
                records = plan.signal(rho)[:stop] + sigma * rng.standard_normal((shots, stop))
                estimates = (_evidence(plan, each, sigma).linear() for each in records)
                low, high = np.transpose([fidelity_bounds(each, target) for each in estimates])
                truth = np.vdot(rho, target).real
                covered.append(np.mean((low <= truth + 1e-12) & (truth - 1e-12 <= high)))
                lows.append(np.median(low))
            if min(covered) < 0.95 or ((snr, stop) == (10, 2000) and lows[0] < 0.975):
                missed.append(f"bounds at {stop} samples, snr {snr}: {lows[0]:.4f}, covering {min(covered)}")
            linear = ideal.linear().expectation(target).interval()[0]
            shown = f"{linear:.4f}" if linear > 0 else "none"
            yield [
                str(snr),
                f"{stop:,}",
                f"{lows[0]:.4f}",
                shown,
                *(f"{100 * each:.1f} %" for each in covered),
            ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--states", type=int, default=40, help="for each entry at d = 12 to 16")
    parser.add_argument(
        "--shots", type=int, default=2000, help="for each coverage, and half as many for each bias"
    )
    parser.add_argument("--only", nargs="+", help="the tables to make")
    args, missed = parser.parse_args(), []
    coverage = [f"Covers: {name}" for name in ("target", "worst state", "poor state")]
    tables = {
        "headline": (
            ["States", "Samples", "snr", "Least squares", "Shrinkage"],
            headline_rows(args.states, missed),
        ),
        "caesium": (
            ["d / samples / snr", *(" / ".join(map(str, case)) for case in CAESIUM)],
            ratio_rows(CAESIUM, args.states, missed),
        ),
        "spins": (["d", *(str(case[0]) for case in SPINS)], ratio_rows(SPINS, args.states, missed)),
        "methods": (
            ["States", "snr", *(f"`{method}`" for method in METHODS), "Purity: true, then by method"],
            method_rows(args.states),
        ),
        "bias": (
            ["True fidelity", "snr", "Linear", "Its stated error", "Least squares", "Shrinkage"],
            bias_rows(args.shots // 2),
        ),
        "bounds": (
            ["snr", "Samples", "Median lower bound", "Linear interval's", *coverage],
            bound_rows(args.shots, missed),
        ),
    }
    for name in args.only or tables:
        print(text := table(*tables[name]), end="\n\n", flush=True)
        if name not in ("headline", "spins"):  # These are only printed.
            fill("estimators.md", name, text)
    for each in missed:
        print(f"missed: {each}")
    return bool(missed)


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="backslashreplace")
    with threadpool_limits(1):
        raise SystemExit(main())
