"""Control waveforms that give more information."""

from streamqt.cesium.design.search import Design, Merit, design_waveform
from streamqt.cesium.design.table import phase_table

__all__ = ["Design", "Merit", "design_waveform", "phase_table"]
