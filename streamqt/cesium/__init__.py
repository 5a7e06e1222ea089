"""Models of the paper's caesium experiments, which build Plans."""

from streamqt.cesium.experiment_file import experiment_from_dict, load_experiment
from streamqt.cesium.light_shift import LightShift
from streamqt.cesium.probe import beta_coefficients, magic_detuning_hz
from streamqt.cesium.rf_microwave import RfMicrowave

__all__ = [
    "LightShift",
    "RfMicrowave",
    "beta_coefficients",
    "experiment_from_dict",
    "load_experiment",
    "magic_detuning_hz",
]
