"""Experiment files: TOML with a `protocol` key, then the model's fields by name."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from streamqt.archive import STACK_ADVICE
from streamqt.atoms.atom import Atom
from streamqt.atoms.light_shift import LightShift
from streamqt.atoms.rf_microwave import RfMicrowave
from streamqt.atoms.saving import FORMAT_VERSION
from streamqt.checks import nearest_key, whole_number
from streamqt.detector import Detector
from streamqt.errors import InputError, StreamqtWarning, naming
from streamqt.models.terms import repeat_warnings
from streamqt.models.toml_files import parse_toml

PROTOCOLS: dict[str, type[RfMicrowave | LightShift]] = {
    model.protocol: model for model in (RfMicrowave, LightShift)
}
_MAX_BYTES = 16 * 2**20
_ARRAY_MARKS = (b"\x93NUMPY", b"MATLAB", b"\x89HDF")


def _keys(model: Any) -> list[str]:
    return [each.name for each in fields(model)]


def _unknown_key(key: str, model: type[RfMicrowave | LightShift]) -> InputError:
    advice = f"did you mean {nearest_key(key, [*_keys(model), 'protocol', 'format_version'])!r}?"
    if key in _keys(Detector):
        advice = "it belongs in the [detector] table"
    elif owners := [name for name, other in PROTOCOLS.items() if key in _keys(other)]:
        advice += f" ({key} is a setting of protocol {owners[0]!r})"
    return InputError(f"unknown key {key!r:.80} for protocol {model.protocol!r}; {advice}")


def experiment_from_dict(settings: Mapping[str, Any], folder: str | Path = "") -> RfMicrowave | LightShift:
    """The model that `to_dict`, or a plan's `experiment`, describes. Files of phases lie in `folder`."""
    if not isinstance(settings, Mapping):
        raise InputError(f"an experiment must be a table of settings, got {settings!r:.60}")
    values = dict(settings)
    version = whole_number(values.pop("format_version", FORMAT_VERSION), "format_version")
    if not 1 <= version <= FORMAT_VERSION:
        raise InputError(
            f"format_version is {version}, but this streamqt reads 1 to {FORMAT_VERSION}: upgrade it"
        )
    choices = " or ".join(f'"{name}"' for name in PROTOCOLS)
    if "protocol" not in values:
        typos = [key for key in values if nearest_key(key, ["protocol", *_keys(RfMicrowave)]) == "protocol"]
        hint = f" (is {typos[0]!r:.80} a misspelling?)" if typos else ""
        raise InputError(f"the key 'protocol' is missing{hint}: begin with protocol = {choices}")
    protocol = values.pop("protocol")
    if not isinstance(protocol, str) or protocol not in PROTOCOLS:
        raise InputError(f"protocol must be {choices}, got {protocol!r:.60}")
    model = PROTOCOLS[protocol]
    known = _keys(model)
    for key in values:
        if key not in known:
            raise _unknown_key(key, model)
    # In TOML a key added at the end of a file lands in the last table.
    for name, own in (("detector", _keys(Detector)), ("atom", _keys(Atom))):
        table = values.get(name)
        if isinstance(table, Mapping) and (
            misplaced := [key for key in table if key in known and key not in own]
        ):
            raise InputError(f"unknown key {misplaced[0]!r} in {name}; move it above the [{name}] line")
    for key in model.PHASE_STEPS:
        if isinstance(values.get(key), str):
            values[key] = Path(folder, values[key])
    experiment = model(**values)
    missing = experiment.drawn
    if 0 < len(missing) < len(model.PHASE_STEPS) and "seed" not in values:
        warnings.warn(
            f"some phases are listed, but not {' or '.join(missing)}, so random ones stand in: list those "
            "that the apparatus plays, or set seed to say that random ones are meant",
            StreamqtWarning,
            stacklevel=2,
        )
    return experiment


def load_experiment(path: str | Path) -> RfMicrowave | LightShift:
    """Read an experiment file. One that cannot work is refused here, with the key that is at fault."""
    with open(path, "rb") as file:
        data = file.read(_MAX_BYTES + 1)
    with naming(path):
        if data.startswith(b"PK\x03\x04"):
            raise InputError("this is an .npz or .zip archive, but an experiment file in TOML is needed")
        if data.startswith(_ARRAY_MARKS) or re.match(rb"[ \t(]*[-+.\d][^=\n]*\n", data[:100_000]):
            raise InputError(f"this holds arrays, not an experiment or a plan. {STACK_ADVICE}")
        if len(data) > _MAX_BYTES:
            raise InputError(f"an experiment file can be at most {_MAX_BYTES >> 20} MiB")
        experiment = experiment_from_dict(parse_toml(data), Path(path).parent)
    repeat_warnings(path, experiment.learnt.warnings)
    return experiment
