"""Control waveforms that give more information."""

from streamqt.design.merit import Merit
from streamqt.design.search import Design, design_waveform, phase_table

__all__ = ["Design", "Merit", "design_waveform", "phase_table"]
