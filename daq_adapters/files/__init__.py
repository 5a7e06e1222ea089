"""Readers of recorded files. `daq_adapters.read_traces` is the way in."""

# What to pick out of a folder. A file that is named outright is read by its content, whatever its suffix.
SUFFIXES = frozenset(
    {".asc", ".csv", ".dat", ".h5", ".hdf", ".hdf5", ".lvm", ".mat", ".npy", ".npz", ".tdms", ".tsv", ".txt"}
)
