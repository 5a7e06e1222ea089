"""Traces from recorded files and digitisers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from daq_adapters.errors import AdapterError, AdapterWarning, FileFormatError

if TYPE_CHECKING:
    from daq_adapters.files.arrays import read_array, read_arrays
    from daq_adapters.files.read import read_traces
    from daq_adapters.trace import Trace, iq_trace

__all__ = [
    "AdapterError",
    "AdapterWarning",
    "FileFormatError",
    "Trace",
    "iq_trace",
    "read_array",
    "read_arrays",
    "read_traces",
]

# These need NumPy, which a command that only prints its help should not wait for.
_LAZY = {
    "Trace": "daq_adapters.trace",
    "iq_trace": "daq_adapters.trace",
    "read_array": "daq_adapters.files.arrays",
    "read_arrays": "daq_adapters.files.arrays",
    "read_traces": "daq_adapters.files.read",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
