"""What the recipes of both protocols do alike."""

from __future__ import annotations

from dataclasses import replace

from streamqt.calibration.calibrating import check_options
from streamqt.calibration.results import Parameter
from streamqt.detector import Detector
from streamqt.errors import InputError


def check_recipe(experiment: object, protocol: type, sigma: float | None, max_misfit: float) -> None:
    if not isinstance(experiment, protocol):
        raise InputError(
            f"this calibration needs a {protocol.__name__} experiment, got {type(experiment).__name__}"
        )
    check_options(sigma, max_misfit)


def with_offset(detector: Detector, change: float, stderr: float) -> tuple[Detector, dict[str, Parameter]]:
    """The detector with its offset corrected, if a correction is significant, and the line for the report."""
    if detector.baseline_order is not None:
        return detector, {}
    significant = abs(change) > 4 * stderr
    note = "" if significant else "agrees with the start, which is kept"
    line = {"detector.offset": Parameter(detector.offset + change, stderr, detector.offset, note)}
    return replace(detector, offset=detector.offset + change) if significant else detector, line
