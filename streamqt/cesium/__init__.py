"""The released paths of the atomic models, which live in `streamqt.atoms`."""

from streamqt.atoms.light_shift import LightShift
from streamqt.atoms.probe import beta_coefficients, magic_detuning_hz
from streamqt.atoms.rf_microwave import RfMicrowave
from streamqt.models.experiment_file import experiment_from_dict, load_experiment

__all__ = [
    "LightShift",
    "RfMicrowave",
    "beta_coefficients",
    "experiment_from_dict",
    "load_experiment",
    "magic_detuning_hz",
]
