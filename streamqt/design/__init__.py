"""Control waveforms that give more information."""

from streamqt.design.search import Design, Merit, design_waveform
from streamqt.design.table import phase_table

__all__ = ["Design", "Merit", "design_waveform", "phase_table"]
