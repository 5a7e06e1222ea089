"""Alkali atoms under a probe, and the paper's two protocols."""

from streamqt.atoms.light_shift import LightShift
from streamqt.atoms.probe import beta_coefficients, magic_detuning_hz
from streamqt.atoms.rf_microwave import RfMicrowave

__all__ = ["LightShift", "RfMicrowave", "beta_coefficients", "magic_detuning_hz"]
