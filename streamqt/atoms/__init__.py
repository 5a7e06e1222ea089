"""Alkali atoms under a probe, and the paper's two protocols."""

from streamqt.atoms.atom import Atom
from streamqt.atoms.isotopes import ATOMS
from streamqt.atoms.light_shift import LightShift
from streamqt.atoms.probe import beta_coefficients, magic_detuning_hz
from streamqt.atoms.rf_microwave import RfMicrowave

__all__ = ["ATOMS", "Atom", "LightShift", "RfMicrowave", "beta_coefficients", "magic_detuning_hz"]
