"""Digitisers behind one interface. Vendor packages are imported when a device is opened."""

from daq_adapters.devices.ni import NiDaq
from daq_adapters.devices.red_pitaya import RedPitaya
from daq_adapters.devices.scopes import open_scope
from daq_adapters.devices.source import Chunk, DeviceError, Source

__all__ = ["Chunk", "DeviceError", "NiDaq", "RedPitaya", "Source", "open_scope"]
