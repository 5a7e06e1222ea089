"""Readers of recorded files. `daq_adapters.read_traces` is the way in."""
