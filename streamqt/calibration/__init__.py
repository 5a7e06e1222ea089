"""Fits of the caesium models to a lab's own records."""

from streamqt.calibration.comparison import Run
from streamqt.calibration.recipes.light_shift import calibrate_light_shift
from streamqt.calibration.recipes.rf_microwave import calibrate_rf_microwave
from streamqt.calibration.refitting import Refit, refit
from streamqt.calibration.results import Calibration, CalibrationError, Parameter, RecordFit

__all__ = [
    "Calibration",
    "CalibrationError",
    "Parameter",
    "RecordFit",
    "Refit",
    "Run",
    "calibrate_light_shift",
    "calibrate_rf_microwave",
    "refit",
]
