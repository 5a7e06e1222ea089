"""A paragraph on how some results were found. It says only what was really done to these shots."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from streamqt.formatting import with_prefix
from streamqt.records.result import Group, Reconstruction

_DETECTOR = {
    "baseline_order": "a fitted baseline",
    "interference_hz": "fitted interference lines",
    "gain_spread": "a gain that varies from shot to shot",
    "noise_ar": "autoregressive noise",
    "clip": "clipping",
    **dict.fromkeys(("bandpass_hz", "filter_sos", "filter_taps"), "a filter"),
}


def _and(items: Iterable[str]) -> str:
    *others, last = dict.fromkeys(items)
    return f"{', '.join(others)} and {last}" if others else last


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def methods_text(made: Mapping[str, Any], shots: Sequence[Reconstruction], groups: Sequence[Group]) -> str:
    """made: the provenance of the results."""
    dim, sigma = len(shots[0].rho), made["sigma"]
    said = [
        f"States (d = {dim}) were reconstructed from {_count(len(shots), 'continuous measurement record')} "
        f"with streamqt {made['streamqt']}, after Riofrío, Jessen and Deutsch (2011).",
        f"The model (fingerprint {made['fingerprint']}) has {made['samples']:,} samples at "
        f"{with_prefix(made['sample_rate_hz'], 'S/s')}, and each record measured at least "
        f"{min(shot.rank for shot in shots)} of the state's {dim**2 - 1} directions.",
        f"The noise was taken as {sigma:g} rms on each sample."
        if sigma
        else "The noise was estimated from the residuals.",
    ]
    if allowed := [
        text for key, text in _DETECTOR.items() if any(_is_set(d, key) for d in made["detectors"])
    ]:
        said.append(f"The fit allowed for {_and(allowed)}.")
    if any("interpolated" in note for shot in shots for note in shot.notes):
        said.append("Samples were interpolated onto the model's times, so the errors are approximate.")
    if fitted := [
        name for shot in shots for name in shot.parameters or () if name not in (shot.pinned or ())
    ]:
        said.append(f"In each shot, {_and(fitted)} {'were' if len({*fitted}) > 1 else 'was'} fitted too.")
    said.append(
        "Figures with errors are those of the unbiased linear least-squares estimate, and density matrices "
        f"are the physical estimate ({made['method']})."
    )
    parts = ["the noise", *["the fitted settings"] * bool(fitted)]
    if groups:
        by = _and([*made["group_by"], *["target"] * (len({group.target_name for group in groups}) > 1)])
        said.append(
            f"Shots were grouped by {by} into {_count(len(groups), 'mean')}, weighted by information."
        )
        parts += ["the scatter from shot to shot"] * any(group.shots > 1 for group in groups)
    parts += ["the errors of the calibration"] * (shared := any(shot.shared for shot in shots))
    exact = "" if shared else "; the calibration was taken as exact"
    said.append(f"Errors are one standard error, and include {_and(parts)}{exact}.")
    for noun, each in (("shot", shots), ("mean", groups)):
        if kinds := Counter(kind for one in each for kind in one.kinds):
            counts = _and(f"{kind.replace('warning', 'other')} in {number}" for kind, number in kinds.items())
            said.append(f"Of {_count(len(each), noun)}, warnings were raised as follows: {counts}.")
    if made["failures"]:
        said.append(f"Left out were {_count(made['failures'], 'file')} or shots that gave no result.")
    return " ".join(said)


def _is_set(detector: Mapping[str, Any], key: str) -> bool:
    return detector.get(key) is not None and (key == "baseline_order" or bool(detector[key]))
