"""`streamqt init`: write a commented experiment file to start from."""

from __future__ import annotations

import argparse
import json
import textwrap
from pathlib import Path
from typing import Any

from streamqt.cli.inputs import positive
from streamqt.errors import InputError
from streamqt.records.paths import check_output

# The keys that a lab must look at, in the order of the file. Those of the other protocol are left out.
_SECTIONS = {
    "The record": {
        "sample_rate_hz": "of the digitiser",
        "duration_s": "a longer record needs more phases, below",
        "time_origin_s": "of the first sample, from the start of the controls",
    },
    "The probe": {
        "probe_detuning_hz": "laser minus F={lower} to F'={lower}",
        "scattering_rate_hz": "its power, as the characteristic scattering rate",
        "intensity_spread": "rms over the atoms: 5 % is 0.05",
    },
    "The fields": {
        "bias_hz": "Larmor frequency of F={upper}, and the frequency of the RF",
        "rf_x_hz": "Larmor amplitude of each RF coil",
        "rf_y_hz": "",
        "mw_hz": "Rabi frequency of |{lower},{lower}> to |{upper},{upper}>",
        "rf_hold_s": "how long each phase is held",
        "mw_hold_s": "",
        "rf_rise_s": "time constants of the amplifiers; `calibrate` fits those above zero",
        "mw_rise_s": "",
        "field_mixing": "the bias mixes the two manifolds, as it does in real atoms",
        "larmor_x_hz": "Larmor frequency from each coil",
        "larmor_y_hz": "",
        "knot_interval_s": "time between the knots of phi",
    },
    "The polarimeter": {"birefringence": "weight of FxFy + FyFx", "faraday": "weight of Fz"},
}
_DETECTOR = """\
[detector]
gain = 1.0                     # volts for one unit of the observable
# offset = 0.0                 # volts with no atoms; `streamqt noise` measures it, and the noise
# bandpass_hz = [6e3, 80e3]    # a filter, applied in software unless filter_in = "hardware"
# gain_spread = 0.05           # rms of the atom number from shot to shot, as a fraction
"""


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", nargs="?", type=Path, metavar="FILE.toml", help="what to write (default: experiment.toml)")
    add("--out", type=Path, metavar="FILE.toml", help="the same, as other commands spell it")
    add("--atom", default="Cs133", help="Cs133, Rb87, Rb85, K39 or Na23 (default: Cs133)")
    add("--line", default="D1", help="the probe's line, D1 or D2 (default: D1)")
    add("--protocol", default="rf-microwave", help="rf-microwave or light-shift (default: rf-microwave)")
    add("--duration", type=positive, metavar="SECONDS", help="of the record (default: the atom's own)")
    add("--seed", type=int, default=1, help="of the random phases (default: 1)")
    add("--force", action="store_true", help="overwrite the file if it exists")


def _number(value: float) -> str:
    """As a physicist writes it: 15e3, 30e-6."""
    power = 0 if not value or 1e-2 <= abs(value) < 1e3 else 3 * (int(f"{value:e}".partition("e")[2]) // 3)
    return f"{value / 10**power:.12g}" + f"e{power}" * bool(power)


def _entry(key: str, value: float, comment: str = "") -> str:
    line = f"{key} = {json.dumps(value) if isinstance(value, bool) else _number(value)}"
    return f"{line:30} # {comment}" if comment else line


def _text(model: Any) -> str:
    """ASCII alone, so that any editor can open and save it."""
    spins = {"lower": f"{model.species.lower:g}", "upper": f"{model.species.upper:g}"}
    lines = [
        "# What the apparatus does during one shot. Units are Hz (not kHz or rad/s), seconds and radians.",
        "format_version = 1",
        *(f"{key} = {json.dumps(getattr(model, key))}" for key in ("protocol", "atom", "line")),
    ]
    for title, comments in _SECTIONS.items():
        if keys := [key for key in comments if hasattr(model, key)]:
            lines += ["", f"# {title}"]
            lines += [_entry(key, getattr(model, key), comments[key].format(**spins)) for key in keys]
    lines += [
        "",
        "# The phases that your generators play. These are random; `streamqt design` finds better ones.",
        f'# A key may name a file instead, and a column of it: {model.drawn[0]} = "phases.csv:2"',
    ]
    for key in model.drawn:
        numbers = ", ".join(f"{phase:.6f}" for phase in getattr(model, key))
        lines += [f"{key} = [", textwrap.indent(textwrap.fill(numbers, 100), "    "), "]"]
    lines += [
        "",
        _DETECTOR,
        "# The rms drift from shot to shot, which `serve --track` follows. 0 holds a setting.",
    ]
    lines += ["[drift]", *(f"# {_entry(key, drift)}" for key, drift in model.drifts.items())]
    return "\n".join(lines) + "\n"


def run(args: argparse.Namespace) -> int:
    from streamqt.archive import replacing
    from streamqt.models.experiment_file import experiment_from_dict

    if args.file and args.out:
        raise InputError("give the file once, with or without --out")
    path = args.file or args.out or Path("experiment.toml")
    check_output(path, "the file")
    if path.suffix.lower() in (".npz", ".py"):
        raise InputError(f"{path} would be taken for a plan or a program: end its name in .toml")
    if path.exists() and not args.force:
        raise InputError(f"{path} exists: give another name, or --force to overwrite it")
    settings = {key: getattr(args, key) for key in ("protocol", "atom", "line", "seed")}
    model = experiment_from_dict(settings | ({"duration_s": args.duration} if args.duration else {}))
    model = model.changed(field_mixing=True) if hasattr(model, "field_mixing") else model
    with replacing(path) as file:
        file.write(_text(model).encode())
    name = f'"{path}"' if set(str(path)) & set(" &();'") else path
    print(
        f"Wrote {path}: {model.protocol}, {model.atom} on {model.line}, d = {model.dim}, {model.samples:,} "
        "samples.\nPut your apparatus's values in it. Then, to see what it measures and to find better "
        f"phases:\n  streamqt inspect {name}\n"
        f"  streamqt design {name} --out designed.toml\n"
        "To try it on simulated shots, in three terminals:\n"
        f"  streamqt serve {name} --target cat\n"
        "  streamqt watch\n"
        f"  streamqt simulate {name} --state cat\n"
        "To estimate states from your own records:\n"
        f"  streamqt reconstruct {name} RECORD.csv"
    )
    return 0
