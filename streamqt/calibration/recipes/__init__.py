"""Calibrations of the built-in protocols: the only fits that know of atoms."""
