"""Stream twelve measured NMR records through `streamqt serve --track`, and print what comes out of each.

    git clone https://github.com/yezhuoyang/NMRPulse
    python tools/dev.py run -m tools.nmr NMRPulse [--plot FILE] [--diagnose]

The records are Zhuoyang Ye's, under the MIT licence, and are no part of this project.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from streamqt import Estimator
from streamqt.calibration import diagnose
from streamqt.drawing import BLUE, GREY, ORANGE
from streamqt.errors import require
from streamqt.stream import Client, Producer
from tools import nmr_model
from tools.nmr_model import DIFFERENCES, SAMPLES, SIGMA


def read_clone(folder: Path) -> dict[str, np.ndarray]:
    """The decays, in the order in which they were taken. The files hold spectra: ppm, real, imaginary."""
    paths = sorted(folder.glob("data/Pseudo/*/*_H_P*.csv"))
    if not paths:
        sys.exit(f"{folder} has no data/Pseudo/*/*_H_P*.csv: give a clone of github.com/yezhuoyang/NMRPulse")
    spectra = {path.stem: np.loadtxt(path, delimiter=",")[:, 1:] @ [1, 1j] for path in paths}
    return {name: np.fft.fft(np.fft.ifftshift(each))[:SAMPLES] / len(each) for name, each in spectra.items()}


def through_the_service(records: list[np.ndarray]) -> list[dict[str, Any]]:
    """The final estimate of each record."""
    words = ["serve", f"{nmr_model.__file__}:model", "--track", "--sigma", str(SIGMA), "--json"]
    words += ["--watch", ",".join(DIFFERENCES)]
    words += [f"--{socket}=tcp://127.0.0.1:*" for socket in ("input", "output", "control")]
    with subprocess.Popen([sys.executable, "-m", "streamqt", *words], stdout=subprocess.PIPE) as service:
        try:
            assert service.stdout is not None
            endpoints = json.loads(service.stdout.readline() or sys.exit("the service did not start"))
            with Producer(endpoints["input"]) as producer, Client(endpoints["control"]) as client:
                for shot, record in enumerate(records):
                    producer.send_shot(record, shot=shot)
                return [client.wait(shot, timeout_s=300) for shot in range(len(records))]
        finally:
            service.terminate()


def untracked(record: np.ndarray) -> list[float]:
    """The differences if the model's own settings are taken as exact."""
    estimator = Estimator(nmr_model.model.plan(), SIGMA)
    estimator.update(record)
    return [estimator.linear().expectation(each).value for each in DIFFERENCES.values()]


def draw(path: Path, records: dict[str, np.ndarray], finals: list[dict[str, Any]]) -> None:
    figure = require("matplotlib.figure", "plot").Figure(figsize=(10, 6.2), layout="constrained")
    axes = figure.subplot_mosaic("so;ab")
    shots, names = np.arange(len(finals)), [name.replace("_H_", " ") for name in records]
    hz = np.fft.fftshift(np.fft.fftfreq(4 * SAMPLES, 1 / nmr_model.RATE_HZ))
    for shot, colour in ((0, BLUE), (3, ORANGE)):
        spectrum = np.fft.fftshift(np.fft.fft(list(records.values())[shot], 4 * SAMPLES))
        axes["s"].plot(hz, spectrum.real, color=colour, label=names[shot])
    axes["s"].set(xlim=(28, 52), xlabel="Frequency (Hz)", ylabel="Spectrum")
    axes["s"].set_title("One line of two records")
    axes["s"].legend(frameon=False)
    axes["o"].plot(shots, [final["parameters"]["offset_hz"]["value"] for final in finals], "o-", color=BLUE)
    axes["o"].axhline(
        nmr_model.model.settings["offset_hz"], color=GREY, linestyle=":", label="the model's value"
    )
    axes["o"].set(ylabel="offset_hz", title="The field, as tracked")
    axes["o"].legend(frameon=False)
    fixed = np.array([untracked(record) for record in records.values()])
    for c, (key, name) in enumerate(zip("ab", DIFFERENCES, strict=True)):
        axes[key].axhline(0, color=GREY, linewidth=0.6)
        axes[key].plot(
            shots, [final["observables"][name]["value"] for final in finals], "o", color=BLUE, label="tracked"
        )
        axes[key].plot(shots, fixed[:, c], "x", color=ORANGE, label="untracked")
        axes[key].set(ylabel="4 (P₀ − P₁)", title=f"Proton's population difference, carbon in {c}")
    axes["a"].legend(frameon=False)
    for key in "oab":
        axes[key].set_xticks(shots, names, rotation=60)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("clone", type=Path, help="a clone of the public repository")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="also draw the results")
    parser.add_argument("--diagnose", action="store_true", help="also say what the model lacks")
    args = parser.parse_args()
    records = read_clone(args.clone)
    finals = through_the_service(list(records.values()))
    print(f"{'record':9}{'offset_hz':19}{'decay':17}{'carbon 0':18}{'carbon 1':18}{'untracked':14}misfit")
    for (name, record), final in zip(records.items(), finals, strict=True):
        offset, decay = (
            "{value:.3f} +/- {stderr:.3f}".format(**each) for each in final["parameters"].values()
        )
        found = ("{value:+.3f} +/- {stderr:.3f}".format(**each) for each in final["observables"].values())
        print(
            name,
            offset,
            decay,
            *found,
            *(f"{each:+.2f}" for each in untracked(record)),
            f"{final['misfit_size']:.0%}",
            sep="  ",
        )
    if args.plot:
        draw(args.plot, records, finals)
    if args.diagnose:
        print(diagnose(nmr_model.model, list(records.values()), SIGMA))


if __name__ == "__main__":
    main()
