"""The layout of a saved plan.

Version 1 holds one real plan: its details in the header, beside its arrays. Version 2 holds a list of such
`parts`, whose arrays are prefixed "0_", "1_" and so on, and may have IQ samples, nuisances and the detector
keys below. A plan is written as version 1 whenever that can hold it, so that older programs still open it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from streamqt.archive import read_archive, write_archive
from streamqt.detector import Detector
from streamqt.errors import InputError
from streamqt.plan.sensitivity import Sensitivity

FORMAT_VERSION = 2
_DETECTOR_KEYS_OF_2 = {"interference_hz", "gain_spread", "noise_ar"}
_AS_THEY_ARE = ("sample_rate_hz", "time_origin_s", "labels", "experiment")

# A plan's coordinates, and the keywords of `Plan.from_coordinates`.
Part = tuple[np.ndarray, dict[str, Any]]


def _packed(
    coordinates: np.ndarray, details: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    header = {key: details[key] for key in _AS_THEY_ARE}
    header |= {"detector": details["detector"].to_dict(), "observables": list(details["observables"])}
    arrays = {"coordinates": coordinates, "observables": np.array(list(details["observables"].values()))}
    if details["evolution"] is not None:
        arrays["evolution_samples"], arrays["evolution_maps"] = details["evolution"]
    if sensitivity := details["sensitivity"]:
        header["errors"] = sensitivity.names
        arrays["error_maps"], *header["error_sizes"] = sensitivity.response
    if details["iq"]:
        header["iq"] = True
    if details["nuisance"] is not None:
        header["nuisance"], arrays["nuisance"] = True, details["nuisance"]
    return header, arrays


def _unpacked(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray], prefix: str) -> Part:
    details = {key: header[key] for key in _AS_THEY_ARE}
    details["detector"] = Detector.from_dict(header["detector"])
    details["observables"] = dict(zip(header["observables"], arrays[f"{prefix}observables"], strict=True))
    if f"{prefix}evolution_maps" in arrays:
        details["evolution"] = arrays[f"{prefix}evolution_samples"], arrays[f"{prefix}evolution_maps"]
    if "errors" in header:
        (leftover, lacking), size = header["error_sizes"], arrays[f"{prefix}coordinates"].shape[-1]
        maps = arrays[f"{prefix}error_maps"]
        details["sensitivity"] = Sensitivity.stored(header["errors"], maps, leftover, lacking, size)
    details["iq"] = header.get("iq", False)
    if "nuisance" in header or f"{prefix}nuisance" in arrays:
        details["nuisance"] = arrays[f"{prefix}nuisance"]
    return arrays[f"{prefix}coordinates"], details


def write_plan(target: str | Path | BinaryIO, parts: Sequence[Part]) -> None:
    packed = [_packed(*part) for part in parts]
    header, arrays = packed[0]
    if (
        len(parts) > 1
        or header.keys() & {"iq", "nuisance"}
        or header["detector"].keys() & _DETECTOR_KEYS_OF_2
    ):
        arrays = {f"{k}_{key}": array for k, (_, own) in enumerate(packed) for key, array in own.items()}
        write_archive(target, "plan", 2, {"parts": [header for header, _ in packed]}, arrays)
    else:
        write_archive(target, "plan", 1, header, arrays)


@contextmanager
def read_plan(source: str | Path | BinaryIO, max_bytes: int) -> Iterator[list[Part]]:
    """The parts in a file. Whatever the block finds wrong with them is reported as damage to that file."""
    name, header, arrays = read_archive(source, "plan", FORMAT_VERSION, max_bytes)
    try:
        if "parts" in header:
            yield [_unpacked(part, arrays, f"{k}_") for k, part in enumerate(header["parts"])]
        else:
            yield [_unpacked(header, arrays, "")]
    except KeyError as error:
        raise InputError(f"{name} is a damaged plan: it lacks {error}") from None
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is a damaged plan: {error}") from None
