"""Regenerate the paper's results in docs/method.md: `python tools/dev.py run -m tools.paper`.

Every record is simulated, from fixed seeds. The exit code is 1 if a result misses its target.
"""

from __future__ import annotations

import argparse
import math
import os
import re
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from streamqt import Detector, Estimator, Plan, drawing, fidelity
from streamqt.cesium import LightShift, RfMicrowave
from streamqt.cesium.design import design_waveform
from streamqt.errors import require
from streamqt.simulation import noise_sigma, simulate_record
from streamqt.states import coherent_state, random_mixed_state, random_pure_state, squeezed_cat_state
from streamqt.views.plots.state_plots import plot_density_matrix

DOCS = Path(__file__).resolve().parents[1] / "docs"
BAND_PASSED = RfMicrowave(seed=1, detector=Detector(bandpass_hz=(6e3, 80e3)))
DETUNINGS = {"291.89 MHz": 291.89e6, "642.78 MHz": 642.78e6}
SPREAD = 0.05


class Row(NamedTuple):
    case: str
    paper: str
    values: np.ndarray
    target: float
    at_most: bool = False

    @property
    def met(self) -> bool:
        return bool(self.values.mean() <= self.target if self.at_most else self.values.mean() >= self.target)

    def markdown(self) -> str:
        deviation = self.values.std(ddof=1) if len(self.values) > 1 else 0
        digits = max(4, -math.floor(math.log10(deviation or 1)))
        spread = f" ± {deviation:.{digits}f}" if deviation else ""
        target = f"{'≤' if self.at_most else '≥'} {self.target:g}{'' if self.met else ', **missed**'}"
        return f"| {self.case} | {self.paper} | {self.values.mean():.{digits}f}{spread} | {target} |"


@cache
def plan_of(model: RfMicrowave | LightShift) -> Plan:
    return model.plan()


def estimates(plan: Plan, rho: Any, snr: float, seed: Any, stops: Any, truth: Plan | None = None) -> Iterator:
    """The physical estimate after each number of samples in `stops`, from a record made by `truth`."""
    truth = plan if truth is None else truth
    sigma = noise_sigma(truth, rho, snr)
    record, estimator = simulate_record(truth, rho, sigma, seed=seed), Estimator(plan, sigma)
    for start, stop in zip([0, *stops], stops, strict=False):
        estimator.update(record[start:stop])
        yield estimator.physical().rho


def fidelities(plan: Plan, states: list, snr: float, stop: int = 0, truth: Plan | None = None) -> np.ndarray:
    rng, stops = np.random.default_rng(2), [stop or len(plan)]
    return np.array([fidelity(rho, next(estimates(plan, rho, snr, rng, stops, truth))) for rho in states])


def pure_states(count: int) -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    return [random_pure_state(16, rng) for _ in range(count)]


def detuned_plans(detuning_hz: float) -> tuple[Plan, Plan]:
    """With one intensity, and with the spread."""
    model = RfMicrowave(seed=1, probe_detuning_hz=detuning_hz)
    return plan_of(model), plan_of(replace(model, intensity_spread=SPREAD))


def rows() -> Iterator[Row]:
    plan, case = plan_of(BAND_PASSED), "d=16, 200 Haar-random pure states, 2 ms, band-passed"
    yield Row(f"{case}, snr=100", "0.977 ± 0.006", fidelities(plan, pure_states(200), 100), 0.997)
    yield Row(
        f"{case}, snr=10",
        "the same, if its SNR is a power ratio",
        fidelities(plan, pure_states(200), 10),
        0.977,
    )
    case = "d=16, squeezed + cat state, 1 ms, band-passed, snr=100, 50 records"
    yield Row(case, "> 0.97", fidelities(plan, [squeezed_cat_state()] * 50, 100, stop=1000), 0.99)

    rng, designed = np.random.default_rng(1), design_waveform(LightShift(), time_limit_s=3600).experiment
    states = [random_mixed_state(7, rng) for _ in range(1000)]
    case = "d=7, 1,000 Hilbert–Schmidt states, 4 ms, designed knots, snr=100"
    yield Row(case, "0.998", fidelities(designed.plan(), states, 100), 0.999)

    for (name, detuning), paper in zip(DETUNINGS.items(), (0.90, 0.80), strict=True):
        nominal, spread = detuned_plans(detuning)
        case, worse = f"d=16, 50 pure states, snr=100, {name}, 5 % intensity spread", paper < 0.9
        ignored = fidelities(nominal, pure_states(50), 100, truth=spread)
        yield Row(f"{case} ignored", f"{'≤' if worse else '≥'} {paper:.2f}", ignored, paper, worse)
        yield Row(f"{case} modelled", "not given", fidelities(spread, pure_states(50), 100), 0.995)

    design = design_waveform(RfMicrowave(), time_limit_s=3600)
    ratio = np.array([design.merit.trace / design.median.trace])
    yield Row(
        "d=16, Tr C of designed phases over the median of 15 random ones", "not attempted", ratio, 0.55, True
    )


def fidelity_against_time(figure: Any) -> None:
    figure.set_size_inches(6.4, 3.6)
    ax, plan, stops = figure.subplots(), plan_of(BAND_PASSED), np.arange(50, 2001, 50)
    colours = (drawing.BLUE, drawing.SKY, drawing.ORANGE, drawing.VERMILION)
    for snr, colour in zip((100, 30, 10, 3), colours, strict=True):
        curves = [
            [fidelity(rho, estimate) for estimate in estimates(plan, rho, snr, seed, stops)]
            for seed, rho in enumerate(pure_states(10))
        ]
        ax.plot(stops / 1e3, np.mean(curves, axis=0), color=colour, label=f"snr = {snr}")
        ax.fill_between(stops / 1e3, np.min(curves, 0), np.max(curves, 0), color=colour, alpha=0.15, lw=0)
    ax.plot(2, 0.977, "kD", clip_on=False, zorder=5, label="the paper, at its SNR of 100")
    ax.set(xlabel="length of the record (ms)", ylabel="fidelity", xlim=(0, 2), ylim=(0, 1.02))
    ax.legend(loc="lower right", frameon=False)


def snapshots(figure: Any) -> None:
    figure.set_size_inches(11, 4.6)
    plan, ket, stops = plan_of(BAND_PASSED), squeezed_cat_state(), [60, 200, 400, 1500]
    found = list(estimates(plan, ket, 100, 0, stops))
    titles = [f"{stop} µs, fidelity {fidelity(ket, rho):.3f}" for stop, rho in zip(stops, found, strict=True)]
    axes = figure.subplots(2, 5, sharex=True, sharey=True)
    for column, (state, title) in enumerate(zip([*found, ket], [*titles, "true state"], strict=True)):
        for ax, part in zip(axes[:, column], ("real", "imag"), strict=True):
            plot_density_matrix(state, ax, labels=plan.labels, part=part, limit=0.25, colorbar=column == 4)
            ax.label_outer()
        axes[0, column].set_title(title, fontsize="medium")


def larmor_revival(figure: Any) -> None:
    figure.set_size_inches(7.5, 4.2)
    run, state = LightShift(phi=np.zeros(51)), coherent_state(3, np.pi / 2, np.pi / 2)
    analyses = {"Faraday, ⟨Fz⟩": (0, 1), "birefringence, ⟨FxFy + FyFx⟩": (1, 0)}
    for ax, (name, (a, b)) in zip(figure.subplots(2, sharex=True), analyses.items(), strict=True):
        for spread, colour, label in (
            (0, drawing.ORANGE, "one intensity"),
            (SPREAD, drawing.BLUE, "5 % spread"),
        ):
            model = replace(run, birefringence=a, faraday=b, intensity_spread=spread)
            ax.plot(model.times_s * 1e3, model.signal(state), color=colour, lw=0.6, label=label)
        ax.set(title=name, xlim=(0, 4))
    ax.set_xlabel("time (ms)")
    figure.axes[0].legend(loc="upper right", ncols=2, frameon=False)


def signals_at_two_detunings(figure: Any) -> None:
    figure.set_size_inches(7.5, 4.2)
    rho = pure_states(1)[0]
    for ax, (name, detuning) in zip(figure.subplots(2, sharex=True), DETUNINGS.items(), strict=True):
        nominal, spread = detuned_plans(detuning)
        single, averaged = nominal.signal(rho), spread.signal(rho)
        ax.plot(nominal.times_s * 1e3, single, color=drawing.ORANGE, lw=1.4, label="one intensity")
        ax.plot(nominal.times_s * 1e3, averaged, color=drawing.BLUE, lw=0.7, label="5 % spread")
        change = np.linalg.norm(averaged - single) / np.linalg.norm(single)
        ax.set(
            title=f"{name}: the spread changes the signal by {100 * change:.2g} %",
            ylabel="signal",
            xlim=(0, 2),
        )
    ax.set_xlabel("time (ms)")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)


FIGURES = {
    "fidelity": fidelity_against_time,
    "snapshots": snapshots,
    "larmor": larmor_revival,
    "detunings": signals_at_two_detunings,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=["table", *FIGURES], help="make just these parts")
    parser.add_argument(
        "--out", type=Path, default=DOCS, help="folder for method.md and images/ (default: docs)"
    )
    args = parser.parse_args()
    wanted = args.only or ["table", *FIGURES]
    (args.out / "images").mkdir(parents=True, exist_ok=True)
    for name in filter(wanted.__contains__, FIGURES):
        figure = require("matplotlib.figure", "plot").Figure(layout="constrained")
        FIGURES[name](figure)
        figure.savefig(path := args.out / "images" / f"paper-{name}.png", dpi=100)
        print(f"wrote {path}", file=sys.stderr)
    if "table" not in wanted:
        return 0
    lines, met = ["| Case | Paper | streamqt | Target |", "| --- | --- | --- | --- |"], True
    print(*lines, sep="\n")
    for row in rows():
        lines.append(row.markdown())
        met &= row.met
        print(lines[-1], flush=True)
    page = (DOCS / "method.md").read_text(encoding="utf-8")
    page = re.sub(r"(?s)(?<=<!-- results -->\n).*(?=<!-- end -->)", lambda _: "\n".join(lines) + "\n", page)
    (args.out / "method.md").write_text(page, encoding="utf-8", newline="\n")
    return 0 if met else 1


if __name__ == "__main__":
    # A redirected stream on Windows cannot hold ≥.
    sys.stdout.reconfigure(errors="backslashreplace")
    sys.exit(main())
