"""Real-time quantum state tomography from a continuous measurement record."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamqt.detector import Detector
    from streamqt.errors import InputError, StreamqtError
    from streamqt.estimation.estimator import Estimator
    from streamqt.estimation.mean import combine
    from streamqt.models.model import Model
    from streamqt.plan import Plan
    from streamqt.reconstruction import reconstruct
    from streamqt.states import fidelity, purity

__version__ = "0.1.0"
__all__ = [
    "Detector",
    "Estimator",
    "InputError",
    "Model",
    "Plan",
    "StreamqtError",
    "combine",
    "fidelity",
    "purity",
    "reconstruct",
]

# Names resolve on first use, so that `streamqt --help` loads neither NumPy nor numba.
_MODULES = {
    "Detector": "detector",
    "Estimator": "estimation.estimator",
    "InputError": "errors",
    "Model": "models.model",
    "Plan": "plan",
    "StreamqtError": "errors",
    "combine": "estimation.mean",
    "fidelity": "states",
    "purity": "states",
    "reconstruct": "reconstruction",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'streamqt' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"streamqt.{_MODULES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
