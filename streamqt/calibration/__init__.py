"""Fits of a Model's settings to a lab's own records: to known states, or shot by shot with the state."""

from streamqt.calibration.calibrating import calibrate
from streamqt.calibration.diagnosis import diagnose
from streamqt.calibration.recipes.light_shift import calibrate_light_shift
from streamqt.calibration.recipes.rf_microwave import calibrate_rf_microwave
from streamqt.calibration.results import Calibration, CalibrationError, Parameter, RecordFit, Refit
from streamqt.calibration.runs import Run
from streamqt.calibration.tracker import Tracker, refit

__all__ = [
    "Calibration",
    "CalibrationError",
    "Parameter",
    "RecordFit",
    "Refit",
    "Run",
    "Tracker",
    "calibrate",
    "calibrate_light_shift",
    "calibrate_rf_microwave",
    "diagnose",
    "refit",
]
