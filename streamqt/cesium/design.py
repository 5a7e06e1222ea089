"""The released path of `streamqt.design`."""

from streamqt.design import Design, Merit, design_waveform, phase_table

__all__ = ["Design", "Merit", "design_waveform", "phase_table"]
